"""Point clouds: PLY, or text with `x y z` on each line."""

import logging
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from p365_core.formats.points_ply import is_ply, read_vertices, write_ply
from p365_core.formats.text import AnyPath
from p365_core.formats.trajectories.grid import Grid
from p365_core.formats.trajectories.headings import headers_above, warn_of_unknown_header
from p365_core.geometry.arrays import Floats
from p365_core.runtime.errors import InputError

__all__ = ["Cloud", "read_cloud", "read_points", "write_ply"]

_log = logging.getLogger(__name__)

_LARGEST = 1e12  # metres; beyond it lies a scanner's "no return"
_AXIS = "(pos|position|points?|p)?{}"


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
    if axes := _named_axes(grid):
        return np.asarray(grid.read(axes[0]).numbers * axes[1])
    if grid.filled > 3:
        _log.warning(f"{path}: no header names its {grid.filled} columns, so the first three are x y z.")
    else:
        warn_of_unknown_header(grid, "x y z")
    return grid.read(range(3)).numbers


def _named_axes(grid: Grid) -> tuple[list[int], tuple[float, ...]] | None:
    """The columns of x, y and z and the metres in their units, if a line above the rows is their header."""
    for header in (header for readings in headers_above(grid) for header in readings if header.fits):
        found = [header.find(_AXIS.format(axis)) for axis in "xyz"]
        if all(found):
            if max(map(len, found)) > 1:
                raise header.error("the header names an axis twice", "Keep one x, y and z.")
            places = [place for (place,) in found]
            return places, header.metres(places)
    return None
