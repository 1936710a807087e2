"""From marker corners to sightings: the markers of a board in one image must agree on one pose."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from p365_core.geometry.arrays import Bools, Floats, Ints
from p365_core.sensors.lens import Lens
from p365_core.targets.board import BoardSet
from p365_gt.observations.indexing import identities, run_offsets
from p365_gt.observations.pose_hypotheses import PoseObservations, fit_pose_hypotheses
from p365_gt.observations.reprojection import linearise_sightings
from p365_gt.observations.sightings import Sightings, concatenate

# A marker is an inlier of its board's pose if its RMS residual is within this many median residuals.
_THRESHOLD_MEDIANS = 6.0
_MIN_THRESHOLD_PX, _MAX_THRESHOLD_PX = 1.0, 12.0
_MAX_COPIES = 3  # of one board in one image


@dataclass(frozen=True)
class DetectionStats:
    """Counts of markers that show whether the boards file describes the printed boards.

    `judged` markers lay on a board that showed three or more, and the `agreeing` ones fit that board's pose.
    `misread` markers fit no sighting. `marker_scale_error` sums, over the `aligned` markers, the fraction by
    which a marker is larger than described for its spacing.
    """

    misread: int = 0
    judged: int = 0
    agreeing: int = 0
    aligned: int = 0
    marker_scale_error: float = 0.0

    def __add__(self, other: "DetectionStats") -> "DetectionStats":
        return DetectionStats(**{name: value + getattr(other, name) for name, value in vars(self).items()})


def group_markers(
    boards: BoardSet, lenses: Sequence[Lens], keys: Ints, indices: Ints, corners: Floats
) -> tuple[Sightings, DetectionStats]:
    """Group n detected markers into sightings with their PnP poses, and count the inliers.

    A marker has `keys` (n, 3): frame, camera and board; an index on its board; and `corners` (n, 4, 2) in
    pixels. Two prints of one board give two sightings. A single marker that contradicts the rest of its
    board is dropped as misread.
    """
    order = np.lexsort(keys.T[::-1])
    order = order[_has_area(corners)[order]]
    keys, points = keys[order], _points(boards, keys[order, 2], indices[order], corners[order])
    groups = np.diff(keys, axis=0, prepend=-1).any(1).astype(int).cumsum()
    whole = _sightings(points, keys, groups).fitted(lenses, guess=False)
    _, _, squares = linearise_sightings(
        whole.packed(lenses), np.arange(len(whole)), whole.camera_from_board[:, 0]
    )
    median_px = float(np.median(np.sqrt(whole.costs[:, 0] / whole.counts))) if len(whole) else 0.0
    threshold_px = min(max(_THRESHOLD_MEDIANS * median_px, _MIN_THRESHOLD_PX), _MAX_THRESHOLD_PX)
    # Typical residuals on all corners, plus the four corners of one marker at the threshold.
    noise_px = min(median_px, _MAX_THRESHOLD_PX / _THRESHOLD_MEDIANS)
    doubtful = (whole.markers > 1) & ~(squares < whole.counts * noise_px**2 + 4 * threshold_px**2)
    agreeing = judged = int(whole.markers[(whole.markers > 2) & ~doubtful].sum())
    if doubtful.any():
        rows = np.repeat(doubtful, whole.markers)
        parts, largest = _split_by_consensus(lenses, points[rows], keys[rows], groups[rows], threshold_px)
        distinct = np.bincount(np.unique(np.column_stack([groups, indices[order]])[rows], axis=0)[:, 0])
        judged += int(distinct[distinct > 2].sum())
        agreeing += int(largest[distinct > 2].sum())
        whole = concatenate([whole[~doubtful], *parts])
    whole = whole[np.isfinite(whole.costs[:, 0])]
    return whole, DetectionStats(len(corners) - int(whole.markers.sum()), judged, agreeing)


def _has_area(corners: Floats) -> Bools:
    first, second = corners[:, 2] - corners[:, 0], corners[:, 3] - corners[:, 1]
    return np.asarray(np.abs(first[:, 0] * second[:, 1] - first[:, 1] * second[:, 0]) > 1)


def _points(boards: BoardSet, numbers: Ints, indices: Ints, corners: Floats) -> Floats:
    """Rows of board x, y and pixel u, v for each marker's corners, shape (n, 4, 4)."""
    points = np.empty((len(numbers), 4, 4), np.float32)
    points[:, :, 2:] = corners
    for number in np.unique(numbers):
        rows = numbers == number
        points[rows, :, :2] = boards[number].layout.marker_corners[indices[rows]]
    return points


def _sightings(points: Floats, keys: Ints, groups: Ints) -> Sightings:
    offsets = run_offsets(groups)
    return Sightings.unfitted(
        points.reshape(-1, 4), 4 * np.diff(offsets), np.diff(offsets), keys[offsets[:-1]]
    )


def _split_by_consensus(
    lenses: Sequence[Lens], points: Floats, keys: Ints, groups: Ints, threshold_px: float
) -> tuple[list[Sightings], Ints]:
    """Make a sighting of each group's largest consensus set of markers, then repeat with the remainder.

    `points` (n, 4, 4) has a marker's four corners in each row. Also returns each group's largest set's size.
    """
    remaining = np.arange(len(points))
    singles = _sightings(points, keys, remaining).fitted(lenses, guess=False)
    packed = singles.packed(lenses, loss_scale_px=np.inf)
    seeds = np.where(np.isfinite(singles.costs)[..., None, None], singles.camera_from_board, np.nan)
    weights = np.full(len(points), 1 / (4 * threshold_px**2))  # a chi-square of 1 is that RMS
    parts: list[Sightings] = []
    largest = np.zeros(groups.max() + 1, int)
    for _ in range(_MAX_COPIES):
        observations = PoseObservations(
            remaining,
            identities(len(remaining)),
            identities(len(remaining)),
            weights[remaining],
            np.zeros(len(remaining)),
        )
        found = fit_pose_hypotheses(
            packed, observations, groups[remaining], seeds[remaining], loss_scale_chi2=0.25, outlier_chi2=1.0
        )
        inliers = found.chi2 < 1
        part = _sightings(points[remaining[inliers]], keys[remaining[inliers]], groups[remaining[inliers]])
        taken = np.unique(groups[remaining[inliers]])
        part.camera_from_board[:, 0] = found.best[np.searchsorted(np.unique(groups[remaining]), taken)]
        parts.append(part[(part.markers > 1) | (largest[taken] < 2)].fitted(lenses, guess=True))
        largest[taken] = np.maximum(largest[taken], part.markers)
        remaining = remaining[~inliers]
    return parts, largest
