"""The search for the fewest boards that keep a walk in view and meet a target error."""

from __future__ import annotations

import heapq
from collections.abc import Iterator, Sequence
from itertools import count

import numpy as np
from scipy.optimize import linprog
from scipy.sparse import csr_array

from p365_core.geometry.arrays import Ints
from p365_core.targets.aruco import dictionary_size
from p365_gt.site.planning.prediction import Prediction, pose_jacobians
from p365_gt.site.planning.settings import SETTINGS
from p365_gt.site.planning.visibility import Candidates


def meets(prediction: Prediction, target: float) -> bool:
    """Whether every frame has a pose, and the total error is within `target` metres."""
    return prediction.coverage == 100 and prediction.total <= target


def best_layout(designs: Sequence[Candidates], target: float) -> Prediction | None:
    """The layout with the fewest boards that meets the target, or else the best; None if none is ever seen.

    Each design of board grows its own layout, and the smallest one always takes the next step.
    """
    queue: list[tuple[int, float, int, Prediction, Iterator[Prediction]]] = []
    finished, order = [], count()

    def advance(layouts: Iterator[Prediction]) -> bool:
        if prediction := next(layouts, None):
            heapq.heappush(
                queue, (len(prediction.chosen), prediction.total, next(order), prediction, layouts)
            )
        return prediction is not None

    for candidates in designs:
        advance(_growing_layouts(candidates))
    while queue:
        *_, prediction, layouts = heapq.heappop(queue)
        if meets(prediction, target):
            return _pruned(prediction, target)
        if not advance(layouts):
            finished.append(prediction)
    return min(finished, key=lambda each: (-each.coverage, each.total), default=None)


def covering(candidates: Candidates, chosen: Ints | None = None) -> Ints:
    """The fewest boards, beside any already `chosen`, that keep enough in view through each step of the walk.

    Successive steps then share a board, which keeps the map connected. This is set multicover, by diving: the
    linear relaxation is solved, the boards that it wants most are taken, and it is solved again for the rest.
    """
    spans, chosen = candidates.spans_step, np.empty(0, int) if chosen is None else chosen
    while len(chosen) < _max_boards(candidates):
        options = np.flatnonzero(candidates.is_free(chosen) & spans.any(1))
        needed = np.minimum(candidates.walk.boards_needed - spans[chosen].sum(0), spans[options].sum(0))
        if not (needed > 0).any():
            break
        helps = csr_array(spans[options][:, needed > 0].T, dtype=float)
        shares = linprog(np.ones(len(options)), -helps, -needed[needed > 0], bounds=(0, 1)).x
        for board in options[np.argsort(-shares, kind="stable")[: max((shares > 0.999).sum(), 1)]]:
            chosen = np.append(chosen, board) if candidates.is_free(chosen)[board] else chosen
    return chosen[: _max_boards(candidates)]


def _max_boards(candidates: Candidates) -> int:
    return dictionary_size(candidates.layout.dictionary) // candidates.layout.marker_count


def _is_spare(candidates: Candidates, chosen: Ints, board: int) -> bool:
    """Whether enough boards stay in view without this one."""
    spans = candidates.spans_step
    return bool((spans[chosen].sum(0) > candidates.walk.boards_needed)[spans[board]].all())


def _growing_layouts(candidates: Candidates) -> Iterator[Prediction]:
    """First the fewest boards that keep the walk in view, and then more for as long as they help."""
    chosen = covering(candidates)
    for board in chosen[::-1]:
        chosen = chosen[chosen != board] if _is_spare(candidates, chosen, board) else chosen
    if not len(chosen):
        return
    yield (prediction := Prediction(candidates, chosen))
    limit, jacobians = (
        min(SETTINGS.max_growth * len(chosen), _max_boards(candidates)),
        pose_jacobians(candidates),
    )
    while prediction.coverage == 100 and len(prediction.chosen) < limit:
        chosen, gains = prediction.chosen, prediction.gains(*jacobians)
        gains *= candidates.is_free(chosen)
        wanted = min(len(chosen) + max(round(SETTINGS.growth_per_step * len(chosen)), 1), limit)
        while len(chosen) < wanted and gains.max() > 0:
            chosen = np.append(chosen, gains.argmax())
            # The gain of a board that the same frames see is no longer known.
            gains *= candidates.is_free(chosen) & ~(candidates.spans_step @ candidates.spans_step[chosen[-1]])
        before, prediction = prediction, Prediction(candidates, chosen)
        if prediction.total > (1 - SETTINGS.min_gain) * before.total:
            return
        yield prediction


def _pruned(prediction: Prediction, target: float) -> Prediction:
    """Without the boards that later ones have made unnecessary, the least seen first."""
    candidates, trials = prediction.candidates, 0
    for board in sorted(prediction.chosen, key=lambda board: candidates.spans_step[board].sum()):
        if trials < SETTINGS.max_pruning_trials and _is_spare(candidates, prediction.chosen, board):
            trial, trials = Prediction(candidates, prediction.chosen[prediction.chosen != board]), trials + 1
            prediction = trial if meets(trial, target) else prediction
    return prediction
