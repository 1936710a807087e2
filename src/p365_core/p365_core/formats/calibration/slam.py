"""The settings files of ORB-SLAM 2 and 3, and of VINS.

MERGED: Basalt's calibration JSON.
"""

import logging
import math
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from p365_core.formats.calibration.conventions import (
    camera_shift_as_offset,
    lens_from_camera_info,
    read_noise,
)
from p365_core.formats.documents.fields import Field, named_lens, numbered_rig, size_of
from p365_core.formats.documents.io import read_document
from p365_core.formats.text.files import short_repr
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats
from p365_core.sensors.imu import Imu
from p365_core.sensors.lens import MODELS, Lens
from p365_core.sensors.rig import Rig

_log = logging.getLogger(__name__)

_ORB_MODELS = {"pinhole": "pinhole", "rectified": "pinhole", "kannalabrandt8": "kannala_brandt"}
_ORB_NOISE = ("IMU.NoiseGyro", "IMU.NoiseAcc", "IMU.GyroWalk", "IMU.AccWalk")
_VINS_MODELS = {
    "pinhole": ("pinhole", {}),
    "pinhole_full": ("rational", {}),
    "mei": ("unified", {"gamma1": "fx", "gamma2": "fy", "u0": "cx", "v0": "cy"}),
    # VINS numbers a term by its place in the series, whose first is the angle itself.
    "kannala_brandt": (
        "kannala_brandt",
        {"mu": "fx", "mv": "fy", "u0": "cx", "v0": "cy", "k2": "k1", "k3": "k2", "k4": "k3", "k5": "k4"},
    ),
}


def read_orb_slam(settings: Field) -> Rig:
    if settings["LEFT.K"]:
        return _raw_stereo(settings)
    rig, imu_from_first = _orb_cameras(settings), settings.one_of("IMU.T_b_c1", "Tbc")
    if not imu_from_first:
        return rig
    return replace(rig, imu=Imu(poses.invert(imu_from_first.rigid()), None, read_noise(settings, _ORB_NOISE)))


def _orb_cameras(settings: Field) -> Rig:
    first = _orb_lens(settings, "Camera1" if settings["Camera1.fx"] else "Camera")
    if settings["Camera2.fx"]:
        left_from_right = settings.one_of("Stereo.T_c1_c2", "Tlr").rigid()
        return numbered_rig([first, _orb_lens(settings, "Camera2")], [np.eye(4), left_from_right])
    # An RGB-D camera has a baseline too, but an imaginary one, so only this type proves a second camera.
    if settings["Stereo.b"] and str(settings["Camera.type"].value).lower() == "rectified":
        left_from_right = poses.compose(np.eye(3), [settings["Stereo.b"].number(), 0, 0])
        return numbered_rig([first, first], [np.eye(4), left_from_right])
    return Rig.single(first)


def _orb_lens(settings: Field, camera: str) -> Lens:
    kind = settings["Camera.type"] or Field("pinhole", settings.path)
    if kind.word() not in _ORB_MODELS:
        raise kind.error(
            f"the camera type {short_repr(kind.value)} is not supported", "Use PinHole or KannalaBrandt8."
        )
    terms = [name.partition(".")[2] for name in settings.names if re.fullmatch(rf"{camera}\.[kp]\d", name)]
    values = {name: settings[f"{camera}.{name}"] for name in ("fx", "fy", "cx", "cy", *terms)}
    size = size_of(
        settings.one_of("Camera.width", "Camera.cols"), settings.one_of("Camera.height", "Camera.rows")
    )
    return named_lens(settings, _ORB_MODELS[kind.word()], values, size)


def _raw_stereo(settings: Field) -> Rig:
    lenses, rectified_from_cameras = zip(
        *(_raw_side(settings, side) for side in ("LEFT", "RIGHT")), strict=True
    )
    _log.warning(
        f"{settings.path} describes both raw and rectified images. Using the raw cameras; "
        "for rectified images, remove the LEFT and RIGHT entries."
    )
    return numbered_rig(lenses, rectified_from_cameras)


def _raw_side(settings: Field, side: str) -> tuple[Lens, Floats]:
    """The lens, and its pose in the rectified left camera's frame."""
    k, d, r, p = (settings[f"{side}.{name}"] for name in "KDRP")
    size = size_of(settings[f"{side}.width"], settings[f"{side}.height"])
    with k.blamed():
        lens = lens_from_camera_info("plumb_bob", k.numbers(9), d.numbers(), size)
    projection = p.matrix(3, 4)
    with p.blamed():
        position = -np.linalg.solve(projection[:, :3], projection[:, 3])
    return lens, poses.compose(r.rotation(), position)


def read_vins_camera(camera: Field) -> Lens:
    kind = camera["model_type"]
    if kind.word() not in _VINS_MODELS:
        cause = f"the model {short_repr(kind.value)} is not supported"
        raise kind.error(cause, f"Calibrate again with one of {', '.join(_VINS_MODELS).upper()}.")
    model, renamed = _VINS_MODELS[kind.word()]
    groups = [camera[f"{name}_parameters"] for name in ("projection", "distortion", "mirror")]
    if model != "kannala_brandt":
        groups[1].required()
    values = {new: groups[0][old] for old, new in renamed.items()}
    values |= {renamed.get(name, name): group[name] for group in groups for name in group.names}
    return named_lens(groups[0], model, values, size_of(camera["image_width"], camera["image_height"]))


def read_vins_settings(settings: Field) -> Rig:
    """VINS-Fusion's main file, which names each camera's own file."""
    count = 2 if settings["num_of_cam"] and settings["num_of_cam"].number() == 2 else 1
    files = [Path(settings.path).parent / str(settings[f"cam{n}_calib"].required()) for n in range(count)]
    lenses = [read_vins_camera(Field(read_document(file), file)) for file in files]
    if count == 1 and not settings["body_T_cam0"]:
        return Rig.single(lenses[0])
    body_from_cameras = [settings[f"body_T_cam{n}"].rigid() for n in range(count)]
    return numbered_rig(lenses, body_from_cameras, _vins_imu(settings))


def _vins_imu(settings: Field) -> Imu | None:
    """What VINS is told to estimate is only a first guess, and is left unknown."""

    def is_set(key: str) -> bool:
        return bool(settings[key]) and settings[key].number() != 0

    if not is_set("imu"):
        return None
    topic = settings["imu_topic"].value
    return Imu(
        None if is_set("estimate_extrinsic") else np.eye(4),
        None if is_set("estimate_td") else camera_shift_as_offset(settings["td"]),
        topic=str(topic) if topic else None,
    )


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
        cause = f"the camera type {short_repr(kind.value)} is not supported"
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
