"""The video tracks of a file."""

from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from fractions import Fraction
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import av
import numpy as np

from p365_capture.container import open_container
from p365_capture.recordings.codec import Decoder
from p365_capture.recordings.seeking import can_seek, from_key_frame, presentation_time, presentation_times
from p365_capture.recordings.stream import NEVER, Layout, Stamped, Stream
from p365_core.geometry.stamps import SECOND
from p365_core.runtime.errors import InputError
from p365_core.sensors.images import check_pixel_count

_FIX = "Give a video, a folder of images or a ROS bag; if a video was cut short, copy it again or repair it."
_TEXT_FORMATS = ("tty", "bin", "xbin", "idf", "adf")  # FFmpeg draws text files as video
_BARE_FORMATS = ("h264", "hevc", "mjpeg")  # no container, so any times are FFmpeg's guess

_open = partial(open_container, kind="a video", fix=_FIX)

_Decoded = Generator[tuple[Fraction, av.VideoFrame, Decoder], None, None]


def video_streams(path: Path) -> list["Track"]:
    with _open(path) as container:
        cover = av.stream.Disposition.attached_pic
        found = [track for track in container.streams.video if not track.disposition & cover]
        if not found or container.format.name in _TEXT_FORMATS:
            raise InputError.at(path, "this file holds no video", _FIX)
        names = [f"track{number}" for number in range(len(found))] if len(found) > 1 else [""]
        tracks = [Track(path, name, container, track) for name, track in zip(names, found, strict=True)]
    origin = min(track.start for track in tracks)
    for track in tracks:
        track.origin = origin
    return tracks


class Track(Stream):
    """`period` is the nanoseconds a frame by the header, and `even_frames` the length if that leaves no gap.

    `clock` turns nanoseconds of presentation time into stamps.
    """

    def __init__(self, path: Path, name: str, container: Any, track: Any) -> None:
        super().__init__(path, name, track.frames or None, timed=container.format.name not in _BARE_FORMATS)
        self._index, self._seekable = track.index, can_seek(container)
        self.clock: Callable[[int], int] = int
        self.period = float(SECOND / track.guessed_rate) if track.guessed_rate else 0.0
        even = self.period and _declared_seconds(track) * SECOND / self.period < track.frames + 0.5
        self.even_frames: int = track.frames if even else 0
        if track.codec_context is None:
            raise self.error("no decoder is known for this video's codec", "Convert it to H.264 or H.265.")
        try:
            check_pixel_count(track.codec_context.width, track.codec_context.height)
        except ValueError as error:
            raise self.error(f"this video cannot be read: {error}", "Scale it down.") from error
        rest = self._frames()
        if (first := next(rest, None)) is None:
            raise self.error("no frame of this video can be decoded", _FIX)
        self.start = self.origin = first[0]
        frame = first[1]
        self._layout = Layout((frame.width, frame.height), round(frame.rotation / 90) % 4, _mirrored(frame))
        self._begun = [(first, rest)]  # the first read carries on from here

    @property
    def layout(self) -> Layout:
        return self._layout

    def stamp_of(self, index: int) -> int | None:
        if not self._seekable:
            return None
        with _open(self.path) as container:
            track = container.streams[self._index]
            time = presentation_time(container, track, index)
            return NEVER if time is None else self._stamp(time * track.time_base)

    def stamps(self) -> list[int]:
        """Of every stored frame, without decoding where the container allows."""
        if not self._seekable:
            return [stamp for stamp, _ in self.read(colour=False)]
        with _open(self.path) as container:
            track = container.streams[self._index]
            return [self._stamp(time * track.time_base) for time in presentation_times(container, track)]

    def decode(self, colour: bool) -> Stamped:
        try:
            first, rest = self._begun.pop()
        except IndexError:
            first = next(rest := self._frames())
        with closing(rest):
            for time, frame, decoder in chain([first], rest):
                yield self._stamp(time), decoder.image(frame, colour)

    def decode_from(self, colour: bool, since: int) -> Stamped:
        presented = 2 * since - self.clock(since)
        for target in (self.origin + Fraction(presented, SECOND), None):
            with closing(self._frames(target)) as frames:
                first = next(frames, None)
                # A seek may land late, or on a damaged key frame.
                if first and (target is None or self._stamp(first[0]) <= since):
                    for time, frame, decoder in chain([first], frames):
                        if (stamp := self._stamp(time)) >= since:
                            yield stamp, decoder.image(frame, colour)
                    return

    def _stamp(self, time: Fraction) -> int:
        return self.clock(round((time - self.origin) * SECOND))

    def _frames(self, target: Fraction | None = None) -> _Decoded:
        """From the start, or from the last key frame before `target` seconds."""
        with _open(self.path) as container:
            track = container.streams[self._index]
            unsorted = container.format.name == "avi"  # it has only decoding times; FFmpeg guesses the rest
            decoder, packets = (
                Decoder(track.codec_context, unsorted),
                self._packets(container, track, unsorted),
            )
            time, step = None, Fraction(0)
            if target is not None and target > self.start:
                try:
                    container.seek(int(target / track.time_base), stream=track)
                except av.FFmpegError:
                    return
                packets, step = from_key_frame(packets), Fraction(round(self.period), SECOND)
            try:
                for count, frame in enumerate(decoder.frames(packets)):
                    if self.timed and frame.pts is None:
                        raise self.error(f"frame {count} has no time", "Copy the video into an MP4 file.")
                    previous, time = time, frame.pts * track.time_base if self.timed else Fraction(count)
                    step = step if previous is None else max(step, time - previous)
                    yield time, frame, decoder
            except GeneratorExit:  # a reader of a span stops early, and is told too
                if decoder.damaged:
                    self.warn("the video is damaged, and some frames were left out.")
                raise
            if time is not None:
                self._warn_of_losses(track, decoder, float(time - self.start), float(step))

    def _warn_of_losses(self, track: Any, decoder: Decoder, held: float, longest_step: float) -> None:
        if decoder.damaged:
            lost = f"{decoder.packets - decoder.delivered} of {decoder.packets} frames were left out"
            self.warn(f"the video is damaged or cut short: {lost}.")
        declared = _declared_seconds(track)
        # An edit list hides packets, so a count short of the header's proves nothing by itself.
        short = decoder.packets < track.frames or (not track.frames and longest_step > 0)
        if self.timed and short and declared > held + 1.5 * longest_step:
            self.warn(f"the video is cut short: it holds {held:.2f} s of {declared:.2f} s.")

    def _packets(self, container: Any, track: Any, unsorted: bool) -> Iterator[Any]:
        try:
            for packet in container.demux(track):
                if unsorted:
                    packet.pts = packet.dts
                yield packet
        except av.FFmpegError as error:
            self.warn(f"the video is cut short: its end cannot be read ({error.strerror}).")


def _mirrored(frame: av.VideoFrame) -> bool:
    data = frame.side_data.get("DISPLAYMATRIX")
    return data is not None and np.linalg.det(np.frombuffer(bytes(data), np.int32).reshape(3, 3)[:2, :2]) < 0


def _declared_seconds(track: Any) -> float:
    """How long the header says that the track is; 0 where it does not say."""
    if track.duration:
        return float(track.duration * track.time_base)
    try:  # Matroska gives the track's end, in a tag
        hours, minutes, seconds = map(float, track.metadata.get("DURATION", "").split(":"))
    except ValueError:
        return 0.0
    return float(3600 * hours + 60 * minutes + seconds - (track.start_time or 0) * track.time_base)
