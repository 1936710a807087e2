import errno
from pathlib import Path

import pytest

from p365_core.runtime.atomic import whole_file
from p365_core.runtime.errors import InputError
from p365_core.runtime.output import ResultFolder
from p365_core.runtime.output_kinds import GROUND_TRUTH

MARKER = "summary.json"


def tree(folder):
    return {str(path.relative_to(folder)): path.is_file() and path.read_text() for path in folder.rglob("*")}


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


@pytest.mark.parametrize("failing", range(4))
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
