"""A simulated rig: the 360 camera, a ZED X under its wrapper's names, and the truth."""

import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import cv2
import numpy as np
from geometry_msgs.msg import PoseStamped, Vector3
from sensor_msgs.msg import CameraInfo, Image, Imu

from p365_capture.nodes.playback import MessageBatch, MessageBatches, PlaybackNode
from p365_capture.rig import names
from p365_capture.simulation import zed_rig
from p365_capture.simulation.zed_rig import RigSettings, SimulatedRig
from p365_core.ros.messages import camera_info_message, header, image_message, pose_message
from p365_core.ros.node import parameter, run
from p365_core.ros.tf import StaticBroadcaster
from p365_core.runtime.errors import InputError
from p365_core.runtime.terminal import parse_size

_ZED = names.ZED_SINCE_5_1
_Messages = Iterator[tuple[Any, Any]]


class SimNode(PlaybackNode):
    """Publishes a simulated walk. Only the topics that have a subscriber are rendered."""

    def __init__(self) -> None:
        super().__init__("sim_node")
        try:
            self._sim = SimulatedRig(self._settings())
        except InputError as error:  # the simulator names the options of `p365 simulate`
            raise InputError(re.sub(r"(?<!\S)--(?=\w)", "parameter ", str(error))) from None
        if folder := parameter(self, "output", "", "A folder for the boards, calibrations and truth."):
            self._sim.write(Path(folder))
        self._advertise()
        mount = names.RIG_FRAME, names.ZED_MOUNT_FRAME, zed_rig.RIG_FROM_LEFT
        StaticBroadcaster(self).send([mount, *zed_rig.frame_links()])
        self.play(self._batches)

    def _settings(self) -> RigSettings:
        size = parameter(self, "size", "", "WxH of each camera's image; by default the camera's own.")
        zed_size = parameter(self, "zed_size", "x".join(map(str, RigSettings.zed_size)), "WxH of the ZED's.")
        return RigSettings(
            camera=parameter(
                self, "camera", RigSettings.camera, "equirect, pinhole, dual-fisheye or a file."
            ),
            size=parse_size(size, "--size") if size else None,
            zed_size=parse_size(zed_size, "--zed_size"),
            duration=parameter(self, "duration", RigSettings.duration, "Seconds of simulated time."),
            fps=parameter(self, "fps", RigSettings.fps, "Frames a second of simulated time."),
            count=parameter(self, "count", RigSettings.count, "How many boards are laid out."),
            seed=parameter(self, "seed", RigSettings.seed, "Picks the room, layout, walk and noise."),
        )

    def _advertise(self) -> None:
        self._out = {names.TRUTH: self.output(names.TRUTH, PoseStamped, depth=100, watched=True)}
        self._out[_ZED.imu] = self.output(_ZED.imu, Imu, depth=1000)
        for topic in (names.IMAGE, _ZED.depth, _grey(_ZED.left), _grey(_ZED.right), _ZED.left, _ZED.right):
            self._out[topic] = self.output(topic, Image)
            self._out[_info(topic)] = self.output(_info(topic), CameraInfo)

    def _subscribed(self, *topics: str) -> list[Any]:
        """The publishers of those topics that have a subscriber."""
        return [self._out[topic] for topic in topics if self._out[topic].get_subscription_count()]

    def _batches(self) -> MessageBatches:
        previous = int(self._sim.stamps[0]) - 1
        for stamp in map(int, self._sim.stamps):
            if self._subscribed(_ZED.imu):
                yield from self._imu(previous, stamp)
            pose = pose_message(self._sim.world_from_rig(stamp))
            truth = (
                self._out[names.TRUTH],
                PoseStamped(header=header(stamp, names.SIM_WORLD_FRAME), pose=pose),
            )
            left, right = self._zed_camera(stamp, right=False), self._zed_camera(stamp, right=True)
            zed = [*left, *right, *self._depth(stamp)]
            yield MessageBatch(stamp, [truth, *zed, *self._camera(stamp)], frame=True, slam_frame=True)
            previous = stamp

    def _camera(self, stamp: int) -> _Messages:
        first, *others = self._sim.rig.cameras
        if not others:
            with suppress(ValueError):  # camera_info has no model for this lens
                yield self._out[names.CAMERA_INFO], camera_info_message(first.lens, stamp, names.RIG_FRAME)
        for publisher in self._subscribed(names.IMAGE):
            yield publisher, image_message(self._sim.image(stamp), stamp, names.RIG_FRAME)

    def _zed_camera(self, stamp: int, right: bool) -> _Messages:
        """The camera_info and the grey and colour images of one of the ZED's cameras."""
        colour, frame = (_ZED.right, _ZED.right_frame) if right else (_ZED.left, _ZED.left_frame)
        for publisher in self._subscribed(_info(colour), _info(_grey(colour))):
            yield publisher, camera_info_message(self._sim.zed_lens, stamp, frame, zed_rig.BASELINE * right)
        if not self._subscribed(colour, _grey(colour)):
            return
        pixels = self._sim.zed_image(stamp, right)
        for publisher in self._subscribed(_grey(colour)):
            yield publisher, image_message(pixels, stamp, frame)
        for publisher in self._subscribed(colour):
            yield publisher, image_message(cv2.cvtColor(pixels, cv2.COLOR_GRAY2BGRA), stamp, frame, "bgra8")

    def _depth(self, stamp: int) -> _Messages:
        for publisher in self._subscribed(_ZED.depth_info):
            yield publisher, camera_info_message(self._sim.zed_lens, stamp, _ZED.left_frame)
        for publisher in self._subscribed(_ZED.depth):
            yield publisher, image_message(self._sim.zed_depth(stamp), stamp, _ZED.left_frame)

    def _imu(self, after: int, until: int) -> MessageBatches:
        """The ZED's IMU samples with `after < stamp <= until`."""
        gyro_covariance, force_covariance = (np.eye(3).ravel() * sigma**2 for sigma in self._sim.imu.sigmas)
        for stamp, gyro, force in zip(*(c.tolist() for c in self._sim.zed_imu(after, until)), strict=True):
            message = Imu(
                header=header(stamp, names.ZED_IMU_FRAME),
                angular_velocity=Vector3(x=gyro[0], y=gyro[1], z=gyro[2]),
                angular_velocity_covariance=gyro_covariance,
                linear_acceleration=Vector3(x=force[0], y=force[1], z=force[2]),
                linear_acceleration_covariance=force_covariance,
            )
            message.orientation_covariance[0] = -1  # there is no orientation
            yield MessageBatch(stamp, [(self._out[_ZED.imu], message)])


def _grey(topic: str) -> str:
    return topic.replace("/color/", "/gray/")


def _info(image_topic: str) -> str:
    return f"{image_topic.rpartition('/')[0]}/camera_info"


def main() -> None:
    run(SimNode)
