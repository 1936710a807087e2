"""Kernels for the tracker's rough rig pose. NumPy's overhead here would rival the alignment."""

import numpy as np

from p365_core.arrays import Floats
from p365_core.runtime.jit import inner_kernel, kernel
from p365_gt.pnp.algebra import add_outer, copy, fill, multiply, retract, solve

_PREDICTION_SIGMA = 0.02  # rad or m
_IMAGE_NOISE = 0.1  # of the contrast, per edge


@inner_kernel
def _invert(a_from_b: Floats, b_from_a: Floats) -> None:
    fill(b_from_a, 1.0)
    for i in range(3):
        for j in range(3):
            b_from_a[i, j] = a_from_b[j, i]
            b_from_a[i, 3] -= a_from_b[j, i] * a_from_b[j, 3]


@kernel
def small_twist(start: Floats, end: Floats, twist: Floats) -> None:
    """The twist that takes one pose to another nearby, to second order."""
    m = np.empty((4, 4))
    _invert(start, m)
    multiply(m, end, m)
    for i in range(3):
        twist[i] = (m[(i + 2) % 3, (i + 1) % 3] - m[(i + 1) % 3, (i + 2) % 3]) / 2
    for i in range(3):
        j, k = (i + 1) % 3, (i + 2) % 3
        twist[3 + i] = m[i, 3] - (twist[j] * m[k, 3] - twist[k] * m[j, 3]) / 2


@kernel
def move(pose: Floats, twist: Floats) -> None:
    """Apply a twist in place, and undo the rounding that would slowly spoil the rotation."""
    retract(pose, twist)
    inverse, excess, before = np.empty((4, 4)), np.empty((4, 4)), np.empty((4, 4))
    _invert(pose, inverse)
    multiply(inverse, pose, excess)
    copy(pose, before)
    for i in range(3):
        for j in range(3):
            for k in range(3):
                pose[i, j] -= before[i, k] * (excess[k, j] - (k == j)) / 2


@kernel
def correct_rig(
    world_from_rig: Floats, world_from_board: Floats, rig_from_board: Floats, roots: Floats
) -> None:
    """Move the rig to where these boards say it is, each in the directions that its `root` is sure of."""
    normal, row, error = np.empty((7, 7)), np.empty(7), np.empty(6)
    rig_from_world, m = np.empty((4, 4)), np.empty((4, 4))
    fill(normal, _PREDICTION_SIGMA**-2)
    _invert(world_from_rig, rig_from_world)
    for hit in range(len(roots)):
        multiply(rig_from_world, world_from_board[hit], m)
        small_twist(m, rig_from_board[hit], error)
        for root in roots[hit]:
            row[6] = 0.0
            for i in range(6):
                row[i] = (
                    m[i % 3, 0] * root[i // 3 * 3]
                    + m[i % 3, 1] * root[i // 3 * 3 + 1]
                    + m[i % 3, 2] * root[i // 3 * 3 + 2]
                )
                row[6] += root[i] * error[i]
            for i in range(3):
                j, k = (i + 1) % 3, (i + 2) % 3
                row[i] += m[j, 3] * row[3 + k] - m[k, 3] * row[3 + j]
            add_outer(normal, row, _IMAGE_NOISE**-2)
    solve(normal, error)
    move(world_from_rig, error)
