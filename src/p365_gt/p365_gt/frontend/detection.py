"""The parts of an image that are searched for markers, one at a time.

MERGED: Finds boards with OpenCV's marker detector. It is the costly step, so the tracker calls it sparingly.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import cv2
import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats, Image, Ints
from p365_core.runtime.jit import kernel
from p365_core.sensors.lens import Lens
from p365_core.sensors.projection import project_point
from p365_core.targets.aruco import MarkerDetector
from p365_core.targets.board import BoardSet
from p365_gt.observations.grouping import DetectionStats, group_markers
from p365_gt.observations.sightings import Sightings

_VIEW_FIELD = math.radians(84)  # the 12 views cover the sphere with 75 degrees; the rest is overlap
_TILE_SHARE = 0.58
_REDUCED_WIDTH = 720


class Part(Protocol):
    def cut(self, image: Image) -> Image:
        """The part as a new image, in which straight lines are about straight."""

    def project(self, points: Floats) -> Floats:
        """The part's pixels of points in the camera's frame."""

    def to_raw(self, pixels: Floats) -> Floats:
        """The raw image's pixels of the part's."""


@dataclass(frozen=True)
class Crop:
    """A box of the raw image, reduced by a whole factor."""

    lens: Lens
    origin: tuple[int, int]
    size: tuple[int, int]
    factor: int = 1

    def cut(self, image: Image) -> Image:
        width, height = (length // self.factor for length in self.size)
        box = image[self.origin[1] :, self.origin[0] :][: height * self.factor, : width * self.factor]
        return np.asarray(cv2.resize(box, (width, height), interpolation=cv2.INTER_AREA))

    def project(self, points: Floats) -> Floats:
        return (self.lens.project(points) - self.origin + 0.5) / self.factor - 0.5

    def to_raw(self, pixels: Floats) -> Floats:
        return (pixels + 0.5) * self.factor - 0.5 + self.origin


@dataclass(frozen=True, eq=False)
class PinholeView:
    """A square pinhole image rendered from a fisheye or 360 one, at the same resolution."""

    lens: Lens
    camera_from_view: Floats

    @property
    def side(self) -> int:
        return round(2 * self.lens.focal * math.tan(_VIEW_FIELD / 2))

    def cut(self, image: Image) -> Image:
        border = cv2.BORDER_WRAP if self.lens.model == "equirect" else cv2.BORDER_CONSTANT
        return np.asarray(
            cv2.remap(image, *self._tables, cv2.INTER_LINEAR, borderMode=border, borderValue=128)
        )

    def project(self, points: Floats) -> Floats:
        rays = points @ self.camera_from_view
        depth = np.where(rays[..., 2:] > 0.05 * np.abs(rays).max(-1, keepdims=True), rays[..., 2:], np.nan)
        return np.asarray(rays[..., :2] / depth * self.lens.focal + (self.side - 1) / 2)

    def to_raw(self, pixels: Floats) -> Floats:
        plane = (pixels - (self.side - 1) / 2) / self.lens.focal
        return self.lens.project(plane @ self.camera_from_view[:, :2].T + self.camera_from_view[:, 2])

    def grid(self, step: int) -> Floats:
        """The raw pixel of every `step`-th pixel; outside the image where the lens has none."""
        raw = np.empty((self.side // step, self.side // step, 2), np.float32)
        _project_plane(self.lens.packed, self.camera_from_view, step / self.lens.focal, raw)
        return raw

    @cached_property
    def _tables(self) -> tuple[Floats, Floats]:
        whole, fraction = cv2.convertMaps(self.grid(1), None, cv2.CV_16SC2)
        return whole, fraction


@kernel
def _project_plane(lens: Floats, rotation: Floats, pitch: float, raw: Floats) -> None:
    m, middle = rotation, (len(raw) - 1) / 2
    for row in range(len(raw)):
        for col in range(len(raw)):
            a, b = (col - middle) * pitch, (row - middle) * pitch
            x, y, z = (
                m[0, 0] * a + m[0, 1] * b + m[0, 2],
                m[1, 0] * a + m[1, 1] * b + m[1, 2],
                m[2, 0] * a + m[2, 1] * b + m[2, 2],
            )
            pixel = project_point(lens, x, y, z)
            usable = pixel[0] and abs(pixel[1]) < 32000 and abs(pixel[2]) < 32000
            raw[row, col, 0], raw[row, col, 1] = (pixel[1], pixel[2]) if usable else (-9.0, -9.0)


def is_wide(lens: Lens) -> bool:
    return lens.model not in ("pinhole", "rational")


def parts_of(lens: Lens) -> tuple[list[Part], list[Part]]:
    """Parts to search in turn, and parts that cover the image at the least cost, to search at once."""
    width, height = lens.known_size
    whole = Crop(lens, (0, 0), (width, height))
    # Markers too large to fit the overlap of two parts, or too blurred, show in a reduced image.
    reduced = Crop(lens, (0, 0), (width, height), max(round(width / _REDUCED_WIDTH), 2))
    if is_wide(lens):
        views = [PinholeView(lens, rotation) for rotation in _view_rotations()]
        parts: list[Part] = [
            view for view in views if lens.in_image(view.grid(view.side // 16 + 1)).mean() > 0.02
        ]
        return [*parts, reduced], [*parts, reduced]
    size = round(width * _TILE_SHARE), round(height * _TILE_SHARE)
    tiles = [Crop(lens, (x, y), size) for x in (0, width - size[0]) for y in (0, height - size[1])]
    return [*tiles, reduced], [whole, reduced]


def _view_rotations() -> list[Floats]:
    """Towards the corners of an icosahedron, one of them on the optical axis."""
    turns = [(math.atan(2), 2 * k * math.pi / 5) for k in range(5)]
    turns = [(0.0, 0.0), *turns, *((math.pi - lean, spin + math.pi) for lean, spin in turns), (math.pi, 0.0)]
    return [
        poses.rotation_from_vector([0, 0, spin]) @ poses.rotation_from_vector([lean, 0, 0])
        for lean, spin in turns
    ]


# Thresholding windows in pixels. In a video, successive searches take turns with them.
_WINDOWS = (13, 7, 23)
_ALL_WINDOWS = range(3, 34, 6)

Style = tuple[str, int, bool]  # dictionary, border bits, inverted


class Search:
    """For one camera."""

    def __init__(self, lens: Lens, boards: BoardSet) -> None:
        self._lens, self._boards = lens, boards
        self._in_turn, self._at_once = parts_of(lens)
        layouts = [run.layout for run in boards.runs]
        self._styles = sorted(
            {(layout.dictionary, layout.border_bits, layout.inverted) for layout in layouts}
        )
        self._detectors: dict[tuple[Style, range], MarkerDetector] = {}
        self._owed, self._turn, self._round = 0.0, 0, 0
        self.tally = DetectionStats()

    def everywhere(self, image: Image, known: Sequence[Floats], thorough: bool) -> Sightings:
        """Corner sightings in the whole image, outside the `known` outlines (in the camera's frame)."""
        self._round += 1
        return self._search(image, self._at_once, known, _ALL_WINDOWS if thorough else self._window())

    def onwards(self, image: Image, known: Sequence[Floats], share: float) -> Sightings | None:
        """As `everywhere`, in the next `share` of the image; None until that adds up to a part."""
        self._owed += share * len(self._in_turn)
        parts = []
        while self._owed >= 1:
            parts.append(self._in_turn[self._turn])
            self._owed, self._turn = self._owed - 1, (self._turn + 1) % len(self._in_turn)
            self._round += self._turn == 0
        return self._search(image, parts, known, self._window()) if parts else None

    def _window(self) -> range:
        window = _WINDOWS[self._round % len(_WINDOWS)]
        return range(window, window + 1)

    def _search(
        self, image: Image, parts: Sequence[Part], known: Sequence[Floats], windows: range
    ) -> Sightings:
        found = []
        for part in parts:
            pixels = part.cut(image)
            for outline in part.project(np.array(known)) if known else ():
                _paint_out(pixels, outline)
            for style in self._styles:
                numbers, indices, corners = self._detect(pixels, style, windows)
                found.append((numbers, indices, part.to_raw(corners)))
        numbers, indices, corners = (np.concatenate(column) for column in zip(*found, strict=True))
        keep = _first_of_each(numbers, indices, corners)
        if not len(keep):
            return Sightings.empty()
        keys = np.column_stack([np.zeros((len(keep), 2), int), numbers[keep]])
        sightings, tally = group_markers(self._boards, [self._lens], keys, indices[keep], corners[keep])
        self.tally += tally
        return sightings

    def _detect(self, pixels: Image, style: Style, windows: range) -> tuple[Ints, Ints, Floats]:
        dictionary, border_bits, inverted = style
        if (style, windows) not in self._detectors:
            self._detectors[style, windows] = MarkerDetector(dictionary, border_bits, windows)
        ids, corners = self._detectors[style, windows].detect(~pixels if inverted else pixels)
        numbers, indices = self._boards.locate(ids, dictionary)
        listed = numbers >= 0
        return numbers[listed], indices[listed], _sharpen(pixels, corners[listed])


def _paint_out(pixels: Image, outline: Floats) -> None:
    outline = outline[np.isfinite(outline[:, 0])]
    crosses_seam = len(outline) > 2 and np.abs(np.diff(outline[:, 0])).max() > pixels.shape[1] / 2
    if len(outline) > 2 and not crosses_seam:
        cv2.fillPoly(pixels, [outline.clip(-1e4, 1e4).round().astype(np.int32)], 128)


def _sharpen(pixels: Image, corners: Floats) -> Floats:
    """Sub-pixel corners, in a window of about half a cell."""
    sharp = corners.astype(np.float32)
    stop = (cv2.TERM_CRITERIA_EPS | cv2.TERM_CRITERIA_COUNT, 10, 0.02)
    for marker in sharp:
        half = int(np.clip(np.linalg.norm(marker - np.roll(marker, 1, 0), axis=1).min() / 10, 2, 6))
        marker[:] = cv2.cornerSubPix(pixels, marker[:, None].copy(), (half, half), (-1, -1), stop).reshape(
            4, 2
        )
    return sharp.astype(float)


def _first_of_each(numbers: Ints, indices: Ints, corners: Floats) -> Ints:
    """Parts overlap, so a marker can be found twice in the same place."""
    kept: dict[tuple[int, int], list[int]] = {}
    for row in np.flatnonzero(np.isfinite(corners).all((1, 2))).tolist():
        earlier = kept.setdefault((numbers[row], indices[row]), [])
        reach = np.linalg.norm(corners[row, 0] - corners[row, 2]) / 2
        if all(np.abs(corners[row] - corners[other]).max() > reach for other in earlier):
            earlier.append(row)
    return np.array([row for rows in kept.values() for row in rows], int)
