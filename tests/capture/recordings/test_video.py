import itertools
import struct
import subprocess
import sys
import threading
from dataclasses import replace

import av
import cv2
import numpy as np
import pytest

from p365_capture.recordings.recording import open_recording
from p365_capture.recordings.stream import read_ahead
from p365_core.runtime.errors import InputError
from p365_core.sensors.imu import Imu
from p365_core.sensors.rig import Rig
from support.files.recording_files import alike, mono, picture, stereo, write_video
from support.warning_codes import logged_codes

PICTURES = [picture(seed) for seed in range(30)]


@pytest.mark.parametrize("name", ["a.mp4", "a.mkv", "a.insv", "prise à 12:30 #1.mov"])
def test_stamps_are_presentation_times_from_zero(tmp_path, caplog, name):
    times = [500, 540, 573, 700, 710, 1200]
    recording = open_recording(write_video(tmp_path / name, PICTURES[:6], times=times), mono())
    for _ in range(2):
        frames = list(recording.frames())
        assert [frame.stamp for frame in frames] == [(time - 500) * 10**6 for time in times]
        assert all(alike(frame.images[0], image) for frame, image in zip(frames, PICTURES, strict=False))
    assert recording.timed and recording.length in (6, None) and not caplog.messages


def test_grey_is_the_luma_plane_and_the_callers_own(tmp_path):
    path = write_video(tmp_path / "a.mp4", [picture(1, (70, 50))] * 5)
    with av.open(str(path)) as file:
        planes = [frame.to_ndarray()[:50] for frame in file.decode()]
    for frame, plane in zip(open_recording(path, mono((70, 50))).frames(), planes, strict=True):
        image = frame.images[0]
        assert np.array_equal(image, plane) and image.flags.c_contiguous
        image[:] = 0


@pytest.mark.parametrize(
    ("codec", "pixels"),
    [
        ("libx264", "yuv420p10le"),
        ("libx264", "yuv444p"),
        ("ffv1", "gray16le"),
        ("ffv1", "bgr0"),
        ("ffv1", "gbrp12le"),
        ("rawvideo", "uyvy422"),
        ("mjpeg", "yuvj422p"),
    ],
)
def test_pixel_formats(tmp_path, codec, pixels):
    path = write_video(tmp_path / "a.mkv", PICTURES[:2], codec=codec, pixels=pixels)
    image = next(open_recording(path, mono()).frames()).images[0]
    assert image.dtype == np.uint8 and np.abs(image - PICTURES[0].astype(float)).mean() < 8


def test_colour_is_rgb(tmp_path):
    path = write_video(tmp_path / "a.mp4", [np.full((50, 70, 3), (200, 100, 30), np.uint8)])
    image = next(open_recording(path, mono((70, 50)), colour=True).frames()).images[0]
    assert image.shape == (50, 70, 3) and np.allclose(image, (200, 100, 30), atol=5)


@pytest.mark.parametrize(("name", "codec"), [("a.avi", "libx264"), ("a.avi", "mpeg4"), ("a.ts", "libx264")])
def test_reordered_frames_keep_their_times(tmp_path, caplog, name, codec):
    path = write_video(
        tmp_path / name, PICTURES[:14], codec=codec, bf="2", b_strategy="0", g="7", sc_threshold="0"
    )
    frames = list(open_recording(path, mono()).frames())
    assert [frame.stamp for frame in frames] == [40_000_000 * index for index in range(14)]
    assert all(alike(frame.images[0], image) for frame, image in zip(frames, PICTURES, strict=False))
    assert not caplog.messages


def test_a_bare_stream_is_untimed(tmp_path):
    recording = open_recording(write_video(tmp_path / "a.h264", PICTURES[:3]), mono())
    assert not recording.timed and [frame.stamp for frame in recording.frames()] == [0, 10**9, 2 * 10**9]


@pytest.mark.parametrize(("use", "order"), [((), (0, 1)), (["cam1", "cam0"], (1, 0)), (["cam1"], (1,))])
def test_tracks_are_a_rigs_cameras(tmp_path, caplog, use, order):
    tracks = PICTURES[:3], PICTURES[3:6]
    recording = open_recording(write_video(tmp_path / "a.insv", *tracks), stereo(), use)
    frames = list(recording.frames())
    assert recording.rig.names == [f"cam{track}" for track in order] and len(frames) == 3
    assert all(alike(frames[2].images[index], tracks[track][2]) for index, track in enumerate(order))
    assert not caplog.messages


def test_one_camera_for_two_tracks_needs_a_choice(tmp_path):
    path = write_video(tmp_path / "a.mp4", PICTURES[:1], PICTURES[1:2])
    with pytest.raises(InputError, match=r"track0, track1.*--use"):
        open_recording(path, mono())
    assert alike(next(open_recording(path, mono(), ["track1"]).frames()).images[0], PICTURES[1])


@pytest.mark.parametrize("sized", [True, False])
@pytest.mark.parametrize("degrees", [90, -90])
def test_the_calibrations_size_decides_a_quarter_turn(tmp_path, degrees, sized):
    path = write_video(tmp_path / "a.mp4", PICTURES[:1], turn=[degrees])
    stored = next(open_recording(path, mono((64, 48), sized)).frames()).images[0]
    upright = next(open_recording(path, mono((48, 64), sized)).frames()).images[0]
    assert alike(stored, PICTURES[0]) and np.array_equal(upright, np.rot90(stored, degrees // 90))
    assert upright.flags.c_contiguous


@pytest.mark.parametrize(("turn", "word"), [([180], "180 deg"), ([0, True], "mirrored")])
def test_a_turn_that_size_cannot_decide_is_warned_of(tmp_path, caplog, turn, word):
    recording = open_recording(write_video(tmp_path / "a.mp4", PICTURES[:1], turn=turn), mono())
    assert alike(next(recording.frames()).images[0], PICTURES[0]) and word in caplog.text


@pytest.mark.parametrize("name", ["a.mp4", "a.mkv"])
def test_a_truncated_video_gives_what_it_holds(tmp_path, caplog, name):
    path = write_video(tmp_path / name, PICTURES)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    frames = list(open_recording(path, mono()).frames())
    assert 8 < len(frames) < 30 and "cut short" in caplog.text
    assert all(alike(frame.images[0], PICTURES[frame.stamp // 40_000_000]) for frame in frames)


def test_frames_that_depend_on_a_damaged_one_are_withheld(tmp_path, caplog):
    path = write_video(tmp_path / "a.mp4", PICTURES, g="10", bf="0", sc_threshold="0")
    with av.open(str(path)) as file:
        place = [packet.pos for packet in file.demux()][13]
    with path.open("r+b") as file:
        file.seek(place)
        file.write(b"\xff" * 16)
    kept = [frame.stamp // 40_000_000 for frame in open_recording(path, mono()).frames()]
    assert kept == [*range(13), *range(20, 30)] and "7 of 30 frames" in caplog.text


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.mp4", b"", "cannot be read as a video"),
        ("a.mp4", b"not a video" * 99, "cannot be read as a video"),
        ("a.txt", b"some notes\n" * 999, "video"),
        ("a.csv", b"stamp,camera\n", "detections"),
        ("a.bag", b"junk", "bag cannot be read"),
        ("a.mp4", None, "no such file"),
    ],
)
def test_what_is_no_recording_is_refused(tmp_path, name, content, cause):
    if content is not None:
        (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=cause):
        open_recording(tmp_path / name, mono())


def test_reading_ahead_is_bounded_and_stops_with_its_consumer():
    made, full, closed = [], threading.Event(), []

    def endless():
        try:
            for number in itertools.count():
                made.append(number)
                if number == 3:
                    full.set()
                yield number
        finally:
            closed.append(threading.current_thread())

    items = read_ahead(endless(), depth=2)
    assert next(items) == 0 and full.wait(60)
    items.close()
    assert made == [0, 1, 2, 3] and not closed[0].is_alive()


def test_reading_ahead_passes_an_error_on_after_the_good_items():
    def failing():
        yield from (1, None)
        raise InputError("broken")

    items = read_ahead(failing())
    assert [next(items), next(items)] == [1, None]
    with pytest.raises(InputError, match="broken"):
        next(items)


def test_a_process_exits_with_frames_unread(tmp_path):
    path = write_video(tmp_path / "a.mp4", [picture(0, (96, 48))] * 30)
    script = (
        "import sys; from p365_capture import open_recording;"
        "frames = open_recording(sys.argv[1], 'equirect').frames(); next(frames);"
        "assert 'rosbags' not in sys.modules"
    )
    done = subprocess.run([sys.executable, "-c", script, path], capture_output=True, timeout=120, check=False)
    assert (done.returncode, done.stderr) == (0, b"")


def test_an_mp4_that_lost_its_index_says_how_to_mend_it(tmp_path):
    path = write_video(tmp_path / "a.mov", PICTURES)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(InputError, match=r"lost its index.*untrunc"):
        open_recording(path, mono())


def test_a_calibration_for_another_size_keeps_its_readout_and_imu(tmp_path, caplog):
    left, right = (replace(camera, readout=0.02) for camera in stereo((128, 96)).cameras)
    path = write_video(tmp_path / "a.mp4", [np.hstack(PICTURES[:2])])
    recording = open_recording(path, Rig((left, right), Imu(np.eye(4), 0.003)), ["cam1"])
    (camera,), imu = recording.rig.cameras, recording.rig.imu
    assert camera.lens.parameters[:4] == (25, 25, 31.5, 23.5) and "calibration_rescaled" in logged_codes(
        caplog
    )
    assert (
        camera.readout == 0.02 and imu.offset == 0.003 and np.allclose(imu.rig_from_imu[:3, 3], (-0.1, 0, 0))
    )
    whole = recording.whole_rig
    assert whole.names == ["cam0", "cam1"] and whole.cameras[1].rig_from_camera[0, 3] == pytest.approx(0.1)
    assert whole.cameras[1].lens == camera.lens and np.allclose(whole.imu.rig_from_imu, np.eye(4))


@pytest.mark.parametrize(
    ("size", "given", "kept"), [((64, 48), 0.02, 0.02), ((48, 64), 0.02, None), ((48, 64), 0, 0)]
)
def test_a_quarter_turn_makes_a_readout_unknown(tmp_path, size, given, kept):
    rig = Rig((replace(mono(size).cameras[0], readout=given),))
    path = write_video(tmp_path / "a.mp4", PICTURES[:1], turn=[90])
    assert open_recording(path, rig).rig.cameras[0].readout == kept


@pytest.mark.parametrize("name", ["a.png", "a.jpg", "a.y4m", "a.pgm"])
def test_an_absurd_image_size_is_refused(tmp_path, name):
    png, jpeg = (bytearray(cv2.imencode(suffix, PICTURES[0])[1]) for suffix in (".png", ".jpg"))
    struct.pack_into(">II", png, 16, 30000, 30000)
    struct.pack_into(">HH", jpeg, jpeg.index(b"\xff\xc0") + 5, 30000, 30000)
    y4m = b"YUV4MPEG2 W30000 H30000 F25:1 Cmono\nFRAME\n" + bytes(99)
    files = {"a.png": png, "a.jpg": jpeg, "a.y4m": y4m, "a.pgm": b"P5 99999 99999 255 "}
    (tmp_path / name).write_bytes(files[name])
    with pytest.raises(InputError, match="over the limit" if name != "a.pgm" else "cannot be read"):
        open_recording(tmp_path / name, mono())
