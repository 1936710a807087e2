"""Finding the recording and the cameras that belong to a trajectory."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from p365_capture.recordings.recording import Recording, open_recording
from p365_capture.rig.names import camera_of
from p365_core.formats.calibration import load_rig
from p365_core.formats.trajectories import Track
from p365_core.geometry import poses
from p365_core.runtime.errors import InputError
from p365_core.sensors.rig import Camera, Rig
from p365_dataset.export.request import Request
from p365_dataset.export.source import Source
from p365_gt.frontend.reading import holds_images

log = logging.getLogger(__name__)


def open_images(source: Source, request: Request, colour: bool) -> Recording | None:
    named = source.settings.get("recording")
    if request.images is False:
        if request.recording is not None:
            raise InputError.at("--recording", "it is read only for its images", "Leave out --no-images.")
        return None
    path = request.recording or source.input("recording")
    if request.recording is None and isinstance(named, str) and not holds_images(path or Path(named)):
        if not request.images:
            log.warning(
                "%s was not solved from images, so none are written. Give --recording.", source.folder
            )
            return None
        path = None
    if path is None:
        cause = f"its images cannot be found in {named}" if named else "a trajectory holds no images"
        raise InputError.at(request.source, cause, "Give --recording, or --no-images.")
    if source.folder is None:
        return open_recording(path, request.camera, request.use, colour)
    if named and holds_images(Path(named)) and Path(named).name != path.name:
        log.warning(
            "%s was solved from %s. Its poses are right only if %s has the same frames.",
            source.folder,
            named,
            path,
        )
    return open_recording(path, _first_calibration(source, request), source.settings.get("use") or (), colour)


def _first_calibration(source: Source, request: Request) -> Rig | Path | str | None:
    """The one that the result started from, since it told which image is which camera's."""
    named = source.settings.get("camera")
    if request.camera is not None or named in (None, "equirect"):
        return request.camera or named
    if (file := source.input("camera")) is None and source.settings.get("use"):
        raise InputError.at(request.source, f"its calibration, {named}, cannot be found", "Give --camera.")
    return file or source.rig


def placed_cameras(source: Source, request: Request, recording: Recording | None) -> list[Camera]:
    """A result's own lenses count, since they may have been refined."""
    if (solved := source.rig) is None:
        if recording is None and request.camera is None:
            raise InputError.at(request.source, "a trajectory carries no calibration", "Give --camera.")
        whole = recording.whole_rig if recording else load_rig(str(request.camera))
        cameras = _round_trajectory(source.track, whole, (recording.rig if recording else whole).names)
    elif recording is None:
        cameras = list(solved.cameras)
    elif recording.rig.names != solved.names:
        cause = (
            f"its cameras are {', '.join(recording.rig.names)}, and the result's {', '.join(solved.names)}"
        )
        raise InputError.at(
            recording.path, cause, "Give --recording and --camera as they were for the result."
        )
    else:
        pairs = zip(solved.cameras, recording.rig.cameras, strict=True)
        cameras = [replace(ours, lens=ours.lens.resized(theirs.lens.known_size)) for ours, theirs in pairs]
    if unsized := [camera.name for camera in cameras if camera.lens.size is None]:
        cause = f"the calibration of {unsized[0]} states no image size"
        raise InputError.at(request.source, cause, "Export it with the images of its --recording.")
    return cameras


def _round_trajectory(track: Track, whole: Rig, names: Sequence[str]) -> list[Camera]:
    """A trajectory is that of the camera that it names, or else the first, whichever cameras are exported."""
    own = camera_of(track, whole)
    if own is None and names[0] != whole.names[0]:
        log.warning(
            f"The trajectory is taken as that of {whole.names[0]}, the calibration's first camera. If it is "
            f"that of {names[0]}, give a calibration that starts with it."
        )
    body_from_rig = poses.invert((own or whole.cameras[0]).rig_from_camera)
    chosen = (whole.cameras[whole.names.index(name)] for name in names)
    return [replace(camera, rig_from_camera=body_from_rig @ camera.rig_from_camera) for camera in chosen]
