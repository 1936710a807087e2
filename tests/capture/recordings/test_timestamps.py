"""Rates, drops and clock jumps from stamps."""

import numpy as np
import pytest

from p365_capture.recordings.timestamps import Gap, TimingMonitor, assess_timing, number_runs

EPOCH, MS = 1_700_000_000 * 10**9, 10**6


def steady(count, rate=60):
    return EPOCH + np.rint(np.arange(count) * 1e9 / rate).astype(np.int64)


@pytest.mark.parametrize("jitter", [0, 2 * MS])
@pytest.mark.parametrize("unit", [1, MS])
def test_drops_are_counted_and_placed(jitter, unit):
    stamps = (steady(600) + np.random.default_rng(0).integers(-jitter, jitter + 1, 600)) // unit * unit
    health = assess_timing(np.delete(stamps, [1, 100, 101, 102, 105, 598]))
    assert [(gap.index, gap.lost) for gap in health.drops] == [(0, 1), (98, 3), (100, 1), (592, 1)]
    assert (health.dropped, health.jumps) == (6, ())
    assert health.nominal_rate == pytest.approx(60, rel=0.005)
    assert health.rate == pytest.approx(59.4, rel=0.001)
    assert health.jitter == pytest.approx(jitter * (2 / 3) ** 0.5 / 1e9, abs=0.0005)


def test_regular_drops_do_not_pass_for_a_lower_rate():
    assert assess_timing(np.delete(steady(301), slice(2, None, 3))).dropped == 100


def test_a_delay_that_is_made_up_is_no_drop():
    stamps = steady(200)
    stamps[50:54] = stamps[54] - np.arange(4, 0, -1) * MS
    assert assess_timing(stamps).dropped == 0


@pytest.mark.parametrize("spacing", [0, 10_000])
def test_batches_are_no_drops_but_a_lost_batch_is(spacing):
    stamps = np.repeat(steady(200, 50), 20) + np.tile(np.arange(20) * spacing, 200)
    assert assess_timing(stamps).dropped == 0
    assert assess_timing(stamps).rate == pytest.approx(1000, rel=0.01)
    assert assess_timing(np.delete(stamps, slice(400, 420))).dropped == 20


@pytest.mark.parametrize("shift", [-30 * MS, -(10**12), 5000 * MS])
def test_a_jump_is_no_drop_and_leaves_the_rate_alone(shift):
    stamps = steady(100)
    stamps[40:] += shift
    health = assess_timing(stamps)
    assert health.jumps == (Gap(39, stamps[39], stamps[40]),)
    assert (health.dropped, round(health.rate)) == (0, 60)


def test_a_slow_stream_does_not_jump():
    assert assess_timing(steady(10, 0.2)).jumps == ()


@pytest.mark.parametrize("stamps", [[], [5], [5, 5, 5]])
def test_without_steps_there_is_no_rate(stamps):
    assert (assess_timing(stamps).count, assess_timing(stamps).rate) == (len(stamps), 0)


def test_a_monitor_agrees_with_the_whole_and_keeps_little():
    stamps = np.delete(steady(7000), [999, 1001, 1002, 2003, 4500, 6990])
    stamps[3000:] -= 10**10
    monitor = TimingMonitor()
    for stamp in stamps.tolist():
        monitor.add(stamp)
    totals = monitor.totals()
    assert (totals.count, totals.dropped, totals.jumps) == (6994, 6, 1)
    assert totals.recent.count < 2000


@pytest.mark.parametrize(
    ("seconds", "runs"),
    [
        ([10, 11, 10.5, 50, 51], [1, 1, 1, 1, 1]),  # a late message, and a gap
        ([10, 11, 99, 12, 13], [1, 1, 0, 1, 1]),
        ([99, 10, 11], [0, 1, 1]),
        ([10, 11, 2, 3, 12, 13, 4], [1, 1, 0, 0, 1, 1, 0]),
        ([10, 11, 2, 3, 99, 4, 5, 6], [1, 1, 2, 2, 0, 2, 2, 2]),
        ([10, 11, 2, 3, 4, 5, 6, 7, 1, 2, 3, 4, 5], [1, 1, *[2] * 6, *[3] * 5]),
    ],
)
def test_runs_and_strays(seconds, runs):
    numbered = number_runs((round(time * 1e9), index) for index, time in enumerate(seconds))
    assert [run for run, _, _ in sorted(numbered, key=lambda each: each[2])] == runs
