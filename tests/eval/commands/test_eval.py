import csv
import json
import subprocess
import sys

import numpy as np
import pytest

from p365_core.formats.trajectories import read_trajectory
from p365_core.runtime.output import MANIFEST
from p365_eval import evaluate
from p365_eval.comparison import tables
from p365_eval.inputs.options import PROTOCOLS
from p365_eval.report.text import describe
from support.report_pages import Page, in_browser
from support.scenes.walks import changed, noisy, part, pose, saved, walk, with_poses

PATH = walk()
ESTIMATE = part(changed(noisy(PATH), pose((0, 0, 1))), np.r_[0:200, 320:600])


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("eval")
    (folder / "camera.txt").write_text("800 0 639.5\n0 800 359.5\n0 0 1\n")
    return saved(folder / "truth.txt", PATH), saved(folder / "slam.txt", ESTIMATE), folder / "camera.txt"


@pytest.fixture(scope="module")
def result(p365, files, tmp_path_factory):
    folder = tmp_path_factory.mktemp("result") / "out"
    flags = "--camera", files[2], "--image-size", "1280x720", "--depth", "2.5", "--json", "-o", folder
    return json.loads(p365("eval", *files[:2], *flags).stdout), folder


def test_json_has_the_promised_fields_and_is_the_librarys(result, files):
    summary, folder = result
    promised = "pairs scale ate_rmse ate_mean rotation_mean_deg rpe_rmse coverage iof flow_auc composite"
    in_memory = evaluate(
        PATH, ESTIMATE, camera=files[2], image_size=(1280, 720), depth=np.array([2.5])
    ).summary
    assert [summary[key] for key in promised.split()] == pytest.approx(
        [in_memory[key] for key in promised.split()], rel=1e-5
    )
    assert (summary["format"], summary["pairs"], summary["coverage"]) == (1, 480, pytest.approx(80))
    assert summary["composite"] == pytest.approx(2 / (1 / summary["flow_auc"] + 1 / 80))
    assert json.loads((folder / "score.json").read_text()) == summary


def test_the_csv_has_each_pose_and_reads_back(result):
    summary, folder = result
    table = np.genfromtxt(folder / "poses.csv", delimiter=",", names=True)
    for column, key in (("position_error", "ate_mean"), ("flow_px", "iof"), ("flow_auc", "flow_auc")):
        assert table[column].mean() == pytest.approx(summary[key], abs=1e-6)
    aligned = read_trajectory(folder / "poses.csv").trajectory
    assert evaluate(PATH, aligned, align="none").summary["ate_rmse"] == pytest.approx(
        summary["ate_rmse"], abs=1e-6
    )


def test_the_report_is_whole_and_offline(result):
    summary, folder = result
    page = Page(folder / "report.html")
    for text in (
        "Trajectories",
        "Errors over time",
        "Across the image",
        "lost for",
        f"{summary['flow_auc']:.2f}",
    ):
        assert text in page.text
    assert all(address.startswith("data:") for address in page.addresses)
    curve = page.charts[3]["data"][0]
    assert np.mean(curve["y"]) == pytest.approx(summary["flow_auc"], abs=0.2)


def test_the_report_draws_in_a_browser(result, tmp_path):
    page, console = in_browser(result[1] / "report.html", tmp_path)
    assert len(page.of_class("js-plotly-plot")) == 5
    assert not console


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_every_protocol_is_described_and_reported(protocol, tmp_path):
    summary = evaluate(PATH, noisy(PATH), protocol=protocol, output=tmp_path).summary
    text = describe(summary)
    assert protocol in text
    assert summary["pairing"] in text
    assert "100.00 %" in Page(tmp_path / "report.html").text


def test_the_table_shows_a_diagnosis(p365, files, tmp_path):
    text = p365("eval", files[0], saved(tmp_path / "mm.txt", changed(ESTIMATE, scale=1000))).stdout
    for part_of_it in (
        "Coverage",
        "80.00 %",
        "Sim(3): scale 0.001",
        "m RMS after a rigid fit",
        "needs --camera and --depth",
        "millimetres",
    ):
        assert part_of_it in text


def test_two_text_files_load_no_heavy_library(files):
    script = (
        "import sys; from p365_eval.commands.eval import evaluate; evaluate(sys.argv[1], sys.argv[2:]);"
        "heavy = 'numba cv2 av h5py rosbags pydantic plotly scipy matplotlib'.split();"
        "print(set(heavy) & set(sys.modules))"
    )
    done = subprocess.run(
        [sys.executable, "-c", script, *files[:2]], capture_output=True, text=True, check=True
    )
    assert done.stdout.splitlines()[-1] == "set()"


@pytest.mark.parametrize(
    "flag",
    [
        ("--protocol", "kitty"),
        ("--align", "yes"),
        ("--image-size", "0x5"),
        ("--time-offset", "nan"),
        ("--time-offset", "9e9"),
        ("--rpe-delta", "1.5f"),
    ],
)
def test_a_bad_flag_is_named(p365, files, flag):
    done = p365("eval", *files[:2], *flag, "--json", code=2)
    assert done.stderr.startswith(f"error: {flag[0]}: ")
    assert not done.stdout


def test_a_still_reference_exits_1_and_writes_nothing(p365, files, tmp_path):
    still = saved(tmp_path / "still.txt", with_poses(PATH, np.s_[:], np.eye(4)))
    assert "waiting for motion" in p365("eval", still, files[1], "-o", tmp_path / "out", code=1).stderr
    assert not (tmp_path / "out").exists()


def test_several_estimates_are_compared(p365, files, tmp_path):
    other = saved(tmp_path / "a_b&c.txt", noisy(PATH, 0.02))
    text = p365("eval", *files[:2], other, "-o", tmp_path / "out").stdout
    assert text == (tmp_path / "out/comparison.md").read_text()
    rows = [[cell.strip() for cell in line.split("|")[1:4]] for line in text.splitlines()[2:4]]
    assert rows == [["truth", "slam", "80.00"], ["truth", "a_b&c", "**100.00**"]]
    assert r"truth & a\_b\&c & \textbf{100.00} &" in (tmp_path / "out/comparison.tex").read_text()
    assert len(list(tmp_path.glob("out/runs/*/report.html"))) == 2
    evaluate(*files[:2], output=tmp_path / "out")
    assert {path.name for path in tmp_path.glob("out/*")} == {
        "poses.csv",
        "report.html",
        "score.json",
        MANIFEST,
    }


def test_a_missing_sequence_counts_as_lost(p365, tmp_path):
    for name in ("truth/one.txt", "truth/two/groundtruth.txt"):
        saved(tmp_path / name, PATH)
    for name in ("full/one.txt", "full/two/estimate.txt", "half/one.txt", "half/three.txt"):
        saved(tmp_path / name, noisy(PATH))
    done = p365("eval", *(tmp_path / name for name in ("truth", "full", "half")), "--json")
    assert "half, two: there is no estimate" in done.stderr
    assert "no reference for three" in done.stderr
    comparison = json.loads(done.stdout)
    assert [(each["coverage"], each["ate_rmse"] is None) for each in comparison["means"]] == [
        (100, False),
        (50, True),
    ]
    rows = list(csv.DictReader(tables.overview_csv(comparison).splitlines()))
    assert [row["sequence"] for row in rows] == ["one", "one", "two", "two", "mean", "mean"]
    assert float(rows[0]["ate_rmse"]) == comparison["results"][0]["ate_rmse"]
    assert "is no folder" in p365("eval", tmp_path / "truth", tmp_path / "full/one.txt", code=2).stderr
