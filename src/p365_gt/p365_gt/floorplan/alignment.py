"""Placing wall points on a plan, and finding what the walls leave open."""

import logging
import math
from dataclasses import dataclass, replace

import numpy as np

from p365_core.arrays import Floats
from p365_core.runtime.errors import UnsolvableError
from p365_gt.floorplan import icp, search
from p365_gt.floorplan.icp import Fit
from p365_gt.floorplan.mixture import Mixture
from p365_gt.floorplan.placement import Placement, rows, spread
from p365_gt.floorplan.plan import Plan
from p365_gt.floorplan.search import Limits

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
    cell = search.cell_size(points, limits)
    starts = search.everywhere(plan, points, limits, cell) or [Placement()]
    mixture = Mixture.around(plan, starts[0](points))
    approached = [icp.approach(plan, points, start, 2 * cell) for start in starts]
    fits = _ranked([icp.settle(plan, points, start, mixture) for start in approached], points)
    # A rival is worth the finer search only if it could win.
    for fit in [fit for fit in fits if fit.evidence >= 0.75 * fits[0].evidence][:3]:
        starts = search.nearby(plan, points, fit.placement, cell)[:4]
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
