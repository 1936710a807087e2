"""The poses of a COLMAP model, from images.txt or images.bin, whose rows are `camera_from_world`."""

import re
import struct
from dataclasses import replace
from pathlib import Path

import numpy as np

from p365_core.formats.text.files import natural_key, normalise_text, open_text, read_bytes, read_lines
from p365_core.formats.text.stamps import stamps_from_names
from p365_core.formats.trajectories.track import Track, assemble_track, rotations_from_quaternions
from p365_core.geometry import poses
from p365_core.geometry.stamps import SECOND
from p365_core.geometry.trajectory import Trajectory
from p365_core.runtime.errors import InputError
from p365_core.runtime.warnings import warn

MAX_POINTS_LINE = 1 << 26  # characters

_FIRST_LINE = re.compile(
    r"#.*(Image list with two lines|IMAGE_ID\W+QW)|\s*\d+(\s+[-+.\de]+){8}\s+\S*[.a-zA-Z]"
)
_IMAGE = struct.Struct("<4x7d4x")  # qw qx qy qz tx ty tz, between the image's id and its camera's
_POINT_BYTES = 24
_WRITE_AGAIN = "Write the model again with COLMAP."

_Image = tuple[str, list[float]]  # its name, and qw qx qy qz tx ty tz


def find_images(path: Path) -> Path | None:
    """Return the list of images of the model that a path is or holds. The binary one comes first."""
    patterns = [f"{root}images.{form}" for root in ("", "sparse/", "sparse/*/") for form in ("txt", "bin")]
    files = [file for pattern in patterns for file in path.glob(pattern)] if path.is_dir() else [path]
    models = {file.parent: file for file in files if file.is_file() and _lists_images(file)}
    if len(models) > 1:
        raise InputError.at(path, "this folder holds several COLMAP models", f"Name one, as {min(models)}.")
    return next(iter(models.values()), None)


def _lists_images(path: Path) -> bool:
    """Text without COLMAP's comments must have COLMAP's name."""
    if path.name == "images.bin":
        return True
    with open_text(path) as file:
        line = normalise_text(file.readline(200))
    return bool(_FIRST_LINE.match(line)) and (line[0] == "#" or path.name == "images.txt")


def read_model(path: Path, choice: str = "") -> Track:
    """Read `world_from_camera` of the images whose names start with `choice`, stamped by those names."""
    every = _binary_images(path) if path.suffix == ".bin" else _text_images(path)
    images = [(name, values) for name, values in every if name.startswith(choice)]
    images.sort(key=lambda image: natural_key(image[0]))
    if not images:
        cause = f"no image's name starts with {choice}" if every else "this COLMAP model has no images"
        raise InputError.at(path, cause, "Check that this is the right model.")
    names, values = [name for name, _ in images], np.array([values for _, values in images])
    rotations, invalid = rotations_from_quaternions(values[:, [1, 2, 3, 0]])
    if invalid.any():
        raise InputError.at(path, "its quaternion is not of length 1", _WRITE_AGAIN, names[invalid.argmax()])
    with np.errstate(all="ignore"):  # what is not finite counts as lost
        world_from_cameras = poses.invert(poses.compose(rotations, values[:, 4:]))
    stamps, timed = _stamps(names, path)
    if not timed and (first := min(stamps) // SECOND):
        message = f"{path}: its frames are numbered by their names, from {first}."
        warn(
            "frame_numbers_from_names",
            f"{message} p365 gt counts a folder's images from 0: see --time-offset.",
        )
    rows = Trajectory(np.sort(np.array(stamps, np.int64)), world_from_cameras[np.argsort(stamps)])
    return replace(assemble_track(rows, "colmap", str(path)), timed=timed)


def _stamps(names: list[str], path: Path) -> tuple[list[int], bool]:
    """Return the names' times, or else frame numbers, or else ranks, and whether they are times."""
    stems = [name.rpartition(".")[0] or name for name in names]
    times = stamps_from_names([stem.rpartition("/")[2] for stem in stems])
    stamps = times or [int(runs[-1][-9:]) * SECOND for stem in stems if (runs := re.findall("[0-9]+", stem))]
    if len(set(stamps)) == len(names):
        return stamps, times is not None
    # The cameras of a rig share their numbers, and differ in what comes before.
    cameras = sorted({stem.rstrip("0123456789.") for stem in stems} - {""})
    if len(stamps) == len(names) and 1 < len(cameras) <= len(names) / 2:
        fix = f"Choose from {', '.join(cameras[:10])}, as in '{path}:{cameras[0]}'."
        raise InputError.at(path, "this model holds several cameras' images", fix)
    return [rank * SECOND for rank in range(len(names))], False


def _text_images(path: Path) -> list[_Image]:
    """The line of 2D points under each image may be empty or gone, so lines are told apart by their cells."""
    images = []
    for number, line in enumerate(read_lines(path, MAX_POINTS_LINE), 1):
        cells = normalise_text(line).split()
        if not cells or cells[0][0] == "#" or (len(cells) % 3 == 0 and cells[-1].lstrip("-").isdigit()):
            continue
        try:
            _, *values, _ = map(float, cells[:9])
            images.append((" ".join([cells[9], *cells[10:]]), values))
        except (ValueError, IndexError):
            cause = "this is not COLMAP's IMAGE_ID QW QX QY QZ TX TY TZ CAMERA_ID NAME"
            raise InputError.at(path, cause, _WRITE_AGAIN, f"line {number}") from None
    return images


def _binary_images(path: Path) -> list[_Image]:
    data, offset, images = read_bytes(path), 8, []
    try:
        for _ in range(struct.unpack_from("<Q", data)[0]):
            values, end = _IMAGE.unpack_from(data, offset), data.index(b"\0", offset + _IMAGE.size)
            images.append((data[offset + _IMAGE.size : end].decode(errors="replace"), list(values)))
            offset = min(end + 9 + _POINT_BYTES * struct.unpack_from("<Q", data, end + 1)[0], len(data))
    except (struct.error, ValueError):
        raise InputError.at(path, "this is no whole list of COLMAP's images", _WRITE_AGAIN) from None
    return images
