"""The video tracks of a file."""

from collections.abc import Generator, Iterator
from contextlib import closing, contextmanager
from fractions import Fraction
from itertools import chain
from pathlib import Path
from typing import Any

import av
import numpy as np

from p365_capture.recordings.codec import Decoder
from p365_capture.recordings.stream import Layout, Stamped, Stream
from p365_core.errors import InputError
from p365_core.stamps import SECOND

_FIX = "Give a video, a folder of images or a ROS bag; if a video was cut short, copy it again or repair it."
_TEXT_FORMATS = ("tty", "bin", "xbin", "idf", "adf")  # FFmpeg draws text files as video
_BARE_FORMATS = ("h264", "hevc", "mjpeg")  # no container, so any times are FFmpeg's guess


def video_streams(path: Path) -> list[Stream]:
    with _open(path) as container:
        cover = av.stream.Disposition.attached_pic
        indices = [track.index for track in container.streams.video if not track.disposition & cover]
        if not indices or container.format.name in _TEXT_FORMATS:
            raise InputError.at(path, "this file holds no video", _FIX)
        lengths, bare = [container.streams[i].frames for i in indices], container.format.name in _BARE_FORMATS
    names = [f"track{number}" for number in range(len(indices))] if len(indices) > 1 else [""]
    tracks = [_Track(path, *track, bare) for track in zip(names, indices, lengths, strict=True)]
    origin = min(track.start for track in tracks)
    for track in tracks:
        track.origin = origin
    return list(tracks)


class _Track(Stream):
    def __init__(self, path: Path, name: str, index: int, length: int, bare: bool) -> None:
        super().__init__(path, name, length or None, timed=not bare)
        self._index = index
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

    def decode(self, colour: bool) -> Stamped:
        try:
            first, rest = self._begun.pop()
        except IndexError:
            first = next(rest := self._frames())
        with closing(rest):
            for time, frame, decoder in chain([first], rest):
                yield round((time - self.origin) * SECOND), decoder.image(frame, colour)

    def _frames(self) -> Generator[tuple[Fraction, av.VideoFrame, Decoder], None, None]:
        with _open(self.path) as container:
            track = container.streams[self._index]
            if track.codec_context is None:
                raise self.error(
                    "no decoder is known for this video's codec", "Convert it to H.264 or H.265."
                )
            unsorted = container.format.name == "avi"  # it has only decoding times; FFmpeg guesses the rest
            decoder, start = Decoder(track.codec_context, sort_times=unsorted), None
            time = step = Fraction(0)
            for count, frame in enumerate(decoder.frames(self._packets(container, track, unsorted))):
                if self.timed and frame.pts is None:
                    raise self.error(f"frame {count} has no time", "Copy the video into an MP4 file.")
                previous, time = time, frame.pts * track.time_base if self.timed else Fraction(count)
                start, step = (time, step) if start is None else (start, max(step, time - previous))
                yield time, frame, decoder
            if start is not None:
                self._warn_of_losses(track, decoder, float(time - start), float(step))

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


@contextmanager
def _open(path: Path) -> Iterator[Any]:
    try:
        # The prefix keeps a colon in a name from being read as a protocol, and a playlist off the network.
        options = {"protocol_whitelist": "file"}
        with av.open(f"file:{path}", container_options=options, metadata_errors="replace") as container:
            yield container
    except av.FFmpegError as error:
        raise InputError.at(path, f"cannot be read as a video ({error.strerror})", _FIX) from error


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
