"""Results are written whole or not at all."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from p365_core.runtime.errors import InputError
from p365_core.runtime.scratch import NEW, PREFIX, recover, scratch_folder, swap_entries, sync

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
