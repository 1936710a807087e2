"""The names of the rig's topics and tf frames. Launch files import this, so it needs no other library."""

import re
from dataclasses import dataclass

IMAGE, CAMERA_INFO, IMU = "/p365/camera/image", "/p365/camera/camera_info", "/p365/imu"
TRUTH = "/p365/sim/truth"
INSTA360_IMAGE, INSTA360_IMU = "/dual_fisheye/image/compressed", "/imu/data_raw"

RIG_FRAME, SIM_WORLD_FRAME = "p365_rig", "p365_sim_world"
RIG_BODY_FRAME = "p365_rig_link"  # the rig's optical frame turned to x forward, y left and z up
# The ZED's left lens again, as a leaf of the rig: the wrapper's own frame for it has a parent already.
ZED_MOUNT_FRAME = "p365_zed_left"
ZED_BASE_FRAME, ZED_IMU_FRAME = "zed_camera_link", "zed_imu_link"

ZED = "/zed/zed_node"


@dataclass(frozen=True)
class ZedNames:
    """The ZED's rectified topics and optical frames, as one version of zed-ros2-wrapper names them."""

    left: str
    right: str
    left_info: str
    right_info: str
    left_frame: str
    right_frame: str
    depth: str = f"{ZED}/depth/depth_registered"
    depth_info: str = f"{ZED}/depth/camera_info"
    imu: str = f"{ZED}/imu/data"

    @property
    def topics(self) -> list[str]:
        """Every topic that a bag of the ZED needs."""
        return [self.left, self.right, self.left_info, self.right_info, self.depth, self.depth_info, self.imu]


ZED_SINCE_5_1 = ZedNames(
    f"{ZED}/left/color/rect/image",
    f"{ZED}/right/color/rect/image",
    f"{ZED}/left/color/rect/camera_info",
    f"{ZED}/right/color/rect/camera_info",
    "zed_left_camera_frame_optical",
    "zed_right_camera_frame_optical",
)
ZED_BEFORE_5_1 = ZedNames(
    f"{ZED}/left/image_rect_color",
    f"{ZED}/right/image_rect_color",
    f"{ZED}/left/camera_info",
    f"{ZED}/right/camera_info",
    "zed_left_camera_optical_frame",
    "zed_right_camera_optical_frame",
)
ZED_LEFT_FRAMES = ZED_SINCE_5_1.left_frame, ZED_BEFORE_5_1.left_frame


def file_frame(sensor: str) -> str:
    """The body of a sensor's trajectory file."""
    return "p365_" + re.sub(r"\W+", "_", sensor).strip("_")


def camera_frame(camera: str) -> str:
    """The optical tf frame of a camera of the rig."""
    return f"p365_camera_{camera}"


def view_frame(view: str) -> str:
    """The optical tf frame of a rendered view."""
    return f"p365_view_{view}"


def view_topic(view: str, leaf: str = "image") -> str:
    """A rendered view's `image` or `camera_info` topic."""
    return f"/p365/views/{view}/{leaf}"
