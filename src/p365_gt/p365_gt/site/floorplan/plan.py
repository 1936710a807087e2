"""Similarities of the plane. A point of the plane is the complex number x + iy throughout this package.

MERGED: A floor plan: its wall pixels, and the faces of its walls.
"""

from __future__ import annotations

import cmath
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cv2
import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.spatial import cKDTree

from p365_core.formats.text.files import AnyPath, read_bytes
from p365_core.geometry.arrays import Bools, Floats, Image
from p365_core.runtime.errors import InputError
from p365_core.sensors.images import decode_still


@dataclass(frozen=True)
class Placement:
    """Takes a point p to `turn * p + shift`: `turn` holds both the scale and the yaw."""

    turn: complex = 1
    shift: complex = 0

    def __call__(self, points: Floats) -> Floats:
        return np.asarray(self.turn * points + self.shift)

    def moved(self, step: Floats, points: Floats) -> Placement:
        """A step is x, y, yaw and scale about the points' centre, each in metres RMS at the points."""
        centre, radius = spread(self(points))
        turn = cmath.exp(complex(step[3], step[2]) / radius)
        return Placement(turn * self.turn, turn * (self.shift - centre) + centre + complex(step[0], step[1]))

    def step_to(self, other: Placement, points: Floats) -> Floats:
        centre, radius = spread(self(points))
        shift, turn = other(points).mean() - centre, radius * cmath.log(other.turn / self.turn)
        return np.array([shift.real, shift.imag, turn.imag, turn.real])

    def distance(self, other: Placement, points: Floats) -> float:
        """How far apart the two put the points, RMS."""
        return float(np.sqrt(np.mean(np.abs(self(points) - other(points)) ** 2)))


def flat(points: Floats) -> Floats:
    """Rows that start with x and y, as points of the plane."""
    return np.asarray(points[:, 0] + 1j * points[:, 1])


def rows(points: Floats) -> Floats:
    return np.stack([points.real, points.imag], -1)


def spread(points: Floats) -> tuple[complex, float]:
    """The centre, and the RMS distance from it."""
    return complex(points.mean()), max(float(points.std()), 1e-3)


_SMOOTHING = 2.0  # pixels along an outline, which turns a slanted wall's stairs into its direction
_BLACK_ON_WHITE = "Give a plan with black walls on white."


class Plan:
    """`walls` is not zero on a wall. The origin is the image's bottom-left corner, and y is up.

    Distances come from a tree of the walls' outlines: a distance image would take 4 bytes a pixel.
    """

    def __init__(self, walls: Image, resolution: float) -> None:
        self.walls, self.resolution = walls, resolution
        outlines = [_outline(c) for c in cv2.findContours(walls, cv2.RETR_LIST, cv2.CHAIN_APPROX_NONE)[0]]
        pixels, normals = map(np.concatenate, zip(*outlines, strict=True))
        self.faces = (pixels.conj() + complex(0.5, len(walls) - 0.5)) * resolution
        self.normals = normals.conj()

    @property
    def size(self) -> complex:
        return complex(self.walls.shape[1], self.walls.shape[0]) * self.resolution

    def pixels(self, points: Floats) -> Floats:
        """Column + i row, with pixel centres at integers."""
        return np.asarray((points / self.resolution - complex(0.5, len(self.walls) - 0.5)).conj())

    def inside(self, points: Floats) -> Bools:
        pixels, (height, width) = self.pixels(points), self.walls.shape
        column, row = np.rint(pixels.real).astype(int), np.rint(pixels.imag).astype(int)
        on_plan = (column >= 0) & (column < width) & (row >= 0) & (row < height)
        return np.asarray(on_plan & (self.walls[row.clip(0, height - 1), column.clip(0, width - 1)] != 0))

    def distances(self, points: Floats, reach: float) -> tuple[Floats, Floats]:
        """To the nearest face, negative in a wall and at most `reach`, and the way in which it grows."""
        lengths, nearest = self._tree.query(rows(points), distance_upper_bound=reach)
        nearest = nearest.clip(0, len(self.faces) - 1)
        offsets, normals = points - self.faces[nearest], self.normals[nearest]
        local, signs = offsets * normals.conj(), np.where(self.inside(points), -1, 1)
        past_corner = (np.abs(local.imag) > self.resolution) | (lengths > reach)
        distances = np.where(past_corner, signs * np.minimum(lengths, reach), local.real)
        return distances, np.where(past_corner, signs * np.exp(1j * np.angle(offsets)), normals)

    @cached_property
    def _tree(self) -> Any:
        return cKDTree(rows(self.faces), balanced_tree=False)


def read_plan(path: AnyPath, resolution: float) -> Plan:
    """Whatever is nearer to black than to white is a wall, and what is transparent is free."""
    grey = _read_grey(path)
    cv2.threshold(grey, 127, 255, cv2.THRESH_BINARY_INV, dst=grey)
    share = cv2.countNonZero(grey) / grey.size
    if not share:
        raise InputError.at(path, "the plan has no dark pixel, so it has no walls", _BLACK_ON_WHITE)
    if share > 0.5 and _mostly_thin(cv2.bitwise_not(grey), resolution):
        raise InputError.at(
            path, f"{share:.0%} of the plan is black, as if it were inverted", _BLACK_ON_WHITE
        )
    return Plan(grey, resolution)


def _mostly_thin(free: Image, resolution: float) -> bool:
    """Rooms cut out of a black ground are wider than walls drawn in white."""
    side = int(np.clip(0.6 / resolution, 2, 255))
    return bool(
        cv2.countNonZero(cv2.erode(free, np.ones((side, side), np.uint8))) <= 0.1 * cv2.countNonZero(free)
    )


def _read_grey(path: AnyPath) -> Image:
    data = read_bytes(path)
    try:
        grey = decode_still(np.frombuffer(data, np.uint8), colour=False, upright=True)
    except ValueError as error:
        raise InputError.at(path, str(error), "Give the plan as a PNG image.") from None
    if grey.dtype == np.uint16 or grey.max() == 1:
        grey = cv2.convertScaleAbs(grey, alpha=255 / max(int(grey.max()), 1))
    # A PNG is decoded with all its channels only if it can be transparent, which takes four times the memory.
    if data.startswith(b"\x89PNG") and (data[25] & 4 or b"tRNS" in data.partition(b"IDAT")[0]):
        channels = cv2.imdecode(np.frombuffer(data, np.uint8), cv2.IMREAD_UNCHANGED)
        if channels.shape == (*grey.shape, 4):
            grey[channels[..., 3] <= np.iinfo(channels.dtype).max // 2] = 255
    return grey


def _outline(contour: Floats) -> tuple[Floats, Floats]:
    """The outer edges of a contour's pixels, and their normals out of the wall, in the image's axes."""
    centres = flat(contour[:, 0])
    normals = np.exp(1j * np.angle(1j * gaussian_filter1d(centres, _SMOOTHING, order=1, mode="wrap")))
    return centres + normals * np.abs(rows(normals)).max(1) / 2, normals
