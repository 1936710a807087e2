"""From marker corners to sightings: the markers of a board in one image must agree on one pose."""

from collections.abc import Sequence

import numpy as np

from p365_core.arrays import Bools, Floats, Ints
from p365_core.boards.board import BoardSet
from p365_core.lenses.lens import Lens
from p365_gt.pnp.link import Members, consensus, identities, run_offsets
from p365_gt.pnp.reprojection import linearise
from p365_gt.sightings import Sightings, concatenate

# How far, in pixels RMS, a marker may be from where its board has it: this many typical errors, within bounds.
_TOLERANCE, _LEAST_TOLERANCE, _MOST_TOLERANCE = 6.0, 1.0, 12.0
_MOST_COPIES = 3  # of one board in one image


def group_markers(
    boards: BoardSet, lenses: Sequence[Lens], keys: Ints, indices: Ints, corners: Floats
) -> tuple[Sightings, int]:
    """Fitted sightings, and how many markers fit none. A marker has a key (frame, camera, board),
    an index on its board, and corners (4, 2).

    A board that lies in two places gives two sightings. A lone marker that contradicts the rest of
    its board is a misreading.
    """
    order = np.lexsort(keys.T[::-1])
    order = order[_has_area(corners)[order]]
    keys, points = keys[order], _points(boards, keys[order, 2], indices[order], corners[order])
    groups = np.cumsum(np.diff(keys, axis=0, prepend=-1).any(1))
    whole = _sightings(points, keys, groups).fitted(lenses, guess=False)
    _, _, squares = linearise(whole.observed(lenses), np.arange(len(whole)), whole.camera_from_board[:, 0])
    typical = float(np.median(np.sqrt(whole.costs[:, 0] / whole.counts))) if len(whole) else 0.0
    tolerance = min(max(_TOLERANCE * typical, _LEAST_TOLERANCE), _MOST_TOLERANCE)
    doubtful = (whole.markers > 1) & ~(
        squares < whole.counts * min(typical, _MOST_TOLERANCE / _TOLERANCE) ** 2 + 4 * tolerance**2
    )
    if doubtful.any():
        rows = np.repeat(doubtful, whole.markers)
        whole = concatenate(
            [whole[~doubtful], *_split(lenses, points[rows], keys[rows], groups[rows], tolerance)]
        )
    whole = whole[np.isfinite(whole.costs[:, 0])]
    return whole, len(corners) - int(whole.markers.sum())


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
    return Sightings.of_corners(points.reshape(-1, 4), np.diff(offsets), keys[offsets[:-1]])


def _split(
    lenses: Sequence[Lens], points: Floats, keys: Ints, groups: Ints, tolerance: float
) -> list[Sightings]:
    """Take from each group its largest agreeing set of markers, and then do the same with the rest."""
    left = np.arange(len(points))
    singles = _sightings(points, keys, left).fitted(lenses, guess=False)
    seen = singles.observed(lenses, knee=np.inf)
    seeds = np.where(np.isfinite(singles.costs)[..., None, None], singles.camera_from_board, np.nan)
    weights = np.full(len(points), 1 / (4 * tolerance**2))  # a chi-square of 1 is that RMS
    parts: list[Sightings] = []
    crowded = np.zeros(groups.max() + 1, bool)
    for _ in range(_MOST_COPIES):
        members = Members(
            left, identities(len(left)), identities(len(left)), weights[left], np.zeros(len(left))
        )
        found = consensus(seen, members, groups[left], seeds[left], knee=0.25, gate=1.0)
        agree = found.chi_squares < 1
        part = _sightings(points[left[agree]], keys[left[agree]], groups[left[agree]])
        taken = np.unique(groups[left[agree]])
        part.camera_from_board[:, 0] = found.links[np.searchsorted(np.unique(groups[left]), taken)]
        parts.append(part[(part.markers > 1) | ~crowded[taken]].fitted(lenses, guess=True))
        crowded[taken] |= part.markers > 1
        left = left[~agree]
    return parts
