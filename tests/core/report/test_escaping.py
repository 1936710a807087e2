"""Names from users' files stay text. test_page.py covers the blocks and charts of a page."""

import csv
import io
import re
from pathlib import Path

import numpy as np
import pytest

from p365_core.formats.detections import read_detections, write_detections
from p365_core.targets.aruco import Detections
from p365_eval.comparison import tables
from p365_eval.comparison.statistics import ATE, result_of, run_entry, summarise

FORMULAS = ["=1+1", "+A1", "-A1", "@SUM(A1)", " \t=1+1", "a;=1+1", 'a;"=1+1', "a\t=1", "a\r=1", "a,=1"]


def comparison(name):
    scored = {"ate_rmse": 0.5, "coverage": 100, "rpe_delta": "1 s", "alignment": {"kind": "se3"}}
    results = [
        result_of(name, method, [run_entry(name, each, 80)], each, {})
        for method, each in ((name, scored), (f"{name}2", {"error": name}))
    ]
    return summarise("default", results, 80)


def formulas(text, delimiter):
    rows = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter)
    return [cell for row in rows for cell in row if re.match(r"\s*[-=+@]", cell)]


@pytest.mark.parametrize("name", FORMULAS)
def test_no_cell_of_a_comparison_is_a_formula_in_any_locale(name):
    text = tables.overview_csv(comparison(name)) + tables.by_sequence_csv(comparison(name), ATE)
    assert not formulas(text, ",") + formulas(text, ";") + formulas(text, "\t")


@pytest.mark.parametrize("name", ["=1+1", "-x", "a;@b", "'=1", "'plain"])
def test_a_camera_is_no_formula_and_keeps_its_name(tmp_path, name):
    one = np.zeros(1, int)
    write_detections(tmp_path / "a.csv", Detections(one, one, one, np.ones((1, 4, 2)), (name,)))
    assert not formulas((tmp_path / "a.csv").read_text(), ",")
    assert read_detections(tmp_path / "a.csv").camera_names == (name,)


def test_latex_gets_no_command_from_a_name():
    row = tables.latex(tables.overview(comparison("*[\\input{a}\n^^5c & 5% #1 $_~"))).splitlines()[5]
    assert row.split(" & ")[0] == (
        r"{*}{[}\textbackslash{}input\{a\} \textasciicircum{}\textasciicircum{}5c "
        r"\& 5\% \#1 \$\_\textasciitilde{}"
    )


def test_markdown_gets_no_tag_link_or_column_from_a_name():
    assert r"| \<img> \[a](b) \| c |" in tables.markdown(tables.overview(comparison("<img> [a](b)\n| c")))
    assert r"| \~\~x\~\~ \&amp; \$a\$ |" in tables.markdown(tables.overview(comparison("~~x~~ &amp; $a$")))


def test_no_report_makes_markup_except_through_the_blocks_that_escape():
    source = Path(__file__).parents[3] / "src"
    makers = {
        path.name
        for path in source.rglob("*.py")
        if re.search(r"\bHtml\(|\.markup\b", path.read_text("utf-8"))
    }
    assert makers == {"blocks.py", "charts.py"}
