"""Kernels that draw flat sheets of rectangles, each pixel as the exact mean over its footprint."""

import math

import numpy as np

from p365_capture.simulation.rays import TILE, RayGrid
from p365_core.geometry.arrays import Floats, Ints
from p365_core.runtime.jit import inline_kernel, inner_kernel, kernel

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
