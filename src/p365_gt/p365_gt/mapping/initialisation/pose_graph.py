"""The pose graph of the boards. An edge is the median transform between two boards that are seen together."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, replace

import gtsam
import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats, Ints, subsample
from p365_gt.estimator.state import scaled
from p365_gt.mapping.model.observations import MapObservations
from p365_gt.mapping.settings import SETTINGS
from p365_gt.observations.indexing import connected_labels, run_offsets

_INLIER = SETTINGS.edge_inlier_distance
_MAX_FLIP_CHI2 = 20.0  # a second PnP solution that is this much worse costs half of `_INLIER`
_FRAGMENT_SUPPORT = 0.1  # of an edge between lone markers of larger boards
_FEW_FRAMES = 3  # so few that nothing can be asked to show twice

NodePoses = dict[int, Floats]  # `world_from_board` by node


@dataclass(frozen=True, eq=False)
class Edge:
    """A measured transform between nodes `a` and `b`.

    `range_m` is the sum of the two boards' distances from the camera. `sigma` is in radians, and in metres
    per metre of that range. `support` grows with the number of frames that agree. A `bimodal` edge's frames
    give two answers.
    """

    a: int
    b: int
    a_from_b: Floats
    sigma: float
    range_m: float
    support: float
    bimodal: bool

    def reversed(self) -> Edge:
        """The same edge from `b` to `a`."""
        return replace(self, a=self.b, b=self.a, a_from_b=poses.invert(self.a_from_b))


def median_edges(
    observed: MapObservations, nodes: Ints, rig_from_camera: Floats, print_scale: float
) -> list[Edge]:
    """An edge for each two nodes that share a frame. `nodes` has each sighting's node, or -1."""
    indices, partners = np.flatnonzero(nodes >= 0), SETTINGS.pairs_per_sighting
    offsets = run_offsets(observed.sightings.frames[indices])
    frames_best = np.repeat(offsets[:-1], np.diff(offsets))[:, None] + np.arange(partners)
    pairs = np.column_stack([frames_best.ravel(), np.repeat(np.arange(len(indices)), partners)])
    pairs = indices[pairs[pairs[:, 0] < pairs[:, 1]]]
    pairs = pairs[nodes[pairs[:, 0]] != nodes[pairs[:, 1]]]
    pairs = np.take_along_axis(pairs, np.argsort(nodes[pairs], axis=1), 1)
    keys = nodes[pairs] @ [nodes.max() + 1, 1]
    order = np.argsort(keys, kind="stable")
    groups = np.split(pairs[order], run_offsets(keys[order])[1:-1]) if len(pairs) else []
    edges = (_median_edge(observed, nodes, rig_from_camera, print_scale, group) for group in groups)
    return [edge for edge in edges if edge is not None]


def _median_edge(
    observed: MapObservations, nodes: Ints, rig_from_camera: Floats, print_scale: float, pairs: Ints
) -> Edge | None:
    """The edge from `pairs` (n, 2) of sightings of the same two nodes.

    Each pair gives up to four transforms, from the two PnP solutions of each sighting. The true one recurs,
    so the medoid is found first, and then the median of each pair's transform that is nearest to it.
    """
    sightings, is_whole = observed.sightings, ~observed.is_fragment[pairs].any(1)
    pairs = pairs[is_whole] if is_whole.any() else pairs
    sample = pairs[subsample(len(pairs), SETTINGS.edge_samples)]
    camera_from_board = scaled(observed.pnp_poses(sample.ravel(), 1.0), print_scale).reshape(-1, 2, 2, 4, 4)
    rig_from_board = rig_from_camera[sightings.cameras[sample], None] @ camera_from_board
    candidates = (poses.invert(rig_from_board[:, 0])[:, :, None] @ rig_from_board[:, 1, None]).reshape(
        -1, 4, 4
    )
    range_m = float(np.linalg.norm(rig_from_board[:, :, 0, :3, 3], axis=2).sum(1).mean())

    distances = np.fmin(_pose_distances(candidates, candidates, range_m), 2 * _INLIER).reshape(
        -1, len(sample), 4
    )
    flip_chi2 = (sightings.costs[sample] - sightings.costs[sample, :1]) / observed.sigmas[sample, None] ** 2
    pair_chi2 = np.minimum(flip_chi2[:, 0, :, None] + flip_chi2[:, 1, None, :], _MAX_FLIP_CHI2).reshape(-1, 4)
    costs = distances + pair_chi2 * (_INLIER / 2 / _MAX_FLIP_CHI2)
    medoid = int(costs.min(2).sum(1).argmin())
    nearest, residuals = costs[medoid].argmin(1), distances[medoid].min(1)
    inliers = residuals < _INLIER
    if (
        inliers.sum() < 2
        and observed.is_lone_marker[sample[inliers]].any()
        and observed.frame_count > _FEW_FRAMES
    ):
        return None  # one misread id would join two maps that have nothing to do with each other

    median = np.median(candidates.reshape(-1, 4, 4, 4)[inliers, nearest[inliers]], 0)
    median[:3, :3] = poses.nearest_rotation(median[:3, :3])
    sigma = (
        residuals[inliers].sum() + _INLIER / 3
    ) / inliers.sum() ** 1.5  # the standard error, with a floor
    support = inliers.mean() * np.sqrt(len(pairs)) * (1.0 if is_whole.any() else _FRAGMENT_SUPPORT)
    a, b = nodes[pairs[0]].tolist()
    return Edge(a, b, median, sigma, range_m, support, bool(is_whole.any() and (~inliers).sum() > 1))


def _pose_distances(first: Floats, second: Floats, range_m: float) -> Floats:
    """The chordal distances (n, m) between two stacks of poses: about radians, or metres per `range_m`."""
    a, b = ((stack[:, :3] * [0.7, 0.7, 0.7, 1 / range_m]).reshape(-1, 12) for stack in (first, second))
    return np.asarray(np.sqrt(np.maximum((a * a).sum(1)[:, None] + (b * b).sum(1) - 2 * a @ b.T, 0)))


def components_and_support(edges: list[Edge], count: int) -> tuple[Ints, Floats]:
    """For each of `count` nodes, its connected component's label, and the total support of its edges."""
    ends = np.array([(edge.a, edge.b) for edge in edges], int).reshape(-1, 2)
    support = np.bincount(ends.ravel(), np.repeat([edge.support for edge in edges], 2), count)
    return connected_labels(count, ends[:, 0], ends[:, 1]), support


def is_consistent(edges: list[Edge], placed: NodePoses) -> bool:
    """Whether no edge of the placed nodes is bimodal, and every supported edge agrees with their poses."""
    edges = [edge for edge in edges if edge.a in placed]
    residuals = (
        _pose_distances((placed[edge.a] @ edge.a_from_b)[None], placed[edge.b][None], edge.range_m)[0, 0]
        for edge in edges
        if edge.support > 1
    )
    return not any(edge.bimodal for edge in edges) and all(residual < _INLIER / 2 for residual in residuals)


def solve_pose_graph(edges: list[Edge], fixed: NodePoses) -> NodePoses:
    """The poses of the `fixed` nodes, and of all that edges join to them.

    The node on which its placed neighbours agree most is placed next. A spanning tree would trust one edge,
    and so let a moved board displace everything behind it. GTSAM then spreads the error round the loops.
    """
    incoming: dict[int, list[Edge]] = defaultdict(list)
    for edge in edges:
        incoming[edge.b].append(edge)
        incoming[edge.a].append(edge.reversed())
    placed, frontier, newest = dict(fixed), {}, list(fixed)
    while True:
        for node in {edge.a for new in newest for edge in incoming[new]} - placed.keys():
            frontier[node] = _consensus(incoming[node], placed)
        if not frontier:
            break
        newest = [max(frontier, key=lambda node: frontier[node][0])]
        placed[newest[0]] = frontier.pop(newest[0])[1]
    for node in placed.keys() - fixed.keys():
        placed[node] = _consensus(incoming[node], placed)[1]
    return _optimise([edge for edge in edges if edge.a in placed], placed, fixed)


def _consensus(incoming: list[Edge], placed: NodePoses) -> tuple[float, Floats]:
    """The pose that most placed neighbours give a node, after its score: the weight for less that against."""
    edges = [edge for edge in incoming if edge.a in placed]
    candidates = np.array([placed[edge.a] @ edge.a_from_b for edge in edges])
    weights = np.array([edge.support / (edge.sigma + _INLIER / 10) for edge in edges])
    distances = _pose_distances(candidates, candidates, float(np.median([edge.range_m for edge in edges])))
    agreement = np.maximum(1 - distances / _INLIER, 0) @ weights
    best = int(agreement.argmax())
    return float(2 * agreement[best] - weights.sum()), candidates[best]


def _optimise(edges: list[Edge], placed: NodePoses, fixed: NodePoses) -> NodePoses:
    """Robust pose-graph optimisation from the `placed` poses."""
    graph, values = gtsam.NonlinearFactorGraph(), gtsam.Values()
    for node, pose in placed.items():
        values.insert(node, gtsam.Pose3(pose))
        prior_noise = gtsam.noiseModel.Isotropic.Sigma(6, 1e-6 if node in fixed else 100.0)
        graph.add(gtsam.PriorFactorPose3(node, gtsam.Pose3(pose), prior_noise))
    loss = gtsam.noiseModel.mEstimator.Cauchy(2.0)
    for edge in edges:
        noise = gtsam.noiseModel.Diagonal.Sigmas(edge.sigma * np.repeat([1.0, edge.range_m / 2], 3))
        graph.add(
            gtsam.BetweenFactorPose3(
                edge.a, edge.b, gtsam.Pose3(edge.a_from_b), gtsam.noiseModel.Robust(loss, noise)
            )
        )
    parameters = gtsam.LevenbergMarquardtParams()
    parameters.setRelativeErrorTol(1e-3)
    result = gtsam.LevenbergMarquardtOptimizer(graph, values, parameters).optimize()
    return {node: result.atPose3(node).matrix() for node in sorted(placed)} | fixed
