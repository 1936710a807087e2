"""The frames of other sensors, fixed to the rig: from a mounts file, or from the rig file itself."""

from collections.abc import Mapping
from typing import Annotated

from pydantic import Field

from p365_capture.rig import names
from p365_core.formats.calibration import load_rig
from p365_core.formats.documents.io import read_document, validate, write_document
from p365_core.formats.documents.schema import FormatOne, Pose, Strict
from p365_core.formats.text.files import AnyPath
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats
from p365_core.runtime.errors import InputError
from p365_core.runtime.warnings import warn
from p365_core.sensors.rig import Camera, Rig


class _MountsFile(Strict):
    format: FormatOne = 1
    nominal: bool = False
    rig_from_frame: dict[Annotated[str, Field(pattern=r"^\w[\w/]*$")], Pose]


def load_mounts(path: AnyPath) -> tuple[dict[str, Floats], bool]:
    """Read `rig_from_frame` (4, 4) by frame, and whether the file says that it is only nominal.

    A calibration may stand in for a mounts file. It then gives the ZED's left camera.
    """
    document = read_document(path)
    if isinstance(document, dict) and not {"rig_from_frame", "nominal"} & set(document):
        return _from_rig(path), False
    content = validate(_MountsFile, document, path)
    for name in content.rig_from_frame:
        if name.startswith("zed_") or name in ("p365_rig", "p365_world", "map", "odom"):
            fix = "Give it a name of its own, such as p365_zed_left."
            raise InputError.at(path, f"the frame {name} has its place in tf already", fix)
    mounts = {
        name: poses.compose(poses.rotation_from_quaternion(pose.orientation), pose.position)
        for name, pose in content.rig_from_frame.items()
    }
    return mounts, content.nominal


def zed_left(rig: Rig) -> Camera | None:
    """The ZED's left camera, by its topic or else its name. The rig's first camera is the 360 one."""
    topics = names.ZED_SINCE_5_1.left, names.ZED_BEFORE_5_1.left
    by_topic = (c for c in rig.cameras[1:] if (c.topic or "").removesuffix("/compressed") in topics)
    return next(by_topic, None) or next((c for c in rig.cameras[1:] if c.name in ("left", "zed_left")), None)


def _from_rig(path: AnyPath) -> dict[str, Floats]:
    camera = zed_left(load_rig(path))
    if camera is None:
        fix = "Name that camera left or zed_left, or give it the wrapper's topic."
        raise InputError.at(path, "no camera after the first is the ZED's left one", fix)
    if any(camera.lens.parameters[4:]):
        warn(
            "zed_not_rectified",
            f"{path}: {camera.name} has distortion, so it may be the ZED's raw camera. "
            f"{names.ZED_MOUNT_FRAME} is the rectified one: calibrate the rig with rectified images.",
        )
    return {names.ZED_MOUNT_FRAME: camera.rig_from_camera}


def write_mounts(path: AnyPath, mounts: Mapping[str, Floats]) -> None:
    """Write `rig_from_frame` (4, 4) by frame as a mounts file."""
    entries = {
        name: {"position": pose[:3, 3], "orientation": poses.quaternion_from_rotation(pose)}
        for name, pose in mounts.items()
    }
    write_document(path, {"format": 1, "rig_from_frame": entries})
