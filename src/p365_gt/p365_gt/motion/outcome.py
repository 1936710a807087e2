"""The last motion bundle, and what the result takes from it."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Bools, Floats, Ints
from p365_core.geometry.trajectory import Trajectory
from p365_core.sensors.imu import Imu
from p365_gt.motion import inertia
from p365_gt.motion.bundle import Fit, Motion, adjust_motion
from p365_gt.motion.imu_extrinsics import UnobservableError, find_mounting, with_checked_forces
from p365_gt.motion.imu_loading import ImuRecording
from p365_gt.motion.knots import Knots, States
from p365_gt.motion.settings import MotionSettings
from p365_gt.motion.shutter import Shutters, straightened
from p365_gt.motion.uncertainty import Spread, spread
from p365_gt.observations.sequence import SightingSequence
from p365_gt.solving.covariance import Covariances, position_sigmas
from p365_gt.solving.solve import Solved

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class ImuOutcome:
    """`up` is in the result's world. `noise_factors` are the gyro's and accelerometer's, over the stated."""

    imu: Imu
    drift: float
    offset_sigma: float
    up: Floats
    up_sigma: float
    biases: Floats
    noise_factors: Floats
    bridging_factor: float
    covered: Bools  # by frame
    strained_frames: Ints  # bridged, in a gap whose samples do not lead to the pose after it
    bridged_frames: Ints
    bridged: Trajectory


@dataclass(frozen=True, eq=False)
class Outcome:
    shutters: Shutters
    readout_sigmas: Floats
    imu: ImuOutcome | None


def mount(solved: Solved, knots: Knots | None, inertial: ImuRecording) -> ImuRecording | None:
    """None, with a warning, where the motion cannot place the IMU. The boards' poses are sound without it."""
    if knots is None:
        log.warning("The IMU is not used: too few frames have a pose.")
        return None
    frames = knots.frames[: len(knots.stamps)]
    path = Trajectory(knots.stamps, solved.estimate.world_from_rig[frames], solved.covariances.frames[frames])
    try:
        return with_checked_forces(path, find_mounting(path, inertial))
    except UnobservableError as error:
        log.warning("The IMU is not used, so the world is not levelled. %s", error)
        return None


def conclude_motion(
    take: SightingSequence,
    solved: Solved,
    raw: Floats,
    knots: Knots,
    shutters: Shutters,
    mounted: ImuRecording | None,
    settings: MotionSettings,
) -> tuple[SightingSequence, Solved, Outcome]:
    """`solved` is of straightened points, and `raw` are the points as seen."""
    problem = replace(solved.problem, sightings=replace(solved.problem.sightings, points=raw))
    states = States.through(knots, solved.estimate.world_from_rig[knots.frames])
    motion = Motion(knots, states, solved.estimate, shutters)
    if mounted is not None:
        motion = _with_imu(take, motion, mounted, settings.longest_gap(by_imu=True))
    fit = adjust_motion(problem, solved.priors, motion)
    if not fit.settled:
        log.warning("The rig's motion did not settle, so the poses may be worse than their covariances say.")
    points = straightened(problem.sightings, fit.motion.estimate, fit.motion.frame_rates, fit.motion.shutters)
    floors = _systematic(solved, fit.motion.knots)
    if fit.motion.imu is not None and solved.origin_board is not None:
        turn = np.kron(np.eye(2), fit.motion.imu.level_from_world[:3, :3])
        fit, floors = replace(fit, motion=_levelled(fit.motion, fit.motion.imu)), turn @ floors @ turn.T
    found = spread(problem, fit)
    shares = 1 - (position_sigmas(found.knots) / position_sigmas(floors).clip(1e-12)) ** 2
    found = replace(found, knots=found.knots + shares.clip(0)[:, None, None] * floors)
    problem = replace(problem, sightings=replace(problem.sightings, points=points))
    solved = replace(
        solved, problem=problem, estimate=fit.motion.estimate, covariances=_covariances(solved, fit, found)
    )
    sigmas = np.sqrt(np.diag(found.shared))
    inertial = mounted and settings.inertial
    imu = _imu_outcome(fit, found, inertial, len(take.stamps)) if inertial else None
    outcome = Outcome(fit.motion.shutters, sigmas[fit.readout_columns] * shutters.free + shutters.sigmas, imu)
    return (
        _with_readouts(replace(take, sightings=replace(take.sightings, points=points)), outcome),
        solved,
        outcome,
    )


def _with_imu(take: SightingSequence, motion: Motion, mounted: ImuRecording, longest: float) -> Motion:
    knots = motion.knots
    imu = inertia.Inertia.start(mounted, knots.stamps, motion.states.world_from_rig[: len(knots.stamps)])
    covered = np.array([each is not None for each in imu.integrate(knots.stamps)], bool)
    knots = replace(
        knots, unbroken=knots.unbroken & (knots.near | (covered & (knots.steps <= longest + 1e-6)))
    )
    knots = knots.bridging(take.stamps, covered & knots.unbroken & (knots.steps <= longest + 1e-6))
    states = replace(motion.states[np.cumsum(knots.seen) - 1], biases=np.zeros((len(knots), 6)))
    return replace(motion, knots=knots, states=imu.coast(knots, states), imu=imu)


def _systematic(solved: Solved, knots: Knots) -> Floats:
    """The part of each knot's covariance that smoothing cannot lessen.

    Where sightings disagree by more than their noise, the excess is an error of the lens or the boards,
    which lasts from frame to frame. A bridged knot has that of the frame before its gap.
    """
    frames = knots.frames[knots.seen][(np.cumsum(knots.seen) - 1).clip(0)]
    return np.asarray(solved.covariances.frames[frames] * (1 - 1 / solved.estimate.variance_factor))


def _levelled(motion: Motion, imu: inertia.Inertia) -> Motion:
    """The world turned about its origin, so that z is up."""
    turn, estimate, states = imu.level_from_world, motion.estimate, motion.states
    return replace(
        motion,
        estimate=replace(
            estimate,
            world_from_rig=turn @ estimate.world_from_rig,
            world_from_place=turn @ estimate.world_from_place,
            world_from_plane=turn @ estimate.world_from_plane,
        ),
        states=replace(
            states, world_from_rig=turn @ states.world_from_rig, speeds=poses.transform(turn, states.speeds)
        ),
        imu=replace(imu, level_from_world=np.eye(4)),
    )


def _covariances(solved: Solved, fit: Fit, found: Spread) -> Covariances:
    knots, frames = fit.motion.knots, np.full_like(solved.covariances.frames, np.nan)
    frames[knots.frames[knots.seen]] = found.knots[knots.seen]
    calibration = slice(fit.readout_columns[0] - solved.priors.calibration_size, fit.readout_columns[0])
    return Covariances(frames, found.places, found.shared[calibration, calibration])


def _imu_outcome(fit: Fit, found: Spread, inertial: ImuRecording, count: int) -> ImuOutcome:
    motion, knots, imu = fit.motion, fit.motion.knots, fit.motion.imu
    assert imu is not None
    bridged, variances = np.flatnonzero(~knots.seen & fit.inertial), np.diag(found.shared)[-inertia.SIZE :]
    return ImuOutcome(
        replace(inertial.imu, rig_from_imu=imu.rig_from_imu, offset=float(imu.offset)),
        float(
            imu.drift + np.ptp(imu.samples.stamps) / np.ptp(inertial.samples.stamps) - 1
        ),  # mounting mends a part
        float(np.sqrt(variances[inertia.OFFSET])),
        imu.level_from_world[2, :3],
        float(np.sqrt(variances[inertia.TILT].sum())),
        motion.states.biases[: len(knots.stamps)].mean(0),
        np.sqrt(motion.variances[1]),
        float(np.sqrt(found.bridging)),
        np.isin(np.arange(count), knots.frames[fit.inertial]),
        knots.frames[found.strained],
        knots.frames[bridged],
        Trajectory(knots.stamps[bridged], motion.states.world_from_rig[bridged], found.knots[bridged]),
    )


def _with_readouts(take: SightingSequence, outcome: Outcome) -> SightingSequence:
    """A camera keeps a readout that is given or known to a tenth, and that runs along its rows."""
    shutters = outcome.shutters
    known = (
        (shutters.readouts != 0)
        & ~shutters.sideways
        & (outcome.readout_sigmas < 0.1 * np.abs(shutters.readouts))
    )
    cameras = zip(take.cameras, shutters.readouts.tolist(), known, strict=True)
    return replace(
        take, cameras=tuple(replace(c, readout=round(r, 7)) if keep else c for c, r, keep in cameras)
    )
