"""Lost tracking: finding frozen poses, and the share of the reference's time that an estimate covers."""

from dataclasses import dataclass, replace

import numpy as np

from p365_core.formats.trajectories import Track
from p365_core.geometry import poses
from p365_core.geometry.arrays import Bools, Floats, Ints
from p365_core.geometry.stamps import SECOND
from p365_core.geometry.trajectory import GAP_STEPS, Trajectory, interpolate, median_step
from p365_eval.association.pairing import SETTINGS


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
    """Which poses (n,) are repeats that end in a jump. A body at rest would set off gently."""
    repeated = repeated_poses(trajectory)
    if not repeated.any() or repeated[1:].all():
        return np.zeros(len(trajectory), bool)
    steps = np.linalg.norm(np.diff(trajectory.positions, axis=0), axis=1)[~repeated[1:]]
    following = np.append(steps[1:], np.inf)
    jumps = steps > np.maximum(SETTINGS.dropout_jump_ratio * following, SETTINGS.min_motion_m)
    return np.asarray(repeated & np.append(jumps, False)[np.cumsum(~repeated) - 1])


def mark_lost(track: Track, lost: Bools) -> Track:
    """The track with the poses that `lost` (n,) selects moved to its lost stamps."""
    if not lost.any():
        return track
    whole = track.trajectory
    covariances = None if whole.covariances is None else whole.covariances[~lost]
    kept = Trajectory(whole.stamps[~lost], whole.world_from_body[~lost], covariances)
    return replace(track, trajectory=kept, lost=np.union1d(track.lost, whole.stamps[lost]))


def row_stamps(track: Track) -> Ints:
    """The stamps of all rows, with a pose or lost."""
    return np.union1d(track.trajectory.stamps, track.lost).astype(np.int64)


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
    posed = np.isin(rows, track.trajectory.stamps)
    inner = joined & posed[1:] & posed[:-1]
    starts, ends = posed & ~np.append(False, inner), posed & ~np.append(inner, False)
    return np.column_stack([(times - reach[:-1])[starts], (times + reach[1:])[ends]])
