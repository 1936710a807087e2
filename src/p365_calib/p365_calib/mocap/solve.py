"""The three stages in turn. Stage 3 minimises the reprojection error through the mocap's poses (Eq. 3).

For the estimator, the board's body is the world and the mount is the rig. The rig's pose at each sighting
is then data, which only the clock can change.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from p365_calib.mocap import SETTINGS
from p365_calib.mocap.initialisation import (
    MocapTransforms,
    PointCost,
    check_observable,
    check_rotation,
    minimise_point_cost,
    procrustes_start,
)
from p365_calib.mocap.session import MocapSession, PairedSightings, initial_clock, is_clock_free
from p365_calib.mocap.uncertainty import block_variances, predicts_better
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats, Ints
from p365_core.sensors.lens import Lens
from p365_core.sync.clock import Clock
from p365_gt.estimator.factors.boards import BoardFactors, VarianceUpdate, sighting_noise
from p365_gt.estimator.factors.priors import PriorFactors
from p365_gt.estimator.optimiser import Solution, StoppingRule, solve
from p365_gt.estimator.problem import Jacobian, Problem
from p365_gt.estimator.state import State, padded
from p365_gt.observations.reprojection import linearise_sightings
from p365_gt.observations.sightings import Sightings

STOP = StoppingRule(0.0, SETTINGS.min_cost_decrease, max_iterations=SETTINGS.max_iterations)
_NO_LOSS_PX = 1e6  # a scale of the robust loss that no residual reaches
_FOCAL_PARAMETERS = ("fx", "fy", "a0")
_SAMPLED_POINTS = 2000  # for the lenses' priors
_UNSOLVABLE = "The poses do not determine the transforms. Tilt the board about two different axes."


@dataclass(frozen=True, eq=False)
class MocapPath:
    """A `RigPath` whose instants are the `pairs`: the mocap's poses, delayed by the state's one clock.

    That clock is a small correction to the one that made the pairs, so each pose moves along its velocity.
    """

    pairs: PairedSightings

    def mount_from_body(self, state: State, instants: Ints) -> Floats:
        """The delayed poses (n, 4, 4) at `instants` (n,)."""
        pairs, (offset, drift) = self.pairs, state.clocks[0]
        delays = offset + drift * pairs.elapsed[instants, None]
        return np.asarray(pairs.mount_from_body[instants] @ poses.exp(pairs.twists[instants] * delays))

    def poses(self, state: State, instants: Ints) -> Floats:
        """The estimator's `world_from_rig` (n, 4, 4), which is `body_from_mount`."""
        return poses.invert(self.mount_from_body(state, instants))

    def jacobians(self, state: State, instants: Ints, by_pose: Floats) -> list[Jacobian]:
        """The Jacobian by the clock, given `by_pose` (n, rows, 6)."""
        velocities = (
            -poses.adjoint(self.mount_from_body(state, instants)) @ self.pairs.twists[instants, :, None]
        )
        by_clock = by_pose @ velocities * self.pairs.elapsed[instants, None, None] ** np.arange(2)
        return [Jacobian("clocks", np.zeros_like(instants), by_clock)]


@dataclass(frozen=True)
class Unknowns:
    """What is estimated besides the cameras' poses."""

    board: bool = True
    clock: bool = False
    lenses: bool = False


@dataclass(frozen=True)
class Stage:
    """One stage's entry in mocap.json."""

    name: str
    reprojection_rms_px: float
    iterations: int | None = None


@dataclass(frozen=True, eq=False)
class MocapSolution:
    """A solved session. A pose's sigmas are its RMS error over all three axes, in metres and then radians."""

    session: MocapSession
    transforms: MocapTransforms
    clock: Clock
    lenses: Sequence[Lens]
    inliers: PairedSightings
    errors: Floats  # (inliers,), px RMS
    outlier_count: int
    board_sigmas: Floats  # (2,)
    camera_sigmas: Floats  # (cameras, 2)
    offset_sigma: float  # s; 0 if the clock was held
    stages: list[Stage]

    @property
    def rms(self) -> float:
        """The RMS reprojection error, in pixels."""
        return pooled_rms(self.errors, self.inliers.sightings)

    @property
    def pnp_rms(self) -> float:
        """The RMS error in pixels when each image has a free pose, which is the floor for `rms`."""
        sightings = self.inliers.sightings
        errors = sighting_errors(sightings, self.session.sequence.lenses, sightings.camera_from_board[:, 0])
        return pooled_rms(errors, sightings)


def solve_session(
    session: MocapSession,
    offset: float | None = None,
    body_from_board: Floats | None = None,
    refine_intrinsics: bool = False,
) -> MocapSolution:
    """Solve from no initial guess. A given `offset` (s) or `body_from_board` (4, 4) is held."""
    unknowns = Unknowns(body_from_board is None, is_clock_free(session, offset), refine_intrinsics)
    if unknowns.board:
        check_rotation([session.motion.trajectory().world_from_body])

    def median_distance(pairs: PairedSightings) -> float:
        cost = PointCost.of(pairs)
        start = procrustes_start(session, cost, body_from_board)
        return float(np.median(cost.errors(minimise_point_cost(cost, start, unknowns.board)[0])))

    clock = initial_clock(session, offset, median_distance)
    pairs = session.pair(clock)
    check_observable(session, pairs, unknowns.board)
    cost = PointCost.of(pairs)
    first = procrustes_start(session, cost, body_from_board)
    second, iterations = minimise_point_cost(cost, first, unknowns.board)
    stages = []
    for name, transforms, count in (("procrustes", first, None), ("points", second, iterations)):
        errors = sighting_errors(
            pairs.sightings, session.sequence.lenses, transforms.camera_from_board(pairs)
        )
        stages.append(Stage(name, pooled_rms(errors, pairs.sightings), count))
    solution = _refine(session, second, clock, unknowns)
    return replace(solution, stages=stages + solution.stages)


def _refine(
    session: MocapSession, transforms: MocapTransforms, clock: Clock, unknowns: Unknowns
) -> MocapSolution:
    """Stage 3: pair with the latest clock, reject outliers and solve, until none of those changes."""
    lenses: Sequence[Lens] = session.sequence.lenses
    iterations, previous_count, previous_median = 0, 0, np.inf
    for _ in range(SETTINGS.max_rounds):
        pairs = session.pair(clock)
        errors = sighting_errors(pairs.sightings, lenses, transforms.camera_from_board(pairs))
        camera_medians, median = _camera_medians(errors, pairs.sightings.cameras), float(np.median(errors))
        inliers = pairs[
            errors <= np.maximum(SETTINGS.outlier_ratio * camera_medians, SETTINGS.min_outlier_px)
        ]
        check_observable(session, inliers, unknowns.board)
        loss_scale = max(SETTINGS.loss_scale_ratio * float(camera_medians.max()), SETTINGS.min_outlier_px)
        problem = reprojection_problem(
            session, inliers, transforms, lenses, unknowns, loss_scale, median, clock.drift
        )
        solution = _with_print_scale(solve(problem, STOP))
        state, (offset, drift) = solution.state, solution.state.clocks[0]
        transforms = MocapTransforms(state.world_from_board[0], state.rig_from_camera, state.print_scale)
        lenses = state.lenses
        iterations, clock = iterations + solution.iterations, clock.shifted(offset, drift)
        if (
            abs(offset) + abs(drift) * np.abs(pairs.elapsed).max() < SETTINGS.clock_tolerance_s
            and len(inliers) == previous_count
            and median > SETTINGS.converged_error_ratio * previous_median
        ):
            break
        previous_count, previous_median = len(inliers), median
    inliers = replace(
        inliers, mount_from_body=MocapPath(inliers).mount_from_body(state, np.arange(len(inliers)))
    )
    errors = sighting_errors(inliers.sightings, lenses, transforms.camera_from_board(inliers))
    variances = block_variances(solution, session, _point_counts(inliers.sightings).sum())
    return MocapSolution(
        session,
        transforms,
        clock,
        lenses,
        inliers,
        errors,
        outlier_count=len(pairs) - len(inliers),
        board_sigmas=_pose_sigmas(variances["world_from_board"])[0],
        camera_sigmas=_pose_sigmas(variances["rig_from_camera"]),
        offset_sigma=float(np.sqrt(variances["clocks"][0, 0])),
        stages=[Stage("pixels", pooled_rms(errors, inliers.sightings), iterations)],
    )


def _with_print_scale(solution: Solution[State]) -> Solution[State]:
    """With the board's size solved too, if that predicts better and differs no more than a print can."""
    problem = replace(solution.problem, free={**solution.problem.free, "print_scale": True})
    if not predicts_better(problem, "print_scale"):
        return solution
    freed = solve(problem, STOP)
    if abs(np.log(freed.state.print_scale)) > SETTINGS.max_print_scale_error:
        return solution
    return replace(freed, iterations=solution.iterations + freed.iterations)


def reprojection_problem(
    session: MocapSession,
    pairs: PairedSightings,
    transforms: MocapTransforms,
    lenses: Sequence[Lens],
    unknowns: Unknowns,
    loss_scale_px: float = _NO_LOSS_PX,
    typical_error_px: float = 1.0,
    drift: float = 0.0,
) -> Problem[State]:
    """Stage 3's problem, starting at `transforms` and `lenses`. `drift` is that of the pairs' clock.

    All points have one weight, since the mocap's errors outweigh theirs. The points of a sighting share those
    errors, so against the priors a whole sighting of `typical_error_px` counts as one sigma.
    """
    sightings, rows = pairs.sightings, np.arange(len(pairs))
    sigma = max(typical_error_px, SETTINGS.min_typical_error_px) * np.sqrt(_point_counts(sightings).mean())
    boards = BoardFactors(
        sightings,
        indices=rows,
        frames=rows,
        boards=np.zeros_like(rows),
        sigmas=np.full(len(rows), sigma),
        point_loss_scale_px=loss_scale_px,
        noise=sighting_noise(loss=None),
        variance_update=VarianceUpdate.HELD,
        path=MocapPath(pairs),
    )
    state = State(
        world_from_board=transforms.body_from_board[None],
        rig_from_camera=transforms.mount_from_cameras,
        lenses=lenses,
        clocks=np.zeros((1, 2)),
    )
    free = {"world_from_board": unknowns.board, "rig_from_camera": True, "clocks": unknowns.clock}
    priors = [
        PriorFactors.around(
            "clocks", np.array([[0, -drift]]), (SETTINGS.offset_sigma_s, SETTINGS.drift_sigma)
        )
    ]
    if unknowns.lenses:
        free["lenses"] = True
        priors.append(_lens_prior(session.sequence.lenses, sightings))
    return Problem(state, free, [boards, *priors], _UNSOLVABLE)


def _lens_prior(calibrated: Sequence[Lens], sightings: Sightings) -> PriorFactors:
    """Each parameter's sigma is the change that shifts the observed points by a set number of pixels RMS."""
    sigmas = []
    for camera, lens in enumerate(calibrated):
        pixels = sightings.points[sightings.rows(np.flatnonzero(sightings.cameras == camera)), 2:]
        jacobian = lens.parameter_jacobian(lens.unproject(pixels[:: len(pixels) // _SAMPLED_POINTS + 1]))
        rms_effects = np.sqrt(np.nanmean((jacobian**2).sum(1), axis=0)).clip(1e-12)
        is_focal = np.isin(lens.parameter_names, _FOCAL_PARAMETERS)
        sigmas.append(np.where(is_focal, SETTINGS.focal_sigma_px, SETTINGS.lens_sigma_px) / rms_effects)
    return PriorFactors.around("lenses", calibrated, padded(sigmas, np.inf))


def _pose_sigmas(twist_variances: Floats) -> Floats:
    """The RMS position and rotation errors (n, 2), from the variances (n, 6) of poses' twists."""
    return np.asarray(np.sqrt(twist_variances.reshape(-1, 2, 3).sum(2))[:, ::-1])


def sighting_errors(sightings: Sightings, lenses: Sequence[Lens], camera_from_board: Floats) -> Floats:
    """Each sighting's RMS reprojection error (n,) in pixels (Eq. 8), at `camera_from_board` (n, 4, 4)."""
    packed = sightings.packed(lenses, _NO_LOSS_PX)
    squares = linearise_sightings(packed, np.arange(len(sightings)), camera_from_board)[2]
    return np.asarray(np.sqrt(squares / _point_counts(sightings)))


def pooled_rms(errors: Floats, sightings: Sightings) -> float:
    """The RMS error of all points, from the sightings' RMS `errors` (n,)."""
    return float(np.sqrt(np.average(errors**2, weights=_point_counts(sightings))))


def _point_counts(sightings: Sightings) -> Floats:
    """An edge is measured in one direction only, so two of them count as a point."""
    return np.asarray(sightings.counts / np.where(sightings.aligned, 2, 1))


def _camera_medians(errors: Floats, cameras: Ints) -> Floats:
    """For each sighting, its camera's median error. Cameras differ in focal length and in calibration."""
    medians = np.zeros(len(errors))
    for camera in np.unique(cameras):
        medians[cameras == camera] = np.median(errors[cameras == camera])
    return medians
