"""Noticing that an estimate has started again from its origin."""

import math

import numpy as np

from p365_core.geometry.arrays import Floats
from p365_eval.live.stream import LOST, Row, pose_from, values_of

_LEAST_LEAP = 0.05  # metres
_LEAP_STEPS = 5  # times as far as it would have gone at its recent speed
_NEAR = 0.2  # of the distance from the origin before the leap
_UNTURNED = math.cos(math.radians(20) / 2)


class Resets:
    """With `join`, what follows a reset goes on from the last pose before it."""

    def __init__(self, join: bool) -> None:
        self.stamps: list[int] = []
        self._join = join
        self._last: Row | None = None
        self._speed = 0.0  # metres a nanosecond
        self._first_from_current: Floats | None = None

    def check(self, row: Row) -> Row:
        """The row as it is to be scored."""
        if not 0 < math.hypot(*row.values[3:]) < math.inf or not all(map(math.isfinite, row.values)):
            return row
        last = self._last
        if last and not any(row.values[:6]) and any(last.values[:6]):
            # Some systems send the identity while lost. Only the next pose tells whether this is a reset.
            return Row(row.stamp, LOST) if self._join else row
        if last is None or row.stamp > last.stamp:
            self._last = row
        if last and row.stamp > last.stamp:
            self._compare(last, row)
        if self._first_from_current is None:
            return row
        return Row(row.stamp, values_of(self._first_from_current @ pose_from(np.array(row.values))))

    def _compare(self, last: Row, row: Row) -> None:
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
