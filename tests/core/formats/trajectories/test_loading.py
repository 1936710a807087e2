import numpy as np
import pytest

from p365_core import InputError, Trajectory
from p365_core.formats.trajectories import read_trajectory
from p365_core.geometry import poses
from p365_core.geometry.trajectory import write_tum

ROWS = "0.0 1 2 3 0 0 0 1\n50.0 nan nan nan nan nan nan nan\n100.0 2 2 3 0 0 0 1\n"


@pytest.fixture
def result(tmp_path):
    """A gt result whose first frame saw no board, and whose third was not trusted."""
    frames = pytest.importorskip("p365_gt.pipeline.results.frames")
    random = np.random.default_rng(0)
    roots, status = random.normal(0, 1e-3, (5, 6, 6)), np.array([1, 0, 5, 0, 0])
    solved = poses.exp(random.normal(size=(5, 6))), roots @ roots.transpose(0, 2, 1)
    rows = frames.Frames(
        np.arange(5) * 33_333_333, status, *solved, np.array([0, 2, 1, 2, 2]), np.ones(5), status, 0 * status
    )
    write_tum(tmp_path / "trajectory.txt", rows.trajectory)
    pytest.importorskip("p365_gt.pipeline.results.frames").write_frames(tmp_path / "frames.csv", rows)
    return rows


def test_gt_result(tmp_path, result):
    track = read_trajectory(tmp_path)
    assert (track.kind, track.timed, track.world_frame, track.body_frame) == (
        "gt",
        True,
        "p365_world",
        "p365_rig",
    )
    assert track.lost.tolist() == [0, 66_666_666]
    np.testing.assert_allclose(track.trajectory.world_from_body, result.trajectory.world_from_body, atol=1e-8)
    np.testing.assert_allclose(track.trajectory.covariances, result.trajectory.covariances, rtol=1e-5)


def test_gt_result_of_two_runs(tmp_path, result):
    write_tum(tmp_path / "trajectory.txt", Trajectory(result.stamps + 1, result.world_from_rig))
    with pytest.raises(InputError, match="lacks frames"):
        read_trajectory(tmp_path)


def test_princeton365_stamps_are_frame_numbers(tmp_path):
    (tmp_path / "walk.gt_trajectory.txt").write_text(ROWS)
    track = read_trajectory(tmp_path)
    assert (track.kind, track.timed, track.lost.tolist()) == ("princeton365", False, [50 * 10**9])
    assert track.source == str(tmp_path)


@pytest.mark.parametrize("name", ["mav0/state_groundtruth_estimate0/data.csv", "groundtruth.txt"])
def test_dataset_folders(tmp_path, name):
    (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / name).write_text("0.5 1 2 3 0 0 0 1\n")
    assert read_trajectory(tmp_path).trajectory.positions.tolist() == [[1, 2, 3]]


@pytest.mark.parametrize(
    ("names", "cause"),
    [
        ((), "no gt result"),
        (("a.gt_trajectory.txt", "b.gt_trajectory.txt"), "several"),
        (("a.user_camera_mtx.npy",), "validation split"),
    ],
)
def test_other_folders(tmp_path, names, cause):
    for name in names:
        (tmp_path / name).write_text(ROWS)
    with pytest.raises(InputError, match=cause):
        read_trajectory(tmp_path)


def test_colons(tmp_path):
    (tmp_path / "12:30.txt").write_text("0.5 1 2 3 0 0 0 1\n")
    assert len(read_trajectory(tmp_path / "12:30.txt").trajectory) == 1
    with pytest.raises(InputError, match="no ROS bag"):
        read_trajectory(tmp_path / "12:30.txt:odom")
    with pytest.raises(InputError, match="no such file"):
        read_trajectory(tmp_path / "absent.bag:odom")
