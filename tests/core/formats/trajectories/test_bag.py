import numpy as np
import pytest

from p365_core import InputError, Trajectory
from p365_core.formats.bags.writer import write_pose_bag
from p365_core.formats.trajectories import read_trajectory
from p365_core.geometry import poses
from support.files.recording_files import EPOCH, BagFile

STEP = 100_000_000
STAMPS = (EPOCH + STEP * np.arange(5)).tolist()
POSES = poses.exp(np.outer(np.arange(1, 6), [0.1, 0.2, -0.1, 1, 0, 0.5]))
MOUNT = poses.exp([0.5, 0, 1, 0.1, 0.2, 0.3])


class PoseBag(BagFile):
    def parts(self, pose, point):
        """None is the zero quaternion of a message that was never filled in."""
        values = np.zeros(7) if pose is None else [*pose[:3, 3], *poses.quaternion_from_rotation(pose)]
        return self.new(f"geometry_msgs/{point}", *values[:3]), self.new(
            "geometry_msgs/Quaternion", *values[3:]
        )

    def stamped(self, stamp, pose, frame="map"):
        inner = self.new("geometry_msgs/Pose", *self.parts(pose, "Point"))
        return self.new("geometry_msgs/PoseStamped", self.header(stamp, frame), inner)

    def poses(self, topic, stamps=STAMPS, values=POSES, frame="map"):
        self.entries += [(topic, self.stamped(*pair, frame)) for pair in zip(stamps, values, strict=True)]
        return self

    def odometry(self, topic, covariance):
        still = self.new("geometry_msgs/Twist", *[self.new("geometry_msgs/Vector3", 0, 0, 0)] * 2)
        twist = self.new("geometry_msgs/TwistWithCovariance", still, np.zeros(36))
        for stamp, pose in zip(STAMPS, POSES, strict=True):
            inner = self.new(
                "geometry_msgs/PoseWithCovariance", self.stamped(0, pose).pose, covariance.ravel()
            )
            fields = self.header(stamp, "/odom"), "base", inner, twist
            self.entries.append((topic, self.new("nav_msgs/Odometry", *fields)))
        return self

    def link(self, parent, child, stamps=STAMPS, values=POSES, topic="/tf"):
        for stamp, pose in zip(stamps, values, strict=True):
            transform = self.new("geometry_msgs/Transform", *self.parts(pose, "Vector3"))
            stamped = self.new("geometry_msgs/TransformStamped", self.header(stamp, parent), child, transform)
            self.entries.append((topic, self.new("tf2_msgs/TFMessage", [stamped])))
        return self


@pytest.fixture
def bag(tmp_path):
    return PoseBag(tmp_path / "run")


def check(track, stamps=STAMPS, expected=POSES):
    assert track.kind == "bag" and track.trajectory.stamps.tolist() == stamps
    np.testing.assert_allclose(track.trajectory.world_from_body, expected, atol=1e-9)


@pytest.mark.parametrize("name", ["run.bag", "run"])
def test_poses_by_header_stamp(tmp_path, name):
    path = PoseBag(tmp_path / name).poses("/pose").write()
    for source in (path, f"{path}:pose", f"{path}:/pose"):
        check(track := read_trajectory(source))
        assert (track.world_frame, track.body_frame, track.source) == ("map", None, str(source))


@pytest.mark.parametrize(("factor", "known"), [(1.0, True), (0.0, False), (-1.0, False)])
def test_odometry(bag, factor, known):
    covariance = factor * np.diag(np.arange(1.0, 7))
    check(track := read_trajectory(bag.odometry("/odom", covariance).write()))
    assert (track.world_frame, track.body_frame) == ("odom", "base")
    found = track.trajectory.covariances
    assert (found == covariance).all() if known else found is None


def test_the_last_path_counts(bag):
    for values in (POSES[:3] @ MOUNT, POSES):
        stamped = [bag.stamped(*pair, "") for pair in zip(STAMPS, values, strict=False)]
        bag.entries.append(("/path", bag.new("nav_msgs/Path", bag.header(EPOCH, "map"), stamped)))
    check(read_trajectory(bag.write()))


def test_own_bag_that_starts_at_zero(tmp_path):
    written = Trajectory(STEP * np.arange(5), POSES, np.tile(np.eye(6), (5, 1, 1)))
    write_pose_bag(tmp_path / "bag", written, [("p365_rig", "cam", MOUNT)])
    check(track := read_trajectory(tmp_path / "bag"), written.stamps.tolist())
    assert (track.trajectory.covariances == np.eye(6)).all()
    check(read_trajectory(f"{tmp_path}/bag:p365_world->cam"), written.stamps.tolist(), POSES @ MOUNT)


def test_lost_and_unstamped_poses(bag, codes):
    track = read_trajectory(bag.poses("/pose", [0, *STAMPS[1:]], [*POSES[:4], None]).write())
    check(track, STAMPS[1:4], POSES[1:4])
    assert track.lost.tolist() == STAMPS[4:] and "zero_stamps" in codes()


def test_tf_chain(bag, caplog, codes):
    def drift(shares):
        return poses.compose(
            poses.rotation_from_vector(np.outer(shares, [0, 0, 1])), np.outer(shares, [2, 0, 0])
        )

    bag.link("map", "odom", STAMPS[1::3], drift([0, 1])).link("odom", "base")
    path = bag.link("base", "camera", [0], [MOUNT], "/tf_static").write()
    expected = drift([0, 1 / 3, 2 / 3, 1]) @ POSES[1:] @ MOUNT
    check(track := read_trajectory(f"{path}:/map -> camera"), STAMPS[1:], expected)
    assert (
        (track.world_frame, track.body_frame) == ("map", "camera")
        and "left out: 1" in caplog.text
        and "tf_partial_overlap" in codes()
    )
    check(read_trajectory(f"{path}:camera->map"), STAMPS[1:], poses.invert(expected))


def test_tf_between_branches_with_a_loss(bag):
    bag.link("world", "base", values=[*POSES[:4], None]).link("world", "start", STAMPS[:2], [MOUNT] * 2)
    check(read_trajectory(path := bag.write()), STAMPS[:4], POSES[:4])
    check(track := read_trajectory(f"{path}:start->base"), STAMPS[:4], poses.invert(MOUNT) @ POSES[:4])
    assert track.lost.tolist() == STAMPS[4:]


@pytest.mark.parametrize(
    ("choice", "cause"),
    [
        ("", "several trajectories. Choose from /a, /b, /c, odom->base"),
        (":/d", "no topic /d"),
        (":/tf", "holds tf2_msgs/msg/TFMessage"),
        (":/b", "every pose has the header stamp"),
        (":/c", "several frames"),
        (":odom->nose", "no frame 'nose'"),
        (":odom->lamp", "no tf links join"),
        (":room->lamp", "lamp is fixed to room"),
        (":map->base", "base has several parents"),
    ],
)
def test_refusals(bag, choice, cause):
    bag.poses("/a").poses("/b", [0] * 5).poses("/c").poses("/c", frame="odom")
    bag.link("odom", "base").link("map", "odom").link("room", "lamp", topic="/tf_static")
    if "parents" in cause:
        bag.link("vicon", "base")
    with pytest.raises(InputError, match=cause):
        read_trajectory(f"{bag.write()}{choice}")


def test_a_new_world_frame_is_refused_unless_it_is_expected(bag):
    path = bag.poses("/a", STAMPS[:3], POSES[:3], "map0").poses("/a", STAMPS[3:], POSES[3:], "map1").write()
    assert read_trajectory(path, several_worlds=True).new_worlds == (STAMPS[3],)
    with pytest.raises(InputError, match="the world changes at"):
        read_trajectory(path)


@pytest.mark.parametrize(
    ("source", "count"),
    [
        ("trajectories/ROS_example.bag:S-PTAM", 5439),
        ("trajectories/nav2_turtlebot.mcap:/amcl_pose", 135),
        ("trajectories/tf_example", 517),
        ("trajectories/tf_example.bag", 517),
        ("zed/zed_pose_odom_ros1.bag:/zed/zed_node/pose", 232),
    ],
)
def test_real_bags(data, source, count):
    assert len(read_trajectory(f"{data}/{source}").trajectory) == count


def test_real_tf_agrees_with_odometry(data):
    path = data / "zed/zed_pose_odom_ros1.bag"
    tf, odometry = (
        read_trajectory(f"{path}:{c}").trajectory for c in ("odom->base_link", "zed/zed_node/odom")
    )
    common, first, second = np.intersect1d(tf.stamps, odometry.stamps, return_indices=True)
    assert len(common) > 250
    np.testing.assert_allclose(tf.world_from_body[first], odometry.world_from_body[second], atol=1e-9)


def test_two_robots_tf_topics_are_never_merged(bag):
    for robot, values in (("/one", POSES), ("/two", MOUNT @ POSES)):
        bag.link("odom", "base", values=values, topic=f"{robot}/tf")
        bag.link("base", "camera", [0], values[:1], f"{robot}/tf_static")
    path = bag.write()
    for choice in ("", ":odom->base", ":odom->camera"):
        with pytest.raises(InputError, match=r"on both /one/tf and /two/tf.*:/one/tf:odom->"):
            read_trajectory(f"{path}{choice}")
    check(read_trajectory(f"{path}:/one/tf"))
    check(read_trajectory(f"{path}:/two/tf:odom->camera"), expected=MOUNT @ POSES @ MOUNT @ POSES[0])


def test_points_and_unfilled_quaternions_are_positions(bag, tmp_path):
    points = PoseBag(tmp_path / "points")
    for stamp, pose in zip(STAMPS, POSES, strict=True):
        point, zero = bag.parts(pose, "Point")[0], bag.parts(None, "Point")[1]
        header, unfilled = bag.header(stamp, "map"), bag.new("geometry_msgs/Pose", point, zero)
        bag.entries.append(("/pose", bag.new("geometry_msgs/PoseStamped", header, unfilled)))
        points.entries.append(("/prism", bag.new("geometry_msgs/PointStamped", header, point)))
    bag.entries.append(points.entries[0])
    for path in (bag.write(), points.write()):
        track = read_trajectory(path)
        check(track, expected=poses.compose(np.eye(3), POSES[:, :3, 3]))
        assert not track.has_orientation
