"""Measured positions of markers: a CSV of centres and corners, or PennCOSYVIO's tag file."""

import math
from dataclasses import dataclass

import numpy as np

from p365_core.formats.calibration.fields import Field
from p365_core.formats.calibration.plain import number_rows
from p365_core.formats.table import Rows, read_table
from p365_core.formats.table_header import LENGTH_UNITS, Column, has_header
from p365_core.formats.text import AnyPath, read_text
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats
from p365_core.runtime.errors import InputError

PENN_SIGMA = 0.025  # m: the paper's figure for its tape measure (section VII)

_COLUMNS = (
    Column("marker", "integer", aliases=("id", "tag", "marker id", "tag id")),
    Column("corner", optional=True),
    *(Column(axis, units=LENGTH_UNITS) for axis in "xyz"),
    Column("sigma", aliases=("std", "sd", "stddev"), units=LENGTH_UNITS, optional=True),
)
_FARTHEST = 1e8  # m: room for any map grid
_IN_METRES = "Give metres with a decimal point, or name the unit in the header, such as sigma [mm]."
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
    rows = None if has_header(path, _COLUMNS) else number_rows(read_text(path), path, titled=True)
    if rows and any(len(row.value) == 9 for row in rows):
        points = [_penn_tag(row) for row in rows]
    else:
        points = [point for part in read_table(path, _COLUMNS) for point in _table_points(part)]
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
    rows.refuse(sigmas >= 1, "sigma is too large for a measured position", _IN_METRES)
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
