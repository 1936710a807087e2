"""Replaying what a take holds of the ZED, under the names that it had live, and the take's fixed tf."""

from collections.abc import Iterator
from typing import Any

import cv2
from rclpy.serialization import deserialize_message
from sensor_msgs.msg import CompressedImage, Image
from tf2_msgs.msg import TFMessage

from p365_capture.nodes.playback import MessageBatch, PlaybackNode
from p365_capture.rig import names
from p365_core.formats.bags.reader import Bag
from p365_core.ros.messages import Decoder, image_message, pose_of, stamp_of
from p365_core.ros.subscriptions import message_type
from p365_core.ros.tf import StaticBroadcaster
from p365_core.runtime.warnings import warn

_LEFT = names.ZED_SINCE_5_1.left, names.ZED_BEFORE_5_1.left
_FROM_RGB = {"bgr8": cv2.COLOR_RGB2BGR, "bgra8": cv2.COLOR_RGB2BGRA, "rgba8": cv2.COLOR_RGB2RGBA}


class ZedReplay:
    """The node's publishers for a bag's ZED topics. Images that were compressed for the bag are decoded."""

    def __init__(self, node: PlaybackNode, path: str) -> None:
        self._bag = Bag(path)
        held = {topic.name: message_type(topic.type) for topic in self._bag.topics.values() if topic.count}
        self._publishers: dict[str, tuple[Any, Any]] = {}  # by the bag's topic, with the type that it holds
        for topic, kind in held.items():
            if not topic.startswith(f"{names.ZED}/") or not hasattr(kind, "header"):
                continue
            name = topic.removesuffix("/compressed") if kind is CompressedImage else topic
            if name != topic and name not in held:
                self._publishers[topic] = node.output(name, Image), kind
            else:
                self._publishers[topic] = node.output(topic, kind, 1000 if "/imu/" in topic else 10), kind
        images = [out.topic_name for out, _ in self._publishers.values() if out.msg_type is Image]
        self._lead = next((topic for topic in (*_LEFT, *images) if topic in images), "")
        self._tf = node.output("/tf", TFMessage, 100) if "/tf" in held else None
        StaticBroadcaster(node).send(
            (link.header.frame_id, link.child_frame_id, pose_of(link.transform))
            for message in self._bag.messages(["/tf_static"])
            for link in deserialize_message(message.cdr(), TFMessage).transforms
        )

    @property
    def has_images(self) -> bool:
        """Whether the bag has images of the ZED."""
        return bool(self._lead)

    def streams(self) -> list[Iterator[MessageBatch]]:
        """A stream for each topic, to be merged by stamp.

        The left image's comes last, so that a frame counts as sent only with its other messages.
        """
        topics = sorted(self._publishers, key=lambda t: self._publishers[t][0].topic_name == self._lead)
        return [*([self._links()] if self._tf else []), *map(self._messages, topics)]

    def _messages(self, topic: str) -> Iterator[MessageBatch]:
        (publisher, kind), damaged = self._publishers[topic], 0
        for stored in self._bag.messages([topic]):
            message = deserialize_message(stored.cdr(), kind)
            try:
                message = message if kind is publisher.msg_type else _decompressed(message)
            except ValueError:
                damaged += 1
                continue
            is_lead = publisher.topic_name == self._lead
            yield MessageBatch(stamp_of(message), [(publisher, message)], slam_frame=is_lead)
        if damaged:
            warn("images_unusable", f"{topic}: {damaged} images cannot be decoded, and are left out.")

    def _links(self) -> Iterator[MessageBatch]:
        """The ZED's own links on /tf. Those from a world are for the nodes under test to publish."""
        for stored in self._bag.messages(["/tf"]):
            links = deserialize_message(stored.cdr(), TFMessage).transforms
            if own := [link for link in links if link.header.frame_id.startswith("zed_")]:
                yield MessageBatch(stamp_of(own[0]), [(self._tf, TFMessage(transforms=own))])


def _decompressed(message: CompressedImage) -> Image:
    """The image in the encoding that it had before it was compressed. Raises ValueError."""
    encoding = message.format.partition(";")[0].strip()
    encoding = encoding if encoding in ("mono8", "rgb8", *_FROM_RGB) else "bgr8"
    pixels = Decoder(colour=encoding != "mono8")(message)
    if encoding in _FROM_RGB:
        pixels = cv2.cvtColor(pixels, _FROM_RGB[encoding]).astype(pixels.dtype, copy=False)
    return image_message(pixels, stamp_of(message), message.header.frame_id, encoding)
