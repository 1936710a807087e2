"""Aligns a board's whole printed pattern with the image.

Besides the pose, the fit has a mid-grey per marker, which absorbs lighting and the white bleed that
pulls marker corners inwards, and per axis the share that blur mixes in from each neighbouring cell.
The edges are then pooled on a small grid, so that a sighting is small whatever the board.
"""

import math
from dataclasses import dataclass

import numpy as np

from p365_core.arrays import Floats, Image
from p365_core.jit import inner_kernel, kernel
from p365_gt.pnp.algebra import add_outer, fill, retract, robust, solve
from p365_gt.tracking import sampling
from p365_gt.tracking.sampling import (
    CONTRAST,
    ERROR,
    GREY,
    LEVEL,
    READ,
    SLOPE,
    WEIGHT,
    edge_geometry,
    measure_edges,
    read_markers,
)
from p365_gt.tracking.template import AXIS, MARKER, NEIGHBOUR_COUNT, NEIGHBOURS, Template, X, Y

_PER_AXIS = 1 + NEIGHBOUR_COUNT
_UNKNOWNS = 6 + 2 * _PER_AXIS
_RIDGE = 0.05  # (noise / typical share of a neighbour)^2, in units of a marker's contrast
_GRID = 4
_WIDE, _NARROW = 12.0, 3.5  # half-windows in pixels: to catch an edge, and to measure it
_SETTLED = 0.2  # px RMS; a step this small is exact to a hundredth of itself


@dataclass(frozen=True, eq=False)
class Aligned:
    """`edges` are rows of board x, y, pixel u, v and a weighted normal. Lengths are in pixels.

    `scatter` is the RMS of single edges about their pools, and `noise` what that implies for a pool.
    `root` (6, 6) takes a twist of the board to what it changes in the image, in units of the contrast.
    """

    camera_from_board: Floats
    edges: Floats
    markers: int
    scatter: float
    noise: float
    root: Floats


@inner_kernel
def _design_row(edge: Floats, measured: Floats, row: Floats) -> None:
    first = 6 + _PER_AXIS * int(edge[AXIS])
    for k in range(6):
        row[k] = measured[SLOPE] * measured[k]
    for k in range(6, _UNKNOWNS):
        row[k] = 0.0
    row[first] = 1.0
    for k in range(NEIGHBOUR_COUNT):
        row[first + 1 + k] = edge[NEIGHBOURS + k]
    row[_UNKNOWNS] = measured[LEVEL]


@inner_kernel
def _normalise(edges: Floats, measured: Floats, markers: Floats) -> None:
    """Keep the edges of markers that were read, in units of their marker's contrast."""
    for i in range(len(edges)):
        marker = int(edges[i, MARKER])
        measured[i, WEIGHT] *= markers[marker, READ]
        if measured[i, WEIGHT] > 0:
            measured[i, LEVEL] = (measured[i, LEVEL] - markers[marker, GREY]) / markers[marker, CONTRAST]
            measured[i, SLOPE] /= markers[marker, CONTRAST]


@inner_kernel
def _fit(
    edges: Floats, measured: Floats, means: Floats, normal: Floats, row: Floats, step: Floats
) -> tuple[float, float, float]:
    """Weighted least squares, with each marker's grey eliminated. Sets each edge's `ERROR` and reweighs it.

    Returns, in pixels, the RMS movement and the RMS error, and the largest fall in an edge's weight.
    """
    fill(normal, 0.0)
    fill(means, 0.0)
    for i in range(len(edges)):
        if measured[i, WEIGHT] > 0:
            _design_row(edges[i], measured[i], row)
            add_outer(normal, row, measured[i, WEIGHT])
            marker = int(edges[i, MARKER])
            means[marker, _UNKNOWNS + 1] += measured[i, WEIGHT]
            for k in range(_UNKNOWNS + 1):
                means[marker, k] += measured[i, WEIGHT] * row[k]
    for marker in range(len(means)):
        if means[marker, _UNKNOWNS + 1] > 0:
            for k in range(_UNKNOWNS + 1):
                row[k] = means[marker, k] = means[marker, k] / means[marker, _UNKNOWNS + 1]
            add_outer(normal, row, -means[marker, _UNKNOWNS + 1])
    for k in range(6, _UNKNOWNS):
        normal[k, k] += _RIDGE
    solve(normal, step)
    for marker in range(len(means)):
        for k in range(_UNKNOWNS):
            means[marker, _UNKNOWNS] += means[marker, k] * step[k]
    count, absolute, squares, moved, steepness = 0.0, 0.0, 0.0, 0.0, 1e-12
    for i in range(len(edges)):
        weight = measured[i, WEIGHT]
        if weight > 0:
            _design_row(edges[i], measured[i], row)
            shift, error = 0.0, row[_UNKNOWNS] - means[int(edges[i, MARKER]), _UNKNOWNS]
            for k in range(6):
                shift += row[k] * step[k]
            for k in range(6, _UNKNOWNS):
                error += row[k] * step[k]
            measured[i, ERROR] = error = error + shift
            count, absolute, squares = (
                count + weight,
                absolute + weight * abs(error),
                squares + weight * error**2,
            )
            moved, steepness = moved + weight * shift**2, steepness + weight * measured[i, SLOPE] ** 2
    knee, fall = (4 * absolute / count) ** 2 + 1e-8, 0.0
    for i in range(len(edges)):
        if measured[i, WEIGHT] > 0:
            weight = robust(measured[i, ERROR] ** 2, knee)[1] ** 2
            fall, measured[i, WEIGHT] = max(fall, measured[i, WEIGHT] - weight), weight
    return math.sqrt(moved / steepness), math.sqrt(squares / steepness), fall


@kernel
def _pool(
    lens: Floats, pose: Floats, edges: Floats, measured: Floats, pooled: Floats
) -> tuple[int, float, float]:
    """Average the edges by axis on a grid over the part in use. Returns the pools' count, scatter and noise."""
    left, right, top, bottom = math.inf, -math.inf, math.inf, -math.inf
    for i in range(len(edges)):
        if measured[i, WEIGHT] > 0:
            left, right = min(left, edges[i, X]), max(right, edges[i, X] + 1e-6)
            top, bottom = min(top, edges[i, Y]), max(bottom, edges[i, Y] + 1e-6)
    sums, total, squares, used = np.zeros((len(pooled), 4)), 0.0, 0.0, 0
    for i in range(len(edges)):
        if measured[i, WEIGHT] > 0:
            x, y, weight = edges[i, X], edges[i, Y], measured[i, WEIGHT] * measured[i, SLOPE] ** 2
            place = int(_GRID * (y - top) / (bottom - top)) * _GRID + int(_GRID * (x - left) / (right - left))
            pool = 2 * place + int(edges[i, AXIS])
            for k, value in enumerate((1.0, x, y, -measured[i, ERROR] / measured[i, SLOPE])):
                sums[pool, k] += weight * value
            total, squares, used = (
                total + weight,
                squares + measured[i, WEIGHT] * measured[i, ERROR] ** 2,
                used + 1,
            )
    count, filled = 0, 0
    for pool in range(len(sums)):
        filled += sums[pool, 0] > 0
    for pool in range(len(sums)):
        weight = sums[pool, 0]
        if weight > 0:
            x, y, shift = sums[pool, 1] / weight, sums[pool, 2] / weight, sums[pool, 3] / weight
            u, v, nu, nv, _, _, gain, _ = edge_geometry(lens, pose, x, y, pool % 2)
            length = math.sqrt(weight * filled / total)
            for k, value in enumerate((x, y, u + nu * shift, v + nv * shift, nu * length, nv * length)):
                pooled[count, k] = value
            squares -= weight * shift * shift
            count += gain > 0
    scatter = math.sqrt(max(squares, 0.0) / total)
    return count, scatter, scatter * math.sqrt(filled / max(used - filled, 1))


@kernel
def _align(
    image: Image, lens: Floats, pose: Floats, template: Template, pooled: Floats, root: Floats
) -> tuple[int, int, float, float]:
    edges, size = template.edges, _UNKNOWNS + 1
    measured = np.empty((len(edges), sampling.MEASURED_COLUMNS))
    markers, means = (
        np.empty((template.markers, sampling.MARKER_COLUMNS)),
        np.empty((template.markers, size + 1)),
    )
    normal, row, step = np.empty((size, size)), np.empty(size), np.empty(size)
    window, best_read = _WIDE, 0
    for _ in range(12):
        measure_edges(image, lens, pose, edges, window, measured, markers)
        read, showing = read_markers(image, lens, pose, template, markers)
        if read == 0:
            break
        _normalise(edges, measured, markers)
        moved, error, fall = _fit(edges, measured, means, normal, row, step)
        for _ in range(3):
            if fall > 0.6 and moved < 3 * _SETTLED:
                moved, error, fall = _fit(edges, measured, means, normal, row, step)
        retract(pose, step)
        if moved < _SETTLED and (read == showing or read <= best_read):
            if read < min(template.markers, 2) or read < 0.4 * showing:
                break
            count, scatter, noise = _pool(lens, pose, edges, measured, pooled)
            for i in range(6):
                for j in range(i, 6):
                    root[i, j] = normal[i, j]
            return read, count, scatter, noise
        window, best_read = min(_NARROW + 2 * (moved + error), _WIDE), max(read, best_read)
    return 0, 0, 0.0, 0.0


def align(image: Image, lens: Floats, template: Template, camera_from_board: Floats) -> Aligned | None:
    """Refine a pose that is good to half a cell somewhere on the board; None if the board is not there."""
    pose, pooled = camera_from_board.copy(), np.empty((2 * _GRID**2, 6), np.float32)
    root = np.zeros((6, 6))
    markers, count, scatter, noise = _align(image, lens, pose, template, pooled, root)
    return Aligned(pose, pooled[:count], markers, scatter, noise, root) if count >= 12 else None
