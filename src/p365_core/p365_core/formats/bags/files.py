"""Recognising a bag and listing its files, without the cost of importing rosbags."""

import os
from pathlib import Path

from p365_core.formats.text.files import AnyPath, natural_key
from p365_core.runtime.errors import InputError
from p365_core.runtime.warnings import warn

_STORAGE_SUFFIXES = (".db3", ".mcap", ".db3.zstd", ".mcap.zstd")
_METADATA = "metadata.yaml"


def is_bag(path: Path) -> bool:
    """Whether a path is a ROS 1 bag, or a ROS 2 bag's folder, storage file or metadata."""
    if path.is_dir():
        return bool(_storage_in(path)) or _is_metadata(path / _METADATA)
    return path.name.endswith((".bag", ".bag.active", *_STORAGE_SUFFIXES)) or _is_metadata(path)


def split_choice(source: AnyPath) -> tuple[Path, str]:
    """Split `PATH:CHOICE` into its parts. A colon in the name of a file that exists is no separator."""
    text = os.fspath(source)
    for end in (len(text), *(index for index in range(len(text) - 1, 0, -1) if text[index] == ":")):
        if os.path.lexists(text[:end]):
            return Path(text[:end]), text[end + 1 :]
    return Path(text), ""


def storage_files(path: Path) -> tuple[list[Path], int | None]:
    """Return a bag's storage files in order, and the number of messages that its metadata declares."""
    if path.is_file() and path.name != _METADATA:
        return [path], None
    folder = path.parent if path.is_file() else path
    present = _storage_in(folder)
    if not present:
        raise InputError.at(path, "this bag has no .db3 or .mcap file", "Copy the bag's whole folder.")
    listed, count = _read_metadata(folder / _METADATA)
    by_name = {file.name.removesuffix(".zstd"): file for file in reversed(present)}
    # Old recorders put the bag's folder, as it was then called, before each name.
    names = [name.replace("\\", "/").rpartition("/")[2].removesuffix(".zstd") for name in listed]
    files = [by_name[name] for name in names if name in by_name]
    if files and len(files) < len(names):
        missing = ", ".join(name for name in names if name not in by_name)
        warn("bag_incomplete", f"{path}: the bag lacks {missing}.")
    return files or [file for file in present if file in by_name.values()], count


def _storage_in(folder: Path) -> list[Path]:
    files = [
        file for file in folder.iterdir() if file.name.endswith(_STORAGE_SUFFIXES) and file.name[0] != "."
    ]
    return sorted(files, key=lambda file: natural_key(file.name))


def _is_metadata(path: Path) -> bool:
    if path.name != _METADATA or not path.is_file():
        return False
    with path.open("rb") as file:
        return b"rosbag2_bagfile_information" in file.read(4096)


def _read_metadata(metadata: Path) -> tuple[list[str], int | None]:
    from p365_core.formats.documents.io import read_document

    if not metadata.is_file():
        return [], None
    try:
        information = read_document(metadata)["rosbag2_bagfile_information"]
        names = [name for name in information["relative_file_paths"] if isinstance(name, str)]
        return names, int(information["message_count"])
    except (InputError, KeyError, TypeError, ValueError):
        message = f"{metadata} cannot be understood, so every .db3 and .mcap file beside it is read."
        warn("bag_metadata_unreadable", message)
        return [], None
