"""Covariances of the motion bundle, and a check of its bridges against the recording itself."""

from dataclasses import dataclass

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Bools, Floats
from p365_gt.motion.bundle import Fit
from p365_gt.motion.chain import Chain, Normal
from p365_gt.observations.indexing import run_offsets
from p365_gt.solving.covariance import in_world, map_covariances
from p365_gt.solving.problem import Problem

_PASSES = 3
_INSIDE = 0.99  # the share of trial poses that must be within 3 sigma on every axis
_STRAINED = 30.0  # a gap's chi-square, of 6 degrees of freedom at most: once in 25,000 gaps by chance


@dataclass(frozen=True, eq=False)
class Spread:
    """Covariances as in `Covariances`. `shared` is that of the shared unknowns.

    `bridging` is the factor by which the variance of bridged poses was raised; more for `strained` ones.
    """

    knots: Floats
    places: Floats
    shared: Floats
    bridging: float
    strained: Bools


def spread(problem: Problem, fit: Fit) -> Spread:
    estimate, world_from_rig = fit.motion.estimate, fit.motion.states.world_from_rig
    joint, places = map_covariances(problem, estimate, fit.information)
    knots, bridging = fit.chain.covariances()[0][:, :6, :6].copy(), _trial_bridges(fit)
    strains = _gap_strains(fit)
    strained = strains > _STRAINED * bridging
    knots *= np.select([strained, ~fit.motion.knots.seen], [strains, bridging], 1.0)[:, None, None]
    for start, active, follows in fit.chain.sensitivities(fit.normal):
        rows, columns = slice(start, start + len(follows)), np.append(active, np.arange(-6, 0))
        mixing = np.concatenate([follows[:, :6], poses.adjoint(poses.invert(world_from_rig[rows]))], 2)
        shares = mixing.reshape(-1, len(columns)) @ joint[np.ix_(columns, columns)]
        knots[rows] += shares.reshape(mixing.shape) @ mixing.swapaxes(1, 2)
    return Spread(in_world(world_from_rig, knots), places, joint[:-6, :-6], bridging, strained)


def _gap_strains(fit: Fit) -> Floats:
    """For each bridged knot, the chi-square by which its gap's samples miss the pose after it.

    A knock saturates an IMU, and is also what loses the boards. Trial gaps elsewhere cannot show that.
    Such a fault has one degree of freedom, so the whole chi-square goes on the variance.
    """
    seen = fit.motion.knots.seen
    return np.asarray(np.add.reduceat(fit.strains, np.flatnonzero(seen)).max(1)[np.cumsum(seen) - 1] * ~seen)


def _trial_bridges(fit: Fit) -> float:
    """Bridge stretches that the boards did pose, and see by how much the stated variance falls short.

    The noise that is learned from frame to frame knows nothing of an IMU's slow errors.
    """
    trials = (_trial_gaps(fit.motion.knots.seen, fit.inertial, k / _PASSES) for k in range(_PASSES))
    worst = [_misses(fit, hidden).max(1) for hidden in trials if hidden.any()]
    return max(float(np.quantile(np.concatenate(worst), _INSIDE) / 3) ** 2, 1.0) if worst else 1.0


def _misses(fit: Fit, hidden: Bools) -> Floats:
    """By how many sigmas (n, 6) these knots move when their sightings are taken away."""
    restored = Normal(*fit.normal.gradient.shape, 0)  # without the boards, no link there would look wrong
    restored.add(fit.eased[hidden[fit.eased.knots] | hidden[fit.eased.knots + 1]])
    restored.diagonal[hidden] -= (1 - 1e-9) * fit.boards[0][hidden]
    restored.gradient[hidden] -= fit.boards[1][hidden]
    chain = Chain(fit.normal.diagonal + restored.diagonal, fit.normal.upper + restored.upper)
    variances = np.einsum("nii->ni", chain.covariances()[0][hidden, :6, :6])
    return np.asarray(np.abs(chain.solve(restored.gradient)[hidden, :6]) / np.sqrt(variances))


def _trial_gaps(seen: Bools, inertial: Bools, phase: float) -> Bools:
    """As long as the gap of the median bridged frame, where there is room for that between seen frames."""
    offsets, hidden = run_offsets(seen), np.zeros(len(seen), bool)
    gaps = np.diff(offsets)[~seen[offsets[:-1]]]
    usable = seen & inertial
    offsets = run_offsets(usable)
    starts, rooms = offsets[:-1][usable[offsets[:-1]]], np.diff(offsets)[usable[offsets[:-1]]]
    if not len(gaps) or not len(rooms):
        return hidden
    length = int(min(np.median(np.repeat(gaps, gaps)), 0.6 * rooms.max()))
    margin = length // 4 + 1
    for start, room in zip(starts, rooms, strict=True):
        pitch = length + 2 * margin
        shift = int(phase * min(pitch, room - pitch))
        for first in range(start + margin + max(shift, 0), start + room - length - margin + 1, pitch):
            hidden[first : first + length] = True
    return hidden
