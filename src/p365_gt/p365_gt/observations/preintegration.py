"""What an IMU's samples add up to between stamps, to second order in their step.

MERGED: GTSAM's preintegrated measurements between stamps.

GTSAM integrates to first order, one call a sample. So the samples are integrated here, and GTSAM gets a few
steps whose readings make its result equal ours. It then supplies the covariance and the bias Jacobians.
"""

from dataclasses import dataclass
from itertools import pairwise

import gtsam
import numpy as np
from numpy.typing import ArrayLike

from p365_core.geometry import poses, quaternions
from p365_core.geometry.arrays import Bools, Floats, Ints
from p365_core.geometry.stamps import SECOND
from p365_core.sensors.imu import GRAVITY, ImuNoise, ImuSamples

_SAMPLES_AT_ONCE = 1 << 16


@dataclass(frozen=True, eq=False)
class Integrals:
    """For each step between stamps, in the IMU's axes at its start, and without gravity.

    `turns` (n, 3) are rotation vectors. `velocities` and `positions` (n, 3, 4) hold the single and the
    double integral of the force in their first column, and in the others what a unit of bias would add.
    """

    turns: Floats
    velocities: Floats
    positions: Floats


def covered(samples: ImuSamples, stamps: Ints) -> Bools:
    """For each step between `stamps`, whether the samples span it without a hole."""
    if len(samples) < 2:
        return np.zeros(max(len(stamps) - 1, 0), bool)
    runs = np.cumsum(np.r_[False, ~samples.joined])
    first = np.searchsorted(samples.stamps, stamps[:-1], "right") - 1
    last = np.searchsorted(samples.stamps, stamps[1:])
    inside = (first >= 0) & (last < len(samples)) & (np.diff(stamps) > 0)
    return np.asarray(inside & (runs[first] == runs[np.where(inside, last, 0)]))


def integrate(samples: ImuSamples, stamps: Ints, biases: Floats) -> Integrals:
    """`biases` (n - 1, 6) are the accelerometer's, then the gyro's. Only `covered` steps mean anything."""
    work = np.searchsorted(samples.stamps, stamps[:-1]) + np.arange(len(stamps) - 1)
    cuts = np.r_[np.unique(work // _SAMPLES_AT_ONCE, return_index=True)[1], len(stamps) - 1]
    parts = [_integrate(samples, stamps[i : j + 1], biases[i:j]) for i, j in pairwise(cuts)]
    return Integrals(*map(np.concatenate, zip(*parts, strict=True)))


def _integrate(samples: ImuSamples, stamps: Ints, biases: Floats) -> tuple[Floats, Floats, Floats]:
    first, last = np.searchsorted(samples.stamps, stamps[[0, -1]])
    near = slice(max(first - 1, 0), last + 1)
    grid = np.union1d(samples.stamps[first:last], stamps)
    seconds, own = (grid - stamps[0]) / SECOND, (samples.stamps[near] - stamps[0]) / SECOND
    columns = (*samples.force[near].T, *samples.gyro[near].T)
    readings = np.stack([np.interp(seconds, own, column) for column in columns], 1)
    knots, lengths = np.searchsorted(grid, stamps), np.diff(seconds)
    owner = np.repeat(np.arange(len(biases)), np.diff(knots))
    early, late = readings[:-1] - biases[owner], readings[1:] - biases[owner]
    coning = np.cross(early[:, 3:], late[:, 3:]) * lengths[:, None] / 12
    attitudes = quaternions.accumulate(((early + late)[:, 3:] / 2 + coning) * lengths[:, None])
    rotations = poses.rotation_from_quaternion(attitudes)
    before, after = _turned(rotations[:-1], early[:, :3]), _turned(rotations[1:], late[:, :3])
    step, left = lengths[:, None, None], (seconds[knots[1:]][owner] - seconds[1:])[:, None, None]
    gained = (before + after) * (step / 2)
    moved = gained * left + (2 * before + after) * (step**2 / 6)
    back = rotations[knots[:-1]].swapaxes(1, 2)
    velocities, positions = (back @ np.add.reduceat(part, knots[:-1]) for part in (gained, moved))
    return quaternions.relative_vector(attitudes[knots[:-1]], attitudes[knots[1:]]), velocities, positions


def _turned(rotations: Floats, force: Floats) -> Floats:
    return np.concatenate([np.einsum("nij,nj->ni", rotations, force)[:, :, None], -rotations], 2)


_LONGEST_STEP = 0.0125 * SECOND
_INTEGRATION_VARIANCE = 1e-10  # m^2/s
_WIDEST_TURN = 1.75 * np.pi  # GTSAM's rotation vector is singular at a whole turn


def preintegrate(
    samples: ImuSamples, stamps: Ints, noise: ImuNoise, bias: ArrayLike | None = None
) -> list[gtsam.PreintegratedImuMeasurements | None]:
    """One for each step between `stamps`, for a world with z up.

    It is None across a hole, outside the samples, and where the rig turns by nearly a whole turn.
    `bias` is (6,) or (n - 1, 6): the accelerometer's, then the gyro's.
    """
    stamps = np.asarray(stamps, np.int64)
    usable = covered(samples, stamps)
    found: list[gtsam.PreintegratedImuMeasurements | None] = [None] * len(usable)
    biases = np.broadcast_to(np.zeros(6) if bias is None else np.asarray(bias, float), (len(usable), 6))
    usable &= np.diff(stamps) > 1
    parameters = _parameters(noise)
    edges = np.flatnonzero(np.diff(np.r_[False, usable, False]))
    for first, last in edges.reshape(-1, 2):
        found[first:last] = _unbroken(samples, stamps[first : last + 1], biases[first:last], parameters)
    return found


def _parameters(noise: ImuNoise) -> gtsam.PreintegrationParams:
    parameters = gtsam.PreintegrationParams.MakeSharedU(GRAVITY)
    parameters.setGyroscopeCovariance(noise.gyro_density**2 * np.eye(3))
    parameters.setAccelerometerCovariance(noise.accel_density**2 * np.eye(3))
    parameters.setIntegrationCovariance(_INTEGRATION_VARIANCE * np.eye(3))
    return parameters


def _unbroken(
    samples: ImuSamples, stamps: Ints, biases: Floats, parameters: gtsam.PreintegrationParams
) -> list[gtsam.PreintegratedImuMeasurements | None]:
    counts = np.ceil(np.diff(stamps) / _LONGEST_STEP).clip(2).astype(int)
    bounds, owner = np.r_[0, np.cumsum(counts)], np.repeat(np.arange(len(counts)), counts)
    share = (np.arange(len(owner)) - bounds[owner]) / counts[owner]
    knots = np.r_[stamps[owner] + (share * np.diff(stamps)[owner]).astype(np.int64), stamps[-1]]
    forces, rates, angles = _readings(samples, knots, biases[owner], bounds, owner)
    steps = zip(forces + biases[owner, :3], rates + biases[owner, 3:], np.diff(knots) / SECOND, strict=True)
    found = []
    for count, bias, angle in zip(counts, biases, np.maximum.reduceat(angles, bounds[:-1]), strict=True):
        summed = gtsam.PreintegratedImuMeasurements(
            parameters, gtsam.imuBias.ConstantBias(bias[:3], bias[3:])
        )
        for _ in range(count):
            summed.integrateMeasurement(*next(steps))
        found.append(summed if angle < _WIDEST_TURN else None)
    return found


def _readings(
    samples: ImuSamples, knots: Ints, biases: Floats, bounds: Ints, owner: Ints
) -> tuple[Floats, Floats, Floats]:
    """The force and rate of each step between `knots`, and how far its interval has turned by its end."""
    sums, lengths = integrate(samples, knots, biases), (np.diff(knots) / SECOND)[:, None]
    attitudes = quaternions.accumulate(sums.turns)
    before, after = (
        quaternions.relative_vector(attitudes[bounds[owner]], at) for at in (attitudes[:-1], attitudes[1:])
    )
    # GTSAM adds to its rotation vector the rate through the inverse of the right Jacobian there.
    twists = np.hstack([-before, (after - before) / lengths])
    rates = poses.exp(twists)[:, :3, 3]
    rotations = poses.rotation_from_vector(before)
    gained, moved = (
        np.einsum("nij,nj->ni", rotations, s[:, :, 0]) for s in (sums.velocities, sums.positions)
    )
    # A steady force gets the velocity right. Moving some from the last step to the first mends the position.
    first, last = bounds[:-1], bounds[1:] - 1
    between = ((knots[last] + knots[last + 1] - 2 * knots[first + 1]) + np.diff(knots)[first]) / (2 * SECOND)
    push = np.add.reduceat(moved - gained * lengths / 2, first) / between[:, None]
    gained[first] += push
    gained[last] -= push
    return np.einsum("nji,nj->ni", rotations, gained / lengths), rates, np.linalg.norm(after, axis=1)
