"""The target's centre as each camera images it, compared with where the mocap and the calibration put it.

The centre comes from a homography alone. No pose is estimated, so the check shares none of the
calibration's errors. Equation numbers are those of Liu et al.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from p365_calib.mocap import SETTINGS as MOCAP_SETTINGS
from p365_calib.mocap.initialisation import point_jacobian
from p365_calib.mocap.session import (
    MocapSession,
    PairedSightings,
    initial_clock,
    is_clock_free,
    warn_of_unpaired,
)
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats, Ints
from p365_core.optim.least_squares import Linearisation, gauss_newton
from p365_core.runtime.errors import UnsolvableError
from p365_core.sensors.lens import Lens
from p365_core.sync.clock import Clock
from p365_core.targets.board import Layout
from p365_gt.observations.sightings import Sightings

_CHUNK = 500  # sightings whose homographies are solved at once


@dataclass(frozen=True)
class VerificationSettings:
    """The thresholds of `p365 verify`, apart from `--max-error`."""

    max_view_angle_rad: float = math.radians(
        75
    )  # beyond it the tape's thickness counts, and corners are poor
    min_marker_fraction: float = 0.5  # with no more of its markers, a board's centre would be extrapolated
    clock_loss_medians: float = 3.0  # the scale of the Cauchy loss in the clock's fit, in median residuals
    min_sightings: int = 10  # a camera with fewer is not checked, and so fails
    min_spread_deg: float = 3.0  # RMS between the rays to the target; less checks one part of the image only
    outlier_rms_medians: float = 3.0  # an RMS error beyond this many medians comes from a few frames


SETTINGS = VerificationSettings()


@dataclass(frozen=True, eq=False)
class TargetErrors:
    """The target's centre in each of `pairs`: the pixels (n, 2) as `detected` and `projected` by the mocap.

    `errors_px` (n,) is the distance between them (Eq. 6). `errors_m` (n,) is the distance across the line
    of sight, in metres (Eq. 7).
    """

    session: MocapSession
    clock: Clock
    pairs: PairedSightings
    detected: Floats
    projected: Floats
    errors_px: Floats
    errors_m: Floats


def measure(session: MocapSession, camera_from_mount: Floats, offset: float | None = None) -> TargetErrors:
    """The errors of `camera_from_mount` (cameras, 4, 4). Without an `offset`, the clock is fitted."""
    session = _well_viewed(session)

    def median_error(pairs: PairedSightings) -> float:
        return float(np.median(_compare(session, Clock(), pairs, camera_from_mount).errors_px))

    clock = initial_clock(session, offset, median_error)
    if is_clock_free(session, offset):
        clock = _refine_clock(session, clock, camera_from_mount)
    pairs = session.pair(clock)
    warn_of_unpaired(len(session.sightings), len(pairs))
    return _compare(session, clock, pairs, camera_from_mount)


def centre_rays(sightings: Sightings, lenses: Sequence[Lens], layout: Layout) -> Floats:
    """The unit rays (n, 3) to the centre of the board, each in its camera's frame."""
    rays = np.empty((len(sightings), 3))
    for camera, lens in enumerate(lenses):
        own = np.flatnonzero(sightings.cameras == camera)
        for start in range(0, len(own), _CHUNK):
            indices = own[start : start + _CHUNK]
            rays[indices] = _homography_centres(sightings, indices, lens, np.array(layout.size) / 2)
    return rays


def _homography_centres(sightings: Sightings, indices: Ints, lens: Lens, half_size: Floats) -> Floats:
    """The centres' unit rays (m, 3), by the direct linear transform (DLT).

    The homography takes the board, scaled to run from -1 to 1, to rays, so it also holds beyond 90 degrees.
    Each observation puts its ray in planes through the camera: two for a corner, and one for an edge.
    """
    rows, counts = sightings.rows(indices), sightings.counts[indices]
    starts, points = np.cumsum(counts) - counts, sightings.points[rows].astype(float)
    rays = lens.unproject(points[:, 2:])
    planes, is_edge = np.nan_to_num(lens.point_jacobian(rays)), np.repeat(sightings.aligned[indices], counts)
    if is_edge.any():
        planes[is_edge, 0] = np.einsum("nk,nkj->nj", sightings.normals[rows[is_edge]], planes[is_edge])
        planes[is_edge, 1] = 0
    on_board = np.column_stack([points[:, :2] / half_size - 1, np.ones(len(rows))])
    equations = (planes[..., None] * on_board[:, None, None]).reshape(-1, 2, 9)
    normal_matrices = np.add.reduceat(equations.swapaxes(1, 2) @ equations, starts)
    centres = np.linalg.eigh(normal_matrices)[1][..., 0].reshape(-1, 3, 3)[..., 2]
    signs = np.sign((centres * np.add.reduceat(np.nan_to_num(rays), starts)).sum(1))
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.asarray(centres * (signs / np.linalg.norm(centres, axis=1))[:, None])


def _well_viewed(session: MocapSession) -> MocapSession:
    """The session without grazing views, and without those of only a small part of the board."""
    sightings, layout = session.sightings, session.board.layout
    rays = centre_rays(sightings, session.sequence.lenses, layout)
    facing = (rays * sightings.camera_from_board[:, 0, :3, 2]).sum(1) > math.cos(SETTINGS.max_view_angle_rad)
    usable = facing & (sightings.markers > SETTINGS.min_marker_fraction * layout.marker_count)
    if not usable.any():
        raise UnsolvableError("The target is seen only in part or edge-on. Film it whole, facing the camera.")
    return session[usable]


def _rays_and_points(
    session: MocapSession, pairs: PairedSightings, camera_from_mount: Floats
) -> tuple[Floats, Floats]:
    """The centre's detected ray (n, 3) and its position by the mocap (n, 3), in each camera's frame."""
    in_mount = pairs.mount_from_body[:, None, :3, 3]
    points = poses.transform(camera_from_mount[pairs.sightings.cameras], in_mount)[:, 0]
    return centre_rays(pairs.sightings, session.sequence.lenses, session.board.layout), points


def _compare(
    session: MocapSession, clock: Clock, pairs: PairedSightings, camera_from_mount: Floats
) -> TargetErrors:
    rays, points = _rays_and_points(session, pairs, camera_from_mount)
    detected, projected, errors_px = np.empty((len(rays), 2)), np.empty((len(rays), 2)), np.empty(len(rays))
    ranges = np.linalg.norm(points, axis=1)
    errors_m = np.linalg.norm(rays * ranges[:, None] - points, axis=1)
    for camera, lens in enumerate(session.sequence.lenses):
        own = pairs.sightings.cameras == camera
        detected[own], projected[own] = lens.project(rays[own]), lens.project(points[own])
        residuals = detected[own] - projected[own]
        if lens.model == "equirect":
            residuals[:, 0] -= lens.known_size[0] * np.round(residuals[:, 0] / lens.known_size[0])
        distances = np.linalg.norm(residuals, axis=1)
        # A point that the lens cannot image is a gross error, and must not drop out.
        from_angle = lens.focal * errors_m[own] / ranges[own].clip(1e-9)
        errors_px[own] = np.where(np.isnan(distances), from_angle, distances)
    return TargetErrors(session, clock, pairs, detected, projected, errors_px, errors_m)


def _refine_clock(session: MocapSession, start: Clock, camera_from_mount: Floats) -> Clock:
    """Fit offset and drift to the angles between the rays and the tracked points, by Gauss-Newton.

    Each camera's pose is free and is eliminated, so that the clock cannot hide a camera that has moved.
    """

    def linearise(clock: Clock) -> Linearisation:
        pairs = session.pair(clock)
        rows = _whitened_rows(session, pairs, camera_from_mount)
        prior = 1 / np.array([MOCAP_SETTINGS.offset_sigma_s, MOCAP_SETTINGS.drift_sigma])
        reduced = [np.column_stack([np.diag(prior), prior * [0, clock.drift]])]
        for camera in np.unique(pairs.sightings.cameras):
            jacobian_pose, rest = np.hsplit(rows[pairs.sightings.cameras == camera].reshape(-1, 9), [6])
            reduced.append(rest - jacobian_pose @ np.linalg.lstsq(jacobian_pose, rest, rcond=None)[0])
        system = np.vstack(reduced)
        return Linearisation(system[:, 2], system[:, :2])

    def update(clock: Clock, step: Floats) -> Clock:
        shifted = clock.shifted(*step)
        return shifted if len(session.pair(shifted)) else clock

    duration = max(float(session.pair(start).elapsed.max()), 1.0)
    tolerance = MOCAP_SETTINGS.clock_tolerance_s / np.array([1.0, duration])
    return gauss_newton(start, linearise, update, max_iterations=8, tolerance=tolerance).state


def _whitened_rows(session: MocapSession, pairs: PairedSightings, camera_from_mount: Floats) -> Floats:
    """Rows (n, 3, 9): the Jacobian by the camera's twist, the offset and the drift, and then the residual.

    The residual is the tracked point's angle from the detected ray. Each row carries its Cauchy weight.
    """
    rays, points = _rays_and_points(session, pairs, camera_from_mount)
    ranges = np.linalg.norm(points, axis=1, keepdims=True).clip(1e-9)
    across_ray = (np.eye(3) - rays[:, :, None] * rays[:, None]) / ranges[..., None]
    camera_from_body = camera_from_mount[pairs.sightings.cameras] @ pairs.mount_from_body
    velocities = camera_from_body[:, :3, :3] @ pairs.twists[:, 3:, None]
    columns = [
        point_jacobian(points),
        velocities,
        velocities * pairs.elapsed[:, None, None],
        points[..., None],
    ]
    rows = across_ray @ np.concatenate(columns, -1)
    angles = np.linalg.norm(rows[..., -1], axis=1)
    sigma = max(float(np.median(angles)), 1e-7)
    return np.asarray(rows / np.hypot(sigma, angles / SETTINGS.clock_loss_medians)[:, None, None])
