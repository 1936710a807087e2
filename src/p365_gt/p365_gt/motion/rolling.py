"""The reprojection error of a sighting whose camera moves while its rows are read out."""

import numpy as np

from p365_core.geometry.arrays import Floats, Ints
from p365_core.runtime.jit import inline_kernel, kernel
from p365_core.sensors.projection import parameter_derivative, project_point, wrap_column_difference
from p365_gt.observations.reprojection import PackedSightings
from p365_gt.observations.small_linalg import (
    Vector,
    add_outer,
    factorise,
    fill_identity,
    robust_loss_and_weight,
    rotate_inverse,
    transform_planar,
)

# The columns after a twist of the board: the camera's angular and linear velocity, and its readout time.
TURN, SPEED, READOUT, LENS = 6, 9, 12, 13


@inline_kernel
def _cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inline_kernel
def _mix(rates: Floats, at: int, first: float, second: float) -> Vector:
    """Of a velocity and its acceleration."""
    return (
        first * rates[0, at] + second * rates[1, at],
        first * rates[0, at + 1] + second * rates[1, at + 1],
        first * rates[0, at + 2] + second * rates[1, at + 2],
    )


@inline_kernel
def _later(point: Vector, rates: Floats, delay: float) -> Vector:
    """Where a fixed point lies in the camera's frame `delay` seconds on."""
    turn, shift = _mix(rates, 0, delay, delay * delay / 2), _mix(rates, 3, delay, delay * delay / 2)
    moved = point[0] - shift[0], point[1] - shift[1], point[2] - shift[2]
    square = turn[0] ** 2 + turn[1] ** 2 + turn[2] ** 2
    once, a, b = _cross(turn, moved), square / 6 - 1, 0.5 - square / 24
    twice = _cross(turn, once)
    return (
        moved[0] + a * once[0] + b * twice[0],
        moved[1] + a * once[1] + b * twice[1],
        moved[2] + a * once[2] + b * twice[2],
    )


@inline_kernel
def _fill_row(
    row: Floats,
    pose: Floats,
    x: float,
    y: float,
    point: Vector,
    slope: Vector,
    rates: Floats,
    phase: float,
    delay: float,
) -> None:
    """`slope` is the derivative of one pixel coordinate by the point in the moved camera's frame."""
    by_turn, bend = _cross(slope, point), _cross(_mix(rates, 0, delay, delay * delay / 2), slope)
    by_shift = slope[0] + bend[0], slope[1] + bend[1], slope[2] + bend[2]
    a, b, c = rotate_inverse(pose, by_shift[0], by_shift[1], by_shift[2])
    row[0], row[1], row[2], row[3], row[4], row[5] = y * c, -x * c, x * b - y * a, a, b, c
    turn, speed, row[READOUT] = _mix(rates, 0, 1.0, delay), _mix(rates, 3, 1.0, delay), 0.0
    for k in range(3):
        row[TURN + k], row[SPEED + k] = delay * by_turn[k], -delay * by_shift[k]
        row[READOUT] += phase * (by_turn[k] * turn[k] - by_shift[k] * speed[k])


@kernel
def _linearise(
    seen: PackedSightings,
    which: Ints,
    poses: Floats,
    rates: Floats,
    clocks: Floats,
    steps: Floats,
    roots: Floats,
) -> None:
    first, second, last = np.empty(roots.shape[1]), np.empty(roots.shape[1]), roots.shape[1] - 1
    for k in range(len(which)):
        index, pose, rate, normal = which[k], poses[k], rates[k], roots[k]
        camera = seen.cameras[index]
        lens = seen.lenses[camera]
        fill_identity(normal, 0.0)
        for i in range(seen.spans[index, 0], seen.spans[index, 1]):
            x, y = np.float64(seen.points[i, 0]), np.float64(seen.points[i, 1])
            phase = clocks[camera, 0] * seen.points[i, 2] + clocks[camera, 1] * seen.points[i, 3]
            phase += clocks[camera, 2]
            delay = phase * clocks[camera, 3]
            p = _later(transform_planar(pose, x, y), rate, delay)
            valid, u, v, ux, uy, uz, vx, vy, vz = project_point(lens, p[0], p[1], p[2])
            if not valid:
                continue
            _fill_row(first, pose, x, y, p, (ux, uy, uz), rate, phase, delay)
            _fill_row(second, pose, x, y, p, (vx, vy, vz), rate, phase, delay)
            for j in range(last - LENS):
                by_lens = parameter_derivative(lens, j, steps[camera, j], p[0], p[1], p[2])
                first[LENS + j], second[LENS + j] = by_lens
            first[last], second[last] = (
                wrap_column_difference(lens, u - seen.points[i, 2]),
                v - seen.points[i, 3],
            )
            if len(seen.normals) > 0 and (seen.normals[i, 0] != 0 or seen.normals[i, 1] != 0):
                for j in range(last + 1):
                    first[j] = first[j] * seen.normals[i, 0] + second[j] * seen.normals[i, 1]
                add_outer(normal, first, robust_loss_and_weight(first[last] ** 2, seen.loss_scale_px**2)[1])
            else:
                weight = robust_loss_and_weight(first[last] ** 2 + second[last] ** 2, seen.loss_scale_px**2)[
                    1
                ]
                add_outer(normal, first, weight)
                add_outer(normal, second, weight)
        for j in range(TURN, last):  # one small board can hardly tell these columns apart
            normal[j, j] *= 1 + 1e-10
        factorise(normal)


@kernel
def _straighten(
    seen: PackedSightings, which: Ints, poses: Floats, rates: Floats, clocks: Floats, points: Floats
) -> None:
    for k in range(len(which)):
        index, camera = which[k], seen.cameras[which[k]]
        lens = seen.lenses[camera]
        for i in range(seen.spans[index, 0], seen.spans[index, 1]):
            phase = clocks[camera, 0] * seen.points[i, 2] + clocks[camera, 1] * seen.points[i, 3]
            still = transform_planar(poses[k], np.float64(seen.points[i, 0]), np.float64(seen.points[i, 1]))
            moved = _later(still, rates[k], (phase + clocks[camera, 2]) * clocks[camera, 3])
            then = project_point(lens, still[0], still[1], still[2])
            now = project_point(lens, moved[0], moved[1], moved[2])
            if then[0] and now[0]:
                points[i, 2] = seen.points[i, 2] - wrap_column_difference(lens, now[1] - then[1])
                points[i, 3] = seen.points[i, 3] - (now[2] - then[2])


def linearise_rolling(
    seen: PackedSightings,
    which: Ints,
    camera_from_board: Floats,
    rates: Floats,
    clocks: Floats,
    lens_steps: Floats | None = None,
) -> Floats:
    """The [R, d] of `linearise`, with the columns TURN, SPEED and READOUT before the lens's.

    `rates` (n, 2, 6) are each camera's velocity and acceleration at the stamp, angular first, in its axes.
    A row of `clocks` is a camera's a, b, c and readout: a pixel is read `(a u + b v + c) * readout` late.
    """
    steps = np.empty((len(seen.lenses), 0)) if lens_steps is None else lens_steps
    size = LENS + steps.shape[1] + 1
    roots = np.empty((len(which), size, size))
    _linearise(seen, which, np.ascontiguousarray(camera_from_board), rates, clocks, steps, roots)
    return roots[:, :-1]


def straighten(
    seen: PackedSightings,
    which: Ints,
    camera_from_board: Floats,
    rates: Floats,
    clocks: Floats,
    points: Floats,
) -> None:
    """Write into `points` where a global shutter would have seen those of these sightings."""
    _straighten(seen, which, np.ascontiguousarray(camera_from_board), rates, clocks, points)
