"""Reading a manifest, and telling whether a sequence's inputs have changed."""

import hashlib
import inspect
import json
import os
import re

import pytest

from p365_capture.rig.result_folders import locate_paths
from p365_core import InputError
from p365_core.runtime.output import ResultFolder
from p365_core.runtime.output_kinds import SCORE
from p365_dataset.batch.fingerprints import (
    fingerprint,
    finished_summary,
    with_absolute_paths,
    write_receipt,
)
from p365_dataset.batch.manifest import EVAL_KEYS, GT_KEYS, load_manifest
from p365_eval import evaluate
from p365_gt import ground_truth

SHARED = "recording: videos/{name}.mp4\ngt: {boards: boards.yaml, camera: equirect}\n"


def load(folder, text, encoding="utf-8"):
    (folder / "manifest.yaml").write_text(text, encoding)
    return load_manifest(folder / "manifest.yaml")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_sequence_overrides_what_is_shared(tmp_path, encoding):
    text = f"""{SHARED}estimates: {{orb: "runs/{{name}}.txt"}}
eval: {{image-size: 640x480, depth: 2}}
sequences:
  café:
  yard:
    gt: {{camera: null, map: site.yaml, use: cam1, coplanar: all, max-sigma: 1e-2}}
    estimates: {{orb: null, dso: dso.txt}}
  old: {{reference: old.txt}}
"""
    cafe, yard, old = load(tmp_path, text, encoding)
    assert (cafe.recording, cafe.estimates) == ("videos/café.mp4", {"orb": "runs/café.txt"})
    assert cafe.eval == {"image_size": [640, 480], "depth": 2}
    own = {"saved_map": "site.yaml", "use": ["cam1"], "coplanar": ["all"], "max_sigma": 0.01}
    assert (yard.gt, yard.estimates) == ({"boards": "boards.yaml"} | own, {"dso": "dso.txt"})
    assert (old.recording, old.reference) == (None, "old.txt")


@pytest.mark.parametrize(
    ("key", "function", "keys"), [("gt", ground_truth, GT_KEYS), ("eval", evaluate, EVAL_KEYS)]
)
def test_every_keyword_argument_is_a_key(tmp_path, key, function, keys):
    arguments = list(inspect.signature(function).parameters.values())
    defaults = {a.name: a.default for a in arguments if a.default is not a.empty and a.name != "output"}
    given = {name: "x" if name in keys.paths else value for name, value in defaults.items()}
    given = {name: list(v) if isinstance(v, tuple) else v for name, v in given.items() if v is not None}
    (sequence,) = load(tmp_path, f"{SHARED}sequences: {{a: {{{key}: {given}}}}}")
    assert getattr(sequence, key).items() >= given.items()
    assert "camera" in keys.paths


@pytest.mark.parametrize(
    ("sequences", "message"),
    [
        ("[]", "sequences: "),
        ("[../up]", "cannot be a folder's"),
        ("['..']", "cannot be a folder's"),
        ("[/tmp/x]", "cannot be a folder's"),
        (r"['a\b']", "cannot be a folder's"),
        (r'["a\nb"]', "cannot be a folder's"),
        ("['']", "cannot be a folder's"),
        (f"[{'é' * 101}]", "too long"),
        ("[hall, Hall]", "appears twice"),
        ("[007]", "Put it in quotes"),
        ("[{name: a}]", "with no dash"),
        ("{a: {estimates: {../b: x}}}", "sequences.a.estimates: the name '../b'"),
        ("{a: {gt: {output: /tmp/x}}}", "sequences.a.gt.output: this key is unknown"),
        ("{a: {eval: {output: /tmp/x}}}", "this key is unknown"),
        ("{a: {gt: {max_sgima: 1}}}", "write max_sigma"),
        ("{a: {gt: {max_sigma: much}}}", "expected a number, found 'much'"),
        ("{a: {gt: {refine_intrinsics: 1}}}", "true or false"),
        ("{a: {gt: {map: a, saved_map: b}}}", "two spellings"),
        ("{a: {eval: {image_size: big}}}", "1920x1200"),
        ("{a: {gt: {boards: null}}}", "gt.boards is missing"),
        ("{a: {recording: a, reference: b}}", "both a recording and a reference"),
        ("{a: {reference: }}", "neither a recording nor a reference"),
        ("{a: {reference: b}}", "Give it estimates"),
    ],
)
def test_a_faulty_manifest_is_refused(tmp_path, sequences, message):
    with pytest.raises(InputError, match=re.escape(message)):
        load(tmp_path, f"{SHARED}sequences: {sequences}")


def test_paths_start_from_the_manifest(tmp_path):
    for name in ("a.bag", "l.mp4", "r.mp4"):
        (tmp_path / name).touch()
    assert locate_paths("a.bag:/odom", tmp_path) == (f"{tmp_path}/a.bag:/odom", [tmp_path / "a.bag"])
    assert locate_paths("l.mp4,r.mp4", tmp_path)[0] == f"{tmp_path}/l.mp4,{tmp_path}/r.mp4"
    assert [locate_paths(word, tmp_path)[1] for word in ("equirect", "", "1,2", "x" * 5000)] == [[]] * 4


def test_a_cameras_name_is_not_taken_for_its_folder_of_images(tmp_path):
    (tmp_path / "left").mkdir()
    (tmp_path / "pose.txt").touch()
    given = {"estimate_frame": "left", "camera_frame": "pose.txt", "depth": "left"}
    paths = {"camera_frame": f"{tmp_path}/pose.txt", "depth": f"{tmp_path}/left"}
    assert with_absolute_paths(given, EVAL_KEYS.paths, tmp_path) == given | paths


@pytest.mark.parametrize(
    ("named", "changed", "matters"),
    [
        ("a.mp4", "a.mp4", True),
        ("a.mp4", "b.mp4", False),
        ("images", "images/cam0/7.png", True),
        ("a.bag:/odom", "a.bag", True),
        ("VID_20240101_120000_00_001.insv", "VID_20240101_120000_10_001.insv", True),
        ("camera_mtx.npy", "camera_dist.npy", True),
        ("poses.txt", "poses_times.txt", True),
        ("poses.txt", "times.txt", True),
        (".", "out/gt/a/trajectory.txt", False),
    ],
)
def test_the_fingerprint_follows_what_an_option_names(tmp_path, named, changed, matters):
    (tmp_path / changed).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / changed).write_text("old")
    (tmp_path / named.partition(":")[0]).touch()
    before = fingerprint({"any_option": named}, tmp_path, tmp_path / "out")
    (tmp_path / changed).write_text("newer")
    assert (fingerprint({"any_option": named}, tmp_path, tmp_path / "out") != before) == matters


@pytest.mark.parametrize(("size", "matters"), [(10, False), (2 << 20, True)])
def test_only_a_large_file_is_known_by_its_time(tmp_path, size, matters):
    (tmp_path / "a").write_bytes(bytes(size))
    before = fingerprint({"recording": "a"}, tmp_path, tmp_path / "out")
    os.utime(tmp_path / "a", (5, 5))
    assert (fingerprint({"recording": "a"}, tmp_path, tmp_path / "out") != before) == matters


@pytest.mark.parametrize("spoilt", ["score.json", "poses.csv", ".receipt.json"])
def test_a_result_is_finished_only_while_it_is_whole(tmp_path, spoilt):
    with ResultFolder(tmp_path, SCORE).staged() as folder:
        (folder / "score.json").write_text('{"pairs": 3}')
        (folder / "poses.csv").write_text("stamp")
    write_receipt(tmp_path, SCORE, "key")
    (tmp_path / "notes.txt").write_text("the user's own")
    assert finished_summary(tmp_path, SCORE, "key") == {"pairs": 3}
    assert finished_summary(tmp_path, SCORE, "another") is None
    (tmp_path / spoilt).write_text('{"pairs": 4}')
    assert finished_summary(tmp_path, SCORE, "key") is None


def test_a_receipt_of_the_first_release_is_read(tmp_path):
    """It lists a folder without a size."""
    (tmp_path / "score.json").write_text(content := '{"pairs": 3}')
    (tmp_path / "runs").mkdir()
    marker, entries = hashlib.sha256(content.encode()).hexdigest(), {"runs": None, "score.json": len(content)}
    receipt = {"format": 1, "key": "key", "marker": marker, "entries": entries}
    (tmp_path / ".receipt.json").write_text(json.dumps(receipt))
    assert finished_summary(tmp_path, SCORE, "key") == {"pairs": 3}
