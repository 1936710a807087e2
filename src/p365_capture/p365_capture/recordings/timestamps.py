"""What a stream's timestamps show: its rate and jitter, its dropped messages, and jumps of its clock."""

import math
import threading
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, pairwise
from typing import TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike

from p365_core.geometry.arrays import Floats, Ints
from p365_core.geometry.stamps import SECOND


@dataclass(frozen=True)
class TimingSettings:
    """Thresholds that separate dropped messages, late ones and jumps of the clock."""

    # A step that is longer than both of these is a jump of the clock, and not a run of dropped messages.
    max_gap_ns: int = SECOND
    max_gap_steps: int = 10
    # A step of more periods than this is nearer to two than to one, so it may hide a drop.
    min_drop_periods: float = 1.5
    # A stream that makes up for a gap within this many messages was only delayed.
    catch_up_messages: int = 64
    # A live stream is assessed on between one and two times this many stamps.
    window_messages: int = 1000
    # A stamp that steps back by less is a message delivered late. By more, the clock was reset.
    max_step_back_ns: int = SECOND
    # It was reset only if so many messages in a row follow the new clock. Fewer have faulty stamps.
    min_run_messages: int = 5


SETTINGS = TimingSettings()

Item = TypeVar("Item")


@dataclass(frozen=True)
class Gap:
    """The step from message `index`, stamped `start`, to the next one, stamped `stop`.

    `lost` counts the messages that are missing in it, and is 0 for a jump of the clock.
    """

    index: int
    start: int
    stop: int
    lost: int = 0


@dataclass(frozen=True)
class TimingHealth:
    """What the stamps of `count` messages show about a stream.

    `rate` is the delivered rate and `nominal_rate` that of the usual step, both in hertz and 0 if unknown.
    `jitter` is the RMS deviation of the steps from whole periods, in seconds.
    """

    count: int
    rate: float = 0.0
    nominal_rate: float = 0.0
    jitter: float = 0.0
    drops: tuple[Gap, ...] = ()
    jumps: tuple[Gap, ...] = ()

    @property
    def dropped(self) -> int:
        """The number of messages lost."""
        return sum(gap.lost for gap in self.drops)


def assess_timing(stamps: ArrayLike) -> TimingHealth:
    """Find the rate, jitter, drops and clock jumps of stamps (n,) in nanoseconds, in order of arrival."""
    times = np.asarray(stamps, np.int64)
    steps = np.diff(times)
    if not (steps > 0).any():
        return TimingHealth(len(times), jumps=_gaps(times, np.flatnonzero(steps < 0)))
    longest = max(SETTINGS.max_gap_ns, SETTINGS.max_gap_steps * np.median(steps[steps > 0]))
    jumped = (steps < 0) | (steps > longest)
    period = _nominal_period(steps[~jumped])
    periods = np.where(jumped, 1.0, steps / period)
    lost = _lost_messages(periods)
    return TimingHealth(
        len(times),
        rate=float(SECOND / steps[~jumped].mean()),
        nominal_rate=SECOND / period,
        jitter=float(np.sqrt(np.mean((periods - 1 - lost)[~jumped] ** 2))) * period / SECOND,
        drops=_gaps(times, np.flatnonzero(lost), lost),
        jumps=_gaps(times, np.flatnonzero(jumped)),
    )


def _nominal_period(steps: Ints) -> float:
    """The usual step in nanoseconds. If most steps are tiny, messages come in batches: use the mean."""
    median, mean = np.sort(steps)[(len(steps) - 1) // 2], float(steps.mean())
    if median < mean / 10:
        return mean
    return float(steps[np.abs(steps - median) < median / 2].mean())


def _lost_messages(periods: Floats) -> Ints:
    """The number of messages lost in each step, from the steps' lengths (n,) in periods.

    A stream that was only delayed catches up again, and one that lost messages stays behind for good.
    """
    lag = np.concatenate([[0.0], np.cumsum(periods - 1), np.full(SETTINGS.catch_up_messages - 1, np.inf)])
    lasting_lag = np.lib.stride_tricks.sliding_window_view(lag, SETTINGS.catch_up_messages).min(1)
    lost = np.rint(np.diff(lasting_lag)).clip(0)
    return np.where(periods > SETTINGS.min_drop_periods, lost, 0).astype(np.int64)


def _gaps(times: Ints, indices: Ints, lost: Ints | None = None) -> tuple[Gap, ...]:
    return tuple(
        Gap(int(i), int(times[i]), int(times[i + 1]), 0 if lost is None else int(lost[i])) for i in indices
    )


def number_runs(stamped: Iterable[tuple[int, Item]]) -> Iterator[tuple[int, int, Item]]:
    """Yield each (stamp, item) after the number of its run. A run ends where the clock jumps back.

    Runs count from 1. A stray, whose stamp is far ahead of or behind its neighbours', gets 0.
    """
    run, step = 1, SETTINGS.max_step_back_ns
    previous = latest = -math.inf  # the last stamp that was not ahead, and the greatest of the run
    behind: list[tuple[int, Item]] = []  # perhaps the start of a new run
    for current, following in pairwise(chain(stamped, [None])):
        stamp, item = cast(tuple[int, Item], current)
        if following and previous - step <= following[0] < stamp - step:
            yield 0, stamp, item
            continue
        previous = stamp
        if stamp >= latest - step:
            yield from ((0, *each) for each in behind)
            yield run, stamp, item
            latest, behind = max(latest, stamp), []
            continue
        behind.append((stamp, item))
        if len(behind) == SETTINGS.min_run_messages:
            run += 1
            yield from ((run, *each) for each in behind)
            latest, behind = stamp, []
    yield from ((0, *each) for each in behind)


@dataclass(frozen=True)
class TimingTotals:
    """A live stream's counts since its start, and the assessment of its latest messages."""

    count: int
    dropped: int
    jumps: int
    recent: TimingHealth


class TimingMonitor:
    """`assess_timing` for an endless stream, in bounded memory. It is thread-safe."""

    def __init__(self) -> None:
        self._stamps: list[int] = []
        self._count, self._dropped, self._jumps = 0, 0, 0
        self._lock = threading.Lock()

    def add(self, stamp: int) -> None:
        """Note a message's stamp, in nanoseconds."""
        window = SETTINGS.window_messages
        with self._lock:
            self._stamps.append(stamp)
            if len(self._stamps) == 2 * window:
                health = assess_timing(self._stamps)
                self._count += window
                self._dropped += sum(gap.lost for gap in health.drops if gap.index < window)
                self._jumps += sum(gap.index < window for gap in health.jumps)
                del self._stamps[:window]

    def totals(self) -> TimingTotals:
        """Assess the stream so far."""
        with self._lock:
            recent = assess_timing(self._stamps)
            dropped, jumps = self._dropped + recent.dropped, self._jumps + len(recent.jumps)
            return TimingTotals(self._count + recent.count, dropped, jumps, recent)
