"""The map that a solution gives, and what is wrong with its boards.

MERGED: Poses for the frames that the boards leave out.

MERGED: A solution with everything that is judged of it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Literal

import numpy as np

from p365_core.geometry.arrays import Ints
from p365_core.geometry.trajectory import Trajectory
from p365_core.sensors.rig import Rig
from p365_gt.estimator.covariance import position_sigmas
from p365_gt.mapping.association.conflicts import inconsistent_boards
from p365_gt.mapping.association.instances import confirmed_spans, is_moved
from p365_gt.mapping.bundle import within_max_sigma
from p365_gt.mapping.cross_validation import SplitHalfError, compare_halves, lens_shift
from p365_gt.mapping.frame_status import Status
from p365_gt.mapping.model.board_map import BoardMap, MappedBoard
from p365_gt.mapping.solve import MapSolution
from p365_gt.motion.bundle import Shutters
from p365_gt.motion.gap_filling import fill_gaps
from p365_gt.motion.solve import ImuResult, SequenceSolution
from p365_gt.observations.sequence import SightingSequence
from p365_gt.results.frames import Frames, Source, judge_frames


@dataclass(frozen=True)
class Move:
    """`after` is the last frame that shows the old place (None if only a map or close-up does),
    `before` the first with the new.
    """

    board: int
    distance: float
    after: int | None
    before: int


@dataclass(frozen=True)
class BoardFaults:
    moved: list[Move]
    duplicated: list[int]
    unresolved: list[int]  # contradict other boards, and nothing says which is right
    disputed: list[int]  # one of them moved at a known time
    flippable: list[int]
    unconnected: list[int]
    glimpsed: list[int]  # seen beside mapped boards, but too seldom to rule out a misread id


def judge_boards(solved: MapSolution) -> tuple[BoardMap, BoardFaults]:
    problem, estimate = solved.observed, solved.estimate
    kinds: dict[int, Literal["main", "copy", "earlier"]] = dict.fromkeys(
        np.flatnonzero((estimate.instance_counts > 0) | estimate.held).tolist(), "main"
    )
    moved, duplicated = [], []
    for board in estimate.repeated_boards:
        places = [place for place in kinds if estimate.instances[place].board == board]
        spans = confirmed_spans(problem, estimate, board)
        if len(places) < 2:
            continue
        if is_moved(estimate, board, spans):
            places = [place for place in places if place not in spans] + list(spans)
            kinds |= dict.fromkeys(places[:-1], "earlier")
            moved += [_move(solved, old, new, spans) for old, new in pairwise(places) if new in spans]
        else:
            kinds |= dict.fromkeys(
                sorted(places, key=lambda place: -estimate.instance_counts[place])[1:], "copy"
            )
            duplicated.append(board)
    unresolved = inconsistent_boards(problem, estimate, solved.association.ambiguous)
    disputed = sorted({place.board for place in estimate.instances if place.disputed})
    flippable = sorted(set(estimate.instance_boards[solved.association.flippable_instances].tolist()))
    ordered = sorted(kinds.items(), key=lambda item: estimate.instances[item[0]].board)
    mapped = (_mapped(solved, place, kind, {*unresolved, *disputed, *flippable}) for place, kind in ordered)
    board_map = BoardMap(tuple(mapped), estimate.print_scale)
    moves = [move for move in moved if move is not None]
    return board_map, BoardFaults(
        moves, duplicated, unresolved, disputed, flippable, *_unmapped(solved, board_map)
    )


def _unmapped(solved: MapSolution, board_map: BoardMap) -> tuple[list[int], list[int]]:
    seen = solved.observed.sightings
    missing = set(seen.boards.tolist()) - {board.number for board in board_map.boards}
    apart = set(seen.boards[solved.estimate.frame_counts(seen)[seen.frames] == 0].tolist())
    return sorted(missing & apart), sorted(missing - apart)


def _mapped(
    solved: MapSolution, index: int, kind: Literal["main", "copy", "earlier"], doubtful: set[int]
) -> MappedBoard:
    estimate, place = solved.estimate, solved.estimate.instances[index]
    covariance = place.covariance if place.held else solved.covariances.instances[index]
    return MappedBoard(
        place.board,
        estimate.world_from_board[index],
        covariance,
        int(estimate.instance_counts[index]),
        kind,
        place.board in doubtful,
    )


def _move(solved: MapSolution, old: int, new: int, spans: dict[int, tuple[int, int]]) -> Move | None:
    """None if the two places prove to be one."""
    board = solved.estimate.instances[new].board
    shift = solved.estimate.world_from_board[new] - solved.estimate.world_from_board[old]
    distance = np.linalg.norm(
        solved.observed.boards[board].layout.outline @ shift[:3, :3].T + shift[:3, 3], axis=1
    ).max()
    if distance < 3 * np.hypot(*position_sigmas(solved.covariances.instances[[old, new]])):
        return None
    return Move(board, float(distance), spans[old][1] if old in spans else None, spans[new][0])


def bridge(frames: Frames, solution: SequenceSolution, longest: float, max_sigma: float) -> Frames:
    """By the IMU where it has samples, and else by the motion prior across up to `longest` seconds."""
    imu, by_imu = solution.imu, np.empty(0, int)
    if imu is not None:
        frames = replace(frames, source=np.where(imu.covered, Source.BOARDS_IMU, frames.source))
        frames, by_imu = (
            _with(frames, imu.bridged_frames, imu.bridged, Source.IMU, max_sigma),
            imu.bridged_frames,
        )
    missing = np.setdiff1d(np.flatnonzero(~frames.posed), by_imu)
    if not (solution.sequence.timed and len(missing) and frames.posed.any()):
        return frames
    chosen, filled = fill_gaps(frames.trajectory, frames.stamps[missing], longest)
    return _with(frames, missing[chosen], filled, Source.MOTION_PRIOR, max_sigma)


def _with(frames: Frames, which: Ints, found: Trajectory, source: Source, max_sigma: float) -> Frames:
    assert found.covariances is not None
    sure = within_max_sigma(found.covariances, max_sigma)
    values = {
        "status": Status.POSED,
        "source": source,
        "world_from_rig": found.world_from_body[sure],
        "covariances": found.covariances[sure],
        "boards": 0,
        "reprojection": np.nan,
        "points": 0,
    }
    frames = replace(frames, **{name: getattr(frames, name).copy() for name in values})
    for name, value in values.items():
        getattr(frames, name)[which[sure]] = value
    frames.status[which[frames.status[which] == Status.NO_BOARD]] = Status.UNCERTAIN
    return frames


@dataclass(frozen=True, eq=False)
class Assessment:
    take: SightingSequence
    solved: MapSolution
    board_map: BoardMap
    faults: BoardFaults
    frames: Frames
    halves: SplitHalfError | None
    lens_shift: float
    shutters: Shutters | None = None
    imu: ImuResult | None = None

    @property
    def rig(self) -> Rig:
        """The main recording's cameras, with their lenses and poses as solved."""
        estimate = self.solved.estimate
        cameras = zip(
            self.take.cameras[: self.take.rig_size], estimate.lenses, estimate.rig_from_camera, strict=False
        )
        imu = self.imu.imu if self.imu else None
        return Rig(
            tuple(replace(camera, lens=lens, rig_from_camera=pose) for camera, lens, pose in cameras), imu
        )

    @property
    def reprojection(self) -> float:
        """The RMS over the posed frames, in pixels."""
        frames = self.frames
        return float(
            np.sqrt(
                np.average(frames.reprojection[frames.sighted] ** 2, weights=frames.points[frames.sighted])
            )
        )

    @property
    def disagreement(self) -> float:
        """The part of that which would go if each board could move alone."""
        seen, used = self.solved.observed.sightings, self.solved.estimate.used
        used = used[np.isin(seen.frames[used], np.flatnonzero(self.frames.sighted))]
        own = (seen.costs[used, 0] + seen.counts[used] * seen.scatter[used] ** 2).sum() / seen.counts[
            used
        ].sum()
        return float(np.sqrt(max(self.reprojection**2 - own, 0)))


def assess(solution: SequenceSolution, max_sigma: float, longest_gap: float) -> Assessment:
    take, solved = solution.sequence, solution.solved
    board_map, faults = judge_boards(solved)
    frames = bridge(judge_frames(take, solved, max_sigma), solution, longest_gap, max_sigma)
    posed = np.pad(frames.sighted, (0, take.frame_count - len(take.stamps)))
    halves = compare_halves(solved.observed, solved.estimate, posed, max_sigma)
    return Assessment(
        take, solved, board_map, faults, frames, halves, lens_shift(solved), solution.shutters, solution.imu
    )
