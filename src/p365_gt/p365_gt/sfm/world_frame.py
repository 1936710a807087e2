"""The world frame of a reconstruction: z up, as far as anything tells.

MERGED: The light mode: a given trajectory takes the mapper's place, and keeps its scale and its world.
"""

import math
from collections.abc import Sequence

import numpy as np

from p365_core.formats.text.files import AnyPath
from p365_core.formats.trajectories import read_trajectory
from p365_core.formats.trajectories.track import Track
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats
from p365_core.geometry.stamps import format_seconds
from p365_core.geometry.trajectory import can_interpolate, gap_free_steps, interpolate
from p365_core.runtime.errors import InputError
from p365_gt.sfm.boards import BoardTerm
from p365_gt.sfm.features.keyframes import Keyframes, best_rotation
from p365_gt.sfm.features.matching import Pair
from p365_gt.sfm.model import Model
from p365_gt.sfm.points import directions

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


_MOST_TURN, _MOST_VEER = math.radians(1.5), math.radians(15)  # the median misfit between two keyframes
_TURN_WEIGHT = 20  # a turn is known that much better than a heading
_STRIDE = 5  # keyframes: far enough to be above the odometry's jitter, and too near for it to drift
_AXES = np.vstack([np.zeros(3), 0.1 * np.eye(3)])  # m; so that a straight path still fixes the roll


def load_odometry(path: AnyPath) -> Track:
    track = read_trajectory(path)
    if not track.has_orientation:
        raise InputError.at(path, "it has positions only", "Give a trajectory with orientations.")
    return track


def poses_by_odometry(track: Track, keyframes: Keyframes, pairs: Sequence[Pair]) -> Floats:
    """`world_from_rig` for each keyframe, or NaN. The body that it follows may be turned on the rig."""
    trajectory, stamps = track.trajectory, keyframes.stamps[keyframes.frames]
    known = can_interpolate(trajectory.stamps, gap_free_steps(trajectory.stamps, track.lost), stamps)
    near = [pair for pair in pairs if not pair.is_loop and known[pair.first] and known[pair.second]]
    if known.sum() < 3:
        spans = (" to ".join(map(format_seconds, each[[0, -1]])) for each in (trajectory.stamps, stamps))
        cause = "it runs from {} s, and the recording from {} s".format(*spans)
        raise InputError.at(track.source, cause, "Put it on the recording's clock; see p365 calibrate time.")
    world_from_body = np.where(known[:, None, None], interpolate(trajectory, stamps), np.nan)
    return world_from_body @ _body_from_rig(track, world_from_body, near) if near else world_from_body


def in_world_of(model: Model, odometry: Floats) -> Model:
    ours, theirs = model.world_from_rig[model.posed], odometry[model.posed]
    stride = min(_STRIDE, len(ours) - 1)
    lengths = [
        np.linalg.norm((each[stride:] - each[:-stride])[:, :3, 3], axis=1).sum() for each in (theirs, ours)
    ]
    model = model.moved(np.eye(4), lengths[0] / lengths[1])
    marks = (
        poses.transform(each, _AXES).reshape(-1, 3) for each in (theirs, model.world_from_rig[model.posed])
    )
    return model.moved(poses.rigid_fit(*marks))


def _body_from_rig(track: Track, world_from_body: Floats, pairs: Sequence[Pair]) -> Floats:
    """The rotation under which both tell of the same turns and headings."""
    by_images = np.array([pair.second_from_first for pair in pairs])
    first, second = (
        world_from_body[list(ends)] for ends in zip(*((p.first, p.second) for p in pairs), strict=True)
    )
    motions = by_images, poses.invert(second) @ first
    hints = [
        np.vstack(
            [_TURN_WEIGHT * poses.vector_from_rotation(motion), directions(motion[:, :3, 3] + 1e-12)[0]]
        )
        for motion in motions
    ]
    rotation, misses = best_rotation(*hints)
    turn, veer = np.median(misses[: len(pairs)]) / _TURN_WEIGHT, np.median(misses[len(pairs) :])
    if turn > _MOST_TURN or veer > _MOST_VEER:
        cause = (
            f"it does not move as the images do: between keyframes it turns {math.degrees(turn):.1f} degrees "
            f"and heads {math.degrees(veer):.0f} degrees differently"
        )
        fix = "Check that it is world_from_body for this recording, and on its clock."
        raise InputError.at(track.source, cause, fix)
    return poses.compose(rotation if poses.angle(rotation) > _MOST_TURN else np.eye(3))
