"""What the commands share in reading arguments and printing results and progress. It imports quickly."""

import re
import sys
import textwrap
import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

from p365_core.runtime.errors import InputError

Item = TypeVar("Item")

_LOG_EVERY_SECONDS = 10.0


def parse_size(text: str, option: str = "--image-size") -> tuple[int, int]:
    """Parse WIDTHxHEIGHT in pixels. An error names `option`."""
    if not (found := re.fullmatch(r"0*([1-9][0-9]{0,5})x0*([1-9][0-9]{0,5})", text.strip().lower())):
        fix = "Give the width and height in pixels, as in 1920x1200."
        raise InputError.at(option, f"{text!r} is not a size", fix)
    return int(found[1]), int(found[2])


def as_lines(rows: Iterable[tuple[str, str]]) -> str:
    """Lay out labels and their values in two columns."""
    return "\n".join(f"{name:<14} {text}" for name, text in rows)


def wrapped(rows: Iterable[tuple[str, str]], width: int = 85) -> Iterator[tuple[str, str]]:
    """Rows for `as_lines`, in which a text of over `width` characters goes on under no label."""
    for name, text in rows:
        for index, line in enumerate(textwrap.wrap(text, width)):
            yield "" if index else name, line


def progress(items: Iterable[Item], label: str, total: int | None = None) -> Iterator[Item]:
    """Yield the items, and show progress on stderr: a bar in a terminal, an occasional line in a log."""
    if sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import track

        yield from track(items, label, total, console=Console(stderr=True), transient=True)
        return
    last = time.monotonic()
    for done, item in enumerate(items):
        if time.monotonic() - last > _LOG_EVERY_SECONDS:
            last = time.monotonic()
            print(f"{label}: {done}" + (f" of {total}" if total else ""), file=sys.stderr)
        yield item
