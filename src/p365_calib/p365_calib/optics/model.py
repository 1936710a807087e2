"""What a calibration's bundle observes (views) and what it seeks (the state)."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Bools, Floats, Ints
from p365_core.sensors.lens import Lens
from p365_gt.observations.sightings import Sightings
from p365_gt.solving.noise import observation_sigmas

KNOTS = 4  # frames round an instant, joined by a cubic


@dataclass(frozen=True, eq=False)
class Instants:
    """When images were taken, each among `KNOTS` of the state's frames.

    `times` are those frames' seconds after the instant. The instant's clock moves it by that clock's
    offset, and by its drift over the `elapsed` seconds. Clock 0 is the frames' own.
    """

    knots: Ints
    times: Floats
    clocks: Ints
    elapsed: Floats

    @classmethod
    def at_frames(cls, frames: Ints) -> Instants:
        count = len(frames)
        times = np.tile(np.arange(KNOTS) - 1.0, (count, 1))
        return cls(np.tile(frames[:, None], KNOTS), times, np.zeros(count, int), np.zeros(count))

    def __add__(self, other: Instants) -> Instants:
        return Instants(*map(np.concatenate, zip(vars(self).values(), vars(other).values(), strict=True)))

    def __len__(self) -> int:
        return len(self.knots)


@dataclass(frozen=True, eq=False)
class Views:
    """Sightings, whose `frames` index `instants`, each with its noise in pixels and its board's place."""

    sightings: Sightings
    sigmas: Floats
    places: Ints
    instants: Instants

    def __getitem__(self, which: Bools) -> Views:
        return Views(self.sightings[which], self.sigmas[which], self.places[which], self.instants)

    def __len__(self) -> int:
        return len(self.places)


@dataclass(frozen=True, eq=False)
class Columns:
    """Where the unknowns, other than the frames, lie in a step. `lens` is the first camera's."""

    places: Ints
    cameras: Ints
    clocks: Ints
    lens: Ints
    size: int


@dataclass(frozen=True, eq=False)
class State:
    """A row of `clocks` is an offset in seconds and a drift."""

    lenses: tuple[Lens, ...]
    rig_from_camera: Floats
    world_from_frame: Floats
    world_from_place: Floats
    clocks: Floats = field(default_factory=lambda: np.zeros((1, 2)))

    @cached_property
    def columns(self) -> Columns:
        sizes = 6 * len(self.world_from_place), 6 * len(self.lenses), self.clocks.size
        size = sum(sizes) + len(self.lenses[0].parameters)
        places, cameras, clocks, lens = np.split(np.arange(size), np.cumsum(sizes))
        return Columns(places.reshape(-1, 6), cameras.reshape(-1, 6), clocks.reshape(-1, 2), lens, size)

    def moved(self, frames: Floats, shared: Floats) -> State:
        """Raises ValueError if that leaves no lens."""
        columns = self.columns
        return State(
            (changed(self.lenses[0], shared[columns.lens]), *self.lenses[1:]),
            self.rig_from_camera @ poses.exp(shared[columns.cameras]),
            self.world_from_frame @ poses.exp(frames),
            self.world_from_place @ poses.exp(shared[columns.places]),
            self.clocks + shared[columns.clocks],
        )

    def motion(self, instants: Instants) -> tuple[Floats, Floats, Floats]:
        """For each instant: `world_from_rig`, its knots' weights in that, and the rig's twist a second."""
        if (instants.knots == instants.knots[:, :1]).all():  # each is a frame, as when calibrating a lens
            count = len(instants)
            return (
                self.world_from_frame[instants.knots[:, 1]],
                np.eye(KNOTS)[[1] * count],
                np.zeros((count, 6)),
            )
        offsets, drifts = self.clocks[instants.clocks].T
        times = instants.times - (offsets + drifts * instants.elapsed)[:, None]
        # Rows of the inverse Vandermonde matrix give the polynomial's value and slope at zero.
        blends = np.linalg.inv(times[..., None] ** np.arange(KNOTS))[:, :2]
        knots = self.world_from_frame[instants.knots]
        twists = blends @ poses.log(poses.invert(knots[:, 1:2]) @ knots)
        return knots[:, 1] @ poses.exp(twists[:, 0]), blends[:, 0].round(12), twists[:, 1]

    def camera_from_board(self, views: Views) -> Floats:
        seen = views.sightings
        world_from_camera = self.motion(views.instants)[0][seen.frames] @ self.rig_from_camera[seen.cameras]
        return np.asarray(poses.invert(world_from_camera) @ self.world_from_place[views.places])


def changed(lens: Lens, step: Floats) -> Lens:
    """The parameters after a step, with alpha kept in its range."""
    if not step.any():
        return lens
    values = np.add(lens.parameters, step)
    is_alpha = np.array(lens.parameter_names) == "alpha"
    return replace(lens, parameters=tuple(np.where(is_alpha, values.clip(0, 1), values)))


def each_alone(sightings: Sightings, lens: Lens) -> tuple[Views, State]:
    """One camera's fitted sightings, each free to take its own pose, as a board in the hand does."""
    frames, zeros = np.arange(len(sightings)), np.zeros(len(sightings), int)
    views = Views(
        replace(sightings, frames=frames, cameras=zeros),
        observation_sigmas(sightings),
        zeros,
        Instants.at_frames(frames),
    )
    identity = np.eye(4)[None]
    return views, State((lens,), identity, poses.invert(sightings.camera_from_board[:, 0]), identity)
