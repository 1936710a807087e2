"""Folders that hold a trajectory: a `gt` result, a Princeton365 sequence, and EuRoC's and TUM's."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from p365_core.formats.trajectories.grid import Grid
from p365_core.formats.trajectories.text_file import read_text_file
from p365_core.formats.trajectories.times import read_stamps
from p365_core.formats.trajectories.track import Track
from p365_core.runtime.errors import InputError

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
