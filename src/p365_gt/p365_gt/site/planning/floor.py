"""The floor to be planned: where its walls are, a route over it, and the places that a board can take."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import cv2
import numpy as np
from scipy.spatial import cKDTree

from p365_capture.simulation.motion import resampled_route
from p365_capture.site_plan import MIN_ROUTE_M, check_route, route_length
from p365_core.formats.point_clouds import read_coordinates
from p365_core.geometry.arrays import Bools, Floats
from p365_core.runtime.errors import InputError
from p365_gt.site.floorplan.plan import read_plan
from p365_gt.site.planning.settings import SETTINGS

_SIDES_M = 1.0, 200.0


@dataclass(frozen=True, eq=False)
class Floor:
    """`is_free` (rows, columns) has square cells of `SETTINGS.cell_m`, with row 0 at y = 0.

    All that lies beyond it counts as wall.
    """

    is_free: Bools

    @classmethod
    def of_room(cls, text: str) -> Floor:
        """An empty room, from its sides in metres along x and y, such as "6x8"."""
        number = r"\s*(\d{1,9}(?:\.\d{0,9})?)\s*m?\s*"
        if not (found := re.fullmatch(f"{number}x{number}", text.lower())):
            raise InputError.at("--room", f"{text!r} is not a room's size", "Give metres, as in 6x8.")
        return cls(np.ones(_shape(float(found[1]), float(found[2]), "--room"), bool))

    @classmethod
    def of_image(cls, path: Path, resolution: float) -> Floor:
        """From a floor plan with black walls, at `resolution` metres a pixel."""
        if not 0 < resolution < math.inf:
            raise InputError.at("--resolution", f"{resolution:g} is not positive", "Give metres a pixel.")
        plan = read_plan(path, resolution)
        shape = _shape(plan.size.real, plan.size.imag, f"{path} at --resolution {resolution:g}")
        return cls(cv2.resize(plan.walls, shape[::-1], interpolation=cv2.INTER_AREA)[::-1] == 0)

    @property
    def size(self) -> Floats:
        """The sides (2,) along x and y, in metres."""
        return np.asarray(np.multiply(self.is_free.shape[::-1], SETTINGS.cell_m))

    @cached_property
    def _clearances(self) -> Floats:
        return _distances_to_walls(np.pad(self.is_free, 1))[1:-1, 1:-1]

    def clearance(self, points: Floats) -> Floats:
        """The distance in metres from each point (..., 2) to the nearest wall; 0 in one."""
        columns, rows = np.moveaxis(np.floor(points / SETTINGS.cell_m).astype(int), -1, 0)
        height, width = self.is_free.shape
        is_inside = (columns >= 0) & (columns < width) & (rows >= 0) & (rows < height)
        return np.asarray(is_inside * self._clearances[rows.clip(0, height - 1), columns.clip(0, width - 1)])

    def are_in_sight(self, starts: Floats, ends: Floats) -> Bools:
        """Whether no wall lies between the points (n, 2) of each pair, by sphere tracing."""
        lengths = np.linalg.norm(ends - starts, axis=1)
        directions = (ends - starts) / lengths.clip(1e-9)[:, None]
        travelled, is_clear = np.zeros(len(starts)), np.ones(len(starts), bool)
        while len(active := np.flatnonzero(is_clear & (travelled < lengths) & ~self.is_free.all())):
            clearances = self.clearance(starts[active] + travelled[active, None] * directions[active])
            is_clear[active] = clearances > 0
            travelled[active] += clearances.clip(SETTINGS.cell_m / 2)
        return is_clear

    def suggested_route(self) -> Floats:
        """A loop (m, 2) inside the largest room's walls. In a corridor it goes there and back."""
        room = self._largest_room()
        distance = min(SETTINGS.wall_distance_m, 0.9 * float(self._clearances[room].max()))
        inner = np.uint8(room & (self._clearances >= distance))
        outline = max(cv2.findContours(inner, cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_NONE)[0], key=len)[:, 0]
        route = (np.vstack([outline, outline[:1]]) + 0.5) * SETTINGS.cell_m
        if route_length(route) < MIN_ROUTE_M:
            raise InputError.at("--route", "the room is too small for a suggested loop", "Give a route.")
        return resampled_route(route, SETTINGS.route_spacing_m)

    def _largest_room(self) -> Bools:
        """Of the areas that passages join, the largest that walls enclose. Without one, the whole floor."""
        is_wide = _distances_to_walls(self.is_free) >= SETTINGS.min_passage_m / 2
        labels = cv2.connectedComponents(np.uint8(is_wide))[1]
        areas = np.bincount(labels.ravel())
        areas[[0, *labels[[0, -1]].ravel(), *labels[:, [0, -1]].ravel()]] = 0
        return np.asarray(labels == areas.argmax()) if areas.any() else self.is_free

    def grid(self, spacing: float) -> Floats:
        """The points (rows, columns, 2) of a square grid that is centred on the floor."""
        counts = np.maximum(np.floor(self.size / spacing + 1e-9).astype(int), 1)
        axes = [(np.arange(count) - (count - 1) / 2) * spacing for count in counts]
        return np.asarray(np.stack(np.meshgrid(*axes), -1) + self.size / 2)

    def board_places(self, route: Floats, radius: float, reach: float) -> Floats:
        """Centres (n, 2) for sheets of this `radius`, within `reach` of the route, off it and the walls."""
        points = self.grid(SETTINGS.candidate_spacing_m).reshape(-1, 2)
        distances = cKDTree(route).query(points)[0]
        is_beside = (distances >= SETTINGS.walkway_m / 2 + radius) & (distances <= reach)
        points = points[is_beside & (self.clearance(points) >= radius)]
        kept = np.random.default_rng(0).permutation(len(points))[: SETTINGS.max_candidates]
        return np.asarray(points[np.sort(kept)])


def _shape(width: float, depth: float, source: str) -> tuple[int, int]:
    if not _SIDES_M[0] <= min(width, depth) <= max(width, depth) <= _SIDES_M[1]:
        fix = f"Each side must be from {_SIDES_M[0]:g} to {_SIDES_M[1]:g} m."
        raise InputError.at(source, f"the floor would be {width:g} by {depth:g} m", fix)
    return round(depth / SETTINGS.cell_m), round(width / SETTINGS.cell_m)


def _distances_to_walls(is_free: Bools) -> Floats:
    """From each cell's centre to the nearest wall's face, in metres."""
    cells = cv2.distanceTransform(np.uint8(is_free), cv2.DIST_L2, cv2.DIST_MASK_PRECISE)
    return np.asarray((cells - 0.5).clip(0) * SETTINGS.cell_m)


def read_route(path: Path, floor: Floor) -> Floats:
    """The route (m, 2) through the points of a file with x and y on each line. It must cross no wall."""
    points = read_coordinates(path, "x y")
    if not np.isfinite(points).all():
        raise InputError.at(path, "a point of the route is not a number", "Correct it, or leave it out.")
    check_route(points, path)
    is_clear = floor.are_in_sight(points[:-1], points[1:]) & (floor.clearance(points[1:]) > 0)
    is_clear &= floor.clearance(points[:-1]) > 0
    if not is_clear.all():
        start, end = (f"({x:g}, {y:g})" for x, y in points[is_clear.argmin() :][:2])
        fix = "Give metres from the bottom-left corner, with y up."
        raise InputError.at(path, f"the route meets a wall between {start} and {end}", fix)
    return resampled_route(points, SETTINGS.route_spacing_m)
