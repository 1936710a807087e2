"""Intermediate markers, from the straight and arc templates that they were laid with."""

import cmath
import logging
from collections.abc import Sequence

from p365_core.formats.floor_tables import Template
from p365_core.formats.text import AnyPath, shown
from p365_core.runtime.errors import InputError
from p365_gt.survey.floor_map import FloorMap, listed

log = logging.getLogger(__name__)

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
                path, f"no distance names the marker {shown(end)}", "Correct its name.", place
            )
    if taken := known.intersection(new):
        cause = f"there already is a marker {shown(min(taken))}"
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
