"""What a long run has done so far, kept so that it can resume."""

import hashlib
import logging
from collections.abc import Callable, Mapping
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from p365_core.formats.numpy_files import read_cached_npz
from p365_core.runtime import warnings as notices
from p365_core.runtime.atomic import HIDDEN_PREFIX, whole_file
from p365_core.runtime.output import WorkFolder

log = logging.getLogger(__name__)

Arrays = dict[str, Any]

_PREFIX = "p365-work-"
# What p365 0.1 kept in a work folder.
_UNLISTED = r"(carrier|keyframes|\w+-[0-9a-f]{16}|(keyframes|matches)/\d{6})\.npz|images/view\d\d/\d{6}\.jpg"


def fingerprint(*inputs: object) -> str:
    """Of arrays, of files and folders by their names, sizes and times, and of whatever has a full repr."""
    digest = hashlib.sha256(version("p365").encode())
    for item in inputs:
        if isinstance(item, Path):
            files = sorted(
                path
                for path in (item, *item.rglob("*"))
                if path.is_file() and _PREFIX not in str(path) and HIDDEN_PREFIX not in str(path)
            )
            item = [(str(f.relative_to(item)), f.stat().st_size, f.stat().st_mtime_ns) for f in files]
        digest.update(item.tobytes() if isinstance(item, np.ndarray) else repr(item).encode())
    return digest.hexdigest()[:16]


class Work:
    """Named sets of arrays, in a folder that belongs to one `fingerprint` of the inputs."""

    def __init__(self, parent: Path, key: str) -> None:
        self.folder = parent / f"{_PREFIX}{key}"

    def add(self, name: str) -> Path:
        """The path for a new file, which `discard` will remove."""
        return WorkFolder(self.folder, _UNLISTED).add(name)

    def load(self, name: str) -> Arrays | None:
        """None for what is missing, or was damaged by a power cut."""
        return read_cached_npz(self.folder / f"{name}.npz")

    def save(self, name: str, arrays: Mapping[str, Any]) -> None:
        with whole_file(self.add(f"{name}.npz")) as path:
            np.savez(path, **arrays)

    def once(self, name: str, make: Callable[[], Arrays]) -> Arrays:
        """What `make` gives, or gave in an earlier run. Its warnings are then given again."""
        if (arrays := self.load(name)) is not None:
            for warning in arrays.pop("warnings"):
                log.warning("%s", warning)
            return arrays
        with notices.collected(every_thread=True) as warnings:
            arrays = make()
        self.save(name, arrays | {"warnings": np.array(warnings, str)})
        return arrays

    def discard(self) -> None:
        """With what runs on other inputs left beside it."""
        for folder in self.folder.parent.glob(f"{_PREFIX}*"):
            WorkFolder(folder, _UNLISTED).discard()
        with suppress(OSError):
            self.folder.parent.rmdir()
