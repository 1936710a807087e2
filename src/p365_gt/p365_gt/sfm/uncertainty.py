"""Covariances: the bundle's marginals, after a rigid fit of the whole path.

That is how a trajectory is compared with another. Against any one pose or board, its own tilt would
swamp them at the far end of a walk. A model without a scale is fitted in scale too.
"""

from dataclasses import dataclass
from typing import Any

import gtsam
import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats
from p365_gt.sfm.bundle import Bundle, board_key, size_of, solve, widened
from p365_gt.sfm.model import SparseModel
from p365_gt.solving.covariance import in_world

_AT_ONCE = 24  # neighbours, which share nearly all the work
_LEVER = 0.05  # of the path's radius: what a turn weighs in the fit, which a straight path needs


@dataclass(frozen=True, eq=False)
class Marginals:
    """Position, then rotation, along the world's axes. `scale_sigma` is a share, or NaN without a scale."""

    keyframes: Floats
    boards: Floats
    scale_sigma: float


def marginals(bundle: Bundle, model: SparseModel, variance_factor: float) -> Marginals:
    graph, posed = bundle.graph(model), model.posed
    keys = [*posed.tolist(), *(board_key(model, board) for board in range(len(model.world_from_board)))]
    world_from_body = np.concatenate([model.world_from_rig[posed], model.world_from_board])
    by_world, fit = _datum(world_from_body, len(posed))

    settled, answers = solve(graph), []
    for row in fit:  # the covariance times this row is how the solution answers such a pull
        pulled = gtsam.GaussianFactorGraph()
        pulled.push_back(graph)
        for key, pull in zip(posed.tolist(), widened(row, size_of(model, 0)), strict=True):
            pulled.push_back(gtsam.HessianFactor(key, np.zeros((len(pull), len(pull))), pull, 0.0))
        answer = solve(pulled)
        answers.append([answer.at(key)[:6] - settled.at(key)[:6] for key in keys])
    with_fit = np.transpose(answers, (1, 2, 0))
    of_fit = np.einsum("akj,kjb->ab", fit, with_fit[: len(posed)])

    tree, free = graph.eliminateMultifrontal(), 6 if bundle.metric else 7
    own = np.concatenate([_own(tree, keys[k : k + _AT_ONCE]) for k in range(0, len(keys), _AT_ONCE)])
    by_world, across = by_world[..., :free], with_fit[..., :free] @ by_world[..., :free].swapaxes(1, 2)
    twists = own - across - across.swapaxes(1, 2) + by_world @ of_fit[:free, :free] @ by_world.swapaxes(1, 2)
    found = variance_factor * in_world(world_from_body, twists)
    keyframes = np.full((len(model.world_from_rig), 6, 6), np.nan)
    keyframes[posed] = found[: len(posed)]
    scale_sigma = float(np.sqrt(variance_factor * of_fit[6, 6])) if bundle.metric else np.nan
    return Marginals(keyframes, found[len(posed) :], scale_sigma)


def _own(tree: Any, keys: list[int]) -> Floats:
    joint = tree.jointMarginalCovariance(keys)
    return np.array([joint.at(key, key)[:6, :6] for key in keys])


def _datum(world_from_body: Floats, count: int) -> tuple[Floats, Floats]:
    """Each body's twist (n, 6, 7) by a twist and a scaling of the world, and the fit (7, count, 6) of those
    seven to the twists of the first `count`.
    """
    centre = world_from_body[:count, :3, 3].mean(0)
    centred = poses.compose(np.eye(3), -centre) @ world_from_body
    body_from_world = poses.invert(centred)
    by_scale = np.pad(-body_from_world[:, :3, 3:], ((0, 0), (3, 0), (0, 0)))
    by_world = np.concatenate([poses.adjoint(body_from_world), by_scale], 2)
    lever = _LEVER**2 * np.square(centred[:count, :3, 3]).sum(1).mean()
    weighted = (by_world[:count] * np.repeat([lever, 1.0], 3)[:, None]).reshape(-1, 7).T
    return by_world, np.linalg.solve(weighted @ by_world[:count].reshape(-1, 7), weighted).reshape(
        7, count, 6
    )
