"""An IMU's calibration, noise model and samples."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from p365_core.geometry.arrays import Bools, Floats, Ints
from p365_core.geometry.stamps import SECOND
from p365_core.geometry.trajectory import GAP_STEPS, median_step

GRAVITY = 9.80665  # m/s^2
_MIN_GAP_NS = 0.025 * SECOND  # drivers drop a few samples at a time, and hands do little in that time


@dataclass(frozen=True)
class ImuNoise:
    """Continuous-time noise densities, as in Kalibr's file: white noise, and the random walk of the biases.

    The defaults suit a consumer MEMS part, with room for the scale and axis errors that are not modelled.
    """

    gyro_density: float = 5e-4  # rad/s/sqrt(Hz)
    accel_density: float = 1e-2  # m/s^2/sqrt(Hz)
    gyro_walk: float = 5e-5  # rad/s^2/sqrt(Hz)
    accel_walk: float = 3e-3  # m/s^3/sqrt(Hz)


@dataclass(frozen=True, eq=False)
class Imu:
    """The calibration of a rig's IMU. A field is None if the calibration does not give it.

    `rig_from_imu` is (4, 4). `offset` is the seconds to add to the IMU's stamps to reach the
    first camera's clock.
    """

    rig_from_imu: Floats | None = None
    offset: float | None = None
    noise: ImuNoise = field(default_factory=ImuNoise)
    topic: str | None = None


@dataclass(frozen=True, eq=False)
class ImuSamples:
    """Angular velocity (n, 3) in rad/s and specific force (n, 3) in m/s^2, in the IMU's axes, at `stamps`."""

    stamps: Ints
    gyro: Floats
    force: Floats

    def __len__(self) -> int:
        return len(self.stamps)

    @property
    def joined(self) -> Bools:
        """For each step (n - 1,), whether it is short enough to integrate across. The others are gaps."""
        return np.asarray(np.diff(self.stamps) <= max(GAP_STEPS * median_step(self.stamps), _MIN_GAP_NS))

    def shifted(self, seconds: float) -> ImuSamples:
        """The same samples with `seconds` added to their stamps."""
        return ImuSamples(self.stamps + round(seconds * SECOND), self.gyro, self.force)
