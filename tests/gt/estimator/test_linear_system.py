"""The Schur-complement solver and the covariances, against dense linear algebra on random factors."""

from dataclasses import dataclass

import numpy as np
import pytest

from p365_core.geometry import poses
from p365_gt.estimator.covariance import board_gauge, marginal_covariances, path_gauge
from p365_gt.estimator.optimiser import Solution
from p365_gt.estimator.problem import FactorBatch, Factors, Jacobian, Problem
from p365_gt.estimator.state import BLOCKS, State

FRAMES, BOARDS, POINTS = 150, 11, 60  # more frames than one segment, and more boards than one supernode
STRUCTURES = ["independent frames", "chain", "loops", "points"]


@dataclass(frozen=True, eq=False)
class Given(Factors):
    batch: FactorBatch

    def linearise(self, state, free):
        return self.batch


def random_problem(structure):
    random, frames = np.random.default_rng(0), np.arange(FRAMES)
    state = State(
        world_from_rig=poses.exp(random.normal(size=(FRAMES, 6))),
        linear_velocity=np.zeros((FRAMES, 3)),
        world_from_board=poses.exp(random.normal(size=(BOARDS, 6))),
        clocks=np.zeros((2, 2)),
        points=np.zeros((POINTS, 3)),
    )

    def factors(*variables):
        count = len(variables[0][1])
        sizes = [BLOCKS[block].manifold.shape(getattr(state, block))[1] for block, _ in variables]
        values = [random.normal(size=(count, 7, size)) for size in sizes]
        jacobians = [Jacobian(*variable, each) for variable, each in zip(variables, values, strict=True)]
        return Given(FactorBatch(random.normal(size=(count, 7)), jacobians))

    seen_from, some = np.repeat(frames, 2), random.integers(FRAMES, size=(2, 300))
    families = [
        factors(
            ("world_from_rig", seen_from), ("world_from_board", seen_from // 14), ("clocks", seen_from % 2)
        ),
        factors(("linear_velocity", frames), ("world_from_rig", frames)),
        factors(("world_from_board", np.array([0, 3, 4])), ("world_from_board", np.array([10, 3, 2]))),
    ]
    free = {
        "world_from_rig": frames != 5,
        "linear_velocity": True,
        "world_from_board": np.arange(BOARDS) > 0,
        "clocks": np.array([[True, False], [True, True]]),
    }
    if structure != "independent frames":
        ends = [
            (block, end)
            for end in (frames[:-1], frames[1:])
            for block in ("world_from_rig", "linear_velocity")
        ]
        families.append(factors(*ends))
    if structure == "loops":
        families.append(factors(("linear_velocity", some[0]), ("world_from_rig", some[1])))
    if structure == "points":
        families.append(
            factors(("world_from_rig", some[0]), ("points", some[1] % POINTS), ("clocks", some[0] % 2))
        )
        free["points"] = True
    return Solution.at_start(Problem(state, free, families))


def dense(solution):
    """The columns of each block, the Hessian, the gradient and which columns are free."""
    masks = solution.system.layout.masks
    stops = np.cumsum([mask.size for mask in masks.values()])
    columns = {
        name: np.arange(stop - mask.size, stop).reshape(mask.shape)
        for (name, mask), stop in zip(masks.items(), stops, strict=True)
    }
    hessian, gradient = np.zeros((stops[-1], stops[-1])), np.zeros(stops[-1])
    for name, own in columns.items():
        hessian[own, own] += np.power(BLOCKS[name].step_sigma, -2.0)
    for batch in solution.linearisations:
        jacobian = np.zeros((*batch.residuals.shape, stops[-1]))
        for block, rows, values in batch.jacobians:
            for target, row, value in zip(jacobian, rows, values, strict=True):
                target[:, columns[block][row]] += value
        jacobian = jacobian.reshape(-1, stops[-1])
        hessian += jacobian.T @ jacobian
        gradient += jacobian.T @ batch.residuals.ravel()
    return columns, hessian, gradient, np.concatenate([mask.ravel() for mask in masks.values()])


def inverse_where(hessian, is_free):
    covariance = np.zeros_like(hessian)
    covariance[np.ix_(is_free, is_free)] = np.linalg.inv(hessian[np.ix_(is_free, is_free)])
    return covariance


@pytest.fixture(scope="module", params=STRUCTURES)
def system(request):
    solution = random_problem(request.param)
    columns, hessian, gradient, is_free = dense(solution)
    return solution, columns, hessian, gradient, inverse_where(hessian, is_free)


def test_the_step_is_the_least_squares_solution(system):
    solution, columns, _, gradient, covariance = system
    step, decrease = solution.system.step()
    for name, own in columns.items():
        np.testing.assert_allclose(step[name], -(covariance @ gradient)[own], atol=1e-9)
    assert decrease == pytest.approx(gradient @ covariance @ gradient)


@pytest.mark.parametrize("gauge_name", ["fixed world", "boards", "path", "path and scale"])
def test_marginals_are_those_of_the_errors_after_the_gauges_fit(system, gauge_name):
    solution, columns, _, _, covariance = system
    state, outlines = solution.state, np.random.default_rng(1).normal(size=(BOARDS, 4, 3))
    gauge = {
        "fixed world": None,
        "boards": board_gauge(state, outlines, np.arange(BOARDS) + 1),
        "path": path_gauge(state, free_scale=False),
        "path and scale": path_gauge(state, free_scale=True),
    }[gauge_name]
    marginals, fit = marginal_covariances(solution, gauge), np.zeros((7, len(covariance)))
    if gauge:
        fit[:, columns[gauge.block]] = gauge.fit
        recovered = np.einsum("anj,njb->ab", gauge.fit, gauge.pose_jacobians(getattr(state, gauge.block)))
        np.testing.assert_allclose(recovered[:6, :6], np.eye(6), atol=1e-9)
    for block, found in (("world_from_rig", marginals.frames), ("world_from_board", marginals.boards)):
        errors = np.eye(len(covariance))[columns[block]]
        if gauge:
            errors -= gauge.pose_jacobians(getattr(state, block))[..., : gauge.size] @ fit[: gauge.size]
        mixed = (errors.reshape(-1, len(covariance)) @ covariance).reshape(errors.shape)
        np.testing.assert_allclose(found, mixed @ errors.swapaxes(1, 2), atol=1e-9)
    assert marginals.scale_sigma == pytest.approx(np.sqrt(fit[6] @ covariance @ fit[6]))
    np.testing.assert_allclose(marginals.sigmas("clocks"), np.sqrt(np.diag(covariance))[columns["clocks"]])


def test_everything_inherits_the_uncertainty_of_a_held_board(system):
    solution, columns, hessian, _, covariance = system
    given, held = np.diag(np.arange(1.0, 7.0)), columns["world_from_board"][0]
    response = np.eye(len(hessian))[:, held] - covariance @ hessian[:, held]
    expected = covariance + response @ given @ response.T
    marginals = marginal_covariances(solution, held_boards={0: given})
    for block, found in (("world_from_rig", marginals.frames), ("world_from_board", marginals.boards)):
        np.testing.assert_allclose(
            found, expected[columns[block][:, :, None], columns[block][:, None]], atol=1e-9
        )
