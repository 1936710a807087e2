"""Deciding on each camera's readout time. A global shutter costs only a quick look."""

from __future__ import annotations

import logging
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from p365_core.geometry.arrays import Bools, Floats, Ints
from p365_core.geometry.stamps import SECOND
from p365_core.geometry.trajectory import median_step
from p365_core.runtime.errors import UnsolvableError
from p365_gt.motion.evidence import FITS, is_supported, scores, suspected
from p365_gt.motion.knots import Knots, States
from p365_gt.motion.shutter import Shutters
from p365_gt.observations.sequence import SightingSequence
from p365_gt.solving.covariance import position_sigmas, shared_covariance
from p365_gt.solving.solve import Solved

if TYPE_CHECKING:
    from p365_gt.motion.bundle import Fit, Motion

log = logging.getLogger(__name__)


def find_readouts(take: SightingSequence, solved: Solved, knots: Knots, shutters: Shutters) -> Fit | None:
    """The fit with the readouts that are given or that the data support; None if those are all zero."""
    declared = bool(shutters.readouts.any())
    if not (declared or shutters.free.any()) or not knots.near.any():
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

    start = Motion(knots, states, estimate, shutters)
    fits = _free_fits(take, solved, start) if shutters.free.any() and len(frames) else []
    if fits and (supported := _supported(take, solved, fits[-1], frames, shutters.readouts)).any():
        found = fits[-1].motion.shutters
        _compare(take, shutters.readouts, np.where(supported, found.readouts, shutters.readouts))
        if len(fits) == 1:
            return fits[0]
        shutters = replace(found, sigmas=_sigmas(fits[-1]) * found.free)
    elif not declared:
        return None
    return adjust_motion(problem, solved.priors, replace(start, shutters=shutters.held()))


def _free_fits(take: SightingSequence, solved: Solved, start: Motion) -> list[Fit]:
    """If the boards still disagree, a second fit frees the lenses too: their error would bias the readout."""
    from p365_gt.motion.bundle import adjust_motion

    try:
        fit = adjust_motion(solved.problem, solved.priors, start)
        if (
            fit.motion.estimate.variance_factor < FITS
            or solved.priors.lenses
            or not any(lens.parameters for lens in take.lenses)
        ):
            return [fit]
        return [
            fit,
            adjust_motion(solved.problem, replace(solved.priors, lenses=tuple(take.lenses)), fit.motion),
        ]
    except UnsolvableError:
        return []


def _between_neighbours(knots: Knots, sigmas: Floats) -> Ints:
    """The frames whose velocity is best known."""
    inner = np.flatnonzero(knots.near[:-1] & knots.near[1:]) + 1
    worst = np.maximum(sigmas[knots.frames[inner - 1]], sigmas[knots.frames[inner + 1]])
    return np.asarray(knots.frames[inner[worst <= 5 * np.median(worst)] if len(inner) else inner])


def _sigmas(fit: Fit) -> Floats:
    return np.asarray(
        np.sqrt(np.diag(shared_covariance(fit.motion.estimate, fit.information))[fit.readout_columns])
    )


def _supported(take: SightingSequence, solved: Solved, fit: Fit, frames: Ints, given: Floats) -> Bools:
    motion, seen, sigmas = fit.motion, solved.problem.sightings, _sigmas(fit)
    # The velocities of the poses alone: the bundle's have been fitted to these very sightings.
    rates = States.through(motion.knots, motion.states.world_from_rig).frame_rates(
        motion.knots, take.frame_count
    )
    evidence = scores(solved.problem, motion.estimate, frames, rates, motion.shutters, steady=False)
    own_frames = (np.intersect1d(seen.frames[seen.cameras == index], frames) for index in range(len(given)))
    steps, found = (
        np.array([median_step(take.stamps[each]) for each in own_frames]) / SECOND,
        motion.shutters.readouts,
    )
    possible = motion.shutters.free & fit.settled & (np.abs(found) < 1.1 * steps + 2 * sigmas)
    return np.asarray(
        possible & is_supported(found - given, sigmas, evidence, motion.estimate.variance_factor)
    )


def _compare(take: SightingSequence, given: Floats, found: Floats) -> None:
    for index in np.flatnonzero((given != 0) & (np.abs(found - given) > 0.1 * np.abs(given))):
        log.warning(
            "%s reads an image in %.1f ms, not in the %.1f ms of its calibration.",
            take.cameras[index].name,
            1000 * found[index],
            1000 * given[index],
        )
