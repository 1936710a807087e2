"""A few depths that stand for a whole distribution of them."""

from dataclasses import dataclass

import numpy as np

from p365_core.geometry.arrays import Floats

_NODES = 8
_BINS = 4096


@dataclass(frozen=True, eq=False)
class DepthRule:
    """The expectation of f over depth is `weights @ f(depths)`."""

    depths: Floats
    weights: Floats


def binned(depths: Floats, bins: int) -> tuple[Floats, Floats]:
    """The mean depth and the count in each occupied bin. Bins are even in log depth."""
    logs = np.log(depths)
    index = ((logs - logs.min()) * ((bins - 1) / max(np.ptp(logs), 1e-6))).astype(np.intp)
    counts, sums = np.bincount(index), np.bincount(index, depths)
    return sums[counts > 0] / counts[counts > 0], counts[counts > 0].astype(float)


def empirical_rule(depths: Floats) -> DepthRule:
    """For a sample of finite, positive depths."""
    centres, counts = binned(depths, _BINS)
    return gauss_rule(centres, counts / counts.sum())


def gauss_rule(depths: Floats, masses: Floats) -> DepthRule:
    """Gauss's rule in log depth, by Golub and Welsch's method. Its weights add up as `masses` do."""
    if len(depths) <= _NODES:
        return DepthRule(depths, masses)
    logs, basis = np.log(depths), np.sqrt(masses / masses.sum())[None]
    while len(basis) < _NODES:
        following = logs * basis[-1]
        for _ in range(2):  # once leaves too much rounding error behind
            following -= (basis @ following) @ basis
        if (length := np.linalg.norm(following)) < 1e-9:
            break
        basis = np.vstack([basis, following / length])
    nodes, vectors = np.linalg.eigh((basis * logs) @ basis.T)
    return DepthRule(np.exp(nodes), masses.sum() * vectors[0] ** 2)
