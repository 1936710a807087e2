"""The times that image files carry in their names.

MERGED: Image files: one, a folder of them, or a subfolder for each camera.
"""

import re
from collections.abc import Sequence
from decimal import Decimal
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from statistics import median_low
from typing import Any

import numpy as np
from numpy.typing import NDArray

from p365_capture.recordings.stream import NEVER, Layout, Stamped, Stream, size_text
from p365_core.formats.text.files import natural_key, read_bytes
from p365_core.geometry.stamps import SECOND
from p365_core.runtime.errors import InputError
from p365_core.sensors.images import EightBitScaler, decode_still

_UNITS = (SECOND, 1_000_000, 1000, 1)
_UNIX_TIMES = (900_000_000 * SECOND, 4_200_000_000 * SECOND)  # 1998 to 2103
_LONGEST_STEP = 3600 * SECOND
# Steps of 4 ms to 2 s. No frame number skips so far, and the ranges of the two units do not meet.
_FRAME_STEPS = (4_000_000, 2 * SECOND)
_NUMBER = re.compile(r"[0-9]{10}_[0-9]{9}(?![0-9])|[0-9]+(?:\.[0-9]+)?")
_DATE = re.compile(r"20[0-9]{2}(0[1-9]|1[0-2])[0-3][0-9][0-2][0-9][0-5][0-9][0-5][0-9]([0-9]{3})*")


def stamps_from_names(stems: Sequence[str]) -> list[int] | None:
    """Nanoseconds, or None unless every name is a time. Frame numbers and calendar dates are not."""
    texts = [max(_NUMBER.findall(stem), key=len, default="") for stem in stems]
    if not all(texts) or all(_DATE.fullmatch(text) for text in texts):
        return None
    numbers = [Decimal(text.replace("_", ".")) for text in texts]
    unit = _unit(numbers, bare=texts == list(stems), decimal=any("." in text for text in texts))
    if unit is None or max(numbers) * unit >= 2**63:
        return None
    return [round(number * unit) for number in numbers]


def _unit(numbers: list[Decimal], bare: bool, decimal: bool) -> int | None:
    step = median_low([b - a for a, b in pairwise(sorted(set(numbers)))] or [Decimal(0)])
    low, high = min(numbers), max(numbers)
    for unit in _UNITS:
        if _UNIX_TIMES[0] <= low * unit and high * unit <= _UNIX_TIMES[1] and step * unit < _LONGEST_STEP:
            return unit
    if not bare:
        return None
    if decimal:
        return SECOND
    return next((unit for unit in (1, 1000) if _FRAME_STEPS[0] <= step * unit <= _FRAME_STEPS[1]), None)


def frame_number(stem: str) -> str:
    """What `left_007` and `right_7` have in common; the whole name where it has no number."""
    numbers = re.findall(r"[0-9]+", stem)
    return str(int(max(reversed(numbers), key=len))) if numbers else stem


_NOT_A_CAMERA = re.compile(r"depth|disparity|mask", re.IGNORECASE)
_FIX = "Replace it, or move it out of the folder."


def folder_streams(path: Path, suffixes: Sequence[str]) -> list["ImageFiles"]:
    """A stream for each camera whose image files, known by `suffixes`, are at `path`."""
    found = {"": [path]} if path.is_file() else _cameras(path, suffixes)
    if not found:
        fix = "Give a video, a ROS bag, or a folder of PNG, JPEG or TIFF images."
        raise InputError.at(path, "this folder holds no images and no ROS 2 bag", fix)
    return [ImageFiles(path, name, files) for name, files in found.items()]


class ImageFiles(Stream):
    def __init__(self, path: Path, name: str, files: list[Path]) -> None:
        stamps = stamps_from_names([file.stem for file in files])
        super().__init__(path, name, len(files), timed=stamps is not None)
        self.files = sorted(zip(stamps or range(0, len(files) * SECOND, SECOND), files, strict=True))
        for (stamp, file), (next_stamp, twin) in pairwise(self.files):
            if stamp == next_stamp:
                fix = "Keep each camera's images in a subfolder of its own."
                raise InputError.at(twin, f"its name gives the same time as {file.name}", fix)

    @cached_property
    def layout(self) -> Layout:
        """The first image's orientation stands for all: a phone's changes as it is held, its sensor's not."""
        first = self.files[0][1]
        stored, upright = _load(first, False), _load(first, False, upright=True)
        turns = next((k for k in range(4) if np.array_equal(np.rot90(stored, k), upright)), None)
        return Layout((stored.shape[1], stored.shape[0]), turns or 0, mirrored=turns is None)

    def stamp_of(self, index: int) -> int | None:
        if _load(self.files[0][1], False).dtype != np.uint8:  # a deep image's scale depends on those before
            return None
        return self.files[index][0] if index < len(self.files) else NEVER

    def decode(self, colour: bool) -> Stamped:
        return self.decode_from(colour, -NEVER)

    def decode_from(self, colour: bool, since: int) -> Stamped:
        eight_bit = EightBitScaler()
        for stamp, file in (entry for entry in self.files if entry[0] >= since):
            pixels = _load(file, colour)
            if (size := pixels.shape[1::-1]) != self.layout.size:
                first = f"{self.files[0][1].name} is {size_text(self.layout.size)}"
                raise InputError.at(file, f"this image is {size_text(size)}, but {first}", _FIX)
            yield stamp, eight_bit(pixels)


def share_numbers(streams: Sequence[ImageFiles]) -> None:
    """Give one stamp to the cameras' images of one number, so that a missing file shifts nothing."""
    if len(streams) < 2 or all(stream.timed for stream in streams):
        return
    keys = [[file.stem for _, file in stream.files] for stream in streams]
    if not set.intersection(*map(set, keys)):
        keys = [[frame_number(stem) for stem in stems] for stems in keys]
    if not set.intersection(*map(set, keys)) or any(len(set(own)) < len(own) for own in keys):
        cause = f"the names in {' and '.join(s.name for s in streams)} do not say which images go together"
        raise InputError.at(streams[0].path, cause, "Give images taken together the same number.")
    order = {key: count for count, key in enumerate(sorted(set().union(*keys), key=natural_key))}
    for stream, own in zip(streams, keys, strict=True):
        files = [file for _, file in stream.files]
        stream.files = sorted(zip((order[key] * SECOND for key in own), files, strict=True))
        stream.timed = False
        if len(own) < len(order):
            stream.warn(f"{len(order) - len(own)} of the {len(order)} image numbers are missing here.")


def _cameras(folder: Path, suffixes: Sequence[str]) -> dict[str, list[Path]]:
    def images(inside: Path) -> list[Path]:
        return [
            entry for entry in _entries(inside) if entry.suffix.lower() in suffixes and not entry.is_dir()
        ]

    if files := images(folder):
        return {"": files}
    root = folder / "mav0" if (folder / "mav0").is_dir() else folder  # EuRoC
    subfolders = [entry for entry in _entries(root) if not _NOT_A_CAMERA.search(entry.name)]
    return {sub.name: files for sub in subfolders if (files := images(sub) or images(sub / "data"))}


def _entries(folder: Path) -> list[Path]:
    entries = [entry for entry in folder.iterdir() if entry.name[0] != "."] if folder.is_dir() else []
    return sorted(entries, key=lambda entry: (natural_key(entry.stem), entry.name))


def _load(file: Path, colour: bool, upright: bool = False) -> NDArray[Any]:
    try:
        return decode_still(np.frombuffer(read_bytes(file), np.uint8), colour, upright)
    except ValueError as error:
        raise InputError.at(file, f"this image cannot be read ({error})", _FIX) from error
