"""What the tracker looks for on a board: its black/white edges and its bits.

MERGED: How a board appears to a camera.
"""

from collections.abc import Sequence
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats, Ints
from p365_core.sensors.lens import Lens
from p365_core.targets.board import Board, Layout
from p365_core.targets.pattern import Pattern, marker_cells, pattern_of

X, Y, AXIS, SIGN, REACH, OUTWARDS, _MARKER, _MIXES = range(8)

# Neighbouring cells, as (across the edge, along it). Each is paired with the cell opposite.
_NEIGHBOURS = np.array([[1.5, 0.0], [0.5, 1.0], [0.5, -1.0]])
# Neighbouring edges share their noise, so more than this cost time and add little.
_EDGES_PER_MARKER, _LEAST_EDGES, _MOST_EDGES = 25, 500, 2000
_SMALL_BOARD = 4  # markers


class Template(NamedTuple):
    """Rows of `edges` and `bits` start with their point on the board.

    An edge crosses `AXIS` (0 for x), gets brighter along it if `SIGN` is 1, and has plain colour to twice
    `REACH` on either side. It moves by `OUTWARDS` if its marker doubles in size about its own centre.
    Marker m owns the edges from `starts[m]` to `starts[m + 1]`.
    `mixes` has a column per edge: for each axis, a constant and the brightness (-1 to 1) of each pair of
    neighbouring cells, which blur mixes in. A bit is x, y, 1 for white or -1, and its marker.
    """

    edges: Floats
    starts: Ints
    mixes: Floats
    bits: Floats
    markers: int
    cell: float


@lru_cache(maxsize=1024)
def template_of(board: Board) -> Template:
    layout, pattern = board.layout, pattern_of(board)
    side = marker_cells(board).shape[1]
    inner = np.arange(layout.border_bits, side - layout.border_bits) + 0.5
    bits, owners = _on_each_marker(layout, _lattice(inner, inner) * pattern.cell)
    edges = np.vstack([_edges(layout, pattern, side, axis) for axis in (0, 1)])
    most = np.clip(_EDGES_PER_MARKER * layout.marker_count, _LEAST_EDGES, _MOST_EDGES)
    edges = edges[np.sort(np.random.default_rng(0).permutation(len(edges))[:most])]
    edges = edges[np.argsort(edges[:, _MARKER], kind="stable")]
    mixes = np.column_stack([np.ones(len(edges)), edges[:, _MIXES:]]).T
    return Template(
        np.ascontiguousarray(edges[:, :_MARKER]),
        np.searchsorted(edges[:, _MARKER], np.arange(layout.marker_count + 1)),
        np.ascontiguousarray(np.vstack([mixes * (edges[:, AXIS] == axis) for axis in (0, 1)]), np.float32),
        np.column_stack([bits, 2.0 * pattern.is_white(bits) - 1, owners]),
        layout.marker_count,
        pattern.cell,
    )


def _lattice(xs: Floats, ys: Floats) -> Floats:
    return np.stack(np.meshgrid(xs, ys), -1).reshape(-1, 2)


def _on_each_marker(layout: Layout, offsets: Floats) -> tuple[Floats, Ints]:
    points = (layout.marker_origins[:, None] + offsets).reshape(-1, 2)
    return points, np.repeat(np.arange(layout.marker_count), len(offsets))


def _candidates(layout: Layout, cell: float, side: int, axis: int) -> tuple[Floats, Ints]:
    """Points on every cell border that crosses `axis`, and on the sides of a ChArUco marker's square."""
    per_cell = 2 if layout.marker_count < _SMALL_BOARD else 1
    offsets = _lattice(np.arange(side + 1.0), (np.arange(side * per_cell) + 0.5) / per_cell) * cell
    if layout.kind == "charuco":
        sides = _lattice(np.array([0.0, 1.0]), np.linspace(0.2, 0.8, side)) * layout.square_size
        offsets = np.vstack([offsets, sides - (layout.square_size - layout.marker_size) / 2])
    return _on_each_marker(layout, offsets[:, ::-1] if axis else offsets)


def _edges(layout: Layout, pattern: Pattern, side: int, axis: int) -> Floats:
    points, owners = _candidates(layout, pattern.cell, side, axis)
    across, along = np.eye(2)[[axis, 1 - axis]] * pattern.cell
    keep = pattern.is_white(points + across / 100) != pattern.is_white(points - across / 100)
    if min(layout.cols, layout.rows) > 2:
        # What lies beyond the paper's margin is unknown, and would blur into the outermost edges.
        keep &= (points[:, axis] > pattern.cell / 2) & (
            points[:, axis] < layout.size[axis] - pattern.cell / 2
        )
    points, owners = points[keep], owners[keep]
    steps = ((np.arange(16) + 0.5) / 16)[:, None, None] * across
    ahead, behind = pattern.is_white(points + steps), pattern.is_white(points - steps)
    plain = np.logical_and.accumulate((ahead == ahead[0]) & (behind == behind[0])).mean(0)
    offsets = (_NEIGHBOURS @ [across, along])[:, None]
    neighbours = 1.0 * pattern.is_white(points + offsets) + pattern.is_white(points - offsets) - 1
    signs, reach = 2.0 * ahead[0] - 1, plain * pattern.cell / 2
    outwards = points[:, axis] - layout.marker_origins[owners, axis] - layout.marker_size / 2
    outwards *= (np.abs(outwards) < 0.501 * layout.marker_size) & (layout.marker_count >= _SMALL_BOARD)
    return np.column_stack([points, np.full(len(points), axis), signs, reach, outwards, owners, neighbours.T])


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
