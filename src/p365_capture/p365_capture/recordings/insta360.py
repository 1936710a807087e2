"""An Insta360 recording's lenses as streams of images, and the rig that they make."""

from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from p365_capture.insv.calibration import factory_lenses, lens_accessory, lens_count
from p365_capture.insv.parts import recording_parts
from p365_capture.insv.telemetry import FrameClock, clock_origin, frame_clock
from p365_capture.insv.trailer import RIGID, SETTINGS, Field, Record, Trailer, find_trailer, lens_files
from p365_capture.recordings.stream import Stream
from p365_capture.recordings.video import JoinedTracks, VideoTrack, video_streams
from p365_core.runtime.errors import InputError
from p365_core.runtime.warnings import warn
from p365_core.sensors.imu import Imu
from p365_core.sensors.rig import Rig

_FIX = "Give one with --camera; `p365 calibrate rig` makes it."


class InsvRecording:
    """An Insta360 recording, with all the parts into which the camera split it.

    `streams` are the tracks in the file's order, or the _00_ file's and then the _10_ file's. `offsets` has
    the stamp at which each part's file starts. Without `strict`, a damaged trailer is only a warning, and the
    file is read as a plain video.
    """

    def __init__(self, path: Path, strict: bool) -> None:
        self.path = path
        parts = [_Part(file, strict) for file in recording_parts(path)]
        self._trailer, self._lenses = parts[0].trailer, parts[0].lenses
        self._in_real_time = all(part.in_real_time for part in parts)
        self._has_baseline = True
        offsets = _offsets(parts, self._in_real_time)
        self.offsets = {part.path: offset for part, offset in zip(parts, offsets, strict=True)}
        self.streams: list[Stream] = [
            JoinedTracks(tracks, offsets) if tracks[1:] else tracks[0]
            for tracks in zip(*(part.streams for part in parts), strict=True)
        ]

    def factory_rig(self) -> tuple[Rig, list[Stream]]:
        """The factory calibration and its streams. cam0 is the first stream, or its left half."""
        if self._trailer is None:
            cause = "this file carries no calibration: Insta360's trailer is missing"
            fix = "Give the file as the camera wrote it, with its _00_ twin if it has one, or use --camera."
            raise InputError.at(self.path, cause, fix)
        width, height = self.streams[0].layout.size
        size = width * len(self.streams) // max(len(self._lenses), 1), height
        try:
            calibrated = factory_lenses(self._trailer, size)
            if not self._lenses or max(self._lenses) >= len(calibrated):
                raise ValueError("nothing says which lens these images are from")
        except ValueError as error:
            raise InputError.at(
                self.path, f"this file's calibration cannot be used: {error}", _FIX
            ) from error
        lenses = [calibrated[index] for index in self._lenses]
        if len(lenses) > 1 and any(lens.body_from_lens is None for lens in lenses):
            cause = "the calibration does not say how the second lens is mounted"
            if len(self.streams) == 1:
                raise InputError.at(self.path, cause, _FIX)
            warn("insv_lens_unused", f"{self.path}: {cause}, so only the first is used. {_FIX}")
            lenses = lenses[:1]
        self._has_baseline = lenses[-1].has_position
        first = self._lenses[0] if len(self._lenses) == 1 else 0
        cameras = tuple(lens.camera(f"cam{first + index}") for index, lens in enumerate(lenses))
        imu = Imu() if self._trailer.length(Record.IMU) and self._in_real_time else None
        if not self._in_real_time:
            cameras = tuple(replace(camera, readout=None) for camera in cameras)
        return Rig(cameras, imu), list(self.streams[: len(cameras)])

    def warn_of_factory(self, both: bool) -> None:
        """Warn that the factory calibration is used, for one lens or for `both`."""
        caveat = ", and the angle between its lenses may be off by up to a degree" if both else ""
        if both and not self._has_baseline:
            caveat += f". It lacks their distance, so {1000 * SETTINGS.nominal_baseline_m:g} mm is assumed"
        warn(
            "factory_calibration",
            f"{self.path}: the factory calibration is used. Insta360 does not publish how to read it"
            f"{caveat}. For millimetres, calibrate with `p365 calibrate rig` and give --camera.",
        )
        if self._trailer and (accessory := lens_accessory(self._trailer)):
            warn(
                "insv_lens_guards",
                f"{self.path}: the camera says that it wore {accessory}, and the factory calibration is for "
                "bare lenses. Guards enlarge the image by 2 %. Film without, or calibrate with them on and "
                "give --camera.",
            )


class _Part:
    """One part of a recording, whose lenses are two tracks, two files, or the halves of one image.

    `lenses` has, for each of the `streams` or each half of the only one, its lens's index in the factory
    calibration. The streams' stamps count from `start`, in nanoseconds on the camera's clock.
    """

    def __init__(self, path: Path, strict: bool) -> None:
        self.path = path
        self.streams = video_streams(path)
        self.lenses = self._identify_lenses()
        self.start, self.in_real_time = 0, True
        try:
            self.trailer = find_trailer(path)
            if self.trailer:
                self._apply_trailer(self.trailer)
        except InputError as error:
            if strict:
                raise
            self.trailer = None
            warn("insv_trailer_damaged", f"{error} It is read as a plain video.")

    @property
    def arrangement(self) -> tuple[list[int], list[tuple[int, int]]]:
        """The lenses and the streams' image sizes, which all parts of a recording share."""
        return self.lenses, [stream.layout.size for stream in self.streams]

    def _identify_lenses(self) -> list[int]:
        """Which lenses the streams show; empty if unknown. Adds the other lens's file to `streams`."""
        if len(self.streams) > 1:
            return [0, 1] if len(self.streams) == 2 else []
        own, files = self.streams[0], lens_files(self.path)
        width, height = own.layout.size
        if width == 2 * height:
            return [0, 1]
        if not files or width != height:
            return []
        if missing := [file.name for file in files if not file.exists()]:
            own.warn(
                "insv_lens_unused",
                f"the other lens's file, {missing[0]}, is not beside it, so only this lens is used.",
            )
            return [files.index(self.path)]
        self.streams = [own if file == self.path else video_streams(file)[0] for file in files]
        for index, stream in enumerate(self.streams):
            stream.name = f"track{index}"
        return [0, 1]

    def _apply_trailer(self, trailer: Trailer) -> None:
        """Correct the order of the lenses, and stamp the frames by the exposure log."""
        metadata, first = trailer.metadata, self.streams[0]
        single = lens_count(trailer) == 1  # a camera with two lenses sets DEWARPED on raw fisheye images too
        if metadata.integer(Field.STABILISED) or (single and metadata.integer(Field.DEWARPED)):
            first.warn(
                "stabilised_video",
                f"the camera stabilised or dewarped this video. {RIGID}. Film with both turned off.",
            )
        if single and len(self.streams) == 1:
            self.lenses = [0]
        if len(self.streams) == 2 and first.path == self.streams[1].path and _tracks_swapped(trailer):
            self.lenses.reverse()
        lenses, origin = self.lenses or [0] * len(self.streams), clock_origin(trailer)
        self.start = trailer.first_frame + origin
        tracks = self.streams * len(lenses) if len(self.streams) == 1 else self.streams
        clocks = [
            frame_clock(trailer, lens, track.period, track.even_frames)
            for lens, track in zip(lenses, tracks, strict=True)
            if track.period
        ]
        if len(matched := [clock.counted_from(origin) for clock in clocks if clock]) < len(clocks):
            self.in_real_time = False
            first.warn(
                "insv_not_real_time",
                "the camera's log of exposures does not match the video's frames, as in a time lapse or slow "
                "motion. Stamps are presentation times, and the IMU's do not go with them.",
            )
        elif len(matched) == len(tracks):
            _set_clocks(self.streams, matched)


def _offsets(parts: list[_Part], in_real_time: bool) -> list[int]:
    """The stamp at which each part starts: by the camera's clock, or else end to end."""
    first, offsets = parts[0], [0]
    for previous, part in pairwise(parts):
        if part.arrangement != first.arrangement:
            cause = (
                f"its lenses or image size are not those of {first.path.name}, a part of the same recording"
            )
            raise InputError.at(part.path, cause, "Copy all the recording's files, or move this one away.")
        if in_real_time and previous.trailer and part.trailer:
            offsets.append(offsets[-1] + part.start - previous.start)
        else:
            offsets.append(offsets[-1] + previous.streams[0].stamps()[-1] + round(previous.streams[0].period))
    return offsets


def _set_clocks(tracks: list[VideoTrack], clocks: list[FrameClock]) -> None:
    """Give each track its clock. Two lenses in one track both get the left one's."""
    for track, clock in zip(tracks, clocks, strict=False):
        track.clock = clock
    if len(clocks) > len(tracks):
        left, right = clocks
        offset = np.abs(
            np.interp(left.presentation_times, right.presentation_times, right.shifts) - left.shifts
        ).max()
        if offset > SETTINGS.max_exposure_offset_ns:
            tracks[0].warn(
                "insv_lenses_unsynchronised",
                f"the right lens was exposed up to {offset / 1e6:.1f} ms from the left, and gets its stamps. "
                "Fix the shutter speed, or add --use cam0.",
            )


def _tracks_swapped(trailer: Trailer) -> bool:
    """Whether the first track is the calibration's second lens."""
    order = trailer.metadata.integer(Field.TRACK_ORDER)
    return order == 1 if order in (1, 2) else trailer.metadata.integer(Field.STREAM_TYPE) == 4
