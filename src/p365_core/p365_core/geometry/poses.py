"""Rigid transforms, SE(3), as 4x4 matrices. Leading axes (...) broadcast, so stacks work too.

`a_from_b` takes points in frame b to frame a. Lengths are in metres, and angles in radians.
A twist is (rotation, translation) and acts on the right, `a_from_b @ exp(twist)`, as in GTSAM.
Quaternions are Hamilton's, in the order x y z w. Long sequences of rotations are kept as quaternions with
continuous signs, which unlike matrices can represent a relative rotation beyond 180 degrees.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from p365_core.geometry.arrays import Floats

_MAX_SKEW_ANGLE = 3.0  # radians; nearer pi, a rotation's skew part vanishes and loses the axis


def compose(rotation: ArrayLike, translation: ArrayLike = (0.0, 0.0, 0.0)) -> Floats:
    """Poses (..., 4, 4) from rotations (..., 3, 3) and translations (..., 3)."""
    rotation, translation = np.asarray(rotation, float), np.asarray(translation, float)
    pose = np.zeros((*np.broadcast_shapes(rotation.shape[:-2], translation.shape[:-1]), 4, 4))
    pose[..., :3, :3], pose[..., :3, 3], pose[..., 3, 3] = rotation, translation, 1.0
    return pose


def invert(a_from_b: Floats) -> Floats:
    """The inverse `b_from_a` (..., 4, 4)."""
    rotation = np.swapaxes(a_from_b[..., :3, :3], -1, -2)
    return compose(rotation, -np.einsum("...ij,...j->...i", rotation, a_from_b[..., :3, 3]))


def transform(a_from_b: Floats, points: ArrayLike) -> Floats:
    """Points (..., n, 3) in frame b, expressed in frame a."""
    rotation = np.swapaxes(a_from_b[..., :3, :3], -1, -2)
    return np.asarray(np.asarray(points, float) @ rotation + a_from_b[..., None, :3, 3])


def skew(vector: Floats) -> Floats:
    """The skew-symmetric matrices (..., 3, 3) that take `b` to the cross product `vector x b`."""
    matrix = np.zeros((*vector.shape, 3))
    for row, column, axis in ((2, 1, 0), (0, 2, 1), (1, 0, 2)):
        matrix[..., row, column], matrix[..., column, row] = vector[..., axis], -vector[..., axis]
    return matrix


def rotation_from_quaternion(quaternion: ArrayLike) -> Floats:
    """Rotations (..., 3, 3) of quaternions (..., 4), which are normalised first."""
    x, y, z, w = np.moveaxis(np.asarray(quaternion, float), -1, 0)
    twice = 2 / (x * x + y * y + z * z + w * w)
    rows = [
        [1 - twice * (y * y + z * z), twice * (x * y - z * w), twice * (x * z + y * w)],
        [twice * (x * y + z * w), 1 - twice * (x * x + z * z), twice * (y * z - x * w)],
        [twice * (x * z - y * w), twice * (y * z + x * w), 1 - twice * (x * x + y * y)],
    ]
    return np.ascontiguousarray(np.moveaxis(np.array(rows), (0, 1), (-2, -1)))


def quaternion_from_rotation(rotation: Floats) -> Floats:
    """Unit quaternions (..., 4) with w >= 0, of rotations (..., 3, 3) or of poses."""
    r = rotation[..., :3, :3]
    trace = np.einsum("...ii", r)
    outer = np.empty((*r.shape[:-2], 4, 4))  # 4 q q^T, of which the longest row is the most precise
    outer[..., :3, :3] = r + np.swapaxes(r, -1, -2) + (1 - trace)[..., None, None] * np.eye(3)
    outer[..., 3, :3] = outer[..., :3, 3] = r[..., (2, 0, 1), (1, 2, 0)] - r[..., (1, 2, 0), (2, 0, 1)]
    outer[..., 3, 3] = 1 + trace
    longest = np.einsum("...ii->...i", outer).argmax(-1)
    row = np.take_along_axis(outer, longest[..., None, None], axis=-2)[..., 0, :]
    return np.asarray(np.where(row[..., 3:] < 0, -row, row) / np.linalg.norm(row, axis=-1, keepdims=True))


def from_values(values: ArrayLike) -> Floats:
    """Poses (..., 4, 4) from x y z qx qy qz qw (..., 7)."""
    values = np.asarray(values, float)
    return compose(rotation_from_quaternion(values[..., 3:]), values[..., :3])


def to_values(pose: Floats) -> Floats:
    """x y z qx qy qz qw (..., 7) of poses (..., 4, 4)."""
    return np.concatenate([pose[..., :3, 3], quaternion_from_rotation(pose)], -1)


def to_fields(pose: Floats) -> dict[str, list[float]]:
    """A pose (4, 4) as p365's YAML and JSON files hold it."""
    return {"position": pose[:3, 3].tolist(), "orientation": quaternion_from_rotation(pose).tolist()}


def quaternion_from_vector(vector: ArrayLike) -> Floats:
    """Unit quaternions (..., 4) of rotation vectors (..., 3). Beyond 180 degrees, w is negative."""
    vector = np.asarray(vector, float)
    half = np.linalg.norm(vector, axis=-1, keepdims=True) / 2
    return np.concatenate([vector * np.sinc(half / np.pi) / 2, np.cos(half)], -1)


def rotation_from_vector(vector: ArrayLike) -> Floats:
    """The exponential map of SO(3): rotations (..., 3, 3) of vectors (..., 3), axis times radians."""
    return rotation_from_quaternion(quaternion_from_vector(vector))


def vector_from_rotation(rotation: Floats) -> Floats:
    """The logarithm of SO(3): vectors (..., 3), axis times radians, of rotations (..., 3, 3) or of poses."""
    axis, length, theta = _axis_and_angle(rotation)
    vector = np.stack(axis, -1) * (theta / np.maximum(length, 1e-300))[..., None]
    if (wide := theta > _MAX_SKEW_ANGLE).any():
        direction = quaternion_from_rotation(rotation[wide])[..., :3]
        vector[wide] = direction * (theta[wide] / np.linalg.norm(direction, axis=-1))[..., None]
    return np.asarray(vector)


def angle(rotation: Floats) -> Floats:
    """The angles (...) of rotations (..., 3, 3) or of poses, from 0 to pi."""
    return _axis_and_angle(rotation)[2]


def _axis_and_angle(r: Floats) -> tuple[tuple[Floats, ...], Floats, Floats]:
    """x, y and z of the skew part of rotations, which lies along the axis; its length; and the angle."""
    x, y, z = r[..., 2, 1] - r[..., 1, 2], r[..., 0, 2] - r[..., 2, 0], r[..., 1, 0] - r[..., 0, 1]
    length = np.sqrt(x * x + y * y + z * z)  # twice the sine
    return (x, y, z), length, np.asarray(np.arctan2(length, r[..., 0, 0] + r[..., 1, 1] + r[..., 2, 2] - 1))


def _left_jacobian(vector: Floats) -> Floats:
    """The left Jacobian (..., 3, 3) of SO(3), which takes a twist's linear part to a translation."""
    theta = np.maximum(np.linalg.norm(vector, axis=-1)[..., None, None], 1e-5)
    cross = skew(vector)
    first, second = np.sinc(theta / (2 * np.pi)) ** 2 / 2, (theta - np.sin(theta)) / theta**3
    return np.asarray(np.eye(3) + first * cross + second * cross @ cross)


def exp(twist: ArrayLike) -> Floats:
    """The exponential map of SE(3): poses (..., 4, 4) of twists (..., 6)."""
    twist = np.asarray(twist, float)
    translation = _left_jacobian(twist[..., :3]) @ twist[..., 3:, None]
    return compose(rotation_from_vector(twist[..., :3]), translation[..., 0])


def log(pose: Floats) -> Floats:
    """The logarithm of SE(3): twists (..., 6) of poses (..., 4, 4)."""
    vector = vector_from_rotation(pose)
    return np.concatenate([vector, np.linalg.solve(_left_jacobian(vector), pose[..., :3, 3:])[..., 0]], -1)


def adjoint(a_from_b: Floats) -> Floats:
    """The adjoint matrices (..., 6, 6), which express a twist of frame b in frame a."""
    rotation = a_from_b[..., :3, :3]
    matrix = np.zeros((*a_from_b.shape[:-2], 6, 6))
    matrix[..., :3, :3] = matrix[..., 3:, 3:] = rotation
    matrix[..., 3:, :3] = skew(a_from_b[..., :3, 3]) @ rotation
    return matrix


def nearest_rotation(matrix: Floats) -> Floats:
    """The rotations (..., 3, 3) nearest to any matrices in the Frobenius norm, by SVD."""
    left, _, right = np.linalg.svd(matrix)
    left[..., 2] *= np.linalg.det(left @ right)[..., None]
    return np.asarray(left @ right)


def rigid_fit(in_a: Floats, in_b: Floats) -> Floats:
    """The least-squares `a_from_b` (4, 4) for the same points (n, 3) in two frames, by Kabsch's method."""
    mean_a, mean_b = in_a.mean(0), in_b.mean(0)
    rotation = nearest_rotation((in_a - mean_a).T @ (in_b - mean_b))
    return compose(rotation, mean_a - rotation @ mean_b)


def median(many: Floats) -> Floats:
    """A robust average (4, 4) of poses (n, 4, 4): the median of their twists about a rough centre."""
    centre = compose(nearest_rotation(many[:, :3, :3].mean(0)), np.median(many[:, :3, 3], 0))
    return np.asarray(centre @ exp(np.median(log(invert(centre) @ many), 0)))


def quaternion_product(a_from_b: Floats, b_from_c: Floats) -> Floats:
    """The Hamilton product `a_from_c` of quaternions (..., 4)."""
    (x, y, z, w), (i, j, k, r) = np.moveaxis(a_from_b, -1, 0), np.moveaxis(b_from_c, -1, 0)
    parts = (
        w * i + x * r + y * k - z * j,
        w * j + y * r + z * i - x * k,
        w * k + z * r + x * j - y * i,
        w * r - x * i - y * j - z * k,
    )
    return np.stack(parts, -1)


def relative_rotation_vector(start: Floats, end: Floats) -> Floats:
    """The rotation vectors (..., 3) from `start` to `end` (..., 4), in the body's axes, of up to 2 pi."""
    relative = quaternion_product(start * [-1, -1, -1, 1], end)
    sine = np.linalg.norm(relative[..., :3], axis=-1, keepdims=True).clip(1e-300)
    return np.asarray(relative[..., :3] / sine * 2 * np.arctan2(sine, relative[..., 3:]))


def accumulate_rotations(steps: Floats) -> Floats:
    """The attitudes (n + 1, 4) of a body that starts at the identity and rotates by each vector (n, 3).

    A step is a rotation vector in radians, in the body's own axes, as a gyro measures it. Each attitude is
    `first_from_body`.
    """
    count = len(steps) + 1
    # A square table is multiplied along its rows and then down, which takes only 2 sqrt(n) NumPy calls.
    side = math.isqrt(count) + 1
    table = np.tile((0.0, 0.0, 0.0, 1.0), (side * side, 1))
    table[1:count] = quaternion_from_vector(steps)
    table = table.reshape(side, side, 4)
    for column in range(1, side):
        table[:, column] = quaternion_product(table[:, column - 1], table[:, column])
    for row in range(1, side):
        table[row] = quaternion_product(table[row - 1, -1], table[row])
    return table.reshape(-1, 4)[:count]


def with_continuous_signs(quaternions: Floats) -> Floats:
    """The same rotations (n, 4), each with the sign that is nearer to the one before."""
    flips = np.einsum("ij,ij->i", quaternions[1:], quaternions[:-1]) < 0
    return np.asarray(quaternions * np.where(np.cumsum(np.r_[False, flips]) % 2, -1.0, 1.0)[:, None])
