"""Noise models: variances, robust losses, and the estimation of variances from residuals."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from p365_core.geometry.arrays import Floats, Ints
from p365_gt.observations.indexing import run_offsets


class RobustLoss(Protocol):
    """A function of a chi-square that equals it near zero, and grows more slowly for outliers."""

    def cost(self, chi2: Floats) -> Floats:
        """The loss of each chi-square."""

    def weight(self, chi2: Floats) -> Floats:
        """The loss's derivative, which is the weight in iteratively reweighted least squares."""


@dataclass(frozen=True)
class LogLoss:
    """Exactly least squares up to `scale_chi2`, so clean data are not reweighted, and logarithmic beyond."""

    scale_chi2: float

    def cost(self, chi2: Floats) -> Floats:
        return np.asarray(np.minimum(chi2, self.scale_chi2) - self.scale_chi2 * np.log(self.weight(chi2)))

    def weight(self, chi2: Floats) -> Floats:
        return np.asarray(self.scale_chi2 / np.maximum(chi2, self.scale_chi2))


@dataclass(frozen=True)
class CauchyLoss:
    """The Cauchy loss, whose weight falls to a half at `scale_chi2`."""

    scale_chi2: float

    def cost(self, chi2: Floats) -> Floats:
        return np.asarray(self.scale_chi2 * np.log1p(chi2 / self.scale_chi2))

    def weight(self, chi2: Floats) -> Floats:
        return np.asarray(1 / (1 + chi2 / self.scale_chi2))


@dataclass(frozen=True)
class NoiseModel:
    """The noise of one factor family, beyond the whitening that its residuals already have.

    A factor's rows fall into groups, which begin at the rows `starts`. A group's cost is
    `loss(|rows|^2 / variance)`, and a loss of None is plain least squares.
    """

    starts: tuple[int, ...] = (0,)
    variances: tuple[float, ...] = (1.0,)
    losses: tuple[RobustLoss | None, ...] = (None,)

    @classmethod
    def robust(cls, loss: RobustLoss | None, variance: float = 1.0) -> NoiseModel:
        """With all of a factor's rows in one group."""
        return cls(variances=(variance,), losses=(loss,))

    def with_variances(self, variances: ArrayLike) -> NoiseModel:
        """With one new variance for all groups, or one for each."""
        return replace(self, variances=tuple(np.broadcast_to(variances, len(self.starts)).tolist()))

    def cost(self, squares: Floats) -> float:
        """The total cost of n factors, from their groups' sums of squares (n, groups)."""
        groups = zip((squares / self.variances).T, self.losses, strict=True)
        return float(sum((chi2 if loss is None else loss.cost(chi2)).sum() for chi2, loss in groups))

    def robust_weights(self, squares: Floats) -> Floats:
        """The weights (n, groups), from 0 to 1, that the losses give to these sums of squares."""
        groups = zip((squares / self.variances).T, self.losses, strict=True)
        return np.column_stack(
            [np.ones(len(chi2)) if loss is None else loss.weight(chi2) for chi2, loss in groups]
        )

    def row_scales(self, weights: Floats, row_count: int) -> Floats:
        """The factors (n, rows) on each row that apply the variances and these `weights` (n, groups)."""
        return np.repeat(np.sqrt(weights / self.variances), np.diff([*self.starts, row_count]), axis=1)


def median_to_mean_ratio(degrees_of_freedom: Ints | int) -> Floats:
    """A chi-square distribution's median over its mean, by the Wilson-Hilferty approximation."""
    return np.asarray((1 - 2 / (9 * degrees_of_freedom)) ** 3)


def chi2_limit(degrees_of_freedom: float) -> float:
    """The chi-square that noise exceeds once in a thousand times, by the Wilson-Hilferty approximation."""
    if degrees_of_freedom < 0.5:
        return np.inf
    variance = 2 / (9 * degrees_of_freedom)
    return float(degrees_of_freedom * (1 - variance + 3.1 * variance**0.5) ** 3)


def sighting_variance_factor(frames: Ints, chi2: Floats) -> float:
    """A robust estimate of how many times too large the sightings' chi-squares (6 DoF) are; at least 1.

    `frames` (n,) says which pose each sighting constrains. A pose absorbs one sighting's degrees of freedom,
    so the chi-square of its best-fitting one is shared out among the others before the median is taken.
    """
    order = np.lexsort((chi2, frames))
    offsets = run_offsets(frames[order])
    sizes, ordered = np.diff(offsets), chi2[order]
    shared = ordered + np.repeat(ordered[offsets[:-1]] / np.maximum(sizes - 1, 1), sizes)
    redundant = np.delete(shared, offsets[:-1])
    return max(float(np.median(redundant) / (6 * median_to_mean_ratio(6))), 1.0) if len(redundant) else 1.0
