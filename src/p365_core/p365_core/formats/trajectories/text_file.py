"""A trajectory in a text file. Its header says which column holds what, or else its number of columns."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from p365_core.formats.text.files import AnyPath, short_repr
from p365_core.formats.text.header import ANGLE_UNITS, COUNTER_NAME, Header, candidate_headers
from p365_core.formats.text.stamps import convert_stamps
from p365_core.formats.text.table import CORRECT_ROW, Rows, Table, open_log
from p365_core.formats.trajectories.track import (
    MAX_VALUE,
    POSE_CHECKS,
    Track,
    assemble_track,
    lacks_orientations,
    rotations_from_matrices,
    rotations_from_quaternions,
)
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats, Ints
from p365_core.geometry.stamps import SECOND
from p365_core.geometry.trajectory import Trajectory
from p365_core.runtime.errors import InputError
from p365_core.runtime.warnings import warn


@dataclass(frozen=True)
class PoseColumns:
    """The indices, from 0, of the columns that hold each part of a pose, and their units.

    Attributes:
        kind: As in `Track`.
        stamp: None, one, or seconds and nanoseconds.
        position: x y, or x y z.
        rotation: None, a yaw, a quaternion x y z w, or a matrix by rows.
        time_unit: A key of `TIME_UNITS`, "frame", or empty if the file does not say.
        metres: The size of the position's unit, for all axes or for each.
        radians: The size of a yaw's unit, if the file names it.
    """

    kind: str
    stamp: tuple[int, ...]
    position: tuple[int, ...]
    rotation: tuple[int, ...] = ()
    time_unit: str = ""
    metres: tuple[float, ...] = (1.0,)
    radians: float | None = None


_KITTI = PoseColumns("kitti", (), (3, 7, 11), (0, 1, 2, 4, 5, 6, 8, 9, 10))
_PENN = PoseColumns("penncosyvio", (0,), (4, 8, 12), (1, 2, 3, 5, 6, 7, 9, 10, 11))
_KITTI_BY_COLUMNS = PoseColumns("kitti", (), (12, 13, 14), (0, 4, 8, 1, 5, 9, 2, 6, 10))
_PENN_BY_COLUMNS = PoseColumns("penncosyvio", (0,), (13, 14, 15), (1, 5, 9, 2, 6, 10, 3, 7, 11))
_EUROC = PoseColumns("euroc", (0,), (1, 2, 3), (5, 6, 7, 4))
_TUM = PoseColumns("tum", (0,), (1, 2, 3), (4, 5, 6, 7))
_UNSTAMPED = PoseColumns("tum", (), (0, 1, 2), (3, 4, 5, 6))
_PLANAR = PoseColumns("planar", (0,), (1, 2))
_BY_WIDTH = {3: _PLANAR, 7: _UNSTAMPED, 8: _TUM, 12: _KITTI, 13: _PENN}
_DESCRIPTIONS = {
    _KITTI: "a matrix by rows",
    _PENN: "a stamp and a matrix by rows",
    _KITTI_BY_COLUMNS: "a matrix by columns",
    _PENN_BY_COLUMNS: "a stamp and a matrix by columns",
    _EUROC: "stamp x y z qw qx qy qz",
    _TUM: "stamp x y z qx qy qz qw",
    _UNSTAMPED: "x y z qx qy qz qw",
    _PLANAR: "stamp x y",
}

_ADD_HEADER = "Name the columns in a first line, such as: stamp x y z qx qy qz qw"
_P365_COMMENT = re.compile(r"# format: 1, (\w+)_from_(\w+):")
_HINTS_W_FIRST = re.compile(r"wxyz|\bq_?0\W+q_?1\b|\b(q?_?)[wr]\W+\1[xi]\W+\1[yj]\b", re.IGNORECASE)
_POSITION_STEM = re.compile(r"|p|t|pos|trans|loc|p[a-z]{2,3}|.*(position|translation)")
_FRAME_NAME = r"(frame|image|img)(s|id|idx|index|no|num|number)?|index|idx"
_VERTICAL_NAME = r".*(height|altitude|elevation|depth)|alt|elev"
_FLAG_NAME = r".*(valid|lost|tracked|status|state|scale)|(is)?tracking"  # such a column may qualify the pose
_NANOSECOND_DIGITS = 18  # a Unix time in nanoseconds has at least this many


def read_text_file(path: Path, time_unit: str = "") -> Track:
    """Read a trajectory from text. `time_unit` is as in `PoseColumns`, for a caller who knows it."""
    table = open_log(path)
    columns, rows, world_from_body = read_poses(table)
    if columns.stamp:
        stamps, timed = convert_stamps(rows, time_unit or columns.time_unit)
        _refuse_coarse_stamps(stamps, world_from_body, path)
    else:
        stamps, timed = _stamps_from_times_file(path, len(world_from_body))
    track = replace(
        assemble_track(Trajectory(stamps, world_from_body), columns.kind, str(path)),
        timed=timed,
        has_orientation=bool(columns.rotation),
        planar=len(columns.position) == 2,
    )
    if table.above and (frames := _P365_COMMENT.match(table.above[0])):
        named = (line.split()[-1] for line in table.above[1:2] if line.startswith("# body_frame: "))
        return replace(track, world_frame=f"p365_{frames[1]}", body_frame=next(named, f"p365_{frames[2]}"))
    return track


def read_poses(table: Table) -> tuple[PoseColumns, Rows, Floats]:
    """Identify and read a log's columns. The poses (n, 4, 4) are in the file's order, and NaN where lost."""
    columns = columns_from_header(table) or _columns_from_width(table)
    indices = (*columns.position, *columns.rotation)
    rows = table.read(indices, columns.stamp)
    positions, rotation_values = np.hsplit(rows["numbers"], [len(columns.position)])
    if len(columns.rotation) == 4 and lacks_orientations(positions, rotation_values, str(table.path)):
        columns = replace(columns, rotation=())
    is_empty = np.isnan(rows["numbers"][:, : len(columns.position + columns.rotation)]).all(0)
    if is_empty.any() and not is_empty.all():  # every row would count as lost tracking
        cause = f"column {indices[is_empty.argmax()] + 1} has no number in any row"
        raise InputError.at(table.path, cause, "Check the export.")
    positions = np.pad(positions * columns.metres, ((0, 0), (0, 3 - positions.shape[1])))
    return columns, rows, poses.compose(_rotations(rows, rotation_values, columns), positions)


def _rotations(rows: Rows, values: Floats, columns: PoseColumns) -> Floats:
    if not columns.rotation:
        return np.eye(3)
    if len(columns.rotation) == 1:
        yaws = np.where(np.isfinite(values), values, np.nan)
        if columns.radians is None:
            too_large = np.abs(yaws[:, 0]) > POSE_CHECKS.max_yaw_rad
            fix = "Name its unit in the header: yaw[deg] or yaw[rad]."
            rows.refuse(too_large, "the yaw is more than a turn in radians", fix)
        return poses.rotation_from_vector(yaws * [0, 0, columns.radians or 1.0])
    if len(columns.rotation) == 4:
        rotations, invalid = rotations_from_quaternions(values)
    else:
        rotations, invalid = rotations_from_matrices(values.reshape(-1, 3, 3))
    expected = "a quaternion of length 1" if len(columns.rotation) == 4 else "a rotation matrix"
    listed = ", ".join(str(index + 1) for index in sorted(columns.rotation))
    fix = _ADD_HEADER if invalid.sum() > (~invalid).sum() else CORRECT_ROW
    rows.refuse(invalid, f"columns {listed} are not {expected}", fix)
    return rotations


def columns_from_header(table: Table) -> PoseColumns | None:
    """Follow the nearest line above the rows that names a position's columns, if there is one."""
    for headers in candidate_headers(table.path, table.above):
        candidates = [_PoseHeader(header, table) for header in headers]
        for candidate in candidates:
            if candidate.position and table.fits(candidate.header):
                return candidate.columns()
        for candidate in candidates:
            candidate.refuse_if_header()
    return None


class _PoseHeader:
    """A line that may be a trajectory's header, with its x, y, z and w columns grouped into vectors."""

    def __init__(self, header: Header, table: Table) -> None:
        self.header, self._table = header, table
        vectors: dict[str, dict[str, int]] = defaultdict(dict)  # by stem, then by axis
        for index, heading in enumerate(header.headings):
            if heading.name.endswith(tuple("xyzw")):
                vectors[heading.name[:-1]].setdefault(heading.name[-1], index)
        self._quaternions = [tuple(axes[a] for a in "xyzw") for axes in vectors.values() if len(axes) == 4]
        points = {stem: axes for stem, axes in vectors.items() if set("xy") <= set(axes) <= set("xyz")}
        named_positions = [axes for stem, axes in points.items() if _POSITION_STEM.fullmatch(stem)]
        # Beside a quaternion, a point of any name is taken for the position.
        self._points = named_positions or (list(points.values()) if self._quaternions else [])
        self.position = tuple(axes[a] for axes in self._points[:1] for a in "xyz" if a in axes)
        if len(self.position) == 2 and len(vertical := header.find(_VERTICAL_NAME)) == 1:
            self.position += vertical

    def refuse_if_header(self) -> None:
        """Refuse a header that cannot be followed. If it passed for a title, the columns would be guessed."""
        header, table = self.header, self._table
        if self.position and (self._quaternions or not header.commented):
            raise table.width_error(header, _ADD_HEADER)
        if table.fits(header) and self._quaternions:
            self._refuse_duplicates(self._quaternions[0])
        # With three columns, nothing else would show that they are, say, latitude and longitude.
        are_words = not header.commented and all(len(heading.name) > 1 for heading in header.headings[1:])
        is_other_planar = table.min_width == 3 and table.header.delimiter and are_words
        if table.fits(header) and (self._quaternions or is_other_planar):
            raise header.error("the header names no x and y", _ADD_HEADER)

    def columns(self) -> PoseColumns:
        rotation = self._rotation()
        stamp, time_unit = self._stamp(is_first_free=0 not in (*self.position, *rotation))
        used = (*stamp, *self.position, *rotation)
        self._refuse_duplicates(used)
        self._warn_of_unused(used, bool(rotation), is_timed=bool(stamp) and time_unit != "frame")
        metres = self.header.metres_per_unit(self.position)
        radians = self.header.unit_factor(rotation[0], ANGLE_UNITS) if len(rotation) == 1 else None
        return PoseColumns(self._kind(used), stamp, self.position, rotation, time_unit, metres, radians)

    def _warn_of_unused(self, used: tuple[int, ...], has_rotation: bool, is_timed: bool) -> None:
        """Name the other columns if they could hold a part that the pose lacks, or else only the flags."""
        header, counters = self.header, self.header.find(COUNTER_NAME)
        unused = [index for index, each in enumerate(header.headings) if each.text and index not in used]
        if has_rotation and len(self.position) == 3 and is_timed and used[0] not in counters:
            unused = [index for index in header.find(_FLAG_NAME) if index in unused]
        elif has_rotation:
            unused = [index for index in unused if index not in counters]
        listed = ", ".join(header.headings[index].text for index in unused[:10])
        if unused and has_rotation:
            warn("unused_columns", f"{header.path}: these columns are not used: {listed}.")
        elif unused:
            fix = "For orientations, give a quaternion as qx, qy, qz, qw."
            warn("positions_only", f"{header.path}: only positions are read, and not {listed}. {fix}")

    def _kind(self, used: tuple[int, ...]) -> str:
        if len(self.position) == 2:
            return "planar"
        usual = _EUROC if self._table.header.delimiter else _TUM
        return usual.kind if used == (*usual.stamp, *usual.position, *usual.rotation) else "csv"

    def _stamp(self, is_first_free: bool) -> tuple[tuple[int, ...], str]:
        header = self.header
        if stamp := header.find_stamp(loosely=False):
            return stamp
        if frames := header.find(_FRAME_NAME):
            return frames[:1], "frame"
        if (stamp := header.find_stamp(loosely=True)) and (0 in (*stamp[0], *header.find(COUNTER_NAME))):
            return stamp
        return (0,) if is_first_free else (), ""

    def _rotation(self) -> tuple[int, ...]:
        header = self.header
        if self._quaternions:
            return self._quaternions[0]
        for digits in ("123", "012"):
            entries = [header.find(f"(r|m|t|rot){row}{column}") for row in digits for column in digits]
            if all(entries):
                return tuple(indices[0] for indices in entries)
        if parts := header.find(r"(q|quat|quaternion|orientation)([0-4]|[xyzw])"):
            listed = ", ".join(header.headings[index].text for index in parts)
            raise header.error(f"{listed} do not say which is the quaternion's x, y, z and w", _ADD_HEADER)
        return header.find("yaw|theta")[:1] if len(self.position) == 2 else ()

    def _refuse_duplicates(self, used: tuple[int, ...]) -> None:
        names = [heading.name for heading in self.header.headings]
        twice = [self.header.headings[index].text for index in used if names.count(names[index]) > 1]
        if twice or len(self._quaternions) > 1 or len(self._points) > 1:
            what = f"{short_repr(twice[0])} twice" if twice else "more than one position or quaternion"
            fix = "Keep the columns of one pose, each with a name of its own: x y z qx qy qz qw."
            raise self.header.error(f"the header names {what}", fix)


def _columns_from_width(table: Table) -> PoseColumns:
    columns = _format_of_width(table)
    if columns.kind == "tum":
        refuse_w_first(table.above, table.path)
    table.warn_of_unknown_header(_DESCRIPTIONS[columns])
    return columns


def refuse_w_first(lines: Sequence[str], path: AnyPath) -> None:
    """Refuse to read a quaternion as x y z w if any of a file's first `lines` hints that w comes first."""
    for number, line in enumerate(lines, 1):
        if _HINTS_W_FIRST.search(line):
            cause = "this line suggests that the quaternion starts with w, but does not name every column"
            fix = "Name them in their order, such as: x y z qw qx qy qz"
            raise InputError.at(path, cause, fix, f"line {number}")


def _format_of_width(table: Table) -> PoseColumns:
    path, width = table.path, table.min_width
    has_nanoseconds = any(row[0].isdigit() and len(row[0]) >= _NANOSECOND_DIGITS for row in table.sample)
    if width in (16, 17) and _has_homogeneous_row(table, range(width - 4, width)):
        return _KITTI if width == 16 else _PENN
    if width in (16, 17) and _has_homogeneous_row(table, range(width - 13, width, 4)):
        return _KITTI_BY_COLUMNS if width == 16 else _PENN_BY_COLUMNS
    if width in (11, 17) and has_nanoseconds:
        return _EUROC  # with velocities, as VINS writes it, and then with biases
    if width == 8 and table.header.delimiter and has_nanoseconds:
        cause = "these columns could be EuRoC's, with the quaternion's w first, or TUM's, with w last"
        raise InputError.at(path, cause, "Name them in a first line, such as: stamp,x,y,z,qw,qx,qy,qz")
    if width == 4:
        cause = "four columns could be stamp x y z or stamp x y yaw"
        raise InputError.at(path, cause, "Name them in a first line, such as: stamp x y z")
    if width == 3 and (np.diff(table.read([0])["numbers"][:, 0]) < 0).any():
        cause = "three columns are read as stamp x y, but the first does not increase"
        raise InputError.at(path, cause, "Name them in a first line, such as: x y z")
    if width not in _BY_WIDTH:
        known = "TUM has 8, KITTI 12, PennCOSYVIO 13, EuRoC 17"
        cause = f"rows of {width} cells are no known trajectory ({known})"
        raise InputError.at(path, cause, _ADD_HEADER, f"line {len(table.above) + 1}")
    return _BY_WIDTH[width]


def _has_homogeneous_row(table: Table, indices: range) -> bool:
    """Whether the rows that have a pose hold 0 0 0 1, a 4x4 transform's last row, in these columns."""
    ends = table.read(indices)["numbers"]
    ends = ends[np.isfinite(ends).all(1) & ends.any(1)]
    return len(ends) > 0 and bool(np.allclose(ends, [0, 0, 0, 1], atol=1e-6))


def _refuse_coarse_stamps(stamps: Ints, world_from_body: Floats, path: Path) -> None:
    """A C++ stream's default of six digits, or a spreadsheet, leaves many poses with one stamp."""
    positions = world_from_body[:, :3, 3].clip(-MAX_VALUE, MAX_VALUE)
    moved = np.abs(np.diff(positions, axis=0)).max(1) > 0
    repeats = int((moved & (np.diff(stamps) == 0)).sum())
    if repeats > max(len(stamps) * POSE_CHECKS.max_repeated_share, 2):
        cause = f"{repeats} of {len(stamps)} rows repeat the stamp above them with another pose"
        raise InputError.at(path, cause, "Write the stamps with all their digits, and one body to a file.")


def _stamps_from_times_file(path: Path, count: int) -> tuple[Ints, bool]:
    """Return the stamps of a KITTI-style times file, or else row numbers, and whether they are times.

    A times file that cannot be used is an error if it is named after the trajectory, a warning if it is in
    KITTI's place, and passed over if it is merely the folder's only one.
    """
    own = [path.with_name(f"{path.stem}{separator}times.txt") for separator in "_.-"]
    kitti = [
        path.with_name("times.txt"),
        path.absolute().parent.parent / "sequences" / path.stem / "times.txt",
    ]
    others = list(path.parent.glob("*[_.-]times.txt"))
    candidates = dict.fromkeys(own + kitti + (others if len(others) == 1 else []))
    for file in filter(Path.is_file, candidates):
        try:
            return _read_times_file(file, count)
        except InputError as error:
            if file in own:
                raise
            if file in kitti:
                warn(
                    "unusable_times_file", f"{path} is numbered by rows, as its times cannot be used. {error}"
                )
    return np.arange(count, dtype=np.int64) * SECOND, False


def _read_times_file(path: Path, count: int) -> tuple[Ints, bool]:
    table = open_log(path, min_cells=1)
    if table.min_width > 1:
        raise InputError.at(path, f"its rows have {table.min_width} cells", "Give one stamp on each line.")
    stamps, timed = convert_stamps(table.read([], [0]))
    if len(stamps) != count:
        raise InputError.at(path, f"it has {len(stamps)} stamps for {count} poses", "Give each pose one.")
    return stamps, timed
