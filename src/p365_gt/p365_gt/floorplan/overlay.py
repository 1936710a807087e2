"""The picture by which a user checks an alignment."""

import cv2
import numpy as np

from p365_core.arrays import Floats, Image
from p365_gt.floorplan.placement import rows
from p365_gt.floorplan.plan import Plan

_SIDE = 2400  # pixels
_MARGIN = 3.0  # metres
_MAX_POINTS = 30_000
_LEGEND = 60  # pixels
_BLUE, _RED, _ORANGE, _INK = (200, 100, 0), (90, 60, 220), (0, 150, 255), (40, 40, 40)  # BGR
_FRACTION_BITS = 4


def draw_overlay(plan: Plan, points: Floats, noise: float, path: Floats) -> Image:
    """The part of the plan around the wall points and the path, which are in its frame. BGR."""
    points = points[:: len(points) // _MAX_POINTS + 1]
    on_wall = plan.distances(points, 4 * noise)[0] < 3 * noise
    shown, margin = rows(plan.pixels(np.concatenate([points[on_wall], path]))), _MARGIN / plan.resolution
    left, top = (shown.min(0) - margin).clip(0).astype(int)
    right, bottom = (shown.max(0) + margin + 1).astype(int)
    part = plan.walls[top:bottom, left:right]
    zoom = _SIDE / max(part.shape)
    size = max(round(zoom * part.shape[1]), 1), max(round(zoom * part.shape[0]), 1)
    small = cv2.resize(part, size, interpolation=cv2.INTER_AREA)
    picture = cv2.cvtColor(255 - small // 4, cv2.COLOR_GRAY2BGR)

    def drawn(places: Floats) -> Floats:
        pixels = (rows(plan.pixels(places)) - (left, top) + 0.5) * np.divide(size, part.shape[::-1]) - 0.5
        return np.asarray(np.rint(pixels.clip(-1e6, 1e6) * 2**_FRACTION_BITS), np.int32)

    radius = round(2**_FRACTION_BITS * float(np.clip(200 / np.sqrt(len(points)), 1.5, 3)))
    for chosen, colour in ((~on_wall, _RED), (on_wall, _BLUE)):
        for centre in drawn(points[chosen]).tolist():
            cv2.circle(picture, centre, radius, colour, -1, cv2.LINE_AA, _FRACTION_BITS)
    if len(path):
        cv2.polylines(picture, [drawn(path)], False, _ORANGE, 3, cv2.LINE_AA, _FRACTION_BITS)
    return _with_legend(picture, zoom / plan.resolution, bool(len(path)))


def _with_legend(picture: Image, metre: float, has_path: bool) -> Image:
    wider = max(_SIDE // 2 - picture.shape[1], 0)
    picture = np.pad(picture, ((0, _LEGEND), (0, wider), (0, 0)), constant_values=255)
    row, entries = len(picture) - _LEGEND // 3, [("on a wall", _BLUE), ("on none", _RED)]
    for index, (text, colour) in enumerate([*entries, *[("trajectory", _ORANGE)] * has_path, ("1 m", _INK)]):
        cv2.putText(
            picture, text, (20 + 200 * index, row), cv2.FONT_HERSHEY_SIMPLEX, 1, colour, 2, cv2.LINE_AA
        )
    start = 100 + 200 * index
    cv2.rectangle(picture, (start, row - 12), (start + round(metre), row - 6), _INK, -1)
    return picture
