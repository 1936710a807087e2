import numpy as np
import pytest

from p365_core.formats.imu import read_imu_text
from p365_core.sync.bunches import spread_bunches
from support.files.recording_files import BagFile
from support.warning_codes import logged_codes

EPOCH = 1_700_000_000 * 10**9
TRUE = EPOCH + 994_000 * np.arange(20_000)


def arrivals(bunch_ms, spacing_ns=20_000, late_ms=2.0):
    """Batches that are sent by a timer, delayed at random, and stamped one sample after another."""
    batch = (TRUE - EPOCH) // (bunch_ms * 10**6)
    delays = np.random.default_rng(0).exponential(late_ms * 1e6, batch[-1] + 1).astype(np.int64)
    place = np.arange(len(batch)) - np.searchsorted(batch, batch)
    return np.maximum.accumulate(EPOCH + (batch + 1) * bunch_ms * 10**6 + delays[batch] + spacing_ns * place)


@pytest.mark.parametrize("spacing_ns", [0, 20_000])
@pytest.mark.parametrize("bunch_ms", [5, 20, 50, 100])
def test_bunches_are_spread_to_within_a_millisecond(bunch_ms, spacing_ns):
    spread = spread_bunches(arrivals(bunch_ms, spacing_ns))
    assert (np.diff(spread) > 0).all() and np.std(spread - TRUE) < 1e6


def test_a_lost_batch_stays_a_gap_and_a_stalled_one_does_not():
    stamps, batch = arrivals(50), (TRUE - EPOCH) // (50 * 10**6)
    stalled = np.isin(batch, range(100, 106))
    stamps[stalled] = stamps[batch == 106][0] - 20_000 * np.arange(stalled.sum(), 0, -1)
    kept = ~np.isin(batch, [200, 300, 301])
    spread = spread_bunches(stamps[kept])
    assert np.std(spread - TRUE[kept]) < 1e6 and (np.diff(spread) > 25e6).sum() == 2


def test_a_stretch_with_single_losses_leaves_the_rest_in_place():
    kept = np.ones(len(TRUE), bool)
    kept[18_000::10] = False
    assert np.std((spread_bunches(arrivals(20)[kept]) - TRUE[kept])[:18_000]) < 1e6


def test_a_live_log_and_a_bags_check_spread_them_too(tmp_path):
    pytest.importorskip("gtsam")
    from p365_gt.frontend.quality_check import check_recording
    from p365_gt.pipeline.live.imu import ImuLog

    log, bag = ImuLog(), BagFile(tmp_path / "bag")
    for stamp in arrivals(50)[:1000].tolist():
        log.add(stamp, [0, 0, 0, 0, 0, 9.8])
        bag.imu("/imu", stamp)
    log.store(tmp_path / "imu.csv")
    assert log.recent().joined.all() and check_recording(bag.write())["good"]


@pytest.mark.parametrize(
    "stamps",
    [
        TRUE[:0],
        TRUE + np.random.default_rng(0).integers(0, 3 * 10**6, len(TRUE)),
        TRUE[np.random.default_rng(0).random(len(TRUE)) < 0.3],
        np.append(TRUE, TRUE + 10**12),
        np.repeat(TRUE, 2),
        TRUE // 10**9 * 10**9,
    ],
    ids=["none", "jitter", "losses", "two takes", "each twice", "whole seconds"],
)
def test_other_stamps_are_left_alone(stamps):
    assert spread_bunches(stamps) is stamps


def test_a_file_in_bunches_has_no_gaps(tmp_path, caplog):
    path = tmp_path / "imu.csv"
    path.write_text("".join(f"{(stamp - EPOCH) // 1000},0,0,0.1,0,0,9.8\n" for stamp in arrivals(100)[:3000]))
    samples = read_imu_text(path)
    assert len(samples) == 3000 and samples.joined.all() and logged_codes(caplog) == {"imu_stamps_bunched"}
    assert np.median(np.diff(samples.stamps)) == pytest.approx(994_000, rel=0.01)
