"""An even sample of any number of depths, in bounded memory.

MERGED: Metres or millimetres.
"""

import logging
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from p365_core.geometry.arrays import Floats
from p365_core.runtime.errors import InputError

MOST = 4_000_000


class DepthSample:
    """Keeps every valid depth until there are `most`, and then each with the same chance.

    The choice is seeded, so it repeats. A fixed stride would lock on to an image's columns.
    """

    def __init__(self, most: int = MOST) -> None:
        self._most, self._share, self._count = most, 1.0, 0
        self._parts: list[Floats] = []
        self._typical: list[float] = []
        self._random = np.random.default_rng(0)

    def add(self, depths: NDArray[Any]) -> None:
        flat = self._thin(depths.ravel(), self._share)
        valid = (flat > 0) & np.isfinite(flat)
        if flat.dtype.kind == "u":
            valid &= flat < np.iinfo(flat.dtype).max  # where "too far" ends up
        self._parts.append(np.asarray(flat[valid], float))
        self._count += len(self._parts[-1])
        if valid.any() and valid.mean() >= 0.25:  # the few valid pixels of a blinded frame may be anything
            self._typical.append(float(np.median(self._parts[-1][:: len(flat) // 1000 + 1])))
        while self._count > self._most:
            self._parts = [self._thin(part, 0.5) for part in self._parts]
            self._share, self._count = self._share / 2, sum(map(len, self._parts))

    @property
    def values(self) -> Floats:
        return np.concatenate([np.empty(0), *self._parts])

    @property
    def spread(self) -> float:
        """The ratio between the far and the near end of the parts' median depths."""
        near, far = np.percentile(self._typical or [1.0], [5, 95])
        return float(far / near)

    def _thin(self, values: NDArray[Any], share: float) -> NDArray[Any]:
        if share == 1:
            return values
        count = self._random.binomial(len(values), share)
        return values[np.sort(self._random.choice(len(values), count, replace=False, shuffle=False))]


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
