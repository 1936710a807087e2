"""`eval_node`'s subscriptions: poses from a topic or from tf, and a camera's calibration and depth."""

import struct
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from geometry_msgs.msg import PoseStamped, PoseWithCovarianceStamped, TransformStamped
from nav_msgs.msg import Odometry, Path
from numpy.typing import NDArray
from rclpy.node import Node
from rclpy.serialization import deserialize_message
from sensor_msgs.msg import CameraInfo, CompressedImage, Image
from tf2_msgs.msg import TFMessage

from p365_capture.nodes.diagnostics import Diagnostics
from p365_capture.recordings.feeds import is_rectified
from p365_core.formats.trajectories.bag import frame_name
from p365_core.geometry.arrays import Floats
from p365_core.geometry.stamps import SECOND
from p365_core.ros.messages import camera_info_message, header, lens_of, pose_of, stamp_of
from p365_core.ros.node import parameter
from p365_core.ros.subscriptions import Subscription, qos
from p365_core.runtime.errors import InputError
from p365_eval.inputs.rig_bags import JOURNAL_INFO, ZED_DEPTH, ZED_INFOS, depth_metres
from p365_eval.inputs.rig_frames import body_named
from p365_eval.live.streams import PoseSample, PoseValues
from p365_eval.live.tf_frames import TfChain
from p365_eval.nodes.journal import Journal
from p365_eval.nodes.scorer import LiveScene, Scorer

_KINDS = PoseStamped, PoseWithCovarianceStamped, Odometry, TransformStamped, Path
_QUEUE = 200_000  # messages, since a full queue overwrites even reliable ones
_BATCH = 200  # messages that one callback takes from the queue
_SILENCE_S = 3.0  # without a pose, before that is reported


class BurstSubscription(Subscription):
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

    def drain(self, limit: int = _QUEUE) -> int:
        """Pass on the messages that are waiting, and return how many."""
        for count in range(limit):
            with self._subscription.handle:
                taken = self._subscription.handle.take_message(self.kind, False)
            if taken is None:
                return count
            super()._receive(taken[0])
        return limit

    def _receive(self, message: Any) -> None:
        super()._receive(message)
        self.drain(_BATCH)  # dispatching a message costs the executor more than handling it does

    def _subscribe(self, kind: type, reliable: bool, latched: bool) -> None:
        if self._subscription is not None:
            self.drain()
        self._depth = 1 if kind is Path else _QUEUE  # each Path replaces the one before
        super()._subscribe(kind, reliable, latched)


class PoseSource:
    """Passes the poses of a topic, or of a pair of tf frames PARENT->CHILD, to a scorer and a journal.

    `role` is reference or estimate. A nav_msgs/Path replaces the poses so far. `offset` nanoseconds are added
    to the stamps. `world` and `body` are the frames that the messages name.
    """

    def __init__(
        self,
        node: Node,
        name: str,
        role: str,
        scorer: Scorer,
        journal: Journal,
        diagnostics: Diagnostics,
        offset: int = 0,
    ) -> None:
        self._role, self._scorer, self._journal, self._offset = role, scorer, journal, offset
        self._is_reference = role == "reference"
        self._has_ever_sent = False
        self.world = self.body = ""
        self.other_bodies = 0  # poses of another body than the first
        self._last_pose_time: float | None = None
        self._path: Path | None = None
        self._is_tf = "->" in name
        if self._is_tf:
            self.world, _, self.body = map(frame_name, name.partition("->"))
            if not self.world or self.body in ("", self.world):
                raise InputError.at(name, "this is no pair of frames", "Give it as in odom->base_link.")
            # Not the node's Listener: its queue is short, and may lag behind this one.
            self._chain = TfChain(self.world, self.body)
            self._messages = BurstSubscription(node, "/tf", self._on_tf, [TFMessage])
            node.create_subscription(
                TFMessage, "/tf_static", lambda m: self._on_tf(m, True), qos(100, latched=True)
            )
        else:
            self._messages = BurstSubscription(node, name, self._on_pose, _KINDS)
        self.name = name if self._is_tf else self._messages.topic
        self._monitor = diagnostics.watch(self.name, lambda: self.waiting)

    @property
    def waiting(self) -> str:
        """Why no pose has come; empty once one has."""
        if self._last_pose_time is not None:
            return ""
        if self._has_ever_sent:
            return f"{self.name} has sent nothing in this run"
        empty = f"/tf does not give {self.name}" if self._is_tf else f"the Path on {self.name} is empty"
        return self._messages.waiting or empty

    @property
    def silence(self) -> str:
        """Why poses have stopped; empty while they come."""
        if self._last_pose_time is None or time.monotonic() - self._last_pose_time < _SILENCE_S:
            return ""
        return f"{self.name} has {'gone silent' if self._messages.has_publisher else 'lost its publisher'}"

    def drain(self) -> int:
        """Pass on the messages that are waiting, and return how many."""
        return self._messages.drain()

    def catch_up(self) -> None:
        """Pass on the latest Path, which is too long to convert each time that it comes."""
        if self._path is not None:
            path, self._path = self._path, None
            rows, runs = [(stamp_of(each), _values(each.pose)) for each in path.poses], self._scorer.runs
            self._journal.add_path(self._role, path, rows)
            replace = runs.replace_reference if self._is_reference else runs.replace_estimate
            replace(PoseSample(stamp + self._offset, values) for stamp, values in rows)

    def begin_run(self) -> None:
        """Wait for a first pose again, which may be of another body."""
        self._has_ever_sent |= self._last_pose_time is not None
        self._last_pose_time, self.other_bodies = None, 0
        self.body = self.body if self._is_tf else ""

    def _on_pose(self, message: Any) -> None:
        self.world = frame_name(message.header.frame_id)
        child = frame_name(getattr(message, "child_frame_id", ""))
        self.body = self.body or body_named(self.world, child)
        if child and child != self.body:
            self.other_bodies += 1
            return
        if isinstance(message, Path):
            if message.poses:
                self._path, self._last_pose_time = message, time.monotonic()
            return
        self._journal.add_pose(self._role, message)
        if isinstance(message, TransformStamped):
            self._emit(stamp_of(message), _values(message.transform))
        elif isinstance(message, PoseStamped):
            self._emit(stamp_of(message), _values(message.pose))
        else:
            covariance = message.pose.covariance if self._is_reference else None
            self._emit(stamp_of(message), _values(message.pose.pose), covariance)

    def _on_tf(self, message: TFMessage, static: bool = False) -> None:
        for link in message.transforms:
            frames = frame_name(link.header.frame_id), frame_name(link.child_frame_id)
            for row in self._chain.add(*frames, pose_of(link.transform), None if static else stamp_of(link)):
                kept = TransformStamped(header=header(row.stamp, self.world), child_frame_id=self.body)
                position, rotation = kept.transform.translation, kept.transform.rotation
                position.x, position.y, position.z, rotation.x, rotation.y, rotation.z, rotation.w = (
                    row.values
                )
                self._journal.add_pose(self._role, kept)
                self._emit(row.stamp, row.values)

    def _emit(self, stamp: int, values: PoseValues, covariance: Floats | None = None) -> None:
        self._last_pose_time = time.monotonic()
        self._monitor.add(stamp)
        runs = self._scorer.runs
        add = runs.add_reference if self._is_reference else runs.add_estimate
        add(PoseSample(stamp and stamp + self._offset, values, covariance, self.world))


def _values(pose: Any) -> PoseValues:
    is_pose = hasattr(pose, "position")
    position, rotation = (pose.position, pose.orientation) if is_pose else (pose.translation, pose.rotation)
    return position.x, position.y, position.z, rotation.x, rotation.y, rotation.z, rotation.w


class CameraTopics:
    """Fills in the lens and the depth that `scene` was not given. `frame` is the messages' optical frame."""

    def __init__(self, node: Node, scene: LiveScene, journal: Journal) -> None:
        self._scene, self._journal, self.frame = scene, journal, ""
        self._faults: dict[str, str] = {}
        self._infos: list[Subscription] = []
        info = parameter(node, "camera_info_topic", "", "Used without a camera. Default: the ZED's left.")
        depth = parameter(node, "depth_topic", ZED_DEPTH, "Used without a depth.")
        if not scene.has_camera:
            for topic in [info] if info else ZED_INFOS:
                on_info = partial(self._on_info, topic, topic in ZED_INFOS or is_rectified(topic))
                self._infos.append(Subscription(node, topic, on_info, [CameraInfo], depth=1))
        if not scene.has_depth:
            # As bytes, since few images are used and decoding each would cost a core.
            self._depth = Subscription(node, depth, self._on_depth, [Image, CompressedImage], 2, raw=True)

    @property
    def waiting(self) -> str:
        """Why there is no flow; empty once there is."""
        if not self._scene.has_camera:
            return f"no flow without a camera: {self._faults.get('camera') or self._infos[0].waiting}"
        if not self._scene.has_depth:
            empty = f"{self._depth.topic} has no valid pixel"
            return f"no flow without depth: {self._faults.get('depth') or self._depth.waiting or empty}"
        return ""

    def unsubscribe_if_known(self) -> None:
        """Stop listening for a calibration that is known."""
        while self._infos and self._scene.has_camera:
            self._infos.pop().close()

    def _on_info(self, topic: str, rectified: bool, message: CameraInfo) -> None:
        if self._scene.has_camera:
            return
        try:
            self._scene.set_lens(lens := lens_of(message, rectified))
            self.frame = frame_name(message.header.frame_id) or self.frame
            self._journal.add_lasting(JOURNAL_INFO, camera_info_message(lens, stamp_of(message), self.frame))
        except ValueError as error:
            self._faults["camera"] = f"on {topic}, {error}"

    def _on_depth(self, data: bytes) -> None:
        # The header's stamp follows CDR's four bytes of encapsulation, which give the byte order.
        seconds, nanoseconds = struct.unpack_from("<iI" if data[1] & 1 else ">iI", data, 4)
        try:
            self._scene.offer_depth(seconds * SECOND + nanoseconds, partial(self._metres, data))
        except ValueError as error:
            self._faults["depth"] = f"{self._depth.topic} is no depth: {error}"

    def _metres(self, data: bytes) -> NDArray[Any]:
        message = deserialize_message(data, self._depth.kind)
        self.frame = self.frame or frame_name(message.header.frame_id)
        self._journal.add_depth(stamp_of(message), self.frame, metres := depth_metres(message))
        return metres
