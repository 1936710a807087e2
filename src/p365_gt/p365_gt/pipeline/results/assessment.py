"""Judges a solution: which frames keep their pose, what is wrong with the boards, and how accurate it is."""

from collections import defaultdict
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Literal

import numpy as np

from p365_core.sensors.rig import Rig
from p365_gt.estimator.covariance import position_sigmas
from p365_gt.mapping.association.conflicts import inconsistent_boards
from p365_gt.mapping.association.instances import confirmed_spans, is_moved
from p365_gt.mapping.bundle import within_max_sigma
from p365_gt.mapping.calibration.error_budget import ErrorBudget, SystematicErrors
from p365_gt.mapping.calibration.selection import SelfCalibration
from p365_gt.mapping.calibration.settings import SETTINGS as CALIBRATION
from p365_gt.mapping.cross_validation import SplitHalfError, compare_halves
from p365_gt.mapping.frame_status import Status
from p365_gt.mapping.model.board_map import BoardMap, MappedBoard
from p365_gt.mapping.solve import MapSolution
from p365_gt.motion.bundle import Shutters
from p365_gt.motion.solve import ImuResult, SequenceSolution
from p365_gt.observations.sequence import SightingSequence
from p365_gt.pipeline.results.frames import Frames, TimeAxis, bridge_gaps, frames_from_boards
from p365_gt.pipeline.results.residuals import rms
from p365_gt.pipeline.results.settings import RESULTS

_Kinds = dict[int, Literal["main", "copy", "earlier"]]  # `MappedBoard.kind`, by board instance


@dataclass(frozen=True)
class BoardMove:
    """A board that moved by `distance` metres, at its furthest corner, between two frames.

    `last_frame_before` is None if only a saved map or a close-up shows the old position.
    """

    board: int
    distance: float
    last_frame_before: int | None
    first_frame_after: int


@dataclass(frozen=True)
class BoardFaults:
    """The numbers of the boards that have each kind of fault."""

    moved: list[BoardMove]
    duplicated: list[int]
    inconsistent: list[int]  # contradicted by other boards, and nothing says which is right
    flippable: list[int]  # both planar poses fit
    unconnected: list[int]  # seen in frames that have no mapped board
    rarely_seen: list[int]  # seen beside mapped boards, but too seldom to rule out a misread id

    def remarks(self) -> dict[int, list[str]]:
        """What is wrong with each faulty board, in a few words."""
        remarks = defaultdict(list)
        for move in self.moved:
            remarks[move.board].append(f"moved by {1000 * move.distance:.0f} mm")
        for remark, boards in (
            ("printed twice", self.duplicated),
            ("contradicted by other boards", self.inconsistent),
            ("tilt in doubt", self.flippable),
            ("not connected to the map", self.unconnected),
            ("seen too seldom to place", self.rarely_seen),
        ):
            for board in boards:
                remarks[board].append(remark)
        return dict(remarks)


@dataclass(frozen=True, eq=False)
class Assessment:
    """A solution with all that the summary, the warnings and the report say of it.

    `lens_shift` is how far, in metres, the poses would move under lenses that fit better than those held.
    """

    sequence: SightingSequence
    solved: MapSolution
    board_map: BoardMap
    faults: BoardFaults
    frames: Frames
    halves: SplitHalfError | None
    lens_shift: float
    shutters: Shutters | None
    imu: ImuResult | None
    calibration: SelfCalibration
    budget: ErrorBudget

    @property
    def rig(self) -> Rig:
        """The main recording's cameras, with their lenses and extrinsics as solved."""
        estimate = self.solved.estimate
        cameras = (
            replace(camera, lens=estimate.lenses[index], rig_from_camera=estimate.rig_from_camera[index])
            for index, camera in enumerate(self.sequence.cameras[: self.sequence.rig_size])
        )
        return Rig(tuple(self.calibration.cameras(list(cameras))), self.imu.imu if self.imu else None)

    @property
    def time_axis(self) -> TimeAxis:
        """How charts and messages refer to the frames."""
        return TimeAxis.of(self.sequence.stamps, self.sequence.timed)

    @property
    def gauge(self) -> str:
        """What the covariances are errors against, in words."""
        return "in the world frame" if self.solved.origin_board is None else "against the map as a whole"

    @property
    def reprojection_px(self) -> float:
        """The RMS reprojection error over the frames that boards pose."""
        frames, sighted = self.frames, self.frames.sighted
        return float(np.sqrt(np.average(frames.reprojection[sighted] ** 2, weights=frames.points[sighted])))

    @property
    def disagreement_px(self) -> float:
        """The part of that error which would vanish if each sighting had a pose of its own."""
        sightings, used = self.solved.observed.sightings, self.solved.estimate.used
        used = used[np.isin(sightings.frames[used], np.flatnonzero(self.frames.sighted))]
        own_squares = sightings.costs[used, 0] + sightings.counts[used] * sightings.scatter[used] ** 2
        return float(
            np.sqrt(max(self.reprojection_px**2 - own_squares.sum() / sightings.counts[used].sum(), 0))
        )


def assess(solution: SequenceSolution, max_sigma: float, max_gap: float) -> Assessment:
    """Judge a solution. The motion prior bridges up to `max_gap` seconds; `max_sigma` is in metres."""
    sequence, solved = solution.sequence, solution.solved
    errors = SystematicErrors(solution.calibration)
    board_map, faults = _judge_boards(solved)
    frames = bridge_gaps(frames_from_boards(sequence, solved, max_sigma), solution, max_gap, max_sigma)
    posed = np.pad(frames.sighted, (0, sequence.frame_count - len(sequence.stamps)))
    halves = compare_halves(solved.observed, solved.estimate, posed, max_sigma)
    noise = rms(position_sigmas(frames.covariances[frames.sighted])) if frames.sighted.any() else 0.0
    resampled = noise * rms(halves.distances) / halves.expected if halves else noise
    budget = errors.budget(noise, resampled, _scale_sigma(solved, board_map))
    return Assessment(
        sequence,
        solved,
        _with_shapes_and_errors(board_map, solution.calibration, errors, solved),
        faults,
        _with_errors(frames, errors, max_sigma),
        halves,
        errors.lens_shift,
        solution.shutters,
        solution.imu,
        solution.calibration,
        budget,
    )


def _scale_sigma(solved: MapSolution, board_map: BoardMap) -> float:
    """The print scale's relative sigma: as stated for measured sheets, and 0 where it was solved."""
    if solved.model.frees_scale:
        return 0.0  # the covariances have it
    layouts = {solved.observed.boards[board.number].layout for board in board_map.boards}
    return max(layout.scale_sigma or CALIBRATION.print_scale_sigma for layout in layouts)


def _with_errors(frames: Frames, errors: SystematicErrors, max_sigma: float) -> Frames:
    """With the systematic errors in the covariances, and no pose where the sum is above `max_sigma`."""
    covariances = frames.covariances + errors.of_frames(np.arange(len(frames.stamps)), frames.world_from_rig)
    status, posed = frames.status.copy(), np.flatnonzero(frames.posed)
    status[posed[~within_max_sigma(covariances[posed], max_sigma)]] = Status.UNCERTAIN
    return replace(frames, status=status, covariances=covariances)


def _with_shapes_and_errors(
    board_map: BoardMap, calibration: SelfCalibration, errors: SystematicErrors, solved: MapSolution
) -> BoardMap:
    """With each sheet's shape, and the systematic errors in the covariances of the boards solved."""
    held = {instance.board for instance in solved.estimate.instances if instance.held}
    numbers = np.array([board.number for board in board_map.boards])
    added = errors.of_boards(numbers, np.array([board.world_from_board for board in board_map.boards]))
    boards = (
        replace(
            calibration.with_shape(board),
            covariance=board.covariance
            if board.number in held or board.covariance is None
            else board.covariance + extra,
        )
        for board, extra in zip(board_map.boards, added, strict=True)
    )
    return replace(board_map, boards=tuple(boards))


def _judge_boards(solved: MapSolution) -> tuple[BoardMap, BoardFaults]:
    """The map of the instances in use, and the faults of all boards that were seen."""
    estimate, association, sightings = solved.estimate, solved.association, solved.observed.sightings
    kinds, moved, duplicated = _classify_instances(solved)
    inconsistent = set(inconsistent_boards(solved.observed, estimate, association.ambiguous))
    inconsistent |= {instance.board for instance in estimate.instances if instance.disputed}
    flippable = set(estimate.instance_boards[association.flippable_instances].tolist())

    mapped = []
    for index in sorted(kinds, key=lambda index: estimate.instances[index].board):
        instance, pose = estimate.instances[index], estimate.world_from_board[index]
        covariance = instance.covariance if instance.held else solved.covariances.instances[index]
        count, doubtful = int(estimate.instance_counts[index]), instance.board in inconsistent | flippable
        mapped.append(MappedBoard(instance.board, pose, covariance, count, kinds[index], doubtful))

    unmapped = set(sightings.boards.tolist()) - {board.number for board in mapped}
    isolated = set(sightings.boards[estimate.frame_counts(sightings)[sightings.frames] == 0].tolist())
    groups = inconsistent, flippable, unmapped & isolated, unmapped - isolated
    return BoardMap(tuple(mapped), estimate.print_scale), BoardFaults(moved, duplicated, *map(sorted, groups))


def _classify_instances(solved: MapSolution) -> tuple[_Kinds, list[BoardMove], list[int]]:
    """The kind of each instance in use, the moves, and the boards that were printed twice.

    A moved board's main instance is its last, and a duplicated board's is the one seen most.
    """
    estimate, counts = solved.estimate, solved.estimate.instance_counts
    kinds: _Kinds = dict.fromkeys(np.flatnonzero((counts > 0) | estimate.held).tolist(), "main")
    moves, duplicated = [], []
    for board in estimate.repeated_boards:
        instances = [index for index in kinds if estimate.instances[index].board == board]
        if len(instances) < 2:
            continue
        spans = confirmed_spans(solved.observed, estimate, board)
        if not is_moved(estimate, board, spans):
            kinds |= dict.fromkeys(sorted(instances, key=lambda index: -counts[index])[1:], "copy")
            duplicated.append(board)
            continue
        instances = [index for index in instances if index not in spans] + list(spans)
        kinds |= dict.fromkeys(instances[:-1], "earlier")
        for old, new in pairwise(instances):
            if new in spans and (distance := _significant_distance(solved, old, new)) is not None:
                moves.append(
                    BoardMove(board, distance, spans[old][1] if old in spans else None, spans[new][0])
                )
    return kinds, moves, duplicated


def _significant_distance(solved: MapSolution, old: int, new: int) -> float | None:
    """The largest distance between two instances' corners, in metres; None if noise explains it."""
    outline = solved.observed.boards[solved.estimate.instances[new].board].layout.outline
    change = solved.estimate.world_from_board[new] - solved.estimate.world_from_board[old]
    distance = float(np.linalg.norm(outline @ change[:3, :3].T + change[:3, 3], axis=1).max())
    sigma = np.hypot(*position_sigmas(solved.covariances.instances[[old, new]]))
    return None if distance < RESULTS.significant_sigmas * sigma else distance
