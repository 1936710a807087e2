"""The reprojection error of a sighting, and its normal equations."""

from typing import NamedTuple

import numpy as np

from p365_core.geometry.arrays import Floats, Ints
from p365_core.runtime.jit import inline_kernel, inner_kernel, kernel
from p365_core.sensors.projection import parameter_derivative, project_point, wrap_column_difference
from p365_gt.observations.small_linalg import (
    factorise,
    fill_identity,
    robust_loss_and_weight,
    rotate_inverse,
    transform_planar,
)

_UNSEEN = 1e6  # the squared error, in pixels, of a point that the lens cannot image


class PackedSightings(NamedTuple):
    """Sightings as kernels take them.

    A row of `points` is board x, y and pixel u, v. It is a corner, unless `normals` has a non-zero
    vector for it: then it is an edge, measured along that vector, whose length weighs it.
    Sighting i owns the rows `spans[i]`. An error beyond `knees[i]` pixels counts for less.
    """

    lenses: Floats
    points: Floats
    normals: Floats
    spans: Ints
    cameras: Ints
    knees: Floats


@inline_kernel
def _pose_row(
    row: Floats, camera_from_link: Floats, x: float, y: float, z: float, dx: float, dy: float, dz: float
) -> None:
    """The derivative by a twist of the link, from the derivative by the point in the camera's frame."""
    a, b, c = rotate_inverse(camera_from_link, dx, dy, dz)
    row[0], row[1], row[2], row[3], row[4], row[5] = y * c - z * b, z * a - x * c, x * b - y * a, a, b, c


@inline_kernel
def _add_rows(normal: Floats, rows: Floats, weights: tuple[float, float], size: int) -> None:
    for i in range(size):
        first, second = weights[0] * rows[0, i], weights[1] * rows[1, i]
        for j in range(i, size):
            normal[i, j] += first * rows[0, j] + second * rows[1, j]


@inner_kernel
def accumulate(
    seen: PackedSightings,
    index: int,
    most: int,
    camera_from_link: Floats,
    link_from_board: Floats,
    lens_steps: Floats,
    rows: Floats,
    normal: Floats,
) -> tuple[float, float]:
    """Set the normal equations of one sighting, from about `most` of its points. Both are sums over all.

    The unknowns are a twist of the link frame, then each lens parameter that has a step.
    Returns the robust cost and the plain sum of squares. `rows` (2, unknowns + 1) is scratch.
    """
    lens, m = seen.lenses[seen.cameras[index]], camera_from_link
    start, stop, last = seen.spans[index, 0], seen.spans[index, 1], len(normal) - 1
    stride = ((stop - start - 1) // most + 1) | 1  # odd, to visit all corners of markers and both edge axes
    share = (stop - start) / ((stop - start - 1) // stride + 1)
    first, second, cost, squares = rows[0], rows[1], 0.0, 0.0
    fill_identity(normal, 0.0)
    for i in range(start, stop, stride):
        x, y, z = transform_planar(
            link_from_board, np.float64(seen.points[i, 0]), np.float64(seen.points[i, 1])
        )
        cx, cy, cz = transform_planar(m, x, y)
        cx, cy, cz = cx + m[0, 2] * z, cy + m[1, 2] * z, cz + m[2, 2] * z
        valid, u, v, ux, uy, uz, vx, vy, vz = project_point(lens, cx, cy, cz)
        if not valid:
            cost, squares = (
                cost + robust_loss_and_weight(_UNSEEN, seen.knees[index] ** 2)[0],
                squares + _UNSEEN,
            )
            continue
        _pose_row(first, m, x, y, z, ux, uy, uz)
        _pose_row(second, m, x, y, z, vx, vy, vz)
        for k in range(last - 6):
            first[6 + k], second[6 + k] = parameter_derivative(lens, k, lens_steps[k], cx, cy, cz)
        first[last], second[last] = wrap_column_difference(lens, u - seen.points[i, 2]), v - seen.points[i, 3]
        is_edge = len(seen.normals) > 0 and (seen.normals[i, 0] != 0 or seen.normals[i, 1] != 0)
        if is_edge:
            for k in range(last + 1):
                first[k] = first[k] * seen.normals[i, 0] + second[k] * seen.normals[i, 1]
        square = first[last] ** 2 + (0.0 if is_edge else second[last] ** 2)
        loss, weight = robust_loss_and_weight(square, seen.knees[index] ** 2)
        cost, squares = cost + loss, squares + square
        weights = weight * share, 0.0 if is_edge else weight * share
        if last == 6:  # a constant size lets the compiler unroll the usual case
            _add_rows(normal, rows, weights, 7)
        else:
            _add_rows(normal, rows, weights, last + 1)
    return cost * share, squares * share


@kernel
def _linearise(
    seen: PackedSightings, which: Ints, camera_from_board: Floats, steps: Floats, roots: Floats, sums: Floats
) -> None:
    rows, identity = np.empty((2, roots.shape[1])), np.empty((4, 4))
    fill_identity(identity, 1.0)
    for k in range(len(which)):
        i = which[k]
        sums[k, 0], sums[k, 1] = accumulate(
            seen, i, 1 << 30, camera_from_board[k], identity, steps[seen.cameras[i]], rows, roots[k]
        )
        factorise(roots[k])


def linearise_sightings(
    seen: PackedSightings, which: Ints, camera_from_board: Floats, lens_steps: Floats | None = None
) -> tuple[Floats, Floats, Floats]:
    """For each chosen sighting at the given pose: [R, d], its robust cost and its sum of squares.

    Near that pose the cost is |R x + d|^2 plus a constant, where x is a twist of the board and then
    a change of the first lens parameters, as many as `lens_steps` (cameras, parameters) has columns.
    """
    steps = np.empty((len(seen.lenses), 0)) if lens_steps is None else lens_steps
    size = 7 + steps.shape[1]
    roots, sums = np.empty((len(which), size, size)), np.empty((len(which), 2))
    _linearise(seen, which, np.ascontiguousarray(camera_from_board), steps, roots, sums)
    return roots[:, :-1], sums[:, 0], sums[:, 1]
