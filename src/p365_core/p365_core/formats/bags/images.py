"""The pixels of ROS Image and CompressedImage messages, live or from a bag."""

import re
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray

from p365_core.sensors.images import decode_still

_UNPACKED = re.compile(r"(mono|rgb|bgr|rgba|bgra|bayer_(?:rggb|bggr|gbrg|grbg))(8|16)")
_ALIASES = {"8uc1": "mono8", "8uc3": "bgr8", "8uc4": "bgra8", "16uc1": "mono16", "16uc3": "bgr16"}
_PACKED_YUV = {"yuv422": "UYVY", "uyvy": "UYVY", "yuv422_yuy2": "YUY2", "yuyv": "YUY2"}
# OpenCV names a Bayer pattern by the middle of its second row, and ROS by its corner.
_BAYER = {"bayer_rggb": "BayerBG", "bayer_bggr": "BayerRG", "bayer_gbrg": "BayerGR", "bayer_grbg": "BayerGB"}


def image_pixels(message: Any, colour: bool) -> NDArray[Any]:
    """Decode an Image as grey (h, w) or RGB (h, w, 3), at its own bit depth. Raises ValueError."""
    encoding = _ALIASES.get(message.encoding.lower(), message.encoding.lower())
    if encoding in _PACKED_YUV:
        pixels, code = raw_samples(message, 2, 1), f"YUV2{{}}_{_PACKED_YUV[encoding]}"
    elif encoding in ("nv12", "nv21"):
        pixels, code = raw_samples(message, 1, 1, message.height * 3 // 2), f"YUV2{{}}_{encoding.upper()}"
    elif match := _UNPACKED.fullmatch(encoding):
        order = "GRAY" if match[1] == "mono" else _BAYER.get(match[1], match[1].upper())
        channels = len(order) if order.startswith(("RGB", "BGR")) else 1
        pixels, code = raw_samples(message, channels, int(match[2]) // 8), f"{order}2{{}}"
    else:
        raise ValueError(f"its encoding {message.encoding!r} is not supported")
    code = code.format("RGB" if colour else "GRAY")
    if code in ("GRAY2GRAY", "RGB2RGB"):
        return pixels
    try:
        return np.asarray(cv2.cvtColor(pixels, getattr(cv2, f"COLOR_{code}")))
    except cv2.error:
        raise ValueError(f"{message.width}x{message.height} is no size for {message.encoding}") from None


def compressed_pixels(message: Any, colour: bool) -> NDArray[Any]:
    """Decode a CompressedImage, such as a JPEG or PNG, as `image_pixels` does an Image."""
    data, encoding = np.frombuffer(message.data, np.uint8), message.format.lower()
    if not encoding.startswith("bayer"):
        return decode_still(data, colour)
    mosaic = decode_still(data, False)  # which was compressed as if it were grey
    if (pattern := _BAYER.get(encoding[: len("bayer_rggb")])) is None:
        raise ValueError(f"its encoding {encoding!r} is not supported")
    return np.asarray(cv2.cvtColor(mosaic, getattr(cv2, f"COLOR_{pattern}2{'RGB' if colour else 'GRAY'}")))


def raw_samples(message: Any, channels: int, depth: int, height: int | None = None) -> NDArray[Any]:
    """Return an Image's samples of `depth` bytes, as (h, w) or (h, w, channels) in native byte order."""
    height, row_bytes = height or message.height, message.width * channels * depth
    data, step = np.frombuffer(message.data, np.uint8), message.step or row_bytes
    if not height or not 0 < row_bytes <= step or len(data) < height * step:
        shape = f"{message.width}x{message.height} {message.encoding} with step {message.step}"
        raise ValueError(f"its {len(data)} bytes do not make an image of {shape}")
    rows = np.ascontiguousarray(data[: height * step].reshape(height, step)[:, :row_bytes])
    values = rows.view(f"{'>' if message.is_bigendian else '<'}u{depth}").astype(f"u{depth}", copy=False)
    return values.reshape(height, message.width, channels) if channels > 1 else values
