"""The trailer's IMU and exposures, on the video's clock: 0 is the first frame's mid-exposure.

MERGED: From a frame's presentation time to the middle of its exposure.
"""

from __future__ import annotations

import logging
import math
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from p365_capture.insv.trailer import Field, Record, Trailer, find_trailer
from p365_core.geometry.arrays import Floats, Ints
from p365_core.geometry.stamps import SECOND
from p365_core.runtime.errors import InputError
from p365_core.sensors.imu import GRAVITY, ImuSamples

logger = logging.getLogger(__name__)

# The accelerometer comes first. Plain values are in g and rad/s; raw ones span a stated range.
RAW_SAMPLE = np.dtype([("time", "<i8"), ("values", "<u2", (2, 3))])
PLAIN_SAMPLE = np.dtype([("time", "<i8"), ("values", "<f8", (2, 3))])
EXPOSURE = np.dtype([("time", "<i8"), ("values", "<f8")])
RAW_ZERO, RAW_RANGES = 2**15, (16, 2000)  # g and deg/s

_FURTHEST = 10**6 * SECOND  # from the first frame; beyond that a time is rubbish
_LARGEST_VALUE = 1000.0  # in g, rad/s or seconds


@dataclass(frozen=True, eq=False)
class Exposures:
    """When the middle row's exposures ended, in nanoseconds from the first frame's, and their lengths."""

    ends: Ints
    lengths: Floats

    @property
    def first(self) -> int:
        """The first frame's entry. The log starts earlier than the video."""
        return int(np.abs(self.ends).argmin())


def read_insv_imu(path: str | PathLike[str]) -> ImuSamples:
    """The IMU's samples, in its own axes and on the video's clock. Some are from before the first frame."""
    path = Path(path)
    if not path.is_file():
        raise InputError.at(path, "there is no such file", "Give an .insv file.")
    trailer = find_trailer(path)
    if trailer is None or not trailer.length(Record.IMU):
        fix = "Give the file as the camera wrote it, with its _00_ twin beside it if it has one."
        raise InputError.at(path, "this file holds no IMU data from an Insta360", fix)
    raw = trailer.metadata.integer(Field.RAW_IMU)
    stamps, values = _series(trailer, Record.IMU, RAW_SAMPLE if raw else PLAIN_SAMPLE)
    if len(stamps) < 2:
        raise trailer.error("it has no usable IMU samples")
    if raw:
        g, degrees = (trailer.imu_ranges.integer(k + 1) or RAW_RANGES[k] for k in range(2))
        values = (values / RAW_ZERO - 1) * [[g], [math.radians(degrees)]]
    delay = trailer.metadata.double(Field.IMU_DELAY) if trailer.metadata.integer(Field.HAS_IMU_DELAY) else 0.0
    if not abs(delay) < 1e6:
        raise trailer.error(f"its IMU is said to lag by {delay:g} ms")
    return ImuSamples(
        stamps - origin(trailer) - round(delay * 1e6), values[:, 1].copy(), values[:, 0] * GRAVITY
    )


def read_exposures(trailer: Trailer, lens: int = 0) -> Exposures | None:
    """The first lens's stand in for the second's, where that has none of its own."""
    kind = Record.SECOND_EXPOSURE if lens and trailer.length(Record.SECOND_EXPOSURE) else Record.EXPOSURE
    ends, seconds = _series(trailer, kind, EXPOSURE)
    return Exposures(ends, seconds * SECOND) if len(ends) else None


def origin(trailer: Trailer) -> int:
    """The first frame's mid-exposure, from its end."""
    exposures = read_exposures(trailer)
    return -round(exposures.lengths[exposures.first] / 2) if exposures else 0


def _series(trailer: Trailer, kind: Record, layout: np.dtype[Any]) -> tuple[Ints, Floats]:
    """Increasing nanoseconds from the end of the first frame's exposure, and the values."""
    data, name = trailer.record(kind), "IMU" if kind == Record.IMU else "exposure"
    if len(data) % layout.itemsize:
        raise trailer.error(f"its {name} record is no whole number of {layout.itemsize}-byte samples")
    rows = np.frombuffer(data, layout)
    rows = rows[: len(np.trim_zeros(rows["time"], "b"))]  # unused room at the end
    times = (rows["time"] - float(trailer.metadata.integer(Field.FIRST_FRAME))) * trailer.tick
    sound = np.abs(times) < _FURTHEST
    if rows["values"].dtype.kind == "f":
        with np.errstate(invalid="ignore"):
            sound &= (np.abs(rows["values"]) < _LARGEST_VALUE).all(tuple(range(1, rows["values"].ndim)))
    stamps, kept = np.unique(times[sound].astype(np.int64), return_index=True)
    if lost := len(rows) - len(stamps):
        cause = "because they repeat a time or hold no sensible numbers"
        logger.warning(
            "%s: %d of %d %s samples were left out, %s.", trailer.path, lost, len(rows), name, cause
        )
    return stamps, rows["values"][sound][kept]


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
