"""The first guess of `plan_from_cloud`, from one known pose."""

import logging
import math
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from p365_core import poses
from p365_core.arrays import Floats
from p365_core.formats.text import plain, shown
from p365_core.formats.trajectories import Track, read_trajectory
from p365_core.formats.trajectories.track import rotations_from_quaternions
from p365_core.interpolation import interpolate, reachable, unbroken
from p365_core.runtime.errors import InputError
from p365_core.stamps import format_seconds, parse_seconds

_log = logging.getLogger(__name__)

_MAX_TILT = math.radians(3)  # below this, the cloud's gravity is believed and not the anchor's
_FORMS = "Give X,Y,YAW_DEG, or STAMP,X,Y,Z,QX,QY,QZ,QW, or a trajectory file whose first pose is the anchor."


@dataclass(frozen=True, eq=False)
class Start:
    """A rigid `plan_from_cloud`, and the place on the plan where it is most nearly right."""

    plan_from_cloud: Floats
    pivot: Floats


def start_from(anchor: str | None, track: Track | None) -> Start:
    if anchor is None:
        return Start(np.eye(4), np.zeros(3))
    cells = re.split(r"[,;\s]+", plain(anchor).strip())
    if not (numbers := _numbers(cells)):
        return _from_pose(*_first_pose(anchor), track)
    if len(numbers) == 3:
        position = np.array([*numbers[:2], 0.0])
        return Start(poses.compose(_about_z(math.radians(numbers[2])), position), position)
    if len(numbers) != 8:
        raise InputError.at("--anchor", f"it has {len(numbers)} numbers", _FORMS)
    rotations, wrong = rotations_from_quaternions(np.array([numbers[4:]]))
    if wrong.any() or np.isnan(rotations).any():
        raise InputError.at("--anchor", "its last four numbers are not a quaternion of length 1", _FORMS)
    try:
        stamp = parse_seconds(cells[0])
    except ValueError as error:
        raise InputError.at("--anchor", str(error), _FORMS) from None
    return _from_pose(stamp, poses.compose(rotations[0], numbers[1:4]), track)


def yaw_of(rotation: Floats) -> float:
    """Of the turn about z that is nearest to a rotation."""
    return math.atan2(rotation[1, 0] - rotation[0, 1], rotation[0, 0] + rotation[1, 1])


def _numbers(cells: list[str]) -> list[float]:
    try:
        numbers = [float(cell) for cell in cells]
    except ValueError:
        return []
    return numbers if all(map(math.isfinite, numbers)) else []


def _first_pose(anchor: str) -> tuple[int, Floats]:
    try:
        exists = Path(anchor).is_file()
    except OSError:
        exists = False
    if not exists:
        raise InputError.at("--anchor", f"{shown(anchor)} is neither numbers nor a file", _FORMS)
    track = read_trajectory(anchor)
    if not len(track.trajectory) or not track.has_orientation:
        raise InputError.at(anchor, "it has no pose with an orientation", _FORMS)
    if len(track.trajectory) > 1:
        _log.warning(f"{anchor}: only the earliest of its {len(track.trajectory)} poses is the anchor.")
    return int(track.trajectory.stamps[0]), track.trajectory.world_from_body[0]


def _from_pose(stamp: int, plan_from_rig: Floats, track: Track | None) -> Start:
    cloud_from_rig = _pose_at(stamp, track)
    rotation = plan_from_rig[:3, :3] @ cloud_from_rig[:3, :3].T
    tilt = math.acos(np.clip(rotation[2, 2], -1, 1))
    if tilt < _MAX_TILT:
        rotation = _about_z(yaw_of(rotation))
    else:
        _log.warning(
            f"By the anchor, the cloud's z is {math.degrees(tilt):.0f} deg from up, so the anchor levels it. "
            "If z is up already, give the anchor for the same camera as the trajectory."
        )
    position = plan_from_rig[:3, 3]
    return Start(poses.compose(rotation, position - rotation @ cloud_from_rig[:3, 3]), position)


def _pose_at(stamp: int, track: Track | None) -> Floats:
    if track is None or not track.has_orientation:
        fix = "Give --trajectory, or the cloud's own place on the plan as X,Y,YAW_DEG."
        raise InputError.at("--anchor", "a pose needs a trajectory with orientations to compare with", fix)
    stamps, wanted = track.trajectory.stamps, np.array([stamp])
    rounded = np.abs(stamps - stamp).min() <= 10**6
    if not rounded and not reachable(stamps, unbroken(stamps, track.lost), wanted)[0]:
        first, last = format_seconds(stamps[0]), format_seconds(stamps[-1])
        cause = f"the trajectory, from {first} to {last} s, has no pose at {format_seconds(stamp)} s"
        raise InputError.at("--anchor", cause, "Give the pose of a posed frame, on the trajectory's clock.")
    return np.asarray(interpolate(track.trajectory, wanted)[0])


def _about_z(yaw: float) -> Floats:
    return poses.rotation_from_vector([0, 0, yaw])
