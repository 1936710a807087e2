"""What Kalibr's, EuRoC's and the project's own calibration files say of an IMU."""

import logging
from dataclasses import replace

import numpy as np

from p365_core.formats.calibration import load_rig
from p365_core.formats.calibration.conventions import read_noise
from p365_core.formats.documents.fields import Field
from p365_core.formats.documents.io import read_document
from p365_core.formats.text.files import AnyPath
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats
from p365_core.sensors.imu import Imu, ImuNoise
from p365_core.sensors.rig import Rig

_log = logging.getLogger(__name__)

_NOISE_KEYS = [
    f"{sensor}_{term}"
    for term in ("noise_density", "random_walk")
    for sensor in ("gyroscope", "accelerometer")
]
_FORMATS = "Give Kalibr's imu.yaml or camchain-imucam.yaml, EuRoC's imu0/sensor.yaml, or a p365 rig file."


def load_imu_calibration(path: AnyPath, rig: Rig | None = None) -> Imu:
    """With `rig`, the IMU is placed in the frame of that rig's first camera, and not of the file's."""
    document = Field(read_document(path), path)
    keys = set(document.names)
    if "imu0" in keys or keys & set(_NOISE_KEYS):
        entry = document["imu0"] if "imu0" in keys else document
        if "imu1" in keys:
            _log.warning(f"{path} describes several IMUs, and imu0 is used.")
        placed = _with_cameras(document, rig) if "cam0" in keys else Imu(_placed_by_body(entry, rig))
        topic = entry["rostopic"].value
        return replace(placed, noise=_noise(entry), topic=str(topic) if topic else placed.topic)
    if not keys & {"cameras", "cam0", "value0", "T_BS"}:
        raise document.error("this file describes no IMU", _FORMATS)
    return _with_cameras(document, rig)


def _with_cameras(document: Field, rig: Rig | None) -> Imu:
    own = load_rig(document.path)
    if own.imu is None:
        if "imu0" in document.names:
            return Imu()
        raise document.error("this calibration has cameras, and no IMU", _FORMATS)
    if rig is None or own.imu.rig_from_imu is None or rig.names[0] not in own.names:
        return own.imu
    first = own.cameras[own.names.index(rig.names[0])]
    return replace(own.imu, rig_from_imu=poses.invert(first.rig_from_camera) @ own.imu.rig_from_imu)


def _noise(entry: Field) -> ImuNoise:
    for key in _NOISE_KEYS:
        entry[key].required()
    for key in ("Tw", "Ta"):
        if entry[key] and np.abs(entry[key].matrix(3, 3) - np.eye(3)).max() > 1e-3:
            _log.warning(f"{entry.path}: {key} is not applied. Correct the samples' scale and axes first.")
    if entry["gyroscopes"] or entry["accelerometers"]:
        _log.warning(f"{entry.path}: the IMU's scales and axes are not applied. Correct the samples first.")
    return read_noise(entry, _NOISE_KEYS)


def _placed_by_body(entry: Field, rig: Rig | None) -> Floats | None:
    """EuRoC's T_BS is body_from_imu. The cameras' own files take the body for the IMU."""
    if not entry["T_BS"] or np.allclose(body_from_imu := entry["T_BS"].rigid(), np.eye(4), atol=1e-6):
        return None
    if rig is None or rig.imu is None or rig.imu.rig_from_imu is None:
        _log.warning(f"{entry.path}: T_BS is not used, as no camera's calibration places the body frame.")
        return None
    _log.warning(f"{entry.path}: T_BS is taken from the body frame that the camera's calibration names.")
    return np.asarray(rig.imu.rig_from_imu @ body_from_imu)
