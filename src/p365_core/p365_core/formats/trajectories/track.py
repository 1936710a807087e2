"""A trajectory with what its file says about it, and the tidying that every format shares."""

import logging
from dataclasses import dataclass

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Bools, Floats, Ints
from p365_core.geometry.stamps import format_seconds
from p365_core.geometry.trajectory import Trajectory
from p365_core.runtime.errors import InputError

_log = logging.getLogger(__name__)

_ROUNDING = 0.05  # how far a quaternion's length or a rotation's entries may be off
_EXACT = 1e-5  # a matrix this close to a rotation keeps its digits, so that scores equal other tools'
_LARGEST = 1e12  # metres; beyond it lies a tracker's "no value", such as the largest float


@dataclass(frozen=True, eq=False)
class Track:
    """`trajectory` has the valid poses, and `lost` the stamps of the rows without one.

    `kind` is tum, kitti, euroc, penncosyvio, csv, planar, princeton365, gt, bag, motive, vicon or qualisys.
    `timed` is False where stamps are row or frame numbers, stored as that many seconds.
    Without `has_orientation` every rotation is the identity. A `planar` file gives no z, which is then 0.
    `repeats` has the valid poses that were left out because an earlier row has their stamp.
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


def rotations_from_quaternions(quaternions: Floats) -> tuple[Floats, Bools]:
    """Rotations, NaN for a zero or non-finite quaternion, and which rows are no rotation at all."""
    lengths = np.linalg.norm(np.clip(quaternions, -_LARGEST, _LARGEST), axis=1)
    usable = (lengths > 1e-6) & (lengths < _LARGEST)
    rotations = poses.rotation_from_quaternion(np.where(usable[:, None], quaternions, np.nan))
    return rotations, usable & (np.abs(lengths - 1) > _ROUNDING)


def rotations_from_matrices(matrices: Floats) -> tuple[Floats, Bools]:
    """As `rotations_from_quaternions`, for matrices (n, 3, 3)."""
    usable = (np.abs(matrices) < _LARGEST).all((1, 2)) & matrices.any((1, 2))
    rotations = np.where(np.reshape(usable, (-1, 1, 1)), matrices, np.eye(3))
    off = np.abs(rotations @ rotations.transpose(0, 2, 1) - np.eye(3)).max((1, 2))
    wrong = (off > _ROUNDING) | (np.linalg.det(rotations) < 0)
    rotations[off > _EXACT] = poses.nearest_rotation(rotations[off > _EXACT])
    rotations[~usable] = np.nan
    return rotations, wrong


def assemble_track(rows: Trajectory, kind: str, source: str) -> Track:
    """A track from rows in any order, whose poses are not finite where tracking was lost."""
    valid = (np.abs(rows.world_from_body) < _LARGEST).all((1, 2))
    posed = np.flatnonzero(valid)
    order = posed[np.argsort(rows.stamps[posed], kind="stable")]
    if (order != posed).any():
        _check_order(rows, posed, order, source)
    first = np.ones(len(order), bool)
    first[1:] = rows.stamps[order[1:]] > rows.stamps[order[:-1]]
    trajectory, repeats = _take(rows, order[first]), _take(rows, order[~first])
    if len(repeats):
        _log.warning(
            f"{source}: of poses with the same stamp, the first is used. That leaves out {len(repeats)}, "
            f"from {format_seconds(repeats.stamps[0])} s."
        )
    lost = rows.stamps[~valid] if valid.all() else np.setdiff1d(rows.stamps[~valid], trajectory.stamps)
    return Track(trajectory, lost, kind, source=source, repeats=repeats if len(repeats) else None)


def _take(rows: Trajectory, chosen: Ints) -> Trajectory:
    covariances = None if rows.covariances is None else rows.covariances[chosen]
    return Trajectory(rows.stamps[chosen], rows.world_from_body[chosen], covariances)


def _check_order(rows: Trajectory, posed: Ints, order: Ints, source: str) -> None:
    """Sorting shortens a path whose rows were shuffled, and makes a zigzag of two runs in one file."""
    as_given, by_time = (
        np.linalg.norm(np.diff(rows.positions[indices], axis=0), axis=1).sum() for indices in (posed, order)
    )
    stamps = rows.stamps[posed]
    steps = np.diff(stamps)
    before, after = (format_seconds(stamp) for stamp in stamps[steps.argmin() :][:2])
    if by_time > 3 * as_given:
        cause = f"time jumps back from {before} s to {after} s, and the poses on either side are not one path"
        raise InputError.at(source, cause, "Keep each run in a file of its own.")
    _log.warning(
        f"{source}: the poses are not in time order ({after} s follows {before} s), and were sorted."
    )
