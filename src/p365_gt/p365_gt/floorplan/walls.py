"""Choosing the points that may lie on walls: by their labels or by their shape."""

import re

import numpy as np
from scipy.spatial import cKDTree

from p365_core.arrays import Bools, Floats
from p365_core.formats.points import Cloud
from p365_core.formats.text import AnyPath, shown
from p365_core.runtime.errors import InputError

_LAYER = 0.05  # metres
_NEIGHBOURS = 8
_MIN_RISE = 0.15  # metres among the neighbours, apart from the highest and the lowest


def by_labels(cloud: Cloud, labels: str, path: AnyPath) -> Bools:
    """`labels` is PROPERTY=ID,ID,... or the name of a property that is at least a half on walls."""
    if not (parts := re.fullmatch(r"([^=]+?)(?:=(-?\d+(?:,-?\d+)*))?", labels.lower().replace(" ", ""))):
        raise InputError.at("--labels", f"{shown(labels)} is not PROPERTY=ID,ID", "Write, say, label=0,14.")
    if parts[1] not in cloud.properties:
        fix = f"Use one of {', '.join(cloud.properties)}." if cloud.properties else "Leave out --labels."
        raise InputError.at(path, f"its points have no PLY property {shown(parts[1])}", fix)
    values = cloud.properties[parts[1]]
    if not parts[2] and np.nanmax(values) > 1 and len(np.unique(values)) > 2:
        cause = f"its property {parts[1]} has several classes"
        raise InputError.at(path, cause, f"Name those of walls, as in --labels {parts[1]}=0,14.")
    return np.isin(values, [float(label) for label in parts[2].split(",")]) if parts[2] else values >= 0.5


def by_shape(points: Floats) -> Bools:
    """Without floors and ceilings, and then without what has nothing above or below it, such as a table."""
    chosen = ~_in_layers(points[:, 2])
    if chosen.sum() > _NEIGHBOURS:
        chosen[chosen] = _upright(points[chosen])
    return chosen


def _in_layers(heights: Floats) -> Bools:
    """Walls fill all heights about evenly, so a crowded height is a level surface."""
    _, layer, counts = np.unique(np.floor(heights / _LAYER), return_inverse=True, return_counts=True)
    # Strays far above and below make many thin layers, which must not pass for the usual one.
    first, last = np.quantile(layer, [0.05, 0.95]).astype(int)
    usual = np.median(counts[first : last + 1])
    return np.asarray((counts > 2 * usual + 4 * np.sqrt(usual))[layer])


def _upright(points: Floats) -> Bools:
    nearest = cKDTree(points[:, :2], balanced_tree=False).query(points[:, :2], _NEIGHBOURS)[1]
    heights = np.sort(points[nearest, 2], 1)
    return np.asarray(heights[:, -2] - heights[:, 1] > _MIN_RISE)
