"""From a take to the settled estimate."""

from dataclasses import dataclass, replace

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats, Ints
from p365_core.runtime.errors import UnsolvableError
from p365_core.runtime.terminal import progress
from p365_core.targets.board import BoardSet
from p365_gt.knowledge import Knowledge
from p365_gt.observations.grouping import DetectionStats
from p365_gt.observations.sequence import SightingSequence
from p365_gt.observations.sightings import Sightings
from p365_gt.solving.bundle import Adjusted, adjust
from p365_gt.solving.covariance import Covariances, covariances, position_sigmas
from p365_gt.solving.cuts import cut_doubtful_links
from p365_gt.solving.measurements import with_measurements
from p365_gt.solving.noise import make_problem, most_telling_first
from p365_gt.solving.nudges import split_nudged
from p365_gt.solving.priors import Priors
from p365_gt.solving.problem import Z_UP_FROM_BOARD, Estimate, Problem, per_board
from p365_gt.solving.review import Review, Verdict, keep_connected
from p365_gt.solving.start import first_estimate

_MOST_ROUNDS = 16
_MOST_NUDGES = 4
_MOST_SCREENINGS = 10
_LEAST_AGREEMENT = 0.65
_MOST_SWELL = 0.1
_SHAKY = 0.025  # m


@dataclass(frozen=True, eq=False)
class Solved:
    problem: Problem
    priors: Priors
    estimate: Estimate
    verdict: Verdict
    covariances: Covariances
    origin_board: int | None  # None with a saved map or a survey, which brings its own world

    @property
    def wants_smoothing(self) -> bool:
        """Whether, on a surveyed site, some frames see so few tags that their neighbours must steady them."""
        if self.estimate.marks is None:
            return False
        return bool(np.nanmax(position_sigmas(self.covariances.frames)) > _SHAKY)


def solve(take: SightingSequence, boards: BoardSet, knowledge: Knowledge) -> Solved:
    check_layout(take.stats)
    sightings = most_telling_first(boards, without_phantoms(boards, take.sightings))
    if not (sightings.frames < len(take.stamps)).any():
        raise UnsolvableError(
            "No board was found in the recording. Check the dictionary, ids and layout in the boards file, "
            "and that a marker is at least 15 pixels wide."
        )
    problem = make_problem(boards, take.lenses, sightings, take.frame_count, len(take.stamps))
    estimate = _start(problem, take, knowledge)
    keep_connected(problem, estimate)
    lenses = tuple(take.lenses) if knowledge.refine_intrinsics else ()
    priors = Priors(lenses=lenses, frees_scale=knowledge.marks is not None)
    stamps = take.stamps if take.timed else None
    problem, adjusted, verdict = _settle(problem, priors, estimate, stamps)
    if knowledge.distances or knowledge.coplanar:
        priors, estimate = with_measurements(
            boards, priors, adjusted.estimate, knowledge.distances, knowledge.coplanar
        )
        problem, adjusted, verdict = _settle(problem, priors, estimate, stamps)
    if cut_doubtful_links(problem, estimate := adjusted.estimate.copy(), adjusted.linear.chi_squares):
        keep_connected(problem, estimate)
        priors = priors.among(estimate.place_counts > 0)
        adjusted = _adjust(problem, priors, estimate)
    if knowledge.marks:
        adjusted = _screen(problem, priors, adjusted)
        _move_world(adjusted.estimate, poses.compose(np.eye(3), np.median(knowledge.marks.positions, 0)))
    origin = None if knowledge.saved_map or knowledge.marks else _move_origin(adjusted.estimate)
    return Solved(problem, priors, adjusted.estimate, verdict, covariances(problem, priors, adjusted), origin)


def _start(problem: Problem, take: SightingSequence, knowledge: Knowledge) -> Estimate:
    """A survey is solved about its middle, since a map grid's coordinates would use up the digits."""
    if (marks := knowledge.marks) is None:
        return first_estimate(problem, take, knowledge.saved_map)
    from p365_gt.survey.anchoring import anchored_estimate

    centred = replace(marks, positions=marks.positions - np.median(marks.positions, 0))
    return anchored_estimate(problem, take, centred)


def _screen(problem: Problem, priors: Priors, adjusted: Adjusted) -> Adjusted:
    """Test the surveyed points and bundle in turn, until all that are left pass."""
    from p365_gt.survey.screening import screened

    for _ in range(_MOST_SCREENINGS):
        estimate = adjusted.estimate.copy()
        estimate.marks = estimate.marks and screened(priors, adjusted, estimate.marks)
        if estimate.marks is None:
            break
        keep_connected(problem, estimate)
        adjusted = _adjust(problem, priors, estimate)
    return adjusted


def check_layout(stats: DetectionStats) -> None:
    """Parts of a misdescribed board still fit, and would give poses at a wrong scale."""
    if abs(stats.marker_scale_error) > _MOST_SWELL * stats.aligned:
        raise UnsolvableError(
            "For their spacing, the markers do not have the size that the boards file gives. "
            "Measure a marker and the gap or square, and correct the file."
        )
    if stats.agreeing < _LEAST_AGREEMENT * stats.judged:
        raise UnsolvableError(
            f"Only {stats.agreeing / stats.judged:.0%} of the markers lie as the boards file describes. "
            "Check its cols, rows, sizes and first_id, and `legacy` for ChArUco; then the calibration, "
            "and for detections the order of the corners."
        )


def without_phantoms(boards: BoardSet, sightings: Sightings) -> Sightings:
    """Misread ids make up an absent board, but rarely two markers of it that fit, and never three."""
    enough = np.minimum(per_board(boards, "marker_count"), 3)[sightings.boards]
    evidence = np.where(sightings.aligned | (sightings.markers >= enough), 3, sightings.markers > 1)
    return sightings[np.bincount(sightings.boards, evidence, len(boards))[sightings.boards] >= 3]


def _settle(
    problem: Problem, priors: Priors, estimate: Estimate, stamps: Ints | None
) -> tuple[Problem, Adjusted, Verdict]:
    """Bundle and review in turn, until the review changes nothing."""
    nudges_left = _MOST_NUDGES
    for _ in progress(range(_MOST_ROUNDS), "Solving"):
        adjusted = _adjust(problem, priors, estimate)
        estimate = adjusted.estimate.copy()
        if priors.lenses:  # each sighting's own fit, and so its noise, depends on the lens
            refitted = problem.sightings.fitted(estimate.lenses, guess=True)
            problem = make_problem(
                problem.boards, estimate.lenses, refitted, problem.frame_count, problem.main_frames
            )
            adjusted = _adjust(problem, priors, estimate)
            estimate = adjusted.estimate.copy()
        verdict = Review(problem, estimate, stamps).run()
        if not verdict.changed:
            if not nudges_left or not split_nudged(problem, priors, estimate, adjusted.linear):
                return problem, adjusted, verdict
            nudges_left -= 1
            keep_connected(problem, estimate)
    return problem, _adjust(problem, priors, estimate), verdict


def _adjust(problem: Problem, priors: Priors, estimate: Estimate) -> Adjusted:
    if not (problem.sightings.frames[estimate.used] < problem.main_frames).any():
        if estimate.marks:
            raise estimate.marks.anchor_nothing()
        advice = "Check that it is the map of this site." if estimate.held.any() else "Check the calibration."
        raise UnsolvableError(f"No board in the recording fits the map. {advice}")
    return adjust(problem, priors, estimate)


def _move_origin(estimate: Estimate) -> int:
    """To the top-left corner of the board that is seen most, with z out of its face: up, on a floor."""
    origin = int(estimate.place_counts.argmax())
    _move_world(estimate, Z_UP_FROM_BOARD @ poses.invert(estimate.world_from_place[origin]))
    return estimate.places[origin].board


def _move_world(estimate: Estimate, new_from_old: Floats) -> None:
    estimate.world_from_rig = new_from_old @ estimate.world_from_rig
    estimate.world_from_place = new_from_old @ estimate.world_from_place
    estimate.world_from_plane = new_from_old @ estimate.world_from_plane
    if marks := estimate.marks:
        estimate.marks = replace(marks, positions=poses.transform(new_from_old, marks.positions))
