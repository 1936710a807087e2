"""From a sequence's sightings to the final estimate, with the rig's motion where that matters."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from p365_core.geometry.arrays import Bools, Floats, Ints
from p365_core.geometry.trajectory import Trajectory
from p365_core.runtime.warnings import warn
from p365_core.sensors.imu import Imu
from p365_core.targets.board import BoardSet
from p365_gt.estimator.covariance import position_sigmas
from p365_gt.estimator.factors.imu import ImuFactors, ImuStream
from p365_gt.estimator.state import State
from p365_gt.mapping.bundle import MapCovariances, map_marginals
from p365_gt.mapping.calibration.selection import SelfCalibration
from p365_gt.mapping.model.constraints import SiteConstraints
from p365_gt.mapping.solve import MapSolution
from p365_gt.motion.bridging import BridgingVariances, bridging_variances
from p365_gt.motion.bundle import Knots, MotionFit, Shutters, adjust_motion
from p365_gt.motion.calibration import solve_calibrated
from p365_gt.motion.imu_model import frames_of, propagated, with_imu
from p365_gt.motion.settings import SETTINGS, MotionOptions
from p365_gt.observations.sequence import SightingSequence

if TYPE_CHECKING:
    from p365_gt.motion.imu_loading import ImuRecording


@dataclass(frozen=True, eq=False)
class ImuResult:
    """The IMU's calibration as solved, in seconds and radians, and the poses that it bridges."""

    imu: Imu
    drift: float
    offset_sigma: float
    up: Floats  # in the result's world
    up_sigma: float
    biases: Floats  # the mean of the accelerometer's and the gyro's
    noise_factors: Floats  # the gyro's and the accelerometer's noise, over the stated
    bridging_factor: float  # on the sigma of bridged poses
    covered: Bools  # by frame
    inconsistent_frames: Ints  # bridged, in a gap whose samples do not lead to the pose after it
    bridged_frames: Ints
    bridged: Trajectory


@dataclass(frozen=True, eq=False)
class SequenceSolution:
    """The points in `sequence` and `solved` are as a global shutter would have seen them.

    `shutters` is None if the motion was not needed. Its `sigmas` are those of the estimated readouts.
    """

    sequence: SightingSequence
    solved: MapSolution
    calibration: SelfCalibration
    shutters: Shutters | None = None
    imu: ImuResult | None = None


def solve_sequence(
    sequence: SightingSequence,
    boards: BoardSet,
    constraints: SiteConstraints,
    options: MotionOptions | None = None,
) -> SequenceSolution:
    """Solve the map, and adjust it with the motion for a rolling shutter, an IMU, or sparse surveyed tags."""
    options = options or MotionOptions()
    calibrated = solve_calibrated(sequence, boards, constraints, Shutters.given(sequence, options.readout))
    sequence, solved = calibrated.sequence, calibrated.solved
    knots, shutters = calibrated.knots, calibrated.shutters
    if not sequence.timed and options.inertial is not None:
        warn("imu_unused", "The IMU is not used: the images' names are no times.")
    is_rolling = bool(shutters.readouts.any() and knots and knots.timeline.is_short.any())
    mounted = _mount(solved, knots, options.inertial) if options.inertial and sequence.timed else None
    if knots is None or not (is_rolling or mounted or solved.needs_smoothing):
        if shutters.readouts.any() and sequence.timed:
            warn(
                "readout_unused",
                "The readout time is not used: the poses are too few or too far apart to tell the rig's "
                "speed. If the rig moved, they are worse than their covariances say. "
                "Give more frames a second.",
            )
        return SequenceSolution(sequence, solved, calibrated.calibration)

    solved = solved.with_points(calibrated.rolling_points)
    state, stream = knots.initial_state(solved.estimate, shutters.readouts), None
    if mounted is not None:
        knots, state, stream = _bridge_gaps(sequence, knots, state, mounted, options.longest_gap(by_imu=True))
    if mounted is None and solved.estimate.variance_factor > SETTINGS.good_variance_factor:
        shutters = shutters.held()  # free velocities would let a readout absorb what else is wrong
    fit = adjust_motion(solved, knots, state, shutters, stream)
    if not fit.solution.converged:
        warn(
            "motion_not_converged",
            "The rig's motion did not settle, so the poses may be worse than their covariances say.",
        )
    return _conclude(sequence, solved, calibrated.calibration, fit, options.inertial if mounted else None)


def _mount(solved: MapSolution, knots: Knots | None, inertial: ImuRecording) -> ImuRecording | None:
    """The IMU with its pose and offset. None, with a warning, where the motion cannot tell them."""
    from p365_gt.motion.imu_extrinsics import UnobservableError, find_mounting, with_checked_forces

    if knots is None:
        warn("imu_unused", "The IMU is not used: too few frames have a pose.")
        return None
    frames = knots.frames[: len(knots.timeline)]
    path = Trajectory(
        knots.timeline.stamps, solved.estimate.world_from_rig[frames], solved.covariances.frames[frames]
    )
    try:
        return with_checked_forces(path, find_mounting(path, inertial))
    except UnobservableError as error:
        warn("imu_unused", f"The IMU is not used, so the world is not levelled. {error}")
        return None


def _bridge_gaps(
    sequence: SightingSequence, knots: Knots, state: State, mounted: ImuRecording, max_gap: float
) -> tuple[Knots, State, ImuStream]:
    """Add the IMU, and knots by dead reckoning in the gaps of up to `max_gap` seconds that it covers."""
    timeline = knots.timeline
    state, stream = with_imu(state, mounted, timeline.stamps)
    can_bridge = (
        timeline.continuous
        & stream.covers(timeline.stamps, state.imu_clock)
        & (timeline.durations <= max_gap + 1e-6)
    )
    knots = replace(knots, timeline=replace(timeline, continuous=timeline.is_short | can_bridge))
    knots = knots.bridging(sequence.stamps, can_bridge)
    state = frames_of(state, np.cumsum(knots.sighted) - 1)
    return knots, propagated(state, stream, knots.timeline.stamps, np.flatnonzero(~knots.sighted)), stream


def _conclude(
    sequence: SightingSequence,
    solved: MapSolution,
    calibration: SelfCalibration,
    fit: MotionFit,
    inertial: ImuRecording | None,
) -> SequenceSolution:
    """The fit with its covariances, levelled if the IMU was used and nothing else fixes the world."""
    state, knots, bridging = fit.solution.state, fit.knots, bridging_variances(fit) if inertial else None
    conditional = fit.solution.system.frame_covariances[0][:, :6, :6] * (
        bridging.factors[:, None, None] if bridging else 1
    )
    marginals = map_marginals(solved.observed, solved.estimate, fit.solution, conditional)
    by_knot = MapCovariances.in_world(state, marginals)
    by_knot = replace(by_knot, frames=_with_systematic_floor(by_knot.frames, solved, knots))
    new_from_old = state.level_from_world if solved.origin_board is not None else np.eye(4)
    by_knot, imu = by_knot.rotated(new_from_old), None
    if inertial and bridging:
        imu = _imu_result(fit, inertial, by_knot, bridging, new_from_old, len(sequence.stamps))

    points = fit.global_shutter_points(solved.observed.sightings)
    covariances = replace(by_knot, frames=knots.by_frame(by_knot.frames, solved.observed.frame_count, np.nan))
    solved = replace(
        solved.with_points(points), estimate=fit.estimate.transformed(new_from_old), covariances=covariances
    )
    shutters = fit.shutters
    if shutters.free.any():
        shutters = replace(shutters, sigmas=marginals.sigmas("readouts")[:, 0])
    sequence = replace(sequence, sightings=replace(sequence.sightings, points=points))
    return SequenceSolution(_with_known_readouts(sequence, shutters), solved, calibration, shutters, imu)


def _with_systematic_floor(covariances: Floats, solved: MapSolution, knots: Knots) -> Floats:
    """Raise the knots' covariances to the part of each frame's own that smoothing cannot reduce.

    Where sightings disagree by more than their noise, the excess is an error of the lens or the boards, which
    lasts from frame to frame. A bridged knot has that of the frame before its gap.
    """
    frames = knots.frames[knots.sighted][(np.cumsum(knots.sighted) - 1).clip(0)]
    floors = solved.covariances.frames[frames] * (1 - 1 / solved.estimate.variance_factor)
    missing_shares = 1 - (position_sigmas(covariances) / position_sigmas(floors).clip(1e-12)) ** 2
    return np.asarray(covariances + missing_shares.clip(0)[:, None, None] * floors)


def _imu_result(
    fit: MotionFit,
    inertial: ImuRecording,
    by_knot: MapCovariances,
    bridging: BridgingVariances,
    new_from_old: Floats,
    frame_count: int,
) -> ImuResult:
    state, knots, factors = fit.solution.state, fit.knots, fit.solution.problem.family(ImuFactors)
    bridged = np.flatnonzero(~knots.sighted & fit.inertial)
    restamping_drift = np.ptp(factors.stream.samples.stamps) / np.ptp(inertial.samples.stamps) - 1
    return ImuResult(
        imu=replace(inertial.imu, rig_from_imu=state.rig_from_imu, offset=float(state.imu_clock[0])),
        drift=float(state.imu_clock[1] + restamping_drift),
        offset_sigma=float(by_knot.sigmas["imu_clock"][0, 0]),
        up=(new_from_old @ state.level_from_world[2])[:3].round(15) + 0.0,
        up_sigma=float(np.linalg.norm(by_knot.sigmas["level_from_world"])),
        biases=state.imu_biases[: len(knots.timeline)].mean(0),
        noise_factors=np.sqrt(factors.noise.variances),
        bridging_factor=float(np.sqrt(bridging.usual_factor)),
        covered=np.isin(np.arange(frame_count), knots.frames[fit.inertial]),
        inconsistent_frames=knots.frames[bridging.inconsistent],
        bridged_frames=knots.frames[bridged],
        bridged=Trajectory(
            knots.timeline.stamps[bridged],
            new_from_old @ state.world_from_rig[bridged],
            by_knot.frames[bridged],
        ),
    )


def _with_known_readouts(sequence: SightingSequence, shutters: Shutters) -> SightingSequence:
    """A camera keeps a readout that is given or well determined, and that runs along its rows."""
    is_known = ~shutters.sideways & (shutters.sigmas < SETTINGS.readout_tolerance * np.abs(shutters.readouts))
    rows = zip(sequence.cameras, shutters.readouts.tolist(), is_known, strict=True)
    cameras = tuple(
        replace(camera, readout=round(readout, 7)) if known else camera for camera, readout, known in rows
    )
    return replace(sequence, cameras=cameras)
