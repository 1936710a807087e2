"""Boards that contradict one another, where no second place explains it."""

import numpy as np

from p365_core.geometry.arrays import Bools, Ints
from p365_gt.solving.moves import repeated_boards
from p365_gt.solving.problem import Estimate, Problem

_PROOF = 3  # successive frames that make a quarrel real


def _placed(problem: Problem, estimate: Estimate) -> Bools:
    return np.asarray(np.isin(problem.sightings.boards, estimate.place_boards) & ~problem.fragment)


def contested_frames(problem: Problem, estimate: Estimate, tied: Bools) -> Bools:
    """Frames whose boards contradict one another, with as many on either side."""
    rejected = _placed(problem, estimate) & (estimate.assigned < 0)
    return np.asarray(
        tied & (np.bincount(problem.sightings.frames[rejected], minlength=problem.frame_count) > 0)
    )


def unresolved_boards(problem: Problem, estimate: Estimate, tied: Bools) -> list[int]:
    """Boards that keep contradicting others, where no second place explains it and no witness clears them."""
    seen, suspects = problem.sightings, []
    placed = _placed(problem, estimate)
    rejected, company = (
        placed & (estimate.assigned < 0),
        np.bincount(seen.frames[placed], minlength=problem.frame_count),
    )
    contested = contested_frames(problem, estimate, tied)
    for board in set(seen.boards[rejected | (placed & contested[seen.frames])].tolist()) - set(
        repeated_boards(estimate)
    ):
        which = np.flatnonzero((seen.boards == board) & placed & (company[seen.frames] > 1))
        quarrels = rejected[which] | contested[seen.frames[which]]
        totals = np.cumsum(quarrels)
        proven = which[totals - np.maximum.accumulate(np.where(quarrels, 0, totals)) >= _PROOF]
        calm = seen.frames[which[~quarrels]]
        if len(proven) and not _is_cleared(problem, estimate, board, calm, seen.frames[proven]):
            suspects.append(board)
    return sorted(suspects)


def _is_cleared(problem: Problem, estimate: Estimate, board: int, calm: Ints, quarrel: Ints) -> bool:
    """Whether one and the same other board agrees with this one before its quarrel and after it."""
    seen = problem.sightings
    witnesses = (estimate.assigned >= 0) & (seen.boards != board) & np.isin(seen.frames, calm)
    before, after = (
        seen.boards[witnesses & when] for when in (seen.frames < quarrel[0], seen.frames > quarrel[-1])
    )
    return bool(np.isin(before, after).any())
