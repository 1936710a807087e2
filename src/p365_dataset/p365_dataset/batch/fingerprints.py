"""Telling whether a result is up to date, so that finished work is not done again.

A fingerprint covers a result's options, the files that they name and p365's version. A receipt in the result
folder records the fingerprint that it was made from.
"""

import hashlib
import json
import os
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path
from typing import Any

from p365_capture.insv.parts import recording_files
from p365_capture.insv.trailer import is_insv
from p365_capture.rig.result_folders import locate_paths
from p365_core.formats.bags.files import is_bag
from p365_core.formats.documents.io import write_document
from p365_core.runtime.output import recorded_files
from p365_core.runtime.output_kinds import FolderKind
from p365_core.runtime.startup import p365_version

RECEIPT = ".receipt.json"

_MAX_HASHED_BYTES = 1 << 20  # a larger file is known by its size and time


def with_absolute_paths(options: dict[str, Any], paths: Collection[str], base: Path) -> dict[str, Any]:
    """The options, with those named in `paths` made absolute from `base`."""
    absolute = dict(options)
    for name, value in options.items():
        if name in paths and isinstance(value, str):
            text = locate_paths(value, base)[0]
            # A frame is a file or a camera's name. A folder of that name holds the camera's images.
            if not (name.endswith("_frame") and os.path.isdir(text)):  # noqa: PTH112 (it may be no path)
                absolute[name] = text
    return absolute


def fingerprint(options: dict[str, Any], base: Path, output: Path) -> str:
    """A hash of the options as written, of the files that they name outside `output`, and of the version."""
    files = [
        _signature(each, output)
        for text in _texts([options[name] for name in sorted(options)])
        for path in locate_paths(text, base)[1]
        for each in (path, *_companions(path))
    ]
    return hashlib.sha256(json.dumps([p365_version(), options, files], sort_keys=True).encode()).hexdigest()


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    for item in value if isinstance(value, list) else ():
        yield from _texts(item)


def _companions(path: Path) -> list[Path]:
    """The files that are read along with this one, such as the other lens of an .insv."""
    name, folder = path.name, path.parent
    try:
        if is_insv(path):
            names = [file.name for file in recording_files(path)]
        elif name.endswith("camera_mtx.npy"):
            names = [name.replace("camera_mtx", "camera_dist")]
        elif name == "metadata.yaml" and is_bag(path):
            names = ["."]
        elif name == "sightings.bin":
            names = ["boards.yaml"]
        elif path.suffix.lower() in (".txt", ".kitti"):
            names = _times_files(path)
        else:
            names = []
        return [folder / each for each in names if each != name and (folder / each).exists()]
    except OSError:
        return []


def _times_files(poses: Path) -> list[str]:
    """The files that may hold the timestamps of KITTI poses, relative to their folder."""
    beside = sorted(file.name for file in poses.parent.glob("*times.txt"))
    if len(beside) > 1:
        beside = [name for name in beside if name[: -len("_times.txt")] in ("", poses.stem)]
    return [f"../sequences/{poses.stem}/times.txt", *beside]


def _signature(path: Path, output: Path) -> Any:
    """What stands for a file or folder in a fingerprint."""
    try:
        if path.is_dir():
            return _folder_digest(path, output)
        status = path.stat()
        if path.is_file() and status.st_size <= _MAX_HASHED_BYTES:
            return hashlib.sha256(path.read_bytes()).hexdigest()
        return status.st_size, status.st_mtime_ns
    except OSError as error:
        return error.errno


def _folder_digest(folder: Path, output: Path) -> str:
    """A hash of the names, sizes and times in a folder. It follows links, which data sets often use."""
    digest, visited = hashlib.sha256(), {os.path.realpath(output)}
    for root, folders, files in os.walk(folder, followlinks=True):
        if (real := os.path.realpath(root)) in visited:
            folders.clear()
            continue
        visited.add(real)
        folders[:] = sorted(name for name in folders if name[0] != ".")
        for file in (Path(root, name) for name in sorted(files) if name[0] != "."):
            status = file.stat() if file.exists() else file.lstat()
            digest.update(repr((str(file.relative_to(folder)), status.st_size, status.st_mtime_ns)).encode())
    return digest.hexdigest()


def write_receipt(folder: Path, kind: FolderKind, key: str) -> None:
    """Record that the result in `folder` was made from the inputs with the fingerprint `key`."""
    sizes = _sizes(folder, recorded_files(folder, kind) or ())
    digest = hashlib.sha256((folder / kind.main_file).read_bytes()).hexdigest()
    write_document(folder / RECEIPT, {"format": 1, "key": key, "marker": digest, "entries": sizes})


def finished_summary(folder: Path, kind: FolderKind, key: str) -> dict[str, Any] | None:
    """The content of the result's main file, or None unless the result is whole and was made from `key`."""
    try:
        receipt = json.loads((folder / RECEIPT).read_bytes())
        content = (folder / kind.main_file).read_bytes()
        is_current = receipt["key"] == key and receipt["marker"] == hashlib.sha256(content).hexdigest()
        is_whole = receipt["entries"] == _sizes(folder, receipt["entries"])
        return dict(json.loads(content)) if is_current and is_whole else None
    except (OSError, ValueError, LookupError, TypeError):
        return None


def _sizes(folder: Path, names: Iterable[str]) -> dict[str, int | None]:
    """Receipts of p365 0.1 also list folders, which only have to exist."""
    return {name: None if (folder / name).is_dir() else (folder / name).stat().st_size for name in names}
