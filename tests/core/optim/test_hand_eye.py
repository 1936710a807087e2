import cv2
import numpy as np
import pytest

from p365_core.geometry import poses
from p365_core.optim.hand_eye import align_rotation_vectors, solve_hand_eye

HAND_FROM_EYE = poses.compose(poses.rotation_from_vector([0.2, 3.0, -0.7]), [0.08, -0.03, 0.12])
BASE_FROM_TARGET = poses.exp([1.0, -2.0, 0.5, 3.0, 1.0, -2.0])


def streams(axes=(0.5, 0.5, 0.5), noise=5e-4, count=100):
    """Random poses of the hand, with rotation vectors of these sigmas, and the eye's noisy poses."""
    random = np.random.default_rng(0)
    rotations = poses.rotation_from_vector(random.normal(0, axes, (count, 3)))
    hand = poses.compose(rotations, random.normal(0, 0.3, (count, 3)))
    errors = poses.exp(random.normal(0, noise, (count, 6)))
    return hand, poses.invert(BASE_FROM_TARGET) @ hand @ HAND_FROM_EYE @ errors


def error(found, expected):
    """The largest element of the twist between two poses, in radians or metres."""
    return np.abs(poses.log(poses.invert(expected) @ found)).max()


def test_it_agrees_with_opencv():
    hand, eye = streams()
    given = [
        list(part) for each in map(poses.invert, (eye, hand)) for part in (each[:, :3, :3], each[:, :3, 3:])
    ]
    oracle = cv2.calibrateRobotWorldHandEye(*given)
    target_from_base, eye_from_hand = (poses.compose(oracle[i], oracle[i + 1].ravel()) for i in (0, 2))
    found = solve_hand_eye(hand, eye)
    assert error(found.hand_from_eye, poses.invert(eye_from_hand)) < 1e-3
    assert error(found.base_from_target, poses.invert(target_from_base)) < 2e-3


def test_five_exact_poses_suffice():
    found = solve_hand_eye(*streams(noise=0, count=5))
    assert error(found.hand_from_eye, HAND_FROM_EYE) < 1e-9
    assert error(found.base_from_target, BASE_FROM_TARGET) < 1e-9


def test_flipped_and_displaced_poses_are_ignored():
    hand, eye = streams()
    eye[::13] = eye[::13] @ poses.exp([0.8, 0, 0, 0.3, 0, 0])
    eye[5::17, :3, 3] += 1
    found = solve_hand_eye(hand, eye)
    assert error(found.hand_from_eye, HAND_FROM_EYE) < 1e-3
    assert error(found.base_from_target, BASE_FROM_TARGET) < 2e-3


def test_one_axis_leaves_only_the_height_open_and_a_prior_supplies_it():
    hand, eye = streams(axes=(0, 0, 0.5))
    found = solve_hand_eye(hand, eye)
    assert found.excitation[1] < 0.01 and found.excitation[2] > 0.5
    assert poses.angle(poses.invert(found.hand_from_eye) @ HAND_FROM_EYE) < np.radians(0.6)
    assert found.hand_from_eye[:3, 3] == pytest.approx([0.08, -0.03, 0], abs=2e-3)
    measured = solve_hand_eye(hand, eye, position_prior=HAND_FROM_EYE[:3, 3])
    assert measured.hand_from_eye[:3, 3] == pytest.approx(HAND_FROM_EYE[:3, 3], abs=2e-3)


@pytest.mark.parametrize("count", [1, 50])
def test_a_body_that_never_rotates_has_no_excitation(count):
    found = solve_hand_eye(*streams(axes=(0, 0, 0), count=count))
    assert found.excitation.max() < 1e-6 and np.isfinite(found.hand_from_eye).all()


def test_rotation_vectors_give_the_mounting_and_a_constant_rate():
    random, rotation, rate = np.random.default_rng(0), HAND_FROM_EYE[:3, :3], np.array([0.02, -0.01, 0.03])
    b, durations = random.normal(0, 0.2, (200, 3)), random.uniform(0.2, 0.3, 200)
    a = b @ rotation.T + np.outer(durations, rate) + random.normal(0, 1e-4, b.shape)
    a[::10] += 0.5
    a_from_b, found_rate, weights = align_rotation_vectors(a, b, durations)
    assert np.allclose(a_from_b, rotation, atol=2e-4) and np.allclose(found_rate, rate, atol=2e-4)
    assert weights[::10].max() < 1e-3
