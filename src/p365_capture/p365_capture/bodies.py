"""Which camera of a calibration a trajectory belongs to."""

import logging
import re
from pathlib import Path

from p365_capture.names import RIG_FRAME, camera_frame
from p365_core.formats.calibration import load_rig
from p365_core.formats.trajectories import Track
from p365_core.sensors.rig import Camera, Rig

log = logging.getLogger(__name__)


def camera_of(track: Track, rig: Rig) -> Camera | None:
    """That which a result or a file under its sensors/ names. None for one that names none of this rig's."""
    if (name := solved_camera(track)) is not None:
        found = next((camera for camera in rig.cameras if camera.name == name), None)
    elif (name := track.body_frame) in (None, RIG_FRAME):
        return None
    else:
        found = next((camera for camera in rig.cameras if name in _frames(camera)), None)
    if found is None:
        log.warning(
            f"{track.source} holds the poses of {name}, which the calibration does not have. They are taken "
            f"as those of {rig.names[0]}."
        )
    return found


def solved_camera(track: Track) -> str | None:
    """A result's poses are those of the first camera that filmed it, whatever its calibration began with."""
    path = Path(track.source)
    file = (path.parent if path.name == "trajectory.txt" else path) / "rig.yaml"
    is_result = track.kind == "gt" or (track.kind != "bag" and track.body_frame == RIG_FRAME)
    return load_rig(file).names[0] if is_result and file.is_file() else None


def _frames(camera: Camera) -> tuple[str, str]:
    return camera_frame(camera.name), "p365_" + re.sub(r"\W+", "_", camera.name).strip("_")
