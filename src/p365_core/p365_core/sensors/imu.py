"""An inertial sensor, and what it measured."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from p365_core.geometry.arrays import Bools, Floats, Ints
from p365_core.geometry.stamps import SECOND
from p365_core.geometry.trajectory import GAP_STEPS, median_step

GRAVITY = 9.80665
_SHORTEST_HOLE = 0.025 * SECOND  # drivers drop a few samples at a time, and hands do little in that time


@dataclass(frozen=True)
class ImuNoise:
    """By root hertz, as in Kalibr's file: white noise, and the random walk of the biases.

    The defaults are a consumer MEMS part's, with room for the scale and axis errors that we do not model.
    """

    gyro_density: float = 5e-4  # rad/s
    accel_density: float = 1e-2  # m/s^2
    gyro_walk: float = 5e-5
    accel_walk: float = 3e-3


@dataclass(frozen=True, eq=False)
class Imu:
    """What a calibration says of the rig's IMU; None where it says nothing.

    `offset` is the seconds to add to the IMU's stamps to reach the first camera's clock.
    """

    rig_from_imu: Floats | None = None
    offset: float | None = None
    noise: ImuNoise = field(default_factory=ImuNoise)
    topic: str | None = None


@dataclass(frozen=True, eq=False)
class ImuSamples:
    """Angular velocity (n, 3) in rad/s and specific force (n, 3) in m/s^2, at increasing stamps."""

    stamps: Ints
    gyro: Floats
    force: Floats

    def __len__(self) -> int:
        return len(self.stamps)

    @property
    def joined(self) -> Bools:
        """For each step, whether it is short enough to integrate across. The others are holes."""
        return np.asarray(np.diff(self.stamps) <= max(GAP_STEPS * median_step(self.stamps), _SHORTEST_HOLE))

    def shifted(self, seconds: float) -> ImuSamples:
        return ImuSamples(self.stamps + round(seconds * SECOND), self.gyro, self.force)
