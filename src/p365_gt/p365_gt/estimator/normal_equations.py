"""The normal equations `H step = -g` of a problem, with H = J^T J and g = J^T r, summed from factor batches.

The unknowns are the frames, the global variables and the points. Only the global part of H is dense.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from p365_core.geometry.arrays import Floats, Ints
from p365_gt.estimator.problem import ColumnLayout, FactorBatch, Jacobian
from p365_gt.estimator.state import BLOCKS, BlockKind
from p365_gt.observations.indexing import add_to_rows, chunks

_NARROW_PRODUCT = 8  # columns; for more, gathering them for each factor costs more than a dense product
_DENSE_FRAMES = 128


class OffDiagonal(NamedTuple):
    """n blocks of H between two kinds of unknown, to be summed where they repeat.

    `first` and `second` are each either row numbers (n,) of frames or points, or global columns (n, k).
    A block may be smaller than a frame's vector: then it is for that vector's leading columns.
    """

    first: Ints
    second: Ints
    blocks: Floats


class _Side(NamedTuple):
    """The Jacobian (n, residuals, k) of a batch by one frame or point each, or by k global columns."""

    indices: Ints
    values: Floats

    @property
    def transposed(self) -> Floats:
        return self.values.swapaxes(1, 2)


class NormalEquations:
    """H and g in blocks. They start with each block's `step_sigma` on the diagonal."""

    def __init__(self, layout: ColumnLayout) -> None:
        self.layout = layout
        count, size = layout.frame_count, layout.frame_size
        self.frame_diagonal = np.zeros((count, size, size))
        self.frame_upper: Floats | None = None  # (frames, size, size): between each frame and the next
        self.frame_gradient = np.zeros((count, size))
        self.global_hessian = np.zeros((layout.global_size, layout.global_size))
        self.global_gradient = np.zeros(layout.global_size)
        self.point_diagonal = np.zeros((layout.point_count, 3, 3))
        self.point_gradient = np.zeros((layout.point_count, 3))
        self.frame_frame: list[OffDiagonal] = []  # between frames that are not adjacent, the earlier first
        self.frame_global: list[OffDiagonal] = []  # each in order of frame
        self.frame_point: list[OffDiagonal] = []
        self.global_point: list[OffDiagonal] = []
        self._add_step_priors()

    def add(self, batch: FactorBatch) -> None:
        """Add factors whose rows are already weighted."""
        if not len(batch):
            return
        frames, globals_, point = _sides(self.layout, batch.jacobians)
        residuals = batch.residuals[..., None]
        for k, frame in enumerate(frames):
            size = frame.values.shape[2]
            add_to_rows(self.frame_diagonal[:, :size, :size], frame.indices, frame.transposed @ frame.values)
            add_to_rows(self.frame_gradient[:, :size, None], frame.indices, frame.transposed @ residuals)
            for other in frames[k + 1 :]:
                self.add_between_frames(frame.indices, other.indices, frame.transposed @ other.values)
            if globals_ is not None:
                self.add_frame_global(frame.indices, globals_.indices, frame.transposed @ globals_.values)
            if point is not None:
                self.frame_point.append(
                    OffDiagonal(frame.indices, point.indices, frame.transposed @ point.values)
                )
        if globals_ is not None:
            columns, size = globals_.indices, self.layout.global_size
            cells = columns[:, :, None] * size + columns[:, None]
            np.add.at(
                self.global_hessian.reshape(-1),
                cells.ravel(),
                (globals_.transposed @ globals_.values).ravel(),
            )
            np.add.at(self.global_gradient, columns.ravel(), (globals_.transposed @ residuals).ravel())
            if point is not None:
                self.global_point.append(
                    OffDiagonal(columns, point.indices, globals_.transposed @ point.values)
                )
        if point is not None:
            add_to_rows(self.point_diagonal, point.indices, point.transposed @ point.values)
            add_to_rows(self.point_gradient[..., None], point.indices, point.transposed @ residuals)

    def add_between_frames(self, first: Ints, second: Ints, blocks: Floats) -> None:
        """Add `blocks` (n, a, b) to H at frames (first, second), and their transposes at (second, first)."""
        if (first > second).any():
            swapped = first > second
            self.add_between_frames(second[swapped], first[swapped], blocks[swapped].swapaxes(1, 2))
            first, second, blocks = first[~swapped], second[~swapped], blocks[~swapped]
        _, height, width = blocks.shape
        if (same := first == second).any():
            add_to_rows(self.frame_diagonal[:, :height, :width], first[same], blocks[same])
            add_to_rows(self.frame_diagonal[:, :width, :height], first[same], blocks[same].swapaxes(1, 2))
        if (adjacent := first + 1 == second).any():
            if self.frame_upper is None:
                self.frame_upper = np.zeros_like(self.frame_diagonal)
            add_to_rows(self.frame_upper[:, :height, :width], first[adjacent], blocks[adjacent])
        if (distant := first + 1 < second).any():
            self.frame_frame.append(OffDiagonal(first[distant], second[distant], blocks[distant]))

    def add_frame_global(self, frames: Ints, columns: Ints, blocks: Floats) -> None:
        """Add `blocks` (n, a, k) to H between these frames (n,) and global columns (n, k)."""
        order = np.argsort(frames, kind="stable") if (np.diff(frames) < 0).any() else slice(None)
        self.frame_global.append(OffDiagonal(frames[order], columns[order].astype(np.int32), blocks[order]))

    def damped(self, damping: float) -> NormalEquations:
        """A copy whose diagonal is `1 + damping` times as large (Marquardt).

        Adding to it leaves this alone.
        """
        other = copy.copy(self)
        for name, value in vars(self).items():
            if isinstance(value, np.ndarray | list):
                setattr(other, name, value.copy())
        for matrices in (other.frame_diagonal, other.global_hessian, other.point_diagonal):
            np.einsum("...ii->...i", matrices)[...] *= 1 + damping
        return other

    def frame_global_product(self, globals_: Floats) -> Floats:
        """`H[frames, globals] @ x`, shape (frames, size, m), for x (global_size, m)."""
        product = np.zeros((*self.frame_gradient.shape, globals_.shape[1]))
        if globals_.shape[1] <= _NARROW_PRODUCT:
            for frames, columns, blocks in self.frame_global:
                add_to_rows(product[:, : blocks.shape[1]], frames, blocks @ globals_[columns])
            return product
        for rows in chunks(len(product), _DENSE_FRAMES):
            columns, dense = self.dense_frame_global(*rows.indices(len(product))[:2], np.empty(0, int))
            product[rows] = dense @ globals_[columns]
        return product

    def global_frame_product(self, frame_vectors: Floats) -> Floats:
        """`H[globals, frames] @ x`, shape (global_size, m), for x (frames, size, m)."""
        product = np.zeros((frame_vectors.shape[2], self.layout.global_size))
        for frames, columns, blocks in self.frame_global:
            terms = frame_vectors[frames, : blocks.shape[1]].swapaxes(1, 2) @ blocks
            for k, row in enumerate(product):
                row += np.bincount(columns.ravel(), terms[:, k].ravel(), len(row))
        return product.T

    def dense_frame_global(self, start: int, stop: int, also: Ints) -> tuple[Ints, Floats]:
        """The global columns that frames `start` to `stop` touch, with `also`, and that part of H.

        The part is dense, with shape (frames, size, columns).
        """
        parts, is_touched = [], np.zeros(self.layout.global_size, bool)
        is_touched[also] = True
        for frames, columns, blocks in self.frame_global:
            rows = slice(*np.searchsorted(frames, [start, stop]))
            if rows.stop > rows.start:
                parts.append((frames[rows] - start, columns[rows], blocks[rows]))
                is_touched[columns[rows]] = True
        touched, positions = np.flatnonzero(is_touched), np.cumsum(is_touched) - 1
        dense = np.zeros((stop - start, self.layout.frame_size, len(touched)))
        for frames, columns, blocks in parts:
            lines = frames[:, None] * dense.shape[1] + np.arange(blocks.shape[1])
            cells = lines[:, :, None] * len(touched) + positions[columns][:, None]
            np.add.at(dense.reshape(-1), cells.ravel(), blocks.ravel())
        return touched, dense

    def _add_step_priors(self) -> None:
        for name in self.layout.masks:
            block, information = BLOCKS[name], np.power(BLOCKS[name].step_sigma, -2.0)
            if block.kind is BlockKind.FRAME:
                np.einsum("nii->ni", self.frame_diagonal)[:, self.layout.frame_columns(name)] += information
            elif block.kind is BlockKind.GLOBAL:
                np.einsum("ii->i", self.global_hessian)[self.layout.global_columns(name)] += information
            else:
                self.point_diagonal += information * np.eye(3)


def frame_jacobians(layout: ColumnLayout, jacobians: Sequence[Jacobian]) -> list[_Side]:
    """For each frame that a factor depends on, one Jacobian by the leading columns of its vector."""
    by_frame: list[list[Jacobian]] = []
    for jacobian in _free_of_kind(layout, jacobians, BlockKind.FRAME):
        same = [group for group in by_frame if np.array_equal(group[0].rows, jacobian.rows)]
        if same:
            same[0].append(jacobian)
        else:
            by_frame.append([jacobian])
    sides = []
    for group in by_frame:
        size = max(layout.frame_columns(jacobian.block).stop for jacobian in group)
        values = np.zeros((*group[0].values.shape[:2], size))
        for jacobian in group:
            values[..., layout.frame_columns(jacobian.block)] += _without_held(layout, jacobian)
        sides.append(_Side(group[0].rows, values))
    return sides


def _sides(
    layout: ColumnLayout, jacobians: Sequence[Jacobian]
) -> tuple[list[_Side], _Side | None, _Side | None]:
    """A batch's Jacobians by each of its frames, by all its global variables, and by its one point."""
    globals_ = point = None
    if chosen := _free_of_kind(layout, jacobians, BlockKind.GLOBAL):
        columns = np.hstack([layout.global_columns(block)[rows] for block, rows, _ in chosen])
        globals_ = _Side(columns, np.concatenate([jacobian.values for jacobian in chosen], 2))
    if chosen := _free_of_kind(layout, jacobians, BlockKind.POINT):
        (by_point,) = chosen  # a factor between points would spoil their block-diagonal form
        point = _Side(by_point.rows, _without_held(layout, by_point))
    return frame_jacobians(layout, jacobians), globals_, point


def _free_of_kind(layout: ColumnLayout, jacobians: Sequence[Jacobian], kind: BlockKind) -> list[Jacobian]:
    """Raises KeyError for a Jacobian by a block that does not exist."""
    return [each for each in jacobians if BLOCKS[each.block].kind is kind and each.block in layout.masks]


def _without_held(layout: ColumnLayout, jacobian: Jacobian) -> Floats:
    """With zero columns for held parameters. Global ones keep theirs, for the covariance of a saved map."""
    mask = layout.masks[jacobian.block]
    return jacobian.values if mask.all() else jacobian.values * mask[jacobian.rows, None]
