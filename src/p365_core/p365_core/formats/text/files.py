"""Opening text as editors, Windows and spreadsheets save it."""

import io
import os
import re
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TextIO

from p365_core.runtime.errors import InputError

AnyPath = str | os.PathLike[str]

MAX_BYTES = 16 << 20  # of a document
MAX_WHOLE = 4 << 30  # bytes of anything else that is held in memory
MAX_LINE = 1 << 16
UNDECODED = "\ufffd"
SAVE_AS_UTF8 = "Save the file as UTF-8."
FENCE = re.compile(r"^```\w* *$", re.MULTILINE)  # around text that was copied from Markdown

# UTF-32 comes first, because its mark begins with UTF-16's.
_MARKS = {b"\xff\xfe\0\0": "utf-32", b"\0\0\xfe\xff": "utf-32", b"\xff\xfe": "utf-16", b"\xfe\xff": "utf-16"}
_CONTROL = re.compile("[\0-\x08\x0e-\x19\x1b-\x1f]")
_CELL_START, _FORMULA = r"(^|[;\t\r\n])", r"""(?=[\s"']*[-=+@])"""
_TYPOGRAPHY = str.maketrans(
    {"\u00a0": " ", "\u202f": " ", "\u2212": "-", "\u200b": None, "\ufeff": None, "\x1a": None}
)


@contextmanager
def open_binary(path: AnyPath) -> Iterator[io.BufferedReader]:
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
    with open_binary(path) as file:
        start = file.peek(4096)[:4096]
        encoding = _encoding(start)
        _check_is_text(start.decode(encoding, "replace"), path)
        with io.TextIOWrapper(file, encoding, errors="replace") as text:
            yield text


def read_text(path: AnyPath) -> str:
    """The whole of a small file, through `plain`."""
    with open_text(path) as file:
        text = file.read(MAX_BYTES + 1)
    _check_size(len(text), MAX_BYTES, path)
    text = FENCE.sub("", normalise_text(text))
    if not text.strip():
        raise InputError.at(path, "the file is empty", "Check the path.")
    return text


def read_bytes(path: AnyPath) -> bytes:
    """The whole of a binary file, such as an image."""
    with open_binary(path) as file:
        _check_size(os.fstat(file.fileno()).st_size, MAX_WHOLE, path)
        return file.read()


def read_lines(path: AnyPath, longest: int = MAX_LINE) -> list[str]:
    """All the lines of a table, with their line feeds."""
    with open_text(path) as file:
        _check_size(os.fstat(file.fileno()).st_size, MAX_WHOLE, path)
        return list(lines_of(file, path, longest=longest))


def lines_of(file: TextIO, path: AnyPath, first: int = 1, longest: int = MAX_LINE) -> Iterator[str]:
    """The lines from here on, numbered from `first`. One that is too long is refused before it is held."""
    for number, line in enumerate(iter(partial(file.readline, longest + 1), ""), first):
        if len(line) > longest and line[-1] != "\n":
            raise long_line(path, number, longest)
        yield line


def long_line(path: AnyPath, number: int, longest: int = MAX_LINE) -> InputError:
    cause = f"the line is longer than {longest} characters"
    return InputError.at(path, cause, "Check that this is the right file.", f"line {number}")


def normalise_text(text: str) -> str:
    """Without the invisible characters, fixed spaces and split accents that pasting brings along."""
    return unicodedata.normalize("NFC", text.translate(_TYPOGRAPHY))


def short_repr(value: object) -> str:
    """A user's value, short enough for a message."""
    text = repr(value)
    return text if len(text) <= 60 else f"{text[:57]}..."


def escape_formula(text: str) -> str:
    """An apostrophe keeps a spreadsheet from running the text as a formula, wherever it may start a cell."""
    return re.sub(_CELL_START + _FORMULA, r"\1'", text)


def unescape_formula(cell: str) -> str:
    return re.sub(f"{_CELL_START}'{_FORMULA}", r"\1", cell)


def natural_key(name: str) -> tuple[list[str | tuple[int, str]], str]:
    """Sorts cam2 before cam10."""
    parts = re.split("0*([0-9]+)", name)
    return [(len(part), part) if index % 2 else part for index, part in enumerate(parts)], name


def _check_size(size: int, most: int, path: AnyPath) -> None:
    if size > most:
        limit = f"{most >> 30} GB" if most >> 30 else f"{most >> 20} MB"
        raise InputError.at(
            path, f"the file is larger than {limit}, the limit for its kind", "Check the path."
        )


def _check_is_text(start: str, path: AnyPath) -> None:
    """Zeros after the last line are what a power loss leaves, and the reader of the rows deals with them."""
    if not (found := _CONTROL.search(start.rstrip("\0") if "\n" in start else start)):
        return
    before = start[: found.start()]
    if "\n" in before and UNDECODED not in before:
        cause, line = f"{found[0]!r} is a control character, not text", before.count("\n") + 1
        raise InputError.at(path, cause, "Remove it, or check the path.", f"line {line}")
    kind = "a workbook or another zip archive" if start.startswith("PK") else "a binary file"
    raise InputError.at(path, f"this is {kind}, not text", "Check the path, or export it as text.")


def _encoding(start: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    # Unmarked UTF-16 shows in the zero half of each Latin letter.
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 + 2 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8-sig"
