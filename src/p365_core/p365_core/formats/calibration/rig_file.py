"""Writing p365's own rig file, which `rig_schema` reads."""

from dataclasses import asdict
from typing import Any

from p365_core.formats.documents.io import write_document
from p365_core.formats.text.files import AnyPath
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats
from p365_core.sensors.imu import Imu, ImuNoise
from p365_core.sensors.rig import Camera, Rig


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
    position, orientation = (
        (part.round(14) + 0.0).tolist() for part in (pose[:3, 3], poses.quaternion_from_rotation(pose))
    )
    return {"position": position, "orientation": orientation}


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
    )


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
