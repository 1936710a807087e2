"""Boards, and the target of `p365 verify`, as a vector PDF at true size.

Lengths here are in millimetres, with y up from the foot of the page.
"""

from __future__ import annotations

import math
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
RULER = 150  # the length of the ruler in each caption

_UNPRINTABLE = 4.3  # office printers cannot reach the outer sixth of an inch
_CAPTION_WIDTH, _CAPTION_HEIGHT, _CAPTION_FOOT = 186.0, 6.0, 5.0
_NUMBER_WIDTH, _TICK_WIDTH = 16.0, 0.2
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
        clearance: The share of the quiet margin that lies on the paper.
    """

    size: tuple[float, float]
    rotated: bool
    middle: float
    caption: float
    clearance: float


def write_pdf(path: Path, boards: Sequence[Board], paper: str = "a4") -> None:
    """Write a page for each board. `paper` is one of `PAPERS`, or "fit" for a page cut to the board."""
    _check_paper(paper)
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
        width = max(area.width + border, _CAPTION_WIDTH + 4 * _CAPTION_FOOT)
        size = width, area.height + border + _CAPTION_HEIGHT + 2 * _CAPTION_FOOT
        return _arrange(area, size, False) if max(size) <= _MAX_PAGE_SIDE else None
    sizes = PAPERS[paper], PAPERS[paper][::-1]
    pages = [_arrange(area, size, rotated) for rotated in (False, True) for size in sizes]
    return max(filter(None, pages), key=lambda page: page.clearance, default=None)


def _arrange(area: _PrintedArea, size: tuple[float, float], rotated: bool) -> _PageLayout | None:
    """One orientation, if it fits. The paper's edge may cut half the quiet margin, and the caption none."""
    width, height = (area.height, area.width) if rotated else (area.width, area.height)
    below = _CAPTION_FOOT + _CAPTION_HEIGHT + area.quiet
    beside, above = (size[0] - width) / 2, size[1] - height - below
    if min(beside, above) < max(_UNPRINTABLE, area.quiet / 2):
        return None
    lift = max(above - max(area.quiet, _UNPRINTABLE), 0) / 2
    clearance = min(beside / area.quiet, above / area.quiet, 1.0)
    return _PageLayout(
        size, rotated, below + lift + height / 2, _CAPTION_FOOT + min(lift, 10) * 0.8, clearance
    )


def _draw_pattern(canvas: Canvas, board: Board, page: _PageLayout) -> None:
    """Fill each black region as one outline, since abutting rectangles would show hairlines."""
    pattern = pattern_of(board)
    xs, ys = (((lines - (lines[0] + lines[-1]) / 2) * 1000).tolist() for lines in (pattern.xs, pattern.ys))
    canvas.translate(page.size[0] / 2, page.middle)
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
    """Draw the board's number, the ruler and a line that describes the board."""
    left, top = (page.size[0] - _CAPTION_WIDTH) / 2, page.caption + _CAPTION_HEIGHT
    canvas.setFont("Helvetica-Bold", 6.5)
    canvas.drawString(left, page.caption + 0.7, str(board.number))
    left += _NUMBER_WIDTH
    for mark in range(0, RULER + 1, 10):
        length = 1.3 if mark % 50 else 2.4
        canvas.rect(left + mark - _TICK_WIDTH / 2, top - length, _TICK_WIDTH, length, stroke=0, fill=1)
    canvas.rect(left, top - _TICK_WIDTH, RULER, _TICK_WIDTH, stroke=0, fill=1)
    canvas.setFont("Helvetica", 3.0)
    canvas.drawString(left + RULER + 2, top - 2.6, f"{RULER} mm")
    text = f"{title}: {_describe(board)}. Print at 100%."
    canvas.setFont(
        "Helvetica", min(2.6, (_CAPTION_WIDTH - _NUMBER_WIDTH) / canvas.stringWidth(text, "Helvetica", 1))
    )
    canvas.drawString(left, page.caption + 0.7, text)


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
