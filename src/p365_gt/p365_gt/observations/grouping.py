"""From marker corners to sightings: the markers of a board in one image must agree on one pose."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from p365_core.geometry.arrays import Bools, Floats, Ints
from p365_core.sensors.lens import Lens
from p365_core.targets.board import BoardSet
from p365_gt.observations.pose_hypotheses import (
    PoseObservations,
    fit_pose_hypotheses,
    identities,
    run_offsets,
)
from p365_gt.observations.reprojection import linearise_sightings
from p365_gt.observations.sightings import Sightings, concatenate

# How far, in pixels RMS, a marker may be from where its board has it: this many typical errors,
# within bounds.
_TOLERANCE, _LEAST_TOLERANCE, _MOST_TOLERANCE = 6.0, 1.0, 12.0
_MOST_COPIES = 3  # of one board in one image


@dataclass(frozen=True)
class DetectionStats:
    """Of the markers on boards that showed several, `judged`, so many are `agreeing` with their board's pose.

    `misread` markers fit no sighting. `swell` is the sum of `Aligned.swell` over `aligned` markers.
    """

    misread: int = 0
    judged: int = 0
    agreeing: int = 0
    aligned: int = 0
    swell: float = 0.0

    def __add__(self, other: "DetectionStats") -> "DetectionStats":
        return DetectionStats(**{name: value + getattr(other, name) for name, value in vars(self).items()})


def group_markers(
    boards: BoardSet, lenses: Sequence[Lens], keys: Ints, indices: Ints, corners: Floats
) -> tuple[Sightings, DetectionStats]:
    """Fitted sightings, and how well the markers agreed. A marker has a key (frame, camera, board),
    an index on its board, and corners (4, 2).

    A board that lies in two places gives two sightings. A lone marker that contradicts the rest of
    its board is a misreading.
    """
    order = np.lexsort(keys.T[::-1])
    order = order[_has_area(corners)[order]]
    keys, points = keys[order], _points(boards, keys[order, 2], indices[order], corners[order])
    groups = np.diff(keys, axis=0, prepend=-1).any(1).astype(int).cumsum()
    whole = _sightings(points, keys, groups).fitted(lenses, guess=False)
    _, _, squares = linearise_sightings(
        whole.observed(lenses), np.arange(len(whole)), whole.camera_from_board[:, 0]
    )
    typical = float(np.median(np.sqrt(whole.costs[:, 0] / whole.counts))) if len(whole) else 0.0
    tolerance = min(max(_TOLERANCE * typical, _LEAST_TOLERANCE), _MOST_TOLERANCE)
    doubtful = (whole.markers > 1) & ~(
        squares < whole.counts * min(typical, _MOST_TOLERANCE / _TOLERANCE) ** 2 + 4 * tolerance**2
    )
    agreeing = judged = int(whole.markers[(whole.markers > 2) & ~doubtful].sum())
    if doubtful.any():
        rows = np.repeat(doubtful, whole.markers)
        parts, largest = _split(lenses, points[rows], keys[rows], groups[rows], tolerance)
        distinct = np.bincount(np.unique(np.column_stack([groups, indices[order]])[rows], axis=0)[:, 0])
        judged, agreeing = (
            judged + int(distinct[distinct > 2].sum()),
            agreeing + int(largest[distinct > 2].sum()),
        )
        whole = concatenate([whole[~doubtful], *parts])
    whole = whole[np.isfinite(whole.costs[:, 0])]
    return whole, DetectionStats(len(corners) - int(whole.markers.sum()), judged, agreeing)


def _has_area(corners: Floats) -> Bools:
    first, second = corners[:, 2] - corners[:, 0], corners[:, 3] - corners[:, 1]
    return np.asarray(np.abs(first[:, 0] * second[:, 1] - first[:, 1] * second[:, 0]) > 1)


def _points(boards: BoardSet, numbers: Ints, indices: Ints, corners: Floats) -> Floats:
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


def _split(
    lenses: Sequence[Lens], points: Floats, keys: Ints, groups: Ints, tolerance: float
) -> tuple[list[Sightings], Ints]:
    """Take from each group its largest agreeing set of markers, and then do the same with the rest.

    Also returns the size of that set, by group.
    """
    left = np.arange(len(points))
    singles = _sightings(points, keys, left).fitted(lenses, guess=False)
    seen = singles.observed(lenses, knee=np.inf)
    seeds = np.where(np.isfinite(singles.costs)[..., None, None], singles.camera_from_board, np.nan)
    weights = np.full(len(points), 1 / (4 * tolerance**2))  # a chi-square of 1 is that RMS
    parts: list[Sightings] = []
    largest = np.zeros(groups.max() + 1, int)
    for _ in range(_MOST_COPIES):
        members = PoseObservations(
            left, identities(len(left)), identities(len(left)), weights[left], np.zeros(len(left))
        )
        found = fit_pose_hypotheses(seen, members, groups[left], seeds[left], knee=0.25, gate=1.0)
        agree = found.chi_squares < 1
        part = _sightings(points[left[agree]], keys[left[agree]], groups[left[agree]])
        taken = np.unique(groups[left[agree]])
        part.camera_from_board[:, 0] = found.links[np.searchsorted(np.unique(groups[left]), taken)]
        parts.append(part[(part.markers > 1) | (largest[taken] < 2)].fitted(lenses, guess=True))
        largest[taken] = np.maximum(largest[taken], part.markers)
        left = left[~agree]
    return parts, largest
