"""Measurements of a site: distances, a floor survey's templates and crossings, and marker positions."""

import math
import re
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from p365_core.formats.calibration.plain import number_rows, rotation_from_axis_angle
from p365_core.formats.documents.io import Entry
from p365_core.formats.text.files import AnyPath, read_text, short_repr
from p365_core.formats.text.header import LENGTH_UNITS, Column, has_header
from p365_core.formats.text.table import Rows, read_table
from p365_core.geometry.arrays import Floats
from p365_core.geometry.stamps import format_seconds
from p365_core.runtime.errors import InputError

MAX_DISTANCE_M = 1000.0  # a longer one that names no unit is in millimetres
MAX_SIGMA_M = 1.0
MAX_COORDINATE_M = 1e8  # room for any map grid
MAX_MARKERS_BETWEEN = 1000
MIN_ARC_DEG, MAX_ARC_DEG = 5, 355
DEFAULT_ARC_DEG = 90.0  # BPOD's arc
PENN_SIGMA_M = 0.025  # PennCOSYVIO's figure for its tape measure (section VII of the paper)

_SIGMA = Column("sigma", aliases=("std", "sd", "stddev"), units=LENGTH_UNITS, optional=True)
_DISTANCE_COLUMNS = (
    Column("from", "text"),
    Column("to", "text"),
    Column("distance", aliases=("length",), units=LENGTH_UNITS),
    _SIGMA,
)
_TEMPLATE_COLUMNS = (
    Column("from", "text"),
    Column("to", "text"),
    Column("shape", "text"),
    Column("between", "integer"),
    Column("angle", units={"deg": 1.0, "degrees": 1.0, "°": 1.0, "rad": 180 / math.pi}, optional=True),
)
_CROSSING_COLUMNS = (Column("marker", "text", aliases=("name",)), Column("time", "stamp", aliases=("stamp",)))
_SURVEY_COLUMNS = (
    Column("marker", "integer", aliases=("id", "tag", "marker id", "tag id")),
    Column("corner", optional=True),
    *(Column(axis, units=LENGTH_UNITS) for axis in "xyz"),
    _SIGMA,
)
_SHAPE_SIGNS = {"straight": 0, "left": 1, "right": -1}
_IN_METRES = "Give metres with a decimal point, or name the unit in the header, such as {} [mm]."
_GIVE_SIGMA = "Give the measurement's standard deviation, or none."
_SURVEY_FORMATS = (
    "Start a CSV with the line marker,x,y,z. PennCOSYVIO's rows are an id, the size and the centre in mm, "
    "a unit axis and an angle."
)


@dataclass(frozen=True)
class MarkerCorner:
    """A corner, 0 to 3 in OpenCV's order, of the marker with this id."""

    marker: int
    corner: int

    def __str__(self) -> str:
        return f"marker:{self.marker}:{self.corner}"


@dataclass(frozen=True)
class Distance:
    """A measured length and its sigma, in metres, from `line` of its file. Text names a floor marker."""

    start: MarkerCorner | str
    end: MarkerCorner | str
    length: float
    sigma: float | None
    line: int


def read_distances(path: AnyPath) -> list[Distance]:
    """Read a table of from, to, distance and an optional sigma."""
    distances = []
    for rows in read_table(path, _DISTANCE_COLUMNS):
        _check_lengths(rows)
        columns = (rows[column.name].tolist() for column in _DISTANCE_COLUMNS)
        for start, end, length, sigma, line in zip(*columns, rows.lines.tolist(), strict=True):
            ends = _parse_endpoint(start, path, line), _parse_endpoint(end, path, line)
            if ends[0] == ends[1]:
                raise InputError.at(
                    path, f"both ends are {short_repr(start)}", "Correct one.", f"line {line}"
                )
            distances.append(Distance(*ends, length, None if math.isnan(sigma) else sigma, line))
    return distances


def _check_lengths(rows: Rows) -> None:
    _check_units(rows, ("distance",))
    length, sigma, fix = rows["distance"], rows["sigma"], _IN_METRES.format("distance")
    rows.refuse(length <= 0, "the distance is not positive")
    rows.refuse(sigma <= 0, "sigma is not positive", _GIVE_SIGMA)
    if not rows.header.units["distance"]:
        rows.refuse(length > MAX_DISTANCE_M, "the distance looks like millimetres", fix)
    # An unquoted decimal comma splits 6,17 into a distance of 6 and a sigma of 17.
    rows.refuse((sigma >= MAX_SIGMA_M) | (sigma >= length), "sigma is too large for a measured length", fix)


def _parse_endpoint(name: str, path: AnyPath, line: int) -> MarkerCorner | str:
    if not re.match(r"marker\s*:", name, re.IGNORECASE):
        return name
    if match := re.fullmatch(r"marker\s*:\s*([0-9]{1,9})\s*:\s*([0-3])", name, re.IGNORECASE):
        return MarkerCorner(int(match[1]), int(match[2]))
    fix = "Write marker:ID:CORNER, with a corner from 0 to 3."
    raise InputError.at(path, f"{short_repr(name)} is not a marker's corner", fix, f"line {line}")


@dataclass(frozen=True)
class Template:
    """`between` evenly spaced markers on an arc from `start` to `end`, which bends left by `turn` radians."""

    start: str
    end: str
    turn: float
    between: int
    line: int


@dataclass(frozen=True)
class Crossing:
    """The stamp, in ns, at which a walk passed over a floor marker."""

    marker: str
    stamp: int
    line: int

    def __str__(self) -> str:
        return f"{short_repr(self.marker)} at {format_seconds(self.stamp).rstrip('0').rstrip('.')} s"


def read_templates(path: AnyPath) -> list[Template]:
    """Read a table of from, to, shape, between and an optional angle in degrees."""
    templates: list[Template] = []
    for rows in read_table(path, _TEMPLATE_COLUMNS):
        signs = np.array([_SHAPE_SIGNS.get(shape.lower(), math.nan) for shape in rows["shape"]])
        angles, counts = np.nan_to_num(rows["angle"], nan=DEFAULT_ARC_DEG), rows["between"]
        rows.refuse(np.isnan(signs), "the shape is unknown", "Write straight, left or right.")
        rows.refuse(rows["from"] == rows["to"], "both ends are the same marker")
        out_of_range = (counts < 0) | (counts > MAX_MARKERS_BETWEEN)
        rows.refuse(out_of_range, f"between is not from 0 to {MAX_MARKERS_BETWEEN}")
        fix = "Give degrees, or nothing for a quarter circle; the shape says which way it turns."
        out_of_range = (signs != 0) & ((angles < MIN_ARC_DEG) | (angles > MAX_ARC_DEG))
        rows.refuse(out_of_range, f"the angle is not from {MIN_ARC_DEG} to {MAX_ARC_DEG}", fix)
        rows.refuse((signs == 0) & (np.abs(rows["angle"]) > 0), "a straight template has an angle")
        columns = rows["from"], rows["to"], signs * np.radians(angles), counts, rows.lines
        templates += map(Template, *(column.tolist() for column in columns))
    return templates


def read_crossings(path: AnyPath) -> list[Crossing]:
    """Read a table of marker and time, whose rows must be in time order."""
    crossings: list[Crossing] = []
    for rows in read_table(path, _CROSSING_COLUMNS):
        crossings += map(Crossing, rows["marker"].tolist(), rows["time"].tolist(), rows.lines.tolist())
    for before, after in pairwise(crossings):
        if after.stamp <= before.stamp:
            cause = f"{after} is not later than {before}"
            fix = "Correct the time, and list the crossings of one walk in order."
            raise InputError.at(path, cause, fix, f"line {after.line}")
    return crossings


@dataclass(frozen=True, eq=False)
class SurveyedPoint:
    """The measured position (3,) of a marker's centre, or of its `corner` 0 to 3 in OpenCV's order.

    Lengths are in metres in the survey's frame, and `sigma` is that of each coordinate.
    PennCOSYVIO's file also gives the marker's `size`, and the rotation `world_from_marker` (3, 3).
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
        """What messages call this point."""
        return f"marker {self.marker}" + ("" if self.corner is None else f", corner {self.corner}")


def read_survey(path: AnyPath) -> list[SurveyedPoint]:
    """Read a table of marker, x, y, z with optional corner and sigma, or PennCOSYVIO's tag file."""
    rows = None if has_header(path, _SURVEY_COLUMNS) else number_rows(read_text(path), path, titled=True)
    if rows and any(len(row.value) == 9 for row in rows):
        points = [_penn_tag(row) for row in rows]
    else:
        points = [point for part in read_table(path, _SURVEY_COLUMNS) for point in _surveyed_points(part)]
    first: dict[str, int] = {}
    for point in points:
        if first.setdefault(point.name, point.line) != point.line:
            cause = f"{point.name} is on line {first[point.name]} too"
            fix = "Keep one row, or say in a corner column which corner each is."
            raise InputError.at(path, cause, fix, f"line {point.line}")
    return points


def _surveyed_points(rows: Rows) -> list[SurveyedPoint]:
    _check_units(rows, ("x", "y", "z"))
    positions = np.column_stack([rows[axis] for axis in "xyz"])
    corners, sigmas = rows["corner"], rows["sigma"]
    fix = "Give 0 to 3, clockwise from the top left, or nothing for the centre."
    rows.refuse(~np.isnan(corners) & ~np.isin(corners, range(4)), "there is no such corner", fix)
    rows.refuse((np.abs(positions) > MAX_COORDINATE_M).any(1), "a coordinate is too large")
    rows.refuse(sigmas <= 0, "sigma is not positive", _GIVE_SIGMA)
    rows.refuse(
        sigmas >= MAX_SIGMA_M, "sigma is too large for a measured position", _IN_METRES.format("sigma")
    )
    corner_ids = [None if math.isnan(corner) else int(corner) for corner in corners.tolist()]
    known_sigmas = [None if math.isnan(sigma) else sigma for sigma in sigmas.tolist()]
    return list(
        map(SurveyedPoint, rows["marker"].tolist(), corner_ids, positions, known_sigmas, rows.lines.tolist())
    )


def _check_units(rows: Rows, lengths: tuple[str, ...]) -> None:
    """If one of `lengths` is not in metres, the others and sigma must name their units too."""
    units = {name: unit for name, unit in rows.header.units.items() if name in (*lengths, "sigma")}
    scaled = [name for name, unit in units.items() if name in lengths and LENGTH_UNITS.get(unit, 1) != 1]
    bare = [name for name, unit in units.items() if not unit]
    if scaled and bare:
        cause = f"{scaled[0]} is in {units[scaled[0]]}, but {bare[0]} names no unit"
        raise rows.header.error(cause, "Name its unit too.")


def _penn_tag(row: Entry) -> SurveyedPoint:
    """Read a row of an id, the size and the centre in mm, a unit axis and an angle."""
    if len(row.value) != 9:
        raise row.error(f"the row has {len(row.value)} values, not 9", _SURVEY_FORMATS)
    try:
        marker, size, *rest = row.numbers()
    except InputError:
        raise row.error("the row holds something that is not a number", _SURVEY_FORMATS) from None
    if not (marker.is_integer() and 0 <= marker < 2**31 and size > 0):
        raise row.error("the row does not start with an id and a size", _SURVEY_FORMATS)
    rotation, line = rotation_from_axis_angle(row, rest[3:], _SURVEY_FORMATS), int(row.location.split()[-1])
    return SurveyedPoint(
        int(marker), None, np.array(rest[:3]) / 1000, PENN_SIGMA_M, line, size / 1000, rotation
    )
