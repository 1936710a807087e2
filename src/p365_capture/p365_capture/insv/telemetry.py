"""The trailer's IMU samples and exposure log, and the frame stamps that follow from them.

Results are on the video's clock, on which 0 is the first frame's mid-exposure, in the lens that was exposed
first. `write_trailer` is the inverse, for the simulator.
"""

from __future__ import annotations

import math
import struct
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from p365_capture.insv.calibration import calibration_fields
from p365_capture.insv.parts import recording_parts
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
_TIME_MAP_HEADER = struct.Struct("<12xI")  # the number of pairs, which end the record
_MIN_FRAME_STEP_MS = 0.001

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
    """The IMU's samples from every part of a recording, in its own axes and on the video's clock.

    Some are from before the first frame.
    """
    path = Path(path)
    if not path.is_file():
        raise InputError.at(path, "there is no such file", "Give an .insv file.")
    trailers = [trailer for part in recording_parts(path) if (trailer := find_trailer(part))]
    if not trailers:
        fix = "Give the file as the camera wrote it, with its _00_ twin beside it if it has one."
        raise InputError.at(path, "this file holds no IMU data from an Insta360", fix)
    origin = trailers[0].first_frame + clock_origin(trailers[0])
    parts = [_read_imu(each, origin - each.first_frame) for each in trailers if each.length(Record.IMU)]
    if not parts:
        fix = "Some firmware writes none. Do without the IMU, or update the camera and film again."
        raise InputError.at(path, "this file holds no IMU data, though its trailer is whole", fix)
    # Each part repeats the end of the one before.
    stamps, kept = np.unique(np.concatenate([part.stamps for part in parts]), return_index=True)
    gyro, force = np.vstack([part.gyro for part in parts]), np.vstack([part.force for part in parts])
    return ImuSamples(stamps, gyro[kept], force[kept])


def _read_imu(trailer: Trailer, origin: int) -> ImuSamples:
    """One file's samples, stamped from `origin` nanoseconds after the trailer's `first_frame`."""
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
    return ImuSamples(stamps - origin - round(delay * 1e6), values[:, 1], values[:, 0] * GRAVITY)


def read_exposures(trailer: Trailer, lens: int = 0) -> Exposures | None:
    """The exposure log of a lens, or None. The second lens uses the first's if it has none."""
    kind = Record.SECOND_EXPOSURE if lens and trailer.length(Record.SECOND_EXPOSURE) else Record.EXPOSURE
    ends, seconds = _read_series(trailer, kind, EXPOSURE)
    return Exposures(ends, seconds * SECOND) if len(ends) else None


def clock_origin(trailer: Trailer) -> int:
    """The mid-exposure of the file's first frame, in nanoseconds from the trailer's `first_frame`."""
    logs = [log for lens in range(2) if (log := read_exposures(trailer, lens))]
    if not trailer.length(Record.TIME_MAP):
        return min((round(log.ends[log.first] - log.lengths[log.first] / 2) for log in logs), default=0)
    times, _ = _read_time_map(trailer)
    period = float(np.median(np.diff(times)))
    return min((clock(0) for lens in range(2) if (clock := frame_clock(trailer, lens, period, 0))), default=0)


def _read_time_map(trailer: Trailer) -> tuple[Floats, Floats]:
    """The presentation times (n,) of a trimmed clip's frames, and those (n,) that they had before, in ns."""
    data = trailer.record(Record.TIME_MAP)
    count = _TIME_MAP_HEADER.unpack_from(data)[0] if len(data) >= _TIME_MAP_HEADER.size else 0
    if 1 < count < len(data) // 16:
        pairs = np.frombuffer(data[-16 * count :], "<f8").reshape(count, 2)
        in_range = (np.abs(pairs) < 1000 * SETTINGS.max_sample_time_s).all()
        if in_range and (np.diff(pairs[:, 0]) > _MIN_FRAME_STEP_MS).all():
            return 1e6 * pairs[:, 0], 1e6 * pairs[:, 1]
    raise trailer.error("its record of how the clip was trimmed cannot be read")


def _read_series(trailer: Trailer, kind: Record, layout: np.dtype[Any]) -> tuple[Ints, Floats]:
    """The times and values of a record's valid samples, in order of time.

    Times are nanoseconds from the end of the first frame's exposure.
    """
    data, name = trailer.record(kind), "IMU" if kind == Record.IMU else "exposure"
    rows = np.frombuffer(data, layout, len(data) // layout.itemsize)
    rows = rows[: len(np.trim_zeros(rows["time"], "b"))]  # unused room at the end
    times = (rows["time"] - float(trailer.metadata.integer(Field.FIRST_FRAME))) * trailer.tick
    valid = np.abs(times) < SETTINGS.max_sample_time_s * SECOND
    if rows["values"].dtype.kind == "f":
        with np.errstate(invalid="ignore"):
            valid &= (np.abs(rows["values"]) < SETTINGS.max_sample_value).all(
                tuple(range(1, rows["values"].ndim))
            )
    stamps, kept = np.unique(times[valid].astype(np.int64), return_index=True)
    count = len(rows) + bool(len(data) % layout.itemsize)
    if (lost := count - len(stamps)) > len(stamps):
        raise trailer.error(f"its {name} record holds no series of {layout.itemsize}-byte samples")
    if lost:
        cause = "because they are cut short, repeat a time or hold no sensible numbers"
        warn(
            "insv_samples_dropped",
            f"{trailer.path}: {lost} of {count} {name} samples were left out, {cause}.",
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

    def counted_from(self, origin: int) -> FrameClock:
        """This clock with the stamp `origin` as its zero."""
        return FrameClock(self.presentation_times, self.shifts - origin)


def frame_clock(trailer: Trailer, lens: int, period: float, even_frames: int) -> FrameClock | None:
    """The clock of one lens's video, with stamps from the trailer's `first_frame`.

    None if the video's rate is not the exposure log's, as in a time lapse or slow motion. `period` is the
    nominal frame period in nanoseconds. `even_frames` is the number of frames if the presentation times
    show no gap, and otherwise 0.
    """
    log = read_exposures(trailer, lens)
    if not trailer.length(Record.TIME_MAP):
        return _match_log(log, trailer.tick, period, even_frames)
    times, originals = _read_time_map(trailer)  # the log is still that of the whole clip
    if not (clock := _match_log(log, trailer.tick, period, round(originals.max() / period) + 1)):
        return None
    times = period * np.rint(times / period)
    return FrameClock(times, originals - times + np.interp(originals, clock.presentation_times, clock.shifts))


def _match_log(log: Exposures | None, tick: int, period: float, even_frames: int) -> FrameClock | None:
    """Match an exposure log, whose resolution is `tick` nanoseconds, to the frames of `frame_clock`.

    Presentation times count nominal periods, and the sensor's clock drifts against them.
    """
    if log is None:
        return FrameClock(np.zeros(1), np.zeros(1))
    ends, lengths = log.ends[log.first :], log.lengths[log.first :]
    steps = np.diff(ends)
    step = float(np.median(steps)) if len(steps) else period
    # A proxy keeps every second or fourth frame of a fast video. Unlike slow motion, it lasts as long.
    if (stride := round(period / step)) > 1 and round(len(ends) / max(even_frames, 1)) >= stride:
        period, even_frames = period / stride, (even_frames - 1) * stride + 1
    if abs(ends[0]) > period / 2 or abs(step - period) > max(SETTINGS.max_rate_error * period, tick):
        return None
    # Where each frame has an entry, a gap in the log is one that the video's times hide.
    periods = np.ones(len(steps)) if 0 < even_frames <= len(ends) else np.rint(steps / period).clip(1)
    presentation_times = period * np.concatenate([[0], np.cumsum(periods)])
    lags = _smooth_lags(presentation_times, ends - ends[0] - presentation_times, tick)
    return FrameClock(presentation_times, ends[0] + lags - lengths / 2)


def _smooth_lags(times: Floats, lags: Floats, tick: int) -> Floats:
    """Replace the lags (n,), which start at 0, by 0 or by a line, if that fits them to within one `tick`.

    The rounding of a clock that counts milliseconds would otherwise add more jitter than the log corrects.
    """
    if np.abs(lags).max() <= tick:
        return np.zeros(len(lags))
    line = np.polynomial.Polynomial.fit(times, lags, 1)(times)
    return np.asarray(line - line[0] if np.abs(lags - line).max() <= tick else lags)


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
