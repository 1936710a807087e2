"""A reference that p365 wrote says whose poses it holds."""

import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest

from p365_core import Camera, InputError, Lens, Rig
from p365_core.formats.trajectories import read_trajectory
from p365_core.geometry.trajectory import write_tum
from p365_eval import evaluate
from support.scenes.walks import changed, pose, walk

MOUNT = pose((0.4, -1, 0.2), (0.1, -0.2, 0.05))
FISHEYE = Camera("cam0", Lens("kannala_brandt", (300, 300, 479.5, 479.5), (960, 960)))
RIG = Rig((FISHEYE, Camera("left", Lens("pinhole", (800, 800, 639.5, 359.5), (1280, 720)), MOUNT)))


def sensor_file(folder, name):
    write_tum(folder / f"{name}.txt", walk(), f"world_from_{name}")
    return folder / f"{name}.txt"


@pytest.mark.parametrize("frame", [None, "left", "reference"])
def test_a_sensors_file_is_scored_through_its_own_lens_and_mounted_once(tmp_path, frame):
    score = evaluate(sensor_file(tmp_path, "left"), walk(), camera=RIG, depth=2.0, estimate_frame=frame)
    assert score.summary["camera"]["model"] == "pinhole"
    assert score.summary["ate_rmse"] < 1e-8 and not score.summary["warnings"]


def test_a_sensor_that_is_no_camera_has_no_place_in_the_rig(tmp_path):
    with pytest.raises(InputError, match="poses of imu, which is no camera"):
        evaluate(sensor_file(tmp_path, "imu"), walk(), camera=RIG, estimate_frame="left")
    summary = evaluate(sensor_file(tmp_path, "user"), walk(), camera=RIG, depth=2.0).summary
    assert "through the lens of cam0" in summary["warnings"][0]


def test_a_result_whose_camera_the_calibration_lacks_is_warned_of(tmp_path):
    result = shutil.copytree(Path(__file__).parents[2] / "format1" / "result", tmp_path / "gt")
    estimate = changed(read_trajectory(result).trajectory, body=MOUNT)
    renamed = Rig((replace(FISHEYE, name="front"), RIG.cameras[1]))
    for rig, warned in ((RIG, False), (renamed, True)):
        summary = evaluate(result, estimate, camera=rig, estimate_frame="left").summary
        assert summary["ate_rmse"] < 1e-8
        assert any("taken to be the first one, front" in each for each in summary["warnings"]) == warned


def test_without_flow_no_lens_is_loaded(tmp_path):
    """Importing numba would double the time of a plain score."""
    file = str(sensor_file(tmp_path, "rig"))
    code = f"import sys, p365_eval; p365_eval.evaluate({file!r}, {file!r}); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert "p365_eval.protocols.scoring" in loaded and not {"numba", "scipy", "cv2"} & set(loaded.split())
