"""Poses from a topic of any of the usual types, or from a pair of tf frames."""

import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from geometry_msgs.msg import PoseStamped, PoseWithCovarianceStamped, TransformStamped
from nav_msgs.msg import Odometry, Path
from rclpy.node import Node
from tf2_msgs.msg import TFMessage

from p365_capture.nodes.diagnostics import Diagnostics
from p365_core.formats.trajectories.messages import frame_name
from p365_core.geometry.arrays import Floats
from p365_core.ros.messages import pose_of, stamp_of
from p365_core.ros.subscriptions import Subscription, qos
from p365_core.runtime.errors import InputError
from p365_eval.live.bodies import body_named
from p365_eval.live.chain import Chain
from p365_eval.live.stream import Row, Values

_KINDS = PoseStamped, PoseWithCovarianceStamped, Odometry, TransformStamped, Path
_QUEUE = 200_000  # messages, since a full queue overwrites even reliable ones
_GULP = 200
_SILENCE = 3.0  # seconds


class Backlog(Subscription):
    """A subscription for bursts, whose queue can be emptied without the executor."""

    def __init__(
        self, node: Node, topic: str, callback: Callable[[Any], object], kinds: Sequence[type]
    ) -> None:
        super().__init__(node, topic, callback, kinds, _QUEUE)
        if self._subscription is None:
            # A guess, for a sender that waits for any subscriber. The next look at the graph corrects it.
            self._subscribe(kinds[0], reliable=True, latched=False)

    @property
    def has_publisher(self) -> bool:
        return bool(self._publishers())

    def drain(self, most: int = _QUEUE) -> int:
        """Pass on the messages that are waiting, and return how many."""
        for count in range(most):
            with self._subscription.handle:
                taken = self._subscription.handle.take_message(self.kind, False)
            if taken is None:
                return count
            super()._receive(taken[0])
        return most

    def _receive(self, message: Any) -> None:
        super()._receive(message)
        self.drain(_GULP)  # the executor costs more for each message than we do

    def _subscribe(self, kind: type, reliable: bool, latched: bool) -> None:
        if self._subscription is not None:
            self.drain()
        self._depth = 1 if kind is Path else _QUEUE  # each Path replaces the one before
        super()._subscribe(kind, reliable, latched)


class Source:
    """`name` is a topic or PARENT->CHILD. `world` and `body` are the frames that its messages name."""

    def __init__(
        self,
        node: Node,
        name: str,
        add: Callable[[Row], None],
        replace: Callable[[Iterable[Row]], None],
        diagnostics: Diagnostics,
        offset: int = 0,
        covariances: bool = False,
    ) -> None:
        self._add, self._replace = add, replace
        self._offset, self._covariances = offset, covariances
        self.world = self.body = ""
        self.strangers = 0  # poses of another body than the first
        self._heard: float | None = None
        self._path: Path | None = None
        self._is_tf = "->" in name
        if self._is_tf:
            self.world, _, self.body = map(frame_name, name.partition("->"))
            if not self.world or self.body in ("", self.world):
                raise InputError.at(name, "this is no pair of frames", "Give it as in odom->base_link.")
            # Not the node's Listener: its queue is short, and may lag behind this one.
            self._chain = Chain(self.world, self.body)
            self._messages = Backlog(node, "/tf", self._on_tf, [TFMessage])
            node.create_subscription(
                TFMessage, "/tf_static", lambda m: self._on_tf(m, True), qos(100, latched=True)
            )
        else:
            self._messages = Backlog(node, name, self._on_pose, _KINDS)
        self.name = name if self._is_tf else self._messages.topic
        self._monitor = diagnostics.watch(self.name, lambda: self.waiting)

    @property
    def waiting(self) -> str:
        """Why no pose has come; empty once one has."""
        if self._heard is not None:
            return ""
        empty = f"/tf does not give {self.name}" if self._is_tf else f"the Path on {self.name} is empty"
        return self._messages.waiting or empty

    @property
    def silence(self) -> str:
        """Why poses have stopped; empty while they come."""
        if self._heard is None or time.monotonic() - self._heard < _SILENCE:
            return ""
        return f"{self.name} has {'gone silent' if self._messages.has_publisher else 'lost its publisher'}"

    def drain(self) -> int:
        return self._messages.drain()

    def catch_up(self) -> None:
        """Pass on the latest Path, which is too long to convert each time that it comes."""
        if self._path is not None:
            path, self._path = self._path, None
            self._replace(Row(stamp_of(each) + self._offset, _values(each.pose)) for each in path.poses)

    def _on_pose(self, message: Any) -> None:
        self.world = frame_name(message.header.frame_id)
        child = frame_name(getattr(message, "child_frame_id", ""))
        self.body = self.body or body_named(self.world, child)
        if child and child != self.body:
            self.strangers += 1
        elif isinstance(message, Path):
            if message.poses:
                self._path, self._heard = message, time.monotonic()
        elif isinstance(message, TransformStamped):
            self._emit(stamp_of(message), _values(message.transform))
        elif isinstance(message, PoseStamped):
            self._emit(stamp_of(message), _values(message.pose))
        else:
            covariance = message.pose.covariance if self._covariances else None
            self._emit(stamp_of(message), _values(message.pose.pose), covariance)

    def _on_tf(self, message: TFMessage, static: bool = False) -> None:
        for link in message.transforms:
            frames = frame_name(link.header.frame_id), frame_name(link.child_frame_id)
            for row in self._chain.add(*frames, pose_of(link.transform), None if static else stamp_of(link)):
                self._emit(row.stamp, row.values)

    def _emit(self, stamp: int, values: Values, covariance: Floats | None = None) -> None:
        self._heard = time.monotonic()
        self._monitor.add(stamp)
        self._add(Row(stamp and stamp + self._offset, values, covariance))


def _values(pose: Any) -> Values:
    is_pose = hasattr(pose, "position")
    move, turn = (pose.position, pose.orientation) if is_pose else (pose.translation, pose.rotation)
    return move.x, move.y, move.z, turn.x, turn.y, turn.z, turn.w
