"""Sending and looking up transforms: through tf2_ros where it is installed, else on /tf directly."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from geometry_msgs.msg import TransformStamped
from rclpy.duration import Duration
from rclpy.node import Node
from rclpy.time import Time
from tf2_msgs.msg import TFMessage

from p365_core.geometry.arrays import Floats
from p365_core.geometry.frame_tree import FrameTree
from p365_core.geometry.stamps import SECOND
from p365_core.ros.messages import header, pose_of, stamp_of, transform_message
from p365_core.ros.subscriptions import Subscription, qos

try:
    import tf2_ros
except ImportError:
    tf2_ros = None

_QUEUE_DEPTH = 100  # messages, as tf2_ros has it
_HISTORY_NS = 10 * SECOND
_MAX_BACKWARD_STEP_NS = SECOND  # a larger step back means a restart, as in a looping bag


class Broadcaster:
    """Publishes moving transforms on /tf."""

    def __init__(self, node: Node) -> None:
        self._send = _sender(node, static=False)

    def send(self, stamp: int, parent: str, child: str, parent_from_child: Floats) -> None:
        """Publish a 4x4 transform at a timestamp in nanoseconds."""
        link = transform_message(parent_from_child)
        self._send([TransformStamped(header=header(stamp, parent), child_frame_id=child, transform=link)])


class StaticBroadcaster:
    """Publishes fixed transforms on /tf_static. Late subscribers get the latest value of every link."""

    def __init__(self, node: Node) -> None:
        self._send = _sender(node, static=True)
        self._links: dict[str, TransformStamped] = {}

    def send(self, links: Iterable[tuple[str, str, Floats]], stamp: int = 0) -> None:
        """Add or update links, each given as (parent, child, parent_from_child)."""
        for parent, child, parent_from_child in links:
            # Changed in place, since some versions of tf2_ros keep a child's first message for ever.
            link = self._links.setdefault(child, TransformStamped(child_frame_id=child))
            link.header, link.transform = header(stamp, parent), transform_message(parent_from_child)
        self._send(list(self._links.values()))


def _sender(node: Node, static: bool) -> Any:
    if tf2_ros:
        kind = tf2_ros.StaticTransformBroadcaster if static else tf2_ros.TransformBroadcaster
        return kind(node).sendTransform
    topic, profile = ("/tf_static", qos(1, latched=True)) if static else ("/tf", qos(_QUEUE_DEPTH))
    publisher = node.create_publisher(TFMessage, topic, profile)
    return lambda links: publisher.publish(TFMessage(transforms=links))


class Listener:
    """Keeps the static transforms, and the last ten seconds of the others."""

    def __init__(self, node: Node) -> None:
        self._tree = _Tf2Tree() if tf2_ros else FrameTree(_HISTORY_NS)
        self._latest: dict[str, int] = {}
        Subscription(node, "/tf", lambda message: self._add(message, False), [TFMessage], _QUEUE_DEPTH)
        node.create_subscription(
            TFMessage, "/tf_static", lambda message: self._add(message, True), qos(_QUEUE_DEPTH, latched=True)
        )

    def lookup(self, a: str, b: str, stamp: int | None = None) -> Floats | None:
        """`a_from_b` (4x4) at that time, or else the latest. It never waits, and is None if unknown."""
        a, b = a.lstrip("/"), b.lstrip("/")
        return np.eye(4) if a == b else self._tree.lookup(a, b, stamp or None)

    def _add(self, message: TFMessage, static: bool) -> None:
        for link in message.transforms:
            parent, child = link.header.frame_id.lstrip("/"), link.child_frame_id.lstrip("/")
            stamp, parent_from_child = stamp_of(link), pose_of(link.transform)
            if not parent or child in ("", parent) or stamp < 0 or np.isnan(parent_from_child[0, 0]):
                continue
            if not static:
                if stamp < self._latest.get(child, stamp) - _MAX_BACKWARD_STEP_NS:
                    self._tree.forget_motion()
                    self._latest.clear()
                self._latest[child] = stamp
            self._tree.add(parent, child, parent_from_child, None if static else stamp)


class _Tf2Tree:
    """tf2's buffer, with the methods of FrameTree."""

    def __init__(self) -> None:
        self._static: dict[str, TransformStamped] = {}
        self.forget_motion()

    def add(self, parent: str, child: str, parent_from_child: Floats, stamp: int | None) -> None:
        transform = transform_message(parent_from_child)
        link = TransformStamped(header=header(stamp or 0, parent), child_frame_id=child, transform=transform)
        if stamp is None:
            self._static[child] = link
            self._buffer.set_transform_static(link, "p365")
        else:
            self._buffer.set_transform(link, "p365")

    def forget_motion(self) -> None:
        self._buffer = tf2_ros.Buffer(Duration(nanoseconds=_HISTORY_NS))
        for link in self._static.values():
            self._buffer.set_transform_static(link, "p365")

    def lookup(self, a: str, b: str, stamp: int | None) -> Floats | None:
        try:
            return pose_of(self._buffer.lookup_transform(a, b, Time(nanoseconds=stamp or 0)).transform)
        except tf2_ros.TransformException:
            return None
