"""The world frame of a reconstruction: z up, as far as anything tells."""

import math

import numpy as np

from p365_core import poses
from p365_core.arrays import Floats
from p365_gt.sfm.boards import BoardTerm
from p365_gt.sfm.model import Model

_ON_THE_FLOOR = math.cos(math.radians(30))
_UP = np.array([0.0, 0.0, 1.0])


def level(up: Floats, world_from_origin: Floats) -> Floats:
    """`level_from_world`, with its origin at that frame's, and x along the frame's x or else its y."""
    up = up / np.linalg.norm(up)
    along = world_from_origin[:3, int(abs(world_from_origin[:3, 0] @ up) > _ON_THE_FLOOR)]
    across = np.cross(up, along) / np.linalg.norm(np.cross(up, along))
    axes = np.column_stack([np.cross(across, up), across, up])
    return poses.invert(poses.compose(axes, world_from_origin[:3, 3]))


def choose_world(model: Model, boards: BoardTerm | None, by_gravity: bool) -> tuple[Model, str, int | None]:
    """The model in that world, what gave the vertical, and the board at the origin.

    The origin is the corner of the board that is seen most, or else the first pose.
    """
    world_from_rig = model.world_from_rig[model.posed]
    held_up = -world_from_rig[:, :3, 1].mean(0) + 1e-9
    up, source = (_UP, "imu") if by_gravity else (held_up, "camera")
    if boards is None:
        return model.moved(level(up, world_from_rig[0])), source, None
    counts = np.bincount(boards.places, minlength=len(boards.numbers))
    faces = -model.world_from_board[:, :3, 2]
    lying = (np.abs(faces @ held_up) > _ON_THE_FLOOR * np.linalg.norm(held_up)) & (counts > 0)
    if lying.any() and not by_gravity:  # the camera may be upside down, but a board on the floor is not
        up, source = faces[lying].sum(0), "boards"
    origin = int(counts.argmax())
    return model.moved(level(up, model.world_from_board[origin])), source, int(boards.numbers[origin])
