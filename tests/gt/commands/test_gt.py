"""`p365 gt` as a user runs it: its inputs, its folder and its errors."""

import csv
import json
import shutil
from dataclasses import replace

import cv2
import numpy as np
import pytest
import yaml

from p365_capture import open_recording
from p365_core import InputError, Rig, UnsolvableError
from p365_core.formats.bags.reader import Bag, header_stamp
from p365_core.formats.detections import write_detections
from p365_core.geometry import poses
from p365_gt import ground_truth
from support.files.recording_files import BagFile
from support.scenes.sites import floor_site, pose_errors, read_poses, rms

SITE = floor_site(count=5, seconds=0.4, fps=30)


@pytest.fixture(scope="module")
def video(tmp_path_factory):
    return SITE.film(tmp_path_factory.mktemp("café walk") / "walk.mp4")


@pytest.fixture(scope="module")
def solved(video, p365):
    folder = video.with_name("gt")
    return folder, p365("gt", video, *SITE.describe(video.parent), "-o", folder, "--json")


def test_the_folder_holds_the_whole_result(solved):
    folder, done = solved
    names = {"trajectory.txt", "frames.csv", "map.yaml", "rig.yaml", "summary.json", "report.html", "bag"}
    assert {path.name for path in folder.iterdir()} == names | {".p365-files.json"}
    summary = json.loads(done.stdout)
    assert summary == json.loads((folder / "summary.json").read_text())
    assert (summary["format"], summary["frames"], summary["posed"], summary["boards"]) == (1, 12, 12, 5)
    rows = list(csv.DictReader((folder / "frames.csv").read_text().splitlines()))
    assert [row["status"] for row in rows] == ["posed"] * 12
    assert float(rows[0]["sigma_position"]) ** 2 == pytest.approx(
        sum(float(rows[0][f"cov_{a}_{a}"]) for a in "xyz"), rel=1e-4
    )


def test_trajectory_and_map_share_a_world_with_z_up(solved):
    folder, _ = solved
    stamps, world_from_rig = read_poses(folder / "trajectory.txt")
    np.testing.assert_allclose(stamps, SITE.times, atol=1e-4)
    assert world_from_rig[:, 2, 3] == pytest.approx(SITE.motion(SITE.times)[:, 2, 3], abs=0.02)
    saved = yaml.safe_load((folder / "map.yaml").read_text())
    assert saved["format"] == 1
    for placement in SITE.scene.placements:
        entry = saved["boards"][placement.board.number]
        world_from_board = poses.compose(
            poses.rotation_from_quaternion(entry["orientation"]), entry["position"]
        )
        truth = poses.invert(SITE.motion(SITE.times)[0]) @ placement.world_from_board
        np.testing.assert_allclose(poses.invert(world_from_rig[0]) @ world_from_board, truth, atol=0.002)
        assert np.shape(entry["covariance"]) == (6, 6)


def test_the_bag_has_poses_and_transforms(solved):
    bag = Bag(solved[0] / "bag")
    counts = {topic: len(list(bag.messages([topic]))) for topic in bag.topics}
    assert counts == {"/p365/gt/pose": 12, "/tf": 12, "/tf_static": 1}
    first, (stamps, world_from_rig) = bag.first(bag.topics), read_poses(solved[0] / "trajectory.txt")
    pose = first["/p365/gt/pose"]
    assert header_stamp(pose) == stamps[0]
    assert pose.pose.pose.position.z == pytest.approx(world_from_rig[0, 2, 3])
    assert pose.pose.covariance[0] > 0
    assert {"p365_camera_cam0", "p365_board_3"} <= {
        each.child_frame_id for each in first["/tf_static"].transforms
    }


def test_a_folder_of_16_bit_images_gives_the_same_poses(video, solved, tmp_path):
    for frame in open_recording(video, SITE.rig).frames():
        cv2.imwrite(
            str(tmp_path / f"{1_700_000_000 * 10**9 + frame.stamp}.png"),
            frame.images[0].astype(np.uint16) * 257,
        )
    result = ground_truth(tmp_path, camera=SITE.rig, boards=video.with_name("boards.yaml"))
    assert result.trajectory.stamps[0] == 1_700_000_000 * 10**9
    np.testing.assert_allclose(
        result.trajectory.world_from_body, read_poses(solved[0] / "trajectory.txt")[1], atol=1e-7
    )


@pytest.mark.parametrize("name", ["ros2", "ros1.bag"])
def test_a_bag_brings_its_own_calibration(video, solved, tmp_path, name):
    bag = BagFile(tmp_path / name)
    fx, fy, cx, cy, *distortion = SITE.rig.cameras[0].lens.parameters
    matrix = np.array([[fx, 0, cx, 0], [0, fy, cy, 0], [0, 0, 1, 0]])
    fields = (
        720,
        1280,
        "plumb_bob",
        np.array(distortion),
        matrix[:, :3].ravel(),
        np.eye(3).ravel(),
        matrix.ravel(),
        0,
        0,
    )
    window = bag.new("sensor_msgs/RegionOfInterest", 0, 0, 0, 0, False)
    bag.entries.append(
        ("/cam/camera_info", bag.new("sensor_msgs/CameraInfo", bag.header(10**9, "camera"), *fields, window))
    )
    for frame in open_recording(video, SITE.rig).frames():
        bag.image("/cam/image_raw", 10**9 + frame.stamp, frame.images[0])
    bag.write()
    result = ground_truth(tmp_path / name, boards=video.with_name("boards.yaml"))
    assert rms(pose_errors(SITE.motion(SITE.times), result.trajectory.world_from_body)[0]) < 0.0002


def test_a_second_run_replaces_the_result_and_keeps_the_users_files(video, p365, tmp_path):
    write_detections(tmp_path / "corners.csv", SITE.detect())
    arguments = "gt", tmp_path / "corners.csv", *SITE.describe(tmp_path), "-o", tmp_path / "gt"
    p365(*arguments)
    (tmp_path / "gt/notes.txt").write_text("mine")
    assert "its own input" in p365(*arguments, "--map", tmp_path / "gt/map.yaml", code=2).stderr
    saved = shutil.copy(tmp_path / "gt/map.yaml", tmp_path / "saved.yaml")
    done = p365(*arguments, "--map", saved, "--coplanar", "all", "--max-sigma", 0.01)
    assert "12 of 12 frames" in done.stdout
    assert (tmp_path / "gt/notes.txt").read_text() == "mine"
    assert json.loads((tmp_path / "gt/summary.json").read_text())["settings"]["max_sigma"] == 0.01


def test_no_board_exits_1_and_writes_nothing(video, p365, tmp_path):
    (tmp_path / "other.yaml").write_text(
        "boards: [{kind: marker, dictionary: DICT_7X7_50, marker_size: 0.1}]"
    )
    camera = SITE.describe(tmp_path)[2:]
    done = p365(
        "gt", video, *camera, "--boards", tmp_path / "other.yaml", "-o", tmp_path / "gt", "--json", code=1
    )
    assert "No board was found" in done.stderr
    assert done.stdout == ""
    assert not (tmp_path / "gt").exists()


def test_a_missing_recording_exits_2(p365, tmp_path):
    done = p365("gt", tmp_path / "none.mp4", *SITE.describe(tmp_path), "-o", tmp_path / "gt", code=2)
    assert done.stderr.count("\n") == 1
    assert "none.mp4" in done.stderr


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_sigma": float("nan")}, "--max-sigma"),
        ({"closeup": "none.mp4"}, "none.mp4"),
        ({"closeup_camera": "equirect"}, "no close-up"),
        ({"coplanar": [[3, 50]]}, "no board 50"),
        ({"camera": None}, "--camera"),
        ({"camera": "equirect"}, "how large"),
        ({"use": ["left"]}, "no camera 'left'"),
    ],
)
def test_bad_options_are_refused(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        SITE.solve(tmp_path, **options)


def test_detections_outside_the_calibrated_image_are_refused(tmp_path):
    seen = SITE.detect()
    seen.corners[:] *= 2
    with pytest.raises(InputError, match="1280x720"):
        SITE.solve(tmp_path, seen)


def test_detections_with_their_corners_in_another_order_are_not_solved(tmp_path):
    seen = SITE.detect()
    seen.corners[:] = seen.corners[:, ::-1].copy()
    with pytest.raises((InputError, UnsolvableError), match="order"):
        SITE.solve(tmp_path, seen)


def test_one_cameras_detections_are_not_taken_for_anothers(tmp_path):
    camera = SITE.rig.cameras[0]
    stereo = replace(SITE, rig=Rig((camera, replace(camera, name="cam1"))))
    with pytest.raises(InputError, match="no detections of cam1"):
        stereo.solve(tmp_path, replace(SITE.detect(), camera_names=("0",)), use=["cam1"])


def test_stamps_that_a_bag_cannot_hold_cost_only_the_bag(tmp_path):
    seen = SITE.detect()
    result = SITE.solve(tmp_path, replace(seen, stamps=seen.stamps + 3 * 10**18), output=tmp_path / "gt")
    assert len(read_poses(tmp_path / "gt/trajectory.txt")[0]) == 12
    assert not (tmp_path / "gt/bag").exists()
    assert any("2038" in warning for warning in result.summary["warnings"])


def test_each_run_of_a_bag_is_solved_and_no_bad_frame_ends_it(video, solved, tmp_path):
    bag, (_, boards, _, camera) = BagFile(tmp_path / "bag"), SITE.describe(tmp_path)
    frames = list(open_recording(video, camera).frames())
    for frame in frames[:5]:  # a first run that shows no board
        bag.image("/image", 200 * 10**9 + frame.stamp, np.zeros_like(frame.images[0]))
    for index, frame in enumerate(frames):
        bag.image("/image", (100 if index < 6 else 5) * 10**9 + frame.stamp, frame.images[0])
        if index == 10:
            for stamp, step in ((0, 1), (10**12, 1), (5 * 10**9 + frame.stamp + 10**7, 2)):
                bag.image("/image", stamp, frame.images[0][::step, ::step])
    first = ground_truth(bag.write(), boards=boards, camera=camera, output=tmp_path / "gt").summary
    last = json.loads((tmp_path / "gt.run3/summary.json").read_text())
    assert [(each["settings"]["run"], each["posed"]) for each in (first, last)] == [(2, 6), (3, 6)]
    assert "clock_jumped" in first["warning_codes"]
    assert {"images_unusable", "stamps_not_increasing"} <= set(last["warning_codes"])
    whole, later = (read_poses(folder / "trajectory.txt")[1] for folder in (solved[0], tmp_path / "gt.run3"))
    assert rms(pose_errors(whole[6:], later)[0]) < 0.002
    with pytest.raises(InputError, match="does not make 4 runs"):
        ground_truth(bag.path, boards=boards, camera=camera, run=4)
