"""Resampling a mocap calibration: what is worth solving, and the errors from noise and what is held."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from p365_calib.mocap import SETTINGS
from p365_calib.mocap.session import MocapSession
from p365_core.geometry.arrays import Floats, Ints
from p365_gt.estimator.covariance import one_step_jackknife_covariance
from p365_gt.estimator.factors.boards import BoardFactors
from p365_gt.estimator.factors.priors import PriorFactors
from p365_gt.estimator.optimiser import Solution
from p365_gt.estimator.problem import ColumnLayout, Factors, Problem
from p365_gt.estimator.resampling import Quadratic, held_out_cost, overdispersion, solve_scaled
from p365_gt.estimator.state import BlockKind, State
from p365_gt.mapping.calibration.model import CalibrationModel
from p365_gt.mapping.calibration.settings import SETTINGS as CALIBRATION
from p365_gt.mapping.model.constraints import SiteConstraints
from p365_gt.observations.sightings import Sightings

_LOG_SCALES = np.arange(-5, 4.1, 0.5)  # that are tried for a prior


def predicts_better(problem: Problem[State], block: str) -> bool:
    """Whether held-out stretches of the sightings are predicted better with this block free than held."""
    layout, cameras = (
        ColumnLayout(problem.state, problem.free),
        problem.family(BoardFactors).sightings.cameras,
    )
    is_other = ~np.isin(np.flatnonzero(layout.is_free(BlockKind.GLOBAL)), layout.global_columns(block))
    parts, others = _fold_costs(problem, _stretches(cameras, SETTINGS.jackknife_folds[0]))
    whole = sum(parts, others)
    free, held = (
        held_out_cost(whole, parts, columns).sum() for columns in (np.ones_like(is_other), is_other)
    )
    return bool(free < held)


def block_variances(solution: Solution[State], session: MocapSession, points: float) -> dict[str, Floats]:
    """The variances (rows, size) of each block of a solution to so many image `points`.

    They are the largest of the marginal and the jackknives', plus those that the held calibration causes.
    """
    system, boards = solution.system, solution.problem.family(BoardFactors)
    noise = solution.cost / max(2 * points - system.is_free.sum(), 1)
    folds = [_stretches(boards.sightings.cameras, count) for count in SETTINGS.jackknife_folds]
    jackknives = [one_step_jackknife_covariance(solution, each) for each in folds]
    variances = np.max([noise * system.global_covariance, *jackknives], 0).diagonal()
    inherited = _inherited_variances(solution.problem, _held_priors(session, solution), folds[0], noise)
    return {
        block: variances[system.layout.global_columns(block)] + inherited[block]
        for block in solution.problem.free
    }


def _stretches(cameras: Ints, count: int) -> Ints:
    """Each sighting's fold (n,), of `count` a camera. Neighbours in time share the mocap's errors."""
    folds = np.empty(len(cameras), int)
    for camera in np.unique(cameras):
        for number, rows in enumerate(np.array_split(np.flatnonzero(cameras == camera), count)):
            folds[rows] = camera * count + number
    return folds


def _cost(problem: Problem[State], families: list[Factors]) -> Quadratic:
    """These families' cost over the problem's free columns, with the optimiser's weak priors on a step."""
    normal = Solution.at_start(replace(problem, factors=families)).normal_equations()
    cost = Quadratic(normal.global_hessian, normal.global_gradient)
    return cost.restricted(normal.layout.is_free(BlockKind.GLOBAL))


def _fold_costs(problem: Problem[State], folds: Ints) -> tuple[list[Quadratic], Quadratic]:
    """The cost of each fold of the sightings, and that of all else. `folds` (n,) labels the sightings."""
    boards, step_priors = problem.family(BoardFactors), _cost(problem, [])
    parts = [_cost(problem, [boards.subset(folds == fold)]) - step_priors for fold in np.unique(folds)]
    return parts, _cost(problem, [family for family in problem.factors if family is not boards])


def _held_priors(session: MocapSession, solution: Solution[State]) -> dict[PriorFactors, float]:
    """On the print's scale and the lenses, if held: as the files state, or else as `p365 gt` assumes.

    Each comes with the least factor on its sigmas that the recording may argue for.
    """
    priors = {}
    if "print_scale" not in solution.problem.free:
        sigma = session.board.layout.scale_sigma or CALIBRATION.print_scale_sigma
        priors[PriorFactors.around("print_scale", 1.0, sigma)] = 1.0
    if "lenses" not in solution.problem.free:
        cameras = replace(session.sequence, sightings=Sightings.empty())
        readouts = np.zeros(len(cameras.lenses))
        model = CalibrationModel.of(cameras, None, SiteConstraints(), readouts, readouts != 0)
        priors[model.priors["lenses"]] = float(any(c.lens_covariance is not None for c in cameras.cameras))
    return priors


def _inherited_variances(
    problem: Problem[State], held: dict[PriorFactors, float], folds: Ints, noise: float
) -> dict[str, Floats]:
    """By block, the variances (rows, size) that the blocks with the priors `held` cause by being held.

    A held block errs by its distance from the best estimate, and by that estimate's own covariance. `noise`
    is the sightings' variance if they were independent, which their `folds` (n,) then correct.
    """
    if not held:
        return dict.fromkeys(problem.free, np.zeros(1))
    problem = replace(problem, free={**problem.free, **{prior.block: True for prior in held}})
    layout = ColumnLayout(problem.state, problem.free)
    columns = np.flatnonzero(layout.is_free(BlockKind.GLOBAL))
    is_held = np.any([np.isin(columns, layout.global_columns(prior.block)) for prior in held], 0)
    parts, others = _fold_costs(problem, folds)
    parts, priors = (
        [part / noise for part in parts],
        [_cost(problem, [prior]) - _cost(problem, []) for prior in held],
    )
    measured = sum(parts[1:], parts[0])
    whole = others + measured / overdispersion(sum(priors, measured + others), parts)
    marginal = whole.marginalised(is_held, ~is_held)
    posterior = _with_likeliest_priors(
        marginal, [prior.restricted(is_held) for prior in priors], held.values()
    )
    offset = posterior.minimum()
    covariance = solve_scaled(posterior.hessian, np.eye(len(offset))) + np.outer(offset, offset)
    response = solve_scaled(whole.restricted(~is_held).hessian, whole.hessian[~is_held][:, is_held])
    variances = np.zeros(layout.global_size)
    variances[columns[~is_held]] = np.einsum("ij,jk,ik->i", response, covariance, response)
    return {block: variances[layout.global_columns(block)] for block in problem.free}


def _with_likeliest_priors(
    measured: Quadratic, priors: list[Quadratic], min_scales: Iterable[float]
) -> Quadratic:
    """The posterior, with each prior's sigmas rescaled by empirical Bayes, as in self-calibration.

    The priors have their minima at zero, and no variable in common.
    """

    def posterior(log_scales: Sequence[float]) -> Quadratic:
        return sum((prior / np.exp(2 * log) for prior, log in zip(priors, log_scales, strict=True)), measured)

    def marginal_cost(log_scales: Sequence[float]) -> float:
        joint, sizes = posterior(log_scales), [np.count_nonzero(prior.hessian.diagonal()) for prior in priors]
        occam = np.linalg.slogdet(joint.hessian)[1] + 2 * np.dot(sizes, log_scales)
        return float(
            joint(joint.minimum()) + occam + np.square(log_scales).sum() / CALIBRATION.prior_spread**2
        )

    allowed = (_LOG_SCALES[np.exp(_LOG_SCALES) >= least] for least in min_scales)
    return posterior(min(product(*allowed), key=marginal_cost))
