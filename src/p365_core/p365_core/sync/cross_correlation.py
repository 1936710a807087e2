"""How alike two evenly sampled signals are at every lag.

MERGED: The rough offset between two clocks, from angular velocity at every lag.

The whole vector is compared, under the best rotation and less its mean, so neither the mounting nor a
gyro's bias need be known, and a gait's rhythm matches itself far less than its speed alone would.

MERGED: The offset between two clocks, from a motion that both recorded.

Angular speed is the same in every frame of a rigid rig, so no calibration is needed.
"""

from dataclasses import dataclass

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats, Ints
from p365_core.geometry.stamps import SECOND
from p365_core.geometry.trajectory import (
    Trajectory,
    can_interpolate,
    gap_free_steps,
    interpolate,
    median_step,
)
from p365_core.runtime.errors import InputError, UnsolvableError
from p365_core.sync.attitude import Attitude


def correlations(a: Floats, b: Floats) -> tuple[Floats, Floats]:
    """Pearson's r and the count of shared cells, for each lag from 1 - len(b) to len(a) - 1.

    Signals have a spread near 1, and NaN in gaps. Vectors (n, k) are compared under the rotation that
    suits each lag best.
    """
    count = len(a) + len(b) - 1
    size = 1 << count.bit_length()
    (in_a, of_a, power_a), (in_b, of_b, power_b) = _spectra(a, size), _spectra(b[::-1], size)

    def summed(spectrum: Floats) -> Floats:
        return np.fft.irfft(spectrum, size)[..., :count]

    shared = summed(in_a * in_b).round().clip(1)
    sum_a, sum_b = summed(of_a * in_b), summed(in_a * of_b)
    floor = 1e-3 * shared  # a stretch at rest must not match another by its rounding noise
    spread_a = np.maximum(summed(power_a * in_b) - (sum_a**2).sum(0) / shared, floor)
    spread_b = np.maximum(summed(in_a * power_b) - (sum_b**2).sum(0) / shared, floor)
    products = summed(of_a[:, None] * of_b) - sum_a[:, None] * sum_b / shared
    return _best_trace(np.moveaxis(products, -1, 0)) / np.sqrt(spread_a * spread_b), shared


def _spectra(signal: Floats, size: int) -> list[Floats]:
    rows = signal.reshape(len(signal), -1).T
    known = np.nan_to_num(rows)
    return [np.fft.rfft(part, size) for part in (np.isfinite(rows[0]), known, (known**2).sum(0))]


def _best_trace(products: Floats) -> Floats:
    """The largest trace that a rotation can give each matrix."""
    if products.shape[1] == 1:
        return products[:, 0, 0]
    values = np.linalg.svd(products, compute_uv=False)
    return np.asarray(values[:, :-1].sum(1) + values[:, -1] * np.sign(np.linalg.det(products)))


MOTION_ADVICE = "Record 10 s or more with both, turning the rig briskly and irregularly about all three axes."

_CELLS_PER_WINDOW = 6
_MOST_CELLS = 1 << 18
_LEAST_OVERLAP = 0.1  # of the greatest
_LEAST_WINDOWS = 8
_LEAST_CORRELATION = 0.6
_LEAST_CONFIDENCE = 0.6
_SURE_RATE = 2.0  # rad/s; a rarer and faster turn than this may be a tracker's flip


@dataclass(frozen=True, eq=False)
class CorrelationPeak:
    """`lag` is A's seconds less B's, each since its first stamp. `lags` and `alike` are the whole curve.

    `confidence` is the share of the next best match's misfit that this one removes.
    """

    lag: float
    confidence: float
    lags: Floats
    alike: Floats


def search(a: Attitude, b: Attitude, window: float) -> CorrelationPeak:
    """Raises UnsolvableError if no lag fits, or several do."""
    step = max(window / _CELLS_PER_WINDOW, max(a.seconds[-1], b.seconds[-1]) / _MOST_CELLS)
    window = max(window, 2 * step)
    first, second = (_rates(one, np.arange(0, one.seconds[-1], step), window) for one in (a, b))
    alike, shared = correlations(first, second)
    enough = shared >= max(_LEAST_OVERLAP * shared.max(), _LEAST_WINDOWS * window / step)
    if not enough.any():
        raise UnsolvableError(
            f"The two are too short, or too broken, to tell the clock offset. {MOTION_ADVICE}"
        )
    alike = np.where(enough, alike, 0.0)
    best = int((np.arctanh(alike.clip(0, 0.999)) ** 2 * np.sqrt(shared)).argmax())
    if alike[best] < _LEAST_CORRELATION:
        cause = f"The two motions are not alike at any clock offset (correlation {alike[best]:.2f})."
        raise UnsolvableError(f"{cause} Check that both are of the same take. {MOTION_ADVICE}")
    confidence = _confidence(1.002 - alike, shared, best)
    if confidence < _LEAST_CONFIDENCE:
        cause = "Several clock offsets fit about equally well: the motion repeats, or the takes differ."
        raise UnsolvableError(f"{cause} {MOTION_ADVICE}")
    lags = (np.arange(len(alike)) + 1 - len(second)) * step
    return CorrelationPeak(float(lags[best]), confidence, lags, alike)


def search_near(a: Attitude, b: Attitude, window: float, span: Floats, lag: float, reach: float) -> float:
    """The best lag within `reach` of `lag` for a `span` of B's seconds, or NaN if none is good."""
    step = window / _CELLS_PER_WINDOW
    try:
        second = _rates(b, np.arange(span[0], span[1], step), window)
        first = _rates(a, np.arange(span[0] - reach, span[1] + reach, step) + lag, window)
    except UnsolvableError:
        return np.nan
    alike = correlations(first, second)[0][len(second) - 1 : len(first)]
    return float(lag - reach + alike.argmax() * step) if alike.max() > _LEAST_CORRELATION else np.nan


def _rates(attitude: Attitude, starts: Floats, window: float) -> Floats:
    """Standardised, and NaN in gaps."""
    known = attitude.covers(starts, starts + window)
    if known.sum() < _LEAST_WINDOWS:
        raise UnsolvableError(f"There are too few samples to tell the clock offset. {MOTION_ADVICE}")
    rates = attitude.turns(starts[known], starts[known] + window) / window
    rates -= np.median(rates, axis=0)
    speed_signal = np.linalg.norm(rates, axis=1, keepdims=True)
    limit = max(1.5 * float(np.quantile(speed_signal, 0.9)), _SURE_RATE * 0.25 / window)
    rates *= limit / speed_signal.clip(limit)
    spread = np.sqrt(rates.var(0).sum())
    if spread < 1e-5:
        raise UnsolvableError(
            f"The rate of turn never changes, so it cannot tell the offset. {MOTION_ADVICE}"
        )
    found = np.full((len(starts), 3), np.nan)
    found[known] = rates / spread
    return found


def _confidence(misfits: Floats, shared: Floats, best: int) -> float:
    """Rivals are the other summits, beyond the valley on either side of the best."""
    outside = misfits > min(2 * misfits[best] + 0.01, misfits[best] + 0.15)
    hills = np.cumsum(outside)
    summits = np.r_[False, (misfits[1:-1] < misfits[:-2]) & (misfits[1:-1] <= misfits[2:]), False]
    rivals = summits & (outside | (hills != hills[best])) & (shared > shared[best] / 2)
    return float(1 - misfits[best] / misfits[rivals].min(initial=1.002))


_LEAST_WINDOW = 0.1 * SECOND  # over less, the noise of poses drowns their motion
_CELLS_PER_WINDOW_CLOCKS = 4
_MOST_CELLS_CLOCKS = 1 << 21
_LEAST_SAMPLES = 10
_LEAST_OVERLAP_CLOCKS = 0.25  # of the shorter signal
_RIVAL_MISFIT = 1.5  # times the best offset's
_FIX = "It needs a stretch of varied motion that both recorded."


@dataclass(frozen=True, eq=False)
class SpeedSignal:
    """A speed, in any unit, at increasing stamps. Each is a mean over `window` nanoseconds."""

    stamps: Ints
    values: Floats
    window: float


@dataclass(frozen=True)
class SpeedMatch:
    """What to add to the second clock's stamps to reach the first, and how alike the speeds then are."""

    nanoseconds: int
    correlation: float


def check_offset(offset: float | None) -> None:
    if offset is not None and not abs(offset) < 4e9:
        raise InputError.at("--offset", f"{offset} is not a usable time", "Give seconds, such as -1.25.")


def trajectory_offset(a: Trajectory, b: Trajectory, turning: bool = True) -> SpeedMatch:
    """From angular speed or, without `turning`, from speed along the path."""
    window = max(_LEAST_WINDOW, 2 * median_step(a.stamps), 2 * median_step(b.stamps))
    return match_speeds(speed_signal(a, window, turning), speed_signal(b, window, turning))


def speed_signal(trajectory: Trajectory, window: float, turning: bool = True) -> SpeedSignal:
    """Radians or metres per second, around each stamp whose window reaches into no gap."""
    stamps, half = trajectory.stamps, round(window / 2)
    joined = gap_free_steps(stamps)
    stamps = stamps[
        can_interpolate(stamps, joined, stamps - half) & can_interpolate(stamps, joined, stamps + half)
    ]
    start, end = interpolate(trajectory, stamps - half), interpolate(trajectory, stamps + half)
    if turning:
        change = poses.angle(start[:, :3, :3].swapaxes(1, 2) @ end[:, :3, :3])
    else:
        change = np.linalg.norm(end[:, :3, 3] - start[:, :3, 3], axis=1)
    return SpeedSignal(stamps, change * SECOND / window, window)


def match_speeds(a: SpeedSignal, b: SpeedSignal) -> SpeedMatch:
    """The best correlation at any offset, refined between samples. Raises UnsolvableError if in doubt."""
    if min(len(a.stamps), len(b.stamps)) < _LEAST_SAMPLES:
        raise UnsolvableError(f"There are too few samples to find the clock offset. {_FIX}")
    longest = max(int(np.ptp(a.stamps)), int(np.ptp(b.stamps)))
    step = max(max(a.window, b.window) / _CELLS_PER_WINDOW_CLOCKS, longest / _MOST_CELLS_CLOCKS)
    first, second = _resampled(a, step), _resampled(b, step)
    lag, correlation = _refined(first, second, _best_lag(first, second))
    return SpeedMatch(int(a.stamps[0]) - int(b.stamps[0]) + round(lag * step), correlation)


def _resampled(signal: SpeedSignal, step: float) -> Floats:
    """Standardised, on an even grid, NaN in gaps. Unsmoothed noise would pull the peak between samples."""
    times = signal.stamps - signal.stamps[0]
    grid = np.arange(0, times[-1] + 1, step).astype(np.int64)
    values, spread = np.interp(grid, times, signal.values), signal.values.std()
    if spread < 1e-6 * signal.values.mean() + 1e-9:
        raise UnsolvableError(f"The speed never changes, so it cannot tell the clock offset. {_FIX}")
    bell = np.hanning(2 * _CELLS_PER_WINDOW_CLOCKS + 1)
    smooth = np.convolve(np.pad(values, _CELLS_PER_WINDOW_CLOCKS, "edge"), bell / bell.sum(), "valid")
    return np.where(
        can_interpolate(times, gap_free_steps(times), grid), (smooth - signal.values.mean()) / spread, np.nan
    )


def _best_lag(a: Floats, b: Floats) -> int:
    alike, shared = correlations(a, b)
    alike[
        shared < max(_LEAST_OVERLAP_CLOCKS * shared.max(), _LEAST_SAMPLES * _CELLS_PER_WINDOW_CLOCKS / 2)
    ] = 0
    best = int((np.arctanh(alike.clip(0, 0.999)) * np.sqrt(shared)).argmax())
    if alike[best] < _LEAST_CORRELATION:
        cause = f"The two motions are not alike at any clock offset (correlation {alike[best]:.2f})."
        raise UnsolvableError(f"{cause} {_FIX}")
    close = 1 - alike < _RIVAL_MISFIT * (1 - alike[best]) + 0.002
    peaks = np.cumsum(~close)
    if (close & (peaks != peaks[best]) & (shared > shared[best] / 2)).any():
        raise UnsolvableError(f"The motion repeats, so several clock offsets fit equally well. {_FIX}")
    return best - (len(b) - 1)


def _refined(a: Floats, b: Floats, lag: int) -> tuple[float, float]:
    """Over the same cells throughout, so that the ends of the overlap cannot move the peak."""
    reach = 3
    cells = np.arange(max(0, reach - lag), min(len(b), len(a) - lag - reach))
    table = np.array([*(a[cells + lag + shift] for shift in range(-reach, reach + 1)), b[cells]])
    table = table[:, np.isfinite(table).all(0)]
    if table.shape[1] < _LEAST_SAMPLES:
        raise UnsolvableError(f"The two overlap too briefly between their gaps to tell the offset. {_FIX}")
    shifts = np.linspace(1 - reach, reach - 1, 4001)
    # Row i reads `a` at shifts[i], through the polynomial that joins the whole lags around it.
    blend = np.vander(shifts, 2 * reach + 1) @ np.linalg.inv(np.vander(np.arange(-reach, reach + 1.0)))
    moments = np.cov(table)
    spreads = np.einsum("ij,jk,ik->i", blend, moments[:-1, :-1], blend) * moments[-1, -1]
    alike = blend @ moments[:-1, -1] / np.sqrt(spreads.clip(1e-30))
    return lag + float(shifts[alike.argmax()]), float(alike.max())
