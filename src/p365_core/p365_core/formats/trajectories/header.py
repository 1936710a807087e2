"""Which column holds what, in a file that names its columns."""

import logging
import re
from collections import defaultdict

from p365_core.formats.text import shown
from p365_core.formats.trajectories.grid import Grid
from p365_core.formats.trajectories.headings import ANGLE_UNITS, Named, headers_above
from p365_core.formats.trajectories.layout import ADD_HEADER, Layout

_log = logging.getLogger(__name__)

_POSITION = re.compile(r"|p|t|pos|trans|loc|p[a-z]{2,3}|.*(position|translation)")
_FRAMES = r"(frame|image|img)(s|id|idx|index|no|num|number)?|index|idx"
_COUNTERS = ("", "id", "seq", "n", "no", "row")


def layout_by_header(grid: Grid) -> Layout | None:
    """The layout that the line nearest above the rows gives, of those that name a position's columns."""
    for readings in headers_above(grid):
        headers = list(map(_Header, readings))
        for header in headers:
            if header.position and header.named.fits:
                return header.layout()
        for header in headers:
            header.refuse_if_meant()
    return None


class _Header:
    def __init__(self, named: Named) -> None:
        self.named, self.grid, self.headings = named, named.grid, named.headings
        vectors: dict[str, dict[str, int]] = defaultdict(dict)
        for place, heading in enumerate(self.headings):
            if heading.name.endswith(tuple("xyzw")):
                vectors[heading.name[:-1]].setdefault(heading.name[-1], place)
        self.quaternions = [tuple(v[axis] for axis in "xyzw") for v in vectors.values() if len(v) == 4]
        points = {stem: v for stem, v in vectors.items() if {"x", "y"} <= set(v) <= {"x", "y", "z"}}
        likely = [v for stem, v in points.items() if _POSITION.fullmatch(stem)]
        self._points = likely or (list(points.values()) if self.quaternions else [])
        self.position = tuple(v[axis] for v in self._points[:1] for axis in "xyz" if axis in v)

    def refuse_if_meant(self) -> None:
        """A header that cannot be followed must not pass for a title, or its columns would be guessed."""
        commented = self.named.commented
        if self.position and (self.quaternions or not commented):
            raise self.named.misfit(ADD_HEADER)
        # Of three columns, nothing else would show that they are, say, latitude and longitude.
        three = self.grid.filled == 3 and not commented and all(len(h.name) > 1 for h in self.headings[1:])
        if self.named.fits and (self.quaternions or (three and self.grid.delimiter)):
            raise self.named.error("the header names no x and y", ADD_HEADER)

    def layout(self) -> Layout:
        rotation = self._rotation()
        stamp, time_unit = self._stamp({*self.position, *rotation})
        used = (*stamp, *self.position, *rotation)
        self._refuse_doubles(used)
        if not rotation:
            self._warn_of_unused(used)
        metres = self.named.metres(self.position)
        radians = self.named.factor(rotation[0], ANGLE_UNITS) if len(rotation) == 1 else None
        return Layout(self._kind(used), stamp, self.position, rotation, time_unit, metres, radians)

    def _kind(self, used: tuple[int, ...]) -> str:
        if len(self.position) == 2:
            return "planar"
        if self.grid.delimiter:
            return "euroc" if used == (0, 1, 2, 3, 5, 6, 7, 4) else "csv"
        return "tum" if used == tuple(range(8)) else "csv"

    def _stamp(self, taken: set[int]) -> tuple[tuple[int, ...], str]:
        if found := self.named.stamp(loosely=False):
            return found
        if frames := self.named.find(_FRAMES):
            return frames[:1], "frame"
        if self.headings[0].name in _COUNTERS and (found := self.named.stamp(loosely=True)):
            return found
        return ((), "") if 0 in taken else ((0,), "")

    def _rotation(self) -> tuple[int, ...]:
        if self.quaternions:
            return self.quaternions[0]
        for digits in ("123", "012"):
            entries = [self.named.find(f"(r|m|t|rot){row}{column}") for row in digits for column in digits]
            if all(entries):
                return tuple(places[0] for places in entries)
        if parts := self.named.find(r"(q|quat|quaternion|orientation)([0-4]|[xyzw])"):
            listed = ", ".join(self.headings[place].text for place in parts)
            raise self.named.error(f"{listed} do not say which is the quaternion's x, y, z and w", ADD_HEADER)
        return self.named.find("yaw|theta")[:1] if len(self.position) == 2 else ()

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
            raise self.named.error(f"the header names {what}", "Keep the columns of one pose.")
