"""Small linear algebra for kernels. numba's own needs SciPy and is slow at this size."""

import math

from p365_core.geometry.arrays import Floats
from p365_core.runtime.jit import inline_kernel, inner_kernel

Vector = tuple[float, float, float]


@inline_kernel
def transform_planar(a_from_board: Floats, x: float, y: float) -> Vector:
    """A point of the board's plane, in a."""
    m = a_from_board
    return (
        m[0, 0] * x + m[0, 1] * y + m[0, 3],
        m[1, 0] * x + m[1, 1] * y + m[1, 3],
        m[2, 0] * x + m[2, 1] * y + m[2, 3],
    )


@inline_kernel
def rotate_inverse(a_from_b: Floats, x: float, y: float, z: float) -> Vector:
    """A direction in a, expressed in b."""
    m = a_from_b
    return (
        m[0, 0] * x + m[1, 0] * y + m[2, 0] * z,
        m[0, 1] * x + m[1, 1] * y + m[2, 1] * z,
        m[0, 2] * x + m[1, 2] * y + m[2, 2] * z,
    )


@inner_kernel
def fill_identity(matrix: Floats, diagonal: float) -> None:
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            matrix[i, j] = diagonal if i == j else 0.0


@inner_kernel
def copy(source: Floats, target: Floats) -> None:
    for i in range(source.shape[0]):
        for j in range(source.shape[1]):
            target[i, j] = source[i, j]


@inner_kernel
def multiply(a_from_b: Floats, b_from_c: Floats, a_from_c: Floats) -> None:
    """The result may be the first argument, but not the second."""
    for i in range(4):
        x, y, z, w = a_from_b[i, 0], a_from_b[i, 1], a_from_b[i, 2], a_from_b[i, 3]
        for j in range(4):
            a_from_c[i, j] = x * b_from_c[0, j] + y * b_from_c[1, j] + z * b_from_c[2, j] + w * b_from_c[3, j]


@inner_kernel
def retract(pose: Floats, twist: Floats) -> None:
    """pose = pose @ exp(twist), in place."""
    x, y, z, p, q, r = twist[0], twist[1], twist[2], twist[3], twist[4], twist[5]
    angle = max(math.sqrt(x * x + y * y + z * z), 1e-5)
    a, b = math.sin(angle) / angle, 2 * (math.sin(angle / 2) / angle) ** 2
    c = (1 - a) / (angle * angle)
    for i in range(3):
        u, v, w = pose[i, 0], pose[i, 1], pose[i, 2]
        u1, v1, w1 = v * z - w * y, w * x - u * z, u * y - v * x
        u2, v2, w2 = v1 * z - w1 * y, w1 * x - u1 * z, u1 * y - v1 * x
        pose[i, 3] += (u + b * u1 + c * u2) * p + (v + b * v1 + c * v2) * q + (w + b * w1 + c * w2) * r
        pose[i, 0], pose[i, 1], pose[i, 2] = u + a * u1 + b * u2, v + a * v1 + b * v2, w + a * w1 + b * w2


@inline_kernel
def add_outer(normal: Floats, row: Floats, weight: float) -> None:
    """Add a weighted row [jacobian, residual] to the upper triangle of the normal equations."""
    for i in range(len(row)):
        scaled = weight * row[i]
        for j in range(i, len(row)):
            normal[i, j] += scaled * row[j]


@inner_kernel
def factorise(normal: Floats) -> None:
    """Turn normal equations into [R, d] in place (Cholesky), so that the cost is |R x + d|^2 + constant.

    A direction without information gives a row of zeros.
    """
    size = len(normal)
    for i in range(size - 1):
        pivot = normal[i, i]
        for k in range(i):
            pivot -= normal[k, i] * normal[k, i]
        scale = 1 / math.sqrt(pivot) if pivot > 1e-13 * normal[i, i] else 0.0
        for j in range(i, size):
            value = normal[i, j]
            for k in range(i):
                value -= normal[k, i] * normal[k, j]
            normal[i, j] = value * scale


@inner_kernel
def solve(normal: Floats, step: Floats) -> float:
    """Find the step that minimises the cost, and return the fall in cost. Overwrites `normal`."""
    factorise(normal)
    last, fall = len(normal) - 1, 0.0
    for i in range(last - 1, -1, -1):
        value = -normal[i, last]
        fall += value * value
        for j in range(i + 1, last):
            value -= normal[i, j] * step[j]
        step[i] = value / normal[i, i] if normal[i, i] > 0 else 0.0
    return fall


@inline_kernel
def robust_loss_and_weight(square: float, knee: float) -> tuple[float, float]:
    """The loss and weight of a squared error: least squares up to `knee`, logarithmic beyond."""
    if square <= knee:
        return square, 1.0
    return knee * (1 + math.log(square / knee)), knee / square
