"""Two streams of poses: the offset between their clocks, and one stream's poses at the other's stamps."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Bools, Floats, Ints
from p365_core.geometry.stamps import SECOND
from p365_core.geometry.trajectory import (
    Trajectory,
    can_interpolate,
    gap_free_steps,
    interpolate,
    median_step,
    nearest_indices,
)
from p365_core.runtime.errors import UnsolvableError
from p365_core.sync.attitude import Attitude
from p365_core.sync.cross_correlation import SpeedMatch, SpeedSignal, match_speeds
from p365_core.sync.offset_fit import fit_offset
from p365_core.sync.settings import SETTINGS

Motion = Literal["rotation", "translation"]
ANY_MOTION: tuple[Motion, ...] = ("rotation", "translation")


@dataclass(frozen=True, eq=False)
class PoseStream:
    """A trajectory of one pose or more, to be read at another sensor's stamps.

    `joined` (n - 1,) says which steps may be interpolated; the others are gaps. In a gap or beyond the
    ends, a stamp is still covered if it is within `tolerance` nanoseconds of a pose.
    """

    trajectory: Trajectory
    joined: Bools
    tolerance: int

    def covers(self, stamps: Ints) -> Bools:
        """Whether the pose is known at each of `stamps` (m,)."""
        return np.asarray(np.abs(self._outside_gaps(stamps) - stamps) <= self.tolerance)

    def at(self, stamps: Ints) -> Floats:
        """The poses (m, 4, 4) by linear interpolation and slerp. In a gap, the nearest pose."""
        return interpolate(self.trajectory, self._outside_gaps(stamps))

    def cubic_at(self, stamps: Ints) -> Floats:
        """The poses (m, 4, 4) by cubic interpolation, which follows a slowly sampled motion more closely."""
        attitude, seconds = self._attitude, (stamps - self.trajectory.stamps[0]) / SECOND
        rotations = poses.rotation_from_quaternion(attitude.at(seconds))
        return poses.compose(rotations, attitude.interpolate(self.trajectory.positions, seconds))

    @cached_property
    def _attitude(self) -> Attitude:
        return replace(Attitude.from_trajectory(self.trajectory), joined=self.joined)

    def _outside_gaps(self, stamps: Ints) -> Ints:
        """The stamps, with each that lies in a gap moved to the gap's nearer edge."""
        own = self.trajectory.stamps
        return np.where(can_interpolate(own, self.joined, stamps), stamps, own[nearest_indices(own, stamps)])


def find_offset(
    a: Trajectory, b: Trajectory, motions: Sequence[Motion] = ANY_MOTION, refine: bool = False
) -> SpeedMatch:
    """What to add to B's stamps to reach A's clock, from the first of `motions` that determines it.

    Angular speed is the same in every frame of a rigid body. Linear speed is not, so a lever arm biases
    its offset. With `refine`, which needs orientations, a fit of the rotations about all three axes
    replaces the result if it is precise. Raises UnsolvableError if no motion determines the offset.
    """
    match = next(candidate_offsets(a, [b], motions))
    if refine:
        shifted = replace(b, stamps=b.stamps + match.nanoseconds)
        with suppress(UnsolvableError):
            fit = fit_offset(Attitude.from_trajectory(a), Attitude.from_trajectory(shifted), near=0.0)
            if fit.offset_sigma < SETTINGS.max_refinement_sigma_s:
                return replace(match, nanoseconds=match.nanoseconds + fit.clock.offset)
    return match


def candidate_offsets(
    a: Trajectory,
    b: Sequence[Trajectory],
    motions: Sequence[Motion] = ANY_MOTION,
    window: float | None = None,
) -> Iterator[SpeedMatch]:
    """Yield an offset for each of `motions` that determines one. Raises UnsolvableError if none does.

    `b` are trajectories of one body on one clock, as from several cameras; their speeds are averaged.
    Speeds are means over `window` nanoseconds, by default two steps of the slowest trajectory.
    """
    if window is None:
        window = max(SETTINGS.min_speed_window_s * SECOND, *(2 * median_step(t.stamps) for t in (a, *b)))
    errors = []
    for motion in motions:
        try:
            yield match_speeds(_speed_signal([a], window, motion), _speed_signal(b, window, motion))
        except UnsolvableError as error:
            errors.append(error)
    if len(errors) == len(motions):
        raise errors[-1]


def _speed_signal(trajectories: Sequence[Trajectory], window: float, motion: Motion) -> SpeedSignal:
    """The trajectories' speeds, averaged where several have the same stamp."""
    stamps, speeds = zip(*(_speeds(trajectory, window, motion) for trajectory in trajectories), strict=True)
    distinct, indices = np.unique(np.concatenate(stamps), return_inverse=True)
    return SpeedSignal(distinct, np.bincount(indices, np.concatenate(speeds)) / np.bincount(indices), window)


def _speeds(trajectory: Trajectory, window: float, motion: Motion) -> tuple[Ints, Floats]:
    """The stamps whose window ends in no gap, and the mean speed round each, in rad/s or m/s."""
    stamps, half, joined = trajectory.stamps, round(window / 2), gap_free_steps(trajectory.stamps)
    valid = can_interpolate(stamps, joined, stamps - half) & can_interpolate(stamps, joined, stamps + half)
    start, end = (interpolate(trajectory, stamps[valid] + shift) for shift in (-half, half))
    if motion == "rotation":
        change = poses.angle(start[:, :3, :3].swapaxes(1, 2) @ end[:, :3, :3])
    else:
        change = np.linalg.norm(end[:, :3, 3] - start[:, :3, 3], axis=1)
    return stamps[valid], change * SECOND / window
