"""A table's header: the name and the unit of each column.

`find_header` looks for the line that names a known set of `Column`s, as p365's own tables have them.
`candidate_headers` interprets the lines above the numbers in another tool's log, whose names vary freely.
"""

from __future__ import annotations

import csv
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice, zip_longest
from typing import Literal, TypeVar

from p365_core.formats.text.cells import COMMENT_MARKS, split_cells, trim_cells
from p365_core.formats.text.files import AnyPath, iter_lines, normalise_text, open_text, short_repr
from p365_core.runtime.errors import InputError
from p365_core.runtime.warnings import warn

Factor = TypeVar("Factor")

MAX_TITLE_ROWS = 100
MAX_HEADING_LENGTH = 200

# Each spelling of a unit, with its size in nanoseconds, metres or radians.
TIME_UNITS = {
    **dict.fromkeys(("s", "sec", "secs", "seconds"), 10**9),
    **dict.fromkeys(("ms", "msec", "millis", "milliseconds"), 10**6),
    **dict.fromkeys(("us", "\u03bcs", "usec", "micros", "microseconds"), 1000),
    **dict.fromkeys(("ns", "nsec", "nanos", "nanosec", "nanoseconds"), 1),
    "100us": 100_000,  # Xsens's ticks
    "100ns": 100,  # Windows's
}
LENGTH_UNITS = {
    **dict.fromkeys(("m", "metres", "meters"), 1.0),
    **dict.fromkeys(("cm", "centimetres", "centimeters"), 0.01),
    **dict.fromkeys(("mm", "millimetres", "millimeters"), 0.001),
}
ANGLE_UNITS = {"rad": 1.0, "radians": 1.0, **dict.fromkeys(("deg", "degrees", "°"), math.pi / 180)}
# These are recognised only to be refused. If they were ignored, they would pass for metres or seconds.
_REFUSED_LENGTHS = ("km", "um", "ft", "feet", "inch", "inches")
_REFUSED_TIMES = ("min", "minutes", "h", "hours")
_UNIT_SUFFIXES = {*TIME_UNITS, *LENGTH_UNITS, *ANGLE_UNITS, *_REFUSED_LENGTHS}

_DELIMITERS = (",", ";", "\t", None)
_BRACKETED_UNIT = re.compile(r"([^(\[]+)[(\[](.*)[)\]]")
_FILLER_WORDS = ("field", "pose", "transform")  # as in rostopic's field.pose.pose.position.x
_EAST_NORTH_UP = {"east": "x", "easting": "x", "north": "y", "northing": "y", "up": "z"}
_NORTH_EAST_DOWN = {"north": "x", "northing": "x", "east": "y", "easting": "y", "down": "z"}
_POSE_WORD = re.compile(r"t|time|(time)?stamp|frame|[ptq]?[xyzw]")
_OWN_STAMP = r".*headerstamp|trackingtimestamp"  # ROS's and Aria's
_SECONDS = r"(.*stamp|t|time)?(secs?|seconds)"
_NANOSECONDS = r"(.*stamp|t|time)?(n|nano)(secs?|seconds)"
# In order of preference: a message's own stamp comes before the time at which it was received.
_TIME_NAMES = (_OWN_STAMP, r"(time)?stamps?", r"t|ts|times?", _SECONDS, r".*(time|stamp)", _NANOSECONDS)
_TIME_WITH_UNIT = rf"(?:timestamp|stamp|time|t)({'|'.join([*TIME_UNITS, *_REFUSED_TIMES])})"
_ANY_TIME_NAME = r".*(time|stamp|elapsed|tick).*|t(rel|abs|imu|cam|sensor|dev|device|host|sys|ros|gps|utc)"
_UNIT_BY_NAME = {"sampletimefine": "100us"}
COUNTER_NAME = r"|n|no|row|unnamed0|.*(seq|count|counter|id|idx|index)|sample|packet"


@dataclass(frozen=True)
class Column:
    """A column that a reader wants.

    A `number` is finite, and is multiplied by the factor in `units` of the unit that its heading names.
    An `optional` one is NaN where its cell is empty or the column is absent. A `stamp` becomes integer
    nanoseconds. A `decimal` is a number that is kept as text, for a timestamp whose unit is not yet known.
    """

    name: str
    kind: Literal["number", "integer", "stamp", "decimal", "text"] = "number"
    aliases: tuple[str, ...] = ()
    units: Mapping[str, float] = field(default_factory=dict)
    optional: bool = False

    @property
    def known_units(self) -> Mapping[str, float]:
        """The units that this column's heading may name."""
        return TIME_UNITS if self.kind == "stamp" else self.units


@dataclass(frozen=True)
class Heading:
    """One cell of a header: its `text` as written, and the `name` and `unit` read from it, or empty ones."""

    text: str
    name: str = ""
    unit: str = ""


@dataclass(frozen=True)
class Header:
    """A line that names the columns. `line` counts from 1, and a `delimiter` of None means runs of spaces."""

    path: AnyPath
    line: int
    delimiter: str | None
    headings: Sequence[Heading] = ()
    commented: bool = False

    @property
    def indices(self) -> dict[str, int]:
        """The index of each named column."""
        return {heading.name: index for index, heading in enumerate(self.headings) if heading.name}

    @property
    def units(self) -> dict[str, str]:
        """The unit of each named column, which is empty where the heading gives none."""
        return {heading.name: heading.unit for heading in self.headings if heading.name}

    def error(self, cause: str, fix: str) -> InputError:
        """Return an error that points at this line."""
        return InputError.at(self.path, cause, fix, f"line {self.line}")

    def find(self, pattern: str) -> tuple[int, ...]:
        """Return the indices of the columns whose whole name matches a regular expression."""
        return tuple(index for index, each in enumerate(self.headings) if re.fullmatch(pattern, each.name))

    def unit_factor(self, index: int, units: Mapping[str, Factor], default: str = "") -> Factor | None:
        """Look up a column's unit, or else `default`, in `units`. Returns None if there is neither."""
        heading = self.headings[index]
        unit = heading.unit or default
        if unit and unit not in units:
            cause = f"the unit {short_repr(unit)} of {short_repr(heading.text)} is unknown"
            raise self.error(cause, _suggest_units(units))
        return units.get(unit)

    def metres_per_unit(self, indices: Sequence[int]) -> tuple[float, ...]:
        """Return the factor that takes each axis of a position to metres, which is the default unit."""
        factors = [self.unit_factor(index, LENGTH_UNITS) for index in indices]
        if None in factors and set(factors) - {None, 1.0}:
            bare = short_repr(self.headings[indices[factors.index(None)]].text)
            message = f"{self.path}: {bare} is read as metres, as only another axis names a unit."
            warn("assumed_length_unit", message)
        return tuple(factor or 1.0 for factor in factors)

    def find_stamp(self, loosely: bool) -> tuple[tuple[int, ...], str] | None:
        """Return the timestamp's columns and unit: one column, or two for seconds and nanoseconds.

        With `loosely`, any name that mentions time will do as a last resort.
        """
        seconds, nanoseconds = self.find(_SECONDS), self.find(_NANOSECONDS)
        if seconds and nanoseconds:
            return (seconds[0], nanoseconds[0]), "s"
        for pattern in (*_TIME_NAMES, _TIME_WITH_UNIT, *([_ANY_TIME_NAME] if loosely else [])):
            if indices := self.find(pattern):
                heading = self.headings[indices[0]]
                unit = {_SECONDS: "s", _NANOSECONDS: "ns"}.get(pattern, _UNIT_BY_NAME.get(heading.name, ""))
                if pattern == _TIME_WITH_UNIT:
                    unit = re.sub(f"^{pattern}$", r"\1", heading.name)
                self.unit_factor(indices[0], TIME_UNITS, unit)  # refuses an unknown unit
                if "tick" in heading.name and not heading.unit:
                    cause = f"nothing says how long the ticks of {short_repr(heading.text)} are"
                    raise self.error(cause, "Convert them to seconds, or name their unit, as in stamp[us].")
                return indices[:1], heading.unit or unit
        return None


class _NoHeaderError(InputError):
    """No line names the columns, as opposed to a header that has a fault."""


def find_header(lines: Iterator[str], columns: Sequence[Column], path: AnyPath) -> Header:
    """Consume `lines` up to and including the first that names every required column, with any delimiter."""
    required = [column.name for column in columns if not column.optional]
    consumed: list[str] = []
    closest_line, closest_missing = 0, required
    for line in islice(lines, MAX_TITLE_ROWS + 1):
        consumed.append(normalise_text(line))
        for delimiter in _DELIMITERS:
            cells = _header_cells(consumed[-1].lstrip("#% "), delimiter)
            header = Header(path, len(consumed), delimiter, [_match_heading(cell, columns) for cell in cells])
            if delimiter is None and not all(heading.name for heading in header.headings):
                continue  # a sentence, such as "distance from door to wall"
            missing = [name for name in required if name not in header.indices]
            if not missing:
                _refuse_rows_above(consumed[:-1], header)
                _check_headings(header, columns)
                return header
            if len(missing) < len(closest_missing):
                closest_line, closest_missing = header.line, missing
    fix = f"Start the table with the line {','.join(required)}."
    if not any(line.strip() for line in consumed):
        raise _NoHeaderError.at(path, "the file is empty", fix)
    if len(consumed) > MAX_TITLE_ROWS and not closest_line:
        cause = f"no header names the columns within the limit of {MAX_TITLE_ROWS} title rows"
        raise _NoHeaderError.at(path, cause, fix)
    if closest_line:
        cause = f"the header has no {', '.join(closest_missing)}"
        raise _NoHeaderError.at(path, cause, fix, f"line {closest_line}")
    raise _NoHeaderError.at(path, "there is no header that names the columns", fix)


def has_header(path: AnyPath, columns: Sequence[Column]) -> bool:
    """Whether a file has a header that names `columns`. One that does, but has a fault, is refused."""
    with open_text(path) as file:
        try:
            find_header(iter_lines(file, path), columns, path)
        except _NoHeaderError:
            return False
    return True


def _match_heading(cell: str, columns: Sequence[Column]) -> Heading:
    """Identify a heading such as `Stamp`, `stamp [ns]` or `stamp_ns` as one of `columns`."""
    if len(cell) > MAX_HEADING_LENGTH or cell.lower() == cell.upper():
        return Heading(cell)  # a shortcut for cells without letters, since rows of numbers can be wide
    bracketed = _BRACKETED_UNIT.fullmatch(cell)
    suffixed = re.fullmatch(r"(.*)[-_/ ](\w+)", cell)
    for column in columns:
        names = {_fold(name) for name in (column.name, *column.aliases)}
        if _fold(cell) in names:
            return Heading(cell, column.name)
        if bracketed and _fold(bracketed[1]) in names:
            return Heading(cell, column.name, _fold(bracketed[2]))
        if suffixed and _fold(suffixed[1]) in names and _fold(suffixed[2]) in column.known_units:
            return Heading(cell, column.name, _fold(suffixed[2]))
    return Heading(cell)


def _fold(name: str) -> str:
    return re.sub(r"[-_\s]", "", name.casefold())


def _check_headings(header: Header, columns: Sequence[Column]) -> None:
    """Refuse a column that is named twice, or whose unit is unknown."""
    for column in columns:
        headings = [heading for heading in header.headings if heading.name == column.name]
        if len(headings) > 1:
            first, second = (short_repr(heading.text) for heading in headings[:2])
            cause = f"{first} and {second} both name the {column.name} column"
            raise header.error(cause, "Remove or rename one.")
        for heading in headings:
            if heading.unit and column.kind in ("number", "stamp") and heading.unit not in column.known_units:
                fix = _suggest_units(column.known_units) if column.known_units else "Remove it."
                raise header.error(f"the unit in {short_repr(heading.text)} is unknown", fix)


def _refuse_rows_above(lines: list[str], header: Header) -> None:
    """Title rows are skipped, so a row of data must not pass for one."""
    for number, line in enumerate(lines, 1):
        cells = [cell for cell in _header_cells(line, header.delimiter) if cell]
        has_decimal = any(re.fullmatch(r"[-+]?\d+[.,]\d+", cell) for cell in cells)
        is_wide = len(cells) >= max(3, len(header.headings) - 1)
        if has_decimal and is_wide and not line.lstrip().startswith("#"):
            cause = "this row of data is above the header"
            raise InputError.at(header.path, cause, "Move it below.", f"line {number}")


def candidate_headers(path: AnyPath, above: Sequence[str]) -> Iterator[list[Header]]:
    """For each line `above` a log's rows, from the nearest up, yield the ways to read it as a header.

    A heading's name is in lower case, has no punctuation, and ends in its axis if it has one:
    `X_Pos [mm]` has the name `posx` and the unit `mm`. The units may also be in the line below.
    """
    below = ""
    for number, line in reversed(list(enumerate(above, 1))):
        if line.strip(" ,;\t"):
            commented = line.lstrip().startswith(COMMENT_MARKS)
            yield [
                Header(path, number, delimiter, headings, commented)
                for delimiter, headings in _interpretations(line, below)
                if len(headings) > 1
            ]
            below = line


def _interpretations(line: str, below: str) -> Iterator[tuple[str | None, list[Heading]]]:
    """Split a line, and its part after a colon, by each delimiter. Then try it as a sentence."""
    line, below = (re.sub(r'^("?)[#%/ ]+', r"\1", text) for text in (line, below))
    after_colon = line.rpartition(":")[2].strip().strip("[]()")
    for text in dict.fromkeys((line, after_colon)):
        for delimiter in (";", ",", "\t", None):
            cells = trim_cells(_header_cells(text, delimiter))
            units = _unit_row(below, delimiter, len(cells))
            headings = [_parse_heading(*pair) for pair in zip_longest(cells, units, fillvalue="")]
            yield delimiter, _with_compass_axes(headings)
    words = [_parse_heading(word) for word in re.findall(r"\w+", line)]
    if any(word.name == "qw" for word in words):
        yield None, [word for word in words if _POSE_WORD.fullmatch(word.name)]


def _unit_row(line: str, delimiter: str | None, width: int) -> list[str]:
    """Return the cells of a row of units under `width` headings, or none for any other line."""
    cells = [cell.strip("[]()-").casefold() for cell in trim_cells(_header_cells(line, delimiter))]
    only_units = set(cells) <= {"", "in", *_UNIT_SUFFIXES, *_REFUSED_TIMES}
    aligned = set(cells) & _UNIT_SUFFIXES and (delimiter or len(cells) == width)
    return cells if len(cells) <= width and (only_units or aligned) else []


def _parse_heading(text: str, unit: str = "") -> Heading:
    name = text.casefold()
    if bracketed := _BRACKETED_UNIT.fullmatch(name):
        name, unit = bracketed[1], bracketed[2].strip()
    words = [word for word in re.findall(r"[^\W_]+", name) if word not in _FILLER_WORDS]
    # In stamp.sec and stamp.nsec, the last word names a part of the stamp.
    if len(words) > 1 and words[-1] in _UNIT_SUFFIXES and not re.match(r"(n|nano)?sec", words[-1]):
        unit = words.pop()
    # The axis may come first, as in x_pos and in Aria's qx_world_device.
    if len(words) > 1 and re.fullmatch("[ptq]?[xyzw]", words[0]) and words[-1] not in ("x", "y", "z", "w"):
        words = [words[0][:-1], *words[1:], words[0][-1]]
    return Heading(text, "".join(words), unit)


def _with_compass_axes(headings: list[Heading]) -> list[Heading]:
    """Rename east north up, or north east down, to x y z. Both are right-handed."""
    axes = _NORTH_EAST_DOWN if any(each.name == "down" for each in headings) else _EAST_NORTH_UP
    return [Heading(each.text, axes.get(each.name, each.name), each.unit) for each in headings]


def _header_cells(line: str, delimiter: str | None) -> list[str]:
    """Split a line that may be a header. Between spaces, `x [mm]` stays one cell."""
    try:
        return split_cells(line if delimiter else re.sub(r"(?<=\w) +(?=[(\[])", "", line), delimiter)
    except csv.Error:
        return []


def _suggest_units(units: Mapping[str, object]) -> str:
    """Return the next step after an unknown unit, which lists the first spelling of each known one."""
    spellings: dict[object, str] = {}
    for name, factor in units.items():
        spellings.setdefault(factor, name)
    return f"Use one of {', '.join(spellings.values())}."
