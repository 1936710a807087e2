"""The video tracks of a file as streams, decoded with FFmpeg.

`Decoder` turns packets into images, here and for bags and live cameras. `VideoTrack` adds stamps, seeking and
the detection of truncated files, and undoes interlacing and repeated frames.
"""

from __future__ import annotations

import re
from bisect import bisect_left, insort
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from fractions import Fraction
from itertools import chain, islice
from pathlib import Path
from typing import Any

import av
import av.filter
import numpy as np
from av.video.reformatter import VideoReformatter

from p365_capture.recordings.stream import NEVER, SETTINGS, ImageLayout, StampedImages, Stream
from p365_core.geometry.arrays import Image
from p365_core.geometry.stamps import SECOND
from p365_core.runtime.errors import InputError
from p365_core.sensors.images import check_pixel_count
from p365_core.sensors.video_conversion import SETTINGS as CONVERSION
from p365_core.sensors.video_conversion import is_combed, one_field, without_repeats

_FIX = "Give a video, a folder of images or a ROS bag; if a video was cut short, copy it again or repair it."
_ONE_FIELD = "Only the {} field of each frame is used, which halves the vertical resolution."
_MP4 = "mov,"
_SEEKABLE_FORMATS = (_MP4, "matroska")  # their packets carry true presentation times
_TEXT_FORMATS = ("tty", "bin", "xbin", "idf", "adf")  # FFmpeg draws text files as video
_BARE_FORMATS = ("h264", "hevc", "mjpeg")  # no container, so any times are FFmpeg's guess
_LUMA_PLANE_FIRST = ("yuv4", "yuvj4", "yuva4", "nv", "gray")
_FULL_RANGE = 2  # FFmpeg's AVCOL_RANGE_JPEG
_REORDERING = 64  # how many packets a frame may be stored from its place in the video; codecs allow 16

_DecodedFrame = tuple[Fraction, av.VideoFrame, "Decoder"]
_Decoded = Generator[_DecodedFrame, None, None]


def video_streams(path: Path) -> list[VideoTrack]:
    """The video tracks of a file. Their stamps count from the earliest track's first frame."""
    with open_container(path) as container:
        cover = av.stream.Disposition.attached_pic
        found = [track for track in container.streams.video if not track.disposition & cover]
        if not found or container.format.name in _TEXT_FORMATS:
            raise InputError.at(path, "this file holds no video", _FIX)
        names = [f"track{number}" for number in range(len(found))] if len(found) > 1 else [""]
        tracks = [VideoTrack(path, name, container, track) for name, track in zip(names, found, strict=True)]
    origin = min(track.start for track in tracks)
    for track in tracks:
        track.origin = origin
    return tracks


class VideoTrack(Stream):
    """One video track of a file.

    `period` is the header's frame period in nanoseconds. `even_frames` is the number of frames if the
    header's duration leaves no room for a gap, and otherwise 0. `clock` maps nanoseconds of presentation time
    to stamps; an .insv replaces it.
    """

    def __init__(self, path: Path, name: str, container: Any, track: Any) -> None:
        super().__init__(path, name, track.frames or None, timed=container.format.name not in _BARE_FORMATS)
        self._index, self._seekable = track.index, container.format.name.startswith(_SEEKABLE_FORMATS)
        self.clock: Callable[[int], int] = int
        self.period = float(SECOND / track.guessed_rate) if track.guessed_rate else 0.0
        even = self.period and _declared_seconds(track) * SECOND / self.period < track.frames + 0.5
        self.even_frames: int = track.frames if even else 0
        if track.codec_context is None:
            raise self.error("no decoder is known for this video's codec", "Convert it to H.264 or H.265.")
        _check_size(path, track.codec_context.width, track.codec_context.height)
        rest = self._frames()
        if (first := next(rest, None)) is None:
            raise self.error("no frame of this video can be decoded", _FIX)
        self.start = self.origin = first[0]
        frame = first[1]
        size, quarter_turns = (frame.width, frame.height), round(frame.rotation / 90) % 4
        self.layout = ImageLayout(size, quarter_turns, _mirrored(frame), _pixel_aspect(track))
        if _has_luma_plane(frame) and frame.format.name != "gray" and frame.color_range != _FULL_RANGE:
            self.grey_range = (16, 235)
        self._started = [(first, rest)]  # the first read carries on from here

    def stamp_of(self, index: int) -> int | None:
        if not self._seekable:
            return None
        with open_container(self.path) as container:
            track = container.streams[self._index]
            time = _presentation_time(container, track, index)
            return NEVER if time is None else self._stamp(time * track.time_base)

    def stamps(self) -> list[int]:
        """The stamp of every stored frame, found without decoding where the container allows."""
        if not self._seekable:
            return [stamp for stamp, _ in self.read(colour=False)]
        with open_container(self.path) as container:
            track = container.streams[self._index]
            times = sorted(packet.pts for packet in _displayed_packets(container, track))
            return [self._stamp(time * track.time_base) for time in times]

    def decode(self, colour: bool) -> StampedImages:
        try:
            first, rest = self._started.pop()
        except IndexError:
            first = next(rest := self._frames())
        with closing(rest):
            yield from self._exposures(chain([first], rest), colour)

    def decode_from(self, colour: bool, since: int) -> StampedImages:
        # Whether a frame repeats shows in those before it.
        lead_in = since - round((2 * CONVERSION.max_repeats + 2) * self.period)
        presented = 2 * lead_in - self.clock(lead_in)
        for target in (self.origin + Fraction(presented, SECOND), None):
            with closing(self._frames(target)) as frames:
                first = next(frames, None)
                # A seek may land late, or on a damaged key frame.
                if first and (target is None or self._stamp(first[0]) <= since):
                    wanted = (each for each in chain([first], frames) if self._stamp(each[0]) >= lead_in)
                    yield from (each for each in self._exposures(wanted, colour) if each[0] >= since)
                    return

    def _exposures(self, frames: Iterable[_DecodedFrame], colour: bool) -> Iterator[tuple[int, Image]]:
        """Stamped images that each show one instant, and no instant twice."""
        text = (
            "frames repeat the one before, as after a conversion to another frame rate. The repeats are left "
            "out, but the other frames' times may be off by up to a frame. Prefer the camera's own file."
        )
        return without_repeats(self._fields(frames, colour), lambda: self.warn("frames_repeated", text))

    def _fields(self, frames: Iterable[_DecodedFrame], colour: bool) -> Iterator[tuple[int, Image]]:
        """Stamped images. From the first interlaced frame on, each is made from one of its two fields."""
        parity = None
        for time, frame, decoder in frames:
            image = decoder.image(frame, colour)
            if parity is None and frame.interlaced_frame and frame.height > 3:
                parity = _first_field(frame)
                self.warn("video_interlaced", f"the video is interlaced. {_ONE_FIELD.format('first')}")
            elif parity is None and is_combed(image):
                parity, found = 0, "the images are interlaced, though the file does not say so."
                doubt = "If that is the later one, all stamps are half a frame early."
                self.warn("video_interlaced", f"{found} {_ONE_FIELD.format('top')} {doubt}")
            yield self._stamp(time), image if parity is None else one_field(image, parity)

    def _stamp(self, time: Fraction) -> int:
        return self.clock(round((time - self.origin) * SECOND))

    def _frames(self, target: Fraction | None = None) -> _Decoded:
        """Yield (seconds, frame, decoder) from the start, or from the last key frame before `target`."""
        with open_container(self.path) as container:
            track = container.streams[self._index]
            unsorted = container.format.name == "avi"  # it has only decoding times; FFmpeg guesses the rest
            decoder = Decoder(track.codec_context, unsorted)
            packets = self._packets(container, track, unsorted)
            time, step = None, Fraction(0)
            if target is not None and target > self.start:
                try:
                    container.seek(int(target / track.time_base), stream=track)
                except av.FFmpegError:
                    return
                packets, step = _from_key_frame(packets), Fraction(round(self.period), SECOND)
            try:
                for count, frame in enumerate(decoder.frames(packets)):
                    if self.timed and frame.pts is None:
                        raise self.error(f"frame {count} has no time", "Copy the video into an MP4 file.")
                    previous, time = time, frame.pts * track.time_base if self.timed else Fraction(count)
                    step = step if previous is None else max(step, time - previous)
                    yield time, frame, decoder
            except GeneratorExit:  # also warn a reader that stops early
                if decoder.damaged:
                    self.warn("video_damaged", "the video is damaged, and some frames were left out.")
                raise
            if time is not None:
                self._warn_of_losses(track, decoder, float(time - self.start), float(step))

    def _warn_of_losses(
        self, track: Any, decoder: Decoder, decoded_seconds: float, longest_step: float
    ) -> None:
        if decoder.damaged:
            lost = f"{decoder.packets - decoder.delivered} of {decoder.packets} frames were left out"
            self.warn("video_damaged", f"the video is damaged or cut short: {lost}.")
        declared = _declared_seconds(track)
        # An edit list hides packets, so a count short of the header's proves nothing by itself.
        short = decoder.packets < track.frames or (not track.frames and longest_step > 0)
        if self.timed and short and declared > decoded_seconds + SETTINGS.max_missing_steps * longest_step:
            self.warn(
                "video_truncated",
                f"the video is cut short: it holds {decoded_seconds:.2f} s of {declared:.2f} s.",
            )

    def _packets(self, container: Any, track: Any, unsorted: bool) -> Iterator[Any]:
        try:
            for packet in container.demux(track):
                if unsorted:
                    packet.pts = packet.dts
                yield packet
        except av.FFmpegError as error:
            self.warn(
                "video_truncated", f"the video is cut short: its end cannot be read ({error.strerror})."
            )


class JoinedTracks(Stream):
    """Tracks that follow one another in time, as one stream. `offsets` (ns) are added to their stamps."""

    def __init__(self, tracks: Sequence[VideoTrack], offsets: Sequence[int]) -> None:
        super().__init__(tracks[0].path, tracks[0].name, sum(track.length or 0 for track in tracks) or None)
        self.layout = tracks[0].layout
        self.grey_range = tracks[0].grey_range
        self._parts = list(zip(tracks, offsets, strict=True))

    def stamp_of(self, index: int) -> int | None:
        for track, offset in self._parts:
            if index < (count := track.length or NEVER):
                if (stamp := track.stamp_of(index)) != NEVER:
                    return None if stamp is None else stamp + offset
                count = len(track.stamps())  # the header also counts frames that an edit list hides
            index -= count
        return NEVER

    def decode(self, colour: bool) -> StampedImages:
        return self.decode_from(colour, -NEVER)

    def decode_from(self, colour: bool, since: int) -> StampedImages:
        first = max(sum(offset <= since for _, offset in self._parts) - 1, 0)
        for track, offset in self._parts[first:]:
            images = track.decode_from(colour, since - offset) if since > offset else track.decode(colour)
            with closing(images):
                yield from ((stamp + offset, image) for stamp, image in images)


class Decoder:
    """Decodes video packets, and counts the `packets` received and the frames `delivered`.

    Frames from a damaged one up to the next key frame are withheld. A codec patches them with blocks of
    earlier frames, which show the scene where it no longer is.

    With `sort_times`, the packets may be stamped in decoding order, and the frames take those times in turn.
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
        """Yield the intact frames of a whole sequence of packets."""
        for packet in packets:
            yield from self.push(packet)
        yield from self._intact(self._drain())

    def push(self, packet: Any) -> list[av.VideoFrame]:
        """Decode one more packet, and return the intact frames that it completes."""
        if not packet.size:
            return []
        self.packets += not packet.is_discard
        if self._sort_times and packet.pts is not None:
            insort(self._times, packet.pts)
        frames = None
        if not packet.is_corrupt:
            with suppress(av.FFmpegError):
                frames = self._codec.decode(packet)
        intact = list(self._intact(self._drain() if frames is None else frames))
        if frames is None:
            self._healthy, self.damaged = False, True
        return intact

    def image(self, frame: av.VideoFrame, colour: bool) -> Image:
        """A frame's pixels: RGB, or the luma plane with its levels as stored."""
        if colour or not _has_luma_plane(frame):
            converted = self._reformatter.reformat(frame, format="rgb24" if colour else "gray")
            return _copy_plane(converted, 3 if colour else 1)
        return _copy_plane(frame, 1)

    def _drain(self) -> list[av.VideoFrame]:
        frames: list[av.VideoFrame] = []
        with suppress(av.FFmpegError):
            frames = self._codec.decode(None)
        self._codec.flush_buffers()
        return frames

    def _intact(self, frames: list[av.VideoFrame]) -> Iterator[av.VideoFrame]:
        for frame in frames:
            if self._times and frame.pts is not None:
                self._retime(frame, frame.pts)
            self.damaged |= frame.is_corrupt
            self._healthy = not frame.is_corrupt and (self._healthy or bool(frame.key_frame))
            if self._healthy:
                self.delivered += 1
                yield frame

    def _retime(self, frame: av.VideoFrame, packet_time: int) -> None:
        if frame.key_frame:  # earlier times belong to packets that gave no frame
            del self._times[: bisect_left(self._times, packet_time)]
        frame.pts = self._times.pop(0) if self._times else packet_time


@contextmanager
def open_container(path: Path, kind: str = "a video", fix: str = _FIX) -> Iterator[Any]:
    """Open a video or sound file. FFmpeg's errors, in the block too, become InputErrors.

    They say that the file cannot be read as `kind`, and give `fix` as the remedy.
    """
    try:
        # The prefix keeps a colon in a name from being read as a protocol, and a playlist off the network.
        options = {"protocol_whitelist": "file"}
        with av.open(f"file:{path}", container_options=options, metadata_errors="replace") as container:
            yield container
    except av.FFmpegError as error:
        with path.open("rb") as file:
            head = file.read(4096)
        if size := re.match(rb"YUV4MPEG2 W(\d{1,9}) H(\d{1,9})", head):  # FFmpeg says only that it is busy
            _check_size(path, *map(int, size.groups()))
        if _lacks_index(head):
            cause = f"cannot be read as {kind}: it was cut short or never closed, and has lost its index"
            fix = "Copy it again, or rebuild the index with untrunc and a whole video from the same camera."
            raise InputError.at(path, cause, fix) from error
        raise InputError.at(path, f"cannot be read as {kind} ({error.strerror})", fix) from error


def _check_size(path: Path, width: int, height: int) -> None:
    try:
        check_pixel_count(width, height)
    except ValueError as error:
        raise InputError.at(path, f"this video cannot be read: {error}", "Scale it down.") from error


def _lacks_index(head: bytes) -> bool:
    """Whether this starts an MP4 whose frames come first. Its index comes last, and truncation loses it."""
    return head[4:8] == b"ftyp" and b"mdat" in head and b"moov" not in head


def _copy_plane(frame: av.VideoFrame, channels: int) -> Image:
    """Copy a frame's first plane. The codec still predicts later frames from the original."""
    plane = frame.planes[0]
    rows = np.frombuffer(plane, np.uint8).reshape(frame.height, -1)  # type: ignore[call-overload]
    image: Image = rows[:: 1 if plane.line_size > 0 else -1, : frame.width * channels].copy()
    return image.reshape(frame.height, frame.width, 3) if channels == 3 else image


def _has_luma_plane(frame: av.VideoFrame) -> bool:
    return frame.format.name.startswith(_LUMA_PLANE_FIRST) and frame.format.components[0].bits == 8


def _mirrored(frame: av.VideoFrame) -> bool:
    """Whether the frame's display matrix is a reflection."""
    data = frame.side_data.get("DISPLAYMATRIX")
    return data is not None and np.linalg.det(np.frombuffer(bytes(data), np.int32).reshape(3, 3)[:2, :2]) < 0


def _pixel_aspect(track: Any) -> float:
    aspect, (least, most) = float(track.sample_aspect_ratio or 1), SETTINGS.pixel_aspect_range
    return aspect if least < max(aspect, 1 / aspect) <= most else 1.0


def _first_field(frame: av.VideoFrame) -> int:
    """0 if the even rows were exposed first, and 1 if the odd ones. PyAV shows that only through a filter."""
    graph = av.filter.Graph()
    source = graph.add_buffer(None, frame.width, frame.height, frame.format, time_base=Fraction(1))
    steps = [("format", "gray"), ("crop", "2:2:0:0"), ("geq", "255*Y"), ("separatefields", None)]
    graph.link_nodes(source, *(graph.add(*step) for step in steps), graph.add("buffersink")).configure()
    graph.vpush(frame)
    return int(graph.vpull().to_ndarray()[0, 0] > 0)


def _declared_seconds(track: Any) -> float:
    """The track's duration by its header; 0 where the header does not say."""
    if track.duration:
        return float(track.duration * track.time_base)
    try:  # Matroska gives the track's end, in a tag
        hours, minutes, seconds = map(float, track.metadata.get("DURATION", "").split(":"))
    except ValueError:
        return 0.0
    return float(3600 * hours + 60 * minutes + seconds - (track.start_time or 0) * track.time_base)


def _presentation_time(container: Any, track: Any, index: int) -> int | None:
    """The presentation time of frame `index`, in the track's ticks. None beyond its end."""
    skipped = _seek_before(container, track, index)
    times = sorted(
        packet.pts for packet in islice(_displayed_packets(container, track), index - skipped + _REORDERING)
    )
    return int(times[index - skipped]) if index - skipped < len(times) else None


def _from_key_frame(packets: Iterator[Any]) -> Iterator[Any]:
    """After a seek, drop the packets that are displayed before the key frame and need earlier ones."""
    key = None
    for packet in packets:
        if key is None and packet.is_keyframe:
            key = packet.pts
        if key is not None and (packet.pts is None or packet.pts >= key):
            yield packet


def _displayed_packets(container: Any, track: Any) -> Iterator[Any]:
    with suppress(av.FFmpegError):  # whoever decodes that far reports it
        for packet in container.demux(track):
            if packet.size and packet.pts is not None and not packet.is_discard:
                yield packet


def _seek_before(container: Any, track: Any, index: int) -> int:
    """Seek to a key frame well before that frame, and return how many frames were passed.

    Only an MP4 lists every packet, and only newer versions of PyAV show the list.
    """
    entries: Any = getattr(track, "index_entries", ()) if container.format.name.startswith(_MP4) else ()
    if not 2 * _REORDERING < index < len(entries):
        return 0
    wanted = entries[index - _REORDERING].timestamp
    container.seek(wanted, stream=track)
    landed = next(_displayed_packets(container, track), None)
    for entry in range(index - _REORDERING, 0, -1):
        if landed is not None and entries[entry].pos == landed.pos:
            container.seek(wanted, stream=track)
            return sum(not entries[earlier].is_discard for earlier in range(entry))
    container.seek(entries[0].timestamp, stream=track)
    return 0
