"""Small linear algebra for compiled kernels. numba's own needs SciPy and is slow at this size.

Poses are 4x4 matrices. A twist is (rotation in rad, translation in m) and acts on the right.
Normal equations are augmented: the upper triangle of `[J, r]^T [J, r]`, with the residual last.
"""

import math

import numpy as np

from p365_core.geometry.arrays import Floats
from p365_core.runtime.jit import inline_kernel, inner_kernel, kernel

Vector = tuple[float, float, float]


@inline_kernel
def cross(a: Vector, b: Vector) -> Vector:
    """The cross product `a x b`."""
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inline_kernel
def transform_planar(a_from_board: Floats, x: float, y: float) -> Vector:
    """The point (x, y, 0) of a board, expressed in frame a."""
    m = a_from_board
    return (
        m[0, 0] * x + m[0, 1] * y + m[0, 3],
        m[1, 0] * x + m[1, 1] * y + m[1, 3],
        m[2, 0] * x + m[2, 1] * y + m[2, 3],
    )


@inline_kernel
def rotate_inverse(a_from_b: Floats, x: float, y: float, z: float) -> Vector:
    """A direction given in frame a, expressed in frame b."""
    m = a_from_b
    return (
        m[0, 0] * x + m[1, 0] * y + m[2, 0] * z,
        m[0, 1] * x + m[1, 1] * y + m[2, 1] * z,
        m[0, 2] * x + m[1, 2] * y + m[2, 2] * z,
    )


@inner_kernel
def fill_identity(matrix: Floats, diagonal: float) -> None:
    """Set a matrix to `diagonal` times the identity."""
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            matrix[i, j] = diagonal if i == j else 0.0


@inner_kernel
def copy(source: Floats, target: Floats) -> None:
    """Copy one matrix into another of the same shape."""
    for i in range(source.shape[0]):
        for j in range(source.shape[1]):
            target[i, j] = source[i, j]


@inner_kernel
def multiply(a_from_b: Floats, b_from_c: Floats, a_from_c: Floats) -> None:
    """Compose two poses into `a_from_c`, which may be the first argument but not the second."""
    for i in range(4):
        x, y, z, w = a_from_b[i, 0], a_from_b[i, 1], a_from_b[i, 2], a_from_b[i, 3]
        for j in range(4):
            a_from_c[i, j] = x * b_from_c[0, j] + y * b_from_c[1, j] + z * b_from_c[2, j] + w * b_from_c[3, j]


@inner_kernel
def invert(a_from_b: Floats, b_from_a: Floats) -> None:
    """Write the inverse of a pose into `b_from_a`."""
    fill_identity(b_from_a, 1.0)
    for i in range(3):
        for j in range(3):
            b_from_a[i, j] = a_from_b[j, i]
            b_from_a[i, 3] -= a_from_b[j, i] * a_from_b[j, 3]


@inner_kernel
def retract(pose: Floats, twist: Floats) -> None:
    """`pose = pose @ exp(twist)`, in place, by Rodrigues' formula."""
    x, y, z, p, q, r = twist[0], twist[1], twist[2], twist[3], twist[4], twist[5]
    angle = max(math.sqrt(x * x + y * y + z * z), 1e-5)
    a, b = math.sin(angle) / angle, 2 * (math.sin(angle / 2) / angle) ** 2
    c = (1 - a) / (angle * angle)
    for i in range(3):
        # A row of the rotation, and its first and second cross products with the rotation vector.
        u, v, w = pose[i, 0], pose[i, 1], pose[i, 2]
        u1, v1, w1 = cross((u, v, w), (x, y, z))
        u2, v2, w2 = cross((u1, v1, w1), (x, y, z))
        pose[i, 3] += (u + b * u1 + c * u2) * p + (v + b * v1 + c * v2) * q + (w + b * w1 + c * w2) * r
        pose[i, 0], pose[i, 1], pose[i, 2] = u + a * u1 + b * u2, v + a * v1 + b * v2, w + a * w1 + b * w2


@kernel
def retract_normalised(pose: Floats, twist: Floats) -> None:
    """`retract`, then one Newton step back to an orthonormal rotation, so rounding cannot accumulate."""
    retract(pose, twist)
    inverse, gram, before = np.empty((4, 4)), np.empty((4, 4)), np.empty((4, 4))
    invert(pose, inverse)
    multiply(inverse, pose, gram)
    copy(pose, before)
    for i in range(3):
        for j in range(3):
            for k in range(3):
                pose[i, j] -= before[i, k] * (gram[k, j] - (k == j)) / 2


@kernel
def local_twist(start: Floats, end: Floats, twist: Floats) -> None:
    """Write into `twist` (6,) the second-order approximation of `log(inverse(start) @ end)`."""
    m = np.empty((4, 4))
    invert(start, m)
    multiply(m, end, m)
    for i in range(3):
        twist[i] = (m[(i + 2) % 3, (i + 1) % 3] - m[(i + 1) % 3, (i + 2) % 3]) / 2
    for i in range(3):
        j, k = (i + 1) % 3, (i + 2) % 3
        twist[3 + i] = m[i, 3] - (twist[j] * m[k, 3] - twist[k] * m[j, 3]) / 2


@inline_kernel
def add_outer(normal: Floats, row: Floats, weight: float) -> None:
    """Add one weighted row [Jacobian, residual] to augmented normal equations."""
    for i in range(len(row)):
        scaled = weight * row[i]
        for j in range(i, len(row)):
            normal[i, j] += scaled * row[j]


@inner_kernel
def factorise(normal: Floats) -> None:
    """Cholesky-factorise augmented normal equations in place, into the square-root form [R, d].

    The cost of a step x is then `|R x + d|^2` plus a constant. A direction without information gives a
    row of zeros.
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
    """Write the Gauss-Newton step of augmented normal equations into `step`. Overwrites `normal`.

    Returns the predicted decrease of the cost.
    """
    factorise(normal)
    last, cost_decrease = len(normal) - 1, 0.0
    for i in range(last - 1, -1, -1):
        value = -normal[i, last]
        cost_decrease += value * value
        for j in range(i + 1, last):
            value -= normal[i, j] * step[j]
        step[i] = value / normal[i, i] if normal[i, i] > 0 else 0.0
    return cost_decrease


@inline_kernel
def robust_loss_and_weight(square: float, scale: float) -> tuple[float, float]:
    """The loss and IRLS weight of a squared residual: quadratic up to `scale`, logarithmic beyond."""
    if square <= scale:
        return square, 1.0
    return scale * (1 + math.log(square / scale)), scale / square
