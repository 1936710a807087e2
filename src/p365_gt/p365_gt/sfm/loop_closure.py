"""Loop closure, with a test of each loop against the open map.

Two places may look the same. But the map from neighbouring keyframes alone already knows where each place
is, up to its drift, so a loop that needs a larger correction than drift is false.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pycolmap

from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats, Ints
from p365_core.runtime.warnings import warn
from p365_gt.estimator.factors.priors import RelativePoseFactors
from p365_gt.estimator.optimiser import Solution
from p365_gt.observations.indexing import connected_labels
from p365_gt.sfm.colmap import to_rigid3d, view_cameras
from p365_gt.sfm.features.keyframes import Keyframes
from p365_gt.sfm.features.matching import KeyframePair, from_rigid3d
from p365_gt.sfm.localisation import solve_ray_pnp
from p365_gt.sfm.model import SparseModel, adjust
from p365_gt.sfm.settings import SETTINGS

_SIGMAS = np.array([SETTINGS.loop_sigma_rad, SETTINGS.loop_sigma_m])


@dataclass(frozen=True, eq=False)
class LoopConstraint:
    """The measured relative pose of two keyframes."""

    first: int
    second: int
    first_from_second: Floats
    same_points: Ints  # (m, 2): a point of the first keyframe, and its duplicate in the second


@dataclass(frozen=True)
class LoopSummary:
    """How many loops were closed and rejected, and what closing them cost."""

    closed: int = 0
    rejected: int = 0
    chi2_increase: float = 0.0  # per degree of freedom: about 1 if the features' noise explains the drift


def close_loops(
    model: SparseModel, keyframes: Keyframes, pairs: Sequence[KeyframePair]
) -> tuple[SparseModel, LoopSummary]:
    """Close the true loops among the pairs, and merge their points. `model` is adjusted and room-sized."""
    candidates = [loop for pair in pairs if pair.is_loop and (loop := _measure_loop(model, keyframes, pair))]
    loops, closed = _consistent_loops(model, [loop for loop in candidates if _within_drift(model, loop)])
    if rejected := len(candidates) - len(loops):
        warn(
            "loops_rejected",
            f"{rejected} of {len(candidates)} loops were left open: their two ends look alike, but the walk "
            "between them does not lead back. If it did, check the calibration.",
        )
    if not loops:
        return model, LoopSummary(0, rejected)
    visits = _factors(loops).frames // SETTINGS.visit_keyframes
    before, after = (Solution.at_start(each.problem()).cost for each in (model, closed))
    chi2_increase = (after - before) / (6 * len(np.unique(visits, axis=0)))
    if chi2_increase > SETTINGS.max_chi2_increase:
        warn(
            "large_drift",
            f"The map drifted {math.sqrt(chi2_increase):.0f} times as far as the features' noise explains "
            "before it closed its loops, and its sigmas are raised to match. Check the calibration, and the "
            "readout time.",
        )
    return _merge_points(closed, loops).converged(1), LoopSummary(len(loops), rejected, chi2_increase)


def _measure_loop(model: SparseModel, keyframes: Keyframes, pair: KeyframePair) -> LoopConstraint | None:
    """Localise the second keyframe among the first one's points, by generalised PnP in RANSAC."""
    first_points = model.observations.points_of(pair.first, pair.matches[:, 0])
    rows, first_points = pair.matches[first_points >= 0, 1], first_points[first_points >= 0]
    if len(rows) < SETTINGS.min_loop_inliers or pair.second not in model.posed:
        return None
    features, panorama = keyframes[pair.second].features, keyframes.panorama
    options = pycolmap.RANSACOptions(
        max_error=SETTINGS.max_loop_error_px, min_num_trials=30, max_num_trials=500, random_seed=0
    )
    found = pycolmap.estimate_generalized_absolute_pose(
        features.keypoints[rows] + 0.5,
        model.points[first_points],
        features.views[rows].tolist(),
        list(map(to_rigid3d, poses.invert(panorama.rig_from_view))),
        view_cameras(panorama),
        options,
    )
    needed = max(SETTINGS.min_loop_inliers, SETTINGS.min_loop_inlier_fraction * len(rows))
    if found is None or found["num_inliers"] < needed:
        return None
    rows, first_points = rows[found["inlier_mask"]], first_points[found["inlier_mask"]]
    if (np.bincount(features.views[rows]) >= SETTINGS.min_view_inliers).sum() < SETTINGS.min_loop_views:
        return None

    start, rays = poses.invert(from_rigid3d(found["rig_from_world"])), keyframes.rays(pair.second)[rows]
    fit = solve_ray_pnp(
        start[None], model.points[first_points], model.centres[features.cameras[rows]], rays[None]
    )
    first_from_second = poses.invert(model.world_from_rig[pair.first]) @ fit.world_from_rig[0]
    second_points = model.observations.points_of(pair.second, rows)
    same_points = np.column_stack([first_points, second_points])[second_points >= 0]
    return LoopConstraint(pair.first, pair.second, first_from_second, same_points)


def _factors(loops: Sequence[LoopConstraint]) -> RelativePoseFactors:
    keyframes = np.array([(loop.first, loop.second) for loop in loops])
    first_from_second = np.array([loop.first_from_second for loop in loops])
    return RelativePoseFactors(keyframes, first_from_second, np.repeat(_SIGMAS, 3))


def _within_drift(model: SparseModel, loop: LoopConstraint) -> bool:
    """Whether drift over the distance walked can explain the loop's residual in the open map."""
    between = model.posed[(model.posed >= loop.first) & (model.posed <= loop.second)]
    walked = np.linalg.norm(np.diff(model.world_from_rig[between, :3, 3], axis=0), axis=1).sum()
    in_sigmas = np.linalg.norm(_factors([loop]).linearise(model, ()).residuals.reshape(2, 3), axis=1)
    angle, distance = (in_sigmas - SETTINGS.drift_margin_sigmas) * _SIGMAS
    max_distance = np.interp(walked, SETTINGS.walked_m, SETTINGS.max_drift_m)
    max_angle = math.radians(np.interp(walked, SETTINGS.walked_m, SETTINGS.max_drift_deg))
    return bool(distance < max_distance and angle < max_angle)


def _consistent_loops(
    model: SparseModel, loops: list[LoopConstraint]
) -> tuple[list[LoopConstraint], SparseModel]:
    """Drop the worst loops until the rest can all hold. Returns those, and the model adjusted to them."""
    for _ in range(SETTINGS.max_loop_rounds):
        if not loops:
            break
        factors = _factors(loops)
        closed = adjust(model.problem([factors])).state
        errors = np.linalg.norm(factors.linearise(closed, ()).residuals, axis=1)
        if errors.max() < SETTINGS.loop_outlier_sigmas:
            return loops, closed
        threshold = max(SETTINGS.loop_outlier_sigmas, SETTINGS.loop_rejection_fraction * errors.max())
        loops = [loop for loop, error in zip(loops, errors, strict=True) if error < threshold]
    return [], model


def _merge_points(model: SparseModel, loops: Sequence[LoopConstraint]) -> SparseModel:
    """Join the tracks of the points that were mapped on both visits."""
    same_points = np.concatenate([loop.same_points for loop in loops])
    labels = connected_labels(len(model.points), same_points[:, 0], same_points[:, 1])
    observations = replace(model.observations, points=labels[model.observations.points])
    return replace(model, observations=observations).pruned()
