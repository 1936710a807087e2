"""Bundle PnP on a continuous trajectory: the map's own factors, with each knot tied to the next.

A knot is a frame at which the rig's pose and velocity are estimated. The state has a row for each knot.
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import partial

import numpy as np

from p365_core.geometry.arrays import Bools, Floats, Ints
from p365_core.geometry.trajectory import Trajectory
from p365_gt.estimator.factors.boards import BoardFactors, RollingShutter, VarianceUpdate, compensated_points
from p365_gt.estimator.factors.imu import ImuFactors, ImuStream
from p365_gt.estimator.factors.motion_prior import WARM_UP_STEPS, Timeline, interval_ends, velocity_factors
from p365_gt.estimator.factors.priors import PriorFactors
from p365_gt.estimator.optimiser import Solution, StoppingRule, solve
from p365_gt.estimator.problem import Problem
from p365_gt.estimator.state import State
from p365_gt.mapping.association.continuity import jumps
from p365_gt.mapping.bundle import board_factors
from p365_gt.mapping.model.estimate import MapEstimate
from p365_gt.mapping.solve import MapSolution
from p365_gt.motion.imu_model import IMU_BLOCKS, follow_imu, imu_factors
from p365_gt.motion.settings import SETTINGS
from p365_gt.observations.sequence import SightingSequence
from p365_gt.observations.sightings import Sightings

_UNSOLVABLE = (
    "The motion of the rig cannot be solved. Check the IMU's file and calibration, "
    "or give --readout 0 for a global shutter."
)


@dataclass(frozen=True, eq=False)
class Knots:
    """Each knot's frame. Those on the `timeline` come first, and then loose ones that nothing links.

    A loose knot is a close-up frame, or one whose sightings are in doubt and so must not pull on its
    neighbours. A `sighted` knot has its frame's sightings; the others bridge a gap.
    """

    frames: Ints
    sighted: Bools
    timeline: Timeline

    @classmethod
    def along(cls, path: Trajectory, frames: Ints, loose: Ints) -> Knots:
        """At the poses of a `path` with covariances, which are those of `frames`."""
        assert path.covariances is not None
        timeline = Timeline(path.stamps, ~jumps(path.stamps, path.world_from_body, path.covariances))
        return cls(np.append(frames, loose), np.ones(len(frames) + len(loose), bool), timeline)

    def bridging(self, stamps: Ints, intervals: Bools) -> Knots:
        """With a knot for each frame within these intervals. `stamps` are those of all frames."""
        count = len(self.timeline)
        previous_knots = np.searchsorted(self.frames[:count], np.arange(len(stamps)), "right") - 1
        sighted = np.isin(np.arange(len(stamps)), self.frames[:count])
        frames = np.flatnonzero(sighted | np.append(intervals, False)[previous_knots])
        timeline = Timeline(stamps[frames], self.timeline.continuous[previous_knots[frames[:-1]]])
        return Knots(
            np.append(frames, self.frames[count:]), np.append(sighted[frames], self.sighted[count:]), timeline
        )

    def __len__(self) -> int:
        return len(self.frames)

    def by_frame(self, values: Floats, frame_count: int, fill: float) -> Floats:
        """The sighted knots' rows of `values`, in a table with a row for each frame."""
        table = np.full((frame_count, *values.shape[1:]), fill)
        table[self.frames[self.sighted]] = values[self.sighted]
        return table

    def initial_state(self, estimate: MapEstimate, readouts: Floats) -> State:
        """The estimate's map and poses, with the velocities that those poses imply."""
        state = State(**{each.name: getattr(estimate, each.name) for each in fields(State)})
        state.world_from_rig, state.readouts = estimate.world_from_rig[self.frames], readouts
        state.angular_velocity, state.linear_velocity = self.timeline.velocities(state.world_from_rig)
        return state


@dataclass(frozen=True, eq=False)
class Shutters:
    """A row for each camera: its readout time in seconds, and whether that is `free` to be estimated.

    `sideways` cameras read column by column, as in a video that was rotated upright. `sigmas` are zero,
    except for a readout that was estimated and is now held.
    """

    readouts: Floats
    sideways: Bools
    free: Bools
    sigmas: Floats

    @classmethod
    def given(cls, sequence: SightingSequence, readout: float | None) -> Shutters:
        """From the calibration, unless `readout` overrides it.

        A close-up pass's own cameras are never free.
        """
        in_rig = np.arange(len(sequence.cameras)) < sequence.rig_size
        readouts = np.array([camera.readout or 0.0 for camera in sequence.cameras])
        free = in_rig & [readout is None and camera.readout != 0 for camera in sequence.cameras]
        if readout is not None:
            readouts[in_rig] = readout
        return cls(readouts, np.zeros(len(readouts), bool), free, np.zeros(len(readouts)))

    def held(self) -> Shutters:
        """With no readout free."""
        return replace(self, free=np.zeros_like(self.free))


@dataclass(frozen=True, eq=False)
class MotionFit:
    """A solved motion bundle. `estimate` is its state by frame, and `shutters` have its readouts."""

    solution: Solution[State]
    knots: Knots
    estimate: MapEstimate
    shutters: Shutters

    @property
    def inertial(self) -> Bools:
        """The knots that the IMU ties to another."""
        return interval_ends(self.solution.problem.family(ImuFactors).intervals, len(self.knots))

    def global_shutter_points(self, sightings: Sightings) -> Floats:
        """`sightings.points` as a global shutter would have seen them.

        An outlier goes by its own PnP pose.
        """
        state = self.solution.state
        rates = self.knots.by_frame(
            self.knots.timeline.rig_rates(state), len(self.estimate.world_from_rig), 0.0
        )
        shutter = RollingShutter(rates, self.shutters.sideways)
        return compensated_points(state, sightings, self.estimate.best_poses(sightings), None, shutter)


def adjust_motion(
    solved: MapSolution, knots: Knots, state: State, shutters: Shutters, imu: ImuStream | None = None
) -> MotionFit:
    """Adjust the map and the knots from `state`.

    The IMU links the knots that it covers, the motion prior the rest. Raises UnsolvableError if the problem
    is singular.
    """
    estimate, timeline = solved.estimate, knots.timeline
    free, factors = solved.model.free_and_factors(estimate)
    free |= {"angular_velocity": True, "linear_velocity": True}
    if shutters.free.any():
        free["readouts"] = shutters.free
        factors.append(PriorFactors.around("readouts", shutters.readouts, SETTINGS.readout_sigma_s))

    by_imu, revise = np.empty(0, int), None
    if imu is not None:
        free |= dict.fromkeys(IMU_BLOCKS, True)
        preintegrated, others = imu_factors(imu, state, timeline)
        factors, by_imu = [*factors, preintegrated, *others], preintegrated.intervals
        revise = partial(follow_imu, timeline)
    factors += velocity_factors(timeline, state.world_from_rig, by_imu)

    boards = board_factors(solved.observed, estimate)
    boards = replace(
        boards,
        frames=knots.by_frame(np.arange(len(knots)), solved.observed.frame_count, -1)[boards.frames],
        shutter=RollingShutter(timeline, shutters.sideways),
        # With an IMU, the boards keep the noise that they showed alone.
        variance_update=VarianceUpdate.ONLY_LOWERED
        if imu is None
        else VarianceUpdate.HELD_WITH_WIDENING_LOSS,
    )
    stop = StoppingRule(
        tolerance=SETTINGS.tolerance_chi2 * len(knots) + 0.1,
        variance_tolerance=SETTINGS.variance_tolerance,
        min_iterations=WARM_UP_STEPS + 1,
        max_iterations=SETTINGS.max_iterations,
    )
    start = replace(state, readouts=shutters.readouts)
    solution = solve(
        Problem(start, free, [boards, *factors], _UNSOLVABLE), stop, "Solving the motion", revise
    )
    return MotionFit(
        solution,
        knots,
        _by_frame(estimate, knots, solution),
        replace(shutters, readouts=solution.state.readouts),
    )


def _by_frame(estimate: MapEstimate, knots: Knots, solution: Solution[State]) -> MapEstimate:
    """The map's estimate with the solution's values."""
    state = solution.state
    return replace(
        estimate,
        world_from_rig=knots.by_frame(state.world_from_rig, len(estimate.world_from_rig), np.nan),
        world_from_board=state.world_from_board,
        world_from_plane=state.world_from_plane,
        print_scale=state.print_scale,
        lenses=state.lenses,
        rig_from_camera=state.rig_from_camera,
        variance_factor=solution.problem.family(BoardFactors).variance_factor,
    )
