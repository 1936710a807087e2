"""Corners that are found with no lens at all: markers in the raw image, or a chessboard."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace

import cv2
import numpy as np

from p365_calib.optics.footage import Footage, frames_of
from p365_core.arrays import Floats, Image, Ints
from p365_core.aruco import MarkerDetector
from p365_core.boards.board import BoardSet
from p365_core.detections import Detections
from p365_core.runtime.errors import InputError
from p365_gt.pnp.link import run_offsets
from p365_gt.sightings import Sightings, concatenate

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
    for number, frame in enumerate(frames_of(source, "Searching")):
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
