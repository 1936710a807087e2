"""Medians that count failures, and what is ranked. The runs are made up."""

import pytest

from p365_eval.comparison import tables
from p365_eval.comparison.statistics import ATE, median_run, result_of, run_entry, summarise

FAILED = {"error": "it crashed."}


def run(ate, coverage=100, **more):
    fields = {
        "alignment": {"kind": "sim3"},
        "rpe_delta": "1s",
        "rpe_rmse": ate,
        "rotation_mean_deg": 99 * ate,
    }
    return {"ate_rmse": ate, "coverage": coverage, **fields, **more}


def result(method, runs, sequence="a", system=None):
    summaries = {str(n): run(each) if isinstance(each, float) else each for n, each in enumerate(runs)}
    entries = [run_entry(name, each, 80) for name, each in summaries.items()]
    return result_of(sequence, method, entries, summaries[median_run(entries)["run"]], system or {})


def compared(**methods):
    return summarise("default", [result(name, runs) for name, runs in methods.items()], 80)


def bold(comparison, key="ate_rmse", rows="medians"):
    return "".join(row["method"] for row in comparison[rows] if key in row["best_in"])


@pytest.mark.parametrize(
    ("runs", "median", "low", "high", "status", "rate"),
    [
        ([0.3, 0.1, 0.2], 0.2, 0.1, 0.3, "ok", 100),
        ([0.4, 0.1, 0.2, 0.3], 0.25, 0.1, 0.4, "ok", 100),
        ([0.1, FAILED, 0.2], 0.2, 0.1, 0.2, "ok", 200 / 3),
        ([0.1, run(0.001, 20), 0.2], 0.2, 0.1, 0.2, "ok", 200 / 3),
        ([0.1, FAILED], None, 0.1, 0.1, "failed", 50),
        ([0.1, FAILED, FAILED], None, 0.1, 0.1, "failed", 100 / 3),
        ([run(0.01, 79.9)], 0.01, 0.01, 0.01, "partial", 0),
    ],
)
def test_a_failure_pushes_the_median_up(runs, median, low, high, status, rate):
    [row] = compared(a=runs)["medians"]
    found = [row[key] for key in ("ate_rmse", "ate_rmse_min", "ate_rmse_max", "status", "success_rate")]
    assert found == pytest.approx([median, low, high, status, rate])


@pytest.mark.parametrize(
    ("methods", "expected"),
    [
        ({"a": [0.1], "b": [0.2]}, "a"),
        ({"a": [0.1]}, ""),
        ({"a": [0.10001], "b": [0.10002]}, ""),  # the same as printed
        ({"a": [0.1, 0.1, 0.21], "b": [0.2, 0.3, 0.3]}, ""),
        ({"a": [0.1, 0.1, 0.21], "b": [0.2, 0.3, 0.3], "c": [0.4] * 3}, "ab"),
        ({"a": [0.1, 0.2], "b": [0.15, 0.5], "c": [0.4, 0.6]}, ""),  # b cannot be told from either
        ({"a": [run(0.01, 22)], "b": [0.2]}, "b"),
        ({"a": [run(0.01, 22)], "b": [run(0.2, 50)]}, ""),
        ({"a": [0.1, 0.1, FAILED], "b": [0.2] * 3}, "b"),
        ({"a": [run(0.1, reference_error={"position_rms": 0.02})], "b": [0.11]}, ""),
        ({"a": [run(0.1, reference_error={"position_rms": 0.02})], "b": [0.13]}, "a"),
    ],
)
def test_only_a_clear_lead_is_bold(methods, expected):
    assert bold(compared(**methods)) == expected


def test_a_hidden_scale_error_is_shown_and_does_not_win():
    off, right = run(0.0048, scale=0.943, ate_rigid_rmse=0.043), run(0.0049, scale=1, ate_rigid_rmse=0.0058)
    comparison = compared(a=[off], b=[right])
    assert [bold(comparison, key) for key in ("ate_rmse", "rpe_rmse", "rotation_mean_deg")] == ["b", "", "a"]
    assert "0.0048‡ (scale 0.943, rigid 0.0430)" in tables.markdown(tables.by_sequence(comparison, ATE))
    assert bold(compared(a=[off], b=[0.1])) == "a"  # even its rigid figure is better
    assert bold(compared(a=[off], b=[run(0.01, scale=3, ate_rigid_rmse=0.02)])) == "a"  # two lone cameras
    declared = summarise("default", [result("a", [off], system={"align": "sim3"}), result("b", [right])], 80)
    assert (bold(declared), declared["medians"][0]["hides_scale"]) == ("a", False)


def test_unlike_figures_are_not_ranked():
    comparison = compared(a=[run(0.1, rpe_delta="1f")], b=[0.2])
    assert (bold(comparison), bold(comparison, "rpe_rmse")) == ("a", "")
    uneven = summarise("default", [result("a", [0.1]), result("b", [0.2]), result("b", [0.9], "hard")], 80)
    assert bold(uneven, rows="means") == ""
    assert "hard" in tables.markdown(tables.by_sequence(uneven, ATE))


def test_a_mean_keeps_the_failures():
    results = [result("a", [0.1]), result("b", [0.2]), result("a", [FAILED], "2"), result("b", [0.4], "2")]
    first, second = summarise("default", results, 80)["means"]
    assert (first["ate_rmse"], first["coverage"], first["success_rate"], first["best_in"]) == (
        None,
        50,
        50,
        [],
    )
    assert second["ate_rmse"] == pytest.approx(0.3) and "ate_rmse" in second["best_in"]


@pytest.mark.parametrize(("count", "header"), [(6, "Method"), (7, "Sequence")])
def test_many_sequences_go_down_the_page(count, header):
    results = [result(method, [0.1], str(number)) for number in range(count) for method in "ab"]
    table = tables.by_sequence(summarise("default", results, 80), ATE)
    assert table.header[0] == header and {len(row) for row in table.rows} == {len(table.header)}
