"""The IMU's part of a problem: its initial values, its factors with their priors, and dead reckoning."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import gtsam
import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats, Ints
from p365_core.geometry.trajectory import Trajectory
from p365_core.sensors.imu import ImuSamples
from p365_gt.estimator.covariance import covariance_in_world, twist_covariance
from p365_gt.estimator.factors.imu import (
    RATE_HALF_WINDOW_S,
    BiasWalkFactors,
    ImuFactors,
    ImuStream,
    imu_pose_and_velocity,
    lever_arm_velocity,
)
from p365_gt.estimator.factors.motion_prior import MotionPriorFactors, Timeline, interval_ends
from p365_gt.estimator.factors.priors import PriorFactors
from p365_gt.estimator.optimiser import Solution, StoppingRule, solve
from p365_gt.estimator.problem import Factors, Problem
from p365_gt.estimator.state import State
from p365_gt.mapping.association.continuity import jumps
from p365_gt.motion.settings import SETTINGS

if TYPE_CHECKING:
    from p365_gt.motion.imu_loading import ImuRecording

IMU_BLOCKS = ("imu_biases", "rig_from_imu", "imu_clock", "level_from_world")
_FRAME_BLOCKS = ("world_from_rig", "angular_velocity", "linear_velocity", "imu_biases")
_GRAVITY_HALF_WINDOW_S = 0.05
_TILT_SIGMA_RAD = 1.0
_WINDOW_STEPS = 4  # of the optimiser, on the poses before a gap


def with_imu(state: State, mounted: ImuRecording, stamps: Ints) -> tuple[State, ImuStream]:
    """Initialise the IMU's blocks from its calibration and the state's first frames, which have `stamps`.

    The biases start at zero. Over a whole recording, the mean specific force points up.
    """
    imu, span = mounted.imu, mounted.on_rig_clock.stamps[[0, -1]]
    assert imu.rig_from_imu is not None and imu.offset is not None
    stream, clock = (
        ImuStream(mounted.samples, imu.noise, int(stamps[len(stamps) // 2])),
        np.array([imu.offset, 0.0]),
    )
    covered = np.flatnonzero((stamps >= span[0]) & (stamps <= span[1]))
    forces = stream.mean_readings(stamps[covered], clock, _GRAVITY_HALF_WINDOW_S)[:, :3, None]
    up = ((state.world_from_rig[covered] @ imu.rig_from_imu)[:, :3, :3] @ forces).sum(0)[:, 0]
    biases = np.zeros((len(state.world_from_rig), 6))
    state = replace(
        state,
        imu_biases=biases,
        rig_from_imu=imu.rig_from_imu,
        imu_clock=clock,
        level_from_world=levelling(up),
    )
    return state, stream


def levelling(up: Floats) -> Floats:
    """The smallest rotation (4, 4) that takes the direction `up` (3,) to z."""
    axis = np.cross(up, [0, 0, 1])
    sine = np.linalg.norm(axis)
    return poses.exp([*np.arctan2(sine, up[2]) * (axis / sine if sine else np.eye(3)[0]), 0, 0, 0])


class _GyroRates(PriorFactors):
    """The gyro's mean reading, as a prior on the angular velocity of each frame that the IMU links.

    It has no Jacobians by the IMU's own variables, since the preintegrated factors count these samples
    already.
    """

    @staticmethod
    def at(imu: ImuFactors, state: State) -> _GyroRates:
        count = len(imu.frames)
        readings = imu.stream.mean_readings(imu.stamps, state.imu_clock)[:, 3:] - state.imu_biases[:count, 3:]
        in_rig = np.zeros_like(state.angular_velocity)
        in_rig[:count] = readings @ state.rig_from_imu[:3, :3].T
        sigma = imu.stream.noise.gyro_density * np.sqrt(imu.noise.variances[0] / (2 * RATE_HALF_WINDOW_S))
        rows = np.flatnonzero(interval_ends(imu.intervals, count))
        return _GyroRates("angular_velocity", in_rig, rows, np.tile(np.eye(3) / sigma, (len(rows), 1, 1)))


def imu_factors(stream: ImuStream, state: State, timeline: Timeline) -> tuple[ImuFactors, list[Factors]]:
    """The preintegrated factors of the continuous, covered intervals, and the IMU's other factors.

    The priors are centred on `state`.
    """
    frames, stamps = np.arange(len(timeline)), timeline.stamps
    intervals = np.flatnonzero(timeline.continuous & stream.covers(stamps, state.imu_clock))
    preintegrated = ImuFactors(stream, frames, stamps, intervals)
    lever_sigma = (
        SETTINGS.measured_lever_sigma_m if state.rig_from_imu[:3, 3].any() else SETTINGS.unknown_lever_sigma_m
    )
    bias_sigmas = np.repeat([SETTINGS.accel_bias_sigma_m_per_s2, SETTINGS.gyro_bias_sigma_rad_per_s], 3)
    return preintegrated, [
        _GyroRates.at(preintegrated, state),
        BiasWalkFactors(stream.noise, frames, stamps),
        PriorFactors.around("imu_biases", state.imu_biases, bias_sigmas, frames[:1]),
        PriorFactors.around(
            "rig_from_imu", state.rig_from_imu, np.repeat([SETTINGS.imu_rotation_sigma_rad, lever_sigma], 3)
        ),
        PriorFactors.around(
            "imu_clock", state.imu_clock, [SETTINGS.imu_offset_sigma_s, SETTINGS.imu_drift_sigma]
        ),
        PriorFactors.around("level_from_world", state.level_from_world, _TILT_SIGMA_RAD),
    ]


def follow_imu(timeline: Timeline, problem: Problem[State]) -> list[Factors]:
    """The problem's families, brought up to date with the IMU's variables.

    Its clock decides which readings a frame has, and whether the IMU or the motion prior links an interval.
    """
    imu = problem.family(ImuFactors)
    by_imu = timeline.continuous & imu.stream.covers(timeline.stamps, problem.state.imu_clock)

    def revised(factors: Factors) -> Factors:
        if isinstance(factors, _GyroRates):
            return _GyroRates.at(replace(imu, intervals=np.flatnonzero(by_imu)), problem.state)
        if not isinstance(factors, ImuFactors | MotionPriorFactors):
            return factors
        intervals = np.flatnonzero(by_imu if factors is imu else timeline.is_short & ~by_imu)
        return (
            factors if np.array_equal(intervals, factors.intervals) else replace(factors, intervals=intervals)
        )

    return list(map(revised, problem.factors))


def frames_of(state: State, rows: Ints) -> State:
    """The state with these rows of its frame blocks, which may repeat."""
    return replace(state, **{block: getattr(state, block)[rows] for block in _FRAME_BLOCKS})


def propagated(state: State, stream: ImuStream, stamps: Ints, frames: Ints) -> State:
    """Predict the pose and velocity of each of the increasing `frames` by the IMU, from the frame before."""
    every_frame = np.arange(len(state.world_from_rig))
    level_from_imu, velocities = imu_pose_and_velocity(state, every_frame)
    measurements = (
        stream.preintegrated(stamps, state.imu_clock, state.imu_biases[: len(stamps) - 1])
        if len(frames)
        else []
    )
    for frame in frames:
        predicted = gtsam.NavState(gtsam.Pose3(level_from_imu[frame - 1]), velocities[frame - 1])
        if (measurement := measurements[frame - 1]) is not None:
            predicted = measurement.predict(predicted, measurement.biasHat())
        level_from_imu[frame], velocities[frame] = predicted.pose().matrix(), predicted.velocity()
    world_from_rig = poses.invert(state.level_from_world) @ level_from_imu @ poses.invert(state.rig_from_imu)
    state = replace(state, world_from_rig=world_from_rig)
    return replace(
        state,
        linear_velocity=velocities @ state.level_from_world[:3, :3] - lever_arm_velocity(state, every_frame),
    )


@dataclass(frozen=True, eq=False)
class DeadReckoning:
    """Predicts poses after the last few seconds of a path, for a node that cannot wait for the end of a gap.

    `window` is the solved problem of those seconds, whose last frame is at `stamp`. `covariance` is the joint
    one of that frame's variables and then the global ones.
    """

    stamp: int
    window: Solution[State]
    covariance: Floats

    @classmethod
    def after(cls, path: Trajectory, mounted: ImuRecording) -> DeadReckoning | None:
        """None unless the samples reach the path's last pose.

        Raises UnsolvableError if they determine nothing.
        """
        assert path.covariances is not None
        timeline = Timeline(path.stamps, ~jumps(path.stamps, path.world_from_body, path.covariances))
        angular, linear = timeline.velocities(path.world_from_body)
        state = State(world_from_rig=path.world_from_body, angular_velocity=angular, linear_velocity=linear)
        state, stream = with_imu(state, mounted, path.stamps)
        preintegrated, others = imu_factors(stream, state, timeline)
        if len(path) - 2 not in preintegrated.intervals:
            return None
        sqrt_information = np.linalg.inv(
            np.linalg.cholesky(twist_covariance(path.world_from_body, path.covariances))
        )
        measured = PriorFactors(
            "world_from_rig", path.world_from_body, np.arange(len(path)), sqrt_information
        )
        problem = Problem(
            state, dict.fromkeys([*_FRAME_BLOCKS, *IMU_BLOCKS], True), [measured, preintegrated, *others]
        )
        window = solve(
            problem,
            StoppingRule(min_iterations=_WINDOW_STEPS, max_iterations=_WINDOW_STEPS),
            revise=partial(follow_imu, timeline),
        )

        system = window.system
        _, columns, sensitivities = next(system.frames.sensitivities(system.normal))  # of the last segment
        identity = np.eye(system.layout.global_size)
        by_globals = np.vstack([-sensitivities[-1] @ identity[columns], identity])
        conditional = np.pad(system.frame_covariances[0][-1], (0, len(identity)))
        return cls(
            int(path.stamps[-1]), window, conditional + by_globals @ system.global_covariance @ by_globals.T
        )

    @property
    def imu_offset(self) -> float:
        """The IMU's clock offset in seconds, as the window shows it."""
        return float(self.window.state.imu_clock[0])

    def pose(self, stamp: int, samples: ImuSamples) -> tuple[Floats, Floats] | None:
        """`world_from_rig` at `stamp` and its covariance along the world's axes, or None without samples."""
        learned, layout = self.window.problem.family(ImuFactors), self.window.system.layout
        stream, stamps, frames = (
            replace(learned.stream, samples=samples),
            np.array([self.stamp, stamp]),
            np.arange(2),
        )
        if not stream.covers(stamps, self.window.state.imu_clock)[0]:
            return None
        state = propagated(frames_of(self.window.state, np.array([-1, -1])), stream, stamps, frames[1:])
        batch = ImuFactors(stream, frames, stamps, frames[:1]).linearise(state, layout.masks)
        batch = batch.scaled(learned.noise.row_scales(np.ones((1, 2)), 9))
        # The factor's nine rows determine the new pose and velocity from the known variables and unit noise.
        by_known, by_new = np.zeros((9, len(self.covariance))), {}
        for block, (row,), (values,) in batch.jacobians:
            if row:
                by_new[block] = values
            elif block in _FRAME_BLOCKS:
                by_known[:, layout.frame_columns(block)] = values
            else:
                by_known[:, layout.frame_size + layout.global_columns(block)[0]] = values
        gain = np.linalg.inv(np.hstack([by_new["world_from_rig"], by_new["linear_velocity"]]))[:6]
        covariance = gain @ (by_known @ self.covariance @ by_known.T + np.eye(9)) @ gain.T
        world_from_rig = state.world_from_rig[1]
        return world_from_rig, covariance_in_world(
            world_from_rig, SETTINGS.dead_reckoning_variance_factor * covariance
        )
