import shutil

import numpy as np
import pytest
import yaml
from rosbags.highlevel import AnyReader
from rosbags.typesys import Stores, get_typestore

from p365_core.formats.bags.reader import Bag, fixed_transforms, header_stamp
from p365_core.formats.bags.writer import write_pose_bag
from p365_core.geometry import poses
from p365_core.geometry.trajectory import Trajectory
from p365_core.runtime.errors import InputError
from support.files.recording_files import EPOCH, ROS2, BagFile, picture

COUNTS = {
    "bagel_db3_zstd": 6,
    "bagel_mcap_zstd": 6,
    "dashing_v1": 7,
    "mcap_services": 10,
    "mcap_split": 6074,
    "mcap_talker": 20,
    "mcap_v5": 150,
    "sensors_jazzy": 37,
    "sqlite3_empty": 0,
    "sqlite3_no_metadata": 3177,
    "sqlite3_services": 10,
    "sqlite3_split": 6074,
    "sqlite3_talker": 20,
    "sqlite3_v5": 150,
    "zstd_file": 775,
    "zstd_message": 1127,
    "../zed/zed_pose_odom_ros1.bag": 1012,
}


def small_bag(path, first=0, **options):
    bag = BagFile(path)
    for index in range(first, first + 3):
        bag.image("/image", EPOCH + index, picture())
    return bag.write(**options)


def stamps(path):
    return [header_stamp(message.decode()) - EPOCH for message in Bag(path).messages()]


@pytest.mark.parametrize(("name", "count"), COUNTS.items())
def test_real_bags_give_all_their_messages(data, caplog, name, count):
    bag = Bag(data / "rosbag2" / name)
    assert sum(1 for _ in bag.messages()) == sum(topic.count for topic in bag.topics.values()) == count
    standard = [topic.name for topic in bag.topics.values() if topic.type in ROS2.types and topic.count]
    assert set(bag.first(standard)) == set(standard) and not caplog.messages


@pytest.mark.parametrize("storage", ["SQLITE3", "MCAP"])
@pytest.mark.parametrize("compression", ["NONE", "FILE", "MESSAGE"])
def test_compression_needs_no_metadata(tmp_path, storage, compression):
    path = small_bag(tmp_path / "a", storage=storage, compression=compression).rename(tmp_path / "é #1?")
    assert stamps(path) == stamps(path / "metadata.yaml") == [0, 1, 2]
    (path / "metadata.yaml").unlink()
    assert stamps(path) == [0, 1, 2]


def test_metadata_that_disagrees_with_the_files_hides_nothing(tmp_path):
    metadata = small_bag(tmp_path / "a") / "metadata.yaml"
    metadata.write_text(metadata.read_text().replace("msg/Image", "Other").replace("a.db3", "old/a.db3"))
    assert stamps(tmp_path / "a") == [0, 1, 2]


def test_split_files_go_in_order_and_a_missing_one_is_named(tmp_path, caplog, codes):
    (folder := tmp_path / "split").mkdir()
    for number in (10, 2):
        shutil.copy(small_bag(tmp_path / str(number), number) / f"{number}.db3", folder / f"a_{number}.db3")
    assert stamps(folder) == [2, 3, 4, 10, 11, 12]
    declared = {"relative_file_paths": ["a_2.db3", "a_3.db3"], "message_count": 6}
    (folder / "metadata.yaml").write_text(yaml.safe_dump({"rosbag2_bagfile_information": declared}))
    assert (
        stamps(folder) == [2, 3, 4]
        and "lacks a_3.db3" in caplog.text
        and "3 of the 6" in caplog.text
        and "bag_incomplete" in codes()
    )


@pytest.mark.parametrize(("name", "storage"), [("a.bag", ""), ("a", "SQLITE3"), ("a", "MCAP")])
def test_a_bag_without_one_whole_message_is_an_input_error(tmp_path, name, storage):
    path = small_bag(tmp_path / name, storage=storage)
    file = path if path.is_file() else next(path.glob("a.*"))
    file.write_bytes(file.read_bytes()[:1000])
    with pytest.raises(InputError, match=r"cannot be read.*reindex"):
        stamps(path)


@pytest.fixture
def trajectory():
    random = np.random.default_rng(1)
    twists, covariances = random.normal(size=(3, 6)), random.normal(size=(3, 6, 6))
    return Trajectory(np.array([0, 33_333_333, EPOCH + 1]), poses.exp(twists), covariances)


def as_pose(move, turn):
    return poses.compose(
        poses.rotation_from_quaternion([turn.x, turn.y, turn.z, turn.w]), [move.x, move.y, move.z]
    )


@pytest.mark.parametrize("parent", ["plain", "run #1? 100%"])
def test_the_pose_bag_reads_back_with_humbles_types(tmp_path, trajectory, parent):
    folder, rig_from_camera = tmp_path / parent / "bag", poses.exp([0.1, 0.2, 0.3, 1, 2, 3])
    write_pose_bag(folder, trajectory, [("p365_rig", "é" + "c" * n, rig_from_camera) for n in range(9)])
    assert [path.name for path in tmp_path.iterdir()] == [parent]
    bag = Bag(folder)
    both = zip(bag.messages(["/p365/gt/pose"]), bag.messages(["/tf"]), trajectory.stamps, strict=True)
    for index, (pose_message, tf_message, stamp) in enumerate(both):
        stamped, (link,) = pose_message.decode(), tf_message.decode().transforms
        assert header_stamp(stamped) == header_stamp(link) == pose_message.received == stamp
        assert stamped.header.frame_id == link.header.frame_id == "p365_world"
        assert link.child_frame_id == "p365_rig"
        pose, truth = stamped.pose.pose, trajectory.world_from_body[index]
        assert np.allclose(as_pose(pose.position, pose.orientation), truth)
        assert np.allclose(as_pose(link.transform.translation, link.transform.rotation), truth)
        assert np.array_equal(stamped.pose.covariance, trajectory.covariances[index].ravel())
    assert np.allclose(fixed_transforms(bag, ["p365_rig", "écccccccc"])[1], rig_from_camera)


def test_the_pose_bag_has_jazzys_type_hashes_and_humbles_qos(tmp_path, trajectory):
    write_pose_bag(tmp_path / "bag", trajectory, [("p365_rig", "cam1", np.eye(4))])
    metadata = yaml.safe_load((tmp_path / "bag/metadata.yaml").read_text())["rosbag2_bagfile_information"]
    jazzy, durability = get_typestore(Stores.ROS2_JAZZY), {}
    for topic in (entry["topic_metadata"] for entry in metadata["topics_with_message_count"]):
        assert topic["type_description_hash"] == jazzy.hash_rihs01(topic["type"])
        durability[topic["name"]] = yaml.safe_load(topic["offered_qos_profiles"])[0]["durability"]
    assert durability == {"/p365/gt/pose": 2, "/tf": 2, "/tf_static": 1}  # volatile, and transient local
    with AnyReader([tmp_path / "bag"]) as reader:
        assert len([reader.deserialize(raw, link.msgtype) for link, _, raw in reader.messages()]) == 7


def test_negative_stamps_are_played_from_zero(tmp_path):
    write_pose_bag(tmp_path / "bag", Trajectory(np.array([-3000, 5000]), np.array([np.eye(4)] * 2)), [])
    messages = list(Bag(tmp_path / "bag").messages(["/p365/gt/pose"]))
    assert [(each.received, header_stamp(each.decode())) for each in messages] == [(0, -3000), (8000, 5000)]
