"""Results in memory serve wherever their files do, and wrong types are named."""

import numpy as np
import pytest

from p365_capture import open_recording
from p365_core import Camera, InputError, Lens, Rig, load_rig
from p365_eval import evaluate
from p365_gt import ground_truth, load_map
from support.scenes.sites import floor_site, rows_of
from support.scenes.walks import noisy

SITE = floor_site(count=5, seconds=1.5)


@pytest.fixture(scope="module")
def solved(tmp_path_factory):
    folder, detections = tmp_path_factory.mktemp("api"), SITE.detect()
    poor = np.flatnonzero(detections.stamps == np.unique(detections.stamps)[10])
    seen = rows_of(detections, ~np.isin(np.arange(len(detections.stamps)), poor[1:]))  # one marker is left
    options = {"max_gap": 0, "max_sigma": 0.005, "camera": SITE.rig.cameras[0].lens}
    return folder, SITE.solve(folder, seen, output=folder / "gt", **options)


def test_a_ground_truth_scores_as_its_folder_does(solved):
    folder, result = solved
    estimate = noisy(result.trajectory.transformed(time_offset=0.01))
    direct, filed = (evaluate(each, estimate, depth=2.0).summary for each in (result, folder / "gt"))
    assert direct["reference"]["lost"] == filed["reference"]["lost"] == 1
    for key in ("pairs", "coverage", "ate_rmse", "flow_auc", "reference_error"):
        assert direct[key] == pytest.approx(filed[key], rel=1e-3)


def test_a_score_is_its_aligned_estimate(solved):
    result = solved[1]
    score = evaluate(result, noisy(result.trajectory).transformed(scale=3))
    again = evaluate(result, score, align="none")
    assert again.summary["ate_rmse"] == pytest.approx(score.summary["ate_rmse"])
    score.trajectory.save(solved[0] / "aligned.txt")
    assert evaluate(result, solved[0] / "aligned.txt").summary["warnings"] == []
    assert [row["position_error"] for row in score.records()] == score.position_errors.tolist()


def test_a_result_gives_its_map_and_its_stamps_to_the_next(solved):
    folder, result = solved
    wanted = result.trajectory[:4]
    again = SITE.run(folder / "detections.csv", saved_map=result, coplanar="all", stamps=wanted)
    assert again.summary["settings"]["coplanar"][0][:5] == [0, 1, 2, 3, 4]
    for old, new in zip(result.board_map.boards, again.board_map.boards, strict=True):
        assert np.allclose(old.world_from_board, new.world_from_board)
    assert [each.stamps.tolist() for each in again.sensors.values()] == [wanted.stamps.tolist()]


def test_results_show_themselves_briefly(solved):
    result = solved[1]
    score = evaluate(result, noisy(result.trajectory))
    rig = Rig([Camera("<b>", Lens("equirect"))])
    for each in (result, result.trajectory, result.board_map, result.board_map.boards[0], rig, score):
        assert len(repr(each)) < 160 and repr(each).startswith(f"<{type(each).__name__}: ")
        assert each._repr_html_().startswith("<table>") and "<b>" not in each._repr_html_()
    assert f"ATE {score.summary['ate_rmse']:.3g} m" in repr(score)


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (
            lambda: evaluate("a", "b", rpe_delta=1.0),
            "evaluate, rpe_delta: 1.0 is of the wrong type. Give text",
        ),
        (lambda: evaluate(np.eye(4), "b"), "reference: this ndarray"),
        (lambda: evaluate("a", "b", camera=np.eye(3)), "a path or a Lens or a Rig"),
        (lambda: evaluate("a", "b", image_size="640x480"), "a list of 2"),
        (lambda: evaluate("a", "b", image_size=(1, 2, 3)), "a list of 2"),
        (lambda: evaluate("a", "b", depth=True), "depth: True"),
        (lambda: evaluate("a", "b", align_first=2.5), "a whole number"),
        (lambda: evaluate("a", "b", join_resets="no"), "True or False"),
        (lambda: ground_truth("a", boards="b", use="cam0"), r"a list \(each text\)"),
        (lambda: ground_truth("a", boards="b", coplanar=[0, 1]), "coplanar"),
        (lambda: open_recording(None), "path: None"),
        (lambda: load_rig(3), "source: 3"),
        (lambda: load_map({}), "this dict"),
        (lambda: Lens("pinhole", 500), "parameters: 500"),
        (lambda: Rig([Lens("equirect")]), "each a Camera"),
    ],
)
def test_a_wrong_type_is_named(misuse, message):
    with pytest.raises(InputError, match=message):
        misuse()
