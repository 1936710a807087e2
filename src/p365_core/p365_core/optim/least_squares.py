"""Robust least squares for problems with few unknowns: the solver, its weights and its covariances.

The solver is Gauss-Newton with iteratively reweighted residuals (IRLS). It is used in place of
`scipy.optimize.least_squares` because the states lie on manifolds, the scale of the loss is estimated anew
in each iteration, and the number of residuals changes when a clock offset does.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Generic, TypeVar

import numpy as np

from p365_core.geometry.arrays import Floats

SIGMA_PER_MEDIAN = 1.48  # a Gaussian's standard deviation over its median absolute value
CAUCHY_SCALE_MEDIANS = 2.5  # the residual at which a weight falls to a half, in median residuals
_STRETCHES = 4  # of a jackknife: the longest that leave enough of the motion to solve from
_BACKTRACKING = 0.25 ** np.arange(6)  # the fractions of a step that a line search tries


@dataclass(frozen=True, eq=False)
class NormalEquations:
    """A linear system that is already summed: `information` (p, p) is J'WJ and `gradient` (p,) is J'Wr."""

    information: Floats
    gradient: Floats

    def step(self) -> Floats:
        """The Gauss-Newton step (p,)."""
        return -np.linalg.solve(self.information, self.gradient)

    def covariance(self) -> Floats:
        """The covariance (p, p) of the unknowns, if the weights are inverse variances."""
        return np.linalg.inv(self.information)


@dataclass(frozen=True, eq=False)
class Linearisation:
    """Residuals (n,) or (n, k) at one state, with their Jacobian (n, p) or (n, k, p) by the step.

    `weights` multiply the squared residuals, and broadcast against them. An unknown that the data leave
    open stays where it is. Either `damping` is added to the diagonal of the information matrix, or else
    singular values of the weighted Jacobian below `rcond` times the largest are ignored.
    """

    residuals: Floats
    jacobian: Floats
    weights: Floats | float = 1.0
    damping: float = 0.0
    rcond: float | None = None

    @cached_property
    def _whitened(self) -> tuple[Floats, Floats]:
        roots = np.sqrt(self.weights)
        jacobian = self.jacobian * np.expand_dims(roots, -1)
        return jacobian.reshape(-1, jacobian.shape[-1]), (self.residuals * roots).ravel()

    @property
    def information(self) -> Floats:
        """J'WJ (p, p), with the damping."""
        jacobian = self._whitened[0]
        return np.asarray(jacobian.T @ jacobian + self.damping * np.eye(jacobian.shape[1]))

    @property
    def scores(self) -> Floats:
        """Each measurement's term (n, p) of the gradient J'Wr."""
        jacobian, residuals = self._whitened
        terms = jacobian * residuals[:, None]
        return np.asarray(terms.reshape(len(self.residuals), -1, jacobian.shape[1]).sum(1))

    def step(self) -> Floats:
        """The Gauss-Newton step (p,)."""
        jacobian, residuals = self._whitened
        if self.damping:
            return NormalEquations(self.information, residuals @ jacobian).step()
        return -np.linalg.lstsq(jacobian, residuals, rcond=self.rcond)[0]

    def covariance(self) -> Floats:
        """The covariance (p, p) of the unknowns, if the weights are inverse variances of independent errors.

        It is zero along a direction that the data leave wholly open, so check observability separately.
        """
        return np.linalg.pinv(self.information, 1e-14)


State = TypeVar("State")
System = TypeVar("System", Linearisation, NormalEquations)


@dataclass(frozen=True, eq=False)
class Minimum(Generic[State, System]):
    """The final state, and the linear system from which the last step was taken."""

    state: State
    system: System


def gauss_newton(
    start: State,
    linearise: Callable[[State], System],
    update: Callable[[State, Floats], State],
    *,
    max_iterations: int,
    tolerance: Floats | float = 0.0,
    cost: Callable[[State], float] | None = None,
    min_cost_decrease: float = 0.0,
) -> Minimum[State, System]:
    """Minimise a weighted sum of squared residuals, from a start near the minimum.

    `linearise(state)` computes residuals, Jacobian and robust weights. `update(state, step)` returns the
    state moved by a step (p,). Iteration ends once every element of a step is below `tolerance`, which
    is one number or one for each unknown.

    Without a `cost` every step is taken, since a loss whose scale follows the residuals has no fixed cost
    to compare. With one, a step is shortened until the cost falls, and iteration also ends when it falls
    by no more than `min_cost_decrease`.
    """
    state, value = start, cost(start) if cost else 0.0
    for _ in range(max_iterations):
        system = linearise(state)
        step = system.step()
        if cost is None:
            state = update(state, step)
        else:
            before = value
            for fraction in _BACKTRACKING:
                trial = update(state, fraction * step)
                if (trial_value := cost(trial)) < before:
                    state, value = trial, trial_value
                    break
            if before - value <= min_cost_decrease:
                break
        if (np.abs(step) < tolerance).all():
            break
    return Minimum(state, system)


def cauchy(residuals: Floats, scale: Floats | float) -> Floats:
    """The IRLS weight of the Cauchy loss for each element: 1 at zero, and a half at `scale`."""
    return np.asarray(1 / (1 + (residuals / scale) ** 2))


def cauchy_weights(residuals: Floats, floor: float = 1e-9) -> Floats:
    """Cauchy weights (n,) for residual vectors (n, k), at a scale that follows their median length.

    `floor` is the smallest scale, in the residuals' unit.
    """
    lengths = np.linalg.norm(residuals, axis=1)
    return cauchy(lengths, max(CAUCHY_SCALE_MEDIANS * float(np.median(lengths)), floor))


def robust_sigma(residuals: Floats) -> float:
    """The standard deviation of zero-mean residuals, from their median absolute value."""
    return SIGMA_PER_MEDIAN * float(np.median(np.abs(residuals)))


def largest_sigma(covariance: Floats) -> float:
    """The standard deviation along the least certain direction of a covariance (p, p)."""
    return float(np.sqrt(np.linalg.eigvalsh(covariance)[-1].clip(0)))


def score_covariance(scores: Floats, seconds: Floats, correlation_time: float) -> Floats:
    """The covariance (p, p) of the sum of `scores` (n, p), whose errors are correlated in time.

    This is the middle factor of a cluster-robust sandwich covariance. Scores are summed within blocks of
    their times `seconds` (n,). Blocks last 8 correlation times where the data allow. Blocks of 2 give a
    lower limit, since a few long blocks can agree by chance.
    """
    longest = (float(np.ptp(seconds)) + 1e-6) / 6
    long, short = (_block_scatter(scores, seconds, min(n * correlation_time, longest)) for n in (8, 2))
    return covariance_upper_bound(long, short)


def stretch_jackknife(informations: Floats, scores: Floats) -> Floats:
    """The covariance (p, p) that leaving out each quarter of a recording implies, by one Newton step.

    `informations` (n, p, p) and `scores` (n, p) are each measurement's terms of the information matrix and of
    the gradient, in order of time. A fit absorbs most of an error that lasts for much of the recording, so
    `score_covariance` misses it; this does not. The quarters are equal in leverage, and not in time, so that
    none holds the whole of a brief motion.
    """
    whole = informations.sum(0)
    scales = np.outer(*[np.abs(np.diag(whole)).clip(1e-200) ** -0.5] * 2)

    def inverse(information: Floats) -> Floats:
        return np.asarray(np.linalg.pinv(information * scales, 1e-14) * scales)

    leverages = np.einsum("pq,nqp->n", inverse(whole), informations).clip(1e-12)
    stretches = (_STRETCHES * (np.cumsum(leverages) - leverages / 2) / leverages.sum()).astype(int)
    owns = (stretches == stretch for stretch in range(_STRETCHES))
    steps = np.array([inverse(whole - informations[own].sum(0)) @ scores[own].sum(0) for own in owns])
    return np.asarray(steps.T @ steps * (1 - 1 / _STRETCHES))


def covariance_upper_bound(one: Floats, other: Floats) -> Floats:
    """A covariance (p, p) that is in no direction smaller than either of two."""
    scale = np.sqrt(np.diag(one + other).clip(1e-200))
    values, vectors = np.linalg.eigh((one - other) / np.outer(scale, scale))
    return np.asarray(other + (vectors * values.clip(0)) @ vectors.T * np.outer(scale, scale))


def _block_scatter(scores: Floats, seconds: Floats, duration: float) -> Floats:
    """The scatter matrix of the blocks' sums, enlarged where there are few blocks."""
    blocks = np.unique((seconds - seconds.min()) // duration, return_inverse=True)[1]
    sums = np.stack([np.bincount(blocks, column) for column in scores.T], 1)
    return np.asarray(sums.T @ sums * len(sums) / max(len(sums) - 3, 1))
