"""Stamped poses."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from p365_core import poses
from p365_core.arrays import Floats, Ints
from p365_core.stamps import format_seconds


@dataclass(frozen=True, eq=False)
class Trajectory:
    """Poses (n, 4, 4) at increasing stamps (n,) in nanoseconds.

    A covariance (n, 6, 6) follows ROS: position, then rotation, both along the world's axes.
    """

    stamps: Ints
    world_from_body: Floats
    covariances: Floats | None = None

    def __len__(self) -> int:
        return len(self.stamps)

    @property
    def positions(self) -> Floats:
        return self.world_from_body[:, :3, 3]


def write_tum(path: Path, trajectory: Trajectory, frames: str = "world_from_rig") -> None:
    """Write `stamp x y z qx qy qz qw` lines under a comment that names the transform."""
    rows = np.hstack([trajectory.positions, poses.quaternion_from_rotation(trajectory.world_from_body)])
    with path.open("w", encoding="utf-8") as file:
        file.write(f"# format: 1, {frames}: stamp x y z qx qy qz qw\n")
        for stamp, row in zip(trajectory.stamps.tolist(), rows.tolist(), strict=True):
            file.write(f"{format_seconds(stamp)} {' '.join(f'{value:.9f}' for value in row)}\n")
