"""record_node over real DDS: kills, a closed terminal, bad frames, takes and formats."""

import os
import signal
from array import array

import cv2
import numpy as np
import pytest
from sensor_msgs.msg import CompressedImage, Image
from std_msgs.msg import String

from p365_capture import open_recording
from p365_capture.nodes.rig_plan import RigArguments, plan_rig
from p365_capture.nodes.specs import record_spec
from p365_capture.rig import names
from p365_core.formats.bags.reader import Bag
from p365_core.ros import recorder
from p365_core.ros.messages import Decoder, compressed_message, header, image_message, stamp_of
from p365_core.runtime.warnings import recorded
from support import CHECKOUT
from support.files.recording_files import EPOCH, picture
from support.kills import recorder_loss


@pytest.mark.parametrize("storage", ["sqlite3", "mcap"])
def test_a_kill_costs_under_a_second(ros, tmp_path, storage):
    pictures = [picture(k) for k in range(3)]
    assert recorder_loss(ros, tmp_path / "take #1?", pictures, 30, 1.6, storage) < 1


def test_a_power_cut_spares_what_was_flushed(ros, tmp_path, monkeypatch):
    """The disk is taken to hold a file as it was at its last fsync. SQLite makes its own calls."""
    flushed, path = [], tmp_path / "bag" / "bag.mcap"
    monkeypatch.setattr(os, "fsync", lambda _: flushed.append(path.read_bytes()))
    with recorder.Recorder(tmp_path / "bag", "mcap") as bag:
        bag.write("/words", String(data="the last words"), 1)
        ros.wait_until(lambda: b"the last words" in flushed[-1], "a flush with no further message", timeout=5)
        (tmp_path / "cut.mcap").write_bytes(flushed[-1] + bytes(4096))
    assert [each.decode().data for each in Bag(tmp_path / "cut.mcap").messages()] == ["the last words"]


@pytest.mark.parametrize("launched", [False, True])
def test_a_damaged_jpeg_and_then_a_closed_terminal_cost_nothing_else(ros, tmp_path, launched):
    given = {"source": "topic:/cam/image/compressed", "zed": "none", "record": str(tmp_path / "take")}
    if launched:
        words = [f"{name}:={value}" for name, value in given.items()]
        processes = [ros.ros2("launch", "p365_capture", "rig.launch.py", *words)]
    else:
        processes = ros.start_all(plan_rig(RigArguments(**given), CHECKOUT / "config").nodes).values()
    camera = ros.publisher("/cam/image/compressed", CompressedImage)
    relayed = ros.collect(names.IMAGE, Image)
    ros.wait_until(lambda: camera.get_subscription_count() == 2, "the relay and the recorder")
    for node in ("relay", "record", "views"):
        ros.wait_for_node(node)
    for k in range(8):
        data = cv2.imencode(".jpg", picture(k, (96, 48)))[1].tobytes()[: 100 if k in (0, 4) else None]
        camera.publish(
            CompressedImage(header=header(EPOCH + k * 40_000_000, ""), format="jpeg", data=array("B", data))
        )
    ros.wait_for_count(relayed, 6)
    for process in processes:
        os.killpg(process.pid, signal.SIGHUP)
    for process in processes:
        assert ros.wait_for_exit(process) == 0 or launched
    ros.wait_until((tmp_path / "take/metadata.yaml").exists, "the bag to be closed")
    with recorded(every_thread=True) as notices:
        stamps = [frame.stamp for frame in open_recording(tmp_path / "take", "equirect").frames()]
    assert stamps == [stamp_of(image) for image in relayed]
    assert [notice.code for notice in notices] == ["images_unusable"]


def test_services_start_and_stop_takes_of_compressed_images(ros, tmp_path):
    topics = [names.IMAGE, "/depth", "/latched"]
    spec = record_spec(
        output=tmp_path / "take", topics=topics, paused=True, storage="mcap", compression="png"
    )
    node = ros.start(spec)
    ros.publisher("/latched", String, latched=True, wait=False).publish(String(data="once"))
    camera, depth = (ros.publisher(topic, Image, wait=False) for topic in topics[:2])
    assert not ros.call("/record/stop").success and not (tmp_path / "take").exists()
    for k, name in enumerate(["take", "take_2"]):
        assert ros.call("/record/start").message == f"Recording {tmp_path / name}."
        assert not ros.call("/record/start").success

        def is_on_disk(k=k, name=name):
            camera.publish(image_message(picture(k, (96, 48)), EPOCH, ""))
            depth.publish(image_message(np.ones((2, 2), np.float32), EPOCH, ""))
            data = (tmp_path / name / f"{name}.mcap").read_bytes()
            return all(word in data for word in (b"png compressed", b"32FC1", b"once"))

        ros.wait_until(is_on_disk, "every topic")
        assert ros.call("/record/stop").success
        assert set(Bag(tmp_path / name).topics) == {f"{names.IMAGE}/compressed", *topics[1:]}
        frame = next(open_recording(tmp_path / name, "equirect", [names.IMAGE]).frames())
        assert np.array_equal(frame.images[0], picture(k, (96, 48)))
    assert ros.stop(node) == 0


@pytest.mark.parametrize(("encoding", "red"), [("rgb8", 0), ("bgr8", 2), ("rgba8", 0), ("bgra8", 2)])
@pytest.mark.parametrize("image_format", ["jpeg", "png"])
def test_compression_keeps_the_colours(encoding, red, image_format):
    pixels = np.zeros((16, 16, len(encoding) - 1), np.uint8)
    pixels[..., red] = 200
    message = compressed_message(image_message(pixels, EPOCH, "camera", encoding), image_format)
    np.testing.assert_allclose(Decoder(colour=True)(message)[8, 8], [200, 0, 0], atol=2)
