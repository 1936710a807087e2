"""Boards, and the target of `p365 verify`, as a vector PDF at true size.

Lengths here are in millimetres, with y up from the foot of the page.
"""

from __future__ import annotations

import math
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from reportlab.lib.units import mm
from reportlab.pdfgen.canvas import FILL_NON_ZERO, Canvas

from p365_core.geometry.arrays import Bools
from p365_core.runtime.atomic import whole_file
from p365_core.runtime.errors import InputError
from p365_core.targets.board import Board, BoardRun, BoardSet, Layout, pattern_of

# The verification target is one marker, and six dots of reflective tape whose centroid is its centre.
TARGET = BoardSet([BoardRun(Layout("marker", "DICT_6X6_250", 0.1), first_id=249)])

# Millimetres right of and above the centre. They have no symmetry, so the mocap cannot flip the body.
DOTS = (-85, 90), (-30, 75), (90, 70), (75, -20), (30, -105), (-80, -110)
DOT_DIAMETER = 8.0

PAPERS = {"a4": (210.0, 297.0), "letter": (215.9, 279.4), "a3": (297.0, 420.0), "a2": (420.0, 594.0)}

_UNPRINTABLE = 4.3  # office printers cannot reach the outer sixth of an inch
_CAPTION_WIDTH, _CAPTION_HEIGHT, _CAPTION_FOOT = 186.0, 6.0, 5.0
_NUMBER_WIDTH, _TICK_WIDTH = 12.0, 0.15
_TICK_LENGTH, _END_MARK_LENGTH = 0.9, 2.6
_LABEL_FONT, _LABEL_HEIGHT = 2.2, 1.8
_NOTE_HALF_WIDTH = 45.0  # of the note under the ruler, which the corners' labels keep clear of
_MAX_PAGE_SIDE = 5080.0  # the PDF format's limit

Vertex = tuple[int, int]


@dataclass(frozen=True)
class _PrintedArea:
    """The size of a board's printed pattern, and the `quiet` margin of blank paper that detection needs."""

    width: float
    height: float
    quiet: float

    @classmethod
    def of(cls, board: Board, scale: float = 1.0) -> _PrintedArea:
        pattern = pattern_of(board)
        width, height = (float(np.ptp(lines)) * 1000 * scale for lines in (pattern.xs, pattern.ys))
        quiet = pattern.cell * 1000 * scale
        if board.layout.inverted:  # its quiet margin is black
            return cls(width, height, 2.0)
        return cls(width - 2 * quiet, height - 2 * quiet, quiet)


@dataclass(frozen=True)
class _PageLayout:
    """Where a board and its caption go on a page.

    Attributes:
        rotated: Whether the board is drawn at 90 degrees.
        middle: The height of the board's centre.
        caption: The height of the caption's foot.
        labels: The height of the upper corners' labels, or None where a printer cannot reach them.
        side_ruler: How far left of the centre the upright ruler is, or None likewise.
        clearance: The share of the quiet margin that lies on the paper.
    """

    size: tuple[float, float]
    rotated: bool
    middle: float
    caption: float
    labels: float | None
    side_ruler: float | None
    clearance: float


def write_pdf(path: Path, boards: Sequence[Board], paper: str = "a4") -> None:
    """Write a page for each board. `paper` is one of `PAPERS`, or "fit" for a page cut to the board."""
    _check_paper(paper)
    boards = [board.as_designed for board in boards]
    pages = [_page_for(board, paper) for board in boards]
    with _document(path) as canvas:
        for board, page in zip(boards, pages, strict=True):
            _draw_board(canvas, board, page, f"Board {board.number}")
            canvas.showPage()


def write_target_pdf(path: Path, paper: str = "a4") -> None:
    """Write the verification target, with a ring and a cross for each dot. It fits every paper."""
    _check_paper(paper)
    width, height = (2 * float(np.abs(side).max()) + 2 * DOT_DIAMETER for side in np.transpose(DOTS))
    page = _best_page(_PrintedArea(width, height, 2.0), paper)
    assert page
    with _document(path) as canvas:
        _draw_board(canvas, TARGET[0], page, "Verification target")
        canvas.setLineWidth(_TICK_WIDTH / 2)
        for x, y in DOTS:
            canvas.circle(x, y, DOT_DIAMETER / 2 + _TICK_WIDTH)
            canvas.lines(
                [(x - DOT_DIAMETER, y, x + DOT_DIAMETER, y), (x, y - DOT_DIAMETER, x, y + DOT_DIAMETER)]
            )
        canvas.showPage()


def largest_grid(cols: int, rows: int, paper: str) -> Layout:
    """The grid of so many markers that fills a sheet of one of `PAPERS`, in whole millimetres."""

    def grid(marker_mm: int) -> Layout:
        gap_mm = math.ceil(marker_mm / 7)  # about a cell
        return Layout("grid", "DICT_4X4_1000", marker_mm / 1000, cols, rows, gap_mm / 1000)

    def is_too_large(marker_mm: int) -> bool:
        return _best_page(_PrintedArea.of(BoardSet([BoardRun(grid(marker_mm))])[0]), paper) is None

    return grid(bisect_left(range(int(max(PAPERS[paper]))), True, 1, key=is_too_large) - 1)


def _check_paper(paper: str) -> None:
    if paper not in (*PAPERS, "fit"):
        raise InputError.at("--paper", f"{paper!r} is unknown", f"Choose {', '.join(PAPERS)} or fit.")


@contextmanager
def _document(path: Path) -> Iterator[Canvas]:
    with whole_file(path) as scratch, scratch.open("wb") as file:
        canvas = Canvas(file, invariant=True)
        canvas.setTitle("p365 boards")
        canvas.setViewerPreference("PrintScaling", "None")
        yield canvas
        canvas.save()


def _draw_board(canvas: Canvas, board: Board, page: _PageLayout, title: str) -> None:
    """Start a page with a board and its caption, and leave the origin at the board's centre."""
    canvas.setPageSize((page.size[0] * mm, page.size[1] * mm))
    canvas.scale(mm, mm)
    canvas.setFillGray(0)  # black ink alone: colour planes never register exactly
    _draw_caption(canvas, board, page, title)
    canvas.translate(page.size[0] / 2, 0)
    _draw_rulers(canvas, board.layout, page)
    if board != TARGET[0]:  # which has no boards file
        _name_lengths(canvas, board.layout, page)
        _label_corners(canvas, board, page)
    _draw_pattern(canvas, board, page)


def _page_for(board: Board, paper: str) -> _PageLayout:
    """Lay out a board's page, or say which paper or marker size would fit."""
    area = _PrintedArea.of(board)
    if page := _best_page(area, paper):
        return page
    width, height = (side * 1000 for side in board.layout.size)
    cause = f"board {board.number} is {width:g} x {height:g} mm, and with its margins and ruler does not fit"
    fixes = [f"use --paper {other}" for other in (*PAPERS, "fit") if _best_page(area, other)][:1]
    marker = board.layout.marker_size * 1000
    sizes = range(min(math.ceil(marker), int(_MAX_PAGE_SIDE)), 0, -1)
    if fitting := next(
        (size for size in sizes if _best_page(_PrintedArea.of(board, size / marker), paper)), None
    ):
        fixes.append(f"scale the board down to {fitting} mm markers in the boards file")
    fix = ", or ".join(fixes) or "check that the boards file gives its sizes in metres"
    raise InputError.at(f"--paper {paper}", cause, f"{fix[0].upper()}{fix[1:]}.")


def _best_page(area: _PrintedArea, paper: str) -> _PageLayout | None:
    """Of the four orientations of page and board, the first that keeps the most of the quiet margin."""
    if paper == "fit":
        border = 2 * max(area.quiet, 2 * _CAPTION_FOOT)
        beside = 2 * (area.quiet + _END_MARK_LENGTH + _CAPTION_FOOT)
        width = max(area.width + beside, _CAPTION_WIDTH + 4 * _CAPTION_FOOT)
        size = width, area.height + border + _CAPTION_HEIGHT + 3 * _CAPTION_FOOT
        return _arrange(area, size, False) if max(size) <= _MAX_PAGE_SIDE else None
    sizes = PAPERS[paper], PAPERS[paper][::-1]
    pages = [_arrange(area, size, rotated) for rotated in (False, True) for size in sizes]
    return max(filter(None, pages), key=lambda page: page.clearance, default=None)


def _arrange(area: _PrintedArea, size: tuple[float, float], rotated: bool) -> _PageLayout | None:
    """One orientation, if it fits. Half the quiet margin may be given up, to the paper's edge or to text."""
    width, height = (area.height, area.width) if rotated else (area.width, area.height)
    below = _CAPTION_FOOT + _CAPTION_HEIGHT + area.quiet
    beside, above = (size[0] - width) / 2, size[1] - height - below
    if min(beside, above) < max(_UNPRINTABLE, area.quiet / 2):
        return None
    clearance = min(beside / area.quiet, above / area.quiet, 1.0)
    spare = above + area.quiet - _LABEL_HEIGHT - _UNPRINTABLE  # for the margins above and below the pattern
    margin = float(np.clip(spare / 2, area.quiet / 2, area.quiet))
    caption = _CAPTION_FOOT + max(spare - 2 * margin, 0) / 2
    middle = caption + _CAPTION_HEIGHT + margin + height / 2
    labels = middle + height / 2 + margin if spare >= area.quiet else None
    side_ruler = width / 2 + area.quiet if beside - area.quiet >= _END_MARK_LENGTH + _UNPRINTABLE else None
    return _PageLayout(size, rotated, middle, caption, labels, side_ruler, clearance)


def _draw_pattern(canvas: Canvas, board: Board, page: _PageLayout) -> None:
    """Fill each black region as one outline, since abutting rectangles would show hairlines."""
    pattern = pattern_of(board)
    xs, ys = (((lines - (lines[0] + lines[-1]) / 2) * 1000).tolist() for lines in (pattern.xs, pattern.ys))
    canvas.translate(0, page.middle)
    canvas.rotate(90 * page.rotated)
    path = canvas.beginPath()
    for outline in _outlines(~pattern.white):
        for index, (col, row) in enumerate(outline):
            (path.lineTo if index else path.moveTo)(xs[col], -ys[row])
        path.close()
    canvas.drawPath(path, stroke=0, fill=1, fillMode=FILL_NON_ZERO)


def _outlines(black: Bools) -> Iterator[list[Vertex]]:
    """Closed loops of grid vertices (col, row), clockwise round black and the other way round holes."""
    padded = np.pad(black, 1)
    successors: dict[Vertex, list[Vertex]] = defaultdict(list)
    for row, col in np.argwhere(black).tolist():
        corners = (col, row), (col + 1, row), (col + 1, row + 1), (col, row + 1)
        for side, (across, down) in enumerate(((0, -1), (1, 0), (0, 1), (-1, 0))):
            if not padded[row + 1 + down, col + 1 + across]:
                successors[corners[side]].append(corners[(side + 1) % 4])
    for start in list(successors):
        loop = [start]
        while successors[loop[-1]]:
            loop.append(successors[loop[-1]].pop())
        if len(loop) > 1:
            # Keep only the vertices at which the outline bends.
            triples = zip([loop[-2], *loop], loop, loop[1:], strict=False)
            yield [at for before, at, after in triples if before[0] != after[0] and before[1] != after[1]]


def _draw_caption(canvas: Canvas, board: Board, page: _PageLayout, title: str) -> None:
    """Draw the board's number, and a line that describes the board."""
    left = (page.size[0] - _CAPTION_WIDTH) / 2
    canvas.setFont("Helvetica-Bold", 3.5)
    canvas.drawString(left, page.caption, str(board.number))
    text = f"{title}: {_describe(board)}. Print at 100%."
    canvas.setFont(
        "Helvetica", min(2.6, (_CAPTION_WIDTH - _NUMBER_WIDTH) / canvas.stringWidth(text, "Helvetica", 1))
    )
    canvas.drawString(left + _NUMBER_WIDTH, page.caption + 0.2, text)


def _name_lengths(canvas: Canvas, layout: Layout, page: _PageLayout) -> None:
    """Say which key of the boards file takes each ruler's length, and what that should be."""
    width, height = layout.size
    keys = [f"measured_width ({width:g} m)", f"measured_height ({height:g} m)"]
    across, upright = keys[::-1] if page.rotated else keys
    canvas.setFont("Helvetica", _LABEL_FONT)
    canvas.drawCentredString(0, page.caption + 3.1, f"Across: {across}. Upright: {upright}.")


def _draw_rulers(canvas: Canvas, layout: Layout, page: _PageLayout) -> None:
    """Draw a ruler as long as the pattern along each of its axes, with x = 0 at the page's middle.

    If the upright one has no room beside a grid, its marks go up the grid's middle gap, without their line.
    """
    width, height = (1000 * side for side in (layout.size[::-1] if page.rotated else layout.size))
    top, foot = page.caption + _CAPTION_HEIGHT - _TICK_WIDTH / 2, page.middle - height / 2
    canvas.setLineWidth(_TICK_WIDTH)
    canvas.line(-width / 2, top, width / 2, top)
    reach = _END_MARK_LENGTH if width > 3 * _NOTE_HALF_WIDTH else _TICK_LENGTH  # text lies under a short one
    canvas.lines(
        [(at - width / 2, top, at - width / 2, top - min(length, reach)) for at, length in _marks(width)]
    )
    columns = layout.rows if page.rotated else layout.cols
    if page.side_ruler is not None:
        x = -page.side_ruler - _TICK_WIDTH / 2
        canvas.line(x, foot, x, foot + height)
        canvas.lines([(x, foot + at, x - length, foot + at) for at, length in _marks(height)])
    elif layout.kind == "grid" and columns > 1 and 1000 * layout.gap > 2 * _END_MARK_LENGTH:
        x = 1000 * (layout.marker_size + layout.gap) / 2 * (columns % 2)
        canvas.lines(
            [(x - length / 2, foot + at, x + length / 2, foot + at) for at, length in _marks(height)]
        )


def _marks(length: float) -> list[tuple[float, float]]:
    """A ruler's marks as (position, length): a short one each 10 mm, and a long one at each end."""
    ticks = [(float(at), _TICK_LENGTH) for at in range(10, math.ceil(length - 2), 10)]
    return [(0.0, _END_MARK_LENGTH), *ticks, (length, _END_MARK_LENGTH)]


def _label_corners(canvas: Canvas, board: Board, page: _PageLayout) -> None:
    """Name the marker corner nearest to each corner of the pattern, as a distances file does."""
    layout = board.layout
    corners = layout.marker_corners.reshape(-1, 2)
    half_width = 500 * layout.size[page.rotated]
    clockwise = (-1, page.labels), (1, page.labels), (1, page.caption + 3.3), (-1, page.caption + 3.3)
    canvas.setFont("Helvetica", _LABEL_FONT)
    for corner, (side, y) in zip(np.roll(layout.outline[:, :2], -page.rotated, 0), clockwise, strict=True):
        marker, index = divmod(int(np.linalg.norm(corners - corner, axis=1).argmin()), 4)
        text = f"marker:{board.first_id + marker}:{index}"
        half_text = canvas.stringWidth(text) / 2
        if y is not None:
            x = max(half_width - 0.6 - half_text, _NOTE_HALF_WIDTH + half_text)
            canvas.drawCentredString(side * x, y, text)


def _describe(board: Board) -> str:
    layout, ids = board.layout, board.ids
    kind = "inverted " * layout.inverted + "legacy " * layout.legacy + layout.kind
    marker = f"marker {layout.marker_size * 1000:g} mm"
    if layout.kind == "marker":
        return f"{kind}, {layout.dictionary}, id {ids[0]}, {marker}"
    name, length = ("square", layout.square_size) if layout.kind == "charuco" else ("gap", layout.gap)
    width, height = (side * 1000 for side in layout.size)
    return (
        f"{kind} {layout.cols} x {layout.rows}, {layout.dictionary}, ids {ids[0]}-{ids[-1]}, {marker}, "
        f"{name} {length * 1000:g} mm, pattern {width:g} x {height:g} mm"
    )
