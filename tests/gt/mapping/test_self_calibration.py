"""Flaws of real takes, simulated one at a time: what is solved, what is held, and what error is stated."""

from dataclasses import replace

import numpy as np
import pytest

from p365_core import InputError, Rig, load_rig
from p365_gt import ground_truth, load_map
from support.scenes.sites import GRIDS, PINHOLE, corridor_site, floor_site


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


def test_an_unknown_part_is_refused(tmp_path):
    with pytest.raises(InputError, match="'focus' is no part"):
        floor_site(count=4, seconds=0.2).solve(tmp_path, hold=["lens,focus"])
