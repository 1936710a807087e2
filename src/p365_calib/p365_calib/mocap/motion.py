"""What the mocap says at any instant: the pose of the board's body in the cameras' mount."""

from dataclasses import dataclass

import numpy as np

from p365_core import poses
from p365_core.arrays import Bools, Floats, Ints
from p365_core.formats.trajectories import Track
from p365_core.interpolation import interpolate, nearest, reachable, unbroken, usual_step
from p365_core.stamps import SECOND
from p365_core.trajectory import Trajectory

_LONGEST_STEP = SECOND // 5  # poses that are further apart belong to stills, and say nothing in between
_SAME_INSTANT = SECOND // 1000
_HALF_WINDOW = SECOND // 50  # for velocities: longer than the jitter, shorter than a hand's motion


@dataclass(frozen=True, eq=False)
class Motion:
    """A track that is None stands still in the mocap world. The two share a clock."""

    board: Track | None
    rig: Track | None

    @property
    def tracks(self) -> list[Track]:
        return [track for track in (self.board, self.rig) if track]

    @property
    def continuous(self) -> bool:
        return all(0 < usual_step(track.trajectory.stamps) <= _LONGEST_STEP for track in self.tracks)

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
    joined = unbroken(stamps) & (np.diff(stamps) <= _LONGEST_STEP)
    return np.where(reachable(stamps, joined, wanted), wanted, stamps[nearest(stamps, wanted)])
