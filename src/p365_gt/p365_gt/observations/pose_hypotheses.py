"""Robust fitting of the one unknown transform in `camera_from_board = before @ link @ after`.

With both ends the identity, that is PnP. With the rig before and the map after, it poses a frame.
With posed cameras before, it places a board.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Bools, Floats, Ints
from p365_core.runtime.jit import kernel
from p365_gt.observations.reprojection import PackedSightings, accumulate
from p365_gt.observations.small_linalg import (
    copy,
    fill_identity,
    multiply,
    retract,
    robust_loss_and_weight,
    solve,
)

ALL_POINTS = 1 << 30
_MOST_SEEDERS = 12
_APART = 1.4e-3  # squared matrix difference of two optima: 1.5 degrees, or 4 cm


class PoseObservations(NamedTuple):
    """The sightings that vote on links, group after group. `weights * (cost - floors)` is a chi-square."""

    sightings: Ints
    before: Floats
    after: Floats
    weights: Floats
    floors: Floats


@dataclass(frozen=True, eq=False)
class PoseHypotheses:
    """Per group, the best link and the best other local optimum, whose score is inf if none was found."""

    links: Floats
    rivals: Floats
    scores: Floats
    rival_scores: Floats
    chi_squares: Floats  # per member, at the best link


@kernel
def _refine(
    seen: PackedSightings,
    members: PoseObservations,
    start: int,
    stop: int,
    most: int,
    knee: float,
    link: Floats,
    chi: Floats,
) -> None:
    """Levenberg-Marquardt. Leaves each member's chi-square in `chi`."""
    trial, camera_from_link, rows, step = np.empty((4, 4)), np.empty((4, 4)), np.empty((2, 7)), np.empty(6)
    one, total, kept, trial_chi = np.empty((7, 7)), np.empty((7, 7)), np.empty((7, 7)), np.empty(stop - start)
    best, damping = math.inf, 1e-7
    copy(link, trial)
    for iteration in range(40):
        fill_identity(total, 0.0)
        cost = 0.0
        for m in range(start, stop):
            multiply(members.before[m], trial, camera_from_link)
            own = accumulate(
                seen, members.sightings[m], most, camera_from_link, members.after[m], step, rows, one
            )
            trial_chi[m - start] = members.weights[m] * (own[0] - members.floors[m])
            loss, weight = robust_loss_and_weight(trial_chi[m - start], knee)
            cost += loss
            for i in range(7):
                for j in range(i, 7):
                    total[i, j] += weight * members.weights[m] * one[i, j]
        if cost < best or iteration == 0:
            best, damping = cost, damping / 10
            copy(trial, link)
            copy(total, kept)
            for m in range(start, stop):
                chi[m] = trial_chi[m - start]
        else:
            damping = max(damping * 10, 1e-5)
        copy(kept, total)
        for i in range(6):
            total[i, i] *= 1 + damping
        if not solve(total, step) > 1e-3 + 1e-5 * best:
            return
        copy(link, trial)
        retract(trial, step)


@kernel
def _differ(first: Floats, second: Floats) -> bool:
    total = 0.0
    for i in range(3):
        for j in range(4):
            total += (first[i, j] - second[i, j]) ** 2
    return total > _APART


@kernel
def _search(
    seen: PackedSightings,
    members: PoseObservations,
    offsets: Ints,
    seeds: Floats,
    most: int,
    knee: float,
    gates: Floats,
    links: Floats,
    scores: Floats,
    chi: Floats,
) -> None:
    link, trial_chi = np.empty((4, 4)), np.empty(len(chi))
    for group in range(len(offsets) - 1):
        start, stop, tried, seeder = offsets[group], offsets[group + 1], 0, -1
        for m in range(start, stop):
            if tried >= _MOST_SEEDERS or (seeder >= 0 and chi[seeder] < knee and chi[m] < knee):
                continue
            tried += 1
            for flip in range(seeds.shape[1]):
                if math.isnan(seeds[m, flip, 0, 0]):
                    continue
                copy(seeds[m, flip], link)
                _refine(seen, members, start, stop, most, knee, link, trial_chi)
                score = 0.0
                for k in range(start, stop):
                    score += robust_loss_and_weight(
                        trial_chi[k] if trial_chi[k] < gates[k] else gates[k], knee
                    )[0]
                is_new = _differ(link, links[group, 0])
                if score < scores[group, 0]:
                    if is_new:
                        copy(links[group, 0], links[group, 1])
                        scores[group, 1] = scores[group, 0]
                    copy(link, links[group, 0])
                    scores[group, 0] = score
                    for k in range(start, stop):
                        chi[k] = trial_chi[k]
                elif is_new and score < scores[group, 1]:
                    copy(link, links[group, 1])
                    scores[group, 1] = score
            if chi[m] < knee:
                seeder = m


def fit_pose_hypotheses(
    seen: PackedSightings,
    members: PoseObservations,
    groups: Ints,
    camera_from_board: Floats,
    knee: float = math.inf,
    gate: float | Floats = math.inf,
    most: int = ALL_POINTS,
) -> PoseHypotheses:
    """Fit a link for each run of equal `groups`, starting from the poses (members, k, 4, 4) of its members.

    Members seed in their order, unless the best link explains both them and an earlier seeder;
    NaN poses are skipped.
    A member's chi-square counts for less beyond `knee`, and for no more beyond `gate`.
    """
    seeds = poses.invert(members.before)[:, None] @ camera_from_board @ poses.invert(members.after)[:, None]
    offsets = run_offsets(groups)
    links = np.tile(np.eye(4), (len(offsets) - 1, 2, 1, 1))
    scores, chi = np.full((len(links), 2), np.inf), np.full(len(groups), np.inf)
    packed = PoseObservations(*(np.require(array, requirements=["C", "W"]) for array in members))
    _search(
        seen, packed, offsets, seeds, most, float(knee), np.full(len(chi), gate, float), links, scores, chi
    )
    return PoseHypotheses(links[:, 0], links[:, 1], scores[:, 0], scores[:, 1], chi)


def are_distinct(first: Floats, second: Floats) -> Bools:
    """Whether links are different optima. NaN differs from everything."""
    return np.asarray(~(((first - second) ** 2).sum((-1, -2)) <= _APART))


def run_offsets(values: Ints | Bools) -> Ints:
    """Where each run of equal values starts, and then the length."""
    starts = np.flatnonzero(values[1:] != values[:-1]) + 1
    return np.concatenate([[0], starts, [len(values)]]) if len(values) else np.zeros(1, int)


def identities(count: int) -> Floats:
    return np.broadcast_to(np.eye(4), (count, 4, 4))
