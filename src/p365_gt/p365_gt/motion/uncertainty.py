"""Covariances of the motion bundle, and a check of its bridges against the recording itself."""

from dataclasses import dataclass

import numpy as np

from p365_core import poses
from p365_core.arrays import Bools, Floats
from p365_gt.motion.bundle import Fit
from p365_gt.motion.chain import Chain
from p365_gt.pnp.link import run_offsets
from p365_gt.solving.covariance import in_world, map_covariances
from p365_gt.solving.problem import Problem

_CHI_95 = 7.81  # of 3 degrees of freedom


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
    hidden = _trial_gaps(fit.motion.knots.seen, fit.inertial)
    if not hidden.any():
        return 1.0
    diagonal, pull = fit.normal.diagonal.copy(), np.zeros_like(fit.normal.gradient)
    diagonal[hidden, :6, :6] -= (1 - 1e-9) * fit.boards[0][hidden]
    pull[hidden, :6] = fit.boards[1][hidden]
    chain = Chain(diagonal, fit.normal.upper)
    misses, covariances = chain.solve(pull)[hidden], chain.covariances()[0][hidden]
    factor = 1.0
    for part in (slice(0, 3), slice(3, 6)):
        chi = (
            misses[:, part] * np.linalg.solve(covariances[:, part, part], misses[:, part, None])[..., 0]
        ).sum(1)
        factor = max(factor, chi.mean() / 3, float(np.quantile(chi, 0.95)) / _CHI_95)
    return factor


def _trial_gaps(seen: Bools, inertial: Bools) -> Bools:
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
        for first in range(start + margin, start + room - length - margin + 1, length + 2 * margin):
            hidden[first : first + length] = True
    return hidden
