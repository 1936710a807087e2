"""Stamped poses.

MERGED: Poses between a trajectory's stamps, and the gaps across which there are none.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Bools, Floats, Ints
from p365_core.geometry.stamps import format_seconds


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


GAP_STEPS = 2.5  # one dropped sample, with jitter, is no gap; two are


def median_step(stamps: Ints) -> float:
    """The median step in nanoseconds, apart from the steps within bursts. 0 for a single stamp."""
    steps = np.sort(np.diff(stamps))
    if not len(steps):
        return 0.0
    return float(np.median(steps[steps >= steps[3 * (len(steps) - 1) // 4] / 10]))


def gap_free_steps(stamps: Ints, lost: Ints | None = None) -> Bools:
    """For each step, whether it is short and holds none of the `lost` stamps."""
    if lost is None or not len(lost):
        return np.asarray(np.diff(stamps) <= GAP_STEPS * median_step(stamps))
    short = np.diff(stamps) <= GAP_STEPS * median_step(np.union1d(stamps, lost))
    return np.asarray(short & (np.diff(np.searchsorted(np.sort(lost), stamps)) == 0))


def nearest_indices(stamps: Ints, wanted: Ints) -> Ints:
    """The index of the stamp nearest to each wanted one; the earlier on a tie."""
    after = np.searchsorted(stamps, wanted).clip(0, len(stamps) - 1)
    before = (after - 1).clip(0)
    return np.where(np.abs(wanted - stamps[before]) <= np.abs(stamps[after] - wanted), before, after)


def can_interpolate(stamps: Ints, joined: Bools, wanted: Ints) -> Bools:
    """Which wanted stamps equal one of `stamps`, or lie within a `joined` step."""
    after = np.searchsorted(stamps, wanted)
    return np.asarray(np.pad(joined, 1)[after] | (stamps[after.clip(0, len(stamps) - 1)] == wanted))


def interpolate(trajectory: Trajectory, wanted: Ints) -> Floats:
    """Linear in position and slerp in rotation. Beyond its ends, the trajectory stands still."""
    stamps, known = trajectory.stamps, trajectory.world_from_body
    before = (np.searchsorted(stamps, wanted, "right") - 1).clip(0)
    found = known[before]
    between = (wanted > stamps[before]) & (wanted < stamps[-1])
    first = before[between]
    share = ((wanted[between] - stamps[first]) / (stamps[first + 1] - stamps[first]))[:, None]
    start, end = known[first], known[first + 1]
    turn = poses.vector_from_rotation(start[:, :3, :3].swapaxes(1, 2) @ end[:, :3, :3])
    found[between, :3, :3] = start[:, :3, :3] @ poses.rotation_from_vector(share * turn)
    found[between, :3, 3] += share * (end[:, :3, 3] - start[:, :3, 3])
    return np.asarray(found)
