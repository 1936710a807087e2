"""PennCOSYVIO's three GoPros, from its extrinsic_calibration.txt and its cc.mat."""

from pathlib import Path
from typing import Any

import numpy as np

from p365_core.formats.calibration.plain import number_rows
from p365_core.formats.documents.fields import Field
from p365_core.formats.surveys import axis_and_angle
from p365_core.formats.text.files import read_text
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats
from p365_core.runtime.errors import InputError
from p365_core.sensors.lens import Lens
from p365_core.sensors.rig import Camera, Rig

_EXTRINSICS, _INTRINSICS = "extrinsic_calibration.txt", "cc.mat"
_GOPROS = (2, 1, 3)  # the middle one comes first, since the data set's poses are its own
_ROW = "Each row is a sensor's number, a unit axis, an angle and a translation in mm."


def read_penn_rig(path: Path, rows: list[Field] | None = None) -> Rig:
    """`path` is the extrinsics, with their `rows`, or else cc.mat. The other file is looked for."""
    if rows:
        intrinsics = _beside(path, _INTRINSICS, "intrinsic_calibration")
    else:
        intrinsics, path = path, _beside(path, _EXTRINSICS, "misc")
        rows = number_rows(read_text(path), path) or []
    body_from_sensor = dict(map(_sensor, rows))
    if len(body_from_sensor) < len(rows) or not set(_GOPROS) <= body_from_sensor.keys():
        raise InputError.at(path, "sensors 1, 2 and 3 must each have one row", _ROW)
    lenses = _lenses(intrinsics)
    return Rig(
        tuple(Camera(f"C{number}", lenses[number - 1], body_from_sensor[number]) for number in _GOPROS)
    )


def _beside(path: Path, name: str, folder: str) -> Path:
    """In the same folder, or where the data set's repository keeps it."""
    for place in (path.parent, path.absolute().parent.parent / folder):
        if (place / name).is_file():
            return place / name
    cause = f"this can only be one half of PennCOSYVIO's calibration, and {name} is missing"
    raise InputError.at(path, cause, "Put it in the same folder, or give a calibration of another kind.")


def _sensor(row: Field) -> tuple[float, Floats]:
    number, *rest = row.numbers(8)
    sensor_from_body = poses.compose(axis_and_angle(row, rest[:4], _ROW), np.array(rest[4:]) / 1000)
    return number, poses.invert(sensor_from_body)


def _lenses(path: Path) -> list[Lens]:
    from scipy.io import loadmat

    try:
        models = loadmat(path, variable_names=["cc"], simplify_cells=True)["cc"]
        return [_ocam(models[index]) for index in range(len(_GOPROS))]
    except Exception:  # SciPy's parser raises errors of many kinds
        cause = "this MATLAB file has no cell `cc` that starts with three OCamCalib models"
        raise InputError.at(path, cause, "Give PennCOSYVIO's cc.mat, or export as text.") from None


def _ocam(model: dict[str, Any]) -> Lens:
    """MATLAB counts pixels from 1, and OCamCalib's x is the row."""
    parameters = model["yc"] - 1, model["xc"] - 1, model["c"], model["d"], model["e"], *model["ss"]
    return Lens("ocam", parameters, (model["width"], model["height"]))
