"""Kalibr's camera chains, with the variants of OpenVINS, TagSLAM and EuRoC, and writing them and camera_info.

Kalibr's `T_a_b` is `a_from_b`. The readers in `slam` share its conventions for clock shifts and noise.
"""

import re
from collections.abc import Sequence
from dataclasses import astuple
from pathlib import Path
from typing import Any

import numpy as np

from p365_core.formats.calibration.opencv import RADTAN_NAMES, distorted_lens, first_terms
from p365_core.formats.documents.io import Entry, read_document
from p365_core.formats.text.files import natural_key, short_repr
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats
from p365_core.runtime.warnings import warn
from p365_core.sensors.imu import Imu, ImuNoise
from p365_core.sensors.lens import Lens
from p365_core.sensors.rig import UNPLACED, Camera, Rig

MAX_READOUT_S = 0.25  # real sensors take 5 to 70 ms, so anything longer is in another unit
# A chain may give each link both directly and through the IMU. Beyond these, the two contradict each other.
MAX_LINK_ERROR_MM, MAX_LINK_ERROR_DEG = 1.0, 0.1

_SENSOR_FILE = "sensor.yaml"
# The lens model, and how many of its own parameters Kalibr lists before fu fv pu pv.
_FROM_KALIBR = {
    "pinhole": ("pinhole", 0),
    "omni": ("unified", 1),
    "ds": ("double_sphere", 2),
    "eucm": ("eucm", 2),
}
NOISE_KEYS = (
    "gyroscope_noise_density",
    "accelerometer_noise_density",
    "gyroscope_random_walk",
    "accelerometer_random_walk",
)
# Kalibr's camera and distortion models, and how many parameters after fx fy cx cy belong to the former.
_TO_KALIBR = {
    "pinhole": ("pinhole", "radtan", 0),
    "kannala_brandt": ("pinhole", "equidistant", 0),
    "eucm": ("eucm", "none", 2),
    "double_sphere": ("ds", "none", 2),
    "unified": ("omni", "radtan", 1),
}
_TO_ROS = {"pinhole": "plumb_bob", "rational": "rational_polynomial", "kannala_brandt": "equidistant"}

KALIBR_MODELS, ROS_MODELS = tuple(_TO_KALIBR), tuple(_TO_ROS)


def camera_names(document: Entry) -> list[str]:
    """Return the keys that are named like a camera or hold one."""
    return [
        name
        for name in document.names
        if re.fullmatch(r"cam\d+", name) or {"camera_model", "intrinsics"} <= set(document[name].names)
    ]


def read_chain(document: Entry) -> Rig:
    """Read a camera chain, which need not say where its cameras are on the rig."""
    names = camera_names(document)
    if all(re.fullmatch(r"cam\d+", name) for name in names):
        names.sort(key=natural_key)
    cameras = [document[name] for name in names]
    return Rig(
        tuple(map(_read_camera, names, cameras, _extrinsics(cameras))), _read_imu(cameras[0], document)
    )


def sensor_files(folder: Path) -> dict[str, Path]:
    """Return the sensor.yaml of each camera in a EuRoC folder by name, or that of one camera's own folder."""
    own = (folder.parent if folder.name == "data" else folder) / _SENSOR_FILE
    if own.is_file():
        return {own.absolute().parent.name: own}
    files = [file for root in ("", "mav0/") for file in folder.glob(f"{root}cam*/{_SENSOR_FILE}")]
    return {file.parent.name: file for file in sorted(files, key=lambda file: natural_key(file.parent.name))}


def read_sensor_folder(files: dict[str, Path]) -> Rig:
    """Read `sensor_files`, with the IMU beside them. Each `T_BS` is `body_from_sensor`."""
    entries = {name: Entry(read_document(file), file) for name, file in files.items()}
    if len(entries) == 1 and not (only := next(iter(entries.values())))["T_BS"]:
        return read_sensor(only)
    cameras = tuple(_read_camera(name, entry, entry["T_BS"].rigid()) for name, entry in entries.items())
    file = next(iter(files.values())).absolute().parent.parent / "imu0" / _SENSOR_FILE
    imu = Entry(read_document(file) if file.is_file() else None, file)
    body_from_imu = imu["T_BS"].rigid() if imu["T_BS"] else np.eye(4)
    return Rig(cameras, Imu(body_from_imu, None, read_noise(imu, NOISE_KEYS)) if imu else None)


def read_sensor(camera: Entry) -> Rig:
    """Read a file that is one camera's entry, as EuRoC's sensor.yaml is."""
    return Rig((_read_camera("cam0", camera, np.eye(4)),), _read_imu(camera, camera))


def _read_imu(first: Entry, document: Entry) -> Imu | None:
    # T_cam_body does not count here: TagSLAM's body is any frame that its user chose.
    imu_from_first = _imu_from_camera(first, ("T_cam_imu",))
    offset = imu_offset_from_shift(first["timeshift_cam_imu"])
    if imu_from_first is None and offset is None:
        return None
    section = _imu_section(document)
    rig_from_imu = None if imu_from_first is None else poses.invert(imu_from_first)
    return Imu(rig_from_imu, offset, read_noise(section, NOISE_KEYS), section["rostopic"].text())


def _imu_section(document: Entry) -> Entry:
    """Return `imu0` of this file, or of the one that OpenVINS keeps beside it."""
    path = Path(document.path)
    beside = path.with_name("kalibr_imu_chain.yaml")
    if not document["imu0"] and path.name == "kalibr_imucam_chain.yaml" and beside.is_file():
        document = Entry(read_document(beside), beside)
    return document["imu0"]


def _read_camera(name: str, camera: Entry, rig_from_camera: Floats) -> Camera:
    return Camera(
        name, _read_lens(camera), rig_from_camera, camera["rostopic"].text(), _read_line_delay(camera)
    )


def _read_lens(camera: Entry) -> Lens:
    kind = camera["camera_model"]
    model, count = kind.model(_FROM_KALIBR, "camera model")
    values, size = camera["intrinsics"].numbers(count + 4), camera["resolution"].size()
    distortion, terms = _read_distortion(camera, optional=count == 2)
    with camera.reporting_errors():
        if model == "pinhole":
            return distorted_lens(distortion, values, terms, size)
        if distortion != "none" and (distortion not in RADTAN_NAMES or (count == 2 and any(terms))):
            raise ValueError(f"p365 cannot model {kind.word()} with {short_repr(distortion)} distortion")
        terms = list(first_terms(terms, 5 if model == "unified" and distortion != "none" else 0, distortion))
        return Lens(model, (*values[count:], *values[:count], *terms), size)


def _read_distortion(camera: Entry, optional: bool) -> tuple[str, list[float]]:
    model, terms = camera["distortion_model"], camera.one_of("distortion_coeffs", "distortion_coefficients")
    name = "none" if optional and not model else model.word()
    return name, terms.numbers() if terms or name != "none" else []


def _extrinsics(cameras: list[Entry]) -> list[Floats]:
    """Return each `rig_from_camera` (4, 4), along the chain or else through the IMU."""
    imu_from_cameras = [_imu_from_camera(camera) for camera in cameras]
    rig_from_cameras = [np.eye(4)]
    for camera, imu_from_previous, imu_from_this in zip(
        cameras[1:], imu_from_cameras, imu_from_cameras[1:], strict=False
    ):
        link = camera["T_cn_cnm1"]
        through_imu = None
        if imu_from_previous is not None and imu_from_this is not None:
            through_imu = poses.invert(imu_from_previous) @ imu_from_this
        previous_from_camera = poses.invert(link.rigid()) if link else through_imu
        if previous_from_camera is None:
            previous_from_camera = UNPLACED
        if through_imu is not None:
            _warn_if_inconsistent(link, poses.invert(previous_from_camera) @ through_imu)
        rig_from_cameras.append(rig_from_cameras[-1] @ previous_from_camera)
    return rig_from_cameras


def _imu_from_camera(camera: Entry, inverses: tuple[str, ...] = ("T_cam_imu", "T_cam_body")) -> Floats | None:
    for key in inverses:
        if camera[key]:
            return poses.invert(camera[key].rigid())
    return next((camera[key].rigid() for key in ("T_imu_cam", "T_BS") if camera[key]), None)


def _warn_if_inconsistent(link: Entry, difference: Floats) -> None:
    millimetres, degrees = 1000 * np.linalg.norm(difference[:3, 3]), np.degrees(poses.angle(difference))
    if millimetres > MAX_LINK_ERROR_MM or degrees > MAX_LINK_ERROR_DEG:
        warn(
            "inconsistent_extrinsics",
            f"{link.path}: {link.location} contradicts the cameras' IMU transforms by "
            f"{millimetres:.1f} mm and {degrees:.2f} degrees, so at least one is wrong. "
            "Using T_cn_cnm1; remove it to use the others.",
        )


def imu_offset_from_shift(shift: Entry, unit_s: float = 1.0) -> float | None:
    """Convert a shift of the camera's stamps to the seconds that p365 adds to the IMU's stamps."""
    return 0.0 - shift.number() * unit_s if shift else None


def read_noise(section: Entry, keys: Sequence[str]) -> ImuNoise:
    """Read the terms of `ImuNoise`, which `keys` name in its order. Of several, the largest counts."""
    values = []
    for key, default in zip(keys, astuple(ImuNoise()), strict=True):
        term = section[key]
        given = term.numbers() if isinstance(term.value, list) else [term.number()] if term else []
        if min(given, default=0) < 0:
            raise term.error("a noise density cannot be negative")
        # Tools write zero for a noise that nobody gave them.
        values.append(max(given, default=0) or default)
    return ImuNoise(*values)


def _read_line_delay(camera: Entry) -> float | None:
    """Return the readout time in seconds, from Kalibr's delay between rows."""
    delay = camera["line_delay"]
    if not delay:
        return None
    size = camera["resolution"].size()
    if size is None:
        raise delay.error("a line delay needs the image's height", "Add the resolution.")
    readout = delay.number() * (size[1] - 1)
    if abs(readout) > MAX_READOUT_S:
        raise delay.error(f"this makes a readout of {readout:g} s", "Give the line delay in seconds.")
    return readout


def kalibr_chain(cameras: Sequence[Camera]) -> dict[str, Any]:
    """Return the content of a camchain.yaml, for lenses of `KALIBR_MODELS`.

    Raises ValueError for a fifth distortion term, which Kalibr does not have.
    """
    chain = {f"cam{index}": _kalibr_camera(camera) for index, camera in enumerate(cameras)}
    for name, entry in chain.items():  # Kalibr needs one, and kalibr_bagcreater gives a folder this one
        entry.setdefault("rostopic", f"/{name}/image_raw")
    for entry, before, camera in zip(list(chain.values())[1:], cameras, cameras[1:], strict=False):
        if before.is_placed and camera.is_placed:
            entry["T_cn_cnm1"] = poses.invert(camera.rig_from_camera) @ before.rig_from_camera
    return chain


def _kalibr_camera(camera: Camera) -> dict[str, Any]:
    model, distortion, count = _TO_KALIBR[camera.lens.model]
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
    """Return a monocular camera_info YAML for a lens of `ROS_MODELS`. Rectifying keeps the camera matrix."""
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
        "distortion_model": _TO_ROS[camera.lens.model],
        **{key: {"rows": len(m), "cols": m.shape[1], "data": m.ravel()} for key, m in matrices.items()},
    }
