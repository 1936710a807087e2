"""Decoding still images and ROS image messages within a limit on their size, and scaling them to 8 bits."""

import re
import struct
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray

from p365_core.geometry.arrays import Image

MAX_PIXELS = 2**28
HEIF_SUFFIXES = (".heic", ".heif", ".hif")
_HEIF_BRANDS = (b"heic", b"heix", b"heim", b"heis", b"hevc", b"hevx", b"mif1", b"msf1")
# By EXIF orientation: the anticlockwise quarter turns, and then the mirroring, that undo its display.
_UNDO_TURNS, _UNDO_MIRRORED = {3: 2, 4: 2, 5: 3, 6: 1, 7: 1, 8: 3}, (2, 4, 5, 7)
_JPEG_FRAMES = set(range(0xC0, 0xD0)) - {0xC4, 0xC8, 0xCC}  # the start-of-frame markers, which hold the size
_UNPACKED = re.compile(r"(mono|rgb|bgr|rgba|bgra|bayer_(?:rggb|bggr|gbrg|grbg))(8|16)")
_ALIASES = {"8uc1": "mono8", "8uc3": "bgr8", "8uc4": "bgra8", "16uc1": "mono16", "16uc3": "bgr16"}
_PACKED_YUV = {"yuv422": "UYVY", "uyvy": "UYVY", "yuv422_yuy2": "YUY2", "yuyv": "YUY2"}
# OpenCV names a Bayer pattern by the middle of its second row, and ROS by its corner.
_BAYER = {"bayer_rggb": "BayerBG", "bayer_bggr": "BayerRG", "bayer_gbrg": "BayerGR", "bayer_grbg": "BayerGB"}


class EightBitScaler:
    """Scales one camera's 16-bit images by the fewest of 8, 10, 12, 14 or 16 bits that have held them so far.

    Sensors store 10 or 12 bits in 16 without saying so, and keeping the top 8 would leave them black.
    """

    def __init__(self) -> None:
        self._bits = 8

    def __call__(self, pixels: NDArray[Any]) -> Image:
        if pixels.dtype == np.uint16:
            needed = int(pixels.max()).bit_length()
            self._bits = max(self._bits, needed + needed % 2)
            pixels = cv2.convertScaleAbs(pixels, alpha=255 / (2**self._bits - 1))
        return np.require(pixels, np.uint8, ["C", "W"])


def check_pixel_count(width: int, height: int) -> None:
    """Raise ValueError for an image of more than `MAX_PIXELS`."""
    if width * height > MAX_PIXELS:
        raise ValueError(f"its size of {width}x{height} is over the limit of {MAX_PIXELS:,} pixels")


def decode_still(data: NDArray[np.uint8], colour: bool, upright: bool = False) -> NDArray[Any]:
    """The grey (h, w) or RGB (h, w, 3) pixels of an encoded image, in 8 or 16 bits. Raises ValueError.

    The EXIF orientation is applied only if `upright`.
    """
    if bytes(data[4:8]) == b"ftyp" and bytes(data[8:12]) in _HEIF_BRANDS:
        rgb = _decode_heif(data.tobytes(), upright)
        return rgb if colour else np.asarray(cv2.cvtColor(rgb, cv2.COLOR_RGB2GRAY))
    flags = cv2.IMREAD_ANYDEPTH | (cv2.IMREAD_COLOR if colour else cv2.IMREAD_GRAYSCALE)
    pixels = decode_stored(data, flags if upright else flags | cv2.IMREAD_IGNORE_ORIENTATION)
    if pixels.dtype not in (np.uint8, np.uint16):
        raise ValueError(f"its pixels are {pixels.dtype}, not 8-bit or 16-bit")
    return np.asarray(cv2.cvtColor(pixels, cv2.COLOR_BGR2RGB) if colour else pixels)


def _decode_heif(data: bytes, upright: bool) -> Image:
    """A HEIF photo's RGB pixels. The library always turns them upright, which its EXIF tag tells to undo."""
    import pillow_heif

    try:
        file = pillow_heif.open_heif(data)
        check_pixel_count(*file.size)
        photo = file.to_pillow()
    except (EOFError, SyntaxError, RuntimeError, OSError) as error:
        raise ValueError("it is damaged, or a kind of HEIF that is not supported") from error
    pixels = np.asarray(photo.convert("RGB"))
    orientation = 1 if upright else photo.info["original_orientation"]
    pixels = np.rot90(pixels, _UNDO_TURNS.get(orientation, 0))
    return np.array(pixels[:, ::-1] if orientation in _UNDO_MIRRORED else pixels, order="C")


def decode_stored(data: NDArray[np.uint8], flags: int = cv2.IMREAD_UNCHANGED) -> NDArray[Any]:
    """An encoded image's values as `cv2.imdecode` gives them. Raises ValueError."""
    check_pixel_count(*_declared_size(data.data))
    try:
        pixels = cv2.imdecode(data, flags)
    except cv2.error:
        pixels = None
    if pixels is None:
        raise ValueError("it is damaged, or not an image")
    check_pixel_count(pixels.shape[1], pixels.shape[0])
    return np.asarray(pixels)


def _declared_size(data: memoryview) -> tuple[int, int]:
    """The size in a PNG's or JPEG's header, or else zeros. A few bytes there can ask for gigabytes."""
    if bytes(data[:4]) == b"\x89PNG" and len(data) >= 24:
        return struct.unpack_from(">II", data, 16)
    position = 2 if bytes(data[:2]) == b"\xff\xd8" else len(data)
    while position + 9 <= len(data) and data[position] == 0xFF:
        length, height, width = struct.unpack_from(">HxHH", data, position + 2)
        if data[position + 1] in _JPEG_FRAMES:
            return width, height
        position += 2 + length
    return 0, 0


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
