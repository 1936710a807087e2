"""One pose as a user gives it: x y z qx qy qz qw or a matrix, typed or in a file. `fix` ends each error."""

import re
from pathlib import Path

import numpy as np

from p365_core.formats.numpy_files import map_npy
from p365_core.formats.text import read_text
from p365_core.formats.trajectories.grid import Grid
from p365_core.formats.trajectories.layout import refuse_w_first
from p365_core.formats.trajectories.text_file import read_poses
from p365_core.formats.trajectories.track import rotations_from_matrices, rotations_from_quaternions
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats
from p365_core.runtime.errors import InputError

_NOT_NUMBERS = "this file holds something other than numbers"


def numbers_in(text: str) -> Floats | None:
    try:
        return np.array(re.sub(r"#.*|[\[\],;]", " ", text).split(), float)
    except ValueError:
        return None


def pose_in_file(path: Path, fix: str) -> Floats:
    if path.suffix.lower() != ".npy":
        return _pose_in_text(path, fix)
    array = map_npy(path)
    if array is None or array.dtype.kind not in "fiu":
        raise InputError.at(path, _NOT_NUMBERS, fix)
    return pose_of(np.array(array.flat[:17], float), str(path), fix)


def _pose_in_text(path: Path, fix: str) -> Floats:
    from p365_core.formats.calibration.plain import number_rows

    text = read_text(path)
    if not (rows := number_rows(text, path, titled=True)):
        raise InputError.at(path, _NOT_NUMBERS, fix)
    numbers = [number for row in rows for number in row.numbers()]
    named, bracketed = re.search("[qwQW]", text), re.search(r"\[\s*[-+.\d]", text)
    if len(numbers) == 7 and len(rows) == 1 and named and not bracketed:
        layout, _, found = read_poses(Grid(path))  # which follows a header
        if len(layout.rotation) != 4:
            raise InputError.at(path, "the header names no quaternion", fix)
        numbers = found[0].ravel().tolist()
    elif len(numbers) == 7:
        refuse_w_first(text.split("\n"), path)
    return pose_of(np.array(numbers), str(path), fix)


def pose_of(numbers: Floats, source: str, fix: str) -> Floats:
    flat = np.asarray(numbers, float).ravel()
    if len(flat) == 7:
        position, (rotations, wrong) = flat[:3], rotations_from_quaternions(flat[None, 3:])
    elif len(flat) == 12 or (len(flat) == 16 and np.allclose(flat[12:], [0, 0, 0, 1])):
        rows = flat[:12].reshape(3, 4)
        position, (rotations, wrong) = rows[:, 3], rotations_from_matrices(rows[None, :, :3])
    else:
        raise InputError.at(source, "these numbers are neither a pose nor a matrix that ends in 0 0 0 1", fix)
    pose = poses.compose(rotations[0], position)
    if wrong[0] or not np.isfinite(pose).all():
        raise InputError.at(source, "this is not a rigid transform", fix)
    return pose
