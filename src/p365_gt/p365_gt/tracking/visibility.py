"""How a board appears to a camera."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from p365_core import poses
from p365_core.arrays import Floats
from p365_core.boards.board import Board, Layout
from p365_core.lenses.lens import Lens
from p365_gt.tracking.template import template_of

_LEAST_FACING = 0.1  # cosine of the angle of view


@cache
def rim(layout: Layout) -> Floats:
    """Points (16, 3) round the pattern's outline, which a lens may bend."""
    corners, shares = layout.outline, np.arange(4)[:, None, None] / 4
    return (
        np.asarray(corners + shares * (np.roll(corners, -1, 0) - corners)).transpose(1, 0, 2).reshape(-1, 3)
    )


@cache
def _spread(layout: Layout) -> Floats:
    """Points (25, 3) across the pattern, from its first marker's centre to its last's."""
    half = layout.marker_size / 2
    xs, ys = (np.linspace(half, length - half, 5) for length in layout.size)
    return np.stack(np.meshgrid(xs, ys, [0.0]), -1).reshape(-1, 3)


def apparent_cells(lens: Lens, boards: Sequence[Board], camera_from_board: Floats) -> tuple[Floats, Floats]:
    """For each board, about how many pixels a bit measures (0 out of view), and the share that is in view."""
    points = poses.transform(camera_from_board, [_spread(board.layout) for board in boards])
    distances = np.linalg.norm(points, axis=2)
    facing = (points @ camera_from_board[:, :3, 2:3])[..., 0] / distances
    in_view = lens.in_image(lens.project(points)) & (facing > _LEAST_FACING)
    cells = np.array([template_of(board).cell for board in boards])
    return cells * lens.focal * (in_view * np.sqrt(np.abs(facing)) / distances).max(1), in_view.mean(1)


def is_same_place(layout: Layout, first: Floats, second: Floats) -> bool:
    """Whether two `camera_from_board` overlap in the image, as two real boards cannot."""
    a, b = (poses.transform(pose, layout.outline).mean(0) for pose in (first, second))
    return bool(np.linalg.norm(a - b * np.linalg.norm(a) / np.linalg.norm(b)) < min(layout.size) / 2)
