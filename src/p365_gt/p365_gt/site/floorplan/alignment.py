"""Finds the similarity that puts wall points on a plan, and what the walls leave undetermined.

ICP alone stops at the nearest pillar or wall face. So an exhaustive correlation over shift, yaw and scale
gives its starts, and the likelihood then ranks the local optima. Steps are as in `icp.Similarity`.
"""

import cmath
import math
from dataclasses import dataclass, replace

import cv2
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from p365_core.geometry.arrays import Floats, Ints
from p365_core.runtime.errors import UnsolvableError
from p365_core.runtime.warnings import warn
from p365_gt.site.floorplan import icp
from p365_gt.site.floorplan.icp import IcpResult, Mixture, Similarity
from p365_gt.site.floorplan.plan import Plan, centre_and_radius, to_xy
from p365_gt.site.settings import FLOORPLAN

# These bound the cost.
_FINE_SEARCH_POINTS, _TRIAL_POINTS, _FINAL_POINTS = 600, 1500, 20_000
_MAX_RASTER_CELLS, _MAX_PEAKS = 700, 6


@dataclass(frozen=True)
class SearchLimits:
    """How wrong the start may be, in metres, radians and log scale, about the points' centre or `pivot`."""

    shift: float = FLOORPLAN.max_shift_m
    yaw: float = math.radians(FLOORPLAN.max_yaw_deg)
    scale: float = FLOORPLAN.max_scale_error
    pivot: complex = 0

    def share_used(self, similarity: Similarity, centre: complex) -> float:
        """The share of `shift` by which a similarity moves the centre or the pivot, whichever moves less."""
        ends = np.array([centre, self.pivot])
        return float(np.abs(similarity(ends) - ends).min()) / self.shift

    def margin(self, centre: complex) -> float:
        """How far the points' centre may move."""
        return self.shift + abs(centre - self.pivot) * math.hypot(self.yaw, self.scale)


@dataclass(frozen=True, eq=False)
class PlanAlignment:
    """The best similarity, and how far it can be trusted. Lengths are in metres.

    Attributes:
        undetermined: (k, 4) the unit steps that the walls do not resist.
        sigma: The RMS by which noise may move the points in the other directions.
        ambiguity: The distance to the furthest placement that fits as well, if there is one.
    """

    plan_from_points: Similarity
    mixture: Mixture
    undetermined: Floats
    sigma: float
    ambiguity: float | None


def align(plan: Plan, points: Floats, limits: SearchLimits) -> PlanAlignment:
    """Align points that are within `limits` of the plan's frame, and warn of a doubtful result."""
    points = _subsample(plan, points, limits)
    trial = points[:_TRIAL_POINTS]
    fits = _local_optima(plan, trial, limits)
    if fits[0].mixture.on_walls < FLOORPLAN.good_wall_share:
        fits, limits = _search_wider(plan, trial, limits, fits)
    _check_fit(fits[0], limits)

    min_evidence = (1 - FLOORPLAN.finalist_share) * fits[0].evidence - 2 * _tie_evidence(trial)
    finalists = [fit for fit in fits if fit.evidence > min_evidence][:5]
    fits = _ranked([icp.refine(plan, points, fit.plan_from_points, fit.mixture) for fit in finalists], points)
    free, fixed = _split_directions(plan, points, fits[0])

    # Among fits that tie, favour the one nearest to the start.
    tie = max(_tie_evidence(points), FLOORPLAN.tie_share * fits[0].evidence)
    tied = [fit for fit in fits if fit.evidence > fits[0].evidence - tie]
    if len(free):
        tied = [_towards_start(plan, points, fit, free, fixed) for fit in tied]
    centre = complex(points.mean())
    best = max(tied, key=lambda fit: fit.evidence - 2 * tie * limits.share_used(fit.plan_from_points, centre))
    steps = [best.plan_from_points.step_to(fit.plan_from_points, points) for fit in tied]
    gap = float(max(np.linalg.norm(step @ fixed) for step in steps))

    sigma, ambiguity = _sigma(plan, points, best, fixed), gap if gap > FLOORPLAN.distinct_m else None
    alignment = PlanAlignment(best.plan_from_points, best.mixture, free, sigma, ambiguity)
    _warn_of_doubts(alignment)
    return alignment


def describe_step(step: Floats) -> str:
    """What a unit step mostly changes, in words."""
    if abs(step[3]) > 0.5:
        return "the scale"
    if abs(step[2]) > 0.5:
        return "the yaw"
    return f"the position along {round(math.degrees(math.atan2(step[1], step[0]))) % 180} deg from the x axis"


def _subsample(plan: Plan, points: Floats, limits: SearchLimits) -> Floats:
    """A shuffled subsample, without the outliers that no placement brings near a wall."""
    margin = 3 * limits.shift + 0.15 * abs(plan.size)
    faces, xy = to_xy(plan.faces), to_xy(points)
    near = ((xy > faces.min(0) - margin) & (xy < faces.max(0) + margin)).all(1)
    if near.sum() < max(FLOORPLAN.min_points, FLOORPLAN.min_wall_share * len(points)):
        x, y = np.median(xy, 0)
        raise UnsolvableError(
            f"Only {near.sum()} of {len(points)} wall points, which centre on ({x:.1f}, {y:.1f}) m, are near "
            f"the walls of the plan, which spans {plan.size.real:.1f} by {plan.size.imag:.1f} m. "
            "Check --resolution and that the points are in metres, or give --anchor."
        )
    return np.random.default_rng(0).permutation(points[near])[:_FINAL_POINTS]


def _local_optima(plan: Plan, points: Floats, limits: SearchLimits) -> list[IcpResult]:
    """The distinct local optima that the coarse and the fine search lead to, the best first."""
    centre, radius = centre_and_radius(points)
    side = max(np.ptp(points.real), np.ptp(points.imag)) + 2 * limits.margin(centre)
    # One cell of motion is then at least a hundredth in yaw or scale, whatever the cloud's size.
    cell = float(max(FLOORPLAN.min_cell_m, radius / 100, side / _MAX_RASTER_CELLS))
    starts = _coarse_search(plan, points, limits, cell) or [Similarity()]
    mixture = Mixture.around(plan, starts[0](points))
    starts = [icp.coarse_icp(plan, points, start, 2 * cell) for start in starts]
    fits = _ranked([icp.refine(plan, points, start, mixture) for start in starts], points)
    for fit in [fit for fit in fits if fit.evidence >= FLOORPLAN.min_candidate_share * fits[0].evidence][:3]:
        starts = _fine_search(plan, points, fit.plan_from_points, cell)[:4]
        fits += [icp.refine(plan, points, start, mixture) for start in starts]
    return _ranked(fits, points)


def _search_wider(
    plan: Plan, points: Floats, limits: SearchLimits, fits: list[IcpResult]
) -> tuple[list[IcpResult], SearchLimits]:
    """Search beyond the limits, since a poor fit may be a repeat of the building's grid."""
    wide = replace(limits, shift=3 * limits.shift, yaw=3 * limits.yaw, scale=2 * limits.scale)
    others = _local_optima(plan, points, wide)
    so_far = icp.refine(plan, points, fits[0].plan_from_points, others[0].mixture)
    min_evidence = max(FLOORPLAN.min_wider_gain * so_far.evidence, FLOORPLAN.min_evidence)
    if others[0].evidence < min_evidence or others[0].mixture.on_walls < FLOORPLAN.min_wall_share:
        return fits, wide
    message = "The points fit the plan only after a wider search. Check the overlay, and the start."
    warn("plan_wider_search", message)
    return others, wide


def _ranked(fits: list[IcpResult], points: Floats) -> list[IcpResult]:
    """The fits by falling evidence, without those that repeat a better one."""
    kept: list[IcpResult] = []
    for fit in sorted(fits, key=lambda fit: -fit.evidence):
        distances = (fit.plan_from_points.distance(other.plan_from_points, points) for other in kept)
        if all(distance > FLOORPLAN.distinct_m for distance in distances):
            kept.append(fit)
    return kept


def _tie_evidence(points: Floats) -> float:
    """The difference of evidence within which two fits are equally good."""
    return max(FLOORPLAN.tie_evidence, FLOORPLAN.tie_evidence_per_point * len(points))


def _check_fit(fit: IcpResult, limits: SearchLimits) -> None:
    if fit.mixture.on_walls < FLOORPLAN.min_wall_share or fit.evidence < FLOORPLAN.min_evidence:
        raise UnsolvableError(
            f"The points do not fit the plan within {limits.shift:g} m and "
            f"{math.degrees(limits.yaw):.0f} deg of their start: at best {fit.mixture.on_walls:.0%} lie on "
            "walls. Check --resolution, the storey and that z is up, give --anchor, or choose the wall "
            "points with --band."
        )


def _split_directions(plan: Plan, points: Floats, fit: IcpResult) -> tuple[Floats, Floats]:
    """The eigenvectors of the information that the walls leave free (k, 4), and those they fix (4, 4 - k).

    Each is probed by a finite move, because the pixel stairs of a slanted corridor look like information.
    """
    axes = np.linalg.eigh(fit.information)[1]
    length = max(FLOORPLAN.probe_m, 5 * fit.mixture.noise)
    free = np.zeros(4, bool)
    for index, axis in enumerate(axes.T):
        for step in (length * axis, -length * axis):
            moved = fit.plan_from_points.retract(step, points)
            evidence = icp.evidence_at(plan, points, moved, fit.mixture)
            if evidence > FLOORPLAN.min_probe_share * fit.evidence:
                # The axis is not exact, so the other directions may have to follow.
                evidence = icp.refine(plan, points, moved, fit.mixture, np.delete(axes, index, 1)).evidence
            prior_cost = icp.scale_cost(moved) - icp.scale_cost(fit.plan_from_points)
            free[index] |= evidence + prior_cost > fit.evidence - _tie_evidence(points)
    return axes.T[free], axes[:, ~free]


def _towards_start(plan: Plan, points: Floats, fit: IcpResult, free: Floats, fixed: Floats) -> IcpResult:
    """Move a fit along the `free` directions, as near to the identity as the walls allow."""
    back = free.T @ free @ fit.plan_from_points.step_to(Similarity(), points)
    for share in (1, 0.75, 0.5, 0.25):
        moved = icp.refine(
            plan, points, fit.plan_from_points.retract(share * back, points), fit.mixture, fixed
        )
        if moved.evidence > fit.evidence - _tie_evidence(points):
            return moved
    return fit


def _sigma(plan: Plan, points: Floats, fit: IcpResult, fixed: Floats) -> float:
    """A third of the 3-sigma likelihood interval, summed in quadrature over the `fixed` directions.

    The curvature alone would miss the play that points have within thick walls.
    """

    def is_likely(step: Floats) -> bool:
        moved = fit.plan_from_points.retract(step, points)
        return icp.evidence_at(plan, points, moved, fit.mixture) > fit.evidence - 3**2 / 2

    lengths = []
    for axis in fixed.T:
        length = 3 / math.sqrt(axis @ fit.information @ axis + 1)
        while length < FLOORPLAN.probe_m and (is_likely(length * axis) or is_likely(-length * axis)):
            length *= 1.3
        lengths.append(length)
    return math.hypot(*lengths) / 3


def _warn_of_doubts(alignment: PlanAlignment) -> None:
    if names := list(dict.fromkeys(map(describe_step, alignment.undetermined))):
        warn(
            "plan_undetermined",
            f"The walls leave {' and '.join(names)} undetermined, as a corridor does, so there the result "
            "stays near its start. Film a wall or a doorway across that direction.",
        )
    if alignment.ambiguity:
        warn(
            "plan_ambiguous",
            f"The result is ambiguous: a placement {alignment.ambiguity:.2f} m away fits as well. "
            "Check the overlay, and film more of the floor, and walls from both sides.",
        )
    if alignment.sigma > FLOORPLAN.max_sigma_m:
        message = f"The walls fix the points only to {alignment.sigma:.3f} m (1 sigma). Film more walls."
        warn("plan_uncertain", message)
    if alignment.mixture.on_walls < FLOORPLAN.good_wall_share:
        warn(
            "plan_poor_fit",
            f"Only {alignment.mixture.on_walls:.0%} of the wall points lie on the plan's walls. "
            "Check the overlay, and that this is the right storey.",
        )


class _WallRaster:
    """The plan around some points as two score images, from 0 to 1, whose rows go up as y does.

    `faces` falls off as a Gaussian of the distance to a face, and `solid` is also 1 within walls.
    """

    def __init__(self, plan: Plan, points: Floats, margin: float, cell: float) -> None:
        self.cell, self.corner = cell, complex(points.real.min() - margin, points.imag.min() - margin)
        sides = np.ptp(points.imag), np.ptp(points.real)
        self.shape = [fft.next_fast_len(int((side + 2 * margin) / cell) + 3, True) for side in sides]
        (row, column), (height, width) = self.cells(plan.faces), self.shape
        inside = (row >= 0) & (row < height) & (column >= 0) & (column < width)
        off_face = np.ones(self.shape, np.uint8)
        off_face[row[inside], column[inside]] = 0
        distances = cv2.distanceTransform(off_face, cv2.DIST_L2, cv2.DIST_MASK_5).clip(0, 8)
        self.faces = np.exp(-(distances**2) / 2)
        bottom = self.corner + cell * np.arange(width)
        self.solid = np.maximum(self.faces, [plan.inside(bottom + 1j * cell * up) for up in range(height)])

    def cells(self, points: Floats) -> tuple[Ints, Ints]:
        """The row and the column of each point."""
        scaled = (points - self.corner) / self.cell
        return np.rint(scaled.imag).astype(int), np.rint(scaled.real).astype(int)


def _coarse_search(plan: Plan, points: Floats, limits: SearchLimits, cell: float) -> list[Similarity]:
    """The best distinct placements within the limits, by one FFT correlation for each yaw and scale."""
    centre, radius = centre_and_radius(points)
    reach = math.ceil(limits.margin(centre) / cell)
    swing = np.abs(points - centre).max() * math.hypot(limits.yaw, limits.scale)
    raster = _WallRaster(plan, points, reach * cell + 1.1 * swing, cell)
    spectrum, steps = fft.rfft2(raster.faces + raster.solid), np.arange(-reach, reach + 1)
    shifts = cell * (steps + 1j * steps[:, None])
    best, factors = np.zeros(shifts.shape, np.float32), np.ones(shifts.shape, complex)
    for factor in _factor_grid(limits.yaw, limits.scale, 1.2 * cell / radius):
        counts = np.zeros(raster.shape, np.float32)
        np.add.at(counts, raster.cells(centre + factor * (points - centre)), np.float32(1))
        scores = fft.irfft2(spectrum * fft.rfft2(counts).conj(), raster.shape)[np.ix_(steps, steps)]
        pivot_shifts = shifts - (factor - 1) * (centre - limits.pivot)
        better = (scores > best) & (np.minimum(np.abs(shifts), np.abs(pivot_shifts)) <= limits.shift + cell)
        best[better], factors[better] = scores[better], factor
    return _peaks(best, factors, shifts, centre)


def _fine_search(plan: Plan, points: Floats, around: Similarity, coarse_cell: float) -> list[Similarity]:
    """The best placements within a wall's thickness, whose two faces the coarse search cannot tell apart."""
    moved, cell = around(points[:_FINE_SEARCH_POINTS]), max(coarse_cell / 4, FLOORPLAN.min_fine_cell_m)
    centre, radius = centre_and_radius(moved)
    reach, limit = (
        math.ceil(max(FLOORPLAN.wall_thickness_m, coarse_cell) / cell),
        min(4 * cell / radius, 0.03),
    )
    raster = _WallRaster(plan, moved, reach * cell + 1.6 * limit * np.abs(moved - centre).max() + cell, cell)
    windows, steps = sliding_window_view(raster.faces, (2 * reach + 1,) * 2), np.arange(-reach, reach + 1)
    factors, scores = np.array(_factor_grid(limit, limit, 1.4 * cell / radius)), []
    for factor in factors:
        row, column = raster.cells(centre + factor * (moved - centre))
        scores.append(windows[row - reach, column - reach].sum(0))
    shifts = cell * (steps + 1j * steps[:, None])
    peaks = _peaks(np.max(scores, 0), factors[np.argmax(scores, 0)], shifts, centre)
    return [
        Similarity(peak.factor * around.factor, peak.factor * around.shift + peak.shift) for peak in peaks
    ]


def _factor_grid(max_yaw: float, max_log_scale: float, step: float) -> list[complex]:
    """The factors of similarities on a grid of yaw and log scale that is at least as fine as `step`."""

    def grid(limit: float) -> Floats:
        count = math.ceil(limit / step)
        return limit * np.arange(-count, count + 1) / count

    return [cmath.exp(complex(log_scale, yaw)) for yaw in grid(max_yaw) for log_scale in grid(max_log_scale)]


def _peaks(scores: Floats, factors: Floats, shifts: Floats, centre: complex) -> list[Similarity]:
    """The similarities at the highest local maxima of a score image. `factors` act about `centre`."""
    is_maximum = scores == cv2.dilate(scores, np.ones((5, 5), np.uint8))
    peaks = np.flatnonzero(is_maximum & (scores > FLOORPLAN.min_peak_share * scores.max()))
    peaks = peaks[np.argsort(-scores.flat[peaks], kind="stable")[:_MAX_PEAKS]]
    return [Similarity(factors.flat[i], shifts.flat[i] + (1 - factors.flat[i]) * centre) for i in peaks]
