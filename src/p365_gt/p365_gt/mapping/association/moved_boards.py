"""Change-point detection: a board that was moved too little, or among too few others, to give outliers.

The bundle then spreads the error over every pose, and it shows as a step in that board's residuals over time.
Errors of the lens give trends too, but they are gradual and common to all boards. The test is a score test:
the decrease in chi-square if the sightings on either side of a time had a board pose of their own.
"""

from dataclasses import dataclass

import numpy as np

from p365_core.geometry.arrays import Floats, Ints
from p365_gt.estimator.factors.boards import BoardFactors
from p365_gt.estimator.optimiser import Solution
from p365_gt.mapping.bundle import sighting_chi2
from p365_gt.mapping.model.estimate import BoardInstance, MapEstimate
from p365_gt.mapping.model.observations import MapObservations
from p365_gt.mapping.settings import SETTINGS

# A step is real if it explains this share of all the chi-square; or else this share of its own board's, where
# that is this many times as large per sighting as the other boards'.
_SHARE_OF_ALL, _SHARE_OF_OWN, _TIMES_OTHERS = 0.5, 0.7, 4.0
_EQUAL_GAIN = 0.95  # another board's step that gains this share as much explains the residuals as well
_MIN_LOCAL_GAIN = 0.25  # of what an abrupt step would gain within the window


@dataclass(frozen=True, eq=False)
class _ChangePoint:
    """The sightings of one instance `before` and `after` a step, and the chi-square that a split gains."""

    instance: int
    before: Ints
    after: Ints
    gain: float


def split_moved_board(
    observed: MapObservations, estimate: MapEstimate, solution: Solution[MapEstimate]
) -> bool:
    """Give the board with the clearest step a second instance. Returns whether `estimate` changed."""
    boards = solution.problem.family(BoardFactors)
    has_others = estimate.frame_counts(observed.sightings)[boards.frames] > 1
    counts = np.bincount(boards.boards, has_others, len(estimate.instances))
    totals = np.bincount(boards.boards, sighting_chi2(solution), len(counts))
    suspects = np.flatnonzero(totals > np.maximum(SETTINGS.change_point_chi2 * counts, SETTINGS.outlier_chi2))
    if not len(suspects):
        return False
    gradients, informations, chi2 = _board_scores(solution, boards)
    changes = []
    for instance in suspects.tolist():
        rows = np.flatnonzero((boards.boards == instance) & has_others)
        cut, gain = _best_cut(gradients[rows], informations[rows], estimate.instances[instance].held)
        others_mean = np.delete(chi2 * has_others, rows).sum() / max(has_others.sum() - len(rows), 1)
        stands_out = gain > max(_SHARE_OF_OWN * chi2[rows].sum(), _TIMES_OTHERS * others_mean * len(rows))
        is_significant = gain * estimate.variance_factor > SETTINGS.outlier_chi2
        if is_significant and (gain > _SHARE_OF_ALL * chi2.sum() or stands_out):
            changes.append(
                _ChangePoint(instance, boards.indices[rows[:cut]], boards.indices[rows[cut:]], gain)
            )
    best = max(changes, key=lambda change: change.gain, default=None)
    if best is None or not _exceeds_min_outlier(observed, estimate, best):
        return False
    equals = [change for change in changes if change.gain > _EQUAL_GAIN * best.gain]
    if len(equals) == 1:
        _split(observed, estimate, best)
    else:
        for change in equals:
            _dispute(observed, estimate, change)
    return True


def _board_scores(solution: Solution[MapEstimate], boards: BoardFactors) -> tuple[Floats, Floats, Floats]:
    """Each sighting's gradient (n, 6) and information (n, 6, 6) for its board, and its chi-square (n,).

    The information is what remains when the sighting's frame is free to follow.
    """
    frame_covariances, parts = solution.system.frame_covariances[0], []
    for rows, batch in solution.weighted_batches(boards):
        by_pose, by_board = batch.jacobian("world_from_rig")[:, :6], batch.jacobian("world_from_board")[:, :6]
        residuals = batch.residuals[:, :6]
        redundancy = np.eye(6) - by_pose @ frame_covariances[boards.frames[rows]] @ by_pose.swapaxes(1, 2)
        information = by_board.swapaxes(1, 2) @ redundancy @ by_board
        parts.append((np.einsum("nij,ni->nj", by_board, residuals), information, (residuals**2).sum(1)))
    gradients, informations, chi2 = map(np.concatenate, zip(*parts, strict=True))
    return gradients, informations, chi2


def _best_cut(gradients: Floats, informations: Floats, held: bool) -> tuple[int, float]:
    """The row at which a step gains most, and that gain, which is 0 unless the step is abrupt.

    A `held` board keeps its pose before the step, and may be wrong from its first sighting.
    """
    count, min_side = len(gradients), SETTINGS.min_evidence_frames
    cuts = np.arange(0 if held else min_side, count - min_side + 1)
    if not len(cuts):
        return 0, 0.0
    gradient_sums = np.concatenate([np.zeros((1, 6)), np.cumsum(gradients, 0)])
    information_sums = np.concatenate([np.zeros((1, 6, 6)), np.cumsum(informations, 0)])

    def gain(start: Ints | int, stop: Ints | int) -> Floats:
        """The decrease in chi-square if these rows had a pose of their own."""
        gradient = gradient_sums[stop] - gradient_sums[start]
        information = information_sums[stop] - information_sums[start] + np.eye(6)
        return np.asarray((gradient * np.linalg.solve(information, gradient[..., None])[..., 0]).sum(-1))

    gains = gain(cuts, count) + (0 if held else gain(0, cuts))
    cut = int(cuts[gains.argmax()])
    start, stop = max(cut - SETTINGS.change_point_window, 0), min(cut + SETTINGS.change_point_window, count)
    local_gain = gain(start, cut) + gain(cut, stop) - (0 if held else gain(start, stop))
    if_abrupt = (
        gains.max()
        * _effective_count(cut - start, stop - cut, held)
        / _effective_count(cut, count - cut, held)
    )
    return cut, float(gains.max()) if local_gain > _MIN_LOCAL_GAIN * if_abrupt else 0.0


def _effective_count(before: int, after: int, held: bool) -> float:
    """The gain from a step of a given size is proportional to this, with so many sightings on each side."""
    return after if held else before * after / (before + after)


def _exceeds_min_outlier(observed: MapObservations, estimate: MapEstimate, change: _ChangePoint) -> bool:
    """Whether the step changes the residuals by more than `min_outlier_px` RMS."""
    indices = np.concatenate([change.before, change.after])
    chi2_per_px2 = (
        np.mean(observed.sightings.counts[indices] / observed.sigmas[indices] ** 2) / estimate.variance_factor
    )
    count = _effective_count(len(change.before), len(change.after), estimate.instances[change.instance].held)
    return bool(change.gain > SETTINGS.min_outlier_px**2 * chi2_per_px2 * count)


def _dispute(observed: MapObservations, estimate: MapEstimate, change: _ChangePoint) -> None:
    """Another board explains the step as well, so neither is believed on its shorter side."""
    instance, frames = estimate.instances[change.instance], observed.sightings.frames
    instance.disputed = True
    if instance.held or len(change.before) >= len(change.after):
        instance.last = int(frames[change.before[-1]]) if len(change.before) else -1
    else:
        instance.first = int(frames[change.after[0]])
    is_outside = (frames < instance.first) | (frames > instance.last)
    estimate.assigned[(estimate.assigned == change.instance) & is_outside] = -1


def _split(observed: MapObservations, estimate: MapEstimate, change: _ChangePoint) -> None:
    """End the instance at the step, and start a new one there at the same pose."""
    old, frames = estimate.instances[change.instance], observed.sightings.frames
    first = int(frames[change.after[0]]) if len(change.before) else 0
    estimate.add_instance(old.board, estimate.world_from_board[change.instance])
    estimate.instances[-1] = BoardInstance(old.board, first=first, last=old.last)
    old.last = int(frames[change.before[-1]]) if len(change.before) else -1
    later = (estimate.assigned == change.instance) & (frames > old.last)
    estimate.assigned[later] = np.where(frames[later] >= first, len(estimate.instances) - 1, -1)
