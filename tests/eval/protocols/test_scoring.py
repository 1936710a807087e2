"""Pairing, coverage, clocks, body frames and the reference's own error."""

from itertools import combinations_with_replacement

import numpy as np
import pytest

from p365_core import Camera, InputError, Lens, Rig, Trajectory, UnsolvableError
from p365_core.formats.bags.writer import write_pose_bag
from p365_core.geometry import poses
from p365_core.geometry.trajectory import write_tum
from p365_eval import evaluate
from support.scenes.walks import START, along, changed, noisy, part, pose, saved, walk, walk_at, with_poses

PATH = walk()
BODY = pose((0.4, -1, 0.2), (0.1, -0.2, 0.05))
LENS = Lens("pinhole", (800, 800, 639.5, 359.5), (1280, 720))


def scored(reference, estimate, **more):
    return evaluate(reference, estimate, **more).summary


def numbered(path):
    return Trajectory(np.arange(len(path)) * 10**9, path.world_from_body)


def kitti(file, path):
    np.savetxt(file, path.world_from_body[:, :3].reshape(-1, 12))
    return file


def test_the_reference_is_interpolated_but_never_extended_or_bridged():
    reference = part(walk(20, 100), np.r_[100:500, 600:1901])
    times = np.arange(0.0037, 20, 0.1)
    result = evaluate(reference, walk_at(times), align="none")
    inside = (times > 1) & (times < 19) & ((times < 4.99) | (times > 6))
    assert np.array_equal(result.stamps, walk_at(times).stamps[inside])
    assert result.position_errors.max() < 1e-4
    assert result.summary["coverage"] == 100


def test_a_lost_row_of_the_reference_is_not_bridged_but_equal_stamps_pair():
    reference = with_poses(PATH, np.r_[100, 102], np.nan)
    assert scored(reference, PATH)["pairs"] == 598
    assert scored(reference, walk_at((np.arange(599) + 0.5) / 30))["pairs"] == 595


@pytest.mark.parametrize("rows", [np.s_[::2], np.s_[7::10], np.s_[::30], np.arange(600) % 3 > 0])
def test_a_steady_lower_rate_is_no_loss(rows):
    assert scored(PATH, part(PATH, rows))["coverage"] == 100


@pytest.mark.parametrize("rows", [np.s_[:180], np.s_[200:380], np.s_[420:]])
@pytest.mark.parametrize("how", ["absent", "nan", "frozen", "identity"])
def test_lost_tracking_lowers_the_coverage(rows, how):
    filler = {"frozen": PATH.world_from_body[max((rows.start or 0) - 1, 0)], "identity": np.eye(4)}
    estimate = with_poses(PATH, rows, filler.get(how, np.nan))
    if how == "absent":
        estimate = part(PATH, np.delete(np.arange(600), rows))
    summary = scored(PATH, estimate)
    assert summary["coverage"] == pytest.approx(70, abs=0.2)
    assert summary["ate_max"] < 1e-9
    ((start, end),) = summary["lost_spans"]
    assert (start, end) == pytest.approx(((rows.start or 0) / 30, (rows.stop or 600) / 30), abs=0.04)


def test_a_few_poses_are_no_rate():
    assert scored(PATH, part(PATH, np.r_[0, 300, 599]))["coverage"] < 25


def test_a_skipped_frame_number_is_lost(tmp_path):
    files = saved(tmp_path / "a.txt", numbered(PATH)), tmp_path / "b.txt"
    saved(files[1], part(numbered(PATH), np.arange(600) % 10 != 5))
    assert scored(*files)["coverage"] == pytest.approx(90)


def test_standing_still_is_not_frozen():
    times = np.arange(600) / 30
    resting = Trajectory(PATH.stamps, walk_at(times - times.clip(5, 10)).world_from_body)
    summary = scored(noisy(resting, 0.0005, 0.0003), resting)
    assert (summary["coverage"], summary["estimate"]["frozen"]) == (100, 0)
    assert scored(resting, noisy(resting))["pairs"] == 600


def test_a_dropout_of_the_reference_is_not_scored_against():
    summary = scored(with_poses(PATH, np.s_[200:260], PATH.world_from_body[199]), PATH)
    assert (summary["pairs"], summary["coverage"]) == (540, 100)
    assert summary["ate_max"] < 1e-9
    assert summary["warning_codes"][0] == "reference_dropout"


@pytest.mark.parametrize("protocol", ["default", "princeton365", "evo", "penncosyvio", "bpod", "hilti"])
@pytest.mark.parametrize("count", [0, 1, 2])
def test_too_few_poses_are_refused_in_words(protocol, count):
    few = part(PATH, np.s_[:count])
    for sides in ((few, PATH), (PATH, few)):
        with pytest.raises(UnsolvableError, match=r"too few poses|no valid pose"):
            scored(*sides, protocol=protocol, align="se3")


def test_a_handful_of_poses_scores_with_a_warning():
    assert "Only 4 poses" in scored(part(PATH, np.s_[:4]), PATH)["warnings"][0]
    assert scored(part(PATH, np.s_[:1]), PATH, align="none")["rpe_rmse"] is None


def test_an_estimate_that_never_moves_is_called_frozen():
    with pytest.raises(UnsolvableError, match="frozen at 599 poses"):
        scored(PATH, with_poses(PATH, np.s_[:], np.eye(4)))


def test_rpe_is_the_drift_over_its_span():
    line = np.outer(np.arange(201) / 10, (2.0, 0, 0))
    reference, estimate = along(line), along(1.01 * line)
    for delta, drift, count in ((None, 0.02, 191), ("3f", 0.006, 66), ("2.5s", 0.05, 176), ("10m", 0.1, 4)):
        summary = scored(reference, estimate, align="se3", rpe_delta=delta)
        assert (summary["rpe_rmse"], summary["rpe_pairs"]) == (pytest.approx(drift), count)
    assert scored(reference, estimate)["rpe_rmse"] < 1e-9


def test_clocks_that_do_not_overlap_give_both_ranges_and_the_offset():
    late = changed(part(PATH, np.s_[90:]), delay=-1_699_999_000.25)
    with pytest.raises(InputError, match=r"1700000000\.0000 to 1700000019\.9667 s.*1002\.7500 to") as caught:
        scored(PATH, late)
    assert "--time-offset 1699999000.2500" in str(caught.value)
    for offset in ("auto", "1699999000.25"):
        summary = scored(PATH, late, time_offset=offset)
        assert summary["time_offset"] == pytest.approx(1_699_999_000.25, abs=1e-4)
        assert summary["ate_rmse"] < 1e-4


def test_the_automatic_offset_is_far_finer_than_a_slow_and_noisy_trajectory():
    estimate = noisy(changed(walk(8, 10), body=BODY, delay=-3.0437), 0, 0.0005)
    summary = scored(PATH, estimate, time_offset="auto", estimate_frame=BODY)
    assert summary["time_offset"] == pytest.approx(3.0437, abs=0.0003)


def test_an_offset_that_the_motion_cannot_tell_is_not_made_up():
    line = along(np.outer(np.arange(100), (0.1, 0, 0)))
    with pytest.raises(InputError, match=r"began together, pass --time-offset -50\.0"):
        scored(line, changed(line, delay=50))
    with pytest.raises(UnsolvableError, match="never changes"):
        scored(line, line, time_offset="auto")


def test_rows_without_times_pair_in_order_or_not_at_all(tmp_path):
    rows = kitti(tmp_path / "rows.txt", PATH)
    for sides in ((rows, PATH), (PATH, rows), (rows, numbered(PATH))):
        summary = scored(*sides)
        assert (summary["pairs"], summary["ate_max"]) == (600, pytest.approx(0, abs=1e-9))
    with pytest.raises(InputError, match="600 rows have no times"):
        scored(rows, part(PATH, np.s_[1:]))
    assert (
        "pair by row number"
        in scored(rows, kitti(tmp_path / "b.txt", part(PATH, np.s_[:500])))["warnings"][0]
    )


def test_the_body_frame_may_be_numbers_a_file_or_a_camera(tmp_path):
    numbers = " ".join(map(str, [*BODY[:3, 3], *poses.quaternion_from_rotation(BODY)]))
    np.save(tmp_path / "body.npy", BODY)
    np.savetxt(tmp_path / "body.txt", BODY, header="reference_from_body")
    rig = Rig((Camera("wide", Lens("equirect", (), (200, 100))), Camera("left", LENS, BODY)))
    estimate = changed(PATH, pose((1, 0, 0)), BODY, scale=3)
    for frame in (BODY, numbers, tmp_path / "body.npy", tmp_path / "body.txt", "left"):
        summary = scored(PATH, estimate, estimate_frame=frame, camera=rig, depth=2.0)
        assert summary["flow_auc"] == pytest.approx(100)
    assert summary["camera"]["model"] == "pinhole"


@pytest.mark.parametrize(
    "frame", ["1 2 3", "0 0 0 0 0 0 0", "0 0 0 1 1 1 1", "nan 0 0 0 0 0 1", "right", "", 2 * BODY]
)
def test_a_bad_body_frame_is_refused(frame):
    with pytest.raises(InputError, match="--estimate-frame"):
        scored(PATH, PATH, estimate_frame=frame)


def test_the_body_frame_comes_from_a_bag(tmp_path):
    reference = Trajectory(PATH.stamps, PATH.world_from_body, np.tile(1e-6 * np.eye(6), (600, 1, 1)))
    write_pose_bag(tmp_path / "bag", reference, [("p365_rig", "imu_link", BODY)])
    source, estimate = f"{tmp_path / 'bag'}:p365_world->p365_rig", changed(PATH, body=BODY)
    summary = scored(source, estimate, estimate_frame="imu_link", camera=LENS, depth=2.0)
    assert (summary["ate_max"], summary["estimate_frame"]["from"]) == (pytest.approx(0, abs=1e-9), "tf")
    assert summary["warning_codes"][0] == "camera_frame_assumed"
    summary = scored(source, f"{tmp_path / 'bag'}:p365_world->imu_link")
    assert (summary["ate_max"], summary["estimate_frame"]["from"]) == (pytest.approx(0, abs=1e-9), "tf")


def test_the_reference_takes_its_share_of_the_error():
    covariances = np.tile(np.diag([0.003**2] * 3 + [0.001**2] * 3), (600, 1, 1))
    reference = Trajectory(PATH.stamps, noisy(PATH, 0.003, 0.001).world_from_body, covariances)
    own = scored(reference, noisy(PATH, 0.006, 0.001, seed=1))["reference_error"]
    assert own["position_rms"] == pytest.approx(0.003 * 3**0.5)
    assert (own["ate_share"], own["rotation_share"]) == pytest.approx((20, 50), rel=0.1)
    perfect = scored(reference, PATH, camera=LENS, depth=2.0)
    assert perfect["reference_error"]["iof"] == pytest.approx(perfect["iof"], rel=0.1)
    arm = pose(move=(5, 0, 0))
    moved = scored(reference, changed(PATH, body=arm), estimate_frame=arm)
    assert moved["reference_error"]["position_rms"] == pytest.approx(moved["ate_rmse"], rel=0.05)
    unknown = Trajectory(PATH.stamps, PATH.world_from_body, 0 * covariances)
    assert scored(unknown, PATH)["reference_error"] is None


def test_a_gt_result_s_share_is_that_of_its_error_budget(tmp_path):
    names = [f"cov_{a}_{b}" for a, b in combinations_with_replacement(("x", "y", "z", "rx", "ry", "rz"), 2)]
    covariance = ",".join(map(str, 1e-8 * np.eye(6)[np.triu_indices(6)]))
    write_tum(tmp_path / "trajectory.txt", PATH)
    stamps = [
        line.split()[0] for line in (tmp_path / "trajectory.txt").read_text().splitlines()[-len(PATH) :]
    ]
    rows = [",".join(["stamp", *names]), *(f"{stamp},{covariance}" for stamp in stamps)]
    (tmp_path / "frames.csv").write_text("\n".join(rows))

    def own_error(estimate, align):
        return scored(tmp_path, estimate, align=align)["reference_error"]["position_rms"]

    assert own_error(PATH, "se3") == pytest.approx(3e-8**0.5)
    (tmp_path / "summary.json").write_text('{"error_budget": {"total": 0.005, "shape": 0.001}}')
    assert (own_error(PATH, "se3"), own_error(PATH, "sim3")) == pytest.approx((0.005, 0.001))
    assert own_error(PATH, "origin") > 0.005
    assert 0.001 < own_error(part(PATH, np.arange(40)), "se3") < 0.003


def test_a_2d_reference_is_scored_in_its_plane(tmp_path):
    np.savetxt(
        tmp_path / "plan.txt", np.column_stack([PATH.stamps - START, 1e9 * PATH.positions[:, :2]]) / 1e9
    )
    estimate = changed(PATH, delay=-START / 1e9, world=pose(move=(0.03, 0.04, 9)))
    summary = scored(tmp_path / "plan.txt", estimate, align="none", camera=LENS, depth=2.0)
    assert (summary["ate_rmse"], summary["rpe_rmse"]) == pytest.approx((0.05, 0), abs=1e-6)
    assert summary["rotation_mean_deg"] is None
    assert "flow_auc" not in summary


def test_warnings_reach_the_summary_with_logging_silenced(caplog):
    caplog.set_level("ERROR")
    summary = scored(part(PATH, np.s_[:4]), PATH)
    assert summary["warning_codes"][0] == "few_pairs" and not caplog.records
    assert len(summary["warnings"]) == len(summary["warning_codes"])
