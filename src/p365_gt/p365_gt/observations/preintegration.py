"""IMU preintegration between stamps, accurate to second order in the sample period.

GTSAM integrates to first order, with one Python call a sample. So the samples are integrated here in bulk,
and GTSAM is fed a few equivalent readings that make its result equal ours. It then supplies the covariance
and the Jacobians by the biases. Biases are (accelerometer in m/s^2, gyro in rad/s).
"""

from dataclasses import dataclass
from itertools import pairwise

import gtsam
import numpy as np
from numpy.typing import ArrayLike

from p365_core.geometry import poses
from p365_core.geometry.arrays import Bools, Floats, Ints
from p365_core.geometry.stamps import SECOND
from p365_core.sensors.imu import GRAVITY, ImuNoise, ImuSamples

_CHUNK_SAMPLES = 1 << 16
_MAX_SUBSTEP_NS = 0.0125 * SECOND  # of an equivalent reading: short enough for GTSAM's covariance
_INTEGRATION_VARIANCE = 1e-10  # m^2/s
_MAX_ROTATION_RAD = 1.75 * np.pi  # GTSAM's rotation vector is singular at a whole revolution


@dataclass(frozen=True, eq=False)
class ImuIncrements:
    """The motion over each of n intervals, without gravity, in the IMU's axes at the interval's start.

    `rotations` (n, 3) are rotation vectors. The first column of `velocities` and `positions` (n, 3, 4) is the
    single and the double integral of specific force; the rest is its Jacobian by the accelerometer's bias.
    """

    rotations: Floats
    velocities: Floats
    positions: Floats


def covered(samples: ImuSamples, stamps: Ints) -> Bools:
    """For each interval between `stamps`, whether the samples span it without a hole."""
    if len(samples) < 2:
        return np.zeros(max(len(stamps) - 1, 0), bool)
    runs = np.cumsum(np.r_[False, ~samples.joined])
    first = np.searchsorted(samples.stamps, stamps[:-1], "right") - 1
    last = np.searchsorted(samples.stamps, stamps[1:])
    inside = (first >= 0) & (last < len(samples)) & (np.diff(stamps) > 0)
    return np.asarray(inside & (runs[first] == runs[np.where(inside, last, 0)]))


def can_preintegrate(samples: ImuSamples, stamps: Ints) -> Bools:
    """For each interval between `stamps`, whether `preintegrate` gives a measurement.

    This is much quicker.
    """
    usable = covered(samples, stamps) & (np.diff(stamps) > 1)
    rates = np.linalg.norm(samples.gyro, axis=1)
    for i in np.flatnonzero(usable & (np.diff(stamps) / SECOND * rates.max(initial=0) >= _MAX_ROTATION_RAD)):
        usable[i] = preintegrate(samples, stamps[i : i + 2], ImuNoise())[0] is not None
    return usable


def integrate(samples: ImuSamples, stamps: Ints, biases: Floats) -> ImuIncrements:
    """Integrate between n + 1 `stamps` at the given `biases` (n, 6). Only `covered` intervals are valid."""
    work = np.searchsorted(samples.stamps, stamps[:-1]) + np.arange(len(stamps) - 1)
    cuts = np.r_[np.unique(work // _CHUNK_SAMPLES, return_index=True)[1], len(stamps) - 1]
    parts = [_integrate(samples, stamps[i : j + 1], biases[i:j]) for i, j in pairwise(cuts)]
    return ImuIncrements(*map(np.concatenate, zip(*parts, strict=True)))


def _integrate(samples: ImuSamples, stamps: Ints, biases: Floats) -> tuple[Floats, Floats, Floats]:
    """The trapezoid rule with a coning correction, on the union of the samples' stamps and these."""
    first, last = np.searchsorted(samples.stamps, stamps[[0, -1]])
    near = slice(max(first - 1, 0), last + 1)
    grid = np.union1d(samples.stamps[first:last], stamps)
    seconds, sample_seconds = (grid - stamps[0]) / SECOND, (samples.stamps[near] - stamps[0]) / SECOND
    columns = (*samples.force[near].T, *samples.gyro[near].T)
    readings = np.stack([np.interp(seconds, sample_seconds, column) for column in columns], 1)
    bounds, durations = np.searchsorted(grid, stamps), np.diff(seconds)
    interval = np.repeat(np.arange(len(biases)), np.diff(bounds))
    early, late = readings[:-1] - biases[interval], readings[1:] - biases[interval]

    coning = np.cross(early[:, 3:], late[:, 3:]) * durations[:, None] / 12
    attitudes = poses.accumulate_rotations(((early + late)[:, 3:] / 2 + coning) * durations[:, None])
    rotations = poses.rotation_from_quaternion(attitudes)

    before, after = _rotated_force(rotations[:-1], early[:, :3]), _rotated_force(rotations[1:], late[:, :3])
    step, remaining = durations[:, None, None], (seconds[bounds[1:]][interval] - seconds[1:])[:, None, None]
    velocity_steps = (before + after) * (step / 2)
    position_steps = velocity_steps * remaining + (2 * before + after) * (step**2 / 6)
    start_from_first = rotations[bounds[:-1]].swapaxes(1, 2)
    return (
        poses.relative_rotation_vector(attitudes[bounds[:-1]], attitudes[bounds[1:]]),
        start_from_first @ np.add.reduceat(velocity_steps, bounds[:-1]),
        start_from_first @ np.add.reduceat(position_steps, bounds[:-1]),
    )


def _rotated_force(rotations: Floats, force: Floats) -> Floats:
    """The rotated specific force beside its Jacobian by the bias, shape (n, 3, 4)."""
    return np.concatenate([np.einsum("nij,nj->ni", rotations, force)[:, :, None], -rotations], 2)


def preintegrate(
    samples: ImuSamples, stamps: Ints, noise: ImuNoise, bias: ArrayLike | None = None
) -> list[gtsam.PreintegratedImuMeasurements | None]:
    """GTSAM's preintegrated measurement for each interval between n + 1 `stamps`, in a world with z up.

    It is None across a hole, outside the samples, and where the IMU rotates by nearly a whole revolution.
    `bias` is (6,) or (n, 6).
    """
    stamps = np.asarray(stamps, np.int64)
    usable = covered(samples, stamps) & (np.diff(stamps) > 1)
    measurements: list[gtsam.PreintegratedImuMeasurements | None] = [None] * len(usable)
    biases = np.broadcast_to(np.zeros(6) if bias is None else np.asarray(bias, float), (len(usable), 6))
    parameters = gtsam.PreintegrationParams.MakeSharedU(GRAVITY)
    parameters.setGyroscopeCovariance(noise.gyro_density**2 * np.eye(3))
    parameters.setAccelerometerCovariance(noise.accel_density**2 * np.eye(3))
    parameters.setIntegrationCovariance(_INTEGRATION_VARIANCE * np.eye(3))
    for first, last in np.flatnonzero(np.diff(np.r_[False, usable, False])).reshape(-1, 2):
        run = stamps[first : last + 1]
        measurements[first:last] = _preintegrate_run(samples, run, biases[first:last], parameters)
    return measurements


def _preintegrate_run(
    samples: ImuSamples, stamps: Ints, biases: Floats, parameters: gtsam.PreintegrationParams
) -> list[gtsam.PreintegratedImuMeasurements | None]:
    """Preintegrate consecutive covered intervals, each as two or more substeps of equal length."""
    counts = np.ceil(np.diff(stamps) / _MAX_SUBSTEP_NS).clip(2).astype(int)
    bounds, interval = np.r_[0, np.cumsum(counts)], np.repeat(np.arange(len(counts)), counts)
    fraction = (np.arange(len(interval)) - bounds[interval]) / counts[interval]
    substamps = np.r_[stamps[interval] + (fraction * np.diff(stamps)[interval]).astype(np.int64), stamps[-1]]
    forces, rates, angles = _equivalent_readings(samples, substamps, biases[interval], bounds, interval)
    forces, rates = forces + biases[interval, :3], rates + biases[interval, 3:]
    readings = zip(forces, rates, np.diff(substamps) / SECOND, strict=True)
    measurements = []
    for count, bias, angle in zip(counts, biases, np.maximum.reduceat(angles, bounds[:-1]), strict=True):
        constant_bias = gtsam.imuBias.ConstantBias(bias[:3], bias[3:])
        measurement = gtsam.PreintegratedImuMeasurements(parameters, constant_bias)
        for _ in range(count):
            measurement.integrateMeasurement(*next(readings))
        measurements.append(measurement if angle < _MAX_ROTATION_RAD else None)
    return measurements


def _equivalent_readings(
    samples: ImuSamples, substamps: Ints, biases: Floats, bounds: Ints, interval: Ints
) -> tuple[Floats, Floats, Floats]:
    """The constant force and rate (m, 3) for each substep that reproduce our increments in GTSAM.

    Substep k belongs to `interval[k]`, whose substeps run from `bounds[i]` to `bounds[i + 1]`.
    Also returns the angle (m,) by which the interval has rotated at the end of each substep.
    """
    increments, durations = integrate(samples, substamps, biases), (np.diff(substamps) / SECOND)[:, None]
    attitudes = poses.accumulate_rotations(increments.rotations)
    before = poses.relative_rotation_vector(attitudes[bounds[interval]], attitudes[:-1])
    after = poses.relative_rotation_vector(attitudes[bounds[interval]], attitudes[1:])
    # GTSAM adds the rate to its rotation vector through the inverse right Jacobian, so we undo that.
    rates = poses.exp(np.hstack([-before, (after - before) / durations]))[:, :3, 3]
    rotations = poses.rotation_from_vector(before)
    velocity_steps = np.einsum("nij,nj->ni", rotations, increments.velocities[:, :, 0])
    position_steps = np.einsum("nij,nj->ni", rotations, increments.positions[:, :, 0])
    # A constant force gets the velocity right. Moving some of it from an interval's last substep to its
    # first corrects the position as well.
    first, last = bounds[:-1], bounds[1:] - 1
    midpoints = (substamps[:-1] - substamps[0]) / SECOND + durations[:, 0] / 2
    position_errors = np.add.reduceat(position_steps - velocity_steps * durations / 2, first)
    correction = position_errors / (midpoints[last] - midpoints[first])[:, None]
    velocity_steps[first] += correction
    velocity_steps[last] -= correction
    forces = np.einsum("nji,nj->ni", rotations, velocity_steps / durations)
    return forces, rates, np.linalg.norm(after, axis=1)
