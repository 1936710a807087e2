"""What a simulated camera looks at: boards and covers in a room whose floor is z = 0, with z up."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import map_coordinates

from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats
from p365_core.targets.board import Board, BoardRun, BoardSet, Box, Layout, pattern_of

BEND_NODES = 17  # along each side of a bent sheet

_FACE_UP = np.diag([1.0, -1.0, -1.0])
_EXTRA_PAPER_M = 0.005


@dataclass(frozen=True, eq=False)
class Placement:
    """A board that lies still for `start <= seconds < stop`. A board may have several placements.

    `bend` (BEND_NODES, BEND_NODES) is the board's z in metres, by row and column of an even grid over its
    paper, and is bilinear in between. None is flat.
    """

    board: Board
    world_from_board: Floats
    start: float = -math.inf
    stop: float = math.inf
    bend: Floats | None = None


@dataclass(frozen=True, eq=False)
class Cover:
    """A plain rectangle from its frame's origin to `size` (x, y). It hides a board in its own plane too.

    `shade` is the share of the light that it reflects, from 0 to 1.
    """

    world_from_cover: Floats
    size: tuple[float, float]
    shade: float = 0.3
    start: float = -math.inf
    stop: float = math.inf


@dataclass(frozen=True, eq=False)
class Scene:
    """Boards and covers. The room is sized to hold them and never hides them; `seed` picks its textures.

    `print_scale` enlarges each board about its origin. `paper_margin` is the blank paper round the
    ink; None leaves a little more than the pattern's quiet margin. `ink_spread` moves each edge of the
    black outwards, in metres.
    """

    placements: Sequence[Placement]
    covers: Sequence[Cover] = ()
    print_scale: float = 1.0
    seed: int = 0
    paper_margin: float | None = None
    ink_spread: float = 0.0

    def paper(self, board: Board) -> Box:
        """The sheet that a board is printed on: (left, top, right, bottom) in metres on the board."""
        pattern = pattern_of(board)
        inked = board.layout.inverted or self.paper_margin is None
        xs, ys = ((lines if inked else lines[1:-1]) * self.print_scale for lines in (pattern.xs, pattern.ys))
        margin = _EXTRA_PAPER_M if self.paper_margin is None else self.paper_margin
        return xs[0] - margin, ys[0] - margin, xs[-1] + margin, ys[-1] + margin

    def marker_corners(self, placement: Placement) -> Floats:
        """The corners (markers, 4, 3) of a board's markers in its own frame, as they are printed and bent."""
        layout = placement.board.layout
        corners = layout.marker_corners * self.print_scale
        spread = -self.ink_spread if layout.inverted else self.ink_spread
        corners = corners + spread * np.sign(corners - corners.mean(1, keepdims=True))
        heights = np.zeros(corners.shape[:2])
        if placement.bend is not None:
            low, high = np.reshape(self.paper(placement.board), (2, 2))
            nodes = (corners - low) / (high - low) * (BEND_NODES - 1)
            heights = map_coordinates(placement.bend, [nodes[..., 1], nodes[..., 0]], order=1, mode="nearest")
        return np.dstack([corners, heights])

    @property
    def reach(self) -> float:
        """How far the boards extend from the room's vertical axis, in metres."""
        corners = [poses.transform(p.world_from_board, p.board.layout.outline) for p in self.placements]
        return max((float(np.linalg.norm(each[:, :2], axis=1).max()) for each in corners), default=0.0)


def default_boards() -> BoardSet:
    """Fifty grids of 4 x 5 markers, each of which fits A4 and Letter."""
    return BoardSet([BoardRun(Layout("grid", "DICT_4X4_1000", 0.045, cols=4, rows=5, gap=0.007), count=50)])


def box_corners(box: Box) -> Floats:
    """A rectangle's corners (4, 3) in its own plane, clockwise from the top left."""
    left, top, right, bottom = box
    return np.array([[left, top, 0.0], [right, top, 0.0], [right, bottom, 0.0], [left, bottom, 0.0]])


def face_up(layout: Layout, centres: Floats, yaws: Floats) -> Floats:
    """`world_from_board` (n, 4, 4) of boards on the floor at `centres` (n, 2), turned by `yaws` (n,)."""
    rotations = poses.rotation_from_vector(np.outer(yaws, [0.0, 0.0, 1.0])) @ _FACE_UP
    return poses.compose(rotations, np.pad(centres, ((0, 0), (0, 1))) - rotations @ layout.outline.mean(0))


def floor_scene(
    boards: BoardSet,
    count: int | None = None,
    seed: int = 0,
    *,
    density: float = 0.4,
    unevenness: float = 0.001,
    print_scale: float = 1.0,
) -> Scene:
    """The first `count` boards (None for all), face up and scattered over a disc round the origin.

    `density` is the share of the disc that the sheets' enclosing circles fill. Each sheet's height, and
    the lift of its edges, has a standard deviation of `unevenness` metres.
    """
    rng = np.random.default_rng(seed)
    chosen = [boards[number] for number in range(len(boards) if count is None else count)]
    sheets = np.array([box_corners(Scene((), print_scale=print_scale).paper(board)) for board in chosen])
    centres, radii = sheets.mean(1), np.linalg.norm(sheets[:, 2] - sheets[:, 0], axis=1) / 2
    placements = []
    for board, centre, radius, target in zip(
        chosen, centres, radii, _scatter(radii, density, rng), strict=True
    ):
        tilt = poses.rotation_from_vector([*rng.normal(0, unevenness / radius, 2), 0.0])
        rotation = tilt @ poses.rotation_from_vector([0.0, 0.0, rng.uniform(0, 2 * np.pi)]) @ _FACE_UP
        position = np.append(target, rng.normal(0, unevenness)) - rotation @ centre
        placements.append(Placement(board, poses.compose(rotation, position)))
    return Scene(tuple(placements), print_scale=print_scale, seed=seed)


def _scatter(radii: Floats, density: float, rng: np.random.Generator) -> Floats:
    """Centres (n, 2) of circles that do not overlap, by rejection sampling in a disc that grows if full."""
    disc = math.sqrt((radii**2).sum() / density) - radii.mean()
    centres = np.empty((0, 2))
    while len(centres) < len(radii):
        distances, angles = disc * np.sqrt(rng.random(100)), rng.uniform(0, 2 * np.pi, 100)
        candidates = distances[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
        needed = radii[: len(centres)] + radii[len(centres)]
        free = (np.linalg.norm(candidates[:, None] - centres, axis=2) > needed).all(1)
        if free.any():
            centres = np.vstack([centres, candidates[free.argmax()]])
        else:
            disc = max(disc, radii.min()) * 1.02
    return centres
