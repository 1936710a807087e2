"""What the mocap says at any instant: the pose of the board's body in the cameras' mount.

MERGED: One recording of a board, beside the mocap's account of it.

MERGED: A first offset between the cameras' clock and the mocap's. The solves refine it.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from p365_core.formats.text.files import AnyPath
from p365_core.formats.trajectories import Track, read_trajectory
from p365_core.geometry import poses
from p365_core.geometry.arrays import Bools, Floats, Ints
from p365_core.geometry.stamps import SECOND
from p365_core.geometry.trajectory import (
    Trajectory,
    can_interpolate,
    gap_free_steps,
    interpolate,
    median_step,
    nearest_indices,
)
from p365_core.runtime.errors import InputError, UnsolvableError
from p365_core.sync.pose_streams import candidate_offsets
from p365_core.targets.board import Board, BoardSet
from p365_gt.observations.sequence import SightingSequence
from p365_gt.observations.sightings import Sightings

_LONGEST_STEP = SECOND // 5  # poses that are further apart belong to stills, and say nothing in between
_SAME_INSTANT = SECOND // 1000
_HALF_WINDOW = SECOND // 50  # for velocities: longer than the jitter, shorter than a hand's motion


@dataclass(frozen=True, eq=False)
class MocapMotion:
    """A track that is None stands still in the mocap world. The two share a clock."""

    board: Track | None
    rig: Track | None

    @property
    def tracks(self) -> list[Track]:
        return [track for track in (self.board, self.rig) if track]

    @property
    def continuous(self) -> bool:
        return all(0 < median_step(track.trajectory.stamps) <= _LONGEST_STEP for track in self.tracks)

    def known(self, stamps: Ints) -> Bools:
        """Which stamps lie in no gap."""
        return np.asarray(
            np.all(
                [np.abs(_usable(track, stamps) - stamps) <= _SAME_INSTANT for track in self.tracks], axis=0
            )
        )

    def mount_from_body(self, stamps: Ints) -> Floats:
        world_from_body, world_from_mount = (
            interpolate(track.trajectory, _usable(track, stamps)) if track else np.eye(4)
            for track in (self.board, self.rig)
        )
        return np.asarray(poses.invert(world_from_mount) @ world_from_body)

    def twists(self, stamps: Ints) -> Floats:
        """The body's velocity (n, 6) in its own frame, per second. It is 0 beside a gap."""
        before, after = stamps - _HALF_WINDOW, stamps + _HALF_WINDOW
        change = poses.log(poses.invert(self.mount_from_body(before)) @ self.mount_from_body(after))
        return np.asarray(
            change * (self.known(before) & self.known(after))[:, None] * SECOND / _HALF_WINDOW / 2
        )

    def trajectory(self) -> Trajectory:
        stamps = self.tracks[0].trajectory.stamps
        stamps = stamps[self.known(stamps)]
        return Trajectory(stamps, self.mount_from_body(stamps))


def _usable(track: Track, wanted: Ints) -> Ints:
    """The wanted stamps, with each that lies in a gap moved to the gap's nearer edge."""
    stamps = track.trajectory.stamps
    joined = gap_free_steps(stamps) & (np.diff(stamps) <= _LONGEST_STEP)
    return np.where(can_interpolate(stamps, joined, wanted), wanted, stamps[nearest_indices(stamps, wanted)])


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
class PairedSightings:
    """Sightings with the mocap's pose and velocity, `elapsed` seconds after the clock's origin."""

    sightings: Sightings
    mount_from_body: Floats
    twists: Floats
    elapsed: Floats

    def __len__(self) -> int:
        return len(self.sightings)

    def __getitem__(self, which: Ints | Bools) -> PairedSightings:
        return PairedSightings(
            self.sightings[which], self.mount_from_body[which], self.twists[which], self.elapsed[which]
        )


@dataclass(frozen=True, eq=False)
class MocapSession:
    """`sightings` are those of `board`, at `stamps`. Unless `timed`, stamps are the numbers of the poses."""

    sequence: SightingSequence
    board: Board
    sightings: Sightings
    stamps: Ints
    motion: MocapMotion
    timed: bool

    @classmethod
    def of(cls, take: SightingSequence, boards: BoardSet, motion: MocapMotion, source: Path) -> MocapSession:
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

    def __getitem__(self, which: Bools) -> MocapSession:
        return replace(self, sightings=self.sightings[which], stamps=self.stamps[which])

    @property
    def centre(self) -> Floats:
        """The middle of the board's pattern, in its frame."""
        return np.asarray(self.board.layout.outline.mean(0))

    def clock(self, offset: int) -> Clock:
        return Clock(offset, 0.0, int(self.sequence.stamps[0]) if self.timed else 0)

    def pair(self, clock: Clock) -> PairedSightings:
        stamps = clock.to_mocap(self.stamps)
        known = self.motion.known(stamps)
        stamps, elapsed = stamps[known], (self.stamps[known] - clock.origin) / SECOND
        return PairedSightings(
            self.sightings[known], self.motion.mount_from_body(stamps), self.motion.twists(stamps), elapsed
        )


def read_motion(
    board: Track | AnyPath | None, rig: Track | AnyPath | None, turning: bool = True
) -> MocapMotion:
    """Without `turning`, only the board's position is needed."""
    motion = MocapMotion(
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


def _row_delays(take: SightingSequence, seen: Sightings) -> Ints:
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


def _numbers(take: SightingSequence, motion: MocapMotion) -> Ints:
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


OFFSET_SIGMA, DRIFT_SIGMA = 0.1, 2e-4  # what a refinement expects: seconds, and seconds per second

_LEAST_WINDOW = 0.2 * SECOND  # the pose of a small board is noisy
_ALIKE = SECOND // 50
_CLEARLY_BETTER = 0.5


def is_clock_free(session: MocapSession, offset: float | None) -> bool:
    """Whether the clock is to be found."""
    return offset is None and session.timed and session.motion.continuous


def initial_clock(
    session: MocapSession, offset: float | None, misfit: Callable[[PairedSightings], float]
) -> Clock:
    """The given offset. Or else, of those that match the speeds and then 0, the first not clearly beaten."""
    if offset is not None and not session.timed:
        raise InputError.at("--offset", "the images or the poses have no times", "Leave it out.")
    found, doubt = _by_speed(session) if is_clock_free(session, offset) else ([], "")
    clocks: list[Clock] = []
    for each in [*found, round((offset or 0.0) * SECOND)]:
        if all(abs(each - other.offset) > _ALIKE for other in clocks):
            clocks.append(session.clock(each))
    paired = [(clock, pairs) for clock in clocks if len(pairs := session.pair(clock))]
    if not paired:
        raise UnsolvableError(_apart(session, offset, doubt))
    if doubt:
        log.warning(f"The clocks are taken to be nearly the same; if they are not, give --offset. {doubt}")
    best, least = paired[0][0], math.inf
    for clock, pairs in paired if len(paired) > 1 else []:
        if (value := misfit(pairs)) < _CLEARLY_BETTER * least:
            best, least = clock, value
    return best


def _by_speed(session: MocapSession) -> tuple[list[int], str]:
    """Offsets from the board's turning and from its travel, and why there are none."""
    mocap = session.motion.trajectory()
    window = max(_LEAST_WINDOW, 2 * median_step(session.sequence.stamps), 2 * median_step(mocap.stamps))
    try:
        return [match.nanoseconds for match in candidate_offsets(mocap, _views(session), window=window)], ""
    except UnsolvableError as error:
        return [], str(error)


def _views(session: MocapSession) -> list[Trajectory]:
    """The path of the board's centre before each camera."""
    seen, views = session.sightings, []
    for camera in np.unique(seen.cameras):
        own = np.flatnonzero(seen.cameras == camera)
        stamps, first = np.unique(session.sequence.stamps[seen.frames[own]], return_index=True)
        board_from_centre = poses.compose(np.eye(3), session.centre)
        views.append(Trajectory(stamps, seen.camera_from_board[own[first], 0] @ board_from_centre))
    return views


def _apart(session: MocapSession, offset: float | None, doubt: str) -> str:
    spans = (session.stamps, session.motion.trajectory().stamps)
    seen, tracked = (f"from {each.min() / SECOND:.3f} to {each.max() / SECOND:.3f} s" for each in spans)
    cause = f"No sighting has a pose: the board is seen {seen}, and tracked {tracked}."
    if doubt:
        return f"{cause} {doubt} Or give --offset."
    if not session.motion.continuous:
        return f"{cause} Poses that are over 0.2 s apart must have the frames' own stamps, after --offset."
    return f"{cause} Check that both are of one take{'' if offset is None else ', and the sign of --offset'}."
