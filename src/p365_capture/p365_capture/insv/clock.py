"""From a frame's presentation time to the middle of its exposure."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from p365_capture.insv.sensors import Exposures
from p365_core.geometry.arrays import Floats

_RATE_TOLERANCE = 0.02


@dataclass(frozen=True, eq=False)
class FrameClock:
    """`shifts` to add at the presentation times `shown`, all in nanoseconds."""

    shown: Floats
    shifts: Floats

    def __call__(self, presented: int) -> int:
        return presented + round(float(np.interp(presented, self.shown, self.shifts)))


def frame_clock(log: Exposures, origin: int, tick: int, period: float, even_frames: int) -> FrameClock | None:
    """None if the log does not run at the video's rate, as in a time lapse or slow motion.

    A video counts its `period`s, while the sensor drifts against them. `even_frames` is the length of a
    video whose times show no gap, and otherwise 0.
    """
    ends, lengths = log.ends[log.first :], log.lengths[log.first :]
    steps = np.diff(ends)
    if abs(ends[0]) > period / 2 or (
        len(steps) and abs(np.median(steps) - period) > max(_RATE_TOLERANCE * period, tick)
    ):
        return None
    # Where each frame has an entry, a gap in the log is one that the video's times hide.
    periods = np.ones(len(steps)) if 0 < even_frames <= len(ends) else np.rint(steps / period).clip(1)
    shown = period * np.concatenate([[0], np.cumsum(periods)])
    return FrameClock(shown, _unrounded(shown, ends - shown, tick) - lengths / 2 - origin)


def _unrounded(shown: Floats, lags: Floats, tick: int) -> Floats:
    """A clock that counts milliseconds would add more jitter than it corrects."""
    if np.abs(lags).max() <= tick:
        return np.zeros(len(lags))
    line = np.polynomial.Polynomial.fit(shown, lags, 1)(shown) if len(lags) > 1 else lags
    return np.asarray(line if np.abs(lags - line).max() <= tick else lags)
