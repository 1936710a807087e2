"""gt_node as a process, over real DDS."""

import json
import signal
from dataclasses import replace

import cv2
import numpy as np
import pytest
import yaml
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Path
from p365_msgs.msg import BoardMap, Sightings, Status
from rcl_interfaces.srv import GetParameters, ListParameters
from rclpy.parameter import parameter_value_to_python
from sensor_msgs.msg import CameraInfo, Image
from tf2_msgs.msg import TFMessage
from visualization_msgs.msg import MarkerArray

from p365_capture import open_recording
from p365_capture.rig.names import CAMERA_INFO, IMAGE
from p365_capture.simulation.render import Renderer
from p365_core import Rig
from p365_core.formats.bags.reader import Bag
from p365_core.formats.calibration import load_rig
from p365_core.geometry import poses
from p365_core.ros.messages import camera_info_message, image_array, image_message, pose_of, stamp_of
from p365_gt.frontend.journal import read_journal
from p365_gt.mapping.model.board_map import load_map
from p365_gt.nodes.specs import gt_spec, replay_specs
from p365_gt.pipeline.results import names
from support.files.recording_files import EPOCH, BagFile
from support.kills import gt_node_loss
from support.scenes.sites import check, floor_site, pose_errors, read_poses, rms

SITE = floor_site(count=5, seconds=0.5, fps=30)


@pytest.fixture(scope="module")
def filmed(tmp_path_factory):
    """A video, with boards.yaml and rig.yaml beside it, and what `p365 gt` makes of it."""
    video = SITE.film(tmp_path_factory.mktemp("site") / "walk.mp4")
    return video, SITE.run(video)


def start(ros, video, output, **parameters):
    return ros.start(gt_spec(video.with_name("boards.yaml"), output, **parameters))


def send(ros, images, video, answers):
    """Each frame after the answer to the one before, so that none is lost even on a best-effort topic."""
    ros.wait_for_node("gt_node")
    for frame in open_recording(video, SITE.rig).frames():
        images.publish(image_message(frame.images[0], frame.stamp, "camera"))
        ros.wait_until(lambda frame=frame: answers and stamp_of(answers[-1]) == frame.stamp, "an answer")


def live_poses(messages):
    return np.array([pose_of(message.pose.pose) for message in messages])


def test_a_bag_of_rendered_floor(ros, data, tmp_path):
    site, bag = data / "rendered-floor", BagFile(tmp_path / "bag")
    for frame in open_recording(site / "main.mp4", site / "intrinsics").frames():
        bag.image("/camera/image", EPOCH + frame.stamp, frame.images[0])
    bag.write()
    del bag
    live = ros.collect(names.POSE, PoseWithCovarianceStamped)
    truth = read_poses(site / "main.truth.txt")[1]
    specs = replay_specs(tmp_path / "bag", site / "boards.yaml", tmp_path / "gt", site / "intrinsics")
    node = ros.start(specs[1])
    ros.wait_for_node("gt_node")
    player = ros.start(specs[0])
    ros.wait_until(lambda: len(live) >= 120, "half of the poses")
    assert ros.wait_for_exit(player) == 0
    ros.wait_for_count(live, len(truth), "poses")
    assert ros.stop(node) == 0
    check("worst live pose, m", pose_errors(truth, live_poses(live))[0].max(), 0.001)
    check("final RMS, m", rms(pose_errors(truth, read_poses(tmp_path / "gt/trajectory.txt")[1])[0]), 0.0001)


def test_every_output_then_the_same_folder_as_the_command(ros, filmed, tmp_path):
    video, offline = filmed
    node = start(ros, video, tmp_path / "gt")
    statuses, maps = ros.collect(names.STATUS, Status), ros.collect(names.MAP, BoardMap)
    live, tf = ros.collect(names.POSE, PoseWithCovarianceStamped), ros.collect("/tf", TFMessage)
    answers, paths = ros.collect(names.SIGHTINGS, Sightings), ros.collect(names.PATH, Path)
    markers, overlays = ros.collect(names.MARKERS, MarkerArray), ros.collect(names.OVERLAY, Image)
    ros.wait_until(lambda: statuses, "a status")
    assert statuses[-1].state == Status.WAITING
    assert IMAGE in statuses[-1].text
    assert not ros.call("/gt_node/finish").success

    # The camera starts late, is best-effort, and brings its own calibration.
    ros.publisher(CAMERA_INFO, CameraInfo, latched=True).publish(
        camera_info_message(SITE.rig.cameras[0].lens, 0, "camera")
    )
    send(ros, ros.publisher(IMAGE, Image, reliable=False), video, answers)
    assert ros.call("/gt_node/finish").success
    np.testing.assert_allclose(
        read_poses(tmp_path / "gt/trajectory.txt")[1], offline.trajectory.world_from_body, atol=1e-8
    )
    assert (tmp_path / "gt/report.html").is_file()

    ros.wait_until(
        lambda: statuses[-1].state == Status.FINISHED and paths and len(paths[-1].poses) == 15, "the end"
    )
    assert (statuses[-1].frames_posed, statuses[-1].frames_dropped, statuses[-1].boards_mapped) == (15, 0, 5)
    ros.wait_for_count(live, 15, "poses")
    ros.wait_until(lambda: tf and overlays, "tf and an overlay")
    ros.wait_until(lambda: maps and len(maps[-1].boards) >= 5, "the whole map")
    ros.wait_until(lambda: markers and len(markers[-1].markers) >= 10, "every board's markers")
    assert rms(pose_errors(SITE.motion(SITE.times), live_poses(live))[0]) < 0.001
    assert 0 < live[-1].pose.covariance[0] < 0.001**2
    assert (tf[-1].transforms[0].header.frame_id, tf[-1].transforms[0].child_frame_id) == (
        "p365_world",
        "p365_rig",
    )
    assert [board.board for board in maps[-1].boards] == [0, 1, 2, 3, 4]
    assert {sighting.board for sighting in answers[-1].sightings} == {0, 1, 2, 3, 4}
    assert len(markers[-1].markers) == 10
    assert np.ptp(image_array(overlays[-1]), axis=2).max() > 100  # something is drawn in colour

    assert ros.stop(node) == 0
    assert len(list(Bag(tmp_path / "gt.live/bag").messages([names.POSE]))) == 15


def test_a_killed_node_is_finished_by_the_command(ros, filmed, p365, tmp_path):
    video, offline = filmed
    node = start(ros, video, tmp_path / "gt", camera=video.with_name("rig.yaml"))
    send(ros, ros.publisher(IMAGE, Image), video, ros.collect(names.SIGHTINGS, Sightings))
    refused = p365("gt", video, "--boards", video.with_name("boards.yaml"), "-o", tmp_path / "gt", code=2)
    assert "another run is writing here" in refused.stderr
    ros.stop(node, signal.SIGKILL)
    assert not (tmp_path / "gt").exists()
    p365("gt", tmp_path / "gt.live", "--boards", tmp_path / "gt.live/boards.yaml", "-o", tmp_path / "gt")
    np.testing.assert_allclose(
        read_poses(tmp_path / "gt/trajectory.txt")[1], offline.trajectory.world_from_body, atol=1e-8
    )


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    """Four smaller pictures, their boards file and their calibration."""
    site = replace(SITE, rig=Rig.single(SITE.rig.cameras[0].lens.resized((960, 540))))
    _, boards, _, camera = site.describe(tmp_path_factory.mktemp("small"))
    renderer = Renderer(site.scene, site.rig)
    return [renderer.render(site.motion, time).images[0] for time in site.times[:4]], boards, camera


def test_a_kill_costs_under_a_second_and_the_restarted_node_keeps_its_world(ros, small, tmp_path):
    pictures, boards, camera = small
    live = ros.collect(names.POSE, PoseWithCovarianceStamped)
    assert gt_node_loss(ros, tmp_path / "gt", pictures, 5, 1.5, boards, camera) < 1
    assert set(Bag(tmp_path / "gt.live/bag").topics) == {names.POSE, names.MAP, "/tf"}
    kept = len(read_journal(tmp_path / "gt.live/sightings.bin").stamps)

    # The board that is the world's origin is now hidden.
    origin = min(
        load_map(tmp_path / "gt.live/live_map.yaml").boards,
        key=lambda b: abs(b.world_from_board[:3, 3]).sum(),
    )
    first_pose, lens = live_poses(live)[0], load_rig(camera).cameras[0].lens
    outline = poses.transform(
        poses.invert(first_pose) @ origin.world_from_board, SITE.boards[0].layout.outline
    )
    hidden = cv2.fillConvexPoly(pictures[0].copy(), lens.project(outline).round().astype(np.int32), 128)
    node, answers = (
        ros.start(gt_spec(boards, tmp_path / "gt", camera=camera)),
        ros.collect(names.SIGHTINGS, Sightings),
    )
    images = ros.publisher(IMAGE, Image, wait=False)
    ros.wait_for_node("gt_node")
    ros.wait_until(
        lambda: images.publish(image_message(hidden, 20 * 10**9, "camera")) or answers, "an answer"
    )
    ros.wait_until(lambda: stamp_of(live[-1]) == 20 * 10**9, "the new node's pose")
    assert origin.number not in [sighting.board for sighting in answers[0].sightings]
    np.testing.assert_allclose(live_poses(live)[-1], first_pose, atol=0.003)
    assert ros.stop(node) == 0
    assert json.loads((tmp_path / "gt/summary.json").read_text())["posed"] == kept + 1


def test_camera_faults_in_a_namespace_lose_no_good_frame(ros, small, tmp_path):
    pictures, boards, camera = small
    node = ros.run(*gt_spec(boards, tmp_path / "gt", camera=camera).command, "-r", "__ns:=/rig2")
    statuses, answers = (
        ros.collect(f"/rig2{names.STATUS}", Status),
        ros.collect(f"/rig2{names.SIGHTINGS}", Sightings),
    )
    images = ros.publisher(f"/rig2{IMAGE}", Image)
    ros.wait_for_node("rig2/gt_node")

    def send_at(frames, picture=pictures[0], step=None):
        for frame in frames:
            message, count = image_message(picture, frame * 10**8, "camera"), len(answers)
            message.step = step or message.step
            images.publish(message)
            ros.wait_for_count(answers, count + 1)

    send_at([999], step=1)
    send_at([1000, 1001, 1002, 1023, 1024, 1025])  # with a dropout
    send_at([1026], pictures[0][:100])
    send_at(range(10, 16))  # the driver restarts with a lower clock
    ros.wait_until(lambda: "has stopped" in statuses[-1].text and statuses[-1].state == Status.WAITING)
    assert "gt.run3" in ros.call("/rig2/gt_node/new_run").message
    send_at([16, 17])
    assert ros.stop(node, signal.SIGHUP) == 0
    summaries = [
        json.loads((tmp_path / name / "summary.json").read_text()) for name in ("gt", "gt.run2", "gt.run3")
    ]
    assert [summary["posed"] for summary in summaries] == [6, 6, 2]
    assert {"frames_missing", "images_unusable", "live_clock_jumped"} <= set(summaries[0]["warning_codes"])


def test_a_parameter_dump_loads_again(ros, small, tmp_path):
    """`ros2 param dump` writes each value as YAML, and so null for one that is not set."""
    spec = gt_spec(small[1], tmp_path / "gt", readout=0.01)

    def dump(name):
        listed = ros.call(f"/{name}/list_parameters", ListParameters).result.names
        values = ros.call(
            f"/{name}/get_parameters", GetParameters, GetParameters.Request(names=listed)
        ).values
        return dict(zip(listed, map(parameter_value_to_python, values), strict=True))

    node, values = ros.start(spec), dump("gt_node")
    assert values["max_gap"] is None and ros.stop(node) == 0
    (tmp_path / "dump.yaml").write_text(yaml.dump({"/again": {"ros__parameters": values}}))
    ros.run(*replace(spec, name="again", parameters={}).command, "--params-file", tmp_path / "dump.yaml")
    assert dump("again")["readout"] == 0.01


def test_frames_that_come_too_fast_are_dropped_and_counted(ros, filmed, tmp_path):
    video, _ = filmed
    node = start(ros, video, tmp_path / "gt", camera=video.with_name("rig.yaml"))
    statuses, images = ros.collect(names.STATUS, Status), ros.publisher(IMAGE, Image)
    picture = next(open_recording(video, SITE.rig).frames()).images[0]
    for second in range(70):  # so far apart that each is searched in full
        images.publish(image_message(picture, second * 10**9, "camera"))
    ros.wait_until(
        lambda: statuses and statuses[-1].frames_processed + statuses[-1].frames_dropped == 70, "all frames"
    )
    assert ros.stop(node) == 0
    summary = json.loads((tmp_path / "gt/summary.json").read_text())
    assert summary["frames"] == 70 - statuses[-1].frames_dropped
    assert any("dropped" in warning for warning in summary["warnings"]) == bool(statuses[-1].frames_dropped)


def test_a_bad_boards_file_stops_it_with_one_message(ros, tmp_path):
    node = ros.start(gt_spec(tmp_path / "none.yaml", tmp_path / "gt"))
    assert ros.wait_for_exit(node) == 2
    assert "none.yaml" in node.output


def test_the_replay_launch_file(ros, filmed, tmp_path):
    video, offline = filmed
    arguments = {
        "bag": video,
        "boards": video.with_name("boards.yaml"),
        "camera": video.with_name("rig.yaml"),
        "output": tmp_path / "gt",
    }
    launch = ros.ros2(
        "launch", "p365_gt", "replay.launch.py", *(f"{name}:={value}" for name, value in arguments.items())
    )
    assert ros.wait_for_exit(launch) == 0
    np.testing.assert_allclose(
        read_poses(tmp_path / "gt/trajectory.txt")[1], offline.trajectory.world_from_body, atol=1e-8
    )
