"""What `player_node` publishes: a recording or a live camera as one stream of images, and its IMU."""

import re
import time
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

from p365_capture.insv.telemetry import read_insv_imu
from p365_capture.insv.trailer import Record, find_trailer, is_insv
from p365_capture.recordings.feeds import Splitter, join_images
from p365_capture.recordings.imu import imu_topics
from p365_capture.recordings.recording import Recording, open_recording, open_stream
from p365_capture.recordings.stream import SETTINGS, StampedImages, read_ahead
from p365_capture.rig import names
from p365_core.formats.bags.files import is_bag
from p365_core.geometry.stamps import SECOND
from p365_core.runtime.errors import InputError, P365Error
from p365_core.runtime.warnings import warn
from p365_core.sensors.imu import ImuSamples
from p365_core.sensors.rig import Rig

_DEVICE = re.compile(r"/dev/(video\d+|v4l/.+)")
_URL = re.compile(r"[a-z][a-z0-9+]*://.+", re.IGNORECASE)

_INSV_TOPIC, _INSV_FRAME = "imu", "p365_imu"


class ImageSource:
    """A recording or a live camera, as one stream of images with the cameras side by side.

    `rig` is None without a calibration and, for a live camera, before its first image. `options` are
    FFmpeg's, as KEY=VALUE.
    """

    def __init__(
        self,
        source: str,
        camera: str = "",
        use: Sequence[str] = (),
        colour: bool = False,
        options: Sequence[str] = (),
    ) -> None:
        self.live = is_live(source)
        self.rig: Rig | None = None
        self._source, self._camera, self._colour = source, camera, colour
        self._options = _parse_options(options)
        self._recording: Recording | None = None
        if self.live:
            return
        try:
            self._recording = open_recording(source, camera or None, use, colour)
        except InputError as error:
            if camera or len(use) > 1:
                raise
            self._stream = open_stream(source, *use)
            if self._stream.name:
                warn(
                    "no_camera_info", f"{self._stream.name} is played by itself, with no camera_info. {error}"
                )
        else:
            self.rig = self._recording.rig
            if len({each.lens.known_size[1] for each in self.rig.cameras}) > 1:
                cause = "the cameras' images differ in height, so they cannot lie side by side"
                raise InputError.at(source, cause, f"Choose among {', '.join(self.rig.names)} with `use`.")

    @property
    def has_later_run(self) -> bool:
        """Whether the last `images` ended because a bag's clock jumps back."""
        return not self.live and (self._recording or self._stream).has_later_run

    def images(self, run: int = 1) -> StampedImages:
        """Yield the stamped images of a run, from its start."""
        if self.live:
            return self._live()
        if self._recording:
            return self._joined(self._recording.of_run(run))
        self._stream.run, self._stream.has_later_run = run, False
        return read_ahead(self._stream.read(self._colour))

    def _joined(self, recording: Recording) -> StampedImages:
        incomplete = 0
        with closing(recording.frames()) as frames:
            for frame in frames:
                incomplete += len(frame.images) < len(recording.rig.cameras)
                yield frame.stamp, join_images(frame, recording.rig)
        if incomplete:
            warn("frames_incomplete", f"{incomplete} frames lack a camera, whose part of the image is black.")

    def _live(self) -> StampedImages:
        with closing(_live_images(self._source, self._colour, self._options)) as images:
            for stamp, image in images:
                if self._camera and self.rig is None:
                    size = image.shape[1], image.shape[0]
                    self.rig = Splitter(self._camera, size, _redacted(self._source)).rig
                yield stamp, image


class RecordedImu:
    """The IMU of an .insv or a bag: that on `topic`, or else the rig's own or the only one.

    The attribute `topic` is empty if no IMU is played.
    """

    def __init__(self, source: str, topic: str = "") -> None:
        offered = []
        self._insv = _insv_imu(Path(source)) if not is_live(source) and is_insv(source) else None
        if self._insv:
            offered = [_INSV_TOPIC]
        elif not is_live(source) and is_bag(Path(source)):
            from p365_core.formats.bags.reader import Bag

            self._bag = Bag(source)
            offered = imu_topics(self._bag)
        if topic and topic not in offered:
            fix = f"Choose from {', '.join(offered)}." if offered else "Leave it out."
            raise InputError.at("parameter imu_topic", f"the recording has no IMU topic {topic}", fix)
        topic = topic or (names.IMU if names.IMU in offered else "")
        if not topic and len(offered) > 1:
            warn("imu_not_played", f"No IMU is played. Choose one of {', '.join(offered)} with imu_topic.")
        self.topic = topic or (offered[0] if len(offered) == 1 else "")

    def samples(self) -> Generator[tuple[int, Any], None, None]:
        """Yield each sample's stamp, and an object with the fields of a sensor_msgs/Imu."""
        if self._insv:
            yield from _as_messages(self._insv)
        elif self.topic:
            from p365_core.formats.bags.reader import header_stamp

            for message in self._bag.messages([self.topic]):
                content = message.decode()
                yield header_stamp(content), content


def take_defaults(source: str) -> dict[str, str]:
    """The `use` and `imu_topic` that pick the 360 camera and its IMU in a bag with ZED topics too."""
    if not Path(source).exists() or not is_bag(Path(source)):
        return {}
    from p365_capture.recordings.bags import topic_streams
    from p365_core.formats.bags.reader import Bag

    bag = Bag(source)
    if not any(topic.startswith(f"{names.ZED}/") for topic in bag.topics):
        return {}
    own = [s.name for s in topic_streams(bag, ()) if not s.name.startswith((names.ZED, "/p365/views/"))]
    if len(own) != 1:
        return {}
    return {"use": own[0], "imu_topic": names.IMU if names.IMU in imu_topics(bag) else "none"}


def is_live(source: str) -> bool:
    """Whether the source is a V4L2 device or a URL."""
    return bool(_DEVICE.fullmatch(source) or _URL.fullmatch(source))


def _redacted(source: str) -> str:
    """The source without a URL's password or query, since messages go to /rosout and into bags."""
    return re.sub(r"(?<=://)[^/]*@|\?.*", "", source)


def _live_images(source: str, colour: bool, options: dict[str, str]) -> StampedImages:
    """Yield a device's or a network stream's images as they arrive, stamped in Unix time.

    A device's stamps are its driver's. A stream keeps its own time steps, starting from when its first frame
    came. `options` are FFmpeg's.
    """
    import av

    from p365_capture.recordings.video import Decoder

    device = bool(_DEVICE.fullmatch(source))
    options = {"timestamps": "abs", **options} if device else options
    try:
        container = av.open(
            source, format="v4l2" if device else None, options=options, timeout=SETTINGS.live_timeout_s
        )
    except (av.FFmpegError, ValueError) as error:
        cause = f"cannot be opened ({getattr(error, 'strerror', None) or error})"
        raise InputError.at(_redacted(source), cause, "Check that the camera is on and free.") from None
    with container:
        if not container.streams.video:
            raise InputError.at(_redacted(source), "it sends no video", "Give a camera's stream.")
        track: Any = container.streams.video[0]
        decoder, origin = Decoder(track.codec_context), 0 if device else None
        for frame in decoder.frames(_packets(container, track, source)):
            stamp = time.time_ns()
            if frame.pts is not None:
                stream_time = round(frame.pts * track.time_base * SECOND)
                origin = stamp - stream_time if origin is None else origin
                stamp = origin + stream_time
            yield stamp, decoder.image(frame, colour)


def _packets(container: Any, track: Any, source: str) -> Iterator[Any]:
    import av

    try:
        yield from container.demux(track)
    except av.FFmpegError as error:
        cause = f"the stream broke off ({error.strerror})"
        raise P365Error(f"{_redacted(source)}: {cause}. Check the connection.") from None


def _parse_options(options: Sequence[str]) -> dict[str, str]:
    for option in options:
        if "=" not in option:
            raise InputError.at("parameter options", f"{option!r} is not KEY=VALUE", "Write framerate=30.")
    return dict(option.split("=", 1) for option in options)


def _insv_imu(path: Path) -> ImuSamples | None:
    try:
        trailer = find_trailer(path)
        return read_insv_imu(path) if trailer and trailer.length(Record.IMU) else None
    except InputError as error:
        warn("imu_not_played", f"No IMU is played. {error}")
        return None


def _as_messages(samples: ImuSamples) -> Generator[tuple[int, Any], None, None]:
    """The samples in the form of bag messages. ROS has no negative time, so they start with the video."""
    unknown = np.zeros(9)
    for index in np.flatnonzero(samples.stamps >= 0).tolist():
        gyro, force = (
            dict(zip("xyz", rows[index].tolist(), strict=True)) for rows in (samples.gyro, samples.force)
        )
        content = SimpleNamespace(
            header=SimpleNamespace(frame_id=_INSV_FRAME),
            orientation=SimpleNamespace(x=0.0, y=0.0, z=0.0, w=1.0),
            orientation_covariance=np.array([-1.0, *unknown[1:]]),  # ROS's mark for "no orientation"
            angular_velocity=SimpleNamespace(**gyro),
            angular_velocity_covariance=unknown,
            linear_acceleration=SimpleNamespace(**force),
            linear_acceleration_covariance=unknown,
        )
        yield int(samples.stamps[index]), content
