"""The instants at which the rig's state is sought, and that state."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Bools, Floats, Ints
from p365_core.geometry.stamps import SECOND
from p365_core.geometry.trajectory import Trajectory
from p365_gt.solving.continuity import jumps

POSE, TURN, SPEED, BIAS = slice(0, 6), slice(6, 9), slice(9, 12), slice(12, 18)  # of a knot's unknowns
LONGEST_LINK = 0.5  # s: over more, the velocity at one end says nothing of the other


@dataclass(frozen=True, eq=False)
class Knots:
    """First come `len(stamps)` knots in order of time, then loose ones that nothing links.

    A loose knot is a close-up frame, or one whose sightings are in doubt and so must not pull on its
    neighbours. A `seen` knot has its frame's sightings; the others bridge a gap. `unbroken` is False for
    a step across which the trajectory leaps.
    """

    frames: Ints
    seen: Bools
    stamps: Ints
    unbroken: Bools

    @classmethod
    def lay(cls, trusted: Trajectory, frames: Ints, loose: Ints) -> Knots:
        assert trusted.covariances is not None
        leaps = jumps(trusted.stamps, trusted.world_from_body, trusted.covariances)
        return cls(np.append(frames, loose), np.ones(len(frames) + len(loose), bool), trusted.stamps, ~leaps)

    def bridging(self, stamps: Ints, steps: Bools) -> Knots:
        """With a knot for each frame within these steps. `stamps` are all frames'."""
        count = len(self.stamps)
        before = np.searchsorted(self.frames[:count], np.arange(len(stamps)), "right") - 1
        seen = np.isin(np.arange(len(stamps)), self.frames[:count])
        frames = np.flatnonzero(seen | np.append(steps, False)[before])
        return Knots(
            np.append(frames, self.frames[count:]),
            np.append(seen[frames], self.seen[count:]),
            stamps[frames],
            self.unbroken[before[frames[:-1]]],
        )

    def __len__(self) -> int:
        return len(self.frames)

    @property
    def steps(self) -> Floats:
        """Seconds to the next knot in time."""
        return np.diff(self.stamps) / SECOND

    @property
    def near(self) -> Bools:
        return np.asarray(self.unbroken & (self.steps <= LONGEST_LINK))

    def of_frames(self, count: int) -> Ints:
        """The knot that has each frame's sightings, or -1."""
        knots = np.full(count, -1)
        knots[self.frames[self.seen]] = np.flatnonzero(self.seen)
        return knots

    def rate(self, changes: Floats) -> Floats:
        """Per second at each knot, from the change over each step. Zero where no neighbour is near."""
        weights = np.where(self.near, 1 / self.steps, 0)[:, None]
        slopes, rates = changes * weights**2, np.zeros((len(self), changes.shape[1]))
        before, after = ((1, 0), (0, 0)), ((0, 1), (0, 0))
        total = np.pad(weights, before) + np.pad(weights, after)
        rates[: len(self.stamps)] = (np.pad(slopes, before) + np.pad(slopes, after)) / np.maximum(total, 1e-9)
        return rates


@dataclass(frozen=True, eq=False)
class States:
    """A row per knot: the rig's angular velocity in its own axes, and its velocity in the world's.

    `biases` are the accelerometer's and then the gyro's; without an IMU there are no such columns.
    """

    world_from_rig: Floats
    turns: Floats
    speeds: Floats
    biases: Floats

    @classmethod
    def through(cls, knots: Knots, world_from_rig: Floats) -> States:
        """With the velocities that these poses imply."""
        timed = world_from_rig[: len(knots.stamps)]
        turns = knots.rate(poses.vector_from_rotation(timed[:-1, :3, :3].swapaxes(1, 2) @ timed[1:, :3, :3]))
        speeds = knots.rate(np.diff(timed[:, :3, 3], axis=0))
        return cls(world_from_rig, turns, speeds, np.zeros((len(knots), 0)))

    def __getitem__(self, rows: Ints | list[int]) -> States:
        return States(*(column[rows] for column in vars(self).values()))

    @property
    def size(self) -> int:
        return BIAS.start + int(self.biases.shape[1])

    def moved(self, steps: Floats) -> States:
        return replace(
            self,
            world_from_rig=self.world_from_rig @ poses.exp(steps[:, POSE]),
            turns=self.turns + steps[:, TURN],
            speeds=self.speeds + steps[:, SPEED],
            biases=self.biases + steps[:, BIAS],
        )

    def frame_rates(self, knots: Knots, count: int) -> Floats:
        """The rig's velocity and acceleration (count, 2, 6) in each frame, in its own axes."""
        velocities = np.hstack([self.turns, self.speeds])
        rates = np.stack([velocities, knots.rate(np.diff(velocities[: len(knots.stamps)], axis=0))], 1)
        rates[..., 3:] = rates[..., 3:] @ self.world_from_rig[:, :3, :3]
        in_frames = np.zeros((count, 2, 6))
        in_frames[knots.frames[knots.seen]] = rates[knots.seen]
        return in_frames
