"""What the points are: on a wall's face, anywhere within a wall, or clutter.

A camera sees faces, but a cloud may also be drawn from a plan or a model, and a plan may draw its walls
too thick. The shares and the noise are estimated, and the likelihood then compares placements.

MERGED: Sim(2) ICP against the walls' faces: first gated and Huber-weighted, then by likelihood.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from p365_core.geometry.arrays import Floats
from p365_gt.site.floorplan.plan import Placement, Plan, flat, rows, spread

MAX_NOISE = 0.12  # metres

_SAMPLES = 60_000
_MARGIN = 1.0  # metres around the points
_BANDS = np.array([-5, -3, -2, -1.25, -0.6, -0.2, 0, 0.2, 0.6, 1.25, 2, 3, 5])  # in the largest noise


@dataclass(frozen=True, eq=False)
class Mixture:
    """`totals` (noises, 2) normalise the densities of face and wall points, for each of `noises`."""

    noises: Floats
    totals: Floats
    level: int
    shares: Floats

    @classmethod
    def around(cls, plan: Plan, points: Floats) -> Mixture:
        """Thin walls and pillars have more room outside them than inside, so the totals are sampled."""
        least = max(plan.resolution / 2, 0.005)
        noises = np.geomspace(least, max(MAX_NOISE, least), 14)
        low, high = rows(points).min(0) - _MARGIN, rows(points).max(0) + _MARGIN
        anywhere = flat(np.random.default_rng(0).uniform(low, high, (_SAMPLES, 2)))
        edges = _BANDS * noises[-1]
        distances = plan.distances(anywhere, 1.01 * edges[-1])[0]
        density = (np.histogram(distances, edges)[0] + 0.5) / _SAMPLES / np.diff(edges)
        sigmas = edges / noises[:, None]
        face = np.diff(ndtr(sigmas)) @ density
        wall = noises * (np.diff(sigmas * ndtr(-sigmas) - _bell(sigmas)) @ density)
        return cls(noises, np.stack([face, wall + (distances < edges[0]).mean()], 1), -1, np.full(3, 1 / 3))

    @property
    def noise(self) -> float:
        return float(self.noises[self.level])

    @property
    def reach(self) -> float:
        """The distance from a face beyond which a point says nothing about it."""
        return 5 * float(self.noises[-1])

    @property
    def on_walls(self) -> float:
        return float(self.shares[:2].sum())

    def fitted(self, distances: Floats) -> Mixture:
        """The likeliest noise and shares for these signed distances."""
        densities = np.stack([self._densities(distances, level) for level in range(len(self.noises))])
        shares = np.full((len(densities), 1, 3), 1 / 3)
        for _ in range(20):
            shares = (shares * ((1 / (shares @ densities)) @ densities.swapaxes(1, 2)) / len(distances)).clip(
                1e-3
            )
        best = np.log(shares @ densities).sum((1, 2)).argmax()
        return replace(self, level=int(best), shares=shares[best, 0] / shares[best].sum())

    def evidence(self, distances: Floats, scale: float) -> float:
        """The logarithm of how much likelier the distances are than if all points were clutter.

        Densities count in the cloud's own metres, or shrinking it would fit it better into the walls.
        """
        shares = self.shares * (1, scale, 1)
        return float(np.log(shares @ self._densities(distances / scale, self.level)).sum())

    def pulls(self, distances: Floats) -> tuple[Floats, Floats, float]:
        """Each point's slope of cost by distance, a positive curvature, and how many lie within walls."""
        parts = self.shares[:, None] * self._densities(distances, self.level)
        on_face, within, _ = parts / parts.sum(0)
        sigmas = (distances / self.noise).clip(-8, 8)
        hazard = _bell(sigmas) / ndtr(-sigmas)
        slopes, curvatures = on_face * sigmas + within * hazard, on_face + within * hazard * (hazard - sigmas)
        return slopes / self.noise, curvatures / self.noise**2, float(within.sum())

    def _densities(self, distances: Floats, level: int) -> Floats:
        noise, (face, wall) = self.noises[level], self.totals[level]
        sigmas = (distances / noise).clip(-8, 8)
        return np.stack([_bell(sigmas) / (noise * face), ndtr(-sigmas) / wall, np.ones_like(sigmas)])


def _bell(sigmas: Floats) -> Floats:
    return np.asarray(np.exp(-(sigmas**2) / 2) / math.sqrt(2 * math.pi))


_SETTLED = 0.02  # of the noise
_SCALE_SIGMA = 0.01  # a weak prior, without which one corner would let the cloud shrink into it
_ALL = np.eye(4)


@dataclass(frozen=True, eq=False)
class Fit:
    """`information` (4, 4) is for a step of `Placement.moved`."""

    placement: Placement
    mixture: Mixture
    evidence: float
    information: Floats


def approach(plan: Plan, points: Floats, placement: Placement, gate: float) -> Placement:
    """From as far off as `gate`, which then narrows."""
    for width in gate * np.geomspace(1, 0.4, 6):
        distances, directions = plan.distances(placement(points), 1.01 * width)
        huber = width / 3
        weights = (np.abs(distances) < width) / np.maximum(np.abs(distances) / huber, 1) / huber**2
        step, _ = _step(placement, points, distances, directions, (weights * distances, weights, 0.0), _ALL)
        placement = placement.moved(_within(step, width), points)
    return placement


def settle(plan: Plan, points: Floats, placement: Placement, mixture: Mixture, free: Floats = _ALL) -> Fit:
    """The likeliest placement nearby, moving only along the columns of `free`."""
    for _ in range(4):
        mixture, start = mixture.fitted(plan.distances(placement(points), mixture.reach)[0]), placement
        for _ in range(6):
            distances, directions = plan.distances(placement(points), 6 * mixture.noise)
            step, information = _step(
                placement, points, distances, directions, mixture.pulls(distances), free
            )
            # The curvature is an upper bound, so the plain step falls short.
            placement = placement.moved(_within(1.4 * step, 2 * mixture.noise), points)
            if np.linalg.norm(step) < _SETTLED * mixture.noise:
                break
        if start.distance(placement, points) < mixture.noise / 5:
            break
    return Fit(placement, mixture, evidence_at(plan, points, placement, mixture), information)


def evidence_at(plan: Plan, points: Floats, placement: Placement, mixture: Mixture) -> float:
    distances = plan.distances(placement(points), 6 * mixture.noise)[0]
    return mixture.evidence(distances, abs(placement.turn)) - scale_cost(placement)


def scale_cost(placement: Placement) -> float:
    return float(np.log(abs(placement.turn)) / _SCALE_SIGMA) ** 2 / 2


def _step(
    placement: Placement,
    points: Floats,
    distances: Floats,
    directions: Floats,
    pulls: tuple[Floats, Floats, float],
    free: Floats,
) -> tuple[Floats, Floats]:
    """Gauss-Newton. Distances count in the cloud's own metres, so that shrinking its noise earns nothing."""
    placed = placement(points)
    centre, radius = spread(placed)
    levers = directions.conj() * (placed - centre)
    jacobian = np.stack(
        [directions.real, directions.imag, -levers.imag / radius, (levers.real - distances) / radius]
    )
    gradient, information = jacobian @ pulls[0], (jacobian * pulls[1]) @ jacobian.T
    prior = np.diag([1, 1, 1, 1 / (_SCALE_SIGMA * radius) ** 2])
    gradient[3] += prior[3, 3] * radius * np.log(abs(placement.turn)) - pulls[2] / radius
    return -free @ np.linalg.solve(free.T @ (information + prior) @ free, free.T @ gradient), information


def _within(step: Floats, length: float) -> Floats:
    return step * (length / max(float(np.linalg.norm(step)), length))
