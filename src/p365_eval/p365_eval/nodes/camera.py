"""The calibration and the depth from a camera's topics."""

import struct
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from rclpy.node import Node
from rclpy.serialization import deserialize_message
from sensor_msgs.msg import CameraInfo, CompressedImage, Image

from p365_capture.names import ZED_BEFORE_5_1, ZED_SINCE_5_1
from p365_capture.recordings.pairing import is_rectified
from p365_core.formats.trajectories.messages import frame_name
from p365_core.geometry.stamps import SECOND
from p365_core.ros.messages import lens_of
from p365_core.ros.parameters import parameter
from p365_core.ros.subscriptions import Subscription
from p365_eval.depth.topics import depth_image
from p365_eval.depth.units import METRES
from p365_eval.live.scene import Scene

_ZED_INFOS = ZED_SINCE_5_1.left_info, ZED_BEFORE_5_1.left_info, ZED_SINCE_5_1.depth_info


class CameraTopics:
    """Fills in what `scene` was not given. `frame` is the optical frame that the messages name."""

    def __init__(self, node: Node, scene: Scene) -> None:
        self._scene, self.frame = scene, ""
        self._faults: dict[str, str] = {}
        self._infos: list[Subscription] = []
        info = parameter(node, "camera_info_topic", "", "Used without a camera. Default: the ZED's left.")
        depth = parameter(node, "depth_topic", ZED_SINCE_5_1.depth, "Used without a depth.")
        if not scene.has_camera:
            for topic in [info] if info else _ZED_INFOS:
                on_info = partial(self._on_info, topic, topic in _ZED_INFOS or is_rectified(topic))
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
            why = (
                self._faults.get("depth") or self._depth.waiting or f"{self._depth.topic} has no valid pixel"
            )
            return f"no flow without depth: {why}"
        return ""

    def tidy(self) -> None:
        """Stop listening for a calibration that is known."""
        while self._infos and self._scene.has_camera:
            self._infos.pop().close()

    def _on_info(self, topic: str, rectified: bool, message: CameraInfo) -> None:
        if self._scene.has_camera:
            return
        try:
            self._scene.set_lens(lens_of(message, rectified))
            self.frame = frame_name(message.header.frame_id) or self.frame
        except ValueError as error:
            self._faults["camera"] = f"on {topic}, {error}"

    def _on_depth(self, data: bytes) -> None:
        seconds, nanoseconds = struct.unpack_from("<iI" if data[1] & 1 else ">iI", data, 4)
        try:
            self._scene.offer_depth(seconds * SECOND + nanoseconds, partial(self._metres, data))
        except ValueError as error:
            self._faults["depth"] = f"{self._depth.topic} is no depth: {error}"

    def _metres(self, data: bytes) -> NDArray[Any]:
        message = deserialize_message(data, self._depth.kind)
        self.frame = self.frame or frame_name(message.header.frame_id)
        pixels, storage = depth_image(message)
        if not storage.integers:
            return pixels
        return np.where(pixels < np.iinfo(pixels.dtype).max, pixels * np.float32(METRES["mm"]), np.nan)
