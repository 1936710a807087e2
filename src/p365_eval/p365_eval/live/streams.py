"""One side's poses, kept in the order of their stamps however they arrive.

MERGED: Noticing that an estimate has started again from its origin.

MERGED: Splitting both sides into runs wherever their stamps jump back, as when a bag loops.
"""

import math
from array import array
from bisect import bisect_left
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from p365_core.formats.trajectories.track import Track, assemble_track
from p365_core.geometry import poses
from p365_core.geometry.arrays import Bools, Floats, Ints
from p365_core.geometry.stamps import SECOND
from p365_core.geometry.trajectory import Trajectory, median_step

Values = Sequence[float]  # x y z qx qy qz qw
LOST = (math.nan,) * 7

_ROUNDING, _LARGEST = 0.05, 1e12  # as for files: of a quaternion's length, and of a position
_EARLY = 10 * SECOND  # a recording may start at 0, but simulated time also stands there until its first tick
_FEW = 10  # poses
_STEPS = 500


@dataclass(frozen=True)
class PoseSample:
    stamp: int
    values: Values
    covariance: Floats | None = None


def spread_out(count: int, most: int) -> Ints:
    """All of `range(count)`, or one at random from each of `most` equal parts: a stride would alias."""
    if count <= most:
        return np.arange(count)
    edges = np.arange(most + 1) * count // most
    return edges[:-1] + (np.random.default_rng(0).random(most) * np.diff(edges)).astype(np.int64)


def pose_from(values: Floats) -> Floats:
    return poses.compose(poses.rotation_from_quaternion(values[..., 3:]), values[..., :3])


def values_of(pose: Floats) -> Values:
    return [*pose[:3, 3], *poses.quaternion_from_rotation(pose)]


class PoseBuffer:
    """The rows of one run of the clock. A lost row holds NaN. `left_out` counts rows by the reason."""

    def __init__(self) -> None:
        self._stamps, self._values, self._covariances = array("q"), array("d"), array("d")
        self.left_out: Counter[str] = Counter()
        self.changes = 0
        self.late: list[int] = []  # the stamps that came out of order

    def __len__(self) -> int:
        return len(self._stamps)

    @property
    def last(self) -> int:
        return self._stamps[-1]

    @property
    def stamps(self) -> Ints:
        """A view, which must be let go before the next row is added."""
        return np.frombuffer(self._stamps, np.int64)

    def is_behind(self, stamp: int) -> bool:
        """Whether a stamp lies too far back for a message that was merely overtaken."""
        if len(self) < 2 or stamp >= self.last:
            return False
        if len(self) >= _FEW and stamp <= self._stamps[1]:
            return True
        return stamp < self.last - SECOND and stamp < self._stamps[-min(len(self), 4)]

    def add(self, row: PoseSample) -> None:
        self.changes += 1
        if len(self) == 1 and not self.last and not 0 < row.stamp < _EARLY:
            del self._stamps[:], self._values[:], self._covariances[:]
            self.left_out["a zero stamp"] += 1
        if not row.stamp and (len(self) or self.left_out["a zero stamp"]):
            self.left_out["a zero stamp"] += 1
            return
        values, index = self._checked(row.values), bisect_left(self._stamps, row.stamp)
        if index < len(self):
            if self._stamps[index] == row.stamp:
                self.left_out["a repeated stamp"] += 1
                if math.isnan(self._values[7 * index]):  # as in a file, the first valid pose counts
                    self._values[7 * index : 7 * index + 7] = array("d", values)
                    self.late.append(row.stamp)
                return
            self.late.append(row.stamp)
        if row.covariance is not None and len(self._covariances) == 36 * len(self):
            self._covariances[36 * index : 36 * index] = array("d", row.covariance.tobytes())
        self._stamps.insert(index, row.stamp)
        self._values[7 * index : 7 * index] = array("d", values)

    def posed(self, rows: Ints) -> Bools:
        return np.asarray(np.isfinite(np.frombuffer(self._values)[7 * rows]))

    def take(self, rows: Ints) -> Trajectory:
        return Trajectory(self.stamps[rows], pose_from(np.frombuffer(self._values).reshape(-1, 7)[rows]))

    def step(self) -> float:
        """The usual step between stamps, from a sample of them."""
        rows = spread_out(max(len(self) - 1, 0), _STEPS)
        return median_step(np.append(0, np.cumsum(self.stamps[rows + 1] - self.stamps[rows])))

    def track(self, source: str) -> Track:
        rows = self.take(np.arange(len(self)))
        if len(self._covariances) == 36 * len(self) and np.frombuffer(self._covariances).any():
            rows = replace(rows, covariances=np.array(self._covariances).reshape(-1, 6, 6))
        return assemble_track(rows, "topic", source)

    def _checked(self, values: Values) -> Values:
        length = math.hypot(*values[3:])
        if not (1e-6 < length < _LARGEST and math.hypot(*values[:3]) < _LARGEST):
            return LOST
        if abs(length - 1) > _ROUNDING:
            self.left_out["a quaternion that is not of length 1"] += 1
            return LOST
        return values


_LEAST_LEAP = 0.05  # metres
_LEAP_STEPS = 5  # times as far as it would have gone at its recent speed
_NEAR = 0.2  # of the distance from the origin before the leap
_UNTURNED = math.cos(math.radians(20) / 2)


class Resets:
    """With `join`, what follows a reset goes on from the last pose before it."""

    def __init__(self, join: bool) -> None:
        self.stamps: list[int] = []
        self._join = join
        self._last: PoseSample | None = None
        self._speed = 0.0  # metres a nanosecond
        self._first_from_current: Floats | None = None

    def check(self, row: PoseSample) -> PoseSample:
        """The row as it is to be scored."""
        if not 0 < math.hypot(*row.values[3:]) < math.inf or not all(map(math.isfinite, row.values)):
            return row
        last = self._last
        if last and not any(row.values[:6]) and any(last.values[:6]):
            # Some systems send the identity while lost. Only the next pose tells whether this is a reset.
            return PoseSample(row.stamp, LOST) if self._join else row
        if last is None or row.stamp > last.stamp:
            self._last = row
        if last and row.stamp > last.stamp:
            self._compare(last, row)
        if self._first_from_current is None:
            return row
        return PoseSample(row.stamp, values_of(self._first_from_current @ pose_from(np.array(row.values))))

    def _compare(self, last: PoseSample, row: PoseSample) -> None:
        before, now, time = last.values[:3], row.values[:3], row.stamp - last.stamp
        leap = math.dist(before, now)
        at_origin = math.hypot(*now) < _NEAR * math.hypot(*before) and abs(row.values[6]) > _UNTURNED
        sudden = leap > max(_LEAST_LEAP, _LEAP_STEPS * self._speed * time)
        if not (at_origin and sudden and self._speed):
            self._speed = max(leap / time, 0.9 * self._speed)
            return
        self.stamps.append(row.stamp)
        if self._join:
            earlier = np.eye(4) if self._first_from_current is None else self._first_from_current
            self._first_from_current = earlier @ pose_from(np.array(last.values))


_NEARLY_WHOLE = 0.9


@dataclass(eq=False)
class Run:
    """A pass of the estimate. `beside` counts its rows by the reference's pass during which they came."""

    number: int
    resets: Resets
    beside: Counter[PoseBuffer]
    estimate: PoseBuffer = field(default_factory=PoseBuffer)

    @property
    def reference(self) -> PoseBuffer:
        return max(reversed(self.beside), key=self.beside.__getitem__)


class Runs:
    """Keeps the current run, and the last one that was whole."""

    def __init__(self, join_resets: bool = False) -> None:
        self._join, self._reference = join_resets, PoseBuffer()
        self.current = self._whole = self._new_run(1)
        self._held: dict[str, PoseSample] = {}

    @property
    def scored(self) -> Run:
        """The current run, unless it was cut short."""
        short = len(self.current.estimate) < _NEARLY_WHOLE * len(self._whole.estimate)
        return self._whole if short else self.current

    def add_reference(self, row: PoseSample) -> None:
        restarted, rows = self._release("reference", self._reference, row)
        if restarted:
            self._reference = PoseBuffer()
        for each in rows:
            self._reference.add(each)

    def add_estimate(self, row: PoseSample) -> None:
        restarted, rows = self._release("estimate", self.current.estimate, row)
        if restarted:
            self._whole, self.current = self.scored, self._new_run(self.current.number + 1)
        for each in rows:
            self._add(each)

    def replace_reference(self, rows: Iterable[PoseSample]) -> None:
        """For a source that sends its whole trajectory each time."""
        self._reference = PoseBuffer()
        self.current.beside = Counter({self._reference: 0})
        for row in rows:
            self._reference.add(row)

    def replace_estimate(self, rows: Iterable[PoseSample]) -> None:
        self.current = self._whole = self._new_run(self.current.number)
        for row in rows:
            self._add(row)

    def flush(self) -> None:
        """At the end, a row that is still held back can only have been late."""
        if row := self._held.pop("reference", None):
            self._reference.add(row)
        if row := self._held.pop("estimate", None):
            self._add(row)

    def _new_run(self, number: int) -> Run:
        return Run(number, Resets(self._join), Counter({self._reference: 0}))

    def _add(self, row: PoseSample) -> None:
        self.current.estimate.add(self.current.resets.check(row))
        self.current.beside[self._reference] += 1

    def _release(self, side: str, stream: PoseBuffer, row: PoseSample) -> tuple[bool, list[PoseSample]]:
        """One old stamp may be a stray, so it is held until the next shows whether time went back."""
        held = self._held.pop(side, None)
        earlier = [held] if held else []
        if not stream.is_behind(row.stamp):
            return False, [*earlier, row]
        if held and held.stamp < row.stamp:
            return True, [held, row]
        self._held[side] = row
        return False, earlier
