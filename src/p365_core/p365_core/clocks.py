"""The offset between two clocks, from a motion that both recorded.

Angular speed is the same in every frame of a rigid rig, so no calibration is needed.
"""

from dataclasses import dataclass

import numpy as np

from p365_core import poses
from p365_core.arrays import Floats, Ints
from p365_core.correlation import correlations
from p365_core.interpolation import interpolate, reachable, unbroken, usual_step
from p365_core.runtime.errors import InputError, UnsolvableError
from p365_core.stamps import SECOND
from p365_core.trajectory import Trajectory

_LEAST_WINDOW = 0.1 * SECOND  # over less, the noise of poses drowns their motion
_CELLS_PER_WINDOW = 4
_MOST_CELLS = 1 << 21
_LEAST_SAMPLES = 10
_LEAST_OVERLAP = 0.25  # of the shorter signal
_LEAST_CORRELATION = 0.6
_RIVAL_MISFIT = 1.5  # times the best offset's
_FIX = "It needs a stretch of varied motion that both recorded."


@dataclass(frozen=True, eq=False)
class Speeds:
    """A speed, in any unit, at increasing stamps. Each is a mean over `window` nanoseconds."""

    stamps: Ints
    values: Floats
    window: float


@dataclass(frozen=True)
class Offset:
    """What to add to the second clock's stamps to reach the first, and how alike the speeds then are."""

    nanoseconds: int
    correlation: float


def check_offset(offset: float | None) -> None:
    if offset is not None and not abs(offset) < 4e9:
        raise InputError.at("--offset", f"{offset} is not a usable time", "Give seconds, such as -1.25.")


def trajectory_offset(a: Trajectory, b: Trajectory, turning: bool = True) -> Offset:
    """From angular speed or, without `turning`, from speed along the path."""
    window = max(_LEAST_WINDOW, 2 * usual_step(a.stamps), 2 * usual_step(b.stamps))
    return estimate_offset(speeds(a, window, turning), speeds(b, window, turning))


def speeds(trajectory: Trajectory, window: float, turning: bool = True) -> Speeds:
    """Radians or metres per second, around each stamp whose window reaches into no gap."""
    stamps, half = trajectory.stamps, round(window / 2)
    joined = unbroken(stamps)
    stamps = stamps[reachable(stamps, joined, stamps - half) & reachable(stamps, joined, stamps + half)]
    start, end = interpolate(trajectory, stamps - half), interpolate(trajectory, stamps + half)
    if turning:
        change = poses.angle(start[:, :3, :3].swapaxes(1, 2) @ end[:, :3, :3])
    else:
        change = np.linalg.norm(end[:, :3, 3] - start[:, :3, 3], axis=1)
    return Speeds(stamps, change * SECOND / window, window)


def estimate_offset(a: Speeds, b: Speeds) -> Offset:
    """The best correlation at any offset, refined between samples. Raises UnsolvableError if in doubt."""
    if min(len(a.stamps), len(b.stamps)) < _LEAST_SAMPLES:
        raise UnsolvableError(f"There are too few samples to find the clock offset. {_FIX}")
    longest = max(int(np.ptp(a.stamps)), int(np.ptp(b.stamps)))
    step = max(max(a.window, b.window) / _CELLS_PER_WINDOW, longest / _MOST_CELLS)
    first, second = _resampled(a, step), _resampled(b, step)
    lag, correlation = _refined(first, second, _best_lag(first, second))
    return Offset(int(a.stamps[0]) - int(b.stamps[0]) + round(lag * step), correlation)


def _resampled(signal: Speeds, step: float) -> Floats:
    """Standardised, on an even grid, NaN in gaps. Unsmoothed noise would pull the peak between samples."""
    times = signal.stamps - signal.stamps[0]
    grid = np.arange(0, times[-1] + 1, step).astype(np.int64)
    values, spread = np.interp(grid, times, signal.values), signal.values.std()
    if spread < 1e-6 * signal.values.mean() + 1e-9:
        raise UnsolvableError(f"The speed never changes, so it cannot tell the clock offset. {_FIX}")
    bell = np.hanning(2 * _CELLS_PER_WINDOW + 1)
    smooth = np.convolve(np.pad(values, _CELLS_PER_WINDOW, "edge"), bell / bell.sum(), "valid")
    return np.where(reachable(times, unbroken(times), grid), (smooth - signal.values.mean()) / spread, np.nan)


def _best_lag(a: Floats, b: Floats) -> int:
    alike, shared = correlations(a, b)
    alike[shared < max(_LEAST_OVERLAP * shared.max(), _LEAST_SAMPLES * _CELLS_PER_WINDOW / 2)] = 0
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
