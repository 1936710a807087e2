"""Deciding on each camera's readout time. A global shutter costs only a score test.

At a constant velocity a rolling shutter distorts every image alike, just as an error of the lens does. So
only changes of velocity count as evidence, and the scatter between segments of the recording is its
uncertainty.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from p365_core.geometry.arrays import Bools, Floats, Ints
from p365_core.geometry.stamps import SECOND
from p365_core.geometry.trajectory import median_step
from p365_core.runtime.errors import UnsolvableError
from p365_core.runtime.warnings import warn
from p365_gt.estimator.covariance import position_sigmas
from p365_gt.estimator.factors.boards import RollingShutter
from p365_gt.mapping.bundle import board_factors, map_marginals
from p365_gt.mapping.model.estimate import MapEstimate
from p365_gt.mapping.model.observations import MapObservations
from p365_gt.mapping.solve import MapSolution
from p365_gt.motion.bundle import Knots, MotionFit, Shutters, adjust_motion
from p365_gt.motion.settings import SETTINGS
from p365_gt.observations.indexing import run_offsets
from p365_gt.observations.reprojection import ANGULAR, READOUT
from p365_gt.observations.sequence import SightingSequence

_SAMPLE_EDGES, _SAMPLE_CORNERS = 20_000, 400_000  # points in the score test; edges are far sharper
_OBVIOUS_GAIN_CHI2 = 100.0  # of the score test: worth a bundle however the segments scatter
_MAX_PERIODS = 1.1  # a readout cannot be longer than a frame period


def find_readouts(
    sequence: SightingSequence, solved: MapSolution, knots: Knots, given: Shutters
) -> MotionFit | None:
    """The motion bundle with the readouts that are given or that the data support; None if all are zero."""
    is_declared = bool(given.readouts.any())
    if not (is_declared or given.free.any()) or not knots.timeline.is_short.any():
        return None
    frames = _frames_with_best_velocity(knots, position_sigmas(solved.covariances.frames))
    shutters = given if is_declared else _detect_rolling_shutter(solved, knots, frames, given)
    if shutters is None:
        return None
    fits = _fits_with_free_readouts(solved, knots, shutters) if shutters.free.any() and len(frames) else []
    if fits:
        found = fits[-1].shutters
        sigmas = map_marginals(solved.observed, solved.estimate, fits[-1].solution).sigmas("readouts")[:, 0]
        supported = _is_supported(sequence, solved.observed, fits[-1], frames, given.readouts, sigmas)
        if supported.any():
            _warn_of_differences(
                sequence, given.readouts, np.where(supported, found.readouts, given.readouts)
            )
            if len(fits) == 1:
                return fits[0]
            shutters = replace(found, sigmas=sigmas)
    if shutters.readouts.any():
        return adjust_motion(
            solved, knots, knots.initial_state(solved.estimate, shutters.readouts), shutters.held()
        )
    return None


def _frames_with_best_velocity(knots: Knots, sigmas: Floats) -> Ints:
    """The frames between two near neighbours, unless one of those has five times the usual position sigma."""
    inner = np.flatnonzero(knots.timeline.is_short[:-1] & knots.timeline.is_short[1:]) + 1
    worst = np.maximum(sigmas[knots.frames[inner - 1]], sigmas[knots.frames[inner + 1]])
    return np.asarray(knots.frames[inner[worst <= 5 * np.median(worst)] if len(inner) else inner])


def _fits_with_free_readouts(solved: MapSolution, knots: Knots, shutters: Shutters) -> list[MotionFit]:
    """One fit; and if boards still disagree, a second with the lenses free, whose error biases a readout."""
    try:
        fit = adjust_motion(solved, knots, knots.initial_state(solved.estimate, shutters.readouts), shutters)
        lenses, fits_well = (
            tuple(solved.estimate.lenses),
            fit.estimate.variance_factor < SETTINGS.good_variance_factor,
        )
        if fits_well or solved.model.lenses or not any(lens.parameters for lens in lenses):
            return [fit]
        with_lenses = replace(solved, model=replace(solved.model, lenses=lenses), estimate=fit.estimate)
        return [fit, adjust_motion(with_lenses, knots, fit.solution.state, fit.shutters)]
    except UnsolvableError:
        return []


@dataclass(frozen=True, eq=False)
class ReadoutScores:
    """The gradient and curvature (segments, cameras) of half the chi-square by each readout."""

    gradients: Floats
    curvatures: Floats

    @property
    def steps(self) -> Floats:
        """The Gauss-Newton step of each readout, in seconds."""
        return np.asarray(-self.gradients.sum(0) / (self.curvatures.sum(0) + 1e-9))

    @property
    def gains(self) -> Floats:
        """The decrease in chi-square that each step predicts."""
        return np.asarray(self.steps**2 * self.curvatures.sum(0))

    @property
    def sigmas(self) -> Floats:
        """The standard error of each step, from the scatter of the segments (a cluster-robust estimate)."""
        count, scatter = len(self.gradients), np.square(self.gradients + self.curvatures * self.steps).sum(0)
        return np.asarray(np.sqrt(scatter * count / (count - 1)) / (self.curvatures.sum(0) + 1e-9))


def _readout_scores(
    observed: MapObservations,
    estimate: MapEstimate,
    knots: Knots,
    frames: Ints,
    shutters: Shutters,
    only_changes: bool,
) -> ReadoutScores:
    """The score test on a sample of `frames`, with each frame's pose eliminated.

    The velocities are those of the poses alone, since a bundle's have been fitted to these very sightings.
    With `only_changes`, each camera's mean velocity does not count.
    """
    rates = knots.timeline.rig_rates(knots.initial_state(estimate, shutters.readouts))
    shutter = RollingShutter(knots.by_frame(rates, observed.frame_count, 0.0), shutters.sideways)
    # At a readout of exactly zero, the Jacobians by the velocity would vanish.
    state = replace(estimate, readouts=np.where(shutters.readouts == 0, 1e-6, shutters.readouts))
    boards = board_factors(observed, estimate)
    boards = replace(boards.subset(_sample(observed, boards.indices, frames)), shutter=shutter)
    linearisation = boards.linearise(state, {"world_from_rig", "readouts"})

    cameras = observed.sightings.cameras[boards.indices]
    is_camera = np.eye(len(shutters.readouts))[cameras]
    velocities = shutter.kernel_motion(state, cameras, shutter.rig_rates(state)[boards.frames])[:, 0]
    mean_velocities = only_changes * is_camera.T @ velocities / is_camera.sum(0).clip(1)[:, None]
    by_velocity = linearisation.factors[..., ANGULAR:READOUT]
    by_mean = by_velocity @ (mean_velocities / state.readouts[:, None])[cameras, :, None]
    row_scales = boards.noise.row_scales(
        boards.noise.robust_weights(linearisation.squares(boards.noise.starts)), by_mean.shape[1]
    )
    batch = linearisation[:]
    by_readouts = (batch.jacobian("readouts") - by_mean) * is_camera[:, None]
    rows = np.dstack([batch.jacobian("world_from_rig"), by_readouts, batch.residuals]) * row_scales[..., None]

    normal = np.add.reduceat(rows.swapaxes(1, 2) @ rows, run_offsets(boards.frames)[:-1])
    reduced = normal[:, 6:, 6:] - normal[:, 6:, :6] @ np.linalg.solve(
        normal[:, :6, :6] + np.eye(6), normal[:, :6, 6:]
    )
    segments = np.array([part.sum(0) for part in np.array_split(reduced, SETTINGS.readout_segments)])
    return ReadoutScores(segments[:, :-1, -1], np.einsum("nii->ni", segments)[:, :-1])


def _sample(observed: MapObservations, indices: Ints, frames: Ints) -> Bools:
    """Which of these sightings lie in every k-th of `frames`. A segment keeps three frames or more."""
    sightings = observed.sightings
    candidates = indices[np.isin(sightings.frames[indices], frames)]
    budget = _SAMPLE_EDGES if sightings.aligned[candidates].mean() > 0.5 else _SAMPLE_CORNERS
    stride = min(
        int(sightings.counts[candidates].sum()) // budget + 1,
        max(len(frames) // (3 * SETTINGS.readout_segments), 1),
    )
    return np.isin(sightings.frames[indices], frames[::stride])


def _detect_rolling_shutter(
    solved: MapSolution, knots: Knots, frames: Ints, given: Shutters
) -> Shutters | None:
    """Where no readout is declared: each camera's direction of readout, if any is worth a motion bundle."""
    if len(frames) < SETTINGS.readout_segments:
        return None
    by_rows, by_columns = (
        _readout_scores(
            solved.observed,
            solved.estimate,
            knots,
            frames,
            replace(given, sideways=given.free & sideways),
            False,
        )
        for sideways in (False, True)
    )
    sideways = given.free & _is_worth_a_bundle(by_columns) & (by_columns.gains > 2 * by_rows.gains)
    is_rolling = given.free & (sideways | _is_worth_a_bundle(by_rows))
    return replace(given, sideways=sideways) if is_rolling.any() else None


def _is_worth_a_bundle(scores: ReadoutScores) -> Bools:
    """The map has absorbed a part of any readout, so the thresholds are half of those of `_is_supported`."""
    size, sigmas = np.abs(scores.steps), SETTINGS.readout_sigmas
    is_consistent = (size > np.maximum(SETTINGS.min_readout_s, sigmas * scores.sigmas) / 2) & (
        scores.gains > sigmas**2 / 2
    )
    return np.asarray(
        is_consistent | ((size > 2 * SETTINGS.min_readout_s) & (scores.gains > _OBVIOUS_GAIN_CHI2))
    )


def _is_supported(
    sequence: SightingSequence,
    observed: MapObservations,
    fit: MotionFit,
    frames: Ints,
    given: Floats,
    sigmas: Floats,
) -> Bools:
    """Whether each fitted readout is possible, and changes of velocity show it to differ from `given`.

    Where the boards still disagree, a readout may merely resemble a part of another error, so the threshold
    doubles.
    """
    sightings, readouts = observed.sightings, fit.shutters.readouts
    own_frames = (
        np.intersect1d(sightings.frames[sightings.cameras == camera], frames) for camera in range(len(given))
    )
    periods = np.array([median_step(sequence.stamps[each]) for each in own_frames]) / SECOND
    is_possible = (
        fit.shutters.free & fit.solution.converged & (np.abs(readouts) < _MAX_PERIODS * periods + 2 * sigmas)
    )

    scores = _readout_scores(observed, fit.estimate, fit.knots, frames, fit.shutters, only_changes=True)
    changes, fits_well = readouts - given, fit.estimate.variance_factor < SETTINGS.good_variance_factor
    threshold = SETTINGS.readout_sigmas * (1 if fits_well else 2) * np.maximum(sigmas, scores.sigmas)
    shown = (changes + scores.steps) * np.sign(changes)
    is_shown = (shown > np.maximum(threshold, np.abs(changes) / 2)) & (
        np.abs(changes) > SETTINGS.min_readout_s
    )
    return np.asarray(is_possible & is_shown)


def _warn_of_differences(sequence: SightingSequence, given: Floats, found: Floats) -> None:
    for index in np.flatnonzero(
        (given != 0) & (np.abs(found - given) > SETTINGS.readout_tolerance * np.abs(given))
    ):
        warn(
            "readout_differs",
            f"{sequence.cameras[index].name} reads an image in {1000 * found[index]:.1f} ms, "
            f"not in the {1000 * given[index]:.1f} ms of its calibration.",
        )
