"""Opening footage of cameras that may have no calibration at all.

MERGED: Corners that are found with no lens at all: markers in the raw image, or a chessboard.
"""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import cv2
import numpy as np

from p365_calib.footage import Footage, frames_with_progress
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
from p365_gt.observations.pose_hypotheses import run_offsets
from p365_gt.observations.sightings import Sightings, concatenate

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


Finder = Callable[[Image], Sightings]

_SEARCH_WIDTH = 1400  # px: a larger image is reduced for the search
_BRIGHTEST_WIDTH = 96
_ASSUMED_LENGTH = 900  # frames, where a recording does not say


@dataclass(frozen=True, eq=False)
class Corners:
    """One camera's. `brightest` is a small image of each part's highest level, if there are images."""

    sightings: Sightings
    brightest: Image | None = None


def find_corners(footage: Footage, target: BoardSet | tuple[int, int]) -> list[Corners]:
    """For each camera, from an even sample of its images."""
    source, count = footage.source, len(footage.cameras)
    if isinstance(source, Detections):
        assert isinstance(target, BoardSet)
        return [Corners(_listed(source, index, target)) for index in range(count)]
    # Markers only give the tracker its first lens. A chessboard's corners are all that there will be.
    find, wanted = (
        (_marker_finder(target), 24) if isinstance(target, BoardSet) else (_chess_finder(target), 80)
    )
    every = max((source.length or _ASSUMED_LENGTH) // wanted, 1)
    found: list[list[Sightings]] = [[] for _ in range(count)]
    brightest: dict[int, Image] = {}
    offered = np.zeros(count, int)
    for number, frame in enumerate(frames_with_progress(source, "Searching")):
        for index, image in frame.images.items():
            if offered[index] % every == 0:
                part = find(image)
                found[index].append(replace(part, frames=part.frames + number))
                small = _reduced(image, _BRIGHTEST_WIDTH)[0]
                brightest[index] = np.maximum(brightest.get(index, small), small)
            offered[index] += 1
    return [Corners(concatenate(found[index]), brightest.get(index)) for index in range(count)]


def parse_chessboard(text: str) -> tuple[int, int]:
    found = re.fullmatch(r"\s*([0-9]{1,2})\s*[x\u00d7]\s*([0-9]{1,2})\s*", text.lower())
    if not found or min(int(found[1]), int(found[2])) < 3:
        fix = "Count the inner corners across and down, at least 3 each way: 9x6 for 10 by 7 squares."
        raise InputError.at("--chessboard", f"{text!r} is not a chessboard's size", fix)
    return int(found[1]), int(found[2])


def _listed(detections: Detections, camera: int, boards: BoardSet) -> Sightings:
    own = detections.cameras == camera
    frames = np.unique(detections.stamps[own], return_inverse=True)[1]
    return _grouped(boards, frames, *boards.locate(detections.markers[own]), detections.corners[own])


def _marker_finder(boards: BoardSet) -> Finder:
    styles = {(run.layout.dictionary, run.layout.border_bits, run.layout.inverted) for run in boards.runs}
    detectors = {style: MarkerDetector(*style[:2], range(5, 30, 8)) for style in sorted(styles)}

    def find(image: Image) -> Sightings:
        small, factor = _reduced(image, 2 * _SEARCH_WIDTH)
        parts = []
        for (dictionary, _, inverted), detector in detectors.items():
            ids, corners = detector.detect(~small if inverted else small)
            located = boards.locate(ids, dictionary)
            parts.append(_grouped(boards, np.zeros(len(ids), int), *located, (corners + 0.5) * factor - 0.5))
        return concatenate(parts)

    return find


def _grouped(boards: BoardSet, frames: Ints, numbers: Ints, indices: Ints, corners: Floats) -> Sightings:
    """With no lens, nothing can check that a board's markers agree. The fit's loss bears the misread ones."""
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


def _chess_finder(pattern: tuple[int, int]) -> Finder:
    """The squares' size does not matter to a lens, so the board is given a hand-held one's width."""
    on_board = np.mgrid[: pattern[0], : pattern[1]].T.reshape(-1, 2) * 0.3 / max(pattern)

    def find(image: Image) -> Sightings:
        small, factor = _reduced(image, _SEARCH_WIDTH)
        flags = cv2.CALIB_CB_ADAPTIVE_THRESH | cv2.CALIB_CB_FAST_CHECK
        is_found, rough = cv2.findChessboardCorners(small, pattern, flags=flags)
        if not is_found:
            return Sightings.empty()
        grid = ((rough + 0.5) * factor - 0.5).astype(np.float32).reshape(pattern[1], pattern[0], 2)
        spacing = min(np.linalg.norm(np.diff(grid, axis=axis), axis=2).min() for axis in (0, 1))
        half = int(np.clip(0.4 * spacing, 2, 15))
        stop = (cv2.TERM_CRITERIA_EPS | cv2.TERM_CRITERIA_COUNT, 30, 0.002)
        corners = cv2.cornerSubPix(image, grid.reshape(-1, 1, 2), (half, half), (-1, -1), stop).reshape(-1, 2)
        count = np.array([len(corners)])
        return Sightings.unfitted(np.hstack([on_board, corners]), count, count, np.zeros((1, 3), int))

    return find


def _reduced(image: Image, widest: int) -> tuple[Image, int]:
    factor = -(-max(image.shape) // widest)
    height, width = (max(side // factor, 1) for side in image.shape)
    whole = image[: height * factor, : width * factor]
    return cv2.resize(whole, (width, height), interpolation=cv2.INTER_AREA), factor
