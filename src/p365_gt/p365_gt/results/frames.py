"""Which frames get a pose, and the reason for each that does not.

MERGED: frames.csv: a row for every frame, with the upper triangle of its covariance.

MERGED: How warnings and reports name a frame: by its time from the start, or else by its number.
"""

import math
from dataclasses import dataclass
from enum import IntEnum
from pathlib import Path
from typing import Protocol

import numpy as np

from p365_core.geometry.arrays import Bools, Floats, Ints
from p365_core.geometry.stamps import SECOND, format_seconds
from p365_core.geometry.trajectory import Trajectory
from p365_gt.observations.reprojection import linearise_sightings
from p365_gt.observations.sequence import SightingSequence
from p365_gt.solving.continuity import jumps, unvouched
from p365_gt.solving.covariance import is_sure, position_sigmas, rotation_sigmas
from p365_gt.solving.groups import main_places
from p365_gt.solving.problem import chunks
from p365_gt.solving.quarrels import contested_frames, unresolved_boards
from p365_gt.solving.solve import Solved


class Status(IntEnum):
    POSED = 0
    NO_BOARD = 1
    NOT_IN_MAP = 2  # its boards are not in the map, or do not fit it
    AMBIGUOUS = 3  # two poses explain it
    UNVERIFIED = 4  # it rests on a marker that may be misread, or on a board that is in doubt
    UNCERTAIN = 5


class Source(IntEnum):
    """How a pose was obtained."""

    BOARDS = 0
    BOARDS_IMU = 1
    IMU = 2  # bridged
    MOTION_PRIOR = 3  # bridged
    FEATURES = 4


@dataclass(frozen=True, eq=False)
class Frames:
    """A row per frame of the main recording. Poses and errors are NaN where none was solved.

    `reprojection` is the RMS over `points` observations, in pixels.
    """

    stamps: Ints
    status: Ints
    world_from_rig: Floats
    covariances: Floats
    boards: Ints
    reprojection: Floats
    points: Ints
    source: Ints

    @property
    def posed(self) -> Bools:
        return np.asarray(self.status == Status.POSED)

    @property
    def sighted(self) -> Bools:
        """Posed, and not merely bridged."""
        return np.asarray(self.posed & (self.points > 0))

    @property
    def trajectory(self) -> Trajectory:
        return Trajectory(
            self.stamps[self.posed], self.world_from_rig[self.posed], self.covariances[self.posed]
        )


def frame_status(take: SightingSequence, solved: Solved, max_sigma: float) -> Ints:
    estimate, count = solved.estimate, len(take.stamps)
    boards, covariances = (
        estimate.frame_counts(solved.problem.sightings)[:count],
        solved.covariances.frames[:count],
    )
    unresolved = unresolved_boards(solved.problem, estimate, solved.verdict.tied)
    reasons = {
        Status.NO_BOARD: np.bincount(take.sightings.frames, minlength=count)[:count] == 0,
        Status.NOT_IN_MAP: boards == 0,
        Status.AMBIGUOUS: solved.verdict.undecided[:count],
        Status.UNVERIFIED: _rests_on_doubt(solved, unresolved)[:count],
        Status.UNCERTAIN: ~is_sure(covariances, max_sigma),
    }
    status = np.select(list(reasons.values()), list(map(int, reasons)), int(Status.POSED))
    status[_may_be_misread(take, solved, np.flatnonzero(status == Status.POSED))] = Status.UNVERIFIED
    return status


def judge_frames(take: SightingSequence, solved: Solved, max_sigma: float) -> Frames:
    estimate, count = solved.estimate, len(take.stamps)
    squares, points = (total[:count] for total in _squared_errors(solved))
    reprojection = np.sqrt(squares / np.where(points > 0, points, np.nan))
    return Frames(
        take.stamps,
        frame_status(take, solved, max_sigma),
        estimate.world_from_rig[:count],
        solved.covariances.frames[:count],
        estimate.frame_counts(solved.problem.sightings)[:count],
        reprojection,
        points.astype(int),
        np.full(count, Source.BOARDS),
    )


def _rests_on_doubt(solved: Solved, unresolved: list[int]) -> Bools:
    """Frames that no trusted board ties to the map, unless two boards that quarrel elsewhere agree there."""
    problem, estimate, seen = solved.problem, solved.estimate, solved.problem.sightings
    quarrels = np.isin(estimate.place_boards, unresolved)
    trusted = ~quarrels
    trusted[solved.verdict.unsure_places] = False
    trusted = main_places(problem, estimate, trusted) if quarrels.any() else trusted
    agreeing = estimate.frame_counts(seen, quarrels[estimate.assigned]) > 1
    lonely = estimate.frame_counts(seen, trusted[estimate.assigned]) == 0
    contested = contested_frames(problem, estimate, solved.verdict.tied)
    return np.asarray(
        (lonely & ~agreeing) | (contested & (estimate.frame_counts(seen, quarrels[estimate.assigned]) > 0))
    )


def _may_be_misread(take: SightingSequence, solved: Solved, frames: Ints) -> Ints:
    estimate, problem = solved.estimate, solved.problem
    alone = estimate.frame_counts(problem.sightings)[frames] == 1
    single, fragment = (
        alone & (estimate.frame_counts(problem.sightings, kind)[frames] > 0)
        for kind in (problem.lone, problem.fragment)
    )
    if not take.timed or not len(frames):
        return np.asarray(frames[fragment])
    jumped = jumps(take.stamps[frames], estimate.world_from_rig[frames], solved.covariances.frames[frames])
    return frames[unvouched(take.stamps[frames], jumped, single, fragment)]


def _squared_errors(solved: Solved) -> tuple[Floats, Floats]:
    """Per frame, the sum of squared errors and their number. Pooled edges count with their scatter."""
    estimate, seen, used = solved.estimate, solved.problem.sightings, solved.estimate.used
    observed, parts = seen.packed(estimate.lenses), (used[rows] for rows in chunks(len(used)))
    squares = np.concatenate(
        [linearise_sightings(observed, part, estimate.camera_from_nominal(seen, part))[2] for part in parts]
    )
    squares = squares + seen.counts[used] * seen.scatter[used] ** 2
    frames, count = seen.frames[used], solved.problem.frame_count
    return np.bincount(frames, squares, count), np.bincount(frames, seen.counts[used], count)


def write_frames(path: Path, frames: Frames) -> None:
    axes, (rows, columns) = ("x", "y", "z", "rx", "ry", "rz"), np.triu_indices(6)
    header = ["stamp", "status", "source", "boards", "reprojection_px", "sigma_position", "sigma_rotation"]
    header += [f"cov_{axes[row]}_{axes[column]}" for row, column in zip(rows, columns, strict=True)]
    sigmas = position_sigmas(frames.covariances), rotation_sigmas(frames.covariances)
    numbers = np.column_stack([frames.reprojection, *sigmas, frames.covariances[:, rows, columns]])
    with path.open("w", encoding="utf-8") as file:
        file.write(",".join(header) + "\n")
        for stamp, status, source, boards, row in zip(
            frames.stamps.tolist(), frames.status, frames.source, frames.boards, numbers, strict=True
        ):
            words = Status(status).name, Source(source).name if status == Status.POSED else ""
            cells = ["" if math.isnan(value) else f"{value:.6g}" for value in row.tolist()]
            file.write(f"{format_seconds(stamp)},{','.join(words).lower()},{boards},{','.join(cells)}\n")


@dataclass(frozen=True, eq=False)
class Clock:
    """`times` has an entry for each frame, `title` is their axis's, and `wording` frames one of them."""

    times: Floats
    title: str
    wording: str

    def when(self, frame: int) -> str:
        time = self.times[frame]
        return self.wording.format(f"{time:.2f}" if self.times.dtype.kind == "f" else time)


class Stamped(Protocol):
    @property
    def stamps(self) -> Ints: ...

    @property
    def timed(self) -> bool: ...


def clock_of(take: Stamped) -> Clock:
    if take.timed:
        return Clock((take.stamps - take.stamps[0]) / SECOND, "Time from the first frame (s)", "{} s")
    return Clock(np.arange(1, len(take.stamps) + 1), "Image (number)", "image {}")
