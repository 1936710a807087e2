"""The last word on a contradiction: parts of the map that hang on its outcome are cut off.

When two boards stop agreeing, either may have moved, and a wrong guess displaces everything beyond.
A board is known to have stayed only if it agrees with one and the same other board before and after.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from p365_core.geometry.arrays import Floats, Ints
from p365_gt.observations.indexing import run_offsets
from p365_gt.solving.groups import busiest, seen_together
from p365_gt.solving.moves import confirmed_spans, is_moved, repeated_boards
from p365_gt.solving.problem import FOR_EVER, KNEE, Estimate, Problem

_PARTNERS = 4  # each sighting is paired with this many that follow it in its frame


@dataclass(frozen=True, eq=False)
class _Change:
    """Between two frames, one of these places may have moved."""

    before: int
    after: int
    places: Ints


def cut_doubtful_links(problem: Problem, estimate: Estimate, chi_squares: Floats) -> bool:
    """Unassign what is joined to the main map only across such a change, and mark its boards as disputed.

    `chi_squares` are those of the sightings in use.
    """
    changes = [*_moves(problem, estimate), *_rejections(problem, estimate)]
    if not changes or estimate.held.any():  # a saved map ties each part down by itself
        return False
    used = estimate.used
    frames, places = problem.sightings.frames[used], estimate.assigned[used]
    at_ease = chi_squares < KNEE * estimate.variance_factor
    first, last = _agreement_spans(len(estimate.places), frames[at_ease], places[at_ease])
    nodes = places.copy()
    splits: list[tuple[_Change, int, int]] = []
    for change in changes:
        stayed = ((first[change.places] <= change.before) & (last[change.places] >= change.after)).any(1)
        for place in change.places[~stayed].tolist():
            rows = np.flatnonzero((places == place) & (frames < problem.main_frames))
            early, late = rows[frames[rows] <= change.before], rows[frames[rows] >= change.after]
            if len(early) and len(late):
                nodes[late[nodes[late] == nodes[late[0]]]] = len(estimate.places) + len(splits)
                splits.append((change, early[-1], late[0]))
    labels, main = (
        seen_together(len(estimate.places) + len(splits), frames, nodes),
        frames < problem.main_frames,
    )
    broken = [change for change, early, late in splits if labels[nodes[early]] != labels[nodes[late]]]
    for place in {place for change in broken for place in change.places.tolist()}:
        estimate.places[place].disputed = True
    if broken:
        marks = estimate.marks
        kept = marks.anchored(estimate, labels) if marks else [busiest(labels, frames[main], nodes[main])]
        estimate.assigned[used[~np.isin(labels[nodes], kept)]] = -1
        for place, count in zip(estimate.places, estimate.place_counts, strict=True):
            place.alive &= bool(count)
    return bool(broken)


def _agreement_spans(count: int, frames: Ints, places: Ints) -> tuple[Ints, Ints]:
    """For each pair of places, the first and the last frame in which both fit."""
    first, last = np.full((count, count), FOR_EVER), np.full((count, count), -1)
    for step in range(1, _PARTNERS + 1):
        rows = np.flatnonzero((frames[step:] == frames[:-step]) & (places[step:] != places[:-step]))
        np.minimum.at(first, (places[rows], places[rows + step]), frames[rows])
        np.maximum.at(last, (places[rows], places[rows + step]), frames[rows])
    return np.minimum(first, first.T), np.maximum(last, last.T)


def _beside(problem: Problem, estimate: Estimate, frames: Ints) -> Ints:
    """The places that these frames use."""
    return np.unique(estimate.assigned[(estimate.assigned >= 0) & np.isin(problem.sightings.frames, frames)])


def _moves(problem: Problem, estimate: Estimate) -> Iterator[_Change]:
    """A board was taken to have moved; but it may have been the boards that show it."""
    for board in repeated_boards(estimate):
        spans = confirmed_spans(problem, estimate, board)
        for old, new in pairwise(spans) if is_moved(estimate, board, spans) else ():
            sides = [
                _beside(problem, estimate, problem.sightings.frames[estimate.assigned == p])
                for p in (old, new)
            ]
            yield _Change(spans[old][1], spans[new][0], np.append(np.intersect1d(sides[0], sides[1]), old))


def _rejections(problem: Problem, estimate: Estimate) -> Iterator[_Change]:
    """Each end of a run of frames that reject a mapped board. One lone marker is only a misread id."""
    seen = problem.sightings
    counts = (
        (estimate.frame_counts(seen)[seen.frames] > 0)
        & (seen.frames < problem.main_frames)
        & ~problem.fragment
    )
    for board in np.unique(seen.boards[counts & (estimate.assigned < 0)]).tolist():
        which = np.flatnonzero(counts & (seen.boards == board))
        is_used = estimate.assigned[which] >= 0
        for start, stop in pairwise(run_offsets(is_used).tolist()):
            run = which[start:stop]
            if is_used[start] or (problem.lone[run].all() and not (np.diff(seen.frames[run]) == 1).any()):
                continue
            for calm, rejected in ((start - 1, run[0]), (stop, run[-1])):
                if 0 <= calm < len(which) and seen.frames[which[calm]] != seen.frames[rejected]:
                    frame = seen.frames[rejected]
                    rows = np.arange(*np.searchsorted(seen.frames, [frame, frame + 1]))
                    places = estimate.assigned[np.append(rows, which[calm])]
                    before, after = sorted(seen.frames[[which[calm], rejected]].tolist())
                    yield _Change(before, after, np.unique(places[places >= 0]))
