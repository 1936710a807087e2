"""What the commands share in reading their arguments and printing their results. Importing this is cheap."""

import re
from collections.abc import Iterable

from p365_core.errors import InputError


def parse_size(text: str, option: str = "--image-size") -> tuple[int, int]:
    if not (found := re.fullmatch(r"0*([1-9][0-9]{0,5})x0*([1-9][0-9]{0,5})", text.strip().lower())):
        fix = "Give the width and height in pixels, as in 1920x1200."
        raise InputError.at(option, f"{text!r} is not a size", fix)
    return int(found[1]), int(found[2])


def as_lines(rows: Iterable[tuple[str, str]]) -> str:
    return "\n".join(f"{name:<14} {text}" for name, text in rows)
