"""The headers of Motive's, Vicon's and Qualisys's text exports, which say where each body and marker is.

Each reader finds its system's header rows by their position, and registers the columns in an `Export`.
"""

import csv
import math
import re
from collections.abc import Iterator
from functools import partial
from itertools import groupby

import numpy as np

from p365_core.formats.text.cells import COMMENT_MARKS, SPREADSHEET_ERROR, is_comment, split_cells, trim_cells
from p365_core.formats.text.files import AnyPath, normalise_text, read_lines, short_repr
from p365_core.formats.text.header import LENGTH_UNITS, MAX_TITLE_ROWS, Header
from p365_core.formats.text.stamps import convert_stamps
from p365_core.formats.text.table import Table, warn_of_truncated_row
from p365_core.formats.trajectories.mocap import Asset, Export, RotationDecoder
from p365_core.formats.trajectories.track import rotations_from_matrices, rotations_from_quaternions
from p365_core.geometry import poses
from p365_core.geometry.arrays import Bools, Floats, Ints
from p365_core.geometry.stamps import SECOND
from p365_core.runtime.errors import InputError

MAX_EXPORT_LINE = 1 << 22  # characters: a take that was not cleaned has thousands of stray markers
MIN_RATE_HZ, MAX_RATE_HZ = 0.01, 1e6
MAX_TIME_S = 4e9  # so that stamps fit in 64 bits
MAX_HELICAL_ANGLE_RAD = 7  # a little over one revolution

_VICON_POSE_SECTIONS = ("objects", "segments", "trajectories")
_VICON_SECTIONS = (*_VICON_POSE_SECTIONS, "devices", "events", "joints", "model outputs")
_VICON_ANGLE_UNITS = {"rad": 1.0, "deg": math.pi / 180}
_VICON_HEADING = re.compile(r"(?:(global|local) angle\s*(?:\((.*?)\))?\s*)?(.*)", re.IGNORECASE)

_QUALISYS_BODY_CELLS = 17  # position, three angles, residual, nine of the matrix, and an empty one
_QUALISYS_MATRIX = range(7, 16)
_QUALISYS_KEY = re.compile(r"[a-z]+(_[a-z]+)+|event", re.IGNORECASE)
_QUALISYS_VALUE = re.compile(r"[-+]?[\d.,]+(e[-+]?\d+)?|nan|null|", re.IGNORECASE)

_NamedAssets = Iterator[tuple[str, Asset]]


def parse_export(path: AnyPath, system: str, delimiter: str) -> Export:
    """Read an export of the `system` "motive", "vicon" or "qualisys"."""
    read = {"motive": _read_motive, "vicon": _read_vicon, "qualisys": _read_qualisys}[system]
    export = Export(path, system)
    for name, asset in read(_Sheet(path, delimiter)):
        export.add(name, asset)
    if not export.bodies and not export.markers:
        raise InputError.at(path, "this export has no rigid body and no marker", "Export it again with them.")
    return export


class _Sheet:
    """An export as rows of cells. A `row` is the index of a line, from 0."""

    def __init__(self, path: AnyPath, delimiter: str) -> None:
        self.path, self.delimiter = path, delimiter
        self.lines = read_lines(path, MAX_EXPORT_LINE)

    def cells(self, row: int, min_width: int = 0) -> list[str]:
        """Return a row's cells, without empty ones at the end beyond `min_width`."""
        line = self.lines[row] if row < len(self.lines) else ""
        try:
            cells = trim_cells(split_cells(normalise_text(line), self.delimiter))
        except csv.Error:
            raise self.error(row, "a quote is not closed on its line") from None
        return cells + [""] * (min_width - len(cells))

    def first_cell(self, row: int) -> str:
        """Return a row's first cell in lower case, without splitting the rest."""
        return normalise_text(self.lines[row][:60]).partition(self.delimiter)[0].strip(' "\n').lower()

    def content_rows(self, start: int, stop: int) -> list[int]:
        """Return the rows in a range that are neither blank nor a comment."""
        rows = range(start, min(stop, len(self.lines)))
        starts = {row: self.lines[row].lstrip(' ,;"\t\n\x1a')[:20] for row in rows}
        return [
            row for row, text in starts.items() if text[:1] not in ("", "#") or SPREADSHEET_ERROR.match(text)
        ]

    def error(self, row: int, cause: str, fix: str = "Export the take again, with its header.") -> InputError:
        """Return an error that points at a row."""
        return InputError.at(self.path, cause, fix, f"line {row + 1}")

    def metres(self, unit: str, row: int) -> float:
        """Return the size of the length unit that a row names."""
        if unit.lower() not in LENGTH_UNITS:
            cause = f"the length unit {short_repr(unit)} is unknown" if unit else "no length unit is given"
            raise self.error(row, cause, "Export in metres or millimetres.")
        return LENGTH_UNITS[unit.lower()]

    def rate(self, text: str, row: int) -> float:
        """Parse the frame rate, in Hz, that a row gives."""
        try:
            rate = float(text.replace(",", "."))
        except ValueError:
            rate = math.nan
        if not MIN_RATE_HZ < rate < MAX_RATE_HZ:
            raise self.error(row, f"{short_repr(text)} is not a frame rate")
        return rate

    def table(self, header_start: int, start: int, stop: int, width: int) -> Table:
        """Return the rows of numbers from `start` to `stop`, whose header begins at `header_start`."""
        last = self.lines[stop - 1]
        if stop > start and not last.endswith("\n") and 0 < last.count(self.delimiter) < width - 1:
            warn_of_truncated_row(self.path, stop)
            stop -= 1
        if not self.content_rows(start, min(stop, start + MAX_TITLE_ROWS)):
            raise self.error(start - 1, "there are no rows under the header")
        lines = [self._fill_gaps(line, width) for line in self.lines[start:stop]]
        above = [normalise_text(line).strip(" \n") for line in self.lines[header_start:start]]
        return Table(Header(self.path, start, self.delimiter), lines, width, width, is_log=True, above=above)

    def _fill_gaps(self, line: str, width: int) -> str:
        """Write nan in an occluded body's empty or omitted cells, so that NumPy can parse them."""
        delimiter = self.delimiter
        row = line.rstrip(f"{delimiter} \n\x1a")
        if not row or row.startswith("```"):
            return "\n"
        if is_comment(row, COMMENT_MARKS):
            return line  # padding would make it pass for a row
        for _ in range(2):  # the matches of one pass cannot overlap
            row = row.replace(delimiter * 2, f"{delimiter}nan{delimiter}")
        return row + f"{delimiter}nan" * (width - 1 - row.count(delimiter)) + "\n"


def _stamps_from_times(table: Table, column: int) -> Ints:
    return convert_stamps(table.read([], [column]), "s")[0]


def _stamps_from_frames(table: Table, column: int | None, rate: float) -> Ints:
    """Frame 1 is at 0 s. Without a column of frame numbers, the rows are consecutive frames."""
    rows = table.read([column or 0])
    frames = np.arange(1.0, len(rows.lines) + 1) if column is None else rows["numbers"][:, 0]
    rows.refuse(~(np.abs(frames) < MAX_TIME_S * rate), "this row has no usable frame number")
    return np.asarray(np.rint((frames - 1) * (SECOND / rate)).astype(np.int64))


def _read_motive(sheet: _Sheet) -> _NamedAssets:
    """OptiTrack Motive's CSV has a line of settings, then rows that name each column's asset and axis."""
    settings_row, *rows = _motive_header_rows(sheet)
    cells = sheet.cells(settings_row)
    settings = {key.lower(): value for key, value in zip(cells[::2], cells[1::2], strict=False)}
    metres = sheet.metres(settings.get("length units", ""), settings_row)
    axes = [cell.lower() for cell in sheet.cells(rows[-1], len(sheet.cells(rows[0])))]
    if not axes[1].startswith("time"):
        raise sheet.error(rows[-1], "the second column is not the time")
    table = sheet.table(0, rows[-1] + 1, len(sheet.lines), len(axes))
    stamps = _stamps_from_times(table, 1)
    groups = _motive_column_groups(sheet, rows, axes)
    # A "rigid body marker" is where the body's model puts a marker, so the measured marker is preferred.
    measured = {name for kind, name, _ in groups if kind == "marker"}
    bones_in_world = settings.get("coordinate space", "global").lower() == "global"
    for kind, name, columns in groups:
        if any(("position", axis) not in columns for axis in "xyz"):
            continue
        position = [columns["position", axis] for axis in "xyz"]
        if kind == "rigid body" or (kind == "bone" and bones_in_world):
            order, decode = _motive_rotation(sheet, settings.get("rotation type", "quaternion"), settings_row)
            if any(("rotation", axis) not in columns for axis in order):
                raise sheet.error(rows[-1], f"{name} lacks a column of its rotation")
            rotation = [columns["rotation", axis] for axis in order]
            yield name, Asset(table, stamps, position, metres, rotation, decode)
        elif kind == "marker" or (kind == "rigid body marker" and name not in measured):
            yield name, Asset(table, stamps, position, metres)


def _motive_header_rows(sheet: _Sheet) -> list[int]:
    """Return the rows of the settings, types, names, any ids and parents, quantities and axes."""
    rows = sheet.content_rows(0, 2 * MAX_TITLE_ROWS)
    starts = [sheet.first_cell(row) for row in rows]
    first = starts.index("format version") if "format version" in starts else 0
    if "frame" not in starts[first + 4 :] or len(sheet.cells(rows[first + 1])) < 3:
        raise sheet.error(rows[first], "Motive's rows of types, names and axes do not follow this line")
    return rows[first : starts.index("frame", first + 4) + 1]


def _motive_column_groups(
    sheet: _Sheet, rows: list[int], axes: list[str]
) -> list[tuple[str, str, dict[tuple[str, str], int]]]:
    """Return each asset's type, its name, and its column for each (quantity, axis)."""
    *labels, quantities = (sheet.cells(row, len(axes)) for row in rows[:-1])
    groups = groupby(range(2, len(axes)), lambda index: [row[index] for row in labels])
    return [
        (kind.lower(), name, {(quantities[index].lower(), axes[index]): index for index in indices})
        for (kind, name, *_), indices in groups
    ]


def _motive_rotation(sheet: _Sheet, rotation_type: str, row: int) -> tuple[str, RotationDecoder]:
    if rotation_type.lower() == "quaternion":
        return "xyzw", rotations_from_quaternions
    if rotation_type.lower() == "xyz":
        return "xyz", _from_euler_xyz
    cause = f"the rotation type {short_repr(rotation_type)} is not read"
    raise sheet.error(row, cause, "Export with Quaternion.")


def _from_euler_xyz(degrees: Floats) -> tuple[Floats, Bools]:
    x, y, z = (poses.rotation_from_vector(np.radians(degrees) * axis) for axis in np.eye(3))
    return x @ y @ z, np.zeros(len(degrees), bool)


def _read_vicon(sheet: _Sheet) -> _NamedAssets:
    """Vicon Tracker's and Nexus's CSV has sections, each of a title, a rate, names, axes, units and rows."""
    titles = [row for row in range(len(sheet.lines)) if sheet.first_cell(row) in _VICON_SECTIONS]
    if not titles:
        raise sheet.error(0, "no line starts a section of Objects, Segments or Trajectories")
    for start, stop in zip(titles, [*titles[1:], len(sheet.lines)], strict=True):
        if sheet.first_cell(start) in _VICON_POSE_SECTIONS:
            yield from _read_vicon_section(sheet, start, stop)


def _read_vicon_section(sheet: _Sheet, start: int, stop: int) -> _NamedAssets:
    rows = sheet.content_rows(start + 1, min(stop, start + 20))
    if len(rows) < 4 or sheet.first_cell(rows[2]) != "frame":
        raise sheet.error(start, "the rate, the names, the axes and the units do not follow this line")
    rate_row, name_row, axis_row, unit_row = rows[:4]
    axes = [cell.upper() for cell in sheet.cells(axis_row)]
    headings, units = sheet.cells(name_row, len(axes)), sheet.cells(unit_row, len(axes))
    table = sheet.table(start, unit_row + 1, stop, len(axes))
    stamps = _stamps_from_frames(table, 0, sheet.rate(sheet.first_cell(rate_row), rate_row))
    firsts = [index for index in range(2, len(axes)) if headings[index]]
    for first, end in zip(firsts, [*firsts[1:], len(axes)], strict=False):
        columns = {axes[index]: index for index in reversed(range(first, end))}
        heading = _VICON_HEADING.fullmatch(headings[first])
        assert heading
        space, style, full_name = heading.groups("")
        subject, _, segment = full_name.partition(":")
        name = subject if subject == segment else full_name
        if {"RX", "RY", "RZ", "TX", "TY", "TZ"} <= set(columns) and space.lower() != "local":
            position = [columns[axis] for axis in ("TX", "TY", "TZ")]
            rotation = [columns[axis] for axis in ("RX", "RY", "RZ", "RW") if axis in columns]
            decode: RotationDecoder = rotations_from_quaternions
            if len(rotation) == 3:
                decode = _vicon_helical(sheet, style, name_row, units[rotation[0]], unit_row)
            metres = sheet.metres(units[position[0]], unit_row)
            yield name, Asset(table, stamps, position, metres, rotation, decode)
        elif {"X", "Y", "Z"} <= set(columns):
            position = [columns[axis] for axis in "XYZ"]
            yield name, Asset(table, stamps, position, sheet.metres(units[position[0]], unit_row))


def _vicon_helical(sheet: _Sheet, style: str, style_row: int, unit: str, unit_row: int) -> RotationDecoder:
    """Return the decoder of Vicon's helical angles, which are rotation vectors. Euler angles are refused."""
    fix = "Export rotations as quaternions or helical angles."
    if style.lower() not in ("", "helical"):
        raise sheet.error(style_row, f"rotations as {short_repr(style)} are not read", fix)
    if unit.lower() not in _VICON_ANGLE_UNITS:
        raise sheet.error(unit_row, f"the angle unit {short_repr(unit)} is unknown", fix)
    return partial(_from_rotation_vectors, _VICON_ANGLE_UNITS[unit.lower()])


def _from_rotation_vectors(radians: float, vectors: Floats) -> tuple[Floats, Bools]:
    invalid = np.linalg.norm(vectors, axis=1) * radians > MAX_HELICAL_ANGLE_RAD
    return poses.rotation_from_vector(vectors * radians), invalid


def _read_qualisys(sheet: _Sheet) -> _NamedAssets:
    """Qualisys Track Manager's 3D or 6D TSV has lines of keys and values, perhaps headings, and then rows."""
    rows = sheet.content_rows(0, len(sheet.lines))
    count = next((index for index, row in enumerate(rows) if _is_qualisys_data(sheet.cells(row))), None)
    if count is None:
        raise sheet.error(rows[-1], "there are no rows under the header")
    keys = {sheet.first_cell(row): row for row in rows[:count]}
    is_6d = "body_names" in keys
    if "frequency" not in keys or not (is_6d or "marker_names" in keys):
        raise sheet.error(rows[0], "the header lacks FREQUENCY, or the names of markers or bodies")
    names = sheet.cells(keys["body_names" if is_6d else "marker_names"])[1:]
    headings, x_columns = _qualisys_headings(sheet, rows[count - 1], is_6d)
    first_rows = [sheet.cells(row) for row in rows[count : count + 2]]
    # The number of columns before the first position, and the number for each body or marker.
    leading = x_columns[0] if headings else 2 if _starts_with_frame_and_time(first_rows) else 0
    has_types = all(_has_marker_type(cells[leading:]) for cells in first_rows)
    stride = _QUALISYS_BODY_CELLS if is_6d else 4 if has_types else 3
    if len(x_columns) != len(names):  # old versions name the first body's columns only
        x_columns = [leading + stride * index for index in range(len(names))]
    width = max(x_columns, default=leading) + (stride - 1 if is_6d else stride)
    table = sheet.table(0, rows[count], len(sheet.lines), width)
    if "time" in headings[:leading] or (leading and not headings):
        stamps = _stamps_from_times(table, headings.index("time") if headings else 1)
    else:
        rate = sheet.rate(sheet.cells(keys["frequency"], 2)[1], keys["frequency"])
        stamps = _stamps_from_frames(table, 0 if headings[:1] == ["frame"] else None, rate)
    for name, x in zip(names, x_columns, strict=True):
        rotation = [x + offset for offset in _QUALISYS_MATRIX] if is_6d else []
        yield name, Asset(table, stamps, range(x, x + 3), LENGTH_UNITS["mm"], rotation, _from_column_major)


def _qualisys_headings(sheet: _Sheet, row: int, is_6d: bool) -> tuple[list[str], list[int]]:
    """Return the headings in the header's last row and the indices of the X columns, or two empty lists.

    Values are taken by their offset from X, so a column that was moved is refused.
    """
    headings = [cell.lower() for cell in sheet.cells(row)]
    x_columns = [index for index, heading in enumerate(headings) if heading == "x" or heading.endswith(" x")]
    if not x_columns or headings[0].endswith("_names"):
        return [], []
    for own in (headings[x:] for x in x_columns):
        matrix = [
            each for each in own[_QUALISYS_MATRIX.start : _QUALISYS_MATRIX.stop] if each.startswith("rot[")
        ]
        lacks_entries = is_6d and len(matrix) != 9 and any(each.startswith("rot[") for each in own)
        if [each[-1:] for each in own[:3]] != list("xyz") or lacks_entries or matrix != sorted(matrix):
            raise sheet.error(row, "the columns are not in the order that Qualisys writes")
    return headings, x_columns


def _is_qualisys_data(cells: list[str]) -> bool:
    """A damaged row must not pass for part of the header, or every later one would get the wrong frame."""
    values = sum(bool(_QUALISYS_VALUE.fullmatch(cell)) for cell in cells)
    return len(cells) >= 3 and 2 * values > len(cells) and not _QUALISYS_KEY.fullmatch(cells[0])


def _has_marker_type(cells: list[str]) -> bool:
    """Whether a marker's position is followed by its type, such as Measured."""
    return len(cells) > 3 and cells[3][:1].isalpha() and not _QUALISYS_VALUE.fullmatch(cells[3])


def _starts_with_frame_and_time(rows: list[list[str]]) -> bool:
    """Frame numbers are consecutive integers, where a coordinate would have decimals."""
    starts = [cells[0] for cells in rows if cells]
    return all(map(str.isdecimal, starts)) and int(starts[-1]) - int(starts[0]) == len(starts) - 1


def _from_column_major(values: Floats) -> tuple[Floats, Bools]:
    """The matrix is used, since the convention of the Euler angles is a setting that the file omits."""
    return rotations_from_matrices(values.reshape(-1, 3, 3).swapaxes(1, 2))
