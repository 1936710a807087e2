"""A nominal ZED X: its lenses, its frames as zed-ros2-wrapper has them, and its place on the rig."""

import math

import numpy as np

from p365_capture import names
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats
from p365_core.sensors.lens import Lens

BASELINE = 0.12
NEAREST, FARTHEST = 0.3, 15.0

# Under the 360 camera and tilted up, so that the boards stay below its view.
RIG_FROM_LEFT = poses.compose(poses.rotation_from_vector([math.radians(15), 0, 0]), [-0.06, 0.15, 0.03])
RIG_FROM_RIGHT = RIG_FROM_LEFT @ poses.compose(np.eye(3), [BASELINE, 0, 0])

_BODY_FROM_OPTICAL = poses.compose([[0, 0, 1], [-1, 0, 0], [0, -1, 0]])
RIG_FROM_IMU = RIG_FROM_LEFT @ poses.invert(_BODY_FROM_OPTICAL)


def rectified_lens(size: tuple[int, int]) -> Lens:
    """About 105 degrees across."""
    focal = 0.385 * size[0]
    return Lens("pinhole", (focal, focal, (size[0] - 1) / 2, (size[1] - 1) / 2), size)


def frame_links() -> list[tuple[str, str, Floats]]:
    """(parent, child, parent_from_child), from the mounting hole down."""
    zed = names.ZED_SINCE_5_1
    links = [(names.ZED_BASE_FRAME, "zed_camera_center", poses.compose(np.eye(3), [0, 0, 0.016]))]
    for side, optical, y in (("left", zed.left_frame, 0.5), ("right", zed.right_frame, -0.5)):
        body = f"zed_{side}_camera_frame"
        links.append(("zed_camera_center", body, poses.compose(np.eye(3), [-0.01, y * BASELINE, 0])))
        links.append((body, optical, _BODY_FROM_OPTICAL))
    return [*links, ("zed_left_camera_frame", names.ZED_IMU_FRAME, np.eye(4))]


def as_measured(depth: Floats, lens: Lens) -> Floats:
    """With the ZED's marks: -inf too near, +inf too far, NaN where the right image does not reach."""
    unseen = np.arange(depth.shape[1], dtype=np.float32) + 0.5 < lens.parameters[0] * BASELINE / depth
    marked = depth.astype(np.float32)
    marked[unseen], marked[depth < NEAREST], marked[depth > FARTHEST] = np.nan, -np.inf, np.inf
    return marked
