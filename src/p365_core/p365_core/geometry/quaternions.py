"""Long chains of rotations, as x y z w rows. Unlike matrices, they keep count of a turn past 180 degrees."""

import math

import numpy as np

from p365_core.geometry.arrays import Floats

_IDENTITY = (0.0, 0.0, 0.0, 1.0)


def product(a_from_b: Floats, b_from_c: Floats) -> Floats:
    (x, y, z, w), (i, j, k, r) = np.moveaxis(a_from_b, -1, 0), np.moveaxis(b_from_c, -1, 0)
    parts = (
        w * i + x * r + y * k - z * j,
        w * j + y * r + z * i - x * k,
        w * k + z * r + x * j - y * i,
        w * r - x * i - y * j - z * k,
    )
    return np.stack(parts, -1)


def from_vectors(vectors: Floats) -> Floats:
    half = np.linalg.norm(vectors, axis=-1, keepdims=True) / 2
    return np.concatenate([vectors * np.sinc(half / np.pi) / 2, np.cos(half)], -1)


def turn(start: Floats, end: Floats) -> Floats:
    """The rotation vectors from `start` to `end` in the body's axes, of up to a whole turn."""
    between = product(start * [-1, -1, -1, 1], end)
    sine = np.linalg.norm(between[..., :3], axis=-1, keepdims=True).clip(1e-300)
    return np.asarray(between[..., :3] / sine * 2 * np.arctan2(sine, between[..., 3:]))


def chain(steps: Floats) -> Floats:
    """The attitudes (n + 1, 4) of a body that starts at the identity and turns by each vector (n, 3)."""
    count = len(steps) + 1
    side = math.isqrt(count) + 1  # a square table is chained by columns and then by rows, in 2 sqrt(n) calls
    table = np.tile(_IDENTITY, (side * side, 1))
    table[1:count] = from_vectors(steps)
    table = table.reshape(side, side, 4)
    for column in range(1, side):
        table[:, column] = product(table[:, column - 1], table[:, column])
    for row in range(1, side):
        table[row] = product(table[row - 1, -1], table[row])
    return table.reshape(-1, 4)[:count]


def continuous(quaternions: Floats) -> Floats:
    """The same rotations, each with the sign that is nearer to the one before."""
    flips = np.einsum("ij,ij->i", quaternions[1:], quaternions[:-1]) < 0
    return np.asarray(quaternions * np.where(np.cumsum(np.r_[False, flips]) % 2, -1.0, 1.0)[:, None])
