"""Real cameras that are fixed to each other, each calibrated and posed alone: how rigid do they come out?"""

import numpy as np
import pytest

from p365_calib.intrinsics.calibrate import calibrate_intrinsics
from p365_core import Rig, load_rig, poses
from p365_gt import ground_truth
from support.scenes.sites import check, rms


@pytest.mark.parametrize(("name", "metres"), [("cage-charuco", 0.00067), ("euroc-aprilgrid", 0.0015)])
def test_one_camera_stays_where_the_other_puts_it(data, tmp_path, name, metres):
    images, boards = data / name / "images", data / name / "boards.yaml"
    calibrate_intrinsics(images, boards=boards, output=tmp_path / "lenses")
    first, second = (
        ground_truth(images / camera.name, camera=Rig((camera,)), boards=boards).trajectory.world_from_body
        for camera in load_rig(tmp_path / "lenses/rig.yaml", unplaced=True).cameras
    )
    positions = (poses.invert(first) @ second)[:, :3, 3]
    check("distance from the mean, m", rms(np.linalg.norm(positions - positions.mean(0), axis=1)), metres)
