"""The depth model of Princeton365's released scorer: the Gaussian or Gamma mixture with the least BIC."""

import math
from dataclasses import dataclass

import numpy as np

from p365_core.geometry.arrays import Floats
from p365_eval.quadrature import DepthRule, binned, empirical_rule, gauss_rule

_MOST_COMPONENTS = 7
_BINS = 512
_MOST_ROUNDS, _SETTLED = 1000, 0.1  # the gain in log likelihood at which a fit ends
_NEAREST = 0.1  # m
_CELLS = 4096


@dataclass(frozen=True, eq=False)
class Mixture:
    """Each component's weight, mean and variance, as columns (k, 1)."""

    gamma: bool
    weights: Floats
    means: Floats
    variances: Floats

    def log_densities(self, depths: Floats) -> Floats:
        """Weighted, for each component and depth."""
        if not self.gamma:
            scale = np.log(self.weights / np.sqrt(2 * np.pi * self.variances))
            return np.asarray(scale - (depths - self.means) ** 2 / (2 * self.variances))
        shapes, rates = self.means**2 / self.variances, self.means / self.variances
        log_gammas = np.array([[math.lgamma(shape)] for shape in shapes[:, 0]])
        scale = np.log(self.weights) + shapes * np.log(rates) - log_gammas
        return np.asarray(scale + (shapes - 1) * np.log(depths) - rates * depths)

    @property
    def bounds(self) -> tuple[float, float]:
        reach = 4 * np.sqrt(self.variances)
        low, high = (
            (self.means / 20, 4 * self.means) if self.gamma else (self.means - reach, self.means + reach)
        )
        return max(_NEAREST, float(low.min())), float(high.max())


def mixture_rule(depths: Floats) -> DepthRule:
    """The best mixture between its bounds, not renormalised. Depths that hardly vary stand for themselves."""
    centres, counts = binned(depths, _BINS)
    if len(centres) <= 2 * _MOST_COMPONENTS or depths.max() <= 2 * _NEAREST:
        return empirical_rule(depths)
    fits = [
        _fit(centres, counts, k, gamma) for gamma in (True, False) for k in range(1, _MOST_COMPONENTS + 1)
    ]
    mixture = min(fits, key=lambda fit: fit[0])[1]
    if mixture.bounds[1] <= _NEAREST:
        return empirical_rule(depths)
    edges = np.geomspace(*mixture.bounds, _CELLS + 1)
    middles = (edges[1:] + edges[:-1]) / 2
    return gauss_rule(middles, np.exp(mixture.log_densities(middles)).sum(0) * np.diff(edges))


def _fit(depths: Floats, counts: Floats, components: int, gamma: bool) -> tuple[float, Mixture]:
    """Expectation maximisation on a histogram, from k-means. Returns the BIC too."""
    shares, likelihood = _clusters(depths, counts, components) * counts, -math.inf
    finest = (np.log(depths[-1] / depths[0]) / _BINS) ** 2  # no component is narrower than a bin
    for _ in range(_MOST_ROUNDS):
        mixture = _components(depths, shares[shares.sum(1) > 1e-6], gamma, finest)
        logs = mixture.log_densities(depths)
        densities = np.exp(logs - logs.max(0))
        shares = densities * (counts / densities.sum(0))
        before, likelihood = likelihood, float(counts @ (np.log(densities.sum(0)) + logs.max(0)))
        if likelihood - before < _SETTLED:
            break
    return (3 * components - 1) * math.log(counts.sum()) - 2 * likelihood, mixture


def _components(depths: Floats, shares: Floats, gamma: bool, finest: float) -> Mixture:
    totals = shares.sum(1, keepdims=True)
    means = shares @ depths[:, None] / totals
    if gamma:
        # Minka's closed form for the shape of greatest likelihood, good to 1.5 % and far better above 1.
        gap = (np.log(means) - shares @ np.log(depths)[:, None] / totals).clip(finest / 2)
        variances = means**2 * 12 * gap / (3 - gap + np.sqrt((gap - 3) ** 2 + 24 * gap))
    else:
        variances = (shares * (depths - means) ** 2).sum(1, keepdims=True) / totals
    return Mixture(gamma, totals / totals.sum(), means, np.maximum(variances, finest * means**2))


def _clusters(depths: Floats, counts: Floats, components: int) -> Floats:
    """Which depths (columns) belong to each k-means cluster (rows)."""
    centres = np.interp((np.arange(components) + 0.5) / components, counts.cumsum() / counts.sum(), depths)
    for _ in range(10):
        members = np.abs(depths - centres[:, None]).argmin(0) == np.arange(len(centres))[:, None]
        members = members[members.any(1)]
        centres = members @ (counts * depths) / (members @ counts)
    return np.asarray(members, float)
