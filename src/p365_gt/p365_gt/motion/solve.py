"""From a take to the settled estimate, with the rig's motion where that matters."""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from p365_core.arrays import Bools, Floats, Ints
from p365_core.boards.board import BoardSet
from p365_core.interpolation import usual_step
from p365_core.stamps import SECOND
from p365_core.trajectory import Trajectory
from p365_gt.knowledge import Knowledge
from p365_gt.motion.evidence import is_supported, scores, suspected
from p365_gt.motion.knots import Knots, States
from p365_gt.motion.settings import MotionSettings
from p365_gt.motion.shutter import Shutters, straightened
from p365_gt.results.frames import Status, frame_status
from p365_gt.solving.covariance import position_sigmas, shared_covariance
from p365_gt.solving.solve import Solved, solve
from p365_gt.take import Take

if TYPE_CHECKING:
    from p365_gt.motion.bundle import Fit
    from p365_gt.motion.outcome import Outcome

log = logging.getLogger(__name__)

_ROUGH = 0.25  # m: a pose that is less certain is no start for the bundle


@dataclass(frozen=True, eq=False)
class Solution:
    """The observations in `take` and `solved` are as a global shutter would have made them."""

    take: Take
    solved: Solved
    motion: Outcome | None = None


def solve_take(
    take: Take, boards: BoardSet, knowledge: Knowledge, settings: MotionSettings | None = None
) -> Solution:
    settings, solved = settings or MotionSettings(), solve(take, boards, knowledge)
    if not take.timed:
        return Solution(take, solved)
    raw, shutters = take.sightings.points, Shutters.given(take, settings.readout)
    rolling = _find_readouts(take, solved, shutters)
    if rolling is None and settings.inertial is None and not solved.wants_smoothing:
        return Solution(take, solved)
    if rolling is not None:  # every choice about the boards was made on bent images
        shutters, take = rolling.motion.shutters, _straight_take(take, solved, rolling)
        solved = solve(take, boards, knowledge)
    from p365_gt.motion.outcome import conclude_motion

    knots = lay_knots(take, solved)
    if knots is None:
        return Solution(take, solved)
    return Solution(
        *conclude_motion(take, solved, raw, knots, shutters if rolling else shutters.held(), settings)
    )


def lay_knots(take: Take, solved: Solved) -> Knots | None:
    """None where too few frames have a pose that can be trusted."""
    estimate, covariances = solved.estimate, solved.covariances.frames
    frames = np.flatnonzero(frame_status(take, solved, _ROUGH) == Status.POSED)
    if len(frames) < 3:
        return None
    loose = np.setdiff1d(np.flatnonzero(estimate.frame_counts(solved.problem.sightings)), frames)
    return Knots.lay(
        Trajectory(take.stamps[frames], estimate.world_from_rig[frames], covariances[frames]), frames, loose
    )


def _find_readouts(take: Take, solved: Solved, shutters: Shutters) -> Fit | None:
    """The fit with the readouts that are given or that the data support; None if those are all zero."""
    declared = bool(shutters.readouts.any())
    if (
        not (declared or shutters.free.any())
        or (knots := lay_knots(take, solved)) is None
        or not knots.near.any()
    ):
        return None
    problem, estimate = solved.problem, solved.estimate
    states = States.through(knots, estimate.world_from_rig[knots.frames])
    frames = _between_neighbours(knots, position_sigmas(solved.covariances.frames))
    if not declared:
        guess = suspected(problem, estimate, frames, states.frame_rates(knots, take.frame_count), shutters)
        if guess is None:
            return None
        shutters = guess
    from p365_gt.motion.bundle import Motion, adjust_motion

    fit = adjust_motion(problem, solved.priors, Motion(knots, states, estimate, shutters))
    supported = _supported(take, solved, fit, frames, shutters.readouts)
    for index in np.flatnonzero(supported & (shutters.readouts != 0)):
        given, found = 1000 * shutters.readouts[index], 1000 * fit.motion.shutters.readouts[index]
        if abs(found - given) > 0.1 * abs(given):
            name = take.cameras[index].name
            log.warning(
                "%s reads an image in %.1f ms, not in the %.1f ms of its calibration.", name, found, given
            )
    if supported.any() or not shutters.free.any():
        return fit
    if not declared:
        return None
    return adjust_motion(problem, solved.priors, replace(fit.motion, shutters=shutters.held()))


def _between_neighbours(knots: Knots, sigmas: Floats) -> Ints:
    """The frames whose velocity is best known."""
    inner = np.flatnonzero(knots.near[:-1] & knots.near[1:]) + 1
    worst = np.maximum(sigmas[knots.frames[inner - 1]], sigmas[knots.frames[inner + 1]])
    return np.asarray(knots.frames[inner[worst <= 5 * np.median(worst)] if len(inner) else inner])


def _supported(take: Take, solved: Solved, fit: Fit, frames: Ints, given: Floats) -> Bools:
    motion = fit.motion
    if not len(frames) or not fit.settled:
        return np.zeros(len(given), bool)
    sigmas = np.sqrt(np.diag(shared_covariance(motion.estimate, fit.information))[fit.readout_columns])
    evidence = scores(solved.problem, motion.estimate, frames, motion.frame_rates, motion.shutters)
    seen = solved.problem.sightings
    steps = [
        usual_step(take.stamps[np.intersect1d(seen.frames[seen.cameras == i], frames)])
        for i in range(len(given))
    ]
    found, misfits = (
        motion.shutters.readouts,
        np.array([solved.estimate.variance_factor, motion.estimate.variance_factor]),
    )
    fits_a_frame = np.abs(found) < 1.1 * np.array(steps) / SECOND + 2 * sigmas
    return np.asarray(
        motion.shutters.free & fits_a_frame & is_supported(found, sigmas, evidence, given, misfits)
    )


def _straight_take(take: Take, solved: Solved, fit: Fit) -> Take:
    motion = fit.motion
    points = straightened(solved.problem.sightings, motion.estimate, motion.frame_rates, motion.shutters)
    return replace(take, sightings=replace(take.sightings, points=points).fitted(take.lenses, guess=True))
