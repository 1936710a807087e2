import json

import cv2
import numpy as np
import pytest

from p365_core import InputError, UnsolvableError
from p365_eval.flow.difficulty import measure_difficulty
from support.files.recording_files import EPOCH, BagFile, write_video

SIZE = (480, 320)


def texture(seed=0, size=(1600, 1000)):
    random = np.random.default_rng(seed)
    layers = [cv2.resize(random.normal(size=(size[1] // k, size[0] // k)), size) for k in (6, 16, 50)]
    return np.clip(128 + 30 * sum(layers), 0, 255).astype(np.uint8)


WALL = texture()


def pan(offsets, size=SIZE):
    return [WALL[50 : 50 + size[1], offset : offset + size[0]].copy() for offset in offsets]


def folder(path, images):
    for index, image in enumerate(images):
        cv2.imwrite(str(path / f"frame{index}.png"), image)
    return path


def test_speed_is_in_original_pixels_and_real_time(tmp_path):
    video = write_video(tmp_path / "a.mp4", pan([0, 4, 12, 52], (1280, 720)), times=[0, 40, 120, 160])
    result = measure_difficulty(video)
    np.testing.assert_allclose([result.median, result.p90], [[100, 100, 1000]] * 2, rtol=0.04)
    np.testing.assert_allclose(result.times, [0.02, 0.08, 0.14])


def test_a_roll_spreads_the_speeds(tmp_path):
    centre = (np.subtract(SIZE, 1) / 2).tolist()
    turned = [
        cv2.warpAffine(WALL, cv2.getRotationMatrix2D((800, 500), angle, 1), (1600, 1000)) for angle in (0, 2)
    ]
    result = measure_difficulty(
        folder(tmp_path, [cv2.getRectSubPix(i, SIZE, (800, 500)) for i in turned]), fps=30
    )
    radii = np.linalg.norm(np.mgrid[: SIZE[0], : SIZE[1]].T - centre, axis=-1)
    expected = np.percentile(radii, [50, 90]) * np.radians(2) * 30
    np.testing.assert_allclose([result.median[0], result.p90[0]], expected, rtol=0.04)


def test_a_blank_border_does_not_count(tmp_path):
    images = pan([0, 6])
    for image in images:
        image[:220] = 0
    assert measure_difficulty(folder(tmp_path, images), fps=10).median[0] == pytest.approx(60, rel=0.05)


def test_a_cut_is_unmeasured_and_a_still_is_zero(tmp_path, caplog):
    result = measure_difficulty(folder(tmp_path, [*pan([0, 0]), texture(1, SIZE)]), fps=10)
    assert result.median[0] == 0 and np.isnan(result.median[1])
    assert result.summary()["unmeasured"] == 1 and "1 of 2 steps have no flow" in caplog.text


def test_a_bag_needs_no_calibration(tmp_path):
    bag = BagFile(tmp_path / "run")
    for topic, offset in (("/a", 2), ("/b", 8)):
        for index, image in enumerate(pan([0, offset])):
            bag.image(topic, EPOCH + index * 10**8, image)
    first, chosen = measure_difficulty(bag.write()), measure_difficulty(bag.path, "/b")
    assert (first.camera, first.median[0], chosen.median[0]) == (
        "/a",
        pytest.approx(20, 0.05),
        pytest.approx(80, 0.05),
    )


def test_refusals(tmp_path):
    video = write_video(tmp_path / "a.mp4", pan([0]))
    folder(tmp_path, [np.zeros((20, 30), np.uint8)] * 2)
    cases = {
        "at least two": (video,),
        "its own times": (video, "", 30),
        "no such camera": (video, "left"),
        "--fps": (tmp_path,),
        "not a frame rate": (tmp_path, "", 0),
        "no such file": (tmp_path / "absent",),
    }
    for cause, arguments in cases.items():
        with pytest.raises(InputError, match=cause):
            measure_difficulty(*arguments)
    with pytest.raises(UnsolvableError, match="blank"):
        measure_difficulty(tmp_path, fps=30)


def test_command(tmp_path, p365):
    video, output = write_video(tmp_path / "a.mp4", pan([0, 4, 8, 20])), tmp_path / "out"
    summary = json.loads(p365("difficulty", video, "--json", "-o", output).stdout)
    assert summary == json.loads((output / "difficulty.json").read_text())
    assert summary["median"] == pytest.approx({"typical": 100, "peak": 300, "peak_time": 0.1}, rel=0.04)
    table = np.genfromtxt(output / "flow.csv", delimiter=",", names=True)
    np.testing.assert_allclose(table["p90"], [100, 100, 300], rtol=0.05)
    assert "90th percentile" in (output / "report.html").read_text(encoding="utf-8")
    assert f"{summary['median']['peak']:.1f}" in p365("difficulty", video).stdout
