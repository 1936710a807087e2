"""Conversion between p365's values and ROS messages: timestamps, poses, lenses and images.

Images go through cv_bridge where it is installed and works, and through NumPy otherwise.
"""

import contextlib
import io
import math
from array import array
from functools import cache
from typing import Any

import cv2
import numpy as np
from builtin_interfaces.msg import Time
from geometry_msgs.msg import Point, Pose, PoseWithCovariance, Quaternion, Transform, Vector3
from numpy.typing import NDArray
from sensor_msgs.msg import CameraInfo, CompressedImage, Image
from std_msgs.msg import Header

from p365_core.formats.calibration.opencv import lens_from_camera_info
from p365_core.geometry import arrays, poses
from p365_core.geometry.arrays import Floats
from p365_core.geometry.stamps import SECOND
from p365_core.runtime.errors import InputError
from p365_core.runtime.warnings import warn
from p365_core.sensors.images import EightBitScaler, compressed_pixels, image_pixels, raw_samples
from p365_core.sensors.lens import Lens

_DISTORTION_MODELS = {
    "pinhole": "plumb_bob",
    "rational": "rational_polynomial",
    "kannala_brandt": "equidistant",
}
# Each encoding's sample type and channels. The first that fits an array is its default.
_LAYOUTS = {
    "mono8": ("u1", 1),
    "rgb8": ("u1", 3),
    "rgba8": ("u1", 4),
    "mono16": ("u2", 1),
    "32FC1": ("f4", 1),
    "64FC1": ("f8", 1),
    "bgr8": ("u1", 3),
    "bgra8": ("u1", 4),
    "8UC1": ("u1", 1),
    "16UC1": ("u2", 1),
}
_JPEG_QUALITY = 95
_MAX_FIRST_FAULTS = 30  # images at a topic's start that cannot be read, before it counts as the wrong topic


def time_message(stamp: int) -> Time:
    """A timestamp in nanoseconds as a Time message."""
    seconds, nanoseconds = divmod(int(stamp), SECOND)
    if not -(2**31) <= seconds < 2**31:
        raise InputError.at(
            f"stamp {seconds} s", "ROS 2 cannot hold times past 2038", "Check the stamps' unit."
        )
    return Time(sec=seconds, nanosec=nanoseconds)


def header(stamp: int, frame: str) -> Header:
    """The header for a timestamp in nanoseconds and a tf frame."""
    return Header(stamp=time_message(stamp), frame_id=frame)


def stamp_of(message: Any) -> int:
    """The header stamp of a message, in nanoseconds."""
    return int(message.header.stamp.sec * SECOND + message.header.stamp.nanosec)


def pose_message(a_from_b: Floats) -> Pose:
    """A 4x4 transform as the Pose of frame b in frame a."""
    x, y, z = map(float, a_from_b[:3, 3])
    return Pose(position=Point(x=x, y=y, z=z), orientation=_quaternion(a_from_b))


def transform_message(a_from_b: Floats) -> Transform:
    """A 4x4 transform as the Transform from the parent frame a to its child b."""
    x, y, z = map(float, a_from_b[:3, 3])
    return Transform(translation=Vector3(x=x, y=y, z=z), rotation=_quaternion(a_from_b))


def pose_with_covariance(a_from_b: Floats, covariance: Floats | None) -> PoseWithCovariance:
    """A 4x4 transform with its (6, 6) covariance: position, then rotation, along the axes of frame a.

    An unknown covariance is sent as zeros.
    """
    values = np.zeros(36) if covariance is None else np.array(covariance, float).reshape(36)
    return PoseWithCovariance(pose=pose_message(a_from_b), covariance=values)


def pose_of(message: Pose | Transform) -> Floats:
    """The 4x4 transform. It is NaN for a null or non-finite pose, which some nodes send when lost."""
    is_pose = hasattr(message, "position")
    position, rotation = (
        (message.position, message.orientation) if is_pose else (message.translation, message.rotation)
    )
    row = np.array([position.x, position.y, position.z, rotation.x, rotation.y, rotation.z, rotation.w])
    if not (np.isfinite(row).all() and row[3:].any()):
        return np.full((4, 4), np.nan)
    return poses.compose(poses.rotation_from_quaternion(row[3:]), row[:3])


def _quaternion(a_from_b: Floats) -> Quaternion:
    x, y, z, w = poses.quaternion_from_rotation(a_from_b).tolist()
    return Quaternion(x=x, y=y, z=z, w=w)


def camera_info_message(lens: Lens, stamp: int, frame: str, baseline: float = 0.0) -> CameraInfo:
    """A lens as a CameraInfo message. Raises ValueError for a model that the message cannot describe.

    `baseline` is for the right camera of a rectified pair: its distance from the left one, in metres.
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
    """The baseline in metres that the right camera of a rectified pair states, or else 0."""
    return float(-right.p[3] / right.p[0]) if right.p[0] else 0.0


def image_message(pixels: NDArray[Any], stamp: int, frame: str, encoding: str | None = None) -> Image:
    """An array (height, width) or (height, width, channels) as an Image message.

    `encoding` only labels the pixels, and converts nothing. Raises ValueError if it does not fit them.
    """
    pixels = np.ascontiguousarray(pixels, pixels.dtype.newbyteorder("<"))
    layout = pixels.dtype.str[1:], pixels.shape[2] if pixels.ndim == 3 else 1
    fitting = [name for name in _LAYOUTS if _LAYOUTS[name] == layout and encoding in (None, name)]
    if not fitting or pixels.ndim not in (2, 3) or not pixels.size:
        raise ValueError(f"an array of {pixels.shape} {pixels.dtype} is no {encoding or 'ROS'} image")
    if bridge := working_cv_bridge():
        message = bridge.cv2_to_imgmsg(pixels, fitting[0])
    else:
        height, width = pixels.shape[:2]
        message = Image(height=height, width=width, encoding=fitting[0], step=pixels.nbytes // height)
        # Given anything but an array.array, the message would check each byte in Python.
        data = array("B")
        data.frombytes(pixels.data.cast("B"))
        message.data = data
    message.header = header(stamp, frame)
    return message


def image_array(message: Image) -> NDArray[Any]:
    """An image's unconverted samples, such as depths, which may share the message's memory.

    Raises ValueError for an unsupported encoding.
    """
    if message.encoding not in _LAYOUTS:
        raise ValueError(f"its encoding {message.encoding!r} is not supported")
    kind, channels = _LAYOUTS[message.encoding]
    depth = np.dtype(kind).itemsize
    # cv_bridge misreads rows that are padded by part of a pixel, and cannot swap bytes under NumPy 2.
    packed = message.step == message.width * channels * depth and not message.is_bigendian
    if packed and 0 < len(message.data) == message.height * message.step and (bridge := working_cv_bridge()):
        return np.asarray(bridge.imgmsg_to_cv2(message))
    return raw_samples(message, channels, depth).view(kind)


def compressed_message(message: Image, image_format: str) -> CompressedImage | None:
    """An 8-bit grey or colour image as `jpeg` or `png`, as image_transport sends it, without any alpha.

    Returns None for any other image, such as depths or a damaged one.
    """
    if message.encoding not in ("mono8", "rgb8", "bgr8", "rgba8", "bgra8"):
        return None
    try:
        pixels = image_array(message)
    except ValueError:
        return None
    if pixels.ndim == 3:
        pixels = cv2.cvtColor(pixels, cv2.COLOR_RGB2BGR if message.encoding[0] == "r" else cv2.COLOR_BGRA2BGR)
    options = [cv2.IMWRITE_JPEG_QUALITY, _JPEG_QUALITY] if image_format == "jpeg" else []
    stored = "bgr8" if pixels.ndim == 3 else "mono8"
    text = f"{message.encoding}; {image_format} compressed {stored}"
    data = array("B", cv2.imencode(f".{image_format}", pixels, options)[1].tobytes())
    return CompressedImage(header=message.header, format=text, data=data)


class Decoder:
    """Decodes one camera's messages to 8-bit grey or RGB, exactly as `p365` does from a bag of them."""

    def __init__(self, colour: bool = False) -> None:
        self._colour, self._eight_bit = colour, EightBitScaler()

    def __call__(self, message: Image | CompressedImage) -> arrays.Image:
        """Decode one message. Raises ValueError if it is damaged or its encoding is not supported."""
        decode = image_pixels if hasattr(message, "encoding") else compressed_pixels
        return self._eight_bit(decode(message, self._colour))


class LiveDecoder:
    """A `Decoder` for a live topic, which one bad image must not end.

    It leaves out a damaged image and, with `one_size`, one whose size is not that of the first. `left_out`
    counts them, and `fault` is the last one's. Only a topic that begins with nothing else raises InputError.
    """

    def __init__(self, topic: str, colour: bool = False, one_size: bool = False) -> None:
        self.left_out, self.fault = 0, ""
        self._topic, self._decode, self._one_size = topic, Decoder(colour), one_size
        self._size = ""

    def __call__(self, message: Image | CompressedImage) -> arrays.Image | None:
        """The image, or None if it is left out."""
        try:
            image = self._decode(message)
            size = f"{image.shape[1]}x{image.shape[0]}"
            self._size = self._size or size
            if size == self._size or not self._one_size:
                return image
            self.fault = f"its size is {size}, and was {self._size}"
        except ValueError as error:
            self.fault = str(error)
        self.left_out += 1
        if not self._size and self.left_out == _MAX_FIRST_FAULTS:
            fix = "Send mono8, bgr8, JPEG or PNG; relay_node also decodes H.264 and H.265."
            raise InputError.at(self._topic, f"no image can be read: {self.fault}", fix)
        if math.log10(self.left_out).is_integer():
            message = f"{self._topic}: an image is left out ({self.left_out} so far): {self.fault}."
            warn("images_unusable", message)
        return None


@cache
def working_cv_bridge() -> Any:
    """A CvBridge that survives a round trip, or None. One built for another NumPy or OpenCV does not."""
    try:
        with contextlib.redirect_stderr(io.StringIO()):
            from cv_bridge import CvBridge

            bridge = CvBridge()
            for encoding, (kind, channels) in _LAYOUTS.items():
                pixels = np.arange(6 * channels, dtype=kind).reshape(2, 3, channels).squeeze()
                if not np.array_equal(bridge.imgmsg_to_cv2(bridge.cv2_to_imgmsg(pixels, encoding)), pixels):
                    return None
    except Exception:
        return None
    return bridge
