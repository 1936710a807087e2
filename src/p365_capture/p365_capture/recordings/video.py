"""The video tracks of a file."""

from collections.abc import Iterator
from contextlib import contextmanager
from fractions import Fraction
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
        names = [f"track{number}" for number in range(len(indices))] if len(indices) > 1 else [""]
        tracks = [_Track(path, names[0], container, indices[0])]
    for name, index in zip(names[1:], indices[1:], strict=True):
        with _open(path) as container:
            tracks.append(_Track(path, name, container, index))
    origin = min(track.start for track in tracks)
    for track in tracks:
        track.origin = origin
    return list(tracks)


class _Track(Stream):
    def __init__(self, path: Path, name: str, container: Any, index: int) -> None:
        track = container.streams[index]
        super().__init__(path, name, track.frames or None)
        if track.codec_context is None:
            raise self.error("no decoder is known for this video's codec", "Convert it to H.264 or H.265.")
        first = next(Decoder(track.codec_context).frames(container.demux(track)), None)
        if first is None:
            raise self.error("no frame of this video can be decoded", _FIX)
        self.timed = first.pts is not None and container.format.name not in _BARE_FORMATS
        self.start = self.origin = first.pts * track.time_base if self.timed else Fraction(0)
        self._index = index
        self._layout = Layout((first.width, first.height), round(first.rotation / 90) % 4, _mirrored(first))

    @property
    def layout(self) -> Layout:
        return self._layout

    def decode(self, colour: bool) -> Stamped:
        with _open(self.path) as container:
            track = container.streams[self._index]
            decoder, time, step = Decoder(track.codec_context), self.start, Fraction(0)
            for count, frame in enumerate(decoder.frames(self._packets(container, track))):
                if self.timed and frame.pts is None:
                    raise self.error(f"frame {count} has no time", "Copy the video into an MP4 file.")
                previous, time = time, frame.pts * track.time_base if self.timed else Fraction(count)
                step = max(step, time - previous)
                yield round((time - self.origin) * SECOND), decoder.image(frame, colour)
            if decoder.damaged:
                lost = f"{decoder.packets - decoder.delivered} of {decoder.packets} frames were left out"
                self.warn(f"the video is damaged or cut short: {lost}.")
            held, declared = float(time - self.start), _declared_seconds(track)
            complete = 0 < track.frames <= decoder.packets or declared <= held + 3 * step
            if self.timed and not complete:
                self.warn(f"the video is cut short: it holds {held:.2f} s of {declared:.2f} s.")

    def _packets(self, container: Any, track: Any) -> Iterator[Any]:
        try:
            yield from container.demux(track)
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
