"""The camera topics of a ROS bag."""

import re
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

from p365_capture.recordings.stream import Layout, Stamped, Stream
from p365_core.bags.reader import Bag, header_stamp
from p365_core.formats.ros_images import compressed_pixels, image_pixels
from p365_core.runtime.errors import InputError
from p365_core.sensors.images import EightBitScaler

_RAW, _COMPRESSED = "sensor_msgs/msg/Image", "sensor_msgs/msg/CompressedImage"
_MEASUREMENT_TOPIC = re.compile(
    r"depth(?!_?cam|ai)|disparity|confidence", re.IGNORECASE
)  # not /depth_cam/rgb
_MEASUREMENT_FORMAT = re.compile(r"32FC1|64FC1|compressedDepth", re.IGNORECASE)
_CODECS = {"h264": "h264", "h265": "hevc", "hevc": "hevc"}


def video_codec(image_format: str) -> str | None:
    """FFmpeg's name for a CompressedImage's format, if that is video packets and not stills."""
    return next((codec for word, codec in _CODECS.items() if word in image_format.lower()), None)


def topic_streams(bag: Bag, use: Sequence[str]) -> list["ImageTopic"]:
    """Raw topics come before their compressed copies. What looks like depth is left out, unless in `use`."""
    names = sorted(t.name for t in bag.topics.values() if t.type in (_RAW, _COMPRESSED) and t.count)
    streams = [ImageTopic(bag, name, first) for name, first in sorted(bag.first(names).items())]
    if cameras := [stream for stream in streams if not stream.is_depth or stream.name in use]:
        return cameras
    listed = ", ".join(topic.name for topic in bag.topics.values() if topic.count) or "no messages"
    fix = "Record a sensor_msgs/Image or CompressedImage topic."
    raise InputError.at(bag.path, f"this bag has no camera images (it has {listed})", fix)


class ImageTopic(Stream):
    is_topic = True

    def __init__(self, bag: Bag, name: str, first: Any) -> None:
        super().__init__(bag.path, name, bag.topics[name].count)
        self._bag, self._raw = bag, bag.topics[name].type == _RAW
        self._format: str = (first.encoding if self._raw else first.format).lower()
        self.frame_id: str = first.header.frame_id

    @property
    def is_depth(self) -> bool:
        """16 bits alone do not tell: `mono16` labels depth in some drivers, `16UC1` infrared in others."""
        if _MEASUREMENT_FORMAT.search(self._format):
            return True
        if "16uc1" in self._format and not re.search(r"[/_](ir|infra\w*)[/_]", self.name):
            return True
        return bool(_MEASUREMENT_TOPIC.search(self.name))

    @cached_property
    def layout(self) -> Layout:
        for _, image in self.decode(colour=False):
            return Layout((image.shape[1], image.shape[0]))
        raise self.error("no image of this topic can be decoded", "Record from a key frame onwards.")

    def decode(self, colour: bool) -> Stamped:
        if codec := video_codec(self._format):
            yield from self._decode_video(codec, colour)
            return
        eight_bit = EightBitScaler()
        for count, (stamp, message) in enumerate(self._stamped(), 1):
            try:
                pixels = (image_pixels if self._raw else compressed_pixels)(message, colour)
            except ValueError as error:
                fix = "Record it as mono8, bgr8, JPEG or PNG, or choose another topic with --use."
                raise self.error(f"image {count} cannot be read: {error}", fix) from error
            yield stamp, eight_bit(pixels)

    def _decode_video(self, codec: str, colour: bool) -> Stamped:
        import av

        from p365_capture.recordings.codec import Decoder

        def packets() -> Iterator[Any]:
            for stamp, message in self._stamped():
                packet = av.Packet(message.data.tobytes())
                packet.pts = stamp
                yield packet

        decoder = Decoder(av.CodecContext.create(codec, "r"), sort_times=True)
        for frame in decoder.frames(packets()):
            if frame.pts is not None:
                yield frame.pts, decoder.image(frame, colour)
        if lost := decoder.packets - decoder.delivered:
            self.warn(f"{lost} of {decoder.packets} video packets gave no sound image, and were left out.")

    def _stamped(self) -> Iterator[tuple[int, Any]]:
        for count, message in enumerate(self._bag.messages([self.name]), 1):
            content = message.decode()
            if not (stamp := header_stamp(content)):
                fix = "Have the driver stamp its images; with simulated time, start /clock first."
                raise self.error(f"image {count} has a zero header stamp", fix)
            yield stamp, content
