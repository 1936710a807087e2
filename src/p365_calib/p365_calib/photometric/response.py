"""The inverse response, from a still scene at many exposures: U(level) = exposure x the point's light."""

import logging
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from p365_calib.photometric.files import LEVELS, normalised
from p365_calib.photometric.smooth import differences, fit_apart_from_points, spline_rows
from p365_core.geometry.arrays import Bools, Floats, Image
from p365_core.runtime.errors import UnsolvableError

log = logging.getLogger(__name__)

_POINTS_ALONG = 60
_SPANS = 24
_ROUGH = 16  # levels across 3x3 pixels: an edge, which a slight shake would move
_CLIPPED = 3  # levels from the darkest and the brightest
_BEND = 0.005  # of the spline: exposures in a constant ratio cannot see a ripple of that period
_LEAST_STEPS, _LEAST_RATIO = 4, 4.0
_MOST_ERROR = 4.0  # levels
_SWEEP = "Film a still scene from a tripod under steady light, from nearly black to mostly white."


@dataclass(frozen=True, eq=False)
class Response:
    """`curve` is the light at each level, from 0 to 255. It is measured between the two `levels`."""

    curve: Floats
    levels: tuple[int, int]
    rms: float


def sample_patches(images: Iterable[Image]) -> Floats:
    """The mean, least and greatest level (3, images, points) of small patches on a grid."""
    found = []
    for image in images:
        rows, cols = (np.linspace(1, side - 2, _POINTS_ALONG).astype(int) for side in image.shape)
        patches = np.array(
            [image[np.ix_(rows + down, cols + across)] for down in (-1, 0, 1) for across in (-1, 0, 1)]
        )
        found.append([each.ravel() for each in (patches.mean(0), patches.min(0), patches.max(0))])
    return np.array(found, np.float32).swapaxes(0, 1)


def fit_response(patches: Floats, exposures: Floats) -> Response:
    """In logarithms, as a power law times a spline. Errors are weighed as grey levels."""
    steps, step_of = np.unique(exposures, return_inverse=True)
    if len(steps) < _LEAST_STEPS or steps[-1] < _LEAST_RATIO * steps[0]:
        raise UnsolvableError(
            f"The sweep has {len(steps)} exposures, over a ratio of {steps[-1] / steps[0]:.1f}. Film 10 "
            "or more, over a ratio of 100 or so."
        )
    floor, ceiling = np.percentile(patches[0], [0.1, 99.9]).tolist()
    means, usable = _by_step(patches, step_of, floor, ceiling)
    usable &= usable.sum(0) > 1
    step, point = np.nonzero(usable)
    levels = means[usable].astype(float)
    if len(levels) < 1000 or np.ptp(levels) < LEVELS / 4:
        raise UnsolvableError(f"The images span too few grey levels. {_SWEEP}")
    design, weights = _basis(levels, floor), levels - floor
    penalty = np.vstack([differences(_SPANS + 3, 3) / _BEND, 1e-2 * np.eye(_SPANS + 3)])
    for _ in range(2):
        terms, _, errors = fit_apart_from_points(
            design, np.log(steps[step]), point, weights, np.pad(penalty, ((0, 0), (1, 0)))
        )
        slopes = (_basis(levels + 0.5, floor) - _basis(levels - 0.5, floor)) @ terms
        weights = 1 / slopes.clip(1e-3)
    low, high = int(np.ceil(levels.min())), int(levels.max())
    light = np.exp(_basis(np.arange(low, high + 1.0), floor) @ terms)
    error = 1.48 * float(np.median(np.abs(errors)))
    _check(light, error, low, high)
    return Response(_whole_curve(light, low, high, floor), (low, high), error)


def _by_step(patches: Floats, step_of: Floats, floor: float, ceiling: float) -> tuple[Floats, Bools]:
    """Each point's mean level at each exposure, and whether it is clear of clipping and of edges."""
    parts = [patches[:, step_of == step] for step in range(step_of.max() + 1)]
    means, least, most = np.array([part.mean(1) for part in parts]).swapaxes(0, 1)
    roughness = most - least
    smooth = roughness < max(_ROUGH, 2 * float(np.median(roughness)))
    return means, smooth & (means > floor + _CLIPPED) & (most < ceiling - _CLIPPED)


def _basis(levels: Floats, floor: float) -> Any:
    """Dark levels get more knots, as the logarithm bends most there."""
    above = levels - floor
    return sparse.hstack(
        [np.log(above)[:, None], spline_rows(np.sqrt(above / (LEVELS - floor)), _SPANS)]
    ).tocsr()


def _check(light: Floats, error: float, low: int, high: int) -> None:
    if error > _MOST_ERROR or not (np.diff(light) > 0).all():
        raise UnsolvableError(
            f"No rising response explains the images (they miss by {error:.1f} levels). Check that the "
            f"exposures are the images', in order, and that gain and tone mapping were fixed. {_SWEEP}"
        )
    if low > 32 or high < 224:
        log.warning(f"The sweep shows only levels {low} to {high}, so the response is a guess beyond them.")


def _whole_curve(light: Floats, low: int, high: int, floor: float) -> Floats:
    """Straight beyond what was measured. Below the black level it still rises a little, as readers demand."""
    levels = np.arange(LEVELS, dtype=float)
    slope = (light[-1] - light[-5]) / 4
    below = np.interp(levels[:low], [-1, max(floor, 0), low], [0, 1e-3 * light[0], light[0]])
    return normalised(np.concatenate([below, light, light[-1] + slope * (levels[high + 1 :] - high)]))
