"""Stamps, poses and lenses as ROS messages, and back."""

from typing import Any

import numpy as np
from builtin_interfaces.msg import Time
from geometry_msgs.msg import Point, Pose, PoseWithCovariance, Quaternion, Transform, Vector3
from sensor_msgs.msg import CameraInfo
from std_msgs.msg import Header

from p365_core.formats.calibration.opencv import lens_from_camera_info
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats
from p365_core.geometry.stamps import SECOND
from p365_core.runtime.errors import InputError
from p365_core.sensors.lens import Lens

_DISTORTION_MODELS = {
    "pinhole": "plumb_bob",
    "rational": "rational_polynomial",
    "kannala_brandt": "equidistant",
}


def time_message(stamp: int) -> Time:
    seconds, nanoseconds = divmod(int(stamp), SECOND)
    if not -(2**31) <= seconds < 2**31:
        raise InputError.at(
            f"stamp {seconds} s", "ROS 2 cannot hold times past 2038", "Check the stamps' unit."
        )
    return Time(sec=seconds, nanosec=nanoseconds)


def header(stamp: int, frame: str) -> Header:
    return Header(stamp=time_message(stamp), frame_id=frame)


def stamp_of(message: Any) -> int:
    """The header stamp of a message, in nanoseconds."""
    return int(message.header.stamp.sec * SECOND + message.header.stamp.nanosec)


def pose_message(a_from_b: Floats) -> Pose:
    x, y, z = map(float, a_from_b[:3, 3])
    return Pose(position=Point(x=x, y=y, z=z), orientation=_quaternion(a_from_b))


def transform_message(a_from_b: Floats) -> Transform:
    x, y, z = map(float, a_from_b[:3, 3])
    return Transform(translation=Vector3(x=x, y=y, z=z), rotation=_quaternion(a_from_b))


def pose_with_covariance(a_from_b: Floats, covariance: Floats | None) -> PoseWithCovariance:
    """`covariance` (6, 6) is position, then rotation, along a's axes. An unknown one is sent as zeros."""
    values = np.zeros(36) if covariance is None else np.array(covariance, float).reshape(36)
    return PoseWithCovariance(pose=pose_message(a_from_b), covariance=values)


def pose_of(message: Pose | Transform) -> Floats:
    """The 4x4 matrix; all NaN for a null or non-finite pose, by which some nodes say that they are lost."""
    is_pose = hasattr(message, "position")
    move, turn = (
        (message.position, message.orientation) if is_pose else (message.translation, message.rotation)
    )
    row = np.array([move.x, move.y, move.z, turn.x, turn.y, turn.z, turn.w])
    if not (np.isfinite(row).all() and row[3:].any()):
        return np.full((4, 4), np.nan)
    return poses.compose(poses.rotation_from_quaternion(row[3:]), row[:3])


def _quaternion(a_from_b: Floats) -> Quaternion:
    x, y, z, w = poses.quaternion_from_rotation(a_from_b).tolist()
    return Quaternion(x=x, y=y, z=z, w=w)


def camera_info_message(lens: Lens, stamp: int, frame: str, baseline: float = 0.0) -> CameraInfo:
    """`baseline` is for the right camera of a rectified pair: how far it lies to the right of the left one.

    Raises ValueError for a lens that camera_info cannot describe.
    """
    if lens.model not in _DISTORTION_MODELS:
        raise ValueError(f"camera_info cannot describe a lens of the model {lens.model}")
    fx, fy, cx, cy, *terms = lens.parameters
    width, height = lens.known_size
    return CameraInfo(
        header=header(stamp, frame),
        width=width,
        height=height,
        distortion_model=_DISTORTION_MODELS[lens.model],
        d=terms,
        k=[fx, 0.0, cx, 0.0, fy, cy, 0.0, 0.0, 1.0],
        r=np.eye(3).ravel(),
        p=[fx, 0.0, cx, 0.0 - fx * baseline, 0.0, fy, cy, 0.0, 0.0, 0.0, 1.0, 0.0],
    )


def lens_of(info: CameraInfo, rectified: bool = False) -> Lens:
    """The lens of the raw images, or of the rectified ones, as cropped and binned. Raises ValueError."""
    size = (info.width, info.height) if info.width and info.height else None
    if rectified:
        lens = lens_from_camera_info("none", np.reshape(info.p, (3, 4))[:, :3], [], size)
    else:
        lens = lens_from_camera_info(info.distortion_model, info.k, info.d, size)
    fx, fy, cx, cy, *terms = lens.parameters
    if info.roi.width and info.roi.height:
        size, cx, cy = (info.roi.width, info.roi.height), cx - info.roi.x_offset, cy - info.roi.y_offset
    across, down = max(info.binning_x, 1), max(info.binning_y, 1)
    binned = fx / across, fy / down, (cx - (across - 1) / 2) / across, (cy - (down - 1) / 2) / down
    return Lens(lens.model, (*binned, *terms), size and (size[0] // across, size[1] // down))


def baseline_of(right: CameraInfo) -> float:
    """How far the right camera of a rectified pair lies to the right of the left one; 0 if unstated."""
    return float(-right.p[3] / right.p[0]) if right.p[0] else 0.0
