"""sim_node, over real DDS."""

import numpy as np
import pytest
from geometry_msgs.msg import PoseStamped
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import CameraInfo, Image, Imu

from p365_capture.nodes.specs import sim_spec
from p365_capture.rig import names
from p365_capture.rig.mounts import load_mounts
from p365_capture.simulation.zed_rig import RigSettings, SimulatedRig
from p365_core.ros.messages import baseline_of, image_array, pose_of, stamp_of
from p365_core.ros.subscriptions import Subscription
from p365_core.ros.tf import Listener

ZED = names.ZED_SINCE_5_1
SMALL = {"size": "256x128", "zed_size": "160x100", "fps": 10, "count": 3}


def test_a_paced_walk_arrives_whole_with_its_truth_and_frames(ros, tmp_path):
    answers = ros.publisher("/answer", PoseStamped, wait=False)
    Subscription(ros.node, names.IMAGE, lambda m: answers.publish(PoseStamped(header=m.header)), [Image])
    grey = "/zed/zed_node/right/gray/rect/image"
    kinds = dict.fromkeys([names.IMAGE, ZED.left, grey, ZED.depth], Image)
    kinds |= {ZED.right_info: CameraInfo, ZED.imu: Imu, names.TRUTH: PoseStamped}
    # These two come first, so that the node knows them once it knows those that it waits for.
    clock, tf = ros.collect("/clock", Clock), Listener(ros.node)
    got = {topic: ros.collect(topic, kind) for topic, kind in kinds.items()}
    spec = sim_spec(
        **SMALL, duration=0.6, pace_topic="/answer", wait_for=list(kinds), output=tmp_path / "sim"
    )
    assert ros.wait_for_exit(ros.start(spec)) == 0
    for topic, messages in got.items():
        ros.wait_for_count(messages, 101 if topic == ZED.imu else 6, topic)

    sim = SimulatedRig(RigSettings(size=(256, 128), zed_size=(160, 100), duration=0.6, fps=10, count=3))
    stamps = [1_000_000_000 + 100_000_000 * k for k in range(6)]
    assert all([stamp_of(m) for m in got[topic]] == stamps for topic in kinds if topic != ZED.imu)
    assert np.array_equal(image_array(got[names.IMAGE][2]), sim.image(stamps[2]))
    assert np.array_equal(image_array(got[grey][2]), sim.zed_image(stamps[2], right=True))
    assert np.array_equal(image_array(got[ZED.depth][2]), sim.zed_depth(stamps[2]), equal_nan=True)
    assert (got[ZED.left][0].encoding, got[ZED.left][0].header.frame_id) == ("bgra8", ZED.left_frame)
    assert baseline_of(got[ZED.right_info][0]) == pytest.approx(0.12)
    assert np.mean([m.linear_acceleration.z for m in got[ZED.imu]]) == pytest.approx(9.5, abs=1)
    ros.wait_until(lambda: clock and clock[-1].clock.nanosec == 500_000_000, "the last time")

    truth = np.loadtxt(tmp_path / "sim" / "truth.txt")
    assert np.allclose(truth[:, 0] * 1e9, stamps)
    assert np.allclose(truth[:, 1:4], [pose_of(m.pose)[:3, 3] for m in got[names.TRUTH]], atol=1e-6)
    mounts, _ = load_mounts(tmp_path / "sim" / "mounts.yaml")
    assert np.allclose(ros.wait_for_transform(tf, "p365_rig", "p365_zed_left"), mounts["p365_zed_left"])
    assert np.allclose(
        ros.wait_for_transform(tf, "zed_camera_link", ZED.left_frame)[:3, 3], [-0.01, 0.06, 0.016]
    )
    assert np.allclose(ros.wait_for_transform(tf, ZED.left_frame, ZED.right_frame)[:3, 3], [0.12, 0, 0])
    assert tf.lookup("p365_rig", "zed_camera_link") is None


def test_a_bad_parameter_is_named(ros):
    node = ros.start(sim_spec(size="300x200"))
    assert ros.wait_for_exit(node) == 2
    assert "parameter size: an equirectangular image is twice as wide" in node.output
