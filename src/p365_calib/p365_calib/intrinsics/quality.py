"""How well a lens is known: its held-out error and its uncertainty, and whether those are acceptable."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from p365_calib.intrinsics import SETTINGS
from p365_calib.results import CoverageGrid, time_folds
from p365_core.geometry.arrays import Floats, Image
from p365_core.runtime.errors import UnsolvableError
from p365_core.runtime.warnings import warn
from p365_core.sensors.lens import Lens
from p365_gt.estimator.covariance import global_covariance, jackknife_covariance, leave_one_fold_out
from p365_gt.estimator.factors.boards import BoardFactors
from p365_gt.estimator.optimiser import solve
from p365_gt.estimator.problem import Problem
from p365_gt.estimator.state import State
from p365_gt.mapping.model.residuals import Residuals, camera_residuals, residual_rms
from p365_gt.pipeline.lenses.fitting import FILMING_ADVICE, STOP, LensFit, check_view_count, distinct_frames
from p365_gt.pipeline.lenses.models import off_axis_angles, projection_difference, without_rotation
from p365_gt.pipeline.lenses.settings import SETTINGS as LENSES

_FORCE_ADVICE = "To write the best fit anyway, with a warning not to trust it, add --force."


@dataclass(frozen=True, eq=False)
class LensQuality:
    """A fit with its figures. Each standard deviation is the larger of the marginal and the jackknife's."""

    fit: LensFit
    views: int  # distinct ones
    held_out_rms: float  # px, of each fold through the lens that was fitted without it
    parameter_sigmas: Floats
    focal_sigma: float  # relative
    grid: CoverageGrid
    pixel_sigmas: Floats  # px, of each cell's image beyond a camera rotation; NaN where it has no ray

    @property
    def field_of_view(self) -> float:
        """Twice the widest angle from the axis at which a point was observed, in radians."""
        return 2 * float(off_axis_angles(self.fit.rays).max())

    @property
    def median_pixel_sigma(self) -> float:
        """The median of `pixel_sigmas` over the cells in which points were observed."""
        return float(np.nanmedian(self.pixel_sigmas[self.grid.counts > 0]))


def assess_lens(name: str, fit: LensFit, max_brightness: Image | None, force: bool = False) -> LensQuality:
    """Cross-validate the fit of camera `name`, and warn of what is doubtful.

    Raises UnsolvableError if the views do not determine the lens, unless `force` makes that a warning too.
    """
    sightings = fit.factors.sightings[fit.factors.indices]
    views = len(distinct_frames(sightings, min_count=0))
    with _overridable(name, force):
        check_view_count(views)
        _check_tilt(fit)
    folds = time_folds(sightings.frames)
    states = leave_one_fold_out(fit.solution, folds, replace(STOP, max_iterations=SETTINGS.fold_iterations))
    held_out = [_held_out(fit.factors.subset(folds == fold), state) for fold, state in enumerate(states)]
    fold_lenses = [state.lenses[0] for state in states]
    marginal = global_covariance(fit.solution, "lenses")
    jackknife = jackknife_covariance(np.array([lens.parameters for lens in fold_lenses]))
    grid = CoverageGrid.of(fit.lens, fit.residuals.pixels, max_brightness)
    quality = LensQuality(
        fit,
        views,
        residual_rms(*held_out),
        np.sqrt(np.maximum(marginal.diagonal(), jackknife.diagonal())),
        _focal_sigma(fit.lens, marginal, fold_lenses),
        grid,
        _pixel_sigmas(fit.lens, marginal, fold_lenses, grid),
    )
    with _overridable(name, force):
        _check_quality(name, quality)
    return quality


def _held_out(factors: BoardFactors, state: State) -> Residuals:
    """The residuals of sightings that `state` was solved without, after fitting only their frames."""
    stop = replace(STOP, max_iterations=SETTINGS.held_out_iterations)
    return camera_residuals(factors, solve(Problem(state, {"world_from_rig": True}, [factors]), stop).state)


def _focal_sigma(lens: Lens, covariance: Floats, fold_lenses: Sequence[Lens]) -> float:
    """The relative sigma of the focal length on the axis, which in some models is no single parameter."""
    right, left = lens.parameter_jacobian([[0.01, 0, 1], [-0.01, 0, 1]])[:, 0]
    gradient = (right - left) / 0.02
    jackknife = jackknife_covariance(np.array([[other.focal] for other in fold_lenses]))[0, 0]
    return float(np.sqrt(max(gradient @ covariance @ gradient, jackknife)) / lens.focal)


def _pixel_sigmas(lens: Lens, covariance: Floats, fold_lenses: Sequence[Lens], grid: CoverageGrid) -> Floats:
    """The projection's uncertainty (rows, columns) at each cell's centre, as an RMS distance in pixels."""
    rays, covered = grid.flat_rays()
    jacobian = without_rotation(lens, rays, covered, lens.parameter_jacobian(rays))
    marginal = np.einsum("nik,kl,nil->n", jacobian, covariance, jacobian)
    differences = np.array([projection_difference(lens, other, rays, covered) for other in fold_lenses])
    jackknife = differences.var(0).sum(1) * (len(fold_lenses) - 1)
    return np.asarray(np.sqrt(np.fmax(marginal, jackknife)).reshape(grid.counts.shape))


@contextmanager
def _overridable(name: str, force: bool) -> Iterator[None]:
    """Turn a refusal into a warning if `force`, and otherwise mention that option."""
    try:
        yield
    except UnsolvableError as error:
        if not force:
            raise UnsolvableError(f"{error} {_FORCE_ADVICE}") from error
        warn("lens_forced", f"{name}: this lens is not to be trusted, however well it fits. {error}")


def _check_tilt(fit: LensFit) -> None:
    """Parallel planes all give the same constraints, though with noise the covariance does not show that."""
    normals = fit.factors.camera_from_nominal(fit.solution.state)[:, :3, 2]
    mean_axis = np.linalg.svd(normals, full_matrices=False)[2][0]
    tilt_range = 2 * np.percentile(np.arccos(np.abs(normals @ mean_axis).clip(0, 1)), 90)
    if tilt_range < LENSES.min_tilt_rad:
        raise UnsolvableError(
            f"The board's tilt to the camera varies by only {np.degrees(tilt_range):.1f} degrees, which "
            f"cannot tell the focal length from the distance. {FILMING_ADVICE}"
        )


def _check_quality(name: str, quality: LensQuality) -> None:
    fit, grid = quality.fit, quality.grid
    pixel_scale = max(max(fit.lens.known_size) / SETTINGS.reference_width_px, 1)
    poor_fit = (
        f"The {fit.lens.model} lens misses the boards by {fit.rms:.2f} px RMS. Check that the board is flat "
        "and as described; fix zoom, focus and stabilisation; move slowly; or choose another --model."
    )
    weak_focal = (
        f"These views leave the focal length uncertain by {quality.focal_sigma:.1%}. {FILMING_ADVICE}"
    )
    if not fit.rms < SETTINGS.max_rms_px * pixel_scale:
        raise UnsolvableError(poor_fit)
    if not quality.focal_sigma < LENSES.max_focal_sigma:
        raise UnsolvableError(weak_focal)
    if fit.rms > SETTINGS.warn_rms_px * pixel_scale:
        warn("lens_fits_poorly", f"{name}: {poor_fit}")
    if quality.focal_sigma > LENSES.warn_focal_sigma:
        warn("focal_length_uncertain", f"{name}: {weak_focal}")
    if grid.coverage < SETTINGS.warn_coverage:
        warn(
            "low_lens_coverage",
            f"{name}: Boards covered only {grid.coverage:.0%} of the image, and the lens is a guess "
            "elsewhere. Film them at the edges and in the corners.",
        )
    max_sigma = SETTINGS.warn_pixel_sigma_px * pixel_scale
    uncertain_share = float((~(quality.pixel_sigmas[grid.lit] < max_sigma)).mean())
    if uncertain_share > SETTINGS.warn_uncertain_share:
        warn(
            "lens_uncertain_in_places",
            f"{name}: In {uncertain_share:.0%} of the image the lens is uncertain by over {max_sigma:.0f} "
            "px, or has no ray. The report shows where to film.",
        )
