"""Trying every placement within limits, because ICP alone stops at the nearest pillar or wall face.

MERGED: Placing wall points on a plan, and finding what the walls leave open.
"""

import cmath
import logging
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import cv2
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from p365_core.geometry.arrays import Floats, Ints
from p365_core.runtime.errors import UnsolvableError
from p365_gt.site.floorplan import icp
from p365_gt.site.floorplan.icp import Fit, Mixture
from p365_gt.site.floorplan.plan import Placement, Plan, rows, spread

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


_log = logging.getLogger(__name__)

MIN_POINTS = 30

_TRIAL_POINTS, _FINAL_POINTS = 1500, 20_000
_MIN_SHARE, _GOOD_SHARE = 0.3, 0.6  # of the points that lie on walls
_MIN_EVIDENCE = 30.0  # the best of all placements of pure clutter stays below this
_PROBE = 0.25  # metres along a direction, to see whether the walls object
_MAX_SIGMA = 0.01  # metres
_DISTINCT = 0.06  # metres RMS between two placements


@dataclass(frozen=True, eq=False)
class Alignment:
    """`undetermined` has unit steps (k, 4) that the walls allow. `rival` is how far off an equal fit lies.

    `sigma` is the RMS by which the points' noise may move them in the other directions.
    """

    placement: Placement
    on_walls: float
    noise: float
    sigma: float
    undetermined: Floats
    rival: float | None


def align(plan: Plan, points: Floats, limits: Limits) -> Alignment:
    """`points` are roughly in the plan's frame already."""
    points = _sample(plan, points, limits)
    trial = points[:_TRIAL_POINTS]
    fits = _candidates(plan, trial, limits)
    if fits[0].mixture.on_walls < _GOOD_SHARE:
        fits, limits = _widened(plan, trial, limits, fits)
    _refuse_chance(fits[0], limits)
    close = [
        fit for fit in fits if fit.evidence > fits[0].evidence - 2 * _tie(trial) - 0.05 * fits[0].evidence
    ]
    fits = _ranked([icp.settle(plan, points, fit.placement, fit.mixture) for fit in close[:5]], points)
    loose, firm = _directions(plan, points, fits[0])
    # A repeat of the same rooms wins or loses a little by how thick its walls are drawn.
    tie, centre = max(_tie(points), 0.03 * fits[0].evidence), spread(points)[0]
    equal = [fit for fit in fits if fit.evidence > fits[0].evidence - tie]
    if len(loose):
        equal = [_held(plan, points, fit, loose, firm) for fit in equal]
    best = max(
        equal, key=lambda fit: fit.evidence - 2 * tie * limits.shift_of(fit.placement, centre) / limits.shift
    )
    gaps = [np.linalg.norm(best.placement.step_to(fit.placement, points) @ firm) for fit in equal]
    rival = float(max(gaps)) if max(gaps) > _DISTINCT else None
    alignment = Alignment(
        best.placement,
        best.mixture.on_walls,
        best.mixture.noise,
        _sigma(plan, points, best, firm),
        loose,
        rival,
    )
    _warn(alignment)
    return alignment


def describe(step: Floats) -> str:
    """What a unit step mostly does."""
    if abs(step[3]) > 0.5:
        return "the scale"
    if abs(step[2]) > 0.5:
        return "the yaw"
    return f"the position along {round(math.degrees(math.atan2(step[1], step[0]))) % 180} deg from the x axis"


def _sample(plan: Plan, points: Floats, limits: Limits) -> Floats:
    """In random order, and without the strays that no placement brings near a wall."""
    margin = 3 * limits.shift + 0.15 * abs(plan.size)
    faces, places = rows(plan.faces), rows(points)
    near = ((places > faces.min(0) - margin) & (places < faces.max(0) + margin)).all(1)
    if near.sum() < max(MIN_POINTS, _MIN_SHARE * len(points)):
        x, y = np.median(places, 0)
        raise UnsolvableError(
            f"Only {near.sum()} of {len(points)} wall points, which centre on ({x:.1f}, {y:.1f}) m, are near "
            f"the walls of the plan, which spans {plan.size.real:.1f} by {plan.size.imag:.1f} m. "
            "Check --resolution and that the points are in metres, or give --anchor."
        )
    return np.random.default_rng(0).permutation(points[near])[:_FINAL_POINTS]


def _candidates(plan: Plan, points: Floats, limits: Limits) -> list[Fit]:
    """Distinct local optima, the best first."""
    cell = cell_size(points, limits)
    starts = everywhere(plan, points, limits, cell) or [Placement()]
    mixture = Mixture.around(plan, starts[0](points))
    approached = [icp.approach(plan, points, start, 2 * cell) for start in starts]
    fits = _ranked([icp.settle(plan, points, start, mixture) for start in approached], points)
    # A rival is worth the finer search only if it could win.
    for fit in [fit for fit in fits if fit.evidence >= 0.75 * fits[0].evidence][:3]:
        starts = nearby(plan, points, fit.placement, cell)[:4]
        fits += [icp.settle(plan, points, start, mixture) for start in starts]
    return _ranked(fits, points)


def _widened(plan: Plan, points: Floats, limits: Limits, fits: list[Fit]) -> tuple[list[Fit], Limits]:
    """A poor fit may be a repeat of the building's grid, with the true one beyond the limits."""
    wide = replace(limits, shift=3 * limits.shift, yaw=3 * limits.yaw, scale=2 * limits.scale)
    others = _candidates(plan, points, wide)
    here = icp.settle(plan, points, fits[0].placement, others[0].mixture)
    if (
        others[0].evidence < max(1.2 * here.evidence, _MIN_EVIDENCE)
        or others[0].mixture.on_walls < _MIN_SHARE
    ):
        return fits, wide
    _log.warning("The points fit the plan only after a wider search. Check the overlay, and the start.")
    return others, wide


def _ranked(fits: list[Fit], points: Floats) -> list[Fit]:
    kept: list[Fit] = []
    for fit in sorted(fits, key=lambda fit: -fit.evidence):
        if all(fit.placement.distance(other.placement, points) > _DISTINCT for other in kept):
            kept.append(fit)
    return kept


def _tie(points: Floats) -> float:
    """The evidence of about three points, or of one in 400, which a piece of furniture can supply."""
    return max(12.0, 0.01 * len(points))


def _refuse_chance(fit: Fit, limits: Limits) -> None:
    if fit.mixture.on_walls < _MIN_SHARE or fit.evidence < _MIN_EVIDENCE:
        raise UnsolvableError(
            f"The points do not fit the plan within {limits.shift:g} m and "
            f"{math.degrees(limits.yaw):.0f} deg of their start: at best {fit.mixture.on_walls:.0%} lie on "
            "walls. Check --resolution, the storey and that z is up, give --anchor, or choose the wall "
            "points with --band."
        )


def _directions(plan: Plan, points: Floats, fit: Fit) -> tuple[Floats, Floats]:
    """The steps that the walls allow, as rows, and those that they do not, as columns.

    They are tried, because the pixel stairs of a slanted corridor look like information along it.
    """
    axes = np.linalg.eigh(fit.information)[1]
    length = max(_PROBE, 5 * fit.mixture.noise)
    loose = np.zeros(4, bool)
    for index, axis in enumerate(axes.T):
        for step in (length * axis, -length * axis):
            tried = icp.evidence_at(plan, points, moved := fit.placement.moved(step, points), fit.mixture)
            if tried > 0.7 * fit.evidence:  # the axis is not exact, so the others may have to follow
                tried = icp.settle(plan, points, moved, fit.mixture, np.delete(axes, index, 1)).evidence
            prior = icp.scale_cost(moved) - icp.scale_cost(fit.placement)
            loose[index] |= tried + prior > fit.evidence - _tie(points)
    return axes.T[loose], axes[:, ~loose]


def _held(plan: Plan, points: Floats, fit: Fit, loose: Floats, firm: Floats) -> Fit:
    """As near to the start along the loose directions as the walls allow."""
    back = loose.T @ loose @ fit.placement.step_to(Placement(), points)
    for share in (1, 0.75, 0.5, 0.25):
        held = icp.settle(plan, points, fit.placement.moved(share * back, points), fit.mixture, firm)
        if held.evidence > fit.evidence - _tie(points):
            return held
    return fit


def _sigma(plan: Plan, points: Floats, fit: Fit, firm: Floats) -> float:
    """A third of how far the evidence stays within 3 sigma. Its curvature misses the play in thick walls."""
    lengths = []
    for axis in firm.T:
        length = 3 / math.sqrt(axis @ fit.information @ axis + 1)
        while length < _PROBE and any(
            icp.evidence_at(plan, points, fit.placement.moved(step, points), fit.mixture) > fit.evidence - 4.5
            for step in (length * axis, -length * axis)
        ):
            length *= 1.3
        lengths.append(length)
    return math.hypot(*lengths) / 3


def _warn(alignment: Alignment) -> None:
    if names := list(dict.fromkeys(map(describe, alignment.undetermined))):
        _log.warning(
            f"The walls leave {' and '.join(names)} undetermined, as a corridor does, so there the result "
            "stays near its start. Film a wall or a doorway across that direction."
        )
    if alignment.rival:
        _log.warning(
            f"The result is ambiguous: a placement {alignment.rival:.2f} m away fits as well. "
            "Check the overlay, and film more of the floor, and walls from both sides."
        )
    if alignment.sigma > _MAX_SIGMA:
        _log.warning(f"The walls fix the points only to {alignment.sigma:.3f} m (1 sigma). Film more walls.")
    if alignment.on_walls < _GOOD_SHARE:
        _log.warning(
            f"Only {alignment.on_walls:.0%} of the wall points lie on the plan's walls. Check the overlay, "
            "and that this is the right storey."
        )
