"""The one family of errors that the library raises on purpose."""

from __future__ import annotations

import errno
from os import PathLike

NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class P365Error(Exception):
    """An error whose text is the whole message for the user."""

    exit_code = 1


class InputError(P365Error):
    """Bad input. The message names the file, the place in it, the cause and the next step."""

    exit_code = 2

    @classmethod
    def at(cls, source: str | PathLike[str], cause: str, fix: str, place: str = "") -> InputError:
        """The error for a file or an option `source`, at a `place` such as "line 7" or "cam0.intrinsics"."""
        where = f"{source}, {place}" if place else f"{source}"
        return cls(f"{where}: {cause.rstrip('.')}. {fix}")


class UnsolvableError(P365Error):
    """Valid input that does not determine an answer."""


def check_range(name: str, value: float | None, low: float, high: float, unit: str = "") -> None:
    """Refuse a value of the option `--name` that is not from `low` to `high`. None passes."""
    if value is not None and not low <= value <= high:
        limits = f"{low:g} to {high:g} {unit}".rstrip()
        raise InputError.at(f"--{name}", f"{value:g} is out of range", f"Choose from {limits}.")
