"""The result of scoring one estimate."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from p365_core.geometry.arrays import Floats, Ints
from p365_core.geometry.trajectory import Trajectory
from p365_eval.pairing import Pairs
from p365_eval.reference_share import Uncertainty

if TYPE_CHECKING:
    from p365_eval.flow import Flow


@dataclass(frozen=True, eq=False)
class Score:
    """`summary` is what `p365 eval --json` prints. The arrays have a value for each of `stamps`.

    Errors are in metres and radians; `rotation_errors` is None where a trajectory has no orientations.
    """

    summary: dict[str, Any]
    position_errors: Floats
    rotation_errors: Floats | None
    aligned: Pairs
    reference: Trajectory
    flow: Flow | None
    uncertainty: Uncertainty | None

    @property
    def stamps(self) -> Ints:
        """Nanoseconds on the reference's clock."""
        return self.aligned.stamps

    @property
    def flows(self) -> Floats | None:
        """The mean induced flow in pixels. None without camera and depth."""
        return None if self.flow is None else self.flow.by_pose
