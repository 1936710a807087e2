"""Hypothesis selection: frames choose their poses with the map fixed, and boards with the frames fixed.

Each choice is a robust multi-start fit from the sightings' own PnP solutions. With `rough`, the map is
straight from a pose graph: more noise is allowed, fewer points are used, and the thresholds are tighter to
match.
"""

from dataclasses import dataclass

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Bools, Floats, Ints
from p365_gt.estimator.factors.boards import SIGHTING_LOSS
from p365_gt.estimator.state import scaled
from p365_gt.mapping.model.estimate import MapEstimate
from p365_gt.mapping.model.observations import MapObservations
from p365_gt.mapping.settings import SETTINGS
from p365_gt.observations.indexing import chunks, identities, run_offsets
from p365_gt.observations.pose_hypotheses import PoseHypotheses, PoseObservations, fit_pose_hypotheses
from p365_gt.observations.reprojection import linearise_sightings

_CHUNK_FRAMES = 2000


@dataclass(frozen=True, eq=False)
class FramePoses:
    """For each of `frames`: the best pose, the best other one, and its chi-square margin (inf if none)."""

    frames: Ints
    world_from_rig: Floats
    second_best: Floats
    margins: Floats


def candidate_instances(observed: MapObservations, estimate: MapEstimate, indices: Ints) -> tuple[Ints, Ints]:
    """Every pair of one of these sightings and an instance that its board may have in that frame."""
    order = np.argsort(estimate.instance_boards, kind="stable")
    sorted_boards, boards = estimate.instance_boards[order], observed.sightings.boards[indices]
    low = np.searchsorted(sorted_boards, boards, "left")
    counts = np.searchsorted(sorted_boards, boards, "right") - low
    sightings = np.repeat(indices, counts)
    instances = order[np.arange(counts.sum()) + np.repeat(low - np.cumsum(counts) + counts, counts)]
    first, last = np.array([(each.first, each.last) for each in estimate.instances])[instances].T
    frames = observed.sightings.frames[sightings]
    possible = ((first <= frames) & (frames <= last)) | (frames >= observed.main_frames)
    return sightings[possible], instances[possible]


def select_frame_poses(
    observed: MapObservations, estimate: MapEstimate, frames: Ints, rough: bool = False
) -> FramePoses:
    """Pose those of `frames` that see a mapped board. The estimate is not changed."""
    sightings, parts = observed.sightings, []
    for rows in chunks(max(len(frames), 1), _CHUNK_FRAMES):
        in_chunk = np.flatnonzero(np.isin(sightings.frames, frames[rows]))
        indices, instances = candidate_instances(observed, estimate, in_chunk)
        posed = np.unique(sightings.frames[indices])
        before, after = (
            estimate.camera_from_rig[sightings.cameras[indices]],
            estimate.world_from_board[instances],
        )
        rig_from_world = poses.invert(estimate.world_from_rig[posed])
        found = _fit(
            observed, estimate, indices, sightings.frames[indices], before, after, rig_from_world, rough
        )
        parts.append((posed, poses.invert(found.best), poses.invert(found.second_best), found.margins))
    return FramePoses(*(np.concatenate(column) for column in zip(*parts, strict=True)))


def select_board_poses(
    observed: MapObservations,
    estimate: MapEstimate,
    indices: Ints,
    groups: Ints,
    current: Floats | None = None,
    rough: bool = False,
) -> PoseHypotheses:
    """A `world_from_board` for each run of equal `groups`, from the sightings `indices` in posed frames.

    `current` (groups, 4, 4) are further seeds.
    """
    sightings = observed.sightings
    rig_from_world = poses.invert(estimate.world_from_rig[sightings.frames[indices]])
    camera_from_world = estimate.camera_from_rig[sightings.cameras[indices]] @ rig_from_world
    current = np.full((len(run_offsets(groups)) - 1, 4, 4), np.nan) if current is None else current
    return _fit(
        observed, estimate, indices, groups, camera_from_world, identities(len(indices)), current, rough
    )


def _fit(
    observed: MapObservations,
    estimate: MapEstimate,
    indices: Ints,
    groups: Ints,
    before: Floats,
    after: Floats,
    current: Floats,
    rough: bool,
) -> PoseHypotheses:
    """`fit_pose_hypotheses` in metres. The kernel works in the units of a nominal board."""
    before, after, current = (scaled(each, 1 / estimate.print_scale) for each in (before, after, current))
    starts, seeds = run_offsets(groups)[:-1], np.full((len(indices), 3, 4, 4), np.nan)
    seeds[starts, 0] = before[starts] @ current @ after[starts]
    seeds[:, 1:] = observed.pnp_poses(indices, estimate.variance_factor)
    packed = observed.sightings.packed(estimate.lenses, np.inf if rough else observed.point_loss_scale_px)
    weights, min_costs = (
        _inverse_variances(observed, estimate, indices, rough),
        observed.sightings.costs[indices, 0],
    )
    observations = PoseObservations(indices, before, after, weights, min_costs)
    # A lone marker's cost is capped lower, so that it loses against one sound board.
    outlier_chi2 = SETTINGS.outlier_chi2 / np.where(observed.is_lone_marker[indices], 4, 1)
    if rough:
        found = fit_pose_hypotheses(
            packed,
            observations,
            groups,
            seeds,
            SETTINGS.inlier_chi2 / 10,
            outlier_chi2 / 10,
            SETTINGS.rough_points,
        )
    else:
        found = fit_pose_hypotheses(
            packed, observations, groups, seeds, SIGHTING_LOSS.scale_chi2, outlier_chi2
        )
    best, second_best = (
        scaled(found.best, estimate.print_scale),
        scaled(found.second_best, estimate.print_scale),
    )
    return PoseHypotheses(best, second_best, found.best_costs, found.second_costs, found.chi2)


def _inverse_variances(
    observed: MapObservations, estimate: MapEstimate, indices: Ints, rough: bool
) -> Floats:
    """The weights (n,), per px^2, that turn these sightings' excess costs into chi-squares."""
    counts = observed.sightings.counts[indices]
    floors = counts * SETTINGS.min_outlier_px**2 / SETTINGS.outlier_chi2
    variances = np.maximum(estimate.variance_factor * observed.sigmas[indices] ** 2, floors)
    if rough:
        focals = np.array([lens.focal for lens in estimate.lenses])[observed.sightings.cameras[indices]]
        variances += counts * (SETTINGS.rough_sigma_rad * focals) ** 2
    return np.asarray(1 / variances)


def association_chi2(
    observed: MapObservations, estimate: MapEstimate, indices: Ints, instances: Ints, rough: bool = False
) -> Floats:
    """The chi-square (n,) of each of these sightings, in posed frames, if it shows that instance."""
    sightings, chi2 = observed.sightings, np.empty(len(indices))
    packed = sightings.packed(estimate.lenses, observed.point_loss_scale_px)
    for rows in chunks(len(indices)):
        part, world_from_board = indices[rows], estimate.world_from_board[instances[rows]]
        rig_from_board = poses.invert(estimate.world_from_rig[sightings.frames[part]]) @ world_from_board
        camera_from_board = estimate.camera_from_rig[sightings.cameras[part]] @ rig_from_board
        _, costs, squares = linearise_sightings(
            packed, part, scaled(camera_from_board, 1 / estimate.print_scale)
        )
        excess = (squares if rough else costs) - sightings.costs[part, 0]
        chi2[rows] = excess * _inverse_variances(observed, estimate, part, rough)
    return chi2


def assign(
    observed: MapObservations, estimate: MapEstimate, among: Bools | None = None, rough: bool = False
) -> Floats:
    """Assign each sighting (`among` these) to the instance that explains it best, or reject it as an outlier.

    Returns each sighting's least chi-square, which is inf where it was not tested.
    """
    sightings = observed.sightings
    chosen = np.arange(len(sightings)) if among is None else np.flatnonzero(among)
    estimate.assigned[chosen] = -1
    is_posed = ~np.isnan(estimate.world_from_rig[sightings.frames[chosen], 0, 0])
    indices, instances = candidate_instances(observed, estimate, chosen[is_posed])
    chi2 = association_chi2(observed, estimate, indices, instances, rough)
    worst_first = np.argsort(-chi2)
    inliers = worst_first[chi2[worst_first] < SETTINGS.outlier_chi2]
    estimate.assigned[indices[inliers]] = instances[inliers]  # the last assignment, the best, stays
    least = np.full(len(sightings), np.inf)
    np.minimum.at(least, indices, chi2)
    return least
