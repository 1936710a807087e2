"""Recognising a motion-capture export, without importing its reader.

MERGED: Folders that hold a trajectory: a `gt` result, a Princeton365 sequence, and EuRoC's and TUM's.

MERGED: One pose as a user gives it: x y z qx qy qz qw or a matrix, typed or in a file. `fix` ends each error.

MERGED: Telling a bag, a folder, a mocap export and a plain text file apart.
"""

import os
import re
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np

from p365_core.formats.bags.files import is_bag, split_choice
from p365_core.formats.numpy_files import map_npy
from p365_core.formats.text.files import MAX_LINE, AnyPath, normalise_text, open_text, read_text, unreadable
from p365_core.formats.text.grid import Grid
from p365_core.formats.text.header import MAX_TITLE_ROWS
from p365_core.formats.text.times import read_stamps
from p365_core.formats.trajectories.text_file import read_poses, read_text_file, refuse_w_first
from p365_core.formats.trajectories.track import Track, rotations_from_matrices, rotations_from_quaternions
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats
from p365_core.runtime.errors import InputError

_SIGNS = {"format version": "motive", "sub frame": "vicon", "no_of_frames": "qualisys"}
_SIGN = re.compile(r'[ "]*(format version|no_of_frames)[ "]*([,;\t])', re.IGNORECASE)
_VICON = re.compile(r'(sub frame)[ "]*([,;\t])', re.IGNORECASE)


def recognise_export(path: Path) -> tuple[str, str] | None:
    """The system that wrote the file, and its delimiter."""
    if not path.is_file():  # a pipe can be read only once
        return None
    with open_text(path) as file:
        for line in islice(iter(partial(file.readline, MAX_LINE), ""), MAX_TITLE_ROWS):
            if found := _SIGN.match(start := normalise_text(line[:60])) or _VICON.search(start):
                return _SIGNS[found[1].lower()], found[2]
    return None


_PRINCETON = ".gt_trajectory.txt"
_USUAL = ("state_groundtruth_estimate0/data.csv", "mocap0/data.csv", "groundtruth.txt", "trajectory.txt")
_AXES = ("x", "y", "z", "rx", "ry", "rz")


def read_folder(folder: Path) -> Track:
    if (folder / "trajectory.txt").is_file() and (folder / "frames.csv").is_file():
        return _read_result(folder)
    sequences = sorted(file for file in folder.glob(f"*{_PRINCETON}") if file.name[0] != ".")
    if len(sequences) == 1:
        return replace(read_text_file(sequences[0], "frame"), kind="princeton365")
    usual = [file for root in (folder, folder / "mav0") for name in _USUAL if (file := root / name).is_file()]
    if len(usual) == 1 and not sequences:
        return read_text_file(usual[0])
    if found := sequences + usual:
        cause = f"this folder holds several trajectories, such as {found[0].name} and {found[1].name}"
    elif any(folder.glob("*.user_camera_mtx.npy")):
        cause = f"this Princeton365 sequence has no ID{_PRINCETON}, which only the validation split includes"
    else:
        cause = "this folder is no gt result, Princeton365 sequence or ROS 2 bag"
    raise InputError.at(folder, cause, "Name the trajectory's file.")


def _read_result(folder: Path) -> Track:
    """frames.csv adds the covariances, and the frames that got no pose."""
    grid = Grid(folder / "frames.csv")
    rows, columns = np.triu_indices(6)
    wanted = [f"cov_{_AXES[row]}_{_AXES[column]}" for row, column in zip(rows, columns, strict=True)]
    names = grid.above[-1].replace('"', "").split(grid.delimiter) if grid.above else []
    fix = f"Run p365 gt again, or give {folder / 'trajectory.txt'} alone."
    if names[:1] != ["stamp"] or not set(wanted) <= set(names):
        raise InputError.at(grid.path, "the header is not the one that p365 gt writes", fix)
    cells = grid.read([names.index(name) for name in wanted], [0])
    stamps = read_stamps(cells, "s")[0]
    track = read_text_file(folder / "trajectory.txt", "s")
    common, _, posed = np.intersect1d(track.trajectory.stamps, stamps, return_indices=True)
    if len(common) < len(track.trajectory):
        raise InputError.at(grid.path, "it lacks frames that trajectory.txt has", fix)
    covariances = np.empty((len(posed), 6, 6))
    covariances[:, rows, columns] = covariances[:, columns, rows] = cells.numbers[posed]
    trajectory = replace(
        track.trajectory, covariances=covariances if np.isfinite(covariances).all() else None
    )
    counted = np.array_equal(stamps, np.arange(len(stamps)) * 10**9)  # images whose names are no times
    return replace(
        track, trajectory=trajectory, lost=np.setdiff1d(stamps, common), kind="gt", timed=not counted
    )


_NOT_NUMBERS = "this file holds something other than numbers"


def parse_numbers(text: str) -> Floats | None:
    try:
        return np.array(re.sub(r"#.*|[\[\],;]", " ", text).split(), float)
    except ValueError:
        return None


def read_pose_file(path: Path, fix: str) -> Floats:
    if path.suffix.lower() != ".npy":
        return _pose_in_text(path, fix)
    array = map_npy(path)
    if array is None or array.dtype.kind not in "fiu":
        raise InputError.at(path, _NOT_NUMBERS, fix)
    return pose_from_numbers(np.array(array.flat[:17], float), str(path), fix)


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
    return pose_from_numbers(np.array(numbers), str(path), fix)


def pose_from_numbers(numbers: Floats, source: str, fix: str) -> Floats:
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


def read_trajectory(source: AnyPath) -> Track:
    """Read a file, a folder, `BAG`, `BAG:TOPIC`, `BAG:PARENT->CHILD` or a mocap `EXPORT:BODY`."""
    try:
        return replace(_read(*split_choice(source)), source=os.fspath(source))
    except OSError as error:
        raise unreadable(source, error) from None


def _read(path: Path, choice: str) -> Track:
    if path.exists() and is_bag(path):
        from p365_core.formats.trajectories.bag import read_bag

        return read_bag(path, choice)
    if recognise_export(path):
        from p365_core.formats.trajectories.mocap_readers import read_export

        return read_export(path).track(choice)
    if choice:
        cause = f"this is no ROS bag or mocap export, so it has no {choice}"
        raise InputError.at(path, cause, f"Leave out :{choice}.")
    return read_folder(path) if path.is_dir() else read_text_file(path)
