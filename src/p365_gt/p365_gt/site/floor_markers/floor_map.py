"""A map of named floor markers from a user's distances, and the markers that templates put between them."""

import cmath
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np
from scipy.sparse.csgraph import connected_components

from p365_core.formats.surveys import Distance, Template
from p365_core.formats.text.files import AnyPath, short_repr
from p365_core.geometry.arrays import Bools, Floats
from p365_core.runtime.errors import InputError, UnsolvableError
from p365_core.runtime.warnings import warn
from p365_gt.site.floor_markers.adjustment import Adjustment, adjust
from p365_gt.site.floor_markers.network import Network, Points, gauge_projector
from p365_gt.site.settings import FLOOR_MARKERS

_MAX_LISTED = 12  # names in one message


@dataclass(frozen=True)
class AdjustedDistance:
    """A distance with its `residual`: solved minus measured, in metres, or None if an end is undetermined."""

    distance: Distance
    residual: float | None
    blunder: bool


@dataclass(frozen=True, eq=False)
class FloorMap:
    """The adjusted markers. Lengths are in metres.

    Attributes:
        points: x + iy of each determined marker.
        sigmas: Their expected RMS errors after a rigid fit.
        noise: The median sigma of a distance, as stated or as raised to match the scatter.
    """

    points: dict[str, complex]
    sigmas: dict[str, float]
    undetermined: list[str]
    distances: list[AdjustedDistance]
    noise: float


def map_floor(distances: Sequence[Distance], mirror: bool = False) -> FloorMap:
    """Adjust the largest connected group of distances, and warn of what is wrong with them.

    The first marker named is the origin, the next lies on the x axis, and the first off that axis has y > 0,
    or y < 0 with `mirror`.
    """
    all_names = list(dict.fromkeys(str(end) for each in distances for end in (each.start, each.end)))
    names, used = _largest_component(all_names, distances)
    network = _network(names, used)
    best, determined = adjust(network)
    _check_fit(network, best, determined, names)

    sigmas = _marker_sigmas(best, determined)
    kept = list(compress(names, determined))
    positions = _in_marker_frame(best.points[determined], sigmas)
    points = dict(zip(kept, (positions.conj() if mirror else positions).tolist(), strict=True))
    blunders = set(map(id, compress(used, best.blunders)))
    floor = FloorMap(
        points,
        dict(zip(kept, sigmas.tolist(), strict=True)),
        [name for name in all_names if name not in points],
        [_with_residual(each, points, id(each) in blunders) for each in distances],
        float(np.median(best.network.sigmas)),
    )
    unchecked = best.unchecked & determined[network.ends].all(1)
    _warn_of_faults(floor, float(np.median(network.sigmas)), list(compress(used, unchecked)))
    return floor


def listed(names: Sequence[str]) -> str:
    """Names for a message, cut short if they are many."""
    more = f" and {len(names) - _MAX_LISTED} more" if len(names) > _MAX_LISTED else ""
    return ", ".join(names[:_MAX_LISTED]) + more


def _network(names: list[str], distances: Sequence[Distance]) -> Network:
    indices = {name: index for index, name in enumerate(names)}
    return Network(
        len(names),
        np.array([(indices[str(each.start)], indices[str(each.end)]) for each in distances]),
        np.array([each.length for each in distances]),
        np.array([each.sigma or FLOOR_MARKERS.default_sigma_m for each in distances]),
    )


def _largest_component(names: list[str], distances: Sequence[Distance]) -> tuple[list[str], list[Distance]]:
    """The markers and distances of the connected component that has the most distances."""
    network = _network(names, distances)
    starts, labels = network.ends[:, 0], connected_components(network.adjacency)[1]
    inside = labels == np.bincount(labels[starts]).argmax()
    return list(compress(names, inside)), list(compress(distances, inside[starts]))


def _check_fit(given: Network, best: Adjustment, determined: Bools, names: list[str]) -> None:
    max_noise = max(FLOOR_MARKERS.max_noise_share * np.median(given.lengths), 2 * np.median(given.sigmas))
    max_blunders = max(FLOOR_MARKERS.max_blunder_share * len(best.blunders), 1)
    if np.median(best.network.sigmas) > max_noise or best.blunders.sum() > max_blunders:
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


def _marker_sigmas(best: Adjustment, determined: Bools) -> Floats:
    """The RMS error of each determined marker, in metres, after a rigid fit of those markers alone."""
    columns, projector = np.repeat(determined, 2), gauge_projector(best.points[determined])
    covariance = projector @ best.covariance[np.ix_(columns, columns)] @ projector
    return np.asarray(np.sqrt(np.diag(covariance).reshape(-1, 2).sum(1)))


def _in_marker_frame(points: Points, sigmas: Floats) -> Points:
    """Fix the gauge as `map_floor` describes. The marker that picks the side must be clearly off the axis."""
    points = (points - points[0]) * np.exp(-1j * np.angle(points[1] - points[0]))
    points[1] = abs(points[1])
    heights = np.abs(points.imag)
    clear = max(
        FLOOR_MARKERS.off_axis_share * np.abs(points).max(), FLOOR_MARKERS.distinct_sigmas * sigmas.max()
    )
    first_off_axis = (heights >= min(clear, heights.max())).argmax()
    return np.asarray(points.conj() if points.imag[first_off_axis] < 0 else points)


def _with_residual(distance: Distance, points: dict[str, complex], blunder: bool) -> AdjustedDistance:
    start, end = points.get(str(distance.start)), points.get(str(distance.end))
    if start is None or end is None:
        return AdjustedDistance(distance, None, False)
    return AdjustedDistance(distance, abs(start - end) - distance.length, blunder)


def _warn_of_faults(floor: FloorMap, stated_noise: float, unchecked: list[Distance]) -> None:
    for each in floor.distances:
        if each.blunder and each.residual is not None:
            row = each.distance
            warn(
                "distance_blunder",
                f"Line {row.line}: the distance from {row.start} to {row.end} is a blunder, and is not used. "
                f"It reads {row.length:.3f} m, and the others make it {row.length + each.residual:.3f} m.",
            )
    if floor.undetermined:
        warn(
            "markers_undetermined",
            f"Not determined, and left out: {listed(floor.undetermined)}. Check the names, and measure from "
            "each to more of the mapped markers: three that are not in a line fix it, "
            "and a fourth checks it.",
        )
    if floor.noise > FLOOR_MARKERS.max_noise_factor * stated_noise:
        scatter = f"{1000 * floor.noise:.1f} mm, not {1000 * stated_noise:.1f} mm"
        warn("distances_noisy", f"The distances scatter by {scatter}, and are judged by that.")
    max_sigma = FLOOR_MARKERS.max_dilution * floor.noise
    if weak := [name for name, sigma in floor.sigmas.items() if sigma > max_sigma]:
        warn(
            "markers_uncertain",
            f"Only loosely fixed, to {1000 * max(floor.sigmas.values()):.0f} mm at worst: {listed(weak)}. "
            "Measure to them from other directions.",
        )
    if unchecked:
        pairs = listed([f"{each.start} to {each.end}" for each in unchecked])
        message = f"No other distance checks these, so a blunder in one would not show: {pairs}."
        warn("distances_unchecked", message)


def template_markers(floor: FloorMap, templates: Sequence[Template], path: AnyPath) -> dict[str, complex]:
    """The positions of the markers that were laid with straight and arc templates, read from `path`.

    The markers between A and B are named A-B-1, A-B-2 and so on, counted from A.
    """
    known, used = {*floor.points, *floor.undetermined}, []
    markers: dict[str, complex] = {}
    for template in templates:
        names = [f"{template.start}-{template.end}-{index + 1}" for index in range(template.between)]
        _check_names(template, names, known, path)
        known |= set(names)
        if template.start in floor.points and template.end in floor.points:
            markers |= dict(zip(names, _points_along(template, floor.points), strict=True))
            used.append(template)
    if skipped := [f"{each.start} to {each.end}" for each in templates if each not in used]:
        message = f"These templates have an end that is not determined, and are left out: {listed(skipped)}."
        warn("templates_left_out", message)
    if _kinks(used, floor.points, -1) + FLOOR_MARKERS.mirror_margin_rad < _kinks(used, floor.points, 1):
        warn(
            "templates_mirrored",
            "The templates would join more smoothly in the mirror image of this map, so their arcs probably "
            "bulge the wrong way. Add --mirror or leave it out, or check left and right.",
        )
    return markers


def _check_names(template: Template, new: list[str], known: set[str], path: AnyPath) -> None:
    line = f"line {template.line}"
    for end in (template.start, template.end):
        if end not in known:
            raise InputError.at(
                path, f"no distance names the marker {short_repr(end)}", "Correct its name.", line
            )
    if taken := known.intersection(new):
        cause = f"there already is a marker {short_repr(min(taken))}"
        raise InputError.at(path, cause, "List each template once, or from its other end.", line)


def _points_along(template: Template, points: dict[str, complex]) -> list[complex]:
    """Evenly spaced points on the template's line or circular arc, without its ends."""
    start, chord = points[template.start], points[template.end] - points[template.start]
    shares = [(index + 1) / (template.between + 1) for index in range(template.between)]
    if not template.turn:
        return [start + share * chord for share in shares]
    whole = cmath.exp(1j * template.turn) - 1
    return [start + chord * (cmath.exp(1j * template.turn * share) - 1) / whole for share in shares]


def _kinks(templates: list[Template], points: dict[str, complex], handedness: int) -> float:
    """The summed angle, in radians, between templates where two meet. A `handedness` of -1 flips the arcs."""
    tangents: dict[str, list[complex]] = {}  # at each marker, pointing away from it
    for each in templates:
        chord, half = points[each.end] - points[each.start], cmath.exp(0.5j * handedness * each.turn)
        tangents.setdefault(each.start, []).append(chord / half)
        tangents.setdefault(each.end, []).append(-chord * half)
    pairs = (pair for pair in tangents.values() if len(pair) == 2)
    return sum(abs(cmath.phase(-first * second.conjugate())) for first, second in pairs)
