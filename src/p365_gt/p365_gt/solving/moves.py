"""When each place of a moved board holds."""

from itertools import pairwise

import numpy as np

from p365_gt.solving.problem import FOR_EVER, Estimate, Problem
from p365_gt.solving.voting import assign


def repeated_boards(estimate: Estimate) -> list[int]:
    return np.flatnonzero(np.bincount(estimate.place_boards + 1)[1:] > 1).tolist()


def confirmed_spans(problem: Problem, estimate: Estimate, board: int) -> dict[int, tuple[int, int]]:
    """For each of a board's places, the first and last main frame in which another board vouches for it."""
    seen = problem.sightings
    vouched = estimate.frame_counts(seen, ~np.isin(seen.boards, repeated_boards(estimate))) > 0
    spans = {}
    for place in np.flatnonzero(estimate.place_boards == board).tolist():
        frames = seen.frames[
            (estimate.assigned == place) & vouched[seen.frames] & (seen.frames < problem.main_frames)
        ]
        if len(frames):
            spans[place] = int(frames[0]), int(frames[-1])
    return dict(sorted(spans.items(), key=lambda item: item[1]))


def is_moved(estimate: Estimate, board: int, spans: dict[int, tuple[int, int]]) -> bool:
    """Whether a board's places follow one another in time, and no saved map has it twice."""
    in_turn = all(earlier[1] < later[0] for earlier, later in pairwise(spans.values()))
    return bool(spans and in_turn and (estimate.held & (estimate.place_boards == board)).sum() < 2)


def limit_in_time(problem: Problem, estimate: Estimate) -> None:
    """Between the times in which its places are vouched for, a moved board could be anywhere."""
    for board in repeated_boards(estimate):
        spans = confirmed_spans(problem, estimate, board)
        if is_moved(estimate, board, spans):
            places = np.flatnonzero(estimate.place_boards == board).tolist()
            for index in places:
                estimate.places[index].first, estimate.places[index].last = spans.get(index, (FOR_EVER, -1))
            estimate.places[list(spans)[-1]].last = FOR_EVER
            if len(spans) == len(places):
                estimate.places[next(iter(spans))].first = 0


def reclaim_gaps(problem: Problem, estimate: Estimate) -> None:
    """Stretch each place of a moved board over the adjoining frames in which other boards bear it out."""
    for board in repeated_boards(estimate):
        places = [estimate.places[index] for index in confirmed_spans(problem, estimate, board)]
        limits = [(place.first, place.last) for place in places]
        if all(limit == (0, FOR_EVER) for limit in limits):
            continue
        for index, place in enumerate(places):
            place.first = limits[index - 1][1] + 1 if index else 0
            place.last = limits[index + 1][0] - 1 if index + 1 < len(places) else FOR_EVER
        assign(problem, estimate, problem.sightings.boards == board)
        for place, limit in zip(places, limits, strict=True):
            place.first, place.last = limit
    limit_in_time(problem, estimate)
