"""Localises each frame at once in the map so far, and grows that map.

It uses the offline estimator's board factors and data association, on one frame at a time.
"""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Bools, Floats, Ints
from p365_core.geometry.stamps import SECOND
from p365_core.sensors.rig import Rig
from p365_core.targets.board import BoardSet
from p365_gt.estimator.covariance import covariance_in_world, twist_covariance
from p365_gt.estimator.factors.boards import SIGHTING_LOSS
from p365_gt.estimator.noise import median_to_mean_ratio
from p365_gt.estimator.problem import FactorBatch
from p365_gt.estimator.state import scaled
from p365_gt.mapping.association.hypotheses import assign, select_frame_poses
from p365_gt.mapping.bundle import board_factors, within_max_sigma
from p365_gt.mapping.model.board_map import BoardMap, MappedBoard
from p365_gt.mapping.model.estimate import Z_UP_FROM_BOARD, MapEstimate
from p365_gt.mapping.model.observations import MapObservations, sort_by_information
from p365_gt.mapping.settings import SETTINGS as MAPPING
from p365_gt.observations.sightings import POINT_LOSS_SCALE_PX, Sightings
from p365_gt.pipeline.live.graph import LiveGraph
from p365_gt.pipeline.live.settings import LIVE


@dataclass(frozen=True, eq=False)
class LivePose:
    """`world_from_rig` and its covariance, as in a Trajectory. `reason` says why the boards gave none."""

    world_from_rig: Floats | None = None
    covariance: Floats | None = None
    reason: str = ""


@dataclass(frozen=True, eq=False)
class _PoseUpdate:
    """The rig's `twist` (6,) and its covariance, the mask of `inliers`, and each inlier's `chi2`."""

    twist: Floats
    covariance: Floats
    inliers: Bools
    chi2: Floats


class LiveMapper:
    """Without a `saved` map, the world has its origin on the first board seen, with z out of its face."""

    def __init__(
        self, rig: Rig, boards: BoardSet, saved: BoardMap | None, grow: bool, max_sigma: float
    ) -> None:
        self._boards, self._grow, self._max_sigma = boards, grow, max_sigma
        self._estimate = MapEstimate.unposed(rig.cameras, saved, frames=1, sightings=0)
        self._graph = LiveGraph(self._estimate.world_from_board)
        self._last_keyframe = self._last_search = -np.inf  # timestamps
        self._sighting_counts: Counter[int] = Counter()  # by instance
        self._outlier_streaks: dict[int, int] = {}  # by board

    @property
    def version(self) -> int:
        """A number that changes whenever the map does."""
        return self._graph.keyframes

    @property
    def boards(self) -> int:
        """How many distinct boards are mapped."""
        return len({instance.board for instance in self._estimate.instances})

    def board_map(self) -> BoardMap:
        """The map so far. A board that was moved or printed twice is listed for each instance."""
        estimate, boards = self._estimate, []
        for index, instance in enumerate(estimate.instances):
            pose, covariance = estimate.world_from_board[index], instance.covariance
            if not instance.held:
                covariance = covariance_in_world(pose, self._graph.covariance([index]))
            boards.append(MappedBoard(instance.board, pose, covariance, self._sighting_counts[index]))
        return BoardMap(tuple(sorted(boards, key=lambda board: board.number)), estimate.print_scale)

    def update(self, stamp: int, sightings: Sightings) -> LivePose:
        """Pose a frame from its sightings, as the tracker gives them."""
        if not len(sightings):
            return LivePose(reason="no board is in view")
        sightings = sort_by_information(
            self._boards, replace(sightings, frames=np.zeros(len(sightings), int))
        )
        if _is_recent(self._last_search, stamp) and (pose := self._localise_fast(sightings)):
            return pose
        self._last_search = stamp
        return self._localise_with_search(stamp, sightings.fitted(self._estimate.lenses, guess=True))

    def _localise_fast(self, sightings: Sightings) -> LivePose | None:
        """One Gauss-Newton step from the best board, if several edge-tracked boards are all inliers.

        That skips the search over planar poses and board instances, which costs as much as the tracking.
        """
        estimate = self._estimate
        matches = sightings.boards[:, None] == estimate.instance_boards
        usable = sightings.aligned & (matches.sum(1) == 1)
        if usable.sum() < LIVE.fast_min_boards:
            return None
        sightings, estimate.assigned = sightings[usable], matches[usable].argmax(1)
        observed = MapObservations(
            self._boards, sightings, np.ones(len(sightings)), POINT_LOSS_SCALE_PX, 1, 1
        )
        board_from_rig = poses.invert(self._rig_from_board(sightings, np.zeros(1, int)))
        estimate.world_from_rig = estimate.world_from_board[estimate.assigned[:1]] @ board_from_rig

        # Each sighting's noise is what remains of its cost at its own best pose.
        linear = board_factors(observed, estimate).linearise(estimate, ())
        own_sigmas = np.sqrt(np.maximum(linear.costs - linear.chi2, 0) / sightings.degrees_of_freedom)
        sigmas = np.maximum(own_sigmas, sightings.noise) * np.sqrt(estimate.variance_factor)
        update = self._solve_pose(linear[:].scaled(1 / sigmas[:, None]))
        if update is None or not update.inliers.all() or np.abs(update.twist).max() > LIVE.fast_max_step:
            return None
        return self._accept(estimate.world_from_rig[0] @ poses.exp(update.twist), update)

    def _localise_with_search(self, stamp: int, sightings: Sightings) -> LivePose:
        """Choose among the pose hypotheses, refine the best, and extend the map from it."""
        estimate = self._estimate
        observed = MapObservations.with_measured_noise(self._boards, estimate.lenses, sightings, 1, 1)
        estimate.world_from_rig, estimate.assigned = np.full((1, 4, 4), np.nan), np.full(len(sightings), -1)
        if not estimate.instances and not self._start_map(stamp, observed):
            return LivePose(reason="no board is seen well enough to start the map")

        best = select_frame_poses(observed, estimate, np.zeros(1, int), rough=True)
        estimate.world_from_rig[best.frames] = best.world_from_rig
        assign(observed, estimate, rough=True)
        if not len(estimate.used):
            return LivePose(reason="the boards in view are not in the map")
        margin = best.margins[0]
        if margin < MAPPING.ambiguity_chi2:  # too close for the rough search to decide
            margin = select_frame_poses(observed, estimate, best.frames).margins[0]
        if margin < MAPPING.ambiguity_chi2:
            return LivePose(reason="two poses explain the boards in view")

        update = self._solve_pose(self._whitened_factors(observed))
        self._update_variance_factor(update, len(estimate.used))
        if update is None:
            return LivePose(reason="the boards in view contradict one another")
        estimate.world_from_rig = estimate.world_from_rig @ poses.exp(update.twist)
        estimate.assigned[estimate.used[~update.inliers]] = -1

        only_fragments = observed.is_fragment[estimate.used].all()
        pose = None if only_fragments else self._accept(estimate.world_from_rig[0].copy(), update)
        if pose and self._grow:
            self._extend_map(stamp, observed)
        return pose or LivePose(reason="the pose is too uncertain")

    def _accept(self, world_from_rig: Floats, update: _PoseUpdate) -> LivePose | None:
        """The frame's result, with its sightings counted, unless it is too uncertain."""
        covariance = covariance_in_world(world_from_rig, update.covariance)
        if not within_max_sigma(covariance, self._max_sigma):
            return None
        self._sighting_counts.update(self._estimate.assigned[self._estimate.used].tolist())
        return LivePose(world_from_rig, covariance)

    def _rig_from_board(self, sightings: Sightings, indices: Ints) -> Floats:
        """The sightings' own best poses (n, 4, 4), at the map's print scale."""
        camera_from_board = scaled(sightings.camera_from_board[indices, 0], self._estimate.print_scale)
        return np.asarray(self._estimate.rig_from_camera[sightings.cameras[indices]] @ camera_from_board)

    def _whitened_factors(self, observed: MapObservations) -> FactorBatch:
        """The factors of the sightings in use, whitened by their noise and the variance factor."""
        batch = board_factors(observed, self._estimate).linearise(self._estimate, ())[:]
        return batch.scaled(np.full((len(batch), 1), self._estimate.variance_factor**-0.5))

    def _solve_pose(self, factors: FactorBatch) -> _PoseUpdate | None:
        """`_pose_update` under the graph's covariance, to which a saved map's own is added."""
        estimate, instances = self._estimate, self._estimate.assigned[self._estimate.used].tolist()
        map_covariance = self._graph.covariance(instances)
        for row, instance in enumerate(instances):
            if (saved := estimate.instances[instance].covariance) is not None:
                block = slice(6 * row, 6 * row + 6)
                map_covariance[block, block] += twist_covariance(estimate.world_from_board[instance], saved)
        return _pose_update(factors, map_covariance)

    def _update_variance_factor(self, update: _PoseUpdate | None, count: int) -> None:
        """Follow how far a frame's `count` sightings disagree. If most are outliers, noise was underrated."""
        estimate = self._estimate
        if count > 2 and (update is None or 2 * update.inliers.sum() <= count):
            estimate.variance_factor *= 2
        elif count > 1 and update is not None:
            ratio = np.median(update.chi2) / (6 * median_to_mean_ratio(6))
            estimate.variance_factor = max(estimate.variance_factor * ratio ** (1 - LIVE.noise_memory), 1.0)

    def _start_map(self, stamp: int, observed: MapObservations) -> bool:
        """Make the first keyframe, with the origin on its best board. Returns whether it has one."""
        indices = np.flatnonzero(_can_place_a_board(observed))
        if len(indices):
            board_from_rig = poses.invert(self._rig_from_board(observed.sightings, indices)[0])
            self._estimate.world_from_rig[0] = Z_UP_FROM_BOARD @ board_from_rig
            self._add_keyframe(stamp, observed, indices)
            self._estimate.world_from_rig[0] = np.nan
        return bool(len(indices))

    def _extend_map(self, stamp: int, observed: MapObservations) -> None:
        """Add a keyframe if it shows a new board, a moved one, or known ones from a new viewpoint."""
        sightings, estimate = observed.sightings, self._estimate
        unassigned, streaks = estimate.assigned < 0, self._outlier_streaks
        self._outlier_streaks = {
            board: streaks.get(board, 0) + 1 for board in sightings.boards[unassigned].tolist()
        }
        instance_counts, new = Counter(instance.board for instance in estimate.instances), []
        for index in np.flatnonzero(unassigned & _can_place_a_board(observed)).tolist():
            board = int(sightings.boards[index])
            has_moved = self._outlier_streaks[board] >= LIVE.moved_after_frames
            if not instance_counts[board] or (has_moved and instance_counts[board] < LIVE.max_instances):
                new.append(index)
        if not new:
            if len(used := estimate.used) < 2 or _is_recent(self._last_keyframe, stamp):
                return
            if not self._graph.is_keyframe(
                estimate.assigned[used].tolist(), estimate.rig_from_board(sightings, used)
            ):
                return
        self._add_keyframe(stamp, observed, np.array(new, int))

    def _add_keyframe(self, stamp: int, observed: MapObservations, new: Ints) -> None:
        """Add the frame to the graph. Each board among the sightings `new` gets one new instance."""
        sightings, estimate = observed.sightings, self._estimate
        new = new[np.sort(np.unique(sightings.boards[new], return_index=True)[1])]
        for index, rig_from_board in zip(new, self._rig_from_board(sightings, new), strict=True):
            estimate.assigned[index] = len(estimate.instances)
            estimate.add_instance(int(sightings.boards[index]), estimate.world_from_rig[0] @ rig_from_board)
            self._outlier_streaks.pop(int(sightings.boards[index]), None)
        # Each measurement is the sighting's own optimum, reached by one step from the joint estimate so that
        # it has the same one of the two planar poses.
        factors, used = self._whitened_factors(observed), estimate.used
        jacobian = factors.jacobian("world_from_board")
        normal = jacobian.transpose(0, 2, 1) @ np.dstack([jacobian, factors.residuals])
        steps = -np.linalg.solve(normal[..., :6] + np.eye(6), normal[..., 6:])[..., 0]
        measured = estimate.rig_from_board(sightings, used) @ poses.exp(steps)
        estimate.world_from_board = self._graph.add_keyframe(
            estimate.world_from_rig[0], estimate.assigned[used].tolist(), measured, jacobian
        )
        self._last_keyframe = stamp


def _is_recent(earlier: float, stamp: int) -> bool:
    return 0 <= stamp - earlier < LIVE.keyframe_period_s * SECOND


def _can_place_a_board(observed: MapObservations) -> Bools:
    """The sightings that cannot be one misread marker, and whose other planar pose fits clearly worse."""
    margins = np.diff(observed.sightings.costs)[:, 0] / observed.sigmas**2
    return np.asarray(~observed.is_lone_marker & (margins > 2 * MAPPING.ambiguity_chi2))


def _pose_update(factors: FactorBatch, map_covariance: Floats) -> _PoseUpdate | None:
    """The rig's twist from n whitened board factors, by generalised least squares in an uncertain map.

    `map_covariance` (6n, 6n) of the boards' twists is propagated into the residuals' noise. The worst
    sighting is dropped while it is an outlier. Returns None if the last two contradict each other.
    """
    count, residuals = len(factors), factors.residuals
    by_rig, by_board = factors.jacobian("world_from_rig"), factors.jacobian("world_from_board")
    half = (by_board @ map_covariance.reshape(count, 6, -1)).reshape(6 * count, -1)
    noise = (by_board @ half.T.reshape(count, 6, -1)).reshape(6 * count, -1) + np.eye(6 * count)
    inliers = np.ones(count, bool)
    while True:
        rows = np.repeat(inliers, 6)
        jacobian, weights = by_rig[inliers].reshape(-1, 6), np.linalg.inv(noise[np.ix_(rows, rows)])
        weighted = weights @ jacobian
        covariance = np.linalg.inv(jacobian.T @ weighted + 1e-2 * np.eye(6))
        chi2 = _leave_one_out_chi2(weights - weighted @ covariance @ weighted.T, residuals[inliers])
        if len(chi2) == 1 or chi2.max() < SIGHTING_LOSS.scale_chi2:
            return _PoseUpdate(
                -covariance @ weighted.T @ residuals[inliers].ravel(), covariance, inliers, chi2
            )
        if len(chi2) == 2:
            return None
        inliers[np.flatnonzero(inliers)[chi2.argmax()]] = False


def _leave_one_out_chi2(information: Floats, residuals: Floats) -> Floats:
    """By how much the chi-square would fall without each sighting, shape (n,).

    `information` (6n, 6n) weights the `residuals` (n, 6) once the rig's pose is eliminated.
    """
    count = len(residuals)
    gradients = (information @ residuals.ravel()).reshape(count, 6, 1)
    blocks = information.reshape(count, 6, count, 6)[np.arange(count), :, np.arange(count)]
    return np.asarray((gradients * np.linalg.solve(blocks + 1e-6 * np.eye(6), gradients)).sum((1, 2)))
