"""The coarse search for a clock offset: normalised cross-correlation of two motions at every lag.

`find_peak` chooses the lag and refuses an ambiguous one. Two kinds of signal feed it, and neither needs
the mounting between the sensors:

- Angular velocity, as a vector. It is compared under the best rotation and less its mean, so a gyro's bias
  does no harm, and the rhythm of a gait matches itself far less than its speed alone would.
- Angular or linear speed, as a scalar. It also serves trajectories that have no orientations.
"""

from dataclasses import dataclass

import numpy as np

from p365_core.geometry.arrays import Floats, Ints
from p365_core.geometry.trajectory import can_interpolate, gap_free_steps
from p365_core.runtime.errors import UnsolvableError
from p365_core.sync.attitude import Attitude
from p365_core.sync.settings import MOTION_ADVICE, SETTINGS, SearchSettings

_MISMATCH_FLOOR = 0.002  # added to 1 - correlation, so that two perfect peaks count as equal


@dataclass(frozen=True, eq=False)
class CorrelationPeak:
    """The best `lag`, and the whole curve of `correlations` (m,) over `lags` (m,).

    A lag is A's time less B's for the same instant, each counted from its own first sample.
    `confidence` is 1 less the ratio of the best peak's mismatch (1 - correlation) to the second best's.
    """

    lag: float
    confidence: float
    lags: Floats
    correlations: Floats


@dataclass(frozen=True, eq=False)
class SpeedSignal:
    """Speeds (n,) in any unit at increasing stamps (n,). Each is a mean over `window` nanoseconds."""

    stamps: Ints
    values: Floats
    window: float


@dataclass(frozen=True)
class SpeedMatch:
    """What to add to B's stamps to reach A's clock, and the correlation of the speeds at that offset."""

    nanoseconds: int
    correlation: float


def find_peak(a: Floats, b: Floats, step: float, window: float, settings: SearchSettings) -> CorrelationPeak:
    """The lag at which two signals match. Raises UnsolvableError if none does, or several do.

    The signals are as for `cross_correlate`. `step` is their sampling period and `window` their averaging
    time, in the unit of the lags. Peaks are ranked by Fisher's z and by their overlap, so that a short
    chance match does not win.
    """
    correlations, overlaps = cross_correlate(a, b)
    min_overlap = max(settings.min_overlap * overlaps.max(), settings.min_overlap_windows * window / step)
    if overlaps.max() < min_overlap:
        cause = "The two are too short, or too broken, to tell the clock offset."
        raise UnsolvableError(f"{cause} {settings.advice}")
    correlations = np.where(overlaps >= min_overlap, correlations, 0.0)
    best = int((np.arctanh(correlations.clip(0, 0.999)) ** settings.z_power * np.sqrt(overlaps)).argmax())
    if correlations[best] < SETTINGS.min_peak_correlation:
        cause = f"The two motions are not alike at any clock offset (correlation {correlations[best]:.2f})."
        raise UnsolvableError(f"{cause} Check that both are of the same take. {settings.advice}")
    confidence = _confidence(correlations, overlaps, best, settings)
    if confidence < settings.min_confidence:
        cause = (
            "Several clock offsets fit about equally well, as when the motion repeats or the takes differ."
        )
        raise UnsolvableError(f"{cause} {settings.advice}")
    lags = (np.arange(len(correlations)) + 1 - len(b)) * step
    return CorrelationPeak(float(lags[best]), confidence, lags, correlations)


def cross_correlate(a: Floats, b: Floats) -> tuple[Floats, Floats]:
    """Pearson's r and the number of overlapping samples, for each lag from 1 - len(b) to len(a) - 1.

    The signals are (n,) or (n, k), evenly sampled, with a standard deviation near 1 and NaN in gaps.
    Vectors are compared under the rotation that suits each lag best. All sums are taken by FFT.
    """
    count = len(a) + len(b) - 1
    size = 1 << count.bit_length()
    (mask_a, values_a, squares_a), (mask_b, values_b, squares_b) = _spectra(a, size), _spectra(b[::-1], size)

    def sums(spectrum: Floats) -> Floats:
        return np.fft.irfft(spectrum, size)[..., :count]

    overlaps = sums(mask_a * mask_b).round().clip(1)
    sum_a, sum_b = sums(values_a * mask_b), sums(mask_a * values_b)
    floor = 1e-3 * overlaps  # a stretch at rest must not match another by its rounding noise
    scatter_a = np.maximum(sums(squares_a * mask_b) - (sum_a**2).sum(0) / overlaps, floor)
    scatter_b = np.maximum(sums(mask_a * squares_b) - (sum_b**2).sum(0) / overlaps, floor)
    products = sums(values_a[:, None] * values_b) - sum_a[:, None] * sum_b / overlaps
    return _best_trace(np.moveaxis(products, -1, 0)) / np.sqrt(scatter_a * scatter_b), overlaps


def _spectra(signal: Floats, size: int) -> list[Floats]:
    """The FFTs of a signal's mask of valid samples, of its values, and of its squared lengths."""
    rows = signal.reshape(len(signal), -1).T
    values = np.nan_to_num(rows)
    return [np.fft.rfft(part, size) for part in (np.isfinite(rows[0]), values, (values**2).sum(0))]


def _best_trace(products: Floats) -> Floats:
    """The largest trace that a rotation can give each matrix (m, k, k), as in Kabsch's method."""
    if products.shape[1] == 1:
        return products[:, 0, 0]
    values = np.linalg.svd(products, compute_uv=False)
    return np.asarray(values[:, :-1].sum(1) + values[:, -1] * np.sign(np.linalg.det(products)))


def _confidence(correlations: Floats, overlaps: Floats, best: int, settings: SearchSettings) -> float:
    """Compare the best correlation peak with the highest separate peak of a similar overlap."""
    mismatch = 1 + _MISMATCH_FLOOR - correlations
    valley = settings.valley_factor * mismatch[best] + settings.valley_margin
    in_valley = mismatch > min(valley, mismatch[best] + SETTINGS.max_valley_depth)
    labels = np.cumsum(in_valley)
    is_peak = np.r_[False, (mismatch[1:-1] < mismatch[:-2]) & (mismatch[1:-1] <= mismatch[2:]), False]
    others = is_peak & (in_valley | (labels != labels[best])) & (overlaps > overlaps[best] / 2)
    return float(1 - mismatch[best] / mismatch[others].min(initial=1 + _MISMATCH_FLOOR))


def match_angular_velocities(a: Attitude, b: Attitude, window: float) -> CorrelationPeak:
    """The lag in seconds, from angular velocities averaged over `window` seconds. Raises UnsolvableError."""
    settings = SETTINGS.angular_velocity
    step = max(window / settings.cells_per_window, max(a.seconds[-1], b.seconds[-1]) / settings.max_cells)
    window = max(window, 2 * step)
    first, second = (_angular_velocities(one, np.arange(0, one.seconds[-1], step), window) for one in (a, b))
    return find_peak(first, second, step, window, settings)


def match_part(a: Attitude, b: Attitude, window: float, part: Floats, lag: float, radius: float) -> float:
    """The best lag within `radius` of `lag` for one part of B, or NaN if none is good.

    All are in seconds. `part` (2,) is a start and an end since B's first sample, and a lag is A's time less
    B's, as in `CorrelationPeak`. Angular velocities are averaged over `window`.
    """
    step = window / SETTINGS.angular_velocity.cells_per_window
    try:
        second = _angular_velocities(b, np.arange(part[0], part[1], step), window)
        first = _angular_velocities(a, np.arange(part[0] - radius, part[1] + radius, step) + lag, window)
    except UnsolvableError:
        return np.nan
    correlations = cross_correlate(first, second)[0][len(second) - 1 : len(first)]
    if correlations.max() > SETTINGS.min_peak_correlation:
        return float(lag - radius + correlations.argmax() * step)
    return np.nan


def _angular_velocities(attitude: Attitude, starts: Floats, window: float) -> Floats:
    """The mean angular velocity (m, 3) over a window from each start: standardised, and NaN in gaps."""
    valid = attitude.covers(starts, starts + window)
    if valid.sum() < SETTINGS.angular_velocity.min_overlap_windows:
        if gaps := np.diff(attitude.seconds)[~attitude.joined].tolist():
            raise UnsolvableError(
                f"The {'poses' if attitude.samples is None else 'IMU samples'} have {len(gaps)} gaps, of up "
                f"to {max(gaps):.2f} s, in {attitude.seconds[-1]:.0f} s. That leaves too few stretches of "
                f"{window:.2f} s to tell the clock offset. Record without dropped or bunched samples."
            )
        raise UnsolvableError(f"There are too few samples to tell the clock offset. {MOTION_ADVICE}")
    rates = attitude.rotation_vectors(starts[valid], starts[valid] + window) / window
    rates -= np.median(rates, axis=0)
    speeds = np.linalg.norm(rates, axis=1, keepdims=True)
    limit = max(SETTINGS.clip_factor * float(np.quantile(speeds, 0.9)), SETTINGS.clip_angle_rad / window)
    rates *= limit / speeds.clip(limit)
    sigma = np.sqrt(rates.var(0).sum())
    if sigma < SETTINGS.min_rate_sigma_rad_s:
        cause = "The rate of turn never changes, so it cannot tell the offset."
        raise UnsolvableError(f"{cause} {MOTION_ADVICE}")
    signal = np.full((len(starts), 3), np.nan)
    signal[valid] = rates / sigma
    return signal


def match_speeds(a: SpeedSignal, b: SpeedSignal) -> SpeedMatch:
    """The offset at which two speeds correlate best, refined between samples. Raises UnsolvableError."""
    settings = SETTINGS.speed
    if min(len(a.stamps), len(b.stamps)) < SETTINGS.min_samples:
        raise UnsolvableError(f"There are too few samples to find the clock offset. {settings.advice}")
    longest = max(int(np.ptp(a.stamps)), int(np.ptp(b.stamps)))
    step = max(max(a.window, b.window) / settings.cells_per_window, longest / settings.max_cells)
    first, second = _resampled(a, step), _resampled(b, step)
    peak = find_peak(first, second, 1, settings.cells_per_window, settings)
    lag, correlation = _interpolate_peak(first, second, round(peak.lag))
    return SpeedMatch(int(a.stamps[0]) - int(b.stamps[0]) + round(lag * step), correlation)


def _resampled(signal: SpeedSignal, step: float) -> Floats:
    """The speed every `step` nanoseconds: smoothed, standardised, and NaN in gaps.

    Without the smoothing, noise would pull the peak to a lag between samples.
    """
    times = signal.stamps - signal.stamps[0]
    grid = np.arange(0, times[-1] + 1, step).astype(np.int64)
    mean, sigma = signal.values.mean(), signal.values.std()
    if sigma < 1e-6 * mean + 1e-9:  # constant but for rounding
        cause = "The speed never changes, so it cannot tell the clock offset."
        raise UnsolvableError(f"{cause} {SETTINGS.speed.advice}")
    radius = SETTINGS.speed.cells_per_window
    kernel = np.hanning(2 * radius + 1)
    padded = np.pad(np.interp(grid, times, signal.values), radius, "edge")
    smooth = np.convolve(padded, kernel / kernel.sum(), "valid")
    return np.where(can_interpolate(times, gap_free_steps(times), grid), (smooth - mean) / sigma, np.nan)


def _interpolate_peak(a: Floats, b: Floats, lag: int) -> tuple[float, float]:
    """The fractional lag near `lag`, in samples, at which the correlation is greatest, and that correlation.

    Every lag uses the same samples of `b`, so that the ends of the overlap cannot move the peak.
    """
    radius = 3
    cells = np.arange(max(0, radius - lag), min(len(b), len(a) - lag - radius))
    table = np.array([*(a[cells + lag + shift] for shift in range(-radius, radius + 1)), b[cells]])
    table = table[:, np.isfinite(table).all(0)]
    if table.shape[1] < SETTINGS.min_samples:
        cause = "The two overlap too briefly between their gaps to tell the offset."
        raise UnsolvableError(f"{cause} {SETTINGS.speed.advice}")
    shifts = np.linspace(1 - radius, radius - 1, 4001)
    # Row i holds the Lagrange weights that interpolate `a` at shifts[i] from the whole lags around it.
    lagrange = np.vander(shifts, 2 * radius + 1) @ np.linalg.inv(np.vander(np.arange(-radius, radius + 1.0)))
    moments = np.cov(table)
    variances = np.einsum("ij,jk,ik->i", lagrange, moments[:-1, :-1], lagrange) * moments[-1, -1]
    correlations = lagrange @ moments[:-1, -1] / np.sqrt(variances.clip(1e-30))
    return lag + float(shifts[correlations.argmax()]), float(correlations.max())
