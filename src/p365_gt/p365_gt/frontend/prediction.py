"""A constant-velocity prediction of the rig's pose, and a rough map of the boards.

Both only tell the tracker where to look. Their world is the tracker's own, and never reaches a result.
"""

from dataclasses import dataclass

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats
from p365_core.runtime.jit import kernel
from p365_core.sensors.rig import Rig
from p365_core.targets.board import Board
from p365_gt.frontend.alignment import AlignedBoard
from p365_gt.frontend.settings import FRONTEND
from p365_gt.observations.small_linalg import (
    add_outer,
    fill_identity,
    invert,
    local_twist,
    multiply,
    retract_normalised,
    solve,
)

_PREDICTION_SIGMA, _EDGE_SIGMA = FRONTEND.prediction_sigma, FRONTEND.edge_sigma


@dataclass(eq=False)
class BoardTrack:
    """One instance of a board. `failures` counts its failed alignments since `last_frame`.

    `window` is the half-window in pixels that suited its edges then.
    """

    board: Board
    world_from_board: Floats
    last_frame: int
    failures: int = 0
    window: float = FRONTEND.capture_window_px

    def distance_to(self, world_from_board: Floats) -> float:
        """The distance in metres between this track's origin and another pose's."""
        return float(np.linalg.norm(self.world_from_board[:3, 3] - world_from_board[:3, 3]))


@dataclass(frozen=True, eq=False)
class TrackedBoard:
    """A track that was aligned in one camera of the current frame."""

    track: BoardTrack
    camera: int
    aligned: AlignedBoard


class Predictor:
    """For each frame call `advance`, then `correct` and `adopt` as boards are found, then `finish`."""

    def __init__(self, rig: Rig) -> None:
        self.tracks: list[BoardTrack] = []
        self._rig_from_camera = np.array([camera.rig_from_camera for camera in rig.cameras])
        self._camera_from_rig = poses.invert(self._rig_from_camera)
        self._velocity = np.zeros(6)  # the rig's twist per nanosecond
        self._last: tuple[int, Floats] | None = None  # the previous frame's stamp and `world_from_rig`
        self._set_pose(np.eye(4))

    def _set_pose(self, world_from_rig: Floats) -> None:
        self._world_from_rig = world_from_rig
        self.camera_from_world = self._camera_from_rig @ np.linalg.inv(world_from_rig)

    def advance(self, stamp: int) -> None:
        """Extrapolate the rig's pose to a new frame."""
        if self._last is not None and stamp <= self._last[0]:
            self._last = None
        if self._last is not None:
            world_from_rig = self._last[1].copy()
            retract_normalised(world_from_rig, self._velocity * (stamp - self._last[0]))
            self._set_pose(world_from_rig)

    def correct(self, tracked: list[TrackedBoard]) -> None:
        """Update the rig's pose from the boards aligned so far."""
        world_from_rig = self._world_from_rig.copy()
        world_from_board = np.array([each.track.world_from_board for each in tracked])
        sqrt_information = np.array([each.aligned.sqrt_information for each in tracked])
        correct_rig(world_from_rig, world_from_board, self._rig_from_board(tracked), sqrt_information)
        self._set_pose(world_from_rig)

    def adopt(self, board: Board, camera: int, aligned: AlignedBoard, frame: int, lost: bool) -> BoardTrack:
        """The track, old or new, of a detected board. If tracking is `lost`, an old one relocalises."""
        rig_from_board = self._rig_from_camera[camera] @ aligned.camera_from_board
        known = [track for track in self.tracks if track.board.number == board.number]
        known.sort(key=lambda track: -track.last_frame)
        if lost and known:
            self._set_pose(known[0].world_from_board @ poses.invert(rig_from_board))
            self._last = None
        world_from_board, size = self._world_from_rig @ rig_from_board, min(board.layout.size)
        free = [
            each for each in known if each.last_frame < frame or each.distance_to(world_from_board) < size
        ]
        if not free and len(known) < FRONTEND.max_instances:
            self.tracks.append(BoardTrack(board, world_from_board, frame))
            return self.tracks[-1]
        track = min(free or known, key=lambda track: track.distance_to(world_from_board))
        track.world_from_board = world_from_board
        return track

    def finish(self, stamp: int, tracked: list[TrackedBoard]) -> None:
        """Move the tracks to where this frame shows them, and update the velocity."""
        self._velocity = np.zeros(6)
        if not tracked:
            self._last = None
            return
        self.correct(tracked)
        for each, pose in zip(tracked, self._world_from_rig @ self._rig_from_board(tracked), strict=True):
            each.track.world_from_board = pose
        if self._last is not None:
            local_twist(self._last[1], self._world_from_rig, self._velocity)
            self._velocity /= stamp - self._last[0]
        self._last = stamp, self._world_from_rig

    def _rig_from_board(self, tracked: list[TrackedBoard]) -> Floats:
        camera_from_board = np.array([each.aligned.camera_from_board for each in tracked])
        return np.asarray(self._rig_from_camera[[each.camera for each in tracked]] @ camera_from_board)


@kernel
def correct_rig(
    world_from_rig: Floats, world_from_board: Floats, rig_from_board: Floats, sqrt_information: Floats
) -> None:
    """One Gauss-Newton step on `world_from_rig`, in place, with its present value as the prior.

    The boards' mapped and measured poses are (n, 4, 4), and `sqrt_information` (n, 6, 6) weights the twist
    between them. It is a kernel because NumPy's overhead would cost as much as the alignment.
    """
    normal, row, twist = np.empty((7, 7)), np.empty(7), np.empty(6)
    rig_from_world, predicted = np.empty((4, 4)), np.empty((4, 4))
    fill_identity(normal, _PREDICTION_SIGMA**-2)
    invert(world_from_rig, rig_from_world)
    for board in range(len(sqrt_information)):
        multiply(rig_from_world, world_from_board[board], predicted)
        local_twist(predicted, rig_from_board[board], twist)
        for weights in sqrt_information[board]:
            # The row is [weights @ adjoint(inverse(predicted)), weights @ twist].
            row[6] = 0.0
            for i in range(6):
                axis, first = predicted[i % 3], i // 3 * 3
                row[i] = (
                    axis[0] * weights[first] + axis[1] * weights[first + 1] + axis[2] * weights[first + 2]
                )
                row[6] += weights[i] * twist[i]
            for i in range(3):
                j, k = (i + 1) % 3, (i + 2) % 3
                row[i] += predicted[j, 3] * row[3 + k] - predicted[k, 3] * row[3 + j]
            add_outer(normal, row, _EDGE_SIGMA**-2)
    solve(normal, twist)
    retract_normalised(world_from_rig, twist)
