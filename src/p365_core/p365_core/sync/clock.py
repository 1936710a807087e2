"""The model of one clock against another: a constant offset and a constant drift."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from p365_core.geometry.arrays import Ints
from p365_core.geometry.stamps import SECOND
from p365_core.runtime.errors import InputError

_MAX_OFFSET_S = 4e9  # beyond it, a stamp with the offset added may not fit 64 bits of nanoseconds


@dataclass(frozen=True)
class Clock:
    """Converts a sensor's stamps to a reference clock: `stamp + offset + drift * (stamp - origin)`.

    `offset` is in nanoseconds, and holds at the sensor's stamp `origin`. `drift` is in seconds per second.
    """

    offset: int = 0
    drift: float = 0.0
    origin: int = 0

    @property
    def offset_seconds(self) -> float:
        """The offset in seconds."""
        return self.offset / SECOND

    def to_reference(self, stamps: Ints) -> Ints:
        """The sensor's stamps (n,) on the reference clock, in nanoseconds."""
        gained = np.rint(self.drift * (stamps - self.origin)).astype(np.int64)
        return np.asarray(stamps + self.offset + gained)

    def inverse(self) -> Clock:
        """The clock that converts the reference's stamps to the sensor's."""
        return Clock(-self.offset, -self.drift / (1 + self.drift), self.origin + self.offset)

    def shifted(self, seconds: float, drift: float = 0.0) -> Clock:
        """This clock with `seconds` added to its offset and `drift` to its drift."""
        return Clock(self.offset + round(seconds * SECOND), self.drift + float(drift), self.origin)


@dataclass(frozen=True, eq=False)
class ClockEstimate:
    """A measured clock, with the standard deviations of its offset (seconds) and of its drift.

    The drift is 0 unless it is significant, and `drift_sigma` is infinite if the data are too short to
    measure one. `confidence` is near 1 if no other offset comes close, and None if no others were tried.
    """

    clock: Clock
    offset_sigma: float
    drift_sigma: float
    confidence: float | None

    @property
    def offset(self) -> float:
        """The offset in seconds."""
        return self.clock.offset_seconds

    @property
    def drift(self) -> float:
        """The drift in seconds per second."""
        return self.clock.drift


def check_offset(offset: float | None) -> None:
    """Raise InputError unless the seconds given with `--offset` are usable."""
    if offset is not None and not abs(offset) < _MAX_OFFSET_S:
        raise InputError.at("--offset", f"{offset} is not a usable time", "Give seconds, such as -1.25.")
