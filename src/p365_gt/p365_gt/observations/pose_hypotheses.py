"""Robust multi-start fitting of the one unknown pose in `camera_from_link @ link @ link_from_board`.

With both ends the identity, that is PnP. With the rig's cameras before it and the map after it, it poses a
frame. With posed cameras before it, it places a board. A planar target has two local optima, so the best
two are kept.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Bools, Floats, Ints
from p365_core.runtime.jit import kernel
from p365_gt.observations.indexing import run_offsets
from p365_gt.observations.reprojection import ALL_POINTS, PackedSightings, accumulate
from p365_gt.observations.small_linalg import (
    copy,
    fill_identity,
    multiply,
    retract,
    robust_loss_and_weight,
    solve,
)

_MAX_SEED_OBSERVATIONS = 12  # in a group
_MAX_ITERATIONS = 40
_SAME_OPTIMUM = 1.4e-3  # the squared Frobenius distance between poses 1.5 degrees, or 4 cm, apart


class PoseObservations(NamedTuple):
    """n sightings that constrain unknown poses, with the sightings of one pose adjacent.

    Sighting `indices[i]` is predicted at `camera_from_board = before[i] @ pose @ after[i]`.
    Its chi-square is `weights[i] * (cost - min_costs[i])`, with costs in px^2.
    """

    indices: Ints
    before: Floats
    after: Floats
    weights: Floats
    min_costs: Floats


@dataclass(frozen=True, eq=False)
class PoseHypotheses:
    """For each group, the best pose (4, 4) and the best distinct local optimum, with their robust costs.

    A cost is infinite where no such optimum was found. `chi2` is per observation, at the best pose.
    """

    best: Floats
    second_best: Floats
    best_costs: Floats
    second_costs: Floats
    chi2: Floats

    @property
    def margins(self) -> Floats:
        """By how much chi-square the second optimum is worse than the best."""
        return np.asarray(self.second_costs - self.best_costs)


@kernel
def _refine(
    packed: PackedSightings,
    observations: PoseObservations,
    start: int,
    stop: int,
    max_points: int,
    loss_scale_chi2: float,
    pose: Floats,
    chi2: Floats,
) -> None:
    """Refine `pose` in place by Levenberg-Marquardt on observations `start` to `stop`. Fills their `chi2`."""
    trial, camera_from_link, rows, step = np.empty((4, 4)), np.empty((4, 4)), np.empty((2, 7)), np.empty(6)
    single, total, accepted = np.empty((7, 7)), np.empty((7, 7)), np.empty((7, 7))
    trial_chi2, no_motion, nothing = np.empty(stop - start), np.empty((0, 6)), np.empty(0)
    best_cost, damping = math.inf, 1e-7
    copy(pose, trial)
    for iteration in range(_MAX_ITERATIONS):
        fill_identity(total, 0.0)
        cost = 0.0
        for m in range(start, stop):
            multiply(observations.before[m], trial, camera_from_link)
            index, after = observations.indices[m], observations.after[m]
            pixel_cost, _ = accumulate(
                packed, index, max_points, camera_from_link, after, no_motion, nothing, nothing, rows, single
            )
            trial_chi2[m - start] = observations.weights[m] * (pixel_cost - observations.min_costs[m])
            loss, weight = robust_loss_and_weight(trial_chi2[m - start], loss_scale_chi2)
            cost += loss
            for i in range(7):
                for j in range(i, 7):
                    total[i, j] += weight * observations.weights[m] * single[i, j]
        if cost < best_cost or iteration == 0:
            best_cost, damping = cost, damping / 10
            copy(trial, pose)
            copy(total, accepted)
            for m in range(start, stop):
                chi2[m] = trial_chi2[m - start]
        else:
            damping = max(damping * 10, 1e-5)
        copy(accepted, total)
        for i in range(6):
            total[i, i] *= 1 + damping
        if not solve(total, step) > 1e-3 + 1e-5 * best_cost:
            return
        copy(pose, trial)
        retract(trial, step)


@kernel
def _is_distinct(first: Floats, second: Floats) -> bool:
    total = 0.0
    for i in range(3):
        for j in range(4):
            total += (first[i, j] - second[i, j]) ** 2
    return total > _SAME_OPTIMUM


@kernel
def _search(
    packed: PackedSightings,
    observations: PoseObservations,
    offsets: Ints,
    seeds: Floats,
    max_points: int,
    loss_scale_chi2: float,
    outlier_chi2: Floats,
    optima: Floats,
    costs: Floats,
    chi2: Floats,
) -> None:
    """Refine from each seed, and keep each group's best two distinct `optima` with their `costs`."""
    pose, trial_chi2 = np.empty((4, 4)), np.empty(len(chi2))
    for group in range(len(offsets) - 1):
        start, stop, tried, inlier = offsets[group], offsets[group + 1], 0, -1
        for m in range(start, stop):
            is_explained = inlier >= 0 and chi2[inlier] < loss_scale_chi2 and chi2[m] < loss_scale_chi2
            if tried >= _MAX_SEED_OBSERVATIONS or is_explained:
                continue
            tried += 1
            for seed in seeds[m]:
                if math.isnan(seed[0, 0]):
                    continue
                copy(seed, pose)
                _refine(packed, observations, start, stop, max_points, loss_scale_chi2, pose, trial_chi2)
                cost = 0.0
                for k in range(start, stop):
                    truncated = trial_chi2[k] if trial_chi2[k] < outlier_chi2[k] else outlier_chi2[k]
                    cost += robust_loss_and_weight(truncated, loss_scale_chi2)[0]
                is_new = _is_distinct(pose, optima[group, 0])
                if cost < costs[group, 0]:
                    if is_new:
                        copy(optima[group, 0], optima[group, 1])
                        costs[group, 1] = costs[group, 0]
                    copy(pose, optima[group, 0])
                    costs[group, 0] = cost
                    for k in range(start, stop):
                        chi2[k] = trial_chi2[k]
                elif is_new and cost < costs[group, 1]:
                    copy(pose, optima[group, 1])
                    costs[group, 1] = cost
            if chi2[m] < loss_scale_chi2:
                inlier = m


def fit_pose_hypotheses(
    packed: PackedSightings,
    observations: PoseObservations,
    groups: Ints,
    camera_from_board: Floats,
    loss_scale_chi2: float = math.inf,
    outlier_chi2: float | Floats = math.inf,
    max_points: int = ALL_POINTS,
) -> PoseHypotheses:
    """Fit one pose to each run of equal `groups` (n,), by Levenberg-Marquardt from several seeds.

    The seeds are each observation's own poses `camera_from_board` (n, k, 4, 4), in turn; NaN ones are
    skipped. So is an observation that, like an earlier one, is already an inlier of the best pose.
    An observation's loss is logarithmic beyond `loss_scale_chi2`, and constant beyond `outlier_chi2`.
    """
    seeds = poses.invert(observations.before)[:, None] @ camera_from_board
    seeds = seeds @ poses.invert(observations.after)[:, None]
    offsets = run_offsets(groups)
    optima = np.tile(np.eye(4), (len(offsets) - 1, 2, 1, 1))
    costs, chi2 = np.full((len(optima), 2), np.inf), np.full(len(groups), np.inf)
    arrays = PoseObservations(*(np.require(array, requirements=["C", "W"]) for array in observations))
    limits = np.full(len(chi2), outlier_chi2, float)
    _search(packed, arrays, offsets, seeds, max_points, float(loss_scale_chi2), limits, optima, costs, chi2)
    return PoseHypotheses(optima[:, 0], optima[:, 1], costs[:, 0], costs[:, 1], chi2)


def are_distinct(first: Floats, second: Floats) -> Bools:
    """Whether poses (..., 4, 4) are too far apart to be the same optimum. NaN differs from everything."""
    return np.asarray(~(((first - second) ** 2).sum((-1, -2)) <= _SAME_OPTIMUM))
