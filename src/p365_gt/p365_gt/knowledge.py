"""What the user knows of the site, read and checked against the boards before any long work."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from p365_core.formats.surveys import Distance, MarkerCorner, read_distances
from p365_core.formats.text.files import AnyPath
from p365_core.runtime.errors import InputError
from p365_core.targets.board import BoardSet
from p365_gt.mapping.model.board_map import BoardMap, load_map

if TYPE_CHECKING:
    from p365_gt.solving.marks import Marks


@dataclass(frozen=True, eq=False)
class Knowledge:
    saved_map: BoardMap | None = None
    distances: Sequence[Distance] = ()
    coplanar: Sequence[Sequence[int]] = ()
    refine_intrinsics: bool = False
    marks: Marks | None = None


def load_knowledge(
    boards: BoardSet,
    saved_map: AnyPath | None,
    distances: AnyPath | None,
    coplanar: Sequence[Sequence[int]],
    refine_intrinsics: bool,
    survey: AnyPath | None = None,
) -> Knowledge:
    board_map = None if saved_map is None else load_map(saved_map)
    if saved_map is not None and board_map is not None:
        _check_numbers(saved_map, [board.number for board in board_map.boards], boards)
    for group in coplanar:
        _check_numbers("--coplanar", group, boards)
    measured = [] if distances is None else _checked_distances(distances, boards)
    marks = None if survey is None else _checked_marks(survey, boards, saved_map)
    return Knowledge(board_map, measured, coplanar, refine_intrinsics, marks)


def _checked_marks(survey: AnyPath, boards: BoardSet, saved_map: AnyPath | None) -> Marks:
    from p365_gt.survey.loading import load_marks

    if saved_map is not None:
        fix = "Give one: a map that was made with the survey is already in its world."
        raise InputError.at("--survey", "this and --map would each fix the world frame", fix)
    return load_marks(survey, boards)


def _check_numbers(source: AnyPath, numbers: Sequence[int], boards: BoardSet) -> None:
    for number in numbers:
        if not 0 <= number < len(boards):
            cause = f"the boards file has no board {number}, only 0 to {len(boards) - 1}"
            raise InputError.at(source, cause, "Check that the two belong together.")


def _checked_distances(path: AnyPath, boards: BoardSet) -> list[Distance]:
    distances = read_distances(path)
    for distance in distances:
        for end in (distance.start, distance.end):
            if isinstance(end, MarkerCorner) and boards.locate(np.array([end.marker]))[0][0] < 0:
                cause = f"marker {end.marker} belongs to no one board in the boards file"
                raise InputError.at(path, cause, "Correct its id.", f"line {distance.line}")
    return distances
