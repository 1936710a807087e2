"""The uncertainty of poses that the IMU bridges, checked against the recording itself.

The noise that is learned from frame to frame knows nothing of an IMU's slow errors. So stretches that the
boards did pose are bridged as trials, and the variance of bridged poses is raised until it covers their
errors.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from p365_core.geometry.arrays import Bools, Floats
from p365_gt.estimator.banded import BlockTridiagonalCholesky
from p365_gt.estimator.factors.boards import BoardFactors
from p365_gt.estimator.factors.imu import ImuFactors
from p365_gt.estimator.normal_equations import NormalEquations
from p365_gt.estimator.problem import ColumnLayout, FactorBatch
from p365_gt.estimator.state import BlockKind
from p365_gt.motion.bundle import MotionFit
from p365_gt.motion.settings import SETTINGS
from p365_gt.observations.indexing import run_offsets

_TRIAL_PASSES = 3  # each with the gaps shifted along
_MAX_TRIAL_SHARE = 0.6  # of the longest stretch with poses


@dataclass(frozen=True, eq=False)
class BridgingVariances:
    """`factors` (knots,) multiply the knots' variances: 1 if sighted, `usual_factor` if bridged.

    In an `inconsistent` gap the IMU's samples do not lead to the pose after it, and the factor is larger.
    """

    factors: Floats
    usual_factor: float
    inconsistent: Bools


def bridging_variances(fit: MotionFit) -> BridgingVariances:
    """By how much the bundle understates the variance of bridged knots.

    A knock saturates an IMU, and is also what loses the boards, so trials elsewhere cannot show it. Such a
    fault has one degree of freedom, so its gap's whole chi-square multiplies the variance.
    """
    sighted, imu = fit.knots.sighted, fit.solution.problem.family(ImuFactors)
    usual_factor, link_chi2 = _trial_variance_factor(fit, imu), np.zeros((len(sighted), 2))
    link_chi2[imu.intervals] = fit.solution.squares(imu) / imu.noise.variances
    gap_chi2 = np.add.reduceat(link_chi2, np.flatnonzero(sighted)).max(1)[np.cumsum(sighted) - 1] * ~sighted
    inconsistent = gap_chi2 > SETTINGS.gap_outlier_chi2 * usual_factor
    return BridgingVariances(
        np.select([inconsistent, ~sighted], [gap_chi2, usual_factor], 1.0), usual_factor, inconsistent
    )


def _trial_variance_factor(fit: MotionFit, imu: ImuFactors) -> float:
    """The factor, at least 1, that puts `bridging_coverage` of the trial poses within 3 sigma on every axis.

    A trial is one linear solve of the knots, without the sightings of the hidden ones and with the map held.
    """
    trials = [_trial_gaps(fit.knots.sighted, fit.inertial, k / _TRIAL_PASSES) for k in range(_TRIAL_PASSES)]
    trials = [hidden for hidden in trials if hidden.any()]
    if not trials:
        return 1.0
    solution, whole = fit.solution, fit.solution.system.normal
    layout = ColumnLayout(solution.state, dict.fromkeys(whole.layout.names(BlockKind.FRAME), True))
    step, _ = solution.system.step()

    def at_optimum(batches: Iterable[FactorBatch]) -> NormalEquations:
        """IMU factors are far weaker than board factors, so any step left untaken would dominate a trial."""
        normal = NormalEquations(layout)
        for batch in batches:
            normal.add(replace(batch, residuals=batch.residuals_after(step)))
        return normal

    boards = at_optimum(
        batch for _, batch in solution.weighted_batches(solution.problem.family(BoardFactors))
    )
    # Without the boards no link would look like an outlier, so a trial restores the full weights.
    lost_weights = 1 - imu.noise.robust_weights(solution.squares(imu))
    lost = solution.linearisation(imu)[:].scaled(imu.noise.row_scales(lost_weights, 9))
    errors = []
    for hidden in trials:
        change = at_optimum([lost[lost_weights.any(1) & (hidden[imu.intervals] | hidden[imu.intervals + 1])]])
        change.frame_diagonal[hidden] -= (1 - 1e-9) * boards.frame_diagonal[hidden]
        change.frame_gradient[hidden] -= boards.frame_gradient[hidden]
        upper = sum(each for each in (whole.frame_upper, change.frame_upper) if each is not None)
        factor = BlockTridiagonalCholesky(whole.frame_diagonal + change.frame_diagonal, np.asarray(upper))
        shifts = factor.solve(change.frame_gradient[..., None])[hidden, :6, 0]
        sigmas = np.sqrt(np.einsum("nii->ni", factor.covariances()[0][hidden, :6, :6]))
        errors.append((np.abs(shifts) / sigmas).max(1))
    return max(float(np.quantile(np.concatenate(errors), SETTINGS.bridging_coverage) / 3) ** 2, 1.0)


def _trial_gaps(sighted: Bools, inertial: Bools, phase: float) -> Bools:
    """Knots to hide: gaps as long as that of the median bridged frame, spaced along the stretches with poses.

    `phase`, from 0 to 1, shifts them along.
    """
    offsets, hidden = run_offsets(sighted), np.zeros(len(sighted), bool)
    gap_lengths = np.diff(offsets)[~sighted[offsets[:-1]]]
    usable = sighted & inertial
    offsets = run_offsets(usable)
    is_usable_run = usable[offsets[:-1]]
    starts, run_lengths = offsets[:-1][is_usable_run], np.diff(offsets)[is_usable_run]
    if not len(gap_lengths) or not len(run_lengths):
        return hidden
    length = int(min(np.median(np.repeat(gap_lengths, gap_lengths)), _MAX_TRIAL_SHARE * run_lengths.max()))
    margin = length // 4 + 1
    pitch = length + 2 * margin
    for start, run_length in zip(starts, run_lengths, strict=True):
        shift = max(int(phase * min(pitch, run_length - pitch)), 0)
        for first in range(start + margin + shift, start + run_length - length - margin + 1, pitch):
            hidden[first : first + length] = True
    return hidden
