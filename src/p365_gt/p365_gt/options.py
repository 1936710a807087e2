"""Defaults and checks that the command shares with the library. Importing this is cheap."""

import re

from p365_core.runtime.errors import InputError

DEFAULT_MAX_SIGMA = 0.05


def check_max_sigma(max_sigma: float) -> None:
    if not 0 < max_sigma < 1000:
        raise InputError.at(
            "--max-sigma", f"{max_sigma} is not a usable length", "Give metres, such as 0.01."
        )


def parse_board_numbers(text: str, count: int, option: str) -> list[int]:
    """The word all, or numbers and ranges like 0-9,12, among `count` boards."""
    if text.strip().lower() == "all":
        return list(range(count))
    numbers: set[int] = set()
    for part in text.split(","):
        ends = re.fullmatch(r"\s*([0-9]{1,9})\s*(?:-\s*([0-9]{1,9})\s*)?", part)
        if not ends or not int(ends[1]) <= int(ends[2] or ends[1]) < count:
            cause = f"{part.strip()!r} is not a board or a range of boards from 0 to {count - 1}"
            raise InputError.at(f"{option} {text}", cause, "Write all, or numbers like 0-9,12.")
        numbers.update(range(int(ends[1]), int(ends[2] or ends[1]) + 1))
    return sorted(numbers)
