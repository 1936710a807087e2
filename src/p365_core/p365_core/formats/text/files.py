"""Opening input files, and decoding text as editors, Windows and spreadsheets save it."""

import io
import os
import re
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from p365_core.runtime.errors import InputError

AnyPath = str | os.PathLike[str]

MAX_BYTES = 16 << 20  # of a YAML, JSON or XML document
MAX_WHOLE = 4 << 30  # bytes of any other file that is held in memory
MAX_LINE = 1 << 16  # characters
UNDECODED = "\ufffd"  # stands for bytes that are not valid in the file's encoding
SAVE_AS_UTF8 = "Save the file as UTF-8."
CODE_FENCE = re.compile(r"^```\w* *$", re.MULTILINE)  # around text that was copied from Markdown

_BLOCK_CHARACTERS = 1 << 15
# UTF-32 comes first, because its little-endian mark begins with UTF-16's.
_BYTE_ORDER_MARKS = {
    b"\xff\xfe\0\0": "utf-32",
    b"\0\0\xfe\xff": "utf-32",
    b"\xff\xfe": "utf-16",
    b"\xfe\xff": "utf-16",
}
_CONTROL = re.compile("[\0-\x08\x0e-\x19\x1b-\x1f]")
_CELL_START = r"(^|[;\t\r\n])"
_FORMULA_START = r"""(?=[\s"']*[-=+@])"""
_TYPOGRAPHY = str.maketrans(
    {"\u00a0": " ", "\u202f": " ", "\u2212": "-", "\u200b": None, "\ufeff": None, "\x1a": None}
)


@contextmanager
def open_binary(path: AnyPath) -> Iterator[io.BufferedReader]:
    """Open a file for reading. Any OSError inside the block becomes an InputError."""
    with reading(path):
        if Path(path).is_dir():
            raise InputError.at(path, "this is a folder", "Name the file itself.")
        with Path(path).open("rb") as file:
            yield file


@contextmanager
def reading(path: AnyPath) -> Iterator[None]:
    """Turn any OSError inside the block into an InputError that names `path`."""
    try:
        yield
    except OSError as error:
        raise unreadable(path, error) from None


def unreadable(path: AnyPath, error: OSError) -> InputError:
    """Return the user's error for a file that the operating system would not read."""
    if isinstance(error, FileNotFoundError):
        return InputError.at(path, "there is no such file", "Check the path.")
    cause = f"cannot be read ({error.strerror or error})"
    return InputError.at(path, cause, "Check the path and its permissions.")


@contextmanager
def open_text(path: AnyPath) -> Iterator[TextIO]:
    """Open a UTF-8, UTF-16 or UTF-32 file as a stream whose lines end in a line feed.

    Bytes of a legacy code page become `UNDECODED`, which is harmless in a comment and refused in a value.
    """
    with open_binary(path) as file:
        start = file.peek(4096)[:4096]
        encoding = _detect_encoding(start)
        _check_is_text(start.decode(encoding, "replace"), path)
        with io.TextIOWrapper(file, encoding, errors="replace") as text:
            yield text


def read_text(path: AnyPath) -> str:
    """Read a whole document of up to `MAX_BYTES`, normalised and without Markdown code fences."""
    with open_text(path) as file:
        text = file.read(MAX_BYTES + 1)
    _check_size(len(text), MAX_BYTES, path)
    text = CODE_FENCE.sub("", normalise_text(text))
    if not text.strip():
        raise InputError.at(path, "the file is empty", "Check the path.")
    return text


def read_bytes(path: AnyPath) -> bytes:
    """Read a whole binary file of up to `MAX_WHOLE` bytes, such as an image."""
    with open_binary(path) as file:
        _check_size(os.fstat(file.fileno()).st_size, MAX_WHOLE, path)
        return file.read()


def read_lines(path: AnyPath, max_length: int = MAX_LINE) -> list[str]:
    """Read all lines of a text file, with their line feeds."""
    with open_text(path) as file:
        _check_size(os.fstat(file.fileno()).st_size, MAX_WHOLE, path)
        return list(iter_lines(file, path, max_length=max_length))


def iter_lines(file: TextIO, path: AnyPath, line: int = 1, max_length: int = MAX_LINE) -> Iterator[str]:
    """Yield the remaining lines, of which the first is number `line`. The file is read ahead in blocks.

    A line of over `max_length` characters is refused without being held whole in memory.
    """
    while block := file.read(min(_BLOCK_CHARACTERS, max_length)):
        # Only the last line reaches beyond the block, so only that one can be too long.
        *lines, last = io.StringIO(block + file.readline(max_length + 1))
        yield from lines
        line += len(lines)
        if len(last.removesuffix("\n")) > max_length:
            cause = f"the line is longer than {max_length} characters"
            raise InputError.at(path, cause, "Check that this is the right file.", f"line {line}")
        yield last
        line += 1


def normalise_text(text: str) -> str:
    """Undo what pasting does to text: invisible characters, typographic spaces and minuses, split accents."""
    if text.isascii() and "\x1a" not in text:
        return text
    return unicodedata.normalize("NFC", text.translate(_TYPOGRAPHY))


def short_repr(value: object) -> str:
    """Return the `repr` of a user's value, cut to a length that suits a message."""
    text = repr(value)
    return text if len(text) <= 60 else f"{text[:57]}..."


def escape_formula(text: str) -> str:
    """Put an apostrophe wherever a spreadsheet could start a cell in `text` and run it as a formula."""
    return re.sub(_CELL_START + _FORMULA_START, r"\1'", text)


def unescape_formula(cell: str) -> str:
    """Undo `escape_formula`."""
    return re.sub(f"{_CELL_START}'{_FORMULA_START}", r"\1", cell)


def natural_key(name: str) -> tuple[list[str | tuple[int, str]], str]:
    """Return a sort key that compares digits by value, so that cam2 comes before cam10."""
    parts = re.split("0*([0-9]+)", name)
    return [(len(part), part) if index % 2 else part for index, part in enumerate(parts)], name


def _check_size(size: int, max_size: int, path: AnyPath) -> None:
    if size > max_size:
        limit = f"{max_size >> 30} GB" if max_size >> 30 else f"{max_size >> 20} MB"
        cause = f"the file is larger than {limit}, the limit for its kind"
        raise InputError.at(path, cause, "Check the path.")


def _check_is_text(start: str, path: AnyPath) -> None:
    """Refuse control characters. Trailing zeros, as a power loss leaves them, are the table parser's job."""
    control = _CONTROL.search(start.rstrip("\0") if "\n" in start else start)
    if not control:
        return
    before = start[: control.start()]
    if "\n" in before and UNDECODED not in before:
        line = before.count("\n") + 1
        cause = f"{control[0]!r} is a control character, not text"
        raise InputError.at(path, cause, "Remove it, or check the path.", f"line {line}")
    kind = "a workbook or another zip archive" if start.startswith("PK") else "a binary file"
    raise InputError.at(path, f"this is {kind}, not text", "Check the path, or export it as text.")


def _detect_encoding(start: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    # UTF-16 without a mark shows in the zero byte of each Latin letter.
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 + 2 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8-sig"
