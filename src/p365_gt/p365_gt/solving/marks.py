"""Surveyed points of the boards, which tie the map to the survey's world."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Bools, Floats, Ints
from p365_core.runtime.errors import UnsolvableError
from p365_gt.solving.priors import CALIBRATION, Prior, Priors
from p365_gt.solving.problem import Estimate

_MOST_TURN = 0.1  # rad: points that leave a body this free to turn are as good as in a line
_BY_NOISE = 3.0  # the squared distance from a line, in sigmas, that noise alone gives a point


@dataclass(frozen=True, eq=False)
class Marks:
    """A row per surveyed point: `points` on its board, and `positions` in the world.

    Only `trusted` ones are used. `spread` is how many times their stated `sigmas` the survey's errors are,
    and `scale` is the print scale that a first comparison with the images shows.
    """

    source: str
    names: tuple[str, ...]
    markers: Ints
    boards: Ints
    points: Floats
    positions: Floats
    sigmas: Floats
    trusted: Bools
    spread: float = 1.0
    scale: float = 1.0

    def located(self, estimate: Estimate) -> tuple[Ints, Ints, Floats]:
        """The rows whose board is in use, its place, and where that puts the point.

        Of a board that was moved or printed twice, the nearest place is the one that was surveyed.
        """
        live = np.flatnonzero(estimate.place_counts)
        rows, slots = np.nonzero(self.boards[:, None] == estimate.place_boards[live])
        world_from_place = estimate.world_from_place[live[slots]]
        solved = poses.transform(world_from_place, estimate.scale * self.points[rows, None])[:, 0]
        order = np.lexsort((np.linalg.norm(solved - self.positions[rows], axis=1), rows))
        nearest = order[np.unique(rows[order], return_index=True)[1]]
        return rows[nearest], live[slots[nearest]], solved[nearest]

    def in_use(self, estimate: Estimate) -> tuple[Ints, Ints, Floats]:
        rows, places, solved = self.located(estimate)
        trusted = self.trusted[rows]
        return rows[trusted], places[trusted], solved[trusted]

    def linearise(self, priors: Priors, estimate: Estimate) -> Iterator[Prior]:
        """A prior for each point `in_use`."""
        rows, places, solved = self.in_use(estimate)
        sigmas, points = self.spread * self.sigmas[rows, None], estimate.scale * self.points[rows]
        rotations = estimate.world_from_place[places, :3, :3] / sigmas[:, None]
        by_place = np.concatenate([-rotations @ poses.skew(points), rotations], 2)
        by_calibration = np.zeros((len(rows), 3, priors.calibration_size))
        by_calibration[:, :, :1] = rotations @ points[..., None] * priors.frees_scale
        errors = (solved - self.positions[rows]) / sigmas
        for index, place in enumerate(places.tolist()):
            yield Prior(
                errors[index], {("place", place): by_place[index], CALIBRATION: by_calibration[index]}
            )

    def anchored(self, estimate: Estimate, labels: Ints) -> list[int]:
        """Of the groups that `labels` put the places in, those that the survey holds fast."""
        rows, places, _ = self.in_use(estimate)
        groups = labels[places]
        return [label for label in np.unique(groups).tolist() if self.fix_a_frame(rows[groups == label])]

    def anchor_nothing(self) -> UnsolvableError:
        doubted = "; ".join(
            name for name, trusted in zip(self.names, self.trusted, strict=True) if not trusted
        )
        return UnsolvableError(
            f"{self.source} fixes no part of the map. Boards that are filmed together need three surveyed "
            "points that agree with the images and are not in a line. "
            + (f"These agree least: {doubted}." if doubted else "Check the ids, or survey more markers.")
        )

    def fix_a_frame(self, rows: Ints) -> bool:
        """Whether these points stand clear of any one line."""
        if len(rows) < 3:
            return False
        weights = self.sigmas[rows] ** -2
        centred = self.positions[rows] - np.average(self.positions[rows], 0, weights)
        across = np.linalg.eigvalsh((centred.T * weights) @ centred)[:2].sum()
        return bool(across - _BY_NOISE * len(rows) > _MOST_TURN**-2)
