"""The mounts file: the frames of other sensors, fixed to the rig."""

from collections.abc import Mapping
from typing import Annotated

from pydantic import Field

from p365_core import poses
from p365_core.arrays import Floats
from p365_core.errors import InputError
from p365_core.formats.documents import read_document, validate, write_document
from p365_core.formats.schema import FormatOne, Pose, Strict
from p365_core.formats.text import AnyPath


class _MountsFile(Strict):
    format: FormatOne = 1
    nominal: bool = False
    rig_from_frame: dict[Annotated[str, Field(pattern=r"^\w[\w/]*$")], Pose]


def load_mounts(path: AnyPath) -> tuple[dict[str, Floats], bool]:
    """`rig_from_frame` by frame, and whether the file says that it is only nominal."""
    content = validate(_MountsFile, read_document(path), path)
    for name in content.rig_from_frame:
        if name.startswith("zed_") or name in ("p365_rig", "p365_world", "map", "odom"):
            fix = "Give it a name of its own, such as p365_zed_left."
            raise InputError.at(path, f"the frame {name} has its place in tf already", fix)
    mounts = {
        name: poses.compose(poses.rotation_from_quaternion(pose.orientation), pose.position)
        for name, pose in content.rig_from_frame.items()
    }
    return mounts, content.nominal


def write_mounts(path: AnyPath, mounts: Mapping[str, Floats]) -> None:
    entries = {
        name: {"position": pose[:3, 3], "orientation": poses.quaternion_from_rotation(pose)}
        for name, pose in mounts.items()
    }
    write_document(path, {"format": 1, "rig_from_frame": entries})
