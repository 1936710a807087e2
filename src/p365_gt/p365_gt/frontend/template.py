"""A board as the tracker sees it: its black-white edges and its bits, and how large it appears.

Points are in the board's frame, in metres. A cell is one black or white square of a marker.
"""

from collections.abc import Sequence
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats, Ints
from p365_core.sensors.lens import Lens
from p365_core.targets.board import Board, Layout, Pattern, marker_cells, pattern_of
from p365_gt.frontend.settings import FRONTEND

# The columns of `Template.edges`. The last two exist only while a template is built.
X, Y, AXIS, SIGN, HALF_WINDOW, OUTWARDS, _MARKER, _NEIGHBOURS = range(8)

# The cells that blur into an edge, as (across it, along it). Each is paired with the cell opposite.
_NEIGHBOUR_OFFSETS = np.array([[1.5, 0.0], [0.5, 1.0], [0.5, -1.0]])
_SMALL_BOARD = 4  # markers


class Template(NamedTuple):
    """The points at which a board is sampled. It is a tuple so that kernels can take it.

    Attributes:
        edges: (n, 6). An edge at `X`, `Y` crosses `AXIS` (0 for x), gets brighter along it if `SIGN` is 1,
            and has plain colour for twice `HALF_WINDOW` on either side. It moves by `OUTWARDS` if its
            marker doubles in size about its own centre.
        starts: (markers + 1,). Marker m owns the edges from `starts[m]` to `starts[m + 1]`.
        blur_terms: (8, n) regressors for blur: per axis, a constant and the brightness (-1 to 1) of
            each pair of neighbouring cells. A small board has two more, x and y, for a gradient of light,
            which would pass for perspective.
        bits: (k, 4). Each inner cell's x, y, colour (1 for white, -1 for black) and marker.
        cell: The side of a cell.
    """

    edges: Floats
    starts: Ints
    blur_terms: Floats
    bits: Floats
    markers: int
    cell: float


@lru_cache(maxsize=1024)
def template_of(board: Board, dense: bool = False) -> Template:
    """The template of a board, with a fixed random sample of its edges: a larger one if `dense`."""
    if board.layout.measured_width:
        return _stretched(template_of(board.as_designed, dense), board.layout.stretch)
    layout, pattern = board.layout, pattern_of(board)
    side = marker_cells(board).shape[1]
    inner = np.arange(layout.border_bits, side - layout.border_bits) + 0.5
    bits, bit_markers = _on_each_marker(layout, _lattice(inner, inner) * pattern.cell)

    edges = np.vstack([_edges(layout, pattern, side, axis) for axis in (0, 1)])
    count = np.clip(FRONTEND.edges_per_marker * layout.marker_count, FRONTEND.min_edges, FRONTEND.max_edges)
    sample = np.random.default_rng(0).permutation(len(edges))[: FRONTEND.photo_edges if dense else count]
    edges = edges[np.sort(sample)]
    edges = edges[np.argsort(edges[:, _MARKER], kind="stable")]
    terms = np.column_stack([np.ones(len(edges)), edges[:, _NEIGHBOURS:]]).T
    blur_terms = np.vstack([terms * (edges[:, AXIS] == axis) for axis in (0, 1)])
    if layout.marker_count < _SMALL_BOARD:  # in tenths of the board, so that the ridge hardly holds them
        blur_terms = np.vstack([blur_terms, 10 * (edges[:, [X, Y]] / layout.size - 0.5).T])
    return Template(
        edges=np.ascontiguousarray(edges[:, :_MARKER]),
        starts=np.searchsorted(edges[:, _MARKER], np.arange(layout.marker_count + 1)),
        blur_terms=np.ascontiguousarray(blur_terms, np.float32),
        bits=np.column_stack([bits, 2.0 * pattern.is_white(bits) - 1, bit_markers]),
        markers=layout.marker_count,
        cell=pattern.cell,
    )


def _stretched(template: Template, stretch: Floats) -> Template:
    """The template of a print that is `stretch` (2,) times its designed size along x and y."""
    edges, bits = template.edges.copy(), template.bits.copy()
    edges[:, [X, Y]] *= stretch
    edges[:, [HALF_WINDOW, OUTWARDS]] *= stretch[edges[:, [AXIS]].astype(int)]
    bits[:, [X, Y]] *= stretch
    return template._replace(edges=edges, bits=bits, cell=template.cell * float(stretch.mean()))


def _lattice(xs: Floats, ys: Floats) -> Floats:
    return np.stack(np.meshgrid(xs, ys), -1).reshape(-1, 2)


def _on_each_marker(layout: Layout, offsets: Floats) -> tuple[Floats, Ints]:
    """The points at `offsets` (k, 2) from every marker's origin, and each point's marker."""
    points = (layout.marker_origins[:, None] + offsets).reshape(-1, 2)
    return points, np.repeat(np.arange(layout.marker_count), len(offsets))


def _cell_borders(layout: Layout, cell: float, side: int, axis: int) -> tuple[Floats, Ints]:
    """Points on every cell border that crosses `axis`, and on the sides of a ChArUco marker's square."""
    per_cell = 2 if layout.marker_count < _SMALL_BOARD else 1
    offsets = _lattice(np.arange(side + 1.0), (np.arange(side * per_cell) + 0.5) / per_cell) * cell
    if layout.kind == "charuco":
        sides = _lattice(np.array([0.0, 1.0]), np.linspace(0.2, 0.8, side)) * layout.square_size
        offsets = np.vstack([offsets, sides - (layout.square_size - layout.marker_size) / 2])
    return _on_each_marker(layout, offsets[:, ::-1] if axis else offsets)


def _edges(layout: Layout, pattern: Pattern, side: int, axis: int) -> Floats:
    """A row, with all the columns above, for each cell border across `axis` at which the colour changes."""
    points, markers = _cell_borders(layout, pattern.cell, side, axis)
    across, along = np.eye(2)[[axis, 1 - axis]] * pattern.cell
    keep = pattern.is_white(points + across / 100) != pattern.is_white(points - across / 100)
    if min(layout.cols, layout.rows) > 2 and layout.kind != "aprilgrid":
        # What lies beyond the paper's margin is unknown, and would blur into the outermost edges.
        # An AprilGrid's margin is at least as wide as its corner squares.
        keep &= points[:, axis] > pattern.cell / 2
        keep &= points[:, axis] < layout.size[axis] - pattern.cell / 2
    points, markers = points[keep], markers[keep]

    steps = ((np.arange(16) + 0.5) / 16)[:, None, None] * across
    ahead, behind = pattern.is_white(points + steps), pattern.is_white(points - steps)
    plain_share = np.logical_and.accumulate((ahead == ahead[0]) & (behind == behind[0])).mean(0)
    signs, half_windows = 2.0 * ahead[0] - 1, plain_share * pattern.cell / 2
    offsets = (_NEIGHBOUR_OFFSETS @ [across, along])[:, None]
    neighbours = 1.0 * pattern.is_white(points + offsets) + pattern.is_white(points - offsets) - 1
    outwards = points[:, axis] - layout.marker_origins[markers, axis] - layout.marker_size / 2
    outwards *= (np.abs(outwards) < 0.501 * layout.marker_size) & (layout.marker_count >= _SMALL_BOARD)
    axes = np.full(len(points), axis)
    return np.column_stack([points, axes, signs, half_windows, outwards, markers, neighbours.T])


@cache
def outline_points(layout: Layout) -> Floats:
    """Points (16, 3) round the pattern's outline: enough to follow it through a distorting lens."""
    corners, shares = layout.outline, np.arange(4)[:, None, None] / 4
    points = corners + shares * (np.roll(corners, -1, 0) - corners)
    return np.asarray(points).transpose(1, 0, 2).reshape(-1, 3)


@cache
def _interior_points(layout: Layout) -> Floats:
    """Points (25, 3) across the pattern, from its first marker's centre to its last's."""
    half = layout.marker_size / 2
    xs, ys = (np.linspace(half, length - half, 5) for length in layout.size)
    return np.stack(np.meshgrid(xs, ys, [0.0]), -1).reshape(-1, 3)


def visibility(lens: Lens, boards: Sequence[Board], camera_from_board: Floats) -> tuple[Floats, Floats]:
    """For boards at poses (n, 4, 4): a cell's largest size in pixels (0 if unseen), and the share in view."""
    points = poses.transform(camera_from_board, [_interior_points(board.layout) for board in boards])
    distances = np.linalg.norm(points, axis=2)
    cosines = (points @ camera_from_board[:, :3, 2:3])[..., 0] / distances
    in_view = lens.in_image(lens.project(points)) & (cosines > FRONTEND.min_view_cosine)
    cells = np.array([template_of(board).cell for board in boards])
    return cells * lens.focal * (in_view * np.sqrt(np.abs(cosines)) / distances).max(1), in_view.mean(1)


def overlap_in_image(layout: Layout, first: Floats, second: Floats) -> bool:
    """Whether two `camera_from_board` poses overlap in the image, as two real boards cannot."""
    a, b = (poses.transform(pose, layout.outline).mean(0) for pose in (first, second))
    return bool(np.linalg.norm(a - b * np.linalg.norm(a) / np.linalg.norm(b)) < min(layout.size) / 2)
