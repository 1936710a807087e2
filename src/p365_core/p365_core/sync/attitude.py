"""How a body turned over time, whether a tracker, a gyro or a video saw it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from p365_core.geometry import poses, quaternions
from p365_core.geometry.arrays import Bools, Floats, Ints
from p365_core.geometry.stamps import SECOND
from p365_core.geometry.trajectory import Trajectory, gap_free_steps, median_step
from p365_core.sensors.imu import ImuSamples

_SHORTEST_GAP = 0.11 * SECOND  # between poses


@dataclass(frozen=True, eq=False)
class Attitude:
    """Quaternions (n, 4) at increasing stamps. Nothing is known of a step that is not `joined`.

    `samples` are those that were integrated, for a gyro. Methods take seconds since the first stamp.
    """

    stamps: Ints
    world_from_body: Floats
    joined: Bools
    samples: ImuSamples | None = None

    @classmethod
    def from_trajectory(cls, trajectory: Trajectory) -> Attitude:
        stamps, turned = trajectory.stamps, poses.quaternion_from_rotation(trajectory.world_from_body)
        joined = gap_free_steps(stamps) | (np.diff(stamps) <= _SHORTEST_GAP)
        return cls(stamps, quaternions.continuous(turned) if len(stamps) else turned, joined)

    @classmethod
    def from_gyro(cls, samples: ImuSamples, bias: Floats | None = None) -> Attitude:
        rates, joined = samples.gyro if bias is None else samples.gyro - bias, samples.joined
        steps = (rates[1:] + rates[:-1]) * (joined * np.diff(samples.stamps) / (2 * SECOND))[:, None]
        return cls(samples.stamps, quaternions.chain(steps), joined, samples)

    @cached_property
    def seconds(self) -> Floats:
        return np.asarray((self.stamps - self.stamps[0]) / SECOND)

    @cached_property
    def step(self) -> float:
        return median_step(self.stamps) / SECOND

    def covers(self, start: Floats, end: Floats) -> Bools:
        """Which spans lie within the stamps and hold no gap."""
        first = np.searchsorted(self.seconds, start, "right") - 1
        last = np.searchsorted(self.seconds, end)
        inside = (first >= 0) & (last < len(self.stamps))
        return np.asarray(inside & (self._runs[first] == self._runs[np.where(inside, last, 0)]))

    def turns(self, start: Floats, end: Floats) -> Floats:
        """The rotation vector over each span, in the body's axes."""
        return quaternions.turn(self.at(start), self.at(end))

    def at(self, seconds: Floats) -> Floats:
        found = self.between(self.world_from_body, seconds)
        return np.asarray(found / np.linalg.norm(found, axis=1, keepdims=True))

    def between(self, values: Floats, seconds: Floats) -> Floats:
        """Any `values` (n, k) at these stamps, by cubics: lines between slow samples would delay a motion."""
        before = (np.searchsorted(self.seconds, seconds, "right") - 1).clip(0, len(self.stamps) - 2)
        length = (self.seconds[before + 1] - self.seconds[before])[:, None]
        share = ((seconds - self.seconds[before])[:, None] / length).clip(0, 1)
        start, change = values[before], values[before + 1] - values[before]
        leaving, arriving = (self._slopes(values, index) * length - change for index in (before, before + 1))
        return np.asarray(start + share * (change + (1 - share) * ((1 - share) * leaving - share * arriving)))

    def spans(self, window: float, most: int) -> tuple[Floats, Floats]:
        """Starts and ends, on this signal's own stamps, about `window` long and overlapping by 3/4."""
        spacing = max(window / 4, len(self.stamps) * self.step / most)
        start = self.seconds[np.unique(self.seconds // spacing, return_index=True)[1]]
        last = np.searchsorted(self.seconds, start + max(window - self.step / 2, 1e-6))
        end = self.seconds[last.clip(0, len(self.stamps) - 1)]
        whole = (last < len(self.stamps)) & self.covers(start, end)
        return start[whole], end[whole]

    @cached_property
    def _runs(self) -> Ints:
        return np.cumsum(np.r_[False, ~self.joined])

    def _slopes(self, values: Floats, index: Ints) -> Floats:
        before = index - ((index > 0) & self.joined[index - 1])
        after = index + ((index < len(self.joined)) & self.joined[index.clip(0, len(self.joined) - 1)])
        length = (self.seconds[after] - self.seconds[before]).clip(1e-9)
        return np.asarray((values[after] - values[before]) / length[:, None])
