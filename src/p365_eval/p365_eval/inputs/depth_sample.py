"""A uniform sample of any number of depths in bounded memory, and the recognition of their unit."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from p365_core.geometry.arrays import Floats, Ints
from p365_core.runtime.errors import InputError
from p365_core.runtime.warnings import warn

METRES = {"m": 1.0, "mm": 0.001}  # by unit

_FIX = "Say which with --depth-unit m or --depth-unit mm."


@dataclass(frozen=True)
class DepthSettings:
    """Thresholds for sampling depth images and checking their unit."""

    # The sample's size, which bounds its memory.
    max_samples: int = 4_000_000
    # An image's median counts only if this share is valid. A blinded frame's few pixels may be anything.
    min_valid_share: float = 0.25
    # Medians that differ by more between images mean mixed units. A hand over the lens and a street
    # differ by less.
    max_median_ratio: float = 400.0
    # Without a stated unit, a median up to the first can only be metres, and from the second on millimetres.
    max_median_if_metres: float = 80.0
    min_median_if_millimetres: float = 300.0
    # A median outside this range suggests a wrong unit.
    min_median_m: float = 0.02
    max_median_m: float = 300.0


SETTINGS = DepthSettings()


class DepthSample:
    """Keeps every valid depth until there are `limit`, and then each with the same probability.

    The choice is seeded, so it repeats. A fixed stride would alias with an image's columns.
    """

    def __init__(self, limit: int = SETTINGS.max_samples) -> None:
        self._limit, self._share, self._count = limit, 1.0, 0
        self._parts: list[Floats] = []
        self._medians: list[float] = []
        self._random = np.random.default_rng(0)

    def add(self, depths: NDArray[Any]) -> None:
        """Add depths of any shape. Zero, negative, non-finite and saturated values are skipped."""
        flat = self._subsample(depths.ravel(), self._share)
        valid = (flat > 0) & np.isfinite(flat)
        if flat.dtype.kind == "u":
            valid &= flat < np.iinfo(flat.dtype).max  # sensors store "too far" as the largest value
        self._parts.append(np.asarray(flat[valid], float))
        self._count += len(self._parts[-1])
        if valid.any() and valid.mean() >= SETTINGS.min_valid_share:
            self._medians.append(float(np.median(self._parts[-1][:: len(flat) // 1000 + 1])))
        while self._count > self._limit:
            self._parts = [self._subsample(part, 0.5) for part in self._parts]
            self._share, self._count = self._share / 2, sum(map(len, self._parts))

    @property
    def values(self) -> Floats:
        """The sample (n,), in the unit in which the depths were added."""
        return np.concatenate([np.empty(0), *self._parts])

    @property
    def median_ratio(self) -> float:
        """The ratio of the 95th to the 5th percentile of the added parts' medians."""
        near, far = np.percentile(self._medians or [1.0], [5, 95])
        return float(far / near)

    def _subsample(self, values: NDArray[Any], share: float) -> NDArray[Any]:
        if share == 1:
            return values
        count = self._random.binomial(len(values), share)
        return values[np.sort(self._random.choice(len(values), count, replace=False, shuffle=False))]


@dataclass(frozen=True)
class DepthStorage:
    """Whether depths are stored as integers, and the unit that their file or encoding states."""

    integers: bool
    unit: str | None = None


def check_unit(unit: str | None) -> None:
    """Refuse a `--depth-unit` that is neither m nor mm."""
    if unit is not None and unit not in METRES:
        raise InputError.at("--depth-unit", f"{unit!r} is not a unit of depth", "Give m or mm.")


def in_metres(values: Floats, storage: DepthStorage, unit: str | None, source: str) -> Floats:
    """Convert depths (n,) by the user's `unit`, or else the stated one, or else the only plausible one."""
    median = float(np.median(values))
    chosen = unit or _recognise_unit(median, storage, source)
    if not _is_plausible(median, chosen):
        warn(
            "implausible_depth",
            f"{source}: the typical depth is {median * METRES[chosen]:g} m. Check --depth-unit.",
        )
    return values * METRES[chosen]


def _recognise_unit(median: float, storage: DepthStorage, source: str) -> str:
    if storage.unit and _is_plausible(median, storage.unit):
        return storage.unit
    if storage.unit:
        cause = f"the depth is labelled as {storage.unit}, but is typically {median:g}"
        raise InputError.at(source, cause, _FIX)
    if median <= SETTINGS.max_median_if_metres and not storage.integers:
        return "m"
    if median >= (SETTINGS.max_median_if_metres if storage.integers else SETTINGS.min_median_if_millimetres):
        warn(
            "depth_unit_assumed",
            f"{source}: the depth is taken as millimetres, so it is typically {median / 1000:.3g} m.",
        )
        return "mm"
    raise InputError.at(source, f"a typical depth of {median:g} could be metres or millimetres", _FIX)


def _is_plausible(median: float, unit: str) -> bool:
    return SETTINGS.min_median_m <= median * METRES[unit] <= SETTINGS.max_median_m


def stratified_sample(count: int, limit: int) -> Ints:
    """All of `range(count)`, or one at random from each of `limit` equal parts. A stride would alias."""
    if count <= limit:
        return np.arange(count)
    edges = np.arange(limit + 1) * count // limit
    return edges[:-1] + (np.random.default_rng(0).random(limit) * np.diff(edges)).astype(np.int64)
