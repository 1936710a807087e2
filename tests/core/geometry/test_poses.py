from functools import partial

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.spatial.transform import Rotation

from p365_core.geometry import poses
from p365_core.geometry.stamps import format_seconds, parse_seconds

assert_close = partial(np.testing.assert_allclose, rtol=0, atol=1e-10, equal_nan=False)

RNG = np.random.default_rng(0)
ANGLES = np.array([0, 1e-12, 1e-8, 9e-6, 2e-5, 1e-3, 0.5, 2, 3, np.pi - 1e-6]).repeat(4)
VECTORS = Rotation.random(len(ANGLES), RNG).apply([1, 0, 0]) * ANGLES[:, None]
TWISTS = np.hstack([VECTORS, RNG.normal(size=VECTORS.shape)])
ROTATIONS = Rotation.from_rotvec(VECTORS)
POSES = poses.compose(ROTATIONS.as_matrix(), TWISTS[:, 3:])


def test_rotations_are_scipys():
    matrices, quaternions = ROTATIONS.as_matrix(), ROTATIONS.as_quat(canonical=True)
    assert_close(poses.rotation_from_vector(VECTORS), matrices)
    assert_close(poses.rotation_from_quaternion(-3 * quaternions), matrices)
    assert_close(poses.quaternion_from_rotation(POSES), quaternions)
    assert_close(poses.vector_from_rotation(POSES), VECTORS)
    assert_close(poses.angle(matrices), ANGLES)


@pytest.mark.parametrize("axis", [*np.eye(3), np.array([0.6, -0.8, 0])])
def test_half_turns(axis):
    matrix = 2 * np.outer(axis, axis) - np.eye(3)
    assert_close(poses.rotation_from_vector(poses.vector_from_rotation(matrix)), matrix)


def test_exp_is_the_matrix_exponential_and_log_undoes_it():
    generators = poses.compose(poses.skew(VECTORS), TWISTS[:, 3:])
    generators[:, 3, 3] = 0
    assert_close(poses.exp(TWISTS), expm(generators))
    assert_close(poses.log(poses.exp(TWISTS)), TWISTS)


def test_twists_are_gtsams():
    gtsam = pytest.importorskip("gtsam")
    for twist, pose in zip(TWISTS, POSES, strict=True):
        assert_close(poses.exp(twist), gtsam.Pose3.Expmap(twist).matrix(), atol=1e-8)
        assert_close(poses.log(pose), gtsam.Pose3.Logmap(gtsam.Pose3(pose)), atol=1e-5)
        assert_close(poses.adjoint(pose), gtsam.Pose3(pose).AdjointMap())


def test_adjoint_moves_a_twist_to_the_other_side():
    twist = TWISTS[26]
    assert_close(poses.exp(poses.adjoint(POSES) @ twist) @ POSES, POSES @ poses.exp(twist))


def test_invert_and_transform():
    points = TWISTS[:5, 3:]
    assert_close(poses.invert(POSES), np.linalg.inv(POSES))
    assert_close(poses.transform(POSES, points)[30], ROTATIONS[30].apply(points) + TWISTS[30, 3:])


@pytest.mark.parametrize("flatten", [(1, 1, 1), (1, 1, 0)])
def test_rigid_fit_never_mirrors(flatten):
    points = TWISTS[:8, 3:] * flatten
    for pose in POSES:
        assert_close(poses.rigid_fit(poses.transform(pose, points), points), pose)


def test_nearest_rotation():
    assert_close(poses.nearest_rotation(ROTATIONS.as_matrix() * [3, 2, -0.1]), ROTATIONS.as_matrix())


@pytest.mark.parametrize("stamp", [0, -1, -1_500_000_000, 1_700_000_000_123_456_789])
def test_stamps_survive_text(stamp):
    assert parse_seconds(format_seconds(stamp)) == stamp


@pytest.mark.parametrize("text", ["", "nan", "inf", "1e10", "1e999999999", "soon"])
def test_what_is_no_stamp(text):
    with pytest.raises(ValueError, match="is not a"):
        parse_seconds(text)
