from dataclasses import replace

import numpy as np
import pytest

from p365_core.geometry import poses
from p365_core.runtime.errors import UnsolvableError
from p365_core.sensors.imu import ImuSamples
from p365_core.sync.attitude import Attitude
from p365_core.sync.clock import Clock
from p365_core.sync.offset_fit import OffsetProblem, OffsetState, fit_offset
from support.differences import central_differences
from support.scenes.inertial_walks import delayed, tracked, waved

A_FROM_B = poses.exp([0.3, -1.0, 0.5, 0, 0, 0])


def test_a_clock_converts_stamps_there_and_back():
    origin = 1_700_000_000_123_456_789
    clock, stamps = Clock(-origin, 2e-4, origin), origin + np.array([0, 10**9, -(10**12)])
    assert clock.to_reference(stamps).tolist() == [0, 1_000_200_000, -1_000_200_000_000]
    assert clock.inverse().to_reference(clock.to_reference(stamps)).tolist() == stamps.tolist()
    assert clock.shifted(0.5, -2e-4) == Clock(500_000_000 - origin, 0.0, origin)


def test_the_fitted_clock_takes_the_second_stamps_to_the_first():
    second = tracked(lambda seconds: waved(seconds) @ A_FROM_B, 10, 30, 0, start=1)
    late = delayed(second, 1234.5678)
    fit = fit_offset(Attitude.from_trajectory(tracked(waved, 12, 100, 0)), Attitude.from_trajectory(late))
    assert np.abs(fit.clock.to_reference(late.stamps) - second.stamps).max() < 10_000
    assert fit.has_rotation and np.allclose(fit.a_from_b, A_FROM_B[:3, :3], atol=1e-4)


@pytest.mark.parametrize(("rate_a", "rate_b"), [(100, 30), (30, 100)])
def test_the_jacobian_matches_finite_differences(rate_a, rate_b):
    a, b = tracked(waved, 24, rate_a, 0), tracked(lambda seconds: waved(seconds) @ A_FROM_B, 24, rate_b, 0)
    problem = OffsetProblem(Attitude.from_trajectory(a), Attitude.from_trajectory(b), window=0.25)
    state = OffsetState(lag=0.0031, origin=12.0, a_from_b=A_FROM_B[:3, :3], excess_rate=np.full(3, 0.01))

    def residuals(step):
        rotation = poses.rotation_from_vector(step[:3]) @ state.a_from_b
        moved = replace(state, a_from_b=rotation, excess_rate=state.excess_rate + step[3:6])
        moved = replace(moved, lag=state.lag + step[6], drift=step[7])
        return moved.residuals(problem.pairs(moved))

    jacobian, expected = state.jacobian(problem.pairs(state), True), central_differences(residuals, 8)
    assert np.allclose(jacobian[..., :6], expected[..., :6], atol=1e-8)
    # The lag's column is a difference over 25 ms, and the drift's ignores that an interval stretches.
    for column, tolerance in ((6, 0.01), (7, 0.1)):
        error = np.linalg.norm(jacobian[..., column] - expected[..., column])
        assert error < tolerance * np.linalg.norm(expected[..., column])


def test_a_gyro_that_comes_in_bursts_is_not_told_to_record_for_longer():
    stamps = 5_000_000 * np.flatnonzero(np.arange(10_000) % 80 < 15)
    rates = np.sin(np.outer(stamps / 1e9, [1, 2, 3]))
    gyro = Attitude.from_gyro(ImuSamples(stamps, rates, rates))
    with pytest.raises(UnsolvableError, match=r"IMU samples have 124 gaps, of up to 0\.33 s, in 50 s"):
        fit_offset(Attitude.from_trajectory(tracked(waved, 50, 15, 0)), gyro)
