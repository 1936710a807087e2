"""Chooses the points of a cloud that may lie on walls: by their labels, their shape, or images' votes."""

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
from p365_core.runtime.warnings import warn
from p365_core.sensors.images import EightBitScaler, decode_still
from p365_gt.site.settings import FLOORPLAN

_MAX_IMAGES = 1200
_MODEL_FOLDERS = ("sparse/0", "sparse", "colmap/sparse/0", "colmap")
_FIX = "Give a folder of p365 reconstruct, or leave out --wall-model."


def by_labels(cloud: Cloud, labels: str, path: AnyPath) -> Bools:
    """Mask the wall points by PROPERTY=ID,ID,..., or by a property that is at least 0.5 on walls."""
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
    """Mask the points (n, 3), z up, that are on no floor or ceiling and have others above or below."""
    chosen = ~_in_layers(points[:, 2])
    if chosen.sum() > FLOORPLAN.neighbours:
        chosen[chosen] = _upright(points[chosen])
    return chosen


def _in_layers(heights: Floats) -> Bools:
    """Mask the points in level surfaces. Walls fill all heights evenly, so those are the crowded bins."""
    _, layer, counts = np.unique(
        np.floor(heights / FLOORPLAN.layer_m), return_inverse=True, return_counts=True
    )
    # Outliers far above and below make many sparse layers, which must not pass for the typical one.
    first, last = np.quantile(layer, [0.05, 0.95]).astype(int)
    typical = np.median(counts[first : last + 1])
    return np.asarray((counts > 2 * typical + 4 * np.sqrt(typical))[layer])


def _upright(points: Floats) -> Bools:
    """Mask the points whose nearest neighbours in plan span some height, as those of a table do not."""
    nearest = cKDTree(points[:, :2], balanced_tree=False).query(points[:, :2], FLOORPLAN.neighbours)[1]
    heights = np.sort(points[nearest, 2], 1)
    return np.asarray(heights[:, -2] - heights[:, 1] > FLOORPLAN.min_rise_m)


def read_model(folder: Path) -> tuple[Any, Path]:
    """A folder's COLMAP model, and the folder of its images."""
    found = [folder / name for name in _MODEL_FOLDERS if any((folder / name).glob("points3D.*"))]
    images = [path for path in (folder / "images", folder / "colmap" / "images") if path.is_dir()]
    if not found or not images:
        raise InputError.at(folder, "there is no COLMAP model with its images here, which votes need", _FIX)
    try:
        import pycolmap
    except ImportError:
        fix = "Install the learned extra."
        raise InputError.at("--wall-model", "pycolmap is not installed", fix) from None
    try:
        return pycolmap.Reconstruction(found[0]), images[0]
    except (ValueError, RuntimeError, IndexError, MemoryError):
        raise InputError.at(found[0], "the COLMAP model is damaged", _FIX) from None


def by_votes(model: Any, images: Path, segment: Callable[[Image], Bools]) -> Floats:
    """The model's points (n, 3) that `segment` finds on a wall in a clear majority of their images."""
    posed = [image for image in model.images.values() if image.num_points3D]
    posed.sort(key=lambda image: image.name)
    if len(posed) > _MAX_IMAGES:
        message = f"{_MAX_IMAGES} of the {len(posed)} images vote for walls, chosen at random."
        warn("wall_votes_subsampled", message)
        posed = [posed[index] for index in np.random.default_rng(0).permutation(len(posed))[:_MAX_IMAGES]]
    views: Counter[int] = Counter()
    on_wall: Counter[int] = Counter()
    for image in progress(posed, "Finding walls", len(posed)):
        mask, observed = segment(_read_rgb(images / image.name)), image.get_observation_points2D()
        size = np.array(mask.shape[::-1])
        # COLMAP's pixel centres are at halves, so cutting the fraction off gives the pixel.
        shares = np.array([point.xy for point in observed]) / (image.camera.width, image.camera.height)
        column, row = (shares * size).astype(int).clip(0, size - 1).T
        ids = np.array([point.point3D_id for point in observed])
        views.update(ids.tolist())
        on_wall.update(ids[mask[row, column]].tolist())
    walls = [point for point, votes in on_wall.items() if votes >= FLOORPLAN.min_vote_share * views[point]]
    return np.reshape([model.point3D(point).xyz for point in walls], (-1, 3))


def _read_rgb(path: Path) -> Image:
    try:
        return EightBitScaler()(decode_still(np.frombuffer(read_bytes(path), np.uint8), colour=True))
    except ValueError as error:
        raise InputError.at(path, str(error), _FIX) from None
