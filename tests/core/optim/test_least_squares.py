import numpy as np
import pytest
from scipy.optimize import least_squares

from p365_core.optim.least_squares import (
    Linearisation,
    cauchy,
    covariance_upper_bound,
    gauss_newton,
    robust_sigma,
    score_covariance,
    stretch_jackknife,
)

TIMES = np.linspace(0, 4, 200)


def decay(parameters):
    """The curve `a * exp(-b * t)`, and its Jacobian."""
    curve = np.exp(-parameters[1] * TIMES)
    return parameters[0] * curve, np.column_stack([curve, -parameters[0] * TIMES * curve])


def test_a_cauchy_fit_with_outliers_agrees_with_scipy():
    measured = decay([2.0, 0.7])[0] + np.random.default_rng(0).normal(0, 0.01, len(TIMES))
    measured[::10] += 1

    def linearise(parameters):
        curve, jacobian = decay(parameters)
        return Linearisation(curve - measured, jacobian, cauchy(curve - measured, 0.03))

    start = np.array([1.5, 1.0])
    minimum = gauss_newton(start, linearise, np.add, max_iterations=50, tolerance=1e-10)
    oracle = least_squares(lambda p: decay(p)[0] - measured, start, loss="cauchy", f_scale=0.03, ftol=1e-14)
    assert minimum.state == pytest.approx(oracle.x, abs=1e-6)
    assert minimum.state == pytest.approx([2.0, 0.7], abs=0.01)


def test_the_covariance_is_that_of_repeated_fits():
    jacobian, sigmas = decay([2.0, 0.7])[1], np.linspace(0.01, 0.05, len(TIMES))
    noise = np.random.default_rng(0).normal(0, sigmas, (2000, len(TIMES)))
    systems = [Linearisation(residuals, jacobian, sigmas**-2) for residuals in noise]
    assert np.cov([system.step() for system in systems], rowvar=False) == pytest.approx(
        systems[0].covariance(), rel=0.1
    )


def test_a_line_search_converges_where_whole_steps_diverge():
    def linearise(x):
        return Linearisation(np.arctan(x), np.diag(1 / (1 + x**2)))

    def cost(x):
        return float(np.arctan(x[0]) ** 2)

    start = np.array([2.0])
    assert abs(gauss_newton(start, linearise, np.add, max_iterations=4).state[0]) > 100
    assert abs(gauss_newton(start, linearise, np.add, max_iterations=20, cost=cost).state[0]) < 1e-9


@pytest.mark.parametrize("options", [{"damping": 1e-6}, {"rcond": 1e-6}])
def test_an_unobservable_unknown_stays_where_it_is(options):
    system = Linearisation(np.ones(3), np.column_stack([np.ones(3), [1e-14, 0, 0]]), **options)
    assert system.step() == pytest.approx([-1, 0], abs=1e-5)


def test_scores_are_the_terms_of_the_gradient():
    random = np.random.default_rng(0)
    residuals, jacobian, weights = random.normal(size=(7, 3)), random.normal(size=(7, 3, 2)), random.random(7)
    system = Linearisation(residuals, jacobian, weights[:, None])
    assert np.allclose(system.scores, np.einsum("n,nkp,nk->np", weights, jacobian, residuals))
    assert np.allclose(system.information @ system.step(), -system.scores.sum(0))


def test_correlated_errors_are_not_counted_as_independent():
    errors = np.repeat(np.random.default_rng(0).normal(size=1000), 20)[:, None]  # each persists for 1 s
    variance = score_covariance(errors, np.arange(len(errors)) / 20, correlation_time=1.0)[0, 0]
    assert variance == pytest.approx(1000 * 20**2, rel=0.3)


def test_the_jackknife_finds_the_variance_of_errors_that_last_a_quarter_of_the_time():
    errors = np.repeat(np.random.default_rng(0).normal(size=(300, 4)), 10, axis=1)
    variances = [stretch_jackknife(np.ones((40, 1, 1)), (each - each.mean())[:, None]) for each in errors]
    assert np.mean(variances) == pytest.approx(1 / 4, rel=0.15)


def test_the_jackknife_divides_a_brief_motion_among_its_stretches():
    moves = np.arange(400) < 40
    errors = np.random.default_rng(0).normal(size=400) * moves
    scores = (errors - moves * errors.sum() / 40)[:, None]
    assert 0.1 < 40 * stretch_jackknife(moves[:, None, None] + 1e-9, scores)[0, 0] < 4


def test_the_upper_bound_exceeds_both_covariances():
    one, other = np.array([[4.0, 1.0], [1.0, 1.0]]), np.diag([1.0, 9.0])
    bound = covariance_upper_bound(one, other)
    assert all(np.linalg.eigvalsh(bound - each).min() > -1e-12 for each in (one, other))


def test_the_robust_sigma_ignores_outliers():
    residuals = np.random.default_rng(0).normal(0, 2, 10_000)
    residuals[::100] = 1e6
    assert robust_sigma(residuals) == pytest.approx(2, rel=0.05)
