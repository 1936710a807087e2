import numpy as np
import pytest

from p365_core import Trajectory
from p365_core.geometry import poses
from p365_gt.pipeline.frame_times import frame_time_error
from support.warning_codes import logged_codes


def carried(seconds):
    """Positions (n, 3) of a camera that sways and bobs as it is carried along."""
    return np.column_stack([0.8 * seconds, 0.2 * np.sin(2 * seconds), 0.02 * np.sin(11 * seconds)])


def solved(stamped, exposed):
    positions = carried(exposed) + np.random.default_rng(0).normal(0, 1e-4, (len(exposed), 3))
    return Trajectory((stamped * 1e9).astype(int), poses.compose(np.eye(3), positions))


@pytest.mark.parametrize(
    ("filmed", "converted"), [(30, 25), (30, 24), (60, 25), (50, 30), (25, 30), (24, 60)]
)
def test_the_stated_error_of_a_converted_rate_is_about_the_true_one(caplog, filmed, converted):
    numbers, first_copies = np.unique(np.arange(4 * converted) * filmed // converted, return_index=True)
    stamped, exposed = first_copies / converted, numbers / filmed
    error = frame_time_error(solved(stamped, exposed))
    misses = carried(exposed) - carried(stamped + (exposed - stamped).mean())
    assert 0.8 < error.total / np.sqrt(np.square(misses).sum(1).mean()) < 1.5
    assert logged_codes(caplog) == {"frame_times_uneven"}


@pytest.mark.parametrize("kept", [np.arange(300), np.flatnonzero(np.arange(300) % 6), np.arange(3)])
def test_frames_at_their_true_times_pass_even_if_some_are_missing(kept):
    assert frame_time_error(solved(kept / 30, kept / 30)) is None
