"""Loading the scene's depth from any source: depth images, a bag, stereo images or one distance.

Depth images are read a part at a time, from HDF5, NumPy and image files and from a bag's topics.
"""

from __future__ import annotations

import math
import os
import re
import struct
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from p365_core.formats.bags.files import is_bag, split_choice
from p365_core.formats.numpy_files import map_npy, npz_arrays, npz_shapes
from p365_core.formats.text.files import (
    MAX_WHOLE,
    AnyPath,
    natural_key,
    open_binary,
    read_bytes,
    reading,
)
from p365_core.geometry.arrays import Floats
from p365_core.runtime.errors import InputError
from p365_core.runtime.terminal import progress
from p365_eval.inputs.depth_sample import SETTINGS, DepthSample, DepthStorage, check_unit, in_metres

if TYPE_CHECKING:
    from p365_core.formats.bags.reader import Bag
    from p365_core.sensors.rig import Rig

_DISTANCE = re.compile(r"\s*([-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[-+]?[0-9]+)?|nan|inf)\s*(mm|m)?\s*")
_VIDEOS = (".mp4", ".mov", ".mkv", ".avi", ".webm", ".m4v")
DepthParts = Iterator[tuple[NDArray[Any], DepthStorage]]

KINDS = "Give HDF5, NumPy or 16-bit PNG depth, a folder of them, a bag, LEFT,RIGHT, or a distance in metres."

_SUFFIXES = (".h5", ".hdf5", ".hdf", ".npy", ".npz", ".png", ".tif", ".tiff", ".pgm", ".pfm")
_OTHER_MEASURE = re.compile(r"confidence|disparity|mask", re.IGNORECASE)
_UNIT_NAMES = {"mm": r"mm|millimet(er|re)s?", "m": r"m|met(er|re)s?"}
_TUM_STEPS_PER_METRE = 5000
_PART_VALUES = 1 << 22
_MAX_VALUES = 1 << 40  # two hours of a ZED X at 60 fps

_IMAGE_TYPES = ("sensor_msgs/msg/Image", "sensor_msgs/msg/CompressedImage")
_DTYPES = {"32fc1": "f4", "64fc1": "f8", "16uc1": "u2", "mono16": "u2"}  # by ROS encoding
_DEPTH_TOPIC = re.compile(r"depth(?!_?cam|ai)", re.IGNORECASE)
_OTHER_TOPIC = re.compile(r"confidence|disparity|[/_](ir|infra\w*)(/|_|$)", re.IGNORECASE)
_PNG = b"\x89PNG"


def load_depth(source: AnyPath | float, unit: str | None = None, rig: Rig | None = None) -> Floats:
    """Valid depths (n,) in metres: all of them up to a few million, and beyond that a uniform sample.

    `source` is a file, `FILE:ARRAY`, a folder, `BAG[:TOPIC]`, `LEFT,RIGHT`, a stereo recording, or one
    distance. `unit` is "m" or "mm". `rig` is needed for stereo, unless a bag carries its calibration.
    """
    check_unit(unit)
    text = os.fspath(source) if isinstance(source, str | os.PathLike) else str(float(source))
    named = isinstance(source, str | os.PathLike) and os.path.lexists(text)
    if not named and (number := _DISTANCE.fullmatch(text.lower())):
        return _distance(float(number[1]), number[2] or unit)
    with reading(text):
        return _from_path(text, unit, rig)


def _distance(value: float, unit: str | None) -> Floats:
    if not 0 < value < math.inf:
        raise InputError.at("--depth", f"{value:g} is not a distance", "Give a positive number of metres.")
    return in_metres(np.array([value]), DepthStorage(integers=False), unit, f"--depth {value:g}")


def _from_path(source: str, unit: str | None, rig: Rig | None) -> Floats:
    path, choice = split_choice(source)
    if not path.exists():
        return _stereo(_two_paths(source), rig)
    if is_bag(path):
        from p365_core.formats.bags.reader import Bag

        bag = Bag(path)
        if "," in choice or (topic := depth_topic(bag, choice)) is None:
            return _stereo([path], rig, choice.split(",") if choice else [])
        return _gather(topic_parts(bag, topic), unit, f"{path}:{topic}")
    files = depth_files(path) if path.is_dir() else [path]
    if not files or path.suffix.lower() in _VIDEOS or _is_side_by_side(files[0], rig):
        return _stereo([path], rig)
    return _gather(chain.from_iterable(read_parts(file, choice) for file in files), unit, source)


def _two_paths(source: str) -> list[Path]:
    """Split LEFT,RIGHT at the comma that gives two existing paths, since a name may hold commas too."""
    commas = [index for index, character in enumerate(source) if character == ","]
    missing: list[AnyPath] = [source]
    for pair in ([Path(source[:index]), Path(source[index + 1 :].lstrip())] for index in commas):
        absent = [path for path in pair if not path.exists()]
        if not absent:
            return pair
        missing = [*absent] if len(absent) == 1 else missing
    raise InputError.at(missing[0], "there is no such file or folder", KINDS)


def _is_side_by_side(file: Path, rig: Rig | None) -> bool:
    """An 8-bit picture is no depth image, but with two cameras it may be a stereo pair."""
    if rig is None or len(rig.cameras) < 2 or file.suffix.lower() not in (".png", ".jpg", ".jpeg"):
        return False
    with file.open("rb") as picture:
        start = picture.read(25)
    return not start.startswith(b"\x89PNG") or start[24:] == b"\x08"


def _stereo(paths: list[Path], rig: Rig | None, cameras: Iterable[str] = ()) -> Floats:
    from p365_eval.inputs.stereo import stereo_depths

    return stereo_depths(paths, rig, list(cameras))


def _gather(parts: DepthParts, unit: str | None, source: str) -> Floats:
    """Sample the parts, check that they share one unit, and convert to metres."""
    sample, storages = DepthSample(), set()
    for values, storage in progress(parts, "Reading depth"):
        sample.add(values)
        storages.add(storage)
    if len(storages) > 1:
        cause = "some depths are stored as integers or with a unit, and others differently"
        raise InputError.at(source, cause, "Keep one kind of depth image together.")
    if sample.median_ratio > SETTINGS.max_median_ratio:
        cause = (
            f"the typical depth changes {sample.median_ratio:.0f}-fold, as if the images had different units"
        )
        raise InputError.at(source, cause, "Keep one kind of depth image together.")
    values = sample.values
    if not len(values):
        raise InputError.at(source, "no depth is valid: all are 0, negative, NaN or infinite", KINDS)
    return in_metres(values, storages.pop(), unit, source)


def depth_files(folder: Path) -> list[Path]:
    """A folder's depth files: those named so, or else those of a subfolder named so, or else any."""
    entries = [entry for entry in folder.iterdir() if entry.name[0] != "."]
    entries = [entry for entry in entries if not _OTHER_MEASURE.search(entry.name)]
    entries.sort(key=lambda entry: natural_key(entry.name))
    files = [entry for entry in entries if entry.suffix.lower() in _SUFFIXES and entry.is_file()]
    if named := [file for file in files if "depth" in file.name.lower()]:
        return named
    inner = [entry for entry in entries if re.match(r"depth|data$", entry.name.lower()) and entry.is_dir()]
    return depth_files(inner[0]) if inner else files


def read_parts(path: Path, key: str = "") -> DepthParts:
    """Yield a file's depths in parts. `key` chooses among the arrays of an HDF5 or .npz file."""
    with open_binary(path) as file:
        start = file.read(8)
    if start.startswith(b"\x89HDF") or path.suffix.lower() in (".h5", ".hdf5"):
        return _hdf5(path, key)
    if start.startswith(b"PK"):
        return _npz(path, key)
    if key:
        raise InputError.at(
            path, f"this file holds no named arrays, so it has no {key}", f"Leave out :{key}."
        )
    return _npy(path) if start.startswith(b"\x93NUMPY") else _image(path)


def _hdf5(path: Path, key: str) -> DepthParts:
    import h5py

    try:
        with h5py.File(path, "r", locking=False) as file:
            names: list[str] = []
            file.visititems(lambda name, item: names.append(name) if isinstance(item, h5py.Dataset) else None)
            for name in _choose_arrays({name: file[name].shape or () for name in names}, key, path):
                yield from _array_parts(file[name], path, _stated_unit({**file.attrs, **file[name].attrs}))
    except (OSError, KeyError, RuntimeError) as error:
        cause = f"cannot be read as HDF5 ({str(error).splitlines()[0][:200]})"
        raise InputError.at(path, cause, "If it was cut short, copy it again.") from None


def _stated_unit(attributes: dict[str, Any]) -> str | None:
    """The unit, m or mm, that an HDF5 attribute states."""
    for name, value in attributes.items():
        text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
        names_unit = re.fullmatch(r"(depth_)?units?", name.lower())
        for unit, spellings in _UNIT_NAMES.items():
            if names_unit and re.fullmatch(spellings, text.strip().lower()):
                return unit
    return None


def _npy(path: Path) -> DepthParts:
    if (array := map_npy(path)) is None:
        raise InputError.at(path, "this is not a whole NumPy array of numbers", "Save it again.")
    return _array_parts(array, path)


def _npz(path: Path, key: str) -> DepthParts:
    shapes = npz_shapes(path)
    for array in npz_arrays(path, _choose_arrays(shapes, key, path)):
        yield from _array_parts(array, path)


def _choose_arrays(shapes: dict[str, tuple[int, ...]], key: str, path: Path) -> Sequence[str]:
    """The names to read: one array, or a series whose names differ only in their numbers."""
    key = key.strip("/")
    if key:
        names = [name for name in shapes if name == key or name.startswith(f"{key}/")]
    else:
        names = [name for name in shapes if not _OTHER_MEASURE.search(name)]
        names = [name for name in names if len(shapes[name]) > 1] or names
        names = [n for n in names if n == "data"] or [n for n in names if "depth" in n.lower()] or names
    if len({re.sub(r"[0-9]+", "", name) for name in names}) != 1:
        listed = ", ".join(list(shapes)[:10]) or "none"
        cause = f"no one array is {key}" if key else "nothing says which array is the depth"
        raise InputError.at(path, f"{cause} (it has {listed})", f"Choose one as {path}:NAME.")
    return sorted(names, key=natural_key)


def _image(path: Path) -> DepthParts:
    import cv2

    from p365_core.sensors.images import decode_stored

    if not cv2.haveImageReader(str(path)):
        raise InputError.at(path, "this file is damaged, or holds no depth", KINDS)
    try:
        pixels = decode_stored(np.frombuffer(read_bytes(path), np.uint8))
    except ValueError as error:
        raise InputError.at(path, str(error), KINDS) from None
    if pixels.ndim > 2:
        raise InputError.at(path, "this is a colour picture, not a depth image", KINDS)
    if pixels.dtype == np.uint16 and _is_tum_rgbd(path):
        return _array_parts(pixels / _TUM_STEPS_PER_METRE, path, "m")
    return _array_parts(pixels, path)


def _is_tum_rgbd(image: Path) -> bool:
    """Whether the image is of TUM RGB-D, whose depth.txt names the bag that it came from."""
    listing = image.absolute().parent.parent / "depth.txt"
    if not listing.is_file():
        return False
    with open_binary(listing) as file:
        return b"rgbd_dataset_" in file.read(200)


def _array_parts(array: Any, path: Path, unit: str | None = None) -> DepthParts:
    """Check that an array can be depth, and yield it in slices along its first axis."""
    if array.dtype.kind not in "fiu" or array.dtype.itemsize == 1:
        cause = f"its values are {array.dtype}, and depth needs floats or at least 16 bits"
        raise InputError.at(path, cause, KINDS)
    if len(array.shape) > 2 and array.shape[-1] in (3, 4) and array.shape[-2] > 4:
        cause = f"an array of shape {array.shape} holds colours or points, not depths"
        raise InputError.at(path, cause, "Save the z of each pixel alone.")
    storage = DepthStorage(array.dtype.kind != "f", unit)
    if not array.shape:
        yield np.asarray(array[()]), storage
        return
    row = math.prod(array.shape[1:])
    if row * array.dtype.itemsize > MAX_WHOLE or max(row, 1) * array.shape[0] > _MAX_VALUES:
        cause = f"an array of shape {array.shape} is over the limit for depth"
        raise InputError.at(path, cause, "Save fewer images, along the first axis.")
    rows = max(_PART_VALUES // max(row, 1), 1)
    for start in range(0, array.shape[0], rows):
        yield np.asarray(array[start : start + rows]), storage


def depth_topic(bag: Bag, choice: str) -> str | None:
    """The chosen topic, or the bag's one depth topic. None where it has none."""
    images = [topic.name for topic in bag.topics.values() if topic.type in _IMAGE_TYPES and topic.count]
    if chosen := [name for name in images if choice and name.strip("/") == choice.strip("/")]:
        return chosen[0]
    found = sorted(name for name, first in bag.first(images).items() if _is_depth(name, first))
    found = [name for name in found if name.removesuffix("/compressedDepth") not in set(found) - {name}]
    if choice or len(found) > 1:
        cause = f"this bag has no images on {choice}" if choice else "this bag has several depth topics"
        fix = f"Choose from {', '.join(found)}, as in {bag.path}:{found[0]}." if found else "It has no depth."
        raise InputError.at(bag.path, cause, fix)
    return next(iter(found), None)


def topic_parts(bag: Bag, topic: str) -> DepthParts:
    """Yield the depth images of a bag's topic."""
    for count, message in enumerate(bag.messages([topic]), 1):
        try:
            yield depth_image(message.decode())
        except ValueError as error:
            fix = "Record depth as 32FC1, 16UC1 or a PNG compressedDepth."
            raise InputError.at(bag.path, f"image {count} is no depth: {error}", fix, topic) from None


def depth_image(message: Any) -> tuple[NDArray[Any], DepthStorage]:
    """Decode an Image or CompressedImage to floats in metres or 16-bit millimetres. Raises ValueError."""
    if _encoding(message) not in _DTYPES:
        raise ValueError(f"its encoding is {_encoding(message)}")
    pixels = _raw_pixels(message) if hasattr(message, "encoding") else _compressed_pixels(message)
    return pixels, DepthStorage(False, "m") if pixels.dtype.kind == "f" else DepthStorage(True, "mm")


def _encoding(message: Any) -> str:
    text: str = message.encoding if hasattr(message, "encoding") else message.format
    return text.partition(";")[0].strip().lower()


def _is_depth(topic: str, first: Any) -> bool:
    """Whether a topic holds depth. `mono16` is depth in some drivers, and a camera's images in others."""
    encoding = _encoding(first)
    if encoding not in _DTYPES or _OTHER_TOPIC.search(topic):
        return False
    return encoding != "mono16" or bool(_DEPTH_TOPIC.search(topic))


def _raw_pixels(message: Any) -> NDArray[Any]:
    sample = np.dtype((">" if message.is_bigendian else "<") + _DTYPES[_encoding(message)])
    data, used = np.frombuffer(message.data, np.uint8), message.width * sample.itemsize
    step = message.step or used
    if not 0 < used <= step or len(data) < message.height * step:
        raise ValueError(f"its {len(data)} bytes do not make an image of {message.width}x{message.height}")
    return np.ascontiguousarray(data[: message.height * step].reshape(-1, step)[:, :used]).view(sample)


def _compressed_pixels(message: Any) -> NDArray[Any]:
    """Decode compressedDepth: 12 bytes, then a PNG that holds a float depth as a / depth + b."""
    from p365_core.sensors.images import decode_stored

    data, floats = bytes(message.data), _DTYPES[_encoding(message)][0] == "f"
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
