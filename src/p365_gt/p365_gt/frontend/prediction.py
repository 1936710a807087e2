"""Kernels for the tracker's rough rig pose. NumPy's overhead here would rival the alignment.

MERGED: A rough, running picture of where the rig and the boards are. It only says where to look.
"""

from dataclasses import dataclass

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats
from p365_core.runtime.jit import inner_kernel, kernel
from p365_core.sensors.rig import Rig
from p365_core.targets.board import Board
from p365_gt.frontend.alignment import Aligned
from p365_gt.observations.small_linalg import add_outer, copy, fill_identity, multiply, retract, solve

_PREDICTION_SIGMA = 0.02  # rad or m
_IMAGE_NOISE = 0.1  # of the contrast, per edge


@inner_kernel
def _invert(a_from_b: Floats, b_from_a: Floats) -> None:
    fill_identity(b_from_a, 1.0)
    for i in range(3):
        for j in range(3):
            b_from_a[i, j] = a_from_b[j, i]
            b_from_a[i, 3] -= a_from_b[j, i] * a_from_b[j, 3]


@kernel
def small_twist(start: Floats, end: Floats, twist: Floats) -> None:
    """The twist that takes one pose to another nearby, to second order."""
    m = np.empty((4, 4))
    _invert(start, m)
    multiply(m, end, m)
    for i in range(3):
        twist[i] = (m[(i + 2) % 3, (i + 1) % 3] - m[(i + 1) % 3, (i + 2) % 3]) / 2
    for i in range(3):
        j, k = (i + 1) % 3, (i + 2) % 3
        twist[3 + i] = m[i, 3] - (twist[j] * m[k, 3] - twist[k] * m[j, 3]) / 2


@kernel
def move(pose: Floats, twist: Floats) -> None:
    """Apply a twist in place, and undo the rounding that would slowly spoil the rotation."""
    retract(pose, twist)
    inverse, excess, before = np.empty((4, 4)), np.empty((4, 4)), np.empty((4, 4))
    _invert(pose, inverse)
    multiply(inverse, pose, excess)
    copy(pose, before)
    for i in range(3):
        for j in range(3):
            for k in range(3):
                pose[i, j] -= before[i, k] * (excess[k, j] - (k == j)) / 2


@kernel
def correct_rig(
    world_from_rig: Floats, world_from_board: Floats, rig_from_board: Floats, roots: Floats
) -> None:
    """Move the rig to where these boards say it is, each in the directions that its `root` is sure of."""
    normal, row, error = np.empty((7, 7)), np.empty(7), np.empty(6)
    rig_from_world, m = np.empty((4, 4)), np.empty((4, 4))
    fill_identity(normal, _PREDICTION_SIGMA**-2)
    _invert(world_from_rig, rig_from_world)
    for hit in range(len(roots)):
        multiply(rig_from_world, world_from_board[hit], m)
        small_twist(m, rig_from_board[hit], error)
        for root in roots[hit]:
            row[6] = 0.0
            for i in range(6):
                row[i] = (
                    m[i % 3, 0] * root[i // 3 * 3]
                    + m[i % 3, 1] * root[i // 3 * 3 + 1]
                    + m[i % 3, 2] * root[i // 3 * 3 + 2]
                )
                row[6] += root[i] * error[i]
            for i in range(3):
                j, k = (i + 1) % 3, (i + 2) % 3
                row[i] += m[j, 3] * row[3 + k] - m[k, 3] * row[3 + j]
            add_outer(normal, row, _IMAGE_NOISE**-2)
    solve(normal, error)
    move(world_from_rig, error)


_MOST_COPIES = 3  # places remembered for one board


@dataclass(eq=False)
class Track:
    """A board in one place."""

    board: Board
    world_from_board: Floats
    last_seen: int
    misses: int = 0


@dataclass(frozen=True, eq=False)
class Hit:
    track: Track
    camera: int
    aligned: Aligned


class Predictor:
    def __init__(self, rig: Rig) -> None:
        self.tracks: list[Track] = []
        self._rig_from_camera = np.array([camera.rig_from_camera for camera in rig.cameras])
        self._camera_from_rig = poses.invert(self._rig_from_camera)
        self._velocity = np.zeros(6)  # the rig's twist per nanosecond
        self._last: tuple[int, Floats] | None = None
        self._place_rig(np.eye(4))

    def _place_rig(self, world_from_rig: Floats) -> None:
        self._world_from_rig = world_from_rig
        self.camera_from_world = self._camera_from_rig @ np.linalg.inv(world_from_rig)

    def advance(self, stamp: int) -> None:
        if self._last is not None and stamp <= self._last[0]:
            self._last = None
        if self._last is not None:
            world_from_rig = self._last[1].copy()
            move(world_from_rig, self._velocity * (stamp - self._last[0]))
            self._place_rig(world_from_rig)

    def correct(self, hits: list[Hit]) -> None:
        world_from_rig, roots = self._world_from_rig.copy(), np.array([hit.aligned.root for hit in hits])
        correct_rig(
            world_from_rig,
            np.array([hit.track.world_from_board for hit in hits]),
            self._rig_from_board(hits),
            roots,
        )
        self._place_rig(world_from_rig)

    def adopt(self, board: Board, camera: int, aligned: Aligned, frame: int, lost: bool) -> Track:
        """The track for a board that search found. If all was `lost`, a known board places the rig."""
        rig_from_board = self._rig_from_camera[camera] @ aligned.camera_from_board
        known = [track for track in self.tracks if track.board.number == board.number]
        known.sort(key=lambda track: -track.last_seen)
        if lost and known:
            self._place_rig(known[0].world_from_board @ poses.invert(rig_from_board))
            self._last = None
        world_from_board = self._world_from_rig @ rig_from_board
        free = [track for track in known if track.last_seen < frame or _is_near(track, world_from_board)]
        if not free and len(known) < _MOST_COPIES:
            self.tracks.append(Track(board, world_from_board, frame))
            return self.tracks[-1]
        track = min(free or known, key=lambda track: _distance(track, world_from_board))
        track.world_from_board = world_from_board
        return track

    def finish(self, stamp: int, hits: list[Hit]) -> None:
        """Take this frame's boards as the best word on where they are, and update the velocity."""
        self._velocity = np.zeros(6)
        if not hits:
            self._last = None
            return
        self.correct(hits)
        for hit, pose in zip(hits, self._world_from_rig @ self._rig_from_board(hits), strict=True):
            hit.track.world_from_board = pose
        if self._last is not None:
            small_twist(self._last[1], self._world_from_rig, self._velocity)
            self._velocity /= stamp - self._last[0]
        self._last = stamp, self._world_from_rig

    def _rig_from_board(self, hits: list[Hit]) -> Floats:
        camera_from_board = np.array([hit.aligned.camera_from_board for hit in hits])
        return np.asarray(self._rig_from_camera[[hit.camera for hit in hits]] @ camera_from_board)


def _distance(track: Track, world_from_board: Floats) -> float:
    return float(np.linalg.norm(track.world_from_board[:3, 3] - world_from_board[:3, 3]))


def _is_near(track: Track, world_from_board: Floats) -> bool:
    return _distance(track, world_from_board) < min(track.board.layout.size)
