"""Each test that takes `side` runs twice: on the fallback, and on the real ROS package if there is one."""

import array
import sys

import cv2
import numpy as np
import pytest
from geometry_msgs.msg import Pose, PoseStamped
from nav_msgs.msg import Odometry
from p365_msgs.msg import Board, BoardMap
from rosbags.highlevel import AnyReader
from rosbags.interfaces import QosDurability
from sensor_msgs.msg import CameraInfo, CompressedImage, Image, RegionOfInterest
from std_msgs.msg import String

from p365_core.geometry import poses
from p365_core.geometry.stamps import SECOND
from p365_core.ros import messages, recorder, tf
from p365_core.ros.subscriptions import Subscription
from p365_core.runtime.errors import InputError
from p365_core.sensors.lens import Lens
from support.ros import require

STAMP = 1_700_000_000_123_456_789
A, B, C = poses.exp(np.random.default_rng(0).normal(size=(3, 6)))


@pytest.fixture(params=["fallback", "real"])
def side(request, monkeypatch):
    """Call it with a package's name. The fallback side hides the package, as if it were not installed."""

    def choose(package):
        if request.param == "real":
            require(package)
            if package == "cv_bridge" and not messages.working_cv_bridge():
                pytest.skip(
                    f"cv_bridge does not work with NumPy {np.__version__} and OpenCV {cv2.__version__}"
                )
        elif package == "cv_bridge":
            monkeypatch.setattr(messages, "working_cv_bridge", lambda: None)
        else:
            monkeypatch.setattr({"tf2_ros": tf, "rosbag2_py": recorder}[package], package, None)

    return choose


@pytest.mark.parametrize("stamp", [0, STAMP, np.int64(STAMP), -1])
def test_stamps_are_exact(stamp):
    assert messages.stamp_of(PoseStamped(header=messages.header(stamp, "map"))) == stamp


def test_a_stamp_that_ros_cannot_hold_is_refused():
    with pytest.raises(InputError, match="past 2038"):
        messages.time_message(2**31 * SECOND)


def test_poses_keep_their_direction_and_quaternion_order():
    quarter_turn = poses.compose(poses.rotation_from_vector([0, 0, np.pi / 2]), [1, 2, 3])
    pose = messages.pose_message(quarter_turn)
    assert (pose.position.x, pose.position.z) == (1, 3)
    assert (pose.orientation.x, pose.orientation.z, pose.orientation.w) == pytest.approx(
        (0, 0.5**0.5, 0.5**0.5)
    )
    np.testing.assert_allclose(messages.pose_of(messages.pose_message(A)), A, atol=1e-12)
    np.testing.assert_allclose(messages.pose_of(messages.transform_message(A)), A, atol=1e-12)
    assert messages.pose_with_covariance(A, np.arange(36).reshape(6, 6)).covariance[8] == 8


def test_a_null_quaternion_is_no_pose():
    lost = Pose()
    lost.orientation.w = 0.0
    assert np.isnan(messages.pose_of(lost)).all()


@pytest.mark.parametrize(
    "lens",
    [
        Lens("pinhole", (500, 510, 320, 240, 0.1, -0.02, 0.001, 0.002, 0.003), (640, 480)),
        Lens("rational", (500, 510, 320, 240, 0.1, -0.02, 0, 0, 0, 0.05), (640, 480)),
        Lens("kannala_brandt", (200, 210, 320, 240, 0.01, 0.002), (640, 480)),
    ],
)
def test_camera_info_round_trip(lens):
    info = messages.camera_info_message(lens, STAMP, "right", baseline=0.12)
    assert messages.lens_of(info) == lens
    assert messages.lens_of(info, rectified=True) == Lens("pinhole", lens.parameters[:4], lens.size)
    assert info.p[3] == pytest.approx(-0.12 * lens.parameters[0])
    assert messages.baseline_of(info) == pytest.approx(0.12)


def test_camera_info_of_a_cropped_and_binned_image():
    info = messages.camera_info_message(Lens("pinhole", (500, 500, 319.5, 239.5), (640, 480)), 1, "camera")
    info.roi = RegionOfInterest(x_offset=120, y_offset=40, width=400, height=400)
    info.binning_x = info.binning_y = 2
    assert messages.lens_of(info) == Lens("pinhole", (250, 250, 99.5, 99.5), (200, 200))


def test_what_camera_info_cannot_say_is_refused():
    with pytest.raises(ValueError, match="equirect"):
        messages.camera_info_message(Lens("equirect", (), (200, 100)), 1, "camera")
    with pytest.raises(ValueError, match="not calibrated"):
        messages.lens_of(CameraInfo())


@pytest.mark.parametrize(
    ("kind", "shape", "encoding"),
    [
        ("u1", (), "mono8"),
        ("u1", (3,), "rgb8"),
        ("u2", (), "mono16"),
        ("f4", (), "32FC1"),
        (">u2", (), "mono16"),
    ],
)
def test_image_round_trip(side, kind, shape, encoding):
    side("cv_bridge")
    pixels = np.random.default_rng(0).uniform(0, 255, (5, 14, *shape)).astype(kind)[:, ::2]
    message = messages.image_message(pixels, STAMP, "camera")
    assert (message.encoding, message.width, message.height) == (encoding, 7, 5)
    assert (message.step, messages.stamp_of(message)) == (pixels.nbytes // 5, STAMP)
    assert isinstance(message.data, array.array)
    np.testing.assert_array_equal(messages.image_array(message), pixels)


def test_images_with_padding_another_byte_order_or_too_few_bytes(side):
    side("cv_bridge")
    data = bytes([1, 0, 0, 2, 9, 0, 3, 0, 4, 9])
    message = Image(height=2, width=2, encoding="16UC1", is_bigendian=1, step=5, data=data)
    assert messages.image_array(message).tolist() == [[256, 2], [3, 4]]
    with pytest.raises(ValueError, match="do not make an image"):
        messages.image_array(Image(height=3, width=2, encoding="16UC1", step=4, data=data))
    with pytest.raises(ValueError, match="is no bgr8 image"):
        messages.image_message(np.zeros((2, 2), np.uint8), 1, "camera", "bgr8")


def test_the_decoder_gives_grey_or_rgb(side):
    side("cv_bridge")
    blue = np.full((4, 6, 3), (255, 0, 0), np.uint8)
    png = CompressedImage(format="png", data=cv2.imencode(".png", blue)[1].tobytes())
    for message in (messages.image_message(blue, 1, "camera", "bgr8"), png):
        assert messages.Decoder(colour=True)(message)[0, 0].tolist() == [0, 0, 255]
        assert messages.Decoder()(message).tolist() == [[29] * 6] * 4


def test_a_broken_cv_bridge_is_passed_over_quietly(tmp_path, monkeypatch, capsys):
    (tmp_path / "cv_bridge.py").write_text("import sys; print('NumPy 1', file=sys.stderr); raise SystemError")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "cv_bridge", raising=False)
    assert messages.working_cv_bridge.__wrapped__() is None
    assert not capsys.readouterr().err


def _keep_sending(ros, publisher, received, text):
    ros.wait_until(lambda: publisher.publish(String(data=text)) or String(data=text) in received, text)


def test_a_subscription_follows_publishers_that_come_late(ros):
    received = []
    subscription = Subscription(ros.node, "words", received.append, [String])
    assert subscription.waiting == "nothing publishes /words"
    steady = ros.publisher("words", String)
    assert "has sent nothing" in subscription.waiting
    _keep_sending(ros, steady, received, "reliable")
    assert subscription.reliable and not subscription.waiting
    hasty = ros.publisher("words", String, reliable=False)
    _keep_sending(ros, hasty, received, "best effort")
    _keep_sending(ros, steady, received, "reliable too")
    ros.node.destroy_publisher(hasty)
    ros.wait_until(lambda: subscription.reliable)


@pytest.mark.parametrize("kinds", [[], [Odometry], [PoseStamped, Odometry]])
def test_a_subscription_finds_the_type_and_gets_what_was_latched(ros, kinds):
    ros.publisher("odom", Odometry, latched=True, wait=False).publish(Odometry(child_frame_id="base"))
    received = ros.collect("odom", *kinds)
    ros.wait_until(lambda: received)
    assert received == [Odometry(child_frame_id="base")]


def test_a_subscription_says_that_the_type_or_the_name_is_wrong(ros):
    ros.publisher("odom", String, wait=False)
    subscription = Subscription(ros.node, "odom", print, [Odometry])
    assert subscription.waiting == "/odom is std_msgs/msg/String, not nav_msgs/msg/Odometry"
    with pytest.raises(InputError, match="no topic name"):
        Subscription(ros.node, "my odom", print)


def test_static_transforms_reach_a_late_listener_as_last_sent(ros, side):
    side("tf2_ros")
    static = tf.StaticBroadcaster(ros.node)
    static.send([("rig", "left", C), ("rig", "right", B)])
    static.send([("rig", "left", A)])
    listener = tf.Listener(ros.add_node("late"))
    ros.wait_until(lambda: listener.lookup("left", "right") is not None)
    np.testing.assert_allclose(listener.lookup("/left", "right", STAMP), poses.invert(A) @ B, atol=1e-9)
    assert listener.lookup("left", "elsewhere") is None


def test_moving_transforms_are_interpolated_and_start_again_with_a_looping_bag(ros, side):
    side("tf2_ros")
    listener, moving = tf.Listener(ros.node), tf.Broadcaster(ros.node)
    tf.StaticBroadcaster(ros.node).send([("rig", "camera", B)])

    def at(part):
        return poses.compose(A[:3, :3] @ poses.rotation_from_vector([0, part, 0]), [part, 1, 0])

    def send(stamp, world_from_rig):
        moving.send(stamp, "world", "rig", world_from_rig)
        ros.wait_until(lambda: listener.lookup("world", "camera", stamp) is not None)

    send(STAMP, at(0))
    send(STAMP + SECOND, at(1))
    np.testing.assert_allclose(
        listener.lookup("world", "camera", STAMP + SECOND // 4), at(0.25) @ B, atol=1e-9
    )
    np.testing.assert_allclose(listener.lookup("camera", "world"), poses.invert(at(1) @ B), atol=1e-9)
    assert listener.lookup("world", "camera", STAMP + 2 * SECOND) is None
    send(STAMP + 20 * SECOND, at(2))
    send(STAMP + 21 * SECOND, at(2))
    assert listener.lookup("world", "camera", STAMP) is None
    send(STAMP, C)
    np.testing.assert_allclose(listener.lookup("world", "camera"), C @ B, atol=1e-9)


def test_a_recorded_bag_has_its_messages_their_definitions_and_latching(ros, side, tmp_path):
    side("rosbag2_py")
    board = Board(board=7, world_from_board=messages.pose_with_covariance(A, np.eye(6)))
    tf.StaticBroadcaster(ros.node).send([("rig", "camera", B)])
    with recorder.Recorder(tmp_path / "new" / "bag") as bag:
        bag.write("/map", BoardMap(boards=[board]), STAMP)
        bag.record(ros.node, "/tf_static")
        bag.record(ros.node, "words")
        words = ros.publisher("words", String)
        for text in "abc":
            words.publish(String(data=text))
        ros.wait_until(lambda: bag.counts == {"/map": 1, "/tf_static": 1, "/words": 3})
    with AnyReader([tmp_path / "new" / "bag"]) as reader:
        read = {topic: [] for topic in reader.topics}
        for connection, stamp, data in reader.messages():
            read[connection.topic].append((stamp, reader.deserialize(data, connection.msgtype)))
        durability = {c.topic: c.ext.offered_qos_profiles[0].durability for c in reader.connections}
    assert [message.data for _, message in read["/words"]] == ["a", "b", "c"]
    assert [(stamp, message.boards[0].board) for stamp, message in read["/map"]] == [(STAMP, 7)]
    assert read["/tf_static"][0][1].transforms[0].child_frame_id == "camera"
    assert durability["/tf_static"] == QosDurability.TRANSIENT_LOCAL
    assert durability["/words"] == QosDurability.VOLATILE


def test_a_subscription_falls_back_on_the_topic_that_has_a_publisher(ros):
    heard = []
    subscription = Subscription(ros.node, "/new", heard.append, [String], fallbacks=["/absent", "/old"])
    ros.publisher("/old", String).publish(String(data="hello"))
    ros.wait_for_count(heard, 1)
    assert subscription.topic == "/old"


def test_a_recorder_overwrites_nothing(side, tmp_path):
    side("rosbag2_py")
    with pytest.raises(InputError, match="exists already"):
        recorder.Recorder(tmp_path)
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="cannot be written"):
        recorder.Recorder(tmp_path / "file" / "bag")
