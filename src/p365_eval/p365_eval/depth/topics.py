"""Depth images in a bag."""

import re
import struct
from typing import Any

import numpy as np
from numpy.typing import NDArray

from p365_core.bags.reader import Bag
from p365_core.runtime.errors import InputError
from p365_eval.depth.files import Parts
from p365_eval.depth.units import Storage

_TYPES = ("sensor_msgs/msg/Image", "sensor_msgs/msg/CompressedImage")
_SAMPLES = {"32fc1": "f4", "64fc1": "f8", "16uc1": "u2", "mono16": "u2"}
_DEPTH_NAME = re.compile(r"depth(?!_?cam|ai)", re.IGNORECASE)
_OTHER_NAME = re.compile(r"confidence|disparity|[/_](ir|infra\w*)(/|_|$)", re.IGNORECASE)
_PNG = b"\x89PNG"


def depth_topic(bag: Bag, choice: str) -> str | None:
    """The chosen topic, or the bag's one depth topic. None where it has none."""
    images = [topic.name for topic in bag.topics.values() if topic.type in _TYPES and topic.count]
    if chosen := [name for name in images if choice and name.strip("/") == choice.strip("/")]:
        return chosen[0]
    found = sorted(name for name, first in bag.first(images).items() if _is_depth(name, first))
    found = [name for name in found if name.removesuffix("/compressedDepth") not in set(found) - {name}]
    if choice or len(found) > 1:
        cause = f"this bag has no images on {choice}" if choice else "this bag has several depth topics"
        fix = f"Choose from {', '.join(found)}, as in {bag.path}:{found[0]}." if found else "It has no depth."
        raise InputError.at(bag.path, cause, fix)
    return next(iter(found), None)


def topic_parts(bag: Bag, topic: str) -> Parts:
    for count, message in enumerate(bag.messages([topic]), 1):
        try:
            yield depth_image(message.decode())
        except ValueError as error:
            fix = "Record depth as 32FC1, 16UC1 or a PNG compressedDepth."
            raise InputError.at(bag.path, f"image {count} is no depth: {error}", fix, topic) from None


def depth_image(message: Any) -> tuple[NDArray[Any], Storage]:
    """An Image or CompressedImage as floats in metres, or 16-bit millimetres. Raises ValueError."""
    if _encoding(message) not in _SAMPLES:
        raise ValueError(f"its encoding is {_encoding(message)}")
    pixels = _raw(message) if hasattr(message, "encoding") else _compressed(message)
    return pixels, Storage(False, "m") if pixels.dtype.kind == "f" else Storage(True, "mm")


def _encoding(message: Any) -> str:
    text: str = message.encoding if hasattr(message, "encoding") else message.format
    return text.partition(";")[0].strip().lower()


def _is_depth(topic: str, first: Any) -> bool:
    """`mono16` labels depth in some drivers, and a camera's images in others."""
    encoding = _encoding(first)
    if encoding not in _SAMPLES or _OTHER_NAME.search(topic):
        return False
    return encoding != "mono16" or bool(_DEPTH_NAME.search(topic))


def _raw(message: Any) -> NDArray[Any]:
    sample = np.dtype((">" if message.is_bigendian else "<") + _SAMPLES[_encoding(message)])
    data, used = np.frombuffer(message.data, np.uint8), message.width * sample.itemsize
    step = message.step or used
    if not 0 < used <= step or len(data) < message.height * step:
        raise ValueError(f"its {len(data)} bytes do not make an image of {message.width}x{message.height}")
    return np.ascontiguousarray(data[: message.height * step].reshape(-1, step)[:, :used]).view(sample)


def _compressed(message: Any) -> NDArray[Any]:
    """compressedDepth puts 12 bytes before the PNG, and stores a float depth as a / depth + b."""
    from p365_core.sensors.images import decode_stored

    data, floats = bytes(message.data), _SAMPLES[_encoding(message)][0] == "f"
    start = data.find(_PNG, 0, 16)
    if start not in ((12,) if floats else (0, 12)):
        raise ValueError(f"its format {message.format!r} holds no PNG")
    pixels = decode_stored(np.frombuffer(data, np.uint8, offset=start))
    if pixels.dtype != np.uint16 or pixels.ndim > 2:
        raise ValueError("its PNG is damaged, or not of 16 bits")
    if not floats:
        return np.asarray(pixels)
    _, a, b = struct.unpack_from("<iff", data)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(pixels > 0, a / (pixels.astype(float) - b), np.nan)
