"""An export as lines of cells: header rows by their place, and blocks of numbers under them.

MERGED: OptiTrack Motive's CSV: a line of settings, then rows that name each column's asset, quantity and axis.

MERGED: Vicon Tracker's and Nexus's CSV: sections of a title, a rate, names, axes and units, and then rows.

MERGED: Qualisys Track Manager's TSV, 3D or 6D: lines of keys and values, perhaps column names, and then rows.

MERGED: Handing an export to the reader of its system.
"""

import csv
import logging
import math
import re
from functools import partial
from itertools import groupby
from pathlib import Path

import numpy as np

from p365_core.formats.text.cells import SPREADSHEET_ERROR
from p365_core.formats.text.files import AnyPath, normalise_text, open_binary, read_lines, short_repr
from p365_core.formats.text.grid import Block, trimmed
from p365_core.formats.text.header import LENGTH_UNITS, MAX_TITLE_ROWS, split
from p365_core.formats.text.times import read_stamps
from p365_core.formats.trajectories.loading import recognise_export
from p365_core.formats.trajectories.mocap import Columns, Convention, Export
from p365_core.formats.trajectories.track import rotations_from_matrices, rotations_from_quaternions
from p365_core.geometry import poses
from p365_core.geometry.arrays import Bools, Floats, Ints
from p365_core.geometry.stamps import SECOND
from p365_core.runtime.errors import InputError

_log = logging.getLogger(__name__)

_LONGEST_LINE = 1 << 22  # an uncleaned take has columns for thousands of stray markers
AGAIN = "Export the take again, with its header."


class Sheet:
    """Lines are indexed from 0."""

    def __init__(self, path: AnyPath, delimiter: str) -> None:
        self.path, self.delimiter = path, delimiter
        self.lines = read_lines(path, _LONGEST_LINE)

    def cells(self, index: int, width: int = 0) -> list[str]:
        """Without the empty cells at the end, but at least `width` of them."""
        try:
            cells = (
                trimmed(split(normalise_text(self.lines[index]), self.delimiter))
                if index < len(self.lines)
                else []
            )
        except csv.Error:
            raise self.error(index, "a quote is not closed on its line") from None
        return cells + [""] * (width - len(cells))

    def first_cell(self, index: int) -> str:
        return normalise_text(self.lines[index][:60]).partition(self.delimiter)[0].strip(' "\n').lower()

    def filled(self, indices: range) -> list[int]:
        """The lines that are neither blank nor a comment."""
        starts = {index: self.lines[index].lstrip(' ,;"\t\n\x1a')[:20] for index in indices}
        return [
            index
            for index, start in starts.items()
            if start[:1] not in ("", "#") or SPREADSHEET_ERROR.match(start)
        ]

    def error(self, index: int, cause: str, fix: str = AGAIN) -> InputError:
        return InputError.at(self.path, cause, fix, f"line {index + 1}")

    def metres(self, unit: str, index: int) -> float:
        if unit.lower() not in LENGTH_UNITS:
            cause = f"the length unit {short_repr(unit)} is unknown" if unit else "no length unit is given"
            raise self.error(index, cause, "Export in metres or millimetres.")
        return LENGTH_UNITS[unit.lower()]

    def rate(self, text: str, index: int) -> float:
        try:
            rate = float(text.replace(",", "."))
        except ValueError:
            rate = math.nan
        if not 0.01 < rate < 1e6:
            raise self.error(index, f"{short_repr(text)} is not a frame rate")
        return rate

    def block(self, start: int, stop: int, width: int) -> Block:
        last = self.lines[stop - 1]
        if stop > start and not last.endswith("\n") and 0 < last.count(self.delimiter) < width - 1:
            _log.warning(f"{self.path}: the last row, line {stop}, is cut short and is left out.")
            stop -= 1
        if not self.filled(range(start, min(stop, start + 100))):
            raise self.error(start - 1, "there are no rows under the header")
        rows = [self._with_gaps_spelled(line, width) for line in self.lines[start:stop]]
        return Block(self.path, self.lines[:start] + rows, start, self.delimiter, width)

    def _with_gaps_spelled(self, line: str, width: int) -> str:
        """A hidden body's cells are empty or left off the row's end, and NumPy parses neither."""
        mark = self.delimiter
        if not (row := line.rstrip(f"{mark} \n\x1a")) or row.startswith("```"):
            return "\n"
        for _ in range(2):
            row = row.replace(mark * 2, f"{mark}nan{mark}")
        return row + f"{mark}nan" * (width - 1 - row.count(mark)) + "\n"


def stamps_of_times(block: Block, column: int) -> Ints:
    cells = block.read([], [column])
    return read_stamps(cells, "s")[0]


def stamps_of_frames(block: Block, column: int | None, rate: float) -> Ints:
    """Frame 1 is at 0 s. Without a column, rows are frames."""
    cells = block.read([column or 0])
    frames = np.arange(1.0, len(cells.lines) + 1) if column is None else cells.numbers[:, 0]
    cells.refuse(~(np.abs(frames) < 4e9 * rate), "this row has no usable frame number")
    return np.asarray(np.rint((frames - 1) * (SECOND / rate)).astype(np.int64))


_Asset = tuple[str, str, dict[tuple[str, str], int]]  # type, name, and the column of each quantity and axis


def read_motive(sheet: Sheet, export: Export) -> None:
    first, *rows = _header_rows(sheet)
    cells = sheet.cells(first)
    settings = {key.lower(): value for key, value in zip(cells[::2], cells[1::2], strict=False)}
    metres, width = sheet.metres(settings.get("length units", ""), first), len(sheet.cells(rows[0]))
    axes = [cell.lower() for cell in sheet.cells(rows[-1], width)]
    if not axes[1].startswith("time"):
        raise sheet.error(rows[-1], "the second column is not the time")
    block = sheet.block(rows[-1] + 1, len(sheet.lines), len(axes))
    stamps, assets = stamps_of_times(block, 1), _assets(sheet, rows, axes)
    measured = {name for kind, name, _ in assets if kind == "marker"}
    in_world = settings.get("coordinate space", "global").lower() == "global"  # else bones follow parents
    for kind, name, places in assets:
        if any(("position", axis) not in places for axis in "xyz"):
            continue
        position = [places["position", axis] for axis in "xyz"]
        if kind == "rigid body" or (kind == "bone" and in_world):
            order, convention = _convention(sheet, settings.get("rotation type", "quaternion"), first)
            if any(("rotation", axis) not in places for axis in order):
                raise sheet.error(rows[-1], f"{name} lacks a column of its rotation")
            rotation = [places["rotation", axis] for axis in order]
            export.add(name, Columns(block, stamps, position, metres, rotation, convention))
        elif kind == "marker" or (kind == "rigid body marker" and name not in measured):
            export.add(name, Columns(block, stamps, position, metres))


def _header_rows(sheet: Sheet) -> list[int]:
    """The settings, the types, the names, any ids and parents, the quantities and the axes."""
    rows = sheet.filled(range(min(len(sheet.lines), 2 * MAX_TITLE_ROWS)))
    starts = [sheet.first_cell(row) for row in rows]
    first = starts.index("format version") if "format version" in starts else 0
    if "frame" not in starts[first + 4 :] or len(sheet.cells(rows[first + 1])) < 3:
        raise sheet.error(rows[first], "Motive's rows of types, names and axes do not follow this line")
    return rows[first : starts.index("frame", first + 4) + 1]


def _assets(sheet: Sheet, rows: list[int], axes: list[str]) -> list[_Asset]:
    *labels, quantities = (sheet.cells(row, len(axes)) for row in rows[:-1])
    runs = groupby(range(2, len(axes)), lambda place: [row[place] for row in labels])
    return [
        (key[0].lower(), key[1], {(quantities[place].lower(), axes[place]): place for place in places})
        for key, places in runs
    ]


def _convention(sheet: Sheet, name: str, row: int) -> tuple[str, Convention]:
    if name.lower() == "quaternion":
        return "xyzw", rotations_from_quaternions
    if name.lower() == "xyz":
        return "xyz", _from_xyz_degrees
    raise sheet.error(row, f"the rotation type {short_repr(name)} is not read", "Export with Quaternion.")


def _from_xyz_degrees(angles: Floats) -> tuple[Floats, Bools]:
    x, y, z = (poses.rotation_from_vector(np.radians(angles) * axis) for axis in np.eye(3))
    return x @ y @ z, np.zeros(len(angles), bool)


_READ = ("objects", "segments", "trajectories")
_OTHERS = ("devices", "events", "joints", "model outputs")
_RADIANS = {"rad": 1.0, "deg": math.pi / 180}
_HEADING = re.compile(r"(?:(global|local) angle\s*(?:\((.*?)\))?\s*)?(.*)", re.IGNORECASE)


def read_vicon(sheet: Sheet, export: Export) -> None:
    titles = [row for row in range(len(sheet.lines)) if sheet.first_cell(row) in _READ + _OTHERS]
    if not titles:
        raise sheet.error(0, "no line starts a section of Objects, Segments or Trajectories")
    for start, stop in zip(titles, [*titles[1:], len(sheet.lines)], strict=True):
        if sheet.first_cell(start) in _READ:
            _read_section(sheet, start, stop, export)


def _read_section(sheet: Sheet, start: int, stop: int, export: Export) -> None:
    rows = sheet.filled(range(start + 1, min(stop, start + 20)))[:4]
    if len(rows) < 4 or sheet.first_cell(rows[2]) != "frame":
        raise sheet.error(start, "the rate, the names, the axes and the units do not follow this line")
    axes = [cell.upper() for cell in sheet.cells(rows[2])]
    headings, units = (sheet.cells(row, len(axes)) for row in (rows[1], rows[3]))
    block = sheet.block(rows[3] + 1, stop, len(axes))
    stamps = stamps_of_frames(block, 0, sheet.rate(sheet.first_cell(rows[0]), rows[0]))
    firsts = [place for place in range(2, len(axes)) if headings[place]]
    for first, end in zip(firsts, [*firsts[1:], len(axes)], strict=False):
        places = {axes[place]: place for place in reversed(range(first, end))}
        heading = _HEADING.fullmatch(headings[first])
        assert heading
        subject, _, part = heading[3].partition(":")
        name = subject if subject == part else heading[3]
        if {"RX", "RY", "RZ", "TX", "TY", "TZ"} <= set(places) and (heading[1] or "").lower() != "local":
            position = [places[axis] for axis in ("TX", "TY", "TZ")]
            rotation = [places[axis] for axis in ("RX", "RY", "RZ", "RW") if axis in places]
            convention = _convention_vicon(sheet, rows, len(rotation), heading[2] or "", units[rotation[0]])
            metres = sheet.metres(units[position[0]], rows[3])
            export.add(name, Columns(block, stamps, position, metres, rotation, convention))
        elif {"X", "Y", "Z"} <= set(places):
            position = [places[axis] for axis in "XYZ"]
            export.add(name, Columns(block, stamps, position, sheet.metres(units[position[0]], rows[3])))


def _convention_vicon(sheet: Sheet, rows: list[int], count: int, style: str, unit: str) -> Convention:
    if count == 4:
        return rotations_from_quaternions
    fix = "Export rotations as quaternions or helical angles."
    if style.lower() not in ("", "helical"):
        raise sheet.error(rows[1], f"rotations as {short_repr(style)} are not read", fix)
    if unit.lower() not in _RADIANS:
        raise sheet.error(rows[3], f"the angle unit {short_repr(unit)} is unknown", fix)
    return partial(_from_helical, _RADIANS[unit.lower()])


def _from_helical(radians: float, vectors: Floats) -> tuple[Floats, Bools]:
    return poses.rotation_from_vector(vectors * radians), np.linalg.norm(vectors, axis=1) * radians > 7


_MILLIMETRE = 0.001
_BODY_CELLS = 17  # position, three angles, residual, nine of the matrix, and an empty one
_MATRIX = range(7, 16)
_KEY = re.compile(r"[a-z]+(_[a-z]+)+|event", re.IGNORECASE)
_VALUE = re.compile(r"[-+]?[\d.,]+(e[-+]?\d+)?|nan|null|", re.IGNORECASE)


def read_qualisys(sheet: Sheet, export: Export) -> None:
    rows = sheet.filled(range(len(sheet.lines)))
    starts = (index for index, row in enumerate(rows) if _is_data(sheet, row))
    if (count := next(starts, None)) is None:
        raise sheet.error(rows[-1], "there are no rows under the header")
    keys = {sheet.first_cell(row): row for row in rows[:count]}
    is_6d = "body_names" in keys
    if "frequency" not in keys or not (is_6d or "marker_names" in keys):
        raise sheet.error(rows[0], "the header lacks FREQUENCY, or the names of markers or bodies")
    names = sheet.cells(keys["body_names" if is_6d else "marker_names"])[1:]
    above = [cell.lower() for cell in sheet.cells(rows[count - 1])]
    columns = above if any(map(_is_x, above)) and not above[0].endswith("_names") else []
    sample = [sheet.cells(row) for row in rows[count : count + 2]]
    lead = list(map(_is_x, columns)).index(True) if columns else 2 * _counts_frames(sample)
    stride = _BODY_CELLS if is_6d else 3 + all(_has_type(cells[lead:]) for cells in sample)
    firsts = [place for place, cell in enumerate(columns) if _is_x(cell)]
    for first in firsts:
        if not _in_order(columns[first:], is_6d):
            raise sheet.error(rows[count - 1], "the columns are not in the order that Qualisys writes")
    if len(firsts) != len(names):  # old versions name the first body's columns only
        firsts = [lead + stride * index for index in range(len(names))]
    block = sheet.block(rows[count], len(sheet.lines), max(firsts, default=lead) + stride - is_6d)
    if "time" in columns[:lead] or (lead and not columns):
        stamps = stamps_of_times(block, columns.index("time") if columns else 1)
    else:
        rate = sheet.rate(sheet.cells(keys["frequency"], 2)[1], keys["frequency"])
        stamps = stamps_of_frames(block, 0 if columns[:1] == ["frame"] else None, rate)
    for name, first in zip(names, firsts, strict=True):
        rotation = [first + place for place in _MATRIX if is_6d]
        position = range(first, first + 3)
        export.add(name, Columns(block, stamps, position, _MILLIMETRE, rotation, _from_column_major))


def _is_data(sheet: Sheet, row: int) -> bool:
    """A damaged row must not pass for the header, or every later one would get the wrong frame."""
    cells = sheet.cells(row)
    values = sum(bool(_VALUE.fullmatch(cell)) for cell in cells)
    return len(cells) >= 3 and 2 * values > len(cells) and not _KEY.fullmatch(cells[0])


def _has_type(cells: list[str]) -> bool:
    """A marker may have its type, such as Measured, in a fourth column."""
    return len(cells) > 3 and cells[3][:1].isalpha() and not _VALUE.fullmatch(cells[3])


def _is_x(heading: str) -> bool:
    return heading == "x" or heading.endswith(" x")


def _in_order(headings: list[str], is_6d: bool) -> bool:
    """From an X on. Values are taken by their places, so a column that was moved would be misread."""
    matrix = [heading for heading in headings[_MATRIX.start : _MATRIX.stop] if heading.startswith("rot[")]
    whole = not (is_6d and any(heading.startswith("rot[") for heading in headings)) or len(matrix) == 9
    return [heading[-1:] for heading in headings[:3]] == list("xyz") and whole and matrix == sorted(matrix)


def _counts_frames(sample: list[list[str]]) -> bool:
    """Whether rows start with a frame number and a time. A coordinate has decimals."""
    starts = [cells[0] for cells in sample if cells]
    return all(map(str.isdecimal, starts)) and int(starts[-1]) - int(starts[0]) == len(starts) - 1


def _from_column_major(values: Floats) -> tuple[Floats, Bools]:
    """The matrix is used, as the convention of the three angles is a setting that the file does not state."""
    return rotations_from_matrices(values.reshape(-1, 3, 3).swapaxes(1, 2))


_READERS = {"motive": read_motive, "vicon": read_vicon, "qualisys": read_qualisys}


def read_export(path: AnyPath) -> Export:
    with open_binary(path):
        found = recognise_export(Path(path))
    if found is None:
        raise InputError.at(
            path, "this is no export of Motive, Vicon or Qualisys", "Export it with its header."
        )
    kind, delimiter = found
    export = Export(path, kind)
    _READERS[kind](Sheet(path, delimiter), export)
    if not export.bodies and not export.markers:
        raise InputError.at(path, "this export has no rigid body and no marker", "Export it again with them.")
    return export
