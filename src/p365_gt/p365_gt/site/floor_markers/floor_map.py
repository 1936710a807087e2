"""A map of floor markers from the distances between them.

MERGED: Intermediate markers, from the straight and arc templates that they were laid with.
"""

import cmath
import logging
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

from p365_core.formats.surveys import Distance, Template
from p365_core.formats.text.files import AnyPath, short_repr
from p365_core.geometry.arrays import Bools, Floats
from p365_core.runtime.errors import InputError, UnsolvableError
from p365_gt.site.floor_markers.adjustment import (
    Adjustment,
    Network,
    Points,
    adjust,
    covariance,
    without_rigid_motion,
)

log = logging.getLogger(__name__)

DEFAULT_SIGMA = 0.002  # m: a hand-held laser meter
_MOST_NOISE = 0.02  # of the usual distance
_MOST_BLUNDERS = 0.25  # of the distances
_WEAK = 5.0  # a marker's sigma over a distance's
_MOST_NAMED = 12


@dataclass(frozen=True)
class Measured:
    """`residual` is solved minus measured; None where an end is not determined."""

    distance: Distance
    residual: float | None
    blunder: bool


@dataclass(frozen=True, eq=False)
class FloorMap:
    """`points` are x + iy in metres, and `sigmas` their expected RMS errors after a rigid fit.

    `noise` is the usual sigma of a distance.
    """

    points: dict[str, complex]
    sigmas: dict[str, float]
    undetermined: list[str]
    distances: list[Measured]
    noise: float


def map_floor(distances: Sequence[Distance], mirror: bool = False) -> FloorMap:
    """The first marker named is the origin, the next lies on the x axis, and the first off it has y > 0."""
    named = list(dict.fromkeys(str(end) for each in distances for end in (each.start, each.end)))
    names, used = _largest_group(named, distances)
    given = _network(names, used)
    best, determined = adjust(given)
    _check_fit(given, best, determined, names)
    sigmas = _sigmas(best, determined)
    kept = [name for name, known in zip(names, determined, strict=True) if known]
    placed = _in_own_frame(best.points[determined], sigmas)
    points = dict(zip(kept, (placed.conj() if mirror else placed).tolist(), strict=True))
    blunders = {id(each) for each, blunder in zip(used, best.blunders, strict=True) if blunder}
    floor = FloorMap(
        points,
        dict(zip(kept, sigmas.tolist(), strict=True)),
        [name for name in named if name not in points],
        [_measured(each, points, id(each) in blunders) for each in distances],
        float(np.median(best.network.sigmas)),
    )
    unchecked = best.unchecked & determined[given.ends].all(1)
    _warn(floor, float(np.median(given.sigmas)), [used[row] for row in np.flatnonzero(unchecked)])
    return floor


def _network(names: list[str], distances: Sequence[Distance]) -> Network:
    index = {name: place for place, name in enumerate(names)}
    return Network(
        len(names),
        np.array([(index[str(each.start)], index[str(each.end)]) for each in distances]),
        np.array([each.length for each in distances]),
        np.array([each.sigma or DEFAULT_SIGMA for each in distances]),
    )


def _largest_group(names: list[str], distances: Sequence[Distance]) -> tuple[list[str], list[Distance]]:
    network = _network(names, distances)
    ends, labels = network.ends, connected_components(network.joined)[1]
    chosen = labels == np.bincount(labels[ends[:, 0]]).argmax()
    return (
        [name for name, inside in zip(names, chosen, strict=True) if inside],
        [each for each, inside in zip(distances, chosen[ends[:, 0]], strict=True) if inside],
    )


def _check_fit(given: Network, best: Adjustment, determined: Bools, names: list[str]) -> None:
    bearable = max(_MOST_NOISE * np.median(given.lengths), 2 * np.median(given.sigmas))
    is_noise = np.median(best.network.sigmas) > bearable
    if is_noise or best.blunders.sum() > max(_MOST_BLUNDERS * len(best.blunders), 1):
        raise UnsolvableError(
            "The distances do not fit any flat map. Check the markers' names, and that all distances are in "
            "one unit and were taken level."
        )
    if determined.sum() < 3:
        cause = "contradict one another" if best.blunders.any() else "fix no three markers"
        raise UnsolvableError(
            f"The distances among {listed(names)} {cause}. "
            "Measure from each marker to four others or more that are not in a line."
        )


def _sigmas(best: Adjustment, determined: Bools) -> Floats:
    """After a rigid fit of the determined markers alone."""
    columns = np.repeat(determined, 2)
    joint = covariance(best.network.only(~best.blunders), best.points)[np.ix_(columns, columns)]
    free = without_rigid_motion(best.points[determined])
    return np.asarray(np.sqrt(np.diag(free @ joint @ free).reshape(-1, 2).sum(1)))


def _in_own_frame(points: Points, sigmas: Floats) -> Points:
    points = (points - points[0]) * np.exp(-1j * np.angle(points[1] - points[0]))
    points[1] = abs(points[1])
    heights = points.imag
    clear = np.abs(heights) >= min(max(0.05 * np.abs(points).max(), 10 * sigmas.max()), np.abs(heights).max())
    return np.asarray(points.conj() if heights[clear.argmax()] < 0 else points)


def _measured(distance: Distance, points: dict[str, complex], blunder: bool) -> Measured:
    start, end = points.get(str(distance.start)), points.get(str(distance.end))
    if start is None or end is None:
        return Measured(distance, None, False)
    return Measured(distance, abs(start - end) - distance.length, blunder)


def listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(names[:_MOST_NAMED]) + more


def _warn(floor: FloorMap, given_noise: float, unchecked: list[Distance]) -> None:
    for each in floor.distances:
        if each.blunder and each.residual is not None:
            row = each.distance
            log.warning(
                f"Line {row.line}: the distance from {row.start} to {row.end} is a blunder, and is not used. "
                f"It reads {row.length:.3f} m, and the others make it {row.length + each.residual:.3f} m."
            )
    if floor.undetermined:
        log.warning(
            f"Not determined, and left out: {listed(floor.undetermined)}. Check the names, and measure from "
            "each to more of the mapped markers: three that are not in a line fix it, and a fourth checks it."
        )
    if floor.noise > 1.5 * given_noise:
        log.warning(
            f"The distances scatter by {1000 * floor.noise:.1f} mm, not {1000 * given_noise:.1f} mm, "
            "and are judged by that."
        )
    if weak := [name for name, sigma in floor.sigmas.items() if sigma > _WEAK * floor.noise]:
        log.warning(
            f"Only loosely fixed, to {1000 * max(floor.sigmas.values()):.0f} mm at worst: {listed(weak)}. "
            "Measure to them from other directions."
        )
    if unchecked:
        pairs = listed([f"{each.start} to {each.end}" for each in unchecked])
        log.warning(f"No other distance checks these, so a blunder in one would not show: {pairs}.")


_CLEARLY = 0.5  # rad of kinks


def fill_in(floor: FloorMap, templates: Sequence[Template], path: AnyPath) -> dict[str, complex]:
    """The markers between A and B are A-B-1, A-B-2 and so on, counted from A."""
    known, laid = {*floor.points, *floor.undetermined}, []
    filled: dict[str, complex] = {}
    for template in templates:
        names = [f"{template.start}-{template.end}-{index + 1}" for index in range(template.between)]
        _check_names(template, names, known, path)
        known |= set(names)
        if template.start in floor.points and template.end in floor.points:
            filled |= dict(zip(names, _along(template, floor.points), strict=True))
            laid.append(template)
    if skipped := [f"{each.start} to {each.end}" for each in templates if each not in laid]:
        log.warning(
            f"These templates have an end that is not determined, and are left out: {listed(skipped)}."
        )
    if _kinks(laid, floor.points, -1) + _CLEARLY < _kinks(laid, floor.points, 1):
        log.warning(
            "The templates would join more smoothly in the mirror image of this map, so their arcs probably "
            "bulge the wrong way. Add --mirror or leave it out, or check left and right."
        )
    return filled


def _check_names(template: Template, new: list[str], known: set[str], path: AnyPath) -> None:
    place = f"line {template.line}"
    for end in (template.start, template.end):
        if end not in known:
            raise InputError.at(
                path, f"no distance names the marker {short_repr(end)}", "Correct its name.", place
            )
    if taken := known.intersection(new):
        cause = f"there already is a marker {short_repr(min(taken))}"
        raise InputError.at(path, cause, "List each template once, or from its other end.", place)


def _along(template: Template, points: dict[str, complex]) -> list[complex]:
    start, chord = points[template.start], points[template.end] - points[template.start]
    shares = [(index + 1) / (template.between + 1) for index in range(template.between)]
    if not template.turn:
        return [start + share * chord for share in shares]
    whole = cmath.exp(1j * template.turn) - 1
    return [start + chord * (cmath.exp(1j * template.turn * share) - 1) / whole for share in shares]


def _kinks(templates: list[Template], points: dict[str, complex], handedness: int) -> float:
    """The sum of the angles at which the path bends where two templates meet."""
    leaving: dict[str, list[complex]] = {}
    for each in templates:
        chord, half = points[each.end] - points[each.start], cmath.exp(0.5j * handedness * each.turn)
        leaving.setdefault(each.start, []).append(chord / half)
        leaving.setdefault(each.end, []).append(-chord * half)
    return sum(
        abs(cmath.phase(-ways[0] * ways[1].conjugate())) for ways in leaving.values() if len(ways) == 2
    )
