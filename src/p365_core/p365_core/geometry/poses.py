"""Rigid transforms as 4x4 matrices. Every function takes one or a stack of them.

A twist is (rotation, translation) and acts on the right, `a_from_b @ exp(twist)`, as in GTSAM.
Quaternions are x y z w.
"""

import numpy as np
from numpy.typing import ArrayLike

from p365_core.geometry.arrays import Floats


def compose(rotation: ArrayLike, translation: ArrayLike = (0.0, 0.0, 0.0)) -> Floats:
    rotation, translation = np.asarray(rotation, float), np.asarray(translation, float)
    pose = np.zeros((*np.broadcast_shapes(rotation.shape[:-2], translation.shape[:-1]), 4, 4))
    pose[..., :3, :3], pose[..., :3, 3], pose[..., 3, 3] = rotation, translation, 1.0
    return pose


def invert(a_from_b: Floats) -> Floats:
    rotation = np.swapaxes(a_from_b[..., :3, :3], -1, -2)
    return compose(rotation, -np.einsum("...ij,...j->...i", rotation, a_from_b[..., :3, 3]))


def transform(a_from_b: Floats, points: ArrayLike) -> Floats:
    """Points (..., n, 3) in b, expressed in a."""
    rotation = np.swapaxes(a_from_b[..., :3, :3], -1, -2)
    return np.asarray(np.asarray(points, float) @ rotation + a_from_b[..., None, :3, 3])


def skew(vector: Floats) -> Floats:
    """The matrix that takes `b` to `vector x b`."""
    matrix = np.zeros((*vector.shape, 3))
    for row, column, axis in ((2, 1, 0), (0, 2, 1), (1, 0, 2)):
        matrix[..., row, column], matrix[..., column, row] = vector[..., axis], -vector[..., axis]
    return matrix


def rotation_from_quaternion(quaternion: ArrayLike) -> Floats:
    unit = np.asarray(quaternion, float)
    unit = unit / np.linalg.norm(unit, axis=-1, keepdims=True)
    cross = skew(unit[..., :3])
    return np.asarray(np.eye(3) + 2 * unit[..., 3, None, None] * cross + 2 * cross @ cross)


def quaternion_from_rotation(rotation: Floats) -> Floats:
    """The unit quaternion with w >= 0. Takes poses too."""
    r = rotation[..., :3, :3]
    trace = np.einsum("...ii", r)
    outer = np.empty((*r.shape[:-2], 4, 4))  # 4 q q^T, of which the longest row is the most precise
    outer[..., :3, :3] = r + np.swapaxes(r, -1, -2) + (1 - trace)[..., None, None] * np.eye(3)
    outer[..., 3, :3] = outer[..., :3, 3] = r[..., (2, 0, 1), (1, 2, 0)] - r[..., (1, 2, 0), (2, 0, 1)]
    outer[..., 3, 3] = 1 + trace
    longest = np.einsum("...ii->...i", outer).argmax(-1)
    row = np.take_along_axis(outer, longest[..., None, None], axis=-2)[..., 0, :]
    return np.asarray(np.where(row[..., 3:] < 0, -row, row) / np.linalg.norm(row, axis=-1, keepdims=True))


def rotation_from_vector(vector: ArrayLike) -> Floats:
    """The rotation about `vector` by its length."""
    vector = np.asarray(vector, float)
    half = np.linalg.norm(vector, axis=-1, keepdims=True) / 2
    return rotation_from_quaternion(np.concatenate([vector * np.sinc(half / np.pi) / 2, np.cos(half)], -1))


def vector_from_rotation(rotation: Floats) -> Floats:
    """Axis times angle. Takes poses too."""
    quaternion = quaternion_from_rotation(rotation)
    half = np.arctan2(np.linalg.norm(quaternion[..., :3], axis=-1, keepdims=True), quaternion[..., 3:])
    return np.asarray(2 * quaternion[..., :3] / np.sinc(half / np.pi))


def angle(rotation: Floats) -> Floats:
    """How far a rotation or pose turns, in radians."""
    return np.asarray(np.linalg.norm(vector_from_rotation(rotation), axis=-1))


def _screw_matrix(vector: Floats) -> Floats:
    """The left Jacobian of SO(3), which turns a twist's velocity into a translation."""
    turn = np.maximum(np.linalg.norm(vector, axis=-1)[..., None, None], 1e-5)
    cross = skew(vector)
    first, second = np.sinc(turn / (2 * np.pi)) ** 2 / 2, (turn - np.sin(turn)) / turn**3
    return np.asarray(np.eye(3) + first * cross + second * cross @ cross)


def exp(twist: ArrayLike) -> Floats:
    twist = np.asarray(twist, float)
    translation = _screw_matrix(twist[..., :3]) @ twist[..., 3:, None]
    return compose(rotation_from_vector(twist[..., :3]), translation[..., 0])


def log(pose: Floats) -> Floats:
    vector = vector_from_rotation(pose)
    return np.concatenate([vector, np.linalg.solve(_screw_matrix(vector), pose[..., :3, 3:])[..., 0]], -1)


def adjoint(a_from_b: Floats) -> Floats:
    """The 6x6 matrix that expresses a twist of b's frame in a's."""
    rotation = a_from_b[..., :3, :3]
    matrix = np.zeros((*a_from_b.shape[:-2], 6, 6))
    matrix[..., :3, :3] = matrix[..., 3:, 3:] = rotation
    matrix[..., 3:, :3] = skew(a_from_b[..., :3, 3]) @ rotation
    return matrix


def nearest_rotation(matrix: Floats) -> Floats:
    left, _, right = np.linalg.svd(matrix)
    left[..., 2] *= np.linalg.det(left @ right)[..., None]
    return np.asarray(left @ right)


def rigid_fit(in_a: Floats, in_b: Floats) -> Floats:
    """The least-squares `a_from_b` for the same points (n, 3) in two frames."""
    mean_a, mean_b = in_a.mean(0), in_b.mean(0)
    rotation = nearest_rotation((in_a - mean_a).T @ (in_b - mean_b))
    return compose(rotation, mean_a - rotation @ mean_b)
