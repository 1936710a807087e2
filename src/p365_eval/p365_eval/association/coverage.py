"""When the estimate was tracking, and for how much of the reference's time."""

from dataclasses import dataclass, replace

import numpy as np

from p365_core.formats.trajectories import Track
from p365_core.geometry import poses
from p365_core.geometry.arrays import Bools, Floats, Ints
from p365_core.geometry.stamps import SECOND
from p365_core.geometry.trajectory import GAP_STEPS, Trajectory, interpolate, median_step

# The other trajectory has surely moved once it is this far from where it was.
_MOVED, _TURNED = 0.01, np.radians(0.5)
_ONSET = SECOND // 2  # the motion began at most this long before
_NUMBERED_GAP_STEPS = 1.5  # frame numbers do not jitter
_LEAST_STEPS = 10  # in the reference's time, for poses to count as a rate
_JUMP_STEPS = 5


@dataclass(frozen=True, eq=False)
class Coverage:
    """`lost` (n, 2) are the spans without an estimate, in seconds from the reference's first pose."""

    percent: float
    lost: Floats


def repeats(trajectory: Trajectory) -> Bools:
    """Which poses are exactly the one before."""
    found = np.zeros(len(trajectory), bool)
    found[1:] = (trajectory.world_from_body[1:] == trajectory.world_from_body[:-1]).all((1, 2))
    return found


def frozen(estimate: Trajectory, reference: Trajectory, timed: bool = True) -> Bools:
    """Poses that the estimate only repeated while the reference moved on."""
    repeated = repeats(estimate)
    if not repeated.any():
        return repeated
    rows, firsts = np.flatnonzero(repeated), np.flatnonzero(~repeated)
    runs = np.cumsum(~repeated)[rows] - 1
    then, now = (interpolate(reference, estimate.stamps[which]) for which in (firsts[runs], rows))
    change = poses.invert(then) @ now
    moved = (np.linalg.norm(change[:, :3, 3], axis=1) > _MOVED) | (poses.angle(change) > _TURNED)
    onsets = np.full(len(firsts), np.iinfo(np.int64).max)
    np.minimum.at(onsets, runs[moved], estimate.stamps[rows[moved]] - (_ONSET if timed else 5 * SECOND))
    lost = np.zeros(len(estimate), bool)
    lost[rows] = estimate.stamps[rows] >= onsets[runs]
    # Systems that write the identity while lost do so from the first lost frame.
    starts = np.unique(firsts[runs[moved]])
    lost[starts] = (estimate.world_from_body[starts] == np.eye(4)).all((1, 2))
    lost[0] &= not lost.all()  # a track is never left empty
    return lost


def held_then_jumped(trajectory: Trajectory) -> Bools:
    """Repeats that end in a leap: a tracker's dropout, as a body at rest would set off gently."""
    repeated = repeats(trajectory)
    if not repeated.any() or repeated[1:].all():
        return np.zeros(len(trajectory), bool)
    steps = np.linalg.norm(np.diff(trajectory.positions, axis=0), axis=1)[~repeated[1:]]
    leaps = steps > np.maximum(_JUMP_STEPS * np.append(steps[1:], np.inf), _MOVED)
    return np.asarray(repeated & np.append(leaps, False)[np.cumsum(~repeated) - 1])


def without(track: Track, lost: Bools) -> Track:
    """The track with these poses counted as lost."""
    if not lost.any():
        return track
    whole = track.trajectory
    covariances = None if whole.covariances is None else whole.covariances[~lost]
    kept = Trajectory(whole.stamps[~lost], whole.world_from_body[~lost], covariances)
    return replace(track, trajectory=kept, lost=np.union1d(track.lost, whole.stamps[lost]))


def row_stamps(track: Track) -> Ints:
    """The stamps of all rows, posed or lost."""
    return np.union1d(track.trajectory.stamps, track.lost).astype(np.int64)


def coverage(reference: Track, estimate: Track) -> Coverage:
    """Each row stands for the time halfway to its neighbours, or half a usual step beside a gap."""
    origin, last = (int(reference.trajectory.stamps[end]) for end in (0, -1))
    own_step = median_step(row_stamps(reference)) or 1.0
    step = min(median_step(row_stamps(estimate)), max((last - origin) / _LEAST_STEPS, own_step)) or own_step
    posed, tracked = _spans(reference, own_step, origin), _spans(estimate, step, origin)
    # At a lower rate, the first and the last pose may fall up to a step inside the reference.
    rows, stamps = row_stamps(estimate), estimate.trajectory.stamps
    if stamps[0] == rows[0] and stamps[0] - origin < step:
        tracked[0, 0] = -np.inf
    if stamps[-1] == rows[-1] and last - stamps[-1] < step:
        tracked[-1, 1] = np.inf
    edges = np.union1d(posed, tracked.clip(posed[0, 0], posed[-1, 1]))
    middles, lengths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    counted, found = (np.searchsorted(spans.ravel(), middles) % 2 == 1 for spans in (posed, tracked))
    missed = counted & ~found
    lost = edges[np.flatnonzero(np.diff(np.pad(missed, 1)))].reshape(-1, 2)
    return Coverage(100 * float(1 - lengths[missed].sum() / lengths[counted].sum()), lost / SECOND)


def _spans(track: Track, step: float, origin: int) -> Floats:
    rows = row_stamps(track)
    times, steps = (rows - origin).astype(float), np.diff(rows)
    joined = steps <= (GAP_STEPS if track.timed else _NUMBERED_GAP_STEPS) * step
    reach = np.pad(np.where(joined, steps, step), 1, constant_values=step) / 2
    posed = np.isin(rows, track.trajectory.stamps)
    inner = joined & posed[1:] & posed[:-1]
    starts, ends = posed & ~np.append(False, inner), posed & ~np.append(inner, False)
    return np.column_stack([(times - reach[:-1])[starts], (times + reach[1:])[ends]])
