from fractions import Fraction

import av
import numpy as np
import pytest

from p365_capture.views.video_writer import VideoWriter
from p365_core.runtime.errors import InputError

RAMP = np.tile(np.arange(256, dtype=np.uint8), (32, 1))


def written(path, images, stamps, fps=30):
    with VideoWriter(path, images[0].shape[1::-1], fps, crf=5) as video:
        for image, stamp in zip(images, stamps, strict=True):
            video.write(image, stamp)
    with av.open(f"file:{path}") as container:
        return list(container.decode(video=0))


@pytest.mark.parametrize("rate", [Fraction(60), Fraction(30000, 1001), Fraction(7), Fraction(2997, 100)])
def test_whole_frame_periods_are_exact_and_count_from_the_first_stamp(tmp_path, rate):
    times = [count / rate for count in (0, 1, 2, 5, 6, 900)]
    stamps = [1_700_000_000 * 10**9 + round(time * 10**9) for time in times]
    frames = written(tmp_path / "a: é.mp4", [RAMP] * 6, stamps, float(rate))
    assert [frame.pts * frame.time_base for frame in frames] == times


def test_uneven_stamps_keep_their_microseconds(tmp_path):
    stamps = [0, 31_007_000, 70_001_000, 70_002_000]
    frames = written(tmp_path / "a.mov", [RAMP] * 4, stamps)
    assert [frame.pts * frame.time_base * 10**9 for frame in frames] == stamps


def test_grey_levels_are_stored_over_the_full_range(tmp_path):
    (frame,) = written(tmp_path / "a.mp4", [RAMP], [0])
    assert np.abs(frame.to_ndarray()[:32] - RAMP.astype(int)).max() <= 1
    assert np.abs(frame.to_ndarray(format="rgb24") - RAMP[..., None].astype(int)).max() <= 2


def test_colours_come_back(tmp_path):
    colours = np.array([[220, 30, 30], [30, 220, 30], [30, 30, 220]], np.uint8)
    (frame,) = written(tmp_path / "a.mp4", [np.tile(colours.repeat(16, 0), (18, 1, 1))], [0])
    assert np.abs(frame.to_ndarray(format="rgb24")[9, 8::16] - colours.astype(int)).max() <= 3


@pytest.mark.parametrize("second", [0, -(10**9), 10**13])
def test_a_stamp_that_cannot_be_held_leaves_the_earlier_file(tmp_path, second):
    (tmp_path / "a.mp4").write_text("earlier")
    with pytest.raises(InputError, match="after the one before"):
        written(tmp_path / "a.mp4", [RAMP] * 2, [0, second])
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


@pytest.mark.parametrize(("name", "size", "fix"), [("a.mp4", (33, 32), "even"), ("a.mkv", (32, 32), "mp4")])
def test_odd_sizes_and_other_containers_are_refused(tmp_path, name, size, fix):
    with pytest.raises(InputError, match=fix):
        VideoWriter(tmp_path / name, size, 30)
