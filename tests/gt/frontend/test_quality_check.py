"""`p365 check`."""

import json

import numpy as np
import pytest
from rosbags import rosbag2

from p365_capture.simulation import cameras
from p365_capture.simulation.dataset import SimulationOptions, build_setup, write_truth
from p365_capture.simulation.render import Renderer
from p365_core.runtime.errors import InputError
from p365_gt.frontend.quality_check import check_recording
from support.files.recording_files import EPOCH, BagFile, picture, write_video

MS = 10**6


def video(path, times):
    return write_video(path, [picture(k) for k in range(len(times))], times=times)


def bag(path, **topics):
    """Each topic has its header stamps in milliseconds, which are also when it was received."""
    file = BagFile(path)
    with rosbag2.Writer(path, version=8) as writer:
        for topic, times in topics.items():
            connection = writer.add_connection(f"/{topic}", "sensor_msgs/msg/Image", typestore=file.store)
            for time, received in zip(times, np.maximum.accumulate(times), strict=True):
                file.image(topic, EPOCH + time * MS, picture())
                data = file.store.serialize_cdr(file.entries[-1][1], "sensor_msgs/msg/Image")
                writer.write(connection, EPOCH + int(received) * MS, data)
    return path


def test_a_steady_video_is_good(p365, tmp_path):
    done = p365("check", video(tmp_path / "walk.mp4", range(0, 800, 40)))
    assert done.stdout.splitlines()[1].split() == ["walk.mp4", "20", "25.00", "0.00", "0", "0"]
    assert "Good take" in done.stdout


def test_a_video_with_drops_is_bad(p365, tmp_path):
    path = video(tmp_path / "walk.mp4", [*range(0, 400, 40), *range(520, 800, 40)])
    report = json.loads(p365("check", path, "--json", code=1).stdout)
    assert report["problems"] == ["walk.mp4: 3 of 20 messages were dropped."]
    assert report["streams"][0]["drops"] == [{"start": 0.36, "stop": 0.52, "lost": 3}]


def test_a_video_that_was_cut_short_is_bad(tmp_path):
    path = video(tmp_path / "walk.mp4", range(0, 1600, 40))
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    assert "cut short" in " ".join(check_recording(path)["problems"])


def test_each_stream_of_a_bag_is_judged(tmp_path):
    whole = list(range(0, 4000, 20))
    path = bag(
        tmp_path / "bag",
        good=whole[:70] + whole[71:],
        back=whole[:100] + [time - 1500 for time in whole[100:]] + whole[-75:],
        died=whole[:50],
        empty=[],
        frozen=[3990] * 5,
        stalled=whole[:50] + whole[150:],
    )
    report = check_recording(path)
    assert report["problems"] == [
        "/back: the clock jumps back from 1.98 s to 0.50 s.",
        "/died: it ends 3.0 s before the other streams.",
        "/empty: it is empty.",
        "/frozen: its clock stands still.",
        "/stalled: the clock jumps, or the stream stalls, from 0.98 s to 3.00 s.",
    ]
    assert {s["name"]: s["dropped"] for s in report["streams"] if s["dropped"]} == {"/good": 1}
    json.dumps(report, allow_nan=False)


def test_zero_stamps_are_a_fault(tmp_path):
    file = BagFile(tmp_path / "bag")
    for k in range(5):
        file.image("/image", 40 * MS * k, picture())
    assert check_recording(file.write())["problems"] == ["/image: 1 of 5 header stamps are zero."]


def test_spans_without_a_board(p365, tmp_path):
    staged = build_setup(SimulationOptions(camera="pinhole", size=(960, 540), count=3))
    write_truth(tmp_path, staged, np.array([0]))
    seen = Renderer(staged.scene, cameras.pinhole((960, 540))).render(staged.motion, 0.0).images[0]
    blank = np.full_like(seen, 90)
    path = write_video(tmp_path / "walk.mp4", [seen] * 3 + [blank] * 4, crf="10", preset="ultrafast")
    options = "--camera", tmp_path / "camera.yaml", "--boards", tmp_path / "boards.yaml"
    assert p365("check", path, *options, code=1).stdout.splitlines()[3:] == [
        "A board is usable in 3 of 7 frames.",
        "  none in frames 3 to 6 (0.12 s to 0.24 s): covered",
        "In 4 of 7 frames the lens is covered, or faces a blank surface. "
        "Keep hands, clothes and cables clear of it.",
        "",
        "Bad take:",
        "  A board was usable in only 3 of 7 frames.",
    ]


def test_bad_input_is_no_verdict(p365, tmp_path):
    assert "Add --boards" in p365("check", tmp_path, "--camera", "equirect", code=2).stderr
    with pytest.raises(InputError, match="no such file"):
        check_recording(tmp_path / "absent.mp4")
