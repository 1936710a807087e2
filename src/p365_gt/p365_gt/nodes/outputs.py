"""What the GT node publishes, and records in its bag."""

import time
from functools import partial
from pathlib import Path

from geometry_msgs.msg import PoseStamped, PoseWithCovarianceStamped, TransformStamped
from nav_msgs.msg import Path as PathMessage
from p365_msgs import msg
from rclpy.event_handler import PublisherEventCallbacks
from rclpy.node import Node
from sensor_msgs.msg import Image
from tf2_msgs.msg import TFMessage
from visualization_msgs.msg import MarkerArray

from p365_capture.frames import Frame
from p365_capture.names import RIG_FRAME
from p365_core.arrays import Floats
from p365_core.ros.images import image_message
from p365_core.ros.messages import header, pose_message, pose_with_covariance, transform_message
from p365_core.ros.recorder import Recorder
from p365_core.ros.subscriptions import qos
from p365_core.ros.tf import Broadcaster
from p365_gt import names
from p365_gt.live.overlay import draw_overlay
from p365_gt.live.session import Session, Step
from p365_gt.nodes.conversions import map_message, markers_message, sightings_message
from p365_gt.sightings import Sightings

_PATH_POSES = 500  # at most; the path thins as it grows, so that sending it costs the same
_SLOW_PERIOD, _OVERLAY_PERIOD = 1.0, 0.2  # seconds


class Outputs:
    """One thread at a time may call it."""

    def __init__(self, node: Node) -> None:
        # Each default handler of QoS events would be polled at every image.
        quiet = PublisherEventCallbacks(use_default_callbacks=False)
        publisher = partial(node.create_publisher, event_callbacks=quiet)
        self._pose = publisher(PoseWithCovarianceStamped, names.POSE, qos(1000))
        self._sightings = publisher(msg.Sightings, names.SIGHTINGS, qos(100))
        self._overlay = publisher(Image, names.OVERLAY, qos(1))
        self._path = publisher(PathMessage, names.PATH, qos(1, latched=True))
        self._map = publisher(msg.BoardMap, names.MAP, qos(1, latched=True))
        self._markers = publisher(MarkerArray, names.MARKERS, qos(1, latched=True))
        self._tf = Broadcaster(node)
        self._bag: Recorder | None = None
        self._trail: list[PoseStamped] = []
        self._posed, self._every, self._stamp = 0, 1, 0
        self._sent = {"frame": -1, "path": 0, "map": -1}
        self._slow_due = self._overlay_due = 0.0

    def record_to(self, folder: Path) -> None:
        self._bag = Recorder(folder)

    def close(self) -> None:
        if self._bag:
            self._bag.close()

    def send_frame(self, session: Session, frame: Frame, step: Step) -> None:
        self._stamp = frame.stamp
        if step.pose.world_from_rig is not None:
            self._send_pose(frame.stamp, step.pose.world_from_rig, step.pose.covariance)
        if self._sightings.get_subscription_count():
            self._sightings.publish(sightings_message(frame.stamp, session.rig, step.sightings))
        if time.monotonic() >= self._overlay_due and self._overlay.get_subscription_count():
            picture = draw_overlay(frame, session.rig, session.site.boards, step.sightings)
            self._overlay.publish(image_message(picture, frame.stamp, RIG_FRAME))
            self._overlay_due = time.monotonic() + _OVERLAY_PERIOD
        self.send_slow(session)

    def answer(self, stamp: int, session: Session) -> None:
        """For an image that gave nothing, since a paced sender waits for each."""
        self._sightings.publish(sightings_message(stamp, session.rig, Sightings.empty()))

    def send_slow(self, session: Session, now: bool = False) -> None:
        """The path and the map, if they changed, about once a second."""
        if not now and time.monotonic() < self._slow_due:
            return
        if self._sent["frame"] != self._stamp:
            session.journal.sync()
            self._sent["frame"] = self._stamp
        if self._sent["path"] != self._posed and (now or self._path.get_subscription_count()):
            self._path.publish(PathMessage(header=header(self._stamp, names.WORLD_FRAME), poses=self._trail))
            self._sent["path"] = self._posed
        if self._sent["map"] != session.mapper.version:
            content = self._stamp, session.site.boards, session.mapper.board_map()
            self._map.publish(message := map_message(*content))
            self._markers.publish(markers_message(*content))
            self._record(names.MAP, message, latched=True)
            self._sent["map"] = session.mapper.version
        self._slow_due = time.monotonic() + _SLOW_PERIOD

    def _send_pose(self, stamp: int, world_from_rig: Floats, covariance: Floats | None) -> None:
        where = header(stamp, names.WORLD_FRAME)
        message = PoseWithCovarianceStamped(
            header=where, pose=pose_with_covariance(world_from_rig, covariance)
        )
        self._pose.publish(message)
        self._tf.send(stamp, names.WORLD_FRAME, RIG_FRAME, world_from_rig)
        link = TransformStamped(
            header=where, child_frame_id=RIG_FRAME, transform=transform_message(world_from_rig)
        )
        self._record(names.POSE, message)
        self._record("/tf", TFMessage(transforms=[link]))
        if self._posed % self._every == 0:
            self._trail.append(PoseStamped(header=where, pose=pose_message(world_from_rig)))
        if len(self._trail) > _PATH_POSES:
            self._trail, self._every = self._trail[::2], 2 * self._every
        self._posed += 1

    def _record(self, topic: str, message: object, latched: bool = False) -> None:
        if self._bag:
            self._bag.write(topic, message, self._stamp, latched)
