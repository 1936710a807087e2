"""Clock offset, drift, mounting and gyro bias between two sensors, A and B, on one rigid body.

Over any interval both undergo the same rotation, so their rotation vectors satisfy

    a = a_from_b @ b + excess_rate * duration,

where the excess rate comes from a gyro's bias. The clock decides which intervals correspond. It starts from
a cross-correlation, and is refined by Gauss-Newton with a Cauchy loss. Intervals begin and end on the
slower signal's own stamps, so only the faster one is interpolated.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Bools, Floats
from p365_core.geometry.stamps import SECOND
from p365_core.optim.hand_eye import align_rotation_vectors, remove_mean_rate
from p365_core.optim.least_squares import (
    Linearisation,
    cauchy_weights,
    covariance_upper_bound,
    gauss_newton,
    largest_sigma,
    score_covariance,
    stretch_jackknife,
)
from p365_core.runtime.errors import UnsolvableError
from p365_core.runtime.warnings import warn
from p365_core.sync.attitude import Attitude
from p365_core.sync.clock import Clock, ClockEstimate
from p365_core.sync.cross_correlation import CorrelationPeak, match_angular_velocities, match_part
from p365_core.sync.settings import MOTION_ADVICE, SETTINGS

_MOUNTING, _LAG, _DRIFT = slice(0, 3), 6, 7  # the Jacobian's columns; the excess rate has 3 to 5


@dataclass(frozen=True, eq=False)
class RotationPairs:
    """The rotation vectors `a` and `b` (n, 3) over the same intervals, in radians in each sensor's axes.

    `midpoints` (n,) are in seconds since B's first stamp, and `durations` (n,) in seconds.
    `jacobian_lag` (n, 3) is the derivative of `a - a_from_b @ b` by the clock offset, in rad/s.
    """

    midpoints: Floats
    durations: Floats
    a: Floats
    b: Floats
    jacobian_lag: Floats


@dataclass(frozen=True, eq=False)
class OffsetFit(ClockEstimate):
    """The clock that takes B's stamps to A's, with its origin in the middle of the overlap.

    `a_from_b` (3, 3) is the mounting, and `rotation_sigma` its uncertainty about the worst axis, in radians.
    `bias` (3,) is B's angular velocity less A's, in rad/s in B's axes. `residuals` (n, 3)
    are those of `pairs`, in radians in A's axes. `peak` is None for a fit that started from a given offset.
    """

    a_from_b: Floats
    rotation_sigma: float
    bias: Floats
    correlation: float
    pairs: RotationPairs
    residuals: Floats
    peak: CorrelationPeak | None = None

    @property
    def has_rotation(self) -> bool:
        """Whether the motion determines the mounting. Rotation about one axis does not."""
        return self.rotation_sigma <= SETTINGS.max_rotation_sigma_rad


@dataclass(frozen=True, eq=False)
class OffsetState:
    """The unknowns of the fit. Times are seconds since each signal's own first stamp.

    B's time t is A's time `t + lag + drift * (t - origin)`. `excess_rate` (3,) is in rad/s in A's axes.
    """

    lag: float
    origin: float = 0.0
    drift: float = 0.0
    a_from_b: Floats = field(default_factory=lambda: np.eye(3))
    excess_rate: Floats = field(default_factory=lambda: np.zeros(3))

    def residuals(self, pairs: RotationPairs) -> Floats:
        """A's rotation vectors less those that B predicts (n, 3), in radians."""
        return np.asarray(pairs.a - pairs.b @ self.a_from_b.T - np.outer(pairs.durations, self.excess_rate))

    def jacobian(self, pairs: RotationPairs, with_drift: bool, b_in_a: Floats | None = None) -> Floats:
        """The residuals' derivative (n, 3, 7 or 8) by mounting, excess rate, lag and perhaps drift.

        The mounting is perturbed on the left. `b_in_a` (n, 3) replaces B's vectors in A's axes. The
        drift's column ignores that an interval stretches, which is small over a long overlap.
        """
        columns = [
            poses.skew(pairs.b @ self.a_from_b.T if b_in_a is None else b_in_a),
            -pairs.durations[:, None, None] * np.eye(3),
            pairs.jacobian_lag[:, :, None],
        ]
        if with_drift:
            columns.append(columns[-1] * (pairs.midpoints - self.origin)[:, None, None])
        return np.concatenate(columns, 2)


def fit_offset(a: Attitude, b: Attitude, near: float | None = None, rigid: bool = True) -> OffsetFit:
    """Estimate B's clock against A's. Raises UnsolvableError if the motion does not determine it.

    Every offset is searched, unless the fit is to start `near` one, in seconds. Unless `rigid`, any linear
    map may relate the two rotations, as for image motion through an unknown lens.
    """
    if min(len(a.stamps), len(b.stamps)) < SETTINGS.min_samples:
        raise UnsolvableError(f"There are too few samples to tell the clock offset. {MOTION_ADVICE}")
    window = max(SETTINGS.window_s, a.step, b.step)
    try:
        return _fit(a, b, window, near, rigid)
    except UnsolvableError as error:
        try:
            return _fit(a, b, max(SETTINGS.slow_window_s, 2 * window), near, rigid)
        except UnsolvableError:
            raise error from None


def rotation_pairs_at(a: Attitude, b: Attitude, offset: float) -> RotationPairs:
    """The rotations that both measured, for a known offset in seconds. There may be none."""
    problem = OffsetProblem(a, b, max(SETTINGS.window_s, a.step, b.step))
    return problem.pairs(OffsetState(offset - _start_difference(a, b) / SECOND))


def fit_gyro_bias(pairs: RotationPairs, a_from_b: Floats) -> tuple[Floats, Floats, Floats]:
    """B's bias (3,) and its sigmas in rad/s, and the residuals (n, 3) in B's axes, for a known mounting."""
    excess, durations = pairs.b - pairs.a @ a_from_b, pairs.durations
    residuals = excess - np.outer(durations, np.median(excess / durations[:, None], axis=0))
    for _ in range(5):
        weights = cauchy_weights(residuals)
        residuals, bias = remove_mean_rate(excess, durations, weights)
    scores = (weights * durations)[:, None] * residuals
    covariance = score_covariance(scores, pairs.midpoints, float(np.median(durations)))
    return bias, np.sqrt(np.diag(covariance)) / (weights @ durations**2), residuals


def _start_difference(a: Attitude, b: Attitude) -> int:
    """The nanoseconds by which a clock offset exceeds the lag."""
    return int(a.stamps[0]) - int(b.stamps[0])


def _fit(a: Attitude, b: Attitude, window: float, near: float | None, rigid: bool) -> OffsetFit:
    """One attempt, with rotations over `window` seconds."""
    peak = match_angular_velocities(a, b, window) if near is None else None
    lag = peak.lag if peak else (near or 0.0) - _start_difference(a, b) / SECOND
    state = _initial_state(a, b, window, lag)
    with_drift = state.drift != 0
    state = OffsetProblem(a, b, window, rigid).optimise(state, with_drift)

    # A bias is linear in a rotation vector only while it is small, so a lone gyro is integrated again.
    removed_bias = np.zeros(3)
    if (a.samples is None) != (b.samples is None):
        removed_bias = -state.excess_rate @ poses.nearest_rotation(state.a_from_b)
        a = a if a.samples is None else Attitude.from_gyro(a.samples, state.excess_rate)
        b = b if b.samples is None else Attitude.from_gyro(b.samples, removed_bias)
    problem = OffsetProblem(a, b, window, rigid)
    state = problem.optimise(state, with_drift)
    fit = problem.result(state, with_drift)

    if np.ptp(fit.pairs.midpoints) >= SETTINGS.min_drift_duration_s:
        drifting = problem.result(problem.optimise(state, True), True)
        if abs(drifting.drift) > SETTINGS.significance_sigmas * drifting.drift_sigma:
            fit = drifting
        else:
            if with_drift:
                fit = problem.result(problem.optimise(replace(state, drift=0.0), False), False)
            fit = replace(fit, drift_sigma=drifting.drift_sigma)
    _check(fit)
    return replace(fit, bias=fit.bias + removed_bias, peak=peak, confidence=peak.confidence if peak else None)


def _check(fit: OffsetFit) -> None:
    """Refuse a fit of two different motions, and one that is too uncertain."""
    if not fit.correlation >= SETTINGS.min_fit_correlation:
        raise UnsolvableError(
            f"The two motions are not alike (correlation {fit.correlation:.2f}). "
            f"Check that both are of the same take and one rigid rig. {MOTION_ADVICE}"
        )
    if not fit.offset_sigma <= SETTINGS.max_offset_sigma_s:
        raise UnsolvableError(
            f"The motion is too gentle: it leaves the offset uncertain by {fit.offset_sigma * 1e3:.0f} ms. "
            f"{MOTION_ADVICE}"
        )


def _initial_state(a: Attitude, b: Attitude, window: float, lag: float) -> OffsetState:
    """The state at `lag`. A long overlap also gets a drift: the Theil-Sen line through 12 parts' lags."""
    first, last = max(0.0, -lag), min(b.seconds[-1], a.seconds[-1] - lag)
    origin, half = (first + last) / 2, SETTINGS.part_duration_s / 2
    if last - first < SETTINGS.long_overlap_s:
        return OffsetState(lag, origin)
    times = np.linspace(first + half, last - half, 12)
    radius = SETTINGS.part_search_s + SETTINGS.part_search_drift * (last - first)
    lags = np.array([match_part(a, b, window, time + np.array([-half, half]), lag, radius) for time in times])
    times, lags = times[np.isfinite(lags)], lags[np.isfinite(lags)]
    if len(lags) < 4:
        return OffsetState(lag, origin)
    i, j = np.triu_indices(len(lags), 1)
    drift = float(np.median((lags[j] - lags[i]) / (times[j] - times[i])))
    return OffsetState(float(np.median(lags - drift * (times - origin))), origin, drift)


_Iterate = tuple[OffsetState, RotationPairs]


class OffsetProblem:
    """The least-squares problem of two attitudes, compared over intervals of `window` seconds."""

    def __init__(self, a: Attitude, b: Attitude, window: float, rigid: bool = True) -> None:
        self._a, self._b, self._window, self._rigid = a, b, window, rigid
        self._a_is_slower = a.step >= b.step
        slow, self._fast = (a, b) if self._a_is_slower else (b, a)
        self._intervals = np.stack(slow.intervals(window, SETTINGS.max_pairs))
        self._slow_vectors = slow.rotation_vectors(*self._intervals)
        # A difference over several samples does not share their noise, which would bias the lag.
        self._difference_step = max(self._fast.step, window / 10)

    def pairs(self, state: OffsetState) -> RotationPairs:
        """The rotations over the intervals that both signals cover, under the state's clock."""
        slow_times, delta = self._intervals, self._difference_step
        if self._a_is_slower:
            fast_times = state.origin + (slow_times - state.lag - state.origin) / (1 + state.drift)
        else:
            fast_times = slow_times + state.lag + state.drift * (slow_times - state.origin)
        valid = self._fast.covers(fast_times[0] - delta, fast_times[1] + delta)
        valid &= np.linalg.norm(self._slow_vectors, axis=1) < SETTINGS.max_angle_rad
        slow_times, fast_times, slow = slow_times[:, valid], fast_times[:, valid], self._slow_vectors[valid]
        early, fast, late = (self._fast.rotation_vectors(*(fast_times + d)) for d in (-delta, 0.0, delta))
        derivative, durations = (late - early) / (2 * delta), slow_times[1] - slow_times[0]
        if self._a_is_slower:
            return RotationPairs(fast_times.mean(0), durations, slow, fast, derivative @ state.a_from_b.T)
        return RotationPairs(slow_times.mean(0), durations, fast, slow, derivative)

    def optimise(self, start: OffsetState, with_drift: bool) -> OffsetState:
        """Gauss-Newton on the clock. After each step the mounting and the rate are solved in closed form."""

        def linearise(iterate: _Iterate) -> Linearisation:
            state, pairs = iterate
            residuals, jacobian = state.residuals(pairs), state.jacobian(pairs, with_drift)
            return Linearisation(residuals, jacobian, cauchy_weights(residuals)[:, None], rcond=1e-9)

        def update(iterate: _Iterate, step: Floats) -> _Iterate:
            state = iterate[0]
            lag = state.lag + float(np.clip(step[_LAG], -self._window / 2, self._window / 2))
            return self._aligned(replace(state, lag=lag, drift=state.drift + float(step[_DRIFT:].sum())))

        tolerance = np.r_[np.full(_LAG, np.inf), SETTINGS.tolerance_s]
        if with_drift:
            tolerance = np.r_[tolerance, SETTINGS.tolerance_s / start.origin]
        minimum = gauss_newton(
            self._aligned(start), linearise, update, max_iterations=30, tolerance=tolerance
        )
        return minimum.state[0]

    def result(self, state: OffsetState, with_drift: bool) -> OffsetFit:
        """The state with its uncertainties, and the correlation of A's rotations with B's."""
        pairs = self.pairs(state)
        residuals = state.residuals(pairs)
        weights = cauchy_weights(residuals)
        covariance = self._covariance(state, pairs, with_drift, weights)
        sigmas, rotation = np.sqrt(np.diag(covariance).clip(0)), poses.nearest_rotation(state.a_from_b)
        # A constant rate is left out of the correlation, since a bias would explain it as well.
        centred = [remove_mean_rate(v, pairs.durations, weights)[0] for v in (pairs.a, pairs.a - residuals)]
        moments = np.einsum("n,ink,jnk->ij", weights, centred, centred)
        offset = _start_difference(self._a, self._b) + round(state.lag * SECOND)
        return OffsetFit(
            clock=Clock(offset, float(state.drift), int(self._b.stamps[0]) + round(state.origin * SECOND)),
            offset_sigma=float(sigmas[_LAG]),
            drift_sigma=float(sigmas[_DRIFT]) if with_drift else np.inf,
            confidence=None,
            a_from_b=state.a_from_b,
            rotation_sigma=largest_sigma(covariance[_MOUNTING, _MOUNTING]),
            bias=-state.excess_rate @ rotation,
            correlation=float(moments[0, 1] / np.sqrt(moments[0, 0] * moments[1, 1] + 1e-300)),
            pairs=pairs,
            residuals=residuals,
        )

    def _aligned(self, state: OffsetState) -> _Iterate:
        """The state with the mounting and the rate that suit its clock, and its pairs."""
        pairs = self.pairs(state)
        if len(pairs.a) < SETTINGS.min_samples:
            raise UnsolvableError(f"The two overlap too briefly to tell the clock offset. {MOTION_ADVICE}")
        a_from_b, rate, _ = align_rotation_vectors(pairs.a, pairs.b, pairs.durations, self._rigid)
        aligned = replace(state, a_from_b=a_from_b, excess_rate=rate)
        if self._a_is_slower and np.abs(a_from_b - state.a_from_b).max() > SETTINGS.max_mounting_change:
            pairs = self.pairs(aligned)
        return aligned, pairs

    def _covariance(
        self, state: OffsetState, pairs: RotationPairs, with_drift: bool, weights: Floats
    ) -> Floats:
        """The unknowns' covariance in the order of the Jacobian's columns, by sandwich or by jackknife.

        The information matrix multiplies a Jacobian from B's rotations with one from A's. So only rotation
        that both measured counts, and the noise of one does not seem to determine an unexcited axis.
        """
        from_b, from_a = state.jacobian(pairs, with_drift), state.jacobian(pairs, with_drift, pairs.a)
        system = Linearisation(state.residuals(pairs), from_b, weights[:, None])
        identity = np.eye(from_b.shape[2])
        score_slopes = weights * (1 + 2 * weights) / 3  # of the Cauchy loss, averaged over directions
        informations = score_slopes[:, None, None] * from_b.swapaxes(1, 2) @ from_a
        inverse = np.linalg.inv(informations.sum(0) + 1e-14 * identity)
        floor = 1e-12 * system.information + 1e-20 * identity  # for data without noise
        scatter = score_covariance(system.scores, pairs.midpoints, self._window)
        sandwich = inverse @ (scatter + floor) @ inverse.T
        return covariance_upper_bound(stretch_jackknife(informations, system.scores), sandwich)


@dataclass(frozen=True, eq=False)
class SegmentOffsets:
    """Segments (m,) of the overlap in B's seconds, with the seconds that each would add to the offset.

    In an `inconsistent` segment the offset differs significantly, or the two motions do.
    """

    starts: Floats
    ends: Floats
    shifts: Floats
    sigmas: Floats
    inconsistent: Bools


def segment_offsets(fit: OffsetFit) -> SegmentOffsets:
    """Estimate the offset in each segment alone. The robust fit would hide a jump among its outliers."""
    pairs, times, errors = fit.pairs, fit.pairs.midpoints, np.linalg.norm(fit.residuals, axis=1)
    shortest = max(SETTINGS.min_segment_s, 8 * float(np.median(pairs.durations)))
    duration = max(shortest, float(np.ptp(times)) / SETTINGS.max_segments)
    labels, rows = (times - times.min()) // duration, []
    for label in np.unique(labels):
        own = labels == label
        if own.sum() < SETTINGS.min_segment_pairs:
            continue
        shift, sigma = _segment_shift(fit.residuals[own], pairs.jacobian_lag[own], times[own], duration)
        motion = np.median(np.linalg.norm(pairs.a[own] - np.median(pairs.a[own], axis=0), axis=1))
        differs = np.median(errors[own]) > max(motion / 2, SETTINGS.max_segment_residual * np.median(errors))
        jumped = abs(shift) > SETTINGS.min_jump_s + SETTINGS.significance_sigmas * sigma
        rows.append((times[own].min(), times[own].max(), shift, sigma, differs or jumped))
    starts, ends, shifts, sigmas, flags = np.reshape(rows, (-1, 5)).T
    return SegmentOffsets(starts, ends, shifts, sigmas, flags > 0)


def warn_of_jumps(fit: OffsetFit, name_of_b: str) -> None:
    """Warn if two consecutive segments contradict the fitted clock. One alone may be chance."""
    segments = segment_offsets(fit)
    consecutive = segments.inconsistent[1:] & segments.inconsistent[:-1]
    if consecutive.any():
        start, end = segments.starts[:-1][consecutive][0], segments.ends[1:][consecutive][-1]
        warn(
            "clock_jump",
            f"The clock offset does not hold throughout: it fails between {start:.0f} s and {end:.0f} s into "
            f"{name_of_b}. A clock may have jumped, or the rig flexed. Treat each part of the take alone.",
        )


def _segment_shift(
    residuals: Floats, jacobian: Floats, times: Floats, duration: float
) -> tuple[float, float]:
    """One Gauss-Newton step on the lag alone, and its standard deviation, in seconds."""
    system = Linearisation(residuals, jacobian[..., None], cauchy_weights(residuals)[:, None], damping=1e-30)
    shift = float(system.step()[0])
    scores = replace(system, residuals=residuals + shift * jacobian).scores
    sigma = np.sqrt(score_covariance(scores, times, duration / 12)[0, 0]) / system.information[0, 0]
    return shift, float(sigma)
