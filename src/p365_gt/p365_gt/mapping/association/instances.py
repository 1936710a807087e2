"""The life of board instances: adding them, dropping false ones, and limiting moved ones in time."""

from itertools import pairwise

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Bools, Floats, Ints, subsample_groups
from p365_gt.mapping.association.hypotheses import assign, select_board_poses
from p365_gt.mapping.model.estimate import LAST_FRAME, MapEstimate, main_component
from p365_gt.mapping.model.observations import MapObservations
from p365_gt.mapping.settings import SETTINGS

Spans = dict[int, tuple[int, int]]  # by instance, its first and last frame


def add_instances(observed: MapObservations, estimate: MapEstimate, unambiguous: Bools) -> list[int]:
    """Add an instance for each board whose outliers in `unambiguous` frames agree on one.

    Returns those boards.
    """
    sightings = observed.sightings
    is_posed = unambiguous & (estimate.frame_counts(sightings) > 0)
    outliers = np.flatnonzero((estimate.assigned < 0) & is_posed[sightings.frames] & ~observed.is_fragment)
    counts = np.bincount([instance.board for instance in estimate.instances], minlength=len(observed.boards))
    may_grow = counts < SETTINGS.max_instances
    may_grow[[instance.board for instance in estimate.instances if instance.disputed]] = False
    added = []
    for board in np.unique(sightings.boards[outliers]).tolist():
        indices = outliers[sightings.boards[outliers] == board]
        pose = _consensus_pose(observed, estimate, board, indices) if may_grow[board] else None
        if pose is not None:
            for instance in estimate.instances:
                if instance.board == board:
                    instance.first, instance.last = 0, LAST_FRAME
            estimate.add_instance(board, pose)
            added.append(board)
    return added


def _consensus_pose(
    observed: MapObservations, estimate: MapEstimate, board: int, indices: Ints
) -> Floats | None:
    """The pose on which these outliers of one board agree, if that is evidence enough for a new instance."""
    sightings, existing = observed.sightings, estimate.world_from_board[estimate.instance_boards == board]
    indices = indices[subsample_groups(sightings.boards[indices], SETTINGS.new_instance_sightings)]
    indices = indices[np.random.default_rng(0).permutation(len(indices))]  # only the first few are seeds
    found = select_board_poses(
        observed, estimate, indices, np.zeros(len(indices), int), rough=not len(existing)
    )
    pose, inliers = found.best[0], indices[found.chi2 < SETTINGS.inlier_chi2]
    if observed.evidence(inliers).sum() < (SETTINGS.min_evidence_frames if len(existing) else 1):
        return None
    if not len(existing):
        return np.asarray(pose)
    if all(are_apart(observed, board, pose, other) for other in existing):
        # Misread ids that happen to agree are far apart in time; a real copy shows whenever it is in view.
        consecutive = (np.diff(np.unique(sightings.frames[inliers])) <= 2).sum()
        is_steady = consecutive >= max(SETTINGS.min_evidence_frames, len(inliers) / 2)
        return pose if is_steady or not observed.is_lone_marker[inliers].all() else None
    # So near an existing instance, the board moved only if that one fails in these frames, and does not fit
    # again afterwards. Otherwise the lens is at fault.
    first, last = sightings.frames[inliers].min(), sightings.frames[inliers].max()
    is_checked = (sightings.boards == board) & _posed_without(observed, estimate, board)[sightings.frames]
    fitting = sightings.frames[is_checked & (estimate.assigned >= 0)]
    in_main = fitting[fitting < observed.main_frames]
    fits_before_and_after = len(in_main) and in_main.min() < first and in_main.max() > last
    fits_meanwhile = 10 * ((first <= fitting) & (fitting <= last)).sum() > len(inliers)
    return None if fits_before_and_after or fits_meanwhile else pose


def are_apart(observed: MapObservations, board: int, first: Floats, second: Floats) -> bool:
    """Whether two prints of the board could lie at these two poses at once."""
    layout = observed.boards[board].layout
    shifts = poses.transform(first, layout.outline) - poses.transform(second, layout.outline)
    return bool(np.linalg.norm(shifts.mean(0)) > min(layout.size) / 2)


def _posed_without(observed: MapObservations, estimate: MapEstimate, board: int) -> Bools:
    """The frames whose pose would be known without this board."""
    others = main_component(observed, estimate, ~np.isin(estimate.instance_boards, [-1, board]))
    return estimate.frame_counts(observed.sightings, others[estimate.assigned]) > 0


def drop_dependent_instances(
    observed: MapObservations, estimate: MapEstimate, boards: list[int]
) -> list[int]:
    """Drop what only these repeated boards join to the map, as it may be tied to the wrong print of one.

    Returns the boards of the dropped instances.
    """
    others = ~np.isin(estimate.instance_boards, [-1, *boards])
    dependent = np.flatnonzero(others & ~main_component(observed, estimate, others) & ~estimate.held)
    for index in dependent:
        estimate.instances[index].alive = False
    estimate.assigned[np.isin(estimate.assigned, dependent)] = -1
    return [estimate.instances[index].board for index in dependent]


def drop_misread_instances(observed: MapObservations, estimate: MapEstimate) -> None:
    """Drop an instance of lone markers that lies on top of another board which is seen three times as often.

    A tag that is now and then misread as one and the same other id makes such an instance.
    """
    counts, used = estimate.instance_counts, estimate.used
    is_confirmed = np.bincount(estimate.assigned[used], ~observed.is_lone_marker[used], len(counts)) > 0
    outlines = np.array([observed.boards[instance.board].layout.outline for instance in estimate.instances])
    centres = poses.transform(estimate.world_from_board, outlines).mean(1)
    for index in np.flatnonzero(~is_confirmed & (counts > 0) & ~estimate.held).tolist():
        overlaps = np.linalg.norm(centres - centres[index], axis=1) < outlines[index, 2, :2].min() / 2
        is_other_board = estimate.instance_boards != estimate.instances[index].board
        if (overlaps & is_other_board & (counts > 3 * counts[index])).any():
            estimate.instances[index].alive = False
            estimate.assigned[estimate.assigned == index] = -1


def confirmed_spans(observed: MapObservations, estimate: MapEstimate, board: int) -> Spans:
    """For each instance of a board, in order, the span of main frames in which other boards confirm it."""
    sightings = observed.sightings
    has_unique_board = (
        estimate.frame_counts(sightings, ~np.isin(sightings.boards, estimate.repeated_boards)) > 0
    )
    is_confirmed, spans = has_unique_board[sightings.frames] & observed.is_main, {}
    for instance in np.flatnonzero(estimate.instance_boards == board).tolist():
        frames = sightings.frames[(estimate.assigned == instance) & is_confirmed]
        if len(frames):
            spans[instance] = int(frames[0]), int(frames[-1])
    return dict(sorted(spans.items(), key=lambda item: item[1]))


def is_moved(estimate: MapEstimate, board: int, spans: Spans) -> bool:
    """Whether a board was moved rather than printed twice: its spans are disjoint, and no map has two."""
    are_disjoint = all(earlier[1] < later[0] for earlier, later in pairwise(spans.values()))
    return bool(spans and are_disjoint and (estimate.held & (estimate.instance_boards == board)).sum() < 2)


def limit_in_time(observed: MapObservations, estimate: MapEstimate) -> None:
    """Limit a moved board's instances to their confirmed spans. Between those it could be anywhere."""
    for board in estimate.repeated_boards:
        spans = confirmed_spans(observed, estimate, board)
        if is_moved(estimate, board, spans):
            indices = np.flatnonzero(estimate.instance_boards == board).tolist()
            for index in indices:
                estimate.instances[index].first, estimate.instances[index].last = spans.get(
                    index, (LAST_FRAME, -1)
                )
            estimate.instances[list(spans)[-1]].last = LAST_FRAME
            if len(spans) == len(indices):
                estimate.instances[next(iter(spans))].first = 0


def extend_in_time(observed: MapObservations, estimate: MapEstimate) -> None:
    """Extend each instance of a moved board over the adjoining frames in which other boards confirm it."""
    for board in estimate.repeated_boards:
        instances = [estimate.instances[index] for index in confirmed_spans(observed, estimate, board)]
        limits = [(instance.first, instance.last) for instance in instances]
        if all(limit == (0, LAST_FRAME) for limit in limits):
            continue
        for index, instance in enumerate(instances):  # for one assignment, each may fill the gaps beside it
            instance.first = limits[index - 1][1] + 1 if index else 0
            instance.last = limits[index + 1][0] - 1 if index + 1 < len(instances) else LAST_FRAME
        assign(observed, estimate, observed.sightings.boards == board)
        for instance, limit in zip(instances, limits, strict=True):
            instance.first, instance.last = limit
    limit_in_time(observed, estimate)
