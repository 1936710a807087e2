"""The inputs of a lens calibration: footage that may have no calibration, and corners found without one."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import cv2
import numpy as np

from p365_calib.footage import Footage, frames_with_progress
from p365_calib.intrinsics import SETTINGS
from p365_capture.recordings.recording import open_streams
from p365_core.formats.calibration import load_rig
from p365_core.formats.detections import read_detections
from p365_core.formats.text.files import AnyPath
from p365_core.geometry.arrays import Image
from p365_core.runtime.errors import InputError
from p365_core.sensors.rig import Rig
from p365_core.targets.aruco import Detections
from p365_core.targets.board import BoardRun, BoardSet, Layout
from p365_gt.frontend.reading import holds_images
from p365_gt.observations.sightings import Sightings, concatenate
from p365_gt.pipeline.lenses.corners import (
    CornerFinder,
    corners_of_detections,
    downscaled,
    marker_finder,
    placeholder,
    placeholder_rigs,
)
from p365_gt.pipeline.lenses.settings import SETTINGS as LENSES

ImageSize = tuple[int, int]  # width and height
Chessboard = tuple[int, int]  # inner corners across and down

_THUMBNAIL_WIDTH_PX = 96
_CHESSBOARD_WIDTH_M = 0.3  # a lens does not depend on the board's size, so any plausible one serves
# A sheet of that size, whose warp and aspect can be solved. Nothing looks for its marker.
CHESSBOARD_SHEET = BoardSet([BoardRun(Layout("marker", "DICT_4X4_50", _CHESSBOARD_WIDTH_M))])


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
    to_open, to_save = placeholder_rigs(open_streams(path, use))
    return replace(Footage.open(path, to_open, to_open.names), rig=to_save), False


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
        rig = Rig(tuple(placeholder(name, size) for name in names))
    else:
        raise no_size
    footage = Footage.from_detections(path, detections, rig, use)
    if not all(camera.lens.size for camera in footage.cameras):
        raise no_size
    if size and (detections.corners.max((0, 1)) > SETTINGS.max_corner_reach * np.array(size)).any():
        cause = f"corners in {path} lie outside an image of {size[0]}x{size[1]}"
        raise InputError.at("--image-size", cause, "Give the size of the images that were searched.")
    return footage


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
        return [Corners(corners_of_detections(source, index, target)) for index in range(camera_count)]
    if isinstance(target, BoardSet):
        find, wanted = marker_finder(target), LENSES.marker_images
    else:
        find, wanted = _chessboard_finder(target), SETTINGS.chessboard_images
    stride = max((source.length or LENSES.assumed_frames) // wanted, 1)
    sightings: list[list[Sightings]] = [[] for _ in range(camera_count)]
    brightness: dict[int, Image] = {}
    image_counts = np.zeros(camera_count, int)
    for number, frame in enumerate(frames_with_progress(source, "Searching")):
        for index, image in frame.images.items():
            if image_counts[index] % stride == 0:
                found = find(image)
                sightings[index].append(replace(found, frames=found.frames + number))
                thumbnail = downscaled(image, _THUMBNAIL_WIDTH_PX)[0]
                brightness[index] = np.maximum(brightness.get(index, thumbnail), thumbnail)
            image_counts[index] += 1
    return [Corners(concatenate(sightings[index]), brightness.get(index)) for index in range(camera_count)]


def _chessboard_finder(pattern: Chessboard) -> CornerFinder:
    on_board = np.mgrid[: pattern[0], : pattern[1]].T.reshape(-1, 2) * _CHESSBOARD_WIDTH_M / max(pattern)

    def find(image: Image) -> Sightings:
        small, factor = downscaled(image, LENSES.search_width_px)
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
