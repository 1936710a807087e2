"""The times that image files carry in their names."""

import re
from collections.abc import Sequence
from decimal import Decimal
from itertools import pairwise
from statistics import median_low

from p365_core.geometry.stamps import SECOND

_UNITS = (SECOND, 1_000_000, 1000, 1)
_UNIX_TIMES = (900_000_000 * SECOND, 4_200_000_000 * SECOND)  # 1998 to 2103
_LONGEST_STEP = 3600 * SECOND
# Steps of 4 ms to 2 s. No frame number skips so far, and the ranges of the two units do not meet.
_FRAME_STEPS = (4_000_000, 2 * SECOND)
_NUMBER = re.compile(r"[0-9]{10}_[0-9]{9}(?![0-9])|[0-9]+(?:\.[0-9]+)?")
_DATE = re.compile(r"20[0-9]{2}(0[1-9]|1[0-2])[0-3][0-9][0-2][0-9][0-5][0-9][0-5][0-9]([0-9]{3})*")


def stamps_from_names(stems: Sequence[str]) -> list[int] | None:
    """Nanoseconds, or None unless every name is a time. Frame numbers and calendar dates are not."""
    texts = [max(_NUMBER.findall(stem), key=len, default="") for stem in stems]
    if not all(texts) or all(_DATE.fullmatch(text) for text in texts):
        return None
    numbers = [Decimal(text.replace("_", ".")) for text in texts]
    unit = _unit(numbers, bare=texts == list(stems), decimal=any("." in text for text in texts))
    if unit is None or max(numbers) * unit >= 2**63:
        return None
    return [round(number * unit) for number in numbers]


def _unit(numbers: list[Decimal], bare: bool, decimal: bool) -> int | None:
    step = median_low([b - a for a, b in pairwise(sorted(set(numbers)))] or [Decimal(0)])
    low, high = min(numbers), max(numbers)
    for unit in _UNITS:
        if _UNIX_TIMES[0] <= low * unit and high * unit <= _UNIX_TIMES[1] and step * unit < _LONGEST_STEP:
            return unit
    if not bare:
        return None
    if decimal:
        return SECOND
    return next((unit for unit in (1, 1000) if _FRAME_STEPS[0] <= step * unit <= _FRAME_STEPS[1]), None)


def frame_number(stem: str) -> str:
    """What `left_007` and `right_7` have in common; the whole name where it has no number."""
    numbers = re.findall(r"[0-9]+", stem)
    return str(int(max(reversed(numbers), key=len))) if numbers else stem
