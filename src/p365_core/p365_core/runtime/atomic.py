"""The hidden folder in which a result is made, and from which a killed run's work is undone.

MERGED: Results are written whole or not at all.
"""

import errno
import fcntl
import json
import os
import shutil
import tempfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from p365_core.runtime.errors import InputError

PREFIX = ".p365-"
NEW, OLD = "new", "old"

_LOCK, _PLAN = "lock", "plan.json"
_CANNOT_SYNC = (errno.EINVAL, errno.ENOTSUP, errno.EACCES)


@contextmanager
def scratch_folder(parent: Path, name: str = "") -> Iterator[Path]:
    """For the entry `name` of `parent`, or else for `parent` itself. It holds the empty folder `NEW`."""
    parent.mkdir(parents=True, exist_ok=True)
    recover(parent, name)
    scratch = Path(tempfile.mkdtemp(prefix=_prefix(name), dir=parent))
    try:
        # The lock gets its name once it is held, so that `recover` never takes this run for a dead one.
        with (scratch / "unheld").open("wb") as lock:
            with suppress(OSError):  # some cluster file systems have no locks
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                os.replace(lock.name, scratch / _LOCK)  # noqa: PTH105
            (scratch / NEW).mkdir()
            try:
                yield scratch
            finally:
                _undo(scratch)
    finally:
        if not (scratch / _PLAN).exists():  # otherwise it still holds parts of the earlier result
            shutil.rmtree(scratch, ignore_errors=True)


def recover(parent: Path, name: str = "") -> None:
    """Undo and remove the `scratch_folder`s of runs that were killed. A lock shows a run that is alive."""
    for scratch in list(parent.glob(f"{_prefix(name)}*")):
        with suppress(OSError, ValueError), (scratch / _LOCK).open("r+b") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            _undo(scratch)
            shutil.rmtree(scratch)


def swap_entries(scratch: Path, marker: str, optional: Sequence[str]) -> None:
    """Replace entries beside `scratch` with those of its `NEW`, after noting which.

    The marker leaves first and arrives last, so a mix of two results never passes for one.
    """
    target = scratch.parent
    names = sorted((entry.name for entry in (scratch / NEW).iterdir()), key=lambda name: name != marker)
    leaving = [name for name in dict.fromkeys([*names, *optional]) if os.path.lexists(target / name)]
    (scratch / OLD).mkdir()
    (draft := scratch / "draft").write_text(json.dumps([names, leaving]), encoding="ascii")
    sync(draft)
    draft.replace(scratch / _PLAN)
    sync(scratch)
    for name in leaving:
        (target / name).rename(scratch / OLD / name)
    for name in reversed(names):
        (scratch / NEW / name).rename(target / name)
    sync(target)


def sync(path: Path) -> None:
    """Wait for the disk. Network file systems may report a lack of space only now."""
    try:
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        if error.errno not in _CANNOT_SYNC:
            raise


def _undo(scratch: Path) -> None:
    """Take back a swap, unless it was finished. This may be interrupted and done again."""
    if not (scratch / _PLAN).exists():
        return
    target, new, old = scratch.parent, scratch / NEW, scratch / OLD
    names, leaving = json.loads((scratch / _PLAN).read_bytes())
    if any(new.iterdir()):
        waiting, left = ({entry.name for entry in folder.iterdir()} for folder in (new, old))
        arrived = {entry.name for entry in target.iterdir()} - waiting - (set(leaving) - left)
        for name in (name for name in names if name in arrived):
            (target / name).rename(new / name)
        for name in (name for name in reversed(leaving) if name in left):
            (old / name).rename(target / name)
        sync(target)
    (scratch / _PLAN).unlink()


def _prefix(name: str) -> str:
    return f"{PREFIX}{zlib.crc32(os.fsencode(name)):08x}-"


_FIX = "Choose another output path."


class _WriteError(InputError):
    pass


def check_folder(target: Path, marker: str) -> None:
    """Refuse, before any long work, a folder that `whole_folder` would refuse or could not write.

    An earlier result that a killed run was replacing is first put back.
    """
    with writing(target):
        if target.exists() and not target.is_dir():
            raise InputError.at(target, "this is a file, and the result is a folder", _FIX)
        recover(target)
        used = target.is_dir() and any(not entry.name.startswith(PREFIX) for entry in target.iterdir())
        if used and not (target / marker).is_file():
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
    place = (target, "") if existed else (target.parent, target.name)
    with writing(target), scratch_folder(*place) as scratch:
        yield scratch / NEW
        for path in [*(scratch / NEW).rglob("*"), scratch / NEW]:
            sync(path)
        if existed:
            swap_entries(scratch, marker, optional)
        else:
            (scratch / NEW).rename(target)
            sync(target.parent)


@contextmanager
def whole_file(target: Path) -> Iterator[Path]:
    """Yield a path of the same name that replaces `target` once the block has succeeded."""
    with writing(target):
        if target.exists() and not target.is_file():
            kind = "a folder" if target.is_dir() else "a device or a pipe"
            raise InputError.at(target, f"this is {kind}, and the result is a file", _FIX)
        with scratch_folder(target.parent, target.name) as scratch:
            yield (fresh := scratch / NEW / target.name)
            sync(fresh)
            fresh.replace(target)


@contextmanager
def writing(target: Path) -> Iterator[None]:
    """A failure to write becomes one InputError. It names the outermost target, which the user chose."""
    try:
        yield
    except (OSError, _WriteError) as error:
        reason = error.__cause__ if isinstance(error, _WriteError) else error
        cause = f"cannot be written ({getattr(reason, 'strerror', None) or reason})"
        raise _WriteError.at(target, cause, "Free some space, or choose another output path.") from reason
