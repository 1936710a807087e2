"""What an IMU on the rig measures."""

from dataclasses import dataclass

import numpy as np

from p365_capture.simulation.motion import Motion
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats
from p365_core.geometry.stamps import SECOND
from p365_core.sensors.imu import GRAVITY, Imu, ImuSamples

_STEP = 2e-4  # seconds, for central differences

# Askew and off centre, so that a solver which ignores the mounting cannot pass.
RIG_FROM_IMU = poses.compose(poses.rotation_from_vector([1.25, -1.17, 1.2]), [0.012, 0.025, -0.015])


@dataclass(frozen=True)
class ImuErrors:
    """White noise by root hertz, and the spread of a constant bias: typical of a consumer MEMS part."""

    gyro_density: float = 2e-4  # rad/s
    accel_density: float = 2e-3  # m/s^2
    gyro_bias: float = 5e-4
    accel_bias: float = 0.01


def exact_imu(motion: Motion, rig_from_imu: Floats, seconds: Floats) -> tuple[Floats, Floats]:
    """Angular velocity and specific force (n, 3), in the IMU's axes. At rest, the force points up."""
    before, now, after = (motion(seconds + step) @ rig_from_imu for step in (-_STEP, 0.0, _STEP))
    gyro = poses.vector_from_rotation(poses.invert(before) @ after) / (2 * _STEP)
    acceleration = (before - 2 * now + after)[:, :3, 3] / _STEP**2
    return gyro, np.einsum("nji,nj->ni", now[:, :3, :3], acceleration + np.array([0.0, 0.0, GRAVITY]))


class SimulatedImu:
    """An IMU that samples at `rate` hertz. `sigmas` are those of one gyro and one accelerometer sample."""

    def __init__(self, rig_from_imu: Floats, rate: float, errors: ImuErrors, seed: int = 0) -> None:
        self._rig_from_imu, self._random = rig_from_imu, np.random.default_rng([seed, 4])
        self.sigmas = np.array([errors.gyro_density, errors.accel_density]) * np.sqrt(rate)
        self.biases = self._random.normal(size=(2, 3)) * [[errors.gyro_bias], [errors.accel_bias]]

    def measure(self, motion: Motion, seconds: Floats) -> tuple[Floats, Floats]:
        """As `exact_imu`, with bias and fresh noise."""
        noise = self._random.normal(size=(len(seconds), 2, 3)) * self.sigmas[:, None] + self.biases
        gyro, force = exact_imu(motion, self._rig_from_imu, seconds)
        return gyro + noise[:, 0], force + noise[:, 1]


def simulate_imu(
    motion: Motion,
    imu: Imu,
    span: tuple[float, float],
    rate: float = 200.0,
    seed: int = 0,
    errors: ImuErrors | None = None,
) -> ImuSamples:
    """Noisy samples through `span`, which is in seconds on the camera's clock. Stamps are on the IMU's."""
    stamps = np.rint(np.arange(np.floor(span[0] * rate), np.ceil(span[1] * rate) + 1) / rate * SECOND)
    sensor = SimulatedImu(
        RIG_FROM_IMU if imu.rig_from_imu is None else imu.rig_from_imu, rate, errors or ImuErrors(), seed
    )
    lag = round((imu.offset or 0.0) * SECOND)
    return ImuSamples(stamps.astype(np.int64) - lag, *sensor.measure(motion, stamps / SECOND))
