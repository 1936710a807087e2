"""The inputs of a lens calibration: footage that may have no calibration, and corners found without one."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import cv2
import numpy as np

from p365_calib.footage import Footage, frames_with_progress
from p365_calib.intrinsics import SETTINGS
from p365_calib.intrinsics.lens_models import equidistant
from p365_capture.recordings.recording import open_streams
from p365_core.formats.calibration import load_rig
from p365_core.formats.detections import read_detections
from p365_core.formats.text.files import AnyPath
from p365_core.geometry.arrays import Floats, Image, Ints
from p365_core.runtime.errors import InputError
from p365_core.sensors.rig import UNPLACED, Camera, Rig
from p365_core.targets.aruco import Detections, MarkerDetector
from p365_core.targets.board import BoardSet
from p365_gt.frontend.reading import holds_images
from p365_gt.observations.indexing import run_offsets
from p365_gt.observations.sightings import Sightings, concatenate

ImageSize = tuple[int, int]  # width and height
Chessboard = tuple[int, int]  # inner corners across and down
CornerFinder = Callable[[Image], Sightings]

_THUMBNAIL_WIDTH_PX = 96
_ASSUMED_FRAMES = 900  # where a recording does not state its length
_CHESSBOARD_WIDTH_M = 0.3  # a lens does not depend on the board's size, so any plausible one serves


@dataclass(frozen=True, eq=False)
class Corners:
    """One camera's corner sightings, whose poses are not solved yet.

    `max_brightness` is a thumbnail of each pixel's highest grey level, which shows a fisheye's image circle.
    It is None for a detections file.
    """

    sightings: Sightings
    max_brightness: Image | None = None


def open_footage(
    path: Path, camera: Rig | AnyPath | None, use: Sequence[str], size: ImageSize | None
) -> tuple[Footage, bool]:
    """The footage, and whether it has a calibration. If not, its lenses only hold the image size."""
    if not holds_images(path):
        return _open_detections(path, camera, use, size), camera is not None
    if size:
        raise InputError.at("--image-size", "images have their own size", "Give it only with detections.")
    if camera is not None:
        return Footage.open(path, camera, use), True
    with suppress(InputError):  # the recording may carry a calibration
        return Footage.open(path, None, use), True
    streams = open_streams(path, use)
    names = [re.sub(r"\W", "_", stream.name.strip("/")) for stream in streams]
    if len(set(filter(None, names))) < len(names) or all(map(str.isdecimal, names)):
        names = [f"cam{index}" for index in range(len(streams))]
    # `topic` ties a camera to its stream, even to a video track or a folder. Only real topics are saved.
    cameras = [_placeholder(n, s.layout.size, s.name or None) for n, s in zip(names, streams, strict=True)]
    footage = Footage.open(path, Rig(tuple(cameras)), names)
    saved = [c if s.is_topic else replace(c, topic=None) for c, s in zip(cameras, streams, strict=True)]
    return replace(footage, rig=Rig(tuple(saved))), False


def _open_detections(
    path: Path, camera: Rig | AnyPath | None, use: Sequence[str], size: ImageSize | None
) -> Footage:
    detections = read_detections(path)
    no_size = InputError.at(path, "detections do not say how large the image is", "Give --image-size WxH.")
    if not detections.camera_names:
        raise InputError.at(path, "this file holds no detections", "Check the path.")
    if camera is not None:
        rig = camera if isinstance(camera, Rig) else load_rig(camera, size, unplaced=True)
        if size:
            rig = replace(rig, cameras=tuple(c.resized(size) for c in rig.cameras))
    elif size:
        names = [name for name in use if name in detections.camera_names] or detections.camera_names
        rig = Rig(tuple(_placeholder(name, size) for name in names))
    else:
        raise no_size
    footage = Footage.from_detections(path, detections, rig, use)
    if not all(camera.lens.size for camera in footage.cameras):
        raise no_size
    if size and (detections.corners.max((0, 1)) > SETTINGS.max_corner_reach * np.array(size)).any():
        cause = f"corners in {path} lie outside an image of {size[0]}x{size[1]}"
        raise InputError.at("--image-size", cause, "Give the size of the images that were searched.")
    return footage


def _placeholder(name: str, size: ImageSize, topic: str | None = None) -> Camera:
    return Camera(name, equidistant(size, max(size)), UNPLACED, topic)


def parse_chessboard(text: str) -> Chessboard:
    """The counts of inner corners in a text such as 9x6."""
    match = re.fullmatch(r"\s*([0-9]{1,2})\s*[x\u00d7]\s*([0-9]{1,2})\s*", text.lower())
    if not match or min(int(match[1]), int(match[2])) < 3:
        fix = "Count the inner corners across and down, at least 3 each way: 9x6 for 10 by 7 squares."
        raise InputError.at("--chessboard", f"{text!r} is not a chessboard's size", fix)
    return int(match[1]), int(match[2])


def find_corners(footage: Footage, target: BoardSet | Chessboard) -> list[Corners]:
    """Detect the target's corners for each camera, in an even subsample of its raw images."""
    source, camera_count = footage.source, len(footage.cameras)
    if isinstance(source, Detections):
        assert isinstance(target, BoardSet)
        return [Corners(_from_detections(source, index, target)) for index in range(camera_count)]
    if isinstance(target, BoardSet):
        find, wanted = _marker_finder(target), SETTINGS.marker_images
    else:
        find, wanted = _chessboard_finder(target), SETTINGS.chessboard_images
    stride = max((source.length or _ASSUMED_FRAMES) // wanted, 1)
    sightings: list[list[Sightings]] = [[] for _ in range(camera_count)]
    brightness: dict[int, Image] = {}
    image_counts = np.zeros(camera_count, int)
    for number, frame in enumerate(frames_with_progress(source, "Searching")):
        for index, image in frame.images.items():
            if image_counts[index] % stride == 0:
                found = find(image)
                sightings[index].append(replace(found, frames=found.frames + number))
                thumbnail = _downscaled(image, _THUMBNAIL_WIDTH_PX)[0]
                brightness[index] = np.maximum(brightness.get(index, thumbnail), thumbnail)
            image_counts[index] += 1
    return [Corners(concatenate(sightings[index]), brightness.get(index)) for index in range(camera_count)]


def _from_detections(detections: Detections, camera: int, boards: BoardSet) -> Sightings:
    rows = detections.cameras == camera
    frames = np.unique(detections.stamps[rows], return_inverse=True)[1]
    return _group_markers(boards, frames, *boards.locate(detections.markers[rows]), detections.corners[rows])


def _marker_finder(boards: BoardSet) -> CornerFinder:
    styles = {(run.layout.dictionary, run.layout.border_bits, run.layout.inverted) for run in boards.runs}
    detectors = {style: MarkerDetector(*style[:2], range(5, 30, 8)) for style in sorted(styles)}

    def find(image: Image) -> Sightings:
        small, factor = _downscaled(image, 2 * SETTINGS.search_width_px)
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


def _chessboard_finder(pattern: Chessboard) -> CornerFinder:
    on_board = np.mgrid[: pattern[0], : pattern[1]].T.reshape(-1, 2) * _CHESSBOARD_WIDTH_M / max(pattern)

    def find(image: Image) -> Sightings:
        small, factor = _downscaled(image, SETTINGS.search_width_px)
        flags = cv2.CALIB_CB_ADAPTIVE_THRESH | cv2.CALIB_CB_FAST_CHECK
        is_found, coarse = cv2.findChessboardCorners(small, pattern, flags=flags)
        if not is_found:
            return Sightings.empty()
        grid = ((coarse + 0.5) * factor - 0.5).astype(np.float32).reshape(pattern[1], pattern[0], 2)
        # The refinement's window must not reach the neighbouring corners.
        spacing = min(np.linalg.norm(np.diff(grid, axis=axis), axis=2).min() for axis in (0, 1))
        half_window = (int(np.clip(0.4 * spacing, 2, 15)),) * 2
        stop = (cv2.TERM_CRITERIA_EPS | cv2.TERM_CRITERIA_COUNT, 30, 0.002)
        corners = cv2.cornerSubPix(image, grid.reshape(-1, 1, 2), half_window, (-1, -1), stop).reshape(-1, 2)
        count = np.array([len(corners)])
        return Sightings.unfitted(np.hstack([on_board, corners]), count, count, np.zeros((1, 3), int))

    return find


def _downscaled(image: Image, max_side_px: int) -> tuple[Image, int]:
    """The image reduced by the least whole factor that makes it fit, and that factor."""
    factor = -(-max(image.shape) // max_side_px)
    height, width = (max(side // factor, 1) for side in image.shape)
    cropped = image[: height * factor, : width * factor]
    return cv2.resize(cropped, (width, height), interpolation=cv2.INTER_AREA), factor
