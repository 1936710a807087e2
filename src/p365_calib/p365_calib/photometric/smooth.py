"""Smooth functions, fitted to points of a scene whose own brightness is not known."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline

from p365_core.geometry.arrays import Floats, Ints

_ROUNDS = 4
_OUTLIER = 3.0  # standard deviations


def spline_rows(shares: Floats, spans: int) -> Any:
    """The sparse basis (n, spans + 3) of a uniform cubic spline from 0 to 1."""
    return sparse.csr_matrix(BSpline.design_matrix(shares.clip(0, 1), np.arange(-3, spans + 4) / spans, 3))


def differences(count: int, order: int) -> Floats:
    return np.asarray(np.diff(np.eye(count), order, axis=0))


def fit_apart_from_points(
    design: Any, targets: Floats, points: Ints, weights: Floats, penalty: Floats
) -> tuple[Floats, Floats, Floats]:
    """Robust least squares for `design @ x + (a constant of each point) = targets`.

    `weights` multiply the errors, and `penalty @ x` are further errors, in standard deviations.
    Returns x, its covariance, and the weighted errors.
    """
    owners = sparse.csr_matrix((np.ones(len(points)), (np.arange(len(points)), points)))
    trust, sigma = np.ones(len(points)), 1.0
    for _ in range(_ROUNDS):
        squares = trust * (weights / sigma) ** 2
        weighted, totals = sparse.diags(squares) @ design, (owners.T @ squares).clip(1e-300)
        sums = (owners.T @ weighted).toarray()
        means = owners.T @ (squares * targets) / totals
        normal = (design.T @ weighted).toarray() - sums.T @ (sums / totals[:, None]) + penalty.T @ penalty
        solution = np.linalg.solve(normal, weighted.T @ targets - sums.T @ means)
        errors = weights * (targets - design @ solution - (means - sums @ solution / totals)[points])
        sigma = max(1.48 * float(np.median(np.abs(errors))), 0.1)
        trust = 1 / (1 + (errors / (_OUTLIER * sigma)) ** 2) ** 2
    return solution, np.linalg.inv(normal), errors
