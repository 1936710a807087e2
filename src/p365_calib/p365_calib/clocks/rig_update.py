"""Writing the IMU's rotation and clock offset into a rig file."""

import json
import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from p365_calib.clocks.signals import Signal
from p365_calib.clocks.sources import Source
from p365_capture.rig.names import camera_of
from p365_core.formats.calibration import load_rig, write_rig
from p365_core.formats.documents.io import dump_yaml, read_document
from p365_core.geometry import poses
from p365_core.runtime.errors import InputError, UnsolvableError
from p365_core.runtime.output import result_file
from p365_core.runtime.output_kinds import FileKind
from p365_core.sensors.imu import Imu
from p365_core.sensors.rig import Rig
from p365_core.sync.offset_fit import OffsetFit
from p365_core.sync.settings import MOTION_ADVICE

_log = logging.getLogger(__name__)

_SAME_MOUNTING = np.radians(5.0)


def _is_written_rig(path: Path) -> bool:
    """Whether this is a rig file with a timed IMU, laid out exactly as p365 writes one."""
    try:
        rig = read_document(path)
        return rig["format"] == 1 and "offset" in rig["imu"] and path.read_bytes() == _as_written(rig, path)
    except (InputError, LookupError, TypeError, ValueError):
        return False


def _as_written(document: object, path: Path) -> bytes:
    is_json = path.suffix.lower() == ".json"
    return (json.dumps(document, indent=2) + "\n" if is_json else dump_yaml(document)).encode()


RIG_WITH_IMU = FileKind(_is_written_rig)


def check_pair(sources: Sequence[Source], cameras: Sequence[str]) -> Rig | None:
    """Refuses, before any long work, inputs that cannot give a rig its IMU. Returns a trajectory's rig."""
    others = [source for source in sources if source.kind != "imu"]
    if len(others) != 1:
        fix = "Give an IMU, and a recording or a trajectory of the rig."
        raise InputError.at("--write-rig", f"{2 - len(others)} of the two inputs are IMUs", fix)
    if others[0].kind == "video":
        return None
    if not cameras or cameras[0] == "unknown":
        raise InputError.at("--write-rig", "the rig's cameras are not known", "Add --camera FILE.")
    return load_rig(cameras[0])


def write_imu_into_rig(path: Path, given: Rig | None, a: Signal, b: Signal, fit: OffsetFit) -> None:
    """A video brings its own rig. Turning cannot tell the lever arm: a known one stays, or it is 0."""
    if not fit.has_rotation:
        raise UnsolvableError(
            f"The motion does not tell the IMU's rotation, so no rig is written. {MOTION_ADVICE}"
        )
    imu_first = a.source.kind == "imu"
    felt, seen = (a, b) if imu_first else (b, a)
    rig = given or seen.rig
    assert rig is not None
    imu, camera = rig.imu or Imu(), camera_of(seen.track, rig) if seen.track else seen.camera
    rig_from_camera = (camera or rig.cameras[0]).rig_from_camera
    rotation = rig_from_camera[:3, :3] @ (fit.a_from_b.T if imu_first else fit.a_from_b)
    rig_from_imu = poses.compose(rotation)
    if imu.rig_from_imu is not None:
        if (change := poses.angle(rotation.T @ imu.rig_from_imu[:3, :3])) < _SAME_MOUNTING:
            rig_from_imu[:3, 3] = imu.rig_from_imu[:3, 3]
        else:
            _log.warning(
                f"The IMU was calibrated {np.degrees(change):.0f} degrees off, so its position is reset."
            )
    offset = round(-fit.offset if imu_first else fit.offset, 9)
    topic = f"/{felt.source.choice.lstrip('/')}" if felt.source.choice else imu.topic
    with result_file(path, RIG_WITH_IMU) as staged:
        write_rig(
            staged, replace(rig, imu=replace(imu, rig_from_imu=rig_from_imu, offset=offset, topic=topic))
        )
