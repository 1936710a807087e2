"""Covariances of the motion bundle, and a check of its bridges against the recording itself."""

from dataclasses import dataclass

import numpy as np

from p365_core import poses
from p365_core.arrays import Bools, Floats
from p365_gt.motion.bundle import Fit
from p365_gt.motion.chain import Chain, Normal
from p365_gt.pnp.link import run_offsets
from p365_gt.solving.covariance import in_world, map_covariances
from p365_gt.solving.problem import Problem

_PASSES = 3
_INSIDE = 0.99  # the share of trial poses that must be within 3 sigma on every axis


@dataclass(frozen=True, eq=False)
class Spread:
    """Covariances as in `Covariances`. `shared` is that of the shared unknowns.

    `bridging` is the factor by which the variance of bridged poses was raised.
    """

    knots: Floats
    places: Floats
    shared: Floats
    bridging: float


def spread(problem: Problem, fit: Fit) -> Spread:
    estimate, world_from_rig = fit.motion.estimate, fit.motion.states.world_from_rig
    joint, places = map_covariances(problem, estimate, fit.information)
    knots, bridging = fit.chain.covariances()[0][:, :6, :6].copy(), _trial_bridges(fit)
    knots[~fit.motion.knots.seen] *= bridging
    for start, active, follows in fit.chain.sensitivities(fit.normal):
        rows, columns = slice(start, start + len(follows)), np.append(active, np.arange(-6, 0))
        mixing = np.concatenate([follows[:, :6], poses.adjoint(poses.invert(world_from_rig[rows]))], 2)
        shares = mixing.reshape(-1, len(columns)) @ joint[np.ix_(columns, columns)]
        knots[rows] += shares.reshape(mixing.shape) @ mixing.swapaxes(1, 2)
    return Spread(in_world(world_from_rig, knots), places, joint[:-6, :-6], bridging)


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
    restored.diagonal[hidden, :6, :6] -= (1 - 1e-9) * fit.boards[0][hidden]
    restored.gradient[hidden, :6] -= fit.boards[1][hidden]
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
