"""Pairing an estimate's poses with the reference's, and finding where tracking was lost.

Poses pair by interpolation or by nearest stamp. Frozen poses count as lost, and coverage is the share of the
reference's time that remains.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from p365_core.formats.trajectories import Track
from p365_core.geometry import poses
from p365_core.geometry.arrays import Bools, Floats, Ints
from p365_core.geometry.stamps import SECOND
from p365_core.geometry.trajectory import (
    GAP_STEPS,
    Trajectory,
    can_interpolate,
    gap_free_steps,
    interpolate,
    median_step,
    nearest_indices,
    select,
)
from p365_core.runtime.warnings import warn


@dataclass(frozen=True)
class AssociationSettings:
    """Thresholds for pairing poses and for recognising lost tracking."""

    # Stamps this close are the same. A double holds a Unix time only to a quarter of this.
    same_stamp_ns: int = 1000
    # Without overlap, durations that differ by this factor suggest that the time units differ.
    unit_mismatch_ratio: int = 300
    # The reference has certainly moved once it is this far from where the estimate began to repeat a pose.
    min_motion_m: float = 0.01
    min_motion_rad: float = float(np.radians(0.5))
    # That motion is taken to have begun at most this long before, or this many frames if there are no times.
    motion_onset_ns: int = SECOND // 2
    motion_onset_frames: int = 5
    # Repeated poses are a dropout if the step after them is this many times as long as the next one.
    dropout_jump_ratio: int = 5
    # A larger step between frame numbers is a gap. They do not jitter, so one missing frame shows.
    max_frame_number_steps: float = 1.5
    # An estimate's step counts as its rate only if this many fit into the reference, so that a few distant
    # poses cannot claim full coverage.
    min_steps_for_rate: int = 10
    # A reference is too sparse to interpolate if its steps are this many times the estimate's, and its chords
    # miss its path by either of these, RMS.
    min_sparse_steps: float = 1.9
    max_chord_error_m: float = 0.001
    max_chord_error_rad: float = float(np.radians(0.25))
    # An orientation that never changes is a placeholder if the other side turns by more than this.
    min_turn_rad: float = float(np.radians(5))


SETTINGS = AssociationSettings()


@dataclass(frozen=True, eq=False)
class Pairs:
    """Paired poses: `stamps` (n,) in nanoseconds, and each side's `world_from_body` (n, 4, 4)."""

    stamps: Ints
    reference: Floats
    estimate: Floats
    estimate_interpolated: bool = False  # by `pair_tracks`, because the reference is sparse

    def __len__(self) -> int:
        return len(self.stamps)

    def __getitem__(self, rows: Ints | Bools | slice) -> Pairs:
        return Pairs(self.stamps[rows], self.reference[rows], self.estimate[rows])

    def of_frame(self, body_from_frame: Floats) -> Pairs:
        """Both sides' poses of another frame on the body, at `body_from_frame` (4, 4)."""
        return Pairs(self.stamps, self.reference @ body_from_frame, self.estimate @ body_from_frame)

    def subsampled(self, limit: int) -> Pairs:
        """Every k-th pair, with the smallest k that leaves at most `limit`."""
        return self[:: max(-(-len(self) // limit), 1)]


def match_stamps(reference: Ints, joined: Bools, wanted: Ints) -> tuple[Bools, Ints]:
    """The default protocol's pairing rule, which offline and live scoring share.

    `reference` (n,) are the stamps of the reference's poses, and `joined` (n - 1,) says across which of its
    steps it may be interpolated. It is never extrapolated. Returns which of the `wanted` stamps (m,) have
    a pose, and all of them moved onto the reference's own stamps where those differ only by rounding.
    """
    if not len(reference):
        return np.zeros(len(wanted), bool), wanted
    closest = reference[nearest_indices(reference, wanted)]
    snapped = np.where(np.abs(closest - wanted) <= SETTINGS.same_stamp_ns, closest, wanted)
    return can_interpolate(reference, joined, snapped), snapped


def pair_interpolated(reference: Trajectory, estimate: Trajectory, lost: Ints | None = None) -> Pairs:
    """Pair each pose of the estimate with the reference, interpolated to its stamp.

    Poses in a gap of the reference are left out. `lost` are the stamps at which the reference lost tracking.
    """
    found, stamps = match_stamps(reference.stamps, gap_free_steps(reference.stamps, lost), estimate.stamps)
    world_from_reference = interpolate(reference, stamps[found]) if found.any() else np.empty((0, 4, 4))
    return Pairs(estimate.stamps[found], world_from_reference, estimate.world_from_body[found])


def pair_tracks(reference: Track, estimate: Track) -> Pairs:
    """Interpolate the reference at the estimate's stamps, or the other way round if it is too sparse."""
    if not _is_sparse(reference.trajectory, estimate.trajectory):
        return pair_interpolated(reference.trajectory, estimate.trajectory, reference.lost)
    exchanged = pair_interpolated(estimate.trajectory, reference.trajectory, estimate.lost)
    return Pairs(exchanged.stamps, exchanged.estimate, exchanged.reference, estimate_interpolated=True)


def _is_sparse(reference: Trajectory, estimate: Trajectory) -> bool:
    """Whether interpolating the reference would charge its chords to an estimate that is denser.

    Every other pose is interpolated from its neighbours. Chords of half that length err a quarter as much.
    """
    step = median_step(estimate.stamps)
    if not 0 < SETTINGS.min_sparse_steps * step <= median_step(reference.stamps):
        return False
    joined, rows = gap_free_steps(reference.stamps), np.arange(len(reference))
    tested = rows[1:-1][joined[:-1] & joined[1:]]
    if not len(tested := tested[tested % 2 == 1]):
        return False
    chords = interpolate(select(reference, rows[::2]), reference.stamps[tested])
    errors = poses.invert(chords) @ reference.world_from_body[tested]
    metres, radians = np.linalg.norm(errors[:, :3, 3], axis=1), poses.angle(errors)
    limits = SETTINGS.max_chord_error_m, SETTINGS.max_chord_error_rad
    return bool((np.sqrt(np.mean(np.square([metres, radians]), axis=1)) / 4 > limits).any())


def pair_nearest(reference: Trajectory, estimate: Trajectory, tolerance: int, by_reference: bool) -> Pairs:
    """Pair each pose of one side with the other side's nearest, if within `tolerance` nanoseconds.

    The pairs take the reference's stamps with `by_reference`, and otherwise the estimate's.
    """
    query, target = (reference, estimate) if by_reference else (estimate, reference)
    nearest = nearest_indices(target.stamps, query.stamps)
    close = np.abs(target.stamps[nearest] - query.stamps) <= tolerance
    queried, matched = query.world_from_body[close], target.world_from_body[nearest[close]]
    return Pairs(query.stamps[close], *((queried, matched) if by_reference else (matched, queried)))


@dataclass(frozen=True, eq=False)
class Coverage:
    """The percentage of the reference's time that an estimate covers.

    `lost` (n, 2) are the spans without an estimate, in seconds from the reference's first pose.
    """

    percent: float
    lost: Floats


def repeated_poses(trajectory: Trajectory) -> Bools:
    """Which poses (n,) are exactly the one before."""
    found = np.zeros(len(trajectory), bool)
    found[1:] = (trajectory.world_from_body[1:] == trajectory.world_from_body[:-1]).all((1, 2))
    return found


def frozen_poses(estimate: Trajectory, reference: Trajectory, timed: bool = True) -> Bools:
    """Which poses (n,) the estimate only repeated while the reference moved on.

    A run of identical poses counts from shortly before the reference has measurably left the pose that it
    had at the run's start. A rig that really stands still is therefore never taken for lost.
    """
    repeated = repeated_poses(estimate)
    if not repeated.any():
        return repeated
    rows, run_starts = np.flatnonzero(repeated), np.flatnonzero(~repeated)
    runs = np.cumsum(~repeated)[rows] - 1
    at_start, at_row = (interpolate(reference, estimate.stamps[each]) for each in (run_starts[runs], rows))
    motion = poses.invert(at_start) @ at_row
    moved = np.linalg.norm(motion[:, :3, 3], axis=1) > SETTINGS.min_motion_m
    moved |= poses.angle(motion) > SETTINGS.min_motion_rad
    lead = SETTINGS.motion_onset_ns if timed else SETTINGS.motion_onset_frames * SECOND
    onsets = np.full(len(run_starts), np.iinfo(np.int64).max)
    np.minimum.at(onsets, runs[moved], estimate.stamps[rows[moved]] - lead)
    lost = np.zeros(len(estimate), bool)
    lost[rows] = estimate.stamps[rows] >= onsets[runs]
    # Systems that write the identity while lost do so from the first lost frame.
    starts = np.unique(run_starts[runs[moved]])
    lost[starts] = (estimate.world_from_body[starts] == np.eye(4)).all((1, 2))
    lost[0] &= not lost.all()  # a track is never left empty
    return lost


def dropout_poses(trajectory: Trajectory) -> Bools:
    """Which poses (n,) a tracker sent while it could not see the body: its last one, or a default."""
    return _held_poses(trajectory) | _default_poses(trajectory)


def _default_poses(trajectory: Trajectory) -> Bools:
    """Which poses (n,) are exactly at the origin, if the body ever leaps there or back."""
    at_origin = np.asarray(~trajectory.positions.any(1))
    crossing, elsewhere = at_origin[1:] != at_origin[:-1], ~(at_origin[1:] | at_origin[:-1])
    if not (crossing.any() and elsewhere.any()):
        return np.zeros(len(trajectory), bool)
    steps = np.linalg.norm(np.diff(trajectory.positions, axis=0), axis=1)
    speeds = steps / np.diff(trajectory.stamps)
    too_fast = speeds > SETTINGS.dropout_jump_ratio * np.quantile(speeds[elsewhere], 0.99)
    return np.asarray(at_origin & (crossing & too_fast & (steps > SETTINGS.min_motion_m)).any())


def _held_poses(trajectory: Trajectory) -> Bools:
    """Which poses (n,) are repeats that end in a jump. A body at rest would set off gently.

    The pose that is repeated counts too if a jump led to it.
    """
    repeated = repeated_poses(trajectory)
    if not repeated.any() or repeated[1:].all():
        return np.zeros(len(trajectory), bool)
    steps = np.linalg.norm(np.diff(trajectory.positions, axis=0), axis=1)[~repeated[1:]]
    following = np.append(steps[1:], np.inf)
    jumps = steps > np.maximum(SETTINGS.dropout_jump_ratio * following, SETTINGS.min_motion_m)
    preceding = np.append(np.inf, steps[:-1])
    entered = steps > np.maximum(SETTINGS.dropout_jump_ratio * preceding, SETTINGS.min_motion_m)
    runs = np.cumsum(~repeated) - 1
    held = repeated & np.append(jumps, False)[runs]
    return np.asarray(held | (np.append(held[1:], False) & np.append(False, entered)[runs]))


def without_placeholder(track: Track, other: Track, role: str) -> Track:
    """The track as positions only, with a warning, if its orientation is constant and the other's is not."""
    rotations, others = (each.trajectory.world_from_body[:, :3, :3] for each in (track, other))
    if not track.has_orientation or len(rotations) < 3 or (rotations != rotations[0]).any():
        return track
    positions = track.trajectory.positions
    if (positions == positions[0]).all() or poses.angle(others[0].T @ others).max() <= SETTINGS.min_turn_rad:
        return track
    cause = f"The {role}'s orientation never changes while the other's does"
    warn("positions_only", f"{cause}, so it is taken for a placeholder. Only positions are scored.")
    trajectory = replace(track.trajectory, world_from_body=poses.compose(np.eye(3), positions))
    return replace(track, trajectory=trajectory, has_orientation=False)


def mark_lost(track: Track, lost: Bools) -> Track:
    """The track with the poses that `lost` (n,) selects moved to its lost stamps."""
    if not lost.any():
        return track
    whole = track.trajectory
    return replace(track, trajectory=select(whole, ~lost), lost=np.union1d(track.lost, whole.stamps[lost]))


def row_stamps(track: Track) -> Ints:
    """The stamps of all rows, with a pose or lost."""
    stamps = track.trajectory.stamps
    return np.union1d(stamps, track.lost).astype(np.int64) if len(track.lost) else stamps


def time_coverage(reference: Track, estimate: Track) -> Coverage:
    """The share of the reference's time, its own gaps excluded, during which the estimate has poses.

    Each row stands for the time halfway to its neighbours, or for half a usual step beside a gap.
    """
    origin, last = (int(reference.trajectory.stamps[end]) for end in (0, -1))
    reference_step = median_step(row_stamps(reference)) or 1.0
    longest_step = max((last - origin) / SETTINGS.min_steps_for_rate, reference_step)
    step = min(median_step(row_stamps(estimate)), longest_step) or reference_step
    posed, tracked = _tracked_spans(reference, reference_step, origin), _tracked_spans(estimate, step, origin)
    # At a lower rate, the first and the last pose may fall up to a step inside the reference.
    rows, stamps = row_stamps(estimate), estimate.trajectory.stamps
    if stamps[0] == rows[0] and stamps[0] - origin < step:
        tracked[0, 0] = -np.inf
    if stamps[-1] == rows[-1] and last - stamps[-1] < step:
        tracked[-1, 1] = np.inf
    edges = np.union1d(posed, tracked.clip(posed[0, 0], posed[-1, 1]))
    midpoints, lengths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    in_reference, in_estimate = (
        np.searchsorted(spans.ravel(), midpoints) % 2 == 1 for spans in (posed, tracked)
    )
    missed = in_reference & ~in_estimate
    lost = edges[np.flatnonzero(np.diff(np.pad(missed, 1)))].reshape(-1, 2)
    return Coverage(100 * float(1 - lengths[missed].sum() / lengths[in_reference].sum()), lost / SECOND)


def _tracked_spans(track: Track, step: float, origin: int) -> Floats:
    """The spans (n, 2) that a track's poses cover, in nanoseconds from `origin`."""
    rows = row_stamps(track)
    times, steps = (rows - origin).astype(float), np.diff(rows)
    joined = steps <= (GAP_STEPS if track.timed else SETTINGS.max_frame_number_steps) * step
    reach = np.pad(np.where(joined, steps, step), 1, constant_values=step) / 2
    posed = ~np.isin(rows, track.lost)
    inner = joined & posed[1:] & posed[:-1]
    starts, ends = posed & ~np.append(False, inner), posed & ~np.append(inner, False)
    return np.column_stack([(times - reach[:-1])[starts], (times + reach[1:])[ends]])
