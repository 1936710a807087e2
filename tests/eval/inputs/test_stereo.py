import cv2
import numpy as np
import pytest

from p365_capture.simulation.render import Renderer
from p365_capture.simulation.room import Room
from p365_capture.simulation.scene import Scene
from p365_core import Camera, InputError, Lens, Rig, load_rig
from p365_core.geometry import poses
from p365_eval.inputs.depth import load_depth
from support.files.recording_files import EPOCH, BagFile, write_video
from support.warning_codes import logged_codes

SIZE, SCENE = (640, 400), Scene(())
WORLD_FROM_RIG = poses.compose(poses.rotation_from_vector([-2.0, 0.2, -0.2]), [0.3, 0.2, 1.5])
IDEAL = Lens("pinhole", (400, 400, 319.5, 199.5), SIZE)
RECTIFIED = Rig((Camera("cam0", IDEAL), Camera("cam1", IDEAL, poses.compose(np.eye(3), [0.12, 0, 0]))))
RAW = Rig(
    (
        Camera("cam0", Lens("pinhole", (398, 398, 310, 205, -0.05), SIZE)),
        Camera(
            "cam1",
            Lens("pinhole", (402, 402, 325, 194, -0.04), SIZE),
            poses.exp([0.01, 0.02, 0.01, 0.12, 0, 0]),
        ),
    )
)


def render(rig):
    frame = Renderer(SCENE, rig).render(lambda times: np.tile(WORLD_FROM_RIG, (len(times), 1, 1)), 0.0)
    return frame.images[0], frame.images[1]


def check(depths, rig):
    """Against the distances to the room's faces, along the first camera's axis."""
    room, pixels = Room(SCENE), np.mgrid[: SIZE[0] : 4, : SIZE[1] : 4].reshape(2, -1).T
    rays = rig.cameras[0].lens.unproject(pixels)
    rays = (rays / rays[:, 2:]) @ WORLD_FROM_RIG[:3, :3].T
    faces = np.where(rays > 0, [room.half_width] * 2 + [room.height], [-room.half_width] * 2 + [0])
    truth = ((faces - WORLD_FROM_RIG[:3, 3]) / rays).min(1)
    np.testing.assert_allclose(*(np.percentile(d, [10, 50, 90]) for d in (depths, truth)), rtol=0.03)


@pytest.fixture(scope="module")
def pair():
    return render(RECTIFIED)


def files(folder, images):
    for name, image in zip("lr", images, strict=True):
        cv2.imwrite(str(folder / f"{name}.png"), image)
    return f"{folder}/l.png,{folder}/r.png"


def test_rectified_images(tmp_path, pair, caplog):
    check(load_depth(files(tmp_path, pair), rig=RECTIFIED), RECTIFIED)
    assert not caplog.text


def test_raw_images(tmp_path, caplog):
    check(load_depth(files(tmp_path, render(RAW)), rig=RAW), RAW)
    assert not caplog.text


def test_rectified_images_with_the_raw_calibration(tmp_path, pair, caplog):
    check(load_depth(files(tmp_path, pair), rig=RAW), RECTIFIED)
    assert "stereo_already_rectified" in logged_codes(caplog)


def test_videos(tmp_path, pair):
    left, right = (write_video(tmp_path / f"{side}.mp4", [pair[side]] * 2, crf="12") for side in (0, 1))
    check(load_depth(f"{left},{right}", rig=RECTIFIED), RECTIFIED)
    check(
        load_depth(write_video(tmp_path / "both.mp4", [np.hstack(pair)], crf="12"), rig=RECTIFIED), RECTIFIED
    )
    with pytest.raises(InputError, match="different numbers"):
        load_depth(f"{left},{write_video(tmp_path / 'short.mp4', [pair[1]])}", rig=RECTIFIED)


def test_a_stereo_bag(tmp_path, pair):
    bag = BagFile(tmp_path / "run")
    for camera, image in zip(RECTIFIED.names, pair, strict=True):
        bag.image(f"/{camera}/image", EPOCH, image)
    check(load_depth(bag.write(), rig=RECTIFIED), RECTIFIED)


def test_refusals(tmp_path, pair):
    back_to_back = Rig((RECTIFIED.cameras[0], Camera("cam1", IDEAL, poses.exp([0, 3.1, 0, 0.1, 0, 0]))))
    cases = {
        "swapped": (pair[::-1], RECTIFIED),
        "no parallax": ([pair[0]] * 2, RECTIFIED),
        "do not fit the calibration": ([pair[0], np.roll(pair[1], 40, 0)], RECTIFIED),
        "points are found": ([np.zeros_like(pair[0])] * 2, RECTIFIED),
        "calibration of two cameras": (pair, Rig.single(IDEAL)),
        "not side by side": (pair, back_to_back),
    }
    for cause, (images, rig) in cases.items():
        with pytest.raises(InputError, match=cause):
            load_depth(files(tmp_path, images), rig=rig)
    with pytest.raises(InputError, match=r"^absent\.png: there is no such file"):
        load_depth(f"{tmp_path}/l.png,absent.png", rig=RECTIFIED)


def test_real_zed_x_pair(data, caplog):
    """The nearest road has 107 px of disparity between matched features, at 736 px and 119.7 mm."""
    source = ",".join(f"{data}/zed/zedx_{side}_1760456485463141.png" for side in ("left", "right"))
    depths = load_depth(source, rig=load_rig(data / "zed/zedx_SN41705768.conf"))
    assert "stereo_already_rectified" in logged_codes(caplog) and len(depths) > 400_000
    assert np.percentile(depths, 5) == pytest.approx(736 * 0.1197 / 107, rel=0.05)
