"""Long sequences of rotations, as unit quaternions in the order x y z w.

Unlike matrices, quaternions with continuous signs can represent a relative rotation beyond 180 degrees.
"""

import math

import numpy as np

from p365_core.geometry.arrays import Floats
from p365_core.geometry.poses import quaternion_from_vector

_IDENTITY = (0.0, 0.0, 0.0, 1.0)


def product(a_from_b: Floats, b_from_c: Floats) -> Floats:
    """The Hamilton product `a_from_c` of quaternions (..., 4)."""
    (x, y, z, w), (i, j, k, r) = np.moveaxis(a_from_b, -1, 0), np.moveaxis(b_from_c, -1, 0)
    parts = (
        w * i + x * r + y * k - z * j,
        w * j + y * r + z * i - x * k,
        w * k + z * r + x * j - y * i,
        w * r - x * i - y * j - z * k,
    )
    return np.stack(parts, -1)


def relative_vector(start: Floats, end: Floats) -> Floats:
    """The rotation vectors (..., 3) from `start` to `end` (..., 4), in the body's axes, of up to 2 pi."""
    relative = product(start * [-1, -1, -1, 1], end)
    sine = np.linalg.norm(relative[..., :3], axis=-1, keepdims=True).clip(1e-300)
    return np.asarray(relative[..., :3] / sine * 2 * np.arctan2(sine, relative[..., 3:]))


def accumulate(steps: Floats) -> Floats:
    """The attitudes (n + 1, 4) of a body that starts at the identity and rotates by each vector (n, 3).

    A step is a rotation vector in radians, in the body's own axes, as a gyro measures it. Each attitude is
    `first_from_body`.
    """
    count = len(steps) + 1
    # A square table is multiplied along its rows and then down, which takes only 2 sqrt(n) NumPy calls.
    side = math.isqrt(count) + 1
    table = np.tile(_IDENTITY, (side * side, 1))
    table[1:count] = quaternion_from_vector(steps)
    table = table.reshape(side, side, 4)
    for column in range(1, side):
        table[:, column] = product(table[:, column - 1], table[:, column])
    for row in range(1, side):
        table[row] = product(table[row - 1, -1], table[row])
    return table.reshape(-1, 4)[:count]


def continuous(quaternions: Floats) -> Floats:
    """The same rotations (n, 4), each with the sign that is nearer to the one before."""
    flips = np.einsum("ij,ij->i", quaternions[1:], quaternions[:-1]) < 0
    return np.asarray(quaternions * np.where(np.cumsum(np.r_[False, flips]) % 2, -1.0, 1.0)[:, None])
