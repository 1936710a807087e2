"""Clock offset, drift, mounting and gyro bias between two sensors on one rigid body.

Over any span both turn by the same rotation, so their rotation vectors differ only by the mounting and
by the bias. Spans end on the slower signal's own stamps, and only the faster one is interpolated.

MERGED: Whether one clock offset holds throughout a take. A fit that ignores outliers would not say.
"""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Bools, Floats
from p365_core.geometry.stamps import SECOND
from p365_core.optim import least_squares
from p365_core.runtime.errors import UnsolvableError
from p365_core.sync.attitude import Attitude
from p365_core.sync.cross_correlation import MOTION_ADVICE, CorrelationPeak, search, search_near

WINDOW = 0.25  # seconds
MAX_ROTATION_SIGMA = np.radians(2.0)  # a sigma; beyond it the mounting counts as unknown

_SLOW_WINDOW = 1.0  # for noisy poses of a slow motion
_MOST_SPANS = 30_000
_LEAST_SPANS = 10
_LEAST_CORRELATION = 0.7
_LOOSEST_OFFSET = 0.025  # seconds, a sigma
_SHORTEST_FOR_DRIFT, _LONG = 20.0, 240.0  # seconds
_DRIFT_SIGMAS = 4.0


@dataclass(frozen=True, eq=False)
class RotationPairs:
    """The rotation vectors (n, 3) that A and B saw, each in its own axes. `middles` are in B's seconds.

    `slopes` are how A's vector, less B's in A's axes, changes with the lag.
    """

    middles: Floats
    lengths: Floats
    a: Floats
    b: Floats
    slopes: Floats


@dataclass(frozen=True, eq=False)
class OffsetFit:
    """A's stamp is B's, plus `offset` seconds, plus `drift` times the time since B's stamp `middle`.

    `drift` is 0 where the data do not show one; `drift_sigma` is infinite where they are too short to.
    `bias` is what B's rate has over A's, in B's axes. `a_from_b` is 3x3; `rotation_sigma` is about its
    worst axis. `peak` is None for a fit from a given offset.
    """

    offset: float
    offset_sigma: float
    middle: int
    drift: float
    drift_sigma: float
    a_from_b: Floats
    rotation_sigma: float
    bias: Floats
    bias_sigma: Floats
    correlation: float
    spans: RotationPairs
    residuals: Floats
    peak: CorrelationPeak | None = None


@dataclass(frozen=True, eq=False)
class _State:
    """A's vector is `a_from_b` times B's, plus `excess` for each second."""

    lag: float
    middle: float
    drift: float
    a_from_b: Floats
    excess: Floats


def fit_offset(a: Attitude, b: Attitude, near: float | None = None, rigid: bool = True) -> OffsetFit:
    """Search every offset, or start `near` one. Raises UnsolvableError where the motion cannot tell.

    Unless `rigid`, any linear map may join the two, as for image motion through an unknown lens.
    """
    if min(len(a.stamps), len(b.stamps)) < _LEAST_SPANS:
        raise UnsolvableError(f"There are too few samples to tell the clock offset. {MOTION_ADVICE}")
    window = max(WINDOW, a.step, b.step)
    try:
        return _fit(a, b, window, near, rigid)
    except UnsolvableError as error:
        try:
            return _fit(a, b, max(_SLOW_WINDOW, 2 * window), near, rigid)
        except UnsolvableError:
            raise error from None


def rotation_pairs_at(a: Attitude, b: Attitude, offset: float) -> RotationPairs:
    """What both saw at a known offset. There may be none."""
    state = _State(offset - _origin(a, b), 0.0, 0.0, np.eye(3), np.zeros(3))
    return _Pairing(a, b, max(WINDOW, a.step, b.step)).spans(state)


def fit_gyro_bias(spans: RotationPairs, a_from_b: Floats) -> tuple[Floats, Floats, Floats]:
    """For a known mounting: B's bias, its sigmas, and the residuals (n, 3) in B's axes."""
    surplus, lengths = spans.b - spans.a @ a_from_b, spans.lengths[:, None]
    bias = np.median(surplus / lengths, axis=0)
    for _ in range(5):
        weighted = least_squares.cauchy_weights(surplus - bias * lengths)[:, None] * lengths
        bias = (weighted * surplus).sum(0) / (weighted * lengths).sum()
    residuals = surplus - bias * lengths
    spread = least_squares.score_covariance(weighted * residuals, spans.middles, float(np.median(lengths)))
    return bias, np.sqrt(np.diag(spread)) / (weighted * lengths).sum(), residuals


def _origin(a: Attitude, b: Attitude) -> float:
    return (int(a.stamps[0]) - int(b.stamps[0])) / SECOND


def _fit(a: Attitude, b: Attitude, window: float, near: float | None, rigid: bool) -> OffsetFit:
    peak = search(a, b, window) if near is None else None
    state = _start(a, b, window, peak.lag if peak else (near or 0.0) - _origin(a, b))
    state = _Pairing(a, b, window).settle(state, rigid, drifting=state.drift != 0)
    removed = np.zeros(3)
    if b.samples is not None and a.samples is None:  # a bias is linear in a rotation vector only when small
        removed = -state.excess @ poses.nearest_rotation(state.a_from_b)
        b = Attitude.from_gyro(b.samples, removed)
    elif a.samples is not None and b.samples is None:
        removed = -state.excess @ poses.nearest_rotation(state.a_from_b)
        a = Attitude.from_gyro(a.samples, state.excess)
    pairing = _Pairing(a, b, window)
    fit = pairing.result(pairing.settle(state, rigid, drifting=state.drift != 0), state.drift != 0)
    if np.ptp(fit.spans.middles) >= _SHORTEST_FOR_DRIFT:
        state = replace(state, lag=fit.offset - _origin(a, b))
        free = pairing.result(pairing.settle(state, rigid, drifting=True), drifting=True)
        shown = abs(free.drift) > _DRIFT_SIGMAS * free.drift_sigma
        if not shown and fit.drift:
            fit = pairing.result(pairing.settle(replace(state, drift=0.0), rigid, False), False)
        fit = free if shown else replace(fit, drift_sigma=free.drift_sigma)
    if not fit.correlation >= _LEAST_CORRELATION:
        cause = f"The two motions are not alike (correlation {fit.correlation:.2f})."
        raise UnsolvableError(
            f"{cause} Check that both are of the same take and one rigid rig. {MOTION_ADVICE}"
        )
    if not fit.offset_sigma <= _LOOSEST_OFFSET:
        cause = (
            f"The motion is too gentle: it leaves the offset uncertain by {fit.offset_sigma * 1e3:.0f} ms."
        )
        raise UnsolvableError(f"{cause} {MOTION_ADVICE}")
    return replace(fit, bias=fit.bias + removed, peak=peak)


def _start(a: Attitude, b: Attitude, window: float, lag: float) -> _State:
    """Over a long take a drift outgrows the reach of the fit, so its minutes are first matched one by one."""
    first, last = max(0.0, -lag), min(b.seconds[-1], a.seconds[-1] - lag)
    state = _State(lag, (first + last) / 2, 0.0, np.eye(3), np.zeros(3))
    if last - first < _LONG:
        return state
    middles, reach = np.linspace(first + 20, last - 20, 12), 0.5 + 3e-4 * (last - first)
    lags = np.array([search_near(a, b, window, at + np.array([-20, 20]), lag, reach) for at in middles])
    middles, lags = middles[np.isfinite(lags)], lags[np.isfinite(lags)]
    if len(lags) < 4:
        return state
    one, other = np.triu_indices(len(lags), 1)
    drift = float(np.median((lags[other] - lags[one]) / (middles[other] - middles[one])))
    return replace(state, lag=float(np.median(lags - drift * (middles - state.middle))), drift=drift)


class _Pairing:
    def __init__(self, a: Attitude, b: Attitude, window: float) -> None:
        self.a, self.b, self.window = a, b, window
        self._on_a = a.step >= b.step
        slow, self._fast = (a, b) if self._on_a else (b, a)
        self._start, self._end = slow.spans(window, _MOST_SPANS)
        self._turns = slow.turns(self._start, self._end)
        # A slope over several samples does not share their noise, which would pull the lag between them.
        self._nudge = max(self._fast.step, window / 10)

    def spans(self, state: _State) -> RotationPairs:
        own, nudge = np.stack([self._start, self._end]), self._nudge
        if self._on_a:
            other = state.middle + (own - state.lag - state.middle) / (1 + state.drift)
        else:
            other = own + state.lag + state.drift * (own - state.middle)
        kept = self._fast.covers(other[0] - nudge, other[1] + nudge)
        kept &= np.linalg.norm(self._turns, axis=1) < 1.5 * np.pi
        own, other, slow = own[:, kept], other[:, kept], self._turns[kept]
        early, fast, late = (self._fast.turns(*(other + shift)) for shift in (-nudge, 0.0, nudge))
        slopes, lengths = (late - early) / (2 * nudge), own[1] - own[0]
        if self._on_a:
            return RotationPairs(other.mean(0), lengths, slow, fast, slopes @ state.a_from_b.T)
        return RotationPairs(own.mean(0), lengths, fast, slow, slopes)

    def settle(self, state: _State, rigid: bool, drifting: bool) -> _State:
        for _ in range(30):
            spans = self.spans(state)
            if len(spans.a) < _LEAST_SPANS:
                raise UnsolvableError(
                    f"The two overlap too briefly to tell the clock offset. {MOTION_ADVICE}"
                )
            before, state = state.a_from_b, _mounted(spans, state, rigid)
            if self._on_a and np.abs(before - state.a_from_b).max() > 0.01:
                spans = self.spans(state)
            residuals = _residuals(spans, state)
            jacobian = _jacobian(spans, state, drifting).reshape(residuals.size, -1)
            root = np.repeat(np.sqrt(least_squares.cauchy_weights(residuals)), 3)
            step = -np.linalg.lstsq(jacobian * root[:, None], residuals.ravel() * root, rcond=1e-9)[0]
            lag = state.lag + float(np.clip(step[6], -self.window / 2, self.window / 2))
            state = replace(state, lag=lag, drift=state.drift + (step[7] if drifting else 0.0))
            if np.abs(step[6:] * [1.0, state.middle][: len(step) - 6]).max() < 2e-6:
                break
        return state

    def result(self, state: _State, drifting: bool) -> OffsetFit:
        spans = self.spans(state)
        residuals = _residuals(spans, state)
        weights = least_squares.cauchy_weights(residuals)
        covariance = _covariance(spans, state, drifting, weights, self.window)
        sigmas, rotation = np.sqrt(np.diag(covariance).clip(0)), poses.nearest_rotation(state.a_from_b)
        seen, explained = _centred(spans.a, spans, weights), _centred(spans.a - residuals, spans, weights)
        moments = np.einsum("n,ink,jnk->ij", weights, *[np.stack([seen, explained])] * 2)
        return OffsetFit(
            offset=_origin(self.a, self.b) + state.lag,
            offset_sigma=float(sigmas[6]),
            middle=int(self.b.stamps[0]) + round(state.middle * SECOND),
            drift=float(state.drift),
            drift_sigma=float(sigmas[7]) if drifting else np.inf,
            a_from_b=state.a_from_b,
            rotation_sigma=float(np.sqrt(np.linalg.eigvalsh(covariance[:3, :3])[-1].clip(0))),
            bias=-state.excess @ rotation,
            bias_sigma=np.sqrt(np.diag(rotation.T @ covariance[3:6, 3:6] @ rotation).clip(0)),
            correlation=float(moments[0, 1] / np.sqrt(moments[0, 0] * moments[1, 1] + 1e-300)),
            spans=spans,
            residuals=residuals,
        )


def _centred(vectors: Floats, spans: RotationPairs, weights: Floats) -> Floats:
    """Less the steady rate, which a bias would explain as well."""
    weighted = weights * spans.lengths
    return np.asarray(vectors - np.outer(spans.lengths, weighted @ vectors / (weighted @ spans.lengths)))


def _residuals(spans: RotationPairs, state: _State) -> Floats:
    return np.asarray(spans.a - spans.b @ state.a_from_b.T - np.outer(spans.lengths, state.excess))


def _mounted(spans: RotationPairs, state: _State, rigid: bool) -> _State:
    weights = least_squares.cauchy_weights(np.linalg.norm([spans.a, spans.b], axis=2).T @ [[1], [-1]], 0.05)
    for _ in range(4):
        a, b = _centred(spans.a, spans, weights), _centred(spans.b, spans, weights)
        cross, own = (a.T * weights) @ b, (b.T * weights) @ b
        a_from_b = poses.nearest_rotation(cross) if rigid else cross @ np.linalg.pinv(own, 1e-9)
        weighted = weights * spans.lengths
        excess = weighted @ (spans.a - spans.b @ a_from_b.T) / (weighted @ spans.lengths)
        state = replace(state, a_from_b=a_from_b, excess=excess)
        weights = least_squares.cauchy_weights(_residuals(spans, state))
    return state


def _jacobian(spans: RotationPairs, state: _State, drifting: bool, turned: Floats | None = None) -> Floats:
    """By the mounting (3), the excess rate (3), the lag and perhaps the drift."""
    turned = spans.b @ state.a_from_b.T if turned is None else turned
    by_lag = spans.slopes[:, :, None]
    by_drift = [by_lag * (spans.middles - state.middle)[:, None, None]] if drifting else []
    return np.concatenate(
        [poses.skew(turned), -spans.lengths[:, None, None] * np.eye(3), by_lag, *by_drift], 2
    )


def _covariance(
    spans: RotationPairs, state: _State, drifting: bool, weights: Floats, window: float
) -> Floats:
    """Only the turning that both saw counts as information, or noise would seem to fix an unused axis."""
    by_b, by_a = _jacobian(spans, state, drifting), _jacobian(spans, state, drifting, spans.a)
    scores = np.einsum("n,nkp,nk->np", weights, by_b, _residuals(spans, state))
    slope = weights * (1 + 2 * weights) / 3  # of a Cauchy score, in the mean over directions
    information = np.einsum("n,nkp,nkq->pq", slope, by_b, by_a)
    inverse = np.linalg.inv(information + 1e-14 * np.eye(len(information)))
    floor = np.einsum("n,nkp,nkq->pq", weights, by_b, by_b) * 1e-12 + 1e-20 * np.eye(len(information))
    return np.asarray(
        inverse @ (least_squares.score_covariance(scores, spans.middles, window) + floor) @ inverse.T
    )


_log = logging.getLogger(__name__)

_SHORTEST, _MOST = 3.0, 60  # seconds a stretch, and stretches
_LEAST_SPANS_TURN_CHECKS = 6
_SIGMAS = 4.0
_HARMLESS = 0.005  # seconds


@dataclass(frozen=True, eq=False)
class Stretches:
    """Parts of the overlap, in B's seconds, and what each would add to the fitted offset.

    In a `wrong` one the offset differs, or the two motions do.
    """

    starts: Floats
    ends: Floats
    shifts: Floats
    sigmas: Floats
    wrong: Bools


def stretches(fit: OffsetFit) -> Stretches:
    middles, rows = fit.spans.middles, []
    length = max(_SHORTEST, float(np.ptp(middles)) / _MOST, 8 * float(np.median(fit.spans.lengths)))
    parts = (middles - middles.min()) // length
    sizes = np.linalg.norm(fit.residuals, axis=1)
    for part in np.unique(parts):
        if (chosen := parts == part).sum() >= _LEAST_SPANS_TURN_CHECKS:
            shift, sigma = _shift(fit.residuals[chosen], fit.spans.slopes[chosen], middles[chosen], length)
            motion = np.linalg.norm(fit.spans.a[chosen] - np.median(fit.spans.a[chosen], axis=0), axis=1)
            unlike = np.median(sizes[chosen]) > max(np.median(motion) / 2, 6 * np.median(sizes))
            wrong = unlike or abs(shift) > _HARMLESS + _SIGMAS * sigma
            rows.append((middles[chosen].min(), middles[chosen].max(), shift, sigma, wrong))
    starts, ends, shifts, sigmas, flags = np.reshape(rows, (-1, 5)).T
    return Stretches(starts, ends, shifts, sigmas, flags > 0)


def warn_of_jumps(fit: OffsetFit, second: str) -> None:
    """One odd stretch may be chance. `second` names B."""
    parts = stretches(fit)
    twice = parts.wrong[1:] & parts.wrong[:-1]
    if twice.any():
        start, end = parts.starts[:-1][twice][0], parts.ends[1:][twice][-1]
        _log.warning(
            f"The clock offset does not hold throughout: it fails between {start:.0f} s and {end:.0f} s into "
            f"{second}. A clock may have jumped, or the rig flexed. Treat each part of the take alone."
        )


def _shift(residuals: Floats, slopes: Floats, middles: Floats, length: float) -> tuple[float, float]:
    weighted = least_squares.cauchy_weights(residuals)[:, None] * slopes
    information = float((weighted * slopes).sum()) + 1e-30
    shift = -float((weighted * residuals).sum()) / information
    scores = (weighted * (residuals + shift * slopes)).sum(1, keepdims=True)
    return shift, float(
        np.sqrt(least_squares.score_covariance(scores, middles, length / 12)[0, 0])
    ) / information
