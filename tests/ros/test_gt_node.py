"""gt_node as a process, over real DDS."""

import json
import signal

import numpy as np
import pytest
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Path
from p365_msgs.msg import BoardMap, Sightings, Status
from sensor_msgs.msg import CameraInfo, Image
from tf2_msgs.msg import TFMessage
from visualization_msgs.msg import MarkerArray

from p365_capture import open_recording
from p365_capture.rig.names import CAMERA_INFO, IMAGE
from p365_core.formats.bags.reader import Bag
from p365_core.ros.messages import camera_info_message, image_array, image_message, pose_of, stamp_of
from p365_gt.nodes.specs import gt_spec, replay_specs
from p365_gt.pipeline.results import names
from support.files.recording_files import EPOCH, BagFile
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
