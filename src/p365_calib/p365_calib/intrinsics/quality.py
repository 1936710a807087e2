"""How well a lens is known: the error on frames that it was not fitted to, and its spread over the image."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from p365_calib.intrinsics.fitting import check_count, distinct_frames, seen_rays
from p365_calib.intrinsics.lens_models import off_axis_angles, projection_difference, without_rotation
from p365_calib.optics.bundle import Fit, Unknowns, adjust, folds, jackknife, without_each
from p365_calib.results import CoverageGrid, camera_residuals, residual_rms
from p365_core.geometry.arrays import Floats, Image, Ints
from p365_core.runtime.errors import UnsolvableError
from p365_core.sensors.lens import Lens
from p365_gt.results.residuals import Residuals

log = logging.getLogger(__name__)

_LEAST_TILT = np.radians(8)  # between two views
_MOST_FOCAL_SIGMA, _GOOD_FOCAL_SIGMA = 0.03, 0.005
_MOST_ERROR, _GOOD_ERROR = 3.0, 1.0  # px, in an image up to 2000 wide
_GOOD_COVERAGE = 0.6
_GOOD_SIGMA = 3.0  # px
_FILM = "Film the board large, in every part of the image, and tilted up to 45 degrees each way."
_FORCE = "To write the best fit anyway, with a warning not to trust it, add --force."


@dataclass(frozen=True, eq=False)
class Quality:
    """Standard deviations are the larger of the bundle's and the jackknife's.

    `pixel_sigmas` is that of each cell's pixel, beyond a turn of the camera; NaN where the lens has no ray.
    """

    lens: Lens
    rays: Floats
    views: int
    errors: Residuals
    held_out_rms: float
    parameter_sigmas: Floats
    focal_sigma: float
    grid: CoverageGrid
    pixel_sigmas: Floats

    @property
    def field(self) -> float:
        """Twice the widest angle from the axis at which a board was seen."""
        return 2 * float(off_axis_angles(self.rays).max())

    @property
    def typical_sigma(self) -> float:
        return float(np.nanmedian(self.pixel_sigmas[self.grid.counts > 0]))


def judge(name: str, fit: Fit, frames: Ints, brightest: Image | None, force: bool = False) -> Quality:
    """Raises UnsolvableError if the views do not determine the lens, and warns if they barely do."""
    views = len(distinct_frames(replace(fit.views.sightings, frames=frames), 0))
    with _overruled(name, force):
        check_count(views)
        _check_tilt(fit)
    lens, labels, errors = fit.state.lenses[0], folds(frames), camera_residuals(fit.views, fit.state)
    states, held = without_each(fit, labels, 15), Unknowns(np.zeros_like(fit.unknowns.free))
    posed = [adjust(fit.views[labels == label], state, held, 5) for label, state in enumerate(states)]
    others = [state.lenses[0] for state in states]
    covariance = fit.covariance[np.ix_(*[fit.state.columns.lens] * 2)]
    spread = jackknife(np.array([other.parameters for other in others]))
    grid = CoverageGrid.of(lens, errors.pixels, brightest)
    quality = Quality(
        lens,
        seen_rays(fit),
        views,
        errors,
        residual_rms([camera_residuals(part.views, part.state) for part in posed]),
        np.sqrt(np.maximum(covariance.diagonal(), spread.diagonal())),
        _focal_sigma(lens, covariance, others),
        grid,
        _pixel_sigmas(lens, covariance, others, grid),
    )
    with _overruled(name, force):
        _refuse_or_warn(name, quality)
    return quality


@contextmanager
def _overruled(name: str, force: bool) -> Iterator[None]:
    try:
        yield
    except UnsolvableError as error:
        if not force:
            raise UnsolvableError(f"{error} {_FORCE}") from error
        log.warning("%s: this lens is not to be trusted, however well it fits. %s", name, error)


def _check_tilt(fit: Fit) -> None:
    """Parallel planes all say the same of a lens, though noise makes them seem to say more."""
    normals = fit.state.camera_from_board(fit.views)[:, :3, 2]
    tilt = 2 * np.percentile(np.arccos(np.abs(normals @ np.linalg.svd(normals, False)[2][0]).clip(0, 1)), 90)
    if tilt < _LEAST_TILT:
        raise UnsolvableError(
            f"The board's tilt to the camera varies by only {np.degrees(tilt):.1f} degrees, which cannot "
            f"tell the focal length from the distance. {_FILM}"
        )


def _focal_sigma(lens: Lens, covariance: Floats, others: list[Lens]) -> float:
    """As a share of the focal length, which in some models is no single parameter."""
    slopes = np.subtract(*lens.parameter_jacobian([[1e-2, 0, 1], [-1e-2, 0, 1]])[:, 0]) / 2e-2
    spread = jackknife(np.array([[other.focal] for other in others]))[0, 0]
    return float(np.sqrt(max(slopes @ covariance @ slopes, spread)) / lens.focal)


def _pixel_sigmas(lens: Lens, covariance: Floats, others: list[Lens], grid: CoverageGrid) -> Floats:
    rays, covered = grid.flat
    moves = without_rotation(lens, rays, covered, lens.parameter_jacobian(rays))
    formal = np.einsum("nik,kl,nil->n", moves, covariance, moves)
    spread = np.array([projection_difference(lens, other, rays, covered) for other in others]).var(0).sum(1)
    return np.asarray(np.sqrt(np.fmax(formal, spread * (len(others) - 1))).reshape(grid.counts.shape))


def _refuse_or_warn(name: str, quality: Quality) -> None:
    grid, error, pixel = (
        quality.grid,
        residual_rms([quality.errors]),
        max(max(quality.lens.known_size) / 2000, 1),
    )
    misfit = (
        f"The {quality.lens.model} lens misses the boards by {error:.2f} px RMS. Check that the board is "
        "flat and as described; fix zoom, focus and stabilisation; move slowly; or choose another --model."
    )
    loose = f"These views leave the focal length uncertain by {quality.focal_sigma:.1%}. {_FILM}"
    if not error < _MOST_ERROR * pixel:
        raise UnsolvableError(misfit)
    if not quality.focal_sigma < _MOST_FOCAL_SIGMA:
        raise UnsolvableError(loose)
    unsure = float((~(quality.pixel_sigmas[grid.lit] < _GOOD_SIGMA * pixel)).mean())
    doubts = {
        misfit: error > _GOOD_ERROR * pixel,
        loose: quality.focal_sigma > _GOOD_FOCAL_SIGMA,
        f"Boards covered only {grid.coverage:.0%} of the image, and the lens is a guess elsewhere. Film "
        "them at the edges and in the corners.": grid.coverage < _GOOD_COVERAGE,
        f"In {unsure:.0%} of the image the lens is uncertain by over {_GOOD_SIGMA * pixel:.0f} px, or has no "
        "ray. The report shows where to film.": unsure > 0.02,
    }
    for text in filter(doubts.get, doubts):
        log.warning("%s: %s", name, text)
