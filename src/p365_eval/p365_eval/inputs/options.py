"""The choices behind a score, as the command line spells them. Importing this needs no NumPy."""

from __future__ import annotations

import re
from dataclasses import dataclass

from p365_core.runtime.errors import InputError

PROTOCOLS = ("default", "princeton365", "evo", "penncosyvio", "bpod", "hilti")
ALIGNMENTS = ("none", "origin", "se3", "sim3")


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


def check_choice(value: str, choices: tuple[str, ...], flag: str) -> str:
    """Return `value` if it is one of `choices`, and otherwise raise an InputError that names `flag`."""
    if value not in choices:
        raise InputError.at(flag, f"{value!r} is not known", f"Choose among {', '.join(choices)}.")
    return value
