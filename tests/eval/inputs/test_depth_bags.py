import struct

import cv2
import numpy as np
import pytest

from p365_core import InputError
from p365_eval.inputs.depth import load_depth
from support.files.recording_files import EPOCH, BagFile, picture

METRES = np.array([[1.5, 2, 4], [0, np.nan, np.inf]], np.float32)
MILLIMETRES = np.array([[1500, 2000, 4000], [0, 0, 0]], np.uint16)


@pytest.fixture
def bag(tmp_path):
    file = BagFile(tmp_path / "run")
    file.image("/left/image", EPOCH, picture())
    file.image("/zed/confidence/confidence_map", EPOCH, METRES * 20, "32FC1")
    return file


@pytest.mark.parametrize(
    ("pixels", "encoding"), [(METRES, "32FC1"), (MILLIMETRES, "16UC1"), (MILLIMETRES, "mono16")]
)
def test_the_depth_topic_is_found(bag, pixels, encoding, caplog):
    for frame in range(2):
        bag.image("/zed/depth/depth_registered", EPOCH + frame, pixels, encoding)
    assert load_depth(bag.write()).tolist() == [1.5, 2, 4] * 2 and not caplog.text


def test_padded_big_endian_rows(bag):
    data = np.frombuffer(
        np.pad(METRES, ((0, 0), (0, 1)), constant_values=9).astype(">f4").tobytes(), np.uint8
    )
    bag.entries.append(
        ("/depth", bag.new("sensor_msgs/Image", bag.header(EPOCH, ""), 2, 3, "32FC1", 1, 16, data))
    )
    assert load_depth(bag.write()).tolist() == [1.5, 2, 4]


@pytest.mark.parametrize(
    ("encoding", "stored"),
    [("16UC1", MILLIMETRES), ("32FC1", np.array([[700, 500, 200], [0, 0, 0]], np.uint16))],
)
def test_compressed_depth(bag, encoding, stored):
    data = struct.pack("<iff", 0, 1200, -100) + cv2.imencode(".png", stored)[1].tobytes()
    bag.compressed("/depth/compressedDepth", EPOCH, data, f"{encoding}; compressedDepth png")
    assert load_depth(bag.write()).tolist() == [1.5, 2, 4]


def test_choosing_a_topic(bag):
    bag.image("/a/depth", EPOCH, METRES, "32FC1")
    bag.image("/b/depth", EPOCH, METRES * 1000, "32FC1")
    path = bag.write()
    assert (
        load_depth(f"{path}:a/depth").tolist() == load_depth(f"{path}:/b/depth", "mm").tolist() == [1.5, 2, 4]
    )
    refusals = {
        "": "several",
        ":/b/depth": "labelled as m",
        ":/c": "no images on /c",
        ":/left/image": "mono8",
    }
    for choice, cause in refusals.items():
        with pytest.raises(InputError, match=cause):
            load_depth(f"{path}{choice}")


def test_a_bag_without_depth(bag):
    with pytest.raises(InputError, match="no depth topic"):
        load_depth(bag.write())
