"""Point clouds: PLY, or text with `x y z` on each line."""

import logging
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from p365_core.arrays import Floats
from p365_core.errors import InputError
from p365_core.formats.points_ply import is_ply, read_vertices, write_ply
from p365_core.formats.table_header import LENGTH_UNITS
from p365_core.formats.text import AnyPath, shown
from p365_core.formats.trajectories.grid import Grid

__all__ = ["Cloud", "read_cloud", "read_points", "write_ply"]

_log = logging.getLogger(__name__)

_LARGEST = 1e12  # metres; beyond it lies a scanner's "no return"
_AXIS = re.compile(r"(?:(?:pos|position|point)[._ ]?|p)?([xyz])(?:[ _(\[]([a-z]+)[)\]]?)?")


@dataclass(frozen=True, eq=False)
class Cloud:
    """Points (n, 3) in metres, and a PLY file's other vertex properties, each (n,)."""

    points: Floats
    properties: dict[str, NDArray[Any]]

    @property
    def colours(self) -> NDArray[np.uint8] | None:
        channels = [self.properties.get(name, np.empty(0)) for name in ("red", "green", "blue")]
        return np.stack(channels, 1) if all(channel.dtype == np.uint8 for channel in channels) else None


def read_points(path: AnyPath) -> Floats:
    """The points (n, 3) of a file, which is recognised by its content."""
    return read_cloud(path).points


def read_cloud(path: AnyPath) -> Cloud:
    if is_ply(path):
        properties = read_vertices(path)
        points = np.stack([properties.pop(axis) for axis in "xyz"], 1).astype(float)
    else:
        points, properties = _read_text(path), {}
    valid = (np.abs(points) < _LARGEST).all(1)
    if not valid.any():
        raise InputError.at(path, "there are no points in this file", "Check that this is the right file.")
    if valid.all():
        return Cloud(points, properties)
    _log.warning(f"{path}: points without a finite position are left out: {(~valid).sum()} of {len(valid)}.")
    return Cloud(points[valid], {name: values[valid] for name, values in properties.items()})


def _read_text(path: AnyPath) -> Floats:
    grid = Grid(path)
    if grid.filled < 3:
        raise InputError.at(path, f"its rows have {grid.filled} cells", "Give x y z on each line.")
    axes = _named_axes(grid)
    if not axes and grid.filled > 3:
        _log.warning(f"{path}: no header names its {grid.filled} columns, so the first three are x y z.")
    places, metres = zip(*(axes or [(0, 1.0), (1, 1.0), (2, 1.0)]), strict=True)
    return np.asarray(grid.read(places).numbers * metres)


def _named_axes(grid: Grid) -> list[tuple[int, float]]:
    """The column and the unit of x, y and z, if a line above the rows is their header."""
    for line in reversed(grid.above):
        tight = re.sub(r"(?<! ) +(?=[(\[])", "", line.lower().replace('"', "").lstrip("#%/ "))
        names = [name.strip() for name in tight.split(grid.delimiter)]
        found = {
            m[1]: (place, m[2] or "m") for place, name in enumerate(names) if (m := _AXIS.fullmatch(name))
        }
        if len(found) == 3 and grid.filled <= len(names) <= grid.width:
            if unknown := [unit for _, unit in found.values() if unit not in LENGTH_UNITS]:
                raise InputError.at(grid.path, f"the unit {shown(unknown[0])} is unknown", "Use m, cm or mm.")
            return [(found[axis][0], LENGTH_UNITS[found[axis][1]]) for axis in "xyz"]
    return []
