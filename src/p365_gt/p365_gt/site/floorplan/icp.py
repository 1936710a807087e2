"""Sim(2) ICP of wall points against a plan's faces: first gated and Huber-weighted, then by likelihood.

The likelihood is a mixture in which a point is on a face, anywhere within a wall, or clutter. A camera sees
only faces, but a cloud may also be sampled from a model, and a plan may draw its walls too thick.
"""

from __future__ import annotations

import cmath
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from p365_core.geometry.arrays import Floats
from p365_gt.site.floorplan.plan import Plan, centre_and_radius, to_complex, to_xy
from p365_gt.site.settings import FLOORPLAN

_ALL_DIRECTIONS = np.eye(4)
_NOISE_LEVELS = 14
# The mixture is normalised by Monte Carlo over the points' bounding box, with a histogram of signed distances
# whose edges are in units of the largest noise.
_SAMPLES, _MARGIN_M = 60_000, 1.0
_BIN_EDGES = np.array([-5, -3, -2, -1.25, -0.6, -0.2, 0, 0.2, 0.6, 1.25, 2, 3, 5])


@dataclass(frozen=True)
class Similarity:
    """Takes a point p to `factor * p + shift`, where `factor` is scale * exp(i yaw).

    A *step* (4,) changes it by x, y, yaw and log scale about the centre of the transformed points. All four
    are in metres of RMS motion of those points, so that a step's norm is a distance.
    """

    factor: complex = 1
    shift: complex = 0

    def __call__(self, points: Floats) -> Floats:
        return np.asarray(self.factor * points + self.shift)

    def retract(self, step: Floats, points: Floats) -> Similarity:
        """This similarity after a step."""
        centre, radius = centre_and_radius(self(points))
        change = cmath.exp(complex(step[3], step[2]) / radius)
        shift = change * (self.shift - centre) + centre + complex(step[0], step[1])
        return Similarity(change * self.factor, shift)

    def step_to(self, other: Similarity, points: Floats) -> Floats:
        """The step that leads to another similarity: the inverse of `retract`."""
        centre, radius = centre_and_radius(self(points))
        shift, change = other(points).mean() - centre, radius * cmath.log(other.factor / self.factor)
        return np.array([shift.real, shift.imag, change.imag, change.real])

    def distance(self, other: Similarity, points: Floats) -> float:
        """The RMS distance between the points as the two transform them."""
        return float(np.sqrt(np.mean(np.abs(self(points) - other(points)) ** 2)))


class _CostDerivatives(NamedTuple):
    """Each point's `slopes` and positive `curvatures` (n,) of the cost by its signed distance.

    `within_walls` is the expected number of points inside walls, whose density depends on the scale.
    """

    slopes: Floats
    curvatures: Floats
    within_walls: float = 0.0


@dataclass(frozen=True, eq=False)
class Mixture:
    """The density of a point's signed distance to the nearest face, relative to uniform clutter.

    Attributes:
        noises: (k,) the standard deviations to choose from, in metres, and `level` the chosen one's index.
        normalisers: (k, 2) the integrals of the face and the wall component, at each noise.
        shares: (3,) the weights of face, wall and clutter.
    """

    noises: Floats
    normalisers: Floats
    level: int
    shares: Floats

    @classmethod
    def around(cls, plan: Plan, points: Floats) -> Mixture:
        """An unfitted mixture for the part of the plan around some points.

        Thin walls and pillars have more room outside them than inside, so the normalisers are sampled.
        """
        min_noise = max(plan.resolution / 2, 0.005)
        noises = np.geomspace(min_noise, max(FLOORPLAN.max_noise_m, min_noise), _NOISE_LEVELS)
        low, high = to_xy(points).min(0) - _MARGIN_M, to_xy(points).max(0) + _MARGIN_M
        samples = to_complex(np.random.default_rng(0).uniform(low, high, (_SAMPLES, 2)))
        edges = _BIN_EDGES * noises[-1]
        distances = plan.distances(samples, 1.01 * edges[-1])[0]
        density = (np.histogram(distances, edges)[0] + 0.5) / _SAMPLES / np.diff(edges)
        whitened = edges / noises[:, None]
        face = np.diff(ndtr(whitened)) @ density
        wall = noises * (np.diff(whitened * ndtr(-whitened) - _gaussian(whitened)) @ density)
        deep_inside = (distances < edges[0]).mean()
        return cls(noises, np.stack([face, wall + deep_inside], 1), -1, np.full(3, 1 / 3))

    @property
    def noise(self) -> float:
        """The points' standard deviation about the walls, in metres."""
        return float(self.noises[self.level])

    @property
    def on_walls(self) -> float:
        """The share of the points that are not clutter."""
        return float(self.shares[:2].sum())

    def fitted(self, distances: Floats) -> Mixture:
        """The likeliest noise and shares for signed distances (n,), by expectation-maximisation."""
        densities = np.stack([self._densities(distances, level) for level in range(len(self.noises))])
        shares = np.full((len(densities), 1, 3), 1 / 3)
        for _ in range(20):
            responsibilities = shares * ((1 / (shares @ densities)) @ densities.swapaxes(1, 2))
            shares = (responsibilities / len(distances)).clip(1e-3)
        best = np.log(shares @ densities).sum((1, 2)).argmax()
        return replace(self, level=int(best), shares=shares[best, 0] / shares[best].sum())

    def evidence(self, distances: Floats, scale: float) -> float:
        """The log-likelihood ratio of signed distances (n,) against all points being clutter.

        Densities count in the cloud's own metres, or shrinking it would fit it better into the walls.
        """
        shares = self.shares * (1, scale, 1)
        return float(np.log(shares @ self._densities(distances / scale, self.level)).sum())

    def derivatives(self, distances: Floats) -> _CostDerivatives:
        """The derivatives of the negative log-likelihood, with each point's responsibilities held."""
        components = self.shares[:, None] * self._densities(distances, self.level)
        on_face, within, _ = components / components.sum(0)
        whitened = (distances / self.noise).clip(-8, 8)
        hazard = _gaussian(whitened) / ndtr(-whitened)
        slopes = on_face * whitened + within * hazard
        curvatures = on_face + within * hazard * (hazard - whitened)
        return _CostDerivatives(slopes / self.noise, curvatures / self.noise**2, float(within.sum()))

    def _densities(self, distances: Floats, level: int) -> Floats:
        """The densities (3, n) of face, wall and clutter."""
        noise, (face, wall) = self.noises[level], self.normalisers[level]
        whitened = (distances / noise).clip(-8, 8)
        return np.stack(
            [_gaussian(whitened) / (noise * face), ndtr(-whitened) / wall, np.ones_like(whitened)]
        )


def _gaussian(whitened: Floats) -> Floats:
    return np.asarray(np.exp(-(whitened**2) / 2) / math.sqrt(2 * math.pi))


@dataclass(frozen=True, eq=False)
class IcpResult:
    """A local maximum of the `evidence`. `information` (4, 4) is that of a step of the similarity."""

    plan_from_points: Similarity
    mixture: Mixture
    evidence: float
    information: Floats


def coarse_icp(plan: Plan, points: Floats, plan_from_points: Similarity, gate: float) -> Similarity:
    """Huber-weighted ICP from as far off as `gate` metres. The gate narrows with each iteration."""
    for width in gate * np.geomspace(1, 0.4, 6):
        distances, normals = plan.distances(plan_from_points(points), 1.01 * width)
        huber = width / 3
        weights = (np.abs(distances) < width) / np.maximum(np.abs(distances) / huber, 1) / huber**2
        derivatives = _CostDerivatives(weights * distances, weights)
        step, _ = _gauss_newton_step(
            plan_from_points, points, distances, normals, derivatives, _ALL_DIRECTIONS
        )
        plan_from_points = plan_from_points.retract(_limited(step, width), points)
    return plan_from_points


def refine(
    plan: Plan, points: Floats, plan_from_points: Similarity, mixture: Mixture, free: Floats = _ALL_DIRECTIONS
) -> IcpResult:
    """Maximise the evidence locally, fitting mixture and similarity in turn. Steps span `free` (4, k)."""
    reach = 5 * float(mixture.noises[-1])
    for _ in range(4):
        mixture, start = mixture.fitted(plan.distances(plan_from_points(points), reach)[0]), plan_from_points
        for _ in range(6):
            distances, normals = plan.distances(plan_from_points(points), 6 * mixture.noise)
            derivatives = mixture.derivatives(distances)
            step, information = _gauss_newton_step(
                plan_from_points, points, distances, normals, derivatives, free
            )
            # The curvature is an upper bound, so the plain step falls short.
            plan_from_points = plan_from_points.retract(_limited(1.4 * step, 2 * mixture.noise), points)
            if np.linalg.norm(step) < FLOORPLAN.tolerance * mixture.noise:
                break
        if start.distance(plan_from_points, points) < mixture.noise / 5:
            break
    return IcpResult(
        plan_from_points, mixture, evidence_at(plan, points, plan_from_points, mixture), information
    )


def evidence_at(plan: Plan, points: Floats, plan_from_points: Similarity, mixture: Mixture) -> float:
    """The mixture's evidence for one similarity, less the cost of its scale."""
    distances = plan.distances(plan_from_points(points), 6 * mixture.noise)[0]
    return mixture.evidence(distances, abs(plan_from_points.factor)) - scale_cost(plan_from_points)


def scale_cost(plan_from_points: Similarity) -> float:
    """The negative log of the Gaussian prior on the log scale."""
    return float(np.log(abs(plan_from_points.factor)) / FLOORPLAN.scale_sigma) ** 2 / 2


def _gauss_newton_step(
    plan_from_points: Similarity,
    points: Floats,
    distances: Floats,
    normals: Floats,
    derivatives: _CostDerivatives,
    free: Floats,
) -> tuple[Floats, Floats]:
    """The point-to-line step (4,) within the span of `free`, and the points' information (4, 4).

    Distances count in the cloud's own metres, so that shrinking its noise gains nothing.
    """
    moved = plan_from_points(points)
    centre, radius = centre_and_radius(moved)
    levers = normals.conj() * (moved - centre)
    jacobian = np.stack(
        [normals.real, normals.imag, -levers.imag / radius, (levers.real - distances) / radius]
    )
    gradient, information = jacobian @ derivatives.slopes, (jacobian * derivatives.curvatures) @ jacobian.T
    prior = np.diag([1, 1, 1, 1 / (FLOORPLAN.scale_sigma * radius) ** 2])
    gradient[3] += (
        prior[3, 3] * radius * np.log(abs(plan_from_points.factor)) - derivatives.within_walls / radius
    )
    return -free @ np.linalg.solve(free.T @ (information + prior) @ free, free.T @ gradient), information


def _limited(step: Floats, length: float) -> Floats:
    return step * (length / max(float(np.linalg.norm(step)), length))
