"""Repeated runs in a batch, which must compare as they do in `p365 eval`."""

import json
import shutil

import pytest

from p365_core import InputError
from p365_dataset.batch.comparisons import list_runs
from p365_dataset.batch.manifest import load_manifest
from p365_eval import compare
from p365_eval.inputs.options import FigureOptions
from support import CHECKOUT

SYSTEMS = {
    "mono": {"align": "sim3"},
    "vio": {"align": "yaw", "estimate_frame": "camera_from_imu.txt", "time_offset": -0.04},
}
MANIFEST = {
    "reference": "truth/{name}.txt",
    "estimates": {"mono": "runs/mono/{name}", "stereo": "runs/stereo/{name}/*.txt", "vio": "runs/vio/{name}"},
    "systems": SYSTEMS,
    "sequences": ["hall", "office"],
}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(folder := shutil.copytree(CHECKOUT / "docs/example", tmp_path / "[data]"))
    (folder / "runs/stereo/hall/3.txt").unlink()
    (folder / "m.yaml").write_text(json.dumps(MANIFEST))
    return folder


def test_a_batch_gives_the_tables_of_eval(folder):
    pytest.importorskip("distributed")
    from p365_dataset.batch.pipeline import run_batch

    summary = run_batch(folder / "m.yaml", folder / "out", 0, workers=1, figures=FigureOptions(("box",)))
    assert summary["counts"] == {"done": 16, "unchanged": 0, "failed": 2, "pending": 0}
    assert summary["sequences"][0]["scores"]["stereo/missing-3"]["error"] == "there are only 2 of 3 runs."
    assert summary["medians"] == compare("truth", "runs", systems=SYSTEMS, output="eval").records()
    for name in ("comparison.md", "tables.tex", "tables/ate_rmse.csv"):
        assert (folder / "out/comparison" / name).read_bytes() == (folder / "eval" / name).read_bytes()
    assert (folder / "out/comparison/figures/hall-box.pdf").is_file()
    assert (folder / "out/eval/hall/vio/2/report.html").is_file()


def test_the_number_of_runs_may_be_given(folder):
    sequences = {
        "hall": {"runs": 4, "systems": {"stereo": {"runs": 2}}},
        "office": {"estimates": {"vio": "*.tum"}},
    }
    (folder / "m.yaml").write_text(json.dumps(MANIFEST | {"sequences": sequences}))
    runs = list_runs(load_manifest(folder / "m.yaml"), folder)
    assert [run.key for run in runs["hall"] if run.missing] == ["mono/missing-4", "vio/missing-4"]
    assert [run.missing for run in runs["office"][6:]] == ["there is no estimate."] * 3


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"systems": {"orb": {"align": "se3"}}}, "no estimate has this name"),
        ({"systems": {"vio": {"protocol": "evo"}}}, "protocol"),
        ({"runs": 0}, "runs"),
        ({"min_coverage": 101}, "min_coverage"),
    ],
)
def test_a_faulty_key_is_refused(folder, change, message):
    (folder / "m.yaml").write_text(json.dumps(MANIFEST | change))
    with pytest.raises(InputError, match=message):
        load_manifest(folder / "m.yaml")
