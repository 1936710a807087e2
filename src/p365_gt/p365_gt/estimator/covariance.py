"""Marginal covariances of a solution in a chosen gauge, and the jackknife.

Images fix a map only up to a rigid motion, and a pose's error depends on how that freedom is used. Against
any one board or frame, that one's own tilt would swamp the errors far away from it. So errors are stated
after a best fit of the whole map or path: the S-transformation of geodesy. A saved map or a survey fixes
the world, and then no fit is made.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats, Ints
from p365_gt.estimator.factors.boards import BoardFactors
from p365_gt.estimator.linear_system import LinearSystem
from p365_gt.estimator.normal_equations import NormalEquations
from p365_gt.estimator.optimiser import Solution, StoppingRule, solve
from p365_gt.estimator.problem import ColumnLayout
from p365_gt.estimator.state import AnyState, State

_PATH_LEVER = 0.05  # of the path's radius: what a rotation weighs in its fit, which a straight path needs
_FOLD_DAMPING = 1e-12  # of the diagonal: one fold may hold all that is known of a variable


@dataclass(frozen=True, eq=False)
class Gauge:
    """A linear fit of a motion of the whole world to the errors of the poses in one `block`.

    The motion is a twist about `centre` and a change of scale. `fit` (7, rows, 6) takes the poses' twists to
    those seven numbers, and the first `size` (6 or 7) of them are removed from every error.
    """

    block: str
    fit: Floats
    centre: Floats
    size: int = 6

    def pose_jacobians(self, world_from_body: Floats) -> Floats:
        """The twist (n, 6, 7) of each body per unit of the world's motion."""
        return world_motion_jacobians(world_from_body, self.centre)


def board_gauge(state: State, outlines: Floats, weights: Floats | Ints) -> Gauge:
    """The rigid fit of the boards' corners `outlines` (boards, 4, 3), with a weight for each board."""
    corners = state.print_scale * outlines
    by_twist = np.concatenate([-poses.skew(corners), np.broadcast_to(np.eye(3), (*corners.shape, 3))], 3)
    metrics = weights[:, None, None] * np.einsum("bcki,bckj->bij", by_twist, by_twist)
    centre = np.average(state.world_from_board[:, :3, 3], 0, weights)
    by_motion = world_motion_jacobians(state.world_from_board, centre)[..., :6]
    return Gauge("world_from_board", np.pad(_fit(by_motion, metrics), ((0, 1), (0, 0), (0, 0))), centre)


def path_gauge(state: State, free_scale: bool) -> Gauge:
    """The similarity fit of the posed frames, as in an ATE. Its scale is removed only if `free_scale`."""
    posed = np.isfinite(state.world_from_rig[:, 0, 0])
    positions = state.world_from_rig[posed, :3, 3]
    centre = positions.mean(0)
    lever_squared = _PATH_LEVER**2 * np.square(positions - centre).sum(1).mean()
    fit = np.zeros((7, len(posed), 6))
    by_motion = world_motion_jacobians(state.world_from_rig[posed], centre)
    fit[:, posed] = _fit(by_motion, np.diag(np.repeat([lever_squared, 1.0], 3)))
    return Gauge("world_from_rig", fit, centre, 7 if free_scale else 6)


def world_motion_jacobians(world_from_body: Floats, centre: Floats) -> Floats:
    """The twist (n, 6, 7) of each body by a twist of the world about `centre`, and by its log scale."""
    body_from_centre = poses.invert(poses.compose(np.eye(3), -centre) @ world_from_body)
    by_scale = np.pad(-body_from_centre[:, :3, 3:], ((0, 0), (3, 0), (0, 0)))
    return np.concatenate([poses.adjoint(body_from_centre), by_scale], 2)


def _fit(by_motion: Floats, metrics: Floats) -> Floats:
    """The weighted least-squares inverse (k, n, 6) of `by_motion` (n, 6, k), under `metrics` (n, 6, 6)."""
    count, _, size = by_motion.shape
    weighted = (metrics @ by_motion).reshape(-1, size).T
    return np.linalg.solve(weighted @ by_motion.reshape(-1, size), weighted).reshape(size, count, 6)


@dataclass(frozen=True, eq=False)
class Marginals:
    """`frames` and `boards` (n, 6, 6) are covariances of each pose's own twist; see `covariance_in_world`.

    `globals` is the joint covariance of the global variables, in the columns of `layout` and before the
    gauge's fit. `scale_sigma` is the relative standard deviation of the scale in a path gauge.
    """

    frames: Floats
    boards: Floats
    globals: Floats
    layout: ColumnLayout
    scale_sigma: float

    def sigmas(self, block: str) -> Floats:
        """The standard deviations (rows, size) of a free global block; zero where it is held."""
        return np.asarray(np.sqrt(np.diag(self.globals))[self.layout.global_columns(block)])


def marginal_covariances(
    solution: Solution[AnyState],
    gauge: Gauge | None = None,
    held_boards: Mapping[int, Floats] | None = None,
    conditional: Floats | None = None,
) -> Marginals:
    """The marginal covariance of every frame's and board's pose. With no `gauge` the world is fixed.

    `held_boards` has the twist covariance (6, 6) of held boards, by row, which all else inherits.
    `conditional` (frames, 6, 6) replaces the frames' covariance given the global variables.

    A frame's error is `e - M g - A t`. Here e is its error given the global variables, g is theirs,
    M = inv(H_ff) H_fg, t is the gauge's fitted motion and A its effect. e and g are independent.
    """
    system, state, layout = solution.system, solution.state, solution.system.layout
    covariance = _with_held_boards(system, held_boards or {})
    gauge = gauge or Gauge("", np.empty((7, 0, 6)), np.zeros(3), 0)
    joint, with_own_error = _joint_with_motion(system, covariance, gauge)
    motion_columns = layout.global_size + np.arange(gauge.size)

    by_motion = gauge.pose_jacobians(state.world_from_rig)[..., : gauge.size]
    frames = (system.frame_covariances[0][:, :6, :6] if conditional is None else conditional).copy()
    if gauge.block == "world_from_rig":
        across = with_own_error[..., : gauge.size] @ by_motion.swapaxes(1, 2)
        frames -= across + across.swapaxes(1, 2)
    for start, columns, sensitivity in system.frames.sensitivities(system.normal):
        rows, columns = slice(start, start + len(sensitivity)), np.append(columns, motion_columns)
        mixing = np.concatenate([sensitivity[:, :6], by_motion[rows]], 2)
        mixed = mixing.reshape(6 * len(mixing), len(columns)) @ joint[np.ix_(columns, columns)]
        frames[rows] += mixed.reshape(mixing.shape) @ mixing.swapaxes(1, 2)

    boards = np.zeros((len(state.world_from_board), 6, 6))
    if "world_from_board" in layout.masks:
        by_motion = gauge.pose_jacobians(state.world_from_board)[..., : gauge.size]
        mixing = np.concatenate([np.broadcast_to(np.eye(6), boards.shape), -by_motion], 2)
        columns = np.hstack(
            [layout.global_columns("world_from_board"), np.tile(motion_columns, (len(boards), 1))]
        )
        boards = mixing @ joint[columns[:, :, None], columns[:, None]] @ mixing.swapaxes(1, 2)
    return Marginals(frames, boards, covariance, layout, float(np.sqrt(max(joint[-1, -1], 0.0))))


def global_covariance(solution: Solution[AnyState], block: str) -> Floats:
    """The joint marginal covariance of one global block's flattened step; zero where it is held."""
    columns = solution.system.layout.global_columns(block).ravel()
    return np.asarray(solution.system.global_covariance[np.ix_(columns, columns)])


def _with_held_boards(system: LinearSystem, held_boards: Mapping[int, Floats]) -> Floats:
    """The global covariance, plus that which the held boards' own errors induce (a "consider" covariance)."""
    if not held_boards:
        return system.global_covariance
    size, columns = (
        system.layout.global_size,
        system.layout.global_columns("world_from_board")[[*held_boards]],
    )
    response = -system.global_covariance @ system.information[:, columns.ravel()]
    response[columns.ravel(), np.arange(columns.size)] = 1.0
    weighted = np.einsum("gbi,bij->gbj", response.reshape(size, -1, 6), np.array([*held_boards.values()]))
    return np.asarray(system.global_covariance + weighted.reshape(size, -1) @ response.T)


def _joint_with_motion(system: LinearSystem, covariance: Floats, gauge: Gauge) -> tuple[Floats, Floats]:
    """The joint covariance of g and t (global_size + 7), and that of each frame's e with t (frames, 6, 7)."""
    layout = system.layout
    by_globals, own_part = np.zeros((7, layout.global_size)), np.zeros((7, 7))
    with_own_error = np.zeros((layout.frame_count, layout.frame_size, 7))
    if gauge.block == "world_from_rig":
        with_own_error[:, :6] = gauge.fit.transpose(1, 2, 0) * layout.masks[gauge.block][..., None]
        with_own_error = system.frames.solve(with_own_error)
        own_part = np.einsum("anj,njb->ab", gauge.fit, with_own_error[:, :6])
        by_globals = -system.normal.global_frame_product(with_own_error).T
    elif gauge.block:
        by_globals[:, layout.global_columns(gauge.block)] = gauge.fit
    across = by_globals @ covariance
    return np.block([[covariance, across.T], [across, across @ by_globals.T + own_part]]), with_own_error[
        :, :6
    ]


def covariance_in_world(world_from_body: Floats, of_twist: Floats) -> Floats:
    """Covariances (..., 6, 6) of twists, as those of position and then rotation along the world's axes."""
    matrix = _world_from_twist(world_from_body)
    covariance = matrix @ of_twist @ matrix.swapaxes(-1, -2)
    return np.asarray((covariance + covariance.swapaxes(-1, -2)) / 2)


def twist_covariance(world_from_body: Floats, in_world: Floats) -> Floats:
    """The inverse of `covariance_in_world`."""
    matrix = _world_from_twist(world_from_body)
    return np.asarray(matrix.swapaxes(-1, -2) @ in_world @ matrix)


def _world_from_twist(world_from_body: Floats) -> Floats:
    matrix = np.zeros((*world_from_body.shape[:-2], 6, 6))
    matrix[..., :3, 3:] = matrix[..., 3:, :3] = world_from_body[..., :3, :3]
    return matrix


def position_sigmas(in_world: Floats) -> Floats:
    """The expected RMS position error in metres, for covariances (..., 6, 6) in the world."""
    return np.asarray(np.sqrt(np.einsum("...ii", in_world[..., :3, :3]).clip(0)))


def rotation_sigmas(in_world: Floats) -> Floats:
    """The expected RMS angle in radians from the true orientation."""
    return position_sigmas(in_world[..., 3:, 3:])


def leave_one_fold_out(solution: Solution[AnyState], folds: Ints, stop: StoppingRule) -> list[AnyState]:
    """The state solved again without each fold of the board sightings. `folds` (n,) labels the sightings."""
    problem, states = solution.problem, []
    boards = problem.family(BoardFactors)
    for fold in np.unique(folds):
        factors = [boards.subset(folds != fold) if each is boards else each for each in problem.factors]
        states.append(solve(replace(problem, factors=factors), stop).state)
    return states


def jackknife_covariance(estimates: Floats) -> Floats:
    """The covariance (k, k) that leave-one-out `estimates` (folds, k) imply.

    Unlike a marginal covariance, it includes model errors that differ from fold to fold.
    """
    deviations = estimates - estimates.mean(0)
    return np.asarray(deviations.T @ deviations * (len(deviations) - 1) / len(deviations))


def one_step_jackknife_covariance(solution: Solution[AnyState], folds: Ints) -> Floats:
    """The jackknife covariance of the global variables, for a problem that has no others.

    Each fold of the board sightings is left out for one Newton step, which needs no new linearisation, so
    there may be many folds. `folds` (n,) labels the sightings. The result is zero where a variable is held.
    """
    system = solution.system
    free, step_priors = np.ix_(system.is_free, system.is_free), NormalEquations(system.layout).global_hessian
    parts = {fold: NormalEquations(system.layout) for fold in np.unique(folds)}
    for rows, batch in solution.weighted_batches(solution.problem.family(BoardFactors)):
        for fold in np.unique(folds[rows]):
            parts[fold].add(batch[folds[rows] == fold])
    scales, covariance = np.diag(system.information[free]) ** -0.5, np.zeros_like(system.information)
    for part in parts.values():
        information = (system.information - part.global_hessian + step_priors)[free] * np.outer(
            scales, scales
        )
        information += _FOLD_DAMPING * np.eye(len(scales))
        step = scales * np.linalg.solve(information, scales * part.global_gradient[system.is_free])
        covariance[free] += np.outer(step, step)
    return covariance
