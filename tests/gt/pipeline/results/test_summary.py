"""What summary.json says beyond the keys of the first release."""

import json
import logging
from dataclasses import replace

import numpy as np
import pytest

from p365_core import Rig
from p365_core.geometry import poses
from p365_gt.frontend.settings import FRONTEND
from p365_gt.pipeline.results.settings import RESULTS
from support.scenes.sites import PINHOLE, floor_site


def test_the_thresholds_in_force_are_saved(tmp_path):
    tuning = floor_site(count=3, seconds=1).solve(tmp_path).summary["tuning"]
    assert list(tuning) == [
        "frontend",
        "identification",
        "mapping",
        "calibration",
        "lenses",
        "motion",
        "results",
        "frame_times",
        "causes",
    ]
    assert tuning["frontend"]["min_cell_px"] == FRONTEND.min_cell_px
    assert tuning["results"] == vars(RESULTS)
    assert json.loads(json.dumps(tuning, allow_nan=False)) == tuning


def test_a_warning_has_its_code_with_logging_silenced(tmp_path, caplog):
    caplog.set_level(logging.CRITICAL)
    site = floor_site(count=5).with_moved(1, 1.5, [0, 0, 0.1, 0.02, 0, 0])
    summary = site.solve(tmp_path).summary
    messages = dict(zip(summary["warning_codes"], summary["warnings"], strict=True))
    assert messages["board_moved"].startswith("Board 1 was moved")


def test_refined_extrinsics_are_reported_and_carry_the_cameras_trajectory(tmp_path):
    left = PINHOLE.cameras[0]
    right = replace(left, name="cam1", rig_from_camera=poses.exp([0.0, 0.3, 0.0, 0.1, 0.0, 0.0]))
    site = floor_site(seconds=4, rig=Rig((left, right)))
    given = replace(right, rig_from_camera=right.rig_from_camera @ poses.exp([0.01, 0, 0, 0.002, 0, 0]))
    result = replace(site, rig=Rig((left, given))).solve(
        tmp_path, site.detect(noise=0.05), refine_intrinsics=True, sensors=["cam1"]
    )
    ((name, change),) = result.summary["extrinsics"].items()
    assert name == "cam1"
    assert 0 < change["position_sigma"] < 0.0005 and 0 < change["rotation_sigma_deg"] < 0.05
    assert change["position_change"] == pytest.approx(0.002, abs=3 * change["position_sigma"])
    assert change["rotation_change_deg"] == pytest.approx(
        np.degrees(0.01), abs=3 * change["rotation_sigma_deg"]
    )
    expected = result.trajectory.world_from_body @ result.rig.cameras[1].rig_from_camera
    np.testing.assert_allclose(result.sensors["cam1"].world_from_body, expected, atol=1e-12)
