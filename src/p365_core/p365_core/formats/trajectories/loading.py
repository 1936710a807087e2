"""Reading a trajectory from a file, folder, bag or mocap export, and reading a single pose.

The readers of bags and mocap exports are imported only when they are needed, to keep start-up short.
"""

from __future__ import annotations

import os
import re
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from p365_core.formats.bags.files import is_bag, split_choice
from p365_core.formats.numpy_files import map_npy
from p365_core.formats.text.files import (
    MAX_LINE,
    AnyPath,
    normalise_text,
    open_binary,
    open_text,
    read_text,
    reading,
)
from p365_core.formats.text.header import MAX_TITLE_ROWS
from p365_core.formats.text.stamps import convert_stamps
from p365_core.formats.text.table import open_log
from p365_core.formats.trajectories import colmap
from p365_core.formats.trajectories.text_file import read_poses, read_text_file, refuse_w_first
from p365_core.formats.trajectories.track import Track, rotations_from_matrices, rotations_from_quaternions
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats
from p365_core.geometry.stamps import SECOND, format_seconds
from p365_core.geometry.trajectory import Trajectory
from p365_core.runtime.arguments import checked
from p365_core.runtime.errors import InputError
from p365_core.runtime.warnings import warn

if TYPE_CHECKING:
    from p365_core.formats.trajectories.mocap import Export

# A keyword in the header of each system's export, followed by the delimiter.
_MOCAP_SYSTEMS = {"format version": "motive", "sub frame": "vicon", "no_of_frames": "qualisys"}
_MOTIVE_OR_QUALISYS = re.compile(r'[ "]*(format version|no_of_frames)[ "]*([,;\t])', re.IGNORECASE)
_VICON = re.compile(r'(sub frame)[ "]*([,;\t])', re.IGNORECASE)

PRINCETON_SUFFIX = ".gt_trajectory.txt"
_DATASET_FILES = (
    "state_groundtruth_estimate0/data.csv",
    "mocap0/data.csv",
    "groundtruth.txt",
    "trajectory.txt",
)
_COVARIANCE_AXES = ("x", "y", "z", "rx", "ry", "rz")
_NOT_NUMBERS = "this file holds something other than numbers"


def read_trajectory(source: AnyPath, several_worlds: bool = False) -> Track:
    """Read a file, a folder, `BAG`, `BAG:TOPIC`, `BAG:PARENT->CHILD`, `EXPORT:BODY` or `MODEL:CAMERA`.

    A topic that goes on in another world frame is refused, unless the caller handles `several_worlds`.
    """
    with reading(source):
        track = replace(_read_source(*split_choice(source)), source=os.fspath(source))
    if track.new_worlds and not several_worlds:
        cause = (
            f"its poses are of several frames: the world changes at {format_seconds(track.new_worlds[0])} s"
        )
        raise InputError.at(source, cause, "Choose a tf pair, or record one frame to a topic.")
    return track


@checked
def load_trajectory(source: AnyPath) -> Trajectory:
    """The valid poses in anything that `p365 eval` reads. Frame numbers become that many seconds."""
    track = read_trajectory(source)
    if track.planar or not track.has_orientation:
        lacking = (
            "heights, which are set to 0" if track.has_orientation else "orientations, which are set to I"
        )
        warn("positions_only", f"{source} has no {lacking}. To score without them, give evaluate the path.")
    return track.trajectory


def _read_source(path: Path, choice: str) -> Track:
    if path.exists() and is_bag(path):
        from p365_core.formats.trajectories.bag import read_bag

        return read_bag(path, choice)
    is_dataset = any((path / name).exists() for name in _DATASET_FILES)  # as a reconstruction's result is
    if not is_dataset and (images := colmap.find_images(path)):
        return colmap.read_model(images, choice)
    if _detect_mocap_system(path):
        return read_export(path).track(choice)
    if choice:
        cause = f"this is no ROS bag or mocap export, so it has no {choice}"
        raise InputError.at(path, cause, f"Leave out :{choice}.")
    return _read_folder(path) if path.is_dir() else read_text_file(path)


def read_export(path: AnyPath) -> Export:
    """Read the list of rigid bodies and markers in an export of Motive, Vicon or Qualisys."""
    from p365_core.formats.trajectories.mocap_readers import parse_export

    with open_binary(path):
        detected = _detect_mocap_system(Path(path))
    if detected is None:
        cause = "this is no export of Motive, Vicon or Qualisys"
        raise InputError.at(path, cause, "Export it with its header.")
    return parse_export(path, *detected)


def _detect_mocap_system(path: Path) -> tuple[str, str] | None:
    """Return the system that wrote a file and its delimiter, or None if it is no mocap export."""
    if not path.is_file():  # a pipe can be read only once
        return None
    with open_text(path) as file:
        for line in islice(iter(partial(file.readline, MAX_LINE), ""), MAX_TITLE_ROWS):
            start = normalise_text(line[:60])
            if keyword := _MOTIVE_OR_QUALISYS.match(start) or _VICON.search(start):
                return _MOCAP_SYSTEMS[keyword[1].lower()], keyword[2]
    return None


def _read_folder(folder: Path) -> Track:
    """Read a `p365 gt` result, a Princeton365 sequence, or the ground truth of a EuRoC or TUM sequence."""
    if (folder / "trajectory.txt").is_file() and (folder / "frames.csv").is_file():
        return _read_gt_result(folder)
    princeton = princeton_files(folder)
    if len(princeton) == 1:
        return replace(read_text_file(princeton[0], "frame"), kind="princeton365")
    candidates = [root / name for root in (folder, folder / "mav0") for name in _DATASET_FILES]
    files = princeton + [file for file in candidates if file.is_file()]
    if len(files) == 1:
        return read_text_file(files[0])
    if files:
        cause = f"this folder holds several trajectories, such as {files[0].name} and {files[1].name}"
    elif any(folder.glob("*.user_camera_mtx.npy")):
        cause = f"this Princeton365 sequence has no ID{PRINCETON_SUFFIX}"
        cause += ", which only the validation split includes"
    else:
        cause = "this folder is no gt result, Princeton365 sequence, COLMAP model or ROS 2 bag"
    raise InputError.at(folder, cause, "Name the trajectory's file.")


def princeton_files(folder: Path) -> list[Path]:
    """Return the Princeton365 ground-truth files in a folder, without hidden ones."""
    return sorted(file for file in folder.glob(f"*{PRINCETON_SUFFIX}") if file.name[0] != ".")


def _read_gt_result(folder: Path) -> Track:
    """Read trajectory.txt, and add from frames.csv the covariances and the frames that got no pose."""
    table = open_log(folder / "frames.csv")
    upper = np.triu_indices(6)
    wanted = [f"cov_{_COVARIANCE_AXES[i]}_{_COVARIANCE_AXES[j]}" for i, j in zip(*upper, strict=True)]
    names = table.above[-1].replace('"', "").split(table.header.delimiter) if table.above else []
    fix = f"Run p365 gt again, or give {folder / 'trajectory.txt'} alone."
    if names[:1] != ["stamp"] or not set(wanted) <= set(names):
        raise InputError.at(table.path, "the header is not the one that p365 gt writes", fix)
    rows = table.read([names.index(name) for name in wanted], [0])
    stamps, _ = convert_stamps(rows, "s")
    track = read_text_file(folder / "trajectory.txt", "s")
    posed_stamps, _, posed_rows = np.intersect1d(track.trajectory.stamps, stamps, return_indices=True)
    if len(posed_stamps) < len(track.trajectory):
        raise InputError.at(table.path, "it lacks frames that trajectory.txt has", fix)
    covariances = np.empty((len(posed_rows), 6, 6))
    covariances[:, upper[0], upper[1]] = covariances[:, upper[1], upper[0]] = rows["numbers"][posed_rows]
    known = covariances if np.isfinite(covariances).all() else None
    trajectory = replace(track.trajectory, covariances=known)
    # Images whose names are no times are numbered from 0.
    timed = not np.array_equal(stamps, np.arange(len(stamps)) * SECOND)
    lost = np.setdiff1d(stamps, posed_stamps)
    return replace(track, trajectory=trajectory, lost=lost, kind="gt", timed=timed)


def parse_numbers(text: str) -> Floats | None:
    """Return the numbers in a typed list, which may have brackets and commas, or None for other text."""
    try:
        return np.array(re.sub(r"#.*|[\[\],;]", " ", text).split(), float)
    except ValueError:
        return None


def pose_from_numbers(numbers: Floats, source: str, fix: str) -> Floats:
    """Build a transform (4, 4) from x y z qx qy qz qw, or from a 3x4 or 4x4 matrix by rows.

    An error names `source`, and ends with the advice `fix`.
    """
    flat = np.asarray(numbers, float).ravel()
    if len(flat) == 7:
        position, (rotations, invalid) = flat[:3], rotations_from_quaternions(flat[None, 3:])
    elif len(flat) == 12 or (len(flat) == 16 and np.allclose(flat[12:], [0, 0, 0, 1])):
        matrix = flat[:12].reshape(3, 4)
        position, (rotations, invalid) = matrix[:, 3], rotations_from_matrices(matrix[None, :, :3])
    else:
        raise InputError.at(source, "these numbers are neither a pose nor a matrix that ends in 0 0 0 1", fix)
    pose = poses.compose(rotations[0], position)
    if invalid[0] or not np.isfinite(pose).all():
        raise InputError.at(source, "this is not a rigid transform", fix)
    return pose


def read_pose_file(path: Path, fix: str) -> Floats:
    """Read one transform (4, 4) from text or .npy, in any form that `pose_from_numbers` takes."""
    if path.suffix.lower() != ".npy":
        return _read_pose_text(path, fix)
    array = map_npy(path)
    if array is None or array.dtype.kind not in "fiu":
        raise InputError.at(path, _NOT_NUMBERS, fix)
    return pose_from_numbers(np.array(array.flat[:17], float), str(path), fix)  # 17 are already too many


def _read_pose_text(path: Path, fix: str) -> Floats:
    from p365_core.formats.calibration.plain import number_rows

    text = read_text(path)
    if not (rows := number_rows(text, path, titled=True)):
        raise InputError.at(path, _NOT_NUMBERS, fix)
    numbers = np.array([number for row in rows for number in row.numbers()])
    may_have_header = re.search("[qwQW]", text) and not re.search(r"\[\s*[-+.\d]", text)
    if len(numbers) == 7 and len(rows) == 1 and may_have_header:
        columns, _, transforms = read_poses(open_log(path))
        if len(columns.rotation) != 4:
            raise InputError.at(path, "the header names no quaternion", fix)
        numbers = transforms[0]
    elif len(numbers) == 7:
        refuse_w_first(text.split("\n"), path)
    return pose_from_numbers(numbers, str(path), fix)
