"""Stamped poses, their interpolation, and the gaps across which they are not interpolated."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Bools, Floats, Ints
from p365_core.geometry.stamps import format_seconds

GAP_STEPS = 2.5  # median steps: one dropped sample, with jitter, is no gap, and two are


@dataclass(frozen=True, eq=False)
class Trajectory:
    """Poses `world_from_body` (n, 4, 4) in metres, at increasing `stamps` (n,) in nanoseconds.

    `covariances` (n, 6, 6) follow ROS: position, then rotation, both along the world's axes.
    """

    stamps: Ints
    world_from_body: Floats
    covariances: Floats | None = None

    def __len__(self) -> int:
        return len(self.stamps)

    @property
    def positions(self) -> Floats:
        """The body's positions (n, 3) in the world."""
        return self.world_from_body[:, :3, 3]


def select(trajectory: Trajectory, rows: Ints | Bools) -> Trajectory:
    """The poses at these indices, or under this mask (n,), with their stamps and covariances."""
    covariances = None if trajectory.covariances is None else trajectory.covariances[rows]
    return Trajectory(trajectory.stamps[rows], trajectory.world_from_body[rows], covariances)


def write_tum(
    path: Path, trajectory: Trajectory, frames: str = "world_from_rig", body_frame: str | None = None
) -> None:
    """Write the TUM format, `stamp x y z qx qy qz qw`, under a comment that names the transform.

    A `body_frame` is named in a second comment.
    """
    rows = poses.to_values(trajectory.world_from_body)
    with path.open("w", encoding="utf-8") as file:
        file.write(f"# format: 1, {frames}: stamp x y z qx qy qz qw\n")
        if body_frame:
            file.write(f"# body_frame: {body_frame}\n")
        for stamp, row in zip(trajectory.stamps.tolist(), rows.tolist(), strict=True):
            file.write(f"{format_seconds(stamp)} {' '.join(f'{value:.9f}' for value in row)}\n")


def median_step(stamps: Ints) -> float:
    """The sampling period of stamps (n,) in nanoseconds, or 0 for a single stamp.

    It is the median step. Steps under a tenth of the upper quartile lie within bursts, and are left out.
    """
    steps = np.sort(np.diff(stamps))
    if not len(steps):
        return 0.0
    return float(np.median(steps[steps >= steps[3 * (len(steps) - 1) // 4] / 10]))


def gap_free_steps(stamps: Ints, lost: Ints | None = None) -> Bools:
    """For each step (n - 1,), whether it is no gap: it is short, and holds none of the `lost` stamps."""
    if lost is None or not len(lost):
        return np.asarray(np.diff(stamps) <= GAP_STEPS * median_step(stamps))
    short = np.diff(stamps) <= GAP_STEPS * median_step(np.union1d(stamps, lost))
    return np.asarray(short & (np.diff(np.searchsorted(np.sort(lost), stamps)) == 0))


def nearest_indices(stamps: Ints, wanted: Ints) -> Ints:
    """The index of the stamp nearest to each `wanted` one (m,), and of the earlier one on a tie."""
    after = np.searchsorted(stamps, wanted).clip(0, len(stamps) - 1)
    before = (after - 1).clip(0)
    return np.where(np.abs(wanted - stamps[before]) <= np.abs(stamps[after] - wanted), before, after)


def can_interpolate(stamps: Ints, joined: Bools, wanted: Ints) -> Bools:
    """Whether each `wanted` stamp (m,) is one of `stamps` (n,), or lies within a `joined` step (n - 1,)."""
    after = np.searchsorted(stamps, wanted)
    return np.asarray(np.pad(joined, 1)[after] | (stamps[after.clip(0, len(stamps) - 1)] == wanted))


def interpolate(trajectory: Trajectory, wanted: Ints) -> Floats:
    """The poses (m, 4, 4) at the `wanted` stamps: linear in position, and slerp in rotation.

    Gaps are not checked. Beyond its ends, the trajectory keeps its first or last pose.
    """
    stamps, world_from_body = trajectory.stamps, trajectory.world_from_body
    before = (np.searchsorted(stamps, wanted, "right") - 1).clip(0)
    result = world_from_body[before]
    between = (wanted > stamps[before]) & (wanted < stamps[-1])
    first = before[between]
    fraction = ((wanted[between] - stamps[first]) / (stamps[first + 1] - stamps[first]))[:, None]
    start, end = world_from_body[first], world_from_body[first + 1]
    rotation = poses.vector_from_rotation(start[:, :3, :3].swapaxes(1, 2) @ end[:, :3, :3])
    result[between, :3, :3] = start[:, :3, :3] @ poses.rotation_from_vector(fraction * rotation)
    result[between, :3, 3] += fraction * (end[:, :3, 3] - start[:, :3, 3])
    return np.asarray(result)
