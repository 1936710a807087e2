"""player_node, over real DDS."""

import socket
import threading

import numpy as np
import pytest
from geometry_msgs.msg import PoseStamped
from sensor_msgs.msg import CameraInfo, Image, Imu

from p365_capture.nodes.specs import player_spec
from p365_capture.recordings.recording import open_recording
from p365_capture.rig import names
from p365_capture.simulation import cameras
from p365_capture.views.video_writer import VideoWriter
from p365_core.formats.calibration import write_rig
from p365_core.ros.messages import image_array, lens_of, stamp_of
from support.files.recording_files import EPOCH, BagFile, alike, picture, stereo, write_video

STEP = 40_000_000


def video(path, count, size=(64, 48)):
    with VideoWriter(path, size, 25) as writer:
        for k in range(count):
            writer.write(np.full(size[::-1], 20 + 5 * k, np.uint8), k * STEP)
    return path


def test_a_silent_slam_node_delays_playback_and_does_not_stop_it(ros, tmp_path):
    video = write_video(tmp_path / "walk.mp4", [picture(k, (96, 48)) for k in range(12)])
    images = ros.collect(names.IMAGE, Image)
    ros.publisher("/slam", Image, wait=False)
    node = ros.start(player_spec(video, camera="equirect", rate=0, slam_topic="/slam", patience=0.5))
    assert ros.wait_for_exit(node) == 0 and "raise patience:=" in node.output
    ros.wait_for_count(images, 12)


def test_a_bag_is_played_on_after_its_clock_jumps_back(ros, tmp_path):
    bag, stamps = BagFile(tmp_path / "bag"), [start + k * STEP for start in (EPOCH, 10**9) for k in range(5)]
    for stamp in stamps:
        bag.imu("/imu", stamp)
        bag.image("/image", stamp, picture())
    images, samples = ros.collect(names.IMAGE, Image), ros.collect(names.IMU, Imu)
    assert ros.wait_for_exit(ros.start(player_spec(bag.write(), wait_for=[names.IMAGE, names.IMU]))) == 0
    for messages in (images, samples):
        ros.wait_for_count(messages, 10)
        assert list(map(stamp_of, messages)) == stamps


def test_a_paced_video_stays_just_ahead_of_the_answers_and_waits_for_the_last(ros, tmp_path):
    path, rig = video(tmp_path / "walk.mp4", 12), cameras.pinhole((64, 48))
    write_rig(tmp_path / "camera.yaml", rig)
    player = ros.start(player_spec(path, camera=tmp_path / "camera.yaml", rate=0, pace_topic="/answer"))
    answers = ros.publisher("/answer", PoseStamped)
    infos, images = ros.collect(names.CAMERA_INFO, CameraInfo), ros.collect(names.IMAGE, Image)
    for k in range(12):
        ros.wait_until(lambda k=k: len(images) >= min(k + 3, 12), "the next frame")
        assert len(images) <= max(k + 3, 8) and player.code is None
        answers.publish(PoseStamped(header=images[k].header))
    assert ros.wait_for_exit(player) == 0
    frames = list(open_recording(path, rig).frames())
    assert [stamp_of(m) for m in images] == [frame.stamp for frame in frames]
    assert all(np.array_equal(image_array(m), f.images[0]) for m, f in zip(images, frames, strict=True))
    ros.wait_until(lambda: infos, "camera_info")
    assert lens_of(infos[0]) == rig.cameras[0].lens


def test_a_looping_bag_with_two_cameras_and_an_imu(ros, tmp_path):
    bag = BagFile(tmp_path / "bag")
    for k in range(3):
        bag.image("/a", EPOCH + k * STEP, picture(k))
        bag.image("/b", EPOCH + k * STEP, picture(10 + k))
        turn, vector = (
            bag.new("geometry_msgs/Quaternion", 0, 0, 0, 1),
            bag.new("geometry_msgs/Vector3", k, 0, 9),
        )
        fields = bag.header(EPOCH + k * STEP + 5, "imu"), turn, np.ones(9), *[vector, np.ones(9)] * 2
        bag.entries.append(("/imu", bag.new("sensor_msgs/Imu", *fields)))
    write_rig(tmp_path / "rig.yaml", stereo(topics=("/a", "/b")))
    images, samples = ros.collect(names.IMAGE, Image), ros.collect(names.IMU, Imu)
    awaited = [names.IMAGE, names.IMU]
    player = ros.start(player_spec(bag.write(), camera=tmp_path / "rig.yaml", loop=True, wait_for=awaited))
    ros.wait_until(lambda: min(len(images), len(samples)) >= 6, "two rounds")
    assert ros.stop(player) == 0
    assert [stamp_of(m) - EPOCH for m in images[:6]] == [0, STEP, 2 * STEP] * 2
    assert np.array_equal(image_array(images[4]), np.hstack([picture(1), picture(11)]))
    assert (stamp_of(samples[2]) - EPOCH, samples[2].angular_velocity.x) == (2 * STEP + 5, 2.0)


def test_a_stream_keeps_its_own_steps(ros, tmp_path):
    data = write_video(tmp_path / "walk.ts", [picture(k) for k in range(10)]).read_bytes()
    images = ros.collect(names.IMAGE, Image)
    with socket.create_server(("127.0.0.1", 0)) as server:

        def serve():
            with server.accept()[0] as connection:
                connection.sendall(data)

        threading.Thread(target=serve, daemon=True).start()
        url = f"tcp://127.0.0.1:{server.getsockname()[1]}"
        player = ros.start(player_spec(url, wait_for=names.IMAGE))
        assert ros.wait_for_exit(player) == 0
    ros.wait_for_count(images, 10, "images")
    assert stamp_of(images[0]) > EPOCH and set(np.diff([stamp_of(m) for m in images])) == {STEP}
    assert alike(image_array(images[9]), picture(9))


def test_it_fails_when_the_node_that_paces_it_is_gone(ros, tmp_path):
    player = ros.start(player_spec(video(tmp_path / "walk.mp4", 12), pace_topic="/answer"))
    answers, images = ros.publisher("/answer", PoseStamped), ros.collect(names.IMAGE, Image)
    ros.wait_until(lambda: images, "a frame")
    ros.node.destroy_publisher(answers)
    assert ros.wait_for_exit(player) == 1
    assert "/answer has lost its publisher" in player.output


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"camera": "equirect"}, "twice as wide"),
        ({"wait_for": "/p365/image"}, "does not publish /p365/image"),
    ],
)
def test_bad_input_is_one_message(ros, tmp_path, parameters, message):
    player = ros.start(player_spec(video(tmp_path / "walk.mp4", 2), **parameters))
    assert ros.wait_for_exit(player) == 2
    assert message in player.output and len(player.output.splitlines()) == 1
