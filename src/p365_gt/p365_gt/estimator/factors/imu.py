"""The IMU's factors: GTSAM's preintegrated motion, and the random walk of the biases.

The state has the rig's pose and velocity in a world that need not be level. These factors convert them to the
IMU's, through `rig_from_imu` and `level_from_world`, and its stamps through `imu_clock`.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import gtsam
import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Bools, Floats, Ints
from p365_core.geometry.stamps import SECOND
from p365_core.geometry.trajectory import median_step
from p365_core.sensors.imu import GRAVITY, ImuNoise, ImuSamples
from p365_gt.estimator.factors.motion_prior import relearned
from p365_gt.estimator.noise import NoiseModel
from p365_gt.estimator.problem import FactorBatch, Factors, Iteration, Jacobian, Linearisation
from p365_gt.estimator.state import State
from p365_gt.observations.preintegration import can_preintegrate, preintegrate

RATE_HALF_WINDOW_S = 0.008  # a reading at a frame is the mean over about one readout
_MIN_WALK_S, _MIN_WALK_DENSITY = 0.01, 1e-6  # so that consecutive biases are never tied rigidly


@dataclass(frozen=True, eq=False)
class ImuStream:
    """Samples on the IMU's own clock, with their stated noise.

    With `imu_clock = (offset, drift)`, the rig's stamp t is the IMU's `t - offset - drift * (t - reference)`.
    """

    samples: ImuSamples
    noise: ImuNoise
    reference: int

    def elapsed(self, stamps: Ints) -> Floats:
        """Seconds from the reference stamp."""
        return np.asarray((stamps - self.reference) / SECOND)

    def own_stamps(self, stamps: Ints, imu_clock: Floats) -> Ints:
        """The rig's stamps on the IMU's clock."""
        offsets = imu_clock[0] + imu_clock[1] * self.elapsed(stamps)
        return np.asarray(stamps - np.rint(offsets * SECOND).astype(np.int64))

    def preintegrated(self, stamps: Ints, imu_clock: Floats, biases: Floats | None = None) -> list[Any]:
        """GTSAM's measurement for each interval between the rig's `stamps`, or None; see `preintegrate`."""
        return preintegrate(self.samples, self.own_stamps(stamps, imu_clock), self.noise, biases)

    def covers(self, stamps: Ints, imu_clock: Floats) -> Bools:
        """Whether each interval between the rig's `stamps` can be preintegrated."""
        return can_preintegrate(self.samples, self.own_stamps(stamps, imu_clock))

    def mean_readings(self, stamps: Ints, imu_clock: Floats, half_window_s: float | None = None) -> Floats:
        """Specific force and angular velocity (n, 6), averaged about each of the rig's `stamps`."""
        half = half_window_s or max(RATE_HALF_WINDOW_S, median_step(self.samples.stamps[:1000]) / SECOND)
        seconds, integrals = self._integrals
        centres = (self.own_stamps(stamps, imu_clock) - self.samples.stamps[0]) / SECOND
        ends = centres.clip(half, seconds[-1] - half) + np.array([[-half], [half]])
        sums = np.stack([np.diff(np.interp(ends, seconds, column), axis=0)[0] for column in integrals], 1)
        return np.asarray(sums / (2 * half))

    @cached_property
    def _integrals(self) -> tuple[Floats, Floats]:
        """The samples' seconds, and the running integral (6, samples) of the readings."""
        seconds = (self.samples.stamps - self.samples.stamps[0]) / SECOND
        readings = np.vstack([self.samples.force.T, self.samples.gyro.T])
        return seconds, np.cumsum(np.diff(seconds, prepend=0) * (readings + np.roll(readings, 1, 1)) / 2, 1)


def imu_pose_and_velocity(state: State, frames: Ints) -> tuple[Floats, Floats]:
    """`level_from_imu` (n, 4, 4), and the IMU's velocity (n, 3) in the level frame, at these frames."""
    level_from_imu = state.level_from_world @ state.world_from_rig[frames] @ state.rig_from_imu
    velocity = state.linear_velocity[frames] + lever_arm_velocity(state, frames)
    return level_from_imu, velocity @ state.level_from_world[:3, :3].T


def lever_arm_velocity(state: State, frames: Ints) -> Floats:
    """The IMU's velocity (n, 3) relative to the rig's origin, in the world's axes."""
    in_rig = np.cross(state.angular_velocity[frames], state.rig_from_imu[:3, 3])
    return np.asarray((state.world_from_rig[frames, :3, :3] @ in_rig[..., None])[..., 0])


@dataclass(frozen=True, eq=False)
class ImuFactors(Factors):
    """Preintegrated motion (Forster et al.) over `intervals` between `frames`, which have `stamps`.

    A factor's first three rows are the gyro's alone, and the other six the accelerometer's. If
    `learns_noise`, their two variances are estimated, but never below the stated noise.
    """

    stream: ImuStream
    frames: Ints
    stamps: Ints
    intervals: Ints
    noise: NoiseModel = NoiseModel((0, 3), (1.0, 1.0), (None, None))
    learns_noise: bool = True

    @classmethod
    def where_covered(cls, stream: ImuStream, state: State, frames: Ints, stamps: Ints) -> ImuFactors:
        """Over every interval that the samples cover."""
        return cls(stream, frames, stamps, np.flatnonzero(stream.covers(stamps, state.imu_clock)))

    def reweighted(self, linearisation: Linearisation, iteration: Iteration) -> ImuFactors:
        if not self.learns_noise or not iteration.number:
            return self
        return replace(self, noise=relearned(self.noise, iteration, np.ones(2), np.full(2, np.inf)))

    def linearise(self, state: State, free: Collection[str]) -> FactorBatch:
        biases, intervals = state.imu_biases[self.frames], self.intervals
        measurements = self.stream.preintegrated(self.stamps, state.imu_clock, biases[:-1])
        level_from_imu, velocities = imu_pose_and_velocity(state, self.frames)
        rows = _linearise_with_gtsam(measurements, intervals, level_from_imu, velocities, biases)

        # The rate of change of the IMU's pose and velocity, which a change of its clock offset moves along.
        readings = self.stream.mean_readings(self.stamps, state.imu_clock) - biases
        rotations = level_from_imu[:, :3, :3]
        accelerations = (rotations @ readings[:, :3, None])[..., 0] - [0, 0, GRAVITY]
        rates = np.hstack([readings[:, 3:], (velocities[:, None] @ rotations)[:, 0], accelerations])

        jacobians = [Jacobian("imu_biases", self.frames[intervals], rows[..., 18:24])]
        by_mount, by_tilt, by_clock = (np.zeros((len(rows), 9, size)) for size in (6, 2, 2))
        lever = state.rig_from_imu[:3, 3]
        for ends, by_imu_state in ((intervals, rows[..., :9]), (intervals + 1, rows[..., 9:18])):
            frames, by_imu_pose = self.frames[ends], by_imu_state[..., :6]
            angular_velocity = state.angular_velocity[frames]
            by_velocity = by_imu_state[..., 6:] @ state.level_from_world[:3, :3]
            by_lever_velocity = by_velocity @ state.world_from_rig[frames, :3, :3]
            by_pose = by_imu_pose @ poses.adjoint(poses.invert(state.rig_from_imu))
            by_pose[..., :3] -= by_lever_velocity @ poses.skew(np.cross(angular_velocity, lever))
            jacobians += [
                Jacobian("world_from_rig", frames, by_pose),
                Jacobian("angular_velocity", frames, -by_lever_velocity @ poses.skew(lever)),
                Jacobian("linear_velocity", frames, by_velocity),
            ]
            by_mount += by_imu_pose
            by_mount[..., 3:] += by_lever_velocity @ poses.skew(angular_velocity) @ state.rig_from_imu[:3, :3]
            by_tilt += by_imu_pose @ poses.adjoint(poses.invert(level_from_imu[ends]))[..., :2]
            by_tilt -= by_imu_state[..., 6:] @ poses.skew(velocities[ends])[..., :2]
            by_offset = by_imu_state @ rates[ends, :, None]
            by_clock += by_offset * self.stream.elapsed(self.stamps[ends])[:, None, None] ** np.arange(2)
        only_row = np.zeros(len(rows), int)
        jacobians += [
            Jacobian("rig_from_imu", only_row, by_mount),
            Jacobian("level_from_world", only_row, by_tilt),
            Jacobian("imu_clock", only_row, by_clock),
        ]
        return FactorBatch(-rows[..., -1], jacobians)


def _linearise_with_gtsam(
    measurements: list[Any], intervals: Ints, level_from_imu: Floats, velocities: Floats, biases: Floats
) -> Floats:
    """Whitened [J, -residual] (n, 9, 25), by the pose and velocity at each end and then by the biases.

    An interval that a trial step of the clock has moved off the samples gives zeros.
    """
    rows, covariances = np.zeros((len(intervals), 9, 25)), np.tile(np.eye(9), (len(intervals), 1, 1))
    for k, i in enumerate(intervals.tolist()):
        if measurements[i] is None:
            continue
        values = gtsam.Values()
        for key, end in ((0, i), (2, i + 1)):
            values.insert(key, gtsam.Pose3(level_from_imu[end]))
            values.insert(key + 1, velocities[end])
        values.insert(4, gtsam.imuBias.ConstantBias(biases[i, :3], biases[i, 3:]))
        rows[k] = gtsam.ImuFactor(0, 1, 2, 3, 4, measurements[i]).linearize(values).augmentedJacobian()
        covariances[k] = measurements[i].preintMeasCov()
    # GTSAM whitens by an upper triangle, which mixes the accelerometer into every row. A lower one does not.
    unwhitened = np.linalg.solve(np.linalg.cholesky(np.linalg.inv(covariances)).swapaxes(1, 2), rows)
    return np.asarray(np.linalg.solve(np.linalg.cholesky(covariances), unwhitened))


@dataclass(frozen=True, eq=False)
class BiasWalkFactors(Factors):
    """The biases' random walk between consecutive `frames` of the state, which have `stamps`."""

    imu_noise: ImuNoise
    frames: Ints
    stamps: Ints
    noise: NoiseModel = NoiseModel()

    def linearise(self, state: State, free: Collection[str]) -> FactorBatch:
        densities = np.repeat([self.imu_noise.accel_walk, self.imu_noise.gyro_walk], 3).clip(
            _MIN_WALK_DENSITY
        )
        inverse_sigmas = (np.diff(self.stamps) / SECOND).clip(_MIN_WALK_S)[:, None] ** -0.5 / densities
        by_later = inverse_sigmas[..., None] * np.eye(6)
        jacobians = [
            Jacobian("imu_biases", self.frames[:-1], -by_later),
            Jacobian("imu_biases", self.frames[1:], by_later),
        ]
        return FactorBatch(np.diff(state.imu_biases[self.frames], axis=0) * inverse_sigmas, jacobians)
