"""A body's orientation over time, whether a tracker, a gyro or a video measured it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Bools, Floats, Ints
from p365_core.geometry.stamps import SECOND
from p365_core.geometry.trajectory import Trajectory, gap_free_steps, median_step
from p365_core.sensors.imu import ImuSamples
from p365_core.sync.settings import SETTINGS


@dataclass(frozen=True, eq=False)
class Attitude:
    """Quaternions `world_from_body` (n, 4) with continuous signs, at increasing `stamps` (n,).

    `joined` (n - 1,) is False for each step that is a gap, across which the rotation is unknown.
    `samples` are those that were integrated, for a gyro. All methods take seconds since the first stamp.
    """

    stamps: Ints
    world_from_body: Floats
    joined: Bools
    samples: ImuSamples | None = None

    @classmethod
    def from_trajectory(cls, trajectory: Trajectory) -> Attitude:
        stamps, rotations = trajectory.stamps, poses.quaternion_from_rotation(trajectory.world_from_body)
        joined = gap_free_steps(stamps) | (np.diff(stamps) <= SETTINGS.min_pose_gap_s * SECOND)
        return cls(stamps, poses.with_continuous_signs(rotations) if len(stamps) else rotations, joined)

    @classmethod
    def from_gyro(cls, samples: ImuSamples, bias: Floats | None = None) -> Attitude:
        """Integrate a gyro's rates, less `bias` (3,) in rad/s, by the trapezoidal rule."""
        rates, joined = samples.gyro if bias is None else samples.gyro - bias, samples.joined
        steps = (rates[1:] + rates[:-1]) * (joined * np.diff(samples.stamps) / (2 * SECOND))[:, None]
        return cls(samples.stamps, poses.accumulate_rotations(steps), joined, samples)

    @cached_property
    def seconds(self) -> Floats:
        """The stamps (n,) as seconds since the first."""
        return np.asarray((self.stamps - self.stamps[0]) / SECOND)

    @cached_property
    def step(self) -> float:
        """The sampling period in seconds."""
        return median_step(self.stamps) / SECOND

    def covers(self, start: Floats, end: Floats) -> Bools:
        """Whether each interval from `start` to `end` (m,) lies within the stamps and holds no gap."""
        first = np.searchsorted(self.seconds, start, "right") - 1
        last = np.searchsorted(self.seconds, end)
        inside = (first >= 0) & (last < len(self.stamps))
        return np.asarray(inside & (self._gaps_before[first] == self._gaps_before[np.where(inside, last, 0)]))

    def rotation_vectors(self, start: Floats, end: Floats) -> Floats:
        """The rotation (m, 3) over each interval, in radians in the body's axes."""
        return poses.relative_rotation_vector(self.at(start), self.at(end))

    def at(self, seconds: Floats) -> Floats:
        """The unit quaternions (m, 4) at any times (m,)."""
        interpolated = self.interpolate(self.world_from_body, seconds)
        return np.asarray(interpolated / np.linalg.norm(interpolated, axis=1, keepdims=True))

    def interpolate(self, values: Floats, seconds: Floats) -> Floats:
        """Cubic Hermite interpolation (m, k) of any `values` (n, k) that are given at these stamps.

        Linear interpolation between slow samples would bias a clock offset.
        """
        before = (np.searchsorted(self.seconds, seconds, "right") - 1).clip(0, len(self.stamps) - 2)
        duration = (self.seconds[before + 1] - self.seconds[before])[:, None]
        t = ((seconds - self.seconds[before])[:, None] / duration).clip(0, 1)
        start, change = values[before], values[before + 1] - values[before]
        leaving, arriving = (
            self._slopes(values, index) * duration - change for index in (before, before + 1)
        )
        return np.asarray(start + t * (change + (1 - t) * ((1 - t) * leaving - t * arriving)))

    def intervals(self, window: float, limit: int) -> tuple[Floats, Floats]:
        """Starts and ends (m,) of gap-free intervals about `window` seconds long, on this signal's stamps.

        They overlap by three quarters, or by less if there would be more than about `limit` of them.
        """
        spacing = max(window / 4, len(self.stamps) * self.step / limit)
        start = self.seconds[np.unique(self.seconds // spacing, return_index=True)[1]]
        last = np.searchsorted(self.seconds, start + max(window - self.step / 2, 1e-6))
        end = self.seconds[last.clip(0, len(self.stamps) - 1)]
        complete = (last < len(self.stamps)) & self.covers(start, end)
        return start[complete], end[complete]

    @cached_property
    def _gaps_before(self) -> Ints:
        return np.cumsum(np.r_[False, ~self.joined])

    def _slopes(self, values: Floats, index: Ints) -> Floats:
        """Central differences per second, or one-sided ones beside a gap."""
        before = index - ((index > 0) & self.joined[index - 1])
        after = index + ((index < len(self.joined)) & self.joined[index.clip(0, len(self.joined) - 1)])
        duration = (self.seconds[after] - self.seconds[before]).clip(1e-9)
        return np.asarray((values[after] - values[before]) / duration[:, None])
