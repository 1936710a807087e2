"""The table of frames: each one's pose, or the reason why it has none, and frames.csv."""

import math
from copy import deepcopy
from dataclasses import dataclass, replace
from enum import IntEnum
from pathlib import Path

import numpy as np

from p365_core.geometry.arrays import Bools, Floats, Ints
from p365_core.geometry.stamps import SECOND, format_seconds
from p365_core.geometry.trajectory import Trajectory
from p365_gt.estimator.covariance import position_sigmas, rotation_sigmas
from p365_gt.frontend.identification.gap_causes import gap_causes
from p365_gt.mapping.bundle import within_max_sigma
from p365_gt.mapping.frame_status import Status, frame_status
from p365_gt.mapping.solve import MapSolution
from p365_gt.motion.gap_filling import fill_gaps
from p365_gt.motion.solve import SequenceSolution
from p365_gt.observations.appearance import GapCause
from p365_gt.observations.indexing import chunks
from p365_gt.observations.reprojection import linearise_sightings
from p365_gt.observations.sequence import SightingSequence


class PoseSource(IntEnum):
    """How a pose was obtained."""

    BOARDS = 0
    BOARDS_IMU = 1
    IMU = 2  # bridged
    MOTION_PRIOR = 3  # bridged
    FEATURES = 4


@dataclass(frozen=True, eq=False)
class Frames:
    """A row for each of the main recording's n frames. Poses and errors are NaN where none was solved.

    Attributes:
        status, source: (n,) a `Status`, and for a posed frame a `PoseSource`.
        covariances: (n, 6, 6) of position (m) and then rotation (rad), along the world's axes.
        boards: (n,) the sightings in use.
        reprojection: (n,) the RMS error in pixels, over `points` (n,) observations.
        known_causes: (n,) each frame's `GapCause`, if images were judged.
    """

    stamps: Ints
    status: Ints
    world_from_rig: Floats
    covariances: Floats
    boards: Ints
    reprojection: Floats
    points: Ints
    source: Ints
    known_causes: Ints | None = None

    @property
    def causes(self) -> Ints:
        """The `GapCause` (n,) for which each frame shows no board."""
        return np.full(len(self.stamps), GapCause.NONE) if self.known_causes is None else self.known_causes

    @property
    def posed(self) -> Bools:
        """The mask of the frames that have a pose."""
        return np.asarray(self.status == Status.POSED)

    @property
    def sighted(self) -> Bools:
        """The mask of the frames that are posed from their own image, and not merely bridged."""
        return np.asarray(self.posed & (self.points > 0))

    @property
    def fit_in_a_bag(self) -> bool:
        """Whether ROS can hold the timestamps, whose seconds are 32 bits there."""
        return bool(np.abs(self.stamps).max() < 2**31 * SECOND)

    @property
    def trajectory(self) -> Trajectory:
        """`world_from_rig` of the posed frames."""
        return Trajectory(
            self.stamps[self.posed], self.world_from_rig[self.posed], self.covariances[self.posed]
        )


@dataclass(frozen=True, eq=False)
class TimeAxis:
    """How charts and messages refer to frames: by seconds from the start, or by number if untimed."""

    times: Floats
    title: str
    wording: str  # a format for one of the `times`

    @classmethod
    def of(cls, stamps: Ints, timed: bool) -> "TimeAxis":
        """The axis for frames at these timestamps."""
        if timed:
            return cls((stamps - stamps[0]) / SECOND, "Time from the first frame (s)", "{} s")
        return cls(np.arange(1, len(stamps) + 1), "Image (number)", "image {}")

    def label(self, frame: int) -> str:
        """One frame in words, such as '1.25 s' or 'image 3'."""
        time = self.times[frame]
        return self.wording.format(f"{time:.2f}" if self.times.dtype.kind == "f" else time)


def frames_from_boards(sequence: SightingSequence, solved: MapSolution, max_sigma: float) -> Frames:
    """The table of the main recording's frames, before any gap is bridged."""
    estimate, count = solved.estimate, len(sequence.stamps)
    squares, points = (total[:count] for total in _squared_errors(solved))
    return Frames(
        sequence.stamps,
        frame_status(sequence, solved, max_sigma),
        estimate.world_from_rig[:count],
        solved.covariances.frames[:count],
        estimate.frame_counts(solved.observed.sightings)[:count],
        np.sqrt(squares / np.where(points > 0, points, np.nan)),
        points.astype(int),
        np.full(count, PoseSource.BOARDS),
        gap_causes(sequence, solved.observed.boards),
    )


def _squared_errors(solved: MapSolution) -> tuple[Floats, Floats]:
    """Each frame's sum of squared pixel errors, and their number. Pooled edges count with their scatter."""
    estimate, sightings, used = solved.estimate, solved.observed.sightings, solved.estimate.used
    packed, squares = sightings.packed(estimate.lenses), sightings.counts[used] * sightings.scatter[used] ** 2
    for rows in chunks(len(used)):
        camera_from_board = estimate.camera_from_nominal(sightings, used[rows])
        squares[rows] += linearise_sightings(packed, used[rows], camera_from_board)[2]
    frames, count = sightings.frames[used], solved.observed.frame_count
    return np.bincount(frames, squares, count), np.bincount(frames, sightings.counts[used], count)


def bridge_gaps(frames: Frames, solution: SequenceSolution, max_gap: float, max_sigma: float) -> Frames:
    """Pose the frames that boards do not: by the IMU, or else by the motion prior over `max_gap` seconds."""
    by_imu = np.empty(0, int)
    if (imu := solution.imu) is not None:
        by_imu = imu.bridged_frames
        frames = replace(frames, source=np.where(imu.covered, PoseSource.BOARDS_IMU, frames.source))
        frames = _with_bridged(frames, by_imu, imu.bridged, PoseSource.IMU, max_sigma)
    missing = np.setdiff1d(np.flatnonzero(~frames.posed), by_imu)
    if not (solution.sequence.timed and len(missing) and frames.posed.any()):
        return frames
    filled, bridged = fill_gaps(frames.trajectory, frames.stamps[missing], max_gap)
    return _with_bridged(frames, missing[filled], bridged, PoseSource.MOTION_PRIOR, max_sigma)


def _with_bridged(
    frames: Frames, indices: Ints, bridged: Trajectory, source: PoseSource, max_sigma: float
) -> Frames:
    """A copy in which the frames at `indices` have the `bridged` poses, where those are certain enough."""
    assert bridged.covariances is not None
    accepted = within_max_sigma(bridged.covariances, max_sigma)
    frames, rows = deepcopy(frames), indices[accepted]
    frames.status[indices[frames.status[indices] == Status.NO_BOARD]] = Status.UNCERTAIN
    frames.status[rows], frames.source[rows] = Status.POSED, source
    frames.world_from_rig[rows] = bridged.world_from_body[accepted]
    frames.covariances[rows] = bridged.covariances[accepted]
    frames.boards[rows], frames.points[rows], frames.reprojection[rows] = 0, 0, np.nan
    return frames


def write_frames(path: Path, frames: Frames) -> None:
    """Write frames.csv: a row for every frame, with the upper triangle of its covariance."""
    axes, (rows, columns) = ("x", "y", "z", "rx", "ry", "rz"), np.triu_indices(6)
    header = ["stamp", "status", "source", "boards", "reprojection_px", "sigma_position", "sigma_rotation"]
    header += [f"cov_{axes[row]}_{axes[column]}" for row, column in zip(rows, columns, strict=True)]
    sigmas = position_sigmas(frames.covariances), rotation_sigmas(frames.covariances)
    numbers = np.column_stack([frames.reprojection, *sigmas, frames.covariances[:, rows, columns]])
    with path.open("w", encoding="utf-8") as file:
        file.write(",".join([*header, "cause"]) + "\n")
        for stamp, status, source, boards, row, cause in zip(
            frames.stamps.tolist(),
            frames.status,
            frames.source,
            frames.boards,
            numbers,
            frames.causes,
            strict=True,
        ):
            words = Status(status).name, PoseSource(source).name if status == Status.POSED else ""
            cells = ["" if math.isnan(value) else f"{value:.6g}" for value in row.tolist()]
            cells.append(GapCause(cause).name.lower() if cause else "")
            file.write(f"{format_seconds(stamp)},{','.join(words).lower()},{boards},{','.join(cells)}\n")
