"""KISS-ICP on the ZED's depth, as an example of a third party's estimator. It needs `pip install kiss-icp`.

Run it beside benchmark.launch.py, with estimate:=kiss_icp.
"""

import numpy as np
from kiss_icp.config import KISSConfig
from kiss_icp.kiss_icp import KissICP
from nav_msgs.msg import Odometry
from rclpy.node import Node
from sensor_msgs.msg import CameraInfo, Image

from p365_capture.rig.names import ZED_SINCE_5_1 as ZED
from p365_core.ros.messages import header, image_array, pose_message, stamp_of
from p365_core.ros.node import run

_STRIDE = 4  # pixels
_VOXEL_M, _RANGE_M = 0.1, 15.0  # for a room; the defaults are for a car's lidar


class KissIcpNode(Node):
    """Registers each depth image as a point cloud, and publishes the pose of its optical frame."""

    def __init__(self) -> None:
        super().__init__("kiss_icp")
        config = KISSConfig()
        config.data.deskew, config.data.max_range, config.mapping.voxel_size = False, _RANGE_M, _VOXEL_M
        self._icp, self._matrix = KissICP(config), np.empty(0)
        self._waiting: list[Image] = []
        self.create_subscription(CameraInfo, ZED.depth_info, self._on_info, 10)
        self.create_subscription(Image, ZED.depth, self._on_depth, 10)
        self._poses = self.create_publisher(Odometry, "/kiss/odometry", 100)

    def _on_info(self, info: CameraInfo) -> None:
        self._matrix = np.reshape(info.k, (3, 3))

    def _on_depth(self, image: Image) -> None:
        self._waiting.append(image)
        while self._waiting and self._matrix.size:
            self._register(self._waiting.pop(0))

    def _register(self, image: Image) -> None:
        depth = image_array(image).reshape(image.height, image.width)[::_STRIDE, ::_STRIDE]
        rows, columns = np.nonzero(np.isfinite(depth))
        pixels = np.column_stack([_STRIDE * columns, _STRIDE * rows, np.ones(len(rows))])
        points = pixels @ np.linalg.inv(self._matrix).T * depth[rows, columns, None]
        self._icp.register_frame(points, np.empty(0))
        message = Odometry(header=header(stamp_of(image), "odom"), child_frame_id=image.header.frame_id)
        message.pose.pose = pose_message(self._icp.last_pose)
        self._poses.publish(message)


if __name__ == "__main__":
    run(KissIcpNode)
