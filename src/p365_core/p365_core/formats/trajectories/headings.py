"""Cutting a line above the rows into the names and units of columns."""

import csv
import math
import re
from dataclasses import dataclass
from itertools import zip_longest

from p365_core.formats.table_header import LENGTH_UNITS, TIME_UNITS, split
from p365_core.formats.trajectories.grid import trimmed

ANGLE_UNITS = {"rad": 1.0, "radians": 1.0, **dict.fromkeys(("deg", "degrees", "°"), math.pi / 180)}

_UNITS = {*TIME_UNITS, *LENGTH_UNITS, *ANGLE_UNITS}
_FILLERS = ("field", "pose", "transform")  # as in rostopic's field.pose.pose.position.x
_EAST_NORTH_UP = {"east": "x", "easting": "x", "north": "y", "northing": "y", "up": "z"}
_COLUMN_WORD = re.compile(r"t|time|(time)?stamp|frame|[ptq]?[xyzw]")


@dataclass(frozen=True)
class Heading:
    """`name` is in lower case, without punctuation, and ends in its axis if it has one."""

    text: str
    name: str
    unit: str


def readings(line: str, below: str) -> list[list[Heading]]:
    """The ways to read `line` as a header. `below` is the next line, which may hold the units."""
    line, below = (re.sub(r'^("?)[#%/ ]+', r"\1", text) for text in (line, below))
    found = []
    for text in dict.fromkeys((line, line.rpartition(":")[2].strip().strip("[]()"))):
        for delimiter in (";", ",", "\t", None):
            cells, units = _cells(text, delimiter), [u.strip("[]()-") for u in _cells(below, delimiter)]
            if (
                not set(units) & _UNITS
                or len(units) > len(cells)
                or (delimiter is None and len(units) < len(cells))
            ):
                units = []
            found.append([_heading(*pair) for pair in zip_longest(cells, units, fillvalue="")])
    words = [_heading(word) for word in re.findall(r"\w+", line)]
    if any(word.name == "qw" for word in words):  # a sentence that lists the columns
        found.append([word for word in words if _COLUMN_WORD.fullmatch(word.name)])
    return [headings for headings in found if len(headings) > 1]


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
    if len(words) > 1 and words[-1] in _UNITS and not words[-1].startswith("sec"):
        unit = words.pop()
    if len(words) == 2 and words[0] in ("x", "y", "z", "w"):
        words.reverse()
    name = "".join(words)
    return Heading(text, _EAST_NORTH_UP.get(name, name), unit)
