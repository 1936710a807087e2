"""The rail test: how far a trajectory strays from a straight line (PennCOSYVIO, section VII-B)."""

from typing import Any

import numpy as np

from p365_core.formats.trajectories import Track
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats, Ints
from p365_core.geometry.stamps import SECOND
from p365_core.runtime.errors import InputError, UnsolvableError
from p365_core.runtime.warnings import warn
from p365_gt.site.settings import RAIL

_MIN_POSES = 3
_CHOOSE = "Choose the run on the rail with --start and --stop."


def rail_test(track: Track, start: float | None = None, stop: float | None = None) -> dict[str, Any]:
    """Fit a line to the positions, and return what `p365 survey rail --json` prints.

    `start` and `stop` are seconds after the first pose. The world's z is taken as up.
    """
    indices = _poses_between(track, start, stop)
    world_from_body = track.trajectory.world_from_body[indices]
    centred = world_from_body[:, :3, 3] - world_from_body[:, :3, 3].mean(0)
    axes = _rail_axes(centred)
    along, lateral, vertical = axes @ centred.T
    length, distances = float(np.ptp(along)), np.hypot(lateral, vertical)
    if length < RAIL.min_length_m:
        raise UnsolvableError(f"The camera does not move here. {_CHOOSE}")
    if distances.max() > RAIL.max_deviation_share * length:
        warn("rail_not_straight", f"This path is far from straight. {_CHOOSE}")
    return {
        "format": 1,
        "poses": len(indices),
        "length": length,
        "direction": axes[0].tolist(),
        "lateral_peak_to_peak": float(np.ptp(lateral)),
        "vertical_peak_to_peak": None if track.planar else float(np.ptp(vertical)),
        "deviation_rms": float(np.sqrt(np.mean(distances**2))),
        "deviation_max": float(distances.max()),
        "rotation_rms_deg": _rotation_rms_deg(world_from_body) if track.has_orientation else None,
    }


def _poses_between(track: Track, start: float | None, stop: float | None) -> Ints:
    stamps = track.trajectory.stamps
    if len(stamps) < _MIN_POSES:
        raise UnsolvableError(
            f"{track.source} has fewer than {_MIN_POSES} poses. Film the whole run on the rail."
        )
    seconds = (stamps - stamps[0]) / SECOND
    indices = np.flatnonzero((seconds >= (start or 0)) & (seconds <= (np.inf if stop is None else stop)))
    if len(indices) < _MIN_POSES:
        cause = f"fewer than {_MIN_POSES} poses lie between --start and --stop"
        raise InputError.at(
            track.source, cause, f"Give seconds after its first pose, from 0 to {seconds[-1]:.3f}."
        )
    return indices


def _rail_axes(centred: Floats) -> Floats:
    """`rail_from_world` (3, 3) for centred positions (n, 3): along their principal axis, left, and up.

    The first axis points the way travelled. For an upright rail the other two are near the world's y and x.
    """
    along = np.linalg.eigh(centred.T @ centred)[1][:, -1]
    travel = centred @ along - centred[0] @ along
    along = along * (1 if travel[np.abs(travel).argmax()] >= 0 else -1)
    is_upright = abs(along[2]) > np.cos(np.radians(RAIL.upright_deg))
    lateral = np.cross([1.0, 0, 0] if is_upright else [0, 0, 1.0], along)
    lateral /= np.linalg.norm(lateral)
    return np.array([along, lateral, np.cross(along, lateral)])


def _rotation_rms_deg(world_from_body: Floats) -> float:
    """The RMS angle of poses (n, 4, 4) from their mean rotation."""
    rotations = world_from_body[:, :3, :3]
    angles = poses.angle(poses.nearest_rotation(rotations.sum(0)).T @ rotations)
    return float(np.degrees(np.sqrt(np.mean(angles**2))))
