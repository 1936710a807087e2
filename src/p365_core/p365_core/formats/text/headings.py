"""Reading a line above the rows as the names and units of columns."""

import csv
import logging
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import TypeVar

from p365_core.formats.text.files import short_repr
from p365_core.formats.text.grid import Grid, trimmed
from p365_core.formats.text.header import LENGTH_UNITS, TIME_UNITS, split, use_one_of
from p365_core.runtime.errors import InputError

_log = logging.getLogger(__name__)

Factor = TypeVar("Factor")

ANGLE_UNITS = {"rad": 1.0, "radians": 1.0, **dict.fromkeys(("deg", "degrees", "°"), math.pi / 180)}

# The foreign ones are known only to be refused. Ignored, they would pass for metres or seconds.
_FOREIGN_LENGTHS, _FOREIGN_TIMES = (
    ("km", "um", "ft", "feet", "inch", "inches"),
    ("min", "minutes", "h", "hours"),
)
_UNITS = {*TIME_UNITS, *LENGTH_UNITS, *ANGLE_UNITS, *_FOREIGN_LENGTHS}
_FILLERS = ("field", "pose", "transform")  # as in rostopic's field.pose.pose.position.x
_EAST_NORTH_UP = {"east": "x", "easting": "x", "north": "y", "northing": "y", "up": "z"}
_COLUMN_WORD = re.compile(r"t|time|(time)?stamp|frame|[ptq]?[xyzw]")
_SECONDS, _NANOSECONDS = r"(.*stamp|t|time)?(secs?|seconds)", r"(.*stamp|t|time)?(n|nano)(secs?|seconds)"
# In order of preference: a message's own stamp comes before the time at which it was received.
_TIMES = (r".*headerstamp", r"(time)?stamps?", r"t|ts|times?", _SECONDS, r".*(time|stamp)", _NANOSECONDS)
_TIME_WITH_UNIT = rf"(?:timestamp|stamp|time|t)({'|'.join([*TIME_UNITS, *_FOREIGN_TIMES])})"
_COMMENT = ("#", "%", "//")


@dataclass(frozen=True)
class Heading:
    """`name` is in lower case, without punctuation, and ends in its axis if it has one."""

    text: str
    name: str
    unit: str


@dataclass(frozen=True)
class Named:
    """One way to read a line above the rows as their header. `line` counts from 1."""

    grid: Grid
    line: int
    headings: list[Heading]

    @property
    def fits(self) -> bool:
        return self.grid.filled <= len(self.headings) <= self.grid.width

    @property
    def commented(self) -> bool:
        return self.grid.above[self.line - 1].lstrip().startswith(_COMMENT)

    def error(self, cause: str, fix: str) -> InputError:
        return InputError.at(self.grid.path, cause, fix, f"line {self.line}")

    def misfit(self, fix: str) -> InputError:
        cause = f"the header has {len(self.headings)} names for rows of {self.grid.filled} cells"
        return self.error(cause, fix)

    def find(self, pattern: str) -> tuple[int, ...]:
        return tuple(place for place, h in enumerate(self.headings) if re.fullmatch(pattern, h.name))

    def factor(self, place: int, units: Mapping[str, Factor], unit: str = "") -> Factor | None:
        """Of the column's unit, or else of `unit`. None if there is neither."""
        heading = self.headings[place]
        if (unit := heading.unit or unit) and unit not in units:
            raise self.error(
                f"the unit {short_repr(unit)} of {short_repr(heading.text)} is unknown", use_one_of(units)
            )
        return units.get(unit)

    def metres(self, places: Sequence[int]) -> tuple[float, ...]:
        factors = [self.factor(place, LENGTH_UNITS) for place in places]
        if None in factors and set(factors) - {None, 1.0}:
            bare = self.headings[places[factors.index(None)]].text
            _log.warning(
                f"{self.grid.path}: {short_repr(bare)} is read as metres, as only another axis names a unit."
            )
        return tuple(factor or 1.0 for factor in factors)

    def stamp(self, loosely: bool) -> tuple[tuple[int, ...], str] | None:
        """The column and its unit, or seconds and nanoseconds. `loosely`, any name with time in it does."""
        seconds, nanoseconds = self.find(_SECONDS), self.find(_NANOSECONDS)
        if seconds and nanoseconds:
            return (seconds[0], nanoseconds[0]), "s"
        for pattern in (*_TIMES, _TIME_WITH_UNIT, *[r".*(time|stamp|elapsed).*"] * loosely):
            if found := self.find(pattern):
                heading, unit = self.headings[found[0]], {_SECONDS: "s", _NANOSECONDS: "ns"}.get(pattern, "")
                if pattern == _TIME_WITH_UNIT:
                    unit = re.sub(f"^{pattern}$", r"\1", heading.name)
                self.factor(found[0], TIME_UNITS, unit)
                return found[:1], heading.unit or unit
        return None


def headers_above(grid: Grid) -> Iterator[list[Named]]:
    """The readings of each line above the rows, from the nearest up."""
    below = ""
    for index, line in reversed(list(enumerate(grid.above))):
        if line.strip(" ,;\t"):
            yield [Named(grid, index + 1, headings) for headings in _readings(line, below)]
            below = line


def warn_of_unknown_header(grid: Grid, order: str) -> None:
    """The columns are about to be taken in this `order`, under a line that may say otherwise."""
    for header in next(headers_above(grid), []):
        names = [heading.name for heading in header.headings]
        if header.fits and not header.commented and all(name[:1].isalpha() for name in names):
            _log.warning(
                f"{grid.path}: the names in line {header.line} are not understood, "
                f"so the columns are read as {order}."
            )
            return


def _readings(line: str, below: str) -> list[list[Heading]]:
    """The ways to read `line` as a header. `below` is the next line, which may hold the units."""
    line, below = (re.sub(r'^("?)[#%/ ]+', r"\1", text) for text in (line, below))
    found = []
    for text in dict.fromkeys((line, line.rpartition(":")[2].strip().strip("[]()"))):
        for delimiter in (";", ",", "\t", None):
            cells = _cells(text, delimiter)
            units = _units(below, delimiter, len(cells))
            found.append([_heading(*pair) for pair in zip_longest(cells, units, fillvalue="")])
    words = [_heading(word) for word in re.findall(r"\w+", line)]
    if any(word.name == "qw" for word in words):  # a sentence that lists the columns
        found.append([word for word in words if _COLUMN_WORD.fullmatch(word.name)])
    return [headings for headings in found if len(headings) > 1]


def _units(line: str, delimiter: str | None, width: int) -> list[str]:
    """The cells of a row of units, or none for any other line."""
    cells = [cell.strip("[]()-").casefold() for cell in _cells(line, delimiter)]
    only_units = set(cells) <= {"", "in", *_UNITS, *_FOREIGN_TIMES}
    aligned = set(cells) & _UNITS and (delimiter or len(cells) == width)
    return cells if len(cells) <= width and (only_units or aligned) else []


def _cells(text: str, delimiter: str | None) -> list[str]:
    try:
        return trimmed(split(text if delimiter else re.sub(r"(?<=\w) +(?=[(\[])", "", text), delimiter))
    except csv.Error:
        return []


def _heading(text: str, unit: str = "") -> Heading:
    name = text.casefold()
    if bracketed := re.fullmatch(r"([^(\[]+)[(\[](.*)[)\]]", name):
        name, unit = bracketed[1], bracketed[2].strip()
    words = [word for word in re.findall(r"[^\W_]+", name) if word not in _FILLERS]
    if len(words) > 1 and words[-1] in _UNITS and not re.match(r"(n|nano)?sec", words[-1]):
        unit = words.pop()
    if len(words) == 2 and words[0] in ("x", "y", "z", "w"):
        words.reverse()
    name = "".join(words)
    return Heading(text, _EAST_NORTH_UP.get(name, name), unit)
