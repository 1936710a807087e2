"""Ties what the user measured, distances and shared planes, to the places of the map."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from p365_core.formats.surveys import Distance, MarkerCorner
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats
from p365_core.runtime.errors import UnsolvableError
from p365_core.targets.board import BoardSet
from p365_gt.solving.priors import OnPlane, Priors, Span
from p365_gt.solving.problem import Estimate, scaled

log = logging.getLogger(__name__)

_TAPE_SIGMA = 0.002  # m, for a distance that states none
_MOST_SCALE_ERROR = 0.25


def with_measurements(
    boards: BoardSet,
    priors: Priors,
    estimate: Estimate,
    distances: Sequence[Distance],
    coplanar: Sequence[Sequence[int]],
) -> tuple[Priors, Estimate]:
    """The priors with these added, and the estimate scaled and given planes to suit them."""
    live = np.flatnonzero(estimate.place_counts)
    numbers = estimate.place_boards[live].tolist()
    single = {
        number: int(place) for number, place in zip(numbers, live, strict=True) if numbers.count(number) == 1
    }
    spans = tuple(filter(None, (_span(boards, single, distance) for distance in distances)))
    frees_scale = priors.frees_scale or (bool(spans) and not estimate.held.any())
    if frees_scale and spans:
        rescaled = _scaled_to(spans, estimate)
        estimate = estimate if estimate.marks else rescaled
    groups = [group for chosen in coplanar if len(group := live[np.isin(numbers, chosen)]) > 1]
    outlines = [boards[place.board].layout.outline for place in estimate.places]
    on_planes = tuple(
        OnPlane(plane, place, outlines[place])
        for plane, group in enumerate(groups)
        for place in group.tolist()
    )
    planes = np.array(
        [_most_shared_plane(estimate.world_from_place[group], np.array(outlines)[group]) for group in groups]
    )
    estimate = replace(estimate, world_from_plane=planes.reshape(-1, 4, 4))
    return replace(priors, spans=spans, on_planes=on_planes, frees_scale=frees_scale), estimate


def _span(boards: BoardSet, places: dict[int, int], distance: Distance) -> Span | None:
    ends = [end for end in (distance.start, distance.end) if isinstance(end, MarkerCorner)]
    numbers, indices = boards.locate(np.array([end.marker for end in ends], int))
    if len(ends) < 2 or not set(numbers.tolist()) <= places.keys():
        log.warning(
            "The distance on line %d is not used: each end must be a corner of a board that has one "
            "place in the map.",
            distance.line,
        )
        return None
    points = [
        (*boards[n].layout.marker_corners[i, end.corner], 0)
        for n, i, end in zip(numbers, indices, ends, strict=True)
    ]
    name = " to ".join(f"marker:{end.marker}:{end.corner}" for end in ends)
    pair = places[numbers[0]], places[numbers[1]]
    return Span(name, pair, np.array(points), distance.length, distance.sigma or _TAPE_SIGMA)


def _scaled_to(spans: Sequence[Span], estimate: Estimate) -> Estimate:
    ratio = float(np.median([span.length / span.solved_length(estimate) for span in spans]))
    if not abs(ratio - 1) < _MOST_SCALE_ERROR:
        raise UnsolvableError(
            f"The measured distances are {ratio:.3g} times those between the boards. "
            "Check that they are in metres, and the marker sizes in the boards file."
        )
    world_from_rig, world_from_place = (
        scaled(estimate.world_from_rig, ratio),
        scaled(estimate.world_from_place, ratio),
    )
    return replace(
        estimate,
        world_from_rig=world_from_rig,
        world_from_place=world_from_place,
        scale=estimate.scale * ratio,
    )


def _most_shared_plane(world_from_board: Floats, outlines: Floats) -> Floats:
    """The plane of the board that the others lie closest to."""
    corners = poses.transform(world_from_board, outlines).reshape(-1, 3)
    heights = poses.transform(poses.invert(world_from_board), corners)[..., 2]
    return np.asarray(world_from_board[np.median(np.abs(heights), axis=1).argmin()])
