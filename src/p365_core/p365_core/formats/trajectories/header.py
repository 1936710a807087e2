"""Which column holds what, in a file that names its columns."""

import logging
import re
from collections import defaultdict
from collections.abc import Mapping
from typing import TypeVar

from p365_core.errors import InputError
from p365_core.formats.table_header import LENGTH_UNITS, TIME_UNITS
from p365_core.formats.text import shown
from p365_core.formats.trajectories.grid import Grid
from p365_core.formats.trajectories.headings import ANGLE_UNITS, Heading, readings
from p365_core.formats.trajectories.layout import ADD_HEADER, Layout

_log = logging.getLogger(__name__)

Factor = TypeVar("Factor")

_POSITION = re.compile(r"|p|t|pos|trans|loc|p[a-z]{2,3}|.*(position|translation)")
_SECONDS, _NANOSECONDS = r"(.*stamp|t|time)?(secs?|seconds)", r"(.*stamp|t|time)?(n|nano)(secs?|seconds)"
# In order of preference: a message's own stamp comes before the time at which it was received.
_TIMES = (r".*headerstamp", r"(time)?stamps?", r"t|ts|times?", _SECONDS, r".*(time|stamp)")
_FRAMES = r"(frame|image|img)(s|id|idx|index|no|num|number)?|index|idx"


def layout_by_header(grid: Grid) -> Layout | None:
    """The layout that the line nearest above the rows gives, of those that name a position's columns."""
    lines = [*grid.above, ""]
    for index in reversed(range(len(grid.above))):
        headers = [_Header(grid, index + 1, headings) for headings in readings(*lines[index : index + 2])]
        for header in headers:
            if header.position and header.fits:
                return header.layout()
        for header in headers:
            header.refuse_if_meant(commented=lines[index].lstrip().startswith(("#", "%", "//")))
    return None


class _Header:
    def __init__(self, grid: Grid, line: int, headings: list[Heading]) -> None:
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
        self.fits = grid.filled <= len(headings) <= grid.width

    def error(self, cause: str, fix: str = ADD_HEADER) -> InputError:
        return InputError.at(self.grid.path, cause, fix, f"line {self.line}")

    def refuse_if_meant(self, commented: bool) -> None:
        """A header that cannot be followed must not pass for a title, or its columns would be guessed."""
        if self.position and (self.quaternions or not commented):
            raise self.error(
                f"the header has {len(self.headings)} names for rows of {self.grid.filled} cells"
            )
        # Of three columns, nothing else would show that they are, say, latitude and longitude.
        three = self.grid.filled == 3 and not commented and all(len(h.name) > 1 for h in self.headings[1:])
        if self.fits and (self.quaternions or (three and self.grid.delimiter)):
            raise self.error("the header names no x and y")

    def layout(self) -> Layout:
        rotation = self._rotation()
        stamp, time_unit = self._stamp({*self.position, *rotation})
        used = (*stamp, *self.position, *rotation)
        self._refuse_doubles(used)
        if not rotation:
            self._warn_of_unused(used)
        metres = tuple(self._unit(place, LENGTH_UNITS) or 1.0 for place in self.position)
        radians = self._unit(rotation[0], ANGLE_UNITS) if len(rotation) == 1 else None
        return Layout(self._kind(used), stamp, self.position, rotation, time_unit, metres, radians)

    def _kind(self, used: tuple[int, ...]) -> str:
        if len(self.position) == 2:
            return "planar"
        if self.grid.delimiter:
            return "euroc" if used == (0, 1, 2, 3, 5, 6, 7, 4) else "csv"
        return "tum" if used == tuple(range(8)) else "csv"

    def _find(self, pattern: str) -> tuple[int, ...]:
        return tuple(place for place, h in enumerate(self.headings) if re.fullmatch(pattern, h.name))

    def _unit(self, place: int, units: Mapping[str, Factor]) -> Factor | None:
        heading = self.headings[place]
        if heading.unit and heading.unit not in units:
            raise self.error(
                f"the unit in {shown(heading.text)} is unknown", f"Use one of {', '.join(units)}."
            )
        return units.get(heading.unit)

    def _stamp(self, taken: set[int]) -> tuple[tuple[int, ...], str]:
        seconds, nanoseconds = self._find(_SECONDS), self._find(_NANOSECONDS)
        if seconds and nanoseconds:
            return (seconds[0], nanoseconds[0]), "s"
        for pattern in _TIMES:
            if found := self._find(pattern):
                heading = self.headings[found[0]]
                self._unit(found[0], TIME_UNITS)
                return found[:1], heading.unit or ("s" if pattern == _SECONDS else "")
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
        return self._find("yaw|theta")[:1] if len(self.position) == 2 else ()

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
            what = f"{shown(twice[0])} twice" if twice else "more than one position or quaternion"
            raise self.error(f"the header names {what}", "Keep the columns of one pose.")
