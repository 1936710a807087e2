"""KITTI's drift, several spans of RPE, a time range, and alignment on yaw or on the first poses."""

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

from p365_core import InputError, Trajectory, UnsolvableError
from p365_eval import evaluate
from support.scenes.walks import along, changed, noisy, part, pose, walk, with_poses

PATH = walk()
ESTIMATE = changed(noisy(PATH), pose((0, 0, 2), (1, 2, 3)))
ROAD = along(np.arange(1200)[:, None] * [0.75, 0, 0])


def scored(reference, estimate, **more):
    return evaluate(reference, estimate, **more).summary


def test_kitti_00_has_the_published_drift(data):
    folder = data / "trajectories"
    summary = scored(folder / "KITTI_00_gt.txt", folder / "KITTI_00_ORB.txt", protocol="kitti")
    assert summary["translation_percent"] == pytest.approx(0.6997, abs=5e-5)
    assert summary["rotation_deg_per_100m"] == pytest.approx(0.2533, abs=5e-5)


@pytest.mark.parametrize(
    ("align", "first", "ate"),
    [
        ("yaw", None, 0.091869237),
        ("yaw", 1, 0.141480330),
        ("yaw", 200, 0.128915103),
        ("sim3", 200, 0.123483371),
    ],
)
def test_alignments_agree_with_rpg_trajectory_evaluation(data, align, first, ate):
    files = (data / "trajectories" / name for name in ("V102_groundtruth.csv", "V102.txt"))
    assert scored(*files, align=align, align_first=first)["ate_rmse"] == pytest.approx(ate, abs=1e-9)


def test_several_spans_agree_with_evo(data):
    files = (data / f"trajectories/KITTI_00_{name}.txt" for name in ("gt", "ORB"))
    spans = scored(*files, protocol="evo", rpe_delta="10m,50m,100m,400m,10f")["rpe_spans"]
    expected = [0.236763, 0.740563, 1.193976, 3.793199, 0.194008]
    assert [span["rmse"] for span in spans] == pytest.approx(expected, abs=1e-6)


def test_kitti_drift_of_a_scale_error():
    summary = scored(ROAD, changed(ROAD, pose((1, 2, 3)), scale=1.02), protocol="kitti")
    first = summary["kitti"]["by_length"][0]
    # 134 steps are the first to exceed 100 m, and they fit after the starts 0, 10, ... 1060.
    assert (first["length"], first["segments"]) == (100, 107)
    assert first["translation_percent"] == pytest.approx(0.02 * 134 * 0.75)
    assert summary["translation_percent"] == pytest.approx(2, abs=0.01)
    fitted = scored(ROAD, changed(ROAD, scale=1.02), protocol="kitti", align="sim3")
    assert fitted["translation_percent"] == pytest.approx(0, abs=1e-9)


def test_a_kitti_segment_never_ends_across_a_gap():
    estimate = part(changed(ROAD, scale=1.02), np.r_[:300, 600:1200])
    assert scored(ROAD, estimate, protocol="kitti")["translation_percent"] == pytest.approx(2, abs=0.01)


def test_a_short_path_has_no_kitti_drift():
    summary = scored(PATH, ESTIMATE, protocol="kitti")
    assert summary["translation_percent"] is None and summary["warning_codes"] == ["no_rpe"]


def test_each_span_is_as_if_asked_for_alone():
    summary = scored(PATH, ESTIMATE, rpe_delta="2s, 1m,5f,2s")
    assert [span["delta"] for span in summary["rpe_spans"]] == ["2s", "1m", "5f"]
    assert summary["rpe_rmse"] == summary["rpe_spans"][0]["rmse"]
    assert scored(PATH, ESTIMATE, rpe_delta=["2s", "1m", "5f"])["rpe_spans"] == summary["rpe_spans"]
    for span in summary["rpe_spans"]:
        alone = scored(PATH, ESTIMATE, rpe_delta=span["delta"])
        assert span == {key: alone[f"rpe_{key}"] for key in span}


def test_yaw_alignment_finds_the_least_error_and_forgives_no_tilt():
    tilted = changed(ESTIMATE, pose((0.05, 0, 0)))

    def error(yaw):
        offsets = changed(tilted, pose((0, 0, yaw))).positions - PATH.positions
        return np.sqrt(offsets.var(0).sum())

    summary = scored(PATH, tilted, align="yaw")
    assert summary["ate_rmse"] == pytest.approx(minimize_scalar(error, bounds=(-3, 0)).fun)
    assert summary["rotation_mean_deg"] == pytest.approx(np.degrees(0.05), rel=0.05)
    assert summary["warning_codes"] == []
    sideways = changed(ESTIMATE, pose((np.pi / 2, 0, 0)))
    assert scored(PATH, sideways, align="yaw")["warning_codes"] == ["worlds_not_level"]


@pytest.mark.parametrize(("align", "count"), [("yaw", 1), ("yaw", 100), ("se3", 1), ("sim3", 100)])
def test_alignment_on_the_first_poses_leaves_the_drift_to_the_rest(align, count):
    drifted = with_poses(PATH, slice(100, None), pose(move=(0.3, 0, 0)) @ PATH.world_from_body[100:])
    score = evaluate(PATH, changed(drifted, pose((0, 0, 2), (1, 2, 3))), align=align, align_first=count)
    assert score.position_errors == pytest.approx(np.repeat([0, 0.3], [100, 500]), abs=1e-9)
    assert score.summary["alignment"]["first"] == count and score.summary["warning_codes"] == []


def test_first_poses_that_stand_still_are_pointed_out():
    waiting = with_poses(PATH, slice(50), PATH.world_from_body[50])
    summary = scored(waiting, noisy(waiting), align="se3", align_first=40)
    assert summary["warning_codes"] == ["alignment_undetermined"]
    with pytest.raises(UnsolvableError, match="Raise --align-first"):
        scored(waiting, noisy(waiting), align_first=40)


@pytest.mark.parametrize(
    ("given", "rows"), [("5:10", slice(150, 301)), (":10", slice(301)), ((5, None), slice(150, None))]
)
def test_a_time_range_scores_as_the_cut_files_would(given, rows):
    late = Trajectory(ESTIMATE.stamps + 7 * 10**9, ESTIMATE.world_from_body)
    ranged = scored(PATH, late, time_range=given, time_offset=-7)
    cut = scored(part(PATH, rows), part(late, rows), time_offset=-7)
    assert ranged["coverage"] == 100 and ranged | {"time_range": None} == cut


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"time_range": "10"}, "not a range"),
        ({"time_range": "9:3"}, "not a range"),
        ({"time_range": "nan:"}, "not a range"),
        ({"time_range": (1, 2, 3)}, "not a range"),
        ({"time_range": "1700000003:"}, "lasts only"),
        ({"rpe_delta": "1s,"}, "not a span"),
        ({"align_first": 0}, "too few"),
        ({"align_first": 9, "align": "none"}, "fits nothing"),
    ],
)
def test_a_wrong_option_is_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        evaluate(PATH, ESTIMATE, **options)
