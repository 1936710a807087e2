"""Qualisys Track Manager's TSV, 3D or 6D: lines of keys and values, perhaps column names, and then rows."""

import re

from p365_core.formats.mocap.export import Columns, Export
from p365_core.formats.mocap.sheet import Sheet, stamps_of_frames, stamps_of_times
from p365_core.formats.trajectories.track import rotations_from_matrices
from p365_core.geometry.arrays import Bools, Floats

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
