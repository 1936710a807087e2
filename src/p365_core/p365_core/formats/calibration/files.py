"""Loading a rig or an IMU from a calibration file, recognised by its content, and writing p365's rig file.

`rig_schema` validates that file. It is imported only for one, since pydantic is slow to import.
"""

import math
import os
import re
from collections.abc import Collection
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from p365_core.formats.bags.files import split_choice
from p365_core.formats.calibration import colmap, kalibr, opencv, plain, slam, stereo
from p365_core.formats.documents.io import (
    Entry,
    Size,
    parse_document,
    read_document,
    write_document,
)
from p365_core.formats.text.files import AnyPath, open_binary, read_text, reading, short_repr
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats
from p365_core.runtime.arguments import checked
from p365_core.runtime.errors import InputError
from p365_core.runtime.warnings import warn
from p365_core.sensors.imu import Imu, ImuNoise
from p365_core.sensors.lens import Lens
from p365_core.sensors.rig import Camera, Rig

MAX_IMU_SCALE_ERROR = 1e-3  # Tw and Ta count as the identity within this
MAX_BASELINE_M = 3.0  # the width of a vehicle; cameras further apart were probably measured in another unit

_ZED_SECTION = re.compile(r"^[ \t]*\[[ \t]*(LEFT|RIGHT)_CAM_", re.IGNORECASE | re.MULTILINE)
_ROS_INI_KEY = re.compile(r"^[ \t]*camera[ \t]+matrix[ \t]*([#;].*)?$", re.IGNORECASE | re.MULTILINE)
_CAMERA_FORMATS = (
    "Give a calibration from Kalibr, Basalt, ROS, OpenCV, COLMAP, ORB-SLAM, VINS, OCamCalib or a ZED, "
    "a 3x3 matrix, a p365 rig file, or the word equirect."
)
_IMU_FORMATS = "Give Kalibr's imu.yaml or camchain-imucam.yaml, EuRoC's imu0/sensor.yaml, or a p365 rig file."


@checked
def load_rig(source: AnyPath, image_size: Size | None = None, unplaced: bool = False) -> Rig:
    """Load the cameras of a calibration file or folder, or of the word `equirect`. `FILE:NAME` is one alone.

    `image_size` only chooses among the resolutions of a ZED's file; no lens is rescaled.
    With `unplaced`, the calibration need not say where its cameras are.
    """
    if os.fspath(source).lower() == "equirect":
        return Rig.single(Lens("equirect"))
    path, name = split_choice(source)
    loaded = _read_calibration(path, image_size, unplaced or bool(name))
    rig = Rig.single(loaded) if isinstance(loaded, Lens) else loaded
    if name:
        rig = _one_camera(rig, name, path)
    for camera in rig.cameras:
        _check_camera(camera, path, unplaced)
    return rig


def _one_camera(rig: Rig, name: str, path: Path) -> Rig:
    if name not in rig.names:
        cause = f"this calibration has no camera {short_repr(name)}"
        raise InputError.at(path, cause, f"Choose from {', '.join(rig.names)}.")
    camera = rig.cameras[rig.names.index(name)]
    return Rig((camera,), rig.imu if camera.is_placed else None)


def _check_camera(camera: Camera, path: Path, unplaced: bool) -> None:
    """Check what any format can get wrong: the units of the lens and of the camera's position."""
    entry = Entry(None, path, camera.name)
    with entry.reporting_errors():
        opencv.check_pixel_units(camera.lens)
    if not (camera.is_placed or unplaced):
        fix = f"Measure that with p365 calibrate rig, or choose one camera, as in {path}:{camera.name}."
        raise entry.error("nothing says where this camera is on the rig", fix)
    if (distance := math.hypot(*camera.rig_from_camera[:3, 3])) > MAX_BASELINE_M:
        message = f"{path}: {camera.name} is {distance:.4g} m from the first camera."
        warn("implausible_baseline", f"{message} If that is millimetres or centimetres, give it in metres.")


def placed_rig(rig: Rig, in_use: Collection[str], source: AnyPath) -> Rig:
    """Return what a rig loaded with `unplaced` knows of the cameras `in_use` and those placed beside them.

    One camera needs no pose, and is then a rig of its own. Raises InputError if one of several has none.
    """
    unplaced = [camera for camera in rig.cameras if camera.name in in_use and not camera.is_placed]
    if not unplaced:
        return replace(rig, cameras=tuple(camera for camera in rig.cameras if camera.is_placed))
    if len(in_use) > 1:
        cause = f"nothing says where camera {short_repr(unplaced[0].name)} is on the rig"
        fix = "Measure that with p365 calibrate rig, or choose one camera with --use."
        raise InputError.at(source, cause, fix)
    return Rig((unplaced[0],))


def _read_calibration(path: Path, image_size: Size | None, unplaced: bool) -> Rig | Lens:
    if os.path.isdir(path):  # noqa: PTH112 (Path.is_dir raises for a path that may not be read)
        with reading(path):
            return _read_folder(path)
    if path.name == "cameras.bin":
        return colmap.read_binary_cameras(path)
    with open_binary(path) as file:
        magic = file.read(6)
    if magic == b"\x93NUMPY":
        return plain.read_npy(path)
    if magic == b"MATLAB" and path.suffix.lower() == ".mat":
        return plain.read_penn_rig(path)
    text = read_text(path)
    if _ZED_SECTION.search(text):
        return slam.read_zed(text, path, image_size)
    if _ROS_INI_KEY.search(text):
        return plain.read_ros_ini(text, path)
    if colmap.CAMERA_LINE.search(text):
        return colmap.read_text_cameras(text, path)
    if rows := plain.number_rows(text, path, titled=True):
        is_penn = len(rows) >= 3 and len(rows[0].value) == len(rows[-1].value) == 8
        return plain.read_penn_rig(path, rows) if is_penn else plain.lens_from_rows(rows, path)
    return _read_document(Entry(parse_document(text, path), path), unplaced)


def _read_folder(folder: Path) -> Rig | Lens:
    if sensors := kalibr.sensor_files(folder):
        return kalibr.read_sensor_folder(sensors)
    for name in colmap.IN_FOLDER:
        if (folder / name).is_file():
            return _read_calibration(folder / name, None, unplaced=True)
    return plain.read_princeton_folder(folder)


def _read_document(document: Entry, unplaced: bool) -> Rig | Lens:
    keys = set(document.names)
    if rig := stereo.read_cameras(document):
        return rig
    if "cameras" in keys:
        from p365_core.formats.calibration.rig_schema import rig_from_dict

        return rig_from_dict(document.value, document.path, unplaced)
    if "value0" in keys:
        return slam.read_basalt(document["value0"])
    if kalibr.camera_names(document):
        return kalibr.read_chain(document)
    if {"camera_model", "intrinsics"} <= keys:
        return kalibr.read_sensor(document)
    nested = {f"Camera.{name}" for name in document["Camera"].names} if keys else set()
    if (keys | nested) & {"Camera.fx", "Camera1.fx", "Camera.model", "LEFT.K"}:
        return slam.read_orb_slam(document)
    if "model_type" in keys:
        return slam.read_vins_camera(document)
    if "cam0_calib" in keys:
        return slam.read_vins_settings(document)
    if opencv.holds_matrix(document):
        return opencv.read_matrix_document(document)
    raise document.error(_describe_other_file(document), _CAMERA_FORMATS)


def _describe_other_file(document: Entry) -> str:
    keys = set(document.names)
    if keys & {"imu0", "gyroscope_noise_density"}:
        return "this file describes an IMU, and holds no camera"
    if "rosbag2_bagfile_information" in keys:
        return "this is a bag's metadata, and holds no camera"
    if keys & {"boards", "grid", "charuco", "tagCols"}:
        return "this file describes boards, and holds no camera"
    return "this file holds no camera calibration that p365 knows"


def load_imu_calibration(path: AnyPath, rig: Rig | None = None) -> Imu:
    """Load an IMU's noise, mounting and clock offset from Kalibr's, EuRoC's or a rig's calibration.

    With `rig`, `rig_from_imu` is relative to that rig's first camera, and not to the file's.
    """
    document = Entry(read_document(path), path)
    keys = set(document.names)
    if "imu0" in keys or keys & set(kalibr.NOISE_KEYS):
        entry = document["imu0"] if "imu0" in keys else document
        if "imu1" in keys:
            warn("several_imus", f"{path} describes several IMUs, and imu0 is used.")
        imu = _imu_of_calibration(document, rig) if "cam0" in keys else Imu(_rig_from_imu_by_body(entry, rig))
        return replace(imu, noise=_read_imu_noise(entry), topic=entry["rostopic"].text() or imu.topic)
    if not keys & {"cameras", "cam0", "value0", "T_BS"}:
        raise document.error("this file describes no IMU", _IMU_FORMATS)
    return _imu_of_calibration(document, rig)


def _imu_of_calibration(document: Entry, rig: Rig | None) -> Imu:
    file_rig = load_rig(document.path)
    if file_rig.imu is None:
        if "imu0" in document.names:
            return Imu()
        raise document.error("this calibration has cameras, and no IMU", _IMU_FORMATS)
    if rig is None or file_rig.imu.rig_from_imu is None or rig.names[0] not in file_rig.names:
        return file_rig.imu
    first = file_rig.cameras[file_rig.names.index(rig.names[0])]
    return replace(file_rig.imu, rig_from_imu=poses.invert(first.rig_from_camera) @ file_rig.imu.rig_from_imu)


def _read_imu_noise(entry: Entry) -> ImuNoise:
    for key in kalibr.NOISE_KEYS:
        entry[key].required()
    for key in ("Tw", "Ta"):
        if entry[key] and np.abs(entry[key].matrix(3, 3) - np.eye(3)).max() > MAX_IMU_SCALE_ERROR:
            message = f"{entry.path}: {key} is not applied. Correct the samples' scale and axes first."
            warn("imu_intrinsics_ignored", message)
    if entry["gyroscopes"] or entry["accelerometers"]:
        message = f"{entry.path}: the IMU's scales and axes are not applied. Correct the samples first."
        warn("imu_intrinsics_ignored", message)
    return kalibr.read_noise(entry, kalibr.NOISE_KEYS)


def _rig_from_imu_by_body(entry: Entry, rig: Rig | None) -> Floats | None:
    """Place the IMU by EuRoC's T_BS, `body_from_imu`. The cameras' own files take the body for the IMU."""
    if not entry["T_BS"] or np.allclose(body_from_imu := entry["T_BS"].rigid(), np.eye(4), atol=1e-6):
        return None
    if rig is None or rig.imu is None or rig.imu.rig_from_imu is None:
        message = f"{entry.path}: T_BS is not used, as no camera's calibration places the body frame."
        warn("imu_body_frame", message)
        return None
    message = f"{entry.path}: T_BS is taken from the body frame that the camera's calibration names."
    warn("imu_body_frame", message)
    return np.asarray(rig.imu.rig_from_imu @ body_from_imu)


def write_rig(path: AnyPath, rig: Rig) -> None:
    """Write a rig file, as JSON if the name ends in .json and otherwise as YAML."""
    write_document(path, rig_as_dict(rig))


def rig_as_dict(rig: Rig) -> dict[str, Any]:
    """Return the rig file's content, in types that JSON takes too."""
    cameras = [_camera_as_dict(camera) for camera in rig.cameras]
    return _without_none(format=1, cameras=cameras, imu=rig.imu and _imu_as_dict(rig.imu))


def pose_as_dict(pose: Floats) -> dict[str, list[float]]:
    """Return a transform (4, 4) as a position in metres and an orientation x y z w."""
    # Rounding clears the 1e-17 that rebasing leaves in the first camera, and adding zero clears -0.0.
    return {key: (np.round(part, 14) + 0.0).tolist() for key, part in poses.to_fields(pose).items()}


def _camera_as_dict(camera: Camera) -> dict[str, Any]:
    lens = camera.lens
    return _without_none(
        name=camera.name,
        model=lens.model,
        parameters=dict(zip(lens.parameter_names, lens.parameters, strict=True)),
        size=lens.size and list(lens.size),
        rig_from_camera=pose_as_dict(camera.rig_from_camera) if camera.is_placed else None,
        topic=camera.topic,
        readout=None if camera.readout is None else float(camera.readout),
        readout_sigma=None if camera.readout_sigma is None else float(camera.readout_sigma),
        lens_covariance=_rows(camera.lens_covariance),
        pose_covariance=_rows(camera.pose_covariance if camera.is_placed else None),
    )


def _rows(covariance: Floats | None) -> list[list[float]] | None:
    return None if covariance is None or not covariance.size else ((covariance + covariance.T) / 2).tolist()


def _imu_as_dict(imu: Imu) -> dict[str, Any]:
    noise = {name: float(value) for name, value in asdict(imu.noise).items()}
    return _without_none(
        rig_from_imu=None if imu.rig_from_imu is None else pose_as_dict(imu.rig_from_imu),
        offset=None if imu.offset is None else float(imu.offset),
        noise=None if imu.noise == ImuNoise() else noise,
        topic=imu.topic,
    )


def _without_none(**entries: Any) -> dict[str, Any]:
    return {key: value for key, value in entries.items() if value is not None}
