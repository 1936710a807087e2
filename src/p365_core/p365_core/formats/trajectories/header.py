"""Which column holds what, in a file that names its columns."""

import csv
import logging
import math
import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeVar

from p365_core.errors import InputError
from p365_core.formats.table_header import LENGTH_UNITS, TIME_UNITS, split
from p365_core.formats.text import shown
from p365_core.formats.trajectories.grid import Grid, trimmed
from p365_core.formats.trajectories.layout import ADD_HEADER, Layout

_log = logging.getLogger(__name__)

Factor = TypeVar("Factor")

_ANGLE_UNITS = {"rad": 1.0, "radians": 1.0, **dict.fromkeys(("deg", "degrees", "°"), math.pi / 180)}
_UNITS = {*TIME_UNITS, *LENGTH_UNITS, *_ANGLE_UNITS}
_POSITION = re.compile(r"|p|t|pos|trans|loc|p[a-z]{2,3}|.*(position|translation)")
_EAST_NORTH_UP = {"east": "x", "easting": "x", "north": "y", "northing": "y", "up": "z"}
# In order of preference: a message's own stamp comes before the time at which it was received.
_TIMES = (r".*headerstamp", r"(time)?stamps?", r"t|ts|times?|secs?|seconds", r".*(time|stamp)")
_FRAMES = r"(frame|image|img)(s|id|idx|index|no|num|number)?|index|idx"
_SPLIT_TIME = (r"(.*stamp|time)?(secs?|seconds)", r"(.*stamp|time)?(n|nano)(secs?|seconds)")
_ANGLES = r"roll|pitch|yaw|heading|theta|phi|psi|(r|rot|euler)[xyz]"


@dataclass(frozen=True)
class _Heading:
    """`name` is in lower case, without punctuation, and ends in its axis if it has one."""

    text: str
    name: str
    unit: str


def layout_by_header(grid: Grid) -> Layout | None:
    """The layout that the line nearest above the rows gives, of those that name a position's columns."""
    for number, line in reversed(list(enumerate(grid.above, 1))):
        options = [[_heading(cell) for cell in cells] for cells in _readings(line)]
        headers = [_Header(grid, number, headings) for headings in options]
        named = [header for header in headers if header.position]
        if fitting := [header for header in named if grid.filled <= len(header.headings) <= grid.width]:
            return fitting[0].layout()
        if named and (named[0].quaternions or line[0] not in "#%/"):
            raise named[0].error(
                f"the header has {len(options[headers.index(named[0])])} names for rows of {grid.filled} cells"
            )
        if any(len(o) == grid.filled for o in options) and (
            grid.filled == 3 or any(h.quaternions for h in headers)
        ):
            if line[0] not in "#%/" or grid.filled > 3:
                raise headers[0].error("the header names no x and y")
    return None


def _readings(line: str) -> list[list[str]]:
    """The ways to cut a line into headings. A comment may say something before them."""
    line = re.sub(r'^("?)[#%/\s]+', r"\1", line)
    readings = []
    for text in dict.fromkeys((line, line.rpartition(":")[2].strip().strip("[]()"))):
        for delimiter in (";", ",", "\t", None):
            try:
                cells = split(text if delimiter else re.sub(r" +(?=[(\[])", "", text), delimiter)
            except csv.Error:
                continue
            readings.append(trimmed(cells))
    words = [_heading(word) for word in re.findall(r"\w+", line)]
    known = f"{'|'.join(_TIMES[:3])}|{_FRAMES}|[ptq]?[xyzw]"
    if any(word.name == "qw" for word in words):  # a sentence that lists the columns
        readings.append([word.text for word in words if re.fullmatch(known, word.name)])
    return [cells for cells in readings if len(cells) > 1]


def _heading(text: str) -> _Heading:
    name, unit = text.casefold(), ""
    if bracketed := re.fullmatch(r"([^(\[]+)[(\[](.*)[)\]]", name):
        name, unit = bracketed[1], bracketed[2].strip()
    words = [word for word in re.findall(r"[^\W_]+", name) if word not in ("field", "pose", "transform")]
    if len(words) > 1 and words[-1] in _UNITS:
        unit = words.pop()
        words += ["sec"] * (unit in ("sec", "seconds") and "stamp" in words[-1])
    if len(words) == 2 and words[0] in ("x", "y", "z", "w"):
        words.reverse()
    name = "".join(words)
    return _Heading(text, _EAST_NORTH_UP.get(name, name), unit)


class _Header:
    def __init__(self, grid: Grid, line: int, headings: list[_Heading]) -> None:
        self.grid, self.line, self.headings = grid, line, headings
        vectors: dict[str, dict[str, int]] = defaultdict(dict)
        for place, heading in enumerate(headings):
            if heading.name.endswith(tuple("xyzw")):
                vectors[heading.name[:-1]].setdefault(heading.name[-1], place)
        self.quaternions = [tuple(v[axis] for axis in "xyzw") for v in vectors.values() if len(v) == 4]
        points = {stem: v for stem, v in vectors.items() if {"x", "y"} <= set(v) <= {"x", "y", "z"}}
        likely = [v for stem, v in points.items() if _POSITION.fullmatch(stem)]
        self._points = likely or (list(points.values()) if self.quaternions else [])
        self.position = tuple(v[axis] for v in self._points[:1] for axis in "xyz" if axis in v)

    def error(self, cause: str, fix: str = ADD_HEADER) -> InputError:
        return InputError.at(self.grid.path, cause, fix, f"line {self.line}")

    def layout(self) -> Layout:
        rotation = self._rotation()
        stamp, time_unit = self._stamp({*self.position, *rotation})
        self._refuse_doubles((*stamp, *self.position, *rotation))
        metres = tuple(self._unit(place, LENGTH_UNITS) or 1.0 for place in self.position)
        radians = self._unit(rotation[0], _ANGLE_UNITS) if len(rotation) == 1 else None
        kinds = {(0, 1, 2, 3, 5, 6, 7, 4): "euroc" if self.grid.delimiter else "csv"}
        kinds[0, 1, 2, 3, 4, 5, 6, 7] = "csv" if self.grid.delimiter else "tum"
        kind = "planar" if len(self.position) == 2 else kinds.get((*stamp, *self.position, *rotation), "csv")
        return Layout(kind, stamp, self.position, rotation, time_unit, metres, radians)

    def _find(self, pattern: str) -> tuple[int, ...]:
        return tuple(place for place, h in enumerate(self.headings) if re.fullmatch(pattern, h.name))

    def _unit(self, place: int, units: Mapping[str, Factor]) -> Factor | None:
        heading = self.headings[place]
        if (
            heading.unit
            and heading.unit not in units
            and place + 1 < len(self.headings) + (len(self.position) == 2)
        ):
            raise self.error(
                f"the unit in {shown(heading.text)} is unknown", f"Use one of {', '.join(units)}."
            )
        return units.get(heading.unit)

    def _stamp(self, taken: set[int]) -> tuple[tuple[int, ...], str]:
        seconds, nanoseconds = map(self._find, _SPLIT_TIME)
        if seconds and nanoseconds:
            return (seconds[0], nanoseconds[0]), "s"
        for pattern in _TIMES:
            if found := self._find(pattern):
                heading = self.headings[found[0]]
                self._unit(found[0], TIME_UNITS)
                return found[:1], heading.unit or ("s" if heading.name.startswith("sec") else "")
        if found := self._find(_FRAMES):
            return found[:1], "frame"
        return ((), "") if 0 in taken else ((0,), "")

    def _rotation(self) -> tuple[int, ...]:
        if self.quaternions:
            return self.quaternions[0]
        for digits in ("123", "012"):
            entries = [self._find(f"(r|m|t|rot){row}{column}") for row in digits for column in digits]
            if all(entries):
                return tuple(places[0] for places in entries)
        if parts := self._find(r"(q|quat|quaternion|orientation)([0-4]|[xyzw])"):
            listed = ", ".join(self.headings[place].text for place in parts)
            raise self.error(f"{listed} do not say which is the quaternion's x, y, z and w")
        angles = self._find(_ANGLES)
        if len(self.position) == 2 and len(angles) == 1 and self._find("yaw|theta"):
            return angles
        if angles:
            listed = ", ".join(self.headings[place].text for place in angles)
            _log.warning(
                f"{self.grid.path}: only positions are read, because the convention of {listed} is unknown. "
                "Give a quaternion as qx, qy, qz, qw."
            )
        return ()

    def _refuse_doubles(self, used: tuple[int, ...]) -> None:
        names = [heading.name for heading in self.headings]
        twice = [self.headings[place].text for place in used if names.count(names[place]) > 1]
        if twice or len(self.quaternions) > 1 or len(self._points) > 1:
            what = f"{shown(twice[0])} twice" if twice else "more than one position or quaternion"
            raise self.error(f"the header names {what}", "Keep the columns of one pose.")
