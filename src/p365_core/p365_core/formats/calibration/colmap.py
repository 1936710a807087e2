"""The lenses of a COLMAP model, from cameras.txt or cameras.bin.

COLMAP puts the centre of the first pixel at (0.5, 0.5). Its rigs have no metric scale, and are not read.
"""

import re
import struct
from pathlib import Path

import numpy as np

from p365_core.formats.documents.io import Entry
from p365_core.formats.text.files import read_bytes
from p365_core.runtime.errors import InputError
from p365_core.sensors.lens import Lens
from p365_core.sensors.rig import UNPLACED, Camera, Rig

CAMERA_LINE = re.compile(r"^[ \t]*\d+[ \t]+[A-Z_]{3,}[ \t]+\d+[ \t]+\d", re.MULTILINE)
IN_FOLDER = [f"{folder}cameras.{form}" for folder in ("", "sparse/", "sparse/0/") for form in ("bin", "txt")]

# By COLMAP's name: its number, p365's model, and how many focal lengths and distortion terms it has.
_MODELS = {
    "simple_pinhole": (0, "pinhole", 1, 0),
    "pinhole": (1, "pinhole", 2, 0),
    "simple_radial": (2, "pinhole", 1, 1),
    "radial": (3, "pinhole", 1, 2),
    "opencv": (4, "pinhole", 2, 4),
    "opencv_fisheye": (5, "kannala_brandt", 2, 4),
    "full_opencv": (6, "rational", 2, 8),
    "simple_radial_fisheye": (8, "kannala_brandt", 1, 1),
    "radial_fisheye": (9, "kannala_brandt", 1, 2),
    "simple_fisheye": (14, "kannala_brandt", 1, 0),
    "fisheye": (15, "kannala_brandt", 2, 0),
    "eucm": (16, "eucm", 2, 2),
}
_CAMERA = struct.Struct("<4xiQQ")  # after the camera's id: its model, width and height


def read_text_cameras(text: str, path: Path) -> Rig:
    """Read cameras.txt. Each different lens is a camera, and only the first is placed."""
    lenses = []
    for number, line in enumerate(text.split("\n"), 1):
        if (cells := line.split()) and cells[0][0] != "#":
            place = f"line {number}"
            lenses.append(_lens(Entry("".join(cells[1:2]), path, place), Entry(cells[2:], path, place)))
    return _rig(lenses)


def read_binary_cameras(path: Path) -> Rig:
    """Read cameras.bin, as `read_text_cameras` does."""
    data, offset, lenses = read_bytes(path), 8, []
    names = {number: name for name, (number, *_) in _MODELS.items()}
    try:
        for _ in range(max(struct.unpack_from("<Q", data)[0], 1)):
            number, *size = _CAMERA.unpack_from(data, offset)
            kind = Entry(names.get(number, f"number {number}"), path)
            _, _, focals, terms = kind.model(_MODELS, "camera model")
            values = struct.unpack_from(f"<{focals + 2 + terms}d", data, offset + _CAMERA.size)
            lenses.append(_lens(kind, Entry([*size, *values], path)))
            offset += _CAMERA.size + 8 * len(values)
    except struct.error:
        raise InputError.at(path, "this is no whole list of COLMAP's cameras", "Write it again.") from None
    return _rig(lenses)


def _lens(kind: Entry, values: Entry) -> Lens:
    """`values` are the width, the height and COLMAP's parameters."""
    _, model, focals, terms = kind.model(_MODELS, "camera model")
    width, height, *parameters = values.numbers(focals + 4 + terms)
    cx, cy, *distortion = parameters[focals:]
    size = Entry([width, height], values.path, values.location).size()
    with values.reporting_errors():
        return Lens(model, (parameters[0], parameters[focals - 1], cx - 0.5, cy - 0.5, *distortion), size)


def _rig(lenses: list[Lens]) -> Rig:
    distinct = enumerate(dict.fromkeys(lenses))
    return Rig(tuple(Camera(f"cam{n}", lens, UNPLACED if n else np.eye(4)) for n, lens in distinct))
