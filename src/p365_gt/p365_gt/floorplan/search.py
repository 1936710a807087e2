"""Trying every placement within limits, because ICP alone stops at the nearest pillar or wall face."""

import cmath
import math
from collections.abc import Iterator
from dataclasses import dataclass

import cv2
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from p365_core.arrays import Floats, Ints
from p365_gt.floorplan.placement import Placement, spread
from p365_gt.floorplan.plan import Plan

_PEAKS = 6
_MAX_SIDE = 700  # cells of the wide search
_NEAR_POINTS = 600


@dataclass(frozen=True)
class Limits:
    """How wrong the start may be. It may be turned about the points' centre, or about `pivot`."""

    shift: float = 3.0
    yaw: float = math.radians(5)
    scale: float = 0.02
    pivot: complex = 0

    def shift_of(self, placement: Placement, centre: complex) -> float:
        return float(np.abs((placement.turn - 1) * np.array([centre, self.pivot]) + placement.shift).min())

    def margin(self, centre: complex) -> float:
        """How far the points' centre may move."""
        return self.shift + abs(centre - self.pivot) * math.hypot(self.yaw, self.scale)


class _Raster:
    """How near each cell is to a wall's face, and to any part of a wall. Rows go up, as y does."""

    def __init__(self, plan: Plan, points: Floats, margin: float, cell: float) -> None:
        self.cell, self.corner = cell, complex(points.real.min() - margin, points.imag.min() - margin)
        sides = (np.ptp(points.imag), np.ptp(points.real))
        self.shape = height, width = [
            fft.next_fast_len(int((s + 2 * margin) / cell) + 3, True) for s in sides
        ]
        row, column = self.cells(plan.faces)
        seen = (row >= 0) & (row < height) & (column >= 0) & (column < width)
        free = np.ones(self.shape, np.uint8)
        free[row[seen], column[seen]] = 0
        cells = cv2.distanceTransform(free, cv2.DIST_L2, cv2.DIST_MASK_5).clip(0, 8)
        self.faces = np.exp(-(cells**2) / 2)
        across = self.corner + cell * np.arange(width)
        self.solid = np.maximum(self.faces, [plan.inside(across + 1j * cell * up) for up in range(height)])

    def cells(self, points: Floats) -> tuple[Ints, Ints]:
        places = (points - self.corner) / self.cell
        return np.rint(places.imag).astype(int), np.rint(places.real).astype(int)


def cell_size(points: Floats, limits: Limits) -> float:
    """A step of about one cell in yaw or scale is then a hundredth, whatever the cloud's size."""
    centre, radius = spread(points)
    side = max(np.ptp(points.real), np.ptp(points.imag)) + 2 * limits.margin(centre)
    return float(max(0.08, radius / 100, side / _MAX_SIDE))


def everywhere(plan: Plan, points: Floats, limits: Limits, cell: float) -> list[Placement]:
    """The best distinct placements, by one correlation for each yaw and scale."""
    centre, radius = spread(points)
    reach = math.ceil(limits.margin(centre) / cell)
    swing = np.abs(points - centre).max() * math.hypot(limits.yaw, limits.scale)
    raster = _Raster(plan, points, reach * cell + 1.1 * swing, cell)
    spectrum, steps = fft.rfft2(raster.faces + raster.solid), np.arange(-reach, reach + 1)
    shifts = cell * (steps + 1j * steps[:, None])
    best, turns = np.zeros(shifts.shape, np.float32), np.ones(shifts.shape, complex)
    for turn in _turns(limits.yaw, limits.scale, 1.2 * cell / radius):
        counts = np.zeros(raster.shape, np.float32)
        np.add.at(counts, raster.cells(centre + turn * (points - centre)), np.float32(1))
        scores = fft.irfft2(spectrum * fft.rfft2(counts).conj(), raster.shape)[np.ix_(steps, steps)]
        about_pivot = shifts - (turn - 1) * (centre - limits.pivot)
        better = (scores > best) & (np.minimum(np.abs(shifts), np.abs(about_pivot)) <= limits.shift + cell)
        best[better], turns[better] = scores[better], turn
    return _peaks(best, turns, shifts, centre)


def nearby(plan: Plan, points: Floats, around: Placement, cell: float) -> list[Placement]:
    """The best placements within a wall's thickness, whose two faces the wide search cannot tell apart."""
    placed, fine = around(points[:_NEAR_POINTS]), max(cell / 4, 0.03)
    centre, radius = spread(placed)
    reach, limit = math.ceil(max(0.45, cell) / fine), min(4 * fine / radius, 0.03)
    raster = _Raster(plan, placed, reach * fine + 1.6 * limit * np.abs(placed - centre).max() + fine, fine)
    windows, steps = sliding_window_view(raster.faces, (2 * reach + 1,) * 2), np.arange(-reach, reach + 1)
    turns, scores = np.array(list(_turns(limit, limit, 1.4 * fine / radius))), []
    for turn in turns:
        row, column = raster.cells(centre + turn * (placed - centre))
        scores.append(windows[row - reach, column - reach].sum(0))
    found = _peaks(
        np.max(scores, 0), turns[np.argmax(scores, 0)], fine * (steps + 1j * steps[:, None]), centre
    )
    return [Placement(step.turn * around.turn, step.turn * around.shift + step.shift) for step in found]


def _turns(yaw: float, scale: float, step: float) -> Iterator[complex]:
    yaws, scales = (
        limit * np.arange(-(count := math.ceil(limit / step)), count + 1) / count for limit in (yaw, scale)
    )
    return (cmath.exp(complex(growth, angle)) for angle in yaws for growth in scales)


def _peaks(scores: Floats, turns: Floats, shifts: Floats, centre: complex) -> list[Placement]:
    tops = np.flatnonzero(
        (scores == cv2.dilate(scores, np.ones((5, 5), np.uint8))) & (scores > 0.7 * scores.max())
    )
    tops = tops[np.argsort(-scores.flat[tops], kind="stable")[:_PEAKS]]
    return [Placement(turns.flat[top], shifts.flat[top] + (1 - turns.flat[top]) * centre) for top in tops]
