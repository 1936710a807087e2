"""Stamped poses, their interpolation, and the gaps across which they are not interpolated."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Bools, Floats, Ints
from p365_core.geometry.stamps import SECOND, format_seconds
from p365_core.runtime.arguments import checked
from p365_core.runtime.display import Displayed
from p365_core.runtime.errors import InputError

GAP_STEPS = 2.5  # median steps: one dropped sample, with jitter, is no gap, and two are

_MIN_FLOAT_STEP_NS = 1000  # floats that are closer together are seconds
_RIGID_TOLERANCE = 1e-2  # of R R^T from the identity, in a matrix that was typed in


@dataclass(frozen=True, eq=False, repr=False)
class Trajectory(Displayed):
    """Poses `world_from_body` (n, 4, 4) in metres, at increasing `stamps` (n,) in nanoseconds.

    `covariances` (n, 6, 6) follow ROS: position, then rotation, both along the world's axes. Raises
    InputError for arrays of other shapes, and for stamps in seconds.
    """

    stamps: Ints
    world_from_body: Floats
    covariances: Floats | None = None

    def __post_init__(self) -> None:
        stamps = _nanoseconds(_numbers("stamps", self.stamps, ()))
        object.__setattr__(self, "stamps", stamps)
        for name, side in (("world_from_body", 4), ("covariances", 6)):
            if (given := getattr(self, name)) is not None or side == 4:
                values = _numbers(name, given, (side, side), len(stamps))
                object.__setattr__(self, name, values.astype(float, copy=False))

    def __len__(self) -> int:
        return len(self.stamps)

    def __getitem__(self, rows: int | slice | Sequence[int] | Ints | Bools) -> Trajectory:
        """The poses at an index, in a slice, at several indices or under a mask."""
        if isinstance(rows, slice):
            plain = all(
                each is None or hasattr(each, "__index__") for each in (rows.start, rows.stop, rows.step)
            )
        else:
            rows = np.atleast_1d(rows) if np.size(rows) else np.empty(0, int)
            plain = rows.ndim == 1 and rows.dtype.kind in "iub"
        if not plain:
            fix = "Give indices or a mask; for seconds, use between(start, end)."
            raise InputError.at("Trajectory", "this is no choice of poses", fix)
        return select(self, rows)

    @property
    def positions(self) -> Floats:
        """The body's positions (n, 3) in the world."""
        return self.world_from_body[:, :3, 3]

    @property
    def seconds(self) -> Floats:
        """The times (n,) since the first pose."""
        return np.asarray((self.stamps - self.stamps[:1]) / SECOND)

    @checked
    def between(self, start: float | None = None, end: float | None = None) -> Trajectory:
        """The poses from `start` to `end` inclusive, in seconds since the first pose."""
        return select(
            self, (self.seconds >= (start or 0)) & (self.seconds <= (np.inf if end is None else end))
        )

    @checked
    def transformed(
        self,
        *,
        world: Floats | Sequence[Sequence[float]] | None = None,
        body: Floats | Sequence[Sequence[float]] | None = None,
        scale: float = 1.0,
        time_offset: float = 0.0,
    ) -> Trajectory:
        """The poses `world @ T @ body`, where T are these with their positions multiplied by `scale`.

        `world` (4, 4) is `new_from_world`, and `body` (4, 4) is `body_from_new`. `time_offset` seconds are
        added to the stamps. Covariances are propagated, with the lever arm.
        """
        if not 0 < scale < np.inf:
            raise InputError.at("transformed", f"{scale} is no scale", "Give a positive number.", "scale")
        if not abs(time_offset) < 2**62 / SECOND:
            raise InputError.at("transformed", f"{time_offset} is no offset", "Give seconds.", "time_offset")
        new_from_world, body_from_new = _rigid("world", world), _rigid("body", body)
        scaled = poses.compose(self.world_from_body[:, :3, :3], scale * self.positions)
        covariances = self.covariances
        if covariances is not None:
            jacobian = np.tile(np.diag(np.repeat([scale, 1.0], 3)), (len(self), 1, 1))
            jacobian[:, :3, 3:] = -poses.skew(scaled[:, :3, :3] @ body_from_new[:3, 3])
            jacobian = np.kron(np.eye(2), new_from_world[:3, :3]) @ jacobian
            covariances = jacobian @ covariances @ jacobian.swapaxes(1, 2)
        stamps = self.stamps + round(time_offset * SECOND)
        return Trajectory(stamps, new_from_world @ scaled @ body_from_new, covariances)

    @checked
    def save(self, path: str | PathLike[str]) -> None:
        """Write the poses in the TUM format. Raises InputError if that would replace a user's file."""
        from p365_core.runtime.output import result_file
        from p365_core.runtime.output_kinds import TUM_FILE

        with result_file(Path(path), TUM_FILE) as staged:
            write_tum(staged, self, "world_from_body")

    def _facts(self) -> dict[str, object]:
        length = np.nansum(np.linalg.norm(np.diff(self.positions, axis=0), axis=1))
        return {
            "poses": len(self),
            "start": f"{self.stamps[0] / SECOND:.3f} s" if len(self) else None,
            "duration": f"{self.seconds[-1]:.3f} s" if len(self) else None,
            "path": f"{length:.3f} m",
            "covariances": None if self.covariances is None else "known",
        }


def _numbers(name: str, given: object, shape: tuple[int, ...], count: int | None = None) -> Floats:
    """An argument as an array of `count` rows, each of this `shape`. Raises InputError."""
    try:
        array = np.asarray(given)
    except ValueError:  # rows of different lengths
        array = np.asarray(None)
    numeric = array.dtype.kind in "iuf"
    if numeric and array.ndim and array.shape == (len(array) if count is None else count, *shape):
        return array
    cause = f"its shape is {array.shape}" if numeric else "this is no array of numbers"
    wanted = f"({'n' if count is None else count},{','.join(f' {side}' for side in shape)})"
    raise InputError.at("Trajectory", cause, f"Give an array of {wanted}.", name)


def _nanoseconds(stamps: Floats) -> Ints:
    """Stamps (n,) as integers. Floats are rounded, unless their steps show them to be seconds."""
    if stamps.dtype.kind == "f":
        usable = (np.abs(stamps) < 2.0**63).all()
        if not usable or (len(stamps) > 1 and np.ptp(stamps) < _MIN_FLOAT_STEP_NS * (len(stamps) - 1)):
            fix = "For seconds, give np.rint(seconds * 1e9).astype(np.int64)."
            raise InputError.at("Trajectory", "these are not nanoseconds", fix, "stamps")
        stamps = np.rint(stamps)
    return stamps.astype(np.int64, copy=False)


def _rigid(name: str, given: Floats | Sequence[Sequence[float]] | None) -> Floats:
    """An argument of `transformed` as a rigid transform (4, 4), the identity for None. Raises InputError."""
    pose = _numbers(name, np.eye(4) if given is None else given, (4,), 4).astype(float)
    rotation = pose[:3, :3]
    orthogonal = np.isfinite(pose).all() and np.allclose(
        rotation @ rotation.T, np.eye(3), atol=_RIGID_TOLERANCE
    )
    if not orthogonal or np.linalg.det(rotation) < 0 or not np.allclose(pose[3], [0, 0, 0, 1]):
        fix = "Give a rotation and a translation, and any scale as scale."
        raise InputError.at("transformed", "this is not a rigid transform", fix, name)
    return pose


def select(trajectory: Trajectory, rows: Ints | Bools | slice) -> Trajectory:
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
    result = world_from_body.take(before, 0)
    between = np.flatnonzero((wanted > stamps[before]) & (wanted < stamps[-1]))
    first = before[between]
    fraction = ((wanted[between] - stamps[first]) / (stamps[first + 1] - stamps[first]))[:, None]
    start, end = world_from_body.take(first, 0), world_from_body.take(first + 1, 0)
    rotation = poses.vector_from_rotation(start[:, :3, :3].swapaxes(1, 2) @ end[:, :3, :3])
    start[:, :3, :3] = start[:, :3, :3] @ poses.rotation_from_vector(fraction * rotation)
    start[:, :3, 3] += fraction * (end[:, :3, 3] - start[:, :3, 3])
    result[between] = start
    return np.asarray(result)
