"""Bundle PnP: every rig pose and rigid board against the sightings; and its covariances."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Bools, Floats, subsample_groups
from p365_core.sensors.lens import Lens
from p365_gt.estimator.covariance import (
    Gauge,
    Marginals,
    board_gauge,
    covariance_in_world,
    marginal_covariances,
    position_sigmas,
    rotation_sigmas,
    twist_covariance,
)
from p365_gt.estimator.factors.boards import BoardFactors, SightingLinearisation, sighting_noise
from p365_gt.estimator.factors.priors import PriorFactors, loose_lens_prior
from p365_gt.estimator.factors.survey import ControlPointFactors, CoplanarityFactors, DistanceFactors
from p365_gt.estimator.noise import median_to_mean_ratio
from p365_gt.estimator.optimiser import Solution, StoppingRule, solve
from p365_gt.estimator.problem import Factors, Problem
from p365_gt.estimator.state import AnyState, BlockKind, State
from p365_gt.mapping.model.estimate import MapEstimate
from p365_gt.mapping.model.observations import MapObservations
from p365_gt.mapping.settings import SETTINGS
from p365_gt.observations.indexing import add_to_rows

_UNSOLVABLE = "The boards seen do not determine a map. Film them larger, and several at once."
_VARIANCE_SAMPLE = 5000  # sightings


@dataclass(frozen=True, eq=False)
class BundleModel:
    """What a bundle has besides the sightings and the poses: measurements, and calibration that is refined.

    `lenses` are the calibrated ones, if they are refined. `rig_from_camera` are the calibrated poses of all
    cameras, of which `free_cameras` are refined.
    """

    distances: DistanceFactors | None = None
    coplanarity: CoplanarityFactors | None = None
    frees_scale: bool = False
    lenses: tuple[Lens, ...] = ()
    rig_from_camera: Floats | None = None
    free_cameras: tuple[int, ...] = ()

    def among(self, instances: Bools) -> BundleModel:
        """Without the measurements that involve any other instance."""
        distances, coplanarity = self.distances, self.coplanarity
        return replace(
            self,
            distances=distances and distances.subset(np.asarray(instances[distances.boards].all(1))),
            coplanarity=coplanarity and coplanarity.subset(instances[coplanarity.boards]),
        )

    def with_held_cameras(self) -> BundleModel:
        """With no lens and no pose on the rig refined."""
        return replace(self, lenses=(), free_cameras=())

    def free_and_factors(self, estimate: MapEstimate) -> tuple[dict[str, Bools | bool], list[Factors]]:
        """The free blocks of the map and the calibration, and all factors other than the sightings'."""
        free: dict[str, Bools | bool] = {
            "world_from_rig": True,
            "world_from_board": ~_held_instances(estimate),
        }
        factors: list[Factors] = [each for each in (self.distances, self.coplanarity) if each is not None]
        if self.coplanarity is not None:
            free["world_from_plane"] = True
        if self.frees_scale:
            free["print_scale"] = True
        if (control := estimate.control_points) is not None:
            rows, instances, _ = estimate.locate(control)
            sigmas = control.sigma_factor * control.sigmas[rows]
            factors.append(
                ControlPointFactors(instances, control.points[rows], control.positions[rows], sigmas)
            )
            sigma = max(SETTINGS.print_scale_sigma, abs(np.log(control.print_scale)))
            factors.append(PriorFactors.around("print_scale", 1.0, sigma if self.frees_scale else np.inf))
        if any(lens.parameters for lens in self.lenses):
            free["lenses"] = True
            factors.append(loose_lens_prior(self.lenses))
        if self.free_cameras:
            free["rig_from_camera"] = np.isin(range(len(estimate.lenses)), self.free_cameras)
            sigmas = np.repeat([SETTINGS.extrinsics_sigma_rad, SETTINGS.extrinsics_sigma_m], 3)
            factors.append(PriorFactors.around("rig_from_camera", self.rig_from_camera, sigmas))
        return free, factors


def _held_instances(estimate: MapEstimate) -> Bools:
    """The gauge: a saved map's boards, or else the one that is seen most. A survey needs none."""
    counts, held = estimate.instance_counts, estimate.held
    if not _has_fixed_world(estimate):
        held[counts.argmax()] = True
    return held


def _has_fixed_world(estimate: MapEstimate) -> bool:
    return estimate.control_points is not None or bool((estimate.held & (estimate.instance_counts > 0)).any())


def board_factors(observed: MapObservations, estimate: MapEstimate) -> BoardFactors:
    """The factors of the sightings that the estimate uses."""
    used = estimate.used
    return BoardFactors(
        observed.sightings,
        used,
        observed.sightings.frames[used],
        estimate.assigned[used],
        observed.sigmas[used],
        observed.point_loss_scale_px,
        sighting_noise(estimate.variance_factor),
    )


def adjust(
    observed: MapObservations,
    model: BundleModel,
    estimate: MapEstimate,
    tolerance_chi2: float = SETTINGS.tolerance_chi2,
    max_iterations: int = 40,
) -> Solution[MapEstimate]:
    """Bundle-adjust until a step gains less than `tolerance_chi2` a sighting. `estimate` is not changed."""
    boards, (free, factors) = board_factors(observed, estimate), model.free_and_factors(estimate)
    problem = Problem(replace(estimate), free, [boards, *factors], _UNSOLVABLE)
    solution = solve(
        problem, StoppingRule(tolerance_chi2 * len(boards.indices), max_iterations=max_iterations)
    )
    solution.state.variance_factor = solution.problem.family(BoardFactors).variance_factor
    return solution


def sighting_chi2(solution: Solution[AnyState]) -> Floats:
    """Each used sighting's chi-square (6 DoF) between its own PnP pose and the solution, at unit variance."""
    return solution.squares(solution.problem.family(BoardFactors))[:, 0]


@dataclass(frozen=True, eq=False)
class MapCovariances:
    """`frames` and `instances` (n, 6, 6) are of position and then rotation, along the world's axes.

    A frame without a pose is NaN. `sigmas` has the standard deviations (rows, size) of each free global
    block.
    """

    frames: Floats
    instances: Floats
    sigmas: Mapping[str, Floats] = field(default_factory=dict)

    @classmethod
    def in_world(cls, state: State, marginals: Marginals) -> MapCovariances:
        """From the covariances of the poses' own twists."""
        return cls(
            covariance_in_world(state.world_from_rig, marginals.frames),
            covariance_in_world(state.world_from_board, marginals.boards),
            {name: marginals.sigmas(name) for name in marginals.layout.names(BlockKind.GLOBAL)},
        )

    def rotated(self, new_from_old: Floats) -> MapCovariances:
        """Along the axes of another world frame."""
        rotation = np.kron(np.eye(2), new_from_old[:3, :3])
        return replace(
            self, frames=rotation @ self.frames @ rotation.T, instances=rotation @ self.instances @ rotation.T
        )


def within_max_sigma(covariance: Floats, max_sigma: float) -> Bools:
    """Whether poses with these covariances (..., 6, 6) are certain enough to be written out."""
    is_oriented = rotation_sigmas(covariance) <= SETTINGS.max_rotation_sigma_rad
    return np.asarray((position_sigmas(covariance) <= max_sigma) & is_oriented)


def map_gauge(observed: MapObservations, estimate: MapEstimate) -> Gauge | None:
    """The rigid fit of the boards' corners, weighted by sightings; None with a saved map or a survey."""
    if _has_fixed_world(estimate):
        return None
    outlines = np.array([observed.boards[instance.board].layout.outline for instance in estimate.instances])
    return board_gauge(estimate, outlines, estimate.instance_counts)


def map_marginals(
    observed: MapObservations,
    estimate: MapEstimate,
    solution: Solution[AnyState],
    conditional: Floats | None = None,
) -> Marginals:
    """The marginals in the map's gauge, which inherit a saved map's own covariances.

    `conditional` is as for `marginal_covariances`.
    """
    saved = {
        index: twist_covariance(solution.state.world_from_board[index], instance.covariance)
        for index, instance in enumerate(estimate.instances)
        if instance.covariance is not None
    }
    return marginal_covariances(
        solution,
        map_gauge(observed, replace(estimate, world_from_board=solution.state.world_from_board)),
        saved,
        conditional,
    )


def map_covariances(observed: MapObservations, solution: Solution[MapEstimate]) -> MapCovariances:
    """The covariances of a bundle adjustment without motion."""
    marginals = map_marginals(observed, solution.state, solution, _sandwich_covariances(observed, solution))
    return MapCovariances.in_world(solution.state, marginals)


def _sandwich_covariances(observed: MapObservations, solution: Solution[MapEstimate]) -> Floats:
    """Each frame's covariance (frames, 6, 6) given the map, with two variance components for a sighting.

    Real sightings disagree mostly in where a board appears, and far less in its shape: an error of the lens
    or the rig shifts a small board as a whole. One variance factor for both would overrate a pose that rests
    on the boards' positions, and underrate one that rests on a board's shape.
    """
    boards, conditional = solution.problem.family(BoardFactors), solution.system.frame_covariances[0]
    shift, shape = _shift_and_shape_variances(observed, solution)
    if shift == shape == 1:
        return conditional
    excess = np.zeros_like(conditional)
    for rows, batch in solution.weighted_batches(boards):
        part, by_pose = boards.subset(rows), batch.jacobian("world_from_rig")[:, :6]
        projectors = _shift_projectors(part, solution.state, batch.jacobian("world_from_board")[:, :6])
        noise_excess = (shape - 1) * np.eye(6) + (shift - shape) * projectors
        add_to_rows(excess, part.frames, by_pose.swapaxes(1, 2) @ noise_excess @ by_pose)
    return np.asarray(conditional + conditional @ excess @ conditional)


def _shift_and_shape_variances(
    observed: MapObservations, solution: Solution[MapEstimate]
) -> tuple[float, float]:
    """The variance of a sighting's shift (2 DoF) and of its shape (4 DoF), over the variance factor."""
    estimate, boards = solution.state, solution.problem.family(BoardFactors)
    rows = np.flatnonzero(estimate.frame_counts(observed.sightings)[boards.frames] > 1)
    rows = rows[subsample_groups(np.zeros(len(rows), int), _VARIANCE_SAMPLE)]
    if not len(rows):
        return 1.0, 1.0
    linearisation = solution.linearisation(boards)
    assert isinstance(linearisation, SightingLinearisation)
    factors = linearisation.factors[rows, :6]
    residuals = factors[..., -1:] / np.sqrt(boards.variance_factor)
    shifts = _shift_projectors(boards.subset(rows), estimate, factors[..., :6]) @ residuals
    shift = np.median((shifts**2).sum((1, 2))) / (2 * median_to_mean_ratio(2))
    shape = np.median(((residuals - shifts) ** 2).sum((1, 2))) / (4 * median_to_mean_ratio(4))
    return max(float(shift), 1.0), float(
        np.clip(SETTINGS.shape_absorption * shape, 1 / boards.variance_factor, 1)
    )


def _shift_projectors(boards: BoardFactors, state: State, by_board: Floats) -> Floats:
    """Projectors (n, 6, 6) onto the residuals that panning or tilting the camera would give."""
    sightings, camera_in_board = boards.sightings, poses.invert(boards.camera_from_nominal(state))[:, :3, 3]
    line_of_sight = -camera_in_board
    line_of_sight[:, :2] += sightings.points[sightings.spans[boards.indices].sum(1) // 2, :2]
    axes = np.cross(line_of_sight[:, None], np.eye(3)[:2]).swapaxes(1, 2)
    pans = by_board @ np.concatenate([axes, poses.skew(camera_in_board) @ axes], 1)
    return np.asarray(
        pans @ np.linalg.solve(pans.swapaxes(1, 2) @ pans + 1e-12 * np.eye(2), pans.swapaxes(1, 2))
    )
