from itertools import pairwise

import av
import cv2
import numpy as np
import pytest

from p365_capture.recordings import video
from p365_capture.recordings.recording import open_recording
from support.files.recording_files import EPOCH, BagFile, mono, picture, stereo, write_video

PICTURES = [np.roll(picture(index // 50), index, 1) for index in range(300)]
UNEVEN = np.cumsum(np.random.default_rng(0).integers(20, 60, 300)).tolist()
EDGES = [0, 1, 23, 24, 25, 140, 239, 240, 299, 300, 310]
OPEN_H264 = {"x264-params": "open-gop=1:keyint=24:scenecut=0:b-adapt=0"}
OPEN_H265 = {"x265-params": "keyint=24:log-level=none:pools=none", "preset": "ultrafast"}


def plain(frames):
    return [(f.stamp, {k: hash(image.tobytes()) for k, image in f.images.items()}) for f in frames]


def spans(recording, edges=EDGES):
    return [plain(recording.frames(first, stop)) for first, stop in pairwise([*edges, None])]


def assert_slices(recording, edges=EDGES):
    whole = plain(recording.frames())
    assert spans(recording, edges) == [whole[first:stop] for first, stop in pairwise([*edges, None])]


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.mp4", {"g": "24"}),
        ("a.mp4", OPEN_H264 | {"times": UNEVEN}),
        ("a.mov", OPEN_H265 | {"codec": "libx265", "pixels": "yuv420p10le"}),
        ("a.mkv", OPEN_H264 | {"times": UNEVEN}),
        ("a.avi", {"g": "24"}),
        ("a.ts", {"g": "24"}),
    ],
)
def test_a_span_is_a_slice_of_a_full_read(tmp_path, caplog, name, options):
    assert_slices(open_recording(write_video(tmp_path / name, PICTURES, **options), mono()))
    assert not caplog.messages


def test_a_span_of_two_tracks(tmp_path):
    assert_slices(open_recording(write_video(tmp_path / "a.mp4", PICTURES, PICTURES[::-1], g="24"), stereo()))


def test_frames_that_an_edit_list_hides_are_not_counted(tmp_path):
    times = [40 * (index - 7) for index in range(300)]
    recording = open_recording(write_video(tmp_path / "a.mp4", PICTURES, times=times, g="24"), mono())
    assert len(list(recording.frames())) == 293
    assert_slices(recording)


@pytest.mark.parametrize("name", ["a.mp4", "a.mkv"])
def test_a_late_span_decodes_little(tmp_path, monkeypatch, name):
    recording = open_recording(write_video(tmp_path / name, PICTURES, g="24"), mono())
    pushed, push = [], video.Decoder.push
    monkeypatch.setattr(video.Decoder, "push", lambda self, packet: pushed.append(1) or push(self, packet))
    assert len(list(recording.frames(280, 285))) == 5 and len(pushed) < 40


@pytest.mark.parametrize("cut", [False, True])
def test_the_spans_of_a_damaged_video_add_up_and_say_so(tmp_path, caplog, cut):
    path = write_video(tmp_path / "a.mp4", PICTURES, g="24", bf="0", sc_threshold="0")
    with av.open(str(path)) as file:
        places = [packet.pos for packet in file.demux()]
    data = bytearray(path.read_bytes())
    data[places[130] : places[130] + 8] = b"\xff" * 8
    path.write_bytes(data[: places[200] + 3] if cut else data)
    parts = spans(open_recording(path, mono()))
    assert "damaged" in caplog.text and ("cut short" in caplog.text) == cut
    assert [frame for part in parts for frame in part] == plain(open_recording(path, mono()).frames())


@pytest.mark.parametrize("deep", [False, True])
def test_a_span_of_images(tmp_path, deep):
    for index, image in enumerate(PICTURES[:6]):
        cv2.imwrite(
            str(tmp_path / f"{index}.png"), image * np.uint16(16 >> index // 2 * 2) if deep else image
        )
    assert_slices(open_recording(tmp_path, mono()), [0, 2, 5, 6])


def test_a_span_of_a_bag(tmp_path):
    bag = BagFile(tmp_path / "a.bag")
    for index, image in enumerate(PICTURES[:6]):
        bag.image("/image", EPOCH + index * 10**8, image)
    recording = open_recording(bag.write(), mono())
    assert_slices(recording, [0, 0, 2, 5, 6])
    with pytest.raises(ValueError, match="no span"):
        recording.frames(3, 2)
