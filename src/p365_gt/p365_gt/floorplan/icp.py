"""Sim(2) ICP against the walls' faces: first gated and Huber-weighted, then by likelihood."""

from dataclasses import dataclass

import numpy as np

from p365_core.arrays import Floats
from p365_gt.floorplan.mixture import Mixture
from p365_gt.floorplan.placement import Placement, spread
from p365_gt.floorplan.plan import Plan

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
