"""The distances CSV: lengths measured between marker corners or named floor markers."""

import math
import re
from dataclasses import dataclass

from p365_core.formats.table import Rows, read_table
from p365_core.formats.table_header import LENGTH_UNITS, Column
from p365_core.formats.text import AnyPath, shown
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
                raise InputError.at(path, f"both ends are {shown(start)}", "Correct one.", f"line {line}")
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
    raise InputError.at(path, f"{shown(name)} is not a marker's corner", fix, f"line {line}")
