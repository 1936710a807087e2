"""A first board map, from the median transform between each pair of boards that are seen together."""

from collections import defaultdict
from dataclasses import dataclass, replace

import gtsam
import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats, Ints
from p365_gt.observations.indexing import run_offsets
from p365_gt.solving.problem import Problem, scaled

_PARTNERS = 4  # each sighting is paired with this many of its frame's best
_SAMPLES = 15
_AGREE = 0.15  # radians, or that share of the distance
_FEW_FRAMES = 3  # so few that nothing can be asked to show twice


@dataclass(frozen=True, eq=False)
class Edge:
    """`sigma` is in radians, and in metres per metre of `reach`. A `split` edge's frames give two answers."""

    a: int
    b: int
    a_from_b: Floats
    sigma: float
    reach: float
    support: float
    split: bool

    def reversed(self) -> "Edge":
        return replace(self, a=self.b, b=self.a, a_from_b=poses.invert(self.a_from_b))


def median_edges(problem: Problem, nodes: Ints, rig_from_camera: Floats, scale: float) -> list[Edge]:
    """`nodes` says for each sighting which node of the graph it shows, or -1."""
    which = np.flatnonzero(nodes >= 0)
    offsets = run_offsets(problem.sightings.frames[which])
    firsts = (np.repeat(offsets[:-1], np.diff(offsets))[:, None] + np.arange(_PARTNERS)).ravel()
    pairs = np.column_stack([firsts, np.repeat(np.arange(len(which)), _PARTNERS)])
    pairs = which[pairs[pairs[:, 0] < pairs[:, 1]]]
    pairs = pairs[nodes[pairs[:, 0]] != nodes[pairs[:, 1]]]
    pairs = np.take_along_axis(pairs, np.argsort(nodes[pairs], axis=1), 1)
    keys = nodes[pairs] @ [nodes.max() + 1, 1]
    order = np.argsort(keys, kind="stable")
    groups = np.split(pairs[order], run_offsets(keys[order])[1:-1]) if len(pairs) else []
    edges = (_median_edge(problem, nodes, rig_from_camera, scale, group) for group in groups)
    return [edge for edge in edges if edge is not None]


def _median_edge(
    problem: Problem, nodes: Ints, rig_from_camera: Floats, scale: float, pairs: Ints
) -> Edge | None:
    """Each pair of sightings offers up to four transforms, by the PnP solutions; the true one recurs."""
    seen, whole = problem.sightings, ~problem.fragment[pairs].any(1)
    pairs = pairs[whole] if whole.any() else pairs
    picks = pairs[np.linspace(0, len(pairs) - 1, min(len(pairs), _SAMPLES)).round().astype(int)]
    own = scaled(problem.own_poses(picks.ravel(), 1.0), scale).reshape(-1, 2, 2, 4, 4)
    rig_from_board = rig_from_camera[seen.cameras[picks], None] @ own
    offers = poses.invert(rig_from_board[:, 0])[:, :, None] @ rig_from_board[:, 1, None]
    offers, reach = (
        offers.reshape(-1, 4, 4),
        float(np.linalg.norm(rig_from_board[:, :, 0, :3, 3], axis=2).sum(1).mean()),
    )
    gaps = np.fmin(_gaps(offers, offers, reach), 2 * _AGREE).reshape(len(offers), len(picks), 4)
    doubts = (seen.costs[picks] - seen.costs[picks, :1]) / problem.sigmas[picks, None] ** 2
    doubts = np.minimum(doubts[:, 0, :, None] + doubts[:, 1, None, :], 20).reshape(-1, 4) * (_AGREE / 40)
    best = int((gaps + doubts).min(2).sum(1).argmin())
    nearest, gap = (gaps[best] + doubts).argmin(1), gaps[best].min(1)
    agree = gap < _AGREE
    if agree.sum() < 2 and problem.lone[picks[agree]].any() and problem.frame_count > _FEW_FRAMES:
        return None  # one misread id would join two maps that have nothing to do with each other
    median = np.median(offers.reshape(-1, 4, 4, 4)[agree, nearest[agree]], 0)
    median[:3, :3] = poses.nearest_rotation(median[:3, :3])
    sigma = (gap[agree].sum() + _AGREE / 3) / agree.sum() ** 1.5
    support = agree.mean() * np.sqrt(len(pairs)) * (1.0 if whole.any() else 0.1)
    first, second = nodes[pairs[0]].tolist()
    return Edge(first, second, median, sigma, reach, support, bool(whole.any() and (~agree).sum() > 1))


def is_consistent(edges: list[Edge], placed: dict[int, Floats]) -> bool:
    """Whether the frames agree on every edge, and every edge with the map."""
    edges = [edge for edge in edges if edge.a in placed]
    gaps = (
        _gaps((placed[e.a] @ e.a_from_b)[None], placed[e.b][None], e.reach)[0, 0]
        for e in edges
        if e.support > 1
    )
    return not any(edge.split for edge in edges) and all(gap < _AGREE / 2 for gap in gaps)


def _gaps(first: Floats, second: Floats, reach: float) -> Floats:
    """How far each of one stack of poses is from each of another, in the unit of `_AGREE`."""
    a, b = ((stack[:, :3] * [0.7, 0.7, 0.7, 1 / reach]).reshape(-1, 12) for stack in (first, second))
    return np.asarray(np.sqrt(np.maximum((a * a).sum(1)[:, None] + (b * b).sum(1) - 2 * a @ b.T, 0)))


def place_boards(edges: list[Edge], start: dict[int, Floats]) -> dict[int, Floats]:
    """`world_from_board` for the `start` boards, which stay put, and for all that edges join to them.

    The board that the placed ones agree on most goes next. A spanning tree would trust one edge,
    and so let a moved board displace everything behind it.
    """
    towards: dict[int, list[Edge]] = defaultdict(list)
    for edge in edges:
        towards[edge.b].append(edge)
        towards[edge.a].append(edge.reversed())
    placed, votes, newest = dict(start), {}, list(start)
    while True:
        for board in {edge.a for new in newest for edge in towards[new]} - placed.keys():
            votes[board] = _vote(towards[board], placed)
        if not votes:
            break
        newest = [max(votes, key=lambda board: votes[board][0])]
        placed[newest[0]] = votes.pop(newest[0])[1]
    for board in placed.keys() - start.keys():
        placed[board] = _vote(towards[board], placed)[1]
    return _relax([edge for edge in edges if edge.a in placed], placed, start)


def _vote(edges: list[Edge], placed: dict[int, Floats]) -> tuple[float, Floats]:
    """The pose that most of a board's placed neighbours give it, and by what margin."""
    edges = [edge for edge in edges if edge.a in placed]
    offers = np.array([placed[edge.a] @ edge.a_from_b for edge in edges])
    weights = np.array([edge.support / (edge.sigma + _AGREE / 10) for edge in edges])
    closeness = np.maximum(
        1 - _gaps(offers, offers, float(np.median([edge.reach for edge in edges]))) / _AGREE, 0
    )
    best = int((closeness @ weights).argmax())
    return float(2 * closeness[best] @ weights - weights.sum()), offers[best]


def _relax(edges: list[Edge], placed: dict[int, Floats], start: dict[int, Floats]) -> dict[int, Floats]:
    """Spread the error round loops."""
    graph, values = gtsam.NonlinearFactorGraph(), gtsam.Values()
    for board, pose in placed.items():
        values.insert(board, gtsam.Pose3(pose))
        looseness = 1e-6 if board in start else 100.0
        graph.add(
            gtsam.PriorFactorPose3(board, gtsam.Pose3(pose), gtsam.noiseModel.Isotropic.Sigma(6, looseness))
        )
    loss = gtsam.noiseModel.mEstimator.Cauchy(2.0)
    for edge in edges:
        noise = gtsam.noiseModel.Diagonal.Sigmas(edge.sigma * np.repeat([1.0, edge.reach / 2], 3))
        graph.add(
            gtsam.BetweenFactorPose3(
                edge.a, edge.b, gtsam.Pose3(edge.a_from_b), gtsam.noiseModel.Robust(loss, noise)
            )
        )
    settings = gtsam.LevenbergMarquardtParams()
    settings.setRelativeErrorTol(1e-3)
    result = gtsam.LevenbergMarquardtOptimizer(graph, values, settings).optimize()
    return {board: result.atPose3(board).matrix() for board in sorted(placed)} | start
