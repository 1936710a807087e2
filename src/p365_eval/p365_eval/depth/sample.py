"""An even sample of any number of depths, in bounded memory."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from p365_core.geometry.arrays import Floats

MOST = 4_000_000


class Sample:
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
