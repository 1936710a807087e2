"""Which column holds what, in a file that does not name its columns.

MERGED: Which column holds what, in a file that names its columns.

MERGED: A trajectory in a text file.
"""

import logging
import math
import re
from collections import defaultdict
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from p365_core.formats.text.files import AnyPath, short_repr
from p365_core.formats.text.grid import Cells, Grid
from p365_core.formats.text.headings import ANGLE_UNITS, Named, headers_above, warn_of_unknown_header
from p365_core.formats.text.times import read_stamps
from p365_core.formats.trajectories.track import (
    Track,
    assemble_track,
    rotations_from_matrices,
    rotations_from_quaternions,
)
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats, Ints
from p365_core.geometry.stamps import SECOND
from p365_core.geometry.trajectory import Trajectory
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


_log = logging.getLogger(__name__)

_POSITION = re.compile(r"|p|t|pos|trans|loc|p[a-z]{2,3}|.*(position|translation)")
_FRAMES = r"(frame|image|img)(s|id|idx|index|no|num|number)?|index|idx"
_COUNTERS = ("", "id", "seq", "n", "no", "row")


def layout_by_header(grid: Grid) -> Layout | None:
    """The layout that the line nearest above the rows gives, of those that name a position's columns."""
    for readings in headers_above(grid):
        headers = list(map(_Header, readings))
        for header in headers:
            if header.position and header.named.fits:
                return header.layout()
        for header in headers:
            header.refuse_if_meant()
    return None


class _Header:
    def __init__(self, named: Named) -> None:
        self.named, self.grid, self.headings = named, named.grid, named.headings
        vectors: dict[str, dict[str, int]] = defaultdict(dict)
        for place, heading in enumerate(self.headings):
            if heading.name.endswith(tuple("xyzw")):
                vectors[heading.name[:-1]].setdefault(heading.name[-1], place)
        self.quaternions = [tuple(v[axis] for axis in "xyzw") for v in vectors.values() if len(v) == 4]
        points = {stem: v for stem, v in vectors.items() if {"x", "y"} <= set(v) <= {"x", "y", "z"}}
        likely = [v for stem, v in points.items() if _POSITION.fullmatch(stem)]
        self._points = likely or (list(points.values()) if self.quaternions else [])
        self.position = tuple(v[axis] for v in self._points[:1] for axis in "xyz" if axis in v)

    def refuse_if_meant(self) -> None:
        """A header that cannot be followed must not pass for a title, or its columns would be guessed."""
        commented = self.named.commented
        if self.position and (self.quaternions or not commented):
            raise self.named.misfit(ADD_HEADER)
        # Of three columns, nothing else would show that they are, say, latitude and longitude.
        three = self.grid.filled == 3 and not commented and all(len(h.name) > 1 for h in self.headings[1:])
        if self.named.fits and (self.quaternions or (three and self.grid.delimiter)):
            raise self.named.error("the header names no x and y", ADD_HEADER)

    def layout(self) -> Layout:
        rotation = self._rotation()
        stamp, time_unit = self._stamp({*self.position, *rotation})
        used = (*stamp, *self.position, *rotation)
        self._refuse_doubles(used)
        if not rotation:
            self._warn_of_unused(used)
        metres = self.named.metres(self.position)
        radians = self.named.factor(rotation[0], ANGLE_UNITS) if len(rotation) == 1 else None
        return Layout(self._kind(used), stamp, self.position, rotation, time_unit, metres, radians)

    def _kind(self, used: tuple[int, ...]) -> str:
        if len(self.position) == 2:
            return "planar"
        if self.grid.delimiter:
            return "euroc" if used == (0, 1, 2, 3, 5, 6, 7, 4) else "csv"
        return "tum" if used == tuple(range(8)) else "csv"

    def _stamp(self, taken: set[int]) -> tuple[tuple[int, ...], str]:
        if found := self.named.stamp(loosely=False):
            return found
        if frames := self.named.find(_FRAMES):
            return frames[:1], "frame"
        if self.headings[0].name in _COUNTERS and (found := self.named.stamp(loosely=True)):
            return found
        return ((), "") if 0 in taken else ((0,), "")

    def _rotation(self) -> tuple[int, ...]:
        if self.quaternions:
            return self.quaternions[0]
        for digits in ("123", "012"):
            entries = [self.named.find(f"(r|m|t|rot){row}{column}") for row in digits for column in digits]
            if all(entries):
                return tuple(places[0] for places in entries)
        if parts := self.named.find(r"(q|quat|quaternion|orientation)([0-4]|[xyzw])"):
            listed = ", ".join(self.headings[place].text for place in parts)
            raise self.named.error(f"{listed} do not say which is the quaternion's x, y, z and w", ADD_HEADER)
        return self.named.find("yaw|theta")[:1] if len(self.position) == 2 else ()

    def _warn_of_unused(self, used: tuple[int, ...]) -> None:
        if unused := [h.text for place, h in enumerate(self.headings) if h.text and place not in used]:
            _log.warning(
                f"{self.grid.path}: only positions are read, and not {', '.join(unused[:10])}. "
                "For orientations, give a quaternion as qx, qy, qz, qw."
            )

    def _refuse_doubles(self, used: tuple[int, ...]) -> None:
        names = [heading.name for heading in self.headings]
        twice = [self.headings[place].text for place in used if names.count(names[place]) > 1]
        if twice or len(self.quaternions) > 1 or len(self._points) > 1:
            what = f"{short_repr(twice[0])} twice" if twice else "more than one position or quaternion"
            raise self.named.error(f"the header names {what}", "Keep the columns of one pose.")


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
    track = assemble_track(Trajectory(stamps, world_from_body), layout.kind, str(path))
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
