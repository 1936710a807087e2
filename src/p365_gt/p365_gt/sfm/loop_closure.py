"""Closes the loops that the open map bears out, and no others.

Two places may look the same. But the map from neighbouring keyframes alone already knows where each is,
up to its drift, so a loop that asks for more than drift is wrong.
"""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pycolmap

from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats, Ints
from p365_gt.sfm.bundle import Bundle, Factor
from p365_gt.sfm.colmap import cameras_of, rigid
from p365_gt.sfm.features.keyframes import Keyframes
from p365_gt.sfm.features.matching import Pair, matrix_of
from p365_gt.sfm.localisation import fit_poses
from p365_gt.sfm.model import Model
from p365_gt.sfm.points import pruned
from p365_gt.solving.groups import connected_labels

log = logging.getLogger(__name__)

_TOLERANCE = 4.0  # px of a view
_LEAST_INLIERS, _LEAST_SHARE = 20, 0.5
_LEAST_VIEWS = 3  # with several inliers each: one thing that was moved between the visits fills fewer
# The most drift after so many metres. It is a larger share of a short way, which has no two places alike
# so near each other.
_WALKED, _DRIFT, _TURN_DRIFT = [0, 40, 10_000], [0, 1.2, 50], np.radians([5, 15, 180])
_TIE_SIGMAS = np.repeat([1e-3, 2e-3], 3)
_TIE_GATE = 20.0  # sigmas
_MOST_ROUNDS = 6
_SAME_VISIT = 10  # keyframes
_ALARMING = 9.0


@dataclass(frozen=True, eq=False)
class Tie:
    """`same` (m, 2) are points of the first keyframe and of the second that are one."""

    first: int
    second: int
    first_from_second: Floats
    same: Ints

    def misfit(self, model: Model) -> Floats:
        first, second = model.world_from_rig[[self.first, self.second]]
        return poses.log(poses.invert(first @ self.first_from_second) @ second)

    def factors(self, model: Model) -> list[Factor]:
        first, second = model.world_from_rig[[self.first, self.second]]
        errors, roots = self.misfit(model) / _TIE_SIGMAS, np.diag(1 / _TIE_SIGMAS)
        blocks = {self.first: -roots @ poses.adjoint(poses.invert(second) @ first), self.second: roots}
        return [Factor(blocks, errors, errors @ errors)]


@dataclass(frozen=True)
class Closure:
    """`strain` is the rise in chi-square from closing, over what the features' noise explains."""

    closed: int = 0
    rejected: int = 0
    strain: float = 0.0


def close_loops(model: Model, keyframes: Keyframes, pairs: Sequence[Pair]) -> tuple[Model, Closure]:
    """`model` is settled, and roughly in metres."""
    found = [tie for pair in pairs if pair.is_loop and (tie := _tie(model, keyframes, pair))]
    ties, tied = _agreeing(model, [tie for tie in found if _is_drift(model, tie)])
    rejected = len(found) - len(ties)
    if rejected:
        log.warning(
            "%d of %d loops were left open: their two ends look alike, but the walk between them does not "
            "lead back. If it did, check the calibration.",
            rejected,
            len(found),
        )
    if not ties:
        return model, Closure(0, rejected)
    visits = len({(tie.first // _SAME_VISIT, tie.second // _SAME_VISIT) for tie in ties})
    strain = (Bundle().cost(tied) - Bundle().cost(model)) / (6 * visits)
    if strain > _ALARMING:
        log.warning(
            "The map drifted %.0f times as far as the features' noise explains before it closed its loops, "
            "and its sigmas are raised to match. Check the calibration, and the readout time.",
            math.sqrt(strain),
        )
    return Bundle().settle(_merged(tied, ties), 1), Closure(len(ties), rejected, strain)


def _tie(model: Model, keyframes: Keyframes, pair: Pair) -> Tie | None:
    """The second keyframe's pose among the first one's points."""
    ends = zip((pair.first, pair.second), pair.matches.T, strict=True)
    points = np.column_stack([model.sights.points_of(keyframe, rows) for keyframe, rows in ends])
    rows, points = pair.matches[points[:, 0] >= 0, 1], points[points[:, 0] >= 0]
    if len(rows) < _LEAST_INLIERS or pair.second not in model.posed:
        return None
    features, panorama = keyframes[pair.second].features, keyframes.panorama
    found = pycolmap.estimate_generalized_absolute_pose(
        features.keypoints[rows] + 0.5,
        model.points[points[:, 0]],
        features.views[rows].tolist(),
        list(map(rigid, poses.invert(panorama.rig_from_view))),
        cameras_of(panorama),
        pycolmap.RANSACOptions(max_error=_TOLERANCE, min_num_trials=30, max_num_trials=500, random_seed=0),
    )
    if found is None or found["num_inliers"] < max(_LEAST_INLIERS, _LEAST_SHARE * len(rows)):
        return None
    rows, points = rows[found["inlier_mask"]], points[found["inlier_mask"]]
    if (np.bincount(features.views[rows]) >= 3).sum() < _LEAST_VIEWS:
        return None
    start, rays = poses.invert(matrix_of(found["rig_from_world"])), keyframes.rays(pair.second)[rows]
    fit = fit_poses(
        start[None], model.points[points[:, 0]], model.centres[features.cameras[rows]], rays[None]
    )
    first_from_second = poses.invert(model.world_from_rig[pair.first]) @ fit.world_from_rig[0]
    return Tie(pair.first, pair.second, first_from_second, points[points[:, 1] >= 0])


def _is_drift(model: Model, tie: Tie) -> bool:
    between = model.posed[(model.posed >= tie.first) & (model.posed <= tie.second)]
    walked = np.linalg.norm(np.diff(model.world_from_rig[between, :3, 3], axis=0), axis=1).sum()
    turn, shift = np.linalg.norm(tie.misfit(model).reshape(2, 3), axis=1) - 5 * _TIE_SIGMAS[::3]
    return bool(shift < np.interp(walked, _WALKED, _DRIFT) and turn < np.interp(walked, _WALKED, _TURN_DRIFT))


def _agreeing(model: Model, ties: list[Tie]) -> tuple[list[Tie], Model]:
    """The loops that can all hold at once, and the model in which they do."""
    for _ in range(_MOST_ROUNDS):
        if not ties:
            break
        tied = Bundle(ties).adjust(model)
        misfits = np.array([np.linalg.norm(tie.misfit(tied) / _TIE_SIGMAS) for tie in ties])
        if misfits.max() < _TIE_GATE:
            return ties, tied
        bound = max(_TIE_GATE, 0.8 * misfits.max())
        ties = [tie for tie, misfit in zip(ties, misfits, strict=True) if misfit < bound]
    return [], model


def _merged(model: Model, ties: Sequence[Tie]) -> Model:
    same = np.concatenate([tie.same for tie in ties])
    labels = connected_labels(len(model.points), same[:, 0], same[:, 1])
    return pruned(replace(model, sights=replace(model.sights, points=labels[model.sights.points])))
