"""The example odometry, scored on the simulated rig."""

import json

import numpy as np
from nav_msgs.msg import Odometry
from p365_msgs.msg import Score
from sensor_msgs.msg import CameraInfo, Image

from p365_capture.nodes.specs import sim_spec
from p365_capture.rig import names
from p365_capture.simulation import zed_rig
from p365_core.ros.messages import camera_info_message, image_message
from p365_core.ros.tf import Listener, StaticBroadcaster
from p365_eval.nodes.specs import LEFT, ODOMETRY, RIGHT, SCORE, eval_spec, odometry_spec
from support.ros import require

FRAMES = 15


def _play(ros, folders):
    """Returns once each folder's node has scored every frame."""
    scores, answers = ros.collect(SCORE, Score), ros.collect(ODOMETRY, Odometry)
    ros.wait_until(lambda: len({score.estimate for score in scores}) == len(folders), "the scorers")
    # The probe and the scorer: a scorer subscribes only once it has found the odometry's publisher.
    ros.wait_until(lambda: ros.node.count_subscribers(ODOMETRY) >= 2, "the scorer's subscription")
    awaited = [names.TRUTH, names.ZED_SINCE_5_1.depth]
    sim = sim_spec(zed_size="320x200", fps=10, duration=1.5, rate=0, pace_topic=ODOMETRY, wait_for=awaited)
    assert ros.wait_for_exit(ros.start(sim)) == 0
    ros.wait_until(lambda: any(score.pairs == FRAMES and score.flow_auc > 0 for score in scores), "the score")
    ros.wait_until(lambda: answers, "odometry")
    assert {answer.child_frame_id for answer in answers} == {names.ZED_BASE_FRAME}


def _check(folder):
    summary = json.loads((folder / "score.json").read_text())
    assert (summary["pairs"], summary["coverage"]) == (FRAMES, 100)
    assert summary["flow_auc"] > 95 and summary["ate_rmse"] < 0.02
    assert summary["camera"]["size"] == [320, 200]


def test_the_example_is_scored_with_the_rigs_own_camera_depth_and_frames(ros, tmp_path):
    nodes = ros.start_all(
        [eval_spec(ODOMETRY, tmp_path / "out", reference_topic=names.TRUTH), odometry_spec()]
    )
    _play(ros, [tmp_path / "out"])
    assert [ros.stop(node) for node in nodes.values()] == [0, 0]
    _check(tmp_path / "out")


def test_the_example_sends_tf_and_takes_a_damaged_image_as_a_lost_frame(ros):
    zed, node = names.ZED_SINCE_5_1, ros.start(odometry_spec())
    answers, tf = ros.collect(ODOMETRY, Odometry), Listener(ros.node)
    StaticBroadcaster(ros.node).send(zed_rig.frame_links())
    info = camera_info_message(zed_rig.rectified_lens((320, 200)), 1, zed.right_frame, zed_rig.BASELINE)
    ros.publisher(RIGHT.replace("/image", "/camera_info"), CameraInfo, latched=True).publish(info)
    cameras = [ros.publisher(topic, Image) for topic in (LEFT, RIGHT)]
    ros.wait_for_node("stereo_odometry_node")
    texture = np.random.default_rng(0).integers(0, 256, (50, 85), np.uint8).repeat(4, 0).repeat(4, 1)
    for frame in (1, 2, 3):
        for camera, disparity in zip(cameras, (0, 4), strict=True):
            image = image_message(texture[:, disparity : disparity + 320], frame * 10**8, zed.left_frame)
            image.data = image.data[:99] if (frame, disparity) == (2, 0) else image.data
            camera.publish(image)
    ros.wait_for_count(answers, 3)
    assert [round(abs(answer.pose.pose.orientation.w)) for answer in answers] == [1, 0, 1]
    ros.wait_for_transform(tf, "odom", names.ZED_BASE_FRAME)
    assert ros.stop(node) == 0


def test_the_launch_file_scores_two_presets_and_finishes_on_ctrl_c(ros, tmp_path):
    require("launch_ros")
    arguments = "estimate:=example,zed", f"output:={tmp_path / 'out'}", f"reference_topic:={names.TRUTH}"
    launch = ros.ros2("launch", "--noninteractive", "p365_eval", "score.launch.py", *arguments)
    _play(ros, ["example", "zed"])
    assert ros.stop(launch) == 0
    _check(tmp_path / "out" / "example")
    assert "Nothing is written" in launch.output and "process has died" not in launch.output
