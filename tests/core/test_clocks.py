import numpy as np
import pytest
from scipy.spatial.transform import Rotation, Slerp

from p365_core import Trajectory, UnsolvableError
from p365_core.geometry import poses
from p365_core.geometry.trajectory import can_interpolate, gap_free_steps, interpolate, median_step
from p365_core.sync.pose_streams import find_offset
from support.walks import START, changed, noisy, part, pose, stamps_at, walk, walk_at


@pytest.mark.parametrize("offset", [0.0, 0.0123, -0.4567, 3.21, -1.7e9])
@pytest.mark.parametrize("turning", [True, False])
def test_the_offset_is_found_far_below_one_sample(offset, turning):
    body = pose((1, 2, 0.5), (0.2, 0, 0.1)) if turning else None
    other = changed(walk_at(np.arange(4.013, 26, 1 / 15)), pose((0, 1, 1)), body, 0.4, -offset)
    found = find_offset(walk(30, 100), other, ["rotation" if turning else "translation"])
    assert found.nanoseconds / 1e9 == pytest.approx(offset, abs=5e-4)
    assert found.correlation > 0.99


def test_noise_gaps_and_a_partial_overlap_cost_little():
    first = noisy(part(walk(40, 100), np.r_[0:1500, 1800:4000]), radians=0.001)
    second = changed(
        noisy(walk_at(np.r_[20.004 : 30 : 1 / 30, 33 : 55 : 1 / 30]), radians=0.001, seed=1), delay=77.7
    )
    assert find_offset(first, second, ["rotation"]).nanoseconds / 1e9 == pytest.approx(-77.7, abs=0.005)


def _turning(angles):
    turns = poses.rotation_from_vector(np.outer(angles, [0, 0, 1]))
    return Trajectory(stamps_at(np.arange(len(angles)) / 30), poses.compose(turns))


@pytest.mark.parametrize(
    ("first", "second", "cause"),
    [
        (_turning(np.arange(600) / 100), None, "never changes"),
        (_turning(np.sin(np.arange(600) / 10)), None, "repeats"),
        (walk(), noisy(_turning(np.zeros(600))), "not alike"),
        (walk(), walk(0.2), "too few"),
    ],
)
def test_an_offset_in_doubt_is_refused(first, second, cause):
    with pytest.raises(UnsolvableError, match=cause):
        find_offset(first, second or first, ["rotation"])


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
