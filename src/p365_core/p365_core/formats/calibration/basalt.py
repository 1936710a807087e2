"""Basalt's calibration JSON."""

import math

import numpy as np

from p365_core.formats.calibration.fields import Field, named_lens, numbered_rig
from p365_core.formats.calibration.inertial import camera_shift_as_offset, read_noise
from p365_core.formats.text import shown
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats
from p365_core.sensors.imu import Imu
from p365_core.sensors.lens import MODELS, Lens
from p365_core.sensors.rig import Rig

_MODELS = {
    "pinhole": "pinhole",
    "pinhole-radtan8": "rational",
    "kb4": "kannala_brandt",
    "ds": "double_sphere",
    "eucm": "eucm",
    "ucm": "eucm",
}
_NOISE = ("gyro_noise_std", "accel_noise_std", "gyro_bias_std", "accel_bias_std")


def read_basalt(calibration: Field) -> Rig:
    cameras, places, sizes = (calibration[key].entries() for key in ("intrinsics", "T_imu_cam", "resolution"))
    if not 0 < len(cameras) == len(places) == len(sizes):
        counts = f"{len(cameras)} intrinsics, {len(places)} T_imu_cam and {len(sizes)} resolutions"
        raise calibration.error(f"there are {counts}")
    lenses = [_lens(*pair) for pair in zip(cameras, sizes, strict=True)]
    imu_from_cameras = [_pose(place) for place in places]
    return numbered_rig(lenses, imu_from_cameras, _imu(calibration, imu_from_cameras[0]))


def _imu(calibration: Field, imu_from_first: Floats) -> Imu | None:
    # Calibrating the cameras alone leaves the first one at the identity.
    if np.allclose(imu_from_first, np.eye(4), rtol=0, atol=1e-9):
        return None
    offset = camera_shift_as_offset(calibration["cam_time_offset_ns"], 1e-9)
    return Imu(np.eye(4), offset, read_noise(calibration, _NOISE))


def _lens(camera: Field, size: Field) -> Lens:
    kind, intrinsics = camera["camera_type"], camera["intrinsics"]
    if kind.word() not in _MODELS:
        cause = f"the camera type {shown(kind.value)} is not supported"
        raise kind.error(cause, f"Calibrate again with one of {', '.join(_MODELS)}.")
    # rpmax is the radius at which the model folds back, which a lens finds for itself.
    values = {name: intrinsics[name] for name in intrinsics.names if name != "rpmax"}
    if kind.word() == "ucm":
        values["beta"] = Field(1.0, camera.path)
    for name in MODELS[_MODELS[kind.word()]][1] if kind.word() != "pinhole" else ():
        values.get(name, intrinsics[name]).required()
    return named_lens(intrinsics, _MODELS[kind.word()], values, size.size())


def _pose(imu_from_camera: Field) -> Floats:
    quaternion = [imu_from_camera[f"q{axis}"].number() for axis in "xyzw"]
    if abs(math.hypot(*quaternion) - 1) > 0.01:
        raise imu_from_camera.error(f"the quaternion has length {math.hypot(*quaternion):.4g}, not 1")
    position = [imu_from_camera[f"p{axis}"].number() for axis in "xyz"]
    return poses.compose(poses.rotation_from_quaternion(quaternion), position)
