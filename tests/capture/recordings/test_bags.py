from types import SimpleNamespace

import av
import cv2
import numpy as np
import pytest

from p365_capture.recordings.imu import read_imu
from p365_capture.recordings.recording import open_recording
from p365_core.geometry import poses
from p365_core.runtime.errors import InputError
from p365_core.sensors.images import image_pixels
from support.files.recording_files import EPOCH, BagFile, alike, mono, picture, stereo, write_video

STEP = 50_000_000
RGB = (200, 100, 30)


@pytest.fixture
def bag(tmp_path):
    return BagFile(tmp_path / "bag")


def add_pair(bag, left="/left/image_raw", right="/right/image_raw"):
    for seed, topic in enumerate((left, right)):
        bag.image(topic, EPOCH, picture(seed), frame=topic.split("/")[1])


@pytest.mark.parametrize(
    ("name", "storage", "inner"),
    [("a.bag", "", ""), ("a", "SQLITE3", ""), ("a", "SQLITE3", "a.db3"), ("a", "MCAP", "a.mcap")],
)
def test_header_stamps_and_camera_info(tmp_path, name, storage, inner):
    bag = BagFile(tmp_path / name)
    bag.info("/cam/camera_info")
    for index in range(3):
        bag.image("/cam/image_raw", EPOCH + index * STEP, picture(index))
        bag.image("/cam/range", EPOCH, np.ones((48, 64), np.float32), "32FC1")
        bag.image("/cam/aligned", EPOCH, np.ones((48, 64), np.uint16), "16UC1")
        bag.image("/cam/depth/image", EPOCH, np.ones((48, 64), np.uint16), "mono16")
        bag.compressed("/cam/image_raw/compressed", EPOCH, b"never read", "jpeg")
    recording = open_recording(bag.write(storage) / inner)
    (camera,), frames = recording.rig.cameras, list(recording.frames())
    assert camera.topic == "/cam/image_raw" and camera.lens.parameters[:6] == (50, 50, 31.5, 23.5, -0.1, 0.01)
    assert [frame.stamp for frame in frames] == [EPOCH, EPOCH + STEP, EPOCH + 2 * STEP]
    assert np.array_equal(frames[2].images[0], picture(2)) and frames[2].images[0].flags.writeable
    assert recording.timed and recording.length == 3


def message(encoding, rows, height=4, big=False):
    """A 4-pixel-wide image whose rows end in padding."""
    padded = np.pad(np.frombuffer(rows.tobytes(), np.uint8).reshape(len(rows), -1), ((0, 0), (0, 3)))
    fields = {"width": 4, "height": height, "step": padded.shape[1], "is_bigendian": big}
    return SimpleNamespace(encoding=encoding, data=padded.ravel(), **fields)


@pytest.mark.parametrize(
    ("encoding", "tile"),
    [
        ("rgb8", [RGB]),
        ("bgr8", [RGB[::-1]]),
        ("8UC3", [RGB[::-1]]),
        ("rgba8", [(*RGB, 255)]),
        ("bgra8", [(*RGB[::-1], 255)]),
        ("bayer_rggb8", [(200, 100), (100, 30)]),
        ("bayer_bggr8", [(30, 100), (100, 200)]),
        ("bayer_gbrg8", [(100, 30), (200, 100)]),
        ("bayer_grbg8", [(100, 200), (30, 100)]),
        ("yuv422", [(82, 121, 177, 121)]),
        ("yuv422_yuy2", [(121, 82, 121, 177)]),
    ],
)
def test_encodings(encoding, tile):
    rows = np.tile(np.uint8(tile), (4 // len(tile), 2 if encoding.startswith(("bayer", "yuv")) else 4))
    assert np.allclose(image_pixels(message(encoding, rows), colour=True), RGB, atol=3)
    grey = image_pixels(message(encoding, rows), colour=False)
    assert grey.shape == (4, 4) and np.allclose(grey, 122, atol=1)


@pytest.mark.parametrize("order", "<>")
def test_byte_order(order):
    values = np.arange(16).reshape(4, 4) * 1000
    assert (
        image_pixels(message("mono16", values.astype(f"{order}u2"), big=order == ">"), False) == values
    ).all()


@pytest.mark.parametrize(("encoding", "cause"), [("rgb8", "do not make an image"), ("8SC1", "not supported")])
def test_an_image_that_cannot_be_read_is_named(bag, encoding, cause):
    bag.image("/image", EPOCH, picture(), encoding)
    with pytest.raises(InputError, match=f"/image: image 1 .*{cause}"):
        open_recording(bag.write(), mono())


@pytest.mark.parametrize(("suffix", "form"), [(".jpg", "mono8; jpeg compressed "), (".png", "png")])
def test_compressed_stills_match_the_raw_topic_of_a_calibration(bag, caplog, suffix, form):
    for camera in (0, 1):
        bag.compressed(f"/{camera}/image/compressed", EPOCH, cv2.imencode(suffix, picture(camera))[1], form)
    frame = next(open_recording(bag.write(), stereo(topics=("/1/image", "0/image"))).frames())
    assert alike(frame.images[0], picture(1)) and alike(frame.images[1], picture(0)) and not caplog.messages


@pytest.mark.parametrize("b_frames", ["0", "1"])
def test_h264_packets_from_the_first_key_frame(bag, tmp_path, caplog, b_frames):
    path = write_video(
        tmp_path / "a.h264",
        [picture(n) for n in range(9)],
        g="3",
        bf=b_frames,
        b_strategy="0",
        sc_threshold="0",
    )
    with av.open(str(path)) as file:
        for index, packet in list(enumerate(file.demux()))[1:9]:
            bag.compressed("/image/compressed", EPOCH + index * STEP, packet, "h264")
    frames = list(open_recording(bag.write(), mono()).frames())
    assert [frame.stamp for frame in frames] == [EPOCH + index * STEP for index in range(3, 9)]
    assert alike(frames[1].images[0], picture(4)) and "2 of 8" in caplog.text


def test_rectified_stereo_takes_p_and_its_baseline(bag):
    add_pair(bag, "/left/color/rect/image", "/right/color/rect/image")
    bag.info("/left/color/rect/camera_info", turn=(0, 0.02, 0))
    bag.info("/right/color/rect/image/camera_info", baseline=0.12)
    left, right = open_recording(bag.write()).rig.cameras
    assert left.lens.parameters == (45, 45, 30, 22, 0, 0, 0, 0, 0)
    assert np.allclose(right.rig_from_camera, poses.compose(np.eye(3), (0.12, 0, 0)))


def test_raw_stereo_undoes_opencvs_rectification(bag):
    right_from_left = poses.compose(poses.rotation_from_vector((0.02, -0.03, 0.01)), (-0.12, 0.004, 0.002))
    lens = np.array([[50, 0, 31.5], [0, 50, 23.5], [0, 0, 1]]), np.zeros(5)
    turns = cv2.stereoRectify(*lens, *lens, (64, 48), right_from_left[:3, :3], right_from_left[:3, 3:])
    add_pair(bag)
    bag.info("/left/camera_info", turn=poses.vector_from_rotation(turns[0]))
    baseline = -turns[3][0, 3] / turns[3][0, 0]
    bag.info("/right/camera_info", baseline=baseline, turn=poses.vector_from_rotation(turns[1]))
    right = open_recording(bag.write()).rig.cameras[1]
    assert np.allclose(right.rig_from_camera @ right_from_left, np.eye(4), atol=1e-9)


@pytest.mark.parametrize(("name", "topic"), [("a", "/tf_static"), ("a.bag", "/tf")])
def test_a_rig_from_tf(tmp_path, name, topic):
    bag = BagFile(tmp_path / name)
    base_from_left, base_from_right = poses.exp([[0.1, 0.2, 0.3, 1, 2, 3], [0, 3, 0, 1, 2, 3.1]])
    add_pair(bag)
    for step, (side, pose) in enumerate((("left", base_from_left), ("right", base_from_right))):
        bag.info(f"/{side}/camera_info")
        bag.tf(topic, "base", side, pose)
        bag.tf("/tf", "odom", "base", poses.compose(np.eye(3), (step, 0, 0)))
    right = open_recording(bag.write()).rig.cameras[1]
    assert np.allclose(base_from_left @ right.rig_from_camera, base_from_right)


def test_cameras_that_nothing_fixed_relates_are_listed(bag):
    add_pair(bag)
    for step, side in enumerate(("left", "right")):
        bag.info(f"/{side}/camera_info", focal=50.0 + step)
        bag.tf("/tf", "left", "right", poses.compose(np.eye(3), (step, 0, 0)))
    path = bag.write()
    for rig in (None, mono(), stereo()):
        with pytest.raises(InputError, match=r"/left/image_raw, /right/image_raw.*--use"):
            open_recording(path, rig)
    with pytest.raises(InputError, match="--use"):
        open_recording(path, stereo(), ["/right/image_raw"])
    assert open_recording(path, None, ["/right/image_raw"]).rig.cameras[0].lens.parameters[0] == 51
    for rig, use in (
        (mono(), ["/right/image_raw"]),
        (stereo(), ["/right/image_raw", "/left/image_raw"]),
        (stereo(), ["cam1", "/right/image_raw"]),
    ):
        assert alike(next(open_recording(path, rig, use).frames()).images[0], picture(1))


def test_a_calibrated_camera_without_images_is_left_out(bag, caplog):
    bag.image("/b", EPOCH, picture())
    assert open_recording(bag.write(), stereo(topics=("/a", "/b"))).rig.names == ["cam1"]
    assert "no images for cam0 (/a)" in caplog.text


def test_cameras_group_by_stamp_however_they_were_received(bag):
    for topic, offsets in (("/a", [0, STEP, 2 * STEP]), ("/b", [-300_000, STEP + 5_000_000, 2 * STEP])):
        for offset in offsets:
            bag.image(topic, EPOCH + offset, picture())
    frames = open_recording(bag.write("MCAP"), stereo(topics=("/a", "/b"))).frames()
    found = [(frame.stamp - EPOCH, list(frame.images)) for frame in frames]
    assert found == [(0, [0, 1]), (STEP, [0]), (STEP + 5_000_000, [1]), (2 * STEP, [0, 1])]


def test_repeated_stamps_are_counted(bag, caplog):
    for index in (0, 1, 1, 3, 2):
        bag.image("/image", EPOCH + index * STEP, picture())
    assert len(list(open_recording(bag.write(), mono()).frames())) == 3 and "2 images" in caplog.text


@pytest.mark.parametrize(("stamp", "cause"), [(0, "zero header stamp"), (EPOCH - 10**10, "jumps back")])
def test_a_broken_clock_is_refused(bag, stamp, cause):
    bag.image("/image", EPOCH, picture())
    bag.image("/image", stamp, picture())
    with pytest.raises(InputError, match=cause):
        list(open_recording(bag.write(), mono()).frames())


@pytest.mark.parametrize("odd", [0, 2])
def test_an_image_of_another_size_is_left_out(bag, caplog, odd):
    for index in range(4):
        bag.image("/image", EPOCH + index * STEP, picture(size=(32, 32) if index == odd else (64, 48)))
    assert len(list(open_recording(bag.write(), mono()).frames())) == 3 and "are 32x32" in caplog.text


def test_the_imu_is_read_by_the_run(bag):
    for start in (EPOCH, EPOCH - 10**10):
        for index in range(20):
            bag.imu("/imu", start + index * 5_000_000)
    path = bag.write()
    assert [read_imu(path, run=run).stamps[0] for run in (1, 2, 3)] == [EPOCH, *[EPOCH - 10**10] * 2]


@pytest.mark.parametrize(("focal", "cause"), [(None, "no camera_info"), (0.0, "not calibrated")])
def test_a_bag_without_a_calibration(bag, focal, cause):
    bag.image("/cam/image", EPOCH, picture())
    if focal is not None:
        bag.info("/cam/camera_info", focal)
    with pytest.raises(InputError, match=f"{cause}.*--camera"):
        open_recording(bag.write())


def test_camera_info_in_the_folder_beside_the_images(bag):
    for camera in ("Color_0", "Infrared_1"):
        bag.image(f"/device_0/{camera}/image/data", EPOCH, picture())
    bag.info("/device_0/Color_0/info/camera_info", 55.0)
    path = bag.write()
    assert (
        open_recording(path, None, ["/device_0/Color_0/image/data"]).rig.cameras[0].lens.parameters[0] == 55
    )
    with pytest.raises(InputError, match="no camera_info for it, only /device_0/Color_0/info/camera_info"):
        open_recording(path, None, ["/device_0/Infrared_1/image/data"])


def test_a_bag_recorded_by_jazzy(data):
    for use in ((), ["/cam/image_raw/compressed"]):
        recording = open_recording(data / "rosbag2/sensors_jazzy", cameras=use)
        stamps = [frame.stamp for frame in recording.frames()]
        assert len(stamps) == 4 and stamps[0] == EPOCH and recording.rig.cameras[0].lens.size == (64, 48)
    with pytest.raises(InputError, match=r"no camera images.*/zed/zed_node/pose"):
        open_recording(data / "zed/zed_pose_odom_ros1.bag")
