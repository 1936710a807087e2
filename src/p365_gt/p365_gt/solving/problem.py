"""What is known (the problem) and what is sought (the estimate)."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Bools, Floats, Ints
from p365_core.sensors.lens import Lens
from p365_core.targets.board import BoardSet
from p365_gt.observations.sightings import Sightings

if TYPE_CHECKING:
    from p365_gt.solving.marks import Marks

# Bounds on a sighting's chi-square (6 degrees of freedom), once scaled by the variance factor.
AGREE = 40.0  # noise alone does not take it further
KNEE = 100.0  # up to here it is plain least squares, so clean data give exactly the reprojection optimum
GATE = 600.0  # beyond this it is not that board in that place
TIE = 14.0  # two explanations that are closer than this (odds of 1000 to 1) are both possible

HARMLESS = 0.25  # px RMS: a sighting that agrees this well is never dropped, however sharp it is
FOR_EVER = 1 << 62
_CHUNK = 20_000
Z_UP_FROM_BOARD = np.diag([1.0, -1.0, -1.0, 1.0])


@dataclass(frozen=True, eq=False)
class Problem:
    """Sightings in order of frame, and within a frame the most telling first. `sigmas` are in pixels."""

    boards: BoardSet
    sightings: Sightings
    sigmas: Floats
    point_knee: float
    frame_count: int
    main_frames: int  # the rest are a close-up pass

    @cached_property
    def lone(self) -> Bools:
        """Sightings of one marker whose bits we did not check: the kind that a misread id gives."""
        return np.asarray((self.sightings.markers == 1) & ~self.sightings.aligned)

    @cached_property
    def fragment(self) -> Bools:
        """Lone markers of boards that have more."""
        return np.asarray(self.lone & (per_board(self.boards, "marker_count")[self.sightings.boards] > 1))

    def own_poses(self, which: Ints, variance_factor: float) -> Floats:
        """Both `camera_from_board` (n, 2, 4, 4); the second is NaN where the image rules it out."""
        costs = self.sightings.costs[which]
        possible = costs - costs[:, :1] < GATE * variance_factor * self.sigmas[which, None] ** 2
        return np.where(possible[..., None, None], self.sightings.camera_from_board[which], np.nan)


@dataclass
class Place:
    """A board in one position. A board that was moved, or printed twice, has several.

    In the main recording it may explain sightings in the frames from `first` to `last`.
    A saved map's places are `held`.
    """

    board: int
    held: bool = False
    covariance: Floats | None = None
    alive: bool = True
    disputed: bool = False  # it or another board moved, and nothing says which
    first: int = 0
    last: int = FOR_EVER


@dataclass(eq=False)
class Estimate:
    """`assigned` has each sighting's place, or -1 if it is not used. A frame without a pose is NaN.

    `scale` is the printed size over the nominal one. `variance_factor` is how much more the sightings
    disagree with one another than their own noise explains. `marks` are the surveyed points that fix its
    world, if any do.
    """

    lenses: list[Lens]
    camera_from_rig: Floats
    world_from_rig: Floats
    places: list[Place]
    world_from_place: Floats
    assigned: Ints
    scale: float = 1.0
    variance_factor: float = 1.0
    world_from_plane: Floats = field(default_factory=lambda: np.empty((0, 4, 4)))
    marks: Marks | None = None

    def copy(self) -> Estimate:
        arrays = {name: value.copy() for name, value in vars(self).items() if isinstance(value, np.ndarray)}
        return replace(self, places=[replace(place) for place in self.places], **arrays)  # type: ignore[arg-type]

    @property
    def place_boards(self) -> Ints:
        """-1 for a place that was given up."""
        return np.array([place.board if place.alive else -1 for place in self.places], int)

    @property
    def held(self) -> Bools:
        return np.array([place.held for place in self.places], bool)

    @property
    def used(self) -> Ints:
        return np.flatnonzero(self.assigned >= 0)

    @property
    def place_counts(self) -> Ints:
        return np.bincount(self.assigned[self.used], minlength=len(self.places))

    def frame_counts(self, sightings: Sightings, among: Bools | None = None) -> Ints:
        """The used sightings in each frame; `among` narrows them."""
        chosen = self.assigned >= 0 if among is None else (self.assigned >= 0) & among
        return np.bincount(sightings.frames[chosen], minlength=len(self.world_from_rig))

    def add_place(self, board: int, world_from_board: Floats) -> None:
        self.places.append(Place(board))
        self.world_from_place = np.concatenate([self.world_from_place, world_from_board[None]])

    def rig_from_board(self, sightings: Sightings, which: Ints) -> Floats:
        rig_from_world = poses.invert(self.world_from_rig[sightings.frames[which]])
        return np.asarray(rig_from_world @ self.world_from_place[self.assigned[which]])

    def camera_from_nominal(self, sightings: Sightings, which: Ints) -> Floats:
        """The pose at which a board of nominal size would look as the printed one does."""
        camera_from_board = self.camera_from_rig[sightings.cameras[which]] @ self.rig_from_board(
            sightings, which
        )
        return scaled(camera_from_board, 1 / self.scale)


def scaled(pose: Floats, factor: float) -> Floats:
    """The same transform in a world that is `factor` times as large."""
    return poses.compose(pose[..., :3, :3], pose[..., :3, 3] * factor)


def per_board(boards: BoardSet, attribute: str) -> Floats:
    """One attribute of each board's layout."""
    return np.repeat(
        [getattr(run.layout, attribute) for run in boards.runs], [run.count for run in boards.runs], 0
    )


def chunks(count: int) -> list[slice]:
    """Parts of a long table of sightings, so that a few 4x4 matrices for each cost little memory."""
    return [slice(start, start + _CHUNK) for start in range(0, count, _CHUNK)]
