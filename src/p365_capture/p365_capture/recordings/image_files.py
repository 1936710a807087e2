"""Image files as streams: one file, a folder of them, or a subfolder for each camera.

File names give the stamps where they are times. Otherwise the images are counted in natural order.
"""

import re
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray

from p365_capture.recordings.stream import NEVER, ImageLayout, StampedImages, Stream, size_text
from p365_core.formats.text.files import natural_key, read_bytes
from p365_core.formats.text.stamps import stamps_from_names
from p365_core.geometry.stamps import SECOND
from p365_core.runtime.errors import InputError
from p365_core.runtime.warnings import warn
from p365_core.sensors.images import HEIF_SUFFIXES, EightBitScaler, decode_still

_NOT_A_CAMERA = re.compile(r"depth|disparity|mask", re.IGNORECASE)
_OTHER_PICTURES = re.compile(
    r"\.(dng|cr[23w]|nef|arw|raf|orf|rw2|pef|srw|gpr|raw"  # raw photos
    r"|avif|jxl|gif|exr|hdr|p[abf]m|tga|ras|psd|jpe|mpo|insp|j2k|jpx|mp4|mov|avi|mkv)",
    re.IGNORECASE,
)
_FIX = "Replace it, or move it out of the folder."


def folder_streams(path: Path, suffixes: Sequence[str]) -> list["ImageFiles"]:
    """A stream for each camera whose image files, known by `suffixes`, are at `path`."""
    found = {"": [path]} if path.is_file() else _files_by_camera(path, suffixes)
    if not found:
        fix = "Give a video, a ROS bag, or a folder of PNG, JPEG, HEIC or TIFF images."
        raise InputError.at(path, "this folder holds no images and no ROS 2 bag", fix)
    return [ImageFiles(path, name, files) for name, files in found.items()]


class ImageFiles(Stream):
    """One camera's image files. `files` holds each with its stamp, in order."""

    def __init__(self, path: Path, name: str, files: list[Path]) -> None:
        stamps = stamps_from_names([file.stem for file in files])
        super().__init__(path, name, len(files), timed=stamps is not None)
        self.files = sorted(zip(stamps or range(0, len(files) * SECOND, SECOND), files, strict=True))
        for (stamp, file), (next_stamp, next_file) in pairwise(self.files):
            if stamp == next_stamp:
                fix = "Keep each camera's images in a subfolder of its own."
                raise InputError.at(next_file, f"its name gives the same time as {file.name}", fix)

    @cached_property
    def layout(self) -> ImageLayout:
        """That of the first image. A phone's orientation tag changes as it is held; its sensor does not."""
        first = self.files[0][1]
        stored, upright = _load(first, False), _load(first, False, upright=True)
        if first.suffix.lower() in (".tif", ".tiff") and _has_second_page(first):
            self.warn("images_skipped", f"{first.name} has several pages, and only a file's first is read.")
        matches = [k for k in range(4) if np.array_equal(np.rot90(stored, k), upright)]
        return ImageLayout((stored.shape[1], stored.shape[0]), min(matches, default=0), mirrored=not matches)

    def stamp_of(self, index: int) -> int | None:
        """Only 8-bit images allow seeking: a deeper one's scaling depends on the images before it."""
        if _load(self.files[0][1], False).dtype != np.uint8:
            return None
        return self.files[index][0] if index < len(self.files) else NEVER

    def decode(self, colour: bool) -> StampedImages:
        return self.decode_from(colour, -NEVER)

    def decode_from(self, colour: bool, since: int) -> StampedImages:
        eight_bit = EightBitScaler()
        for stamp, file in (entry for entry in self.files if entry[0] >= since):
            pixels = _load(file, colour)
            if (size := pixels.shape[1::-1]) != self.layout.size:
                first = f"{self.files[0][1].name} is {size_text(self.layout.size)}"
                raise InputError.at(file, f"this image is {size_text(size)}, but {first}", _FIX)
            yield stamp, eight_bit(pixels)


def align_by_number(streams: Sequence[ImageFiles]) -> None:
    """Give one stamp to the cameras' images that share a number, so a missing file shifts nothing."""
    if len(streams) < 2 or all(stream.timed for stream in streams):
        return
    keys = [[file.stem for _, file in stream.files] for stream in streams]
    if not set.intersection(*map(set, keys)):
        keys = [[_frame_number(stem) for stem in stems] for stems in keys]
    if not set.intersection(*map(set, keys)) or any(len(set(own)) < len(own) for own in keys):
        cause = f"the names in {' and '.join(s.name for s in streams)} do not say which images go together"
        raise InputError.at(streams[0].path, cause, "Give images taken together the same number.")
    order = {key: count for count, key in enumerate(sorted(set().union(*keys), key=natural_key))}
    for stream, own in zip(streams, keys, strict=True):
        files = [file for _, file in stream.files]
        stream.files = sorted(zip((order[key] * SECOND for key in own), files, strict=True))
        stream.timed = False
        if len(own) < len(order):
            text = f"{len(order) - len(own)} of the {len(order)} image numbers are missing here."
            stream.warn("frames_incomplete", text)


def _frame_number(stem: str) -> str:
    """The number that `left_007` and `right_7` share; the whole name where it has no number."""
    numbers = re.findall(r"[0-9]+", stem)
    return str(int(max(reversed(numbers), key=len))) if numbers else stem


def _files_by_camera(folder: Path, suffixes: Sequence[str]) -> dict[str, list[Path]]:
    """The folder's own images under an empty name, or else each subfolder's under its name."""

    root = folder / "mav0" if (folder / "mav0").is_dir() else folder  # EuRoC
    subfolders = [entry for entry in _entries(root) if not _NOT_A_CAMERA.search(entry.name)]
    if files := _images_in(folder, suffixes):
        _warn_of_unread(folder, [sub for sub in subfolders if _with_suffix(sub, suffixes)], "subfolders of")
        return {"": files}
    return {
        sub.name: files
        for sub in subfolders
        if (files := _images_in(sub, suffixes) or _images_in(sub / "data", suffixes))
    }


def _with_suffix(folder: Path, suffixes: Sequence[str]) -> list[Path]:
    return [entry for entry in _entries(folder) if entry.suffix.lower() in suffixes and not entry.is_dir()]


def _images_in(folder: Path, suffixes: Sequence[str]) -> list[Path]:
    """A folder's images, with a warning of any other picture. A photo that is there twice is read once."""
    files = _with_suffix(folder, suffixes)
    converted = {file.stem for file in files if file.suffix.lower() not in HEIF_SUFFIXES}
    files = [file for file in files if file.suffix.lower() not in HEIF_SUFFIXES or file.stem not in converted]
    stems = {file.stem for file in files}
    others = [entry for entry in _entries(folder) if _OTHER_PICTURES.fullmatch(entry.suffix)]
    _warn_of_unread(folder, [entry for entry in others if entry.stem not in stems], "files with")
    return files


def _warn_of_unread(folder: Path, unread: Sequence[Path], kind: str) -> None:
    if unread:
        names = ", ".join(each.name for each in unread[:3]) + (", ..." if unread[3:] else "")
        fix = "To use them, put them beside the other images as PNG, JPEG or HEIC."
        warn("images_skipped", f"{folder}: {kind} images are not read ({len(unread)}: {names}). {fix}")


def _entries(folder: Path) -> list[Path]:
    """A folder's visible entries, in natural order."""
    entries = [entry for entry in folder.iterdir() if entry.name[0] != "."] if folder.is_dir() else []
    return sorted(entries, key=lambda entry: (natural_key(entry.stem), entry.name))


def _has_second_page(tiff: Path) -> bool:
    with suppress(cv2.error):
        data = np.frombuffer(read_bytes(tiff), np.uint8)
        return bool(cv2.imdecodemulti(data, cv2.IMREAD_GRAYSCALE, range=(1, 2))[0])
    return False


def _load(file: Path, colour: bool, upright: bool = False) -> NDArray[Any]:
    try:
        return decode_still(np.frombuffer(read_bytes(file), np.uint8), colour, upright)
    except ValueError as error:
        raise InputError.at(file, f"this image cannot be read ({error})", _FIX) from error
