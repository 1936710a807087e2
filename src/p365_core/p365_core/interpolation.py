"""Poses between a trajectory's stamps, and the gaps across which there are none."""

import numpy as np

from p365_core import poses
from p365_core.arrays import Bools, Floats, Ints
from p365_core.trajectory import Trajectory

GAP_STEPS = 2.5  # one dropped sample, with jitter, is no gap; two are


def usual_step(stamps: Ints) -> float:
    """The median step in nanoseconds, apart from the steps within bursts. 0 for a single stamp."""
    steps = np.sort(np.diff(stamps))
    if not len(steps):
        return 0.0
    return float(np.median(steps[steps >= steps[3 * (len(steps) - 1) // 4] / 10]))


def unbroken(stamps: Ints, lost: Ints | None = None) -> Bools:
    """For each step, whether it is short and holds none of the `lost` stamps."""
    if lost is None or not len(lost):
        return np.asarray(np.diff(stamps) <= GAP_STEPS * usual_step(stamps))
    short = np.diff(stamps) <= GAP_STEPS * usual_step(np.union1d(stamps, lost))
    return np.asarray(short & (np.diff(np.searchsorted(np.sort(lost), stamps)) == 0))


def nearest(stamps: Ints, wanted: Ints) -> Ints:
    """The index of the stamp nearest to each wanted one; the earlier on a tie."""
    after = np.searchsorted(stamps, wanted).clip(0, len(stamps) - 1)
    before = (after - 1).clip(0)
    return np.where(np.abs(wanted - stamps[before]) <= np.abs(stamps[after] - wanted), before, after)


def reachable(stamps: Ints, joined: Bools, wanted: Ints) -> Bools:
    """Which wanted stamps equal one of `stamps`, or lie within a `joined` step."""
    after = np.searchsorted(stamps, wanted)
    return np.asarray(np.pad(joined, 1)[after] | (stamps[after.clip(0, len(stamps) - 1)] == wanted))


def interpolate(trajectory: Trajectory, wanted: Ints) -> Floats:
    """Linear in position and slerp in rotation. Beyond its ends, the trajectory stands still."""
    stamps, known = trajectory.stamps, trajectory.world_from_body
    before = (np.searchsorted(stamps, wanted, "right") - 1).clip(0)
    found = known[before]
    between = (wanted > stamps[before]) & (wanted < stamps[-1])
    first = before[between]
    share = ((wanted[between] - stamps[first]) / (stamps[first + 1] - stamps[first]))[:, None]
    start, end = known[first], known[first + 1]
    turn = poses.vector_from_rotation(start[:, :3, :3].swapaxes(1, 2) @ end[:, :3, :3])
    found[between, :3, :3] = start[:, :3, :3] @ poses.rotation_from_vector(share * turn)
    found[between, :3, 3] += share * (end[:, :3, 3] - start[:, :3, 3])
    return np.asarray(found)
