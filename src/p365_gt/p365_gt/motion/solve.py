"""From a take to the settled estimate, with the rig's motion where that matters."""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from p365_core.geometry.trajectory import Trajectory
from p365_core.targets.board import BoardSet
from p365_gt.knowledge import Knowledge
from p365_gt.motion.knots import Knots
from p365_gt.motion.readouts import find_readouts
from p365_gt.motion.settings import MotionSettings
from p365_gt.motion.shutter import Shutters, straightened
from p365_gt.observations.sequence import SightingSequence
from p365_gt.results.frames import Status, frame_status
from p365_gt.solving.solve import Solved, solve

if TYPE_CHECKING:
    from p365_gt.motion.bundle import Fit
    from p365_gt.motion.outcome import Outcome

log = logging.getLogger(__name__)

_ROUGH = 0.25  # m: a pose that is less certain is no start for the bundle


@dataclass(frozen=True, eq=False)
class Solution:
    """The observations in `take` and `solved` are as a global shutter would have made them."""

    take: SightingSequence
    solved: Solved
    motion: Outcome | None = None


def solve_take(
    take: SightingSequence, boards: BoardSet, knowledge: Knowledge, settings: MotionSettings | None = None
) -> Solution:
    settings, solved = settings or MotionSettings(), solve(take, boards, knowledge)
    if not take.timed:
        if settings.inertial is not None:
            log.warning("The IMU is not used: the images' names are no times.")
        return Solution(take, solved)
    raw, shutters = take.sightings.points, Shutters.given(take, settings.readout)
    knots = lay_knots(take, solved)
    rolling = find_readouts(take, solved, knots, shutters) if knots else None
    if rolling is None and settings.inertial is None and not solved.wants_smoothing:
        return _without_motion(take, solved, shutters)
    if rolling is not None:  # every choice about the boards was made on bent images
        shutters, take = rolling.motion.shutters, _straight_take(take, solved, rolling)
        solved = solve(take, boards, knowledge)
        knots = lay_knots(take, solved)
    from p365_gt.motion.outcome import conclude_motion, mount

    mounted = settings.inertial and mount(solved, knots, settings.inertial)
    if knots is None or not (rolling or mounted or solved.wants_smoothing):
        return _without_motion(take, solved, shutters)
    shutters = shutters if rolling else shutters.held()
    return Solution(*conclude_motion(take, solved, raw, knots, shutters, mounted, settings))


def _without_motion(take: SightingSequence, solved: Solved, shutters: Shutters) -> Solution:
    if shutters.readouts.any():
        log.warning(
            "The readout time is not used: the poses are too few or too far apart to tell the rig's speed. "
            "If the rig moved, they are worse than their covariances say. Give more frames a second."
        )
    return Solution(take, solved)


def lay_knots(take: SightingSequence, solved: Solved) -> Knots | None:
    """None where too few frames have a pose that can be trusted."""
    estimate, covariances = solved.estimate, solved.covariances.frames
    frames = np.flatnonzero(frame_status(take, solved, _ROUGH) == Status.POSED)
    if len(frames) < 3:
        return None
    loose = np.setdiff1d(np.flatnonzero(estimate.frame_counts(solved.problem.sightings)), frames)
    return Knots.lay(
        Trajectory(take.stamps[frames], estimate.world_from_rig[frames], covariances[frames]), frames, loose
    )


def _straight_take(take: SightingSequence, solved: Solved, fit: Fit) -> SightingSequence:
    motion = fit.motion
    points = straightened(solved.problem.sightings, motion.estimate, motion.frame_rates, motion.shutters)
    return replace(take, sightings=replace(take.sightings, points=points).fitted(take.lenses, guess=True))
