"""The choices behind a score, as the command line spells them. Importing this needs no NumPy."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from numbers import Integral

from p365_core.runtime.errors import InputError

PROTOCOLS = ("default", "princeton365", "evo", "penncosyvio", "bpod", "hilti", "kitti")
ALIGNMENTS = ("none", "origin", "yaw", "se3", "sim3")
FITTED_ALIGNMENTS = ("yaw", "se3", "sim3")  # by least squares
FIGURES = ("paths", "error-path", "errors", "rotation", "rpe", "box", "drift", "flow", "runs")
FIGURE_FORMATS = ("pdf", "svg", "png")
UP_AXES = ("x", "y", "z", "-x", "-y", "-z")
# The options that a method of a comparison may have for itself.
SYSTEM_KEYS = ("align", "align_first", "estimate_frame", "camera_frame", "time_offset", "join_resets", "runs")

MAX_RUNS = 10_000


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


@dataclass(frozen=True)
class FigureOptions:
    """The `names` of the figures to write, their `formats`, and the world's `up` axis if the user gave it."""

    names: tuple[str, ...] = ()
    formats: tuple[str, ...] = ("pdf",)
    up: str | None = None

    @classmethod
    def parse(cls, names: str | None, formats: str, up: str | None) -> FigureOptions:
        """Parse the flags, whose lists are separated by commas. Raises InputError."""

        def listed(text: str, choices: tuple[str, ...], flag: str) -> tuple[str, ...]:
            words = {check_choice(word.strip(), (*choices, "all"), flag) for word in text.split(",")}
            return tuple(choice for choice in choices if {choice, "all"} & words)

        return cls(
            () if names is None else listed(names, FIGURES, "--figures"),
            listed(formats, FIGURE_FORMATS, "--figure-format"),
            None if up is None else check_choice(up, UP_AXES, "--up"),
        )


def parse_systems(texts: Sequence[str]) -> dict[str, dict[str, object]]:
    """Parse each NAME:KEY=VALUE,... into `compare`'s `systems`. Raises InputError."""
    systems: dict[str, dict[str, object]] = {}
    for text in texts:
        if not (found := re.fullmatch(r"(.+?):\s*([\w-]+\s*=.*)", text, re.DOTALL)):
            fix = "Write it like vio:align=yaw,time-offset=auto."
            raise InputError.at("--system", f"{text!r} is not a method with its options", fix)
        for part in re.split(r",(?=\s*[A-Za-z_-]+\s*=)", found[2]):
            key, _, value = (word.strip() for word in part.partition("="))
            key = key.replace("-", "_")
            parsed: object = value
            if key in ("runs", "align_first") and re.fullmatch("[0-9]{1,9}", value):
                parsed = int(value)
            if key == "join_resets":
                parsed = check_choice(value.lower(), ("true", "false"), "--system") == "true"
            systems.setdefault(found[1], {})[key] = parsed
    return systems


def check_runs(count: object) -> int:
    """Return a number of runs, or raise InputError."""
    if isinstance(count, bool) or not isinstance(count, Integral) or not 1 <= int(count) <= MAX_RUNS:
        raise InputError.at("--runs", f"{count!r} is no number of runs", f"Give 1 to {MAX_RUNS}.")
    return int(count)


def check_choice(value: str, choices: tuple[str, ...], flag: str) -> str:
    """Return `value` if it is one of `choices`, and otherwise raise an InputError that names `flag`."""
    if value not in choices:
        raise InputError.at(flag, f"{value!r} is not known", f"Choose among {', '.join(choices)}.")
    return value
