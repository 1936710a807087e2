"""Cameras' positions on the rig as a ruler gives them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from p365_core.arrays import Floats
from p365_core.formats.table import read_table
from p365_core.formats.table_header import LENGTH_UNITS, Column
from p365_core.formats.text import AnyPath, shown
from p365_core.runtime.errors import InputError

_COLUMNS = (
    Column("camera", "text", aliases=("name",)),
    *(Column(axis, units=LENGTH_UNITS) for axis in "xyz"),
    Column("sigma", aliases=("std", "sd", "stddev"), units=LENGTH_UNITS, optional=True),
)
_DEFAULT_SIGMA = 0.005  # m: a lens's centre is hidden in its barrel
_LONGEST = 5.0  # m
_IN_METRES = "Give metres with a decimal point, or name each unit in the header, such as x [mm]."


@dataclass(frozen=True, eq=False)
class Measured:
    """A camera's position in the rig's frame, and its standard deviation along each axis."""

    position: Floats
    sigma: float


def read_ruler(path: AnyPath, names: Sequence[str]) -> dict[str, Measured]:
    """`names` are the cameras to be placed, after the one that is the rig's frame."""
    found: dict[str, Measured] = {}
    for rows in read_table(path, _COLUMNS):
        units = {rows.header.units.get(name) for name in ("x", "y", "z", "sigma")}
        if "" in units and {"cm", "mm"} & units:
            raise InputError.at(path, "only some lengths name a unit", _IN_METRES, f"line {rows.header.line}")
        positions, sigmas = np.column_stack([rows[axis] for axis in "xyz"]), rows["sigma"]
        rows.refuse(np.abs(positions).max(1) > _LONGEST, "the position looks like millimetres", _IN_METRES)
        rows.refuse((sigmas <= 0) | (sigmas >= 1), "sigma is not between 0 and 1 m", _IN_METRES)
        for name, position, sigma, line in zip(rows["camera"], positions, sigmas, rows.lines, strict=True):
            if name == names[0] and not position.any():
                continue
            if name in found or name not in names[1:]:
                cause = f"{shown(name)} is {'listed twice' if name in found else 'no camera to be placed'}"
                fix = f"List each of {', '.join(names[1:])} at most once, measured from {names[0]}."
                raise InputError.at(path, cause, fix, f"line {line}")
            found[name] = Measured(position, _DEFAULT_SIGMA if np.isnan(sigma) else float(sigma))
    return found
