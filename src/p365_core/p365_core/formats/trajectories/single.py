"""One pose as a user gives it: x y z qx qy qz qw or a matrix, typed or in a file. `fix` ends each error."""

import re
from pathlib import Path

import numpy as np

from p365_core import poses
from p365_core.arrays import Floats
from p365_core.errors import InputError
from p365_core.formats.numpy_files import map_npy
from p365_core.formats.text import read_text
from p365_core.formats.trajectories.track import rotations_from_matrices, rotations_from_quaternions


def numbers_in(text: str) -> Floats | None:
    try:
        return np.array(re.sub(r"#.*|[\[\],;]", " ", text).split(), float)
    except ValueError:
        return None


def pose_in_file(path: Path, fix: str) -> Floats:
    if path.suffix != ".npy":
        numbers = numbers_in(read_text(path))
    else:
        array = map_npy(path)
        numbers = (
            np.array(array.flat[:17], float) if array is not None and array.dtype.kind in "fiu" else None
        )
    if numbers is None:
        raise InputError.at(path, "this file holds something other than numbers", fix)
    return pose_of(numbers, str(path), fix)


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
