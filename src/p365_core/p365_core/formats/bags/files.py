"""Which files make up a bag."""

import logging
import os
from pathlib import Path

from p365_core.formats.text.files import AnyPath, natural_key
from p365_core.runtime.errors import InputError

logger = logging.getLogger(__name__)

_STORAGE = (".db3", ".mcap", ".db3.zstd", ".mcap.zstd")
_METADATA = "metadata.yaml"


def is_bag(path: Path) -> bool:
    if path.is_dir():
        return bool(_stored_in(path)) or _is_metadata(path / _METADATA)
    return path.name.endswith((".bag", ".bag.active", *_STORAGE)) or _is_metadata(path)


def split_choice(source: AnyPath) -> tuple[Path, str]:
    """The path and the choice of `BAG:CHOICE`. A colon in the name of a file that exists is no separator."""
    text = os.fspath(source)
    for end in (len(text), *(place for place in range(len(text) - 1, 0, -1) if text[place] == ":")):
        if os.path.lexists(text[:end]):
            return Path(text[:end]), text[end + 1 :]
    return Path(text), ""


def storage_files(path: Path) -> tuple[list[Path], int | None]:
    """The bag's files in order, and the number of messages that its metadata declares."""
    if path.is_file() and path.name != _METADATA:
        return [path], None
    folder = path.parent if path.is_file() else path
    present = _stored_in(folder)
    if not present:
        raise InputError.at(path, "this bag has no .db3 or .mcap file", "Copy the bag's whole folder.")
    listed, count = _declared(folder / _METADATA)
    by_name = {file.name.removesuffix(".zstd"): file for file in reversed(present)}
    # Old recorders put the bag's folder, as it was then called, before each name.
    names = [name.replace("\\", "/").rpartition("/")[2].removesuffix(".zstd") for name in listed]
    files = [by_name[name] for name in names if name in by_name]
    if files and len(files) < len(names):
        logger.warning("%s: the bag lacks %s.", path, ", ".join(n for n in names if n not in by_name))
    return files or [file for file in present if file in by_name.values()], count


def _stored_in(folder: Path) -> list[Path]:
    files = [file for file in folder.iterdir() if file.name.endswith(_STORAGE) and file.name[0] != "."]
    return sorted(files, key=lambda file: natural_key(file.name))


def _is_metadata(path: Path) -> bool:
    if path.name != _METADATA or not path.is_file():
        return False
    with path.open("rb") as file:
        return b"rosbag2_bagfile_information" in file.read(4096)


def _declared(metadata: Path) -> tuple[list[str], int | None]:
    from p365_core.formats.documents.io import read_document

    if not metadata.is_file():
        return [], None
    try:
        information = read_document(metadata)["rosbag2_bagfile_information"]
        names = [name for name in information["relative_file_paths"] if isinstance(name, str)]
        return names, int(information["message_count"])
    except (InputError, KeyError, TypeError, ValueError):
        logger.warning("%s cannot be understood, so every .db3 and .mcap file beside it is read.", metadata)
        return [], None
