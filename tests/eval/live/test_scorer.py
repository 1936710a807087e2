"""The live scorer against the offline one, without ROS."""

from pathlib import Path

import numpy as np
import pytest
import yaml

from p365_capture.rig import names
from p365_core.geometry import poses
from p365_core.geometry.stamps import SECOND
from p365_core.geometry.trajectory import Trajectory, write_tum
from p365_core.runtime.errors import InputError, UnsolvableError
from p365_core.sensors.lens import Lens
from p365_eval import evaluate
from p365_eval.inputs.rig_bags import DepthReservoir
from p365_eval.inputs.rig_frames import BodyResolver
from p365_eval.live.streams import PoseSample
from p365_eval.live.tf_frames import TfChain
from p365_eval.nodes.scorer import LiveScene, Scorer, finished_reference
from p365_eval.nodes.specs import PATH, PRESETS, REFERENCE, score_specs
from p365_gt.pipeline.results import names as gt
from support.scenes.eval_walks import FIGURES, MATRIX, estimate_of, rows_of, walk

LENS = Lens("pinhole", (500, 500, 319.5, 199.5), (640, 400))


@pytest.fixture
def make(tmp_path):
    def make(bodies=None, **more):
        (tmp_path / "camera.txt").write_text(MATRIX)
        scene = LiveScene(str(tmp_path / "camera.txt"), (640, 400), "3")
        scorer = Scorer(scene, bodies or BodyResolver(), tmp_path / "out", **more)
        scorer.load()
        return scorer

    return make


def _feed(scorer, reference=(), estimate=()):
    for row in reference:
        scorer.runs.add_reference(PoseSample(*row))
    for row in estimate:
        scorer.runs.add_estimate(PoseSample(*row))
    return scorer.update()


def _offline(truth, estimate, **more):
    return _figures(evaluate(truth, estimate, camera=LENS, depth=3.0, **more).summary)


def _figures(summary):
    return {name: summary[name] for name in FIGURES}


def _part(trajectory, rows):
    return Trajectory(trajectory.stamps[rows], trajectory.world_from_body[rows])


@pytest.mark.parametrize("lag", [-4, 0, 4])
def test_either_side_may_lag_and_stamps_need_not_coincide(make, lag):
    truth, estimate = walk(600), estimate_of(walk(240, rate=20, start=100 * SECOND + 7_000_000))
    ours, theirs, scorer = rows_of(truth), rows_of(estimate), make()
    theirs[100], theirs[103] = theirs[103], theirs[100]
    for tick in range(-4, 28):
        a, b = (slice(n * max(t, 0), n * max(t + 1, 0)) for n, t in ((25, tick), (10, tick + lag)))
        live = _feed(scorer, ours[a], theirs[b])
    offline = _offline(truth, estimate)
    assert live.figures == pytest.approx(offline, 1e-3)
    assert _figures(scorer.finish()) == pytest.approx(offline, 1e-9)


def test_a_long_run_is_estimated_closely_from_a_fixed_number_of_rows(make, monkeypatch):
    truth = walk(50_000, rate=200)
    estimate = estimate_of(truth, noise=0.04)
    ours, theirs, scorer = rows_of(truth), rows_of(estimate), make()
    read, convert, work = [], poses.from_values, []
    monkeypatch.setattr(poses, "from_values", lambda values: read.append(len(values)) or convert(values))
    for start, end in ((0, 9_900), (10_000, 49_900)):
        _feed(scorer, ours[start:end], theirs[start:end])
        while scorer.pairing.behind:
            scorer.update()
        read.clear()
        live = _feed(scorer, ours[end : end + 100], theirs[end : end + 100]).figures
        work.append(sum(read))
    assert work[1] < 1.1 * work[0]
    offline = _offline(truth, estimate)
    assert live["pairs"] == 50_000 and live["flow_auc"] == pytest.approx(offline["flow_auc"], abs=0.5)
    assert live == pytest.approx(offline, 0.03)


def test_null_frozen_and_absent_poses_are_lost(make):
    truth = walk(1000)
    estimate = estimate_of(truth)
    estimate.world_from_body[100:150], estimate.world_from_body[400:600] = (
        np.nan,
        estimate.world_from_body[399],
    )
    truth.world_from_body[700:710] = np.nan
    kept = np.r_[0:800, 900:1000]
    ours, theirs, scorer, said = rows_of(truth), rows_of(estimate), make(), []
    theirs[120] = theirs[120][0], [0.0] * 7
    for start in range(0, 1000, 25):
        live = _feed(
            scorer, ours[start : start + 25], [] if 800 <= start < 900 else theirs[start : start + 25]
        )
        said += scorer.remarks()
    assert said.count("the estimate has lost tracking") == 2 and sum("frozen" in text for text in said) == 8
    offline = _offline(truth, _part(estimate, kept))
    assert live.figures == pytest.approx(offline, 1e-3) and offline["pairs"] == 640
    assert _figures(scorer.finish()) == pytest.approx(offline)


def test_it_says_why_it_waits(make):
    scorer, still = make(), [(SECOND + k * 10**8, [1, 2, 3, 0, 0, 0, 1]) for k in range(20)]
    assert "a pose on the reference" in _feed(scorer).waiting
    assert "not zero" in _feed(scorer, still[:2], [(0, still[0][1])] * 3).waiting
    with pytest.raises(UnsolvableError, match="not zero"):
        scorer.finish()
    assert "overlap" in _feed(scorer, (), still[5:]).waiting
    assert "1 so far" in _feed(scorer, still[2:6]).waiting
    assert "waiting for motion" in _feed(scorer, still[6:]).waiting
    assert not scorer.output.exists()


@pytest.mark.parametrize(("last", "scored"), [(200, 3), (60, 2)])
@pytest.mark.parametrize("start", [0, 100 * SECOND])
def test_a_looping_bag_starts_new_runs_and_the_last_whole_one_is_kept(make, start, last, scored):
    truth, scorer = walk(200, start=start), make()
    laps = [estimate_of(truth, noise) for noise in (0.03, 0.02, 0.01)]
    ours = (rows_of(truth) * 3)[: 400 + last]
    theirs = [row for lap in laps for row in rows_of(lap)][: 400 + last]
    for tick in range(0, 650, 10):  # the estimate is 30 poses behind
        for row in ours[tick : tick + 10]:
            scorer.runs.add_reference(PoseSample(*row))
        for row in theirs[max(tick - 30, 0) : max(tick - 20, 0)]:
            scorer.runs.add_estimate(PoseSample(*row))
    assert scorer.update().figures["pairs"] == last and "run 3" in scorer.remarks()[0]
    summary = scorer.finish()
    assert _figures(summary) == pytest.approx(_offline(truth, laps[scored - 1]))
    assert f"This is run {scored}" in summary["warnings"][0]


def test_strays_start_no_run_and_are_counted(make):
    truth = walk(200)
    rows, scorer = rows_of(estimate_of(truth)), make()
    strays = [rows[20], rows[150], (0, rows[0][1]), (rows[151][0], [0, 0, 0, 0, 0, 0, 3])]
    assert _feed(scorer, rows_of(truth), rows[:150] + strays + rows[152:]).figures["pairs"] == 199
    assert scorer.runs.current.number == 1 and len(scorer.remarks()) == 3


@pytest.mark.parametrize("join", [False, True])
def test_a_reset_is_named_and_may_be_joined(make, join):
    truth = walk(500)
    true = truth.world_from_body
    parts = [poses.invert(true[a]) @ true[a:b] for a, b in ((0, 200), (200, 350), (350, 500))]
    estimate = Trajectory(truth.stamps, np.concatenate(parts))
    scorer = make(join_resets=join)
    live = _feed(scorer, rows_of(truth), rows_of(estimate)).figures
    summary = scorer.finish()
    assert "reset 2 times" in scorer.remarks()[0] and "reset 2 times" in summary["warnings"][0]
    if join:
        assert live["ate_rmse"] < 0.05
    else:
        assert _figures(summary) == pytest.approx(_offline(truth, estimate)) and live["ate_rmse"] > 0.3


def _restarted(truth, at, silent=0, start=None):
    """An estimate that starts again at row `at`, from the pose `start`, after `silent` rows."""
    true = truth.world_from_body
    after = (np.eye(4) if start is None else start) @ poses.invert(true[at]) @ true[at:]
    whole = Trajectory(truth.stamps, np.concatenate([poses.invert(true[0]) @ true[:at], after]))
    return _part(whole, np.r_[0 : at - silent, at : len(true)])


@pytest.mark.parametrize(
    ("silent", "start", "world"),
    [(60, [0] * 6, "map"), (0, [0, 0.6, 0, 0, 0, 0], "map"), (0, [1, 0, 1, 2, 0, 3], "map1")],
    ids=["after a silence", "tilted by gravity", "in a new map"],
)
def test_the_usual_resets_are_named_and_not_blamed_on_the_clock(make, silent, start, world):
    truth = walk(600, rate=20)
    estimate = _restarted(truth, 200, silent, poses.exp(start))
    rows = [(*row, None, "map" if row[0] < truth.stamps[200] else world) for row in rows_of(estimate)]
    summaries = []
    for join in (False, True):
        _feed(scorer := make(join_resets=join), rows_of(truth), rows)
        summaries.append(scorer.finish())
        assert "reset once, at 110.000 s" in summaries[-1]["warnings"][0]
    assert [each["kind"] for each in summaries[0]["diagnoses"]] == ["jump"]
    assert silent or summaries[1]["ate_rmse"] < 0.05  # nothing tells the motion during a silence


def test_the_status_names_a_jump_and_keeps_it(make):
    truth, scorer = walk(1500), make()
    estimate = estimate_of(truth, 0.002)
    estimate.world_from_body[300:, 0, 3] += 0.25  # at half the scale
    for rows in np.split(np.arange(1500), 10):
        _feed(scorer, rows_of(truth[rows]), rows_of(estimate[rows]))
    assert scorer.remarks() == ["the estimate jumped once, at 106.000 s, by 0.50 m"]


def test_a_silence_is_no_reset(make):
    truth, scorer = walk(600, rate=20), make()
    estimate = Trajectory(truth.stamps, poses.invert(truth.world_from_body[0]) @ truth.world_from_body)
    _feed(scorer, rows_of(truth), rows_of(_part(estimate, np.r_[0:140, 200:600])))
    assert not scorer.remarks() and not scorer.finish()["diagnoses"]


def test_a_jump_is_named_with_its_size():
    truth = walk(600, rate=20)
    estimate = estimate_of(truth, 0.002)
    estimate.world_from_body[300:, 0, 3] += 0.25  # at half the scale
    first = evaluate(truth, estimate).summary["diagnoses"][0]
    assert first["kind"] == "jump" and "0.5" in first["message"] and "115.000 s" in first["message"]


def test_a_reference_that_changes_its_world_gets_the_blame(make):
    truth, scorer = walk(90, rate=15), make()
    _feed(scorer, rows_of(_restarted(truth, 50, 10)), rows_of(estimate_of(truth, 0.002)))
    assert scorer.finish()["diagnoses"][0]["kind"] == "world_changed"


def test_old_stamps_that_are_sent_again_start_no_run(make):
    truth, scorer = walk(600, rate=20), make()
    rows = rows_of(estimate_of(truth))
    _feed(scorer, rows_of(truth), rows[:400] + rows[100:103] + rows[400:])
    assert scorer.runs.current.number == 1 and scorer.finish()["pairs"] == 600


def test_the_identity_while_lost_is_no_reset(make):
    truth = walk(300)
    estimate = Trajectory(truth.stamps, poses.invert(truth.world_from_body[0]) @ truth.world_from_body)
    estimate.world_from_body[100:150] = np.eye(4)
    scorer = make()
    assert _feed(scorer, rows_of(truth), rows_of(estimate)).figures["pairs"] == 250
    assert not scorer.remarks()


def test_frames_may_be_given_as_numbers(make):
    truth, body = walk(200), "0.1 0.2 0 0 0.6 0 0.8"
    moved = truth.world_from_body @ poses.from_values(np.array(body.split(), float))
    estimate = estimate_of(Trajectory(truth.stamps, moved))
    scorer = make(BodyResolver({"estimate": body, "camera": "reference"}))
    offline = _offline(truth, estimate, estimate_frame=body, camera_frame="reference")
    assert _feed(scorer, rows_of(truth), rows_of(estimate)).figures == pytest.approx(offline, 1e-6)
    assert _figures(scorer.finish()) == pytest.approx(offline)
    with pytest.raises(InputError, match="neither a pose"):
        make(BodyResolver({"estimate": "1 2 3"}))


def test_on_the_rig_a_body_must_be_fixed_to_it(make):
    links = {(names.RIG_FRAME, names.ZED_MOUNT_FRAME): np.eye(4)}
    bodies, truth = BodyResolver({}, lambda a, b: links.get((a, b))), walk(50)
    bodies.from_messages = {"reference": names.RIG_FRAME, "estimate": "base_link"}
    scorer = make(bodies)
    assert "base_link is not joined" in _feed(scorer, rows_of(truth), rows_of(truth)).waiting
    links[names.ZED_SINCE_5_1.left_frame, "base_link"] = np.eye(4)
    assert not scorer.update().waiting
    links[names.ZED_SINCE_5_1.left_frame, "base_link"] = poses.exp([0, 0, 0, 0.5, 0, 0])
    assert "base_link moves against" in scorer.update().waiting


def test_depth_stays_bounded_and_even_over_the_run():
    depths = DepthReservoir()
    for index in range(5000):
        depths.offer(index * SECOND // 10, lambda: np.array([1 + index / 5000, np.inf, np.nan, 0]))  # noqa: B023
    assert len(depths.values) <= 100 and depths.values.mean() == pytest.approx(1.5, abs=0.02)


def test_a_chain_waits_for_its_slower_link_and_an_inverted_link_is_turned():
    shift, chain, rows = poses.exp([0, 0, 0, 1, 0, 0]), TfChain("map", "lens"), []
    chain.add("base", "lens", shift, None)
    for tick in range(1, 11):
        rows += chain.add("odom", "base", shift, tick * 10**8)
        if tick in (3, 9):
            rows += chain.add("map", "odom", shift, tick * 10**8)
    assert [(row.stamp // 10**8, row.values[0]) for row in rows] == [(tick, 3) for tick in range(3, 10)]
    assert TfChain("odom", "base").add("base", "odom", shift, SECOND)[0].values[0] == -1


def test_presets_become_nodes_with_names_and_folders_of_their_own():
    specs = score_specs([*PRESETS, "zed=/other", "odom->base_link"], "out", align="se3")
    assert len({spec.name for spec in specs}) == len(specs) == len(PRESETS) + 3
    assert len({spec.parameters["output"] for spec in specs[:-1]}) == len(specs) - 1
    assert (
        specs[-3].parameters.items()
        >= {"estimate_topic": "/other", "estimate_frame": "zed_camera_link"}.items()
    )
    assert score_specs(["/slam"], "out")[0].name == "eval_node"
    for wrong in ([], ["orb"], ["zed", "zed"]):
        with pytest.raises(InputError):
            score_specs(wrong, "out")


def test_rviz_shows_the_topics_that_the_nodes_publish():
    view = yaml.safe_load((Path(__file__).parents[3] / "config" / "p365.rviz").read_text())[
        "Visualization Manager"
    ]
    shown = {
        each["Topic"]["Value"]: each["Class"].split("/")[1] for each in view["Displays"] if "Topic" in each
    }
    assert view["Global Options"]["Fixed Frame"] == gt.WORLD_FRAME and REFERENCE == gt.POSE
    assert shown == {
        gt.PATH: "Path",
        PATH: "Path",
        gt.POSE: "PoseWithCovariance",
        gt.MARKERS: "MarkerArray",
        gt.OVERLAY: "Image",
    }


def test_the_finished_reference_is_the_run_that_has_the_live_stamps(tmp_path):
    truth = walk(90)
    for name, rows in (("gt", slice(30)), ("gt.run2", slice(30, 60)), ("gt.run10", slice(60, 90))):
        (tmp_path / name).mkdir()
        write_tum(tmp_path / name / "trajectory.txt", _part(truth, rows))
        (tmp_path / name / "summary.json").write_text("{}")
    assert finished_reference(tmp_path / "gt", 0, truth.stamps[28:58]).source.endswith("gt.run2")
    with pytest.raises(UnsolvableError, match="no ground truth of this run"):
        finished_reference(tmp_path / "gt", 2**32, truth.stamps)
