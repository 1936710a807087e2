"""Which files an option names, and whether they have changed."""

import hashlib
import json
import os
from collections.abc import Collection, Iterator
from importlib.metadata import version
from pathlib import Path
from typing import Any

from p365_capture.insv.trailer import is_insv, lens_files
from p365_core.formats.bags.files import is_bag, split_choice

_HASHED = 1 << 20  # bytes; a larger file is known by its size and time


def located(text: str, base: Path) -> tuple[str, list[Path]]:
    """The option with its paths made absolute, and those paths. It may be FILE:CHOICE or LEFT,RIGHT.

    Text that names nothing, such as a camera's name, stays as it is.
    """
    if text.strip() in ("", "equirect") or "\0" in text:
        return text, []
    whole = os.path.join(base, os.path.expanduser(text))  # noqa: PTH111, PTH118 (a choice keeps its slashes)
    if os.path.lexists(path := split_choice(whole)[0]):
        return whole, [path]
    for comma in (place for place, mark in enumerate(text) if mark == ","):
        pair = [base / side.strip() for side in (text[:comma], text[comma + 1 :]) if side.strip()]
        if len(pair) == 2 and all(map(os.path.lexists, pair)):
            return ",".join(map(str, pair)), pair
    return text, []


def resolved(options: dict[str, Any], paths: Collection[str], base: Path) -> dict[str, Any]:
    """A frame is a file or a name, so a folder of that name, as of the camera's images, is not meant."""
    named = {name: value for name, value in options.items() if name in paths and isinstance(value, str)}
    found = {name: located(value, base)[0] for name, value in named.items()}
    return options | {
        name: text
        for name, text in found.items()
        if not (name.endswith("_frame") and os.path.isdir(text))  # noqa: PTH112 (it may be no path at all)
    }


def fingerprint(options: dict[str, Any], base: Path, output: Path) -> str:
    """Of the options as written, of whatever they name apart from the `output` folder, and of p365."""
    files = [
        _signature(each, output)
        for text in _texts([options[name] for name in sorted(options)])
        for path in located(text, base)[1]
        for each in (path, *_companions(path))
    ]
    return hashlib.sha256(json.dumps([version("p365"), options, files], sort_keys=True).encode()).hexdigest()


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    for item in value if isinstance(value, list) else ():
        yield from _texts(item)


def _companions(path: Path) -> list[Path]:
    """What is read along with a file."""
    name, folder = path.name, path.parent
    try:
        if is_insv(path):
            names = [file.name for file in lens_files(path)]
        elif name.endswith("camera_mtx.npy"):
            names = [name.replace("camera_mtx", "camera_dist")]
        elif name == "metadata.yaml" and is_bag(path):
            names = ["."]
        elif name == "sightings.bin":
            names = ["boards.yaml"]
        elif path.suffix.lower() in (".txt", ".kitti"):
            names = [
                f"../sequences/{path.stem}/times.txt",
                *sorted(f.name for f in folder.glob("*times.txt")),
            ]
            names = [each for each in names if _may_time(each, path.stem, len(names) == 2)]
        else:
            names = []
        return [folder / each for each in names if each != name and (folder / each).exists()]
    except OSError:
        return []


def _may_time(name: str, stem: str, is_only: bool) -> bool:
    return is_only or name.endswith("/times.txt") or name[:-10] in ("", stem)


def _signature(path: Path, output: Path) -> Any:
    try:
        if path.is_dir():
            return _listing(path, output)
        status = path.stat()
        if path.is_file() and status.st_size <= _HASHED:
            return hashlib.sha256(path.read_bytes()).hexdigest()
        return status.st_size, status.st_mtime_ns
    except OSError as error:
        return error.errno


def _listing(folder: Path, output: Path) -> str:
    """Links are followed, since data sets are often made of them."""
    digest, seen = hashlib.sha256(), {os.path.realpath(output)}
    for root, folders, files in os.walk(folder, followlinks=True):
        if (real := os.path.realpath(root)) in seen:
            folders.clear()
            continue
        seen.add(real)
        folders[:] = sorted(name for name in folders if name[0] != ".")
        for file in (Path(root, name) for name in sorted(files) if name[0] != "."):
            status = file.stat() if file.exists() else file.lstat()
            digest.update(repr((str(file.relative_to(folder)), status.st_size, status.st_mtime_ns)).encode())
    return digest.hexdigest()
