"""Board layouts, the geometry of their markers, and the pattern that is printed. Lengths are in metres.

A board's frame has its origin at the pattern's top-left corner, x right, y down and z into the board.
"""

from bisect import bisect_right
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Literal

import numpy as np

from p365_core.geometry.arrays import Bools, Floats, Ints
from p365_core.targets import aruco

Kind = Literal["grid", "charuco", "aprilgrid", "marker"]

_UNIT_SQUARE = np.array([[0.0, 0.0], [1.0, 0.0], [1.0, 1.0], [0.0, 1.0]])
_READING_SIGMA_M = 0.0003  # of a length read at both ends from a steel rule
Box = tuple[float, float, float, float]  # left, top, right, bottom


@dataclass(frozen=True)
class Layout:
    """A board's geometry, without its marker ids. For ChArUco, `cols` and `rows` count squares.

    An AprilGrid's pattern starts at its top-left tag, so its small corner squares lie partly outside.

    `marker_size`, `gap` and `square_size` are as designed. `measured_width` and `measured_height` are the
    pattern's as printed, or 0, and stretch all the geometry below. `measured_sigma` is their standard
    deviation, or 0 for a steel rule's.

    `marker_rotation` is the degrees, in quarter turns clockwise, by which every marker is turned from the way
    that its kind of board has it.
    """

    kind: Kind
    dictionary: str
    marker_size: float
    cols: int = 1
    rows: int = 1
    gap: float = 0.0
    square_size: float = 0.0
    border_bits: int = 1
    legacy: bool = False
    inverted: bool = False
    measured_width: float = 0.0
    measured_height: float = 0.0
    measured_sigma: float = 0.0
    marker_rotation: int = 0

    @property
    def quarter_turns(self) -> int:
        """The markers' turns clockwise from OpenCV's drawing, to which an AprilGrid's are upside down."""
        return (self.marker_rotation // 90 + 2 * (self.kind == "aprilgrid")) % 4

    @cached_property
    def as_designed(self) -> "Layout":
        """The layout without its measured lengths: what is sent to the printer."""
        return replace(self, measured_width=0.0, measured_height=0.0, measured_sigma=0.0)

    @cached_property
    def stretch(self) -> Floats:
        """The measured lengths over the designed ones (2,), along x and y."""
        return np.asarray(np.divide(self.size, self.as_designed.size))

    @property
    def scale_sigma(self) -> float | None:
        """The relative standard deviation of the measured scale, or None if nothing was measured.

        The scale is the mean of both axes'. Their ratio, the aspect, has twice this standard deviation.
        """
        if not self.measured_width:
            return None
        return float(np.linalg.norm(np.divide(self.measured_sigma or _READING_SIGMA_M, self.size))) / 2

    @property
    def size(self) -> tuple[float, float]:
        """The pattern's width and height."""
        if self.measured_width:
            return self.measured_width, self.measured_height
        if self.kind == "charuco":
            return self.cols * self.square_size, self.rows * self.square_size
        pitch = self.marker_size + self.gap
        return self.cols * pitch - self.gap, self.rows * pitch - self.gap

    @property
    def outline(self) -> Floats:
        """The pattern's four corners (4, 3), clockwise from the origin."""
        return np.column_stack([_UNIT_SQUARE * self.size, np.zeros(4)])

    def is_black_square(self, col: int, row: int) -> bool:
        """Whether a ChArUco square is black. Before OpenCV 4.6 (`legacy`), an even `rows` began white."""
        return (col + row) % 2 == int(self.legacy and self.rows % 2 == 0)

    @cached_property
    def marker_origins(self) -> Floats:
        """Each marker's top-left corner (markers, 2), in the order of their ids."""
        if self.measured_width:
            return self.as_designed.marker_origins * self.stretch
        cells = [(col, row) for row in range(self.rows) for col in range(self.cols)]
        if self.kind == "charuco":
            white = np.array([cell for cell in cells if not self.is_black_square(*cell)], float)
            return np.asarray(white * self.square_size + (self.square_size - self.marker_size) / 2)
        if self.kind == "aprilgrid":
            cells = [(col, self.rows - 1 - row) for col, row in cells]
        return np.asarray(np.array(cells, float) * (self.marker_size + self.gap))

    @property
    def marker_count(self) -> int:
        """The number of markers on one board."""
        return len(self.marker_origins)

    @cached_property
    def marker_corners(self) -> Floats:
        """The corners (markers, 4, 2) in OpenCV's order."""
        square = np.roll(_UNIT_SQUARE, -self.quarter_turns, axis=0)
        return np.asarray(self.marker_origins[:, None] + square * self.marker_size * self.stretch)


@dataclass(frozen=True)
class Board:
    """One board of a site: its number, its layout, and the id of its first marker."""

    number: int
    layout: Layout
    first_id: int

    @property
    def ids(self) -> range:
        """The ids of its markers."""
        return range(self.first_id, self.first_id + self.layout.marker_count)

    @property
    def as_designed(self) -> "Board":
        """The board without its layout's measured lengths."""
        return replace(self, layout=self.layout.as_designed)


@dataclass(frozen=True)
class BoardRun:
    """`count` boards of one layout, with consecutive marker ids: one entry of boards.yaml."""

    layout: Layout
    first_id: int = 0
    count: int = 1

    @property
    def ids(self) -> range:
        """The ids of all its boards' markers."""
        return range(self.first_id, self.first_id + self.count * self.layout.marker_count)


class BoardSet:
    """All boards of a site, numbered from 0. Raises ValueError unless each marker id names one marker."""

    def __init__(self, runs: Iterable[BoardRun]) -> None:
        self.runs = tuple(runs)
        if not self.runs:
            raise ValueError("no boards are listed")
        self._first_numbers = np.cumsum([0, *(run.count for run in self.runs)]).tolist()
        for index, run in enumerate(self.runs):
            _check_ids(run, self.runs[:index])

    def __len__(self) -> int:
        return int(self._first_numbers[-1])

    def __getitem__(self, number: int) -> Board:
        if not 0 <= number < len(self):
            raise IndexError(f"there is no board {number}")
        index = bisect_right(self._first_numbers, number) - 1
        run, offset = self.runs[index], int(number - self._first_numbers[index])
        return Board(int(number), run.layout, run.first_id + offset * run.layout.marker_count)

    def __iter__(self) -> Iterator[Board]:
        return (self[number] for number in range(len(self)))

    def locate(self, ids: Ints, dictionary: str | None = None) -> tuple[Ints, Ints]:
        """For each marker id (n,), its board's number (-1 if no board has it) and its index on that board.

        Without a `dictionary`, an id that several dictionaries use has no board.
        """
        numbers, indices, matches = np.full(len(ids), -1), np.zeros(len(ids), int), np.zeros(len(ids), int)
        for run, first_number in zip(self.runs, self._first_numbers, strict=False):
            if dictionary in (None, run.layout.dictionary):
                inside = (ids >= run.ids.start) & (ids < run.ids.stop)
                offsets, indices[inside] = np.divmod(ids[inside] - run.first_id, run.layout.marker_count)
                numbers[inside] = first_number + offsets
                matches += inside
        return np.where(matches == 1, numbers, -1), indices


def _family(dictionary: str) -> str:
    """The name without its size: DICT_4X4_50 holds the first markers of DICT_4X4_1000."""
    name = dictionary.upper()
    return name.rpartition("_")[0] if name[5:6].isdigit() else name


def _check_ids(run: BoardRun, earlier: Iterable[BoardRun]) -> None:
    """Raise ValueError for ids that the dictionary lacks, or that an earlier run uses."""
    name, ids = run.layout.dictionary, run.ids
    if ids.stop > aruco.dictionary_size(name):
        raise ValueError(f"marker ids run to {ids[-1]}, but {name} ends at {aruco.dictionary_size(name) - 1}")
    for other in earlier:
        shared = range(max(ids.start, other.ids.start), min(ids.stop, other.ids.stop))
        if shared and _family(name) == _family(other.layout.dictionary):
            raise ValueError(f"marker ids {shared[0]} to {shared[-1]} of {name} are used by two entries")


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
    """The markers' cells (markers, side, side) with borders, as on the board, before any inversion."""
    layout = board.layout
    bits = np.array([aruco.marker_bits(layout.dictionary, marker) for marker in board.ids])
    border = (layout.border_bits, layout.border_bits)
    return np.pad(np.rot90(bits, -layout.quarter_turns, (1, 2)), ((0, 0), border, border))


@lru_cache(maxsize=256)
def pattern_of(board: Board) -> Pattern:
    """The pattern of a board, with a margin of one cell."""
    layout, cells = board.layout.as_designed, marker_cells(board)
    cell = layout.marker_size / cells.shape[1]
    marker, row, col = np.nonzero(~cells)
    corners = layout.marker_origins[marker] + cell * np.column_stack([col, row])
    black = np.vstack([np.hstack([corners, corners + cell]), np.reshape(_squares(layout), (-1, 4))]).round(9)
    xs, ys = (_with_margin(np.unique(black[:, axis::2]), cell) for axis in (0, 1))
    white = np.ones((len(ys) - 1, len(xs) - 1), bool)
    cols, rows = np.searchsorted(xs, black[:, 0::2]), np.searchsorted(ys, black[:, 1::2])
    for (left, right), (top, bottom) in zip(cols.tolist(), rows.tolist(), strict=True):
        white[top:bottom, left:right] = False
    across, down = board.layout.stretch.tolist()
    return Pattern(xs * across, ys * down, white ^ layout.inverted, cell * (across + down) / 2)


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
