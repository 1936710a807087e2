"""The bags that p365 writes, played by the real `ros2 bag play`."""

import numpy as np
import pytest
from geometry_msgs.msg import PoseWithCovarianceStamped, TransformStamped
from p365_msgs.msg import Status
from tf2_msgs.msg import TFMessage

from p365_core.formats.detections import write_detections
from p365_core.formats.trajectories import read_trajectory
from p365_core.geometry import poses
from p365_core.ros import recorder
from p365_core.ros.messages import header, pose_of, stamp_of, transform_message
from p365_core.ros.tf import Listener
from p365_gt.mapping.model.board_map import load_map
from support.ros import require
from support.scenes.sites import floor_site


def _play(ros, bag, topic, kind, parent, child):
    """A topic's messages, and a static transform as seen by a node that starts after it was played."""
    from rosbag2_interfaces.srv import PlayNext, Resume

    options = "--start-paused", "--disable-keyboard-controls", "--wait-for-all-acked", 10_000
    player = ros.ros2("bag", "play", bag, *options)
    messages = ros.collect(topic, kind)
    ros.wait_until(lambda: ros.node.count_publishers(topic))
    assert ros.call("/rosbag2_player/play_next", PlayNext).success
    late = Listener(ros.add_node("late"))
    parent_from_child = ros.wait_for_transform(late, parent, child)
    ros.call("/rosbag2_player/resume", Resume)
    assert ros.wait_for_exit(player) == 0
    return messages, parent_from_child


def test_the_bag_of_a_result(ros, p365, tmp_path):
    require("ros2bag")
    site, result = floor_site(count=6, seconds=1), tmp_path / "result"
    write_detections(tmp_path / "detections.csv", site.detect())
    p365("gt", tmp_path / "detections.csv", *site.describe(tmp_path), "-o", result)
    board, trajectory = load_map(result).boards[-1], read_trajectory(result).trajectory
    frames = "p365_world", f"p365_board_{board.number}"

    played, world_from_board = _play(ros, result / "bag", "/p365/gt/pose", PoseWithCovarianceStamped, *frames)

    np.testing.assert_allclose(world_from_board, board.world_from_board, atol=1e-8)
    ros.wait_for_count(played, len(trajectory), "poses")
    assert [stamp_of(message) for message in played] == trajectory.stamps.tolist()
    np.testing.assert_allclose([pose_of(m.pose.pose) for m in played], trajectory.world_from_body, atol=1e-8)


@pytest.mark.parametrize("side", ["fallback", "real"])
def test_a_recorded_bag(ros, side, monkeypatch, tmp_path):
    require("ros2bag")
    if side == "fallback":
        monkeypatch.setattr(recorder, "rosbag2_py", None)
    a_from_b = poses.exp([0.1, 0.2, 0.3, 1, 2, 3])
    link = TransformStamped(header=header(1, "a"), child_frame_id="b", transform=transform_message(a_from_b))
    statuses = [Status(text="tracking", frames_posed=count) for count in range(3)]
    with recorder.Recorder(tmp_path / "bag") as bag:
        bag.write("/tf_static", TFMessage(transforms=[link]), 1)
        for count, status in enumerate(statuses, 1):
            bag.write("/status", status, count * 10**8)

    played, found = _play(ros, tmp_path / "bag", "/status", Status, "a", "b")

    np.testing.assert_allclose(found, a_from_b, atol=1e-12)
    ros.wait_until(lambda: played == statuses)
