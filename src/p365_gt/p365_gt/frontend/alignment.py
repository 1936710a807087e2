"""Direct alignment of a board's whole printed pattern with the image, by Gauss-Newton on its edges.

Each iteration measures the edges (`sampling`) and solves a weighted linear fit. Its unknowns are:

- the board's twist;
- the markers' size against their spacing, which exposes a wrong size in the boards file;
- per axis, the share that blur mixes in from each neighbouring cell;
- on a small board, the gradient of the light;
- a mid-grey per marker, which absorbs lighting and the white bleed that pulls marker corners inwards.

The edges are then pooled on a small grid, so that a sighting is small whatever the board.
Arrays have a row per quantity and a column per edge, so that the loops vectorise.
"""

import math
from dataclasses import dataclass

import numpy as np

from p365_core.geometry.arrays import Floats, Image
from p365_core.runtime.jit import inner_kernel, kernel
from p365_gt.frontend import sampling
from p365_gt.frontend.sampling import LEVEL, READ, RESIDUAL, SLOPE, WEIGHT, measure_edges, project_edge
from p365_gt.frontend.settings import FRONTEND
from p365_gt.frontend.template import AXIS, Template, X, Y
from p365_gt.observations.pnp import flipped
from p365_gt.observations.small_linalg import retract, solve

_MIN_GRID, _MAX_GRID = 4, 8  # pools along each side of the board: about one for each marker
_MAX_ITERATIONS = 14
_MIN_POOL_WEIGHT = 0.01  # of the mean; a lighter pool holds only outliers
_MIN_POOLS = 12  # twice the pose's degrees of freedom
_RIDGE, _OUTLIER_SCALE, _TOLERANCE = FRONTEND.ridge, FRONTEND.outlier_scale, FRONTEND.tolerance_px
_CAPTURE_WINDOW, (_MIN_WINDOW, _MAX_WINDOW) = FRONTEND.capture_window_px, FRONTEND.measure_window_px
_WINDOW_PER_WIDTH, _WINDOW_PER_MISFIT = FRONTEND.window_per_width, FRONTEND.window_per_misfit
_SETTLED_WINDOW_RATIO = FRONTEND.settled_window_ratio
_MAX_CURVATURE, _TILT_DAMPING = FRONTEND.max_curvature_px, FRONTEND.tilt_damping_px
_MIN_READ_SHARE, _MIN_REWEIGHT_GAIN = FRONTEND.min_read_share, FRONTEND.min_reweight_gain


@dataclass(frozen=True, eq=False)
class AlignedBoard:
    """A board's pose in one image, and the measurements behind it.

    Attributes:
        edges: (n, 6) pooled edges: board x, y in metres, pixel u, v, and a normal scaled by its weight.
        markers: How many markers showed their own bits.
        misfit: The RMS of single edges about the pose, in pixels.
        scatter: The RMS of single edges about their pools, in pixels.
        noise: The standard deviation that this implies for a pool, in pixels.
        marker_scale_error: The share by which the markers are larger, for their spacing, than described.
        window: The half-window, in pixels, that suits these edges' blur and misfit.
        sqrt_information: (6, 6) for the board's twist, if each edge's noise were one unit of contrast.
    """

    camera_from_board: Floats
    edges: Floats
    markers: int
    misfit: float
    scatter: float
    noise: float
    marker_scale_error: float
    window: float
    sqrt_information: Floats


def align(
    image: Image, lens: Floats, template: Template, camera_from_board: Floats, window: float = _CAPTURE_WINDOW
) -> AlignedBoard | None:
    """Refine a pose that is good to half a cell, and to `window` pixels, somewhere on the board.

    Returns None if the board is not there.
    """
    aligned, visible = _align_from(image, lens, template, camera_from_board, window)
    if aligned is None or aligned.markers >= FRONTEND.flip_read_share * visible:
        return aligned
    # The other planar pose of a small board fits its middle, and would persist from frame to frame.
    other_pose = flipped(aligned.camera_from_board[None], aligned.edges[None, :, :2].mean(1))[0]
    other, _ = _align_from(image, lens, template, other_pose, _CAPTURE_WINDOW)
    return other if other is not None and other.markers > aligned.markers else aligned


def _align_from(
    image: Image, lens: Floats, template: Template, guess: Floats, window: float
) -> tuple[AlignedBoard | None, int]:
    """The alignment from one start, and how many markers show a pattern, whether or not their own."""
    grid = min(max(round(math.sqrt(template.markers)), _MIN_GRID), _MAX_GRID)
    pose, pooled, sqrt_information = guess.copy(), np.empty((2 * grid**2, 6), np.float32), np.zeros((6, 6))
    read, visible, pools, misfit, scatter, noise, scale_error, window = _iterate(
        image, lens, pose, template, window, pooled, sqrt_information
    )
    if pools < _MIN_POOLS:
        return None, visible
    statistics = misfit, scatter, noise, scale_error, window
    return AlignedBoard(pose, pooled[:pools], read, *statistics, sqrt_information), visible


@kernel
def _iterate(
    image: Image,
    lens: Floats,
    pose: Floats,
    template: Template,
    window: float,
    pooled: Floats,
    sqrt_information: Floats,
) -> tuple[int, int, int, float, float, float, float, float]:
    """Refine `pose` in place with a narrowing window, and fill the last two arguments.

    Returns the markers read and visible, the number of pools, and `AlignedBoard`'s fields from `misfit` to
    `window`; or zeros.
    """
    edges, size = template.edges, LEVEL + len(template.blur_terms) + 1
    measured = np.empty((sampling.MEASURED_ROWS, len(edges)), np.float32)
    design = np.empty((size, len(edges)), np.float32)
    markers = np.empty((template.markers, sampling.MARKER_COLUMNS))
    normal, step = np.empty((size, size)), np.empty(size)
    best_read = 0
    for _ in range(_MAX_ITERATIONS):
        used_window, width = measure_edges(image, lens, pose, template, window, measured, markers)
        read, visible = sampling.read_markers(image, lens, pose, template, markers)
        if read == 0:
            break
        _normalise(template, measured, markers)
        step_px, residual_px = _fit_edges(template, measured, design, normal, step)
        for _ in range(4):
            if _reweight(measured) < _MIN_REWEIGHT_GAIN or step_px > 3 * _TOLERANCE:
                break
            step_px, residual_px = _fit_edges(template, measured, design, normal, step)
        retract(pose, step)
        window = min(max(_WINDOW_PER_WIDTH * width, _MIN_WINDOW), _MAX_WINDOW)
        window += _WINDOW_PER_MISFIT * residual_px
        is_settled = step_px < _TOLERANCE and window > _SETTLED_WINDOW_RATIO * used_window
        if is_settled and (read == visible or read <= best_read):
            if read < min(template.markers, 2) or read < _MIN_READ_SHARE * visible:
                break
            pools, scatter, noise = _pool(lens, pose, edges, measured, pooled)
            for i in range(6):
                for j in range(i, 6):
                    sqrt_information[i, j] = normal[i, j]
            return read, visible, pools, residual_px, scatter, noise, step[sampling.MARKER_SCALE], window
        window = min(window + 2 * max(step_px - _TOLERANCE, 0.0), _CAPTURE_WINDOW)
        best_read = max(read, best_read)
    return 0, 0, 0, 0.0, 0.0, 0.0, 0.0, 0.0


@inner_kernel
def _normalise(template: Template, measured: Floats, markers: Floats) -> None:
    """Put levels and Jacobians in units of each marker's contrast, and drop markers that were not read."""
    for marker in range(len(markers)):
        gain = 1 / markers[marker, sampling.CONTRAST] if markers[marker, READ] else 0.0
        for i in range(template.starts[marker], template.starts[marker + 1]):
            measured[WEIGHT, i] *= markers[marker, READ]
            measured[LEVEL, i] = (measured[LEVEL, i] - markers[marker, sampling.GREY]) * gain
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
    """Subtract each marker's weighted mean, which eliminates its mid-grey from the fit."""
    for marker in range(len(starts) - 1):
        start, stop = np.uint64(starts[marker]), np.uint64(starts[marker + 1])
        total, weight = np.float32(0), np.float32(1e-9)
        for i in range(start, stop):
            total, weight = total + weights[i] * source[i], weight + weights[i]
        mean = total / weight
        for i in range(start, stop):
            target[i] = source[i] - mean


@inner_kernel
def _fit_edges(
    template: Template, measured: Floats, design: Floats, normal: Floats, step: Floats
) -> tuple[float, float]:
    """Solve the weighted linear fit into `step`, and set each edge's `RESIDUAL`.

    Leaves the Cholesky factor in `normal`. Returns the RMS of the twist and of the residuals, in pixels.
    Tilting a small board that faces the camera moves its edges only to second order. So the rotation is
    damped, and a step counts as large if that order is.
    """
    weights, residuals, last = measured[WEIGHT], measured[RESIDUAL], len(design) - 1
    for k in range(last + 1):
        row = measured[k] if k < LEVEL else measured[LEVEL] if k == last else template.blur_terms[k - LEVEL]
        _centre(row, weights, template.starts, design[k])
        for j in range(k + 1):
            normal[j, k] = _dot(design[j], design[k], weights)
        normal[k, k] += _RIDGE if k >= 6 else 0.0
    slope_squares = _dot(measured[SLOPE], measured[SLOPE], weights) + 1e-12
    radius_px = math.sqrt(normal[2, 2] / slope_squares)
    for k in range(3):
        normal[k, k] += _TILT_DAMPING * radius_px * slope_squares
    solve(normal, step)
    step[last], twist_squares = 1.0, 0.0
    for i in range(len(residuals)):
        residuals[i] = 0.0
    for k in range(last + 1):
        if k == 6:  # so far the sum holds the twist's effect alone
            twist_squares = _dot(residuals, residuals, weights)
        column, factor = design[k], np.float32(step[k])
        for i in range(len(residuals)):
            residuals[i] += column[i] * factor
    curvature_px = radius_px * (step[0] ** 2 + step[1] ** 2 + step[2] ** 2) / 2
    step_px = max(math.sqrt(twist_squares / slope_squares), curvature_px * _TOLERANCE / _MAX_CURVATURE)
    return step_px, math.sqrt(_dot(residuals, residuals, weights) / slope_squares)


@inner_kernel
def _reweight(measured: Floats) -> float:
    """Downweight outlying edges by the fourth power of their residual. Returns the cost's relative fall."""
    weights, residuals = measured[WEIGHT], measured[RESIDUAL]
    count, absolute, before = 1e-9, 0.0, _dot(residuals, residuals, weights) + 1e-12
    for i in range(len(residuals)):
        count, absolute = count + weights[i], absolute + weights[i] * abs(residuals[i])
    threshold = (_OUTLIER_SCALE * absolute / count) ** 2 + 1e-8
    for i in range(len(residuals)):
        if weights[i] > 0:
            weights[i] = (threshold / max(residuals[i] * residuals[i], threshold)) ** 2
    return 1 - _dot(residuals, residuals, weights) / before


@kernel
def _pool(
    lens: Floats, pose: Floats, edges: Floats, measured: Floats, pooled: Floats
) -> tuple[int, float, float]:
    """Average the edges into `pooled`, by axis and by grid cell over the part of the board in use.

    A pool's variance is its edges' noise, plus a `shared` part that the pools' misfit shows: a bent sheet or
    an error of the lens, which more or sharper edges do not average away.
    Returns the number of pools, and `scatter` and `noise` as in `AlignedBoard`.
    """
    left, right, top, bottom = math.inf, -math.inf, math.inf, -math.inf
    for i in range(len(edges)):
        if measured[WEIGHT, i] > 0:
            left, right = min(left, edges[i, X]), max(right, edges[i, X] + 1e-6)
            top, bottom = min(top, edges[i, Y]), max(bottom, edges[i, Y] + 1e-6)
    sums = np.zeros((len(pooled), 4))  # weighted sums of 1, x, y and the shift in pixels
    total, squares, used, grid = 0.0, 0.0, 0, round(math.sqrt(len(pooled) / 2))
    for i in range(len(edges)):
        if measured[WEIGHT, i] > 0:
            x, y, weight = edges[i, X], edges[i, Y], measured[WEIGHT, i] * measured[SLOPE, i] ** 2
            cell = int(grid * (y - top) / (bottom - top)) * grid + int(grid * (x - left) / (right - left))
            pool = 2 * cell + int(edges[i, AXIS])
            for k, value in enumerate((1.0, x, y, -np.float64(measured[RESIDUAL, i]) / measured[SLOPE, i])):
                sums[pool, k] += weight * value
            total += weight
            squares += measured[WEIGHT, i] * measured[RESIDUAL, i] ** 2
            used += 1
    filled, between = 0, 0.0
    for pool in range(len(sums)):
        if sums[pool, 0] > 0:
            filled, between = filled + 1, between + sums[pool, 3] ** 2 / sums[pool, 0]
    scatter = math.sqrt(max(squares - between, 1e-12) / total)
    noise = scatter * math.sqrt(filled / max(used - filled, 1))
    shared = max(between / total / noise**2 - 1, 0.0)
    count, information = 0, 1e-12
    for pool in range(len(sums)):
        weight = sums[pool, 0]
        if weight > _MIN_POOL_WEIGHT * total / filled:
            x, y, shift = sums[pool, 1] / weight, sums[pool, 2] / weight, sums[pool, 3] / weight
            u, v, nu, nv, _, _, by_across, _ = project_edge(lens, pose, x, y, pool % 2)
            if by_across > 0:
                length = 1 / math.sqrt(total / (filled * weight) + shared)
                for k, value in enumerate((x, y, u + nu * shift, v + nv * shift, nu * length, nv * length)):
                    pooled[count, k] = value
                count, information = count + 1, information + length**2
    for pool in range(count):
        for k in range(4, 6):
            pooled[pool, k] *= math.sqrt(count / information)
    return count, scatter, noise
