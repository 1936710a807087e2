"""The stamps of anything that has some.

MERGED: What a stream's stamps say of its rate, its drops and its clock.
"""

from __future__ import annotations

import threading
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from p365_capture.recordings.recording import open_stream
from p365_core.formats.bags.files import is_bag, split_choice
from p365_core.formats.bags.reader import Bag, header_stamp
from p365_core.formats.text.files import AnyPath
from p365_core.formats.text.stamps import read_stamp_list
from p365_core.formats.trajectories import read_trajectory
from p365_core.geometry.arrays import Floats, Ints
from p365_core.geometry.stamps import SECOND
from p365_core.runtime.errors import InputError


def read_any_stamps(source: AnyPath) -> Ints:
    """Sorted nanoseconds of a text file's first column, a recording, `BAG:TOPIC` or a result folder."""
    path, choice = split_choice(source)
    if path.suffix.lower() in (".txt", ".csv", ".tsv", ".tum"):
        return read_stamp_list(path)
    if (path / "trajectory.txt").is_file():
        return read_trajectory(path).trajectory.stamps
    if choice and is_bag(path):
        return _topic_stamps(path, choice)
    stream = open_stream(path, choice)
    if not stream.timed:
        raise InputError.at(path, "the images' names are no times", "Give a file with their stamps.")
    return np.array([stamp for stamp, _ in stream.read(False)], np.int64)


def _topic_stamps(path: Path, name: str) -> Ints:
    bag = Bag(path)
    first = bag.first([name]) if name in bag.topics else {}
    if not hasattr(first.get(name), "header"):
        fix = f"Its topics are {', '.join(sorted(bag.topics))}."
        raise InputError.at(path, f"there are no stamped messages on {name}", fix)
    return np.unique([header_stamp(message.decode()) for message in bag.messages([name])])


_LONGEST_GAP, _LONGEST_GAP_STEPS = SECOND, 10  # a step beyond both is a jump, and no run of drops
_CATCH_UP = 64  # messages within which a late stream may make up for a gap
_KEPT = 1000  # stamps by which a live stream is judged


@dataclass(frozen=True)
class Gap:
    """The step from message `index`, at `start`, to the next one, at `stop`. Nothing is `lost` in a jump."""

    index: int
    start: int
    stop: int
    lost: int = 0


@dataclass(frozen=True)
class Health:
    """`rate` is what was delivered and `nominal_rate` what the usual step gives, in hertz; 0 if unknown.

    `jitter` is the RMS of the steps about whole periods, in seconds.
    """

    count: int
    rate: float = 0.0
    nominal_rate: float = 0.0
    jitter: float = 0.0
    drops: tuple[Gap, ...] = ()
    jumps: tuple[Gap, ...] = ()

    @property
    def dropped(self) -> int:
        return sum(gap.lost for gap in self.drops)


def assess_timing(stamps: ArrayLike) -> Health:
    """Judge stamps in the order in which they came."""
    times = np.asarray(stamps, np.int64)
    steps = np.diff(times)
    if not (steps > 0).any():
        return Health(len(times), jumps=_gaps(times, np.flatnonzero(steps < 0)))
    jumped = (steps < 0) | (steps > max(_LONGEST_GAP, _LONGEST_GAP_STEPS * np.median(steps[steps > 0])))
    period = _period(steps[~jumped])
    periods = np.where(jumped, 1.0, steps / period)
    lost = _lost(periods)
    return Health(
        len(times),
        rate=float(SECOND / steps[~jumped].mean()),
        nominal_rate=SECOND / period,
        jitter=float(np.sqrt(np.mean((periods - 1 - lost)[~jumped] ** 2))) * period / SECOND,
        drops=_gaps(times, np.flatnonzero(lost), lost),
        jumps=_gaps(times, np.flatnonzero(jumped)),
    )


def _period(steps: Ints) -> float:
    """Where most steps are tiny, messages come in batches, and only the mean tells the rate."""
    usual, mean = np.sort(steps)[(len(steps) - 1) // 2], float(steps.mean())
    if usual < mean / 10:
        return mean
    return float(steps[np.abs(steps - usual) < usual / 2].mean())


def _lost(periods: Floats) -> Ints:
    """A stream that was only delayed catches up again; one that lost messages stays behind for good."""
    behind = np.concatenate([[0.0], np.cumsum(periods - 1), np.full(_CATCH_UP - 1, np.inf)])
    lasting = np.lib.stride_tricks.sliding_window_view(behind, _CATCH_UP).min(1)
    return np.where(periods > 1.5, np.rint(np.diff(lasting)).clip(0), 0).astype(np.int64)


def _gaps(times: Ints, indices: Ints, lost: Ints | None = None) -> tuple[Gap, ...]:
    return tuple(
        Gap(int(i), int(times[i]), int(times[i + 1]), 0 if lost is None else int(lost[i])) for i in indices
    )


@dataclass(frozen=True)
class TimingTotals:
    """Counts since the start, and the health of the latest messages."""

    count: int
    dropped: int
    jumps: int
    recent: Health


class TimingMonitor:
    """`assess_timing` for a stream without end, in bounded memory. Any thread may use it."""

    def __init__(self) -> None:
        self._stamps: list[int] = []
        self._count, self._dropped, self._jumps = 0, 0, 0
        self._lock = threading.Lock()

    def add(self, stamp: int) -> None:
        with self._lock:
            self._stamps.append(stamp)
            if len(self._stamps) == 2 * _KEPT:
                health = assess_timing(self._stamps)
                self._count += _KEPT
                self._dropped += sum(gap.lost for gap in health.drops if gap.index < _KEPT)
                self._jumps += sum(gap.index < _KEPT for gap in health.jumps)
                del self._stamps[:_KEPT]

    def totals(self) -> TimingTotals:
        with self._lock:
            recent = assess_timing(self._stamps)
            dropped, jumps = self._dropped + recent.dropped, self._jumps + len(recent.jumps)
            return TimingTotals(self._count + recent.count, dropped, jumps, recent)
