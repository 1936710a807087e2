"""Results are written whole or not at all."""

import os
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from p365_core.errors import InputError

_FIX = "Choose another output path."


def check_folder(target: Path, marker: str) -> None:
    """Refuse, before any long work, a folder that `whole_folder` would refuse or could not write."""
    with _writing(target):
        if target.exists() and not target.is_dir():
            raise InputError.at(target, "this is a file, and the result is a folder", _FIX)
        if target.is_dir() and any(target.iterdir()) and not (target / marker).is_file():
            raise InputError.at(target, f"this folder is not empty and holds no earlier {marker}", _FIX)
        nearest = next(path for path in (target, *target.absolute().parents) if path.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise InputError.at(target, f"{nearest} is not a folder that you can write to", _FIX)


@contextmanager
def whole_folder(target: Path, marker: str, optional: Sequence[str] = ()) -> Iterator[Path]:
    """Yield an empty folder whose entries appear in `target` once the block has succeeded.

    `marker` is the file by which a result of this kind is known. An earlier result's entries are
    replaced, and whatever else the user keeps beside them stays. `optional` are entries that only some
    results have: an earlier one's go, as they would pass for this one's.
    """
    check_folder(target, marker)
    existed = target.is_dir()
    with _scratch(target, target if existed else target.parent) as scratch:
        fresh = scratch / "new"
        fresh.mkdir()
        yield fresh
        if existed:
            _swap_entries(fresh, target, scratch, marker, optional)
        else:
            fresh.rename(target)


@contextmanager
def whole_file(target: Path) -> Iterator[Path]:
    """Yield a path of the same name that replaces `target` once the block has succeeded."""
    with _writing(target):
        if target.is_dir():
            raise InputError.at(target, "this is a folder, and the result is a file", _FIX)
    with _scratch(target, target.parent) as scratch:
        yield scratch / target.name
        (scratch / target.name).replace(target)


def _swap_entries(fresh: Path, target: Path, scratch: Path, marker: str, optional: Sequence[str]) -> None:
    """The marker leaves first and arrives last, so a mix of two results never passes for one."""
    names = sorted((entry.name for entry in fresh.iterdir()), key=lambda name: name != marker)
    (scratch / "old").mkdir()
    leaving = dict.fromkeys([*names, *optional])
    moves = [(target / name, scratch / "old" / name) for name in leaving if os.path.lexists(target / name)]
    moves += [(fresh / name, target / name) for name in reversed(names)]
    done = []
    try:
        for source, destination in moves:
            source.rename(destination)
            done.append((source, destination))
    except BaseException:
        for source, destination in reversed(done):
            destination.rename(source)
        raise


@contextmanager
def _scratch(target: Path, parent: Path) -> Iterator[Path]:
    with _writing(target):
        parent.mkdir(parents=True, exist_ok=True)
        scratch = Path(tempfile.mkdtemp(prefix=".p365-", dir=parent))
        try:
            yield scratch
        finally:
            shutil.rmtree(scratch, ignore_errors=True)


@contextmanager
def _writing(target: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = f"cannot be written ({error.strerror or error})"
        raise InputError.at(target, cause, "Free some space, or choose another output path.") from error
