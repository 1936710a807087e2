"""A recording of one board with its mocap poses, and the pairing of the two in time."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from p365_calib.mocap import SETTINGS
from p365_core.formats.text.files import AnyPath
from p365_core.formats.trajectories import Track, read_trajectory
from p365_core.geometry import poses
from p365_core.geometry.arrays import Bools, Floats, Ints
from p365_core.geometry.stamps import SECOND
from p365_core.geometry.trajectory import Trajectory, gap_free_steps, median_step
from p365_core.runtime.errors import InputError, UnsolvableError
from p365_core.runtime.warnings import warn
from p365_core.sync.clock import Clock
from p365_core.sync.pose_streams import PoseStream, candidate_offsets
from p365_core.targets.board import Board, BoardSet
from p365_gt.observations.sequence import SightingSequence
from p365_gt.observations.sightings import Sightings


@dataclass(frozen=True, eq=False)
class MocapMotion:
    """The board's and the rig's tracked bodies, on one clock. One that is None is fixed in the world."""

    board: Track | None
    rig: Track | None

    @property
    def tracks(self) -> list[Track]:
        """The one or two bodies that are tracked."""
        return [track for track in (self.board, self.rig) if track]

    @property
    def continuous(self) -> bool:
        """Whether the poses are frequent enough to interpolate, unlike those of still photos."""
        steps = (median_step(track.trajectory.stamps) for track in self.tracks)
        return all(0 < step <= SETTINGS.max_pose_interval_s * SECOND for step in steps)

    def covers(self, stamps: Ints) -> Bools:
        """Whether every body has a pose at each of `stamps` (n,), in nanoseconds of the mocap's clock."""
        return np.asarray(np.all([stream.covers(stamps) for stream in self._streams if stream], axis=0))

    def mount_from_body(self, stamps: Ints) -> Floats:
        """The interpolated poses (n, 4, 4) of the board's body in the cameras' mount."""
        world_from_body, world_from_mount = (each.at(stamps) if each else np.eye(4) for each in self._streams)
        return np.asarray(poses.invert(world_from_mount) @ world_from_body)

    def twists(self, stamps: Ints) -> Floats:
        """The body's velocity (n, 6) relative to the mount, in its own frame, in rad/s and m/s.

        It is a central difference, and is 0 beside a gap.
        """
        half_window = round(SETTINGS.velocity_window_s * SECOND / 2)
        before, after = stamps - half_window, stamps + half_window
        change = poses.log(poses.invert(self.mount_from_body(before)) @ self.mount_from_body(after))
        is_valid = self.covers(before) & self.covers(after)
        return np.asarray(change * is_valid[:, None] / SETTINGS.velocity_window_s)

    def trajectory(self) -> Trajectory:
        """`mount_from_body` at the mocap's own stamps."""
        stamps = self.tracks[0].trajectory.stamps
        stamps = stamps[self.covers(stamps)]
        return Trajectory(stamps, self.mount_from_body(stamps))

    @cached_property
    def _streams(self) -> list[PoseStream | None]:
        return [_pose_stream(track.trajectory) if track else None for track in (self.board, self.rig)]


def _pose_stream(trajectory: Trajectory) -> PoseStream:
    stamps = trajectory.stamps
    joined = gap_free_steps(stamps) & (np.diff(stamps) <= SETTINGS.max_pose_interval_s * SECOND)
    return PoseStream(trajectory, joined, round(SETTINGS.same_instant_s * SECOND))


def read_motion(
    board: Track | AnyPath | None, rig: Track | AnyPath | None, turning: bool = True
) -> MocapMotion:
    """Read and check the bodies' poses. Unless `turning`, the board's body needs no orientations."""
    tracks = (
        each if each is None or isinstance(each, Track) else read_trajectory(each) for each in (board, rig)
    )
    motion = MocapMotion(*tracks)
    for track in motion.tracks:
        if not len(track.trajectory):
            raise InputError.at(track.source, "it has no valid pose", "Check the export.")
        if not track.has_orientation and (turning or track is motion.rig):
            fix = "Give a rigid body, with its rotations."
            raise InputError.at(track.source, "it has positions only", fix)
    if motion.board and motion.rig:
        if np.array_equal(motion.board.trajectory.positions, motion.rig.trajectory.positions):
            fix = "Name each body, as in take.csv:board and take.csv:headset."
            raise InputError.at(motion.rig.source, "the board and the rig have the same poses", fix)
        if not motion.covers(motion.board.trajectory.stamps).any():
            cause = f"it has no pose while {motion.board.source} has one"
            raise InputError.at(motion.rig.source, cause, "Give both bodies of one take, on one clock.")
    return motion


@dataclass(frozen=True, eq=False)
class PairedSightings:
    """Sightings, each with the mocap's `mount_from_body` (n, 4, 4) and `twists` (n, 6) at its time.

    `elapsed` (n,) is that time in seconds after the clock's origin.
    """

    sightings: Sightings
    mount_from_body: Floats
    twists: Floats
    elapsed: Floats

    def __len__(self) -> int:
        return len(self.sightings)

    def __getitem__(self, rows: Ints | Bools) -> PairedSightings:
        return PairedSightings(
            self.sightings[rows], self.mount_from_body[rows], self.twists[rows], self.elapsed[rows]
        )


@dataclass(frozen=True, eq=False)
class MocapSession:
    """The `sightings` of the tracked `board`, with their `stamps` (n,) on the cameras' clock.

    Unless `timed`, the images or the poses have no times, and `stamps` are those of the matching poses.
    """

    sequence: SightingSequence
    board: Board
    sightings: Sightings
    stamps: Ints
    motion: MocapMotion
    timed: bool

    @classmethod
    def of(
        cls, sequence: SightingSequence, boards: BoardSet, motion: MocapMotion, source: Path
    ) -> MocapSession:
        """The session of the board with the most detected markers. `source` names the recording in errors."""
        sightings = sequence.sightings[np.isfinite(sequence.sightings.costs[:, 0])]
        if not len(sightings):
            raise UnsolvableError(
                f"No board was found in {source}. Check the boards file's dictionary and ids, or film closer."
            )
        number = int(np.bincount(sightings.boards, sightings.markers).argmax())
        if others := sorted(set(sightings.boards.tolist()) - {number}):
            warn(
                "several_boards_in_view",
                f"Board {number} is seen most, and is taken for the one that the poses belong to. "
                f"Not used: {', '.join(map(str, others))}.",
            )
        sightings = sightings[sightings.boards == number]
        timed = sequence.timed and all(track.timed for track in motion.tracks)
        stamps = (sequence.stamps if timed else _untimed_stamps(sequence, motion))[sightings.frames]
        if timed:
            stamps = stamps + _mean_row_delays(sequence, sightings)
        return cls(sequence, boards[number], sightings, stamps, motion, timed)

    def __getitem__(self, rows: Bools) -> MocapSession:
        return replace(self, sightings=self.sightings[rows], stamps=self.stamps[rows])

    @property
    def centre(self) -> Floats:
        """The centre (3,) of the board's pattern, in the board's frame."""
        return np.asarray(self.board.layout.outline.mean(0))

    def pair(self, clock: Clock) -> PairedSightings:
        """The sightings that have a mocap pose, if `clock` converts their stamps to the mocap's."""
        stamps = clock.to_reference(self.stamps)
        covered = self.motion.covers(stamps)
        stamps, elapsed = stamps[covered], (self.stamps[covered] - clock.origin) / SECOND
        return PairedSightings(
            self.sightings[covered], self.motion.mount_from_body(stamps), self.motion.twists(stamps), elapsed
        )


def warn_of_unpaired(total: int, paired: int) -> None:
    """Warn if many sightings have no mocap pose."""
    if total - paired > SETTINGS.warn_unpaired_share * total:
        message = f"{total - paired} of {total} sightings fall in gaps of the poses or beyond their ends."
        warn("sightings_without_pose", message)


def _mean_row_delays(sequence: SightingSequence, sightings: Sightings) -> Ints:
    """The nanoseconds (n,) from each frame's stamp until a rolling shutter reads the sighting's mean row."""
    cameras = sequence.cameras
    readouts = np.array([(camera.readout or 0.0) * bool(camera.lens.size) for camera in cameras])
    if not readouts.any():
        return np.zeros(len(sightings), np.int64)
    heights = np.array([(camera.lens.size or (1, 1))[1] for camera in cameras])[sightings.cameras]
    indices = np.arange(len(sightings))
    image_rows = sightings.points[sightings.rows(indices), 3]
    mean_rows = np.bincount(np.repeat(indices, sightings.counts), image_rows) / sightings.counts
    seconds = ((mean_rows + 0.5) / heights - 0.5) * readouts[sightings.cameras]
    return np.asarray(np.rint(seconds * SECOND).astype(np.int64))


def _untimed_stamps(sequence: SightingSequence, motion: MocapMotion) -> Ints:
    """The stamp of each frame's pose, where one side has no times: paired in order, or else by number."""
    track, frame_stamps = motion.tracks[0], sequence.stamps
    pose_stamps = np.union1d(track.trajectory.stamps, track.lost)
    if len(pose_stamps) == len(frame_stamps):
        return pose_stamps
    if not track.timed and not (frame_stamps % SECOND).any():
        warn(
            "poses_paired_by_number",
            f"There are {len(frame_stamps)} frames and {len(pose_stamps)} poses without times, so they are "
            f"paired by number, with the first frame as number {frame_stamps[0] // SECOND}.",
        )
        return frame_stamps
    untimed = "poses" if sequence.timed else "images"
    cause = f"it has {len(pose_stamps)} poses for {len(frame_stamps)} frames, and the {untimed} have no times"
    raise InputError.at(track.source, cause, "Give one pose for each frame, or times to both.")


def is_clock_free(session: MocapSession, offset: float | None) -> bool:
    """Whether the clock is to be estimated: no `offset` is given, and the poses can be interpolated."""
    return offset is None and session.timed and session.motion.continuous


def initial_clock(
    session: MocapSession, offset: float | None, error: Callable[[PairedSightings], float]
) -> Clock:
    """A first clock from the cameras to the mocap: the given `offset` in seconds, or else a candidate.

    The candidates are the offsets that correlate the angular speeds, then the linear speeds, and then 0.
    A later one wins only if the `error` of its pairing is clearly smaller.
    """
    if offset is not None and not session.timed:
        raise InputError.at("--offset", "the images or the poses have no times", "Leave it out.")
    candidates, failure = _offsets_from_speeds(session) if is_clock_free(session, offset) else ([], "")
    origin = int(session.sequence.stamps[0]) if session.timed else 0
    clocks: list[Clock] = []
    for candidate in [*candidates, round((offset or 0.0) * SECOND)]:
        if all(abs(candidate - clock.offset) > SETTINGS.same_offset_s * SECOND for clock in clocks):
            clocks.append(Clock(candidate, 0.0, origin))
    pairings = [(clock, pairs) for clock in clocks if len(pairs := session.pair(clock))]
    if not pairings:
        raise UnsolvableError(_no_overlap_message(session, offset, failure))
    if failure:
        message = f"The clocks are taken to be nearly the same; if they are not, give --offset. {failure}"
        warn("mocap_offset_assumed", message)
    best, best_error = pairings[0][0], math.inf
    if len(pairings) > 1:
        for clock, pairs in pairings:
            if (value := error(pairs)) < SETTINGS.better_offset_ratio * best_error:
                best, best_error = clock, value
    return best


def _offsets_from_speeds(session: MocapSession) -> tuple[list[int], str]:
    """Offsets in nanoseconds from cross-correlating the board's speeds, and the reason if there are none."""
    mocap = session.motion.trajectory()
    slowest_step = max(median_step(session.sequence.stamps), median_step(mocap.stamps))
    window = max(SETTINGS.min_speed_window_s * SECOND, 2 * slowest_step)
    try:
        matches = list(candidate_offsets(mocap, _pnp_trajectories(session), window=window))
    except UnsolvableError as error:
        return [], str(error)
    return [match.nanoseconds for match in matches], ""


def _pnp_trajectories(session: MocapSession) -> list[Trajectory]:
    """For each camera, the trajectory of the board's centre in its frame, from the PnP poses."""
    sightings, board_from_centre = session.sightings, poses.compose(np.eye(3), session.centre)
    trajectories = []
    for camera in np.unique(sightings.cameras):
        rows = np.flatnonzero(sightings.cameras == camera)
        stamps, first = np.unique(session.sequence.stamps[sightings.frames[rows]], return_index=True)
        trajectories.append(
            Trajectory(stamps, sightings.camera_from_board[rows[first], 0] @ board_from_centre)
        )
    return trajectories


def _no_overlap_message(session: MocapSession, offset: float | None, failure: str) -> str:
    spans = (session.stamps, session.motion.trajectory().stamps)
    filmed, tracked = (f"from {each.min() / SECOND:.3f} to {each.max() / SECOND:.3f} s" for each in spans)
    cause = f"No sighting has a pose: the board is seen {filmed}, and tracked {tracked}."
    if failure:
        return f"{cause} {failure} Or give --offset."
    if not session.motion.continuous:
        return (
            f"{cause} Poses that are over {SETTINGS.max_pose_interval_s} s apart must have the frames' own "
            "stamps, after --offset."
        )
    return f"{cause} Check that both are of one take{'' if offset is None else ', and the sign of --offset'}."
