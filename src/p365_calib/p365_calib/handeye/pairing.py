"""The hand's and the eye's poses at the same instants."""

from dataclasses import dataclass

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Bools, Floats
from p365_core.geometry.stamps import SECOND
from p365_core.geometry.trajectory import Trajectory, nearest_indices
from p365_core.sync.attitude import Attitude

_MOST_PAIRS = 20_000
_SAME_INSTANT = 1e-6  # seconds


@dataclass(frozen=True)
class Clock:
    """HAND's stamp is EYE's, plus `offset` seconds, plus `drift` times the time since EYE's `middle`."""

    offset: float
    drift: float = 0.0
    middle: int = 0


@dataclass(frozen=True, eq=False)
class Pairs:
    """`seconds` count from the eye's first stamp."""

    seconds: Floats
    base_from_hand: Floats
    target_from_eye: Floats


class Stream:
    """A trajectory at any of its seconds."""

    def __init__(self, trajectory: Trajectory) -> None:
        self.trajectory, self.attitude = trajectory, Attitude.from_trajectory(trajectory)

    def at(self, seconds: Floats) -> Floats:
        rotations = poses.rotation_from_quaternion(self.attitude.at(seconds))
        return poses.compose(rotations, self.attitude.interpolate(self.trajectory.positions, seconds))

    def has(self, seconds: Floats) -> Bools:
        stamps = self.attitude.stamps - self.attitude.stamps[0]
        own = self.attitude.seconds[nearest_indices(stamps, np.round(seconds * SECOND).astype(np.int64))]
        return np.asarray(self.attitude.covers(seconds, seconds) | (np.abs(own - seconds) < _SAME_INSTANT))


class Pairing:
    """The slower stream keeps its poses, and the faster one is interpolated."""

    def __init__(self, hand: Trajectory, eye: Trajectory, clock: Clock) -> None:
        self.hand, self.eye, self._drift = Stream(hand), Stream(eye), clock.drift
        first = int(eye.stamps[0])
        self._lag = (
            first - int(hand.stamps[0]) + clock.drift * (first - clock.middle)
        ) / SECOND + clock.offset
        self._on_eye = self.eye.attitude.step >= 0.9 * self.hand.attitude.step
        slow, self._fast = (self.eye, self.hand) if self._on_eye else (self.hand, self.eye)
        kept = np.flatnonzero(self._fast.has(self._other(slow.attitude.seconds, 0.0)))
        kept = kept[:: len(kept) // _MOST_PAIRS + 1]
        self._seconds, self._poses = slow.attitude.seconds[kept], slow.trajectory.world_from_body[kept]
        # A slope over several samples does not share their noise, which would pull the offset between them.
        self.nudge = max(self._fast.attitude.step, 0.025)

    def __len__(self) -> int:
        return len(self._seconds)

    def pairs(self, shift: float = 0.0) -> Pairs:
        """With `shift` seconds added to the clock's offset."""
        other = self._other(self._seconds, shift)
        if self._on_eye:
            return Pairs(self._seconds, self._fast.at(other), self._poses)
        return Pairs(other, self._poses, self._fast.at(other))

    def hand_seconds(self, eye_seconds: Floats) -> Floats:
        return eye_seconds * (1 + self._drift) + self._lag

    def _other(self, seconds: Floats, shift: float) -> Floats:
        return (
            self.hand_seconds(seconds) + shift
            if self._on_eye
            else (seconds - self._lag - shift) / (1 + self._drift)
        )
