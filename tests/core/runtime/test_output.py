"""The writer replaces its own files, and nothing else."""

import errno
import fcntl
import json
import os
import shutil
from contextlib import nullcontext
from pathlib import Path

import pytest

from p365_core.runtime.atomic import whole_file
from p365_core.runtime.errors import InputError
from p365_core.runtime.output import MANIFEST, ResultFolder, WorkFolder, check_file, reserve
from p365_core.runtime.output_kinds import GROUND_TRUTH, SCORE, TUM_FILE
from support import CHECKOUT
from support.folders import snapshot, tree

MARKER = "summary.json"


def write_result(target, text, failure=None):
    with ResultFolder(target, GROUND_TRUTH).staged() as folder:
        (folder / "bag").mkdir()
        (folder / "bag" / text).write_text(text)
        (folder / MARKER).write_text(text)
        if failure:
            raise failure


def write_file(target, text, failure=None):
    with whole_file(target) as path:
        path.write_text(text)
        if failure:
            raise failure


def test_a_new_result_replaces_the_old_and_keeps_the_users_files(tmp_path):
    target = tmp_path / "runs" / "one"
    write_result(target, "old")
    (target / "notes").write_text("mine")
    write_result(target, "new")
    assert tree(target) == {MARKER: "new", "bag": False, "bag/new": "new", "notes": "mine"}
    assert list(target.parent.iterdir()) == [target]


@pytest.mark.parametrize("write", [write_result, write_file])
@pytest.mark.parametrize("earlier", [False, True])
@pytest.mark.parametrize(
    ("failure", "raised"),
    [(KeyboardInterrupt(), KeyboardInterrupt), (OSError(errno.ENOSPC, "No space left"), InputError)],
)
def test_a_failure_changes_nothing(tmp_path, write, earlier, failure, raised):
    if earlier:
        write(tmp_path / "out", "old")
    before = tree(tmp_path)
    with pytest.raises(raised):
        write(tmp_path / "out", "new", failure)
    assert tree(tmp_path) == before


@pytest.mark.parametrize("failing", range(6))
def test_a_failed_swap_is_undone(tmp_path, monkeypatch, failing):
    write_result(tmp_path, "old")
    before, rename, calls = tree(tmp_path), Path.rename, iter(range(100))

    def flaky(source, destination):
        if next(calls) == failing:
            raise OSError(errno.EIO, "Input/output error")
        return rename(source, destination)

    monkeypatch.setattr(Path, "rename", flaky)
    with pytest.raises(InputError, match="Input/output error"):
        write_result(tmp_path, "new")
    assert tree(tmp_path) == before


def test_results_have_ordinary_permissions(tmp_path):
    write_result(tmp_path / "out", "text")
    (tmp_path / "plain").mkdir()
    assert (tmp_path / "out").stat().st_mode == (tmp_path / "plain").stat().st_mode


def test_unsuitable_targets(tmp_path):
    (tmp_path / "file").write_text("mine")
    causes = {"file": "this is a file", ".": "not empty", "file/out": "not a folder", "x" * 300: "too long"}
    for name, cause in causes.items():
        with pytest.raises(InputError, match=cause):
            ResultFolder(tmp_path / name, GROUND_TRUTH).check()
    for name, cause in {".": "this is a folder", "x" * 300: "too long"}.items():
        with pytest.raises(InputError, match=cause):
            write_file(tmp_path / name, "text")
    assert tree(tmp_path) == {"file": "mine"}


def write_files(target, names, inputs=()):
    with ResultFolder(target, GROUND_TRUTH, inputs).staged() as folder:
        for name in (MARKER, *names):
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_text("ours")


def refused(root, message, action):
    """Checks that the action gives one error, and changes nothing under `root`."""
    before = snapshot(root)
    with pytest.raises(InputError, match=message):
        action()
    assert snapshot(root) == before


def test_stale_files_go_and_the_users_stay_at_any_depth(tmp_path):
    write_files(tmp_path, ["a/b/old", "gone/deep/old"])
    (tmp_path / "a/b/mine").write_text("mine")
    (tmp_path / "empty").mkdir()
    write_files(tmp_path, ["new"])
    folders = dict.fromkeys(["a", "a/b", "empty"], False)
    assert tree(tmp_path) == {MARKER: "ours", "new": "ours", "a/b/mine": "mine"} | folders


@pytest.mark.parametrize("kind", ["file", "folder", "dangling link"])
@pytest.mark.parametrize("name", ["new", "sub", "sub/new"])
def test_nothing_of_the_users_is_written_over(tmp_path, kind, name):
    write_files(tmp_path, [])
    (path := tmp_path / name).parent.mkdir(exist_ok=True)
    {"file": path.touch, "folder": path.mkdir, "dangling link": lambda: path.symlink_to("nowhere")}[kind]()
    if (kind, name) == ("folder", "sub"):
        write_files(tmp_path, ["new", "sub/new"])
        assert (tmp_path / "sub/new").read_text() == "ours"
    else:
        refused(tmp_path, "p365 did not write", lambda: write_files(tmp_path, ["new", "sub/new"]))


def test_an_edit_is_noticed_whatever_its_size_and_time_and_even_during_the_run(tmp_path):
    write_files(tmp_path, ["map.yaml"])
    status = (tmp_path / "map.yaml").stat()
    with pytest.raises(InputError, match="was changed"), ResultFolder(tmp_path, GROUND_TRUTH).staged():
        (tmp_path / "map.yaml").write_text("mine")
        os.utime(tmp_path / "map.yaml", ns=(status.st_atime_ns, status.st_mtime_ns))
    assert tree(tmp_path) == {MARKER: "ours", "map.yaml": "mine"}


def test_a_copied_or_partly_deleted_result_is_still_ours(tmp_path):
    write_files(tmp_path / "a", ["old"])
    copy = shutil.copytree(tmp_path / "a", tmp_path / "b", copy_function=shutil.copyfile)
    (copy / MARKER).unlink()
    write_files(copy, ["new"])
    assert tree(copy) == {MARKER: "ours", "new": "ours"}


def test_nothing_is_removed_or_written_through_a_linked_subfolder(tmp_path):
    write_files(tmp_path / "out", ["images/a"])
    (tmp_path / "out/images").rename(tmp_path / "archive")
    (tmp_path / "out/images").symlink_to(tmp_path / "archive")
    refused(tmp_path, "p365 did not write", lambda: write_files(tmp_path / "out", ["images/b"]))
    write_files(tmp_path / "out", [])
    assert tree(tmp_path / "archive") == {"a": "ours"}


def test_a_manifest_reaches_nothing_outside_its_folder(tmp_path):
    write_files(tmp_path / "out", [])
    (tmp_path / "mine").write_text("ours")
    manifest = json.loads((tmp_path / "out" / MANIFEST).read_text())
    manifest["sha256"] |= dict.fromkeys(["../mine", str(tmp_path / "mine")], manifest["sha256"][MARKER])
    (tmp_path / "out" / MANIFEST).write_text(json.dumps(manifest))
    write_files(tmp_path / "out", [])
    assert (tmp_path / "mine").read_text() == "ours"


def test_a_result_of_another_kind_is_refused(tmp_path):
    write_files(tmp_path, [])
    refused(tmp_path, "holds no earlier score.json", ResultFolder(tmp_path, SCORE).check)


@pytest.mark.parametrize(
    "given",
    ["out", "out/images", "out/images/a", "./x/../out/images/a", "out/images:/topic", "link", "links"],
)
def test_an_input_is_safe_however_it_is_named(tmp_path, monkeypatch, given):
    monkeypatch.chdir(tmp_path)
    write_files(tmp_path / "out", ["images/a"])
    for name in ("x", "links", "links/cam0"):
        Path(name).mkdir()
    Path("link").symlink_to("out/images")
    Path("links/cam0/0.png").symlink_to("../../out/images/a")
    refused(tmp_path, "its own input", lambda: write_files(tmp_path / "out", [], [None, [given]]))


def test_nothing_is_added_to_a_folder_of_inputs(tmp_path):
    write_files(tmp_path, [])
    (tmp_path / "images").mkdir()
    refused(tmp_path, "its own input", lambda: write_files(tmp_path, ["images/a"], [tmp_path / "images"]))


def test_inputs_may_lie_above_or_beside_the_results_files(tmp_path):
    write_files(tmp_path / "out", ["old"])
    (tmp_path / "out/take.mp4").write_text("mine")
    write_files(tmp_path / "out", [], [tmp_path, tmp_path / "out/take.mp4", "", "equirect", 2.0])
    assert tree(tmp_path / "out") == {MARKER: "ours", "take.mp4": "mine"}


@pytest.mark.parametrize("made_meanwhile", ["", "runs", "runs/out"])
def test_a_second_run_is_refused_before_its_work(tmp_path, made_meanwhile):
    target = tmp_path / "runs/out"
    with ResultFolder(target, GROUND_TRUTH) as first:
        (tmp_path / made_meanwhile).mkdir(parents=True, exist_ok=True)
        with pytest.raises(InputError, match="another run is writing here"), reserve(target, GROUND_TRUTH):
            pytest.fail("it began its work")
        write_files(tmp_path / "runs/other", [])
        with first.staged() as folder:
            (folder / MARKER).write_text("first")
    assert tree(target) == {MARKER: "first"}
    assert not list(tmp_path.rglob("*.lock"))


@pytest.mark.parametrize("name", ["log.txt", MARKER])
def test_a_file_that_appears_during_the_first_run_stays(tmp_path, name):
    outcome = pytest.raises(InputError, match="p365 did not write") if name == MARKER else nullcontext()
    with outcome, ResultFolder(tmp_path / "out", GROUND_TRUTH).staged() as folder:
        (folder / MARKER).write_text("ours")
        (tmp_path / "out").mkdir()
        (tmp_path / "out" / name).write_text("mine")
    assert tree(tmp_path) == {"out": False, f"out/{MARKER}": "ours"} | {f"out/{name}": "mine"}


def test_a_file_system_without_locks_is_written_all_the_same(tmp_path, monkeypatch):
    def no_locks(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "flock", no_locks)
    for text in ("old", "new"):
        write_result(tmp_path, text)
    assert tree(tmp_path) == {MARKER: "new", "bag": False, "bag/new": "new"}


def test_a_result_of_the_first_release_loses_only_what_that_wrote(tmp_path):
    folder = shutil.copytree(CHECKOUT / "tests/format1/result", tmp_path / "gt")
    mine = ["bag/my.db3", "sensors/imu.csv", "sensors/imu.txt", "points.ply", "colmap/sparse/0/cameras.bin"]
    for name in mine:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text("mine")
    write_files(folder, [])
    files = {name: text for name, text in tree(folder).items() if text}
    assert files == dict.fromkeys(mine, "mine") | {MARKER: "ours"}


def test_a_single_file_of_a_result_folder_is_not_replaced(tmp_path):
    folder = shutil.copytree(CHECKOUT / "tests/format1/result", tmp_path / "gt")
    assert TUM_FILE.wrote(folder / "trajectory.txt")
    refused(tmp_path, "part of the result", lambda: check_file(folder / "trajectory.txt", TUM_FILE))


def test_a_work_folder_discards_only_its_own_files(tmp_path):
    work = WorkFolder(tmp_path / "work", unlisted=r"\d+\.npz")
    for name in ("images/a.jpg", "deep/é/b.npz"):
        work.add(name).write_text("ours")
    (work.path / "7.npz").write_text("of the first release")
    (work.path / "images/mask.png").write_text("mine")
    work.discard()
    assert tree(work.path) == {"images": False, "images/mask.png": "mine"}
    (work.path / "images/mask.png").unlink()
    work.add("images/a.jpg").touch()
    work.discard()
    assert not work.path.exists()
