"""A trajectory with what its file says about it, and the checks on poses that every format shares."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Bools, Floats, Ints
from p365_core.geometry.stamps import SECOND, format_seconds
from p365_core.geometry.trajectory import Trajectory, select
from p365_core.runtime.errors import InputError
from p365_core.runtime.warnings import warn

if TYPE_CHECKING:
    from p365_core.sensors.rig import Rig

MAX_VALUE = 1e12  # beyond it lies a tracker's or scanner's "no value", such as the largest float


@dataclass(frozen=True)
class PoseCheckSettings:
    """What is accepted as a rotation, and as one trajectory."""

    # How far rounding may take a quaternion's length from 1, or an entry of R R^T from the identity.
    max_rotation_error: float = 0.05
    # A matrix this close to a rotation keeps its digits, so that scores equal those of other tools.
    exact_rotation_error: float = 1e-5
    # A shorter quaternion is zero, which marks lost tracking.
    min_quaternion_length: float = 1e-6
    # Sorting by time shortens a shuffled path. If it makes the path this much longer, two runs interleave.
    max_sorted_length_ratio: float = 3
    # If a larger share of the rows repeats a stamp with another position, the stamps have lost digits.
    max_repeated_share: float = 0.25
    # A yaw that names no unit is in radians, up to one revolution and some rounding.
    max_yaw_rad: float = 2.001 * np.pi
    # A stamp is a stray, such as a 0 among Unix times, if it is further from the median than both an hour and
    # this many interquartile ranges. If more than two and this share are, they are a part of the recording.
    min_stray_ns: int = 3600 * SECOND
    min_stray_ranges: float = 50
    max_stray_share: float = 0.01
    # Two paths are mixed if this many poses, and this share of all, leap this far aside and back.
    min_leaps: int = 10
    min_leap_share: float = 0.02
    min_leap_m: float = 0.01
    # Unlike noise, most such leaps then equal the one before, to within this share of their length.
    leap_tolerance: float = 0.2


POSE_CHECKS = PoseCheckSettings()


@dataclass(frozen=True, eq=False)
class Track:
    """A trajectory as it was read from `source`.

    Attributes:
        trajectory: The valid poses, `world_from_body`, in time order.
        lost: The stamps (m,), in ns, of the rows without a pose.
        kind: tum, kitti, euroc, penncosyvio, csv, planar, princeton365, gt, bag, colmap, or a mocap system.
        timed: False if the stamps are row or frame numbers, which are stored as that many seconds.
        has_orientation: False if the file has only positions. Every rotation is then the identity.
        planar: True if the file has no z, which is then 0.
        repeats: The valid poses that were left out because an earlier row has the same stamp.
        new_worlds: The stamps at which the poses began to name another world frame.
    """

    trajectory: Trajectory
    lost: Ints
    kind: str
    timed: bool = True
    has_orientation: bool = True
    planar: bool = False
    world_frame: str | None = None
    body_frame: str | None = None
    source: str = ""
    repeats: Trajectory | None = None
    new_worlds: tuple[int, ...] = ()


@dataclass(frozen=True, eq=False, kw_only=True)
class ResultTrack(Track):
    """A ground truth in memory, with the `summary` and the whole `rig` that its folder would hold."""

    summary: dict[str, Any]
    rig: Rig


def rotations_from_quaternions(quaternions: Floats) -> tuple[Floats, Bools]:
    """Convert quaternions (n, 4), x y z w, to rotations (n, 3, 3), and flag (n,) those not of unit length.

    A zero or non-finite quaternion is lost tracking: it gives NaN, and is not flagged.
    """
    lengths = np.linalg.norm(np.clip(quaternions, -MAX_VALUE, MAX_VALUE), axis=1)
    tracked = (lengths > POSE_CHECKS.min_quaternion_length) & (lengths < MAX_VALUE)
    rotations = poses.rotation_from_quaternion(np.where(tracked[:, None], quaternions, np.nan))
    return rotations, tracked & (np.abs(lengths - 1) > POSE_CHECKS.max_rotation_error)


def lacks_orientations(positions: Floats, quaternions: Floats, source: str) -> bool:
    """Whether a body moves (n, 3), but every quaternion (n, 4) is zero or empty. That gets a warning."""
    known = positions[(np.abs(positions) < MAX_VALUE).all(1)]
    if (np.abs(quaternions) > 0).any() or (known == known[:1]).all():
        return False
    warn("positions_only", f"{source}: every quaternion is zero or empty, so only positions are read.")
    return True


def rotations_from_matrices(matrices: Floats) -> tuple[Floats, Bools]:
    """Project rounded matrices (n, 3, 3) onto SO(3), and flag (n,) those that scale, shear or mirror.

    A zero or non-finite matrix is lost tracking: it gives NaN, and is not flagged.
    """
    tracked = (np.abs(matrices) < MAX_VALUE).all((1, 2)) & matrices.any((1, 2))
    rotations = np.where(np.reshape(tracked, (-1, 1, 1)), matrices, np.eye(3))
    errors = np.abs(rotations @ rotations.transpose(0, 2, 1) - np.eye(3)).max((1, 2))
    invalid = (errors > POSE_CHECKS.max_rotation_error) | (np.linalg.det(rotations) < 0)
    rounded = errors > POSE_CHECKS.exact_rotation_error
    rotations[rounded] = poses.nearest_rotation(rotations[rounded])
    rotations[~tracked] = np.nan
    return rotations, invalid


def assemble_track(rows: Trajectory, kind: str, source: str) -> Track:
    """Sort a file's rows by time, and set aside repeated stamps and lost tracking (non-finite poses)."""
    rows = _without_stray_stamps(rows, source)
    valid = (np.abs(rows.world_from_body) < MAX_VALUE).all((1, 2))
    file_order = np.flatnonzero(valid)
    time_order = file_order[np.argsort(rows.stamps[file_order], kind="stable")]
    if (time_order != file_order).any():
        _check_unsorted(rows, file_order, time_order, source)
    is_first = np.ones(len(time_order), bool)
    is_first[1:] = rows.stamps[time_order[1:]] > rows.stamps[time_order[:-1]]
    trajectory, repeats = select(rows, time_order[is_first]), select(rows, time_order[~is_first])
    if len(repeats):
        warn(
            "repeated_stamps",
            f"{source}: of poses with the same stamp, the first is used. That leaves out {len(repeats)}, "
            f"from {format_seconds(repeats.stamps[0])} s.",
        )
    _warn_if_mixed(trajectory.positions, source)
    lost = rows.stamps[~valid] if valid.all() else np.setdiff1d(rows.stamps[~valid], trajectory.stamps)
    return Track(trajectory, lost, kind, source=source, repeats=repeats if len(repeats) else None)


def largest_backward_step(stamps: Ints) -> tuple[str, str]:
    """Return the stamps before and after the largest step back in time, as seconds for a message."""
    index = np.diff(stamps).argmin()
    return format_seconds(stamps[index]), format_seconds(stamps[index + 1])


def _without_stray_stamps(rows: Trajectory, source: str) -> Trajectory:
    distinct = np.unique(rows.stamps).astype(float)
    if len(distinct) < 5:
        return rows
    first, median, third = np.quantile(distinct, [0.25, 0.5, 0.75])
    reach = max(POSE_CHECKS.min_stray_ns, POSE_CHECKS.min_stray_ranges * (third - first))
    count = (np.abs(distinct - median) > reach).sum()
    if not 0 < count <= max(2, POSE_CHECKS.max_stray_share * len(distinct)):
        return rows
    stray = np.abs(rows.stamps - median) > reach
    message = f"{source}: poses with a stamp far from all others are left out: {stray.sum()}"
    warn("stray_stamps", f"{message}, such as at {format_seconds(rows.stamps[stray.argmax()])} s.")
    return select(rows, ~stray)


def _warn_if_mixed(positions: Floats, source: str) -> None:
    """Warn if positions (n, 3) in time order keep leaping to a second path and back."""
    settings = POSE_CHECKS
    steps = np.diff(positions[positions.any(1)], axis=0)  # the origin itself is a tracker's default
    aside, onward = (steps[:-1] - steps[1:]) / 2, np.linalg.norm(steps[:-1] + steps[1:], axis=1)
    # A step that is undone exactly is a last digit that flickers.
    leaps = aside[(np.linalg.norm(aside, axis=1) > np.maximum(onward, settings.min_leap_m)) & (onward > 0)]
    changes = np.linalg.norm([leaps[1:] - leaps[:-1], leaps[1:] + leaps[:-1]], axis=2).min(0)
    lengths = np.linalg.norm(leaps[1:], axis=1)
    alike = lengths[changes < settings.leap_tolerance * lengths]
    if len(alike) >= max(settings.min_leaps, settings.min_leap_share * len(steps), len(leaps) / 2):
        warn(
            "mixed_trajectories",
            f"{source}: the poses alternate between two paths, up to {alike.max():.2g} m apart, as when two "
            "nodes publish one topic or tf link. Record each on its own.",
        )


def _check_unsorted(rows: Trajectory, file_order: Ints, time_order: Ints, source: str) -> None:
    """Warn of shuffled rows, and refuse two runs in one file."""
    file_length, sorted_length = (
        np.linalg.norm(np.diff(rows.positions[order], axis=0), axis=1).sum()
        for order in (file_order, time_order)
    )
    before, after = largest_backward_step(rows.stamps[file_order])
    if sorted_length > POSE_CHECKS.max_sorted_length_ratio * file_length:
        cause = f"time jumps back from {before} s to {after} s, and the poses on either side are not one path"
        raise InputError.at(source, cause, "Keep each run in a file of its own.")
    message = f"{source}: the poses are not in time order ({after} s follows {before} s), and were sorted."
    warn("unsorted_stamps", message)
