"""Stabilised video, in which the lens seems to change from frame to frame.

A stabiliser moves a window over the sensor, or the lens before it, so each image has its own principal point.
Turning the camera mimics most of such a shift. The rest bends the poses, and shows in the residuals.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from p365_core.geometry.arrays import Floats, Ints
from p365_core.runtime.warnings import warn
from p365_gt.estimator.factors.boards import BoardFactors
from p365_gt.estimator.factors.motion_prior import Timeline
from p365_gt.estimator.state import State, padded
from p365_gt.mapping.calibration.selection import SelfCalibration
from p365_gt.observations.sequence import SightingSequence
from p365_gt.pipeline.lenses.linearised import LeastSquares, LinearModel, columns
from p365_gt.pipeline.lenses.path_error import PathError
from p365_gt.pipeline.lenses.settings import SETTINGS


def stabilisation_error(sequence: SightingSequence, calibration: SelfCalibration) -> PathError | None:
    """The poses' error, with a warning, if a principal point for each frame explains the video far better.

    This is an F-test on the calibration's sample, with the whole calibration free, so that a wrong lens, a
    rolling shutter or a bent sheet does not pass for it. The error is how far those shifts move the poses.
    """
    is_short = Timeline(sequence.stamps, np.ones(len(sequence.stamps) - 1, bool)).is_short
    is_video = sequence.timed and 2 * is_short.sum() > len(is_short)  # else a rolling shutter would mimic it
    if not is_video or sequence.rig_size > 1 or not sequence.lenses[0].parameters:
        return None
    solution = calibration.evidence.solution
    linear, factors = LinearModel(solution), solution.problem.family(BoardFactors)
    frames, rows = np.unique(factors.frames, return_inverse=True)
    shifts = columns(rows, _by_shift(linear, solution.state, factors), len(frames))
    shifts.resize(len(linear.residuals), shifts.shape[1])
    information = np.repeat([0, SETTINGS.window_sigma**-2], [linear.design.shape[1], shifts.shape[1]])
    varying = LeastSquares(sparse.hstack([linear.design, shifts], "csr"), information)
    step = -varying.fit(linear.residuals)

    before, after = (
        LeastSquares(linear.design).unexplained(linear.residuals),
        linear.residuals + varying.design @ step,
    )
    gain = (before @ before - after @ after) / shifts.shape[1]
    size = float(np.sqrt(step[-shifts.shape[1] :].reshape(-1, 2).var(0).sum()))
    variance = _disagreement(linear, after, rows, factors.variance_factor)
    if gain < SETTINGS.min_window_gain * variance or size < SETTINGS.min_window_shift:
        return None
    size_px = size * sequence.lenses[0].focal
    error = PathError.of(
        "stabilisation", step[linear.spans["world_from_rig"]].reshape(-1, 6, 1), solution.state
    )
    warn(
        "stabilised_video",
        f"The video looks stabilised: the image shifts against the lens by {size_px:.0f} px "
        f"RMS from frame to frame. That puts the poses about {1000 * error.total:.1f} mm off, "
        "which the stated error includes. Film again with electronic and optical stabilisation off.",
    )
    return error


def _by_shift(linear: LinearModel, state: State, factors: BoardFactors) -> Floats:
    """The sightings' Jacobians (n, rows, 2) by a shift of the principal point, in focal lengths."""
    is_centre = [
        padded([lens.focal * np.isin(lens.parameter_names, axis) for lens in state.lenses])
        for axis in ("cx", "cy")
    ]
    return np.asarray(
        linear.batch.jacobian("lenses") @ np.stack(is_centre, 2)[factors.sightings.cameras[factors.indices]]
    )


def _disagreement(linear: LinearModel, residuals: Floats, frames: Ints, variance_factor: float) -> float:
    """The variance with which the boards of one frame still disagree on its pose, given its shift.

    Frames with one board do not show it, and lean on a typical real value instead.
    """
    on_pose = residuals[: linear.batch.residuals.size].reshape(len(frames), -1)[:, :6]
    counts = np.bincount(frames)
    freedom, squares = (6 * counts - 8).clip(0).sum(), np.square(on_pose[counts[frames] > 1]).sum()
    typical = SETTINGS.typical_variance_factor / variance_factor
    return max(float(squares + 6 * typical) / (freedom + 6), 1 / variance_factor)
