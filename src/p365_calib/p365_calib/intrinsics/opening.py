"""Opening footage of cameras that may have no calibration at all."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from p365_calib.intrinsics.models import equidistant
from p365_calib.optics.footage import Footage
from p365_capture.recordings.recording import open_streams
from p365_core.formats.calibration import load_rig
from p365_core.formats.detections import read_detections
from p365_core.formats.text import AnyPath
from p365_core.rig import UNPLACED, Camera, Rig
from p365_core.runtime.errors import InputError
from p365_gt.reading import holds_images

Size = tuple[int, int]


def open_footage(
    path: Path, camera: Rig | AnyPath | None, use: Sequence[str], size: Size | None
) -> tuple[Footage, bool]:
    """Also returns whether its lenses are a calibration's. If not, they only hold the image size."""
    if not holds_images(path):
        return _open_table(path, camera, use, size), camera is not None
    if size:
        raise InputError.at("--image-size", "images have their own size", "Give it only with detections.")
    if camera is not None:
        return Footage.open(path, camera, use), True
    with suppress(InputError):
        return Footage.open(path, None, use), True
    streams = open_streams(path, use)
    names = [re.sub(r"\W", "_", stream.name.strip("/")) for stream in streams]
    if len(set(filter(None, names))) < len(names) or all(map(str.isdecimal, names)):
        names = [f"cam{index}" for index in range(len(streams))]
    # A camera's topic is what ties it to its stream, be that a track or a folder.
    cameras = [_blank(n, s.layout.size, s.name or None) for n, s in zip(names, streams, strict=True)]
    footage = Footage.open(path, Rig(tuple(cameras)), names)
    kept = [c if s.is_topic else replace(c, topic=None) for c, s in zip(cameras, streams, strict=True)]
    return replace(footage, rig=Rig(tuple(kept))), False


def _open_table(path: Path, camera: Rig | AnyPath | None, use: Sequence[str], size: Size | None) -> Footage:
    detections = read_detections(path)
    unknown = InputError.at(path, "detections do not say how large the image is", "Give --image-size WxH.")
    if not detections.camera_names:
        raise InputError.at(path, "this file holds no detections", "Check the path.")
    if camera is not None:
        rig = camera if isinstance(camera, Rig) else load_rig(camera, size, unplaced=True)
        rig = replace(
            rig, cameras=tuple(replace(c, lens=c.lens.resized(size)) if size else c for c in rig.cameras)
        )
    elif size:
        names = [name for name in use if name in detections.camera_names] or detections.camera_names
        rig = Rig(tuple(_blank(name, size) for name in names))
    else:
        raise unknown
    footage = Footage.of_detections(path, detections, rig, use)
    if not all(camera.lens.size for camera in footage.cameras):
        raise unknown
    if size and (detections.corners.max((0, 1)) > 1.05 * np.array(size)).any():
        cause = f"corners in {path} lie outside an image of {size[0]}x{size[1]}"
        raise InputError.at("--image-size", cause, "Give the size of the images that were searched.")
    return footage


def _blank(name: str, size: Size, topic: str | None = None) -> Camera:
    return Camera(name, equidistant(size, max(size)), UNPLACED, topic)
