import numpy as np
from scipy.spatial.transform import Rotation, Slerp

from p365_core.geometry.trajectory import can_interpolate, gap_free_steps, interpolate, median_step
from support.scenes.walks import START, stamps_at, walk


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
