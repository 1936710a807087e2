"""Boards that contradict one another, where nothing says which of them is wrong.

When two boards stop agreeing, either may have moved, and a wrong guess displaces everything beyond it.
A board is known to have stayed only if it agrees with one and the same other board before and after.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from p365_core.geometry.arrays import Bools, Floats, Ints
from p365_gt.estimator.factors.boards import SIGHTING_LOSS
from p365_gt.mapping.association.instances import confirmed_spans, is_moved
from p365_gt.mapping.model.estimate import LAST_FRAME, MapEstimate, covisible_components, most_seen_component
from p365_gt.mapping.model.observations import MapObservations
from p365_gt.mapping.settings import SETTINGS
from p365_gt.observations.indexing import run_offsets


@dataclass(frozen=True, eq=False)
class _PossibleMove:
    """Between the frames `before` and `after`, one of these instances may have moved."""

    before: int
    after: int
    instances: Ints


def prune_ambiguous_edges(observed: MapObservations, estimate: MapEstimate, chi2: Floats) -> bool:
    """Drop the part of the map that is connected only through boards that may have moved, and dispute those.

    Each such board's node in the covisibility graph is split at the time of the move. If that disconnects
    the graph, only the main component is kept. `chi2` is of the used sightings. Returns whether it was.
    """
    moves = [*_moves_of_repeated_boards(observed, estimate), *_moves_at_outlier_runs(observed, estimate)]
    if not moves or estimate.held.any():  # a saved map ties each part down by itself
        return False
    used, count = estimate.used, len(estimate.instances)
    frames, instances, is_main = (
        observed.sightings.frames[used],
        estimate.assigned[used],
        observed.is_main[used],
    )
    fits = chi2 < SIGHTING_LOSS.scale_chi2 * estimate.variance_factor
    first, last = _agreement_spans(count, frames[fits], instances[fits])
    nodes = instances.copy()
    splits: list[tuple[_PossibleMove, int, int]] = []  # with the sighting on either side
    for move in moves:
        stayed = ((first[move.instances] <= move.before) & (last[move.instances] >= move.after)).any(1)
        for instance in move.instances[~stayed].tolist():
            rows = np.flatnonzero((instances == instance) & is_main)
            early, late = rows[frames[rows] <= move.before], rows[frames[rows] >= move.after]
            if len(early) and len(late):
                nodes[late[nodes[late] == nodes[late[0]]]] = count + len(splits)
                splits.append((move, early[-1], late[0]))
    labels = covisible_components(count + len(splits), frames, nodes)
    disconnecting = [move for move, early, late in splits if labels[nodes[early]] != labels[nodes[late]]]
    if not disconnecting:
        return False
    for instance in np.concatenate([move.instances for move in disconnecting]):
        estimate.instances[instance].disputed = True
    kept = estimate.anchored_components(labels)
    if estimate.control_points is None:
        kept = [most_seen_component(labels, frames[is_main], nodes[is_main])]
    estimate.assigned[used[~np.isin(labels[nodes], kept)]] = -1
    for each, sightings_left in zip(estimate.instances, estimate.instance_counts, strict=True):
        each.alive &= bool(sightings_left)
    return True


def _agreement_spans(count: int, frames: Ints, instances: Ints) -> tuple[Ints, Ints]:
    """For each pair of instances (count, count), the first and the last frame that shows both."""
    first, last = np.full((count, count), LAST_FRAME), np.full((count, count), -1)
    for step in range(1, SETTINGS.pairs_per_sighting + 1):
        rows = np.flatnonzero((frames[step:] == frames[:-step]) & (instances[step:] != instances[:-step]))
        np.minimum.at(first, (instances[rows], instances[rows + step]), frames[rows])
        np.maximum.at(last, (instances[rows], instances[rows + step]), frames[rows])
    return np.minimum(first, first.T), np.maximum(last, last.T)


def _moves_of_repeated_boards(observed: MapObservations, estimate: MapEstimate) -> Iterator[_PossibleMove]:
    """Where a board was taken to have moved, it may instead have been the boards that are seen with it."""
    frames = observed.sightings.frames

    def seen_with(instance: int) -> Ints:
        in_its_frames = np.isin(frames, frames[estimate.assigned == instance])
        return np.unique(estimate.assigned[(estimate.assigned >= 0) & in_its_frames])

    for board in estimate.repeated_boards:
        spans = confirmed_spans(observed, estimate, board)
        for old, new in pairwise(spans) if is_moved(estimate, board, spans) else ():
            seen_with_both = np.intersect1d(seen_with(old), seen_with(new))
            yield _PossibleMove(spans[old][1], spans[new][0], np.append(seen_with_both, old))


def _moves_at_outlier_runs(observed: MapObservations, estimate: MapEstimate) -> Iterator[_PossibleMove]:
    """Each end of a run of posed frames that reject a mapped board.

    Scattered lone markers are misread ids.
    """
    sightings, frames = observed.sightings, observed.sightings.frames
    is_testable = (estimate.frame_counts(sightings)[frames] > 0) & observed.is_main & ~observed.is_fragment
    for board in np.unique(sightings.boards[is_testable & (estimate.assigned < 0)]).tolist():
        indices = np.flatnonzero(is_testable & (sightings.boards == board))
        is_inlier = estimate.assigned[indices] >= 0
        for start, stop in pairwise(run_offsets(is_inlier).tolist()):
            run = indices[start:stop]
            is_misread = observed.is_lone_marker[run].all() and not (np.diff(frames[run]) == 1).any()
            if is_inlier[start] or is_misread:
                continue
            for neighbour, outlier in ((start - 1, run[0]), (stop, run[-1])):
                if 0 <= neighbour < len(indices) and frames[inlier := indices[neighbour]] != frames[outlier]:
                    same_frame = np.arange(*np.searchsorted(frames, [frames[outlier], frames[outlier] + 1]))
                    instances = estimate.assigned[np.append(same_frame, inlier)]
                    before, after = sorted(frames[[inlier, outlier]].tolist())
                    yield _PossibleMove(before, after, np.unique(instances[instances >= 0]))


def _of_mapped_boards(observed: MapObservations, estimate: MapEstimate) -> Bools:
    return np.asarray(np.isin(observed.sightings.boards, estimate.instance_boards) & ~observed.is_fragment)


def conflicting_frames(observed: MapObservations, estimate: MapEstimate, ambiguous: Bools) -> Bools:
    """The `ambiguous` frames that reject a mapped board: their boards disagree with equal weight."""
    outliers = _of_mapped_boards(observed, estimate) & (estimate.assigned < 0)
    return np.asarray(
        ambiguous & (np.bincount(observed.sightings.frames[outliers], minlength=observed.frame_count) > 0)
    )


def inconsistent_boards(observed: MapObservations, estimate: MapEstimate, ambiguous: Bools) -> list[int]:
    """Boards that contradict others in consecutive sightings, have no second instance, and may have moved."""
    sightings, is_mapped, inconsistent = observed.sightings, _of_mapped_boards(observed, estimate), []
    has_company = (
        np.bincount(sightings.frames[is_mapped], minlength=observed.frame_count)[sightings.frames] > 1
    )
    in_conflicting_frame = conflicting_frames(observed, estimate, ambiguous)[sightings.frames]
    in_conflict = is_mapped & ((estimate.assigned < 0) | in_conflicting_frame)
    for board in sorted(set(sightings.boards[in_conflict].tolist()) - set(estimate.repeated_boards)):
        indices = np.flatnonzero((sightings.boards == board) & is_mapped & has_company)
        conflicts, frames = in_conflict[indices], sightings.frames[indices]
        totals = np.cumsum(conflicts)
        run_lengths: Ints = totals - np.maximum.accumulate(np.where(conflicts, 0, totals))
        proven = frames[run_lengths >= SETTINGS.min_evidence_frames]
        if len(proven) and not _stayed(observed, estimate, board, frames[~conflicts], proven):
            inconsistent.append(board)
    return inconsistent


def _stayed(
    observed: MapObservations, estimate: MapEstimate, board: int, agreeing: Ints, conflicting: Ints
) -> bool:
    """Whether one other board is in the `agreeing` frames both before and after the `conflicting` ones."""
    sightings = observed.sightings
    others = (estimate.assigned >= 0) & (sightings.boards != board) & np.isin(sightings.frames, agreeing)
    before = sightings.boards[others & (sightings.frames < conflicting[0])]
    after = sightings.boards[others & (sightings.frames > conflicting[-1])]
    return bool(np.isin(before, after).any())
