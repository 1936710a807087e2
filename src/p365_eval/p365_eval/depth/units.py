"""Metres or millimetres."""

import logging
from dataclasses import dataclass

import numpy as np

from p365_core.geometry.arrays import Floats
from p365_core.runtime.errors import InputError

_log = logging.getLogger(__name__)

METRES = {"m": 1.0, "mm": 0.001}

# A median up to the first can only be metres, and one from the second on only millimetres.
_SURELY_METRES, _SURELY_MILLIMETRES = 80.0, 300.0
_PLAUSIBLE = (0.02, 300.0)  # metres
_ASK = "Say which with --depth-unit m or --depth-unit mm."


@dataclass(frozen=True)
class Storage:
    """Whether depths are stored as integers, and the unit that their file or encoding states."""

    integers: bool
    unit: str | None = None


def check_unit(unit: str | None) -> None:
    if unit is not None and unit not in METRES:
        raise InputError.at("--depth-unit", f"{unit!r} is not a unit of depth", "Give m or mm.")


def in_metres(values: Floats, storage: Storage, unit: str | None, source: str) -> Floats:
    """The user's `unit` comes first, then the stated one, then what is plausible."""
    median = float(np.median(values))
    chosen = unit or _recognise(median, storage, source)
    if not _PLAUSIBLE[0] <= median * METRES[chosen] <= _PLAUSIBLE[1]:
        _log.warning(f"{source}: the typical depth is {median * METRES[chosen]:g} m. Check --depth-unit.")
    return values * METRES[chosen]


def _recognise(median: float, storage: Storage, source: str) -> str:
    if storage.unit and _PLAUSIBLE[0] <= median * METRES[storage.unit] <= _PLAUSIBLE[1]:
        return storage.unit
    if storage.unit:
        cause = f"the depth is labelled as {storage.unit}, but is typically {median:g}"
        raise InputError.at(source, cause, _ASK)
    if median <= _SURELY_METRES and not storage.integers:
        return "m"
    if median >= (_SURELY_METRES if storage.integers else _SURELY_MILLIMETRES):
        _log.warning(
            f"{source}: the depth is taken as millimetres, so it is typically {median / 1000:.3g} m."
        )
        return "mm"
    raise InputError.at(source, f"a typical depth of {median:g} could be metres or millimetres", _ASK)
