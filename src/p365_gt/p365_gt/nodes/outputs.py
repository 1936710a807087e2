"""The GT node's results as messages.

MERGED: What the GT node publishes, and records in its bag.
"""

import time
from functools import partial
from pathlib import Path

import numpy as np
from geometry_msgs.msg import Point, PoseStamped, PoseWithCovarianceStamped, TransformStamped
from nav_msgs.msg import Path as PathMessage
from p365_msgs import msg
from rclpy.event_handler import PublisherEventCallbacks
from rclpy.node import Node
from sensor_msgs.msg import Image
from std_msgs.msg import ColorRGBA
from tf2_msgs.msg import TFMessage
from visualization_msgs.msg import Marker, MarkerArray

from p365_capture.recordings.stream import Frame
from p365_capture.rig.names import RIG_FRAME, camera_frame
from p365_core.geometry.arrays import Floats
from p365_core.ros.messages import (
    header,
    image_message,
    pose_message,
    pose_with_covariance,
    transform_message,
)
from p365_core.ros.recorder import Recorder
from p365_core.ros.subscriptions import qos
from p365_core.ros.tf import Broadcaster
from p365_core.sensors.rig import Rig
from p365_core.targets.board import BoardSet
from p365_gt.live.overlay import draw_overlay
from p365_gt.live.session import Session, Step
from p365_gt.mapping.model.board_map import BoardMap
from p365_gt.observations.reprojection import linearise_sightings
from p365_gt.observations.sightings import Sightings
from p365_gt.results import names
from p365_gt.results.names import WORLD_FRAME
from p365_gt.solving.covariance import in_world
from p365_gt.solving.noise import observation_sigmas


def sightings_message(stamp: int, rig: Rig, seen: Sightings) -> msg.Sightings:
    message = msg.Sightings(header=header(stamp, RIG_FRAME))
    if not len(seen):
        return message
    seen = seen.fitted([camera.lens for camera in rig.cameras], guess=True)
    own = seen.camera_from_board[:, 0]
    roots = linearise_sightings(
        seen.observed([camera.lens for camera in rig.cameras]), np.arange(len(seen)), own
    )[0][:, :, :6]
    roots /= observation_sigmas(seen)[:, None, None]
    covariances = in_world(own, np.linalg.inv(roots.transpose(0, 2, 1) @ roots + 1e-2 * np.eye(6)))
    errors = np.sqrt(seen.costs[:, 0] / seen.counts + seen.scatter**2)
    message.sightings = [
        msg.Sighting(
            board=int(seen.boards[i]),
            camera_frame=camera_frame(rig.names[seen.cameras[i]]),
            camera_from_board=pose_with_covariance(own[i], covariances[i]),
            markers=int(seen.markers[i]),
            aligned=bool(seen.aligned[i]),
            reprojection=float(errors[i]),
        )
        for i in range(len(seen))
    ]
    return message


def map_message(stamp: int, boards: BoardSet, board_map: BoardMap) -> msg.BoardMap:
    message = msg.BoardMap(header=header(stamp, WORLD_FRAME))
    for board in board_map.boards:
        width, height = (board_map.print_scale * length for length in boards[board.number].layout.size)
        pose = pose_with_covariance(board.world_from_board, board.covariance)
        message.boards.append(
            msg.Board(
                board=board.number,
                world_from_board=pose,
                width=width,
                height=height,
                sightings=board.sightings,
            )
        )
    return message


def markers_message(stamp: int, boards: BoardSet, board_map: BoardMap) -> MarkerArray:
    """Each board's outline and number, for RViz."""
    markers, colour = [], ColorRGBA(r=0.1, g=0.9, b=1.0, a=1.0)
    for index, board in enumerate(board_map.boards):
        corners = board_map.print_scale * boards[board.number].layout.outline
        common = {"header": header(stamp, WORLD_FRAME), "id": index, "color": colour}
        outline = Marker(
            ns="outline", type=Marker.LINE_STRIP, pose=pose_message(board.world_from_board), **common
        )
        outline.points = [Point(x=x, y=y) for x, y, _ in corners[[0, 1, 2, 3, 0]].tolist()]
        outline.scale.x = 0.005
        label = Marker(ns="number", type=Marker.TEXT_VIEW_FACING, text=str(board.number), **common)
        x, y, z, _ = (board.world_from_board @ [*corners.mean(0), 1]).tolist()
        label.pose.position, label.scale.z = Point(x=x, y=y, z=z), 0.08
        markers += [outline, label]
    return MarkerArray(markers=markers)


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
