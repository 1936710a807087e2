"""The map that a solution gives, and what is wrong with its boards."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Literal

import numpy as np

from p365_gt.board_map import BoardMap, MappedBoard
from p365_gt.solving.covariance import position_sigmas
from p365_gt.solving.moves import confirmed_spans, is_moved, repeated_boards
from p365_gt.solving.quarrels import unresolved_boards
from p365_gt.solving.solve import Solved


@dataclass(frozen=True)
class Move:
    """`after` is the last frame that shows the old place (None if only a map or close-up does),
    `before` the first with the new.
    """

    board: int
    distance: float
    after: int | None
    before: int


@dataclass(frozen=True)
class BoardFaults:
    moved: list[Move]
    duplicated: list[int]
    unresolved: list[int]  # contradict other boards, and nothing says which is right
    disputed: list[int]  # one of them moved at a known time
    flippable: list[int]
    unconnected: list[int]
    glimpsed: list[int]  # seen beside mapped boards, but too seldom to rule out a misread id


def judge_boards(solved: Solved) -> tuple[BoardMap, BoardFaults]:
    problem, estimate = solved.problem, solved.estimate
    kinds: dict[int, Literal["main", "copy", "earlier"]] = dict.fromkeys(
        np.flatnonzero((estimate.place_counts > 0) | estimate.held).tolist(), "main"
    )
    moved, duplicated = [], []
    for board in repeated_boards(estimate):
        places = [place for place in kinds if estimate.places[place].board == board]
        spans = confirmed_spans(problem, estimate, board)
        if len(places) < 2:
            continue
        if is_moved(estimate, board, spans):
            places = [place for place in places if place not in spans] + list(spans)
            kinds |= dict.fromkeys(places[:-1], "earlier")
            moved += [_move(solved, old, new, spans) for old, new in pairwise(places) if new in spans]
        else:
            kinds |= dict.fromkeys(
                sorted(places, key=lambda place: -estimate.place_counts[place])[1:], "copy"
            )
            duplicated.append(board)
    unresolved = unresolved_boards(problem, estimate, solved.verdict.tied)
    disputed = sorted({place.board for place in estimate.places if place.disputed})
    flippable = sorted(set(estimate.place_boards[solved.verdict.unsure_places].tolist()))
    ordered = sorted(kinds.items(), key=lambda item: estimate.places[item[0]].board)
    mapped = (_mapped(solved, place, kind, {*unresolved, *disputed, *flippable}) for place, kind in ordered)
    board_map = BoardMap(tuple(mapped), estimate.scale)
    moves = [move for move in moved if move is not None]
    return board_map, BoardFaults(
        moves, duplicated, unresolved, disputed, flippable, *_unmapped(solved, board_map)
    )


def _unmapped(solved: Solved, board_map: BoardMap) -> tuple[list[int], list[int]]:
    seen = solved.problem.sightings
    missing = set(seen.boards.tolist()) - {board.number for board in board_map.boards}
    apart = set(seen.boards[solved.estimate.frame_counts(seen)[seen.frames] == 0].tolist())
    return sorted(missing & apart), sorted(missing - apart)


def _mapped(
    solved: Solved, index: int, kind: Literal["main", "copy", "earlier"], doubtful: set[int]
) -> MappedBoard:
    estimate, place = solved.estimate, solved.estimate.places[index]
    covariance = place.covariance if place.held else solved.covariances.places[index]
    return MappedBoard(
        place.board,
        estimate.world_from_place[index],
        covariance,
        int(estimate.place_counts[index]),
        kind,
        place.board in doubtful,
    )


def _move(solved: Solved, old: int, new: int, spans: dict[int, tuple[int, int]]) -> Move | None:
    """None if the two places prove to be one."""
    board = solved.estimate.places[new].board
    shift = solved.estimate.world_from_place[new] - solved.estimate.world_from_place[old]
    distance = np.linalg.norm(
        solved.problem.boards[board].layout.outline @ shift[:3, :3].T + shift[:3, 3], axis=1
    ).max()
    if distance < 3 * np.hypot(*position_sigmas(solved.covariances.places[[old, new]])):
        return None
    return Move(board, float(distance), spans[old][1] if old in spans else None, spans[new][0])
