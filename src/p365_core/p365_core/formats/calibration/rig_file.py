"""The project's own rig file."""

from typing import Any

from p365_core import poses
from p365_core.formats.documents import write_document
from p365_core.formats.text import AnyPath
from p365_core.rig import Camera, Rig


def write_rig(path: AnyPath, rig: Rig) -> None:
    write_document(path, rig_as_dict(rig))


def rig_as_dict(rig: Rig) -> dict[str, Any]:
    """The rig file's content, in types that JSON takes too."""
    return {"format": 1, "cameras": [_camera_as_dict(camera) for camera in rig.cameras]}


def _camera_as_dict(camera: Camera) -> dict[str, Any]:
    lens, pose = camera.lens, camera.rig_from_camera
    # Rounding clears the 1e-17 that rebasing leaves in the first camera, and adding zero clears -0.0.
    position, orientation = (
        (part.round(14) + 0.0).tolist() for part in (pose[:3, 3], poses.quaternion_from_rotation(pose))
    )
    entry = {
        "name": camera.name,
        "model": lens.model,
        "parameters": dict(zip(lens.parameter_names, lens.parameters, strict=True)),
        "size": lens.size and list(lens.size),
        "rig_from_camera": {"position": position, "orientation": orientation},
        "topic": camera.topic,
    }
    return {key: value for key, value in entry.items() if value is not None}
