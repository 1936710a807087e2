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

POINT_LOSS_SCALE_PX = 3.0  # the loss on a single point is logarithmic beyond this residual


@dataclass(frozen=True, eq=False)
class Sightings:
    """A table of n sightings.

    `points`, `normals` and `spans` are as in `PackedSightings`. The other columns have a row per sighting.
    """

    points: Floats
    normals: Floats
    spans: Ints
    frames: Ints
    cameras: Ints
    boards: Ints  # the board's number in the boards file
    markers: Ints  # how many of the board's markers were detected
    noise: Floats  # px per observation, from the tracker; NaN for corners
    scatter: Floats  # px RMS of single edges about the pooled ones; 0 for corners
    camera_from_board: Floats  # (n, 2, 4, 4): both PnP solutions, the better first
    costs: Floats  # (n, 2), in px^2; inf where there is no second solution

    @classmethod
    def empty(cls) -> Sightings:
        """A table without rows."""
        return cls.unfitted(np.empty((0, 4)), np.empty(0, int), np.empty(0, int), np.empty((0, 3), int))

    @classmethod
    def unfitted(cls, points: Floats, counts: Ints, markers: Ints, keys: Ints) -> Sightings:
        """Corner sightings without poses.

        Sighting i owns the next `counts[i]` rows of `points`. `keys` (n, 3) are frame, camera and board.
        """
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

    def __getitem__(self, indices: Ints | Bools) -> Sightings:
        """Some rows, by index or mask. They share this table's points."""
        if indices.dtype == bool and indices.all():
            return self
        return replace(self, **{name: getattr(self, name)[indices] for name in (*_COLUMNS, "spans")})

    @cached_property
    def aligned(self) -> Bools:
        """Whether the whole pattern was aligned and its bits checked; else only corners are known."""
        return ~np.isnan(self.noise)

    @cached_property
    def has_marker_corners(self) -> Bools:
        """Whether the points are the four corners of each marker in turn, as a marker detector gives them."""
        return np.asarray(~self.aligned & (self.counts == 4 * self.markers))

    @cached_property
    def counts(self) -> Ints:
        """The number of corners or edges in each sighting."""
        return self.spans[:, 1] - self.spans[:, 0]

    @cached_property
    def degrees_of_freedom(self) -> Ints:
        """The number of scalar residuals, less the six that a pose absorbs."""
        return np.where(self.aligned, 1, 2) * self.counts - 6

    def rows(self, indices: Ints) -> Ints:
        """The rows of `points` that these sightings own, one sighting after another."""
        counts = self.counts[indices]
        starts = np.repeat(self.spans[indices, 0] - np.cumsum(counts) + counts, counts)
        return np.asarray(starts + np.arange(len(starts)))

    def stored_in(self, points: Floats, start: int) -> Sightings:
        """These corner sightings, with their points copied into a larger array from row `start` on."""
        stops = start + np.cumsum(self.counts)
        points[start:][: self.counts.sum()] = self.points[self.rows(np.arange(len(self)))]
        return replace(self, points=points, spans=np.column_stack([stops - self.counts, stops]))

    def packed(self, lenses: Sequence[Lens], loss_scale_px: float = POINT_LOSS_SCALE_PX) -> PackedSightings:
        """The table as kernels take it, with one lens for each camera."""
        packed_lenses = np.array([lens.packed for lens in lenses])
        return PackedSightings(
            packed_lenses, self.points, self.normals, self.spans, self.cameras, float(loss_scale_px)
        )

    def fitted(
        self, lenses: Sequence[Lens], guess: bool, loss_scale_px: float = POINT_LOSS_SCALE_PX
    ) -> Sightings:
        """With each sighting's PnP solved afresh, starting from its present pose if `guess`."""
        solutions, costs = solve_pnp(
            self.packed(lenses, loss_scale_px), self.camera_from_board[:, 0] if guess else None
        )
        return replace(self, camera_from_board=solutions, costs=costs)


_COLUMNS = [field.name for field in fields(Sightings)][3:]


def concatenate(parts: Sequence[Sightings]) -> Sightings:
    """One table of all the parts' rows. Parts that share one array of corners keep sharing it."""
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
