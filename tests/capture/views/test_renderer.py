from math import radians

import cv2
import numpy as np
import pytest
import yaml

from p365_capture.commands import views as command
from p365_capture.recordings.recording import open_recording
from p365_capture.views.renderer import View, ViewRenderer
from p365_core.geometry import poses
from p365_core.runtime.errors import InputError
from p365_core.sensors.lens import Lens
from p365_core.sensors.rig import Camera, Rig
from support.files.recording_files import write_video

SPHERE = Rig.single(Lens("equirect", size=(768, 384)))
FISHEYE = Lens("kannala_brandt", (110, 110, 191.2, 192.1), (384, 384))
DUAL = Rig((Camera("front", FISHEYE), Camera("back", FISHEYE, poses.exp([0.01, 3.13, 0.02, 0, 0, 0]))))


def rays(lens, rig_from_camera):
    grid = np.dstack(np.meshgrid(*map(np.arange, lens.size)))
    return np.nan_to_num(lens.unproject(grid)) @ rig_from_camera[:3, :3].T


def film(rig, scene):
    shots = (scene(rays(camera.lens, camera.rig_from_camera)) for camera in rig.cameras)
    return {index: np.rint(shot).astype(np.uint8) for index, shot in enumerate(shots)}


def waves(directions):
    return 128 + 100 * np.sin(5 * directions + 1)


def test_angles_turn_as_a_user_expects():
    assert np.allclose(View("a", pan=radians(90)).rig_from_view[:3, 2], (1, 0, 0))
    assert np.allclose(View("a", pan=1.0, tilt=radians(90)).rig_from_view[:3, 2], (0, -1, 0))
    assert np.allclose(View("a", roll=radians(90)).rig_from_view[:3, 0], (0, 1, 0))
    edge = View("a", fov=radians(100), size=(640, 480)).lens.unproject([639.5, 239.5])
    assert np.allclose(edge, (np.sin(radians(50)), 0, np.cos(radians(50))))


@pytest.mark.parametrize("rig", [SPHERE, DUAL], ids=["sphere", "dual"])
@pytest.mark.parametrize(("pan", "tilt"), [(10, 5), (180, 0), (90, 0), (30, 90), (0, -90)])
def test_every_pixel_is_right_across_seams_and_poles(rig, pan, tilt):
    view = View("a", radians(pan), radians(tilt), 0.3, radians(40), (97, 81))
    renderer = ViewRenderer(rig, [view])
    (image,) = renderer.render(film(rig, waves))
    assert np.abs(image - waves(rays(view.lens, view.rig_from_view))).max() < 2 and renderer.coverage == [1]


@pytest.mark.parametrize("rig", [SPHERE, DUAL], ids=["sphere", "dual"])
@pytest.mark.parametrize("width", [240, 100, 60, 36])
@pytest.mark.parametrize(("pan", "tilt"), [(20, 10), (180, 0), (90, 0), (0, -90)])
def test_a_known_point_lands_without_bias(rig, width, pan, tilt):
    view = View("a", radians(pan), radians(tilt), 0.0, radians(70), (width, width))
    pixel = np.array([width / 2 - 0.2, width / 2 - 0.7])
    spot = view.rig_from_view[:3, :3] @ view.lens.unproject(pixel)
    (image,) = ViewRenderer(rig, [view]).render(film(rig, lambda d: 250 * np.exp(300 * (d @ spot - 1))))
    moments = cv2.moments(image)
    assert np.allclose(np.array([moments["m10"], moments["m01"]]) / moments["m00"], pixel, atol=0.04)


@pytest.mark.parametrize("period", [2.3, 3.1, 4.7])
def test_stripes_too_fine_for_a_view_turn_grey(period):
    stripes = np.tile(128 + 120 * np.sin(2 * np.pi * np.arange(768) / period), (384, 1)).astype(np.uint8)
    (image,) = ViewRenderer(SPHERE, [View("a", fov=radians(60), size=(32, 32))]).render({0: stripes})
    assert image.std() < 4


def test_two_lenses_fade_into_each_other():
    images = {0: np.full((384, 384), 100, np.uint8), 1: np.full((384, 384), 200, np.uint8)}
    renderer = ViewRenderer(DUAL, [View("a", radians(90), fov=radians(30), size=(120, 20))])
    row = renderer.render(images)[0][10].astype(int)
    assert (row[0], row[-1]) == (100, 200) and np.abs(np.diff(row)).max() < 8
    assert renderer.render({1: images[1]})[0][10, [0, -1]].tolist() == [0, 200]


def test_what_one_fisheye_does_not_see_is_black():
    views = [View("side", radians(100), size=(64, 8)), View("back", radians(180), fov=0.5, size=(8, 8))]
    renderer = ViewRenderer(Rig.single(FISHEYE), views)
    side, back = renderer.render({0: np.full((384, 384), 200, np.uint8)})
    assert renderer.coverage == pytest.approx([0.5, 0], abs=0.02)
    assert (side[:, :28] == 200).all() and not side[:, 36:].any() and not back.any()


@pytest.fixture(scope="module")
def walk(tmp_path_factory):
    path = tmp_path_factory.mktemp("views") / "walk.mp4"
    return write_video(path, [film(SPHERE, waves)[0]] * 4, times=[0, 40, 73, 200], crf="10")


def test_the_command_writes_videos_that_open_with_their_calibration(p365, walk, tmp_path):
    left = "left:pan=-90,tilt=10,roll=5,fov=60,size=96x64"
    p365("views", walk, "--camera", "equirect", "-o", tmp_path, "--view", "down:size=80x80", "--view", left)
    index = yaml.safe_load((tmp_path / "views.yaml").read_text())
    assert (index["format"], index["frames"], list(index["views"])) == (1, 4, ["down", "left"])
    for name, axis in (("down", (0, 1, 0)), ("left", (-np.cos(radians(10)), -np.sin(radians(10)), 0))):
        entry = index["views"][name]
        rig_from_view = poses.rotation_from_quaternion(entry["rig_from_view"]["orientation"])
        recording = open_recording(tmp_path / entry["video"], tmp_path / entry["camera"], colour=True)
        frames, truth = list(recording.frames()), waves(rays(recording.rig.cameras[0].lens, rig_from_view))
        assert np.allclose(rig_from_view[:, 2], axis) and np.abs(frames[0].images[0] - truth).mean() < 5
        assert [frame.stamp for frame in frames] == [0, 40_000_000, 73_000_000, 200_000_000]


@pytest.mark.parametrize(
    "view", ["../a", "views", "a:fov=180", "a:yaw=3", "a:pan=left", "a:pan=nan", "a:size=33x20", "a:size=0x0"]
)
def test_a_bad_view_is_refused(walk, tmp_path, view):
    with pytest.raises(InputError, match=f"--view {view}"):
        command.views(walk, tmp_path / "out", "equirect", [view])
    assert not (tmp_path / "out").exists()


def test_a_failure_midway_leaves_nothing(p365, tmp_path):
    for number in range(6):
        cv2.imwrite(str(tmp_path / f"{number}.png"), np.zeros((32, 64), np.uint8))
    (tmp_path / "6.png").write_text("broken")
    arguments = "--camera", "equirect", "-o", tmp_path / "out", "--view", "user:size=32x32"
    assert "6.png" in p365("views", tmp_path, *arguments, code=2).stderr
    assert len(list(tmp_path.iterdir())) == 7
