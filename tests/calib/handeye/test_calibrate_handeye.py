import json

import numpy as np
import pytest

from p365_calib.handeye.pipeline import calibrate_handeye
from p365_calib.handeye.solve import HandEyeProblem, HandEyeState, calibrate
from p365_core.formats.trajectories import read_trajectory
from p365_core.geometry import poses
from p365_core.geometry.trajectory import Trajectory, write_tum
from p365_core.runtime.errors import InputError, UnsolvableError
from p365_core.runtime.warnings import recorded
from p365_core.sync.clock import Clock
from p365_eval import evaluate
from support.differences import central_differences
from support.report_pages import Page
from support.scenes.inertial_walks import degrees_between, delayed, tracked, turntable, waved

HAND_FROM_EYE = poses.compose(poses.rotation_from_vector([0.2, 3.0, -0.7]), [0.08, -0.03, 0.12])
TARGET_FROM_BASE = poses.exp([1.0, -2.0, 0.5, 3.0, 1.0, -2.0])


def streams(motion=waved, noise=1e-3):
    eye = tracked(lambda t: TARGET_FROM_BASE @ motion(t) @ HAND_FROM_EYE, 15, 24, noise, seed=1, start=2)
    return tracked(motion, 14, 100, 1e-4), delayed(eye, 7.7123)


def pose_of(entry):
    return poses.compose(poses.rotation_from_quaternion(entry["orientation"]), entry["position"])


def test_command_with_outliers(p365, tmp_path):
    hand, eye = streams()
    eye.world_from_body[::17] = eye.world_from_body[::17] @ poses.exp([0.8, 0, 0, 0.3, 0, 0])
    write_tum(tmp_path / "hand.txt", hand)
    write_tum(tmp_path / "eye.txt", eye)
    done = p365(
        "calibrate", "handeye", tmp_path / "hand.txt", tmp_path / "eye.txt", "--json", "-o", tmp_path / "out"
    )
    summary = json.loads(done.stdout)
    found = pose_of(summary["hand_from_eye"])
    assert summary["offset"] == pytest.approx(-7.7123, abs=5e-4)
    assert np.linalg.norm((found - HAND_FROM_EYE)[:3, 3]) < min(1e-3, 4 * summary["sigma_position"])
    assert degrees_between(found, HAND_FROM_EYE) < 0.05
    assert summary["scale"] == pytest.approx(1, abs=2e-3)
    reference = read_trajectory(tmp_path / "out/reference.txt").trajectory
    exact = streams(noise=0)[1].positions[: len(reference)]
    assert np.abs(reference.positions - exact).max() < 2e-3
    assert not evaluate(tmp_path / "out/reference.txt", tmp_path / "eye.txt").summary["warnings"]
    assert len(Page(tmp_path / "out/report.html").charts) == 4


def test_a_few_still_poses_with_a_known_offset():
    hand = Trajectory(np.arange(8) * 10**9, waved(np.arange(8) * 3.3))
    eye = Trajectory(hand.stamps, TARGET_FROM_BASE @ hand.world_from_body @ HAND_FROM_EYE)
    assert np.allclose(calibrate(hand, eye, 0.0).state.hand_from_eye, HAND_FROM_EYE, atol=1e-6)


def test_numbered_poses_pair_by_number(tmp_path):
    hand = Trajectory(np.arange(8) * 10**9, waved(np.arange(8) * 3.3))
    eye = Trajectory(hand.stamps, TARGET_FROM_BASE @ hand.world_from_body @ HAND_FROM_EYE)
    for name, trajectory in {"hand": hand, "eye": eye, "timed": streams()[1]}.items():
        write_tum(tmp_path / f"{name}.txt", trajectory)
    summary = calibrate_handeye(tmp_path / "hand.txt", tmp_path / "eye.txt")
    assert np.allclose(pose_of(summary["hand_from_eye"]), HAND_FROM_EYE, atol=1e-6)
    assert summary["offset"] == 0 and summary["warning_codes"][0] == "handeye_paired_by_number"
    with pytest.raises(InputError, match=r"hand\.txt.*only count poses"):
        calibrate_handeye(tmp_path / "hand.txt", tmp_path / "timed.txt")


def test_a_misprinted_target_is_warned_of():
    hand, eye = streams()
    eye.world_from_body[:, :3, 3] /= 1.05
    with recorded() as notices:
        calibrate(hand, eye)
    assert notices[0].code == "handeye_scale" and "travels 1.05" in notices[0].message


def test_the_sigma_includes_the_shift_that_a_wrong_scale_causes():
    hand, eye = streams(noise=1e-4)
    eye.world_from_body[:, :3, 3] /= 1.02
    solution = calibrate(hand, eye)
    error = np.linalg.norm((solution.state.hand_from_eye - HAND_FROM_EYE)[:3, 3])
    assert error > 0.001
    assert 0.5 < error / solution.position_sigma < 1.5


@pytest.mark.parametrize("name", ["primesense1", "robot_arm"])
def test_crops_of_a_real_recording_differ_as_their_sigmas_say(data, name):
    hand, eye = (read_trajectory(data / f"handeye/{name}_{side}.csv").trajectory for side in ("hand", "eye"))
    whole, ratios = calibrate(hand, eye).state, []
    for rows in np.array_split(np.arange(len(eye)), 3):
        crop = Trajectory(eye.stamps[rows], eye.world_from_body[rows])
        solution = calibrate(hand, crop, whole.clock.offset_seconds)
        error = np.linalg.norm((solution.state.hand_from_eye - whole.hand_from_eye)[:3, 3])
        ratios.append(error / solution.position_sigma)
    assert 0.33 < np.median(ratios) < 2
    assert max(ratios) < 4  # the arm's middle third has an error throughout, which no resampling can see


@pytest.mark.parametrize(("hand_rate", "eye_rate"), [(100, 24), (24, 100)])
def test_the_jacobian_matches_finite_differences(hand_rate, eye_rate):
    hand = tracked(waved, 6, hand_rate, 0)
    eye = tracked(lambda t: TARGET_FROM_BASE @ waved(t) @ HAND_FROM_EYE, 4, eye_rate, 0, start=1.003)
    state = HandEyeState(HAND_FROM_EYE, poses.invert(TARGET_FROM_BASE), Clock())
    problem = HandEyeProblem(hand, eye, state.clock, free_offset=True)
    expected = central_differences(lambda step: problem.linearise(problem.update(state, step)).residuals, 13)
    jacobian = problem.linearise(state).jacobian
    assert np.allclose(jacobian[..., :12], expected[..., :12], atol=1e-4)
    # The offset's column is itself a difference, over a longer step, and is one-sided at the stream's ends.
    assert np.allclose(
        jacobian[1:-1, :, 12], expected[1:-1, :, 12], atol=0.02 * np.abs(expected[..., 12]).max()
    )


def test_refusals():
    with pytest.raises(UnsolvableError, match="one axis"):
        calibrate(*streams(turntable))
    hand, eye = streams()
    with pytest.raises(UnsolvableError, match="inverted"):
        calibrate(hand, Trajectory(eye.stamps, poses.invert(eye.world_from_body)))
    hand.world_from_body[:, :3, 3] *= 1000
    with pytest.raises(UnsolvableError, match="units"):
        calibrate(hand, eye)


def w_first(given):
    quaternions = np.roll(poses.quaternion_from_rotation(given), 1, 1)
    return poses.compose(poses.rotation_from_quaternion(quaternions), given[:, :3, 3])


@pytest.mark.parametrize("offset", [None, 0.0], ids=["clock searched", "clock given"])
@pytest.mark.parametrize(
    ("of_hand", "of_eye", "message"),
    [
        (w_first, np.copy, r"^HAND's quaternions look w-first(?!.*inverted)"),
        (np.copy, w_first, r"^EYE's quaternions look w-first(?!.*inverted)"),
        (w_first, poses.invert, r"^HAND's quaternions look w-first.*inverted"),
        (poses.invert, np.copy, "^One of the two looks inverted"),
        (np.copy, lambda given: given * np.outer([1, -1, 1, 1], [1, -1, 1, 1]), "mirror image"),
    ],
)
def test_the_convention_that_fits_is_named(of_hand, of_eye, message, offset):
    hand = tracked(waved, 12, 30, 0)
    eye = TARGET_FROM_BASE @ hand.world_from_body @ HAND_FROM_EYE
    given = Trajectory(hand.stamps, of_hand(hand.world_from_body)), Trajectory(hand.stamps, of_eye(eye))
    with pytest.raises(UnsolvableError, match=message):
        calibrate(*given, offset)


@pytest.mark.parametrize(
    ("name", "offset", "position", "orientation"),
    [
        ("primesense1", 0.0169, [0.0765, 0.0423, 0.0285], [-0.4192, 0.365, -0.568, 0.6069]),
        ("robot_arm", -0.0169, [-0.002, -0.0192, 0.0029], [-0.6059, 0.3717, -0.3674, 0.5998]),
    ],
)
def test_real_recordings(data, name, offset, position, orientation):
    summary = calibrate_handeye(*(data / "handeye" / f"{name}_{side}.csv" for side in ("hand", "eye")))
    found = pose_of(summary["hand_from_eye"])
    assert summary["offset"] == pytest.approx(offset, abs=0.01)
    assert np.linalg.norm(found[:3, 3] - position) < 0.01
    assert degrees_between(found, poses.rotation_from_quaternion(orientation)) < 1
