"""From a sequence's sightings to the map, the poses and their covariances."""

from dataclasses import dataclass, replace

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats, Ints
from p365_core.runtime.errors import UnsolvableError
from p365_core.runtime.terminal import progress
from p365_core.targets.board import BoardSet
from p365_gt.estimator.covariance import position_sigmas
from p365_gt.estimator.optimiser import Solution
from p365_gt.mapping.association.conflicts import prune_ambiguous_edges
from p365_gt.mapping.association.moved_boards import split_moved_board
from p365_gt.mapping.association.revision import AssociationResult, DataAssociation
from p365_gt.mapping.bundle import BundleModel, MapCovariances, adjust, map_covariances, sighting_chi2
from p365_gt.mapping.initialisation.first_estimate import first_estimate
from p365_gt.mapping.initialisation.survey_anchoring import anchored_estimate
from p365_gt.mapping.measurements import screen_control_points, with_measurements
from p365_gt.mapping.model.constraints import SiteConstraints
from p365_gt.mapping.model.estimate import Z_UP_FROM_BOARD, MapEstimate, keep_connected
from p365_gt.mapping.model.observations import (
    MapObservations,
    check_layout,
    drop_false_detections,
    sort_by_information,
)
from p365_gt.mapping.settings import SETTINGS
from p365_gt.observations.sequence import SightingSequence

_MAX_SPLITS = 4  # of moved boards, by change-point detection
_MAX_SCREENINGS = 10


@dataclass(frozen=True, eq=False)
class MapSolution:
    """`origin_board` carries the world frame. It is None with a saved map or a survey, which has its own."""

    observed: MapObservations
    model: BundleModel
    estimate: MapEstimate
    association: AssociationResult
    covariances: MapCovariances
    origin_board: int | None

    @property
    def needs_smoothing(self) -> bool:
        """Whether, on a surveyed site, some frames see so few tags that their neighbours must steady them."""
        if self.estimate.control_points is None:
            return False
        return bool(np.nanmax(position_sigmas(self.covariances.frames)) > SETTINGS.smoothing_sigma_m)

    def with_points(self, points: Floats) -> "MapSolution":
        """The same solution over other observed `points`, such as those before a compensation."""
        sightings = replace(self.observed.sightings, points=points)
        return replace(self, observed=replace(self.observed, sightings=sightings))


def solve_map(sequence: SightingSequence, boards: BoardSet, constraints: SiteConstraints) -> MapSolution:
    """Solve each frame on its own sightings, as if by a global shutter.

    Raises UnsolvableError if none fits.
    """
    observed, stamps = _observations(sequence, boards), sequence.stamps if sequence.timed else None
    model, control = _bundle_model(sequence, constraints), constraints.control_points
    if control is None:
        estimate = first_estimate(observed, sequence, constraints.saved_map)
    else:  # about the survey's middle, since a map grid's coordinates would use up the digits
        middle = np.median(control.positions, 0)
        estimate = anchored_estimate(
            observed, sequence, replace(control, positions=control.positions - middle)
        )
    keep_connected(observed, estimate)

    observed, solution, association = _adjust_and_associate(observed, model, estimate, stamps)
    if constraints.distances or constraints.coplanar:
        model, estimate = with_measurements(boards, model, solution.state, constraints)
        observed, solution, association = _adjust_and_associate(observed, model, estimate, stamps)
    if prune_ambiguous_edges(observed, estimate := solution.state.copy(), sighting_chi2(solution)):
        keep_connected(observed, estimate)
        model = model.among(estimate.instance_counts > 0)
        solution = _adjust(observed, model, estimate)
    solution = _screen_survey(observed, model, solution)

    estimate, origin_board, new_from_old = solution.state, None, np.eye(4)
    if control is not None:
        new_from_old = poses.compose(np.eye(3), middle)
    elif constraints.saved_map is None:  # the top-left corner of the most seen board, with z out of its face
        origin = int(estimate.instance_counts.argmax())
        origin_board = estimate.instances[origin].board
        new_from_old = Z_UP_FROM_BOARD @ poses.invert(estimate.world_from_board[origin])
    covariances = map_covariances(observed, solution).rotated(new_from_old)
    return MapSolution(
        observed, model, estimate.transformed(new_from_old), association, covariances, origin_board
    )


def _observations(sequence: SightingSequence, boards: BoardSet) -> MapObservations:
    check_layout(sequence.stats)
    sightings = sort_by_information(boards, drop_false_detections(boards, sequence.sightings))
    if not (sightings.frames < len(sequence.stamps)).any():
        raise UnsolvableError(
            "No board was found in the recording. Check the dictionary, ids and layout in the boards file, "
            "and that a marker is at least 15 pixels wide."
        )
    return MapObservations.with_measured_noise(
        boards, sequence.lenses, sightings, sequence.frame_count, len(sequence.stamps)
    )


def _bundle_model(sequence: SightingSequence, constraints: SiteConstraints) -> BundleModel:
    """Refining the calibration frees every lens, and the pose on the rig of each camera but the first."""
    model = BundleModel(frees_scale=constraints.control_points is not None)
    if "lenses" in constraints.forced_blocks:
        model = replace(model, lenses=tuple(sequence.lenses))
    if "rig_from_camera" in constraints.forced_blocks:
        model = replace(
            model, rig_from_camera=sequence.rig_from_camera, free_cameras=tuple(range(1, sequence.rig_size))
        )
    return model


def _adjust_and_associate(
    observed: MapObservations, model: BundleModel, estimate: MapEstimate, stamps: Ints | None
) -> tuple[MapObservations, Solution[MapEstimate], AssociationResult]:
    """Alternate bundle adjustment and data association, until the association no longer changes."""
    splits_left = _MAX_SPLITS
    for _ in progress(range(SETTINGS.max_association_rounds), "Solving"):
        solution = _adjust(observed, model, estimate)
        if model.lenses:  # each sighting's own PnP fit, and so its noise, depends on the lens
            lenses = solution.state.lenses
            refitted = observed.sightings.fitted(lenses, guess=True)
            observed = MapObservations.with_measured_noise(
                observed.boards, lenses, refitted, observed.frame_count, observed.main_frames
            )
            solution = _adjust(observed, model, solution.state)
        estimate = solution.state.copy()
        association = DataAssociation(observed, estimate, stamps).revise()
        if not association.changed:
            if not splits_left or not split_moved_board(observed, estimate, solution):
                return observed, solution, association
            splits_left -= 1
            keep_connected(observed, estimate)
        del solution  # it holds the largest arrays, which the next one makes again
    return observed, _adjust(observed, model, estimate), association


def _screen_survey(
    observed: MapObservations, model: BundleModel, solution: Solution[MapEstimate]
) -> Solution[MapEstimate]:
    """Alternate testing the control points and bundle adjustment, until all that are left pass."""
    for _ in range(_MAX_SCREENINGS):
        control = solution.state.control_points
        screened = control and screen_control_points(solution, control, solution.state.locate(control)[0])
        if screened is None:
            break
        estimate = replace(solution.state.copy(), control_points=screened)
        keep_connected(observed, estimate)
        solution = _adjust(observed, model, estimate)
    return solution


def _adjust(observed: MapObservations, model: BundleModel, estimate: MapEstimate) -> Solution[MapEstimate]:
    if not observed.is_main[estimate.used].any():
        if estimate.control_points:
            raise estimate.control_points.unanchored_error()
        advice = "Check that it is the map of this site." if estimate.held.any() else "Check the calibration."
        raise UnsolvableError(f"No board in the recording fits the map. {advice}")
    return adjust(observed, model, estimate)
