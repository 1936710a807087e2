import numpy as np
import pytest

from p365_core import Trajectory, UnsolvableError
from p365_core.geometry import poses
from p365_core.geometry.trajectory import gap_free_steps
from p365_core.sync.pose_streams import PoseStream, candidate_offsets, find_offset
from support.scenes.walks import changed, noisy, part, pose, stamps_at, walk, walk_at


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


def test_translation_serves_where_nothing_rotates():
    path = walk(30, 30)
    sliding = Trajectory(path.stamps, poses.compose(np.eye(3), path.positions))
    late = changed(sliding, delay=1.25)
    assert find_offset(sliding, late).nanoseconds / 1e9 == pytest.approx(-1.25, abs=5e-4)
    assert len(list(candidate_offsets(sliding, [late]))) == 1
    assert len(list(candidate_offsets(path, [changed(path, delay=1.25)]))) == 2


def test_a_stream_covers_its_steps_and_the_edges_of_its_gaps():
    path = walk_at(np.array([0.0, 0.1, 0.2, 1.0, 1.1]))
    stream = PoseStream(path, gap_free_steps(path.stamps), tolerance=1_000_000)
    stamps = stamps_at(np.array([-0.01, 0.05, 0.2005, 0.5, 1.1]))
    assert stream.covers(stamps).tolist() == [False, True, True, False, True]
    assert np.allclose(stream.at(stamps)[[2, 3]], path.world_from_body[2])


def test_cubic_interpolation_follows_a_slow_stream_more_closely():
    path, truth = walk(10, 10), walk_at(np.arange(1.03, 9, 0.1))
    stream = PoseStream(path, gap_free_steps(path.stamps), tolerance=0)
    linear, cubic = (
        np.abs(at(truth.stamps) - truth.world_from_body).max() for at in (stream.at, stream.cubic_at)
    )
    assert cubic < linear / 4
