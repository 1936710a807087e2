"""Finding a table's header, and with it the delimiter, the columns' order and their units."""

from __future__ import annotations

import csv
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import Literal, TextIO

from p365_core.formats.text.files import AnyPath, lines_of, normalise_text, open_text, short_repr
from p365_core.runtime.errors import InputError

MAX_TITLE_ROWS = 100
_LONGEST_HEADING = 200

TIME_UNITS = {
    **dict.fromkeys(("s", "sec", "secs", "seconds"), 10**9),
    **dict.fromkeys(("ms", "msec", "millis", "milliseconds"), 10**6),
    **dict.fromkeys(("us", "\u03bcs", "usec", "micros", "microseconds"), 1000),
    **dict.fromkeys(("ns", "nsec", "nanos", "nanosec", "nanoseconds"), 1),
}
LENGTH_UNITS = {
    **dict.fromkeys(("m", "metres", "meters"), 1.0),
    **dict.fromkeys(("cm", "centimetres", "centimeters"), 0.01),
    **dict.fromkeys(("mm", "millimetres", "millimeters"), 0.001),
}


@dataclass(frozen=True)
class Column:
    """A column that a reader wants. `units` gives the factor for each unit that its heading may name.

    A stamp's units are always `TIME_UNITS`. An optional number is NaN where its cell is empty.
    """

    name: str
    kind: Literal["number", "integer", "stamp", "text"] = "number"
    aliases: tuple[str, ...] = ()
    units: Mapping[str, float] = field(default_factory=dict)
    optional: bool = False


@dataclass(frozen=True)
class Header:
    """`delimiter` is None for runs of spaces. `places` and `units` are by column name."""

    line: int
    delimiter: str | None
    cells: list[str]
    places: dict[str, int]
    units: dict[str, str]

    @property
    def unused(self) -> list[str]:
        return [cell for place, cell in enumerate(self.cells) if cell and place not in self.places.values()]


class _NoHeaderError(InputError):
    pass


def split(line: str, delimiter: str | None) -> list[str]:
    """The line's cells, trimmed and unquoted. Raises csv.Error for a quote that is left open."""
    if '"' not in line:
        return [cell.strip() for cell in line.split(delimiter)]
    tight = re.sub(f'" +(?={delimiter or "$"}|$)', '"', line.strip(" \n"))
    rows = csv.reader([tight], delimiter=delimiter or " ", skipinitialspace=True, strict=True)
    return [cell.strip() for cell in next(rows)]


def use_one_of(units: Mapping[str, object]) -> str:
    """The next step after an unknown unit, with the first spelling of each."""
    first = {factor: name for name, factor in reversed(list(units.items()))}
    return f"Use one of {', '.join(name for name in units if name in first.values())}."


def find_header(file: TextIO, columns: Sequence[Column], path: AnyPath) -> Header:
    """Read up to and including the first line that names every needed column."""
    needed = [column.name for column in columns if not column.optional]
    above: list[str] = []
    closest: tuple[int, list[str]] = (0, needed)
    for line in islice(lines_of(file, path), MAX_TITLE_ROWS + 1):
        above.append(normalise_text(line))
        for delimiter in (",", ";", "\t", None):
            cells = _cells(above[-1].lstrip("#% "), delimiter)
            matches = [_match(cell, columns) for cell in cells]
            missing = [name for name in needed if name not in {match[0] for match in matches if match}]
            if delimiter is None and not all(matches):
                continue  # a sentence, such as "distance from door to wall"
            if not missing:
                _refuse_rows_above(above[:-1], delimiter, len(cells), path)
                return _header(len(above), delimiter, cells, columns, path)
            closest = min(closest, (len(above), missing), key=lambda candidate: len(candidate[1]))
    fix = f"Start the table with the line {','.join(needed)}."
    if not any(line.strip() for line in above):
        raise _NoHeaderError.at(path, "the file is empty", fix)
    if closest[0]:
        raise _NoHeaderError.at(path, f"the header has no {', '.join(closest[1])}", fix, f"line {closest[0]}")
    raise _NoHeaderError.at(path, "there is no header that names the columns", fix)


def has_header(path: AnyPath, columns: Sequence[Column]) -> bool:
    """For a format that may do without one. A header that is there but cannot be followed is refused."""
    with open_text(path) as file:
        try:
            find_header(file, columns, path)
        except _NoHeaderError:
            return False
    return True


def _cells(line: str, delimiter: str | None) -> list[str]:
    try:
        return split(re.sub(r"(?<! ) +(?=[(\[])", "", line) if delimiter is None else line, delimiter)
    except csv.Error:
        return []


def _simple(name: str) -> str:
    return re.sub(r"[-_\s]", "", name.casefold())


def _units(column: Column) -> Mapping[str, float]:
    return TIME_UNITS if column.kind == "stamp" else column.units


def _match(cell: str, columns: Sequence[Column]) -> tuple[str, str] | None:
    """The column and the unit of a heading such as `Stamp`, `stamp [ns]` or `stamp_ns`."""
    if len(cell) > _LONGEST_HEADING or cell.lower() == cell.upper():
        return None  # at once, for wide rows of numbers
    bracketed = re.fullmatch(r"([^(\[]*)[(\[](.*)[)\]]", cell)
    suffixed = re.fullmatch(r"(.*)[-_/ ](\w+)", cell)
    for column in columns:
        names = {_simple(name) for name in (column.name, *column.aliases)}
        if _simple(cell) in names:
            return column.name, ""
        if bracketed and _simple(bracketed[1]) in names:
            return column.name, _simple(bracketed[2])
        if suffixed and _simple(suffixed[1]) in names and _simple(suffixed[2]) in _units(column):
            return column.name, _simple(suffixed[2])
    return None


def _header(
    line: int, delimiter: str | None, cells: list[str], columns: Sequence[Column], path: AnyPath
) -> Header:
    header = Header(line, delimiter, cells, {}, {})
    by_name = {column.name: column for column in columns}
    for place, cell in enumerate(cells):
        name, unit = _match(cell, columns) or ("", "")
        if not name:
            continue
        if name in header.places:
            cause = (
                f"{short_repr(cells[header.places[name]])} and {short_repr(cell)} both name the {name} column"
            )
            raise InputError.at(path, cause, "Remove or rename one.", f"line {line}")
        if unit and by_name[name].kind in ("number", "stamp") and unit not in _units(by_name[name]):
            fix = use_one_of(_units(by_name[name])) if _units(by_name[name]) else "Remove it."
            raise InputError.at(path, f"the unit in {short_repr(cell)} is unknown", fix, f"line {line}")
        header.places[name], header.units[name] = place, unit
    return header


def _refuse_rows_above(lines: list[str], delimiter: str | None, width: int, path: AnyPath) -> None:
    """Title rows are skipped, so a row of data must not pass for one."""
    for number, line in enumerate(lines, 1):
        cells = [cell for cell in _cells(line, delimiter) if cell]
        has_number = any(re.fullmatch(r"[-+]?\d+[.,]\d+", cell) for cell in cells)
        if has_number and len(cells) >= max(3, width - 1) and not line.lstrip().startswith("#"):
            raise InputError.at(
                path, "this row of data is above the header", "Move it below.", f"line {number}"
            )
