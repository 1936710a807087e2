"""Offline scoring of the rig's own bags, whose two tf trees meet at the ZED's left lens."""

import numpy as np
import pytest

from p365_capture.rig import names
from p365_capture.simulation import zed_rig
from p365_core.formats.bags.writer import write_pose_bag
from p365_core.geometry import poses
from p365_core.geometry.trajectory import Trajectory
from p365_core.runtime.errors import InputError
from p365_eval import evaluate
from support.scenes.eval_walks import walk

MOUNT = names.RIG_FRAME, names.ZED_MOUNT_FRAME, zed_rig.RIG_FROM_LEFT


@pytest.mark.parametrize("frame", [names.ZED_IMU_FRAME, "zed_left_camera_frame"])
def test_a_frame_of_the_zed_is_found_from_the_rig(tmp_path, frame):
    truth = walk(50)
    write_pose_bag(tmp_path / "bag", truth, [MOUNT, *zed_rig.frame_links()])
    estimate = Trajectory(truth.stamps, truth.world_from_body @ zed_rig.RIG_FROM_IMU)
    summary = evaluate(f"{tmp_path}/bag:/p365/gt/pose", estimate, estimate_frame=frame).summary
    assert summary["ate_rmse"] < 1e-6 and summary["rotation_mean_deg"] < 1e-4
    assert summary["estimate_frame"]["from"] == "tf"


def test_a_frame_that_the_rig_lacks_is_refused(tmp_path):
    write_pose_bag(tmp_path / "bag", walk(50), [MOUNT, ("elsewhere", "base_link", poses.exp(np.ones(6)))])
    with pytest.raises(InputError, match="base_link is not joined to p365_rig"):
        evaluate(f"{tmp_path}/bag:/p365/gt/pose", walk(50), estimate_frame="base_link")


def test_a_recorded_run_scores_as_it_did_live_with_no_option(data):
    bag = data.parent / "cases" / "42-offline-rig-frames" / "poses"
    summary = evaluate(f"{bag}:/p365/gt/pose", f"{bag}:/p365/odometry").summary
    assert (round(1000 * summary["ate_rmse"], 2), round(summary["rotation_mean_deg"], 3)) == (3.07, 0.093)
    assert not summary["warnings"] and not summary["diagnoses"]
