"""What is known besides the images: distances, shared planes, a survey, and the lenses as calibrated.

The calibration unknown is the log of the print scale, and then each refined lens's parameters.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Bools, Floats
from p365_core.sensors.lens import Lens
from p365_gt.solving.problem import Estimate

PLANE_SIGMA = 0.0005  # m: how far a board's corners stray from a plane that it is said to lie in
_SCALE_SIGMA = 0.1
_PRINT_SIGMA = 0.01  # what holds the scale where a survey is too small or coarse to
_LENS_SIGMA = 1e5  # of the lens's difference steps: 100 px on the matrix, 0.1 on a coefficient

Variable = tuple[str, int]  # "place", "plane" or "calibration", and an index
CALIBRATION = ("calibration", 0)


@dataclass(frozen=True, eq=False)
class Prior:
    """A whitened error and its derivatives. A `robust` one may be a blunder."""

    errors: Floats
    blocks: dict[Variable, Floats]
    robust: bool = True


@dataclass(frozen=True, eq=False)
class Span:
    """A measured distance between two points (2, 3), each in the frame of its place."""

    name: str
    places: tuple[int, int]
    points: Floats
    length: float
    sigma: float

    def ends(self, estimate: Estimate) -> Floats:
        world_from_place = estimate.world_from_place[list(self.places)]
        return poses.transform(world_from_place, estimate.scale * self.points[:, None])[:, 0]

    def solved_length(self, estimate: Estimate) -> float:
        return float(np.linalg.norm(np.diff(self.ends(estimate), axis=0)))


@dataclass(frozen=True, eq=False)
class OnPlane:
    plane: int
    place: int
    outline: Floats

    def heights(self, estimate: Estimate) -> Floats:
        plane_from_place = (
            poses.invert(estimate.world_from_plane[self.plane]) @ estimate.world_from_place[self.place]
        )
        return poses.transform(plane_from_place, estimate.scale * self.outline)[:, 2]


@dataclass(frozen=True, eq=False)
class Priors:
    """`lenses` are the given ones, if they are to be refined."""

    spans: tuple[Span, ...] = ()
    on_planes: tuple[OnPlane, ...] = ()
    lenses: tuple[Lens, ...] = ()
    frees_scale: bool = False

    @cached_property
    def lens_steps(self) -> Floats | None:
        if not self.lenses:
            return None
        steps = np.full((len(self.lenses), max(len(lens.parameters) for lens in self.lenses)), 1e-6)
        for row, lens in zip(steps, self.lenses, strict=True):
            row[: len(lens.parameters)] = lens.parameter_steps
        return steps

    @cached_property
    def lens_columns(self) -> list[tuple[slice, Floats]]:
        """Per refined lens: its part of the calibration unknown, and each parameter's change per unit."""
        stops = 1 + np.cumsum([len(lens.parameters) for lens in self.lenses], dtype=int)
        units = [lens.parameter_steps * _LENS_SIGMA for lens in self.lenses]
        return [(slice(stop - len(unit), stop), unit) for stop, unit in zip(stops, units, strict=True)]

    @property
    def calibration_size(self) -> int:
        return 1 + sum(len(lens.parameters) for lens in self.lenses)

    def among(self, places: Bools) -> Priors:
        """Without what concerns any other place."""
        spans = tuple(span for span in self.spans if places[list(span.places)].all())
        return replace(self, spans=spans, on_planes=tuple(on for on in self.on_planes if places[on.place]))

    def linearise(self, estimate: Estimate) -> Iterator[Prior]:
        yield self._calibration(estimate)
        yield from (self._span(span, estimate) for span in self.spans)
        yield from (self._on_plane(member, estimate) for member in self.on_planes)
        if estimate.marks:
            yield from estimate.marks.linearise(self, estimate)

    def calibrated(self, estimate: Estimate, step: Floats) -> Estimate:
        """Raises ValueError for a step that leaves no valid lens."""
        moved = zip(estimate.lenses, self.lens_columns, strict=False)
        lenses = [
            replace(lens, parameters=tuple(lens.parameters + step[part] * unit))
            for lens, (part, unit) in moved
        ]
        scale = estimate.scale * float(np.exp(step[0])) if self.frees_scale else estimate.scale
        return replace(estimate, lenses=lenses or estimate.lenses, scale=scale)

    def _calibration(self, estimate: Estimate) -> Prior:
        errors, derivative = np.zeros(self.calibration_size), np.eye(self.calibration_size)
        derivative[0, 0] = 1 / _SCALE_SIGMA
        if estimate.marks and self.frees_scale:
            sigma = max(_PRINT_SIGMA, abs(np.log(estimate.marks.scale)))
            errors[0], derivative[0, 0] = np.log(estimate.scale) / sigma, 1 / sigma
        for given, lens, (part, unit) in zip(self.lenses, estimate.lenses, self.lens_columns, strict=False):
            errors[part] = np.subtract(lens.parameters, given.parameters) / unit
        return Prior(errors, {CALIBRATION: derivative}, robust=False)

    def _span(self, span: Span, estimate: Estimate) -> Prior:
        ends, length = span.ends(estimate), span.solved_length(estimate)
        blocks = {CALIBRATION: np.zeros((1, self.calibration_size))}
        for place, point, sign in zip(span.places, span.points, (1, -1), strict=True):
            direction = sign * (ends[0] - ends[1]) / (length * span.sigma)
            by_place, by_scale = _along(
                direction, estimate.world_from_place[place], estimate.scale * point[None]
            )
            blocks["place", place] = blocks.get(("place", place), 0) + by_place
            blocks[CALIBRATION][:, 0] += by_scale * self.frees_scale
        return Prior(np.array([length - span.length]) / span.sigma, blocks)

    def _on_plane(self, member: OnPlane, estimate: Estimate) -> Prior:
        world_from_plane, world_from_place = (
            estimate.world_from_plane[member.plane],
            estimate.world_from_place[member.place],
        )
        normal, corners = world_from_plane[:3, 2] / PLANE_SIGMA, estimate.scale * member.outline
        by_place, by_scale = _along(normal, world_from_place, corners)
        on_plane = poses.transform(poses.invert(world_from_plane) @ world_from_place, corners)
        by_plane, _ = _along(-normal, world_from_plane, on_plane)
        blocks = {("place", member.place): by_place, ("plane", member.plane): by_plane}
        blocks[CALIBRATION] = np.outer(by_scale * self.frees_scale, np.arange(self.calibration_size) == 0)
        return Prior(on_plane[:, 2] / PLANE_SIGMA, blocks)


def _along(direction: Floats, world_from_body: Floats, points: Floats) -> tuple[Floats, Floats]:
    """How a body's points move along a direction of the world: per twist of it, and per log of its size."""
    local = direction @ world_from_body[:3, :3]
    return np.hstack([np.cross(points, local), np.tile(local, (len(points), 1))]), points @ local
