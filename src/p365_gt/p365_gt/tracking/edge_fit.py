"""The linear fit of a board's twist to its measured edges.

Besides the twist there is a mid-grey per marker, which absorbs lighting and the white bleed that
pulls marker corners inwards, and per axis the share that blur mixes in from each neighbouring cell.
One more unknown, the markers' size against their spacing, exposes a wrong size in the boards file.
Arrays have a row per quantity and a column per edge, so that the loops vectorise.
"""

import math

import numpy as np

from p365_core.arrays import Floats
from p365_core.runtime.jit import inner_kernel
from p365_gt.pnp.algebra import solve
from p365_gt.tracking.sampling import CONTRAST, ERROR, GREY, LEVEL, READ, SLOPE, WEIGHT
from p365_gt.tracking.template import Template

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
