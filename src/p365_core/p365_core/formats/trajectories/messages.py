"""Collecting the poses of ROS messages."""

import logging
from array import array
from dataclasses import replace
from typing import Any

import numpy as np

from p365_core.formats.trajectories.track import Track, assemble, rotations_from_quaternions
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats
from p365_core.geometry.stamps import format_seconds
from p365_core.geometry.trajectory import Trajectory
from p365_core.runtime.errors import InputError

_log = logging.getLogger(__name__)


def frame_name(text: str) -> str:
    return text.strip().lstrip("/")


class Samples:
    """The poses of one topic or one tf link, as they were received. `source` names them in messages."""

    def __init__(self, source: str) -> None:
        self.source = source
        self._stamps, self._values = array("q"), array("d")

    def __len__(self) -> int:
        return len(self._stamps)

    def add(self, stamp: int, position: Any, turn: Any) -> None:
        self._stamps.append(stamp)
        self._values.extend((position.x, position.y, position.z, turn.x, turn.y, turn.z, turn.w))

    @property
    def rows(self) -> Floats:
        """x y z qx qy qz qw"""
        return np.array(self._values).reshape(-1, 7)

    def poses(self) -> Floats:
        rows = self.rows
        rotations, wrong = rotations_from_quaternions(rows[:, 3:])
        if wrong.any():
            cause = (
                f"the quaternion at {format_seconds(self._stamps[int(wrong.argmax())])} s is not of length 1"
            )
            raise InputError.at(self.source, cause, "Have the publisher normalise it.")
        return poses.compose(rotations, rows[:, :3])

    def track(self, covariances: Floats | None = None) -> Track:
        stamps = np.array(self._stamps, np.int64)
        if len(stamps) > 1 and (stamps == stamps[0]).all():
            cause = f"every pose has the header stamp {format_seconds(stamps[0])} s"
            raise InputError.at(
                self.source, cause, "Have the publisher stamp each pose with its image's time."
            )
        # A recording may start at 0, but simulated time also stands there until the first /clock.
        kept = stamps != 0
        kept[0] |= kept[1:].all() and stamps[:2].max() < 10 * 10**9
        if not kept.all():
            _log.warning(f"{self.source}: poses with a zero header stamp are left out: {(~kept).sum()}.")
        rows = Trajectory(
            stamps[kept], self.poses()[kept], None if covariances is None else covariances[kept]
        )
        track = assemble(rows, "bag", self.source)
        if _are_known(track.trajectory.covariances):
            return track
        return replace(track, trajectory=replace(track.trajectory, covariances=None))


def _are_known(covariances: Floats | None) -> bool:
    """Publishers leave them zero, or mark them with -1."""
    if covariances is None or not np.isfinite(covariances).all():
        return False
    return bool(covariances.any() and (np.einsum("nii->ni", covariances) >= 0).all())
