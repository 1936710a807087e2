"""Timestamps in a log or in file names: inferring their unit, and converting them to nanoseconds."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from itertools import pairwise
from statistics import median_low

import numpy as np

from p365_core.formats.text.cells import exact_nanoseconds
from p365_core.formats.text.files import AnyPath
from p365_core.formats.text.header import TIME_UNITS, Column, has_header
from p365_core.formats.text.table import Rows, open_log, read_table
from p365_core.geometry.arrays import Floats, Ints
from p365_core.geometry.stamps import SECOND
from p365_core.runtime.errors import InputError
from p365_core.runtime.warnings import warn


@dataclass(frozen=True)
class StampUnitSettings:
    """How the unit of timestamps is inferred. A step is the interval between stamps, in the file's unit."""

    # Unix times from 1998 to 2103. The range spans less than a factor of 1000, so only one unit can fit.
    unix_time_s: tuple[float, float] = (9e8, 4.2e9)
    # With a longer step than this, the stamps are taken to be in a finer unit.
    max_step_s: float = 600.0
    # From this step on, stamps could be the milliseconds of a video, at up to 250 Hz.
    min_ambiguous_step: float = 4
    # Whole stamps up to this far apart are taken as subsampled frame numbers.
    max_frame_step: float = 30
    # Steps that are a usual pose rate in one unit only: 2 to 500 Hz in us, and 0.1 to 500 Hz in ns.
    microsecond_steps: tuple[float, float] = (2e3, 5e5)
    nanosecond_steps: tuple[float, float] = (2e6, 1e10)
    # A rate is steady, like a sensor's, if this share of the steps is within this fraction of their median.
    min_steady_share: float = 0.8
    steady_tolerance: float = 0.1
    # Numbers in file names are Unix times only if they step by under an hour.
    max_name_step_s: float = 3600.0
    # Other whole numbers in names are nanoseconds or microseconds if they step by this much. No frame number
    # skips so far, and the ranges of the two units do not overlap.
    name_steps_ns: tuple[int, int] = (4_000_000, 2 * SECOND)
    # Fractions have lost their leading zeros if putting those back makes the steps this much more even.
    min_padding_gain: float = 2.0


STAMP_UNITS = StampUnitSettings()

MAX_STAMP_NS = 4.5e18  # so that the difference of any two stamps fits in 64 bits
_NAME_THE_UNIT = (
    "Name the unit in a header, such as: stamp[ms] x y z qx qy qz qw (or s, us, ns; or frame for stamp)."
)
_NUMBER_IN_NAME = re.compile(r"[0-9]{10}_[0-9]{9}(?![0-9])|[0-9]+(?:\.[0-9]+)?")
_DATE = re.compile(r"20[0-9]{2}(0[1-9]|1[0-2])[0-3][0-9][0-2][0-9][0-5][0-9][0-5][0-9]([0-9]{3})*")
_UNPADDED = re.compile(r"[0-9]{1,10}\.(0|[1-9][0-9]{0,8})")
# In order of preference, since a file may have both a stamp and the time since its start.
_STAMP_COLUMNS = (
    Column("stamp", "stamp", ("timestamp", "timestamps", "stamps")),
    Column("stamp", "stamp", ("time", "t")),
)


def read_stamp_list(path: AnyPath) -> Ints:
    """Read sorted, distinct stamps (n,) in ns, from the column that a header names, or else the first."""
    if column := next((column for column in _STAMP_COLUMNS if has_header(path, [column])), None):
        chunks = list(read_table(path, [column], among_others=True))
        stamps, timed = np.unique(np.concatenate([rows["stamp"] for rows in chunks])), True
        is_sparse = len(stamps) > 1 and np.median(np.diff(stamps)) >= STAMP_UNITS.min_ambiguous_step * SECOND
        if is_sparse and not chunks[0].header.units["stamp"]:
            unit = infer_unit(stamps / SECOND, path)
            stamps, timed = stamps // (SECOND // TIME_UNITS.get(unit, SECOND)), unit != "frame"
    else:
        stamps, timed = convert_stamps(open_log(path, min_cells=1).read([], [0]))
    if not timed:
        raise InputError.at(path, "these look like frame numbers", "Name their unit in a header: stamp[s].")
    return np.unique(stamps)


def convert_stamps(rows: Rows, unit: str = "") -> tuple[Ints, bool]:
    """Convert the "stamps" of `Table.read` to nanoseconds (n,), and say whether they are times.

    `unit` is a key of `TIME_UNITS`, "frame", or empty to infer it. Frame numbers become that many seconds.
    A second column of stamps holds nanoseconds. A row that lacks both a stamp and a value is lost tracking,
    and gets a stamp interpolated from its neighbours.
    """
    values, *nanosecond_columns = rows["stamps"].astype(float).T
    stamped = np.isfinite(values)
    rows.refuse(~stamped & np.isfinite(rows["numbers"]).all(1), "this pose has no stamp")
    rows.refuse(~stamped & ~stamped.any(), "no row has a stamp")
    unit = unit or infer_unit(values[stamped], rows.header.path)
    unit_ns = TIME_UNITS.get(unit, SECOND)
    too_large = stamped & (np.abs(values) >= MAX_STAMP_NS / unit_ns)
    rows.refuse(too_large, "the stamp is too large for its unit", _NAME_THE_UNIT)
    stamps = np.zeros(len(values), np.int64)
    texts = _with_leading_zeros(rows["stamps"][stamped, 0].tolist(), rows.header.path, in_order=True)
    stamps[stamped] = [exact_nanoseconds(text, unit_ns) for text in texts]
    for column in nanosecond_columns:
        nanoseconds = np.where(stamped, column, 0)
        in_range = (nanoseconds >= 0) & (nanoseconds < SECOND)
        rows.refuse(~in_range, "the nanoseconds are not within a second")
        stamps += nanoseconds.astype(np.int64)
    if not stamped.all():
        stamps[~stamped] = _interpolate(np.flatnonzero(~stamped), np.flatnonzero(stamped), stamps[stamped])
    return stamps, unit != "frame"


def stamps_from_names(stems: Sequence[str]) -> list[int] | None:
    """Return the stamps in nanoseconds that file names give, or None unless every name is a time.

    Frame numbers and calendar dates are not times.
    """
    if any(re.search("[0-9]{10}_[0-9]{9}(?![0-9])", stem) for stem in stems):  # seconds_nanoseconds
        stems = [re.sub("(?<=[0-9]{10}_)[0-9]+", lambda match: match[0].zfill(9), stem) for stem in stems]
    texts = [max(_NUMBER_IN_NAME.findall(stem), key=len, default="") for stem in stems]
    if not all(0 < len(text) < 30 for text in texts) or all(_DATE.fullmatch(text) for text in texts):
        return None
    numbers = [Decimal(text.replace("_", ".")) for text in texts]
    unit = _unit_of_names(numbers, bare=texts == list(stems), decimal=any("." in text for text in texts))
    if unit is None or max(numbers) * unit >= MAX_STAMP_NS:
        return None
    padded = _with_leading_zeros(texts, "The images' names", in_order=False)
    return [exact_nanoseconds(text.replace("_", "."), unit) for text in padded]


def _unit_of_names(numbers: list[Decimal], bare: bool, decimal: bool) -> int | None:
    """Return the nanoseconds in one unit of the names' numbers, or None if they are not times.

    `bare` says that the names are nothing but these numbers, and `decimal` that some have a decimal point.
    """
    step = median_low([b - a for a, b in pairwise(sorted(set(numbers)))] or [Decimal(0)])
    earliest, latest = (seconds * SECOND for seconds in STAMP_UNITS.unix_time_s)
    for unit in (SECOND, 1_000_000, 1000, 1):
        in_range = earliest <= min(numbers) * unit and max(numbers) * unit <= latest
        if in_range and step * unit < STAMP_UNITS.max_name_step_s * SECOND:
            return unit
    if not bare:
        return None
    if decimal:
        return SECOND
    shortest, longest = STAMP_UNITS.name_steps_ns
    return next((unit for unit in (1, 1000) if shortest <= step * unit <= longest), None)


def _with_leading_zeros(texts: list[str], source: AnyPath, in_order: bool) -> list[str]:
    """Repair stamps that were printed as two integers, so that 7 s and 21345700 ns became 7.21345700.

    No such fraction starts with a zero. But a short one may as well have lost its trailing zeros, so the
    reading with the more even steps wins. It must win clearly, unless the other would turn time back in
    stamps that are `in_order`, or a short fraction still ends in a zero.
    """
    if len(texts) < 3 or not all(_UNPADDED.fullmatch(text.strip()) for text in texts):
        return texts
    parts = [text.strip().split(".") for text in texts]
    digits = max(len(fraction) for _, fraction in parts)
    padded = [f"{seconds}.{fraction.zfill(digits)}" for seconds, fraction in parts]
    readings = np.array([texts, padded], float)
    as_given, repaired = np.diff(readings if in_order else np.sort(readings))
    ends_in_zero = any(1 < len(fraction) < digits and fraction[-1] == "0" for _, fraction in parts)
    gain = 1 if ends_in_zero or as_given.min() < 0 <= repaired.min() else STAMP_UNITS.min_padding_gain
    if digits % 3 or gain * repaired.std() >= as_given.std():
        return texts
    first = (readings[0] != readings[1]).argmax()
    message = f"{source}: the stamps' fractions lack their leading zeros, so {texts[first]} is read as"
    warn("unpadded_stamps", f"{message} {padded[first]}.")
    return padded


def _interpolate(rows: Ints, known_rows: Ints, known_stamps: Ints) -> Ints:
    """Interpolate stamps linearly by row index, and extrapolate them at the median rate."""
    elapsed = (known_stamps - known_stamps[0]).astype(float)
    period = np.median(np.diff(elapsed) / np.diff(known_rows)) if len(known_rows) > 1 else SECOND
    rows_outside = rows - np.clip(rows, known_rows[0], known_rows[-1])
    offsets = np.interp(rows, known_rows, elapsed) + rows_outside * period
    return np.asarray(known_stamps[0] + np.round(offsets).astype(np.int64))


def is_unix_time(median: float, step: float, unit: str) -> bool:
    """Whether stamps with this median and step, read in `unit`, are plausible Unix times."""
    seconds = TIME_UNITS[unit] / SECOND
    earliest, latest = STAMP_UNITS.unix_time_s
    return earliest <= median * seconds <= latest and step * seconds < STAMP_UNITS.max_step_s


def infer_unit(values: Floats, path: AnyPath) -> str:
    """Infer "s", "ms", "us", "ns" or "frame" from the date that stamps (n,) give, or else from their rate."""
    settings = STAMP_UNITS
    steps = np.diff(np.unique(values))
    step, median = float(np.median(steps)) if len(steps) else 0.0, float(np.median(values))
    for unit in ("s", "ms", "us", "ns"):
        if is_unix_time(median, step, unit):
            return unit
    are_whole = not (values % 1).any()
    if step < settings.min_ambiguous_step:
        return "frame" if are_whole else "s"
    for unit, (shortest, longest) in (("us", settings.microsecond_steps), ("ns", settings.nanosecond_steps)):
        if shortest <= step <= longest:
            return unit
    is_steady = np.mean(np.abs(steps - step) < settings.steady_tolerance * step) > settings.min_steady_share
    if are_whole and step <= settings.max_frame_step:
        unit, meaning = "frame", "frame numbers"
    elif not are_whole and not is_steady and step < settings.max_step_s:
        unit, meaning = "s", "seconds"
    else:
        cause = f"the stamps are {step:g} apart, which does not tell their unit"
        raise InputError.at(path, cause, _NAME_THE_UNIT)
    message = f"{path}: stamps {step:g} apart are taken as {meaning}, but could be milliseconds."
    warn("assumed_time_unit", f"{message} {_NAME_THE_UNIT}")
    return unit
