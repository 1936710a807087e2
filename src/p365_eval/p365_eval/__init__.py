"""Scoring trajectories against a reference."""

from typing import TYPE_CHECKING

from p365_core.runtime.startup import exports

if TYPE_CHECKING:
    from p365_eval.evaluation import evaluate
    from p365_eval.protocols.scoring import Score

__all__ = ["Score", "evaluate"]
__getattr__ = exports(__name__, {"evaluation": ["evaluate"], "protocols.scoring": ["Score"]})
