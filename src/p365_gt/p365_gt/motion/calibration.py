"""Solving the map and calibrating on it, in turn. The rig's velocity makes the readout a part of that."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from p365_core.geometry.arrays import Bools, Floats
from p365_core.geometry.trajectory import Trajectory
from p365_core.runtime.warnings import warn
from p365_core.targets.board import BoardSet
from p365_gt.estimator.factors.boards import SHAPE_BLOCKS, RollingShutter, compensated_points
from p365_gt.estimator.optimiser import Solution
from p365_gt.estimator.problem import ColumnLayout
from p365_gt.estimator.resampling import fold_quadratics, solve_scaled
from p365_gt.estimator.state import BlockKind, State
from p365_gt.mapping.calibration.model import CalibrationModel
from p365_gt.mapping.calibration.sample import CalibrationSample, TimedFrames
from p365_gt.mapping.calibration.selection import SelfCalibration, self_calibrate
from p365_gt.mapping.calibration.settings import SETTINGS as CALIBRATION
from p365_gt.mapping.frame_status import Status, frame_status
from p365_gt.mapping.model.constraints import SiteConstraints
from p365_gt.mapping.model.estimate import MapEstimate
from p365_gt.mapping.solve import MapSolution, solve_map
from p365_gt.motion.bundle import Knots, Shutters, adjust_motion
from p365_gt.motion.settings import SETTINGS
from p365_gt.observations.sequence import SightingSequence

_DIRECTION_SIGHTINGS = 600  # that decide between rows and columns


@dataclass(frozen=True, eq=False)
class CalibratedMap:
    """A map solved with its self-calibration.

    `sequence` has the adopted cameras, and points that are compensated for the sheets' shapes and the rolling
    shutter. `rolling_points` are compensated for the shapes alone.
    """

    sequence: SightingSequence
    solved: MapSolution
    knots: Knots | None
    shutters: Shutters
    calibration: SelfCalibration
    rolling_points: Floats


def solve_calibrated(
    sequence: SightingSequence, boards: BoardSet, constraints: SiteConstraints, given: Shutters
) -> CalibratedMap:
    """Solve the map and calibrate on it. If that changes anything, compensate the points and solve again.

    The calibration is repeated if the better model changes the data association that it rested on.
    """
    solved = solve_map(sequence, boards, constraints)
    model = CalibrationModel.of(sequence, boards, constraints, given.readouts, given.free)
    raw = rolling_points = sequence.sightings.points
    start = replace(
        model.given, lenses=solved.estimate.lenses, rig_from_camera=solved.estimate.rig_from_camera
    )
    for number in range(CALIBRATION.max_rounds):
        sample = CalibrationSample.of(solved, model, start, raw, _timed_frames(sequence, solved, given))
        if not number and sample.motion and given.free.any():
            given = replace(given, sideways=_reads_by_columns(sample, given))
            sample = sample.with_sideways(given.sideways)
        calibration = self_calibrate(sample, constraints.held_blocks, constraints.forced_blocks)
        start = calibration.state
        is_rolling = bool(sample.motion) and start.readouts.any()
        if not (number or calibration.freed or is_rolling or _is_shaped(start)):
            break
        knots, before = knots_of(sequence, solved) if is_rolling else None, solved
        sequence, rolling_points = _compensated(sequence, solved.with_points(raw), calibration, knots, given)
        solved = solve_map(sequence, boards, replace(constraints, refine_intrinsics=False))
        if _has_same_association(before.estimate, solved.estimate):
            break
    shutters = _shutters(sequence, given, calibration)
    return CalibratedMap(sequence, solved, knots_of(sequence, solved), shutters, calibration, rolling_points)


def _has_same_association(before: MapEstimate, after: MapEstimate) -> bool:
    """Whether both have the same board instances, and nearly the same number of inliers."""
    boards = [np.sort(each.instance_boards[each.instance_counts > 0]) for each in (before, after)]
    change = abs(len(after.used) / len(before.used) - 1)
    return np.array_equal(boards[0], boards[1]) and change < CALIBRATION.max_inlier_change


def knots_of(sequence: SightingSequence, solved: MapSolution) -> Knots | None:
    """A knot for each posed frame. None without times, or if fewer than three poses can be trusted."""
    estimate = solved.estimate
    frames = np.flatnonzero(frame_status(sequence, solved, SETTINGS.max_knot_sigma_m) == Status.POSED)
    if len(frames) < 3 or not sequence.timed:
        return None
    path = Trajectory(
        sequence.stamps[frames], estimate.world_from_rig[frames], solved.covariances.frames[frames]
    )
    return Knots.along(
        path, frames, np.setdiff1d(np.flatnonzero(estimate.frame_counts(solved.observed.sightings)), frames)
    )


def _timed_frames(sequence: SightingSequence, solved: MapSolution, given: Shutters) -> TimedFrames | None:
    """None unless a camera may have a rolling shutter, and the poses are dense enough to give a velocity."""
    knots = knots_of(sequence, solved) if given.free.any() or given.readouts.any() else None
    if knots is None or not knots.timeline.is_short.any():
        return None
    return TimedFrames(knots.frames[: len(knots.timeline)], knots.timeline, given.sideways)


def _reads_by_columns(sample: CalibrationSample, given: Shutters) -> Bools:
    """The cameras for which a readout along the columns explains over twice as much as one along the rows.

    The map and the rest of the calibration are free too, since a wrong lens can pass for either readout.
    """
    boards, gains = sample.boards, []
    boards = boards.subset(boards.frames % (len(boards.frames) // _DIRECTION_SIGHTINGS + 1) == 0)
    assert boards.shutter is not None
    for sideways in (given.sideways, given.free):
        shutter = RollingShutter(boards.shutter.rig_rates(sample.state), sideways)
        at_held_rates = replace(sample, boards=replace(boards, shutter=shutter), motion=())
        problem, _ = at_held_rates.problem(dict.fromkeys(sample.parts, 1.0))
        (cost,), priors = fold_quadratics(
            Solution.at_start(problem), problem.factors, sample.offsets[[0, -1]]
        )
        layout = ColumnLayout(sample.state, problem.free)
        free, readouts = layout.is_free(BlockKind.GLOBAL), layout.global_columns("readouts")[:, 0]
        cost = (cost + priors).restricted(free)
        by_readouts = np.eye(len(free))[np.ix_(free, readouts)]
        response = solve_scaled(cost.hessian, by_readouts)
        gains.append((cost.gradient @ response) ** 2 / np.maximum((by_readouts * response).sum(0), 1e-30))
    return np.asarray(given.free & (given.readouts == 0) & (gains[1] > 2 * gains[0]))


def _is_shaped(calibration: State) -> bool:
    return any(getattr(calibration, block).any() for block in SHAPE_BLOCKS)


def _compensated(
    sequence: SightingSequence,
    solved: MapSolution,
    calibration: SelfCalibration,
    knots: Knots | None,
    shutters: Shutters,
) -> tuple[SightingSequence, Floats]:
    """The sequence with this calibration and compensated points; and the points with the shutter left in.

    `solved` has the points as observed. With `knots`, a motion bundle gives the rig's velocities.
    """
    sightings, state = (
        solved.observed.sightings,
        calibration.model.applied(solved.estimate, calibration.state),
    )
    points = rolling = sightings.points
    if _is_shaped(state):
        poses = solved.estimate.best_poses(sightings)
        points = rolling = compensated_points(state, sightings, poses, calibration.model.sheets, None)
    if knots is not None:
        solved = replace(solved.with_points(rolling), estimate=state, model=solved.model.with_held_cameras())
        shutters = replace(shutters.held(), readouts=state.readouts)
        fit = adjust_motion(solved, knots, knots.initial_state(state, state.readouts), shutters)
        points = fit.global_shutter_points(solved.observed.sightings)
    cameras = zip(sequence.cameras, state.lenses, state.rig_from_camera, strict=True)
    return replace(
        sequence,
        cameras=tuple(replace(camera, lens=lens, rig_from_camera=pose) for camera, lens, pose in cameras),
        sightings=replace(sequence.sightings, points=points).fitted(state.lenses, guess=True),
    ), rolling


def _shutters(sequence: SightingSequence, given: Shutters, calibration: SelfCalibration) -> Shutters:
    """The adopted readouts, with a warning for any that contradicts the calibration file."""
    if not calibration.frees("readouts"):
        return given.held()
    found = calibration.state.readouts
    differs = (given.readouts != 0) & (
        np.abs(found - given.readouts) > SETTINGS.readout_tolerance * np.abs(given.readouts)
    )
    for index in np.flatnonzero(differs):
        warn(
            "readout_differs",
            f"{sequence.cameras[index].name} reads an image in {1000 * found[index]:.1f} ms, "
            f"not in the {1000 * given.readouts[index]:.1f} ms of its calibration.",
        )
    return replace(
        given, readouts=found, sigmas=np.sqrt(calibration.evidence.block_covariances("readouts")[:, 0, 0])
    )
