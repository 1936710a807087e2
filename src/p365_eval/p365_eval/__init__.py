"""Scoring trajectories against a reference."""

from typing import TYPE_CHECKING

from p365_core.runtime.startup import exports

if TYPE_CHECKING:
    from p365_eval.evaluation import evaluate
    from p365_eval.metrics.score import Score

__all__ = ["Score", "evaluate"]
__getattr__ = exports(__name__, {"evaluation": ["evaluate"], "metrics.score": ["Score"]})
