"""Similarities of the plane. A point of the plane is the complex number x + iy throughout this package."""

from __future__ import annotations

import cmath
from dataclasses import dataclass

import numpy as np

from p365_core.arrays import Floats


@dataclass(frozen=True)
class Placement:
    """Takes a point p to `turn * p + shift`: `turn` holds both the scale and the yaw."""

    turn: complex = 1
    shift: complex = 0

    def __call__(self, points: Floats) -> Floats:
        return np.asarray(self.turn * points + self.shift)

    def moved(self, step: Floats, points: Floats) -> Placement:
        """A step is x, y, yaw and scale about the points' centre, each in metres RMS at the points."""
        centre, radius = spread(self(points))
        turn = cmath.exp(complex(step[3], step[2]) / radius)
        return Placement(turn * self.turn, turn * (self.shift - centre) + centre + complex(step[0], step[1]))

    def step_to(self, other: Placement, points: Floats) -> Floats:
        centre, radius = spread(self(points))
        shift, turn = other(points).mean() - centre, radius * cmath.log(other.turn / self.turn)
        return np.array([shift.real, shift.imag, turn.imag, turn.real])

    def distance(self, other: Placement, points: Floats) -> float:
        """How far apart the two put the points, RMS."""
        return float(np.sqrt(np.mean(np.abs(self(points) - other(points)) ** 2)))


def flat(points: Floats) -> Floats:
    """Rows that start with x and y, as points of the plane."""
    return np.asarray(points[:, 0] + 1j * points[:, 1])


def rows(points: Floats) -> Floats:
    return np.stack([points.real, points.imag], -1)


def spread(points: Floats) -> tuple[complex, float]:
    """The centre, and the RMS distance from it."""
    return complex(points.mean()), max(float(points.std()), 1e-3)
