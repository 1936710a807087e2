"""The live map: an iSAM2 pose graph of board instances and keyframes, with one factor for each sighting.

A frame becomes a keyframe only if it shows a board from a new viewpoint, or two boards together for the
first time. So the graph, and the cost of a frame, stop growing once the site has been seen.
"""

from collections import defaultdict
from itertools import combinations

import gtsam
import numpy as np

from p365_core.geometry.arrays import Floats
from p365_gt.pipeline.live.settings import LIVE

_FIRST_KEYFRAME_KEY = 1 << 32
_FIXED_SIGMA = 1e-7  # rad or m
_SMALL_MAP = 30  # instances whose joint covariance is cheaper to take whole than whenever the view changes

_Viewpoint = tuple[int, ...]


class LiveGraph:
    """Instances are numbered from 0 in the order added. The first are a saved map's (n, 4, 4), held fixed."""

    def __init__(self, world_from_saved_board: Floats) -> None:
        parameters = gtsam.ISAM2Params()
        parameters.setRelinearizeThreshold(LIVE.relinearise_step)
        parameters.relinearizeSkip = 1
        parameters.setFactorization("QR")  # a fixed pose beside a far tag is too ill-conditioned for Cholesky
        self._isam = gtsam.ISAM2(parameters)
        self.keyframes, self._instances = 0, len(world_from_saved_board)
        self._viewpoints: dict[int, set[_Viewpoint]] = defaultdict(set)
        self._covisible: set[tuple[int, int]] = set()
        self._cached_keys: list[int] = []
        self._cached_covariance = np.empty((0, 0))

        graph, values = gtsam.NonlinearFactorGraph(), gtsam.Values()
        for instance, pose in enumerate(world_from_saved_board):
            values.insert(instance, gtsam.Pose3(pose))
            graph.add(_fixed(instance, pose))
        self._isam.update(graph, values)

    def is_keyframe(self, instances: list[int], rig_from_board: Floats) -> bool:
        """Whether a frame that sees these n instances at poses (n, 4, 4) would add to the graph."""
        for instance, viewpoint in zip(instances, _viewpoints(rig_from_board), strict=True):
            known = self._viewpoints[instance]
            if viewpoint not in known and len(known) < LIVE.max_views:
                return True
        return not self._covisible.issuperset(combinations(sorted(instances), 2))

    def add_keyframe(
        self, world_from_rig: Floats, instances: list[int], rig_from_board: Floats, sqrt_information: Floats
    ) -> Floats:
        """Add a frame's n sightings, update the graph, and return every instance's `world_from_board`.

        `sqrt_information` (n, 6, 6) whitens each board's twist about its measured `rig_from_board`.
        An instance with the next unused number is new.
        """
        graph, values = gtsam.NonlinearFactorGraph(), gtsam.Values()
        key = _FIRST_KEYFRAME_KEY + self.keyframes
        values.insert(key, gtsam.Pose3(world_from_rig))
        if not self._instances:
            # The first frame fixes the gauge, since it knows the map as a whole better than any board does.
            graph.add(_fixed(key, world_from_rig))
        loss = gtsam.noiseModel.mEstimator.Huber(LIVE.huber_sigmas)
        for row, viewpoint in enumerate(_viewpoints(rig_from_board)):
            instance, measured = instances[row], rig_from_board[row]
            if instance == self._instances:
                values.insert(instance, gtsam.Pose3(world_from_rig @ measured))
                self._instances += 1
            information = sqrt_information[row].T @ sqrt_information[row] + np.eye(6)
            noise = gtsam.noiseModel.Robust(loss, gtsam.noiseModel.Gaussian.Information(information))
            graph.add(gtsam.BetweenFactorPose3(key, instance, gtsam.Pose3(measured), noise))
            if len(self._viewpoints[instance]) < LIVE.max_views:
                self._viewpoints[instance].add(viewpoint)
        self._covisible.update(combinations(sorted(instances), 2))
        self._isam.update(graph, values)
        self.keyframes, self._cached_keys = self.keyframes + 1, []
        return np.array([self._isam.calculateEstimatePose3(key).matrix() for key in range(self._instances)])

    def covariance(self, instances: list[int]) -> Floats:
        """The joint marginal covariance (6n, 6n) of n instances' twists. One may be listed twice."""
        if not set(instances) <= set(self._cached_keys):
            self._cached_keys = sorted(
                range(self._instances) if self._instances <= _SMALL_MAP else set(instances)
            )
            self._cached_covariance = self._isam.jointMarginalCovariance(self._cached_keys).fullMatrix()
        rows = (6 * np.searchsorted(self._cached_keys, instances)[:, None] + np.arange(6)).ravel()
        return np.asarray(self._cached_covariance[np.ix_(rows, rows)])


def _fixed(key: int, pose: Floats) -> object:
    return gtsam.PriorFactorPose3(key, gtsam.Pose3(pose), gtsam.noiseModel.Isotropic.Sigma(6, _FIXED_SIGMA))


def _viewpoints(rig_from_board: Floats) -> list[_Viewpoint]:
    """The rig's direction and log distance from each board, quantised."""
    positions = -np.einsum("nji,nj->ni", rig_from_board[:, :3, :3], rig_from_board[:, :3, 3])
    distances = np.linalg.norm(positions, axis=1, keepdims=True)
    steps = np.hstack([positions[:, :2] / distances, np.log(distances)]) // LIVE.view_step
    return list(map(tuple, steps.astype(int).tolist()))
