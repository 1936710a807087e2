"""What p365 wrote in format 1 must open, whole, in every later release. Never rewrite tests/format1.

It holds a simulated walk's result (without its report, which nothing reads) and the live journal of its
first six frames, a map with every kind of place, a rig with every lens model, and a mounts file.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from p365_capture.rig.mounts import load_mounts
from p365_core import load_rig
from p365_core.formats.trajectories import read_trajectory
from p365_core.geometry import poses
from p365_core.sensors.imu import ImuNoise
from p365_eval import evaluate
from p365_gt import ground_truth, load_map

STORED = Path(__file__).with_name("format1")
RESULT = STORED / "result"
PIXELS = {  # of the point (0.3, -0.2, 1)
    "equirect": (698.875, 280.942),
    "pinhole": (758.185, 400.995),
    "rational": (757.561, 401.413),
    "kannala_brandt": (755.307, 402.937),
    "fisheye62": (755.51, 402.737),
    "eucm": (755.222, 402.993),
    "double_sphere": (783.786, 383.903),
    "unified": (692.544, 444.88),
    "ocam": (755.608, 403.236),
}


def test_a_result_opens_with_its_covariances():
    path = read_trajectory(RESULT).trajectory
    assert path.stamps.tolist() == [100_000_000 * frame for frame in range(50)]
    assert path.positions[0] == pytest.approx([0.364102754, -0.398777349, 1.050726613], abs=1e-12)
    assert path.covariances[0, 0, [0, 1, 4]] == pytest.approx([4.10896e-9, 8.19188e-10, 3.13965e-9], abs=0)
    score = evaluate(STORED / "truth.txt", RESULT, align="se3").summary
    assert score["pairs"] == 50 and score["ate_rmse"] == pytest.approx(0.000149, abs=1e-6)


def test_a_results_bag_holds_the_same_poses():
    stored, bag = (read_trajectory(path).trajectory for path in (RESULT, RESULT / "bag"))
    assert np.array_equal(bag.stamps, stored.stamps)
    assert bag.world_from_body == pytest.approx(stored.world_from_body, abs=1e-8)


def test_a_result_is_exported_and_replaced(tmp_path, p365):
    result = shutil.copytree(RESULT, tmp_path / "result")
    p365("export", result, "--format", "colmap", "--no-images", "-o", tmp_path / "colmap")
    cameras = (tmp_path / "colmap/sparse/0/cameras.txt").read_text()
    assert "960 540 499.2" in cameras
    ground_truth(STORED / "walk.live", boards=STORED / "boards.yaml", output=result)
    assert json.loads((result / "summary.json").read_text())["posed"] == 6


def test_a_journal_is_solved_against_the_results_map():
    found = ground_truth(STORED / "walk.live", boards=STORED / "boards.yaml", saved_map=RESULT / "map.yaml")
    stored = read_trajectory(RESULT).trajectory
    assert np.array_equal(found.trajectory.stamps, stored.stamps[:6])
    assert found.trajectory.positions == pytest.approx(stored.positions[:6], abs=0.002)


def test_a_map_keeps_every_place():
    found = load_map(STORED / "map.yaml")
    places = [(board.number, board.kind, board.doubtful) for board in found.boards]
    assert places == [
        (0, "main", False),
        (0, "earlier", False),
        (1, "main", True),
        (2, "main", False),
        (2, "copy", False),
    ]
    assert found.print_scale == 1.0036
    second = found.boards[2].world_from_board
    assert second[:3, 3] == pytest.approx([-0.635801416, 0.267605738, 0.000872932], abs=1e-12)
    turned = poses.rotation_from_quaternion([-0.950243060, -0.311473737, 0.001374274, 0.004511129])
    assert second[:3, :3] == pytest.approx(turned, abs=1e-8)
    assert all(board.sightings == 50 and board.covariance.shape == (6, 6) for board in found.boards)


def test_a_rig_keeps_every_lens_and_its_imu():
    rig = load_rig(STORED / "rig.yaml")
    assert [camera.lens.model for camera in rig.cameras] == list(PIXELS) == list(rig.names)
    for index, camera in enumerate(rig.cameras):
        assert camera.lens.project([[0.3, -0.2, 1.0]])[0] == pytest.approx(PIXELS[camera.name], abs=1e-3)
        placed = poses.compose(poses.rotation_from_vector([0, 0.1 * index, 0]), [0.01 * index, 0, 0])
        assert camera.rig_from_camera == pytest.approx(placed, abs=1e-12)
        assert camera.topic == f"/{camera.name}/image"
    assert [camera.readout for camera in rig.cameras[:3]] == [None, 0, 0.016]
    mounted = poses.compose(poses.rotation_from_vector([0.3, 0, 0]), [0.01, 0.02, 0.03])
    assert rig.imu.rig_from_imu == pytest.approx(mounted, abs=1e-12)
    assert (rig.imu.offset, rig.imu.topic) == (-0.004, "/imu")
    assert rig.imu.noise == ImuNoise(2e-4, 2e-3, 2e-5, 3e-4)


def test_a_mounts_file_opens():
    mounts, nominal = load_mounts(STORED / "mounts.yaml")
    mounted = poses.compose(poses.rotation_from_vector([0.25, 0, 0]), [-0.06, 0.15, 0.03])
    assert mounts["p365_zed_left"] == pytest.approx(mounted, abs=1e-9) and not nominal
