"""Finding the steps at which a trajectory leaps: jumps and resets of the estimate, and the reference's own.

The two sides' steps are compared in the body's frame, so no alignment is needed and one leap does not hide
the next. What a step's error shares with its neighbours' is subtracted, which removes whatever varies
smoothly: drift, and a wrong scale, clock or body frame.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Bools, Floats, Ints, subsample
from p365_core.geometry.stamps import SECOND
from p365_core.geometry.trajectory import GAP_STEPS, Trajectory, gap_free_steps, median_step
from p365_eval.metrics.pairing import Pairs
from p365_eval.metrics.pose_errors import between


@dataclass(frozen=True)
class LeapSettings:
    """Thresholds for naming a leap. Those in pairs are for translation and for rotation."""

    # With fewer pairs, the run's noise is unknown.
    min_pairs: int = 10
    # The noise is the RMS error of a step, without this share of the largest, or at least this many.
    outlier_share: float = 0.02
    min_outliers: int = 2
    # A leap is this many times the noise. Real errors have long tails, so a Gaussian's 4 or 5 would not do.
    min_noise_ratio: float = 6.0
    # It also stands out by this factor from so many steps on either side, or it is part of a noisy spell.
    min_local_ratio: float = 4.0
    local_steps: int = 10
    # Less than this, in metres and radians, is no failure however precise the rest is.
    min_size: tuple[float, float] = (0.005, float(np.radians(0.5)))
    # Leaps this close in time are one, as are the two steps of a single stray pose.
    merge_ns: int = SECOND // 4
    # Only this many of the largest are examined.
    max_leaps: int = 200
    # A side is at fault if its own path has a kink of this share of the error.
    min_fault_share: float = 0.5
    # A reset ends within this share of its length from the origin, or from the first position.
    max_origin_share: float = 0.2
    # Closer than this share, the pose was put there, even if the rig is really back at its start.
    exact_origin_share: float = 0.01
    # Across a gap of the reference, a reset must also be this many times as long as the steps before it.
    min_reset_step_ratio: float = 5.0
    # The scale is measured on chords of about this duration, in which motion outweighs noise.
    chord_ns: int = SECOND // 2
    # The error that drift alone gives across a gap is measured on this many spans of the gap's length.
    drift_samples: int = 25


SETTINGS = LeapSettings()
_NEIGHBOURS = 2  # on either side of a step


@dataclass(frozen=True, eq=False)
class Leap:
    """A step of the `kind` jump, reset or reference, which ends at `stamp`.

    `distance` in the reference's metres and `angle` in radians are how far it is from the other side's. A
    reset has `old_from_new` (4, 4), which takes the estimate's new world to that before it.
    """

    kind: str
    stamp: int
    distance: float
    angle: float
    old_from_new: Floats | None = None


@dataclass(frozen=True, eq=False)
class StepErrors:
    """How the estimate's steps between `pairs` differ from the reference's.

    `vectors` (n - 1, 6) are the errors in translation and rotation. They, their `sizes` (n - 1, 2) and the
    run's `noise` (2,) are in the reference's metres and in radians. `scale` takes the estimate's lengths to
    the reference's. `joined` (n - 1,) is False for a step across a gap.
    """

    pairs: Pairs
    oriented: bool
    scale: float
    joined: Bools
    vectors: Floats
    sizes: Floats
    noise: Floats

    @classmethod
    def of(cls, pairs: Pairs, oriented: bool) -> StepErrors:
        """Compare at least `min_pairs` pairs. Without orientations, steps are along the world's axes."""
        marks = chord_marks(pairs.stamps)
        true, estimated = (np.diff(side[marks, :3, 3], axis=0) for side in (pairs.reference, pairs.estimate))
        lengths = np.linalg.norm([true, estimated], axis=2)
        long = (lengths[0] >= np.quantile(lengths[0], 0.75) / 2) & lengths.all(0)
        scale = float(np.median(lengths[0, long] / lengths[1, long])) if long.any() else 1.0
        if not oriented:
            directions = true[long] / lengths[0, long, None], estimated[long] / lengths[1, long, None]
            pairs = _with_world_axes(pairs, poses.nearest_rotation(directions[0].T @ directions[1]))
        errors, joined = _span_errors(pairs, slice(-1), slice(1, None), scale), gap_free_steps(pairs.stamps)
        errors[joined] = _less_neighbours(errors[joined])
        sizes = _sizes(errors)
        ordered = np.sort(sizes[joined], axis=0)
        outliers = max(round(SETTINGS.outlier_share * len(ordered)), SETTINGS.min_outliers)
        return cls(pairs, oriented, scale, joined, errors, sizes, np.sqrt((ordered[:-outliers] ** 2).mean(0)))

    @property
    def least(self) -> Floats:
        """The smallest leap (2,) where the run is no noisier than usual."""
        return np.asarray(np.maximum(SETTINGS.min_noise_ratio * self.noise, SETTINGS.min_size))

    def excess(self, step: int) -> Floats:
        """The size (2,) of a step's error, as a multiple of the smallest leap at that place."""
        if not self.joined[step]:
            usual = SETTINGS.min_noise_ratio * self._drift_over(step)
        else:
            usual = SETTINGS.min_local_ratio * self._noise_around(step)
        return np.asarray(self.sizes[step] / np.maximum(usual, self.least))

    def persists(self, step: int) -> Bools:
        """Whether a step's error (2,) stays, and is not undone by the steps around it."""
        around = self.vectors[max(step - _NEIGHBOURS, 0) : step + 1 + _NEIGHBOURS].sum(0)
        remaining = (around * self.vectors[step]).reshape(2, 3).sum(1)
        return np.asarray(remaining > SETTINGS.min_fault_share * self.sizes[step] ** 2)

    def _noise_around(self, step: int) -> Floats:
        """The RMS error (2,) on the noisier side of a step. Each side's largest may be another leap."""
        sides = (
            slice(max(step - SETTINGS.local_steps, 0), step),
            slice(step + 1, step + 1 + SETTINGS.local_steps),
        )
        kept = (np.sort(self.sizes[side][self.joined[side]], axis=0)[:-1] for side in sides)
        return np.asarray(np.max([np.sqrt((each**2).sum(0) / max(len(each), 1)) for each in kept], axis=0))

    def _drift_over(self, step: int) -> Floats:
        """The median error (2,) that the run gathers elsewhere in the time of this step."""
        stamps = self.pairs.stamps
        starts = subsample(len(stamps) - 1, SETTINGS.drift_samples)
        duration = stamps[step + 1] - stamps[step]
        ends = np.searchsorted(stamps, stamps[starts] + duration).clip(0, len(stamps) - 1)
        elsewhere = (ends <= step) | (starts > step)
        if not elsewhere.any():
            return np.full(2, np.inf)
        errors = _span_errors(self.pairs, starts[elsewhere], ends[elsewhere], self.scale)
        return np.asarray(np.median(_sizes(errors), axis=0))


def find_leaps(
    errors: StepErrors, reference: Trajectory, estimate: Trajectory, renamed: Sequence[int] = ()
) -> list[Leap]:
    """The leaps in time order. `reference` and `estimate` hold the poses that were paired, and those between.

    `renamed` are the stamps at which the estimate named another world frame, each of which is a reset.
    """
    stamps = errors.pairs.stamps
    rows = np.searchsorted(estimate.stamps, [each for each in renamed if stamps[0] < each <= stamps[-1]])
    resets = sorted({*_resets(errors, estimate), *estimate.stamps[rows].tolist()})
    steps = np.searchsorted(stamps, resets) - 1
    leaps = [
        Leap("reset", stamp, distance, angle, _old_from_new(estimate, stamp))
        for stamp, (distance, angle) in zip(resets, errors.sizes[steps].tolist(), strict=True)
    ]
    taken = np.zeros(len(stamps) - 1, bool)

    def take(step: int) -> None:
        first = np.searchsorted(stamps, stamps[step] - SETTINGS.merge_ns, "right") - 1
        last = np.searchsorted(stamps, stamps[step + 1] + SETTINGS.merge_ns)
        taken[max(first, 0) : last] = True

    for step in steps:
        take(step)
    excess = (errors.sizes / errors.least).max(1)
    suspects = np.flatnonzero(excess > 1)
    for step in suspects[np.argsort(-excess[suspects])][: SETTINGS.max_leaps].tolist():
        if not taken[step] and (leap := _blamed(errors, step, reference, estimate)):
            leaps.append(leap)
            take(step)
    return sorted(leaps, key=lambda leap: leap.stamp)


def join_resets(stamps: Ints, world_from_body: Floats, leaps: Sequence[Leap]) -> Floats:
    """The estimate's poses (n, 4, 4) at `stamps` (n,), all in the world that it had before its resets."""
    resets, first_from_world = [], [np.eye(4)]
    for leap in leaps:
        if leap.old_from_new is not None:
            resets.append(leap.stamp)
            first_from_world.append(first_from_world[-1] @ leap.old_from_new)
    return np.asarray(np.array(first_from_world)[np.searchsorted(resets, stamps, "right")] @ world_from_body)


def chord_marks(stamps: Ints) -> Ints:
    """Indices about `chord_ns` apart, or closer if that is needed to have `min_pairs` of them."""
    stride = min(round(SETTINGS.chord_ns / (median_step(stamps) or 1)), len(stamps) // SETTINGS.min_pairs)
    return np.arange(0, len(stamps), max(stride, 1))


def _blamed(errors: StepErrors, step: int, reference: Trajectory, estimate: Trajectory) -> Leap | None:
    """The leap of the side whose own path breaks at this step, or that falls silent there.

    None if the error is usual for its place, or if neither path breaks. Also None if both break and the error
    passes, as it does when the rig is knocked and the clocks differ a little.
    """
    excess = errors.excess(step)
    if excess.max() <= 1:
        return None
    part, (start, end) = int(excess.argmax()), errors.pairs.stamps[step : step + 2].tolist()
    least = SETTINGS.min_fault_share * errors.sizes[step, part]
    scale, persists = 1.0 if part else errors.scale, errors.persists(step)[part]
    if errors.joined[step] and not persists:  # a knock shows best at the rate at which the error is taken
        reference = Trajectory(errors.pairs.stamps, errors.pairs.reference)
    sides = {
        "jump": _Break.of(estimate, start, end, part, errors.oriented, scale),
        "reference": _Break.of(reference, start, end, part, errors.oriented, 1.0),
    }
    at_fault = [kind for kind, side in sides.items() if side.kink >= least]
    at_fault = at_fault or [kind for kind, side in sides.items() if side.silent]
    if len(at_fault) > 1 and all(side.silent for side in sides.values()):
        # The one that moved further has restarted.
        pair = errors.pairs[step : step + 2]
        moved = [np.linalg.norm(side[1, :3, 3] - side[0, :3, 3]) for side in (pair.reference, pair.estimate)]
        at_fault = ["reference" if moved[0] > errors.scale * moved[1] else "jump"]
    elif len(at_fault) > 1 and persists:
        at_fault = [max(sides, key=lambda kind: sides[kind].kink)]
    if len(at_fault) != 1:
        return None
    return Leap(at_fault[0], sides[at_fault[0]].stamp, *errors.sizes[step].tolist())


@dataclass(frozen=True)
class _Break:
    """How far a trajectory's steps depart from their neighbours' velocity, around a span of time.

    `kink` is the largest departure, in metres or radians, and `stamp` the end of that step. If the span holds
    a gap and is `silent`, the stamp is the gap's end instead.
    """

    stamp: int
    kink: float
    silent: bool

    @classmethod
    def of(cls, path: Trajectory, start: int, end: int, part: int, oriented: bool, scale: float) -> _Break:
        """Look from `start` to `end` and a little beyond. `part` is 0 for translation and 1 for rotation."""
        since, until = start - SETTINGS.merge_ns, end + SETTINGS.merge_ns
        first, last = np.searchsorted(path.stamps, [since, until]).tolist()
        rows = slice(max(first - 1 - 2 * _NEIGHBOURS, 0), last + 1 + 2 * _NEIGHBOURS)
        stamps, near = path.stamps[rows], path.world_from_body[rows]
        near = near if oriented else poses.compose(np.eye(3), near[:, :3, 3])
        times, gaps = np.diff(stamps)[:, None], ~gap_free_steps(stamps)
        # Interpolation spreads the kink of a step that is longer than the span.
        departures = _less_neighbours(_motions(near[:-1], near[1:]) / times) * times.clip(0, end - start)
        kinks = scale * _sizes(departures)[:, part]
        kinks[gaps | (stamps[1:] <= since) | (stamps[:-1] >= until)] = 0
        inside = (stamps[1:] > start) & (stamps[:-1] < end)
        silent = bool((gaps & inside).any())
        ending = np.where(inside, gaps if silent else kinks, -1).argmax()
        return cls(int(stamps[ending + 1]), float(kinks.max()), silent)


def _resets(errors: StepErrors, estimate: Trajectory) -> Iterator[int]:
    """Yield the stamps at which the estimate, and not the rig, leaps to its origin or first position.

    A pose that lands exactly there was put there. One that lands near it must not be a loop closure, which
    finds the rig where the estimate last started. A stray pose, which the next step undoes, is neither.
    """
    pairs, positions = errors.pairs, estimate.positions
    lengths = np.linalg.norm(np.diff(positions, axis=0), axis=1)
    from_home = np.minimum(*(np.linalg.norm(positions[1:] - home, axis=1) for home in (0, positions[0])))
    within = (estimate.stamps[1:] > pairs.stamps[0]) & (estimate.stamps[1:] <= pairs.stamps[-1])
    started, share = pairs.reference[0, :3, 3], SETTINGS.min_fault_share
    for row in np.flatnonzero(within & (from_home < SETTINGS.max_origin_share * lengths)).tolist():
        stamp, length = int(estimate.stamps[row + 1]), errors.scale * lengths[row]
        step = int(np.searchsorted(pairs.stamps, stamp)) - 1
        distance, following = np.append(errors.sizes[step : step + 2, 0], 0)[:2]
        back = np.linalg.norm(positions[min(row + 2, len(lengths))] - positions[row])
        stray = following > share * distance and back < share * lengths[row]
        if stray or (errors.sizes[step] <= errors.least).all():
            continue
        before = np.median(lengths[max(row - 2 * _NEIGHBOURS, 0) : row]) if row else np.inf
        seen = pairs.stamps[step] == estimate.stamps[row] and pairs.stamps[step + 1] == stamp
        sudden = seen or lengths[row] > SETTINGS.min_reset_step_ratio * before
        unexplained = distance > share * length
        here = pairs.reference[step + 1, :3, 3]
        closes_loop = np.linalg.norm(here - started) < 2 * SETTINGS.max_origin_share * length
        exact = from_home[row] < SETTINGS.exact_origin_share * lengths[row]
        if sudden and (exact or (unexplained and not closes_loop)):
            started = here
            yield stamp


def _old_from_new(estimate: Trajectory, reset: int) -> Floats:
    """What makes the pose at `reset` continue the motion before it. Across a gap, the rig is held still."""
    row = int(np.searchsorted(estimate.stamps, reset))
    given, steps = estimate.world_from_body, np.diff(estimate.stamps[max(row - 2, 0) : row + 1])
    expected = given[row - 1]
    if len(steps) == 2 and steps[1] <= GAP_STEPS * steps[0]:
        velocity = poses.log(poses.invert(given[row - 2]) @ expected) / steps[0]
        expected = expected @ poses.exp(steps[1] * velocity)
    return np.asarray(expected @ poses.invert(given[row]))


def _with_world_axes(pairs: Pairs, rotation: Floats) -> Pairs:
    """The pairs without orientations, and with the estimate's positions turned by `rotation` (3, 3)."""
    positions = pairs.reference[:, :3, 3], pairs.estimate[:, :3, 3] @ rotation.T
    reference, estimate = (poses.compose(np.eye(3), side) for side in positions)
    return replace(pairs, reference=reference, estimate=estimate)


def _motions(starts: Floats, ends: Floats) -> Floats:
    """The translations and rotation vectors (m, 6) from poses (m, 4, 4) to others, in the former's frames."""
    relative = between(starts, ends)
    return np.hstack([relative[:, :3, 3], poses.vector_from_rotation(relative)])


def _span_errors(pairs: Pairs, starts: Ints | slice, ends: Ints | slice, scale: float) -> Floats:
    """The estimate's motions (m, 6) between these pairs, at the reference's scale, less the reference's."""
    true, estimated = (_motions(side[starts], side[ends]) for side in (pairs.reference, pairs.estimate))
    return np.asarray(estimated * np.repeat([scale, 1], 3) - true)


def _less_neighbours(values: Floats) -> Floats:
    """Each row (m, k) less the median of the two rows before and the two after it."""
    padded = np.pad(values, ((_NEIGHBOURS, _NEIGHBOURS), (0, 0)), "reflect")
    around = np.array([padded[:-4], padded[1:-3], padded[3:-1], padded[4:]])
    return np.asarray(values - (around.sum(0) - around.min(0) - around.max(0)) / 2)


def _sizes(motions: Floats) -> Floats:
    """The lengths and angles (m, 2) of motions (m, 6)."""
    return np.asarray(np.linalg.norm(motions.reshape(-1, 2, 3), axis=2))
