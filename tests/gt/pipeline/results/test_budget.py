"""The stated error holds on takes with random flaws, and the terminal and the report explain it."""

import json

import pytest

from p365_capture.simulation.dataset import SimulationOptions, simulate
from p365_gt.commands.gt import gt
from p365_gt.pipeline.results.report.budget import advice
from support.flawed_takes import solve_flawed_take
from support.report_pages import Page


@pytest.mark.parametrize("seed", [0, 39])  # in the second, a wrong lens resembles a sideways readout
def test_the_stated_error_holds_on_a_take_with_random_flaws(tmp_path, seed):
    take = solve_flawed_take(tmp_path, seed)
    assert take.ratio("total") < 2 and 0.33 < take.ratio("shape") < 2 and take.shape < 0.0005


def test_the_terminal_and_the_report_lead_with_the_total_and_name_what_changed(tmp_path, capsys):
    options = SimulationOptions(
        "pinhole", duration=4, fps=5, count=4, detections=True, flaws="bend=0.004,scale=-0.03"
    )
    recording, boards = simulate(tmp_path / "in", options), tmp_path / "measured.yaml"
    boards.write_text(
        "boards: [{kind: grid, dictionary: DICT_4X4_1000, cols: 4, rows: 5, marker_size: 0.045, gap: 0.007, "
        f"count: 4, measured_width: {0.97 * 0.201}, measured_height: {0.97 * 0.253}, measured_sigma: 0.003}}]"
    )
    gt(recording, boards, tmp_path / "gt", camera=str(tmp_path / "in" / "camera.yaml"))
    summary = json.loads((tmp_path / "gt" / "summary.json").read_text())
    lines, top = capsys.readouterr().out.splitlines(), Page(tmp_path / "gt" / "report.html").text
    top, total = top.partition("Trajectory and boards")[0], lines[0].split()[1]
    assert float(total) == pytest.approx(1000 * summary["error_budget"]["total"], rel=0.05)
    assert lines[1].split()[:3] == ["From", "print", "scale"] and f"Expected error|{total} mm" in top
    assert top.index("Expected error") < top.index("Print scale") < top.index("Noise")
    for text in (top, "\n".join(lines)):
        assert "Tape-measure a few long distances" in text and "bent by up to" in text


@pytest.mark.parametrize(
    ("largest", "settings", "remedy"),
    [
        ("print_scale", {}, "measured_width"),
        ("print_scale", {"saved_map": "map.yaml"}, "saved map"),
        ("lens", {"hold": ["warp"]}, "calibrate intrinsics"),
        ("lens", {"hold": ["rig,lens"]}, "out of --hold"),
        ("board_shape", {"hold": ["all"]}, "out of --hold"),
        ("readout", {"readout": 0.0}, "leave out --readout"),
    ],
)
def test_the_advice_is_for_the_largest_term_and_is_not_what_was_already_done(largest, settings, remedy):
    summary = {
        "error_budget": {"terms": {"noise": 0.003, largest: 0.012, "persistent": 0.004}},
        "settings": {"saved_map": None, "hold": [], "readout": None} | settings,
        "print_measured": False,
    }
    assert remedy in advice(summary) and advice(summary).endswith("leave 5.0 mm.")
