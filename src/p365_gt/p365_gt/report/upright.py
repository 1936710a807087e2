"""Which way is up in the plan.

The world's z is out of one board's face: up for a board on the floor, but sideways for one on a wall.
Where nothing measures gravity, the path's shape and the way the camera was held have to tell.
"""

from dataclasses import dataclass

import numpy as np

from p365_core import poses
from p365_core.arrays import Floats

_FLAT = 0.35  # a flat path's thickness over its width
_LEAST_WIDTH = 0.05  # m, standard deviation
_ONE_PLANE = 0.9  # the boards' mean normal, along z
_STEADY = 0.3  # the length of a mean direction that means something
_LOOKING_DOWN = np.sin(np.radians(15))
_NEAR_BOARDS, _NEAR_AXIS = np.cos(np.radians([40, 15]))


@dataclass(frozen=True, eq=False)
class Upright:
    """`names` are those of the plan's axes, of which the third is up. `caption` tells the reader why."""

    plan_from_world: Floats
    names: tuple[str, str, str]
    caption: str


def choose_upright(
    world_from_rig: Floats, world_from_board: Floats, gravity: Floats | None = None
) -> Upright:
    """The world's own axes are kept where one of them is near enough, so that coordinates can be read off."""
    up, reason = _find_up(world_from_rig, world_from_board) if gravity is None else (-gravity, "by the IMU")
    axis = int(np.abs(up).argmax())
    if abs(up[axis]) < _NEAR_AXIS:
        along = np.eye(3)[np.abs(up).argmin()]
        across = np.cross(up, along) / np.linalg.norm(np.cross(up, along))
        direction = ", ".join(f"{value:.2f}" for value in up.round(2) + 0.0)
        caption = f"Looking down the world direction ({direction}), {reason}. These are not the world's axes."
        rotation = np.array([np.cross(across, up), across, up])
        return Upright(poses.compose(rotation), ("along", "across", "up"), caption)
    sign = 1 if up[axis] > 0 else -1
    first, second = (axis + sign) % 3, (axis - sign) % 3
    names = "xyz"[first], "xyz"[second], ("" if sign > 0 else "\N{MINUS SIGN}") + "xyz"[axis]
    rotation = np.eye(3)[[first, second, axis]] * [[1], [1], [sign]]
    return Upright(poses.compose(rotation), names, f"Up is taken as the world's {names[2]}, {reason}.")


def _find_up(world_from_rig: Floats, world_from_board: Floats) -> tuple[Floats, str]:
    positions, held_up = world_from_rig[:, :3, 3], -world_from_rig[:, :3, 1].mean(0)
    one_plane = -world_from_board[:, 2, 2].mean() > _ONE_PLANE
    off_boards = (
        np.array([0.0, 0.0, 1.0]),
        "out of the boards' faces" if one_plane else "as the path gives no hint",
    )
    normal = _path_normal(positions)
    if normal is not None:
        if one_plane and abs(normal[2]) > _NEAR_BOARDS:
            return off_boards
        above_boards = positions.mean(0) - world_from_board[:, :3, 3].mean(0)
        side = normal @ (held_up if abs(normal @ held_up) > _STEADY else above_boards)
        return (normal if side >= 0 else -normal), "square to the plane of the path"
    if (one_plane and held_up[2] > _LOOKING_DOWN) or np.linalg.norm(held_up) < _STEADY:
        return off_boards
    return held_up / np.linalg.norm(held_up), "by the camera's mean up direction"


def _path_normal(positions: Floats) -> Floats | None:
    """None for a path that is still, straight or not flat. A handful of points is flat by chance."""
    centred = positions - positions.mean(0)
    variances, axes = np.linalg.eigh(centred.T @ centred / len(centred))
    thickness, width, _ = np.sqrt(variances.clip(0))
    flat = len(positions) > 5 and width > _LEAST_WIDTH and thickness < _FLAT * width
    return axes[:, 0] if flat else None
