import re

import numpy as np
import pytest

from p365_core import Trajectory
from p365_core.formats.trajectories import read_trajectory
from p365_core.geometry import poses
from p365_eval import evaluate
from support.scenes.walks import along, changed, noisy, pose, walk

PATH = walk()
ESTIMATE = changed(noisy(PATH), pose((0.5, 1, 0), (1, 2, 3)))
OPTICAL = pose((-1.2092, 1.2092, -1.2092))
LEFT_HANDED = np.diag([1.0, -1, 1, 1])


def inverted(path):
    return Trajectory(path.stamps, poses.invert(path.world_from_body))


def w_first(path):
    turns = poses.rotation_from_quaternion(
        np.roll(poses.quaternion_from_rotation(path.world_from_body), 1, 1)
    )
    return Trajectory(path.stamps, poses.compose(turns, path.positions))


def found(reference, estimate, **more):
    return {
        each["kind"]: each["message"] for each in evaluate(reference, estimate, **more).summary["diagnoses"]
    }


MISTAKES = [
    (inverted, "inverted"),
    (w_first, "quaternion_order"),
    (lambda path: Trajectory(path.stamps, LEFT_HANDED @ path.world_from_body @ LEFT_HANDED), "mirrored"),
    (lambda path: changed(path, body=OPTICAL), "body_frame"),
    (lambda path: changed(path, delay=0.15), "time_offset"),
    (lambda path: changed(path, scale=1000), "scale"),
]


@pytest.mark.parametrize(("mistake", "kind"), MISTAKES)
def test_each_mistake_is_named_and_no_other(mistake, kind):
    assert list(found(PATH, mistake(ESTIMATE))) == [kind]


@pytest.mark.parametrize("mistake", [inverted, w_first])
def test_the_side_at_fault_is_named(mistake):
    for side, message in (
        ("estimate", found(PATH, mistake(ESTIMATE))),
        ("reference", found(mistake(PATH), ESTIMATE)),
    ):
        assert [text.split()[1] for text in message.values()] == [f"{side}'s"]


@pytest.mark.parametrize(
    "body", [OPTICAL, pose((0, 0.1, 0)), pose(move=(0.2, 0, 0.1)), OPTICAL @ pose(move=(0.3, 0, 0))]
)
def test_the_suggested_body_frame_is_the_true_one(body):
    estimate = changed(ESTIMATE, body=body)
    message = found(PATH, estimate, estimate_frame=pose((0.3, 0, 0)))["body_frame"]
    suggested = re.search('"(.*)"', message)[1]
    numbers = np.array(suggested.split(), float)
    assert np.allclose(
        poses.compose(poses.rotation_from_quaternion(numbers[3:]), numbers[:3]), body, atol=0.005
    )
    assert not found(PATH, estimate, estimate_frame=suggested)


def test_a_turned_body_shows_on_a_path_that_never_turns():
    path = along(PATH.positions)
    assert "120.0 deg" in found(path, changed(path, body=OPTICAL))["body_frame"]


def test_the_scale_names_a_unit():
    assert "estimate may be in millimetres" in found(PATH, changed(PATH, scale=1000))["scale"]
    assert "errors include it" in found(PATH, changed(PATH, scale=0.5), align="se3")["scale"]


@pytest.mark.parametrize("seed", range(8))
def test_noise_and_drift_are_no_mistake(seed):
    steps = poses.invert(PATH.world_from_body[:-1]) @ PATH.world_from_body[1:]
    drifting = [np.eye(4)]
    for step in steps @ poses.exp(np.random.default_rng(seed).normal(size=(len(steps), 6)) * 0.002):
        drifting.append(drifting[-1] @ step)
    assert not found(PATH, Trajectory(PATH.stamps, np.array(drifting)))
    assert not found(PATH, noisy(PATH, 0.05, 0.02, seed))


def test_drift_over_a_short_run_is_no_body_frame():
    short = walk(2.5, 10)
    aslant = poses.transform(pose((0, 0, 0.05)), short.positions)  # as a bias in the velocity leaves it
    assert not found(short, Trajectory(short.stamps, poses.compose(short.world_from_body[:, :3, :3], aslant)))
    assert list(found(short, changed(short, body=OPTICAL))) == ["body_frame"]


def test_short_parts_of_a_real_run_have_no_body_frame(data):
    reference, estimate = (
        read_trajectory(data / f"trajectories/KITTI_00_{name}.txt").trajectory for name in ("gt", "ORB")
    )
    for rows in (slice(start, start + 25) for start in range(0, 4500, 300)):
        assert "body_frame" not in found(reference[rows], estimate[rows], align="se3")


def test_small_jumps_are_not_blamed_for_drift(data):
    bag = data / "trajectories/ROS_example.bag"
    summary = evaluate(f"{bag}:groundtruth", f"{bag}:S-PTAM").summary
    assert summary["events"] and not summary["diagnoses"]


@pytest.mark.parametrize(
    "names",
    [("freiburg1_xyz-groundtruth.txt", "freiburg1_xyz-rgbdslam.txt"), ("V102_groundtruth.csv", "V102.txt")],
)
def test_real_runs_are_diagnosed_only_when_spoilt(data, names):
    reference, estimate = (read_trajectory(data / "trajectories" / name).trajectory for name in names)
    assert not found(reference, estimate)
    for mistake, kind in MISTAKES:
        assert list(found(reference, mistake(estimate))) == [kind]


def test_a_real_run_in_the_imu_frame_is_recognised(data):
    reference = data / "hilti2026/groundtruth/floor_1_2025-05-05_run_1.txt"
    assert list(found(reference, data / "hilti2026-estimate/openvins_imu_frame.txt")) == ["body_frame"]
    assert not found(reference, data / "hilti2026-estimate/cam0_start_aligned.csv")
