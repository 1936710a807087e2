"""Distances between points of a plane, and fits to them. A point is a complex number, NaN until placed."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from p365_core.arrays import Bools, Floats, Ints

Points = NDArray[np.complex128]

BLUNDER = 4.5  # sigmas: once in 150,000 distances by chance
_FAR = 10.0  # sigmas: beyond this a miss pulls less than under L1, so that a gross one bends nothing
_ROUNDED = 0.3  # sigmas: where the corner of the absolute value is rounded off


@dataclass(frozen=True, eq=False)
class Network:
    """`lengths` with their `sigmas`, between the `ends` (n, 2) among `count` points."""

    count: int
    ends: Ints
    lengths: Floats
    sigmas: Floats

    def only(self, rows: Bools) -> Network:
        return Network(self.count, self.ends[rows], self.lengths[rows], self.sigmas[rows])

    def noisier(self, factor: float) -> Network:
        return replace(self, sigmas=factor * self.sigmas)

    @cached_property
    def links(self) -> list[tuple[Ints, Ints]]:
        """For each point, its distances and the points at their other ends."""
        found = (np.nonzero(self.ends == point) for point in range(self.count))
        return [(rows, self.ends[rows, 1 - sides]) for rows, sides in found]

    @cached_property
    def joined(self) -> Bools:
        joined = np.zeros((self.count, self.count), bool)
        joined[self.ends[:, 0], self.ends[:, 1]] = True
        return np.asarray(joined | joined.T)

    def misses(self, points: Points) -> Floats:
        """Solved minus measured, in sigmas."""
        return np.asarray(
            (np.abs(points[self.ends[:, 0]] - points[self.ends[:, 1]]) - self.lengths) / self.sigmas
        )

    def jacobian(self, points: Points) -> Floats:
        """Of the misses, by each point's x and y in turn."""
        directions = np.exp(1j * np.angle(points[self.ends[:, 0]] - points[self.ends[:, 1]])) / self.sigmas
        jacobian, rows = np.zeros((len(directions), self.count), complex), np.arange(len(directions))
        jacobian[rows, self.ends[:, 0]], jacobian[rows, self.ends[:, 1]] = directions, -directions
        return jacobian.view(float)

    def fit(self, points: Points, robust: bool, iterations: int = 30) -> Points:
        """L1 by reweighting, or else least squares, over the distances whose ends are placed."""
        placed = self.only(np.isfinite(points[self.ends].sum(1)))
        damping, loss = (
            np.eye(2 * self.count) / np.median(self.lengths) ** 2,
            l1_loss if robust else np.square,
        )
        misses = placed.misses(points)
        for _ in range(iterations):
            sizes = np.hypot(misses, _ROUNDED)
            jacobian = placed.jacobian(points)
            weighted = jacobian.T * (np.minimum(1, _FAR / sizes) / sizes if robust else 1)
            step = -np.linalg.solve(weighted @ jacobian + damping, weighted @ misses).view(complex)
            for share in 0.25 ** np.arange(6):
                trial = placed.misses(points + share * step)
                if (fall := loss(misses).sum() - loss(trial).sum()) > 0:
                    points, misses = points + share * step, trial
                    break
            if fall < (0.02 if robust else 1e-8):
                break
        return points


def l1_loss(misses: Floats) -> Floats:
    sizes = np.hypot(misses, _ROUNDED)
    return np.asarray(np.minimum(sizes, _FAR) + _FAR * np.log(np.maximum(sizes / _FAR, 1)))


def capped_loss(misses: Floats) -> Floats:
    """A chi-square in which any blunder costs the same."""
    return np.asarray(np.minimum(misses**2, BLUNDER**2))
