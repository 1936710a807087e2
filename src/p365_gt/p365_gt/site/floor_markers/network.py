"""A planar network of measured distances: its robust fit, and a first map by trilateration.

A point is the complex number x + iy, in metres, and is NaN until it is placed. Residuals are whitened:
solved minus measured length, in sigmas.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from p365_core.geometry.arrays import Bools, Floats, Ints
from p365_core.optim.least_squares import Linearisation, gauss_newton
from p365_gt.site.settings import FLOOR_MARKERS

Points = NDArray[np.complex128]

_MAX_PAIRS = 60  # of neighbours, from which one marker is trilaterated


@dataclass(frozen=True, eq=False)
class Network:
    """Measured `lengths` and their `sigmas` (n,), in metres, between `ends` (n, 2) of `count` points."""

    count: int
    ends: Ints
    lengths: Floats
    sigmas: Floats

    def subset(self, rows: Bools) -> Network:
        """The same points, with only these distances."""
        return Network(self.count, self.ends[rows], self.lengths[rows], self.sigmas[rows])

    def with_noise_factor(self, factor: float) -> Network:
        """The same network, with every sigma multiplied."""
        return replace(self, sigmas=factor * self.sigmas)

    @cached_property
    def neighbours(self) -> list[tuple[Ints, Ints]]:
        """For each point, the rows of its distances and the points at their other ends."""
        found = (np.nonzero(self.ends == point) for point in range(self.count))
        return [(rows, self.ends[rows, 1 - sides]) for rows, sides in found]

    @cached_property
    def adjacency(self) -> Bools:
        """Whether a distance joins each two points, (count, count)."""
        adjacency = np.zeros((self.count, self.count), bool)
        adjacency[self.ends[:, 0], self.ends[:, 1]] = True
        return np.asarray(adjacency | adjacency.T)

    def residuals(self, points: Points) -> Floats:
        """The whitened residual of each distance, (n,)."""
        solved = np.abs(points[self.ends[:, 0]] - points[self.ends[:, 1]])
        return np.asarray((solved - self.lengths) / self.sigmas)

    def jacobian(self, points: Points) -> Floats:
        """The Jacobian (n, 2 count) of the residuals, by each point's x and y in turn."""
        directions = np.exp(1j * np.angle(points[self.ends[:, 0]] - points[self.ends[:, 1]])) / self.sigmas
        jacobian, rows = np.zeros((len(directions), self.count), complex), np.arange(len(directions))
        jacobian[rows, self.ends[:, 0]], jacobian[rows, self.ends[:, 1]] = directions, -directions
        return jacobian.view(float)

    def fit(self, points: Points, robust: bool, iterations: int = 30) -> Points:
        """Minimise `l1_loss` if `robust`, else the chi-square, over the distances whose ends are placed.

        A weak damping fixes the gauge, and keeps the points that no such distance reaches where they are.
        """
        placed = self.subset(np.isfinite(points[self.ends].sum(1)))
        damping, loss = float(np.median(self.lengths)) ** -2, l1_loss if robust else np.square

        def linearise(points: Points) -> Linearisation:
            residuals = placed.residuals(points)
            weights = _l1_weights(residuals) if robust else 1.0
            return Linearisation(residuals, placed.jacobian(points), weights, damping)

        return gauss_newton(
            points,
            linearise,
            lambda points, step: points + step.view(complex),
            max_iterations=iterations,
            cost=lambda points: float(loss(placed.residuals(points)).sum()),
            min_cost_decrease=0.02 if robust else 1e-8,
        ).state

    def covariance(self, points: Points) -> Floats:
        """The covariance (2 count, 2 count) of each x and y in turn, in m^2, after a rigid fit.

        A point that the distances leave free gets the site's size as its sigma.
        """
        jacobian, projector = self.jacobian(points), gauge_projector(points)
        damping = np.eye(len(projector)) / np.abs(points - points.mean()).max() ** 2
        return np.asarray(projector @ np.linalg.inv(jacobian.T @ jacobian + damping) @ projector)


def gauge_projector(points: Points) -> Floats:
    """The projector (2k, 2k) that removes a common translation and rotation from the errors of k points."""
    ones = np.ones(len(points), complex)
    rigid = np.linalg.qr(np.array([ones, 1j * ones, 1j * (points - points.mean())]).view(float).T)[0]
    return np.asarray(np.eye(len(rigid)) - rigid @ rigid.T)


def l1_loss(residuals: Floats) -> Floats:
    """The absolute value, smoothed at zero, and logarithmic far out so that a gross error bends nothing."""
    sizes, limit = np.hypot(residuals, FLOOR_MARKERS.l1_rounding_sigmas), FLOOR_MARKERS.l1_limit_sigmas
    return np.asarray(np.minimum(sizes, limit) + limit * np.log(np.maximum(sizes / limit, 1)))


def _l1_weights(residuals: Floats) -> Floats:
    sizes = np.hypot(residuals, FLOOR_MARKERS.l1_rounding_sigmas)
    return np.asarray(np.minimum(1, FLOOR_MARKERS.l1_limit_sigmas / sizes) / sizes)


def truncated_loss(residuals: Floats) -> Floats:
    """The truncated square, under which every blunder costs the same."""
    return np.asarray(np.minimum(residuals**2, FLOOR_MARKERS.blunder_sigmas**2))


class Trilateration:
    """A first map of a connected network, grown marker by marker from a random triangle.

    Where the distances allow a marker several positions, one is drawn at random and `guessed` is set.
    """

    def __init__(self, network: Network, random: np.random.Generator) -> None:
        self._network, self._random = network, random
        self._tie_cost = FLOOR_MARKERS.ambiguity_chi2 / FLOOR_MARKERS.trilateration_slack
        self.points: Points = np.full(network.count, np.nan, complex)
        self.guessed = False

        self._place_triangle()
        refit_at = 5
        while (waiting := np.isnan(self.points)).any():
            placed_neighbours = network.adjacency[:, ~waiting].sum(1) * waiting
            self._place(int((placed_neighbours + random.random(len(waiting))).argmax()))
            if (~waiting).sum() >= refit_at:
                self.points = network.fit(self.points, robust=True, iterations=4)
                refit_at = int(1.3 * refit_at) + 1
        self.points = network.fit(self.points, robust=True)
        self._relocate_outliers()

    def _place_triangle(self) -> None:
        """Lay one distance along x, favouring long sides of triangles, and a third corner above it."""
        network = self._network
        first, second = network.ends.T
        shared = network.adjacency[first] & network.adjacency[second]
        odds = (shared.sum(1) + 0.01) * np.minimum(network.lengths, np.median(network.lengths))
        side = self._random.choice(len(odds), p=odds / odds.sum())
        self.points[network.ends[side]] = 0, network.lengths[side]
        if shared[side].any():
            corners = np.flatnonzero(shared[side])
            positions = np.array([self._candidates(corner)[0][0] for corner in corners.tolist()])
            best = int((np.abs(positions.imag) * self._random.random(len(corners))).argmax())
            self.points[corners[best]] = positions[best].real + 1j * abs(positions[best].imag)

    def _place(self, marker: int) -> None:
        """Put a marker at its best candidate or, half the time, at a distant one that fits as well."""
        candidates, costs = self._candidates(marker)
        best, tied = candidates[costs.argmin()], candidates[costs < costs.min() + self._tie_cost]
        sigma = self._network.sigmas[self._network.neighbours[marker][0]].max()
        others = tied[
            np.abs(tied - best) > FLOOR_MARKERS.distinct_sigmas * FLOOR_MARKERS.trilateration_slack * sigma
        ]
        self.guessed |= bool(len(others))
        take_other = len(others) and self._random.random() < 0.5
        self.points[marker] = self._random.choice(others) if take_other else best

    def _relocate_outliers(self) -> None:
        """Place the ends of each outlier again: one with few neighbours may have followed a blunder."""
        network = self._network
        outliers = np.abs(network.residuals(self.points)) > FLOOR_MARKERS.distinct_sigmas
        for marker in np.unique(network.ends[outliers]).tolist():
            candidates, costs = self._candidates(marker)
            if costs.min() < self._costs(marker, self.points[[marker]])[0] - self._tie_cost:
                self.points[marker] = candidates[costs.argmin()]
                self.points = network.fit(self.points, robust=True)

    def _candidates(self, marker: int) -> tuple[Points, Floats]:
        """Where the circles round pairs of placed neighbours meet (BPOD, equation 1), with their costs."""
        rows, others = self._network.neighbours[marker]
        placed = np.isfinite(self.points[others])
        centres, radii = self.points[others[placed]], self._network.lengths[rows[placed]]
        pairs = np.argwhere(np.triu(np.abs(centres[:, None] - centres) > 1e-9))
        if not len(pairs):
            candidates = centres[0] + radii[0] * np.exp(2j * np.pi * self._random.random(8))
            return candidates, np.zeros(len(candidates))
        first, second = self._random.permutation(pairs)[:_MAX_PAIRS].T
        base = centres[second] - centres[first]
        along = (radii[first] ** 2 - radii[second] ** 2 + np.abs(base) ** 2) / (2 * np.abs(base))
        across = np.sqrt(np.abs(radii[first] ** 2 - along**2))
        candidates = (centres[first] + base / np.abs(base) * (along + 1j * across * [[1], [-1]])).ravel()
        return candidates, self._costs(marker, candidates)

    def _costs(self, marker: int, candidates: Points) -> Floats:
        """The robust cost of each candidate position against the marker's placed neighbours."""
        rows, others = self._network.neighbours[marker]
        residuals = np.abs(candidates[:, None] - self.points[others]) - self._network.lengths[rows]
        residuals /= FLOOR_MARKERS.trilateration_slack * self._network.sigmas[rows]
        # The logarithm still ranks the candidates when the noise is far above the sigmas.
        return np.asarray(np.nansum(truncated_loss(residuals) / 2 + np.log1p(np.abs(residuals)) / 4, axis=1))
