"""The example odometry on a rectified stereo pair: an Odometry for every frame, stamped as its images."""

from functools import partial
from typing import Any

import numpy as np
from nav_msgs.msg import Odometry
from rclpy.node import Node
from sensor_msgs.msg import CameraInfo, CompressedImage, Image

from p365_capture.rig.names import ZED_BASE_FRAME, ZED_BEFORE_5_1, ZED_SINCE_5_1
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats
from p365_core.ros.messages import LiveDecoder, baseline_of, header, lens_of, pose_message, stamp_of
from p365_core.ros.node import parameter, run
from p365_core.ros.subscriptions import Subscription, own_topic, qos, steady_timer
from p365_core.ros.tf import Broadcaster, Listener
from p365_core.runtime.errors import InputError
from p365_core.runtime.warnings import warn
from p365_eval.live.odometry import StereoOdometry
from p365_eval.nodes import specs

_QUEUE = 10  # frames
_LOST_VARIANCE = 9999.0  # the variance by which RTAB-Map, too, marks a lost frame
_WARNING_PERIOD_S = 10.0


class StereoOdometryNode(Node):
    """Pairs left and right images by stamp, and publishes the pose of `body_frame` in odom."""

    def __init__(self) -> None:
        super().__init__("stereo_odometry_node")
        left = parameter(self, "left_topic", specs.LEFT, "Rectified images.")
        right = parameter(self, "right_topic", specs.RIGHT, "Rectified images, with camera_info beside them.")
        self._body = parameter(self, "body_frame", ZED_BASE_FRAME, "A tf frame fixed to the left camera.")
        self._publisher = self.create_publisher(Odometry, own_topic(specs.ODOMETRY), qos(1000))
        publish_tf = parameter(self, "publish_tf", True, "Whether to send odom->body_frame on /tf too.")
        self._tf, self._tf_out = Listener(self), Broadcaster(self) if publish_tf else None
        self._decoders = [LiveDecoder(topic, one_size=True) for topic in (left, right)]
        self._frames: dict[int, list[Any]] = {}
        self._odometry: StereoOdometry | None = None
        self._body_from_camera: Floats | None = None
        self._waiting = ""
        info_topic = f"{right.removesuffix('/compressed').rpartition('/')[0]}/camera_info"
        # A take has only the colour pair, and a wrapper before 5.1 has other names.
        zeds = (ZED_SINCE_5_1, ZED_BEFORE_5_1) if (left, right) == (specs.LEFT, specs.RIGHT) else ()
        infos, pairs = [zed.right_info for zed in zeds], [(zed.left, zed.right) for zed in zeds]
        self._info = Subscription(self, info_topic, self._on_info, [CameraInfo], fallbacks=infos)
        self._images = [
            Subscription(
                self,
                topic,
                partial(self._on_image, side),
                [Image, CompressedImage],
                _QUEUE,
                fallbacks=[pair[side] for pair in pairs],
            )
            for side, topic in enumerate((left, right))
        ]
        steady_timer(self, 0.2, self._process)  # the calibration and tf may come after the images
        steady_timer(self, _WARNING_PERIOD_S, self._warn_if_waiting)

    def _on_info(self, right: CameraInfo) -> None:
        """Start the odometry. The right camera's message has the shared lens and the baseline."""
        if self._odometry is None:
            try:
                if baseline_of(right) <= 0:
                    raise ValueError("it has no baseline")
                self._odometry = StereoOdometry(lens_of(right, rectified=True), baseline_of(right))
            except ValueError as error:
                fix = "Give the right camera of a rectified pair as right_topic."
                raise InputError.at(self._info.topic, str(error), fix) from None

    def _on_image(self, side: int, message: Any) -> None:
        self._frames.setdefault(stamp_of(message), [None, None])[side] = message
        if len(self._frames) > 2 * _QUEUE:
            del self._frames[next(iter(self._frames))]
        self._process()

    def _process(self) -> None:
        """Track every complete pair, once the calibration and tf are known."""
        for stamp in [stamp for stamp, pair in self._frames.items() if all(pair)]:
            optical = self._frames[stamp][0].header.frame_id
            if self._body_from_camera is None:
                self._body_from_camera = self._tf.lookup(self._body, optical)
            if self._odometry is None or self._body_from_camera is None:
                self._waiting = f"no tf joins {self._body} and {optical}; see the parameter body_frame"
                return
            while (oldest := next(iter(self._frames))) != stamp:
                del self._frames[oldest]  # its other half was dropped
            self._waiting = ""
            images = self._decode(self._frames.pop(stamp))
            first_from_camera = self._odometry.track(*images) if images else None
            self._publish(stamp, first_from_camera, self._body_from_camera)

    def _decode(self, pair: list[Any]) -> list[Any]:
        """The two images, or none if one is damaged."""
        left, right = (decode(message) for decode, message in zip(self._decoders, pair, strict=True))
        if left is None or right is None:
            return []
        if left.shape != right.shape:
            topics = " and ".join(each.topic for each in self._images)
            raise InputError.at(topics, "they differ in size", "Name the images of a rectified pair.")
        return [left, right]

    def _publish(self, stamp: int, first_from_camera: Floats | None, body_from_camera: Floats) -> None:
        message = Odometry(header=header(stamp, "odom"), child_frame_id=self._body)
        if first_from_camera is None:
            message.pose.pose.orientation.w = 0.0  # a null quaternion says that tracking is lost
            message.pose.covariance = _LOST_VARIANCE * np.eye(6).ravel()
        else:
            odom_from_body = body_from_camera @ first_from_camera @ poses.invert(body_from_camera)
            message.pose.pose = pose_message(odom_from_body)
            if self._tf_out:
                self._tf_out.send(stamp, "odom", self._body, odom_from_body)
        self._publisher.publish(message)

    def _warn_if_waiting(self) -> None:
        if why := next(filter(None, [*(s.waiting for s in (*self._images, self._info)), self._waiting]), ""):
            warn("odometry_waiting", f"Waiting: {why}.")


def main() -> None:
    run(StereoOdometryNode)
