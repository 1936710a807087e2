"""The rig's topics and tf frames.

MERGED: Which camera of a calibration a trajectory belongs to.
"""

import logging
import re
from dataclasses import dataclass
from pathlib import Path

from p365_core.formats.calibration import load_rig
from p365_core.formats.trajectories import Track
from p365_core.sensors.rig import Camera, Rig

IMAGE, CAMERA_INFO, IMU = "/p365/camera/image", "/p365/camera/camera_info", "/p365/imu"
TRUTH = "/p365/sim/truth"
INSTA360_IMAGE, INSTA360_IMU = "/dual_fisheye/image/compressed", "/imu/data_raw"

RIG_FRAME, SIM_WORLD_FRAME = "p365_rig", "p365_sim_world"
# The ZED's left lens again, as a leaf of the rig: the wrapper's own frame for it has a parent already.
ZED_MOUNT_FRAME = "p365_zed_left"
ZED_BASE_FRAME, ZED_IMU_FRAME = "zed_camera_link", "zed_imu_link"

ZED = "/zed/zed_node"


@dataclass(frozen=True)
class ZedNames:
    """The rectified colour images, as one version of zed-ros2-wrapper names them."""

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


def camera_frame(camera: str) -> str:
    return f"p365_camera_{camera}"


def view_frame(view: str) -> str:
    return f"p365_view_{view}"


def view_topic(view: str, leaf: str = "image") -> str:
    return f"/p365/views/{view}/{leaf}"


log = logging.getLogger(__name__)


def camera_of(track: Track, rig: Rig) -> Camera | None:
    """That which a result or a file under its sensors/ names. None for one that names none of this rig's."""
    if (name := solved_camera(track)) is not None:
        found = next((camera for camera in rig.cameras if camera.name == name), None)
    elif (name := track.body_frame) in (None, RIG_FRAME):
        return None
    else:
        found = next((camera for camera in rig.cameras if name in _frames(camera)), None)
    if found is None:
        log.warning(
            f"{track.source} holds the poses of {name}, which the calibration does not have. They are taken "
            f"as those of {rig.names[0]}."
        )
    return found


def solved_camera(track: Track) -> str | None:
    """A result's poses are those of the first camera that filmed it, whatever its calibration began with."""
    path = Path(track.source)
    file = (path.parent if path.name == "trajectory.txt" else path) / "rig.yaml"
    is_result = track.kind == "gt" or (track.kind != "bag" and track.body_frame == RIG_FRAME)
    return load_rig(file).names[0] if is_result and file.is_file() else None


def _frames(camera: Camera) -> tuple[str, str]:
    return camera_frame(camera.name), "p365_" + re.sub(r"\W+", "_", camera.name).strip("_")
