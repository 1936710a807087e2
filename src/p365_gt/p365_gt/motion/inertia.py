"""The IMU's part of the bundle: GTSAM's preintegrated factors, and the sensor's own unknowns."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import gtsam
import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Bools, Floats, Ints
from p365_core.geometry.stamps import SECOND
from p365_core.geometry.trajectory import median_step
from p365_core.sensors.imu import GRAVITY, ImuNoise, ImuSamples
from p365_gt.motion.chain import Terms
from p365_gt.motion.imu_loading import ImuRecording
from p365_gt.motion.knots import BIAS, SPEED, TURN, Knots, States
from p365_gt.motion.links import Links, pinned
from p365_gt.observations.preintegration import preintegrate

# The shared unknowns: a tilt of gravity, a twist of the IMU on the rig, and its clock's offset and drift.
TILT, MOUNT, LEVER, OFFSET, DRIFT, SIZE = slice(0, 2), slice(2, 8), slice(5, 8), 8, 9, 10
_BIAS_SIGMAS = np.repeat([0.2, 0.1], 3)  # m/s^2, rad/s
_MEASURED_LEVER, _UNKNOWN_LEVER = 0.005, 0.15  # m
_HALF_WINDOW = 0.008  # s: the rates at a knot are means over a readout or so


@dataclass(frozen=True, eq=False)
class Inertia:
    """`level_from_world` is a rotation that makes z point up.

    A stamp t of the IMU is `t + offset + drift * (t - middle)` on the rig's clock.
    `moved` is the sum of the steps so far, which `sigmas` hold towards zero.
    """

    samples: ImuSamples
    noise: ImuNoise
    rig_from_imu: Floats
    level_from_world: Floats
    offset: float
    drift: float
    middle: int
    moved: Floats
    sigmas: Floats

    @classmethod
    def start(cls, inertial: ImuRecording, stamps: Ints, world_from_rig: Floats) -> Inertia:
        """From a mounted IMU and the posed frames. The mean specific force points up."""
        imu, samples = inertial.imu, inertial.on_rig_clock
        assert imu.rig_from_imu is not None and imu.offset is not None
        inside = (stamps >= samples.stamps[0]) & (stamps <= samples.stamps[-1])
        forces = _means(samples, samples.force, stamps[inside], 0.05)
        up = ((world_from_rig[inside] @ imu.rig_from_imu)[:, :3, :3] @ forces[..., None]).sum(0)[:, 0]
        lever = _MEASURED_LEVER if imu.rig_from_imu[:3, 3].any() else _UNKNOWN_LEVER
        sigmas = np.array([1, 1, *[np.radians(2)] * 3, *[lever] * 3, 0.02, 5e-5])
        middle = int(stamps[len(stamps) // 2])
        return cls(
            inertial.samples,
            imu.noise,
            imu.rig_from_imu,
            levelling(up),
            imu.offset,
            0.0,
            middle,
            0 * sigmas,
            sigmas,
        )

    def stepped(self, step: Floats) -> Inertia:
        return replace(
            self,
            level_from_world=poses.exp([*step[TILT], 0, 0, 0, 0]) @ self.level_from_world,
            rig_from_imu=self.rig_from_imu @ poses.exp(step[MOUNT]),
            offset=self.offset + step[OFFSET],
            drift=self.drift + step[DRIFT],
            moved=self.moved + step,
        )

    def on_own_clock(self, stamps: Ints) -> Ints:
        late = self.offset * SECOND + self.drift * (stamps - self.middle)
        return np.asarray(stamps - np.rint(late).astype(np.int64))

    def integrate(self, stamps: Ints, biases: Floats | None = None) -> list[Any]:
        return preintegrate(self.samples, self.on_own_clock(stamps), self.noise, biases)

    def coast(self, knots: Knots, states: States) -> States:
        """With the knots that no board poses reckoned from the one before."""
        level_from_imu, speeds = self._levelled(states)
        integrals = self.integrate(knots.stamps, states.biases[: len(knots.steps)])
        for i in np.flatnonzero(~knots.seen):
            state = gtsam.NavState(gtsam.Pose3(level_from_imu[i - 1]), speeds[i - 1])
            if integrals[i - 1] is not None:
                state = integrals[i - 1].predict(state, integrals[i - 1].biasHat())
            level_from_imu[i], speeds[i] = state.pose().matrix(), state.velocity()
        world_from_rig = (
            poses.invert(self.level_from_world) @ level_from_imu @ poses.invert(self.rig_from_imu)
        )
        states = replace(states, world_from_rig=world_from_rig)
        return replace(states, speeds=speeds @ self.level_from_world[:3, :3] - self._swing(states))

    def links(self, knots: Knots, states: States, chosen: Bools, column: int) -> Links:
        """Over those chosen steps that the samples cover. Our unknowns start at `column`."""
        integrals = self.integrate(knots.stamps, states.biases[: len(knots.steps)])
        first = np.flatnonzero(chosen & np.array([each is not None for each in integrals], bool))
        level_from_imu, speeds = self._levelled(states)
        rows = _linearised(integrals, first, level_from_imu, speeds, states.biases)
        by_knot, by_next = np.zeros((2, len(first), 9, states.size))
        by_shared, changes = np.zeros((len(first), 9, SIZE)), self._changes(knots, states)
        for block, at, by_state in ((by_knot, first, rows[..., :9]), (by_next, first + 1, rows[..., 9:18])):
            block[..., :6] = by_state[..., :6] @ poses.adjoint(poses.invert(self.rig_from_imu))
            block[..., SPEED] = by_state[..., 6:] @ self.level_from_world[:3, :3]
            by_swing, lever = block[..., SPEED] @ states.world_from_rig[at, :3, :3], self.rig_from_imu[:3, 3]
            block[..., :3] -= by_swing @ poses.skew(np.cross(states.turns[at], lever))
            block[..., TURN] = -by_swing @ poses.skew(lever)
            by_shared[..., LEVER] += by_swing @ poses.skew(states.turns[at]) @ self.rig_from_imu[:3, :3]
            tilts = np.concatenate(
                [poses.adjoint(poses.invert(level_from_imu[at])), -poses.skew(speeds[at]) @ np.eye(3, 6)], 1
            )
            by_shared[..., TILT] += by_state @ tilts[..., :2]
            by_shared[..., MOUNT] += by_state[..., :6]
            by_shared[..., OFFSET] += (by_state @ changes[at, :, None])[..., 0]
        by_shared[..., DRIFT] = (
            by_shared[..., OFFSET] * ((knots.stamps[first] - self.middle) / SECOND)[:, None]
        )
        by_knot[..., BIAS] = rows[..., 18:24]
        columns = np.broadcast_to(column + np.arange(SIZE), (len(first), SIZE))
        return Links(Terms(first, -rows[..., -1], by_knot, by_next, columns, by_shared), 3)

    def priors(self, knots: Knots, states: States, covered: Ints, gyro_variance: float) -> Iterator[Terms]:
        """The biases' start and random walk, and the gyro's reading at the `covered` knots."""
        yield pinned(np.zeros(1, int), BIAS, states.biases[:1], _BIAS_SIGMAS)
        walks = np.repeat([self.noise.accel_walk, self.noise.gyro_walk], 3).clip(1e-6)
        roots, by_next = (
            knots.steps[:, None].clip(0.01) ** -0.5 / walks,
            np.zeros((len(knots.steps), 6, states.size)),
        )
        by_next[..., BIAS] = roots[..., None] * np.eye(6)
        drifts = np.diff(states.biases[: len(knots.stamps)], axis=0)
        yield Terms(np.arange(len(roots)), drifts * roots, -by_next, by_next)
        gyro = self._readings(knots, states)[covered, 3:] @ self.rig_from_imu[:3, :3].T
        sigma = self.noise.gyro_density * np.sqrt(gyro_variance / (2 * _HALF_WINDOW))
        yield pinned(covered, TURN, states.turns[covered] - gyro, sigma)

    def _levelled(self, states: States) -> tuple[Floats, Floats]:
        level_from_imu = self.level_from_world @ states.world_from_rig @ self.rig_from_imu
        return level_from_imu, (states.speeds + self._swing(states)) @ self.level_from_world[:3, :3].T

    def _swing(self, states: States) -> Floats:
        """The IMU's velocity about the rig's origin, in the world's axes."""
        swing = np.cross(states.turns, self.rig_from_imu[:3, 3])
        return np.asarray((states.world_from_rig[:, :3, :3] @ swing[..., None])[..., 0])

    def _readings(self, knots: Knots, states: States) -> Floats:
        """Specific force and angular velocity at the knots, less their biases."""
        both = np.hstack([self.samples.force, self.samples.gyro])
        half = max(_HALF_WINDOW, median_step(self.samples.stamps[:1000]) / SECOND)
        return (
            _means(self.samples, both, self.on_own_clock(knots.stamps), half)
            - states.biases[: len(knots.stamps)]
        )

    def _changes(self, knots: Knots, states: States) -> Floats:
        """Per second, of the IMU's pose (as a twist) and of its level velocity."""
        readings = self._readings(knots, states)
        level_from_imu, speeds = (part[: len(readings)] for part in self._levelled(states))
        rotations = level_from_imu[:, :3, :3]
        accelerations = (rotations @ readings[:, :3, None])[..., 0] - [0, 0, GRAVITY]
        return np.hstack([readings[:, 3:], (speeds[:, None] @ rotations)[:, 0], accelerations])


def levelling(up: Floats) -> Floats:
    """The least rotation that turns `up` into z, as a pose."""
    axis = np.cross(up, [0, 0, 1])
    size = np.linalg.norm(axis)
    return poses.exp([*np.arctan2(size, up[2]) * (axis / size if size else np.eye(3)[0]), 0, 0, 0])


def _means(samples: ImuSamples, values: Floats, stamps: Ints, half: float) -> Floats:
    """Over `half` seconds either side of each stamp, as far as the samples reach."""
    seconds, wanted = ((each - samples.stamps[0]) / SECOND for each in (samples.stamps, stamps))
    areas = np.cumsum(np.diff(seconds, prepend=0)[:, None] * (values + np.roll(values, 1, 0)) / 2, 0)
    wanted = wanted.clip(half, seconds[-1] - half)
    ends = np.array([[np.interp(wanted + side, seconds, area) for area in areas.T] for side in (half, -half)])
    return np.asarray((ends[0] - ends[1]).T / (2 * half))


def _linearised(
    integrals: list[Any], first: Ints, level_from_imu: Floats, speeds: Floats, biases: Floats
) -> Floats:
    """[A, b] (n, 9, 25) by both ends' pose and velocity, and the bias. Rows 0 to 2 are the gyro's alone."""
    rows, covariances = np.empty((len(first), 9, 25)), np.empty((len(first), 9, 9))
    for k, i in enumerate(first.tolist()):
        values = gtsam.Values()
        for key, at in ((0, i), (2, i + 1)):
            values.insert(key, gtsam.Pose3(level_from_imu[at]))
            values.insert(key + 1, speeds[at])
        values.insert(4, gtsam.imuBias.ConstantBias(biases[i, :3], biases[i, 3:]))
        rows[k] = gtsam.ImuFactor(0, 1, 2, 3, 4, integrals[i]).linearize(values).augmentedJacobian()
        covariances[k] = integrals[i].preintMeasCov()
    # GTSAM whitens by an upper triangle, which mixes the accelerometer into every row.
    plain = np.linalg.solve(np.linalg.cholesky(np.linalg.inv(covariances)).swapaxes(1, 2), rows)
    return np.asarray(np.linalg.solve(np.linalg.cholesky(covariances), plain))
