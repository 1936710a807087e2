"""Adds places for boards that are seen where the map has none, and gives up those that prove false."""

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Bools, Floats, Ints, subsample_groups
from p365_gt.solving.groups import main_places
from p365_gt.solving.problem import AGREE, FOR_EVER, Estimate, Problem
from p365_gt.solving.voting import vote_on_places

_VOTERS = 200
_MOST_PLACES = 6  # ever made for one board; beyond that it is being carried about
_PROOF = 3  # frames that make a second place real; lone markers count half


def add_places(problem: Problem, estimate: Estimate, settled: Bools) -> list[int]:
    """Add a place for each board whose unused sightings in `settled` frames agree on one.

    Returns those boards.
    """
    seen = problem.sightings
    posed = settled & (estimate.frame_counts(seen) > 0)
    spare = np.flatnonzero((estimate.assigned < 0) & posed[seen.frames] & ~problem.fragment)
    made = np.bincount([place.board for place in estimate.places], minlength=len(problem.boards))
    made[[place.board for place in estimate.places if place.disputed]] = _MOST_PLACES
    added = []
    for board in np.unique(seen.boards[spare]).tolist():
        which = spare[seen.boards[spare] == board]
        pose = _agreed_pose(problem, estimate, board, which) if made[board] < _MOST_PLACES else None
        if pose is not None:
            for place in estimate.places:
                place.first, place.last = (0, FOR_EVER) if place.board == board else (place.first, place.last)
            estimate.add_place(board, pose)
            added.append(board)
    return added


def _agreed_pose(problem: Problem, estimate: Estimate, board: int, which: Ints) -> Floats | None:
    seen, places = problem.sightings, np.flatnonzero(estimate.place_boards == board)
    which = which[subsample_groups(seen.boards[which], _VOTERS)]
    which = which[np.random.default_rng(0).permutation(len(which))]  # only the first few get to propose
    unknown = np.full((1, 4, 4), np.nan)
    found = vote_on_places(
        problem, estimate, which, np.zeros(len(which), int), unknown, rough=not len(places)
    )
    agreeing = which[found.chi2 < AGREE]
    proof = _weight(problem, agreeing).sum()
    if not len(places):
        return found.best[0] if proof >= 1 else None
    if proof < _PROOF:
        return None
    if all(are_apart(problem, board, found.best[0], estimate.world_from_place[place]) for place in places):
        # Misread ids that happen to agree are few and far between;
        # a real copy shows as often as it is in view.
        return found.best[0] if not problem.lone[agreeing].all() or _is_steady(problem, agreeing) else None
    # So near another place, it was nudged only if that one fails in these frames. Else the lens is at fault.
    first, last = seen.frames[agreeing].min(), seen.frames[agreeing].max()
    witnessed = (seen.boards == board) & _witnessed(problem, estimate, board)[seen.frames]
    fitting = seen.frames[witnessed & (estimate.assigned >= 0)]
    main = fitting[fitting < problem.main_frames]
    is_interlude = len(main) and main.min() < first and main.max() > last
    still_fits = ((first <= fitting) & (fitting <= last)).sum() > 0.1 * len(agreeing)
    return None if is_interlude or still_fits else found.best[0]


def _weight(problem: Problem, which: Ints) -> Floats:
    return np.where(problem.lone[which], 0.5, 1.0)


def _is_steady(problem: Problem, which: Ints) -> bool:
    return bool(
        (np.diff(np.unique(problem.sightings.frames[which])) <= 2).sum() >= max(_PROOF, len(which) / 2)
    )


def are_apart(problem: Problem, board: int, first: Floats, second: Floats) -> bool:
    """Whether two copies of the board could lie at these poses at once."""
    layout = problem.boards[board].layout
    shifts = poses.transform(first, layout.outline) - poses.transform(second, layout.outline)
    return bool(np.linalg.norm(shifts.mean(0)) > min(layout.size) / 2)


def _witnessed(problem: Problem, estimate: Estimate, board: int) -> Bools:
    """The frames whose pose would be known without this board."""
    steady = main_places(problem, estimate, ~np.isin(estimate.place_boards, [-1, board]))
    return estimate.frame_counts(problem.sightings, steady[estimate.assigned]) > 0


def give_up_dependants(problem: Problem, estimate: Estimate, boards: list[int]) -> list[int]:
    """Remove the places that hang on these repeated boards alone: they may be tied to the wrong copy."""
    others = ~np.isin(estimate.place_boards, [-1, *boards])
    dependants = np.flatnonzero(others & ~main_places(problem, estimate, others) & ~estimate.held)
    for index in dependants:
        estimate.places[index].alive = False
    estimate.assigned[np.isin(estimate.assigned, dependants)] = -1
    return [estimate.places[index].board for index in dependants]


def give_up_phantoms(problem: Problem, estimate: Estimate) -> None:
    """A tag that is now and then misread as the same other id makes a second place on top of its own."""
    counts = estimate.place_counts
    checked = np.bincount(estimate.assigned[estimate.used], ~problem.lone[estimate.used], len(counts)) > 0
    outlines = np.array([problem.boards[place.board].layout.outline for place in estimate.places])
    centres = poses.transform(estimate.world_from_place, outlines).mean(1)
    for index in np.flatnonzero(~checked & (counts > 0) & ~estimate.held).tolist():
        near = np.linalg.norm(centres - centres[index], axis=1) < outlines[index, 2, :2].min() / 2
        if (
            near & (counts > 3 * counts[index]) & (estimate.place_boards != estimate.places[index].board)
        ).any():
            estimate.places[index].alive = False
            estimate.assigned[estimate.assigned == index] = -1
