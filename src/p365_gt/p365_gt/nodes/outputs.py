"""What the GT node publishes and records in its bag, and the conversion of its results to messages."""

import math
import time
from itertools import count
from pathlib import Path
from typing import Any

import cv2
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

from p365_capture.recordings.feeds import join_images
from p365_capture.recordings.stream import Frame
from p365_capture.rig.names import RIG_FRAME, camera_frame
from p365_core.geometry import arrays, poses
from p365_core.geometry.arrays import Floats
from p365_core.ros.messages import (
    header,
    image_message,
    pose_message,
    pose_with_covariance,
    transform_message,
)
from p365_core.ros.recorder import Recorder
from p365_core.ros.subscriptions import own_topic, qos
from p365_core.ros.tf import Broadcaster
from p365_core.sensors.rig import Rig
from p365_core.targets.board import BoardSet
from p365_gt.estimator.covariance import covariance_in_world
from p365_gt.mapping.model.board_map import BoardMap
from p365_gt.mapping.model.observations import observation_sigmas
from p365_gt.observations.reprojection import linearise_sightings
from p365_gt.observations.sightings import Sightings
from p365_gt.pipeline.live.mapper import LivePose
from p365_gt.pipeline.live.session import Session
from p365_gt.pipeline.results import names
from p365_gt.pipeline.results.names import WORLD_FRAME
from p365_gt.pipeline.results.residuals import outline_in_image

_MAX_PATH_POSES = 500  # the path is subsampled as it grows, so that sending it always costs the same
_SLOW_PERIOD_S, _OVERLAY_PERIOD_S = 1.0, 0.2
_OVERLAY_WIDTH_PX = 960
_CYAN, _YELLOW = (25, 227, 255), (255, 214, 10)


class Outputs:
    """The node's publishers and its bag. Only one thread at a time may call it."""

    def __init__(self, node: Node) -> None:
        # Each default handler of QoS events would be polled at every image.
        quiet = PublisherEventCallbacks(use_default_callbacks=False)

        def publisher(kind: type, topic: str, profile: Any) -> Any:
            return node.create_publisher(kind, own_topic(topic), profile, event_callbacks=quiet)

        self._pose = publisher(PoseWithCovarianceStamped, names.POSE, qos(1000))
        self._sightings = publisher(msg.Sightings, names.SIGHTINGS, qos(100))
        self._overlay = publisher(Image, names.OVERLAY, qos(1))
        self._path = publisher(PathMessage, names.PATH, qos(1, latched=True))
        self._map = publisher(msg.BoardMap, names.MAP, qos(1, latched=True))
        self._markers = publisher(MarkerArray, names.MARKERS, qos(1, latched=True))
        self._tf = Broadcaster(node)
        self._bag: Recorder | None = None
        self._path_poses: list[PoseStamped] = []
        self._posed, self._path_stride, self._stamp = 0, 1, 0
        self._sent_poses, self._sent_map_version = 0, -1
        self._slow_due = self._overlay_due = 0.0

    def close(self) -> None:
        """Finish the bag."""
        if self._bag:
            self._bag.close()

    def send_frame(self, session: Session, frame: Frame, sightings: Sightings, pose: LivePose) -> None:
        """Publish a frame's pose and, if anyone listens, its sightings and a picture of them."""
        self._stamp = frame.stamp
        if self._bag is None or self._bag.folder.parent != session.run.folder:
            self._begin_run(session.run.folder)
        if pose.world_from_rig is not None:
            self._send_pose(frame.stamp, pose.world_from_rig, pose.covariance)
        if self._sightings.get_subscription_count():
            self._sightings.publish(_sightings_message(frame.stamp, session.rig, sightings))
        if time.monotonic() >= self._overlay_due and self._overlay.get_subscription_count():
            picture = _draw_overlay(frame, session.rig, session.boards, sightings)
            self._overlay.publish(image_message(picture, frame.stamp, RIG_FRAME))
            self._overlay_due = time.monotonic() + _OVERLAY_PERIOD_S
        self.send_slow(session)

    def answer(self, stamp: int) -> None:
        """Publish no sightings for an unusable image, since a paced sender waits for a reply to each."""
        self._sightings.publish(msg.Sightings(header=header(stamp, RIG_FRAME)))

    def send_slow(self, session: Session, now: bool = False) -> None:
        """About once a second, or `now`: publish a changed path or map."""
        if not now and time.monotonic() < self._slow_due:
            return
        if self._sent_poses != self._posed and (now or self._path.get_subscription_count()):
            self._path.publish(
                PathMessage(header=header(self._stamp, names.WORLD_FRAME), poses=self._path_poses)
            )
            self._sent_poses = self._posed
        if self._sent_map_version != session.mapper.version:
            content = self._stamp, session.boards, session.mapper.board_map()
            self._map.publish(message := _map_message(*content))
            self._markers.publish(_markers_message(*content))
            self._record(names.MAP, message, latched=True)
            self._sent_map_version = session.mapper.version
        self._slow_due = time.monotonic() + _SLOW_PERIOD_S

    def _begin_run(self, folder: Path) -> None:
        """Start a new path, and a bag of the poses, tf and map. A resumed run has a bag already."""
        self.close()
        bags = (folder / f"bag{number if number > 1 else ''}" for number in count(1))
        self._bag = Recorder(next(path for path in bags if not path.exists()))
        self._path_poses, self._path_stride, self._sent_map_version = [], 1, -1

    def _send_pose(self, stamp: int, world_from_rig: Floats, covariance: Floats | None) -> None:
        stamped = header(stamp, names.WORLD_FRAME)
        message = PoseWithCovarianceStamped(
            header=stamped, pose=pose_with_covariance(world_from_rig, covariance)
        )
        self._pose.publish(message)
        self._tf.send(stamp, names.WORLD_FRAME, RIG_FRAME, world_from_rig)
        link = TransformStamped(
            header=stamped, child_frame_id=RIG_FRAME, transform=transform_message(world_from_rig)
        )
        self._record(names.POSE, message)
        self._record("/tf", TFMessage(transforms=[link]))
        if self._posed % self._path_stride == 0:
            self._path_poses.append(PoseStamped(header=stamped, pose=pose_message(world_from_rig)))
        if len(self._path_poses) > _MAX_PATH_POSES:
            self._path_poses, self._path_stride = self._path_poses[::2], 2 * self._path_stride
        self._posed += 1

    def _record(self, topic: str, message: object, latched: bool = False) -> None:
        if self._bag:
            self._bag.write(topic, message, self._stamp, latched)


def _sightings_message(stamp: int, rig: Rig, sightings: Sightings) -> msg.Sightings:
    """Each sighting's own PnP pose in its camera, with its covariance and RMS reprojection error."""
    message = msg.Sightings(header=header(stamp, RIG_FRAME))
    if not len(sightings):
        return message
    sightings = sightings.fitted([camera.lens for camera in rig.cameras], guess=True)
    camera_from_board = sightings.camera_from_board[:, 0]
    sqrt_information = linearise_sightings(
        sightings.packed([camera.lens for camera in rig.cameras]),
        np.arange(len(sightings)),
        camera_from_board,
    )[0][:, :, :6]
    sqrt_information /= observation_sigmas(sightings)[:, None, None]
    covariances = covariance_in_world(
        camera_from_board,
        np.linalg.inv(sqrt_information.transpose(0, 2, 1) @ sqrt_information + 1e-2 * np.eye(6)),
    )
    errors = np.sqrt(sightings.costs[:, 0] / sightings.counts + sightings.scatter**2)
    message.sightings = [
        msg.Sighting(
            board=int(sightings.boards[i]),
            camera_frame=camera_frame(rig.names[sightings.cameras[i]]),
            camera_from_board=pose_with_covariance(camera_from_board[i], covariances[i]),
            markers=int(sightings.markers[i]),
            aligned=bool(sightings.aligned[i]),
            reprojection=float(errors[i]),
        )
        for i in range(len(sightings))
    ]
    return message


def _map_message(stamp: int, boards: BoardSet, board_map: BoardMap) -> msg.BoardMap:
    message = msg.BoardMap(header=header(stamp, WORLD_FRAME))
    for board in board_map.boards:
        width, height = (board_map.print_scale * length for length in boards[board.number].layout.size)
        pose = pose_with_covariance(board.world_from_board, board.covariance)
        size = {"width": width, "height": height}
        entry = msg.Board(board=board.number, world_from_board=pose, sightings=board.sightings, **size)
        message.boards.append(entry)
    return message


def _markers_message(stamp: int, boards: BoardSet, board_map: BoardMap) -> MarkerArray:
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


def _draw_overlay(frame: Frame, rig: Rig, boards: BoardSet, sightings: Sightings) -> arrays.Image:
    """A reduced RGB picture of the cameras side by side. Edge-tracked boards are cyan, and others yellow."""
    grey = join_images(frame, rig)
    scale = 1 / math.ceil(grey.shape[1] / _OVERLAY_WIDTH_PX)
    small = cv2.resize(grey, None, fx=scale, fy=scale, interpolation=cv2.INTER_AREA)
    picture = cv2.cvtColor(small, cv2.COLOR_GRAY2RGB)
    lefts = np.cumsum([0, *(camera.lens.known_size[0] for camera in rig.cameras)])
    for i, (camera, number) in enumerate(zip(sightings.cameras, sightings.boards, strict=True)):
        corners = poses.transform(sightings.camera_from_board[i, 0], boards[number].layout.outline)
        colour = _CYAN if sightings.aligned[i] else _YELLOW
        for pixels in outline_in_image(rig.cameras[camera].lens, corners):
            line = (np.add(pixels, (lefts[camera], 0)) * scale).clip(-1e4, 1e4).round().astype(np.int32)
            cv2.polylines(picture, [line], False, colour, 1, cv2.LINE_AA)
            u, v = line[line[:, 1].argmin()].tolist()
            cv2.putText(
                picture, str(number), (u, v - 4), cv2.FONT_HERSHEY_SIMPLEX, 0.5, colour, 1, cv2.LINE_AA
            )
    return np.asarray(picture)
