"""Kalibr's camera chains, with the variants of OpenVINS, TagSLAM and EuRoC's sensor.yaml.

MERGED: Calibrations as Kalibr and ROS take them. The lenses must be ones that those have.
"""

import logging
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from p365_core.formats.calibration.conventions import (
    RADTAN_NAMES,
    camera_shift_as_offset,
    distorted_lens,
    first_terms,
    read_line_delay,
    read_noise,
)
from p365_core.formats.documents.fields import Field
from p365_core.formats.documents.io import read_document
from p365_core.formats.text.files import natural_key, short_repr
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats
from p365_core.sensors.imu import Imu
from p365_core.sensors.lens import Lens
from p365_core.sensors.rig import UNPLACED, Camera, Rig

_log = logging.getLogger(__name__)

# The lens model, and how many of its own parameters Kalibr lists before fu fv pu pv.
_MODELS = {"pinhole": ("pinhole", 0), "omni": ("unified", 1), "ds": ("double_sphere", 2), "eucm": ("eucm", 2)}
_NOISE = (
    "gyroscope_noise_density",
    "accelerometer_noise_density",
    "gyroscope_random_walk",
    "accelerometer_random_walk",
)


def camera_names(document: Field) -> list[str]:
    """The keys that are named like a camera or hold one."""
    return [
        name
        for name in document.names
        if re.fullmatch(r"cam\d+", name) or {"camera_model", "intrinsics"} <= set(document[name].names)
    ]


def read_chain(document: Field, unplaced: bool = False) -> Rig:
    names = camera_names(document)
    if all(re.fullmatch(r"cam\d+", name) for name in names):
        names.sort(key=natural_key)
    cameras = [document[name] for name in names]
    return Rig(
        tuple(map(_camera, names, cameras, _extrinsics(cameras, unplaced))), _imu(cameras[0], document)
    )


def read_sensor(camera: Field) -> Rig:
    """One camera that is the whole file, as in EuRoC's sensor.yaml."""
    return Rig((_camera("cam0", camera, np.eye(4)),), _imu(camera, camera))


def _imu(first: Field, document: Field) -> Imu | None:
    # TagSLAM's body is any frame that its user chose.
    imu_from_first = _imu_from_camera(first, ("T_cam_imu",))
    offset = camera_shift_as_offset(first["timeshift_cam_imu"])
    if imu_from_first is None and offset is None:
        return None
    section = _imu_section(document)
    topic = section["rostopic"].value
    rig_from_imu = None if imu_from_first is None else poses.invert(imu_from_first)
    return Imu(rig_from_imu, offset, read_noise(section, _NOISE), str(topic) if topic else None)


def _imu_section(document: Field) -> Field:
    """`imu0` of this file, or of the one that OpenVINS keeps beside it."""
    path = Path(document.path)
    beside = path.with_name("kalibr_imu_chain.yaml")
    if not document["imu0"] and path.name == "kalibr_imucam_chain.yaml" and beside.is_file():
        document = Field(read_document(beside), beside)
    return document["imu0"]


def _camera(name: str, camera: Field, pose: Floats) -> Camera:
    topic = camera["rostopic"].value
    return Camera(name, read_lens(camera), pose, str(topic) if topic else None, read_line_delay(camera))


def read_lens(camera: Field) -> Lens:
    kind = camera["camera_model"]
    if kind.word() not in _MODELS:
        cause = f"the camera model {short_repr(kind.value)} is not supported"
        raise kind.error(cause, f"Calibrate again with one of {', '.join(_MODELS)}.")
    model, count = _MODELS[kind.word()]
    values, size = camera["intrinsics"].numbers(count + 4), camera["resolution"].size()
    distortion, terms = _distortion(camera, optional=count == 2)
    with camera.blamed():
        if model == "pinhole":
            return distorted_lens(distortion, values, terms, size)
        if distortion != "none" and (distortion not in RADTAN_NAMES or (count == 2 and any(terms))):
            raise ValueError(f"p365 cannot model {kind.word()} with {short_repr(distortion)} distortion")
        terms = list(first_terms(terms, 5 if model == "unified" and distortion != "none" else 0, distortion))
        return Lens(model, (*values[count:], *values[:count], *terms), size)


def _distortion(camera: Field, optional: bool) -> tuple[str, list[float]]:
    model, terms = camera["distortion_model"], camera.one_of("distortion_coeffs", "distortion_coefficients")
    name = "none" if optional and not model else model.word()
    return name, terms.numbers() if terms or name != "none" else []


def _extrinsics(cameras: list[Field], unplaced: bool) -> list[Floats]:
    """Each camera's pose in the first's frame: along the chain, or through the IMU where a link is absent."""
    direct = [_imu_from_camera(camera) for camera in cameras]
    placed = [np.eye(4)]
    for camera, before, here in zip(cameras[1:], direct, direct[1:], strict=False):
        link = camera["T_cn_cnm1"]
        through_imu = None if before is None or here is None else poses.invert(before) @ here
        previous_from_camera = poses.invert(link.rigid()) if link else through_imu
        if previous_from_camera is None and unplaced:
            previous_from_camera = UNPLACED
        if previous_from_camera is None:
            fix = "Add T_cn_cnm1, or T_cam_imu for every camera, or measure it with p365 calibrate rig."
            raise camera.error("nothing says where this camera is on the rig", fix)
        if through_imu is not None:
            _compare(link, poses.invert(previous_from_camera) @ through_imu)
        placed.append(placed[-1] @ previous_from_camera)
    return placed


def _imu_from_camera(camera: Field, inverses: tuple[str, ...] = ("T_cam_imu", "T_cam_body")) -> Floats | None:
    for key in inverses:
        if camera[key]:
            return poses.invert(camera[key].rigid())
    return next((camera[key].rigid() for key in ("T_imu_cam", "T_BS") if camera[key]), None)


def _compare(link: Field, difference: Floats) -> None:
    millimetres, degrees = 1000 * np.linalg.norm(difference[:3, 3]), np.degrees(poses.angle(difference))
    if millimetres > 1 or degrees > 0.1:
        _log.warning(
            f"{link.path}: {link.place} contradicts the cameras' IMU transforms by {millimetres:.1f} mm and "
            f"{degrees:.2f} degrees, so at least one is wrong. Using T_cn_cnm1; remove it to use the others."
        )


# Kalibr's camera and distortion models, and how many parameters after fx fy cx cy belong to the former.
_KALIBR = {
    "pinhole": ("pinhole", "radtan", 0),
    "kannala_brandt": ("pinhole", "equidistant", 0),
    "eucm": ("eucm", "none", 2),
    "double_sphere": ("ds", "none", 2),
    "unified": ("omni", "radtan", 1),
}
_ROS = {"pinhole": "plumb_bob", "rational": "rational_polynomial", "kannala_brandt": "equidistant"}

KALIBR_MODELS, ROS_MODELS = tuple(_KALIBR), tuple(_ROS)


def kalibr_chain(cameras: Sequence[Camera]) -> dict[str, Any]:
    """Raises ValueError for a fifth distortion term, which Kalibr does not have."""
    chain = {f"cam{index}": _kalibr_camera(camera) for index, camera in enumerate(cameras)}
    for entry, before, camera in zip(list(chain.values())[1:], cameras, cameras[1:], strict=False):
        if before.is_placed and camera.is_placed:
            entry["T_cn_cnm1"] = poses.invert(camera.rig_from_camera) @ before.rig_from_camera
    return chain


def _kalibr_camera(camera: Camera) -> dict[str, Any]:
    model, distortion, count = _KALIBR[camera.lens.model]
    matrix, shape = camera.lens.parameters[:4], camera.lens.parameters[4:]
    if any(shape[count + 4 :]):
        raise ValueError("Kalibr has four distortion terms")
    entry = {
        "camera_model": model,
        "intrinsics": [*shape[:count], *matrix],
        "distortion_model": distortion,
        "distortion_coeffs": shape[count : count + 4],
        "resolution": camera.lens.known_size,
    }
    return entry | ({"rostopic": camera.topic} if camera.topic else {})


def camera_info(camera: Camera) -> dict[str, Any]:
    """Of one camera alone, so its rectified image keeps the camera matrix."""
    fx, fy, cx, cy, *terms = camera.lens.parameters
    matrix = np.array([[fx, 0, cx], [0, fy, cy], [0, 0, 1]])
    matrices = {
        "camera_matrix": matrix,
        "distortion_coefficients": np.array([terms]),
        "rectification_matrix": np.eye(3),
        "projection_matrix": matrix @ np.eye(3, 4),
    }
    return {
        "image_width": camera.lens.known_size[0],
        "image_height": camera.lens.known_size[1],
        "camera_name": camera.name,
        "distortion_model": _ROS[camera.lens.model],
        **{key: {"rows": len(m), "cols": m.shape[1], "data": m.ravel()} for key, m in matrices.items()},
    }
