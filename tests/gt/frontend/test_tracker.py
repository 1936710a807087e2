"""Search and whole-pattern tracking, on rendered images with exact truth."""

from dataclasses import replace

import numpy as np
import pytest

from p365_capture.recordings.stream import Frame
from p365_capture.simulation import cameras
from p365_capture.simulation.motion import walk
from p365_capture.simulation.render import Renderer, Sensor
from p365_capture.simulation.scene import Cover, Placement, Scene
from p365_core import Lens, Rig, UnsolvableError
from p365_core.geometry import poses
from p365_core.targets.aruco import MarkerDetector
from p365_core.targets.board import BoardRun, BoardSet, Layout
from p365_gt.frontend.alignment import align
from p365_gt.frontend.prediction import correct_rig
from p365_gt.frontend.sampling import search_shift
from p365_gt.frontend.template import template_of
from p365_gt.frontend.tracker import Tracker
from p365_gt.observations.pnp import flipped
from support.scenes.sites import GRIDS, PINHOLE, TAGS, check, floor_site, rms
from support.scenes.walks import still

LENS = PINHOLE.cameras[0].lens
WORLD_FROM_BOARD = poses.compose(np.diag([1.0, -1, -1]))
CAMERA_FROM_BOARD = poses.compose(poses.rotation_from_vector([-0.5, 0.2, 0.3]), [-0.05, -0.12, 0.7])


def run_of(*layout, **more):
    return BoardSet([BoardRun(Layout(*layout, **more), count=4)])


def picture(board, covers=(), **sensor):
    scene = Scene([Placement(board, WORLD_FROM_BOARD)], covers)
    motion = still(WORLD_FROM_BOARD @ poses.invert(CAMERA_FROM_BOARD))
    return Renderer(scene, PINHOLE, Sensor(**sensor)).render(motion, 0).images[0]


def nudged(pixels):
    return poses.exp([0.6 * pixels / LENS.focal, 0.8 * pixels / LENS.focal, 0, 0, 0, 0]) @ CAMERA_FROM_BOARD


def pixel_error(board, camera_from_board):
    found, true = (
        LENS.project(poses.transform(p, board.layout.outline)) for p in (camera_from_board, CAMERA_FROM_BOARD)
    )
    return np.abs(found - true).max()


@pytest.mark.parametrize("blur", [0.5, 1.8])
def test_alignment_is_free_of_the_white_bleed(blur):
    aligned = align(picture(GRIDS[0], blur=blur), LENS.packed, template_of(GRIDS[0]), nudged(2))
    assert aligned.markers == 20
    assert pixel_error(GRIDS[0], aligned.camera_from_board) < 0.04


def test_a_small_board_does_not_stay_in_its_mirrored_pose():
    far = poses.compose(poses.rotation_from_vector([-0.5, 0.2, 0.3]), [-0.05, -0.12, 2.2])
    scene, motion = (
        Scene([Placement(GRIDS[0], WORLD_FROM_BOARD)]),
        still(WORLD_FROM_BOARD @ poses.invert(far)),
    )
    image = Renderer(scene, PINHOLE).render(motion, 0).images[0]
    aligned = align(
        image, LENS.packed, template_of(GRIDS[0]), flipped(far[None], np.array([[0.1, 0.126]]))[0]
    )
    assert aligned.markers == 20
    assert np.degrees(poses.angle(poses.invert(far) @ aligned.camera_from_board)) < 1


def test_another_board_is_never_taken_for_this_one():
    image = picture(GRIDS[0])
    assert all(
        align(image, LENS.packed, template_of(other), CAMERA_FROM_BOARD) is None for other in list(GRIDS)[1:]
    )


def test_a_board_is_not_taken_one_marker_along():
    shifted = CAMERA_FROM_BOARD @ poses.exp([0, 0, 0, 0.052, 0, 0])
    assert align(picture(GRIDS[0]), LENS.packed, template_of(GRIDS[0]), shifted) is None


@pytest.mark.parametrize("shade", [0.03, 0.3, 0.9])
def test_a_partly_covered_board_is_aligned_by_the_rest(shade):
    cover = Cover(WORLD_FROM_BOARD @ poses.exp([0, 0, 0.3, 0.03, -0.05, 0]), (0.3, 0.17), shade)
    aligned = align(picture(GRIDS[0], [cover]), LENS.packed, template_of(GRIDS[0]), nudged(1))
    assert 5 <= aligned.markers < 16
    assert pixel_error(GRIDS[0], aligned.camera_from_board) < 0.15


def test_a_covered_board_is_not_tracked():
    cover = Cover(WORLD_FROM_BOARD @ poses.exp([0, 0, 0, -0.02, -0.02, 0]), (0.3, 0.3))
    assert align(picture(GRIDS[0], [cover]), LENS.packed, template_of(GRIDS[0]), CAMERA_FROM_BOARD) is None


@pytest.mark.parametrize("board", [GRIDS[0], TAGS[0]], ids=["grid", "single tag"])
def test_sliding_catches_a_board_beyond_the_reach_of_alignment(board):
    image, template = picture(board), template_of(board)
    assert align(image, LENS.packed, template, nudged(22)) is None
    guess = search_shift(image, LENS, template, nudged(22), template.cell * LENS.focal / 0.7)
    assert pixel_error(board, align(image, LENS.packed, template, guess).camera_from_board) < 0.1


def test_the_rig_prediction_moves_to_where_the_boards_say():
    random = np.random.default_rng(0)
    truth, world_from_board = poses.exp(random.normal(0, 1, 6)), poses.exp(random.normal(0, 1, (3, 6)))
    guess, roots = (
        truth @ poses.exp(random.normal(0, 0.005, 6)),
        1000 * np.triu(random.normal(0, 1, (3, 6, 6))),
    )
    correct_rig(guess, world_from_board, poses.invert(truth) @ world_from_board, roots)
    np.testing.assert_allclose(guess, truth, atol=1e-5)


def test_motion_blur_heavy_noise_and_compression(tmp_path):
    site = floor_site(count=12, seed=1, seconds=1.5, fps=30, rig=cameras.pinhole())
    result = site.run(site.film(tmp_path / "walk.mp4", crf=28, exposure=1 / 120, noise=6))
    assert len(result.trajectory) == len(site.times)
    check("position RMS, m", rms(site.errors(result)[0]), 0.0003)
    sigmas = np.sqrt(np.einsum("nii->n", result.trajectory.covariances[:, :3, :3]))
    assert 0.5 < rms(site.errors(result)[0] / sigmas) < 2


@pytest.mark.parametrize(
    "boards",
    [
        run_of("charuco", "DICT_4X4_1000", 0.04, 4, 5, square_size=0.055),
        run_of("charuco", "DICT_5X5_100", 0.04, 5, 4, square_size=0.055, legacy=True, inverted=True),
        run_of("aprilgrid", "DICT_APRILTAG_36h11", 0.07, 3, 2, gap=0.021, border_bits=2),
        BoardSet([BoardRun(TAGS[0].layout, count=2), BoardRun(GRIDS[0].layout, count=2)]),
    ],
    ids=["charuco", "legacy inverted charuco", "aprilgrid", "tags and grids"],
)
def test_every_kind_of_board(tmp_path, boards):
    site = floor_site(boards, 4, seconds=0.3, fps=30)
    result = site.run(site.film(tmp_path / "walk.mp4"))
    assert (len(result.trajectory), result.summary["boards"]) == (9, 4)
    assert result.summary["reprojection_rms_px"] < 0.15
    assert rms(site.errors(result)[0]) < 0.0005


@pytest.mark.parametrize(
    "rig", [cameras.equirect((2400, 1200)), cameras.dual_fisheye((1280, 1280))], ids=["360", "dual fisheye"]
)
def test_boards_all_round_the_camera(tmp_path, rig):
    site = replace(floor_site(count=6, seconds=0.3, fps=30, rig=rig), motion=walk(0, radius=0.25, height=0.7))
    result = site.run(site.film(tmp_path / "walk.mp4"))
    assert (len(result.trajectory), result.summary["boards"]) == (9, 6)
    assert rms(site.errors(result)[0]) < 0.0002


CHARUCO = run_of("charuco", "DICT_4X4_1000", 0.04, 5, 4, square_size=0.055)


@pytest.mark.parametrize(
    ("boards", "wrong", "message"),
    [
        (CHARUCO, {"legacy": True}, "boards file"),
        (CHARUCO, {"cols": 4, "rows": 5}, "boards file"),
        (CHARUCO, {"square_size": 0.058}, "5% larger than the boards file says"),
        (GRIDS, {"gap": 0.005}, "4% smaller than the boards file says"),
        (CHARUCO, {"square_size": 0.07}, "do not have the size"),
        (GRIDS, {"cols": 5, "rows": 4}, "as the boards file describes"),
    ],
)
def test_a_wrong_description_of_the_boards_is_not_silent(tmp_path, boards, wrong, message):
    site = floor_site(boards, 3, seconds=0.2, fps=30)
    described = replace(site, boards=BoardSet([BoardRun(replace(boards[0].layout, **wrong), count=4)]))
    try:
        said = " ".join(described.run(site.film(tmp_path / "walk.mp4")).summary["warnings"])
    except UnsolvableError as error:
        said = str(error)
    assert message in said


def test_a_board_moved_on_film_is_named(tmp_path):
    site = floor_site(count=5, seconds=1.2, fps=30).with_moved(2, 0.5, [0, 0, 0.02, 0.002, 0, 0], away=0.2)
    result = site.run(site.film(tmp_path / "walk.mp4"))
    assert result.summary["moved_boards"] == [2]
    assert len(result.trajectory) == len(site.times)
    assert rms(site.errors(result)[0]) < 0.0002


@pytest.mark.parametrize("timed", [True, False], ids=["video", "numbered images"])
def test_tracking_spares_the_search_and_recovers_after_darkness(monkeypatch, timed):
    site, searched, detect = floor_site(count=8, seconds=1.2, fps=30), [], MarkerDetector.detect
    monkeypatch.setattr(
        MarkerDetector, "detect", lambda self, image: searched.append(image.size) or detect(self, image)
    )
    renderer, tracker, counts = Renderer(site.scene, site.rig), Tracker(site.rig, site.boards, timed), []
    for index, time in enumerate(site.times):
        frame = renderer.render(site.motion, time)
        frame = frame if timed else Frame(index * 10**9, frame.images)
        dark = Frame(frame.stamp, {0: np.zeros_like(frame.images[0])})
        counts.append(len(tracker.track(dark if index in (20, 21) else frame)))
    assert counts[20:22] == [0, 0]
    assert min(counts[:20] + counts[22:]) >= 6
    assert sum(searched) < (0.3 if timed else 0.6) * len(counts) * frame.images[0].size


def test_a_tag_of_fifteen_pixels_is_found():
    image = picture(TAGS[0], blur=0.8)
    small = Rig.single(Lens("pinhole", LENS.parameters, LENS.size).resized((160, 90)))
    frame = Frame(0, {0: np.ascontiguousarray(image.reshape(90, 8, 160, 8).mean((1, 3)), np.uint8)})
    found = Tracker(small, TAGS).track(frame)
    assert found.boards.tolist() == [0]
    np.testing.assert_allclose(found.camera_from_board[0, 0, :3, 3], CAMERA_FROM_BOARD[:3, 3], atol=0.03)
