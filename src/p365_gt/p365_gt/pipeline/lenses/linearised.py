"""Score tests on a solved map: how much of its residual a further set of unknowns would explain."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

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

    The first rows are those of its first family, the sightings, whose `batch` is kept. `spans` has each free
    block's columns.
    """

    def __init__(self, solution: Solution[MapEstimate]) -> None:
        masks = ColumnLayout(solution.state, solution.problem.free).masks
        stops = np.cumsum([mask.size for mask in masks.values()])
        self.spans = {
            name: slice(stop - masks[name].size, stop) for name, stop in zip(masks, stops, strict=True)
        }
        batches = [_weighted(solution, factors) for factors in solution.problem.factors]
        self.batch, self.residuals = (
            batches[0],
            np.concatenate([batch.residuals.ravel() for batch in batches]),
        )
        self.design = sparse.bmat(
            [[_by_block(batch, *each) for each in masks.items()] for batch in batches], "csr"
        )


def _weighted(solution: Solution[MapEstimate], factors: Factors) -> FactorBatch:
    batch, weights = (
        solution.linearisation(factors)[:],
        factors.noise.robust_weights(solution.squares(factors)),
    )
    return batch.scaled(factors.noise.row_scales(weights, batch.residuals.shape[1]))


def _by_block(batch: FactorBatch, block: str, mask: Bools) -> sparse.csr_matrix:
    parts = (
        columns(rows, values * mask[rows, None], len(mask))
        for name, rows, values in batch.jacobians
        if name == block
    )
    return sum(parts, sparse.csr_matrix((batch.residuals.size, mask.size)))


def columns(rows: Ints, values: Floats, count: int) -> sparse.csr_matrix:
    """The Jacobian of n factors by `count` variables. Factor i depends by `values[i]` on `rows[i]`."""
    shape = len(rows) * values.shape[1], count * values.shape[2]
    return sparse.bsr_matrix((values, rows, np.arange(len(rows) + 1)), shape).tocsr()


class LeastSquares:
    """A sparse design matrix, factorised once for many right-hand sides."""

    def __init__(self, design: sparse.csr_matrix, information: Floats | float = 0.0) -> None:
        """`information` is that of a zero-mean prior on each unknown."""
        self.design, normal = design, design.T @ design
        self._factor = splu(
            (normal + sparse.diags(_RIDGE * (normal.diagonal() + 1) + information)).tocsc(),
            "MMD_AT_PLUS_A",
            0.0,
            options={"SymmetricMode": True},
        )

    def fit(self, values: Floats) -> Floats:
        """The unknowns that best explain `values` (rows, ...)."""
        return np.asarray(self._factor.solve(self.design.T @ values))

    def unexplained(self, values: Floats) -> Floats:
        """What that fit leaves of them."""
        return np.asarray(values - self.design @ self.fit(values))
