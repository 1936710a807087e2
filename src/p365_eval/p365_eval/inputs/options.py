"""The choices behind a score, as the command line spells them. Importing this needs no NumPy."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

from p365_core.runtime.errors import InputError

PROTOCOLS = ("default", "princeton365", "evo", "penncosyvio", "bpod", "hilti", "kitti")
ALIGNMENTS = ("none", "origin", "yaw", "se3", "sim3")
FITTED_ALIGNMENTS = ("yaw", "se3", "sim3")  # by least squares


@dataclass(frozen=True)
class RpeDelta:
    """The span of a relative pose error, in frames (f), metres (m) or seconds (s)."""

    size: float
    unit: str

    @classmethod
    def parse(cls, text: str) -> RpeDelta:
        """Parse a span such as 1f, 100m or 0.5s. Raises InputError."""
        found = re.fullmatch(r"([0-9]{1,9}(?:\.[0-9]*)?|\.[0-9]+) ?([fms])", text.strip())
        if not found or not float(found[1]) or (found[2] == "f" and float(found[1]) % 1):
            fix = "Give whole frames, metres or seconds, as in 1f, 100m or 0.5s."
            raise InputError.at("--rpe-delta", f"{text!r} is not a span", fix)
        return cls(float(found[1]), found[2])

    def __str__(self) -> str:
        return f"{self.size:.4g}{self.unit}"


def parse_spans(given: str | Sequence[str]) -> tuple[RpeDelta, ...]:
    """Parse spans that are listed, or separated by commas. Repeats are left out. Raises InputError."""
    text = given if isinstance(given, str) else ",".join(given)
    return tuple(dict.fromkeys(map(RpeDelta.parse, text.split(","))))


@dataclass(frozen=True)
class TimeRange:
    """A `start` and an `end` in seconds from the reference's first pose. An `end` of None is its last."""

    start: float
    end: float | None

    @classmethod
    def parse(cls, given: str | Sequence[float | None]) -> TimeRange:
        """Parse START:END or a pair of numbers, of which either may be missing. Raises InputError."""
        parts = [part.strip() or None for part in given.split(":")] if isinstance(given, str) else given
        with suppress(ValueError):
            start, end = (None if part is None else float(part) for part in parts)
            if 0 <= (start or 0) < (math.inf if end is None else end):
                return cls(start or 0.0, None if end == math.inf else end)
        fix = "Give START:END in seconds from the reference's first pose, as in 10:60, 10: or :60."
        raise InputError.at("--time-range", f"{given!r} is not a range of time", fix)


def check_choice(value: str, choices: tuple[str, ...], flag: str) -> str:
    """Return `value` if it is one of `choices`, and otherwise raise an InputError that names `flag`."""
    if value not in choices:
        raise InputError.at(flag, f"{value!r} is not known", f"Choose among {', '.join(choices)}.")
    return value
