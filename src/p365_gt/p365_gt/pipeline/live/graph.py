"""One frame's pose from its sightings and a map that is itself uncertain.

MERGED: The live map: an iSAM2 graph of boards and keyframes, with one factor per sighting.

A frame joins only if it shows a board from a new side, or two boards together for the first time.
So the graph, and the cost of a frame, stop growing once the site has been seen.
"""

from collections import defaultdict
from dataclasses import dataclass
from itertools import combinations

import gtsam
import numpy as np

from p365_core.geometry.arrays import Bools, Floats
from p365_gt.estimator.factors.boards import SIGHTING_LOSS


@dataclass(frozen=True, eq=False)
class Fix:
    """A twist of the rig with its covariance; the sightings that it rests on, and their chi-squares."""

    twist: Floats
    covariance: Floats
    kept: Bools
    chi_squares: Floats


def fix_pose(by_frame: Floats, by_place: Floats, errors: Floats, map_covariance: Floats) -> Fix | None:
    """Generalised least squares on whitened sightings, dropping the worst while it is an outlier.

    None if it comes down to one sighting's word against another's.
    """
    count = len(errors)
    spread = (by_place @ map_covariance.reshape(count, 6, -1)).reshape(6 * count, -1)
    noise = (by_place @ spread.T.reshape(count, 6, -1)).reshape(6 * count, -1) + np.eye(6 * count)
    kept = np.ones(count, bool)
    while True:
        rows = np.repeat(kept, 6)
        jacobian, weights = by_frame[kept].reshape(-1, 6), np.linalg.inv(noise[np.ix_(rows, rows)])
        weighted = weights @ jacobian
        covariance = np.linalg.inv(jacobian.T @ weighted + 1e-2 * np.eye(6))
        twist = -covariance @ weighted.T @ errors[kept].ravel()
        chi = _against_the_rest(weights - weighted @ covariance @ weighted.T, errors[kept])
        if len(chi) == 1 or chi.max() < SIGHTING_LOSS.scale_chi2:
            return Fix(twist, covariance, kept, chi)
        if len(chi) == 2:
            return None
        kept[np.flatnonzero(kept)[chi.argmax()]] = False


def _against_the_rest(precision: Floats, errors: Floats) -> Floats:
    """By how much the chi-square would fall without each sighting."""
    count = len(errors)
    pulls = (precision @ errors.ravel()).reshape(count, 6, 1)
    blocks = precision.reshape(count, 6, count, 6)[np.arange(count), :, np.arange(count)]
    return np.asarray((pulls * np.linalg.solve(blocks + 1e-6 * np.eye(6), pulls)).sum((1, 2)))


_FIRST_FRAME_KEY = 1 << 32
_FIXED = 1e-7  # rad or m
_HUBER = 6.0
_VIEW_STEP = 0.15  # views this far apart differ: in radians, or in the log of the distance
_MOST_VIEWS = 25  # of one place
_SMALL_MAP = 30  # places whose joint covariance is cheaper to take whole than whenever the view changes


class LiveGraph:
    """Places are numbered from 0, in the order added."""

    def __init__(self) -> None:
        settings = gtsam.ISAM2Params()
        settings.setRelinearizeThreshold(0.01)
        settings.relinearizeSkip = 1
        settings.setFactorization("QR")  # a fixed pose beside a far tag is too ill-conditioned for Cholesky
        self._isam = gtsam.ISAM2(settings)
        self.keyframes, self._places = 0, 0
        self._views: dict[int, set[tuple[int, ...]]] = defaultdict(set)
        self._pairs: set[tuple[int, int]] = set()
        self._joint: tuple[list[int], Floats] = [], np.empty((0, 0))

    def hold(self, world_from_boards: Floats) -> None:
        """Add a saved map's places, which never move."""
        graph, values = gtsam.NonlinearFactorGraph(), gtsam.Values()
        for pose in world_from_boards:
            values.insert(self._places, gtsam.Pose3(pose))
            graph.add(_fixed(self._places, pose))
            self._places += 1
        self._isam.update(graph, values)

    def is_news(self, places: list[int], rig_from_board: Floats) -> bool:
        views = zip(places, _views(rig_from_board), strict=True)
        new_view = any(view not in self._views[p] and len(self._views[p]) < _MOST_VIEWS for p, view in views)
        return new_view or not self._pairs.issuperset(combinations(sorted(places), 2))

    def add_keyframe(
        self, world_from_rig: Floats, places: list[int], rig_from_board: Floats, roots: Floats
    ) -> Floats:
        """Returns `world_from_board` for all places. A place with the next number is new.

        `roots` whiten a twist of each board about its `rig_from_board`.
        """
        graph, values, key = gtsam.NonlinearFactorGraph(), gtsam.Values(), _FIRST_FRAME_KEY + self.keyframes
        values.insert(key, gtsam.Pose3(world_from_rig))
        if (
            not self._places
        ):  # the first frame fixes the world: it knows the map as a whole better than any board
            graph.add(_fixed(key, world_from_rig))
        loss = gtsam.noiseModel.mEstimator.Huber(_HUBER)
        for place, measured, root, view in zip(
            places, rig_from_board, roots, _views(rig_from_board), strict=True
        ):
            if place == self._places:
                values.insert(place, gtsam.Pose3(world_from_rig @ measured))
                self._places += 1
            noise = gtsam.noiseModel.Robust(
                loss, gtsam.noiseModel.Gaussian.Information(root.T @ root + np.eye(6))
            )
            graph.add(gtsam.BetweenFactorPose3(key, place, gtsam.Pose3(measured), noise))
            if len(self._views[place]) < _MOST_VIEWS:
                self._views[place].add(view)
        self._pairs.update(combinations(sorted(places), 2))
        self._isam.update(graph, values)
        self.keyframes, self._joint = self.keyframes + 1, ([], np.empty((0, 0)))
        return np.array([self._isam.calculateEstimatePose3(place).matrix() for place in range(self._places)])

    def covariance(self, places: list[int]) -> Floats:
        """The joint covariance of these places' twists. A place may be listed twice."""
        if not set(places) <= set(self._joint[0]):
            keys = list(range(self._places)) if self._places <= _SMALL_MAP else sorted(set(places))
            self._joint = keys, self._isam.jointMarginalCovariance(keys).fullMatrix()
        keys, matrix = self._joint
        rows = (6 * np.searchsorted(keys, places)[:, None] + np.arange(6)).ravel()
        return np.asarray(matrix[np.ix_(rows, rows)])


def _fixed(key: int, pose: Floats) -> object:
    return gtsam.PriorFactorPose3(key, gtsam.Pose3(pose), gtsam.noiseModel.Isotropic.Sigma(6, _FIXED))


def _views(rig_from_board: Floats) -> list[tuple[int, ...]]:
    """From which side and how far each board is seen, in steps."""
    positions = -np.einsum("nji,nj->ni", rig_from_board[:, :3, :3], rig_from_board[:, :3, 3])
    distances = np.linalg.norm(positions, axis=1, keepdims=True)
    steps = np.hstack([positions[:, :2] / distances, np.log(distances)]) // _VIEW_STEP
    return list(map(tuple, steps.astype(int).tolist()))
