"""From compressed video packets to images."""

from bisect import bisect_left, insort
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any

import av
import numpy as np
from av.video.reformatter import VideoReformatter

from p365_core.geometry.arrays import Image

_LUMA_PLANE_FIRST = ("yuv4", "yuvj4", "yuva4", "nv", "gray")


class Decoder:
    """Decodes packets, and counts them. Frames from a damaged one up to the next key frame are withheld,
    because a codec patches them with blocks of earlier frames, which show the scene where it used to be.

    With `sort_times`, packets may be stamped in decoding order, and frames take those times in turn.
    """

    def __init__(self, codec: Any, sort_times: bool = False) -> None:
        self.packets, self.delivered, self.damaged = 0, 0, False
        self._codec, self._healthy = codec, True
        self._sort_times = sort_times
        self._times: list[int] = []
        self._reformatter = VideoReformatter()
        # Frame threads cost more CPU, and report an error against the wrong packet.
        codec.thread_count = 1

    def frames(self, packets: Iterable[Any]) -> Iterator[av.VideoFrame]:
        for packet in packets:
            yield from self.push(packet)
        yield from self._sound(self._drain())

    def push(self, packet: Any) -> list[av.VideoFrame]:
        """The frames that one more packet completes."""
        if not packet.size:
            return []
        self.packets += not packet.is_discard
        if self._sort_times and packet.pts is not None:
            insort(self._times, packet.pts)
        frames = None
        if not packet.is_corrupt:
            with suppress(av.FFmpegError):
                frames = self._codec.decode(packet)
        sound = list(self._sound(self._drain() if frames is None else frames))
        if frames is None:
            self._healthy, self.damaged = False, True
        return sound

    def image(self, frame: av.VideoFrame, colour: bool) -> Image:
        """RGB, or the luma plane with its levels as stored."""
        pixels = frame.format
        if colour or not pixels.name.startswith(_LUMA_PLANE_FIRST) or pixels.components[0].bits != 8:
            converted = self._reformatter.reformat(frame, format="rgb24" if colour else "gray")
            return _copy_plane(converted, 3) if colour else _copy_plane(converted, 1)
        return _copy_plane(frame, 1)

    def _drain(self) -> list[av.VideoFrame]:
        frames: list[av.VideoFrame] = []
        with suppress(av.FFmpegError):
            frames = self._codec.decode(None)
        self._codec.flush_buffers()
        return frames

    def _sound(self, frames: list[av.VideoFrame]) -> Iterator[av.VideoFrame]:
        for frame in frames:
            if self._times and frame.pts is not None:
                self._retime(frame, frame.pts)
            self.damaged |= frame.is_corrupt
            self._healthy = not frame.is_corrupt and (self._healthy or bool(frame.key_frame))
            if self._healthy:
                self.delivered += 1
                yield frame

    def _retime(self, frame: av.VideoFrame, own: int) -> None:
        if frame.key_frame:  # earlier times belong to packets that gave no frame
            del self._times[: bisect_left(self._times, own)]
        frame.pts = self._times.pop(0) if self._times else own


def _copy_plane(frame: av.VideoFrame, channels: int) -> Image:
    """A copy, because the codec still predicts later frames from this memory."""
    plane = frame.planes[0]
    rows = np.frombuffer(plane, np.uint8).reshape(frame.height, -1)  # type: ignore[call-overload]
    image: Image = rows[:: 1 if plane.line_size > 0 else -1, : frame.width * channels].copy()
    return image.reshape(frame.height, frame.width, 3) if channels == 3 else image
