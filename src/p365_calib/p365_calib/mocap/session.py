"""One recording of a board, beside the mocap's account of it."""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from p365_calib.mocap.motion import Motion
from p365_core.arrays import Bools, Floats, Ints
from p365_core.boards.board import Board, BoardSet
from p365_core.formats.text import AnyPath
from p365_core.formats.trajectories import Track, read_trajectory
from p365_core.runtime.errors import InputError, UnsolvableError
from p365_core.stamps import SECOND
from p365_gt.sightings import Sightings
from p365_gt.take import Take

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Clock:
    """Mocap time is a camera's stamp, plus `offset` ns, plus `drift` times the time since `origin`."""

    offset: int = 0
    drift: float = 0.0
    origin: int = 0

    def to_mocap(self, stamps: Ints) -> Ints:
        return np.asarray(
            stamps + self.offset + np.rint(self.drift * (stamps - self.origin)).astype(np.int64)
        )

    def shifted(self, seconds: float, drift: float) -> Clock:
        return Clock(self.offset + round(seconds * SECOND), self.drift + float(drift), self.origin)


@dataclass(frozen=True, eq=False)
class Pairs:
    """Sightings with the mocap's pose and velocity, `elapsed` seconds after the clock's origin."""

    sightings: Sightings
    mount_from_body: Floats
    twists: Floats
    elapsed: Floats

    def __len__(self) -> int:
        return len(self.sightings)

    def __getitem__(self, which: Ints | Bools) -> Pairs:
        return Pairs(
            self.sightings[which], self.mount_from_body[which], self.twists[which], self.elapsed[which]
        )


@dataclass(frozen=True, eq=False)
class Session:
    """`sightings` are those of `board`, at `stamps`. Unless `timed`, stamps are the numbers of the poses."""

    take: Take
    board: Board
    sightings: Sightings
    stamps: Ints
    motion: Motion
    timed: bool

    @classmethod
    def of(cls, take: Take, boards: BoardSet, motion: Motion, source: Path) -> Session:
        seen = take.sightings[np.isfinite(take.sightings.costs[:, 0])]
        if not len(seen):
            raise UnsolvableError(
                f"No board was found in {source}. Check the boards file's dictionary and ids, or film closer."
            )
        number = int(np.bincount(seen.boards, seen.markers).argmax())
        if others := sorted(set(seen.boards.tolist()) - {number}):
            log.warning(
                f"Board {number} is seen most, and is taken for the one that the poses belong to. "
                f"Not used: {', '.join(map(str, others))}."
            )
        seen, timed = seen[seen.boards == number], take.timed and all(track.timed for track in motion.tracks)
        stamps = (
            take.stamps[seen.frames] + _row_delays(take, seen)
            if timed
            else _numbers(take, motion)[seen.frames]
        )
        return cls(take, boards[number], seen, stamps, motion, timed)

    def __getitem__(self, which: Bools) -> Session:
        return replace(self, sightings=self.sightings[which], stamps=self.stamps[which])

    @property
    def centre(self) -> Floats:
        """The middle of the board's pattern, in its frame."""
        return np.asarray(self.board.layout.outline.mean(0))

    def clock(self, offset: int) -> Clock:
        return Clock(offset, 0.0, int(self.take.stamps[0]) if self.timed else 0)

    def pair(self, clock: Clock) -> Pairs:
        stamps = clock.to_mocap(self.stamps)
        known = self.motion.known(stamps)
        stamps, elapsed = stamps[known], (self.stamps[known] - clock.origin) / SECOND
        return Pairs(
            self.sightings[known], self.motion.mount_from_body(stamps), self.motion.twists(stamps), elapsed
        )


def read_motion(board: Track | AnyPath | None, rig: Track | AnyPath | None, turning: bool = True) -> Motion:
    """Without `turning`, only the board's position is needed."""
    motion = Motion(
        *(each if each is None or isinstance(each, Track) else read_trajectory(each) for each in (board, rig))
    )
    for track in motion.tracks:
        if not len(track.trajectory):
            raise InputError.at(track.source, "it has no valid pose", "Check the export.")
        if not track.has_orientation and (turning or track is motion.rig):
            raise InputError.at(
                track.source, "it has positions only", "Give a rigid body, with its rotations."
            )
    if motion.board and motion.rig:
        if np.array_equal(motion.board.trajectory.positions, motion.rig.trajectory.positions):
            fix = "Name each body, as in take.csv:board and take.csv:headset."
            raise InputError.at(motion.rig.source, "the board and the rig have the same poses", fix)
        if not motion.known(motion.board.trajectory.stamps).any():
            cause = f"it has no pose while {motion.board.source} has one"
            raise InputError.at(motion.rig.source, cause, "Give both bodies of one take, on one clock.")
    return motion


def _row_delays(take: Take, seen: Sightings) -> Ints:
    """A rolling shutter sees a board near the image's foot later than the frame's stamp."""
    cameras = take.cameras
    readouts = np.array([(camera.readout or 0.0) * bool(camera.lens.size) for camera in cameras])
    if not readouts.any():
        return np.zeros(len(seen), np.int64)
    heights = np.array([(camera.lens.size or (1, 1))[1] for camera in cameras])[seen.cameras]
    owners = np.repeat(np.arange(len(seen)), seen.counts)
    rows = np.bincount(owners, seen.points[seen.rows(np.arange(len(seen))), 3]) / seen.counts
    return np.asarray(
        np.rint(((rows + 0.5) / heights - 0.5) * readouts[seen.cameras] * SECOND).astype(np.int64)
    )


def _numbers(take: Take, motion: Motion) -> Ints:
    """Each frame's stamp among the poses, where one side has no times: in order, or else by number."""
    track = motion.tracks[0]
    rows = np.union1d(track.trajectory.stamps, track.lost)
    if len(rows) == len(take.stamps):
        return rows
    if not track.timed and not (take.stamps % SECOND).any():
        log.warning(
            f"There are {len(take.stamps)} frames and {len(rows)} poses without times, so they are paired "
            f"by number, with the first frame as number {take.stamps[0] // SECOND}."
        )
        return take.stamps
    untimed = "poses" if take.timed else "images"
    cause = f"it has {len(rows)} poses for {len(take.stamps)} frames, and the {untimed} have no times"
    raise InputError.at(track.source, cause, "Give one pose for each frame, or times to both.")
