"""Finds boards with OpenCV's marker detector, one region of the image at a time.

Detection is the costly step, so the tracker spreads one sweep of the image over many frames. A pinhole image
is cut into tiles. A fisheye or 360 image is resampled into pinhole views, in which markers are straight.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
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
from p365_gt.frontend.settings import FRONTEND
from p365_gt.observations.grouping import DetectionStats, group_markers
from p365_gt.observations.sightings import Sightings

_ALL_THRESHOLD_WINDOWS = range(3, 34, 6)  # pixels; for photos, which get no second attempt

MarkerStyle = tuple[str, int, bool]  # dictionary, border bits, inverted
Thresholding = tuple[range, float]  # the windows and the threshold of a `MarkerDetector`


class Region(Protocol):
    """A piece of the raw image that the detector can search."""

    def extract(self, image: Image) -> Image:
        """The region as a new image, in which straight lines are about straight."""

    def project(self, points: Floats) -> Floats:
        """The region's pixels of points in the camera's frame."""

    def to_raw(self, pixels: Floats) -> Floats:
        """The raw image's pixels of the region's."""


@dataclass(frozen=True)
class Crop:
    """A box of the raw image, reduced by a whole factor."""

    lens: Lens
    origin: tuple[int, int]
    size: tuple[int, int]
    factor: int = 1

    def extract(self, image: Image) -> Image:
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
        """The view's width and height in pixels."""
        return round(2 * self.lens.focal * math.tan(math.radians(FRONTEND.view_field_deg) / 2))

    def extract(self, image: Image) -> Image:
        border = cv2.BORDER_WRAP if self.lens.model == "equirect" else cv2.BORDER_CONSTANT
        view = cv2.remap(image, *self._tables, cv2.INTER_LINEAR, borderMode=border, borderValue=128)
        return np.asarray(view)

    def project(self, points: Floats) -> Floats:
        rays = points @ self.camera_from_view
        in_front = rays[..., 2:] > 0.05 * np.abs(rays).max(-1, keepdims=True)
        depth = np.where(in_front, rays[..., 2:], np.nan)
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
    """Fill the remap table `raw` (n, n, 2) of a view whose pixels are `pitch` apart on the plane z = 1."""
    middle = (len(raw) - 1) / 2
    for row in range(len(raw)):
        for col in range(len(raw)):
            a, b = (col - middle) * pitch, (row - middle) * pitch
            x = rotation[0, 0] * a + rotation[0, 1] * b + rotation[0, 2]
            y = rotation[1, 0] * a + rotation[1, 1] * b + rotation[1, 2]
            z = rotation[2, 0] * a + rotation[2, 1] * b + rotation[2, 2]
            pixel = project_point(lens, x, y, z)
            usable = pixel[0] and abs(pixel[1]) < 32000 and abs(pixel[2]) < 32000
            raw[row, col, 0], raw[row, col, 1] = (pixel[1], pixel[2]) if usable else (-9.0, -9.0)


def is_wide(lens: Lens) -> bool:
    """Whether a lens bends markers so much that the detector needs pinhole views of its image."""
    return lens.model not in ("pinhole", "rational")


def _regions(lens: Lens) -> tuple[list[Region], list[Region]]:
    """The regions of a sweep over many frames, and the cheapest set that covers one frame."""
    width, height = lens.known_size
    whole = Crop(lens, (0, 0), (width, height))
    # Markers too large to fit the overlap of two regions, or too blurred, show in a reduced image.
    reduced = Crop(lens, (0, 0), (width, height), max(round(width / FRONTEND.reduced_width_px), 2))
    if is_wide(lens):
        views = [PinholeView(lens, rotation) for rotation in _view_rotations()]
        regions: list[Region] = [
            view
            for view in views
            if lens.in_image(view.grid(view.side // 16 + 1)).mean() > FRONTEND.min_view_share
        ]
        return [*regions, reduced], [*regions, reduced]
    size = round(width * FRONTEND.tile_share), round(height * FRONTEND.tile_share)
    tiles = [Crop(lens, (x, y), size) for x in (0, width - size[0]) for y in (0, height - size[1])]
    return [*tiles, reduced], [whole, reduced]


def _view_rotations() -> list[Floats]:
    """`camera_from_view` towards the 12 vertices of an icosahedron, one of them on the optical axis."""
    angles = [(math.atan(2), 2 * k * math.pi / 5) for k in range(5)]
    angles = [
        (0.0, 0.0),
        *angles,
        *((math.pi - tilt, azimuth + math.pi) for tilt, azimuth in angles),
        (math.pi, 0.0),
    ]
    return [
        poses.rotation_from_vector([0, 0, azimuth]) @ poses.rotation_from_vector([tilt, 0, 0])
        for tilt, azimuth in angles
    ]


class BoardDetector:
    """Detects boards in one camera. It skips the `masked` outlines (n, 3), given in that camera's frame."""

    def __init__(self, lens: Lens, boards: BoardSet) -> None:
        self._lens, self._boards = lens, boards
        self._sweep_regions, self._full_regions = _regions(lens)
        layouts = [run.layout for run in boards.runs]
        self._styles = sorted(
            {(layout.dictionary, layout.border_bits, layout.inverted) for layout in layouts}
        )
        has_aprilgrid = any(layout.kind == "aprilgrid" for layout in layouts)
        self._thresholds = FRONTEND.thresholds_grey[: 1 + has_aprilgrid]
        self._detectors: dict[tuple[MarkerStyle, Thresholding], MarkerDetector] = {}
        self._budget, self._next_region, self._sweeps = 0.0, 0, 0
        self.stats = DetectionStats()

    def detect_all(self, image: Image, masked: Sequence[Floats], thorough: bool) -> Sightings:
        """Corner sightings in the whole image. `thorough` tries every way of thresholding it."""
        self._sweeps += 1
        attempts = [(_ALL_THRESHOLD_WINDOWS, threshold) for threshold in self._thresholds]
        return self._detect_in(image, self._full_regions, masked, attempts if thorough else [self._attempt()])

    def detect_next(self, image: Image, masked: Sequence[Floats], share: float) -> Sightings | None:
        """Corner sightings in the next `share` of the sweep; None until the shares add up to a region."""
        self._budget += share * len(self._sweep_regions)
        regions = []
        while self._budget >= 1:
            regions.append(self._sweep_regions[self._next_region])
            self._budget -= 1
            self._next_region = (self._next_region + 1) % len(self._sweep_regions)
            self._sweeps += self._next_region == 0
        return self._detect_in(image, regions, masked, [self._attempt()]) if regions else None

    def _attempt(self) -> Thresholding:
        window = FRONTEND.threshold_windows_px[self._sweeps % len(FRONTEND.threshold_windows_px)]
        return range(window, window + 1), self._thresholds[self._sweeps % len(self._thresholds)]

    def _detect_in(
        self, image: Image, regions: Sequence[Region], masked: Sequence[Floats], attempts: list[Thresholding]
    ) -> Sightings:
        found = []
        for region in regions:
            pixels = region.extract(image)
            for outline in region.project(np.array(masked)) if masked else ():
                _mask(pixels, outline)
            for style, attempt in product(self._styles, attempts):
                numbers, indices, corners = self._detect_markers(pixels, style, attempt)
                found.append((numbers, indices, region.to_raw(corners)))
        numbers, indices, corners = (np.concatenate(column) for column in zip(*found, strict=True))
        keep = _without_duplicates(numbers, indices, corners)
        if not len(keep):
            return Sightings.empty()
        keys = np.column_stack([np.zeros((len(keep), 2), int), numbers[keep]])
        sightings, stats = group_markers(self._boards, [self._lens], keys, indices[keep], corners[keep])
        self.stats += stats
        return sightings

    def _detect_markers(
        self, pixels: Image, style: MarkerStyle, attempt: Thresholding
    ) -> tuple[Ints, Ints, Floats]:
        """Each detected marker's board, its index on that board, and its corners (n, 4, 2)."""
        dictionary, border_bits, inverted = style
        if (style, attempt) not in self._detectors:
            # Alignment does not need a marker's corners whole, so one may touch the border.
            self._detectors[style, attempt] = MarkerDetector(dictionary, border_bits, *attempt, clearance=0)
        ids, corners = self._detectors[style, attempt].detect(~pixels if inverted else pixels)
        numbers, indices = self._boards.locate(ids, dictionary)
        listed = numbers >= 0
        return numbers[listed], indices[listed], _refine_corners(pixels, corners[listed])


def _mask(pixels: Image, outline: Floats) -> None:
    """Paint a tracked board's outline (n, 2) mid-grey, so that the detector spends no time on it."""
    outline = outline[np.isfinite(outline[:, 0])]
    crosses_seam = len(outline) > 2 and np.abs(np.diff(outline[:, 0])).max() > pixels.shape[1] / 2
    if len(outline) > 2 and not crosses_seam:
        cv2.fillPoly(pixels, [outline.clip(-1e4, 1e4).round().astype(np.int32)], 128)


def _refine_corners(pixels: Image, corners: Floats) -> Floats:
    """Sub-pixel corners, in a window of about half a cell."""
    refined = corners.astype(np.float32)
    stop = (cv2.TERM_CRITERIA_EPS | cv2.TERM_CRITERIA_COUNT, 10, 0.02)
    for marker in refined:
        half = int(np.clip(np.linalg.norm(marker - np.roll(marker, 1, 0), axis=1).min() / 10, 2, 6))
        found = cv2.cornerSubPix(pixels, marker[:, None].copy(), (half, half), (-1, -1), stop)
        marker[:] = found.reshape(4, 2)
    return refined.astype(float)


def _without_duplicates(numbers: Ints, indices: Ints, corners: Floats) -> Ints:
    """The rows to keep: regions overlap, so one marker can be found twice."""
    kept: dict[tuple[int, int], list[int]] = {}
    for row in np.flatnonzero(np.isfinite(corners).all((1, 2))).tolist():
        earlier = kept.setdefault((numbers[row], indices[row]), [])
        radius = np.linalg.norm(corners[row, 0] - corners[row, 2]) / 2
        if all(np.abs(corners[row] - corners[other]).max() > radius for other in earlier):
            earlier.append(row)
    return np.array([row for rows in kept.values() for row in rows], int)
