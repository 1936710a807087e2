"""The target's centre as each camera sees it, against where the mocap and the calibration put it."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from p365_calib.mocap import session as timing
from p365_calib.mocap.initialisation import point_jacobian
from p365_calib.mocap.session import MocapSession, PairedSightings, warn_of_unpaired
from p365_calib.settings import MOCAP
from p365_calib.verification.centres import centre_rays
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats
from p365_core.runtime.errors import UnsolvableError
from p365_core.sync.clock import Clock

_STEEPEST = math.radians(75)  # beyond it the tape's thickness counts in full, and corners are poor
_MOST_ROUNDS = 8


@dataclass(frozen=True, eq=False)
class Measured:
    """For each of `pairs`: the centre's pixel as `seen` and as `projected`, and Eqs. 6 and 7."""

    session: MocapSession
    clock: Clock
    pairs: PairedSightings
    seen: Floats
    projected: Floats
    errors_px: Floats
    errors: Floats


def measure(session: MocapSession, camera_from_mount: Floats, offset: float | None = None) -> Measured:
    """`camera_from_mount` has one transform for each of the take's cameras."""
    session = _in_plain_view(session)

    def misfit(pairs: PairedSightings) -> float:
        return float(np.median(_compare(session, Clock(), pairs, camera_from_mount).errors_px))

    clock = timing.initial_clock(session, offset, misfit)
    pairs = session.pair(clock)
    for _ in range(_MOST_ROUNDS if timing.is_clock_free(session, offset) else 0):
        shift, drift = _clock_step(session, pairs, camera_from_mount, clock.drift)
        if not len(later := session.pair(clock.shifted(shift, drift))):
            break
        clock, pairs = clock.shifted(shift, drift), later
        if abs(shift) + abs(drift) * pairs.elapsed.max() < MOCAP.clock_tolerance_s:
            break
    warn_of_unpaired(len(session.sightings), len(pairs))
    return _compare(session, clock, pairs, camera_from_mount)


def _in_plain_view(session: MocapSession) -> MocapSession:
    """Without grazing views, and those of so little of a board that its centre would be extrapolated."""
    seen, layout = session.sightings, session.board.layout
    rays = centre_rays(seen, session.sequence.lenses, layout)
    facing = (rays * seen.camera_from_board[:, 0, :3, 2]).sum(1) > math.cos(_STEEPEST)
    plain = facing & (2 * seen.markers > layout.marker_count)
    if not plain.any():
        raise UnsolvableError("The target is seen only in part or edge-on. Film it whole, facing the camera.")
    return session[plain]


def _both(session: MocapSession, pairs: PairedSightings, camera_from_mount: Floats) -> tuple[Floats, Floats]:
    """The seen ray and the tracked point, in the camera's frame."""
    points = poses.transform(
        camera_from_mount[pairs.sightings.cameras], pairs.mount_from_body[:, None, :3, 3]
    )
    return centre_rays(pairs.sightings, session.sequence.lenses, session.board.layout), points[:, 0]


def _compare(
    session: MocapSession, clock: Clock, pairs: PairedSightings, camera_from_mount: Floats
) -> Measured:
    rays, points = _both(session, pairs, camera_from_mount)
    seen, projected, errors_px = np.empty((len(rays), 2)), np.empty((len(rays), 2)), np.empty(len(rays))
    ranges = np.linalg.norm(points, axis=1)
    errors = np.linalg.norm(rays * ranges[:, None] - points, axis=1)
    for camera, lens in enumerate(session.sequence.lenses):
        own = pairs.sightings.cameras == camera
        seen[own], projected[own] = lens.project(rays[own]), lens.project(points[own])
        offsets = seen[own] - projected[own]
        if lens.model == "equirect":
            offsets[:, 0] -= lens.known_size[0] * np.round(offsets[:, 0] / lens.known_size[0])
        sizes = np.linalg.norm(offsets, axis=1)
        # A point that the lens cannot image is a gross error, and must not drop out.
        errors_px[own] = np.where(np.isnan(sizes), lens.focal * errors[own] / ranges[own].clip(1e-9), sizes)
    return Measured(session, clock, pairs, seen, projected, errors_px, errors)


def _clock_step(
    session: MocapSession, pairs: PairedSightings, camera_from_mount: Floats, drift: float
) -> tuple[float, float]:
    """Each camera's pose is free here, so that a clock offset cannot stand in for a camera that has moved."""
    cameras, (rays, points) = pairs.sightings.cameras, _both(session, pairs, camera_from_mount)
    ranges = np.linalg.norm(points, axis=1, keepdims=True).clip(1e-9)
    across = (np.eye(3) - rays[:, :, None] * rays[:, None]) / ranges[..., None]
    velocities = (camera_from_mount[cameras] @ pairs.mount_from_body)[:, :3, :3] @ pairs.twists[:, 3:, None]
    columns = [
        point_jacobian(points),
        velocities,
        velocities * pairs.elapsed[:, None, None],
        points[..., None],
    ]
    rows = across @ np.concatenate(columns, -1)
    sizes = np.linalg.norm(rows[..., -1], axis=1)
    typical = max(float(np.median(sizes)), 1e-7)
    rows /= np.hypot(typical, sizes / 3)[:, None, None]
    priors = 1 / np.array([MOCAP.offset_sigma_s, MOCAP.drift_sigma])
    parts = [np.column_stack([np.diag(priors), priors * [0, drift]])]
    for camera in np.unique(cameras):
        by_pose, rest = np.hsplit(rows[cameras == camera].reshape(-1, 9), [6])
        parts.append(rest - by_pose @ np.linalg.lstsq(by_pose, rest, rcond=None)[0])
    system = np.vstack(parts)
    step = np.linalg.lstsq(system[:, :2], -system[:, 2], rcond=None)[0]
    return float(step[0]), float(step[1])
