"""How a simulated rig moves. A motion is a smooth function, so it has a pose at any instant.

MERGED: What an IMU on the rig measures.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats
from p365_core.geometry.stamps import SECOND
from p365_core.sensors.imu import GRAVITY, Imu, ImuSamples

Motion = Callable[[Floats], Floats]  # seconds (n,) -> world_from_rig (n, 4, 4)

# Rows of (hertz, amplitude): a slow drift, the sway of each stride, the bounce of each step, and tremor.
_ALONG = ((0.11, 0.15), (0.37, 0.02), (1.8, 0.005), (8.0, 0.0001))  # metres
_ACROSS = ((0.07, 0.15), (0.29, 0.04), (0.9, 0.02), (9.0, 0.0001))
_UP = ((0.09, 0.06), (0.41, 0.015), (1.8, 0.014), (7.0, 0.0001))
_TURN = ((0.13, 0.06), (0.47, 0.02), (0.9, 0.012), (1.8, 0.005), (8.5, 0.0005))  # radians
_GLANCE = ((0.21, 0.22),)
_FASTEST_CIRCLING = 0.6  # radians per second
RAMP = 1.0  # seconds from either end of a stride round a ring to half its speed

# Upright and looking along the world's -x, which is inwards at the start of the circle.
_WORLD_FROM_UPRIGHT = np.array([[0.0, 0.0, -1.0], [1.0, 0.0, 0.0], [0.0, -1.0, 0.0]])


def walk(
    seed: int = 0, *, radius: float = 1.0, height: float = 1.0, speed: float = 0.7, tilt: float = 0.0
) -> Motion:
    """A hand-held walk round the origin, with the rig tilted down by `tilt` radians.

    A tilted rig glances about but keeps facing inwards; `atan(height / radius)` points it at the origin.
    An upright rig, for a 360 camera, turns against the walk, so boards cross its whole image and its seam.
    """
    random = np.random.default_rng([seed, 1])
    along, across, up, glance = (_waves(rows, random) for rows in (_ALONG, _ACROSS, _UP, _GLANCE))
    turns = [_waves(_TURN, random) for _ in range(3)]
    start, rate = random.uniform(0, 2 * np.pi), min(speed / radius, _FASTEST_CIRCLING)
    pan, pan_rate = (0.0, 0.0) if tilt else (random.uniform(0, 2 * np.pi), -1.5 * rate)
    held = _WORLD_FROM_UPRIGHT @ poses.rotation_from_vector([-tilt, 0.0, 0.0])

    def world_from_rig(seconds: Floats) -> Floats:
        seconds = np.asarray(seconds, float)
        shake = poses.rotation_from_vector(np.stack([turn(seconds) for turn in turns], -1))
        rotation = _yaw(pan + pan_rate * seconds + glance(seconds)) @ held @ shake
        position = np.stack([radius + across(seconds), along(seconds), height + up(seconds)], -1)
        return poses.compose(_yaw(start + rate * seconds)) @ poses.compose(rotation, position)

    return world_from_rig


def ring_walk(length: float, speed: float, seed: int = 0) -> Motion:
    """Once round a ring of that length, from rest to rest, with an upright 360 camera at head height."""
    random = np.random.default_rng([seed, 5])
    along, across, up, glance = (_waves(rows, random) for rows in (_ALONG, _ACROSS, _UP, _GLANCE))
    turns = [_waves(_TURN, random) for _ in range(3)]
    radius, duration = length / (2 * np.pi), length / speed + 2 * RAMP

    def world_from_rig(seconds: Floats) -> Floats:
        seconds = np.asarray(seconds, float)
        started, stopped = (np.logaddexp(0, 4 * (seconds - at)) / 4 for at in (RAMP, duration - RAMP))
        shake = poses.rotation_from_vector(np.stack([turn(seconds) for turn in turns], -1))
        rotation = _yaw(glance(seconds) - np.pi / 2) @ _WORLD_FROM_UPRIGHT @ shake
        position = np.stack([radius + across(seconds), along(seconds), 1.6 + up(seconds)], -1)
        return poses.compose(_yaw(speed * (started - stopped) / radius)) @ poses.compose(rotation, position)

    return world_from_rig


def still(world_from_rig: Floats) -> Motion:
    """A rig on a tripod."""
    return lambda seconds: np.tile(world_from_rig, (len(seconds), 1, 1))


def _yaw(angles: Floats) -> Floats:
    return poses.rotation_from_vector(np.multiply.outer(angles, [0.0, 0.0, 1.0]))


def _waves(rows: tuple[tuple[float, float], ...], random: np.random.Generator) -> Callable[[Floats], Floats]:
    """A sum of sines near the given frequencies, in random phase."""
    hertz, amplitudes = np.transpose(rows)
    rates = 2 * np.pi * hertz * random.uniform(0.9, 1.1, len(rows))
    phases = random.uniform(0, 2 * np.pi, len(rows))
    return lambda seconds: np.sin(np.multiply.outer(seconds, rates) + phases) @ amplitudes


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
