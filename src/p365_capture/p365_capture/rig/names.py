"""The names of the rig's topics and tf frames, and which camera a trajectory's frame name stands for."""

import re
from dataclasses import dataclass
from pathlib import Path

from p365_core.formats.calibration import load_rig
from p365_core.formats.trajectories import Track
from p365_core.runtime.warnings import warn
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


def camera_frame(camera: str) -> str:
    """The optical tf frame of a camera of the rig."""
    return f"p365_camera_{camera}"


def view_frame(view: str) -> str:
    """The optical tf frame of a rendered view."""
    return f"p365_view_{view}"


def view_topic(view: str, leaf: str = "image") -> str:
    """A rendered view's `image` or `camera_info` topic."""
    return f"/p365/views/{view}/{leaf}"


def camera_of(track: Track, rig: Rig) -> Camera | None:
    """The camera whose poses a result, or a file under its sensors/, holds.

    None if the track names no camera, or one that this rig lacks.
    """
    if (name := solved_camera(track)) is not None:
        found = next((camera for camera in rig.cameras if camera.name == name), None)
    elif (name := track.body_frame) in (None, RIG_FRAME):
        return None
    else:
        found = next((camera for camera in rig.cameras if name in _frames(camera)), None)
    if found is None:
        warn(
            "unknown_camera",
            f"{track.source} holds the poses of {name}, which the calibration does not have. They are taken "
            f"as those of {rig.names[0]}.",
        )
    return found


def solved_camera(track: Track) -> str | None:
    """The name of the camera whose poses a result holds; None if the track is no result.

    That is the first camera that recorded, which need not be the first of the calibration.
    """
    path = Path(track.source)
    file = (path.parent if path.name == "trajectory.txt" else path) / "rig.yaml"
    is_result = track.kind == "gt" or (track.kind != "bag" and track.body_frame == RIG_FRAME)
    return load_rig(file).names[0] if is_result and file.is_file() else None


def _frames(camera: Camera) -> tuple[str, str]:
    """The two names that a trajectory file may give this camera's frame."""
    return camera_frame(camera.name), "p365_" + re.sub(r"\W+", "_", camera.name).strip("_")
