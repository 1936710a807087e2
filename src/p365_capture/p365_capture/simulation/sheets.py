"""Exact rendering of sheets: boards and covers.

A sheet's face is a grid of rectangles. Each pixel gets the exact mean of that pattern over its footprint, so
edges carry no sampling bias. `RayGrid` holds the rays of a lens and the tiles by which sheets are culled,
`Sheets` packs a scene into arrays, and `draw_sheets` runs the kernels.
"""

import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.ndimage import grey_dilation, grey_erosion

from p365_capture.simulation.scene import BEND_NODES, Cover, Placement, Scene, box_corners
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats, Ints
from p365_core.runtime.jit import inline_kernel, inner_kernel, kernel
from p365_core.sensors.lens import Lens
from p365_core.targets.board import Box, pattern_of

TILE = 16  # pixels along a tile's side
INK, PAPER = 0.03, 0.8  # the share of the light that each reflects

_LIGHT, _OPACITY, _DEPTH = range(3)  # the planes of a layer
_X, _Y = range(2)  # with _DEPTH, the planes of `hits`
_MAX_TIME_SAMPLES = 48.0
_BEND_ITERATIONS = 3  # each cuts the error by the slope times the tangent of the angle of incidence
_SAME_PLANE = 1 + 1e-6  # sheets within this ratio of depths are coplanar, and the later one lies on top


@dataclass(frozen=True, eq=False)
class RayGrid:
    """A canvas of whole tiles, on which the image starts at (`border`, `border`).

    `corners` (3, rows + 1, cols + 1) are unit rays, NaN where the lens has none. A row of `tiles`
    (rows, cols, 5) holds the axis of a cone round the tile, the cone's angle, and a pixel's angle.
    """

    corners: Floats
    tiles: Floats
    border: int

    @property
    def shape(self) -> tuple[int, int]:
        """The canvas's (rows, columns)."""
        return self.corners.shape[1] - 1, self.corners.shape[2] - 1


@lru_cache(maxsize=4)
def ray_grid(lens: Lens, border: int) -> RayGrid:
    """The rays of a lens, on a canvas with `border` extra pixels all round.

    The border lets blur draw on what lies just outside the image, as at a 360 image's seam.
    """
    across, down = (-(-(side + 2 * border) // TILE) for side in lens.known_size)
    us, vs = (np.arange(count * TILE + 1) - border - 0.5 for count in (across, down))
    corners, tiles = np.empty((3, len(vs), len(us)), np.float32), np.empty((down, across, 5))

    def fill(row: int) -> None:
        strip = slice(row * TILE, (row + 1) * TILE + 1)
        rays = lens.unproject(np.stack(np.meshgrid(us, vs[strip]), -1))
        corners[:, strip] = np.moveaxis(rays, -1, 0)
        tiles[row] = _tile_cones(corners[:, strip])

    with ThreadPoolExecutor(2) as threads:
        list(threads.map(fill, range(down)))
    return RayGrid(corners, tiles, border)


def _tile_cones(strip: Floats) -> Floats:
    """A row of `RayGrid.tiles`, from the corner rays (3, TILE + 1, columns + 1) of that row."""
    windows = np.lib.stride_tricks.sliding_window_view(strip, TILE + 1, axis=2)[:, :, ::TILE]
    rays = np.ascontiguousarray(windows.transpose(0, 2, 1, 3))  # axis, tile, row, column
    axes = np.nansum(rays, axis=(2, 3))
    axes /= np.maximum(np.linalg.norm(axes, axis=0), 1e-9)
    middle = TILE // 2
    steps = (
        _longest(np.diff(rays[:, :, :, middle : middle + 2], axis=3)),
        _longest(np.diff(rays[:, :, middle : middle + 2], axis=2)),
    )
    # Near a 360 image's poles pixels are slivers, far finer than anything that they show.
    pixel = np.fmax(np.fmin(*steps), np.fmax(*steps) / 3)
    cone = 2 * np.arcsin(np.minimum(_longest(rays - axes[:, :, None, None]) / 2, 1))
    return np.column_stack([axes.T, cone, np.where(np.isnan(pixel), cone, pixel)])


def _longest(vectors: Floats) -> Floats:
    """The greatest length in each tile, passing over NaN."""
    return np.asarray(np.sqrt(np.fmax.reduce(np.einsum("k...,k...", vectors, vectors), axis=(1, 2))))


@dataclass(frozen=True, eq=False)
class _Face:
    """A grid of rectangles: its lines `xs` and `ys` in metres, and each cell's reflectance."""

    xs: Floats
    ys: Floats
    shades: Floats


class Sheets:
    """The placements, then the covers. Sheet `k` has its front at face `2k` and its back at `2k + 1`.

    `tables` holds each face's grid lines (faces, 2, n + 1), and its cells' light and opacity
    (faces, n, n). The outermost cells are empty and reach to infinity. Last come the faces' outlines
    (faces, 4) and their `Placement.bend`, which has no nodes if every sheet is flat.
    """

    def __init__(self, scene: Scene) -> None:
        self.world_from_sheet = np.reshape(
            [p.world_from_board for p in scene.placements] + [c.world_from_cover for c in scene.covers],
            (-1, 4, 4),
        ).astype(float)
        items: list[Placement | Cover] = [*scene.placements, *scene.covers]
        self.spans = np.reshape([(item.start, item.stop) for item in items], (-1, 2))
        boxes = [scene.paper(p.board) for p in scene.placements] + [(0, 0, *c.size) for c in scene.covers]
        self.corners = np.reshape([box_corners(box) for box in boxes], (-1, 4, 3))
        faces = [_faces(scene, item, box) for item, box in zip(items, boxes, strict=True)]
        bent = {k: each.bend for k, each in enumerate(scene.placements) if each.bend is not None}
        bends = np.zeros((len(items), *(BEND_NODES * bool(bent),) * 2))
        for sheet, bend in bent.items():
            bends[sheet] = bend
        outlines = np.array(boxes, float).reshape(-1, 4).repeat(2, 0)
        self.tables = *_pack([face for pair in faces for face in pair]), outlines, bends.repeat(2, 0)

    def view(self, world_from_camera: Floats, time: float) -> tuple[Ints, Floats, Floats, Floats]:
        """The sheets that exist at `time`, for `world_from_camera` (knots, 4, 4) through one exposure.

        Returns, for each of them: the visible face (n,), `sheet_from_camera` at the knots (n, knots, 4, 4),
        the inward normals (n, 4, 3) of the pyramid from the camera to its outline at mid-exposure, and the
        angle (n,) through which it moves in the camera's frame.
        """
        present = np.flatnonzero((self.spans[:, 0] <= time) & (time < self.spans[:, 1]))
        paths = poses.invert(self.world_from_sheet[present])[:, None] @ world_from_camera
        middle, corners = len(world_from_camera) // 2, self.corners[present]
        camera_centres = paths[:, middle, :3, 3]
        nearest = np.clip(camera_centres, corners[:, 0], corners[:, 2])
        points = np.concatenate([corners, nearest[:, None]], axis=1)
        directions = _unit(poses.transform(poses.invert(paths), points[:, None]))
        sweeps = np.linalg.norm(np.diff(directions, axis=1), axis=-1).sum(1).max(1)
        outline, behind = directions[:, middle, :4], camera_centres[:, 2] > 0
        sides = (
            _unit(np.cross(outline, np.roll(outline, -1, axis=1))) * np.where(behind, -1, 1)[:, None, None]
        )
        return 2 * present + behind, np.ascontiguousarray(paths), np.ascontiguousarray(sides), sweeps


def _unit(vectors: Floats) -> Floats:
    return np.asarray(vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-12))


def _faces(scene: Scene, item: Placement | Cover, box: Box) -> tuple[_Face, _Face]:
    """The front and the back of a board or a cover."""
    xs, ys = np.array(box[0::2], float), np.array(box[1::2], float)
    if isinstance(item, Cover):
        # Light of exactly 0 marks empty space.
        plain = _Face(xs, ys, np.array([[max(item.shade, 1e-6)]]))
        return plain, plain
    pattern = pattern_of(item.board)
    printed = _Face(
        np.concatenate([xs[:1], np.clip(pattern.xs * scene.print_scale, *xs), xs[1:]]),
        np.concatenate([ys[:1], np.clip(pattern.ys * scene.print_scale, *ys), ys[1:]]),
        np.pad(np.where(pattern.white, PAPER, INK), 1, constant_values=PAPER),
    )
    return _with_spread_ink(printed, scene.ink_spread), _Face(xs, ys, np.array([[PAPER]]))


def _with_spread_ink(face: _Face, spread: float) -> _Face:
    """Each inner line becomes a strip, as dark as its darkest neighbour (lightest, if `spread` < 0)."""
    if not spread:
        return face
    xs, ys = (
        np.sort(
            [lines[0], *np.add.outer(lines[1:-1], [-spread, spread]).clip(*lines[[0, -1]]).flat, lines[-1]]
        )
        for lines in (face.xs, face.ys)
    )
    shades = np.full(np.multiply(face.shades.shape, 2) - 1, PAPER if spread > 0 else INK)
    shades[::2, ::2] = face.shades
    return _Face(xs, ys, (grey_erosion if spread > 0 else grey_dilation)(shades, 3))


def _pack(faces: list[_Face]) -> tuple[Floats, Floats, Floats]:
    side = max((max(face.shades.shape) for face in faces), default=0) + 2
    lines, light = np.full((len(faces), 2, side + 1), np.inf), np.zeros((len(faces), side, side))
    lines[:, :, 0] = -np.inf
    for index, face in enumerate(faces):
        rows, cols = face.shades.shape
        lines[index, 0, 1 : cols + 2], lines[index, 1, 1 : rows + 2] = face.xs, face.ys
        light[index, 1 : rows + 1, 1 : cols + 1] = face.shades
    return lines, light, (light > 0).astype(float)


@inline_kernel
def _mean_ramp(a: float, b: float) -> float:
    """The mean of max(x, 0) for x from a to b."""
    low, high = min(a, b), max(a, b)
    if low >= 0:
        return (a + b) / 2
    return high * high / (2 * (high - low)) if high > 0 else 0.0


@inner_kernel
def _footprint_mean(
    hits: Floats, i: int, j: int, lines: Floats, table: Floats, cells: tuple[int, int, int, int]
) -> float:
    """The mean of `table` over pixel (i, j)'s quadrilateral, which lies within `cells`.

    By Green's theorem, the integral over the area is that of the table's running sum in x round the edge.
    """
    left, top, right, bottom = cells
    total, area = 0.0, 0.0
    origin = hits[_X, i, j]
    x0, y0 = hits[_X, i + 1, j] - origin, hits[_Y, i + 1, j]
    for corner in range(4):
        down, across = i + corner // 2, j + (corner + 1) // 2 % 2
        x1, y1 = hits[_X, down, across] - origin, hits[_Y, down, across]
        slope = (x1 - x0) / (y1 - y0)
        for row in range(top, bottom + 1):
            ya = min(max(y0, lines[_Y, row]), lines[_Y, row + 1])
            yb = min(max(y1, lines[_Y, row]), lines[_Y, row + 1])
            if ya != yb:
                xa, xb = x0 + (ya - y0) * slope, x0 + (yb - y0) * slope
                running = table[row, left] * (xa + xb) / 2
                for col in range(left + 1, right + 1):
                    line = lines[_X, col] - origin
                    running += (table[row, col] - table[row, col - 1]) * _mean_ramp(xa - line, xb - line)
                total += running * (yb - ya)
        area += (x0 + x1) / 2 * (y1 - y0)
        x0, y0 = x1, y1
    return total / area if area != 0 else float(table[top, left])


@inline_kernel
def _interpolate(path: Floats, fraction: float, pose: Floats) -> None:
    """Fill `pose` (3, 4) linearly from the poses of `path`, at a fraction of its length."""
    position = fraction * (len(path) - 1)
    knot = min(int(position), len(path) - 2)
    for i in range(3):
        for j in range(4):
            pose[i, j] = path[knot, i, j] + (position - knot) * (path[knot + 1, i, j] - path[knot, i, j])


@inline_kernel
def _height(outline: Floats, bend: Floats, x: float, y: float) -> float:
    """A bent sheet's z at (x, y), which stays level beyond its outline."""
    last = len(bend) - 1
    across = min(max((x - outline[0]) / (outline[2] - outline[0]), 0.0), 1 - 1e-9) * last
    down = min(max((y - outline[1]) / (outline[3] - outline[1]), 0.0), 1 - 1e-9) * last
    col, row = int(across), int(down)
    upper = bend[row, col] + (across - col) * (bend[row, col + 1] - bend[row, col])
    lower = bend[row + 1, col] + (across - col) * (bend[row + 1, col + 1] - bend[row + 1, col])
    return float(upper + (down - row) * (lower - upper))


@inner_kernel
def _follow_bend(hits: Floats, i: int, pose: Floats, outline: Floats, bend: Floats) -> None:
    """Slide row `i` of the hits along their rays, from the sheet's plane to its bent surface."""
    for j in range(TILE + 1):
        if 0 < hits[_DEPTH, i, j] < 1e6:
            x, y, share = hits[_X, i, j] - pose[0, 3], hits[_Y, i, j] - pose[1, 3], 1.0
            for _ in range(_BEND_ITERATIONS):
                share = 1 - _height(outline, bend, hits[_X, i, j], hits[_Y, i, j]) / pose[2, 3]
                hits[_X, i, j], hits[_Y, i, j] = pose[0, 3] + share * x, pose[1, 3] + share * y
            hits[_DEPTH, i, j] *= share


@inner_kernel
def _cast(
    rays: Floats,
    corner: tuple[int, int],
    path: Floats,
    exposure_time: tuple[float, float],
    face: tuple[Floats, Floats, Floats],
    outputs: tuple[Floats, Floats, Ints],
) -> None:
    """Intersect a tile's corner rays with a `face`: its grid lines, its outline and its bend.

    `outputs` are a scratch pose, `hits` for x, y and distance, and `cells` for the column and row of the
    face's grid; the column is -1 where a ray misses the plane. `exposure_time` is the fraction of `path` at
    which the first row of corners is exposed, and how much later each next row is.
    """
    (top, left), (lines, outline, bend), (pose, hits, cells) = corner, face, outputs
    col, row = 0, 0
    for i in range(TILE + 1):
        if i == 0 or exposure_time[1] != 0:
            _interpolate(path, exposure_time[0] + i * exposure_time[1], pose)
        for j in range(TILE + 1):
            x, y, z = rays[0, top + i, left + j], rays[1, top + i, left + j], rays[2, top + i, left + j]
            distance = -pose[2, 3] / (pose[2, 0] * x + pose[2, 1] * y + pose[2, 2] * z)
            hits[_X, i, j] = pose[0, 3] + distance * (pose[0, 0] * x + pose[0, 1] * y + pose[0, 2] * z)
            hits[_Y, i, j] = pose[1, 3] + distance * (pose[1, 0] * x + pose[1, 1] * y + pose[1, 2] * z)
            hits[_DEPTH, i, j] = distance
        if len(bend):
            _follow_bend(hits, i, pose, outline, bend)
        for j in range(TILE + 1):
            while hits[_X, i, j] < lines[_X, col]:
                col -= 1
            while hits[_X, i, j] > lines[_X, col + 1]:
                col += 1
            while hits[_Y, i, j] < lines[_Y, row]:
                row -= 1
            while hits[_Y, i, j] > lines[_Y, row + 1]:
                row += 1
            cells[_X, i, j], cells[_Y, i, j] = col if 0 < hits[_DEPTH, i, j] < 1e6 else -1, row


@inline_kernel
def _extent(a: int, b: int, c: int, d: int) -> tuple[int, int]:
    return min(min(a, b), min(c, d)), max(max(a, b), max(c, d))


@inline_kernel
def _is_uniform(table: Floats, cells: tuple[int, int, int, int]) -> bool:
    left, top, right, bottom = cells
    for row in range(top, bottom + 1):
        for col in range(left, right + 1):
            if table[row, col] != table[top, left]:
                return False
    return True


@inner_kernel
def _add_sheet(
    hits: Floats, cells: Ints, lines: Floats, light: Floats, opacity: Floats, layer: Floats
) -> None:
    """Composite a sheet over or under `layer`, whose light is premultiplied by its opacity."""
    cols, rows = cells[_X], cells[_Y]
    for i in range(TILE):
        for j in range(TILE):
            left, right = _extent(cols[i, j], cols[i, j + 1], cols[i + 1, j], cols[i + 1, j + 1])
            top, bottom = _extent(rows[i, j], rows[i, j + 1], rows[i + 1, j], rows[i + 1, j + 1])
            if left < 0:
                continue
            span = (left, top, right, bottom)
            shade, covered = float(light[top, left]), float(opacity[top, left])
            if not _is_uniform(light, span):
                shade = _footprint_mean(hits, i, j, lines, light, span)
                if covered * opacity[bottom, right] == 0:
                    covered = _footprint_mean(hits, i, j, lines, opacity, span)
            if covered < 1e-9:
                continue
            if layer[_OPACITY, i, j] == 0 or hits[_DEPTH, i, j] < layer[_DEPTH, i, j] * _SAME_PLANE:
                layer[_LIGHT, i, j] = shade + (1 - covered) * layer[_LIGHT, i, j]
                layer[_DEPTH, i, j] = hits[_DEPTH, i, j]
            else:
                layer[_LIGHT, i, j] += shade * (1 - layer[_OPACITY, i, j])
            layer[_OPACITY, i, j] += covered * (1 - layer[_OPACITY, i, j])


@inline_kernel
def _may_be_visible(tile: Floats, sides: Floats, sweep: float) -> bool:
    """Whether a tile's cone may meet a sheet's pyramid, widened by the angle that the sheet sweeps."""
    for k in range(len(sides)):
        inwards = sides[k, 0] * tile[0] + sides[k, 1] * tile[1] + sides[k, 2] * tile[2]
        if not inwards > -(tile[3] + sweep):
            return False
    return True


@inline_kernel
def _clear(layer: Floats) -> None:
    for i in range(TILE):
        for j in range(TILE):
            layer[_LIGHT, i, j], layer[_OPACITY, i, j] = 0.0, 0.0


@inline_kernel
def _accumulate(total: Floats, layer: Floats, weight: float) -> None:
    for i in range(TILE):
        for j in range(TILE):
            total[_LIGHT, i, j] += weight * layer[_LIGHT, i, j]
            total[_OPACITY, i, j] += weight * layer[_OPACITY, i, j]


@inline_kernel
def _blend(canvas: Floats, top: int, left: int, layer: Floats) -> None:
    for i in range(TILE):
        for j in range(TILE):
            behind = canvas[top + i, left + j]
            canvas[top + i, left + j] = layer[_LIGHT, i, j] + (1 - layer[_OPACITY, i, j]) * behind


def draw_sheets(
    canvas: Floats,
    grid: RayGrid,
    rows: tuple[int, int],
    tables: tuple[Floats, ...],
    view: tuple[Ints, Floats, Floats, Floats],
    timing: tuple[float, float, float],
) -> None:
    """Draw the sheets over `rows` of the canvas, which are whole tiles.

    `tables` and `view` come from `Sheets`, and `timing` from the rows' `render.ExposureWindow`.
    """
    # Allocated here because a kernel that makes arrays takes seconds longer to compile.
    indices = np.empty(len(view[0]), np.int64), np.empty((2, TILE + 1, TILE + 1), np.int64)
    scratch = np.empty((3, TILE + 1, TILE + 1)), np.empty((3, 4)), *np.empty((2, 3, TILE, TILE))
    tile_rows = rows[0] // TILE, rows[1] // TILE
    _draw_tiles(canvas, grid.corners, grid.tiles, tile_rows, tables, view, timing, (*indices, *scratch))


@kernel
def _draw_tiles(
    canvas: Floats,
    rays: Floats,
    tiles: Floats,
    rows: tuple[int, int],
    tables: tuple[Floats, ...],
    view: tuple[Ints, Floats, Floats, Floats],
    timing: tuple[float, float, float],
    scratch: tuple[Floats, ...],
) -> None:
    """Draw each tile, with one time sample for each pixel that its fastest sheet moves."""
    (lines, light, opacity, outlines, bends), (faces, paths, sides, sweeps) = tables, view
    candidates, cells, hits, pose, layer, total = scratch
    first, per_row, exposure = timing
    for row in range(rows[0], rows[1]):
        opens = first + (row - rows[0]) * TILE * per_row
        for col in range(tiles.shape[1]):
            count, sweep = 0, 0.0
            for k in range(len(faces)):
                if _may_be_visible(tiles[row, col], sides[k], sweeps[k]):
                    candidates[count], count, sweep = k, count + 1, max(sweep, sweeps[k])
            if count == 0:
                continue
            samples = max(math.ceil(min(exposure * sweep / tiles[row, col, 4], _MAX_TIME_SAMPLES)), 1)
            _clear(total)
            for sample in range(samples):
                _clear(layer)
                exposure_time = opens + exposure * (sample + 0.5) / samples, per_row
                for k in range(count):
                    face = faces[candidates[k]]
                    corner, shape = (row * TILE, col * TILE), (lines[face], outlines[face], bends[face])
                    _cast(rays, corner, paths[candidates[k]], exposure_time, shape, (pose, hits, cells))
                    _add_sheet(hits, cells, lines[face], light[face], opacity[face], layer)
                _accumulate(total, layer, 1 / samples)
            _blend(canvas, row * TILE, col * TILE, total)
