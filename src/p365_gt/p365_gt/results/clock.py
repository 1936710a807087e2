"""How warnings and reports name a frame: by its time from the start, or else by its number."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from p365_core.arrays import Floats, Ints
from p365_core.stamps import SECOND


@dataclass(frozen=True, eq=False)
class Clock:
    """`times` has an entry for each frame, `title` is their axis's, and `wording` frames one of them."""

    times: Floats
    title: str
    wording: str

    def when(self, frame: int) -> str:
        time = self.times[frame]
        return self.wording.format(f"{time:.2f}" if self.times.dtype.kind == "f" else time)


class Stamped(Protocol):
    @property
    def stamps(self) -> Ints: ...

    @property
    def timed(self) -> bool: ...


def clock_of(take: Stamped) -> Clock:
    if take.timed:
        return Clock((take.stamps - take.stamps[0]) / SECOND, "Time from the first frame (s)", "{} s")
    return Clock(np.arange(1, len(take.stamps) + 1), "Image (number)", "image {}")
