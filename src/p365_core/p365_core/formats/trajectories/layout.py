"""Which column holds what, in a file that does not name its columns."""

import re
from dataclasses import dataclass

import numpy as np

from p365_core.formats.text import AnyPath
from p365_core.formats.trajectories.grid import Grid
from p365_core.formats.trajectories.headings import warn_of_unknown_header
from p365_core.runtime.errors import InputError

ADD_HEADER = "Name the columns in a first line, such as: stamp x y z qx qy qz qw"


@dataclass(frozen=True)
class Layout:
    """Columns count from 0. `stamp` is none, one, or seconds and nanoseconds; `position` is x y or x y z.

    `rotation` is none, a yaw, a quaternion x y z w, or a matrix by rows. `time_unit` is a key of
    `TIME_UNITS`, "frame", or empty where the file does not say; `metres` scale each axis, `radians` a yaw.
    """

    kind: str
    stamp: tuple[int, ...]
    position: tuple[int, ...]
    rotation: tuple[int, ...] = ()
    time_unit: str = ""
    metres: tuple[float, ...] = (1.0,)
    radians: float | None = None


_MATRIX = (0, 1, 2, 4, 5, 6, 8, 9, 10)
_KITTI = Layout("kitti", (), (3, 7, 11), _MATRIX)
_PENN = Layout("penncosyvio", (0,), (4, 8, 12), tuple(place + 1 for place in _MATRIX))
_EUROC = Layout("euroc", (0,), (1, 2, 3), (5, 6, 7, 4))
_TUM = Layout("tum", (0,), (1, 2, 3), (4, 5, 6, 7))
_UNSTAMPED = Layout("tum", (), (0, 1, 2), (3, 4, 5, 6))
_PLANAR = Layout("planar", (0,), (1, 2))
_ORDERS = {
    _KITTI: "a matrix by rows",
    _PENN: "a stamp and a matrix by rows",
    _EUROC: "stamp x y z qw qx qy qz",
    _TUM: "stamp x y z qx qy qz qw",
    _UNSTAMPED: "x y z qx qy qz qw",
    _PLANAR: "stamp x y",
}
_W_FIRST = re.compile(r"wxyz|\bq_?0\W+q_?1\b|\b(q?_?)[wr]\W+\1[xi]\W+\1[yj]\b", re.IGNORECASE)


def layout_by_width(grid: Grid) -> Layout:
    layout = _of_width(grid)
    if layout.kind == "tum":
        refuse_w_first(grid.above, grid.path)
    warn_of_unknown_header(grid, _ORDERS[layout])
    return layout


def refuse_w_first(lines: list[str], path: AnyPath) -> None:
    """For a quaternion that is about to be read with w last, since no header could be followed."""
    for number, line in enumerate(lines, 1):
        if _W_FIRST.search(line):
            cause = "this line suggests that the quaternion starts with w, but does not name every column"
            fix = "Name them in their order, such as: x y z qw qx qy qz"
            raise InputError.at(path, cause, fix, f"line {number}")


def _of_width(grid: Grid) -> Layout:
    width = grid.filled
    if width in (16, 17) and _ends_like_matrix(grid):
        return _KITTI if width == 16 else _PENN
    if width in (11, 17) and _has_nanoseconds(grid):
        return _EUROC  # with velocities, as VINS writes it, and then with biases
    if width == 8 and grid.delimiter and _has_nanoseconds(grid):
        cause = "these columns could be EuRoC's, with the quaternion's w first, or TUM's, with w last"
        raise InputError.at(grid.path, cause, "Name them in a first line, such as: stamp,x,y,z,qw,qx,qy,qz")
    if width == 4:
        cause = "four columns could be stamp x y z or stamp x y yaw"
        raise InputError.at(grid.path, cause, "Name them in a first line, such as: stamp x y z")
    if width == 3 and (np.diff(grid.read([0]).numbers[:, 0]) < 0).any():
        cause = "three columns are read as stamp x y, but the first does not increase"
        raise InputError.at(grid.path, cause, "Name them in a first line, such as: x y z")
    known = {3: _PLANAR, 7: _UNSTAMPED, 8: _TUM, 12: _KITTI, 13: _PENN}
    if width not in known:
        cause = (
            f"rows of {width} cells are no known trajectory (TUM has 8, KITTI 12, PennCOSYVIO 13, EuRoC 17)"
        )
        raise InputError.at(grid.path, cause, ADD_HEADER, f"line {len(grid.above) + 1}")
    return known[width]


def _ends_like_matrix(grid: Grid) -> bool:
    ends = grid.read(range(grid.filled - 4, grid.filled)).numbers
    ends = ends[np.isfinite(ends).all(1) & ends.any(1)]
    return len(ends) > 0 and bool(np.allclose(ends, [0, 0, 0, 1], atol=1e-6))


def _has_nanoseconds(grid: Grid) -> bool:
    return any(cells[0].isdigit() and len(cells[0]) >= 18 for cells in grid.sample)
