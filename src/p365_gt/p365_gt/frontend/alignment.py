"""The linear fit of a board's twist to its measured edges.

Besides the twist there is a mid-grey per marker, which absorbs lighting and the white bleed that
pulls marker corners inwards, and per axis the share that blur mixes in from each neighbouring cell.
One more unknown, the markers' size against their spacing, exposes a wrong size in the boards file.
Arrays have a row per quantity and a column per edge, so that the loops vectorise.

MERGED: Aligns a board's whole printed pattern with the image.

The edges are then pooled on a small grid, so that a sighting is small whatever the board.
"""

import math
from dataclasses import dataclass

import numpy as np

from p365_core.geometry.arrays import Floats, Image
from p365_core.runtime.jit import inner_kernel, kernel
from p365_gt.frontend.sampling import (
    CONTRAST,
    ERROR,
    GREY,
    LEVEL,
    MARKER_COLUMNS,
    MEASURED_ROWS,
    READ,
    SLOPE,
    SWELL,
    WEIGHT,
    edge_geometry,
    measure_edges,
    read_markers,
)
from p365_gt.frontend.template import AXIS, Template, X, Y
from p365_gt.observations.pnp import flipped
from p365_gt.observations.small_linalg import retract, solve

_RIDGE = 0.05  # (noise / typical share of a neighbour)^2, in units of a marker's contrast
_OUTLIER = 4.0  # mean absolute errors


@inner_kernel
def normalise(template: Template, measured: Floats, markers: Floats) -> None:
    """Keep the edges of markers that were read, in units of their marker's contrast."""
    for marker in range(len(markers)):
        gain = 1 / markers[marker, CONTRAST] if markers[marker, READ] else 0.0
        for i in range(template.starts[marker], template.starts[marker + 1]):
            measured[WEIGHT, i] *= markers[marker, READ]
            measured[LEVEL, i] = (measured[LEVEL, i] - markers[marker, GREY]) * gain
            measured[SLOPE, i] *= gain
            for k in range(LEVEL):
                measured[k, i] *= measured[SLOPE, i]


@inner_kernel
def _dot(first: Floats, second: Floats, weights: Floats) -> float:
    total = np.float32(0)
    for i in range(len(weights)):
        total += first[i] * second[i] * weights[i]
    return float(total)


@inner_kernel
def _centre(source: Floats, weights: Floats, starts: Floats, target: Floats) -> None:
    """Take away each marker's weighted mean, which eliminates its grey from the fit."""
    for marker in range(len(starts) - 1):
        start, stop = np.uint64(starts[marker]), np.uint64(starts[marker + 1])
        total, weight = np.float32(0), np.float32(1e-9)
        for i in range(start, stop):
            total, weight = total + weights[i] * source[i], weight + weights[i]
        mean = total / weight
        for i in range(start, stop):
            target[i] = source[i] - mean


@inner_kernel
def fit_edges(
    template: Template, measured: Floats, design: Floats, normal: Floats, step: Floats
) -> tuple[float, float]:
    """Weighted least squares. Sets `step` and each edge's `ERROR`;
    returns the RMS movement and error in pixels.
    """
    weights, errors, last = measured[WEIGHT], measured[ERROR], len(design) - 1
    for k in range(last + 1):
        source = measured[k] if k < LEVEL else measured[LEVEL] if k == last else template.mixes[k - LEVEL]
        _centre(source, weights, template.starts, design[k])
        for j in range(k + 1):
            normal[j, k] = _dot(design[j], design[k], weights)
        normal[k, k] += _RIDGE if k >= 6 else 0.0
    solve(normal, step)
    step[last], moved = 1.0, 0.0
    for i in range(len(errors)):
        errors[i] = 0.0
    for k in range(last + 1):
        if k == 6:
            moved = _dot(errors, errors, weights)
        column, factor = design[k], np.float32(step[k])
        for i in range(len(errors)):
            errors[i] += column[i] * factor
    steepness = _dot(measured[SLOPE], measured[SLOPE], weights) + 1e-12
    return math.sqrt(moved / steepness), math.sqrt(_dot(errors, errors, weights) / steepness)


@inner_kernel
def reweigh(measured: Floats) -> float:
    """Weigh down the edges that are far off, and return the share of the squared error that this removes."""
    weights, errors = measured[WEIGHT], measured[ERROR]
    count, absolute, before = 1e-9, 0.0, _dot(errors, errors, weights) + 1e-12
    for i in range(len(errors)):
        count, absolute = count + weights[i], absolute + weights[i] * abs(errors[i])
    knee = (_OUTLIER * absolute / count) ** 2 + 1e-8
    for i in range(len(errors)):
        if weights[i] > 0:
            weights[i] = (knee / max(errors[i] * errors[i], knee)) ** 2
    return 1 - _dot(errors, errors, weights) / before


_GRID = 4
_MOST_READ = 0.85  # of the markers that show a pattern
_WIDE, _NARROW = 12.0, 3.5  # half-windows in pixels: to catch an edge, and to measure it
_SETTLED = 0.2  # px RMS; a step this small is exact to a hundredth of itself


@dataclass(frozen=True, eq=False)
class Aligned:
    """`edges` are rows of board x, y, pixel u, v and a weighted normal. Lengths are in pixels.

    `scatter` is the RMS of single edges about their pools, and `noise` what that implies for a pool.
    `swell` is the share by which the markers are larger, for their spacing, than described.
    `root` (6, 6) takes a twist of the board to what it changes in the image, in units of the contrast.
    """

    camera_from_board: Floats
    edges: Floats
    markers: int
    scatter: float
    noise: float
    swell: float
    root: Floats


@kernel
def _pool(
    lens: Floats, pose: Floats, edges: Floats, measured: Floats, pooled: Floats
) -> tuple[int, float, float]:
    """Average the edges by axis on a grid over the part in use. Returns their count, scatter and noise."""
    left, right, top, bottom = math.inf, -math.inf, math.inf, -math.inf
    for i in range(len(edges)):
        if measured[WEIGHT, i] > 0:
            left, right = min(left, edges[i, X]), max(right, edges[i, X] + 1e-6)
            top, bottom = min(top, edges[i, Y]), max(bottom, edges[i, Y] + 1e-6)
    sums, total, squares, used = np.zeros((len(pooled), 4)), 0.0, 0.0, 0
    for i in range(len(edges)):
        if measured[WEIGHT, i] > 0:
            x, y, weight = edges[i, X], edges[i, Y], measured[WEIGHT, i] * measured[SLOPE, i] ** 2
            place = int(_GRID * (y - top) / (bottom - top)) * _GRID + int(_GRID * (x - left) / (right - left))
            pool = 2 * place + int(edges[i, AXIS])
            for k, value in enumerate((1.0, x, y, -np.float64(measured[ERROR, i]) / measured[SLOPE, i])):
                sums[pool, k] += weight * value
            total, squares, used = (
                total + weight,
                squares + measured[WEIGHT, i] * measured[ERROR, i] ** 2,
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
) -> tuple[int, int, int, float, float, float]:
    edges, size = template.edges, LEVEL + len(template.mixes) + 1
    measured, design = (
        np.empty((MEASURED_ROWS, len(edges)), np.float32),
        np.empty((size, len(edges)), np.float32),
    )
    markers, normal, step = (
        np.empty((template.markers, MARKER_COLUMNS)),
        np.empty((size, size)),
        np.empty(size),
    )
    window, best_read = _WIDE, 0
    for _ in range(12):
        measure_edges(image, lens, pose, template, window, measured, markers)
        read, showing = read_markers(image, lens, pose, template, markers)
        if read == 0:
            break
        normalise(template, measured, markers)
        moved, error = fit_edges(template, measured, design, normal, step)
        for _ in range(4):
            if reweigh(measured) < 0.1 or moved > 3 * _SETTLED:
                break
            moved, error = fit_edges(template, measured, design, normal, step)
        retract(pose, step)
        if moved < _SETTLED and (read == showing or read <= best_read):
            if read < min(template.markers, 2) or read < 0.4 * showing:
                break
            count, scatter, noise = _pool(lens, pose, edges, measured, pooled)
            for i in range(6):
                for j in range(i, 6):
                    root[i, j] = normal[i, j]
            return read, showing, count, scatter, noise, step[SWELL]
        window, best_read = min(_NARROW + 2 * (moved + error), _WIDE), max(read, best_read)
    return 0, 0, 0, 0.0, 0.0, 0.0


def align(image: Image, lens: Floats, template: Template, camera_from_board: Floats) -> Aligned | None:
    """Refine a pose that is good to half a cell somewhere on the board; None if the board is not there."""
    aligned, showing = _align_from(image, lens, template, camera_from_board)
    if aligned is None or aligned.markers >= _MOST_READ * showing:
        return aligned
    # The mirrored pose of a small board fits its middle, and would hold on from frame to frame.
    mirrored = flipped(aligned.camera_from_board[None], aligned.edges[None, :, :2].mean(1))[0]
    other, _ = _align_from(image, lens, template, mirrored)
    return other if other is not None and other.markers > aligned.markers else aligned


def _align_from(image: Image, lens: Floats, template: Template, guess: Floats) -> tuple[Aligned | None, int]:
    """Also returns how many markers show a pattern, whether or not their own."""
    pose, pooled, root = guess.copy(), np.empty((2 * _GRID**2, 6), np.float32), np.zeros((6, 6))
    markers, showing, count, scatter, noise, swell = _align(image, lens, pose, template, pooled, root)
    return Aligned(
        pose, pooled[:count], markers, scatter, noise, swell, root
    ) if count >= 12 else None, showing
