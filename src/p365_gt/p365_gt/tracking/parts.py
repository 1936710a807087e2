"""The parts of an image that are searched for markers, one at a time."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import cv2
import numpy as np

from p365_core import poses
from p365_core.arrays import Floats, Image
from p365_core.lenses.lens import Lens
from p365_core.lenses.projection import project_point
from p365_core.runtime.jit import kernel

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
