"""Decoding still images within a limit on their size, and scaling pixels to 8 bits."""

import struct
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray

from p365_core.geometry.arrays import Image

MAX_PIXELS = 2**28
_JPEG_FRAMES = set(range(0xC0, 0xD0)) - {0xC4, 0xC8, 0xCC}  # the start-of-frame markers, which hold the size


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
    flags = cv2.IMREAD_ANYDEPTH | (cv2.IMREAD_COLOR if colour else cv2.IMREAD_GRAYSCALE)
    pixels = decode_stored(data, flags if upright else flags | cv2.IMREAD_IGNORE_ORIENTATION)
    if pixels.dtype not in (np.uint8, np.uint16):
        raise ValueError(f"its pixels are {pixels.dtype}, not 8-bit or 16-bit")
    return np.asarray(cv2.cvtColor(pixels, cv2.COLOR_BGR2RGB) if colour else pixels)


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
