"""One side's poses, kept in the order of their stamps however they arrive."""

import math
from array import array
from bisect import bisect_left
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from p365_core.formats.trajectories.track import Track, assemble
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
class Row:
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


class Stream:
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

    def add(self, row: Row) -> None:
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
        return assemble(rows, "topic", source)

    def _checked(self, values: Values) -> Values:
        length = math.hypot(*values[3:])
        if not (1e-6 < length < _LARGEST and math.hypot(*values[:3]) < _LARGEST):
            return LOST
        if abs(length - 1) > _ROUNDING:
            self.left_out["a quaternion that is not of length 1"] += 1
            return LOST
        return values
