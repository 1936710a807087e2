"""The sampling times of an IMU whose driver stamps whole batches as they arrive."""

from dataclasses import dataclass

import numpy as np

from p365_core.geometry.arrays import Floats, Ints
from p365_core.geometry.stamps import SECOND


@dataclass(frozen=True)
class BunchSettings:
    """What counts as stamps in bunches."""

    # The typical step is under this share of the mean period. Jitter and scattered losses do not do that.
    max_step_share: float = 0.25
    # Fewer bunches do not give the period, and longer ones are stamps that have lost their digits.
    min_bunches: int = 10
    max_bunch_ns: int = SECOND // 4
    # The period is the median over windows of this many bunches, so a lossy stretch does not lengthen it.
    window_bunches: int = 200
    # The sensor's period may be shorter than its estimate by this share.
    period_tolerance: float = 1e-3


BUNCHES = BunchSettings()


def spread_bunches(stamps: Ints) -> Ints:
    """The times (n,) at which samples were taken, if their `stamps` (n,) come in bunches; else `stamps`.

    The sensor samples at a steady rate, and no sample arrives before it is taken. So each gets the latest
    time that all later arrivals allow: Olson's passive synchronisation, run backwards. That removes varying
    delays and keeps the gap of a lost batch. The least delay remains, as a clock offset.
    """
    order = np.argsort(stamps, kind="stable")
    if not (period := _bunched_period(stamps[order])):
        return stamps
    steady = np.rint(np.arange(len(stamps)) * period * (1 - BUNCHES.period_tolerance)).astype(np.int64)
    lags = np.minimum.accumulate((stamps[order] - steady)[::-1])[::-1]
    # The last bunch may have arrived only in part, so it follows on from the one before.
    last = np.flatnonzero(np.diff(stamps[order]) > period).max(initial=0)
    lags[last:] = lags[last]
    spread = np.empty_like(stamps)
    spread[order] = steady + lags
    return spread


def mean_period(stamps: Ints | Floats) -> float:
    """The mean step of sorted stamps (n,), in their unit. It is a median over windows, to skip gaps."""
    window = min(max(len(stamps) // 4, 1), 1000)
    return float(np.median(stamps[window:] - stamps[:-window])) / window


def _bunched_period(stamps: Ints) -> float:
    """The sensor's period in nanoseconds if the sorted stamps come in bunches of three or more; else 0."""
    if len(stamps) < 3 * BUNCHES.min_bunches:
        return 0.0
    steps, rough = np.diff(stamps), mean_period(stamps)
    starts = np.flatnonzero(steps > rough) + 1
    if np.quantile(steps, 0.6) >= BUNCHES.max_step_share * rough or len(starts) < BUNCHES.min_bunches:
        return 0.0
    # A bunch's samples were taken since the bunch before it arrived. The last bunch may be cut short.
    durations, counts = np.diff(stamps[starts[:-1]]), np.diff(starts[1:])
    if (typical := np.median(durations)) > BUNCHES.max_bunch_ns:
        return 0.0
    # Delays cancel in a sum. A lost batch does not, so durations that its samples cannot fill are left out.
    whole = np.abs(durations - counts * np.median(durations / counts)) <= typical / 2
    if not (window := min(whole.sum() // 2, BUNCHES.window_bunches)):
        return 0.0
    time, count = np.cumsum(durations[whole]), np.cumsum(counts[whole])
    return float(np.median((time[window:] - time[:-window]) / (count[window:] - count[:-window])))
