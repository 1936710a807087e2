"""The sensors on the rig: where each is mounted, and which of them a trajectory follows.

Mounts come from a mounts file, or from the rig file itself.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated

from pydantic import Field

from p365_capture.rig import names
from p365_core.formats.calibration import load_rig
from p365_core.formats.documents.io import read_document, validate, write_document
from p365_core.formats.documents.schema import FormatOne, Pose, Strict
from p365_core.formats.text.files import AnyPath
from p365_core.formats.trajectories import Track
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
    return {name: pose.matrix for name, pose in content.rig_from_frame.items()}, content.nominal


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
    entries = {name: poses.to_fields(pose) for name, pose in mounts.items()}
    write_document(path, {"format": 1, "rig_from_frame": entries})


def camera_of(track: Track, rig: Rig) -> Camera | None:
    """The camera whose poses a result, or a file under its sensors/, holds.

    None if the track names no camera, or one that this rig lacks.
    """
    if (name := solved_camera(track)) is not None:
        found = next((camera for camera in rig.cameras if camera.name == name), None)
    elif (name := track.body_frame) is None or name == names.RIG_FRAME:
        return None
    else:
        found = camera_in_frame(rig, name)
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
    is_result = track.kind == "gt" or (track.kind != "bag" and track.body_frame == names.RIG_FRAME)
    return load_rig(file).names[0] if is_result and file.is_file() else None


def camera_in_frame(rig: Rig, frame: str) -> Camera | None:
    """The camera whose optical frame has this name, in tf or in a trajectory file."""
    if frame in (names.ZED_MOUNT_FRAME, *names.ZED_LEFT_FRAMES) and (camera := zed_left(rig)):
        return camera
    for camera in rig.cameras:
        if frame in (names.camera_frame(camera.name), names.file_frame(camera.name)):
            return camera
    return None
