"""A column of stamps: its unit, and its exact value in nanoseconds."""

import logging
from decimal import Decimal

import numpy as np

from p365_core.formats.text.files import AnyPath
from p365_core.formats.text.grid import Cells
from p365_core.formats.text.header import TIME_UNITS
from p365_core.geometry.arrays import Floats, Ints
from p365_core.geometry.stamps import SECOND
from p365_core.runtime.errors import InputError

_log = logging.getLogger(__name__)

_UNIX_TIMES = (9e8, 4.2e9)  # 1998 to 2103
_LONGEST_STEP = 600.0  # seconds
# Steps that only one unit makes a rate of poses: 2 to 500 Hz in microseconds, 0.1 to 500 Hz in nanoseconds.
_STEPS = {"us": (2e3, 5e5), "ns": (2e6, 1e10)}
SURE_STEP, _LONGEST_FRAME_STEP = 4, 30
_NAME_IT = (
    "Name the unit in a header, such as: stamp[ms] x y z qx qy qz qw (or s, us, ns; or frame for stamp)."
)


def read_stamps(cells: Cells, unit: str) -> tuple[Ints, bool]:
    """Nanoseconds from the exact columns, and whether they are times and not frame numbers."""
    texts, rough = cells.exact[:, 0], cells.rounded[:, 0]
    given = np.isfinite(rough)
    cells.refuse(~given & np.isfinite(cells.numbers).all(1), "this pose has no stamp")
    cells.refuse(~given & ~given.any(), "no row has a stamp")
    unit = unit or guess_unit(rough[given], cells.path)
    factor = TIME_UNITS.get(unit, SECOND)
    cells.refuse(given & (np.abs(rough) >= 4.5e18 / factor), "the stamp is too large for its unit", _NAME_IT)
    stamps = np.zeros(len(texts), np.int64)
    stamps[given] = list(map(round, map(Decimal(factor).__mul__, map(Decimal, texts[given].tolist()))))
    for column in cells.rounded.T[1:]:
        nanoseconds = np.where(given, column, 0)
        cells.refuse(
            ~((nanoseconds >= 0) & (nanoseconds < SECOND)), "the nanoseconds are not within a second"
        )
        stamps += nanoseconds.astype(np.int64)
    if not given.all():
        stamps[~given] = _between(np.flatnonzero(~given), np.flatnonzero(given), stamps[given])
    return stamps, unit != "frame"


def _between(rows: Ints, known: Ints, stamps: Ints) -> Ints:
    """Stamps for rows that are NaN throughout, at the pace of their neighbours."""
    elapsed = (stamps - stamps[0]).astype(float)
    pace = np.median(np.diff(elapsed) / np.diff(known)) if len(known) > 1 else SECOND
    beyond = rows - np.clip(rows, known[0], known[-1])
    return np.asarray(stamps[0] + np.round(np.interp(rows, known, elapsed) + beyond * pace).astype(np.int64))


def guess_unit(values: Floats, path: AnyPath) -> str:
    """By the date that the stamps give, or else by the rate."""
    steps = np.diff(np.sort(values))
    steps = steps[steps > 0]
    step, middle = float(np.median(steps)) if len(steps) else 0.0, float(np.median(values))
    for unit in ("s", "ms", "us", "ns"):
        seconds = TIME_UNITS[unit] / SECOND
        if _UNIX_TIMES[0] <= middle * seconds <= _UNIX_TIMES[1] and step * seconds < _LONGEST_STEP:
            return unit
    whole = not (values % 1).any()
    if step < SURE_STEP:
        return "frame" if whole else "s"
    for unit, (shortest, longest) in _STEPS.items():
        if shortest <= step <= longest:
            return unit
    steady = np.mean(np.abs(steps - step) < 0.1 * step) > 0.8
    if step <= _LONGEST_FRAME_STEP if whole else step < _LONGEST_STEP and not steady:
        taken = "frame numbers" if whole else "seconds"
        _log.warning(
            f"{path}: stamps {step:g} apart are taken as {taken}, but could be milliseconds. {_NAME_IT}"
        )
        return "frame" if whole else "s"
    raise InputError.at(path, f"the stamps are {step:g} apart, which does not tell their unit", _NAME_IT)
