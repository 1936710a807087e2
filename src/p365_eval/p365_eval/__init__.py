"""Scoring trajectories against a reference."""

from typing import TYPE_CHECKING

from p365_core.runtime.startup import exports

if TYPE_CHECKING:
    from p365_eval.comparison.result import Comparison, plot
    from p365_eval.comparison.runner import compare
    from p365_eval.evaluation import evaluate
    from p365_eval.protocols.scoring import Score

__all__ = ["Comparison", "Score", "compare", "evaluate", "plot"]
__getattr__ = exports(
    __name__,
    {
        "comparison.result": ["Comparison", "plot"],
        "comparison.runner": ["compare"],
        "evaluation": ["evaluate"],
        "protocols.scoring": ["Score"],
    },
)
