"""Wall points by the votes of the images that saw them."""

import logging
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from p365_core.arrays import Bools, Floats, Image
from p365_core.formats.text import read_bytes
from p365_core.pixels import EightBit, decode_still
from p365_core.runtime.errors import InputError
from p365_core.runtime.terminal import progress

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
        return EightBit()(decode_still(np.frombuffer(read_bytes(path), np.uint8), colour=True))
    except ValueError as error:
        raise InputError.at(path, str(error), _FIX) from None
