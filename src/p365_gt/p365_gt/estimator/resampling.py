"""Cross-validation and resampling on a linearised problem, where leaving data out costs one linear solve."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain, pairwise

import numpy as np

from p365_core.geometry.arrays import Bools, Floats, Ints
from p365_gt.estimator.linear_system import factorise_frames
from p365_gt.estimator.normal_equations import NormalEquations
from p365_gt.estimator.optimiser import Solution
from p365_gt.estimator.problem import ColumnLayout, FactorBatch, Factors
from p365_gt.estimator.state import BLOCKS, AnyState, BlockKind

_RIDGE = 1e-12  # of the diagonal: leaving data out can leave a variable undetermined


@dataclass(frozen=True, eq=False)
class Quadratic:
    """The change of a chi-square by a step x (k,) of some variables: `2 gradient @ x + x @ hessian @ x`."""

    hessian: Floats
    gradient: Floats

    def __add__(self, other: Quadratic) -> Quadratic:
        return Quadratic(self.hessian + other.hessian, self.gradient + other.gradient)

    def __sub__(self, other: Quadratic) -> Quadratic:
        return Quadratic(self.hessian - other.hessian, self.gradient - other.gradient)

    def __truediv__(self, variance: float) -> Quadratic:
        return Quadratic(self.hessian / variance, self.gradient / variance)

    def __call__(self, step: Floats) -> float:
        return float(step @ (2 * self.gradient + self.hessian @ step))

    def at(self, origin: Floats) -> Quadratic:
        """The same cost as a function of the step from `origin`."""
        return Quadratic(self.hessian, self.gradient + self.hessian @ origin)

    def restricted(self, columns: Bools | Ints) -> Quadratic:
        """With all other variables held at a step of zero."""
        return Quadratic(self.hessian[np.ix_(columns, columns)], self.gradient[columns])

    def marginalised(self, kept: Bools, nuisance: Bools) -> Quadratic:
        """Of the `kept` variables, with the `nuisance` ones at their best: the Schur complement."""
        coupling = self.hessian[np.ix_(nuisance, kept)]
        response = solve_scaled(self.hessian[np.ix_(nuisance, nuisance)], coupling)
        return self.restricted(kept) - Quadratic(coupling.T @ response, self.gradient[nuisance] @ response)

    def minimum(self, free: Bools | None = None) -> Floats:
        """The step that minimises the cost, with any variables that are not `free` left at zero."""
        step, free = np.zeros(len(self.gradient)), np.ones(len(self.gradient), bool) if free is None else free
        step[free] = -solve_scaled(self.hessian[np.ix_(free, free)], self.gradient[free, None])[:, 0]
        return step


def solve_scaled(hessian: Floats, right: Floats) -> Floats:
    """`inv(hessian) @ right` (k, m), for variables whose units differ by many orders of magnitude."""
    scales = np.abs(np.diag(hessian)).clip(1e-100)[:, None] ** -0.5
    return np.asarray(
        scales * np.linalg.solve(scales * hessian * scales.T + _RIDGE * np.eye(len(scales)), scales * right)
    )


def fold_quadratics(
    solution: Solution[AnyState], families: Sequence[Factors], offsets: Ints
) -> tuple[list[Quadratic], Quadratic]:
    """These families' cost over the global variables: of each fold, frames eliminated, and of all else.

    Fold k has the frames from `offsets[k]` up to `offsets[k + 1]`. A factor may link only frames of one
    fold.
    """
    layout = ColumnLayout(solution.state, solution.problem.free)
    normals = [NormalEquations(layout.of_frames(start, stop)) for start, stop in pairwise(offsets)]
    rest = NormalEquations(layout.of_frames(0, 0))
    step_priors = rest.global_hessian.copy()
    for _, batch in chain(*map(solution.weighted_batches, families)):
        on_frames = [BLOCKS[jacobian.block].kind is BlockKind.FRAME for jacobian in batch.jacobians]
        if not any(on_frames):
            rest.add(batch)
            continue
        folds = np.searchsorted(offsets, batch.jacobians[on_frames.index(True)].rows, "right") - 1
        for fold in np.unique(folds):
            part = batch[folds == fold]
            shifted = [
                each._replace(rows=each.rows - offsets[fold] * shift)
                for each, shift in zip(part.jacobians, on_frames, strict=True)
            ]
            normals[fold].add(FactorBatch(part.residuals, shifted))
    quadratics = []
    for normal in normals:
        frames = factorise_frames(normal)
        explained = normal.global_frame_product(frames.solve(normal.frame_gradient[..., None]))[:, 0]
        hessian = normal.global_hessian - step_priors - frames.schur_term(normal)
        quadratics.append(Quadratic(hessian, normal.global_gradient - explained))
    return quadratics, Quadratic(rest.global_hessian, rest.global_gradient)


def overdispersion(whole: Quadratic, folds: Sequence[Quadratic], among: Bools | None = None) -> float:
    """The folds' disagreement on the variables, over what independent errors would give; at least 1.

    `whole` is the sum of the folds and any priors. This is the design effect of a cluster-robust covariance:
    errors that last for a whole fold do not average out within it. With `among`, only those
    variables count.
    """
    covariance, optimum = solve_scaled(whole.hessian, np.eye(len(whole.gradient))), whole.minimum()
    metric = covariance  # in which the scores are measured
    if among is not None:
        metric = covariance[:, among] @ solve_scaled(covariance[np.ix_(among, among)], covariance[among])
    scatter = expected = 1.0  # one pseudo-observation, for folds that have no variable in common
    for fold in folds:
        score = fold.at(optimum).gradient
        scatter += score @ metric @ score
        expected += np.vdot(metric, fold.hessian - fold.hessian @ covariance @ fold.hessian)
    return max(float(scatter / expected), 1.0)


def held_out_cost(whole: Quadratic, folds: Sequence[Quadratic], free: Bools) -> Floats:
    """Each fold's cost (folds,) when the `free` variables are fitted without it and the rest are zero."""
    return np.array([fold((whole - fold).minimum(free)) for fold in folds])


def predictive_cost(whole: Quadratic, folds: Sequence[Quadratic], free: Bools, variance: float) -> Floats:
    """As `held_out_cost`, but allowing for what the other folds leave uncertain. `whole` must have priors.

    This is -2 log of the posterior predictive density, as a chi-square for noise of this `variance`. Where
    one fold alone shows a camera, a point prediction of that fold would be wild, and outweigh all the rest.
    """

    def evidence(cost: Quadratic) -> float:
        cost = cost.restricted(free)
        return cost(cost.minimum()) + variance * float(np.linalg.slogdet(cost.hessian)[1])

    return np.asarray(evidence(whole) - np.array([evidence(whole - fold) for fold in folds]))
