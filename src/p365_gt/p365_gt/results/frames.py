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
from p365_gt.estimator.covariance import position_sigmas, rotation_sigmas
from p365_gt.mapping.frame_status import Status, frame_status
from p365_gt.mapping.solve import MapSolution
from p365_gt.observations.indexing import chunks
from p365_gt.observations.reprojection import linearise_sightings
from p365_gt.observations.sequence import SightingSequence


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


def judge_frames(take: SightingSequence, solved: MapSolution, max_sigma: float) -> Frames:
    estimate, count = solved.estimate, len(take.stamps)
    squares, points = (total[:count] for total in _squared_errors(solved))
    reprojection = np.sqrt(squares / np.where(points > 0, points, np.nan))
    return Frames(
        take.stamps,
        frame_status(take, solved, max_sigma),
        estimate.world_from_rig[:count],
        solved.covariances.frames[:count],
        estimate.frame_counts(solved.observed.sightings)[:count],
        reprojection,
        points.astype(int),
        np.full(count, Source.BOARDS),
    )


def _squared_errors(solved: MapSolution) -> tuple[Floats, Floats]:
    """Per frame, the sum of squared errors and their number. Pooled edges count with their scatter."""
    estimate, seen, used = solved.estimate, solved.observed.sightings, solved.estimate.used
    observed, parts = seen.packed(estimate.lenses), (used[rows] for rows in chunks(len(used)))
    squares = np.concatenate(
        [linearise_sightings(observed, part, estimate.camera_from_nominal(seen, part))[2] for part in parts]
    )
    squares = squares + seen.counts[used] * seen.scatter[used] ** 2
    frames, count = seen.frames[used], solved.observed.frame_count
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
