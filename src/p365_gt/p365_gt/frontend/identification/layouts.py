"""Boards' layouts from where markers lie against their neighbours, which takes no lens and no pose.

An offset between two markers is a complex number x + iy, in marker sides along the first one's own axes. A
quarter turn clockwise multiplies it by i.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product

import numpy as np
from numpy.typing import NDArray

from p365_core.geometry.arrays import Floats, Ints
from p365_core.targets import aruco
from p365_core.targets.board import BoardRun, BoardSet, Kind, Layout
from p365_gt.frontend.identification.markers import Markers, Style
from p365_gt.frontend.identification.settings import SETTINGS

Offsets = NDArray[np.complex128]
_Cells = dict[int, complex]  # each marker's column + i row on a board, from any origin

# For each kind of board: the cells that one id takes up in a row, and whether the rows run down or up.
_ID_ORDERS: dict[Kind, tuple[int, int]] = {"grid": (1, 1), "aprilgrid": (1, -1), "charuco": (2, 1)}


def neighbour_offsets(corners: Floats) -> Offsets:
    """The offsets (n, n) between markers with `corners` (n, 4, 2). NaN unless two are alike in shape.

    Each marker's shape is an affine map. The mean of the two cancels perspective to first order.
    """
    axes = np.stack([corners[:, 1] + corners[:, 2], corners[:, 2] + corners[:, 3]], -1)
    centres = corners.mean(1)
    axes = axes - 2 * centres[..., None]
    inverses, steps = np.linalg.pinv(axes), centres[None] - centres[:, None]
    offsets = (np.einsum("iab,ijb->ija", inverses, steps) + np.einsum("jab,ijb->ija", inverses, steps)) / 2
    difference = np.abs(inverses[:, None] @ axes[None] - np.eye(2)).max((2, 3), initial=0)
    alike = np.maximum(difference, difference.T) < SETTINGS.max_shape_difference
    return np.asarray(np.where(alike, offsets @ [1, 1j], np.nan))


def count_agreeing(views: Sequence[Markers], boards: BoardSet, dictionary: str | None) -> tuple[int, int]:
    """How many markers lie as `boards` says against those that adjoin them, and how many lie otherwise.

    A marker that is a board by itself agrees. One that shows without its neighbours counts for neither.
    """
    agreeing = others = 0
    for ids, corners in views:
        numbers, indices = boards.locate(ids, dictionary)
        for number in np.unique(numbers[numbers >= 0]):
            layout, rows = boards[number].layout.as_designed, numbers == number
            if layout.marker_count == 1:
                agreeing += 1
                continue
            origins = layout.marker_origins[indices[rows]] @ [1, 1j] / layout.marker_size
            expected = (origins[None] - origins[:, None]) / 1j**layout.quarter_turns
            adjoins = (expected != 0) & (np.abs(expected) < 1.5 * spacing_of(layout) / layout.marker_size)
            fits = np.abs(neighbour_offsets(corners[rows]) - expected) < SETTINGS.max_offset_error * abs(
                expected
            )
            agrees = 3 * (adjoins & fits).sum(1) > 2 * adjoins.sum(1)
            agreeing += int(agrees.sum())
            others += int((adjoins.any(1) & ~agrees).sum())
    return agreeing, others


def spacing_of(layout: Layout) -> float:
    """The distance between a board's rows: a ChArUco square, or a marker and a gap."""
    return layout.square_size or layout.marker_size + layout.gap


def scaled(boards: BoardSet, factor: float) -> BoardSet:
    """The boards with every length multiplied by `factor`, and rounded to a micrometre."""

    def lengths(layout: Layout) -> dict[str, float]:
        return {key: round(factor * getattr(layout, key), 6) for key in ("marker_size", "gap", "square_size")}

    return BoardSet(replace(run, layout=replace(run.layout, **lengths(run.layout))) for run in boards.runs)  # type: ignore[arg-type]


def infer_boards(views: Sequence[Markers], style: Style) -> BoardSet | None:
    """Boards of one layout, with markers of side 1, that hold the markers of the `views`, if any.

    Neighbours give a lattice, and their ids its kind, width and orientation. Markers that form no lattice
    are boards by themselves.
    """
    single = Layout("marker", style.dictionary, 1.0, border_bits=style.border_bits, inverted=style.inverted)
    seen = np.unique(np.concatenate([view.ids for view in views]))
    if not len(seen):
        return None
    pairs, steps, spacing = _lattice(*_median_offsets(views))
    if len(pairs):
        layout, fits = _id_order(pairs, steps, single, spacing)
        groups = _connected(pairs[fits], steps[fits] * 1j**layout.quarter_turns)
        runs = _runs(groups, layout)
        on_boards = np.isin(seen, [marker for run in runs for marker in run.ids])
        if min(on_boards.mean(), fits.mean()) > 0.5:
            return BoardSet(runs)
    return BoardSet([BoardRun(single, int(seen[0]), int(seen[-1] - seen[0] + 1))])


def _median_offsets(views: Sequence[Markers]) -> tuple[Ints, Offsets]:
    """The pairs (m, 2) of ids that are seen near each other, and their offsets (m,) over all views."""
    found = defaultdict(list)
    for ids, corners in views:
        offsets = neighbour_offsets(corners)
        is_near = (_longer_side(offsets) < SETTINGS.max_neighbour_sides) & (ids[:, None] < ids)
        for first, second in zip(*np.nonzero(is_near), strict=True):
            found[ids[first], ids[second]].append(offsets[first, second])
    medians = [np.median(np.real(each)) + 1j * np.median(np.imag(each)) for each in found.values()]
    return np.array(list(found), int).reshape(-1, 2), np.array(medians, complex)


def _longer_side(offsets: Offsets) -> Floats:
    return np.asarray(np.maximum(np.abs(offsets.real), np.abs(offsets.imag)))


def _lattice(pairs: Ints, offsets: Offsets) -> tuple[Ints, Offsets, float]:
    """The pairs up to two cells apart on a square lattice, their whole steps, and its spacing in sides."""
    lengths = _longer_side(offsets)
    nearest = [lengths[(pairs == marker).any(1)].min() for marker in np.unique(pairs)]
    if len(nearest) < SETTINGS.min_board_markers:
        return pairs[:0], offsets[:0], 0.0
    spacing = float(np.median(nearest))
    for _ in range(2):  # the nearest of several neighbours is biased low
        steps = np.round(offsets / spacing)
        errors = np.abs(offsets / spacing - steps) / np.abs(steps).clip(1)
        kept = (errors < SETTINGS.max_lattice_error) & np.isin(_longer_side(steps), (1, 2))
        adjoin = kept & (_longer_side(steps) == 1)
        if not adjoin.any():
            break
        spacing = float(np.median((offsets[adjoin] / steps[adjoin]).real))
    kept &= spacing > 1 and adjoin.any() and np.median(errors[adjoin]) < SETTINGS.max_irregularity
    return pairs[kept], steps[kept], spacing


def _id_order(
    pairs: Ints, steps: Offsets, single: Layout, spacing: float
) -> tuple[Layout, NDArray[np.bool_]]:
    """The layout, but for its rows, whose ids step as the most pairs' do, and which pairs those are."""

    def errors(kind: Kind, turns: int, cols: int) -> Floats:
        (cells_per_id, direction), on_board = _ID_ORDERS[kind], steps * 1j**turns
        cells = on_board.real + direction * cols * on_board.imag
        return np.asarray(np.abs(cells / cells_per_id - (pairs[:, 1] - pairs[:, 0])).clip(0, 1))

    orders = product(_ID_ORDERS, range(4), range(2, SETTINGS.max_cols + 1))
    kind, turns, cols = min(orders, key=lambda order: np.square(errors(*order)).sum())
    layout = replace(single, kind=kind, cols=cols)
    layout = replace(layout, square_size=spacing) if kind == "charuco" else replace(layout, gap=spacing - 1)
    return replace(layout, marker_rotation=90 * ((turns - layout.quarter_turns) % 4)), errors(
        kind, turns, cols
    ) < 1


def _connected(pairs: Ints, steps: Offsets) -> list[_Cells]:
    """The groups of markers that the pairs join, largest first."""
    neighbours = defaultdict(list)
    for (first, second), step in zip(pairs.tolist(), steps.tolist(), strict=True):
        neighbours[first].append((second, step))
        neighbours[second].append((first, -step))
    groups = []
    while neighbours:
        cells, queue = {min(neighbours): 0j}, [min(neighbours)]
        for marker in queue:
            for other, step in neighbours.pop(marker):
                if other not in cells:
                    cells[other] = cells[marker] + step
                    queue.append(other)
        groups.append(cells)
    return sorted(groups, key=len, reverse=True)


def _runs(groups: list[_Cells], layout: Layout) -> list[BoardRun]:
    """The runs of the smallest layout that holds the largest group, for every group that it holds."""
    if not groups or len(groups[0]) < SETTINGS.min_board_markers:
        return []
    height = round(np.ptp(np.imag(list(groups[0].values())))) + 1
    options = product((height, height + 1), (False, True) if layout.kind == "charuco" else (False,))
    layouts = (replace(layout, rows=rows, legacy=legacy) for rows, legacy in options)
    whole = next((each for each in layouts if any(True for _ in _first_ids(groups[0], each))), None)
    if whole is None or height < 2:
        return []
    count, runs = whole.marker_count, list[BoardRun]()
    for group in groups:
        firsts = list(_first_ids(group, whole))
        run, first = next(((r, f) for r in runs for f in firsts if (f - r.first_id) % count == 0), (None, 0))
        if run:  # boards are printed in runs, so those between two that were seen are taken to exist
            start, stop = min(run.first_id, first), max(run.ids.stop, first + count)
            added = BoardRun(whole, start, (stop - start) // count)
        elif firsts and len(group) >= SETTINGS.min_board_markers:
            added = BoardRun(whole, firsts[0])
        else:
            continue
        others = [each for each in runs if each is not run]
        if not any(set(each.ids) & set(added.ids) for each in others):
            runs = [*others, added]
    return sorted(runs, key=lambda run: run.first_id)


def _first_ids(group: _Cells, layout: Layout) -> Iterator[int]:
    """Each first id, from the highest down, with which a board of this layout has the group in its cells."""
    ids, cells = np.array(list(group)), np.array(list(group.values()))
    on_board = layout.marker_origins @ [1, 1j] / spacing_of(layout)
    last = min(ids.min(), aruco.dictionary_size(layout.dictionary) - len(on_board))
    for first in range(last, max(ids.max() - len(on_board), -1), -1):
        if np.allclose(on_board[ids - first] - on_board[ids[0] - first], cells - cells[0]):
            yield first
