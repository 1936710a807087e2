"""The tables of a floor survey besides its distances: templates, and crossing times."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from p365_core.formats.table import read_table
from p365_core.formats.table_header import Column
from p365_core.formats.text import AnyPath, shown
from p365_core.geometry.stamps import format_seconds
from p365_core.runtime.errors import InputError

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
            cause = (
                f"{shown(after.marker)} at {second} s is not later than {shown(before.marker)} at {first} s"
            )
            fix = "Correct the time, and list the crossings of one walk in order."
            raise InputError.at(path, cause, fix, f"line {after.line}")
    return crossings
