"""The files of one recording. The camera starts a new file, or part, about every 30 minutes."""

import glob
import re
from pathlib import Path

from p365_capture.insv.trailer import Field, Trailer, find_trailer, lens_files
from p365_core.runtime.errors import InputError
from p365_core.runtime.warnings import warn

# Parts share the date and time of the recording's start, and the lens. Only the counter differs.
_NAME = re.compile(r"(?P<before>.*_\d{8}_\d{6}_\d\d_)(?P<counter>\d{3})(?P<after>\D.*)")


def recording_files(path: Path) -> list[Path]:
    """Every file that, by its name, may be read along with this one. Some may not exist."""
    return [file for part in _named_alike(path) for file in lens_files(part) or [part]]


def recording_parts(path: Path) -> list[Path]:
    """The parts of the recording that this file belongs to, in order of time.

    A file with a part's name is left out, with a warning, unless its trailer is from the same camera and
    has a start of its own.
    """
    others = [file for file in _named_alike(path) if file != path]
    if not others:
        return [path]
    if not (own := _sound_trailer(path)):
        _warn_of_unused(path, others[0], "this file has no trailer to say when it starts")
        return [path]
    by_start = {own.first_frame: path}
    for file in others:
        if not (trailer := _sound_trailer(file)):
            _warn_of_unused(path, file, "its trailer is missing or damaged")
        elif trailer.metadata.text(Field.SERIAL) != own.metadata.text(Field.SERIAL):
            _warn_of_unused(path, file, "it is from another camera")
        elif by_start.setdefault(trailer.first_frame, file) != file:
            _warn_of_unused(path, file, "it starts at the same time as another part")
    return [by_start[start] for start in sorted(by_start)]


def first_file(path: Path) -> Path:
    """The first lens's file of the first part, which is the same for all files of one recording."""
    return recording_parts((lens_files(path) or [path])[0])[0].resolve()


def _named_alike(path: Path) -> list[Path]:
    if not (name := _NAME.fullmatch(path.name)):
        return [path]
    pattern = f"{glob.escape(name['before'])}[0-9][0-9][0-9]{glob.escape(name['after'])}"
    return sorted({path, *path.parent.glob(pattern)})


def _sound_trailer(path: Path) -> Trailer | None:
    try:
        return find_trailer(path)
    except InputError:
        return None


def _warn_of_unused(path: Path, file: Path, cause: str) -> None:
    warn("insv_part_unused", f"{path}: {file.name} is named as a part of it, but is left out: {cause}.")
