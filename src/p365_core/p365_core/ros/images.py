"""Arrays as Image messages, and back: through cv_bridge where it is installed and works, else NumPy."""

import contextlib
import io
from array import array
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sensor_msgs.msg import CompressedImage, Image

from p365_core.formats.bags.images import compressed_pixels, image_pixels, raw_samples
from p365_core.geometry import arrays
from p365_core.ros.messages import header
from p365_core.sensors.images import EightBitScaler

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


def image_message(pixels: NDArray[Any], stamp: int, frame: str, encoding: str | None = None) -> Image:
    """`encoding` labels the pixels, and converts nothing. Raises ValueError if it does not fit them."""
    pixels = np.ascontiguousarray(pixels, pixels.dtype.newbyteorder("<"))
    layout = pixels.dtype.str[1:], pixels.shape[2] if pixels.ndim == 3 else 1
    fitting = [name for name in _LAYOUTS if _LAYOUTS[name] == layout and encoding in (None, name)]
    if not fitting or pixels.ndim not in (2, 3) or not pixels.size:
        raise ValueError(f"an array of {pixels.shape} {pixels.dtype} is no {encoding or 'ROS'} image")
    if bridge := _bridge():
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
    """The samples as they are, say of depth. They may share the message's memory. Raises ValueError."""
    if message.encoding not in _LAYOUTS:
        raise ValueError(f"its encoding {message.encoding!r} is not supported")
    kind, channels = _LAYOUTS[message.encoding]
    depth = np.dtype(kind).itemsize
    # cv_bridge misreads rows that are padded by part of a pixel, and cannot swap bytes under NumPy 2.
    packed = message.step == message.width * channels * depth and not message.is_bigendian
    if packed and 0 < len(message.data) == message.height * message.step and (bridge := _bridge()):
        return np.asarray(bridge.imgmsg_to_cv2(message))
    return raw_samples(message, channels, depth).view(kind)


class Decoder:
    """One camera's messages as 8-bit grey or RGB: the very pixels that `p365` reads from a bag of them."""

    def __init__(self, colour: bool = False) -> None:
        self._colour, self._eight_bit = colour, EightBitScaler()

    def __call__(self, message: Image | CompressedImage) -> arrays.Image:
        """Raises ValueError."""
        decode = image_pixels if hasattr(message, "encoding") else compressed_pixels
        return self._eight_bit(decode(message, self._colour))


@cache
def _bridge() -> Any:
    """A cv_bridge that was built for another NumPy or OpenCV fails in many ways, and noisily, so try it."""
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
