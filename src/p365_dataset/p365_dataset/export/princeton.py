"""A Princeton365 sequence folder."""

import io
import logging
from contextlib import ExitStack
from pathlib import Path

import h5py
import numpy as np

from p365_capture.views.video_writer import VideoWriter
from p365_core.formats.documents.io import write_document
from p365_core.formats.numpy_files import write_npy
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats, Ints
from p365_core.geometry.stamps import SECOND, format_seconds
from p365_core.geometry.trajectory import median_step
from p365_core.runtime.errors import InputError
from p365_dataset.export.footage import Footage
from p365_dataset.export.request import Request
from p365_dataset.export.shots import Shot
from p365_dataset.export.source import Source
from p365_dataset.export.text import write_numbered
from p365_eval.association.coverage import row_stamps
from p365_eval.inputs.depth import load_depth

log = logging.getLogger(__name__)

_TERMS = 8


def export_sequence(source: Source, request: Request, folder: Path) -> int:
    """The sequence is named after its folder."""
    name = request.output.resolve().name
    if name.startswith("."):
        raise InputError.at(request.output, "a sequence cannot have a hidden name", "Choose another.")
    depths = None if request.depth is None else load_depth(request.depth, request.depth_unit, source.rig)
    footage = Footage(source, request)
    if footage.recording is None:
        source.warn_if_renumbered()
    shots = _shots(footage, request)
    videos = [folder / f"{name}.mp4", folder / f"{name}.gt_view.mp4"][: len(shots)]
    stamps, world_from_rig = _write_videos(footage, shots, videos, _rate(source))
    user, gt = shots[0], shots[-1]
    write_numbered(folder / f"{name}.gt_trajectory.txt", world_from_rig @ gt.rig_from_camera)
    write_npy(
        folder / f"{name}.relative_transform.npy", poses.invert(gt.rig_from_camera) @ user.rig_from_camera
    )
    for role, shot in (("user", user), ("gt", gt)):
        fx, fy, cx, cy, *terms = shot.lens.parameters
        write_npy(folder / f"{name}.{role}_camera_mtx.npy", np.array([[fx, 0, cx], [0, fy, cy], [0, 0, 1]]))
        write_npy(folder / f"{name}.{role}_camera_dist.npy", [terms])
    if depths is not None:
        write_depths(folder / f"{name}.depth_frame_0.h5", depths)
    width, height = user.lens.known_size
    about = {"format": 1, "experiment_id": name, "width": width, "height": height}
    write_document(folder / f"{name}.json", about | {"stamps": [*map(format_seconds, stamps)]})
    return int(np.isfinite(world_from_rig[:, 0, 0]).sum())


def write_depths(path: Path, depths: Floats) -> None:
    """Through memory, since h5py prints tracebacks of its own when the disk is full."""
    with h5py.File(buffer := io.BytesIO(), "w") as file:
        file.create_dataset("data", data=depths.reshape(1, 1, -1), dtype="f4").attrs["unit"] = "m"
    path.write_bytes(buffer.getvalue())


def _shots(footage: Footage, request: Request) -> list[Shot]:
    """The user's camera, and the ground truth's if that is another."""
    if not request.view and not request.use:
        is_sphere = footage.cameras[0].lens.model == "equirect"
        return footage.shots(_TERMS, ("user", "down")) if is_sphere else footage.shots(_TERMS)[:1]
    shots = footage.shots(_TERMS)
    if len(shots) > 2:
        cause = f"a sequence has the user's camera and the ground truth's, and these are {len(shots)}"
        raise InputError.at("--view or --use", cause, "Give at most two views, or two pinhole cameras.")
    return shots


def _rate(source: Source) -> float:
    """For the videos' headers: each frame keeps its own time."""
    return float(np.clip(SECOND / (median_step(row_stamps(source.track)) or SECOND), 1, 1000))


def _write_videos(footage: Footage, shots: list[Shot], paths: list[Path], fps: float) -> tuple[Ints, Floats]:
    """Returns each frame's stamp and pose, NaN where it has none."""
    stamps, found, incomplete = [], [], 0
    with ExitStack() as stack:
        pairs = zip(paths, shots, strict=True) if footage.recording else ()
        videos = [stack.enter_context(VideoWriter(path, shot.lens.known_size, fps)) for path, shot in pairs]
        for moment in footage.moments():
            if moment.images is not None:
                images = [image for shot in shots if (image := shot.image(moment.images)) is not None]
                if len(images) < len(shots):
                    incomplete += 1
                    continue
                for video, image in zip(videos, images, strict=True):
                    video.write(image, moment.stamp)
            stamps.append(moment.stamp)
            found.append(np.full((4, 4), np.nan) if moment.world_from_rig is None else moment.world_from_rig)
    if not stamps:
        raise InputError.at("--view or --use", "no frame has the images of both", "Choose one camera.")
    if incomplete:
        log.warning(
            "%d frames lack a camera and are left out; the others are numbered without gaps.", incomplete
        )
    return np.array(stamps), np.array(found)
