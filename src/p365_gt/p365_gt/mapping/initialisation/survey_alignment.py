"""Aligning control points, as the images alone place them, with their surveyed positions."""

from dataclasses import dataclass

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats, Ints
from p365_core.runtime.errors import InputError
from p365_gt.mapping.model.constraints import ControlPoints
from p365_gt.mapping.settings import SETTINGS

_RANSAC_TRIPLES = 60
_IRLS_STEPS = 5
_MIN_RATIO_SIGMA = 0.02  # of one pair's ratio of lengths, since the pairs share their errors
_UNITS = {"millimetres": 1000.0, "centimetres": 100.0, "inches": 1 / 0.0254, "feet": 1 / 0.3048}


@dataclass(frozen=True, eq=False)
class LocalPoints:
    """The control points `rows`, at `points` (n, 3) with `covariances` (n, 3, 3), in a local frame."""

    rows: Ints
    points: Floats
    covariances: Floats


@dataclass(frozen=True, eq=False)
class SurveyAlignment:
    """`inliers` are rows of the control points.

    `rotation_sigma` (rad) is about the axis that they fix least.
    """

    world_from_local: Floats
    inliers: Ints
    cost: float
    rotation_sigma: float


def align_to_survey(
    local: LocalPoints, control: ControlPoints, scale: float, mirrored: bool = False
) -> SurveyAlignment:
    """The rigid fit of three or more local points, times `scale`, to the survey or to its mirror image.

    RANSAC on triples gives the start, and Gauss-Newton with Geman-McClure weights refines it.
    """
    points, surveyed = scale * local.points, control.positions[local.rows] * [-1 if mirrored else 1, 1, 1]
    covariances = local.covariances + control.sigmas[local.rows, None, None] ** 2 * np.eye(3)
    local_from_world = _best_triple(points, surveyed, np.einsum("nii->n", covariances))
    whitening, outlier_chi2 = np.linalg.inv(np.linalg.cholesky(covariances)), SETTINGS.alignment_outlier_chi2
    for step in range(_IRLS_STEPS + 1):
        predicted = poses.transform(local_from_world, surveyed)
        residuals = (whitening @ (predicted - points)[..., None])[..., 0]
        chi2 = (residuals**2).sum(1)
        jacobians = np.concatenate([-whitening @ poses.skew(predicted), whitening], 2)
        weighted = jacobians / (1 + chi2[:, None, None] / outlier_chi2) ** 2
        covariance = np.linalg.inv(
            np.einsum("nij,nik->jk", weighted, jacobians) + np.diag([1.0] * 3 + [1e-6] * 3)
        )
        if step < _IRLS_STEPS:
            local_from_world = (
                poses.exp(-covariance @ np.einsum("nij,ni->j", weighted, residuals)) @ local_from_world
            )
    rotation_sigma = float(np.sqrt(np.linalg.eigvalsh(covariance[:3, :3])[-1]))
    cost = float(np.minimum(chi2, outlier_chi2).sum())
    return SurveyAlignment(
        poses.invert(local_from_world), local.rows[chi2 < outlier_chi2], cost, rotation_sigma
    )


def reliable_alignment(local: LocalPoints, control: ControlPoints, scale: float) -> SurveyAlignment | None:
    """`align_to_survey`, or None unless most points are inliers and those are not in a line."""
    if not control.fix_a_frame(local.rows):
        return None
    found = align_to_survey(local, control, scale)
    return found if 2 * len(found.inliers) > len(local.rows) and control.fix_a_frame(found.inliers) else None


def _best_triple(points: Floats, surveyed: Floats, variances: Floats) -> Floats:
    """Of the `local_from_world` that random triples give (Kabsch), the one with the least Cauchy cost."""
    triples = np.random.default_rng(0).random((_RANSAC_TRIPLES, len(points))).argsort(1)[:, :3]
    in_local, in_world = points[triples], surveyed[triples]
    local_means, world_means = in_local.mean(1, keepdims=True), in_world.mean(1, keepdims=True)
    rotations = poses.nearest_rotation((in_local - local_means).swapaxes(1, 2) @ (in_world - world_means))
    fits = poses.compose(rotations, (local_means - world_means @ rotations.swapaxes(1, 2))[:, 0])
    chi2 = ((poses.transform(fits, surveyed) - points) ** 2).sum(2) / variances
    return np.asarray(fits[np.log1p(chi2).sum(1).argmin()])


def survey_scale(groups: list[LocalPoints], control: ControlPoints) -> float:
    """The weighted median of the surveyed lengths over those in the images; 1 unless it clearly differs.

    Raises InputError if it is too far from 1 for an error of printing.
    """
    ratios, sigmas = np.hstack([np.empty((2, 0)), *(_length_ratios(local, control) for local in groups)])
    if not len(ratios):
        return 1.0
    order = np.argsort(ratios)
    weights = np.cumsum(np.maximum(sigmas[order], _MIN_RATIO_SIGMA) ** -2)
    ratio = float(ratios[order][np.searchsorted(weights, weights[-1] / 2)])
    error, sigma, max_error = abs(ratio - 1), float(weights[-1] ** -0.5), SETTINGS.max_survey_scale_error
    if error > np.clip(4 * sigma, max_error, 4 * max_error):
        units = [
            f", as if in {name}" for name, factor in _UNITS.items() if abs(ratio / factor - 1) < max_error
        ]
        cause = f"its lengths are {ratio:.4g} times those in the images{''.join(units)}"
        fix = (
            "Give metres or name the unit in the header, such as x [mm]; check the ids and the marker sizes."
        )
        raise InputError.at(control.source, cause, fix)
    return ratio if error > 3 * sigma else 1.0


def _length_ratios(local: LocalPoints, control: ControlPoints) -> Floats:
    """For each pair of points, the surveyed length over the local one, and its sigma: shape (2, pairs)."""
    first, second = np.triu_indices(len(local.rows), 1)
    in_images, surveyed = (
        np.linalg.norm(points[first] - points[second], axis=1)
        for points in (local.points, control.positions[local.rows])
    )
    variances = np.einsum("nii->n", local.covariances) + control.sigmas[local.rows] ** 2
    return np.asarray([surveyed, np.sqrt(variances[first] + variances[second])] / np.maximum(in_images, 1e-9))


def check_handedness(groups: list[LocalPoints], control: ControlPoints, scale: float) -> bool:
    """Raises InputError for a left-handed survey.

    Returns whether the points can tell, as coplanar ones cannot.
    """
    votes_for_mirror = 0
    for local in (local for local in groups if len(local.rows) > 3):
        proper, mirrored = (align_to_survey(local, control, scale, mirror).cost for mirror in (False, True))
        if abs(proper - mirrored) > SETTINGS.ambiguity_chi2 + min(proper, mirrored) / 2:
            votes_for_mirror += 1 if mirrored < proper else -1
    if votes_for_mirror > 0:
        fix = "Its axes must be right-handed: swap x and y if they are north and east, or negate one axis."
        raise InputError.at(control.source, "the survey is a mirror image of what the cameras see", fix)
    return votes_for_mirror < 0
