"""Marker corners in raw images, found and grouped without a lens."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np

from p365_capture.recordings.recording import has_own_calibration, open_streams
from p365_capture.recordings.stream import Stream
from p365_core.geometry.arrays import Floats, Image, Ints
from p365_core.runtime.errors import InputError
from p365_core.sensors.rig import UNPLACED, Camera, Rig
from p365_core.targets.aruco import Detections, MarkerDetector
from p365_core.targets.board import BoardSet
from p365_gt.frontend.reading import holds_images
from p365_gt.observations.indexing import run_offsets
from p365_gt.observations.sightings import Sightings, concatenate
from p365_gt.pipeline.lenses.models import equidistant
from p365_gt.pipeline.lenses.settings import SETTINGS

CornerFinder = Callable[[Image], Sightings]


def unknown_rig(path: Path, camera: object, use: Sequence[str]) -> Rig | None:
    """For a video or photos without a `camera`: their one camera, whose lens only holds the image size."""
    if camera is not None or not holds_images(path) or has_own_calibration(path):
        return None
    rig = placeholder_rigs(open_streams(path, use))[0]
    if len(rig.cameras) > 1:
        cause = f"this recording has {len(rig.cameras)} cameras, and carries no calibration"
        raise InputError.at(path, cause, "Give one with --camera, or choose one camera with --use.")
    return rig


def placeholder_rigs(streams: Sequence[Stream]) -> tuple[Rig, Rig]:
    """A camera for each stream, whose lens only holds the image size: to open the recording, and to save.

    In the first, `topic` ties a camera to its stream, even to a video track or a folder. The second keeps
    only real topics.
    """
    names = [re.sub(r"\W", "_", stream.name.strip("/")) for stream in streams]
    if len(set(filter(None, names))) < len(names) or all(map(str.isdecimal, names)):
        names = [f"cam{index}" for index in range(len(streams))]
    cameras = [
        placeholder(n, s.layout.square_size, s.name or None) for n, s in zip(names, streams, strict=True)
    ]
    saved = [c if s.is_topic else replace(c, topic=None) for c, s in zip(cameras, streams, strict=True)]
    return Rig(tuple(cameras)), Rig(tuple(saved))


def placeholder(name: str, size: tuple[int, int], topic: str | None = None) -> Camera:
    """A camera whose lens only holds the image size."""
    return Camera(name, equidistant(size, max(size)), UNPLACED, topic)


def corners_of_detections(detections: Detections, camera: int, boards: BoardSet) -> Sightings:
    """One camera's rows of a detections file, as sightings without poses."""
    rows = detections.cameras == camera
    frames = np.unique(detections.stamps[rows], return_inverse=True)[1]
    return _group_markers(boards, frames, *boards.locate(detections.markers[rows]), detections.corners[rows])


def marker_finder(boards: BoardSet) -> CornerFinder:
    """A function from an image to its sightings, which have no poses."""
    styles = {(run.layout.dictionary, run.layout.border_bits, run.layout.inverted) for run in boards.runs}
    detectors = {style: MarkerDetector(*style[:2], range(5, 30, 8)) for style in sorted(styles)}

    def find(image: Image) -> Sightings:
        small, factor = downscaled(image, 2 * SETTINGS.search_width_px)
        parts = []
        for (dictionary, _, inverted), detector in detectors.items():
            ids, corners = detector.detect(~small if inverted else small)
            frames, corners = np.zeros(len(ids), int), (corners + 0.5) * factor - 0.5
            parts.append(_group_markers(boards, frames, *boards.locate(ids, dictionary), corners))
        return concatenate(parts)

    return find


def _group_markers(
    boards: BoardSet, frames: Ints, numbers: Ints, indices: Ints, corners: Floats
) -> Sightings:
    """One sighting for each board and frame, from markers with their `corners` (n, 4, 2) in pixels.

    `numbers` (n,) are the markers' boards, or -1, and `indices` (n,) their indices on those. Without a lens,
    nothing can test whether a board's markers agree, so misread ones are left to the robust loss.
    """
    order = np.lexsort((numbers, frames))
    order = order[numbers[order] >= 0]
    points = np.empty((len(order), 4, 4))
    points[..., 2:] = corners[order]
    for number in np.unique(numbers[order]):
        rows = numbers[order] == number
        points[rows, :, :2] = boards[number].layout.marker_corners[indices[order[rows]]]
    offsets = run_offsets(frames[order] * len(boards) + numbers[order])
    keys = np.column_stack([frames, np.zeros_like(frames), numbers])[order[offsets[:-1]]]
    return Sightings.unfitted(points.reshape(-1, 4), 4 * np.diff(offsets), np.diff(offsets), keys)


def downscaled(image: Image, max_side_px: int) -> tuple[Image, int]:
    """The image reduced by the least whole factor that makes it fit, and that factor."""
    factor = -(-max(image.shape) // max_side_px)
    height, width = (max(side // factor, 1) for side in image.shape)
    cropped = image[: height * factor, : width * factor]
    return cv2.resize(cropped, (width, height), interpolation=cv2.INTER_AREA), factor
