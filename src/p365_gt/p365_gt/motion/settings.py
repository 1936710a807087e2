"""What the user says of the rig's motion. Importing this is cheap."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from p365_core.runtime.errors import InputError

if TYPE_CHECKING:
    from p365_gt.motion.imu_loading import ImuRecording

GAP_WITH_IMU, GAP_WITHOUT = 3.0, 0.25  # s
_LONGEST_READOUT, _LONGEST_GAP = 0.2, 60.0


@dataclass(frozen=True, eq=False)
class MotionSettings:
    readout: float | None = None
    max_gap: float | None = None
    inertial: ImuRecording | None = None

    def __post_init__(self) -> None:
        if self.readout is not None and not abs(self.readout) <= _LONGEST_READOUT:
            cause = f"{self.readout} is no camera's readout time"
            raise InputError.at("--readout", cause, "Give seconds, such as 0.016, or 0 for a global shutter.")
        if self.max_gap is not None and not 0 <= self.max_gap <= _LONGEST_GAP:
            cause = f"{self.max_gap} is not from 0 to {_LONGEST_GAP:g} seconds"
            raise InputError.at("--max-gap", cause, "Give seconds, such as 0.5, or 0 to bridge nothing.")

    def longest_gap(self, by_imu: bool) -> float:
        """Seconds from pose to pose."""
        return self.max_gap if self.max_gap is not None else GAP_WITH_IMU if by_imu else GAP_WITHOUT
