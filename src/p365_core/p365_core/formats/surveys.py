"""The distances CSV: lengths measured between marker corners or named floor markers.

MERGED: The tables of a floor survey besides its distances: templates, and crossing times.

MERGED: Measured positions of markers: a CSV of centres and corners, or PennCOSYVIO's tag file.
"""

import math
import re
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from p365_core.formats.calibration.plain import number_rows
from p365_core.formats.documents.fields import Field
from p365_core.formats.text.files import AnyPath, read_text, short_repr
from p365_core.formats.text.header import LENGTH_UNITS, Column, has_header
from p365_core.formats.text.table import Rows, read_table
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats
from p365_core.geometry.stamps import format_seconds
from p365_core.runtime.errors import InputError

_COLUMNS = (
    Column("from", "text"),
    Column("to", "text"),
    Column("distance", aliases=("length",), units=LENGTH_UNITS),
    Column("sigma", aliases=("std", "sd", "stddev"), units=LENGTH_UNITS, optional=True),
)
_LONGEST_METRES = 1000.0
_IN_METRES = "Give metres with a decimal point, or name the unit in the header, such as distance [mm]."


@dataclass(frozen=True)
class MarkerCorner:
    """A corner, 0 to 3 in OpenCV's order, of the marker with this id."""

    marker: int
    corner: int

    def __str__(self) -> str:
        return f"marker:{self.marker}:{self.corner}"


@dataclass(frozen=True)
class Distance:
    """In metres. An end that is text names a floor marker. `line` is the row's place in its file."""

    start: MarkerCorner | str
    end: MarkerCorner | str
    length: float
    sigma: float | None
    line: int


def read_distances(path: AnyPath) -> list[Distance]:
    distances = []
    for rows in read_table(path, _COLUMNS):
        _check_lengths(rows)
        columns = (rows[column.name].tolist() for column in _COLUMNS)
        for start, end, length, sigma, line in zip(*columns, rows.lines.tolist(), strict=True):
            ends = _point(start, path, line), _point(end, path, line)
            if ends[0] == ends[1]:
                raise InputError.at(
                    path, f"both ends are {short_repr(start)}", "Correct one.", f"line {line}"
                )
            distances.append(Distance(*ends, length, None if math.isnan(sigma) else sigma, line))
    return distances


def _check_lengths(rows: Rows) -> None:
    units, length, sigma = rows.header.units, rows["distance"], rows["sigma"]
    if units.get("sigma") == "" and LENGTH_UNITS.get(units["distance"], 1) != 1:
        cause = f"distance is in {units['distance']}, but sigma names no unit"
        raise InputError.at(rows.path, cause, "Name its unit too.", f"line {rows.header.line}")
    rows.refuse(length <= 0, "the distance is not positive")
    rows.refuse(sigma <= 0, "sigma is not positive", "Give the measurement's standard deviation, or none.")
    if not units["distance"]:
        rows.refuse(length > _LONGEST_METRES, "the distance looks like millimetres", _IN_METRES)
    # An unquoted decimal comma splits 6,17 into a distance of 6 and a sigma of 17.
    rows.refuse((sigma >= 1) | (sigma >= length), "sigma is too large for a measured length", _IN_METRES)


def _point(name: str, path: AnyPath, line: int) -> MarkerCorner | str:
    if not re.match(r"marker\s*:", name, re.IGNORECASE):
        return name
    if found := re.fullmatch(r"marker\s*:\s*([0-9]{1,9})\s*:\s*([0-3])", name, re.IGNORECASE):
        return MarkerCorner(int(found[1]), int(found[2]))
    fix = "Write marker:ID:CORNER, with a corner from 0 to 3."
    raise InputError.at(path, f"{short_repr(name)} is not a marker's corner", fix, f"line {line}")


_TEMPLATE_COLUMNS = (
    Column("from", "text"),
    Column("to", "text"),
    Column("shape", "text"),
    Column("between", "integer"),
    Column("angle", units={"deg": 1.0, "degrees": 1.0, "°": 1.0, "rad": 180 / math.pi}, optional=True),
)
_CROSSING_COLUMNS = (Column("marker", "text", aliases=("name",)), Column("time", "stamp", aliases=("stamp",)))
_TURNS = {"straight": 0, "left": 1, "right": -1}
_QUARTER = 90.0  # degrees: BPOD's arc
_MOST_BETWEEN = 1000


@dataclass(frozen=True)
class Template:
    """`between` markers, evenly spaced on a path that turns left by `turn` radians from `start` to `end`."""

    start: str
    end: str
    turn: float
    between: int
    line: int


@dataclass(frozen=True)
class Crossing:
    marker: str
    stamp: int
    line: int


def read_templates(path: AnyPath) -> list[Template]:
    templates: list[Template] = []
    for rows in read_table(path, _TEMPLATE_COLUMNS):
        signs = np.array([_TURNS.get(shape.lower(), math.nan) for shape in rows["shape"]])
        angles, counts = np.nan_to_num(rows["angle"], nan=_QUARTER), rows["between"]
        rows.refuse(np.isnan(signs), "the shape is unknown", "Write straight, left or right.")
        rows.refuse(rows["from"] == rows["to"], "both ends are the same marker")
        rows.refuse((counts < 0) | (counts > _MOST_BETWEEN), f"between is not from 0 to {_MOST_BETWEEN}")
        fix = "Give degrees, or nothing for a quarter circle; the shape says which way it turns."
        rows.refuse((signs != 0) & ((angles < 5) | (angles > 355)), "the angle is not from 5 to 355", fix)
        rows.refuse((signs == 0) & (np.abs(rows["angle"]) > 0), "a straight template has an angle")
        columns = rows["from"], rows["to"], signs * np.radians(angles), counts, rows.lines
        templates += map(Template, *(column.tolist() for column in columns))
    return templates


def read_crossings(path: AnyPath) -> list[Crossing]:
    """In the order of the file, which must be that of time."""
    crossings: list[Crossing] = []
    for rows in read_table(path, _CROSSING_COLUMNS):
        crossings += map(Crossing, rows["marker"].tolist(), rows["time"].tolist(), rows.lines.tolist())
    for before, after in pairwise(crossings):
        if after.stamp <= before.stamp:
            first, second = (format_seconds(each.stamp).rstrip("0").rstrip(".") for each in (before, after))
            cause = f"{short_repr(after.marker)} at {second} s is not later than {short_repr(before.marker)} at {first} s"
            fix = "Correct the time, and list the crossings of one walk in order."
            raise InputError.at(path, cause, fix, f"line {after.line}")
    return crossings


PENN_SIGMA = 0.025  # m: the paper's figure for its tape measure (section VII)

_COLUMNS_SURVEYS = (
    Column("marker", "integer", aliases=("id", "tag", "marker id", "tag id")),
    Column("corner", optional=True),
    *(Column(axis, units=LENGTH_UNITS) for axis in "xyz"),
    Column("sigma", aliases=("std", "sd", "stddev"), units=LENGTH_UNITS, optional=True),
)
_FARTHEST = 1e8  # m: room for any map grid
_IN_METRES_SURVEYS = "Give metres with a decimal point, or name the unit in the header, such as sigma [mm]."
_FORMS = (
    "Start a CSV with the line marker,x,y,z. PennCOSYVIO's rows are an id, the size and the centre in mm, "
    "a unit axis and an angle."
)


@dataclass(frozen=True, eq=False)
class SurveyedPoint:
    """A marker's centre, or its `corner` 0 to 3 in OpenCV's order. `sigma` is that of each coordinate.

    PennCOSYVIO's file also gives the marker's `size`, and the rotation `world_from_marker`.
    """

    marker: int
    corner: int | None
    position: Floats
    sigma: float | None
    line: int
    size: float | None = None
    world_from_marker: Floats | None = None

    @property
    def name(self) -> str:
        return f"marker {self.marker}" + ("" if self.corner is None else f", corner {self.corner}")


def read_survey(path: AnyPath) -> list[SurveyedPoint]:
    rows = None if has_header(path, _COLUMNS_SURVEYS) else number_rows(read_text(path), path, titled=True)
    if rows and any(len(row.value) == 9 for row in rows):
        points = [_penn_tag(row) for row in rows]
    else:
        points = [point for part in read_table(path, _COLUMNS_SURVEYS) for point in _table_points(part)]
    first: dict[str, int] = {}
    for point in points:
        if first.setdefault(point.name, point.line) != point.line:
            cause = f"{point.name} is on line {first[point.name]} too"
            fix = "Keep one row, or say in a corner column which corner each is."
            raise InputError.at(path, cause, fix, f"line {point.line}")
    return points


def _table_points(rows: Rows) -> list[SurveyedPoint]:
    _check_units(rows)
    positions, corners, sigmas = (
        np.column_stack([rows[axis] for axis in "xyz"]),
        rows["corner"],
        rows["sigma"],
    )
    fix = "Give 0 to 3, clockwise from the top left, or nothing for the centre."
    rows.refuse(~np.isnan(corners) & ~np.isin(corners, range(4)), "there is no such corner", fix)
    rows.refuse((np.abs(positions) > _FARTHEST).any(1), "a coordinate is too large")
    rows.refuse(sigmas <= 0, "sigma is not positive", "Give the measurement's standard deviation, or none.")
    rows.refuse(sigmas >= 1, "sigma is too large for a measured position", _IN_METRES_SURVEYS)
    columns = rows["marker"].tolist(), corners.tolist(), positions, sigmas.tolist(), rows.lines.tolist()
    return [
        SurveyedPoint(
            marker,
            None if math.isnan(corner) else int(corner),
            xyz,
            None if math.isnan(sigma) else sigma,
            line,
        )
        for marker, corner, xyz, sigma, line in zip(*columns, strict=True)
    ]


def _check_units(rows: Rows) -> None:
    units = {name: unit for name, unit in rows.header.units.items() if name in ("x", "y", "z", "sigma")}
    named = [name for name, unit in units.items() if LENGTH_UNITS.get(unit, 1) != 1 and name != "sigma"]
    bare = [name for name, unit in units.items() if not unit]
    if named and bare:
        cause = f"{named[0]} is in {units[named[0]]}, but {bare[0]} names no unit"
        raise InputError.at(rows.path, cause, "Name its unit too.", f"line {rows.header.line}")


def axis_and_angle(row: Field, numbers: list[float], fix: str) -> Floats:
    """The rotation that PennCOSYVIO writes as four numbers."""
    *axis, angle = numbers
    if abs(math.hypot(*axis) - 1) > 0.01 or abs(angle) > 2 * math.pi + 0.01:
        raise row.error("the rotation is not a unit axis with an angle in radians", fix)
    return poses.rotation_from_vector(np.multiply(axis, angle / math.hypot(*axis)))


def _penn_tag(row: Field) -> SurveyedPoint:
    if len(row.value) != 9:
        raise row.error(f"the row has {len(row.value)} values, not 9", _FORMS)
    try:
        marker, size, *rest = row.numbers()
    except InputError:
        raise row.error("the row holds something that is not a number", _FORMS) from None
    if not (marker.is_integer() and 0 <= marker < 2**31 and size > 0):
        raise row.error("the row does not start with an id and a size", _FORMS)
    rotation, line = axis_and_angle(row, rest[3:], _FORMS), int(row.place.split()[-1])
    return SurveyedPoint(
        int(marker), None, np.array(rest[:3]) / 1000, PENN_SIGMA, line, size / 1000, rotation
    )
