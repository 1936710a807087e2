"""A trajectory in a text file."""

import logging
import math
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from p365_core.formats.trajectories.grid import Cells, Grid
from p365_core.formats.trajectories.header import layout_by_header
from p365_core.formats.trajectories.layout import ADD_HEADER, Layout, layout_by_width
from p365_core.formats.trajectories.times import read_stamps
from p365_core.formats.trajectories.track import (
    Track,
    assemble,
    rotations_from_matrices,
    rotations_from_quaternions,
)
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats, Ints
from p365_core.geometry.stamps import SECOND
from p365_core.geometry.trajectory import Trajectory
from p365_core.runtime.errors import InputError

_log = logging.getLogger(__name__)

_OWN_COMMENT = re.compile(r"# format: 1, (\w+)_from_(\w+):")


def read_text_file(path: Path, time_unit: str = "") -> Track:
    """`time_unit` is as in `Layout`, for a caller who knows it."""
    grid = Grid(path)
    layout, cells, world_from_body = read_poses(grid)
    if layout.stamp:
        stamps, timed = read_stamps(cells, time_unit or layout.time_unit)
        _refuse_coarse(stamps, world_from_body, path)
    else:
        stamps, timed = _stamps_beside(path, len(world_from_body))
    track = assemble(Trajectory(stamps, world_from_body), layout.kind, str(path))
    track = replace(
        track, timed=timed, has_orientation=bool(layout.rotation), planar=len(layout.position) == 2
    )
    if grid.above and (frames := _OWN_COMMENT.match(grid.above[0])):
        return replace(track, world_frame=f"p365_{frames[1]}", body_frame=f"p365_{frames[2]}")
    return track


def read_poses(grid: Grid) -> tuple[Layout, Cells, Floats]:
    """A pose for each row, in the file's order."""
    layout = layout_by_header(grid) or layout_by_width(grid)
    cells = grid.read((*layout.position, *layout.rotation), layout.stamp)
    _refuse_empty_column(cells, layout)
    return layout, cells, _poses(cells, layout)


def _refuse_empty_column(cells: Cells, layout: Layout) -> None:
    """Every row would count as lost tracking."""
    empty = np.isnan(cells.numbers).all(0)
    if empty.any() and not empty.all():
        place = (*layout.position, *layout.rotation)[empty.argmax()]
        raise InputError.at(cells.path, f"column {place + 1} has no number in any row", "Check the export.")


def _poses(cells: Cells, layout: Layout) -> Floats:
    positions, values = np.hsplit(cells.numbers, [len(layout.position)])
    positions = np.pad(positions * layout.metres, ((0, 0), (0, 3 - positions.shape[1])))
    if not layout.rotation:
        return poses.compose(np.eye(3), positions)
    if len(layout.rotation) == 1:
        return poses.compose(_yaws(cells, np.where(np.isfinite(values), values, np.nan), layout), positions)
    if len(layout.rotation) == 4:
        (rotations, wrong), meant = rotations_from_quaternions(values), "a quaternion of length 1"
    else:
        (rotations, wrong), meant = rotations_from_matrices(values.reshape(-1, 3, 3)), "a rotation matrix"
    cause = f"columns {', '.join(str(place + 1) for place in sorted(layout.rotation))} are not {meant}"
    cells.refuse(wrong, cause, ADD_HEADER if wrong.mean() > 0.5 else "Correct the row, or remove it.")
    return poses.compose(rotations, positions)


def _yaws(cells: Cells, yaws: Floats, layout: Layout) -> Floats:
    if layout.radians is None:
        fix = "Name its unit in the header: yaw[deg] or yaw[rad]."
        cells.refuse(np.abs(yaws[:, 0]) > 2.001 * math.pi, "the yaw is more than a turn in radians", fix)
    return poses.rotation_from_vector(yaws * [0, 0, layout.radians or 1.0])


def _refuse_coarse(stamps: Ints, world_from_body: Floats, path: Path) -> None:
    """A stream's default of six digits, or a spreadsheet, leaves many poses with one stamp."""
    moved = np.abs(np.diff(world_from_body[:, :3, 3].clip(-1e12, 1e12), axis=0)).max(1) > 0
    clashes = int((moved & (np.diff(stamps) == 0)).sum())
    if clashes > max(len(stamps) / 4, 2):
        cause = f"{clashes} of {len(stamps)} rows repeat the stamp above them with another pose"
        raise InputError.at(path, cause, "Write the stamps with all their digits, and one body to a file.")


def _stamps_beside(path: Path, count: int) -> tuple[Ints, bool]:
    """The stamps of a times file, as KITTI keeps them, or else row numbers."""
    own = [path.with_name(f"{path.stem}{mark}times.txt") for mark in "_.-"]
    shared = [
        path.with_name("times.txt"),
        path.absolute().parent.parent / "sequences" / path.stem / "times.txt",
    ]
    others = list(path.parent.glob("*[_.-]times.txt"))
    for file in dict.fromkeys(file for file in own + shared + others * (len(others) == 1) if file.is_file()):
        try:
            stamps, timed = _read_times(file)
            if len(stamps) == count:
                return stamps, timed
            raise InputError.at(file, f"it has {len(stamps)} stamps for {count} poses", "Give each pose one.")
        except InputError as error:
            if file in own:
                raise
            if file in shared:
                _log.warning(f"{path} is numbered by rows, as its times cannot be used. {error}")
    return np.arange(count, dtype=np.int64) * SECOND, False


def _read_times(path: Path) -> tuple[Ints, bool]:
    grid = Grid(path, least=1)
    if grid.filled > 1:
        raise InputError.at(path, f"its rows have {grid.filled} cells", "Give one stamp on each line.")
    return read_stamps(grid.read((), [0]), "")
