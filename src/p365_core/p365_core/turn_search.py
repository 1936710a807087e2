"""The rough offset between two clocks, from angular velocity at every lag.

The whole vector is compared, under the best rotation and less its mean, so neither the mounting nor a
gyro's bias need be known, and a gait's rhythm matches itself far less than its speed alone would.
"""

from dataclasses import dataclass

import numpy as np

from p365_core.arrays import Floats
from p365_core.attitude import Attitude
from p365_core.correlation import correlations
from p365_core.runtime.errors import UnsolvableError

MOVE_MORE = "Record 10 s or more with both, turning the rig briskly and irregularly about all three axes."

_CELLS_PER_WINDOW = 6
_MOST_CELLS = 1 << 18
_LEAST_OVERLAP = 0.1  # of the greatest
_LEAST_WINDOWS = 8
_LEAST_CORRELATION = 0.6
_LEAST_CONFIDENCE = 0.6
_SURE_RATE = 2.0  # rad/s; a rarer and faster turn than this may be a tracker's flip


@dataclass(frozen=True, eq=False)
class Peak:
    """`lag` is A's seconds less B's, each since its first stamp. `lags` and `alike` are the whole curve.

    `confidence` is the share of the next best match's misfit that this one removes.
    """

    lag: float
    confidence: float
    lags: Floats
    alike: Floats


def search(a: Attitude, b: Attitude, window: float) -> Peak:
    """Raises UnsolvableError if no lag fits, or several do."""
    step = max(window / _CELLS_PER_WINDOW, max(a.seconds[-1], b.seconds[-1]) / _MOST_CELLS)
    window = max(window, 2 * step)
    first, second = (_rates(one, np.arange(0, one.seconds[-1], step), window) for one in (a, b))
    alike, shared = correlations(first, second)
    enough = shared >= max(_LEAST_OVERLAP * shared.max(), _LEAST_WINDOWS * window / step)
    if not enough.any():
        raise UnsolvableError(f"The two are too short, or too broken, to tell the clock offset. {MOVE_MORE}")
    alike = np.where(enough, alike, 0.0)
    best = int((np.arctanh(alike.clip(0, 0.999)) ** 2 * np.sqrt(shared)).argmax())
    if alike[best] < _LEAST_CORRELATION:
        cause = f"The two motions are not alike at any clock offset (correlation {alike[best]:.2f})."
        raise UnsolvableError(f"{cause} Check that both are of the same take. {MOVE_MORE}")
    confidence = _confidence(1.002 - alike, shared, best)
    if confidence < _LEAST_CONFIDENCE:
        cause = "Several clock offsets fit about equally well: the motion repeats, or the takes differ."
        raise UnsolvableError(f"{cause} {MOVE_MORE}")
    lags = (np.arange(len(alike)) + 1 - len(second)) * step
    return Peak(float(lags[best]), confidence, lags, alike)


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
        raise UnsolvableError(f"There are too few samples to tell the clock offset. {MOVE_MORE}")
    rates = attitude.turns(starts[known], starts[known] + window) / window
    rates -= np.median(rates, axis=0)
    speeds = np.linalg.norm(rates, axis=1, keepdims=True)
    limit = max(1.5 * float(np.quantile(speeds, 0.9)), _SURE_RATE * 0.25 / window)
    rates *= limit / speeds.clip(limit)
    spread = np.sqrt(rates.var(0).sum())
    if spread < 1e-5:
        raise UnsolvableError(f"The rate of turn never changes, so it cannot tell the offset. {MOVE_MORE}")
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
