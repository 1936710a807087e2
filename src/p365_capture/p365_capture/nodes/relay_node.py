"""Passes a camera driver's topics on under the rig's names, decoding them if they are compressed."""

from typing import Any

import av
from rclpy.node import Node
from sensor_msgs.msg import CompressedImage, Image, Imu

from p365_capture.nodes.diagnostics import Diagnostics
from p365_capture.recordings import video
from p365_capture.recordings.bags import video_codec
from p365_capture.rig import names
from p365_core.geometry import arrays
from p365_core.ros.messages import LiveDecoder, image_message, stamp_of
from p365_core.ros.node import parameter, run
from p365_core.ros.subscriptions import Subscription, own_topic, qos
from p365_core.runtime.errors import InputError
from p365_core.runtime.warnings import warn

_QUEUE = 60  # a lost packet spoils every frame up to the next key frame
_MAX_UNDECODED = 300  # packets in a row without an image, before that is reported


class RelayNode(Node):
    """Republishes a driver's images as raw ones, and its IMU unchanged."""

    def __init__(self) -> None:
        super().__init__("relay_node")
        image_topic = parameter(self, "image_topic", names.INSTA360_IMAGE, "Images, stills or video packets.")
        imu_topic = parameter(self, "imu_topic", names.INSTA360_IMU, "The camera's IMU; empty for none.")
        self._colour = parameter(self, "colour", False, "Whether to publish rgb8, and not mono8.")
        self._stills, self._undecoded = LiveDecoder(image_topic, self._colour), 0
        self._video: video.Decoder | None = None
        self._image_out = self.create_publisher(Image, own_topic(names.IMAGE), qos())
        self._imu_out = self.create_publisher(Imu, own_topic(names.IMU), qos(1000))
        diagnostics = Diagnostics(self)
        self._images = self._subscribe(image_topic, self._on_image, [Image, CompressedImage], _QUEUE)
        self._input_monitor = diagnostics.watch(self._images.topic, lambda: self._images.waiting)
        self._output_monitor = diagnostics.watch(self._image_out.topic_name)
        if imu_topic:
            samples = self._subscribe(imu_topic, self._on_imu, [Imu], 1000)
            self._imu_monitor = diagnostics.watch(samples.topic, lambda: samples.waiting)

    def _subscribe(self, topic: str, callback: Any, kinds: list[type], depth: int) -> Subscription:
        subscription = Subscription(self, topic, callback, kinds, depth)
        if subscription.topic in (self._image_out.topic_name, self._imu_out.topic_name):
            raise InputError.at(topic, "this is the relay's own output", "Name the driver's topic.")
        return subscription

    def _on_imu(self, message: Imu) -> None:
        self._imu_monitor.add(stamp_of(message))
        self._imu_out.publish(message)

    def _on_image(self, message: Any) -> None:
        self._input_monitor.add(stamp_of(message))
        for stamp, pixels in self._decode(message):
            self._image_out.publish(image_message(pixels, stamp, names.RIG_FRAME))
            self._output_monitor.add(stamp)

    def _decode(self, message: Any) -> list[tuple[int, arrays.Image]]:
        """The stamped images that a message completes. A video packet may give none, or several."""
        if name := video_codec(getattr(message, "format", "")):
            return self._decode_packet(message, name)
        image = self._stills(message)
        return [] if image is None else [(stamp_of(message), image)]

    def _decode_packet(self, message: CompressedImage, name: str) -> list[tuple[int, arrays.Image]]:
        if not message.data:  # which would tell the decoder that the stream has ended
            return []
        self._video = self._video or video.Decoder(av.CodecContext.create(name, "r"), sort_times=True)
        packet = av.Packet(message.data.tobytes())
        packet.pts = stamp_of(message)
        frames = self._video.push(packet)
        self._undecoded = 0 if frames else self._undecoded + 1
        if self._undecoded == _MAX_UNDECODED:
            warn(
                "no_key_frame",
                f"{self._images.topic}: {_MAX_UNDECODED} packets held no key frame. Restart the driver.",
            )
        return [
            (frame.pts, self._video.image(frame, self._colour)) for frame in frames if frame.pts is not None
        ]


def main() -> None:
    run(RelayNode)
