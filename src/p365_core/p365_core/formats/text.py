"""Opening text as editors, Windows and spreadsheets save it."""

import io
import re
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import TextIO

from p365_core.errors import InputError

AnyPath = str | PathLike[str]

MAX_BYTES = 16 << 20
UNDECODED = "\ufffd"
SAVE_AS_UTF8 = "Save the file as UTF-8."

# UTF-32 comes first, because its mark begins with UTF-16's.
_MARKS = {b"\xff\xfe\0\0": "utf-32", b"\0\0\xfe\xff": "utf-32", b"\xff\xfe": "utf-16", b"\xfe\xff": "utf-16"}
_CONTROL = re.compile("[\0-\x08\x0e-\x19\x1b-\x1f]")
_TYPOGRAPHY = str.maketrans(
    {"\u00a0": " ", "\u202f": " ", "\u2212": "-", "\u200b": None, "\ufeff": None, "\x1a": None}
)


@contextmanager
def reading(path: AnyPath) -> Iterator[io.BufferedReader]:
    """The file's bytes. Any failure to read them becomes an InputError."""
    try:
        if Path(path).is_dir():
            raise InputError.at(path, "this is a folder", "Name the file itself.")
        with Path(path).open("rb") as file:
            yield file
    except OSError as error:
        raise unreadable(path, error) from None


def unreadable(path: AnyPath, error: OSError) -> InputError:
    if isinstance(error, FileNotFoundError):
        return InputError.at(path, "there is no such file", "Check the path.")
    cause = f"cannot be read ({error.strerror or error})"
    return InputError.at(path, cause, "Check the path and its permissions.")


@contextmanager
def open_text(path: AnyPath) -> Iterator[TextIO]:
    """The file as a stream whose lines end in a line feed.

    Bytes of a legacy code page become `UNDECODED`: harmless in a comment, and to be refused in a value.
    """
    with reading(path) as file:
        start = file.peek(4096)[:4096]
        encoding = _encoding(start)
        if _CONTROL.search(start.decode(encoding, "replace")):
            kind = "a workbook or another zip archive" if start.startswith(b"PK") else "a binary file"
            raise InputError.at(path, f"this is {kind}, not text", "Check the path, or export it as text.")
        with io.TextIOWrapper(file, encoding, errors="replace") as text:
            yield text


def read_text(path: AnyPath) -> str:
    """The whole of a small file, through `plain`."""
    with open_text(path) as file:
        text = plain(file.read(MAX_BYTES + 1))
        if file.read(1):
            cause = f"the file is larger than {MAX_BYTES >> 20} MB, the limit for its kind"
            raise InputError.at(path, cause, "Check the path.")
    if not text.strip():
        raise InputError.at(path, "the file is empty", "Check the path.")
    return text


def plain(text: str) -> str:
    """Without the invisible characters, fixed spaces and split accents that pasting brings along."""
    return unicodedata.normalize("NFC", text.translate(_TYPOGRAPHY))


def shown(value: object) -> str:
    """A user's value, short enough for a message."""
    text = repr(value)
    return text if len(text) <= 60 else f"{text[:57]}..."


def natural_key(name: str) -> tuple[list[str | tuple[int, str]], str]:
    """Sorts cam2 before cam10."""
    parts = re.split("0*([0-9]+)", name)
    return [(len(part), part) if index % 2 else part for index, part in enumerate(parts)], name


def _encoding(start: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    # Unmarked UTF-16 shows in the zero half of each Latin letter.
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 + 2 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8-sig"
