"""Score tests on a solved map: how much of its residual a further set of unknowns would explain."""

from __future__ import annotations

import numpy as np
import scipy  # its submodules load when they are first used

from p365_core.geometry.arrays import Bools, Floats, Ints, subsample
from p365_gt.estimator.optimiser import Solution
from p365_gt.estimator.problem import ColumnLayout, FactorBatch, Factors
from p365_gt.mapping.model.estimate import MapEstimate, keep_connected
from p365_gt.mapping.model.observations import MapObservations

_RIDGE = 1e-9  # of the diagonal, which fixes the gauge


def sampled(observed: MapObservations, estimate: MapEstimate, max_frames: int) -> MapEstimate:
    """The estimate with only the sightings of an even sample of the main recording's frames."""
    sample = estimate.copy()
    frames = np.flatnonzero(estimate.frame_counts(observed.sightings)[: observed.main_frames])
    sample.assigned[~np.isin(observed.sightings.frames, frames[subsample(len(frames), max_frames)])] = -1
    keep_connected(observed, sample)
    return sample


class LinearModel:
    """A linearised problem as one sparse system: a step x gives the whitened `residuals + design @ x`.

    The first rows are those of its first family, the sightings, whose `batch` is kept.
    """

    def __init__(self, solution: Solution[MapEstimate]) -> None:
        masks = ColumnLayout(solution.state, solution.problem.free).masks
        batches = [weighted_batch(solution, factors) for factors in solution.problem.factors]
        self.batch, self.residuals = (
            batches[0],
            np.concatenate([batch.residuals.ravel() for batch in batches]),
        )
        self.design = scipy.sparse.bmat(
            [[_by_block(batch, *each) for each in masks.items()] for batch in batches], "csr"
        )


def weighted_batch(solution: Solution[MapEstimate], factors: Factors) -> FactorBatch:
    """A family's factors as they enter the normal equations."""
    batch, weights = (
        solution.linearisation(factors)[:],
        factors.noise.robust_weights(solution.squares(factors)),
    )
    return batch.scaled(factors.noise.row_scales(weights, batch.residuals.shape[1]))


def _by_block(batch: FactorBatch, block: str, mask: Bools) -> scipy.sparse.csr_matrix:
    parts = (
        _columns(rows, values * mask[rows, None], len(mask))
        for name, rows, values in batch.jacobians
        if name == block
    )
    return sum(parts, scipy.sparse.csr_matrix((batch.residuals.size, mask.size)))


def _columns(rows: Ints, values: Floats, count: int) -> scipy.sparse.csr_matrix:
    """The Jacobian of n factors by `count` variables. Factor i depends by `values[i]` on `rows[i]`."""
    shape = len(rows) * values.shape[1], count * values.shape[2]
    return scipy.sparse.bsr_matrix((values, rows, np.arange(len(rows) + 1)), shape).tocsr()


class LeastSquares:
    """A sparse design matrix, factorised once for many right-hand sides."""

    def __init__(self, design: scipy.sparse.csr_matrix) -> None:
        self.design, normal = design, design.T @ design
        self._factor = scipy.sparse.linalg.splu(
            (normal + scipy.sparse.diags(_RIDGE * (normal.diagonal() + 1))).tocsc(),
            "MMD_AT_PLUS_A",
            0.0,
            options={"SymmetricMode": True},
        )

    def unexplained(self, values: Floats) -> Floats:
        """What the best fit leaves of `values` (rows, ...)."""
        return np.asarray(values - self.design @ self._factor.solve(self.design.T @ values))
