"""Stabilised video, in which the lens seems to change from frame to frame.

A stabiliser moves a window over the sensor, or the lens before it, so each image has its own principal point.
Turning the camera mimics most of such a shift. The rest bends the poses, and shows in the residuals.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from p365_core.geometry.arrays import Floats, Ints
from p365_core.geometry.trajectory import Trajectory
from p365_core.runtime.warnings import warn
from p365_gt.estimator.factors.boards import BoardFactors
from p365_gt.estimator.factors.motion_prior import Timeline
from p365_gt.estimator.linear_system import LinearSystem
from p365_gt.estimator.normal_equations import NormalEquations
from p365_gt.estimator.optimiser import Solution
from p365_gt.estimator.problem import ColumnLayout, FactorBatch, Jacobian
from p365_gt.estimator.state import State, padded
from p365_gt.mapping.calibration.selection import Evidence, SelfCalibration
from p365_gt.mapping.model.estimate import MapEstimate
from p365_gt.observations.sequence import SightingSequence
from p365_gt.pipeline.lenses.linearised import weighted_batch
from p365_gt.pipeline.lenses.path_error import PathError
from p365_gt.pipeline.lenses.settings import SETTINGS

_DAMPING = 1e-10  # of the diagonal: the most at which a bundle's covariances are taken


@dataclass(frozen=True, eq=False)
class _ShiftFit:
    """One Newton step with each image's shift free too.

    `gain` is its F statistic, `size` the RMS shift in focal lengths, and `error` what it does to the path.
    """

    gain: float
    size: float
    error: PathError

    @classmethod
    def of(cls, solution: Solution[MapEstimate]) -> _ShiftFit:
        boards = solution.problem.family(BoardFactors)
        state = replace(solution.state, image_shifts=np.zeros((len(solution.state.world_from_rig), 2)))
        batch = weighted_batch(solution, boards)
        by_shift = Jacobian("image_shifts", boards.frames, _by_shift(batch, state, boards))
        batch = FactorBatch(batch.residuals, [*batch.jacobians, by_shift])
        normal = NormalEquations(ColumnLayout(state, {**solution.problem.free, "image_shifts": True}))
        for factors in solution.problem.factors:
            normal.add(batch if factors is boards else weighted_batch(solution, factors))
        step, decrease = LinearSystem(normal, _DAMPING).step()

        frames, rows = np.unique(boards.frames, return_inverse=True)
        variance = _disagreement(batch.residuals_after(step), rows, boards.variance_factor)
        return cls(
            (decrease - solution.system.step()[1]) / (2 * len(frames) * variance),
            float(np.sqrt(step["image_shifts"][frames].var(0).sum())),
            PathError.of("stabilisation", step["world_from_rig"][..., None], state),
        )


def is_stabilised(sequence: SightingSequence, calibration: SelfCalibration) -> bool:
    """Whether a principal point for each frame explains the video far better than any one calibration.

    This is an F-test on the calibration's sample, with the whole calibration free, so that a wrong lens, a
    rolling shutter or a bent sheet does not pass for it.
    """
    is_short = Timeline(sequence.stamps, np.ones(len(sequence.stamps) - 1, bool)).is_short
    is_video = sequence.timed and 2 * is_short.sum() > len(is_short)  # else a rolling shutter would mimic it
    if not is_video or sequence.rig_size > 1 or not sequence.lenses[0].parameters:
        return False
    fit = _ShiftFit.of(calibration.evidence.solution)
    return fit.gain >= SETTINGS.min_window_gain and fit.size >= SETTINGS.min_window_shift


def stabilisation_error(sequence: SightingSequence, calibration: SelfCalibration) -> PathError:
    """How far the images' shifts move the poses, with a warning."""
    evidence = calibration.evidence
    if not calibration.frees("lenses"):  # the evidence may then lie far from the poses that are written
        evidence = Evidence(evidence.sample.fitted(evidence.fit_scales(calibration.freed)))
    fit = _ShiftFit.of(evidence.solution)
    size_px, error = fit.size * sequence.lenses[0].focal, fit.error
    warn(
        "stabilised_video",
        f"The video looks stabilised: the image shifts against the lens by {size_px:.0f} px "
        f"RMS from frame to frame. That puts the poses about {1000 * error.total:.1f} mm off, "
        "which the stated error includes. Film again with electronic and optical stabilisation off.",
    )
    return error


def warn_if_levelled(sequence: SightingSequence, path: Trajectory) -> None:
    """Warn of a 360 video that never tilts although it rises and falls, as no camera in a hand does.

    Horizon and direction lock turn each image, which leaves no residual. A cart keeps its height, and a rail
    its line, so neither is taken for that.
    """
    is_sphere = sequence.rig_size == 1 and sequence.lenses[0].model == "equirect"
    if not is_sphere or len(path) < SETTINGS.min_levelled_frames:
        return
    ups, positions = path.world_from_body[:, :3, 1], path.positions
    tilt, heave = np.sqrt(ups.var(0).sum()), (positions @ ups.mean(0)).std()
    off_plane = np.sqrt(np.linalg.eigvalsh(np.cov(positions.T))[0].clip(0))
    if tilt < SETTINGS.max_levelled_tilt_rad and min(heave, off_plane) > SETTINGS.min_heave_m:
        warn(
            "levelled_video",
            "The 360 video looks horizon- or direction-locked: while it is carried, it tilts by only "
            f"{np.degrees(tilt):.2f} degrees RMS. The orientations are then the view's and not the camera's, "
            "and the stated error leaves out a seam that moves. Export with FlowState and both locks off.",
        )


def _by_shift(batch: FactorBatch, state: State, factors: BoardFactors) -> Floats:
    """The sightings' Jacobians (n, rows, 2) by a shift of the principal point, in focal lengths."""
    is_centre = [
        padded([lens.focal * np.isin(lens.parameter_names, axis) for lens in state.lenses])
        for axis in ("cx", "cy")
    ]
    return np.asarray(
        batch.jacobian("lenses") @ np.stack(is_centre, 2)[factors.sightings.cameras[factors.indices]]
    )


def _disagreement(residuals: Floats, frames: Ints, variance_factor: float) -> float:
    """The variance with which the boards of one frame still disagree on its pose, given its shift.

    Frames with one board do not show it, and lean on a typical real value instead.
    """
    on_pose = residuals[:, :6]
    counts = np.bincount(frames)
    freedom, squares = (6 * counts - 8).clip(0).sum(), np.square(on_pose[counts[frames] > 1]).sum()
    typical = SETTINGS.typical_variance_factor / variance_factor
    return max(float(squares + 6 * typical) / (freedom + 6), 1 / variance_factor)
