"""The inverse response U, from a still scene at many exposures: U(level) = exposure * radiance(point).

This module also reads the exposures, and reads and writes U as TUM monoVO's pcalib.txt.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np
from scipy import sparse

from p365_calib.photometric.fitting import SETTINGS, Sparse, difference_matrix, fit_spline, spline_basis
from p365_core.formats.calibration.plain import number_rows
from p365_core.formats.text.files import read_text
from p365_core.formats.text.header import TIME_UNITS, Column, has_header
from p365_core.formats.text.table import read_table
from p365_core.geometry.arrays import Bools, Floats, Image, Ints
from p365_core.optim.least_squares import robust_sigma
from p365_core.runtime.errors import InputError, UnsolvableError
from p365_core.runtime.warnings import warn

LEVELS = 256
_MILLISECONDS = {unit: nanoseconds / 1e6 for unit, nanoseconds in TIME_UNITS.items()}
_EXPOSURE = Column("exposure", aliases=("exposure_time", "shutter"), units=_MILLISECONDS)
_ROWS_ADVICE = "Give a row for each image, in order: its exposure, or TUM's id, stamp and exposure."
_SWEEP_ADVICE = "Film a still scene from a tripod under steady light, from nearly black to mostly white."


@dataclass(frozen=True, eq=False)
class Response:
    """`curve` (256,) is the irradiance at each grey level, scaled to run from 0 to 255.

    It is measured between the two `levels`, with a robust RMS residual of `rms` grey levels.
    """

    curve: Floats
    levels: tuple[int, int]
    rms: float


def sample_patches(images: Iterable[Image]) -> Floats:
    """The mean, minimum and maximum level (3, images, points) of 3x3 patches on a grid."""
    samples = []
    for image in images:
        rows, cols = (np.linspace(1, side - 2, SETTINGS.response_grid).astype(int) for side in image.shape)
        patches = np.array([image[np.ix_(rows + dv, cols + du)] for dv in (-1, 0, 1) for du in (-1, 0, 1)])
        samples.append([each.ravel() for each in (patches.mean(0), patches.min(0), patches.max(0))])
    return np.array(samples, np.float32).swapaxes(0, 1)


def fit_response(patches: Floats, exposures: Floats) -> Response:
    """Fit U as a power law times a spline, to `sample_patches` at `exposures` (images,) in any unit.

    The fit is linear in logarithms, with residuals weighted as grey levels. Raises UnsolvableError.
    """
    distinct, exposure_indices = np.unique(exposures, return_inverse=True)
    if len(distinct) < SETTINGS.min_exposures or distinct[-1] < SETTINGS.min_exposure_ratio * distinct[0]:
        raise UnsolvableError(
            f"The sweep has {len(distinct)} exposures, over a ratio of {distinct[-1] / distinct[0]:.1f}. "
            "Film 10 or more, over a ratio of 100 or so."
        )
    black, white = np.percentile(patches[0], [0.1, 99.9]).tolist()
    means, usable = _mean_levels(patches, exposure_indices, black, white)
    usable &= usable.sum(0) > 1
    rows, points = np.nonzero(usable)
    levels = means[usable].astype(float)
    if len(levels) < SETTINGS.min_samples or np.ptp(levels) < SETTINGS.min_range_levels:
        raise UnsolvableError(f"The images span too few grey levels. {_SWEEP_ADVICE}")

    design, scales, count = _basis(levels, black), levels - black, SETTINGS.response_intervals + 3
    prior = np.vstack([difference_matrix(count, 3) / SETTINGS.response_smoothness, 1e-2 * np.eye(count)])
    prior = np.pad(prior, ((0, 0), (1, 0)))  # the power law's exponent has none
    for _ in range(2):  # the scales follow the slope of log U, which the first fit supplies
        fit, _ = fit_spline(design, np.log(distinct[rows]), points, scales, prior)
        slopes = (_basis(levels + 0.5, black) - _basis(levels - 0.5, black)) @ fit.coefficients
        scales = 1 / slopes.clip(1e-3)
    low, high, rms = int(np.ceil(levels.min())), int(levels.max()), robust_sigma(fit.residuals)
    irradiance = np.exp(_basis(np.arange(low, high + 1.0), black) @ fit.coefficients)
    _check(irradiance, rms, low, high)
    return Response(_extrapolated(irradiance, low, high, black), (low, high), rms)


def _mean_levels(patches: Floats, exposure_indices: Ints, black: float, white: float) -> tuple[Floats, Bools]:
    """The mean level (exposures, points), and whether it is clear of clipping and of edges."""
    groups = [patches[:, exposure_indices == index] for index in range(exposure_indices.max() + 1)]
    means, minima, maxima = np.array([group.mean(1) for group in groups]).swapaxes(0, 1)
    ranges, margin = maxima - minima, SETTINGS.clip_margin_levels
    smooth = ranges < max(SETTINGS.edge_range_levels, 2 * float(np.median(ranges)))
    return means, smooth & (means > black + margin) & (maxima < white - margin)


def _basis(levels: Floats, black: float) -> Sparse:
    """The basis of log U: the power law, then the spline. The knots are densest at dark levels."""
    signal = levels - black
    spline = spline_basis(np.sqrt(signal / (LEVELS - black)), SETTINGS.response_intervals)
    return sparse.hstack([np.log(signal)[:, None], spline]).tocsr()


def _check(irradiance: Floats, rms: float, low: int, high: int) -> None:
    """Refuse a response that fits badly or does not rise, and warn of one that covers few levels."""
    if rms > SETTINGS.max_response_error_levels or not (np.diff(irradiance) > 0).all():
        raise UnsolvableError(
            f"No rising response explains the images (they miss by {rms:.1f} levels). Check that the "
            f"exposures are the images', in order, and that gain and tone mapping were fixed. {_SWEEP_ADVICE}"
        )
    if low > SETTINGS.wanted_levels[0] or high < SETTINGS.wanted_levels[1]:
        message = f"The sweep shows only levels {low} to {high}, so the response is a guess beyond them."
        warn("response_range", message)


def _extrapolated(irradiance: Floats, low: int, high: int, black: float) -> Floats:
    """U (256,), extended linearly. Below the black level it still rises a little, as its readers require."""
    levels = np.arange(LEVELS, dtype=float)
    below = np.interp(levels[:low], [-1, max(black, 0), low], [0, 1e-3 * irradiance[0], irradiance[0]])
    above = irradiance[-1] + (irradiance[-1] - irradiance[-5]) / 4 * (levels[high + 1 :] - high)
    return _normalised(np.concatenate([below, irradiance, above]))


def find_exposures(sweep: Path) -> Path:
    """The times.txt in or beside a sweep. Raises InputError if there is none."""
    for file in (sweep / "times.txt", sweep.absolute().with_name("times.txt")):
        if file.is_file():
            return file
    raise InputError.at(
        sweep, "there is no times.txt in or beside it", "Give the exposures with --exposures."
    )


def read_exposures(path: Path) -> Floats:
    """Each image's exposure (n,), from TUM's times.txt, a single column, or a table with a header.

    Only their ratios matter, so any one unit will do.
    """
    rows = None if has_header(path, [_EXPOSURE]) else number_rows(read_text(path), path)
    if rows is None:
        parts = []
        for chunk in read_table(path, [_EXPOSURE]):
            chunk.refuse(chunk["exposure"] <= 0, "the exposure is not positive")
            parts.append(chunk["exposure"])
        return np.concatenate([np.empty(0), *parts])
    for row in rows:
        if len(row.value) != len(rows[0].value) or len(row.value) not in (1, 3):
            raise row.error(f"this row has {len(row.value)} values", _ROWS_ADVICE)
        if row.entries()[-1].number() <= 0:
            raise row.error("the exposure is not positive", _ROWS_ADVICE)
    for before, row in pairwise(rows if len(rows[0].value) == 3 else ()):
        if row.entries()[0].number() <= before.entries()[0].number():
            raise row.error("the ids do not increase", "Keep the rows in the order of the images.")
    return np.array([row.entries()[-1].number() for row in rows])


def read_response(path: Path) -> Floats:
    """The inverse response (256,) of a pcalib.txt."""
    values = np.array([value for row in number_rows(read_text(path), path) or () for value in row.numbers()])
    if len(values) != LEVELS or not (np.diff(values) > 0).all():
        cause = f"a pcalib.txt holds {LEVELS} increasing numbers, and this file does not"
        raise InputError.at(path, cause, "Give one, or the images of an exposure sweep.")
    return _normalised(values)


def _normalised(response: Floats) -> Floats:
    """The response scaled to run from 0 to 255, as TUM's reader scales it."""
    return np.asarray((LEVELS - 1) * (response - response[0]) / (response[-1] - response[0]))


def write_response(path: Path, response: Floats) -> None:
    """Write the inverse response (256,) as a pcalib.txt."""
    path.write_text(" ".join(f"{value:.9g}" for value in response) + "\n", encoding="utf-8")
