"""Opening a recording, and grouping its cameras' images into frames."""

from collections.abc import Generator, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from itertools import islice, takewhile
from os import PathLike
from pathlib import Path

import numpy as np

from p365_capture.insv.trailer import RIGID, has_trailer, is_insv
from p365_capture.recordings.feeds import (
    Feed,
    chosen_streams,
    find_stream,
    fit_feed,
    is_rectified,
    match_feeds,
)
from p365_capture.recordings.stream import NEVER, SETTINGS, Frame, Stream, read_ahead
from p365_core.formats.bags.files import is_bag, split_choice
from p365_core.formats.text.files import AnyPath, unreadable
from p365_core.geometry.arrays import Ints
from p365_core.runtime.arguments import checked
from p365_core.runtime.display import Displayed
from p365_core.runtime.errors import InputError
from p365_core.runtime.warnings import warn
from p365_core.sensors.images import HEIF_SUFFIXES
from p365_core.sensors.lens import Lens
from p365_core.sensors.rig import Rig

_Calibration = Rig | str | PathLike[str] | None
_Fitted = tuple[list[Feed], Rig]  # with the calibration that the feeds' cameras come from

_IMAGE_SUFFIXES = (
    *(".png", ".jpg", ".jpeg", ".jfif", ".tif", ".tiff", ".bmp", ".pgm", ".ppm", ".pnm", ".webp", ".jp2"),
    *HEIF_SUFFIXES,
)
_KINDS = "Give a video, a folder of images or a ROS bag."


class Recording(Displayed):
    """The frames of a calibrated rig. `open_recording` makes one.

    `rig` has the cameras that have images. `whole_rig` is the calibration with all its cameras, used or not,
    and in its own frame, and `other_cameras` are the unused ones in the frame of `rig`. `timed` is False
    where the stamps only count images: 0, 1, 2 s. `length` is the number of frames that the file declares, if
    it does; it is good enough for a progress bar.
    """

    def __init__(self, path: Path, feeds: Sequence[Feed], calibration: Rig, colour: bool) -> None:
        self.path = path
        fitted = {feed.camera.name: feed.camera for feed in feeds}
        self.rig = Rig(tuple(fitted.values()), calibration.imu)
        self.whole_rig = Rig(tuple(fitted.get(c.name, c) for c in calibration.cameras), calibration.imu)
        self.other_cameras = self.rig.others_in(self.whole_rig)
        self._feeds, self._colour = feeds, colour
        self._streams = list(dict.fromkeys(feed.stream for feed in feeds))
        self.length: int | None = max(stream.length or 0 for stream in self._streams) or None
        self.timed: bool = all(stream.timed for stream in self._streams)

    @property
    def grey_ranges(self) -> list[tuple[int, int]]:
        """Each camera's levels of black and white, which most video stores as 16 and 235."""
        return [feed.stream.grey_range for feed in self._feeds]

    def of_run(self, number: int | None) -> "Recording":
        """Read only this run from now on, counted from 1. A bag has several if its clock jumps back."""
        for stream in self._streams:
            stream.run, stream.has_later_run = number, False
        return self

    @property
    def has_later_run(self) -> bool:
        """Whether the frames that were read have ended because another run begins."""
        return any(stream.has_later_run for stream in self._streams)

    def frames(self, first: int = 0, stop: int | None = None) -> Generator[Frame, None, None]:
        """Frames `first` up to `stop`, at strictly increasing stamps, decoded ahead on another thread.

        Spans that adjoin give together exactly the frames of a full read. Where a span is found by seeking,
        the indices count the first camera's stored images, so a span that has damaged ones is shorter.
        """
        if first < 0 or (stop is not None and stop < first):
            raise ValueError(f"frames {first} up to {stop} are no span")
        return read_ahead(self._grouped() if first == 0 and stop is None else self._span(first, stop))

    def _facts(self) -> dict[str, object]:
        return {"path": self.path, "frames": self.length, "cameras": " ".join(self.rig.names)}

    def _span(self, first: int, stop: int | None) -> Generator[Frame, None, None]:
        """Frames `first` up to `stop`: by seeking if every stream can, and otherwise by skipping."""
        lead = self._streams[0]
        if any(stream.length != lead.length or stream.stamp_of(0) is None for stream in self._streams):
            with closing(self._grouped()) as frames:
                yield from islice(frames, first, stop)
            return
        start = (lead.stamp_of(first) or 0) if first else -NEVER
        end = NEVER if stop is None else (lead.stamp_of(stop) or 0) if stop else -NEVER
        if start < end:
            with closing(self._grouped(start if first else None)) as frames:
                yield from (f for f in takewhile(lambda frame: frame.stamp < end, frames) if f.stamp >= start)

    def _grouped(self, since: int | None = None) -> Generator[Frame, None, None]:
        """Merge the streams into frames by stamp, from about the stamp `since`.

        Each stream has a reader of its own, so nothing piles up however far one lags in the file.
        """
        if since is not None and len(self._streams) > 1:
            since -= 2 * SETTINGS.max_frame_spread_ns
        with ExitStack() as stack:
            readers = {s: stack.enter_context(closing(s.read(self._colour, since))) for s in self._streams}
            heads = {stream: head for stream, reader in readers.items() if (head := next(reader, None))}
            last, count, incomplete = None, 0, 0
            while heads:
                until = min(stamp for stamp, _ in heads.values()) + SETTINGS.max_frame_spread_ns
                due = [stream for stream in readers if stream in heads and heads[stream][0] <= until]
                last = heads[due[0]][0] if last is None else max(heads[due[0]][0], last + 1)
                feeds = [(index, feed) for index, feed in enumerate(self._feeds) if feed.stream in due]
                yield Frame(last, {index: feed.cut(heads[feed.stream][1]) for index, feed in feeds})
                count, incomplete = count + 1, incomplete + (len(due) < len(readers))
                for stream in due:
                    del heads[stream]
                    if head := next(readers[stream], None):
                        heads[stream] = head
        if incomplete > count / 2:
            self._streams[0].warn(
                "frames_incomplete",
                f"{incomplete} of {count} frames lack a camera: the cameras' stamps are more than "
                f"{SETTINGS.max_frame_spread_ns / 1e6:g} ms apart, or their rates differ.",
            )


@checked
def open_recording(
    path: str | PathLike[str],
    rig: Rig | Lens | str | PathLike[str] | None = None,
    cameras: Sequence[str] = (),
    colour: bool = False,
) -> Recording:
    """Open a video, an .insv, an image, a folder of images or a ROS bag.

    `rig` is a calibration or its file; the recording may carry its own. `cameras` picks and orders
    cameras by calibration name, topic, subfolder or track. Images are grey, or RGB with `colour`.
    """
    path = Path(path)
    rig = Rig.single(rig) if isinstance(rig, Lens) else rig
    with _opening(path):
        if is_bag(path):
            fitted = _bag_feeds(path, rig, cameras)
        elif path.is_dir() or path.suffix.lower() in _IMAGE_SUFFIXES:
            fitted = _folder_feeds(path, rig, cameras)
        elif is_insv(path):
            fitted = _insv_feeds(path, rig, cameras)
        else:
            fitted = _feeds(_video_streams(path), rig, cameras, tracks=True)
    return Recording(path, *fitted, colour)


def open_stream(path: str | PathLike[str], name: str = "") -> Stream:
    """Open one topic, subfolder or track, by default the first, for work that needs no calibration."""
    return open_streams(path, [name] if name else [])[0]


def open_streams(path: str | PathLike[str], use: Sequence[str] = ()) -> list[Stream]:
    """Open the topics, subfolders or tracks that `use` names, by default all, without a calibration."""
    path = Path(path)
    streams: Sequence[Stream]
    with _opening(path):
        if is_bag(path):
            from p365_capture.recordings.bags import topic_streams
            from p365_core.formats.bags.reader import Bag

            streams = topic_streams(Bag(path), use)
        elif path.is_dir() or path.suffix.lower() in _IMAGE_SUFFIXES:
            from p365_capture.recordings.image_files import folder_streams

            streams = folder_streams(path, _IMAGE_SUFFIXES)
        elif is_insv(path):
            from p365_capture.recordings.insta360 import InsvRecording

            streams = InsvRecording(path, strict=False).streams
        else:
            streams = _video_streams(path)
    return chosen_streams(streams, use)


def has_own_calibration(path: Path) -> bool:
    """Whether a recording is of a kind that carries its calibration: a bag, an .insv or a EuRoC folder."""
    from p365_core.formats.calibration.kalibr import sensor_files

    return is_bag(path) or (is_insv(path) if path.is_file() else bool(sensor_files(path)))


def read_any_stamps(source: AnyPath) -> Ints:
    """The sorted stamps in nanoseconds of a text file, a recording, `BAG:TOPIC` or a result folder."""
    from p365_core.formats.text.stamps import read_stamp_list
    from p365_core.formats.trajectories import read_trajectory

    path, choice = split_choice(source)
    if path.suffix.lower() in (".txt", ".csv", ".tsv", ".tum"):
        return read_stamp_list(path)
    if (path / "trajectory.txt").is_file():
        return read_trajectory(path).trajectory.stamps
    if choice and is_bag(path):
        return _topic_stamps(path, choice)
    stream = open_stream(path, choice)
    if not stream.timed:
        raise InputError.at(path, "the images' names are no times", "Give a file with their stamps.")
    return np.array([stamp for stamp, _ in stream.read(False)], np.int64)


@contextmanager
def _opening(path: Path) -> Iterator[None]:
    """Check that the path can hold images, and turn the block's I/O errors into InputErrors."""
    try:
        if not path.exists():
            raise InputError.at(path, "there is no such file or folder", _KINDS)
        if path.suffix.lower() in (".csv", ".tsv") and path.is_file():
            raise InputError.at(path, "a table of detections holds no images", _KINDS)
        yield
    except OSError as error:
        raise unreadable(error.filename or path, error) from error


def _video_streams(path: Path) -> Sequence[Stream]:
    from p365_capture.recordings.video import video_streams

    if has_trailer(path):
        warn(
            "stabilised_video",
            f"{path} is from an Insta360, but is no .insv. {RIGID}. Prefer the camera's .insv.",
        )
    return video_streams(path)


def _insv_feeds(path: Path, rig: _Calibration, use: Sequence[str]) -> _Fitted:
    from p365_capture.recordings.insta360 import InsvRecording

    insv = InsvRecording(path, strict=rig is None)
    if rig is not None:
        feeds, rig = _feeds(insv.streams, rig, use, tracks=True)
        if feeds[0].camera.lens.model == "equirect":
            feeds[0].stream.warn(
                "insv_as_panorama",
                "a camera's .insv holds fisheye images, not a panorama. Leave out --camera.",
            )
        return feeds, rig
    rig, streams = insv.factory_rig()
    feeds, _ = _feeds(streams, rig, use, tracks=True)
    insv.warn_of_factory(both=len(feeds) > 1)
    return feeds, rig


def _folder_feeds(path: Path, rig: _Calibration, use: Sequence[str]) -> _Fitted:
    from p365_capture.recordings.image_files import align_by_number, folder_streams

    streams = folder_streams(path, _IMAGE_SUFFIXES)
    feeds, rig = _feeds(streams, path if rig is None and has_own_calibration(path) else rig, use)
    align_by_number([stream for stream in streams if any(feed.stream is stream for feed in feeds)])
    return feeds, rig


def _bag_feeds(path: Path, rig: _Calibration, use: Sequence[str]) -> _Fitted:
    from p365_capture.recordings.bags import rig_from_bag, topic_streams
    from p365_core.formats.bags.reader import Bag

    bag = Bag(path)
    streams = topic_streams(bag, use)
    if rig is None:
        streams = chosen_streams(streams, use)
        own = rig_from_bag(bag, streams)
        feeds = [fit_feed(camera, stream, ()) for camera, stream in zip(own.cameras, streams, strict=True)]
        return feeds, own
    feeds, rig = _feeds(streams, rig, use)
    for feed in feeds:
        lens, topic = feed.camera.lens, feed.camera.topic
        if is_rectified(feed.stream.name) and any(lens.parameters[4:]) and not is_rectified(topic or ""):
            feed.stream.warn(
                "rectified_topic",
                f"this topic is rectified, but the calibration of {feed.camera.name} has distortion. "
                "If that describes the raw images, leave out --camera or choose the raw topic with --use.",
            )
    return feeds, rig


def _feeds(streams: Sequence[Stream], rig: _Calibration, use: Sequence[str], tracks: bool = False) -> _Fitted:
    """Load the calibration if it is a file, and match its cameras to the streams."""
    if rig is None:
        fix = "Give one with --camera FILE, or --camera equirect for a stitched 360 recording."
        raise InputError.at(streams[0].path, "this recording carries no calibration", fix)
    if isinstance(rig, Rig):
        return match_feeds(streams, rig, use, tracks), rig
    from p365_core.formats.calibration.files import load_rig, placed_rig

    loaded = load_rig(rig, _likely_size(streams, use), unplaced=True)
    feeds = match_feeds(streams, loaded, use, tracks)
    return feeds, placed_rig(loaded, [feed.camera.name for feed in feeds], rig)


def _likely_size(streams: Sequence[Stream], use: Sequence[str]) -> tuple[int, int] | None:
    """The image size by which to choose among a calibration's resolutions.

    A stream that cannot be read is skipped: that matters only if it is used.
    """
    for stream in [*filter(None, (find_stream(streams, name) for name in use)), *streams]:
        with suppress(InputError):
            return stream.layout.size
    return None


def _topic_stamps(path: Path, name: str) -> Ints:
    from p365_core.formats.bags.reader import Bag, header_stamp

    bag = Bag(path)
    first = bag.first([name]) if name in bag.topics else {}
    if not hasattr(first.get(name), "header"):
        fix = f"Its topics are {', '.join(sorted(bag.topics))}."
        raise InputError.at(path, f"there are no stamped messages on {name}", fix)
    return np.unique([header_stamp(message.decode()) for message in bag.messages([name])])
