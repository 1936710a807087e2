"""Each flaw does what its truth says, in detections and in images alike."""

from dataclasses import asdict, replace

import cv2
import numpy as np
import pytest

from p365_capture.simulation import cameras
from p365_capture.simulation.dataset import SimulationOptions, build_setup, simulate
from p365_capture.simulation.detections import simulate_detections
from p365_capture.simulation.flaws import Flaws, choose_flaws, miscalibrated, misprinted
from p365_capture.simulation.processing import Processing
from p365_capture.simulation.render import Renderer, Sensor
from p365_capture.simulation.scene import Placement, Scene
from p365_core.formats.calibration import load_rig
from p365_core.formats.detections import read_detections
from p365_core.formats.documents.io import read_document
from p365_core.geometry import poses
from p365_core.runtime.errors import InputError
from p365_core.targets.board import Board, Layout

TAG = Board(0, Layout("marker", "DICT_4X4_50", 0.3), 0)
SHAKE = 0.02, 0.03, 0.04, 0, 0, 0


def detect(folder, camera, flaws, **more):
    options = SimulationOptions(camera, **{"fps": 2, "noise": 0, "detections": True, "flaws": flaws} | more)
    return read_detections(simulate(folder, options)), build_setup(options)


def in_rig(setup, found):
    """The true position (n, 4, 3) of each detected corner, in the rig's frame."""
    placements = setup.scene.placements
    world = np.vstack(
        [poses.transform(p.world_from_board, setup.scene.marker_corners(p)) for p in placements]
    )
    return poses.transform(poses.invert(setup.motion(found.stamps / 1e9)), world[found.markers])


def test_random_draws_what_suits_the_camera_and_one_flaw_changes_no_other():
    def chosen(text, rig):
        return choose_flaws(text, rig, 3, fps=60, detections=False)

    dual, sphere = cameras.dual_fisheye(), cameras.equirect()
    common = {"readout", "bend", "scale", "aspect", "ink"}
    for rig, own in ((dual, {"lens", "rig"}), (sphere, {"stitch"})):
        assert {name for name, size in asdict(chosen("random", rig)).items() if size} == common | own
    assert chosen(" Bend = 0, random", dual) == replace(chosen("random", dual), bend=0)
    assert chosen("", dual) == Flaws()


@pytest.mark.parametrize(
    ("flaws", "message"),
    [
        ("warp", "'warp' is unknown.*random"),
        ("bend=2", "0 to 0.01, in metres"),
        ("ink=much", "ink cannot be 'much'"),
        ("readout=0.02", "to 0.0166"),
        ("rig", "several lenses"),
        ("growth", "--detections"),
    ],
)
def test_a_bad_list_is_refused(tmp_path, flaws, message):
    with pytest.raises(InputError, match=f"--flaws.*{message}"):
        simulate(tmp_path / "out", SimulationOptions(flaws=flaws))
    assert not any(tmp_path.iterdir())


def test_a_wrong_calibration_changes_only_the_file_that_the_user_gets(tmp_path):
    found, _ = detect(tmp_path, "dual-fisheye", "lens,rig")
    given, true = (load_rig(tmp_path / name).cameras[1] for name in ("camera.yaml", "truth_camera.yaml"))
    assert true.lens == cameras.dual_fisheye().cameras[1].lens != given.lens
    assert read_document(tmp_path / "truth_flaws.yaml")["flaws"]["lens"] == 0.003
    assert np.array_equal(found.corners, detect(tmp_path, "dual-fisheye", "")[0].corners)
    assert not (tmp_path / "truth_flaws.yaml").exists()


def test_a_calibration_s_errors_have_the_stated_size():
    rig = cameras.dual_fisheye()
    true = rig.cameras[1]
    wrong = [miscalibrated(rig, Flaws(lens=0.003, rig=0.005), seed).cameras[1] for seed in range(100)]
    errors = np.subtract([each.lens.parameters for each in wrong], true.lens.parameters) / true.lens.focal
    assert errors.std(0)[:4] == pytest.approx([0.003, 0.003, 0.0015, 0.0015], rel=0.2)
    turns = poses.vector_from_rotation(
        poses.invert(true.rig_from_camera) @ [c.rig_from_camera for c in wrong]
    )
    assert np.sqrt((turns**2).sum(1).mean()) == pytest.approx(0.005, rel=0.2)


def test_sheets_are_stretched_inked_and_bent_beyond_second_order(tmp_path):
    found, setup = detect(tmp_path, "pinhole", "scale=0.01,aspect=0.004,ink=0.0001,bend=0.002")
    assert found.corners == pytest.approx(setup.rig.cameras[0].lens.project(in_rig(setup, found)), abs=1e-3)
    corners = np.array([setup.scene.marker_corners(each).reshape(-1, 3) for each in setup.scene.placements])
    assert np.ptp(corners[0, :, :2], axis=0) == pytest.approx([0.201 * 1.008 + 2e-4, 0.253 * 1.012 + 2e-4])
    x, y, heights = *corners[0, :, :2].T, corners[..., 2].T
    assert np.ptp(heights, axis=0).mean() == pytest.approx(0.002, rel=0.3)
    quadratic = np.column_stack([x**0, x, y, x * x, x * y, y * y])
    left = heights - quadratic @ np.linalg.lstsq(quadratic, heights, rcond=None)[0]
    assert 0.1 < left.std() / heights.std() < 0.6


def test_growth_moves_each_side_outwards(tmp_path):
    plain, grown = (detect(tmp_path, "pinhole", flaws, count=1)[0].corners for flaws in ("", "growth=0.5"))
    gained = cv2.contourArea(grown[0]) - cv2.contourArea(plain[0])
    assert gained == pytest.approx(0.5 * cv2.arcLength(plain[0], True) + 1, rel=0.01)


def test_each_half_of_a_stitched_image_is_seen_from_its_own_lens(tmp_path):
    found, setup = detect(tmp_path, "equirect", "stitch=0.03", duration=6)
    on_sphere = 3 * setup.rig.cameras[0].lens.unproject(found.corners)
    sides = np.sign(on_sphere[..., 2:])
    assert set(sides.sum(1).flat) == {-4, 4} and not found.cameras.any()
    seen, true = (points - sides * [0, 0, 0.015] for points in (on_sphere, in_rig(setup, found)))
    seen, true = (each / np.linalg.norm(each, axis=2, keepdims=True) for each in (seen, true))
    assert np.linalg.norm(seen - true, axis=2).max() < 0.002  # the halves' misalignment; the parallax is 0.01


@pytest.mark.parametrize("camera", ["pinhole", "equirect"])
def test_stabilisation_steadies_the_image(tmp_path, camera):
    def shake(flaws):
        found, setup = detect(tmp_path, camera, flaws, fps=30, duration=1, count=1)
        rays = setup.rig.cameras[0].lens.unproject(found.corners[found.markers == 9, 0])
        return np.linalg.norm(np.diff(rays, 3, axis=0), axis=1).mean()

    assert shake("stabilise") < 0.6 * shake("")


@pytest.mark.parametrize(
    ("rig", "flaws"),
    [
        (cameras.pinhole((480, 360)), Flaws(bend=0.01)),
        (cameras.pinhole((480, 360)), Flaws(ink=0.002, scale=0.01, aspect=0.01)),
        (cameras.pinhole((480, 360)), Flaws(ink=-0.002)),
        (cameras.pinhole((480, 360)), Flaws(stabilise=1)),
        (cameras.equirect((1200, 600)), Flaws(stitch=0.1)),
        (cameras.equirect((1200, 600)), Flaws(stitch=0.1, stabilise=1)),
    ],
)
def test_images_show_the_corners_that_the_detections_give(rig, flaws):
    """A flaw moves the corners found in an image as it moves the exact ones."""

    def corners(flaws):
        world_from_board = poses.compose(poses.rotation_from_vector([0, 0.6, 0.1]), [0.05, -0.15, 0.6])
        scene = misprinted(Scene([Placement(TAG, world_from_board)]), flaws)
        processing = Processing(rig, lambda t: poses.exp(np.outer(np.cos(9 * t), SHAKE)), flaws, 0)
        sensors, motion = processing.sensors, processing.sensor_motion
        raw = Renderer(scene, sensors, Sensor(0, 1.0, 0, 1.0)).render(motion, 0.0).images
        (image,) = processing.images(list(raw.values()), 0.0)
        (exact,) = processing.detections(simulate_detections(scene, sensors, motion, [0.0])).corners
        return exact, cv2.cornerSubPix(image, exact.copy(), (5, 5), (-1, -1), (3, 50, 1e-4))

    exact_shift, found_shift = np.subtract(corners(flaws), corners(Flaws()))
    assert np.abs(exact_shift).max() > 0.7
    assert found_shift == pytest.approx(exact_shift, abs=0.15)
