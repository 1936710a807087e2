import numpy as np
import pytest
from scipy.spatial.transform import Rotation, Slerp

from p365_core import InputError, Trajectory, load_trajectory
from p365_core.geometry import poses
from p365_core.geometry.trajectory import can_interpolate, gap_free_steps, interpolate, median_step
from p365_core.runtime.warnings import recorded
from support.scenes.walks import START, changed, pose, stamps_at, walk


def test_interpolation_is_linear_and_slerp():
    path, times = walk(5, 2), np.array([0, 0.1, 1.5, 3.33, 4.5])
    found = interpolate(path, stamps_at(times))
    slerp = Slerp(np.arange(10) / 2, Rotation.from_matrix(path.world_from_body[:, :3, :3]))
    assert np.allclose(found[:, :3, :3], slerp(times).as_matrix())
    assert np.allclose(found[:, 0, 3], np.interp(times, np.arange(10) / 2, path.positions[:, 0]))


def test_gaps_lost_rows_and_ends_are_out_of_reach():
    stamps = np.array([0, 10, 20, 40, 50, 100, 110, 120])
    wanted = np.array([-1, 0, 5, 15, 30, 70, 100, 120, 121])
    found = can_interpolate(stamps, gap_free_steps(stamps, lost=np.array([12])), wanted)
    assert wanted[found].tolist() == [0, 5, 30, 100, 120]


def test_bursts_do_not_set_the_usual_step():
    assert median_step(START + np.cumsum(np.tile([1000, 1, 1], 50))) == 1000


def test_a_trajectory_is_sliced_by_rows_or_by_time():
    path = walk(2, 10)
    assert path[5:11].stamps.tolist() == path.between(0.5, 1).stamps.tolist() == path.stamps[5:11].tolist()
    assert path[path.seconds > 1.75].stamps.tolist() == path[[18, 19]].stamps.tolist()
    assert np.array_equal(path[-1].world_from_body, path.world_from_body[-1:])
    assert len(path.between(5)) == len(path[[]]) == 0 and "poses 0" in repr(path[:0])


def test_a_transform_carries_the_covariances_along():
    pose_at, moves = walk(1, 1), {"world": pose((1, 0, 2), (3, 4, 5)), "body": pose((0, 1, 0), (0.5, 0, 1))}
    errors = np.random.default_rng(0).normal(size=(40, 6)) * 1e-6
    turned = poses.rotation_from_vector(errors[:, 3:]) @ pose_at.world_from_body[:, :3, :3]
    drawn = Trajectory(np.arange(40), poses.compose(turned, pose_at.positions + errors[:, :3]))
    stated = Trajectory(pose_at.stamps, pose_at.world_from_body, (errors.T @ errors)[None])
    drawn, stated = (each.transformed(**moves, scale=2, time_offset=0.5) for each in (drawn, stated))
    turns = drawn.world_from_body[:, :3, :3] @ stated.world_from_body[0, :3, :3].T
    moved = np.hstack([drawn.positions - stated.positions, poses.vector_from_rotation(turns)])
    assert np.allclose(1e12 * stated.covariances[0], 1e12 * moved.T @ moved, atol=1e-2)
    expected = changed(changed(pose_at, scale=2), **moves, delay=0.5)
    assert np.allclose(stated.world_from_body, expected.world_from_body) and stated.stamps == expected.stamps


def test_a_saved_trajectory_loads_again_and_replaces_no_other_file(tmp_path):
    path, file = walk(2, 10), tmp_path / "run.txt"
    path[:3].save(file)
    path.save(str(file))
    loaded = load_trajectory(file)
    assert np.array_equal(loaded.stamps, path.stamps)
    assert np.allclose(loaded.world_from_body, path.world_from_body, atol=1e-8)
    file.write_text("stamp x y z\n0.5 1 2 3\n")
    with pytest.raises(InputError, match="did not write"):
        path.save(file)
    with recorded() as notices:
        assert load_trajectory(file).positions.tolist() == [[1, 2, 3]]
    assert [notice.code for notice in notices] == ["positions_only"]


@pytest.mark.parametrize(
    ("misuse", "cause"),
    [
        (lambda path: Trajectory(path.stamps / 1e9, path.world_from_body), "not nanoseconds"),
        (lambda path: Trajectory(path.stamps[1:], path.world_from_body), r"shape is \(20, 4, 4\)"),
        (lambda path: Trajectory(path.stamps, path.positions), r"array of \(20, 4, 4\)"),
        (lambda path: Trajectory("run.txt", None), "no array of numbers"),
        (lambda path: path[0.5:1.5], "use between"),
        (lambda path: path.between("1"), "start: '1' is of the wrong type"),
        (lambda path: path.transformed(world=np.diag([2, 2, 2, 1])), "not a rigid transform"),
        (lambda path: path.transformed(scale=0), "no scale"),
        (lambda path: load_trajectory(path), "this Trajectory is of the wrong type. Give text or a path"),
    ],
)
def test_a_misuse_is_named(misuse, cause):
    with pytest.raises(InputError, match=cause):
        misuse(walk(2, 10))


def test_lists_and_float_nanoseconds_make_a_trajectory():
    path = Trajectory([0.0, 1e9 / 3], [np.eye(4, dtype=int).tolist()] * 2)
    assert path.stamps.tolist() == [0, 333_333_333] and path.world_from_body.dtype == float
    assert repr(path) == "<Trajectory: poses 2, start 0.000 s, duration 0.333 s, path 0.000 m>"
