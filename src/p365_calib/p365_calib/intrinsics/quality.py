"""How well a lens is known: its held-out error and its uncertainty, and whether those are acceptable."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace

import numpy as np

from p365_calib.intrinsics import SETTINGS
from p365_calib.intrinsics.refinement import Bundle, refine
from p365_calib.results import CoverageGrid, time_folds
from p365_core.geometry.arrays import Floats, Image
from p365_core.runtime.errors import UnsolvableError
from p365_core.runtime.warnings import warn
from p365_core.sensors.lens import Lens
from p365_core.sensors.rig import Camera
from p365_core.targets.board import BoardSet
from p365_gt.estimator.covariance import global_covariance, leave_one_fold_out
from p365_gt.estimator.factors.boards import SHAPE_BLOCKS, BoardFactors
from p365_gt.estimator.optimiser import solve
from p365_gt.estimator.problem import Problem
from p365_gt.estimator.state import State
from p365_gt.mapping.model.constraints import SiteConstraints
from p365_gt.mapping.model.residuals import Residuals, camera_residuals, residual_rms
from p365_gt.pipeline.lenses.fitting import (
    FILMING_ADVICE,
    STOP,
    LensFit,
    adjust_lens,
    check_view_count,
    distinct_frames,
)
from p365_gt.pipeline.lenses.models import off_axis_angles, other_starts, without_rotation
from p365_gt.pipeline.lenses.settings import SETTINGS as LENSES

_FORCE_ADVICE = "To write the best fit anyway, with a warning not to trust it, add --force."


@dataclass(frozen=True, eq=False)
class LensQuality:
    """A fit with its figures. `camera` has the lens, and its covariance."""

    camera: Camera
    fit: LensFit
    freed: list[str]  # the names of the parts that were solved beside the lens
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


def assess_lens(
    camera: Camera,
    fit: LensFit,
    boards: BoardSet,
    max_brightness: Image | None,
    held: Collection[str],
    force: bool,
) -> LensQuality:
    """Refine a lens's fit with the boards' shapes, cross-validate it, and warn of what is doubtful.

    `held` names blocks of the state. Raises UnsolvableError if the views do not determine the lens, unless
    `force` makes that a warning too.
    """
    name, sightings = camera.name, fit.factors.sightings[fit.factors.indices]
    views = len(distinct_frames(sightings, min_count=0))
    with _overridable(name, force):
        check_view_count(views)
        _check_tilt(fit)
    if views < LENSES.min_views:  # held-out stretches repeat those views, so any shape would be predicted
        held = {*held, *SHAPE_BLOCKS}
    fit, *rivals = _best_minima(fit)
    refined = refine(
        Bundle.of(fit.solution.problem, [camera.with_lens(fit.lens)], boards, SiteConstraints()), held
    )
    fit, covariance = LensFit(refined.solution), refined.covariance("lenses", 0)
    folds = time_folds(sightings.frames)
    states = leave_one_fold_out(fit.solution, folds, replace(STOP, max_iterations=SETTINGS.fold_iterations))
    held_out = [_held_out(fit.factors.subset(folds == fold), state) for fold, state in enumerate(states)]
    apart = (
        np.reshape([rival.lens.parameters for rival in rivals], (-1, len(covariance))) - fit.lens.parameters
    )
    grid = CoverageGrid.of(fit.lens, fit.residuals.pixels, max_brightness)
    quality = LensQuality(
        refined.applied_to(camera, 0),
        fit,
        refined.part_names(0),
        views,
        residual_rms(*held_out),
        np.sqrt(covariance.diagonal() + np.square(apart).max(0, initial=0)),
        _focal_sigma(fit.lens, covariance),
        grid,
        _pixel_sigmas(fit.lens, covariance, grid),
    )
    with _overridable(name, force):
        _check_quality(name, quality)
    return quality


def _held_out(factors: BoardFactors, state: State) -> Residuals:
    """The residuals of sightings that `state` was solved without, after fitting only their frames."""
    stop = replace(STOP, max_iterations=SETTINGS.held_out_iterations)
    return camera_residuals(factors, solve(Problem(state, {"world_from_rig": True}, [factors]), stop).state)


def _best_minima(fit: LensFit) -> list[LensFit]:
    """The best fit from any of the model's starts, and then the other minima that fit about as well.

    Those have nearly the same image and very different parameters, which no covariance can express.
    """
    fits = [fit]
    for lens in other_starts(fit.lens, fit.rays):
        with suppress(UnsolvableError):
            fits.append(adjust_lens(fit.factors, replace(fit.solution.state, lenses=[lens])))
    if len(fits) == 1:
        return fits
    costs = (
        np.array([each.solution.squares(each.factors).sum() for each in fits]) / fit.factors.variance_factor
    )
    order = np.argsort(costs)
    best, *others = (fits[index] for index in order if costs[index] < costs.min() + SETTINGS.rival_chi2)
    sigmas = np.sqrt(global_covariance(best.solution, "lenses").diagonal())
    return [
        best,
        *(e for e in others if (np.abs(np.subtract(e.lens.parameters, best.lens.parameters)) > sigmas).any()),
    ]


def _focal_sigma(lens: Lens, covariance: Floats) -> float:
    """The relative sigma of the focal length on the axis, which in some models is no single parameter."""
    right, left = lens.parameter_jacobian([[0.01, 0, 1], [-0.01, 0, 1]])[:, 0]
    gradient = (right - left) / 0.02
    return float(np.sqrt(gradient @ covariance @ gradient) / lens.focal)


def _pixel_sigmas(lens: Lens, covariance: Floats, grid: CoverageGrid) -> Floats:
    """The projection's uncertainty (rows, columns) at each cell's centre, as an RMS distance in pixels."""
    rays, covered = grid.flat_rays()
    jacobian = without_rotation(lens, rays, covered, lens.parameter_jacobian(rays))
    variances = np.einsum("nik,kl,nil->n", jacobian, covariance, jacobian)
    return np.asarray(np.sqrt(variances).reshape(grid.counts.shape))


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
