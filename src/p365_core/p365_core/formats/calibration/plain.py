"""Calibrations that are little more than numbers: a matrix, NumPy files, OCamCalib and ROS's INI."""

import re
from itertools import dropwhile
from pathlib import Path

from p365_core.formats.calibration.conventions import lens_from_camera_info
from p365_core.formats.calibration.opencv import warn_if_maybe_fisheye
from p365_core.formats.documents.fields import Field, size_of
from p365_core.formats.numpy_files import map_npy
from p365_core.formats.text.cells import SPREADSHEET_ERROR
from p365_core.formats.text.files import AnyPath
from p365_core.runtime.errors import InputError
from p365_core.sensors.lens import Lens

_MATRIX_FILE, _TERMS_FILE = "camera_mtx.npy", "camera_dist.npy"
_INI_KEYS = ("width", "height", "camera matrix", "distortion", "rectification", "projection")


def read_folder(folder: Path) -> Lens:
    """Princeton365's pair of NumPy files, whose names may have a prefix."""
    found = (
        [folder / _MATRIX_FILE]
        if (folder / _MATRIX_FILE).exists()
        else sorted(folder.glob(f"*{_MATRIX_FILE}"))
    )
    if not found and any((folder / name).is_file() for name in ("metadata.yaml", "rig.yaml")):
        fix = "Name a calibration file: a result's rig.yaml, or a bag's camera_info saved as YAML."
        raise InputError.at(folder, "this folder is no calibration", fix)
    if len(found) != 1:
        cause = f"this folder holds {'several files named like' if found else 'no'} {_MATRIX_FILE}"
        raise InputError.at(folder, cause, "Name the calibration file itself.")
    if not _terms_file(found[0]).is_file():
        cause = f"{_terms_file(found[0]).name} is missing"
        raise InputError.at(folder, cause, f"Add it or, for a lens without distortion, name {found[0].name}.")
    return read_npy(found[0])


def read_npy(path: Path) -> Lens:
    """A camera matrix, with the distortion that Princeton365 keeps beside it."""
    matrix, beside = _array(path), _terms_file(path)
    terms = _array(beside).numbers() if beside != path and beside.exists() else []
    warn_if_maybe_fisheye(terms, beside)
    with matrix.blamed():
        return lens_from_camera_info("plumb_bob", matrix.numbers(9), terms, None)


def _terms_file(path: Path) -> Path:
    return path.with_name(path.name.replace(_MATRIX_FILE, _TERMS_FILE))


def _array(path: Path) -> Field:
    array = map_npy(path)
    if array is None or array.dtype.kind not in "fiu" or array.size > 100:
        fix = "Save the camera matrix or its distortion terms with numpy.save, as floats."
        raise InputError.at(path, "this is not a small NumPy array of numbers", fix)
    return Field(array.ravel().tolist(), path)


def number_rows(text: str, path: AnyPath, titled: bool = False) -> list[Field] | None:
    """The rows of a file that starts with numbers and has no keys, or None for any other file.

    `titled` skips the words above them. It suits rows that are checked, since the words could be a header.
    """
    lines = _lines(text, f"(?!{SPREADSHEET_ERROR.pattern})[#%]")
    rows = [(number, line) for number, line in lines if re.search(r"[^\s,;\[\]]", line)]
    if any(":" in line for _, line in rows):
        return None
    if titled and not text.lstrip().startswith(("<", "{")):
        rows = list(dropwhile(lambda row: _is_title(row[1]), rows))
        if not any(_starts_number(line) for _, line in rows):
            return None
    elif not rows or not _starts_number(rows[0][1]):
        return None
    return [Field(_cells(line), path, f"line {number}") for number, line in rows]


def _is_title(line: str) -> bool:
    """A damaged row must not pass for one."""
    numbers = [_starts_number(cell) for cell in _cells(line)]
    return sum(numbers) < 2 and not all(numbers)


def _starts_number(text: str) -> bool:
    return re.match(r'[\[\s"]*[-+]?\.?\d', text) is not None


def _lines(text: str, comment: str) -> list[tuple[int, str]]:
    stripped = (re.split(comment, line)[0].strip() for line in text.split("\n"))
    return [(number, line) for number, line in enumerate(stripped, 1) if line]


def _cells(line: str) -> list[str]:
    """Commas separate the numbers, unless something else does and none has a decimal point."""
    line = re.sub(r'[\[\]"]', " ", line).strip(" ,;\t")
    cells = re.split(r"[;\s]+", line)
    if len(cells) > 1 and all(re.fullmatch(r"[^,.]+(,[^,.]+)?", cell) for cell in cells):
        return [cell.replace(",", ".") for cell in cells]
    return re.split(r"[,;\s]+", line)


def read_number_rows(rows: list[Field], path: AnyPath) -> Lens:
    numbers, whole = [row.numbers() for row in rows], Field(None, path)
    lengths = [len(row) for row in numbers]
    if lengths[2:] == [2, 3, 2]:
        return _ocam(rows)
    if lengths not in ([3, 3, 3], [9]):
        cause = f"the file has {sum(lengths)} numbers on {len(lengths)} lines"
        raise whole.error(cause, "Give a 3x3 camera matrix, or OCamCalib's calib_results.txt.")
    with whole.blamed():
        return lens_from_camera_info("none", numbers, [], None)


def _ocam(rows: list[Field]) -> Lens:
    """The second line, the inverse polynomial, is only a fit to the first."""
    (count, *polynomial), _, (row, column), affine, (height, width) = (row.numbers() for row in rows)
    if count != len(polynomial):
        raise rows[0].error(f"the polynomial should have {count:g} terms, and has {len(polynomial)}")
    size = Field([width, height], rows[4].path, rows[4].place).size()
    with rows[0].blamed():
        return Lens("ocam", (column, row, *affine, *polynomial), size)


def read_ros_ini(text: str, path: AnyPath) -> Lens:
    """Each key stands on a line of its own, above its numbers."""
    values: dict[str, list[str]] = {}
    current: list[str] = []
    for number, line in _lines(text, "[#;]"):
        key = " ".join(line.lower().split())
        if key in values:
            cause = f"{key} appears twice, so the file holds several cameras"
            raise InputError.at(
                path, cause, "Keep one, or give a Kalibr chain or a rig file.", f"line {number}"
            )
        if key in _INI_KEYS:
            current = values[key] = []
        elif key.startswith("["):
            current = []
        else:
            current += _cells(line)
    ini = Field(values, path)
    sides = (Field(ini[key].numbers(1)[0], path, key) for key in ("width", "height"))
    with ini.blamed():
        k, d = ini["camera matrix"].numbers(9), ini["distortion"].numbers()
        return lens_from_camera_info("plumb_bob", k, d, size_of(*sides))
