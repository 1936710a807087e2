"""Poses for the frames that the boards leave out."""

from dataclasses import replace

import numpy as np

from p365_core.arrays import Ints
from p365_core.trajectory import Trajectory
from p365_gt.motion.filling import fill
from p365_gt.motion.solve import Solution
from p365_gt.results.frames import Frames, Source, Status
from p365_gt.solving.covariance import is_sure


def bridge(frames: Frames, solution: Solution, longest: float, max_sigma: float) -> Frames:
    """By the IMU where it has samples, and else by the motion prior across up to `longest` seconds."""
    imu, by_imu = solution.motion.imu if solution.motion else None, np.empty(0, int)
    if imu is not None:
        frames = replace(frames, source=np.where(imu.covered, Source.BOARDS_IMU, frames.source))
        frames, by_imu = (
            _with(frames, imu.bridged_frames, imu.bridged, Source.IMU, max_sigma),
            imu.bridged_frames,
        )
    missing = np.setdiff1d(np.flatnonzero(~frames.posed), by_imu)
    if not (solution.take.timed and len(missing) and frames.posed.any()):
        return frames
    chosen, filled = fill(frames.trajectory, frames.stamps[missing], longest)
    return _with(frames, missing[chosen], filled, Source.MOTION_PRIOR, max_sigma)


def _with(frames: Frames, which: Ints, found: Trajectory, source: Source, max_sigma: float) -> Frames:
    assert found.covariances is not None
    sure = is_sure(found.covariances, max_sigma)
    values = {
        "status": Status.POSED,
        "source": source,
        "world_from_rig": found.world_from_body[sure],
        "covariances": found.covariances[sure],
        "boards": 0,
        "reprojection": np.nan,
        "points": 0,
    }
    frames = replace(frames, **{name: getattr(frames, name).copy() for name in values})
    for name, value in values.items():
        getattr(frames, name)[which[sure]] = value
    frames.status[which[frames.status[which] == Status.NO_BOARD]] = Status.UNCERTAIN
    return frames
