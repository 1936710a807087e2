"""The reprojection kernel: the residuals of one sighting's points, reduced to its normal equations.

Every bundle adjustment and every PnP in p365 goes through `accumulate`. Its columns are a twist of the
pose (6), then optionally the rolling shutter's (7), the sheet's shape (6 or 24) and the lens parameters.
"""

from typing import NamedTuple

import numpy as np

from p365_core.geometry.arrays import Floats, Ints
from p365_core.runtime.jit import inline_kernel, inner_kernel, kernel
from p365_core.sensors.projection import parameter_derivative, project_point, wrap_column_difference
from p365_gt.observations.sheet_shape import (
    fill_shape_columns,
    outward_signs,
    polynomials_at,
    printed_point,
    shape_column_count,
)
from p365_gt.observations.small_linalg import (
    Vector,
    cross,
    factorise,
    fill_identity,
    robust_loss_and_weight,
    rotate_inverse,
    transform_planar,
)

ALL_POINTS = 1 << 30
# Where the rolling shutter's columns start: the camera's angular and linear velocity, and its readout time.
ANGULAR, LINEAR, READOUT, ROLLING_COLUMNS = 6, 9, 12, 13

_UNPROJECTABLE_PX2 = 1e6  # the squared residual charged for a point that the lens cannot image


class PackedSightings(NamedTuple):
    """Sightings as plain arrays, for kernels.

    A row of `points` (m, 4) is board x, y in metres and pixel u, v. It is a corner, unless its row of
    `normals` (m, 2) is non-zero: then it is an edge, measured along that vector, whose length weights it.
    Sighting i owns the rows from `spans[i, 0]` up to `spans[i, 1]`, and is seen through the packed lens
    `lenses[cameras[i]]`. A point's loss is quadratic up to `loss_scale_px`, and logarithmic beyond.
    """

    lenses: Floats
    points: Floats
    normals: Floats
    spans: Ints
    cameras: Ints
    loss_scale_px: float


def pack_shutter_motion(rates: Floats, row_times: Floats, readouts: Floats) -> Floats:
    """The `motion` (n, 3, 6) that the kernels take for n sightings through a rolling shutter.

    `rates` (n, 2, 6) are the camera's velocity and acceleration at the image's stamp, angular first, in
    the camera's axes. With `row_times` (n, 3) = (a, b, c), pixel (u, v) is exposed
    `(a u + b v + c) * readout` after the stamp. `readouts` (n,) are in seconds.
    """
    motion = np.zeros((len(rates), 3, 6))
    motion[:, :2], motion[:, 2, :3], motion[:, 2, 3] = rates, row_times, readouts
    return motion


@inline_kernel
def _transform(a_from_b: Floats, point: Vector) -> Vector:
    x, y, z = transform_planar(a_from_b, point[0], point[1])
    return x + a_from_b[0, 2] * point[2], y + a_from_b[1, 2] * point[2], z + a_from_b[2, 2] * point[2]


@inline_kernel
def _row_phase(motion: Floats, u: float, v: float) -> float:
    """When a pixel is exposed, as a fraction of the readout time after the stamp."""
    return float(motion[2, 0] * u + motion[2, 1] * v + motion[2, 2])


@inline_kernel
def _combine_rates(motion: Floats, start: int, of_velocity: float, of_acceleration: float) -> Vector:
    """A linear combination of velocity and acceleration: angular for `start` 0, linear for 3."""
    return (
        of_velocity * motion[0, start] + of_acceleration * motion[1, start],
        of_velocity * motion[0, start + 1] + of_acceleration * motion[1, start + 1],
        of_velocity * motion[0, start + 2] + of_acceleration * motion[1, start + 2],
    )


@inline_kernel
def _point_at_delay(point: Vector, motion: Floats, delay: float) -> Vector:
    """Where a static point lies in the camera's frame `delay` seconds later, at constant acceleration."""
    rotation = _combine_rates(motion, 0, delay, delay * delay / 2)
    shift = _combine_rates(motion, 3, delay, delay * delay / 2)
    shifted = point[0] - shift[0], point[1] - shift[1], point[2] - shift[2]
    # The inverse rotation, by Rodrigues' formula with its coefficients as series in the angle.
    angle_squared = rotation[0] ** 2 + rotation[1] ** 2 + rotation[2] ** 2
    a, b = angle_squared / 6 - 1, 0.5 - angle_squared / 24
    once = cross(rotation, shifted)
    twice = cross(rotation, once)
    return (
        shifted[0] + a * once[0] + b * twice[0],
        shifted[1] + a * once[1] + b * twice[1],
        shifted[2] + a * once[2] + b * twice[2],
    )


@inline_kernel
def _fill_shutter_columns(
    row: Floats, point: Vector, gradient: Vector, motion: Floats, phase: float
) -> Vector:
    """Fill one pixel coordinate's derivatives by the camera's velocities and its readout time.

    `point`, and the coordinate's `gradient` by it, are in the camera's frame when the row was exposed.
    Returns that gradient in the camera's frame at the stamp.
    """
    delay = phase * motion[2, 3]
    by_rotation = cross(gradient, point)
    change = cross(_combine_rates(motion, 0, delay, delay * delay / 2), gradient)
    at_stamp = gradient[0] + change[0], gradient[1] + change[1], gradient[2] + change[2]
    angular, linear = _combine_rates(motion, 0, 1.0, delay), _combine_rates(motion, 3, 1.0, delay)
    row[READOUT] = 0.0
    for k in range(3):
        row[ANGULAR + k], row[LINEAR + k] = delay * by_rotation[k], -delay * at_stamp[k]
        row[READOUT] += phase * (by_rotation[k] * angular[k] - at_stamp[k] * linear[k])
    return at_stamp


@inline_kernel
def _fill_pose_columns(row: Floats, camera_from_link: Floats, in_link: Vector, gradient: Vector) -> None:
    """Fill one pixel coordinate's derivatives by a twist of the link, from its gradient by the point."""
    by_translation = rotate_inverse(camera_from_link, gradient[0], gradient[1], gradient[2])
    row[0], row[1], row[2] = cross(in_link, by_translation)
    row[3], row[4], row[5] = by_translation


@inline_kernel
def _add_rows(normal: Floats, rows: Floats, weights: tuple[float, float], size: int) -> None:
    for i in range(size):
        first, second = weights[0] * rows[0, i], weights[1] * rows[1, i]
        for j in range(i, size):
            normal[i, j] += first * rows[0, j] + second * rows[1, j]


@inner_kernel
def accumulate(
    packed: PackedSightings,
    index: int,
    max_points: int,
    camera_from_link: Floats,
    link_from_board: Floats,
    motion: Floats,
    shape: Floats,
    lens_steps: Floats,
    rows: Floats,
    normal: Floats,
) -> tuple[float, float]:
    """Set `normal` (k + 1, k + 1) to the augmented normal equations of sighting `index`, in pixels.

    The pose columns are for a twist of the link frame. `motion` is a row of `pack_shutter_motion`, or empty
    for a global shutter. `shape` is a row of `pack_shapes`, with the board as the link, or empty for a
    nominal board. Any remaining columns are lens parameters, differenced by `lens_steps`. About `max_points`
    points are sampled, and their sums are scaled up to stand for all. `rows` (2, k + 1) is scratch. Returns
    the robust cost and the plain sum of squares, in px^2.
    """
    lens, m = packed.lenses[packed.cameras[index]], camera_from_link
    start, stop, last = packed.spans[index, 0], packed.spans[index, 1], len(normal) - 1
    # An odd stride visits all four corners of markers, and both directions of edges.
    stride = ((stop - start - 1) // max_points + 1) | 1
    upscale = (stop - start) / ((stop - start - 1) // stride + 1)
    is_rolling, loss_scale = len(motion) > 0, packed.loss_scale_px**2
    first_shape_column, shape_columns = ROLLING_COLUMNS if is_rolling else 6, shape_column_count(shape)
    first_lens_column = first_shape_column + shape_columns
    polynomials, outward = (0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0), (0.0, 0.0)
    row_u, row_v, cost, squares, phase = rows[0], rows[1], 0.0, 0.0, 0.0
    fill_identity(normal, 0.0)
    for i in range(start, stop, stride):
        board_x, board_y = np.float64(packed.points[i, 0]), np.float64(packed.points[i, 1])
        in_link = transform_planar(link_from_board, board_x, board_y)
        if shape_columns:
            polynomials = polynomials_at(board_x, board_y, shape)
            outward = outward_signs(packed.points, i, start, shape)
            in_link = printed_point(board_x, board_y, polynomials, outward, shape)
        point = _transform(m, in_link)
        if is_rolling:
            phase = _row_phase(motion, packed.points[i, 2], packed.points[i, 3])
            point = _point_at_delay(point, motion, phase * motion[2, 3])
        valid, u, v, ux, uy, uz, vx, vy, vz = project_point(lens, point[0], point[1], point[2])
        if not valid:
            cost += robust_loss_and_weight(_UNPROJECTABLE_PX2, loss_scale)[0]
            squares += _UNPROJECTABLE_PX2
            continue

        gradient_u, gradient_v = (ux, uy, uz), (vx, vy, vz)
        if is_rolling:
            gradient_u = _fill_shutter_columns(row_u, point, gradient_u, motion, phase)
            gradient_v = _fill_shutter_columns(row_v, point, gradient_v, motion, phase)
        _fill_pose_columns(row_u, m, in_link, gradient_u)
        _fill_pose_columns(row_v, m, in_link, gradient_v)
        if shape_columns:
            fill_shape_columns(
                row_u, first_shape_column, shape_columns, board_x, board_y, polynomials, outward
            )
            fill_shape_columns(
                row_v, first_shape_column, shape_columns, board_x, board_y, polynomials, outward
            )
        for k in range(last - first_lens_column):
            by_parameter = parameter_derivative(lens, k, lens_steps[k], point[0], point[1], point[2])
            row_u[first_lens_column + k], row_v[first_lens_column + k] = by_parameter
        row_u[last] = wrap_column_difference(lens, u - packed.points[i, 2])
        row_v[last] = v - packed.points[i, 3]

        is_edge = len(packed.normals) > 0 and (packed.normals[i, 0] != 0 or packed.normals[i, 1] != 0)
        if is_edge:  # one residual, along the edge's normal
            for k in range(last + 1):
                row_u[k] = row_u[k] * packed.normals[i, 0] + row_v[k] * packed.normals[i, 1]
        square = row_u[last] ** 2 + (0.0 if is_edge else row_v[last] ** 2)
        loss, weight = robust_loss_and_weight(square, loss_scale)
        cost, squares = cost + loss, squares + square
        weights = weight * upscale, 0.0 if is_edge else weight * upscale
        if last == 6:  # a constant size lets the compiler unroll the usual case
            _add_rows(normal, rows, weights, 7)
        else:
            _add_rows(normal, rows, weights, last + 1)
    return cost * upscale, squares * upscale


@kernel
def _linearise(
    packed: PackedSightings,
    indices: Ints,
    camera_from_board: Floats,
    motion: Floats,
    shapes: Floats,
    lens_steps: Floats,
    normals: Floats,
    sums: Floats,
) -> None:
    rows, identity = np.empty((2, normals.shape[1])), np.empty((4, 4))
    fill_identity(identity, 1.0)
    for k, index in enumerate(indices):
        steps, normal = lens_steps[packed.cameras[index]], normals[k]
        sums[k, 0], sums[k, 1] = accumulate(
            packed,
            index,
            ALL_POINTS,
            camera_from_board[k],
            identity,
            motion[k],
            shapes[k],
            steps,
            rows,
            normal,
        )
        if len(motion[k]) or len(shapes[k]):  # one small board can hardly tell these columns apart
            for j in range(ANGULAR, len(normal) - 1):
                normal[j, j] *= 1 + 1e-10
        factorise(normal)


def linearise_sightings(
    packed: PackedSightings,
    indices: Ints,
    camera_from_board: Floats,
    lens_steps: Floats | None = None,
    motion: Floats | None = None,
    shapes: Floats | None = None,
) -> tuple[Floats, Floats, Floats]:
    """Linearise n sightings at the poses `camera_from_board` (n, 4, 4), each to one square-root factor.

    Returns [R, d] (n, k, k + 1) in pixels, and the robust cost (n,) and sum of squares (n,) in px^2. Near
    that pose the cost is `|R x + d|^2` plus a constant. x is a twist of the board; then, with `motion` (see
    `pack_shutter_motion`), the rolling shutter's columns; with `shapes` (see `pack_shapes`), theirs; and with
    `lens_steps` (cameras, p), a change of the first p lens parameters, which are differenced by those steps.
    """
    count = len(indices)
    lens_steps = np.empty((len(packed.lenses), 0)) if lens_steps is None else lens_steps
    size = (6 if motion is None else ROLLING_COLUMNS) + lens_steps.shape[1] + 1
    size += 0 if shapes is None else shapes.shape[1] - 2
    motion = np.empty((count, 0, 6)) if motion is None else motion
    shapes = np.empty((count, 0)) if shapes is None else shapes
    factors, sums = np.empty((count, size, size)), np.empty((count, 2))
    _linearise(
        packed, indices, np.ascontiguousarray(camera_from_board), motion, shapes, lens_steps, factors, sums
    )
    return factors[:, :-1], sums[:, 0], sums[:, 1]


@kernel
def compensate(
    packed: PackedSightings,
    indices: Ints,
    camera_from_board: Floats,
    motion: Floats,
    shapes: Floats,
    points: Floats,
) -> None:
    """Write into `points`, shaped as `packed.points`, the pixels of a global shutter and a nominal board.

    Each observed pixel is moved by the predicted effect of `motion` and `shapes`, either of which may have
    empty rows. The arguments are as for `linearise_sightings`.
    """
    for k, index in enumerate(indices):
        lens, start = packed.lenses[packed.cameras[index]], packed.spans[index, 0]
        for i in range(start, packed.spans[index, 1]):
            x, y = np.float64(packed.points[i, 0]), np.float64(packed.points[i, 1])
            u, v = packed.points[i, 2], packed.points[i, 3]
            nominal = actual = transform_planar(camera_from_board[k], x, y)
            if len(shapes[k]):
                outward = outward_signs(packed.points, i, start, shapes[k])
                printed = printed_point(x, y, polynomials_at(x, y, shapes[k]), outward, shapes[k])
                actual = _transform(camera_from_board[k], printed)
            if len(motion[k]):
                actual = _point_at_delay(actual, motion[k], _row_phase(motion[k], u, v) * motion[k, 2, 3])
            ideal = project_point(lens, nominal[0], nominal[1], nominal[2])
            predicted = project_point(lens, actual[0], actual[1], actual[2])
            if ideal[0] and predicted[0]:
                points[i, 2] = u - wrap_column_difference(lens, predicted[1] - ideal[1])
                points[i, 3] = v - (predicted[2] - ideal[2])
