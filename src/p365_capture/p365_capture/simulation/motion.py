"""How a simulated rig moves, and what an IMU on it measures.

A motion is a smooth function of time, so it has a pose at any instant: for each row of a rolling shutter, and
for the central differences that give the IMU's rates.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.ndimage import gaussian_filter1d

from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats
from p365_core.geometry.stamps import SECOND
from p365_core.sensors.imu import GRAVITY, Imu, ImuSamples

Motion = Callable[[Floats], Floats]  # seconds (n,) -> world_from_rig (n, 4, 4)

# Rows of (hertz, amplitude): a slow drift, the sway of each stride, the bounce of each step, and tremor.
_ALONG = ((0.11, 0.15), (0.37, 0.02), (1.8, 0.005), (8.0, 0.0001))  # metres
_ACROSS = ((0.07, 0.15), (0.29, 0.04), (0.9, 0.02), (9.0, 0.0001))
_UP = ((0.09, 0.06), (0.41, 0.015), (1.8, 0.014), (7.0, 0.0001))
_SHAKE = ((0.13, 0.06), (0.47, 0.02), (0.9, 0.012), (1.8, 0.005), (8.5, 0.0005))  # radians
_GLANCE = ((0.21, 0.22),)
_SPEED_M_PER_S, _MAX_CIRCLING_RAD_PER_S = 0.7, 0.6
_TURN_RAD_PER_S, _ROUTE_STEP_S, _ROUTE_SMOOTHING_S = 1.2, 0.05, 0.4

# Upright and looking along the world's -x, which is inwards at the start of the circle.
WORLD_FROM_UPRIGHT = np.array([[0.0, 0.0, -1.0], [1.0, 0.0, 0.0], [0.0, -1.0, 0.0]])

# Rotated and off centre, so that a solver which ignores the IMU's mounting cannot pass.
RIG_FROM_IMU = poses.compose(poses.rotation_from_vector([1.25, -1.17, 1.2]), [0.012, 0.025, -0.015])
_DIFFERENCE_STEP_S = 2e-4


def walk(seed: int = 0, *, radius: float = 1.0, height: float = 1.0, tilt: float = 0.0) -> Motion:
    """A hand-held walk round the origin, with the rig tilted down by `tilt` radians.

    A tilted rig glances about but keeps facing inwards; `atan(height / radius)` points it at the origin.
    An upright rig, for a 360 camera, turns against the walk, so boards cross its whole image and its seam.
    """
    rng = np.random.default_rng([seed, 1])
    carried = hand_held(rng, radius, height)
    start, rate = rng.uniform(0, 2 * np.pi), min(_SPEED_M_PER_S / radius, _MAX_CIRCLING_RAD_PER_S)
    pan, pan_rate = (0.0, 0.0) if tilt else (rng.uniform(0, 2 * np.pi), -1.5 * rate)
    world_from_tilted = WORLD_FROM_UPRIGHT @ poses.rotation_from_vector([-tilt, 0.0, 0.0])

    def world_from_rig(seconds: Floats) -> Floats:
        seconds = np.asarray(seconds, float)
        return carried(seconds, start + rate * seconds, pan + pan_rate * seconds, world_from_tilted)

    return world_from_rig


def resampled_route(route: Floats, spacing: float) -> Floats:
    """Evenly spaced points (n, 2) along a line through `route` (m, 2), at most `spacing` metres apart."""
    travelled = np.append(0, np.linalg.norm(np.diff(route, axis=0), axis=1).cumsum())
    wanted = np.linspace(0, travelled[-1], int(travelled[-1] / spacing) + 2)
    return np.column_stack([np.interp(wanted, travelled, axis) for axis in route.T])


def along_route(route: Floats, height: float, tilt: float, seed: int = 0) -> tuple[Motion, float]:
    """A hand-held walk through the points `route` (m, 2), and the seconds that it takes.

    The rig faces forwards, `height` metres up and tilted down by `tilt` radians. The walker slows to turn.
    """
    points = resampled_route(route, _SPEED_M_PER_S * _ROUTE_STEP_S)
    steps = np.gradient(points, axis=0)
    headings = np.unwrap(np.arctan2(steps[:, 1], steps[:, 0]))
    headings = gaussian_filter1d(headings, _ROUTE_SMOOTHING_S / _ROUTE_STEP_S / 2, mode="nearest")
    times = np.append(0, np.hypot(_ROUTE_STEP_S, np.diff(headings) / _TURN_RAD_PER_S).cumsum())
    knots = np.arange(-1, times[-1] + 1, _ROUTE_STEP_S)
    values = np.column_stack([np.interp(knots, times, each) for each in (*points.T, headings)])
    path = CubicSpline(
        knots, gaussian_filter1d(values, _ROUTE_SMOOTHING_S / _ROUTE_STEP_S, 0, mode="nearest")
    )
    carried = hand_held(np.random.default_rng([seed, 1]), 0.0, height)
    world_from_tilted = WORLD_FROM_UPRIGHT @ poses.rotation_from_vector([-tilt, 0.0, 0.0])

    def world_from_rig(seconds: Floats) -> Floats:
        seconds = np.asarray(seconds, float)
        x, y, heading = path(seconds.clip(knots[0], knots[-1])).T
        swayed = carried(seconds, heading + np.pi, 0 * seconds, world_from_tilted)
        return np.asarray(poses.compose(np.eye(3), np.column_stack([x, y, 0 * x])) @ swayed)

    return world_from_rig, float(times[-1])


def hand_held(
    rng: np.random.Generator, radius: float, height: float
) -> Callable[[Floats, Floats, Floats, Floats], Floats]:
    """A function that gives `world_from_rig` (n, 4, 4) on a circle, with a walker's sway and shake.

    It takes the seconds (n,), the angles (n,) round the circle and of the rig's pan in radians, and the
    rig's rotation (3, 3) at rest.
    """
    along, across, up, glance = (_sum_of_sines(rows, rng) for rows in (_ALONG, _ACROSS, _UP, _GLANCE))
    shakes = [_sum_of_sines(_SHAKE, rng) for _ in range(3)]

    def world_from_rig(seconds: Floats, azimuth: Floats, pan: Floats, at_rest: Floats) -> Floats:
        shake = poses.rotation_from_vector(np.stack([axis_shake(seconds) for axis_shake in shakes], -1))
        rotation = _yaw(pan + glance(seconds)) @ at_rest @ shake
        position = np.stack([radius + across(seconds), along(seconds), height + up(seconds)], -1)
        return poses.compose(_yaw(azimuth)) @ poses.compose(rotation, position)

    return world_from_rig


def _yaw(angles: Floats) -> Floats:
    return poses.rotation_from_vector(np.multiply.outer(angles, [0.0, 0.0, 1.0]))


def _sum_of_sines(
    rows: tuple[tuple[float, float], ...], rng: np.random.Generator
) -> Callable[[Floats], Floats]:
    """A function of seconds: sines near the rows' (hertz, amplitude), in random phase."""
    hertz, amplitudes = np.transpose(rows)
    rates = 2 * np.pi * hertz * rng.uniform(0.9, 1.1, len(rows))
    phases = rng.uniform(0, 2 * np.pi, len(rows))
    return lambda seconds: np.sin(np.multiply.outer(seconds, rates) + phases) @ amplitudes


@dataclass(frozen=True)
class ImuErrors:
    """White noise densities, and the sigmas of constant biases. The defaults suit a consumer MEMS part."""

    gyro_density: float = 2e-4  # rad/s/sqrt(Hz)
    accel_density: float = 2e-3  # m/s^2/sqrt(Hz)
    gyro_bias: float = 5e-4  # rad/s
    accel_bias: float = 0.01  # m/s^2


def exact_imu(motion: Motion, rig_from_imu: Floats, seconds: Floats) -> tuple[Floats, Floats]:
    """Angular velocity (n, 3) in rad/s and specific force (n, 3) in m/s^2, by central differences.

    Both are in the IMU's axes, at the times `seconds` (n,). At rest, the force points up.
    """
    before, now, after = (
        motion(seconds + step) @ rig_from_imu for step in (-_DIFFERENCE_STEP_S, 0.0, _DIFFERENCE_STEP_S)
    )
    gyro = poses.vector_from_rotation(poses.invert(before) @ after) / (2 * _DIFFERENCE_STEP_S)
    acceleration = (before - 2 * now + after)[:, :3, 3] / _DIFFERENCE_STEP_S**2
    return gyro, np.einsum("nji,nj->ni", now[:, :3, :3], acceleration + np.array([0.0, 0.0, GRAVITY]))


class SimulatedImu:
    """An IMU that samples at `rate` hertz. `sigmas` are those of one gyro and one accelerometer sample."""

    def __init__(self, rig_from_imu: Floats, rate: float, errors: ImuErrors, seed: int = 0) -> None:
        self._rig_from_imu, self._rng = rig_from_imu, np.random.default_rng([seed, 4])
        self.sigmas = np.array([errors.gyro_density, errors.accel_density]) * np.sqrt(rate)
        self.biases = self._rng.normal(size=(2, 3)) * [[errors.gyro_bias], [errors.accel_bias]]

    def measure(self, motion: Motion, seconds: Floats) -> tuple[Floats, Floats]:
        """As `exact_imu`, with bias and fresh noise."""
        noise = self._rng.normal(size=(len(seconds), 2, 3)) * self.sigmas[:, None] + self.biases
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
