"""What is printed on a board, as a grid of black and white rectangles."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from p365_core.geometry.arrays import Bools, Floats
from p365_core.targets import aruco
from p365_core.targets.board import Board, Layout

Box = tuple[float, float, float, float]  # left, top, right, bottom


@dataclass(frozen=True, eq=False)
class Pattern:
    """`white[row, col]` is the colour between `xs[col:col + 2]` and `ys[row:row + 2]`, in board metres.

    The outermost rectangles are the quiet margin that the markers need. `cell` is the side of one bit.
    """

    xs: Floats
    ys: Floats
    white: Bools
    cell: float

    def is_white(self, points: Floats) -> Bools:
        """The colour at points (..., 2) on the board, in metres. The margin extends without limit."""
        cols = np.searchsorted(self.xs[1:-1], points[..., 0])
        rows = np.searchsorted(self.ys[1:-1], points[..., 1])
        return np.asarray(self.white[rows, cols])


def marker_cells(board: Board) -> Bools:
    """The markers' cells (markers, side, side) with borders, upright on the board, before any inversion."""
    layout = board.layout
    bits = np.array([aruco.marker_bits(layout.dictionary, marker) for marker in board.ids])
    border = (layout.border_bits, layout.border_bits)
    return np.pad(bits[:, ::-1, ::-1] if layout.kind == "aprilgrid" else bits, ((0, 0), border, border))


@lru_cache(maxsize=256)
def pattern_of(board: Board) -> Pattern:
    """The pattern of a board, with a margin of one cell."""
    layout, cells = board.layout, marker_cells(board)
    cell = layout.marker_size / cells.shape[1]
    marker, row, col = np.nonzero(~cells)
    corners = layout.marker_origins[marker] + cell * np.column_stack([col, row])
    black = np.vstack([np.hstack([corners, corners + cell]), np.reshape(_squares(layout), (-1, 4))]).round(9)
    xs, ys = (_with_margin(np.unique(black[:, axis::2]), cell) for axis in (0, 1))
    white = np.ones((len(ys) - 1, len(xs) - 1), bool)
    cols, rows = np.searchsorted(xs, black[:, 0::2]), np.searchsorted(ys, black[:, 1::2])
    for (left, right), (top, bottom) in zip(cols.tolist(), rows.tolist(), strict=True):
        white[top:bottom, left:right] = False
    return Pattern(xs, ys, white ^ layout.inverted, cell)


def _with_margin(lines: Floats, margin: float) -> Floats:
    return np.concatenate([[lines[0] - margin], lines, [lines[-1] + margin]])


def _squares(layout: Layout) -> list[Box]:
    """The black squares that are no part of a marker."""
    if layout.kind == "charuco":
        pitch, side, start = layout.square_size, layout.square_size, 0.0
        cells = [
            (c, r) for r in range(layout.rows) for c in range(layout.cols) if layout.is_black_square(c, r)
        ]
    elif layout.kind == "aprilgrid":
        pitch, side, start = layout.marker_size + layout.gap, layout.gap, -layout.gap
        cells = [(c, r) for r in range(layout.rows + 1) for c in range(layout.cols + 1)]
    else:
        return []
    corners = [(start + col * pitch, start + row * pitch) for col, row in cells]
    return [(x, y, x + side, y + side) for x, y in corners]
