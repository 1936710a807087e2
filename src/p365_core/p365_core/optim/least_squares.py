"""Weights and uncertainties for fits to time series, whose errors have outliers and are not independent."""

import numpy as np

from p365_core.geometry.arrays import Floats

_WIDTH = 2.5  # times the median residual, where a weight falls to a half


def cauchy_weights(residuals: Floats, floor: float = 1e-9) -> Floats:
    """One weight for each row (n, k)."""
    sizes = np.linalg.norm(residuals, axis=1)
    return np.asarray(1 / (1 + (sizes / max(_WIDTH * float(np.median(sizes)), floor)) ** 2))


def score_covariance(scores: Floats, seconds: Floats, memory: float) -> Floats:
    """The covariance of the sum of `scores` (n, p), each a residual times its Jacobian and weight.

    Scores are summed within blocks of time, which outlast the `memory` of their errors where the data
    allow. The shorter blocks are a floor, since a few long ones can agree by chance.
    """
    whole = float(np.ptp(seconds)) + 1e-6
    return covariance_upper_bound(
        *(_block_scatter(scores, seconds, whole, length) for length in (memory * 8, memory * 2))
    )


def covariance_upper_bound(one: Floats, other: Floats) -> Floats:
    """A covariance that is in no direction smaller than either."""
    scale = np.sqrt(np.diag(one + other).clip(1e-200))
    values, vectors = np.linalg.eigh((one - other) / np.outer(scale, scale))
    return np.asarray(other + (vectors * values.clip(0)) @ vectors.T * np.outer(scale, scale))


def _block_scatter(scores: Floats, seconds: Floats, whole: float, length: float) -> Floats:
    blocks = np.unique((seconds - seconds.min()) // min(length, whole / 6), return_inverse=True)[1]
    sums = np.stack([np.bincount(blocks, column) for column in scores.T], 1)
    return np.asarray(sums.T @ sums * len(sums) / max(len(sums) - 3, 1))
