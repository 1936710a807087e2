"""Video as editors leave it: repeated frames, fields, non-square pixels and turns."""

from fractions import Fraction
from itertools import islice

import av
import av.filter
import cv2
import numpy as np
import pytest

from p365_capture.recordings.recording import open_recording, open_stream
from p365_core import Lens, Rig
from p365_core.runtime.errors import InputError
from p365_core.sensors.video_conversion import one_field
from support.files.recording_files import alike, mono, picture, write_video
from support.warning_codes import logged_codes

SCENE = cv2.resize(np.random.default_rng(0).integers(30, 226, (12, 60), np.uint8), (480, 48))


def view(position):
    """The scene from a camera that has moved by so many steps of 4 px."""
    return SCENE[:, 4 * position : 4 * position + 64].copy()


def write_flagged(path, images, order="prog", aspect=None):
    """A video whose frames are flagged with a field `order`, or with a pixel's `aspect`."""
    height, width = images[0].shape
    graph = av.filter.Graph()
    source = graph.add_buffer(None, width, height, "gray", time_base=Fraction(1, 25))
    steps = [("format", "yuv420p"), ("setfield", order), ("buffersink", None)]
    graph.link_nodes(source, *(graph.add(*step) for step in steps)).configure()
    with av.open(str(path), "w") as file:
        options = {"crf": "8"} | ({} if order == "prog" else {"flags": "+ilme+ildct"})
        stream = file.add_stream("libx264", 25, options, width=width, height=height)
        stream.codec_context.sample_aspect_ratio = aspect or Fraction(1)
        for index, image in enumerate(images):
            frame = av.VideoFrame.from_ndarray(image, format="gray")
            frame.pts = index
            graph.vpush(frame)
            file.mux(stream.encode(graph.vpull()))
        file.mux(stream.encode(None))
    return path


@pytest.mark.parametrize("ratio", [2, 4, 1.2, 2.5])
def test_only_the_first_copy_of_a_frame_is_read(tmp_path, caplog, ratio):
    positions = (np.arange(60) / ratio).astype(int)
    path = write_video(tmp_path / "a.mp4", [view(position) for position in positions], crf="26", g="9")
    recording = open_recording(path, mono())
    stamps = [frame.stamp for frame in recording.frames()]
    assert stamps == (40_000_000 * np.unique(positions, return_index=True)[1]).tolist()
    assert logged_codes(caplog) == {"frames_repeated"}
    spans = [(0, 21), (21, 42), (42, None)]
    assert [frame.stamp for span in spans for frame in recording.frames(*span)] == stamps


@pytest.mark.parametrize(
    "positions",
    [[0] * 20, [0, 1, 2, *[3] * 12, 4, 5], [0, 2, 3, 3, 2, 0], [0, 1, 1, 0, 0, 1, 1], range(20)],
    ids=["still", "a halt", "a turning point", "blinking", "moving"],
)
def test_a_camera_that_rests_repeats_no_frame(tmp_path, caplog, positions):
    path = write_video(tmp_path / "a.mp4", [view(position) for position in positions], g="5")
    assert len(list(open_recording(path, mono()).frames())) == len(positions) and not caplog.messages


def test_a_light_that_is_switched_repeats_no_frame(tmp_path, caplog):
    path = write_video(tmp_path / "a.mp4", [view(0) // dimming for dimming in (1, 1, 1, 2, 2, 4, 4)])
    assert len(list(open_recording(path, mono()).frames())) == 7 and not caplog.messages


def test_a_hand_that_trembles_repeats_no_frame(data, caplog):
    stream = open_stream(data / "wall-tags/testcalibration.mp4")
    assert len(list(islice(stream.read(False), 12))) == 12 and not caplog.messages


@pytest.mark.parametrize(("order", "first"), [("tff", 0), ("bff", 1), ("prog", 0)])
def test_an_interlaced_frame_shows_its_first_field(tmp_path, caplog, order, first):
    woven = [view(6 * index + 3) for index in range(5)]
    for index, image in enumerate(woven):
        image[first::2] = view(6 * index)[first::2]
    frames = list(open_recording(write_flagged(tmp_path / "a.mp4", woven, order), mono()).frames())
    assert [alike(frame.images[0], view(6 * index)) for index, frame in enumerate(frames)] == [True] * 5
    assert logged_codes(caplog) == {"video_interlaced"}
    assert ("does not say so" in caplog.text) == (order == "prog")


@pytest.mark.parametrize("height", [20, 21])
@pytest.mark.parametrize("parity", [0, 1])
def test_a_field_keeps_its_place_in_the_image(height, parity):
    ramp = np.tile(10 * np.arange(height, dtype=np.uint8)[:, None, None], (1, 4, 3))
    woven = ramp.copy()
    woven[1 - parity :: 2] = 255
    restored = one_field(woven, parity)
    assert np.array_equal(restored[3:-3], ramp[3:-3]) and np.abs(restored - 1.0 * ramp).max() < 12


@pytest.mark.parametrize("sized", [True, False])
@pytest.mark.parametrize("width", [48, 60, 72])
def test_pixels_are_made_square_unless_the_lens_is_of_the_stored_ones(tmp_path, caplog, width, sized):
    stored = cv2.resize(picture(), (width, 48))
    path = write_flagged(tmp_path / "a.mp4", [stored], aspect=Fraction(64, width))
    squeezed = Lens("pinhole", (50 * width / 64, 50, (width - 1) / 2, 23.5), (width, 48) if sized else None)
    assert alike(next(open_recording(path, mono(sized=sized)).frames()).images[0], picture())
    assert alike(next(open_recording(path, Rig.single(squeezed)).frames()).images[0], stored)
    assert not caplog.messages


def test_a_quarter_turn_that_is_not_applied_is_named(tmp_path, caplog):
    path = write_video(tmp_path / "a.mp4", [picture()], turn=[90])
    open_recording(path, mono((48, 64)))
    assert not caplog.messages
    open_recording(path, mono())
    assert logged_codes(caplog) == {"rotation_not_applied"}


def test_images_that_were_saved_turned_are_recognised(tmp_path):
    with pytest.raises(InputError, match="turn them back"):
        open_recording(write_video(tmp_path / "a.mp4", [picture()]), mono((48, 64)))
