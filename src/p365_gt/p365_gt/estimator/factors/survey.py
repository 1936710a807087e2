"""What was measured on site: distances between boards, shared planes, and surveyed control points.

Points on a board are in metres at its nominal size, and are multiplied by the print scale.
"""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats, Ints
from p365_gt.estimator.noise import LogLoss, NoiseModel
from p365_gt.estimator.problem import FactorBatch, Factors, Jacobian
from p365_gt.estimator.state import State

_MAY_BE_A_BLUNDER = NoiseModel.robust(LogLoss(100.0))  # beyond 10 sigma


@dataclass(frozen=True, eq=False)
class DistanceFactors(Factors):
    """n measured `lengths` with their `sigmas`, in metres, between `points` (n, 2, 3) on `boards` (n, 2)."""

    boards: Ints
    points: Floats
    lengths: Floats
    sigmas: Floats
    names: NDArray[np.str_] | None = None  # for messages
    noise: NoiseModel = _MAY_BE_A_BLUNDER

    def ends(self, state: State) -> Floats:
        """Both ends of each distance in the world, shape (n, 2, 3)."""
        return board_points_in_world(state, self.boards, self.points[:, :, None])[:, :, 0]

    def solved_lengths(self, state: State) -> Floats:
        """The distances (n,) according to the state."""
        return np.asarray(np.linalg.norm(np.diff(self.ends(state), axis=1)[:, 0], axis=1))

    def linearise(self, state: State, free: Collection[str]) -> FactorBatch:
        ends, lengths = self.ends(state), self.solved_lengths(state)
        by_first_end = ((ends[:, 0] - ends[:, 1]) / (lengths * self.sigmas)[:, None])[:, None]
        jacobians = [
            *_board_jacobians(state, self.boards[:, 0], self.points[:, :1], by_first_end),
            *_board_jacobians(state, self.boards[:, 1], self.points[:, 1:], -by_first_end),
        ]
        return FactorBatch(((lengths - self.lengths) / self.sigmas)[:, None], jacobians)


@dataclass(frozen=True, eq=False)
class CoplanarityFactors(Factors):
    """The corners `outlines` (n, 4, 3) of `boards` (n,) lie in `planes` (n,), to `sigma` metres."""

    boards: Ints
    planes: Ints
    outlines: Floats
    sigma: float
    noise: NoiseModel = _MAY_BE_A_BLUNDER

    def corners_in_plane(self, state: State) -> Floats:
        """The corners (n, 4, 3) in their plane's frame, so that z is their height above it."""
        plane_from_world = poses.invert(state.world_from_plane[self.planes])
        return poses.transform(plane_from_world, board_points_in_world(state, self.boards, self.outlines))

    def linearise(self, state: State, free: Collection[str]) -> FactorBatch:
        corners = self.corners_in_plane(state)
        normals = np.broadcast_to(
            state.world_from_plane[self.planes, None, :3, 2] / self.sigma, corners.shape
        )
        by_plane = _twist_jacobian(corners, np.broadcast_to([0, 0, -1 / self.sigma], corners.shape))
        by_boards = _board_jacobians(state, self.boards, self.outlines, normals)
        return FactorBatch(
            corners[..., 2] / self.sigma, [*by_boards, Jacobian("world_from_plane", self.planes, by_plane)]
        )


@dataclass(frozen=True, eq=False)
class ControlPointFactors(Factors):
    """`points` (n, 3) on `boards` (n,) were surveyed at `positions` (n, 3), with `sigmas` (n,), in m."""

    boards: Ints
    points: Floats
    positions: Floats
    sigmas: Floats
    noise: NoiseModel = _MAY_BE_A_BLUNDER

    def linearise(self, state: State, free: Collection[str]) -> FactorBatch:
        solved = board_points_in_world(state, self.boards, self.points[:, None])[:, 0]
        by_position = np.eye(3) / self.sigmas[:, None, None]
        jacobians = _board_jacobians(state, self.boards, self.points[:, None], by_position)
        return FactorBatch((solved - self.positions) / self.sigmas[:, None], jacobians)


def board_points_in_world(state: State, boards: Ints, points: Floats) -> Floats:
    """Nominal `points` (..., k, 3) of the `boards` (...), as printed and in the world."""
    return poses.transform(state.world_from_board[boards], state.print_scale * points)


def _board_jacobians(state: State, boards: Ints, points: Floats, gradients: Floats) -> list[Jacobian]:
    """The Jacobians by the board's pose and the print scale, by the chain rule.

    Residual j of factor i depends on the world position of `points[i, j]` with gradient `gradients[i, j]`.
    """
    printed, in_board = state.print_scale * points, gradients @ state.world_from_board[boards, :3, :3]
    return [
        Jacobian("world_from_board", boards, _twist_jacobian(printed, in_board)),
        Jacobian("print_scale", np.zeros_like(boards), (printed * in_board).sum(2, keepdims=True)),
    ]


def _twist_jacobian(points: Floats, gradients: Floats) -> Floats:
    """By a body's twist (n, k, 6), from gradients by its points, both (n, k, 3) in the body's frame."""
    return np.concatenate([np.cross(points, gradients), gradients], 2)
