"""A sighting is one board in one image. They are kept as a table, since an hour of video has millions."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from p365_core.geometry.arrays import Bools, Floats, Ints
from p365_core.sensors.lens import Lens
from p365_gt.observations.pnp import solve_pnp
from p365_gt.observations.reprojection import PackedSightings

POINT_LOSS_SCALE_PX = 3.0  # px: a single point that is off by more counts for less


@dataclass(frozen=True, eq=False)
class Sightings:
    """`points`, `normals` and `spans` are as in `PackedSightings`; the other columns have a row per sighting."""

    points: Floats
    normals: Floats
    spans: Ints
    frames: Ints
    cameras: Ints
    boards: Ints
    markers: Ints  # how many of the board's markers were seen
    noise: Floats  # px per observation, from the tracker; NaN for corners
    scatter: Floats  # px RMS of single edges about the pooled ones; 0 for corners
    camera_from_board: Floats  # (n, 2, 4, 4): both PnP solutions, the better first
    costs: Floats  # (n, 2), in px^2; inf where there is no second solution

    @classmethod
    def empty(cls) -> Sightings:
        return cls.unfitted(np.empty((0, 4)), np.empty(0, int), np.empty(0, int), np.empty((0, 3), int))

    @classmethod
    def unfitted(cls, points: Floats, counts: Ints, markers: Ints, keys: Ints) -> Sightings:
        """Of corners. Sighting i has the next `counts[i]` points, and `keys[i]`: frame, camera and board."""
        count, stops = len(markers), np.cumsum(counts)
        return cls(
            np.ascontiguousarray(points, np.float32),
            np.empty((0, 2), np.float32),
            np.column_stack([stops - counts, stops]),
            frames=keys[:, 0].copy(),
            cameras=keys[:, 1].copy(),
            boards=keys[:, 2].copy(),
            markers=markers,
            noise=np.full(count, np.nan),
            scatter=np.zeros(count),
            camera_from_board=np.tile(np.eye(4), (count, 2, 1, 1)),
            costs=np.full((count, 2), np.inf),
        )

    def __len__(self) -> int:
        return len(self.frames)

    def __getitem__(self, which: Ints | Bools) -> Sightings:
        """Some rows, sharing the points."""
        if which.dtype == bool and which.all():
            return self
        return replace(self, **{name: getattr(self, name)[which] for name in (*_COLUMNS, "spans")})

    @cached_property
    def aligned(self) -> Bools:
        """Whether the whole pattern was aligned and its bits checked; else only corners are known."""
        return ~np.isnan(self.noise)

    @cached_property
    def counts(self) -> Ints:
        return self.spans[:, 1] - self.spans[:, 0]

    @cached_property
    def freedom(self) -> Ints:
        """The degrees of freedom left after fitting a pose."""
        return np.where(self.aligned, 1, 2) * self.counts - 6

    def rows(self, which: Ints) -> Ints:
        """The rows of `points` that these sightings own, one sighting after another."""
        counts = self.counts[which]
        starts = np.repeat(self.spans[which, 0] - np.cumsum(counts) + counts, counts)
        return np.asarray(starts + np.arange(len(starts)))

    def stored_in(self, points: Floats, start: int) -> Sightings:
        """These corner sightings, with their points copied into a larger array from row `start` on."""
        stops = start + np.cumsum(self.counts)
        points[start:][: self.counts.sum()] = self.points[self.rows(np.arange(len(self)))]
        return replace(self, points=points, spans=np.column_stack([stops - self.counts, stops]))

    def observed(self, lenses: Sequence[Lens], knee: float = POINT_LOSS_SCALE_PX) -> PackedSightings:
        packed = np.array([lens.packed for lens in lenses])
        return PackedSightings(
            packed, self.points, self.normals, self.spans, self.cameras, np.full(len(self), knee)
        )

    def fitted(self, lenses: Sequence[Lens], guess: bool, knee: float = POINT_LOSS_SCALE_PX) -> Sightings:
        """With each sighting's own poses solved, from the present ones if `guess`."""
        solutions, costs = solve_pnp(
            self.observed(lenses, knee), self.camera_from_board[:, 0] if guess else None
        )
        return replace(self, camera_from_board=solutions, costs=costs)


_COLUMNS = [field.name for field in fields(Sightings)][3:]


def concatenate(parts: Sequence[Sightings]) -> Sightings:
    """Parts that all share one array of corners keep sharing it."""
    parts = parts or [Sightings.empty()]
    if all(part.points is parts[0].points for part in parts) and not len(parts[0].normals):
        return replace(
            parts[0],
            **{name: np.concatenate([getattr(p, name) for p in parts]) for name in (*_COLUMNS, "spans")},
        )
    starts = np.cumsum([0, *(len(part.points) for part in parts)])
    normals = np.zeros((starts[-1] if any(len(part.normals) for part in parts) else 0, 2), np.float32)
    for part, start in zip(parts, starts, strict=False):
        normals[start : start + len(part.normals)] = part.normals
    return Sightings(
        np.concatenate([part.points for part in parts]),
        normals,
        np.concatenate([part.spans + start for part, start in zip(parts, starts, strict=False)]),
        **{name: np.concatenate([getattr(part, name) for part in parts]) for name in _COLUMNS},
    )
