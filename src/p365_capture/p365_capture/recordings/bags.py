"""The camera topics of a ROS bag as streams, and the calibration that the bag carries.

Lenses come from camera_info. The transforms between cameras come from a stereo pair's projection matrices P,
or else from tf.
"""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from itertools import combinations, islice
from typing import Any

import numpy as np

from p365_capture.recordings.feeds import base_topic, is_rectified
from p365_capture.recordings.stream import SETTINGS, ImageLayout, StampedImages, Stream, size_text
from p365_capture.recordings.timestamps import number_runs
from p365_core.formats.bags.reader import Bag, fixed_transforms, header_stamp
from p365_core.formats.calibration.opencv import lens_from_camera_info
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats
from p365_core.geometry.stamps import format_seconds
from p365_core.runtime.errors import InputError
from p365_core.sensors.images import EightBitScaler, compressed_pixels, image_pixels
from p365_core.sensors.lens import Lens
from p365_core.sensors.rig import Camera, Rig

_RAW, _COMPRESSED = "sensor_msgs/msg/Image", "sensor_msgs/msg/CompressedImage"

_Stamped = Iterator[tuple[int, Any]]  # messages after their stamps

_INFO = "sensor_msgs/msg/CameraInfo"
_STAMP_THEM = "Have the driver stamp its images; with simulated time, start /clock first."
_FIX = "Give a calibration with --camera."
# /depth_cam/rgb and /depthai/left are ordinary cameras.
_DEPTH_TOPIC = re.compile(r"depth(?!_?cam|ai)|disparity|confidence", re.IGNORECASE)
_DEPTH_FORMAT = re.compile(r"32FC1|64FC1|compressedDepth", re.IGNORECASE)
# What names no camera, as in a RealSense's Color_0/image/data and Color_0/info/camera_info.
_GENERIC_PART = re.compile(r"[/_](camera_info|info|image|data|raw)(?=[/_]|$)")
_CODECS = {"h264": "h264", "h265": "hevc", "hevc": "hevc"}


def video_codec(image_format: str) -> str | None:
    """FFmpeg's name for a CompressedImage's format, if that is video packets and not stills."""
    return next((codec for word, codec in _CODECS.items() if word in image_format.lower()), None)


def topic_streams(bag: Bag, use: Sequence[str]) -> list["ImageTopic"]:
    """The bag's image topics by name, so that a raw topic precedes its compressed copy.

    Topics that look like depth are left out, unless `use` names them.
    """
    names = sorted(t.name for t in bag.topics.values() if t.type in (_RAW, _COMPRESSED) and t.count)
    streams = [ImageTopic(bag, name, first) for name, first in sorted(bag.first(names).items())]
    if cameras := [stream for stream in streams if not stream.is_depth or stream.name in use]:
        return cameras
    listed = ", ".join(topic.name for topic in bag.topics.values() if topic.count) or "no messages"
    fix = "Record a sensor_msgs/Image or CompressedImage topic."
    raise InputError.at(bag.path, f"this bag has no camera images (it has {listed})", fix)


class ImageTopic(Stream):
    """A topic of raw images, compressed stills or video packets, stamped by its headers."""

    is_topic = True

    def __init__(self, bag: Bag, name: str, first: Any) -> None:
        super().__init__(bag.path, name, bag.topics[name].count)
        self._bag, self._raw = bag, bag.topics[name].type == _RAW
        self._format: str = (first.encoding if self._raw else first.format).lower()
        self.frame_id: str = first.header.frame_id

    @property
    def is_depth(self) -> bool:
        """Whether the topic holds depth or a similar measurement, and not a camera's images.

        Having 16 bits does not decide it: some drivers label depth `mono16`, and others label infrared
        `16UC1`.
        """
        if _DEPTH_FORMAT.search(self._format):
            return True
        if "16uc1" in self._format and not re.search(r"[/_](ir|infra\w*)[/_]", self.name):
            return True
        return bool(_DEPTH_TOPIC.search(self.name))

    @cached_property
    def layout(self) -> ImageLayout:
        first = islice(self._decode(self._stamped(), colour=False), SETTINGS.size_votes)
        if sizes := [(image.shape[1], image.shape[0]) for _, image in first]:
            return ImageLayout(max(sizes, key=sizes.count))
        raise self.error("no image of this topic can be decoded", "Record from a key frame onwards.")

    def decode(self, colour: bool) -> StampedImages:
        return self.decode_where(colour, lambda _: True)

    def decode_where(self, colour: bool, wanted: Callable[[int], bool]) -> StampedImages:
        size, others = self.layout.size, Counter[tuple[int, ...]]()
        is_video = bool(video_codec(self._format))  # whose packets depend on one another
        messages = (each for each in self._messages() if is_video or wanted(each[0]))
        for stamp, image in self._decode(messages, colour):
            if image.shape[1::-1] == size:
                yield stamp, image
            else:
                others[image.shape[1::-1]] += 1
        for other, count in others.items():
            text = (
                f"{count} images are left out, since they are {size_text(other)} and not {size_text(size)}."
            )
            self.warn("images_unusable", text)

    def _decode(self, messages: _Stamped, colour: bool) -> StampedImages:
        if codec := video_codec(self._format):
            yield from self._decode_video(messages, codec, colour)
            return
        eight_bit, faults, count = EightBitScaler(), [], 0
        for count, (stamp, message) in enumerate(messages, 1):
            try:
                pixels = (image_pixels if self._raw else compressed_pixels)(message, colour)
            except ValueError as error:
                faults.append(f"image {count} cannot be read: {error}")
            else:
                yield stamp, eight_bit(pixels)
        if faults and len(faults) == count:
            fix = "Record it as mono8, bgr8, JPEG or PNG, or choose another topic with --use."
            raise self.error(faults[0], fix)
        if faults:
            self.warn("images_unusable", f"{len(faults)} of {count} images are left out; {faults[0]}.")

    def _decode_video(self, messages: _Stamped, codec: str, colour: bool) -> StampedImages:
        import av

        from p365_capture.recordings.video import Decoder

        def packets() -> Iterator[Any]:
            for stamp, message in messages:
                packet = av.Packet(message.data.tobytes())
                packet.pts = stamp
                yield packet

        decoder = Decoder(av.CodecContext.create(codec, "r"), sort_times=True)
        for frame in decoder.frames(packets()):
            if frame.pts is not None:
                yield frame.pts, decoder.image(frame, colour)
        if lost := decoder.packets - decoder.delivered:
            text = f"{lost} of {decoder.packets} video packets gave no intact image, and were left out."
            self.warn("video_damaged", text)

    def _stamped(self) -> _Stamped:
        for message in self._bag.messages([self.name]):
            content = message.decode()
            yield header_stamp(content), content

    def _messages(self) -> _Stamped:
        """The messages of the chosen run, without strays. With none chosen, all of them."""
        if self.run is None:
            for count, (stamp, content) in enumerate(self._stamped(), 1):
                if not stamp:
                    raise self.error(f"image {count} has a zero header stamp", _STAMP_THEM)
                yield stamp, content
            return
        current, latest, strays = 1, 0, 0

        def nonzero() -> _Stamped:
            nonlocal strays
            for stamp, content in self._stamped():
                if stamp:
                    yield stamp, content
                else:
                    strays += current == self.run

        for run, stamp, content in number_runs(nonzero()):
            if run > self.run:
                self.has_later_run = True
                jump = f"from {format_seconds(latest)} s to {format_seconds(stamp)} s"
                self.warn("clock_jumped", f"the clock jumps back {jump}, so run {run} begins there.")
                break
            current = run or current
            if run == self.run:
                latest = stamp
                yield stamp, content
            else:
                strays += current == self.run
        if strays and not latest:
            raise self.error("every image has a zero header stamp", _STAMP_THEM)
        if strays:
            text = f"{strays} images were left out, because their stamps are zero or far from the others."
            self.warn("stamps_not_increasing", text)


def rig_from_bag(bag: Bag, streams: Sequence[ImageTopic]) -> Rig:
    """The rig that the bag's camera_info and tf describe, with a camera for each stream, in order."""
    topics = [_info_topic(bag, stream.name) for stream in streams]
    if missing := [stream.name for stream, topic in zip(streams, topics, strict=True) if not topic]:
        if len(streams) == 1:
            cause = "there is no calibration: the bag has no camera_info for it"
            others = ", ".join(t.name for t in bag.topics.values() if t.type == _INFO and t.count)
            raise streams[0].error(f"{cause}, only {others}" if others else cause, _FIX)
        raise _not_a_rig(bag, streams, f"there is no camera_info for {', '.join(missing)}")
    first = bag.first(topics)
    infos = [first[topic] for topic in topics]
    lenses = []
    for stream, topic, info in zip(streams, topics, infos, strict=True):
        try:
            lenses.append(lens_of_info(info, is_rectified(stream.name)))
        except ValueError as error:
            raise InputError.at(bag.path, str(error), _FIX, topic) from error
    members = zip(streams, lenses, _camera_poses(bag, streams, infos), strict=True)
    return Rig(tuple(Camera(_camera_name(s.name), lens, pose, s.name) for s, lens, pose in members))


def _camera_name(topic: str) -> str:
    return re.sub(r"\W", "_", topic.strip("/"))


def _info_topic(bag: Bag, image_topic: str) -> str:
    """The camera_info topic under or beside an image topic, or in a folder beside its own; else empty."""
    base = base_topic(image_topic)
    known = {base_topic(t.name): t.name for t in bag.topics.values() if t.type == _INFO and t.count}
    candidates = [f"{base}/camera_info", f"{base.rpartition('/')[0]}/camera_info"]
    candidates += [name for name in known if _GENERIC_PART.sub("", name) == _GENERIC_PART.sub("", base)]
    return next((known[name] for name in candidates if name in known), "")


def _matrix(info: Any, name: str) -> Floats:
    """A CameraInfo's K, D, R or P as a flat array. ROS 1 spells them in capitals."""
    return np.array(getattr(info, name if hasattr(info, name) else name.upper()), float)


def lens_of_info(info: Any, rectified: bool) -> Lens:
    """The lens of the raw images, from K and D, or of the rectified ones, from P. Raises ValueError."""
    size = (info.width, info.height) if info.width and info.height else None
    if (info.roi.width, info.roi.height) not in ((0, 0), size):
        raise ValueError("the images are a window (roi) of the calibrated image, which is not supported")
    matrix = _matrix(info, "p").reshape(3, 4)[:, :3] if rectified else _matrix(info, "k").reshape(3, 3)
    if not matrix[0, 0]:
        raise ValueError(f"the camera is not calibrated: {'P' if rectified else 'K'} is zero")
    if rectified:
        return lens_from_camera_info("plumb_bob", matrix.ravel().tolist(), [0.0] * 5, size)
    return lens_from_camera_info(
        info.distortion_model, matrix.ravel().tolist(), _matrix(info, "d").tolist(), size
    )


def _camera_poses(bag: Bag, streams: Sequence[ImageTopic], infos: Sequence[Any]) -> list[Floats]:
    """The pose (4, 4) of each stream's optical frame in one common frame."""
    if len(streams) == 1:
        return [np.eye(4)]
    rectified_from_raw = [_rectification(info) for info in infos]
    common_from_rectified = _stereo_poses(infos)
    if common_from_rectified is None:
        frames = [
            stream.frame_id or info.header.frame_id for stream, info in zip(streams, infos, strict=True)
        ]
        if len(set(frames)) < len(frames):
            raise _not_a_rig(bag, streams, "some share a frame_id, and P gives no baseline")
        common_from_raw = fixed_transforms(bag, frames)
        if common_from_raw is None:
            raise _not_a_rig(bag, streams, f"no fixed tf joins {', '.join(frames)}")
        common_from_rectified = common_from_raw @ poses.invert(np.array(rectified_from_raw))
    members = zip(streams, common_from_rectified, rectified_from_raw, strict=True)
    return [pose if is_rectified(stream.name) else pose @ rotation for stream, pose, rotation in members]


def _rectification(info: Any) -> Floats:
    """`rectified_from_raw` (4, 4), from a CameraInfo's R."""
    rotation = _matrix(info, "r").reshape(3, 3)
    usable = np.allclose(rotation @ rotation.T, np.eye(3), atol=1e-3)  # many drivers leave it zero
    return poses.compose(poses.nearest_rotation(rotation)) if usable else np.eye(4)


def _stereo_poses(infos: Sequence[Any]) -> Floats | None:
    """The poses (n, 4, 4) of the rectified frames, or None unless the cameras are one stereo set.

    The cameras of such a set share P, except for its last column, which holds the baseline.
    """
    projections = np.array([_matrix(info, "p").reshape(3, 4) for info in infos])
    focals = projections[:, (0, 1), (0, 1)]
    if not (focals > 0).all() or not np.allclose(focals, focals[0], rtol=1e-6):
        return None
    offsets = -projections[:, :2, 3] / focals
    if any(np.allclose(a, b, atol=1e-6) for a, b in combinations(offsets, 2)):
        return None
    return poses.compose(np.eye(3), np.pad(offsets, ((0, 0), (0, 1))))


def _not_a_rig(bag: Bag, streams: Sequence[ImageTopic], why: str) -> InputError:
    cause = f"the image topics {', '.join(stream.name for stream in streams)} do not make a rig: {why}"
    return InputError.at(bag.path, cause, "Choose with --use TOPIC, or give their calibration with --camera.")
