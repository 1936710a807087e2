"""Subscribing to a topic whose type and QoS are not known beforehand."""

from collections.abc import Callable, Sequence
from importlib import import_module
from typing import Any

from rclpy.clock import Clock, ClockType
from rclpy.exceptions import InvalidTopicNameException
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from rclpy.validate_topic_name import validate_topic_name

from p365_core.runtime.errors import InputError

try:
    from rclpy.event_handler import SubscriptionEventCallbacks
except ImportError:  # Humble
    from rclpy.qos_event import SubscriptionEventCallbacks

_POLL_SECONDS = 0.1  # between queries of the ROS graph
_MAX_DEPTHS = {"Image": 100, "PointCloud2": 100}  # of the queues of messages that take megabytes


def qos(depth: int = 10, reliable: bool = True, latched: bool = False) -> QoSProfile:
    """A QoS profile. A latched publisher gives its last `depth` messages to late subscribers."""
    return QoSProfile(
        depth=depth,
        reliability=ReliabilityPolicy.RELIABLE if reliable else ReliabilityPolicy.BEST_EFFORT,
        durability=DurabilityPolicy.TRANSIENT_LOCAL if latched else DurabilityPolicy.VOLATILE,
    )


def own_topic(topic: str) -> str:
    """A topic under /p365 as a relative name, so that it follows the node's namespace. Others stay."""
    return topic[1:] if topic.startswith("/p365/") else topic


def steady_timer(node: Node, seconds: float, callback: Callable[[], object]) -> Any:
    """A timer that also runs while simulated time stands still."""
    return node.create_timer(seconds, callback, clock=Clock(clock_type=ClockType.STEADY_TIME))


def type_name(kind: type) -> str:
    """The ROS name of a message class, such as "sensor_msgs/msg/Image"."""
    return "/".join([*kind.__module__.split(".")[:2], kind.__name__])


def message_type(name: str) -> Any:
    """The message class with that ROS name, or None if it is not installed."""
    module, _, kind = name.replace("/", ".").rpartition(".")
    try:
        return getattr(import_module(module), kind)
    except (ImportError, AttributeError, ValueError):
        return None


class Subscription:
    """A subscription that adopts the type and QoS of the topic's publishers, whenever they appear.

    It is reliable if all of them are, and latched if all of them are. `kinds` are the message classes to
    accept, or empty for any. With `raw`, the callback gets serialised bytes. Until a message has come, it
    moves to the first of `topic` and its `fallbacks` that has a publisher.
    """

    def __init__(
        self,
        node: Node,
        topic: str,
        callback: Callable[[Any], object],
        kinds: Sequence[type] = (),
        depth: int = 10,
        raw: bool = False,
        fallbacks: Sequence[str] = (),
    ) -> None:
        try:
            validate_topic_name(topic)
        except InvalidTopicNameException as error:
            cause = f"this is no topic name: {str(error).splitlines()[0].rstrip(':')}"
            raise InputError.at(repr(topic), cause, "Name a topic as in /camera/image.") from None
        topic = own_topic(topic)
        self.topic: str = node.resolve_topic_name(topic)
        self.kind: Any = None
        self.reliable, self.latched = True, False
        self.received = 0
        self._node, self._name, self._callback, self._depth, self._raw = node, topic, callback, depth, raw
        self._kinds = {type_name(kind): kind for kind in kinds}
        self._candidates = [topic, *map(own_topic, fallbacks)]
        self._subscription: Any = None
        self._has_received = False
        self._match_publishers()
        if self._subscription is None and len(kinds) == 1 and not self._publishers():
            # Most publishers are like this, and their first messages should not have to wait for a poll.
            self._subscribe(kinds[0], reliable=True, latched=False)
        self._timer = steady_timer(node, _POLL_SECONDS, self._match_publishers)

    @property
    def waiting(self) -> str:
        """Why no message has come, in plain words; empty once one has."""
        if self.received:
            return ""
        offered = sorted({publisher.topic_type for publisher in self._publishers()})
        if not offered:
            return f"nothing publishes {self.topic}"
        if not any(map(self._accepted, offered)):
            wanted = f"not {' or '.join(self._kinds)}" if self._kinds else "which is not installed here"
            return f"{self.topic} is {' and '.join(offered)}, {wanted}"
        return f"{self.topic} has a publisher, which has sent nothing yet"

    def close(self) -> None:
        """Stop receiving and polling."""
        self._node.destroy_timer(self._timer)
        self._unsubscribe()

    def _publishers(self) -> list[Any]:
        return list(self._node.get_publishers_info_by_topic(self._name))

    def _accepted(self, name: str) -> Any:
        return self._kinds.get(name) if self._kinds else message_type(name)

    def _match_publishers(self) -> None:
        """Subscribe again if the publishers' type or QoS has changed."""
        if len(self._candidates) > 1 and not self.received:
            name = next(filter(self._node.get_publishers_info_by_topic, self._candidates), self._name)
            if name != self._name:
                self._name, self.topic, self.kind = name, self._node.resolve_topic_name(name), None
        offers = [(self._accepted(p.topic_type), p.qos_profile) for p in self._publishers()]
        kinds = [kind for kind, _ in offers if kind]
        if not kinds:
            self._has_received = False
            return
        kind = self.kind if self.kind in kinds else kinds[0]
        profiles = [profile for offered, profile in offers if offered is kind]
        reliable = all(p.reliability == ReliabilityPolicy.RELIABLE for p in profiles)
        latched = all(p.durability == DurabilityPolicy.TRANSIENT_LOCAL for p in profiles)
        # Asking for the latched messages once some have come would bring those again.
        latched = latched and (self.latched or not self._has_received)
        if (kind, reliable, latched) != (self.kind, self.reliable, self.latched):
            self._subscribe(kind, reliable, latched)

    def _subscribe(self, kind: type, reliable: bool, latched: bool) -> None:
        self._unsubscribe()
        self.kind, self.reliable, self.latched, self._has_received = kind, reliable, latched, False
        # The default would warn of a mismatch that the next poll corrects.
        no_callbacks = SubscriptionEventCallbacks(use_default_callbacks=False)
        profile = qos(min(self._depth, _MAX_DEPTHS.get(kind.__name__, self._depth)), reliable, latched)
        self._subscription = self._node.create_subscription(
            kind, self._name, self._receive, profile, event_callbacks=no_callbacks, raw=self._raw
        )

    def _unsubscribe(self) -> None:
        if self._subscription is not None:
            self._node.destroy_subscription(self._subscription)
            self._subscription = None

    def _receive(self, message: Any) -> None:
        self.received += 1
        self._has_received = True
        self._callback(message)
