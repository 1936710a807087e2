"""Levenberg-Marquardt: its cost check, its robust losses and its estimates of noise."""

from dataclasses import dataclass, replace

import numpy as np
import pytest

from p365_core import UnsolvableError
from p365_core.geometry import poses
from p365_core.geometry.stamps import SECOND
from p365_gt.estimator.factors.motion_prior import MotionPriorFactors, Timeline
from p365_gt.estimator.factors.priors import PriorFactors
from p365_gt.estimator.noise import CauchyLoss, LogLoss, NoiseModel
from p365_gt.estimator.optimiser import Solution, StoppingRule, solve
from p365_gt.estimator.problem import FactorBatch, Factors, Jacobian, Problem
from p365_gt.estimator.state import State


@dataclass(frozen=True, eq=False)
class Arctangent(Factors):
    """Gauss-Newton diverges on this from beyond 1.4."""

    def linearise(self, state, free):
        x = 100 * state.readouts[:, None]
        return FactorBatch(np.arctan(x), [Jacobian("readouts", np.arange(1), 100 / (1 + x[..., None] ** 2))])


@pytest.mark.parametrize("start", [0.02, 0.1, 1.0])
def test_no_step_raises_the_cost_where_gauss_newton_would_diverge(start):
    problem = Problem(State(readouts=np.array([start])), {"readouts": True}, [Arctangent()])
    costs = [solve(problem, StoppingRule(1e-12, max_iterations=count)).cost for count in range(1, 6)]
    assert (np.diff([Solution.at_start(problem).cost, *costs]) < 1e-12).all()
    solution = solve(problem, StoppingRule(1e-12, max_iterations=200))
    assert solution.converged and abs(solution.state.readouts[0]) < 1e-7


def test_a_run_that_is_cut_short_has_not_converged():
    problem = Problem(State(readouts=np.array([0.1])), {"readouts": True}, [Arctangent()])
    solution = solve(problem, StoppingRule(1e-12, max_iterations=2))
    assert solution.iterations == 2 and not solution.converged


def test_factors_that_are_not_finite_give_the_problems_own_error():
    problem = Problem(State(readouts=np.array([np.nan])), {"readouts": True}, [Arctangent()], "Film more.")
    with pytest.raises(UnsolvableError, match="Film more"):
        solve(problem)


@pytest.mark.parametrize("loss", [LogLoss(4.0), CauchyLoss(4.0)])
def test_a_losss_weight_is_its_derivative(loss):
    chi2 = np.array([0.01, 1.0, 3.9, 4.1, 1000.0])
    np.testing.assert_allclose(
        loss.weight(chi2), (loss.cost(chi2 + 1e-6) - loss.cost(chi2 - 1e-6)) / 2e-6, rtol=1e-5
    )


def test_a_robust_loss_ignores_an_outlier():
    @dataclass(frozen=True, eq=False)
    class Measurements(Factors):
        noise: NoiseModel

        def linearise(self, state, free):
            values = np.array([[0.99], [1.0], [1.01], [50.0]])
            by_value = Jacobian("readouts", np.zeros(4, int), np.full((4, 1, 1), 100.0))
            return FactorBatch(100 * (state.readouts - values), [by_value])

    start = State(readouts=np.array([3.0]))
    plain, robust = (
        solve(Problem(start, {"readouts": True}, [Measurements(NoiseModel.robust(loss))])).state.readouts[0]
        for loss in (None, LogLoss(9.0))
    )
    assert plain == pytest.approx(13.25) and robust == pytest.approx(1.0, abs=1e-3)


def test_helmerts_estimate_finds_the_density_of_acceleration():
    random, count, period, density, sigma = np.random.default_rng(0), 600, 0.05, 0.3, 1e-3
    velocities = np.cumsum(random.normal(0, np.sqrt(density * period / 20), (20 * count, 3)), 0)
    positions = np.cumsum(velocities * period / 20, 0)[::20]
    measured = poses.compose(np.eye(3), positions + random.normal(0, sigma, positions.shape))
    timeline = Timeline(np.arange(count) * round(period * SECOND), np.ones(count - 1, bool))
    angular, linear = timeline.velocities(measured)
    state = State(world_from_rig=measured, angular_velocity=angular, linear_velocity=linear)
    motion = replace(
        MotionPriorFactors.bounded_by(timeline, np.arange(count - 1), measured), max_densities=np.full(2, 9)
    )
    motion = replace(motion, noise=motion.noise.with_variances(9.0))
    free = dict.fromkeys(["world_from_rig", "angular_velocity", "linear_velocity"], True)
    problem = Problem(state, free, [PriorFactors.around("world_from_rig", measured, sigma), motion])
    solution = solve(problem, StoppingRule(1.0, variance_tolerance=0.05, max_iterations=15))
    assert solution.problem.family(MotionPriorFactors).noise.variances[1] == pytest.approx(density, rel=0.15)
    errors = solution.state.world_from_rig[:, :3, 3] - positions
    assert errors.std() < 0.97 * sigma
