"""A result folder's receipt says what it was made from, so that finished work is not done again."""

import hashlib
import json
from pathlib import Path
from typing import Any

from p365_core.formats.documents.io import write_document

_NAME = ".receipt.json"


def write_receipt(folder: Path, marker: str, key: str, entries: list[str]) -> None:
    """`entries` are the result's own, as opposed to what the user keeps beside them."""
    digest = hashlib.sha256((folder / marker).read_bytes()).hexdigest()
    write_document(
        folder / _NAME, {"format": 1, "key": key, "marker": digest, "entries": _sizes(folder, entries)}
    )


def finished(folder: Path, marker: str, key: str) -> dict[str, Any] | None:
    """The content of the result's `marker`, if the result is whole and was made from `key`."""
    try:
        receipt, content = json.loads((folder / _NAME).read_bytes()), (folder / marker).read_bytes()
        same = receipt["key"] == key and receipt["marker"] == hashlib.sha256(content).hexdigest()
        whole = receipt["entries"] == _sizes(folder, list(receipt["entries"]))
        return dict(json.loads(content)) if same and whole else None
    except (OSError, ValueError, LookupError, TypeError):
        return None


def _sizes(folder: Path, entries: list[str]) -> dict[str, int | None]:
    """A folder only has to be there."""
    return {name: None if (folder / name).is_dir() else (folder / name).stat().st_size for name in entries}
