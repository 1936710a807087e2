"""Poses each frame at once against the map so far, and lets that map grow."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Bools, Floats, Ints
from p365_core.geometry.stamps import SECOND
from p365_core.sensors.rig import Rig
from p365_core.targets.board import BoardSet
from p365_gt.estimator.covariance import covariance_in_world, twist_covariance
from p365_gt.estimator.noise import median_to_mean_ratio
from p365_gt.estimator.problem import FactorBatch
from p365_gt.estimator.state import scaled
from p365_gt.mapping.association.hypotheses import assign, select_frame_poses
from p365_gt.mapping.bundle import board_factors, within_max_sigma
from p365_gt.mapping.model.board_map import BoardMap, MappedBoard
from p365_gt.mapping.model.estimate import Z_UP_FROM_BOARD, MapEstimate
from p365_gt.mapping.model.observations import MapObservations, sort_by_information
from p365_gt.mapping.settings import SETTINGS
from p365_gt.observations.sightings import POINT_LOSS_SCALE_PX, Sightings
from p365_gt.pipeline.live.graph import Fix, LiveGraph, fix_pose

_KEYFRAME_GAP = 0.4 * SECOND
_QUICK_BOARDS, _QUICK_STEP = 4, 0.005  # how many boards, and how small a step in rad or m, spare the vote
_MISFITS = 15  # frames in a row in which a board is outvoted, before it gets a second place
_MOST_PLACES = 4  # of one board
_MEMORY = 0.9  # of the variance factor, per frame


@dataclass(frozen=True, eq=False)
class LivePose:
    """`world_from_rig` and its covariance, as in a Trajectory. `reason` says why the boards gave none."""

    world_from_rig: Floats | None = None
    covariance: Floats | None = None
    reason: str = ""


class LiveMapper:
    """Without a saved map, the world has its origin on the first board seen, with z out of its face."""

    def __init__(
        self, rig: Rig, boards: BoardSet, saved: BoardMap | None, grow: bool, max_sigma: float
    ) -> None:
        self._boards, self._grow, self._max_sigma = boards, grow, max_sigma
        self._estimate = MapEstimate.unposed(rig.cameras, saved, frames=1, sightings=0)
        self._graph, self._last_keyframe, self._last_full = LiveGraph(), -np.inf, -np.inf
        self._graph.hold(self._estimate.world_from_board)
        self._counts: Counter[int] = Counter()
        self._unexplained: dict[int, int] = {}

    @property
    def version(self) -> int:
        """Changes whenever the map does."""
        return self._graph.keyframes

    @property
    def boards(self) -> int:
        return len({place.board for place in self._estimate.instances})

    def board_map(self) -> BoardMap:
        """A board that lies, or lay, in several places is listed for each."""
        estimate, boards = self._estimate, []
        for index, (place, pose) in enumerate(
            zip(estimate.instances, estimate.world_from_board, strict=True)
        ):
            covariance = (
                place.covariance
                if place.held
                else covariance_in_world(pose[None], self._graph.covariance([index]))[0]
            )
            boards.append(MappedBoard(place.board, pose, covariance, self._counts[index]))
        return BoardMap(tuple(sorted(boards, key=lambda board: board.number)), estimate.print_scale)

    def update(self, stamp: int, sightings: Sightings) -> LivePose:
        """`sightings` are one frame's, as the tracker gives them."""
        if not len(sightings):
            return LivePose(reason="no board is in view")
        seen = sort_by_information(self._boards, replace(sightings, frames=np.zeros(len(sightings), int)))
        if 0 <= stamp - self._last_full < _KEYFRAME_GAP and (pose := self._quick(seen)):
            return pose
        self._last_full = stamp
        return self._full(stamp, seen.fitted(self._estimate.lenses, guess=True))

    def _quick(self, seen: Sightings) -> LivePose | None:
        """Several aligned boards that all fit the map need no vote, which costs as much as tracking them."""
        estimate, known = self._estimate, self._estimate.instance_boards
        matches = seen.boards[:, None] == known
        usable = seen.aligned & (matches.sum(1) == 1)
        if usable.sum() < _QUICK_BOARDS:
            return None
        seen, estimate.assigned = seen[usable], matches[usable].argmax(1)
        problem = MapObservations(self._boards, seen, np.ones(len(seen)), POINT_LOSS_SCALE_PX, 1, 1)
        board_from_rig = poses.invert(self._rig_from_board(problem, np.zeros(1, int)))
        estimate.world_from_rig = estimate.world_from_board[estimate.assigned[:1]] @ board_from_rig
        linear = board_factors(problem, estimate).linearise(estimate, ())
        own = np.sqrt(np.maximum(linear.costs - linear.chi2, 0) / seen.degrees_of_freedom)
        sigmas = np.maximum(own, seen.noise) * np.sqrt(estimate.variance_factor)
        fix = self._fix_pose(linear[:].scaled(1 / sigmas[:, None]))
        if fix is None or not fix.kept.all() or np.abs(fix.twist).max() > _QUICK_STEP:
            return None
        world_from_rig = estimate.world_from_rig[0] @ poses.exp(fix.twist)
        covariance = covariance_in_world(world_from_rig, fix.covariance)
        if not within_max_sigma(covariance, self._max_sigma):
            return None
        self._counts.update(estimate.assigned.tolist())
        return LivePose(world_from_rig, covariance)

    def _full(self, stamp: int, seen: Sightings) -> LivePose:
        problem, estimate = (
            MapObservations.with_measured_noise(self._boards, self._estimate.lenses, seen, 1, 1),
            self._estimate,
        )
        estimate.world_from_rig, estimate.assigned = np.full((1, 4, 4), np.nan), np.full(len(seen), -1)
        if not estimate.instances and not self._start(stamp, problem):
            return LivePose(reason="no board is seen well enough to start the map")
        vote = select_frame_poses(problem, estimate, np.zeros(1, int), rough=True)
        estimate.world_from_rig[vote.frames] = vote.world_from_rig
        assign(problem, estimate, rough=True)
        if not len(estimate.used):
            return LivePose(reason="the boards in view are not in the map")
        if (
            vote.margins[0] < SETTINGS.ambiguity_chi2
            and select_frame_poses(problem, estimate, vote.frames).margins[0] < SETTINGS.ambiguity_chi2
        ):
            return LivePose(reason="two poses explain the boards in view")
        if (fix := self._fix(problem)) is None:
            return LivePose(reason="the boards in view contradict one another")
        world_from_rig = estimate.world_from_rig[0].copy()
        covariance = covariance_in_world(estimate.world_from_rig, fix.covariance)[0]
        if problem.is_fragment[estimate.used].all() or not within_max_sigma(covariance, self._max_sigma):
            return LivePose(reason="the pose is too uncertain")
        self._counts.update(estimate.assigned[estimate.used].tolist())
        if self._grow:
            self._extend(stamp, problem)
        return LivePose(world_from_rig, covariance)

    def _start(self, stamp: int, problem: MapObservations) -> bool:
        clear = np.flatnonzero(self._is_clear(problem))
        if len(clear):
            self._estimate.world_from_rig[0] = Z_UP_FROM_BOARD @ poses.invert(
                self._rig_from_board(problem, clear)[0]
            )
            self._add_keyframe(stamp, problem, clear)
            self._estimate.world_from_rig[0] = np.nan
        return bool(len(clear))

    def _is_clear(self, problem: MapObservations) -> Bools:
        """Sightings that can place a board: they cannot be one misread marker, and no flip fits them."""
        seen = problem.sightings
        margins = np.diff(seen.costs)[:, 0] / problem.sigmas**2
        return np.asarray(~problem.is_lone_marker & (margins > 2 * SETTINGS.ambiguity_chi2))

    def _rig_from_board(self, problem: MapObservations, which: Ints) -> Floats:
        seen, estimate = problem.sightings, self._estimate
        camera_from_board = scaled(seen.camera_from_board[which, 0], estimate.print_scale)
        return np.asarray(estimate.rig_from_camera[seen.cameras[which]] @ camera_from_board)

    def _factors(self, problem: MapObservations) -> FactorBatch:
        """The factors of the sightings in use, whitened by their noise and the variance factor."""
        batch = board_factors(problem, self._estimate).linearise(self._estimate, ())[:]
        return batch.scaled(np.full((len(batch), 1), self._estimate.variance_factor**-0.5))

    def _fix_pose(self, factors: FactorBatch) -> Fix | None:
        estimate, places = self._estimate, self._estimate.assigned[self._estimate.used].tolist()
        uncertainty = self._graph.covariance(places)
        for row, place in enumerate(places):
            if (saved := estimate.instances[place].covariance) is not None:
                block = slice(6 * row, 6 * row + 6)
                uncertainty[block, block] += twist_covariance(estimate.world_from_board[place], saved)
        return fix_pose(
            factors.jacobian("world_from_rig"),
            factors.jacobian("world_from_board"),
            factors.residuals,
            uncertainty,
        )

    def _fix(self, problem: MapObservations) -> Fix | None:
        """Refine the frame's pose, and unassign its outliers."""
        estimate, factors = self._estimate, self._factors(problem)
        fix = self._fix_pose(factors)
        self._learn_noise(fix, len(factors))
        if fix is not None:
            estimate.world_from_rig = estimate.world_from_rig @ poses.exp(fix.twist)
            estimate.assigned[estimate.used[~fix.kept]] = -1
        return fix

    def _learn_noise(self, fix: Fix | None, count: int) -> None:
        """Follow how far the sightings disagree. If most are outliers, the noise was underrated."""
        if count > 2 and (fix is None or fix.kept.mean() <= 0.5):
            self._estimate.variance_factor *= 2
        elif count > 1 and fix is not None:
            ratio = np.median(fix.chi_squares) / (6 * median_to_mean_ratio(6))
            self._estimate.variance_factor = max(self._estimate.variance_factor * ratio ** (1 - _MEMORY), 1.0)

    def _extend(self, stamp: int, problem: MapObservations) -> None:
        seen, estimate = problem.sightings, self._estimate
        spare = np.flatnonzero(estimate.assigned < 0)
        self._unexplained = {
            board: self._unexplained.get(board, 0) + 1 for board in seen.boards[spare].tolist()
        }
        clear, known = self._is_clear(problem), Counter(place.board for place in estimate.instances)
        outvoted = {
            board
            for board, frames in self._unexplained.items()
            if frames >= _MISFITS and known[board] < _MOST_PLACES
        }
        new = [
            i
            for i in spare.tolist()
            if clear[i] and (not known[seen.boards[i]] or seen.boards[i] in outvoted)
        ]
        used = estimate.used
        is_due = not 0 <= stamp - self._last_keyframe < _KEYFRAME_GAP and len(used) > 1
        if new or (
            is_due
            and self._graph.is_news(estimate.assigned[used].tolist(), estimate.rig_from_board(seen, used))
        ):
            self._add_keyframe(stamp, problem, np.array(new, int))

    def _add_keyframe(self, stamp: int, problem: MapObservations, new: Ints) -> None:
        """`new` sightings make new places; a board that two cameras see makes one."""
        seen, estimate = problem.sightings, self._estimate
        new = new[np.sort(np.unique(seen.boards[new], return_index=True)[1])]
        for index, rig_from_board in zip(new, self._rig_from_board(problem, new), strict=True):
            estimate.assigned[index] = len(estimate.instances)
            estimate.add_instance(int(seen.boards[index]), estimate.world_from_rig[0] @ rig_from_board)
            self._unexplained.pop(int(seen.boards[index]), None)
        factors, used = self._factors(problem), estimate.used
        by_board = factors.jacobian("world_from_board")
        # Each factor is the sighting's own optimum, reached from the joint estimate to have the same flip.
        normal = by_board.transpose(0, 2, 1) @ np.dstack([by_board, factors.residuals])
        steps = -np.linalg.solve(normal[..., :6] + np.eye(6), normal[..., 6:])[..., 0]
        measured = estimate.rig_from_board(seen, used) @ poses.exp(steps)
        estimate.world_from_board = self._graph.add_keyframe(
            estimate.world_from_rig[0], estimate.assigned[used].tolist(), measured, by_board
        )
        self._last_keyframe = stamp
