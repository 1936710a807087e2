"""What an IMU's samples add up to between stamps, to second order in their step."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from p365_core.geometry import poses, quaternions
from p365_core.geometry.arrays import Bools, Floats, Ints
from p365_core.geometry.stamps import SECOND
from p365_core.sensors.imu import ImuSamples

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
    attitudes = quaternions.chain(((early + late)[:, 3:] / 2 + coning) * lengths[:, None])
    rotations = poses.rotation_from_quaternion(attitudes)
    before, after = _turned(rotations[:-1], early[:, :3]), _turned(rotations[1:], late[:, :3])
    step, left = lengths[:, None, None], (seconds[knots[1:]][owner] - seconds[1:])[:, None, None]
    gained = (before + after) * (step / 2)
    moved = gained * left + (2 * before + after) * (step**2 / 6)
    back = rotations[knots[:-1]].swapaxes(1, 2)
    velocities, positions = (back @ np.add.reduceat(part, knots[:-1]) for part in (gained, moved))
    return quaternions.turn(attitudes[knots[:-1]], attitudes[knots[1:]]), velocities, positions


def _turned(rotations: Floats, force: Floats) -> Floats:
    return np.concatenate([np.einsum("nij,nj->ni", rotations, force)[:, :, None], -rotations], 2)
