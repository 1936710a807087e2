"""Reading back a calibration, and an earlier verification."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict

from p365_core.formats.calibration import load_rig
from p365_core.formats.documents.io import read_document, validate
from p365_core.formats.documents.schema import FormatOne, Number, Pose, Strict
from p365_core.formats.text.files import AnyPath
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats
from p365_core.runtime.errors import InputError
from p365_core.runtime.output_kinds import MOCAP, VERIFICATION
from p365_core.sensors.rig import Rig


class _Partial(Strict):
    model_config = ConfigDict(extra="ignore")

    format: FormatOne


class _Calibration(_Partial):
    mount_from_rig: Pose
    rig_poses: str | None
    reprojection_rms_px: Number


class _Entry(Strict):
    recording: str
    error_rms_px: Number
    error_rms: Number
    passed: bool


class _Verification(_Partial):
    mount_from_rig: Pose
    history: list[_Entry]


_Model = TypeVar("_Model", bound=BaseModel)


@dataclass(frozen=True, eq=False)
class Calibration:
    """`tracked` is False for fixed cameras. `residual` is the board's error when it was made, in pixels."""

    rig: Rig
    pose: Pose
    tracked: bool
    residual: float

    def camera_from_mount(self, name: str) -> Floats:
        mount_from_rig = poses.compose(
            poses.rotation_from_quaternion(self.pose.orientation), self.pose.position
        )
        return poses.invert(mount_from_rig @ self.rig.cameras[self.rig.names.index(name)].rig_from_camera)


def read_calibration(source: AnyPath) -> Calibration:
    folder, saved = _read(source, MOCAP.main_file, _Calibration, "calibrate mocap")
    rig = load_rig(folder / "rig.yaml")
    return Calibration(rig, saved.mount_from_rig, saved.rig_poses is not None, saved.reprojection_rms_px)


def read_history(source: AnyPath, calibration: Calibration) -> list[dict[str, Any]]:
    folder, saved = _read(source, VERIFICATION.main_file, _Verification, "verify")
    if saved.mount_from_rig != calibration.pose:
        raise InputError.at(
            folder, "this verified another calibration", "Leave out --previous, to start anew."
        )
    return [entry.model_dump() for entry in saved.history]


def _read(source: AnyPath, marker: str, model: type[_Model], command: str) -> tuple[Path, _Model]:
    """`source` is a result's folder, or a file in it."""
    folder = Path(source).parent if Path(source).is_file() else Path(source)
    if not (folder / marker).is_file():
        raise InputError.at(
            source, f"there is no {marker} here", f"Give the folder that p365 {command} wrote."
        )
    return folder, validate(model, read_document(folder / marker), folder / marker)
