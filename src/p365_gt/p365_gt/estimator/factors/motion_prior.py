"""The rig's motion between frames: the frames' order in time, and a constant-velocity prior along it."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Bools, Floats, Ints
from p365_core.geometry.stamps import SECOND
from p365_gt.estimator.factors.priors import PriorFactors
from p365_gt.estimator.noise import LogLoss, NoiseModel
from p365_gt.estimator.problem import FactorBatch, Factors, Iteration, Jacobian, Linearisation
from p365_gt.estimator.state import State

MAX_VELOCITY_GAP_S = 0.5  # over a longer time, the velocity at one end says nothing of the other

_LINK_LOSS = LogLoss(16.0)  # beyond it lies a knock or a glitch
WARM_UP_STEPS = 2  # until then the variances are too rough to tell an outlier
_UNLINKED_VELOCITY_SIGMA = 1.0  # rad/s and m/s: all that is known of a frame with no neighbour
_MIN_DENSITIES = (1e-4, 1e-5)  # rad^2/s^3 and m^2/s^3: a rig that stands still must not become rigid


@dataclass(frozen=True, eq=False)
class Timeline:
    """The `stamps` (n,) of the state's first n frames, increasing. Any further frames have no time.

    `continuous` (n - 1,) is False for an interval across which the trajectory jumps.
    """

    stamps: Ints
    continuous: Bools

    def __len__(self) -> int:
        return len(self.stamps)

    @property
    def durations(self) -> Floats:
        """Of each interval, in seconds."""
        return np.diff(self.stamps) / SECOND

    @property
    def is_short(self) -> Bools:
        """The continuous intervals that are short enough to give a velocity."""
        return np.asarray(self.continuous & (self.durations <= MAX_VELOCITY_GAP_S))

    def derivative(self, changes: Floats, frame_count: int) -> Floats:
        """The rate per second (frame_count, k) at each frame, from the `changes` (n - 1, k) over intervals.

        It is the central difference for uneven steps; one-sided or zero where an interval is not short.
        """
        weights = np.where(self.is_short, 1 / self.durations, 0)[:, None]
        before, after = ((1, 0), (0, 0)), ((0, 1), (0, 0))
        slopes = np.pad(changes * weights**2, before) + np.pad(changes * weights**2, after)
        rates = slopes / np.maximum(np.pad(weights, before) + np.pad(weights, after), 1e-9)
        return np.pad(rates, ((0, frame_count - len(self)), (0, 0)))

    def velocities(self, world_from_rig: Floats) -> tuple[Floats, Floats]:
        """The angular (rig axes) and linear (world axes) velocities that these poses imply."""
        timed, count = world_from_rig[: len(self)], len(world_from_rig)
        rotations = poses.vector_from_rotation(timed[:-1, :3, :3].swapaxes(1, 2) @ timed[1:, :3, :3])
        return self.derivative(rotations, count), self.derivative(np.diff(timed[:, :3, 3], axis=0), count)

    def rig_rates(self, state: State) -> Floats:
        """The rig's velocity and acceleration (frames, 2, 6), angular first, in its own axes."""
        velocities = np.hstack([state.angular_velocity, state.linear_velocity])
        accelerations = self.derivative(np.diff(velocities[: len(self)], axis=0), len(velocities))
        rates = np.stack([velocities, accelerations], 1)
        rates[..., 3:] = rates[..., 3:] @ state.world_from_rig[:, :3, :3]
        return rates


def relearned(
    noise: NoiseModel, iteration: Iteration, low: Floats | tuple[float, ...], high: Floats
) -> NoiseModel:
    """The noise of factors between consecutive frames, with Helmert's variances kept within bounds."""
    variances = np.maximum(np.minimum(noise.variances * iteration.helmert_ratios(), high), low)
    loss = _LINK_LOSS if iteration.number >= WARM_UP_STEPS else None
    return replace(noise.with_variances(variances), losses=(loss,) * len(noise.starts))


@dataclass(frozen=True, eq=False)
class MotionPriorFactors(Factors):
    """A white-noise-on-acceleration prior over the timeline's `intervals` (n,).

    A factor's rows are the trapezoid rule's error and the change of velocity, for rotation and then for
    position. The two variances are the spectral densities of angular and linear acceleration. They are
    learned, up to `max_densities`: larger ones would let each frame's velocity absorb an error of the lens.
    """

    timeline: Timeline
    intervals: Ints
    max_densities: Floats
    noise: NoiseModel = NoiseModel((0, 6), (1.0, 1.0), (None, None))

    @classmethod
    def bounded_by(cls, timeline: Timeline, intervals: Ints, world_from_rig: Floats) -> MotionPriorFactors:
        """With the densities that these poses show, which their noise makes an upper bound."""
        angular, linear = timeline.velocities(world_from_rig)
        state = State(world_from_rig=world_from_rig, angular_velocity=angular, linear_velocity=linear)
        unit = cls(timeline, np.flatnonzero(timeline.is_short), np.ones(2))
        squares = unit.linearise(state, ()).squares(unit.noise.starts)
        densities = (squares.sum(0) + 1) / (3 * len(squares) + 1)
        return cls(timeline, intervals, densities, unit.noise.with_variances(densities))

    def reweighted(self, linearisation: Linearisation, iteration: Iteration) -> MotionPriorFactors:
        if not iteration.number:
            return self
        return replace(self, noise=relearned(self.noise, iteration, _MIN_DENSITIES, self.max_densities))

    def linearise(self, state: State, free: Collection[str]) -> FactorBatch:
        first, second, seconds = (
            self.intervals,
            self.intervals + 1,
            self.timeline.durations[self.intervals, None],
        )
        start, end = state.world_from_rig[first], state.world_from_rig[second]
        rotation = poses.vector_from_rotation(start[:, :3, :3].swapaxes(1, 2) @ end[:, :3, :3])
        cross, identity = poses.skew(rotation), np.eye(3)
        inverse_right_jacobian = identity + cross / 2 + cross @ cross / 12
        # Rates of the rotation vector from the first frame, in which the motion is linear.
        first_rate, end_velocity = state.angular_velocity[first], state.angular_velocity[second]
        second_rate = (inverse_right_jacobian @ end_velocity[..., None])[..., 0]
        first_speed, second_speed = state.linear_velocity[first], state.linear_velocity[second]
        residuals = np.hstack(
            [
                rotation - (first_rate + second_rate) * seconds / 2,
                second_rate - first_rate,
                end[:, :3, 3] - start[:, :3, 3] - (first_speed + second_speed) * seconds / 2,
                second_speed - first_speed,
            ]
        )

        half, count = seconds[..., None] / 2, len(first)
        by_rotation = np.zeros((count, 12, 3))
        by_rotation[:, 3:6] = -poses.skew(end_velocity) / 2  # the leading term of second_rate's derivative
        by_rotation[:, 0:3] = identity - half * by_rotation[:, 3:6]
        by_start, by_end, by_first, by_second = np.zeros((4, count, 12, 6))
        by_start[..., :3] = -by_rotation @ inverse_right_jacobian.swapaxes(1, 2)
        by_end[..., :3] = by_rotation @ inverse_right_jacobian
        by_start[:, 6:9, 3:], by_end[:, 6:9, 3:] = -start[:, :3, :3], end[:, :3, :3]
        for row, axes, at_second in ((0, slice(0, 3), inverse_right_jacobian), (6, slice(3, 6), identity)):
            by_first[:, row : row + 3, axes], by_second[:, row : row + 3, axes] = (
                -half * identity,
                -half * at_second,
            )
            by_first[:, row + 3 : row + 6, axes], by_second[:, row + 3 : row + 6, axes] = -identity, at_second
        jacobians = [
            jacobian
            for frames, by_pose, by_velocities in ((first, by_start, by_first), (second, by_end, by_second))
            for jacobian in (
                Jacobian("world_from_rig", frames, by_pose),
                Jacobian("angular_velocity", frames, by_velocities[..., :3]),
                Jacobian("linear_velocity", frames, by_velocities[..., 3:]),
            )
        ]
        # At unit density the two kinds of residual are independent, with variances T^3 / 12 and T.
        inverse_sigmas = np.tile(np.repeat(np.hstack([seconds**3 / 12, seconds]) ** -0.5, 3, 1), 2)
        return FactorBatch(residuals, jacobians).scaled(inverse_sigmas)


def interval_ends(intervals: Ints, count: int) -> Bools:
    """Which of `count` frames lie at an end of one of these intervals."""
    return np.isin(np.arange(count), intervals[:, None] + [0, 1])


def velocity_factors(timeline: Timeline, world_from_rig: Floats, by_imu: Ints | None = None) -> list[Factors]:
    """The motion prior over the short intervals not `by_imu`, and loose priors on unlinked frames."""
    by_imu, count = np.empty(0, int) if by_imu is None else by_imu, len(world_from_rig)
    by_prior = np.setdiff1d(np.flatnonzero(timeline.is_short), by_imu)
    unlinked = np.flatnonzero(~interval_ends(np.append(by_imu, by_prior), count))
    return [
        MotionPriorFactors.bounded_by(timeline, by_prior, world_from_rig),
        PriorFactors.around("angular_velocity", np.zeros((count, 3)), _UNLINKED_VELOCITY_SIGMA, unlinked),
        PriorFactors.around("linear_velocity", np.zeros((count, 3)), _UNLINKED_VELOCITY_SIGMA, unlinked),
    ]
