"""Finding, in a solved path, that a video's frames were not filmed at the times that they carry.

An editor converts a video to another rate by giving each new time the nearest frame. The camera then seems to
leap or halt for single steps, which no body with mass does.
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import median_filter

from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats
from p365_core.geometry.stamps import SECOND
from p365_core.geometry.trajectory import Trajectory, gap_free_steps
from p365_core.runtime.warnings import warn
from p365_gt.estimator.covariance import position_sigmas
from p365_gt.pipeline.lenses.path_error import PathError


@dataclass(frozen=True)
class FrameTimeSettings:
    """When a step's velocity is that of its neighbours, but for a wrong duration."""

    min_speed_change: float = 0.12  # as a share; from 120 to 25 Hz, a step is 4 frames or 5
    # The change along the path must exceed so many times the usual one across it, which is shake and noise.
    min_significance: float = 10.0
    window_steps: int = 15  # over which that usual change is taken
    min_sigmas: float = 3.0  # of the position, whose noise may lie along the path
    min_steps: int = 2  # one may be a knock


SETTINGS = FrameTimeSettings()


def frame_time_error(path: Trajectory) -> PathError | None:
    """The poses' error, with a warning, if the video's rate was converted.

    A frame's time is then off by a sawtooth as high as the steps' mismatch, and its pose by that time's
    motion.
    """
    mismatches = step_mismatches(path)
    if len(mismatches) < SETTINGS.min_steps:
        return None
    sigma = float(np.median(np.abs(mismatches))) / np.sqrt(12)
    motions = poses.invert(path.world_from_body[:-1]) @ path.world_from_body[1:]
    twists = np.hstack([poses.vector_from_rotation(motions), motions[:, :3, 3]])
    errors = sigma * twists / (np.diff(path.stamps) / SECOND)[:, None]
    covariance = errors.T @ errors / len(errors)
    total = float(np.sqrt(np.trace(covariance[3:, 3:])))
    warn(
        "frame_times_uneven",
        f"In {len(mismatches)} of {len(errors)} steps the camera moves as if the frames were filmed at other "
        "times than they carry, as after a conversion to another frame rate. The stamps are about "
        f"{1000 * sigma:.0f} ms off and the poses {1000 * total:.1f} mm, which the stated error includes. "
        "Give the camera's own file.",
    )
    return PathError("frame_times", total, total, covariance)


def step_mismatches(path: Trajectory) -> Floats:
    """The seconds by which steps are longer than stamped, where their speed departs from that on both sides.

    Of adjacent steps only the one that departs most counts, since it also spoils its neighbours' test.
    """
    if len(path) < 6:
        return np.empty(0)
    durations = np.diff(path.stamps) / SECOND
    velocities = np.diff(path.positions, axis=0) / durations[:, None]
    before, own, after = velocities[:-2], velocities[1:-1], velocities[2:]
    speeds = np.linalg.norm(before + after, axis=1).clip(1e-9) / 2
    directions = (before + after) / (2 * speeds[:, None])
    along = (own * directions).sum(1) - speeds
    across = np.linalg.norm(np.cross(own, directions), axis=1)
    shake = np.maximum(across, median_filter(across, SETTINGS.window_steps))
    sizes = np.abs(along)
    is_peak = sizes >= np.maximum(np.append(sizes[1:], 0), np.append(0, sizes[:-1]))
    stands_out = sizes > np.maximum(SETTINGS.min_speed_change * speeds, SETTINGS.min_significance * shake)
    if path.covariances is not None:
        stands_out &= sizes * durations[1:-1] > SETTINGS.min_sigmas * position_sigmas(path.covariances[1:-2])
    is_steady = np.linalg.norm(after - before, axis=1) < np.minimum(1.5 * sizes, speeds)
    is_joined = np.convolve(gap_free_steps(path.stamps), np.ones(3), "valid") == 3
    return np.asarray((along / speeds * durations[1:-1])[is_peak & stands_out & is_steady & is_joined])
