"""Choosing the points that may lie on walls: by their labels or by their shape.

MERGED: Wall points by the votes of the images that saw them.
"""

import logging
import re
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from p365_core.formats.point_clouds import Cloud
from p365_core.formats.text.files import AnyPath, read_bytes, short_repr
from p365_core.geometry.arrays import Bools, Floats, Image
from p365_core.runtime.errors import InputError
from p365_core.runtime.terminal import progress
from p365_core.sensors.images import EightBitScaler, decode_still

_LAYER = 0.05  # metres
_NEIGHBOURS = 8
_MIN_RISE = 0.15  # metres among the neighbours, apart from the highest and the lowest


def by_labels(cloud: Cloud, labels: str, path: AnyPath) -> Bools:
    """`labels` is PROPERTY=ID,ID,... or the name of a property that is at least a half on walls."""
    if not (parts := re.fullmatch(r"([^=]+?)(?:=(-?\d+(?:,-?\d+)*))?", labels.lower().replace(" ", ""))):
        raise InputError.at(
            "--labels", f"{short_repr(labels)} is not PROPERTY=ID,ID", "Write, say, label=0,14."
        )
    if parts[1] not in cloud.properties:
        fix = f"Use one of {', '.join(cloud.properties)}." if cloud.properties else "Leave out --labels."
        raise InputError.at(path, f"its points have no PLY property {short_repr(parts[1])}", fix)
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


_log = logging.getLogger(__name__)

_MAJORITY = 0.6
_MAX_IMAGES = 1200
_MODELS = ("sparse/0", "sparse", "colmap/sparse/0", "colmap")
_FIX = "Give a folder of p365 reconstruct, or leave out --wall-model."


def read_model(folder: Path) -> tuple[Any, Path]:
    """A folder's COLMAP model, and the folder of its images."""
    found = [folder / name for name in _MODELS if any((folder / name).glob("points3D.*"))]
    images = [place for place in (folder / "images", folder / "colmap" / "images") if place.is_dir()]
    if not found or not images:
        raise InputError.at(folder, "there is no COLMAP model with its images here, which votes need", _FIX)
    try:
        import pycolmap
    except ImportError:
        raise InputError.at(
            "--wall-model", "pycolmap is not installed", "Install the learned extra."
        ) from None
    try:
        return pycolmap.Reconstruction(found[0]), images[0]
    except (ValueError, RuntimeError, IndexError, MemoryError):
        raise InputError.at(found[0], "the COLMAP model is damaged", _FIX) from None


def by_votes(model: Any, images: Path, segment: Callable[[Image], Bools]) -> Floats:
    """The model's points (n, 3) that a clear majority of their images shows on a wall."""
    posed = sorted(
        (image for image in model.images.values() if image.num_points3D), key=lambda image: image.name
    )
    if len(posed) > _MAX_IMAGES:
        _log.warning(f"{_MAX_IMAGES} of the {len(posed)} images vote for walls, chosen at random.")
        posed = [posed[index] for index in np.random.default_rng(0).permutation(len(posed))[:_MAX_IMAGES]]
    seen: Counter[int] = Counter()
    on_wall: Counter[int] = Counter()
    for image in progress(posed, "Finding walls", len(posed)):
        mask, observed = segment(_read_rgb(images / image.name)), image.get_observation_points2D()
        size = np.array(mask.shape[::-1])
        # COLMAP's pixel centres are at halves, so cutting the fraction off gives the pixel.
        shares = np.array([point.xy for point in observed]) / (image.camera.width, image.camera.height)
        column, row = (shares * size).astype(int).clip(0, size - 1).T
        names = np.array([point.point3D_id for point in observed])
        seen.update(names.tolist())
        on_wall.update(names[mask[row, column]].tolist())
    walls = [model.point3D(name).xyz for name, votes in on_wall.items() if votes >= _MAJORITY * seen[name]]
    return np.reshape(walls, (-1, 3))


def _read_rgb(path: Path) -> Image:
    try:
        return EightBitScaler()(decode_still(np.frombuffer(read_bytes(path), np.uint8), colour=True))
    except ValueError as error:
        raise InputError.at(path, str(error), _FIX) from None
