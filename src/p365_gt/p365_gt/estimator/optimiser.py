"""Levenberg-Marquardt with robust losses (IRLS) and variance component estimation."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Generic

import numpy as np

from p365_core.geometry.arrays import Floats
from p365_core.runtime.errors import UnsolvableError
from p365_core.runtime.terminal import progress
from p365_gt.estimator.linear_system import LinearSystem
from p365_gt.estimator.normal_equations import NormalEquations, frame_jacobians
from p365_gt.estimator.problem import (
    ColumnLayout,
    FactorBatch,
    Factors,
    Linearisation,
    Problem,
    Step,
    retracted,
)
from p365_gt.estimator.state import AnyState
from p365_gt.observations.indexing import chunks

_BATCH_FACTORS = 4000  # whose Jacobians are in memory at once
# Damping is a fraction of H's diagonal. It starts near rounding, since these problems start close to their
# optimum, and even 1e-7 would slow the bending of a long chain of boards.
_MIN_DAMPING, _RETRY_DAMPING, _MAX_DAMPING, _DAMPING_FACTOR = 1e-14, 1e-7, 100.0, 30.0
_STEP_FRACTIONS = (1.0, 0.35, 0.125)  # a shorter step is cheaper to try than a new factorisation
_COVARIANCE_DAMPINGS = (_MIN_DAMPING, 1e-12, 1e-10)  # more would understate a weak variable's variance


@dataclass(frozen=True)
class StoppingRule:
    """Stop when a step lowers the cost by less than `tolerance` and the variances have stopped changing."""

    tolerance: float = 0.01  # of chi-square: a step of a tenth of a standard deviation
    relative_tolerance: float = 0.0  # of the cost, added to `tolerance`
    variance_tolerance: float = 0.1  # of the logarithm of any estimated variance
    min_iterations: int = 1
    max_iterations: int = 50


@dataclass(frozen=True, eq=False)
class Solution(Generic[AnyState]):
    """A problem, linearised at its state. `solve` returns one at the optimum, with the noise it estimated."""

    problem: Problem[AnyState]
    linearisations: Sequence[Linearisation]
    iterations: int = 0
    converged: bool = False

    @classmethod
    def at_start(cls, problem: Problem[AnyState]) -> Solution[AnyState]:
        """The problem as it stands, without a step."""
        return cls(problem, [factors.linearise(problem.state, problem.free) for factors in problem.factors])

    @property
    def state(self) -> AnyState:
        """The value of the variables."""
        return self.problem.state

    def linearisation(self, factors: Factors) -> Linearisation:
        """That of one of the problem's families."""
        return self.linearisations[self.problem.factors.index(factors)]

    def squares(self, factors: Factors) -> Floats:
        """One family's sums of squares (n, groups), before its noise model's variances and losses."""
        return self.linearisation(factors).squares(factors.noise.starts)

    @cached_property
    def cost(self) -> float:
        """The robust chi-square of all factors."""
        return sum(factors.noise.cost(self.squares(factors)) for factors in self.problem.factors)

    def weighted_batches(self, factors: Factors) -> Iterator[tuple[slice, FactorBatch]]:
        """One family's factors as they enter the normal equations, a slice at a time."""
        linearisation, weights = (
            self.linearisation(factors),
            factors.noise.robust_weights(self.squares(factors)),
        )
        for rows in chunks(len(linearisation), _BATCH_FACTORS):
            batch = linearisation[rows]
            yield rows, batch.scaled(factors.noise.row_scales(weights[rows], batch.residuals.shape[1]))

    def normal_equations(self, families: Sequence[Factors] | None = None) -> NormalEquations:
        """Of these families, by default of all."""
        normal = NormalEquations(ColumnLayout(self.state, self.problem.free))
        for factors in self.problem.factors if families is None else families:
            for _, batch in self.weighted_batches(factors):
                normal.add(batch)
        return normal

    @cached_property
    def system(self) -> LinearSystem:
        """The undamped linear system, for covariances. Raises UnsolvableError if it is singular."""
        normal = self.normal_equations()
        for damping in _COVARIANCE_DAMPINGS:
            with suppress(np.linalg.LinAlgError):
                return LinearSystem(normal, damping)
        raise UnsolvableError(self.problem.unsolvable)


def solve(
    problem: Problem[AnyState],
    stop: StoppingRule | None = None,
    label: str | None = None,
    revise: Callable[[Problem[AnyState]], Sequence[Factors]] | None = None,
) -> Solution[AnyState]:
    """Minimise the problem's cost from its state. `label` names a progress bar.

    Where the choice of factors depends on the state, `revise` returns the families anew after each step.
    Raises UnsolvableError if the linear system is singular however strongly it is damped.
    """
    stop, damping = stop or StoppingRule(), _MIN_DAMPING
    current = _reweighted(Solution.at_start(problem), None)
    numbers = range(1, stop.max_iterations + 1)
    for number in progress(numbers, label) if label else numbers:
        tolerance = stop.tolerance + stop.relative_tolerance * current.cost
        taken = _find_step(current, damping, tolerance)
        if isinstance(taken, bool):
            return replace(current, converged=taken)
        decrease, damping = (
            current.cost - taken.after.cost,
            max(taken.damping / _DAMPING_FACTOR, _MIN_DAMPING),
        )
        variances = _variances(current)
        current = _reweighted(replace(taken.after, iterations=number), taken)
        del taken  # its linear system is as large as the next one
        current = _revised(current, revise) if revise else current
        variance_change = np.abs(np.log(_variances(current) / variances)).max()
        if (
            decrease < tolerance
            and variance_change < stop.variance_tolerance
            and number >= stop.min_iterations
        ):
            return replace(current, converged=True)
    return current


@dataclass(frozen=True, eq=False)
class _AcceptedStep(Generic[AnyState]):
    before: Solution[AnyState]
    system: LinearSystem
    damping: float
    step: Step
    after: Solution[AnyState]


def _find_step(
    current: Solution[AnyState], damping: float, tolerance: float
) -> _AcceptedStep[AnyState] | bool:
    """A step that does not raise the cost by more than `tolerance`, by backtracking and then more damping.

    If there is none, returns whether the least damped step predicted no decrease worth having.
    """
    normal, predictions = current.normal_equations(), []
    while damping <= _MAX_DAMPING:
        with suppress(np.linalg.LinAlgError):
            system = LinearSystem(normal, damping)
            full_step, predicted_decrease = system.step()
            for fraction in _STEP_FRACTIONS:
                step = {name: fraction * part for name, part in full_step.items()}
                with suppress(ValueError):
                    trial = Solution.at_start(replace(current.problem, state=retracted(current.state, step)))
                    if trial.cost < current.cost + tolerance:
                        return _AcceptedStep(current, system, damping, step, trial)
            predictions.append(predicted_decrease)
            if predicted_decrease < tolerance:
                break
        damping = max(damping * _DAMPING_FACTOR, _RETRY_DAMPING)
    if not predictions:
        raise UnsolvableError(current.problem.unsolvable)
    return predictions[0] < tolerance


def _revised(
    solution: Solution[AnyState], revise: Callable[[Problem[AnyState]], Sequence[Factors]]
) -> Solution[AnyState]:
    problem = solution.problem
    families = revise(problem)
    linearisations = [
        linearisation if new is old else new.linearise(problem.state, problem.free)
        for new, old, linearisation in zip(families, problem.factors, solution.linearisations, strict=True)
    ]
    return replace(solution, problem=replace(problem, factors=families), linearisations=linearisations)


def _variances(solution: Solution[AnyState]) -> Floats:
    return np.concatenate([factors.noise.variances for factors in solution.problem.factors])


def _reweighted(solution: Solution[AnyState], taken: _AcceptedStep[AnyState] | None) -> Solution[AnyState]:
    """With each family's noise estimated again."""
    families = [
        factors.reweighted(linearisation, _FamilyIteration(solution.iterations, factors, taken))
        for factors, linearisation in zip(solution.problem.factors, solution.linearisations, strict=True)
    ]
    return replace(solution, problem=replace(solution.problem, factors=families))


@dataclass(frozen=True, eq=False)
class _FamilyIteration(Generic[AnyState]):
    """The `Iteration` that one family is given."""

    number: int
    asking: Factors
    taken: _AcceptedStep[AnyState] | None

    def helmert_ratios(self) -> Floats:
        """Helmert's variance component estimate: each group's sum of squares over its redundancy.

        A row's redundancy is 1 less its leverage `J C J^T`. C is the frames' covariance with the global
        variables held, so a factor may join only a frame and the next. One pseudo-observation keeps the
        ratio near 1 where there is hardly any redundancy.
        """
        starts = self.asking.noise.starts
        squares, redundancy = np.ones((2, len(starts)))
        if self.taken is None:
            return squares
        diagonal, upper = self.taken.system.frame_covariances
        for _, batch in self.taken.before.weighted_batches(self.asking):
            (frames, first), (next_frames, second) = frame_jacobians(
                self.taken.system.layout, batch.jacobians
            )
            a, b = first.shape[2], second.shape[2]
            leverage = ((first @ diagonal[frames, :a, :a]) * first).sum(2)
            across = 2 * first @ upper[frames, :a, :b]
            leverage += ((second @ diagonal[next_frames, :b, :b] + across) * second).sum(2)
            squares += np.add.reduceat((batch.residuals_after(self.taken.step) ** 2).sum(0), starts)
            redundancy += np.add.reduceat((1 - leverage).clip(0).sum(0), starts)
        return np.asarray(squares / redundancy)
