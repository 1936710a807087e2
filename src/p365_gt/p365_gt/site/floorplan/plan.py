"""A floor plan: reading its image, the signed distance to its walls, and drawing a result on it."""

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
from p365_gt.site.settings import FLOORPLAN

_BLACK_ON_WHITE = "Give a plan with black walls on white."

# The overlay.
_SIDE_PX, _LEGEND_PX, _MARGIN_M = 2400, 60, 3.0
_MAX_DRAWN_POINTS = 30_000
_BLUE, _RED, _ORANGE, _INK = (200, 100, 0), (90, 60, 220), (0, 150, 255), (40, 40, 40)  # BGR
_FRACTION_BITS = 4  # of OpenCV's fixed-point pixels


def to_complex(points: Floats) -> Floats:
    """Rows (n, 2 or more) that start with x and y, as complex numbers (n,)."""
    return np.asarray(points[:, 0] + 1j * points[:, 1])


def to_xy(points: Floats) -> Floats:
    """Complex numbers (n,) as rows (n, 2)."""
    return np.stack([points.real, points.imag], -1)


def centre_and_radius(points: Floats) -> tuple[complex, float]:
    """The mean of the points, and their RMS distance from it."""
    return complex(points.mean()), max(float(points.std()), 1e-3)


class Plan:
    """A wall mask at `resolution` metres a pixel. Its origin is the bottom-left corner, and y is up.

    `faces` (n,) are points along the walls' outlines, and `normals` (n,) point out of the walls there.
    Distances come from a k-d tree of those, since a distance image would take 4 bytes a pixel.
    """

    def __init__(self, walls: Image, resolution: float) -> None:
        self.walls, self.resolution = walls, resolution
        outlines = [_face_points(c) for c in cv2.findContours(walls, cv2.RETR_LIST, cv2.CHAIN_APPROX_NONE)[0]]
        pixels, normals = map(np.concatenate, zip(*outlines, strict=True))
        self.faces = (pixels.conj() + complex(0.5, len(walls) - 0.5)) * resolution
        self.normals = normals.conj()

    @property
    def size(self) -> complex:
        """Width + i height, in metres."""
        return complex(self.walls.shape[1], self.walls.shape[0]) * self.resolution

    def pixels(self, points: Floats) -> Floats:
        """Each point's column + i row, with pixel centres at integers."""
        return np.asarray((points / self.resolution - complex(0.5, len(self.walls) - 0.5)).conj())

    def inside(self, points: Floats) -> Bools:
        """Whether each point is within a wall."""
        pixels, (height, width) = self.pixels(points), self.walls.shape
        column, row = np.rint(pixels.real).astype(int), np.rint(pixels.imag).astype(int)
        on_plan = (column >= 0) & (column < width) & (row >= 0) & (row < height)
        return np.asarray(on_plan & (self.walls[row.clip(0, height - 1), column.clip(0, width - 1)] != 0))

    def distances(self, points: Floats, reach: float) -> tuple[Floats, Floats]:
        """Each point's signed distance to the nearest face, and that distance's unit gradient.

        Distances are in metres, negative within a wall, and clipped to `reach`.
        """
        lengths, nearest = self._tree.query(to_xy(points), distance_upper_bound=reach)
        nearest = nearest.clip(0, len(self.faces) - 1)
        offsets, normals = points - self.faces[nearest], self.normals[nearest]
        # Beside a face the distance is measured along its normal, and past a corner to the corner.
        local, signs = offsets * normals.conj(), np.where(self.inside(points), -1, 1)
        past_corner = (np.abs(local.imag) > self.resolution) | (lengths > reach)
        distances = np.where(past_corner, signs * np.minimum(lengths, reach), local.real)
        return distances, np.where(past_corner, signs * np.exp(1j * np.angle(offsets)), normals)

    @cached_property
    def _tree(self) -> Any:
        return cKDTree(to_xy(self.faces), balanced_tree=False)


def read_plan(path: AnyPath, resolution: float) -> Plan:
    """Read a plan's image. A pixel nearer to black than to white is wall, unless it is transparent."""
    grey = _read_grey(path)
    cv2.threshold(grey, 127, 255, cv2.THRESH_BINARY_INV, dst=grey)
    share = cv2.countNonZero(grey) / grey.size
    if not share:
        raise InputError.at(path, "the plan has no dark pixel, so it has no walls", _BLACK_ON_WHITE)
    if share > 0.5 and _mostly_thin(cv2.bitwise_not(grey), resolution):
        cause = f"{share:.0%} of the plan is black, as if it were inverted"
        raise InputError.at(path, cause, _BLACK_ON_WHITE)
    return Plan(grey, resolution)


def _mostly_thin(free: Image, resolution: float) -> bool:
    """Whether the white parts are as thin as walls, and so are not rooms cut out of a black ground."""
    side = int(np.clip(FLOORPLAN.min_room_width_m / resolution, 2, 255))
    eroded = cv2.erode(free, np.ones((side, side), np.uint8))
    return bool(cv2.countNonZero(eroded) <= 0.1 * cv2.countNonZero(free))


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


def _face_points(contour: Floats) -> tuple[Floats, Floats]:
    """The outer edges of a contour's pixels, and their normals out of the wall, in the image's axes."""
    centres = to_complex(contour[:, 0])
    normals = np.exp(
        1j * np.angle(1j * gaussian_filter1d(centres, FLOORPLAN.outline_smoothing_px, order=1, mode="wrap"))
    )
    return centres + normals * np.abs(to_xy(normals)).max(1) / 2, normals


def draw_overlay(plan: Plan, points: Floats, noise: float, path: Floats) -> Image:
    """A BGR picture of the plan around the wall points and the path, which are in the plan's frame."""
    points = points[:: len(points) // _MAX_DRAWN_POINTS + 1]
    on_wall = plan.distances(points, 4 * noise)[0] < 3 * noise
    shown, margin = to_xy(plan.pixels(np.concatenate([points[on_wall], path]))), _MARGIN_M / plan.resolution
    left, top = (shown.min(0) - margin).clip(0).astype(int)
    right, bottom = (shown.max(0) + margin + 1).astype(int)
    part = plan.walls[top:bottom, left:right]
    zoom = _SIDE_PX / max(part.shape)
    size = max(round(zoom * part.shape[1]), 1), max(round(zoom * part.shape[0]), 1)
    small = cv2.resize(part, size, interpolation=cv2.INTER_AREA)
    picture = cv2.cvtColor(255 - small // 4, cv2.COLOR_GRAY2BGR)

    def to_picture(positions: Floats) -> Floats:
        pixels = (to_xy(plan.pixels(positions)) - (left, top) + 0.5) * np.divide(size, part.shape[::-1]) - 0.5
        return np.asarray(np.rint(pixels.clip(-1e6, 1e6) * 2**_FRACTION_BITS), np.int32)

    radius = round(2**_FRACTION_BITS * float(np.clip(200 / np.sqrt(len(points)), 1.5, 3)))
    for chosen, colour in ((~on_wall, _RED), (on_wall, _BLUE)):
        for centre in to_picture(points[chosen]).tolist():
            cv2.circle(picture, centre, radius, colour, -1, cv2.LINE_AA, _FRACTION_BITS)
    if len(path):
        cv2.polylines(picture, [to_picture(path)], False, _ORANGE, 3, cv2.LINE_AA, _FRACTION_BITS)
    return _with_legend(picture, zoom / plan.resolution, bool(len(path)))


def _with_legend(picture: Image, metre_px: float, has_path: bool) -> Image:
    wider = max(_SIDE_PX // 2 - picture.shape[1], 0)
    picture = np.pad(picture, ((0, _LEGEND_PX), (0, wider), (0, 0)), constant_values=255)
    row, entries = len(picture) - _LEGEND_PX // 3, [("on a wall", _BLUE), ("on none", _RED)]
    for index, (text, colour) in enumerate([*entries, *[("trajectory", _ORANGE)] * has_path, ("1 m", _INK)]):
        origin = 20 + 200 * index, row
        cv2.putText(picture, text, origin, cv2.FONT_HERSHEY_SIMPLEX, 1, colour, 2, cv2.LINE_AA)
    start = 100 + 200 * index
    cv2.rectangle(picture, (start, row - 12), (start + round(metre_px), row - 6), _INK, -1)
    return picture
