"""File system steps that survive a full disk or a kill: staging, swapping files into place, and locking.

These steps do not ask whose files they replace. Commands write through `runtime.output`, which does.
"""

import errno
import fcntl
import json
import os
import shutil
import tempfile
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from p365_core.runtime.errors import InputError

HIDDEN_PREFIX = ".p365-"
CHOOSE_ANOTHER = "Choose another output path."

# The entries of a scratch folder: the staged files, the files they displaced, its lock and the swap's plan.
_NEW, _OLD, _LOCK, _PLAN = "new", "old", "lock", "plan.json"
_CANNOT_SYNC = (errno.EINVAL, errno.ENOTSUP, errno.EACCES)


class _WriteError(InputError):
    """A failed write, which an enclosing `writing` block reports under its own target."""


@contextmanager
def writing(target: Path) -> Iterator[None]:
    """Turn a failure to write into one InputError. It names the outermost target, which the user chose."""
    try:
        yield
    except (OSError, _WriteError) as error:
        reason = error.__cause__ if isinstance(error, _WriteError) else error
        cause = f"cannot be written ({getattr(reason, 'strerror', None) or reason})"
        raise _WriteError.at(target, cause, "Free some space, or choose another output path.") from reason


@contextmanager
def whole_file(target: Path) -> Iterator[Path]:
    """Yield a temporary path of the same name, which replaces `target` once the block has succeeded."""
    with writing(target):
        check_regular_file(target)
        with staging(target.parent, target.name) as staged:
            yield staged / target.name
            sync(staged / target.name)
            (staged / target.name).replace(target)


def check_regular_file(target: Path) -> None:
    """Refuse a target that exists and is no regular file."""
    if target.exists() and not target.is_file():
        kind = "a folder" if target.is_dir() else "a device or a pipe"
        raise InputError.at(target, f"this is {kind}, and the result is a file", CHOOSE_ANOTHER)


@contextmanager
def staging(parent: Path, name: str = "") -> Iterator[Path]:
    """Yield an empty hidden folder in which to prepare the entry `name` of `parent`, or else its content.

    It lies in a scratch folder, which is removed at the end. A `swap` that did not finish is undone first.
    """
    parent.mkdir(parents=True, exist_ok=True)
    recover(parent, name)
    scratch = Path(tempfile.mkdtemp(prefix=f"{_hidden_name(name)}-", dir=parent))
    try:
        # The lock gets its name once it is held, so that `recover` never takes this run for a dead one.
        with (scratch / "unheld").open("wb") as lock:
            with suppress(OSError):  # some cluster file systems have no locks
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                os.replace(lock.name, scratch / _LOCK)  # noqa: PTH105
            (scratch / _NEW).mkdir()
            try:
                yield scratch / _NEW
            finally:
                _undo_swap(scratch)
    finally:
        if not (scratch / _PLAN).exists():  # otherwise it still holds parts of the earlier result
            shutil.rmtree(scratch, ignore_errors=True)


def recover(parent: Path, name: str = "") -> None:
    """Undo and remove what `staging` left when a run was killed. A held lock shows a run that is alive."""
    for scratch in list(parent.glob(f"{_hidden_name(name)}-*")):
        with suppress(OSError, ValueError), (scratch / _LOCK).open("r+b") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            _undo_swap(scratch)
            shutil.rmtree(scratch)


def swap(staged: Path, leaving: Sequence[str], arriving: Sequence[str]) -> None:
    """Take the files `leaving` out of the folder that holds the staging, and move those `arriving` in.

    Both are relative paths, and their first entries leave first and arrive last. The plan is on the disk
    before the first rename, so that the swap can be undone from any point.
    """
    scratch, target = staged.parent, staged.parent.parent
    folders = sorted(str(path.relative_to(staged)) for path in staged.rglob("*") if path.is_dir())
    created = [name for name in folders if not (target / name).is_dir()]
    (draft := scratch / "draft").write_text(json.dumps([arriving, leaving, *created]), encoding="ascii")
    sync(draft)
    draft.replace(scratch / _PLAN)
    sync(scratch)
    for name in leaving:
        (scratch / _OLD / name).parent.mkdir(parents=True, exist_ok=True)
        (target / name).rename(scratch / _OLD / name)
    for name in created:
        (target / name).mkdir()
    for name in reversed(arriving):
        (staged / name).rename(target / name)
    for name in [*folders, "."]:
        sync(target / name)
    remove_if_empty(target, parent_folders(leaving) - set(folders))


def _undo_swap(scratch: Path) -> None:
    """Take back a swap that did not finish. This may itself be interrupted and done again."""
    plan, target = scratch / _PLAN, scratch.parent
    if not plan.exists():
        return
    arriving, leaving, *created = json.loads(plan.read_bytes())
    arrived = [name for name in arriving if not os.path.lexists(scratch / _NEW / name)]
    if len(arrived) < len(arriving):
        for name in arrived:
            # A file that is younger than the plan was put there after the kill, and is not ours to take.
            if (target / name).exists() and (target / name).lstat().st_mtime <= plan.stat().st_mtime:
                (target / name).rename(scratch / _NEW / name)
        remove_if_empty(target, created)
        for name in reversed(leaving):
            if os.path.lexists(scratch / _OLD / name):
                if os.path.lexists(target / name):
                    raise FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST), str(target / name))
                (scratch / _OLD / name).rename(target / name)
        sync(target)
    plan.unlink()


def parent_folders(names: Iterable[str]) -> set[str]:
    """Every folder on the way to these relative paths."""
    return {name[:end] for name in names for end, letter in enumerate(name) if letter == "/"}


def remove_if_empty(root: Path, folders: Iterable[str]) -> None:
    """Remove those of the folders under `root` that hold nothing, the deepest first."""
    for name in sorted(folders, reverse=True):
        with suppress(OSError):
            (root / name).rmdir()


def sync(path: Path) -> None:
    """Flush a file or folder to the disk. A network file system may not report a full disk before this."""
    try:
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        if error.errno not in _CANNOT_SYNC:
            raise


@contextmanager
def exclusive(folder: Path) -> Iterator[None]:
    """Hold the lock of a folder that need not exist yet. Raises BlockingIOError if another run has it.

    The lock is a hidden file in the folder or in its nearest ancestor that exists. An earlier run may have
    found fewer ancestors, so the lock files further up are tried too. Without file locks, nothing is held.
    """
    folder = folder.resolve()
    own, *further_up = (
        place / f"{_hidden_name(str(folder.relative_to(place)))}.lock"
        for place in (folder, *folder.parents)
        if place.is_dir()
    )
    with _locked(own):
        for path in filter(os.path.lexists, further_up):
            with suppress(PermissionError), _locked(path):
                pass
        yield


@contextmanager
def _locked(path: Path) -> Iterator[None]:
    """Create, lock and finally remove a lock file."""
    while True:
        with path.open("ab") as file:
            if _try_lock(file, path):
                try:
                    yield
                finally:
                    with suppress(OSError):
                        path.unlink()
                return


def _try_lock(file: BinaryIO, path: Path) -> bool:
    """False if the last holder removed the file between our opening and locking it."""
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        return os.path.samestat(os.fstat(file.fileno()), path.stat())
    except FileNotFoundError:
        return False
    except BlockingIOError:
        raise
    except OSError:  # the file system has no locks
        return True


def _hidden_name(name: str) -> str:
    return f"{HIDDEN_PREFIX}{zlib.crc32(os.fsencode(name)):08x}"
