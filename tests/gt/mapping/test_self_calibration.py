"""Flaws of real takes, simulated one at a time: what is solved, what is held, and what error is stated."""

from dataclasses import replace

import numpy as np
import pytest

from p365_core import InputError, Rig, load_rig, poses
from p365_core.targets.aruco import Detections
from p365_gt import ground_truth, load_map
from p365_gt.estimator.resampling import Quadratic, held_out_cost, overdispersion, predictive_cost
from p365_gt.mapping.calibration.model import default_lens_covariance
from support.scenes.sites import GRIDS, PINHOLE, Site, corridor_site, floor_site


def off_by(changes):
    lens = PINHOLE.cameras[0].lens
    parameters = lens.parameters + np.pad(changes, (0, 9 - len(changes)))
    return Rig.single(replace(lens, parameters=tuple(parameters)))


def rms_error(site, result):
    return np.sqrt(np.mean(site.errors(result)[0] ** 2))


WRONG_LENSES = pytest.mark.parametrize(
    ("site", "changes"),
    [(floor_site(), [3.6, 3.6]), (corridor_site(GRIDS, 0.5, 0, True), [0, 0, 0, 0, 0.005])],
    ids=["focal", "distortion"],
)


def test_a_right_calibration_is_left_as_it_is(tmp_path):
    result = floor_site().solve(tmp_path)
    assert result.summary["calibration"]["solved"] == []
    assert result.rig.cameras[0].lens.parameters == PINHOLE.cameras[0].lens.parameters
    assert result.summary["lens_shift"] == 0 and not result.summary["warnings"]


@WRONG_LENSES
def test_a_wrong_lens_is_solved_and_written_with_its_covariance(tmp_path, site, changes):
    wrong, detections = replace(site, rig=off_by(changes)), site.detect()
    held = wrong.solve(tmp_path, detections, hold=["lens"])
    result = wrong.solve(tmp_path, detections, output=tmp_path / "gt")
    assert result.summary["calibration"]["solved"] == ["lens"]
    assert rms_error(site, result) < 0.5 * rms_error(site, held)
    camera = load_rig(tmp_path / "gt/rig.yaml").cameras[0]
    errors = np.subtract(camera.lens.parameters, PINHOLE.cameras[0].lens.parameters)
    assert (np.abs(errors) < 4 * np.sqrt(np.diag(camera.lens_covariance))).all()


@WRONG_LENSES
def test_a_wrong_lens_that_is_held_is_named_with_the_error_that_it_causes(tmp_path, site, changes):
    result = replace(site, rig=off_by(changes)).solve(tmp_path, site.detect(), hold=["all"])
    summary, error = result.summary, rms_error(site, result)
    assert summary["calibration"]["solved"] == []
    assert summary["lens_shift"] == pytest.approx(error, rel=0.3)
    assert summary["error_budget"]["terms"]["lens"] == pytest.approx(error, rel=0.3)
    assert "lens_mismatch" in summary["warning_codes"]


def test_a_calibration_of_other_images_is_named(tmp_path):
    site = floor_site()
    result = replace(site, rig=off_by([0, 0, 0, 0, 0.15])).solve(tmp_path, site.detect())
    assert result.summary["warning_codes"] == ["calibration_contradicted"]
    assert rms_error(site, result) < 2 * result.summary["error_budget"]["total"]


def test_the_terms_add_up_and_the_print_scale_counts_in_the_total_alone(tmp_path):
    result = floor_site().solve(tmp_path, max_sigma=0.001)
    budget, positions = result.summary["error_budget"], result.trajectory.positions
    assert budget["total"] == pytest.approx(np.linalg.norm(list(budget["terms"].values())))
    assert budget["terms"]["print_scale"] == pytest.approx(0.002 * np.sqrt(positions.var(0).sum()), rel=0.05)
    assert budget["shape"] < budget["terms"]["print_scale"] / 3
    assert result.summary["posed"] == result.summary["frames"]


def test_bent_sheets_are_solved_and_a_saved_map_keeps_them(tmp_path, p365):
    walk = tmp_path / "walk"
    motion = "--count", 6, "--duration", 8, "--fps", 10
    p365("simulate", "-o", walk, "--camera", "pinhole", *motion, "--detections", "--flaws", "bend=0.002")
    inputs = {"boards": walk / "boards.yaml", "camera": walk / "camera.yaml"}
    first = ground_truth(walk / "detections.csv", output=tmp_path / "gt", **inputs)
    flat = ground_truth(walk / "detections.csv", hold=["warp"], **inputs)
    assert first.summary["calibration"]["solved"] == ["warp"]
    assert "warp" not in flat.summary["calibration"]["solved"]
    assert first.summary["reprojection_rms_px"] < flat.summary["reprojection_rms_px"]

    saved = load_map(tmp_path / "gt")
    again = ground_truth(walk / "detections.csv", saved_map=tmp_path / "gt", **inputs)
    assert again.summary["calibration"]["solved"] == []
    assert again.summary["reprojection_rms_px"] == pytest.approx(
        first.summary["reprojection_rms_px"], rel=0.01
    )
    for before, after in zip(saved.boards, again.board_map.boards, strict=True):
        assert any(before.warp) and before.warp == after.warp
        np.testing.assert_allclose(after.world_from_board, before.world_from_board, atol=1e-12)


def test_a_sheared_and_unevenly_fed_print_is_solved_and_saved(tmp_path):
    layout, random = GRIDS[0].layout, np.random.default_rng(0)
    x, y = layout.marker_corners.reshape(-1, 2).T
    v, shear, stretch = 2 * y / layout.size[1] - 1, 0.003, 0.0004
    printed = np.column_stack([x + shear * y / 2, y + shear * x / 2 + stretch * (v**2 - 1 / 3), 0 * x])
    rotations = poses.rotation_from_vector(random.normal(0, [0.4, 0.4, 1.0], (30, 3)))
    centres = random.normal([0, 0, 0.5], [0.1, 0.03, 0.03], (30, 3))
    camera_from_board = poses.compose(rotations, centres - rotations @ printed.mean(0))
    corners = PINHOLE.cameras[0].lens.project(poses.transform(camera_from_board, printed)).reshape(-1, 4, 2)
    frames, markers = np.divmod(np.arange(len(corners)), layout.marker_count)
    noisy = corners + random.normal(0, 0.03, corners.shape)
    detections = Detections(frames * 10**9, 0 * frames, markers, noisy, ("cam0",))
    truth = poses.invert(camera_from_board)
    site = Site(GRIDS, None, lambda seconds: truth[np.rint(seconds).astype(int)], None)

    result = site.solve(tmp_path, detections, output=tmp_path / "gt")
    (board,) = load_map(tmp_path / "gt").boards
    assert result.summary["calibration"]["solved"] == ["aspect", "ripple"]
    assert board.shear == pytest.approx(shear, rel=0.05) and abs(board.aspect) < shear / 20
    np.testing.assert_allclose(board.ripple, stretch * (np.arange(18) == 8), atol=stretch / 8)
    assert rms_error(site, result) < 0.5 * rms_error(site, site.solve(tmp_path, detections, hold=["all"]))

    again = site.solve(tmp_path, detections, saved_map=tmp_path / "gt")
    assert again.board_map.boards[0].ripple == board.ripple
    assert rms_error(site, again) == pytest.approx(rms_error(site, result), rel=0.05)


def test_square_pixels_are_trusted_only_as_far_as_the_file_has_them():
    def pixel_aspect_sigma(lens):
        by_focals = np.array([1 / lens.parameters[0], -1 / lens.parameters[1]])
        return np.sqrt(by_focals @ default_lens_covariance(lens)[:2, :2] @ by_focals)

    assert pixel_aspect_sigma(PINHOLE.cameras[0].lens) == pytest.approx(1e-4)
    assert pixel_aspect_sigma(off_by([0.72]).cameras[0].lens) == pytest.approx(1e-3, rel=0.01)


def test_a_lasting_error_of_a_few_variables_is_not_hidden_by_many_others():
    random, size = np.random.default_rng(0), 100
    sigmas = np.where(np.arange(size) < 10, 5.0, 1.0)
    folds = [Quadratic(np.eye(size), random.normal(0, sigmas)) for _ in range(200)]
    whole = sum(folds[1:], folds[0])
    assert overdispersion(whole, folds) == pytest.approx(3.4, rel=0.15)
    assert overdispersion(whole, folds, sigmas > 1) == pytest.approx(25, rel=0.15)


def test_a_fold_that_alone_shows_a_variable_does_not_outweigh_the_others():
    def measured(direction, value):
        direction = np.array(direction, float)
        return Quadratic(1e4 * np.outer(direction, direction), -1e4 * value * direction)

    truth, both = np.array([1.0, -1.0]), np.ones(2, bool)
    folds = [measured(direction, direction @ truth) for direction in np.array([[1, 0]] * 5 + [[3, 3]])]
    whole = sum(folds, Quadratic(np.eye(2), np.zeros(2)))
    assert held_out_cost(whole, folds, both).sum() > 0
    assert predictive_cost(whole, folds, both, 1.0).sum() == pytest.approx(-5e4, rel=0.01)


def test_an_unknown_part_is_refused(tmp_path):
    with pytest.raises(InputError, match="'focus' is no part"):
        floor_site(count=4, seconds=0.2).solve(tmp_path, hold=["lens,focus"])
