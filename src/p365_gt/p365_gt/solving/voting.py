"""The choices that least squares cannot make: which PnP solution, which place, and which sightings to drop.

Frames vote with the map fixed, and boards with the frames fixed.
"""

from dataclasses import dataclass

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Bools, Floats, Ints
from p365_gt.observations.indexing import identities, run_offsets
from p365_gt.observations.pose_hypotheses import PoseHypotheses, PoseObservations, fit_pose_hypotheses
from p365_gt.observations.reprojection import ALL_POINTS, linearise_sightings
from p365_gt.solving.problem import AGREE, GATE, HARMLESS, KNEE, Estimate, Problem, chunks, scaled

_ROUGH = 0.002  # rad: the slack that a map straight from the pose graph is given
_ROUGH_POINTS = 12
_CHUNK = 2000  # frames


@dataclass(frozen=True, eq=False)
class FrameVote:
    """For each of `frames`: the best pose, the best other one, and how much worse that is (inf if none)."""

    frames: Ints
    world_from_rig: Floats
    rivals: Floats
    margins: Floats


def _chi_terms(
    problem: Problem, estimate: Estimate, which: Ints, rough: bool = False
) -> tuple[Floats, Floats]:
    """The weights and floors that turn these sightings' costs into chi-squares."""
    seen = problem.sightings
    least = seen.counts[which] * HARMLESS**2 / GATE
    variances = np.maximum(estimate.variance_factor * problem.sigmas[which] ** 2, least)
    if rough:
        focals = np.array([lens.focal for lens in estimate.lenses])[seen.cameras[which]]
        variances += seen.counts[which] * (_ROUGH * focals) ** 2
    return 1 / variances, seen.costs[which, 0]


def options(problem: Problem, estimate: Estimate, which: Ints) -> tuple[Ints, Ints]:
    """Every pairing of one of these sightings with a place that its board may have in that frame."""
    order = np.argsort(estimate.place_boards, kind="stable")
    boards = problem.sightings.boards[which]
    low, high = (np.searchsorted(estimate.place_boards[order], boards, side) for side in ("left", "right"))
    counts = high - low
    sightings = np.repeat(which, counts)
    places = order[np.arange(counts.sum()) + np.repeat(low - np.cumsum(counts) + counts, counts)]
    first, last = np.array([(place.first, place.last) for place in estimate.places])[places].T
    frames = problem.sightings.frames[sightings]
    possible = ((first <= frames) & (frames <= last)) | (frames >= problem.main_frames)
    return sightings[possible], places[possible]


def _vote(
    problem: Problem,
    estimate: Estimate,
    which: Ints,
    groups: Ints,
    ends: tuple[Floats, Floats],
    present: Floats,
    rough: bool,
) -> PoseHypotheses:
    """`present` is each group's link so far, or NaN. All transforms are in nominal board units."""
    starts, seeds = run_offsets(groups)[:-1], np.full((len(which), 3, 4, 4), np.nan)
    seeds[starts, 0] = ends[0][starts] @ present @ ends[1][starts]
    seeds[:, 1:] = problem.own_poses(which, estimate.variance_factor)
    observed = problem.sightings.packed(estimate.lenses, np.inf if rough else problem.point_knee)
    members = PoseObservations(which, *ends, *_chi_terms(problem, estimate, which, rough))
    gates = np.where(problem.lone[which], GATE / 4, GATE)  # a lone marker loses a vote of one against one
    if rough:
        return fit_pose_hypotheses(observed, members, groups, seeds, AGREE / 10, gates / 10, _ROUGH_POINTS)
    return fit_pose_hypotheses(observed, members, groups, seeds, KNEE, gates, ALL_POINTS)


def vote_on_frames(problem: Problem, estimate: Estimate, frames: Ints, rough: bool = False) -> FrameVote:
    """Poses for those of `frames` that see a placed board."""
    seen, parts = problem.sightings, []
    for start in range(0, max(len(frames), 1), _CHUNK):
        which, places = options(
            problem, estimate, np.flatnonzero(np.isin(seen.frames, frames[start : start + _CHUNK]))
        )
        posed, shrink = np.unique(seen.frames[which]), 1 / estimate.scale
        ends = (
            scaled(estimate.camera_from_rig[seen.cameras[which]], shrink),
            scaled(estimate.world_from_place[places], shrink),
        )
        present = scaled(poses.invert(estimate.world_from_rig[posed]), shrink)
        found = _vote(problem, estimate, which, seen.frames[which], ends, present, rough)
        best, rivals = (
            poses.invert(scaled(links, estimate.scale)) for links in (found.best, found.second_best)
        )
        parts.append((posed, best, rivals, found.second_costs - found.best_costs))
    return FrameVote(*(np.concatenate(column) for column in zip(*parts, strict=True)))


def vote_on_places(
    problem: Problem, estimate: Estimate, which: Ints, groups: Ints, present: Floats, rough: bool = False
) -> PoseHypotheses:
    """A `world_from_board` for each run of `groups`, from sightings in posed frames."""
    seen, shrink = problem.sightings, 1 / estimate.scale
    rig_from_world = poses.invert(estimate.world_from_rig[seen.frames[which]])
    ends = (
        scaled(estimate.camera_from_rig[seen.cameras[which]] @ rig_from_world, shrink),
        identities(len(which)),
    )
    found = _vote(problem, estimate, which, groups, ends, scaled(present, shrink), rough)
    links, rivals = scaled(found.best, estimate.scale), scaled(found.second_best, estimate.scale)
    return PoseHypotheses(links, rivals, found.best_costs, found.second_costs, found.chi2)


def assign(problem: Problem, estimate: Estimate, among: Bools | None = None, rough: bool = False) -> Floats:
    """Give each sighting (`among` these) the place that explains it best, or none. Returns its chi-square."""
    seen = problem.sightings
    chosen = np.arange(len(seen)) if among is None else np.flatnonzero(among)
    estimate.assigned[chosen] = -1
    which, places = options(
        problem, estimate, chosen[~np.isnan(estimate.world_from_rig[seen.frames[chosen], 0, 0])]
    )
    chi = misfits(problem, estimate, which, places, rough)
    order = np.argsort(-chi)
    order = order[chi[order] < GATE]
    estimate.assigned[which[order]] = places[order]  # the last assignment, the best, stays
    best = np.full(len(seen), np.inf)
    np.minimum.at(best, which, chi)
    return best


def misfits(problem: Problem, estimate: Estimate, which: Ints, places: Ints, rough: bool = False) -> Floats:
    """The chi-square of each of these sightings, in posed frames, if it shows that place."""
    seen = problem.sightings
    observed, chi = seen.packed(estimate.lenses, problem.point_knee), np.empty(len(which))
    for rows in chunks(len(which)):
        part, world_from_board = which[rows], estimate.world_from_place[places[rows]]
        rig_from_board = poses.invert(estimate.world_from_rig[seen.frames[part]]) @ world_from_board
        camera_from_board = estimate.camera_from_rig[seen.cameras[part]] @ rig_from_board
        _, costs, squares = linearise_sightings(observed, part, scaled(camera_from_board, 1 / estimate.scale))
        weights, floors = _chi_terms(problem, estimate, part, rough)
        chi[rows] = weights * ((squares if rough else costs) - floors)
    return chi
