"""Calibrations that are mostly bare numbers: a matrix, OCamCalib, ROS's INI, NumPy files and PennCOSYVIO."""

import math
import re
from itertools import dropwhile
from pathlib import Path
from typing import Any

import numpy as np

from p365_core.formats.calibration.opencv import lens_from_camera_info, warn_if_maybe_fisheye
from p365_core.formats.documents.io import (
    MAX_LENGTH_ERROR,
    Entry,
    image_size_from,
)
from p365_core.formats.numpy_files import map_npy
from p365_core.formats.text.cells import SPREADSHEET_ERROR
from p365_core.formats.text.files import AnyPath, read_text
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats
from p365_core.runtime.errors import InputError
from p365_core.sensors.lens import Lens
from p365_core.sensors.rig import Camera, Rig

MAX_NPY_VALUES = 100

_MATRIX_FILE, _TERMS_FILE = "camera_mtx.npy", "camera_dist.npy"
_INI_KEYS = ("width", "height", "camera matrix", "distortion", "rectification", "projection")
_PENN_EXTRINSICS, _PENN_INTRINSICS = "extrinsic_calibration.txt", "cc.mat"
_PENN_GOPROS = (2, 1, 3)  # the middle one comes first, since the data set's poses are its own
_PENN_ROW = "Each row is a sensor's number, a unit axis, an angle and a translation in mm."


def number_rows(text: str, path: AnyPath, titled: bool = False) -> list[Entry] | None:
    """Split a small file of bare numbers into rows of any length, or return None for any other file.

    Each row is an `Entry` that holds a list of cells. With `titled`, words above the rows are skipped.
    Use that only if the rows are then checked, since the words could be a header with other columns.
    """
    lines = _content_lines(text, f"(?!{SPREADSHEET_ERROR.pattern})[#%]")
    rows = [(number, line) for number, line in lines if re.search(r"[^\s,;\[\]]", line)]
    if any(":" in line for _, line in rows):
        return None
    if titled and not text.lstrip().startswith(("<", "{")):
        rows = list(dropwhile(lambda row: _is_title(row[1]), rows))
        if not any(_starts_with_number(line) for _, line in rows):
            return None
    elif not rows or not _starts_with_number(rows[0][1]):
        return None
    return [Entry(_number_cells(line), path, f"line {number}") for number, line in rows]


def _is_title(line: str) -> bool:
    """A damaged row of numbers must not pass for a title."""
    numbers = [_starts_with_number(cell) for cell in _number_cells(line)]
    return sum(numbers) < 2 and not all(numbers)


def _starts_with_number(text: str) -> bool:
    return re.match(r'[\[\s"]*[-+]?\.?\d', text) is not None


def _content_lines(text: str, comment: str) -> list[tuple[int, str]]:
    stripped = (re.split(comment, line)[0].strip() for line in text.split("\n"))
    return [(number, line) for number, line in enumerate(stripped, 1) if line]


def _number_cells(line: str) -> list[str]:
    """Commas separate the numbers, unless something else does and none has a decimal point."""
    line = re.sub(r'[\[\]"]', " ", line).strip(" ,;\t")
    cells = re.split(r"[;\s]+", line)
    if len(cells) > 1 and all(re.fullmatch(r"[^,.]+(,[^,.]+)?", cell) for cell in cells):
        return [cell.replace(",", ".") for cell in cells]
    return re.split(r"[,;\s]+", line)


def lens_from_rows(rows: list[Entry], path: AnyPath) -> Lens:
    """Read a 3x3 camera matrix, or OCamCalib's calib_results.txt, from its `number_rows`."""
    numbers, file = [row.numbers() for row in rows], Entry(None, path)
    lengths = [len(row) for row in numbers]
    if lengths[2:] == [2, 3, 2]:  # centre, affine terms and size, after two polynomials
        return _read_ocam(rows)
    if lengths not in ([3, 3, 3], [9]):
        cause = f"the file has {sum(lengths)} numbers on {len(lengths)} lines"
        raise file.error(cause, "Give a 3x3 camera matrix, or OCamCalib's calib_results.txt.")
    with file.reporting_errors():
        return lens_from_camera_info("none", numbers, [], None)


def _read_ocam(rows: list[Entry]) -> Lens:
    """The second row, the inverse polynomial, is only a fit to the first and is not used."""
    (count, *polynomial), _, (row, column), affine, (height, width) = (row.numbers() for row in rows)
    if count != len(polynomial):
        raise rows[0].error(f"the polynomial should have {count:g} terms, and has {len(polynomial)}")
    size = Entry([width, height], rows[4].path, rows[4].location).size()
    with rows[0].reporting_errors():
        return Lens("ocam", (column, row, *affine, *polynomial), size)


def read_ros_ini(text: str, path: AnyPath) -> Lens:
    """Read ROS's INI form of camera_info, in which each key is on a line of its own above its numbers."""
    values: dict[str, list[str]] = {}
    current: list[str] = []
    for number, line in _content_lines(text, "[#;]"):
        key = " ".join(line.lower().split())
        if key in values:
            cause = f"{key} appears twice, so the file holds several cameras"
            fix = "Keep one, or give a Kalibr chain or a rig file."
            raise InputError.at(path, cause, fix, f"line {number}")
        if key in _INI_KEYS:
            current = values[key] = []
        elif key.startswith("["):
            current = []
        else:
            current += _number_cells(line)
    ini = Entry(values, path)
    sides = (Entry(ini[key].numbers(1)[0], path, key) for key in ("width", "height"))
    with ini.reporting_errors():
        k, d = ini["camera matrix"].numbers(9), ini["distortion"].numbers()
        return lens_from_camera_info("plumb_bob", k, d, image_size_from(*sides))


def read_princeton_folder(folder: Path) -> Lens:
    """Read Princeton365's pair of NumPy files, whose names may have a prefix."""
    exact = folder / _MATRIX_FILE
    matrices = [exact] if exact.exists() else sorted(folder.glob(f"*{_MATRIX_FILE}"))
    if not matrices and any((folder / name).is_file() for name in ("metadata.yaml", "rig.yaml")):
        fix = "Name a calibration file: a result's rig.yaml, or a bag's camera_info saved as YAML."
        raise InputError.at(folder, "this folder is no calibration", fix)
    if len(matrices) != 1:
        held = "several files named like" if matrices else "no sensor.yaml, COLMAP model or"
        cause = f"this folder holds {held} {_MATRIX_FILE}"
        raise InputError.at(folder, cause, "Name the calibration file itself.")
    if not _terms_file(matrices[0]).is_file():
        cause = f"{_terms_file(matrices[0]).name} is missing"
        fix = f"Add it or, for a lens without distortion, name {matrices[0].name}."
        raise InputError.at(folder, cause, fix)
    return read_npy(matrices[0])


def read_npy(path: Path) -> Lens:
    """Read a camera matrix, with any distortion terms that Princeton365 keeps beside it."""
    matrix, terms_file = _read_small_npy(path), _terms_file(path)
    terms = _read_small_npy(terms_file).numbers() if terms_file != path and terms_file.exists() else []
    warn_if_maybe_fisheye(terms, terms_file)
    with matrix.reporting_errors():
        return lens_from_camera_info("plumb_bob", matrix.numbers(9), terms, None)


def _terms_file(path: Path) -> Path:
    return path.with_name(path.name.replace(_MATRIX_FILE, _TERMS_FILE))


def _read_small_npy(path: Path) -> Entry:
    array = map_npy(path)
    if array is None or array.dtype.kind not in "fiu" or array.size > MAX_NPY_VALUES:
        fix = "Save the camera matrix or its distortion terms with numpy.save, as floats."
        raise InputError.at(path, "this is not a small NumPy array of numbers", fix)
    return Entry(array.ravel().tolist(), path)


def read_penn_rig(path: Path, rows: list[Entry] | None = None) -> Rig:
    """Read PennCOSYVIO's three GoPros from extrinsic_calibration.txt and cc.mat.

    `path` is the former, given with its `rows`, or else the latter. The other file is looked for nearby.
    """
    if rows:
        intrinsics = _find_penn_file(path, _PENN_INTRINSICS, "intrinsic_calibration")
    else:
        intrinsics, path = path, _find_penn_file(path, _PENN_EXTRINSICS, "misc")
        rows = number_rows(read_text(path), path) or []
    body_from_sensor = dict(map(_penn_sensor, rows))
    if len(body_from_sensor) < len(rows) or not set(_PENN_GOPROS) <= body_from_sensor.keys():
        raise InputError.at(path, "sensors 1, 2 and 3 must each have one row", _PENN_ROW)
    lenses = _penn_lenses(intrinsics)
    cameras = (Camera(f"C{number}", lenses[number - 1], body_from_sensor[number]) for number in _PENN_GOPROS)
    return Rig(tuple(cameras))


def _find_penn_file(path: Path, name: str, folder: str) -> Path:
    """Look in the same folder, and where the data set's repository keeps the file."""
    for parent in (path.parent, path.absolute().parent.parent / folder):
        if (parent / name).is_file():
            return parent / name
    cause = f"this can only be one half of PennCOSYVIO's calibration, and {name} is missing"
    raise InputError.at(path, cause, "Put it in the same folder, or give a calibration of another kind.")


def _penn_sensor(row: Entry) -> tuple[float, Floats]:
    """Return a sensor's number and `body_from_sensor` (4, 4)."""
    number, *rest = row.numbers(8)
    sensor_from_body = poses.compose(
        rotation_from_axis_angle(row, rest[:4], _PENN_ROW), np.array(rest[4:]) / 1000
    )
    return number, poses.invert(sensor_from_body)


def _penn_lenses(path: Path) -> list[Lens]:
    from scipy.io import loadmat

    try:
        models = loadmat(path, variable_names=["cc"], simplify_cells=True)["cc"]
        return [_penn_lens(models[index]) for index in range(len(_PENN_GOPROS))]
    except Exception:  # SciPy's parser raises errors of many kinds
        cause = "this MATLAB file has no cell `cc` that starts with three OCamCalib models"
        raise InputError.at(path, cause, "Give PennCOSYVIO's cc.mat, or export as text.") from None


def _penn_lens(model: dict[str, Any]) -> Lens:
    """MATLAB counts pixels from 1, and OCamCalib's x is the row."""
    parameters = model["yc"] - 1, model["xc"] - 1, model["c"], model["d"], model["e"], *model["ss"]
    return Lens("ocam", parameters, (model["width"], model["height"]))


def rotation_from_axis_angle(row: Entry, numbers: list[float], fix: str) -> Floats:
    """Convert PennCOSYVIO's unit axis and angle in radians to a rotation (3, 3)."""
    *axis, angle = numbers
    if abs(math.hypot(*axis) - 1) > MAX_LENGTH_ERROR or abs(angle) > 2 * math.pi + MAX_LENGTH_ERROR:
        raise row.error("the rotation is not a unit axis with an angle in radians", fix)
    return poses.rotation_from_vector(np.multiply(axis, angle / math.hypot(*axis)))
