"""The rail test: how far a trajectory strays from a straight line (PennCOSYVIO, section VII-B)."""

import logging
from typing import Any

import numpy as np

from p365_core.formats.trajectories import Track
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats, Ints
from p365_core.geometry.stamps import SECOND
from p365_core.runtime.errors import InputError, UnsolvableError

log = logging.getLogger(__name__)

_LEAST_POSES = 3
_LEAST_LENGTH = 0.01  # m
_STRAIGHT = 0.1  # a rail's widest deviation over its length
_STEEP = np.cos(np.radians(10))


def rail_test(track: Track, start: float | None = None, stop: float | None = None) -> dict[str, Any]:
    """Over the poses from `start` to `stop`, in seconds after the first. The world's z is taken as up."""
    chosen = _chosen(track, start, stop)
    world_from_body = track.trajectory.world_from_body[chosen]
    centred = world_from_body[:, :3, 3] - world_from_body[:, :3, 3].mean(0)
    axes = _rail_axes(centred)
    along, lateral, vertical = axes @ centred.T
    length, distances = float(np.ptp(along)), np.hypot(lateral, vertical)
    if length < _LEAST_LENGTH:
        raise UnsolvableError(
            "The camera does not move here. Choose the run on the rail with --start and --stop."
        )
    if distances.max() > _STRAIGHT * length:
        log.warning("This path is far from straight. Choose the run on the rail with --start and --stop.")
    return {
        "format": 1,
        "poses": len(chosen),
        "length": length,
        "direction": axes[0].tolist(),
        "lateral_peak_to_peak": float(np.ptp(lateral)),
        "vertical_peak_to_peak": None if track.planar else float(np.ptp(vertical)),
        "deviation_rms": float(np.sqrt(np.mean(distances**2))),
        "deviation_max": float(distances.max()),
        "rotation_rms_deg": _wobble(world_from_body) if track.has_orientation else None,
    }


def _chosen(track: Track, start: float | None, stop: float | None) -> Ints:
    stamps = track.trajectory.stamps
    if len(stamps) < _LEAST_POSES:
        raise UnsolvableError(
            f"{track.source} has fewer than {_LEAST_POSES} poses. Film the whole run on the rail."
        )
    seconds = (stamps - stamps[0]) / SECOND
    chosen = np.flatnonzero((seconds >= (start or 0)) & (seconds <= (np.inf if stop is None else stop)))
    if len(chosen) < _LEAST_POSES:
        cause = f"fewer than {_LEAST_POSES} poses lie between --start and --stop"
        raise InputError.at(
            track.source, cause, f"Give seconds after its first pose, from 0 to {seconds[-1]:.3f}."
        )
    return chosen


def _rail_axes(centred: Floats) -> Floats:
    """Rows: along the best line, level to its left, and up from it. Beside an upright rail, y and then x."""
    along = np.linalg.eigh(centred.T @ centred)[1][:, -1]
    travel = centred @ along - centred[0] @ along
    along = along * (1 if travel[np.abs(travel).argmax()] >= 0 else -1)
    lateral = np.cross([1.0, 0, 0] if abs(along[2]) > _STEEP else [0, 0, 1.0], along)
    lateral /= np.linalg.norm(lateral)
    return np.array([along, lateral, np.cross(along, lateral)])


def _wobble(world_from_body: Floats) -> float:
    rotations = world_from_body[:, :3, :3]
    angles = poses.angle(poses.nearest_rotation(rotations.sum(0)).T @ rotations)
    return float(np.degrees(np.sqrt(np.mean(angles**2))))
