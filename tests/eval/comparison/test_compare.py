"""Finding and scoring repeated runs, from the command and from Python, and the manual's worked example."""

import csv
import json
import re
import shlex
import shutil
import subprocess
import tracemalloc

import pytest

from p365_core import InputError, UnsolvableError
from p365_eval import compare, evaluate
from p365_eval.comparison import tables
from p365_eval.inputs.options import parse_systems
from p365_eval.inputs.runs import expected_runs, find_runs
from support import CHECKOUT
from support.manual import section
from support.report_pages import Page
from support.scenes.walks import changed, noisy, part, pose, saved, walk

PATH = walk(10, 10)
EXAMPLE = CHECKOUT / "docs/example"


def compile_latex(folder, *arguments):
    if not shutil.which("pdflatex"):
        pytest.skip("pdflatex is not on PATH")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", *map(str, arguments)]
    done = subprocess.run(command, cwd=folder, capture_output=True, errors="replace", check=False)
    assert done.returncode == 0, done.stdout
    assert "Overfull" not in done.stdout


def test_the_worked_example_gives_its_table_and_four_figures(p365, tmp_path, monkeypatch):
    text, paper = section(CHECKOUT / "docs/comparing.md", "From runs to a paper"), tmp_path / "paper"
    lines = re.search(r"```sh\n(.*?)```", text, re.DOTALL)[1].replace("\\\n", "").splitlines()
    scoring, compiling = ([word.replace("~/paper", str(paper)) for word in shlex.split(s)] for s in lines)
    monkeypatch.chdir(EXAMPLE)
    done = p365(*scoring[1:])
    assert done.stdout.partition("\n\n")[0] in text
    assert re.findall("warning: ((?:mono|stereo|vio).*?):", done.stderr) == ["mono, office, 3"]
    for name in ("hall-paths", "office-errors", "hall-drift", "runs"):
        assert re.search(rb"/MediaBox \[ 0 0 252 ", (paper / f"figures/{name}.pdf").read_bytes())
        assert (paper / f"figures/{name}.png").is_file()
    page = Page(paper / "report.html")
    assert "it covers only 37.5 %" in page.text and len(page.charts) == 4
    runs = list(csv.DictReader((paper / "runs.csv").read_text().splitlines()))
    alone = evaluate("truth/hall.txt", "runs/stereo/hall/2.txt").summary
    assert (len(runs), float(runs[4]["ate_rmse"])) == (18, alone["ate_rmse"])

    compile_latex(paper, *compiling[1:])
    body = r"\noindent\input{tables/ate_rmse}\par\noindent\includegraphics{figures/hall-paths}"
    start = r"\documentclass{article}\usepackage{graphicx}\begin{document}"
    (paper / "paper.tex").write_text(rf"{start}{body}\end{{document}}")
    compile_latex(paper, "paper.tex")


def test_tables_of_any_names_and_size_compile(tmp_path):
    names = ["[a]_b&c%", "*x#$^~\\{", "é ñ Ł ß", "α→中ð😀", *(f"system number {n}" for n in range(6))]  # noqa: RUF001
    summary = compare(PATH, {name: [noisy(PATH, seed=n), PATH] for n, name in enumerate(names)}).summary
    results = [each | {"sequence": f"take_{n}"} for n in range(50) for each in summary["results"]]
    large = tables.leading_tables(summary | {"results": results})
    (tmp_path / "all.tex").write_text(tables.latex_document([tables.overview(summary), *large]), "utf-8")
    compile_latex(tmp_path, "all.tex")


def layout(folder, *names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).touch()


def found(folder, reference, *estimates):
    table = find_runs(folder / reference, [folder / each for each in estimates])
    names = {m: {s: list(runs) for s, runs in each.items()} for m, each in table.estimates.items()}
    return names, expected_runs({method: each.values() for method, each in names.items()}, {})


def test_runs_are_found_in_the_usual_layouts(tmp_path):
    layout(tmp_path, "truth/a.txt", "truth/b.txt", "runs/lone/a.txt", "runs/lone/b/estimate.txt")
    layout(tmp_path, *(f"runs/flat/a/{n}.txt" for n in ("10", "2", "2_times", "groundtruth", ".hidden")))
    layout(tmp_path, *(f"runs/deep/b/try{n}/trajectory.txt" for n in range(3)), "runs/dead/a/crash.log")
    names, expected = found(tmp_path, "truth", "runs")
    assert names == {
        "dead": {"a": []},
        "deep": {"b": ["try0", "try1", "try2"]},
        "flat": {"a": ["2", "10"]},
        "lone": {"a": [""], "b": [""]},
    }
    assert expected == {"dead": 3, "deep": 3, "flat": 3, "lone": 1}
    assert found(tmp_path, "truth/a.txt", "runs/flat")[0] == {"flat": {"a": ["2", "10"]}}
    assert found(tmp_path, "truth/a.txt", "runs/deep/b")[0] == {"b": {"a": ["try0", "try1", "try2"]}}


def test_each_system_has_its_own_alignment_frame_and_clock():
    body = pose((0.3, 0, 1), (0.1, 0, 0))
    estimates = {"mono": changed(PATH, scale=0.3), "vio": changed(PATH, pose((0, 0, 1)), body, delay=0.2)}
    systems = {
        "mono": {"align": "sim3"},
        "vio": {"align": "yaw", "estimate_frame": body, "time_offset": -0.2},
    }
    comparison = compare(
        PATH, estimates | {"stereo": changed(PATH, scale=1.06)}, align="se3", systems=systems
    )
    errors = [row["ate_rmse"] for row in comparison.records()]
    assert errors[:2] == pytest.approx([0, 0], abs=1e-9) and errors[2] > 0.03
    assert all(label in str(comparison) for label in ("mono (sim3)", "vio (yaw)", "stereo (se3)"))


def test_missing_and_broken_runs_fail_and_a_wrong_setup_stops(tmp_path):
    good, late = noisy(PATH), changed(PATH, delay=1e4)
    estimates = {"a": [good, late, part(PATH, [0, 1]), tmp_path / "absent.txt"], "b": [good], "c": good}
    comparison = compare(PATH, estimates, systems={"c": {"runs": 2}})
    assert [(row["succeeded"], row["runs"]) for row in comparison.records()] == [(1, 4), (1, 4), (1, 2)]
    assert repr(comparison) == "<Comparison of 3 methods on 1 sequence: 3 of 10 runs succeeded>"
    assert comparison.scores() == dict.fromkeys("abc") and "failed" in comparison._repr_html_()
    with pytest.raises(InputError, match="overlap"):
        compare(PATH, {"a": good, "b": [late, late]})
    with pytest.raises(InputError, match="no such file"):
        compare(PATH, {"a": good, "b": tmp_path / "absent.txt"})
    with pytest.raises(UnsolvableError, match="no estimate could be scored"):
        compare(PATH, {"a": [part(PATH, [0, 1])]})


def test_records_and_scores_are_those_of_the_runs(tmp_path):
    runs = [noisy(PATH, metres) for metres in (0.03, 0.01, 0.02)]
    comparison = compare({"x": PATH, "y": PATH}, {"<b>": {"x": runs, "y": runs[:2]}}, output=tmp_path)
    alone = [evaluate(PATH, run).summary["ate_rmse"] for run in runs]
    assert [row["ate_rmse"] for row in comparison.records("run")] == [*alone, *alone[:2], None]
    assert [row["ate_rmse"] for row in comparison.records()] == [alone[2], alone[0]]
    assert comparison.records("method")[0]["success_rate"] == pytest.approx(500 / 6)
    assert comparison.scores("x")["<b>"].summary["ate_rmse"] == alone[2]
    assert json.loads((tmp_path / "score.json").read_text()) == comparison.summary
    assert "<b>" not in comparison._repr_html_()
    with pytest.raises(InputError, match="Name one of x, y"):
        comparison.scores()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"systems": {"b": {}}}, "no method 'b'"),
        ({"systems": {"a": {"protocol": "evo"}}}, "no option 'protocol'"),
        ({"systems": {"a": "se3"}}, "not a dict"),
        ({"systems": {"a": {"align": "yes"}}}, "not known"),
        ({"systems": {"a": {"runs": "two"}}}, "no number of runs"),
        ({"runs": 0}, "no number of runs"),
        ({"min_coverage": float("nan")}, "no percentage"),
        ({"rpe_delta": 1.0}, "wrong type"),
        ({"algin": "se3"}, "no option 'algin'"),
        ({"estimates": [PATH]}, "by name"),
        ({"estimates": {}}, "empty"),
        ({"estimates": {"a": 3}}, "wrong type"),
        ({"reference": {"../a": PATH}}, "a folder's name"),
        ({"reference": 3}, "wrong type"),
    ],
)
def test_a_bad_argument_is_named(arguments, message):
    with pytest.raises(InputError, match=message):
        compare(**{"reference": PATH, "estimates": {"a": PATH}} | arguments)


def test_a_system_is_parsed():
    texts = ["bag:/odom:align=se3, estimate-frame=1,0,0,0,0,0,1,runs=2", "b:join-resets=true"]
    assert parse_systems(texts) == {
        "bag:/odom": {"align": "se3", "estimate_frame": "1,0,0,0,0,0,1", "runs": 2},
        "b": {"join_resets": True},
    }
    with pytest.raises(InputError, match="Write it like"):
        parse_systems(["vio=se3"])


def test_no_run_is_kept_in_memory(tmp_path):
    """A run's poses take 128 kB here, and its score four times that."""
    file = saved(tmp_path / "run.txt", noisy(long := walk(50, 20)))

    def peak(sequences):
        tracemalloc.start()
        names = [str(number) for number in range(sequences)]
        compare(dict.fromkeys(names, long), {"a": {name: [file] * 2 for name in names}})
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    peak(1)
    assert peak(5) - peak(2) < 128_000


def test_the_keyframes_of_a_real_run_do_not_win(data):
    files = [
        data / "trajectories" / f"freiburg1_xyz-{n}.txt" for n in ("groundtruth", "rgbdslam", "ORB_kf_mono")
    ]
    whole, keyframes = compare(files[0], files[1:]).records()
    assert keyframes["ate_rmse"] < whole["ate_rmse"] and "ate_rmse" in whole["best_in"]
    assert (keyframes["status"], keyframes["best_in"]) == ("partial", [])
