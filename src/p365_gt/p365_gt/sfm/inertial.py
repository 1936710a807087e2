"""The IMU in the reconstruction: a gravity prior for the mapper, and preintegration in the bundle."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import gtsam
import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats, Ints
from p365_core.geometry.stamps import SECOND
from p365_core.sensors.imu import Imu, ImuNoise, ImuSamples
from p365_gt.motion.imu_loading import ImuRecording
from p365_gt.observations.preintegration import preintegrate
from p365_gt.sfm.bundle import Factor, calibration_key
from p365_gt.sfm.model import MOUNTING, OFFSET, SparseModel
from p365_gt.solving.noise import median_share

_GRAVITY_WINDOW = 2.0  # seconds, a standard deviation
_TURNS_DIFFER = math.radians(0.7)
_BIAS_SIGMAS = np.repeat([0.5, 0.1], 3)
_KNEE = 50.0  # chi-square, of Cauchy's loss: a knock clips the accelerometer
_FREEDOM = 5  # of a step's nine errors, after the velocity and the poses have taken theirs
_RATE_SPAN = 0.01 * SECOND


def imu_sigmas(given: Imu) -> list[float]:
    """Of the mounting and the clock offset, which the bundle refines: tighter where they were calibrated."""
    turn, shift = (math.radians(2), 0.1) if given.rig_from_imu is None else (math.radians(0.5), 0.01)
    return [turn] * 3 + [shift] * 3 + [0.005]


def gyro_at(samples: ImuSamples, stamps: Ints) -> Floats:
    """The mean over a few milliseconds; NaN where there is no sample."""
    first, stop = (np.searchsorted(samples.stamps, stamps + round(side * _RATE_SPAN)) for side in (-1, 1))
    sums = np.cumsum(np.vstack([np.zeros(3), samples.gyro]), 0)
    return np.asarray((sums[stop] - sums[first]) / np.where(stop > first, stop - first, np.nan)[:, None])


@dataclass(frozen=True, eq=False)
class ImuTerm:
    """`steps` are GTSAM's measurements between successive `keyframes`, or None across a hole.

    `loudness` is how many times noisier than stated the IMU proves to be.
    """

    keyframes: Ints
    seconds: Floats
    steps: Sequence[Any]
    gyro: Floats
    rig_from_imu: Floats
    noise: ImuNoise
    loudness: float = 1.0

    @classmethod
    def between(cls, inertial: ImuRecording, keyframes: Ints, stamps: Ints, bias: Floats) -> "ImuTerm":
        samples, imu = inertial.on_rig_clock, inertial.imu
        assert imu.rig_from_imu is not None
        steps, gyro = preintegrate(samples, stamps, imu.noise, bias), gyro_at(samples, stamps) - bias[3:]
        return cls(
            keyframes, np.diff(stamps) / SECOND, steps, np.nan_to_num(gyro), imu.rig_from_imu, imu.noise
        )

    def factors(self, model: SparseModel) -> list[Factor]:
        return [*self._motion(model), *self._biases(model)]

    def reweighted(self, model: SparseModel) -> "ImuTerm":
        costs = [factor.cost for factor in self._motion(model)]
        excess = float(np.median(costs) / (_FREEDOM * median_share(_FREEDOM))) if costs else 1.0
        return replace(self, loudness=max(self.loudness * math.sqrt(excess), 1.0))

    def mounted(self, model: SparseModel) -> Floats:
        return np.asarray(self.rig_from_imu @ poses.exp(model.calibration[MOUNTING]))

    def _motion(self, model: SparseModel) -> list[Factor]:
        """If the offset is larger than was thought, the IMU's step lies that much later on the rig's path."""
        rig_from_imu, states = self.mounted(model), model.inertial[self.keyframes]
        world_from_imu = model.world_from_rig[self.keyframes] @ rig_from_imu
        rates = np.hstack([self.gyro, np.einsum("nji,nj->ni", world_from_imu[:, :3, :3], states[:, :3])])
        world_from_imu = world_from_imu @ poses.exp(rates * model.calibration[OFFSET])
        by_twist, factors = poses.adjoint(poses.invert(rig_from_imu)), []
        for k, step in enumerate(self.steps):
            if step is None or np.isnan(world_from_imu[k : k + 2]).any():
                continue
            rows, errors = _linearised(step, world_from_imu[k : k + 2], states[k : k + 2])
            chi_square = errors @ errors / self.loudness**2
            root = 1 / (self.loudness * math.sqrt(1 + chi_square / _KNEE))
            before, speed_before, after, speed_after, bias = np.split(root * rows, [6, 9, 15, 18], axis=1)
            by_offset = before @ rates[k] + after @ rates[k + 1]
            blocks = {
                int(self.keyframes[k]): np.hstack([before @ by_twist, speed_before, bias]),
                int(self.keyframes[k + 1]): np.hstack([after @ by_twist, speed_after]),
                calibration_key(model): np.column_stack([np.zeros(9), before + after, by_offset]),
            }
            factors.append(Factor(blocks, root * errors, _KNEE * math.log1p(chi_square / _KNEE)))
        return factors

    def _biases(self, model: SparseModel) -> list[Factor]:
        """A random walk from a loosely known start."""
        posed = np.isin(self.keyframes, model.posed)
        keys, biases = self.keyframes[posed].tolist(), model.inertial[self.keyframes[posed], 3:]
        walks = self.loudness * np.repeat([self.noise.accel_walk, self.noise.gyro_walk], 3)
        of_bias, errors = np.eye(15)[9:], biases[0] / _BIAS_SIGMAS
        factors = [Factor({keys[0]: of_bias / _BIAS_SIGMAS[:, None]}, errors, errors @ errors)]
        for k, seconds in enumerate(np.diff(np.cumsum([0, *self.seconds])[posed])):
            sigmas = walks * math.sqrt(seconds)
            block, errors = of_bias / sigmas[:, None], (biases[k + 1] - biases[k]) / sigmas
            factors.append(Factor({keys[k]: -block, keys[k + 1]: block}, errors, errors @ errors))
        return factors


def _linearised(step: Any, world_from_imu: Floats, states: Floats) -> tuple[Floats, Floats]:
    """Whitened: by each end's pose and velocity and then by the bias, and the errors."""
    values = gtsam.Values()
    for end in range(2):
        values.insert(2 * end, gtsam.Pose3(world_from_imu[end]))
        values.insert(2 * end + 1, states[end, :3])
    values.insert(4, gtsam.imuBias.ConstantBias(states[0, 3:6], states[0, 6:]))
    rows, right = gtsam.ImuFactor(0, 1, 2, 3, 4, step).linearize(values).jacobian()
    return rows, -right
