import json
from dataclasses import replace
from itertools import islice

import cv2
import numpy as np
import pytest

from p365_calib.intrinsics.calibrate import calibrate_intrinsics
from p365_capture.recordings.recording import open_stream
from p365_capture.simulation.detections import simulate_detections
from p365_capture.simulation.render import Renderer
from p365_capture.simulation.scene import BEND_NODES, Scene, floor_scene
from p365_core.formats.boards import write_boards
from p365_core.formats.calibration import load_rig
from p365_core.formats.detections import write_detections
from p365_core.geometry import poses
from p365_core.runtime.errors import InputError, UnsolvableError
from p365_core.sensors.imu import Imu
from p365_core.sensors.lens import Lens
from p365_core.sensors.rig import Camera, Rig
from p365_core.targets.board import BoardRun, BoardSet, Layout
from p365_gt.mapping.model.residuals import residual_rms, residuals_at
from p365_gt.observations.reprojection import linearise_sightings
from p365_gt.observations.sightings import Sightings
from p365_gt.pipeline.lenses.models import convert_lens, projection_difference
from support.report_pages import Page
from support.scenes import sites
from support.scenes.calibration_sets import (
    GRID,
    ONE_BOARD,
    on_plane,
    stepping,
    waved,
    write_images,
    write_waved,
)

PINHOLE = Lens("pinhole", (520, 522, 326, 236, -0.2, 0.06, 1e-3, -5e-4), (640, 480))
WIDE = (1000, 1000)
LENSES = [
    PINHOLE,
    Lens("rational", (420, 421, 326, 236, 0.3, 0.02, 1e-3, -5e-4, 0, 0.6, 0.05), (640, 480)),
    Lens("kannala_brandt", (275, 276, 505, 492, 0.02, -0.01, 0.001), WIDE),
    Lens("fisheye62", (275, 276, 505, 492, 0.02, -0.01, 0.001, 0, 0, 0, 1e-3, -1e-3), WIDE),
    Lens("eucm", (275, 276, 505, 492, 0.62, 1.05), WIDE),
    Lens("double_sphere", (220, 221, 505, 492, -0.2, 0.58), WIDE),
    Lens("unified", (750, 752, 505, 492, 1.7, -0.05, 0.1, 1e-3), WIDE),
    Lens("ocam", (505, 492, 1.002, 1e-3, 0, -275, 0, 1.2e-3, -2e-7, 1.5e-9), WIDE),
]


def pixel_error(found, truth, widest=np.pi):
    """RMS over the image but for its rim, beyond a turn of the camera."""
    rays = truth.unproject(np.mgrid[0.1:0.9:15j, 0.1:0.9:15j].T.reshape(-1, 2) * truth.size)
    rays = rays[rays[:, 2] > np.cos(widest)]
    return np.sqrt((projection_difference(truth, found, rays, np.ones(len(rays), bool)) ** 2).sum(1).mean())


@pytest.mark.parametrize("lens", LENSES, ids=lambda lens: lens.model)
def test_every_model_is_found_from_nothing(tmp_path, lens):
    widest = np.radians(95)
    csv, boards = write_waved(tmp_path, lens, distance=0.3 if lens.size == WIDE else 0.45, widest=widest)
    found = calibrate_intrinsics(csv, boards=boards, model=lens.model, image_size=lens.size)
    figures = found.summary["cameras"]["cam0"]
    error = pixel_error(found.rig.cameras[0].lens, lens, widest)
    assert error < 0.3 and error < 4 * figures["sigma_px"]
    assert 0.13 < figures["reprojection_rms_px"] < figures["held_out_rms_px"] < 0.17
    assert (figures["field_deg"] > 200) == (lens.size == WIDE)


def test_a_bent_board_does_not_bend_the_lens_and_the_covariance_covers_the_error(tmp_path):
    u, v = np.meshgrid(*2 * [np.linspace(-1, 1, BEND_NODES)])
    bent = Scene([replace(ONE_BOARD.placements[0], bend=0.002 * u * u - 0.001 * u * v)])
    chi2 = []
    for seed, scene in enumerate([bent, bent, ONE_BOARD, ONE_BOARD]):
        csv, boards = write_waved(tmp_path, PINHOLE, scene=scene, seed=seed)
        found = calibrate_intrinsics(csv, boards=boards, image_size=PINHOLE.size)
        [camera] = found.rig.cameras
        assert found.summary["cameras"]["cam0"]["refined"] == ["warp"] * (scene is bent)
        error = np.subtract(camera.lens.parameters, PINHOLE.parameters)
        assert np.abs(error[:4]).max() < 1.5
        chi2.append(error @ np.linalg.solve(camera.lens_covariance, error) / len(error))
    assert 0.33 < np.sqrt(np.mean(chi2)) < 1.5


@pytest.mark.parametrize("shape", [(2.0, 0.2, -0.3), (2.6, 0.1, 0.6)])
def test_the_unified_models_other_minima_are_avoided_or_covered(tmp_path, shape):
    focal = 275 * (1 + shape[0])
    lens = Lens("unified", (focal, focal + 2, 505, 492, *shape, 1e-3), WIDE)
    csv, boards = write_waved(tmp_path, lens, distance=0.3, widest=np.radians(95))
    figures = calibrate_intrinsics(csv, boards=boards, model="unified", image_size=WIDE).summary["cameras"][
        "cam0"
    ]
    assert figures["reprojection_rms_px"] < 0.14
    for name, truth in zip(lens.parameter_names, lens.parameters, strict=True):
        assert abs(figures["parameters"][name] - truth) < 4 * figures["sigmas"][name]


def test_the_command_chooses_a_model_and_writes_every_format(tmp_path, p365):
    csv, boards = write_waved(tmp_path, LENSES[4], distance=0.3, widest=1.6)
    output = tmp_path / "lens"
    options = "--boards", boards, "--image-size", "1000x1000", "-o", output, "--json"
    summary = json.loads(p365("calibrate", "intrinsics", csv, *options).stdout)
    assert summary == json.loads((output / "intrinsics.json").read_text()) and summary["format"] == 1
    files = "rig.yaml", "export/camchain.yaml", "export/cam0_camera_info.yaml"
    [lens] = {load_rig(output / name).cameras[0].lens for name in files}
    assert load_rig(output / files[1]).cameras[0].topic == "/cam0/image_raw"
    assert lens.model == "kannala_brandt" and pixel_error(lens, LENSES[4], 1.6) < 0.3
    page = Page(output / "report.html")
    assert "Held-out error" in page.text and "Coverage" in page.text and len(page.charts) == 3


def test_other_tools_get_the_nearest_lens_that_they_have(tmp_path):
    csv, boards = write_waved(tmp_path, PINHOLE)
    found = calibrate_intrinsics(csv, boards=boards, image_size=PINHOLE.size, output=tmp_path / "lens")
    exact, kalibr = (
        found.rig.cameras[0].lens,
        load_rig(tmp_path / "lens/export/camchain.yaml").cameras[0].lens,
    )
    assert exact.model == "pinhole" and exact.parameters[8] != 0 == kalibr.parameters[8]
    assert pixel_error(kalibr, exact) < 0.05


@pytest.mark.parametrize("corner", [(0, 0), (20, 20), (50, 30), (90, 60)])
def test_a_strong_barrel_distortion_is_converted_without_stopping_at_a_fold(corner):
    lens = Lens("pinhole", (460, 458, 366, 251, -0.312, 0.133, 0, 0, -0.033), (752, 480))
    rays = lens.unproject(np.mgrid[corner[0] : 720 : 20j, corner[1] : 450 : 20j].T.reshape(-1, 2))
    rays = rays[np.isfinite(rays[:, 0])]
    nearest = convert_lens(lens, "pinhole", rays, ["k3"])
    # Without k3 and the tangential terms the model is linear in fx, fx k1 and fx k2.
    x, squared = rays[:, 0] / rays[:, 2], (rays[:, 2] ** -2 - 1)[:, None]
    linear = np.linalg.lstsq(x[:, None] * squared ** np.arange(3), lens.project(rays)[:, 0] - 366)
    assert nearest.parameters[0] == pytest.approx(linear[0][0], rel=0.005) and nearest.parameters[8] == 0
    assert np.square(nearest.project(rays) - lens.project(rays))[:, 0].sum() < 1.3 * linear[1][0]


def test_an_edge_counts_in_the_reported_error_as_it_does_in_the_fit():
    points = np.array([[0, 0, 326.1, 236], [0, 0, 326, 276.0]])
    edges = replace(
        Sightings.unfitted(points, np.array([2]), np.array([1]), np.zeros((1, 3), int)),
        normals=np.float32([[1.414, 0], [0, 0.001]]),
        noise=np.array([0.1]),
    )
    rows, pose = np.array([0]), poses.compose(np.eye(3), [0, 0, 1.0])[None]
    in_fit = np.sqrt(linearise_sightings(edges.packed([PINHOLE]), rows, pose)[2][0] / 2)
    assert residual_rms(residuals_at(edges, rows, PINHOLE, pose)) == pytest.approx(in_fit) and in_fit < 0.11


def test_rendered_images_need_no_calibration(tmp_path):
    renderer, motion = Renderer(ONE_BOARD, Rig.single(PINHOLE)), stepping(waved(PINHOLE, 10))
    images = write_images(tmp_path / "images", (renderer.render(motion, n).images[0] for n in range(10)))
    write_boards(tmp_path / "boards.yaml", GRID)
    found = calibrate_intrinsics(images, boards=tmp_path / "boards.yaml")
    error = pixel_error(found.rig.cameras[0].lens, PINHOLE)
    assert error < 0.3 and error < 4 * found.summary["cameras"]["cam0"]["sigma_px"]


def test_a_chessboard(tmp_path):
    lens = PINHOLE.resized((400, 300))

    def draw(x, y):
        is_black = (np.abs(x) < 0.14) & (np.abs(y) < 0.105) & ((x // 0.035 + y // 0.035) % 2 == 0)
        return cv2.resize(
            cv2.GaussianBlur(220 - 190.0 * is_black, None, 1.5), lens.size, interpolation=cv2.INTER_AREA
        )

    cameras = waved(lens, 12, distance=0.55, widest=0.35)
    images = write_images(tmp_path / "images", (draw(*xy) for xy in on_plane(lens, cameras, 2)))
    spacing = "rowSpacingMeters: 0.035, colSpacingMeters: 0.035"
    (tmp_path / "target.yaml").write_text(
        f"{{target_type: checkerboard, targetCols: 7, targetRows: 5, {spacing}}}"
    )
    found = calibrate_intrinsics(images, boards=tmp_path / "target.yaml")
    assert pixel_error(found.rig.cameras[0].lens, lens, 0.45) < 0.3
    with pytest.raises(UnsolvableError, match="inner corners"):
        calibrate_intrinsics(images / "000.png", chessboard="8x6")


def test_boards_that_lie_still_are_one_target_and_the_rest_of_the_rig_is_kept(tmp_path):
    tags = floor_scene(sites.TAGS, 25)
    motion = stepping(waved(PINHOLE, 12, distance=1.5, widest=0.4))
    write_detections(
        tmp_path / "d.csv", simulate_detections(tags, Rig.single(PINHOLE), motion, np.arange(12), 0.1)
    )
    write_boards(tmp_path / "boards.yaml", sites.TAGS)
    rough = replace(PINHOLE, parameters=(450, 450, 320, 240))
    other = Camera("other", rough, poses.exp([0, 0, 0, 0.1, 0, 0]))
    given = Rig((Camera("cam0", rough, readout=0.0), other), Imu(offset=0.01))
    found = calibrate_intrinsics(tmp_path / "d.csv", boards=tmp_path / "boards.yaml", camera=given)
    first, second = found.rig.cameras
    assert pixel_error(first.lens, PINHOLE) < 0.15
    assert (first.readout, second.lens, found.rig.imu.offset) == (0.0, rough, 0.01)
    assert "extrinsics_predate_lens" in found.summary["warning_codes"]


@pytest.mark.parametrize(
    ("lens", "how", "words"),
    [
        (PINHOLE, {"tilt": 0, "count": 6}, "tilt to the camera varies by only.*add --force"),
        (PINHOLE, {"count": 2}, "only 2 distinct poses"),
        (
            PINHOLE,
            {"distance": 2.5, "noise": 0.5, "count": 6, "tilt": 0.3},
            "focal length uncertain.*add --force",
        ),
        (LENSES[2], {"distance": 0.3, "widest": 1.6, "count": 12}, "too far for the pinhole model"),
    ],
)
def test_views_that_cannot_determine_the_lens_are_refused(tmp_path, lens, how, words):
    csv, boards = write_waved(tmp_path, lens, **how)
    with pytest.raises(UnsolvableError, match=words):
        calibrate_intrinsics(csv, boards=boards, image_size=lens.size, model="pinhole", output=tmp_path / "o")
    assert not (tmp_path / "o").exists()


def test_boards_in_the_middle_alone_are_warned_of(tmp_path):
    csv, boards = write_waved(tmp_path, PINHOLE, count=12, distance=0.7, widest=0.15)
    summary = calibrate_intrinsics(csv, boards=boards, image_size=PINHOLE.size).summary
    assert summary["cameras"]["cam0"]["coverage"] < 0.5 and "low_lens_coverage" in summary["warning_codes"]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"image_size": None}, "--image-size WxH"),
        ({"image_size": (320, 240)}, "outside an image of 320x240"),
        ({"model": "equirect"}, "no lens to calibrate"),
        ({"hold": ["lens"]}, "Give readout, growth"),
        ({"chessboard": "9x6"}, "Give just one"),
        ({"boards": None, "chessboard": "9x6"}, "not of a chessboard"),
        ({"camera": "equirect"}, "has no lens to fit"),
    ],
)
def test_bad_input(tmp_path, options, words):
    csv, boards = write_waved(tmp_path, PINHOLE, count=3)
    with pytest.raises(InputError, match=words):
        calibrate_intrinsics(csv, **{"boards": boards, "image_size": PINHOLE.size} | options)


def test_the_real_still_board_is_fitted_as_well_as_by_its_reference_but_not_trusted(data, tmp_path):
    """Both lenses are judged on OpenCV's ChArUco corners in every 8th frame."""
    folder, square, marker = data / "wall-tags", 0.709 * 0.0254, 0.551 * 0.0254
    layout = Layout("charuco", "DICT_5X5_1000", marker, 12, 8, square_size=square)
    write_boards(tmp_path / "boards.yaml", BoardSet([BoardRun(layout)]))
    found = calibrate_intrinsics(folder / "testcalibration.mp4", boards=tmp_path / "boards.yaml", force=True)
    assert "lens_forced" in found.summary["warning_codes"]
    board = cv2.aruco.CharucoBoard(
        (12, 8), square, marker, cv2.aruco.getPredefinedDictionary(cv2.aruco.DICT_5X5_1000)
    )
    parts = []
    for _, image in islice(open_stream(folder / "testcalibration.mp4").read(False), 0, None, 8):
        corners, ids, *_ = cv2.aruco.CharucoDetector(board).detectBoard(image)
        parts.append(np.hstack([board.getChessboardCorners()[ids.ravel(), :2], corners.reshape(-1, 2)]))
    counts = np.array([len(part) for part in parts])
    sightings = Sightings.unfitted(np.vstack(parts), counts, counts, np.zeros((len(parts), 3), int))
    ours, theirs = (
        np.sqrt(sightings.fitted([rig.cameras[0].lens], False, np.inf).costs[:, 0].sum() / counts.sum())
        for rig in (found.rig, load_rig(folder / "intrinsics_fitted.json"))
    )
    assert ours <= 0.69 and theirs == pytest.approx(0.69, abs=0.005)
