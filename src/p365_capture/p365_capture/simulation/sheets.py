"""The rays through the corners of a lens's pixels, and the tiles by which boards are culled.

MERGED: A scene's boards and covers as flat sheets, in the arrays that `coverage.draw_sheets` takes.

MERGED: Kernels that draw flat sheets of rectangles, each pixel as the exact mean over its footprint.
"""

import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from p365_capture.simulation.scene import Cover, Placement, Scene, box_corners
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats, Ints
from p365_core.runtime.jit import inline_kernel, inner_kernel, kernel
from p365_core.sensors.lens import Lens
from p365_core.targets.pattern import Box, pattern_of

TILE = 16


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
        return self.corners.shape[1] - 1, self.corners.shape[2] - 1


@lru_cache(maxsize=4)
def ray_grid(lens: Lens, border: int) -> RayGrid:
    """The border lets blur draw on what lies just outside the image, as at a 360 image's seam."""
    across, down = (-(-(side + 2 * border) // TILE) for side in lens.known_size)
    us, vs = (np.arange(count * TILE + 1) - border - 0.5 for count in (across, down))
    corners, tiles = np.empty((3, len(vs), len(us)), np.float32), np.empty((down, across, 5))

    def fill(row: int) -> None:
        strip = slice(row * TILE, (row + 1) * TILE + 1)
        rays = lens.unproject(np.stack(np.meshgrid(us, vs[strip]), -1))
        corners[:, strip] = np.moveaxis(rays, -1, 0)
        tiles[row] = _describe_tiles(corners[:, strip])

    with ThreadPoolExecutor(2) as threads:
        list(threads.map(fill, range(down)))
    return RayGrid(corners, tiles, border)


def _describe_tiles(strip: Floats) -> Floats:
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


INK, PAPER = 0.03, 0.8  # the share of the light that each reflects


@dataclass(frozen=True, eq=False)
class _Face:
    xs: Floats
    ys: Floats
    shades: Floats


class Sheets:
    """The placements, then the covers. Sheet `k` has its front at face `2k` and its back at `2k + 1`.

    `tables` holds each face's grid lines (faces, 2, n + 1), and its cells' light and opacity
    (faces, n, n). The outermost cells are empty and reach to infinity.
    """

    def __init__(self, scene: Scene) -> None:
        self.world_from_sheet = np.reshape(
            [p.world_from_board for p in scene.placements] + [c.world_from_cover for c in scene.covers],
            (-1, 4, 4),
        ).astype(float)
        things: list[Placement | Cover] = [*scene.placements, *scene.covers]
        self.spans = np.reshape([(thing.start, thing.stop) for thing in things], (-1, 2))
        boxes = [scene.paper(p.board) for p in scene.placements] + [(0, 0, *c.size) for c in scene.covers]
        self.corners = np.reshape([box_corners(box) for box in boxes], (-1, 4, 3))
        faces = [_faces(scene, thing, box) for thing, box in zip(things, boxes, strict=True)]
        self.tables = _pack([face for pair in faces for face in pair])

    def view(self, world_from_camera: Floats, time: float) -> tuple[Ints, Floats, Floats, Floats]:
        """The sheets that exist at `time`, for a camera's poses (knots, 4, 4) through one exposure.

        For each: the face that shows, `sheet_from_camera` at the knots, the inward normals of the pyramid
        from the camera to its outline at mid-exposure, and the angle through which it moves.
        """
        present = np.flatnonzero((self.spans[:, 0] <= time) & (time < self.spans[:, 1]))
        paths = poses.invert(self.world_from_sheet[present])[:, None] @ world_from_camera
        middle, corners = len(world_from_camera) // 2, self.corners[present]
        eyes = paths[:, middle, :3, 3]
        nearest = np.clip(eyes, corners[:, 0], corners[:, 2])
        points = np.concatenate([corners, nearest[:, None]], axis=1)
        directions = _unit(poses.transform(poses.invert(paths), points[:, None]))
        sweeps = np.linalg.norm(np.diff(directions, axis=1), axis=-1).sum(1).max(1)
        outline, behind = directions[:, middle, :4], eyes[:, 2] > 0
        sides = (
            _unit(np.cross(outline, np.roll(outline, -1, axis=1))) * np.where(behind, -1, 1)[:, None, None]
        )
        return 2 * present + behind, np.ascontiguousarray(paths), np.ascontiguousarray(sides), sweeps


def _unit(vectors: Floats) -> Floats:
    return np.asarray(vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-12))


def _faces(scene: Scene, thing: Placement | Cover, box: Box) -> tuple[_Face, _Face]:
    xs, ys = np.array(box[0::2], float), np.array(box[1::2], float)
    if isinstance(thing, Cover):
        # Light of exactly 0 marks empty space.
        plain = _Face(xs, ys, np.array([[max(thing.shade, 1e-6)]]))
        return plain, plain
    pattern = pattern_of(thing.board)
    printed = _Face(
        np.concatenate([xs[:1], np.clip(pattern.xs * scene.print_scale, *xs), xs[1:]]),
        np.concatenate([ys[:1], np.clip(pattern.ys * scene.print_scale, *ys), ys[1:]]),
        np.pad(np.where(pattern.white, PAPER, INK), 1, constant_values=PAPER),
    )
    return printed, _Face(xs, ys, np.array([[PAPER]]))


def _pack(faces: list[_Face]) -> tuple[Floats, Floats, Floats]:
    side = max((max(face.shades.shape) for face in faces), default=0) + 2
    lines, light = np.full((len(faces), 2, side + 1), np.inf), np.zeros((len(faces), side, side))
    lines[:, :, 0] = -np.inf
    for index, face in enumerate(faces):
        rows, cols = face.shades.shape
        lines[index, 0, 1 : cols + 2], lines[index, 1, 1 : rows + 2] = face.xs, face.ys
        light[index, 1 : rows + 1, 1 : cols + 1] = face.shades
    return lines, light, (light > 0).astype(float)


LIGHT, OPACITY, DEPTH = range(3)
_X, _Y = range(2)
_MOST_SAMPLES = 48.0
_SAME_PLANE = 1 + 1e-6


@inline_kernel
def _mean_ramp(a: float, b: float) -> float:
    """The mean of max(x, 0) for x from a to b."""
    low, high = min(a, b), max(a, b)
    if low >= 0:
        return (a + b) / 2
    return high * high / (2 * (high - low)) if high > 0 else 0.0


@inner_kernel
def _mean_over(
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
def _interpolate(path: Floats, share: float, pose: Floats) -> None:
    at = share * (len(path) - 1)
    knot = min(int(at), len(path) - 2)
    for i in range(3):
        for j in range(4):
            pose[i, j] = path[knot, i, j] + (at - knot) * (path[knot + 1, i, j] - path[knot, i, j])


@inner_kernel
def _cast(
    rays: Floats,
    corner: tuple[int, int],
    path: Floats,
    when: tuple[float, float],
    lines: Floats,
    found: tuple[Floats, Floats, Ints],
) -> None:
    """Where a tile's corner rays meet the sheet: x, y and distance, and the cell's column and row.

    `when` is how far along `path` the first row of corners is seen, and how much further each next one.
    """
    (top, left), (pose, hits, cells) = corner, found
    col, row = 0, 0
    for i in range(TILE + 1):
        if i == 0 or when[1] != 0:
            _interpolate(path, when[0] + i * when[1], pose)
        for j in range(TILE + 1):
            x, y, z = rays[0, top + i, left + j], rays[1, top + i, left + j], rays[2, top + i, left + j]
            distance = -pose[2, 3] / (pose[2, 0] * x + pose[2, 1] * y + pose[2, 2] * z)
            hits[_X, i, j] = pose[0, 3] + distance * (pose[0, 0] * x + pose[0, 1] * y + pose[0, 2] * z)
            hits[_Y, i, j] = pose[1, 3] + distance * (pose[1, 0] * x + pose[1, 1] * y + pose[1, 2] * z)
            hits[DEPTH, i, j] = distance
        for j in range(TILE + 1):
            while hits[_X, i, j] < lines[_X, col]:
                col -= 1
            while hits[_X, i, j] > lines[_X, col + 1]:
                col += 1
            while hits[_Y, i, j] < lines[_Y, row]:
                row -= 1
            while hits[_Y, i, j] > lines[_Y, row + 1]:
                row += 1
            cells[_X, i, j], cells[_Y, i, j] = col if 0 < hits[DEPTH, i, j] < 1e6 else -1, row


@inline_kernel
def _span(a: int, b: int, c: int, d: int) -> tuple[int, int]:
    return min(min(a, b), min(c, d)), max(max(a, b), max(c, d))


@inline_kernel
def _is_plain(table: Floats, cells: tuple[int, int, int, int]) -> bool:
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
    """Put the sheet over or under what `layer` holds, whose light is already multiplied by its opacity."""
    cols, rows = cells[_X], cells[_Y]
    for i in range(TILE):
        for j in range(TILE):
            left, right = _span(cols[i, j], cols[i, j + 1], cols[i + 1, j], cols[i + 1, j + 1])
            top, bottom = _span(rows[i, j], rows[i, j + 1], rows[i + 1, j], rows[i + 1, j + 1])
            if left < 0:
                continue
            span = (left, top, right, bottom)
            shade, covered = float(light[top, left]), float(opacity[top, left])
            if not _is_plain(light, span):
                shade = _mean_over(hits, i, j, lines, light, span)
                if covered * opacity[bottom, right] == 0:
                    covered = _mean_over(hits, i, j, lines, opacity, span)
            if covered < 1e-9:
                continue
            if layer[OPACITY, i, j] == 0 or hits[DEPTH, i, j] < layer[DEPTH, i, j] * _SAME_PLANE:
                layer[LIGHT, i, j] = shade + (1 - covered) * layer[LIGHT, i, j]
                layer[DEPTH, i, j] = hits[DEPTH, i, j]
            else:
                layer[LIGHT, i, j] += shade * (1 - layer[OPACITY, i, j])
            layer[OPACITY, i, j] += covered * (1 - layer[OPACITY, i, j])


@inline_kernel
def _may_show(tile: Floats, sides: Floats, sweep: float) -> bool:
    for k in range(len(sides)):
        inwards = sides[k, 0] * tile[0] + sides[k, 1] * tile[1] + sides[k, 2] * tile[2]
        if not inwards > -(tile[3] + sweep):
            return False
    return True


@inline_kernel
def _clear(layer: Floats) -> None:
    for i in range(TILE):
        for j in range(TILE):
            layer[LIGHT, i, j], layer[OPACITY, i, j] = 0.0, 0.0


@inline_kernel
def _accumulate(total: Floats, layer: Floats, weight: float) -> None:
    for i in range(TILE):
        for j in range(TILE):
            total[LIGHT, i, j] += weight * layer[LIGHT, i, j]
            total[OPACITY, i, j] += weight * layer[OPACITY, i, j]


@inline_kernel
def _blend(canvas: Floats, top: int, left: int, layer: Floats) -> None:
    for i in range(TILE):
        for j in range(TILE):
            behind = canvas[top + i, left + j]
            canvas[top + i, left + j] = layer[LIGHT, i, j] + (1 - layer[OPACITY, i, j]) * behind


def draw_sheets(
    canvas: Floats,
    grid: RayGrid,
    rows: tuple[int, int],
    tables: tuple[Floats, Floats, Floats],
    view: tuple[Ints, Floats, Floats, Floats],
    timing: tuple[float, float, float],
) -> None:
    """Draw over the canvas's `rows`, which are whole tiles.

    `tables` and `view` come from `Sheets`, and `timing` from the rows' `shutter.Window`.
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
    tables: tuple[Floats, Floats, Floats],
    view: tuple[Ints, Floats, Floats, Floats],
    timing: tuple[float, float, float],
    scratch: tuple[Floats, ...],
) -> None:
    """A tile takes one time sample for each pixel that its fastest sheet moves."""
    (lines, light, opacity), (faces, paths, sides, sweeps) = tables, view
    shown, cells, hits, pose, layer, total = scratch
    first, per_row, exposure = timing
    for row in range(rows[0], rows[1]):
        opens = first + (row - rows[0]) * TILE * per_row
        for col in range(tiles.shape[1]):
            count, sweep = 0, 0.0
            for k in range(len(faces)):
                if _may_show(tiles[row, col], sides[k], sweeps[k]):
                    shown[count], count, sweep = k, count + 1, max(sweep, sweeps[k])
            if count == 0:
                continue
            samples = max(math.ceil(min(exposure * sweep / tiles[row, col, 4], _MOST_SAMPLES)), 1)
            _clear(total)
            for sample in range(samples):
                _clear(layer)
                when = opens + exposure * (sample + 0.5) / samples, per_row
                for k in range(count):
                    face = faces[shown[k]]
                    corner = row * TILE, col * TILE
                    _cast(rays, corner, paths[shown[k]], when, lines[face], (pose, hits, cells))
                    _add_sheet(hits, cells, lines[face], light[face], opacity[face], layer)
                _accumulate(total, layer, 1 / samples)
            _blend(canvas, row * TILE, col * TILE, total)
