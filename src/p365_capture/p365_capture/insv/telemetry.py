"""The trailer's IMU samples and exposure log, and the frame stamps that follow from them.

Results are on the video's clock, on which 0 is the first frame's mid-exposure. `write_trailer` is the
inverse, for the simulator.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from p365_capture.insv.calibration import calibration_fields
from p365_capture.insv.trailer import (
    SETTINGS,
    Field,
    Record,
    Trailer,
    encode,
    find_trailer,
    pack_trailer,
)
from p365_core.geometry.arrays import Floats, Ints
from p365_core.geometry.stamps import SECOND
from p365_core.runtime.errors import InputError
from p365_core.runtime.warnings import warn
from p365_core.sensors.imu import GRAVITY, ImuSamples
from p365_core.sensors.rig import Rig

# The accelerometer comes first. Plain values are in g and rad/s; raw ones span a stated range.
RAW_SAMPLE = np.dtype([("time", "<i8"), ("values", "<u2", (2, 3))])
PLAIN_SAMPLE = np.dtype([("time", "<i8"), ("values", "<f8", (2, 3))])
EXPOSURE = np.dtype([("time", "<i8"), ("values", "<f8")])
RAW_ZERO, RAW_RANGES = 2**15, (16, 2000)  # g and deg/s

_SIMULATED_FIRST_FRAME_US = 5_000_000  # since the camera was switched on


@dataclass(frozen=True, eq=False)
class Exposures:
    """One lens's exposure log, in nanoseconds.

    `ends` (n,) are when the middle row's exposures ended, counted from the end of the first frame's.
    `lengths` (n,) are the exposure times.
    """

    ends: Ints
    lengths: Floats

    @property
    def first(self) -> int:
        """The index of the first frame's entry. The log starts earlier than the video."""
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
    stamps, values = _read_series(trailer, Record.IMU, RAW_SAMPLE if raw else PLAIN_SAMPLE)
    if len(stamps) < 2:
        raise trailer.error("it has no usable IMU samples")
    if raw:
        g, degrees = (trailer.imu_ranges.integer(k + 1) or RAW_RANGES[k] for k in range(2))
        values = (values / RAW_ZERO - 1) * [[g], [math.radians(degrees)]]
    delay = trailer.metadata.double(Field.IMU_DELAY) if trailer.metadata.integer(Field.HAS_IMU_DELAY) else 0.0
    if not abs(delay) < SETTINGS.max_imu_delay_ms:
        raise trailer.error(f"its IMU is said to lag by {delay:g} ms")
    return ImuSamples(
        stamps - clock_origin(trailer) - round(delay * 1e6), values[:, 1].copy(), values[:, 0] * GRAVITY
    )


def read_exposures(trailer: Trailer, lens: int = 0) -> Exposures | None:
    """The exposure log of a lens, or None. The second lens uses the first's if it has none."""
    kind = Record.SECOND_EXPOSURE if lens and trailer.length(Record.SECOND_EXPOSURE) else Record.EXPOSURE
    ends, seconds = _read_series(trailer, kind, EXPOSURE)
    return Exposures(ends, seconds * SECOND) if len(ends) else None


def clock_origin(trailer: Trailer) -> int:
    """The first frame's mid-exposure, in nanoseconds from the end of that exposure."""
    exposures = read_exposures(trailer)
    return -round(exposures.lengths[exposures.first] / 2) if exposures else 0


def _read_series(trailer: Trailer, kind: Record, layout: np.dtype[Any]) -> tuple[Ints, Floats]:
    """The times and values of a record's valid samples, in order of time.

    Times are nanoseconds from the end of the first frame's exposure.
    """
    data, name = trailer.record(kind), "IMU" if kind == Record.IMU else "exposure"
    if len(data) % layout.itemsize:
        raise trailer.error(f"its {name} record is no whole number of {layout.itemsize}-byte samples")
    rows = np.frombuffer(data, layout)
    rows = rows[: len(np.trim_zeros(rows["time"], "b"))]  # unused room at the end
    times = (rows["time"] - float(trailer.metadata.integer(Field.FIRST_FRAME))) * trailer.tick
    valid = np.abs(times) < SETTINGS.max_sample_time_s * SECOND
    if rows["values"].dtype.kind == "f":
        with np.errstate(invalid="ignore"):
            valid &= (np.abs(rows["values"]) < SETTINGS.max_sample_value).all(
                tuple(range(1, rows["values"].ndim))
            )
    stamps, kept = np.unique(times[valid].astype(np.int64), return_index=True)
    if lost := len(rows) - len(stamps):
        cause = "because they repeat a time or hold no sensible numbers"
        warn(
            "insv_samples_dropped",
            f"{trailer.path}: {lost} of {len(rows)} {name} samples were left out, {cause}.",
        )
    return stamps, rows["values"][valid][kept]


@dataclass(frozen=True, eq=False)
class FrameClock:
    """Maps a frame's presentation time to its mid-exposure stamp.

    `shifts` (n,) are added at the `presentation_times` (n,), and interpolated in between. All are
    nanoseconds.
    """

    presentation_times: Floats
    shifts: Floats

    def __call__(self, presentation_time: int) -> int:
        return presentation_time + round(
            float(np.interp(presentation_time, self.presentation_times, self.shifts))
        )


def frame_clock(log: Exposures, origin: int, tick: int, period: float, even_frames: int) -> FrameClock | None:
    """Match an exposure log to a video. None if their rates differ, as in a time lapse or slow motion.

    Presentation times count nominal frame `period`s, and the sensor's clock drifts against them. `origin` is
    from `clock_origin`, and `tick` is the log's resolution; all three are nanoseconds. `even_frames` is the
    number of frames if the presentation times show no gap, and otherwise 0.
    """
    ends, lengths = log.ends[log.first :], log.lengths[log.first :]
    steps = np.diff(ends)
    if abs(ends[0]) > period / 2 or (
        len(steps) and abs(np.median(steps) - period) > max(SETTINGS.max_rate_error * period, tick)
    ):
        return None
    # Where each frame has an entry, a gap in the log is one that the video's times hide.
    periods = np.ones(len(steps)) if 0 < even_frames <= len(ends) else np.rint(steps / period).clip(1)
    presentation_times = period * np.concatenate([[0], np.cumsum(periods)])
    return FrameClock(
        presentation_times,
        _smooth_lags(presentation_times, ends - presentation_times, tick) - lengths / 2 - origin,
    )


def _smooth_lags(times: Floats, lags: Floats, tick: int) -> Floats:
    """Replace the lags (n,) by zero or by a line, if that fits them to within one `tick`.

    The rounding of a clock that counts milliseconds would otherwise add more jitter than the log corrects.
    """
    if np.abs(lags).max() <= tick:
        return np.zeros(len(lags))
    line = np.polynomial.Polynomial.fit(times, lags, 1)(times) if len(lags) > 1 else lags
    return np.asarray(line if np.abs(lags - line).max() <= tick else lags)


def write_trailer(path: Path, rig: Rig, stamps: Ints, exposure: float, imu: ImuSamples) -> None:
    """Append a trailer to a simulated video that has a track for each of two unified lenses.

    The frames' `stamps` (n,) are in nanoseconds and the `exposure` time is in seconds.
    """
    exposures = np.zeros(len(stamps), EXPOSURE)
    exposures["time"], exposures["values"] = _SIMULATED_FIRST_FRAME_US + np.rint(stamps / 1000), exposure
    samples = np.zeros(len(imu), RAW_SAMPLE)
    samples["time"] = _SIMULATED_FIRST_FRAME_US + np.rint(imu.stamps / 1000 - exposure * 1e6 / 2)
    normalised = np.stack([imu.force / GRAVITY / RAW_RANGES[0], np.degrees(imu.gyro) / RAW_RANGES[1]], axis=1)
    samples["values"] = np.rint((normalised + 1) * RAW_ZERO).clip(0, 2 * RAW_ZERO - 1)
    records = {Record.IMU: samples.tobytes(), Record.EXPOSURE: exposures.tobytes()}
    metadata = calibration_fields(rig) | {
        Field.MODEL: "p365 simulation",
        Field.FIRST_FRAME: _SIMULATED_FIRST_FRAME_US,
        Field.RAW_IMU: 1,
        Field.IMU_RANGES: dict(enumerate(RAW_RANGES, 1)),
    }
    with path.open("ab") as file:
        file.write(pack_trailer(records | {Record.METADATA: encode(dict(sorted(metadata.items())))}))
