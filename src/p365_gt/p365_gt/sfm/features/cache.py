"""The work folder: intermediate results on disk, so that a long run can resume or be varied."""

import hashlib
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from p365_core.formats.numpy_files import read_cached_npz
from p365_core.runtime.atomic import HIDDEN_PREFIX, whole_file
from p365_core.runtime.output import WorkFolder
from p365_core.runtime.startup import p365_version
from p365_core.runtime.warnings import recorded, warn

Arrays = dict[str, Any]

_PREFIX = "p365-work-"
# What p365 0.1 kept in a work folder.
_UNLISTED = r"(carrier|keyframes|\w+-[0-9a-f]{16}|(keyframes|matches)/\d{6})\.npz|images/view\d\d/\d{6}\.jpg"


def fingerprint(*inputs: object) -> str:
    """Hash p365's version with the inputs.

    An array counts by its bytes, a path by its files' names, sizes and times, and the rest by its repr.
    """
    digest = hashlib.sha256(p365_version().encode())
    for item in inputs:
        if isinstance(item, Path):
            files = [path for path in sorted([item, *item.rglob("*")]) if path.is_file()]
            files = [path for path in files if _PREFIX not in str(path) and HIDDEN_PREFIX not in str(path)]
            item = [(str(f.relative_to(item)), f.stat().st_size, f.stat().st_mtime_ns) for f in files]
        digest.update(item.tobytes() if isinstance(item, np.ndarray) else repr(item).encode())
    return digest.hexdigest()[:16]


class Cache:
    """Named sets of arrays, in a folder that belongs to one `fingerprint` of the inputs."""

    def __init__(self, parent: Path, key: str) -> None:
        self.folder = parent / f"{_PREFIX}{key}"

    def add(self, name: str) -> Path:
        """Return the path for a new file, which `discard` will remove."""
        return WorkFolder(self.folder, _UNLISTED).add(name)

    def load(self, name: str) -> Arrays | None:
        """Return the arrays saved as `name`, or None if they are missing or damaged."""
        return read_cached_npz(self.folder / f"{name}.npz")

    def save(self, name: str, arrays: Mapping[str, Any]) -> None:
        """Save arrays as `name`, whole or not at all."""
        with whole_file(self.add(f"{name}.npz")) as path:
            np.savez(path, **arrays)

    def cached(self, name: str, compute: Callable[[], Arrays]) -> Arrays:
        """Return what `compute` gives, or gave in an earlier run, whose warnings are then repeated."""
        if (arrays := self.load(name)) is not None:
            for notice in arrays.pop("warnings").tolist():
                warn(*notice)
            return arrays
        with recorded(every_thread=True) as warnings:
            arrays = compute()
        self.save(name, arrays | {"warnings": np.array(warnings, str)})
        return arrays

    def discard(self) -> None:
        """Delete p365's files here, and those that runs on other inputs left beside this folder."""
        for folder in self.folder.parent.glob(f"{_PREFIX}*"):
            WorkFolder(folder, _UNLISTED).discard()
        with suppress(OSError):
            self.folder.parent.rmdir()
