"""Poses for the frames between keyframes, by robust PnP on KLT tracks of the earlier keyframe's points."""

from dataclasses import dataclass

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats, Ints
from p365_core.geometry.trajectory import Trajectory, interpolate
from p365_core.optim.least_squares import NormalEquations, gauss_newton
from p365_gt.estimator.factors.points import moved_by_small_twist
from p365_gt.sfm.features.keyframes import Keyframes, tracked_rows
from p365_gt.sfm.features.panorama import normalised, project_rays, unproject_pixels
from p365_gt.sfm.model import RAYLEIGH_MEDIAN, SparseModel, row_delays
from p365_gt.sfm.settings import SETTINGS

_PNP_ITERATIONS = 8


@dataclass(frozen=True, eq=False)
class LocalisedFrames:
    """A row for each frame of the recording, NaN where it has no pose."""

    stamps: Ints
    world_from_rig: Floats  # (f, 4, 4)
    covariances: Floats  # (f, 6, 6): of a twist relative to the keyframes around it, so zero for a keyframe
    reprojection: Floats  # RMS, in the camera's own pixels
    points: Ints  # how many observations that is taken over

    @property
    def trajectory(self) -> Trajectory:
        """The frames that have a pose."""
        posed = np.isfinite(self.world_from_rig[:, 0, 0])
        return Trajectory(self.stamps[posed], self.world_from_rig[posed])


@dataclass(frozen=True, eq=False)
class RayPnpResult:
    """The poses of f frames, from n points."""

    world_from_rig: Floats  # (f, 4, 4)
    covariances: Floats  # (f, 6, 6): of a twist in the rig's frame, with the points taken as exact
    residuals: Floats  # (f, n): angles in radians, NaN where a point is not observed
    sigmas: Floats  # (f,): the noise per axis, from the median residual


def localise(model: SparseModel, keyframes: Keyframes, twists: Floats | None = None) -> LocalisedFrames:
    """Pose every frame. `twists` (f, 6) are the rig's velocities in its own frame, for a rolling shutter."""
    count = len(keyframes.stamps)
    result = LocalisedFrames(
        keyframes.stamps,
        world_from_rig=np.full((count, 4, 4), np.nan),
        covariances=np.zeros((count, 6, 6)),
        reprojection=np.full(count, np.nan),
        points=np.zeros(count, int),
    )
    counts = np.bincount(model.observations.keyframes, minlength=len(keyframes))
    squares = np.bincount(model.observations.keyframes, model.reprojection_errors() ** 2, len(keyframes))
    result.world_from_rig[keyframes.frames] = model.world_from_rig
    result.points[keyframes.frames] = counts
    result.reprojection[keyframes.frames] = np.sqrt(squares / np.where(counts > 0, counts, np.nan))
    twists = np.zeros((count, 6)) if twists is None else twists
    for index in np.intersect1d(model.posed, np.flatnonzero(np.diff(keyframes.frames) > 1)):
        _localise_after(result, model, keyframes, index, twists)
    return result


def solve_ray_pnp(
    start: Floats, points: Floats, centres: Floats, rays: Floats, row_twists: Floats | None = None
) -> RayPnpResult:
    """Refine `world_from_rig` (f, 4, 4) of a generalised camera, by Gauss-Newton with a Cauchy loss.

    World points (n, 3) are observed along unit rays (f, n, 3), NaN where they are not, from lens centres
    (n, 3). Rays and centres are in the rig's frame. `row_twists` (f, n, 6) are the rig's motion between the
    frame's stamp and the exposure of each ray.
    """

    def errors(world_from_rig: Floats) -> tuple[Floats, Floats, Floats]:
        """The points in the rig (f, n, 3), the angular residuals (f, n), and their sigmas (f,)."""
        in_rig = _in_rig(world_from_rig, points, row_twists)
        angles = np.linalg.norm(normalised(in_rig - centres) - rays, axis=2)
        return in_rig, angles, np.maximum(np.nanmedian(angles, axis=1) / RAYLEIGH_MEDIAN, 1e-6)

    def linearise(world_from_rig: Floats) -> NormalEquations:
        in_rig, angles, sigmas = errors(world_from_rig)
        robust_sigmas = np.hypot(sigmas[:, None], angles / SETTINGS.feature_loss_sigmas)
        sqrt_weights = np.nan_to_num(1 / robust_sigmas)[..., None]
        ranges = np.linalg.norm(in_rig - centres, axis=2, keepdims=True)
        predicted = (in_rig - centres) / ranges
        projectors = np.eye(3) - predicted[..., None] * predicted[..., None, :]
        by_point = projectors * (sqrt_weights / ranges)[..., None]
        jacobian = np.concatenate([by_point @ poses.skew(in_rig), -by_point], 3).reshape(len(rays), -1, 6)
        residuals = (sqrt_weights * np.nan_to_num(predicted - rays)).reshape(len(rays), -1, 1)
        transposed = jacobian.swapaxes(1, 2)
        return NormalEquations(transposed @ jacobian + 1e-6 * np.eye(6), transposed @ residuals)

    fit = gauss_newton(
        start, linearise, lambda pose, step: pose @ poses.exp(step[..., 0]), max_iterations=_PNP_ITERATIONS
    )
    covariances = SETTINGS.correlation_factor * fit.system.covariance()
    return RayPnpResult(fit.state, covariances, *errors(fit.state)[1:])


def _in_rig(world_from_rig: Floats, points: Floats, row_twists: Floats | None) -> Floats:
    in_rig = poses.transform(poses.invert(world_from_rig), points)
    return in_rig if row_twists is None or not row_twists.any() else moved_by_small_twist(in_rig, row_twists)


def _localise_after(
    result: LocalisedFrames, model: SparseModel, keyframes: Keyframes, index: int, twists: Floats
) -> None:
    """Fill in the frames between keyframe `index` and the next."""
    rig, features, view_focal = model.rig, keyframes[index].features, keyframes.panorama.lens.focal
    frames = np.arange(keyframes.frames[index], keyframes.frames[index + 1] + 1)  # with both keyframes
    rows = tracked_rows(features)
    indices = model.observations.points_of(index, rows)
    mapped = indices >= 0
    points, cameras = model.points[indices[mapped]], features.cameras[rows[mapped]]
    first_pixels = project_rays(rig, cameras, keyframes.rays(index)[rows[mapped]])
    pixels = np.concatenate([first_pixels[None], keyframes[index + 1].track_pixels[:, mapped]])
    centres, row_twists = (
        model.centres[cameras],
        twists[frames, None] * row_delays(rig, cameras, pixels)[..., None],
    )

    world_from_ends = model.world_from_rig[index : index + 2]
    predicted = normalised(_in_rig(world_from_ends, points, row_twists[[0, -1]]) - centres)
    rays = _without_drift(unproject_pixels(rig, cameras, pixels), predicted, pixels, view_focal)
    inner = 1 + np.flatnonzero(np.isfinite(rays[1:-1, :, 0]).sum(1) >= SETTINGS.min_frame_points)
    if not len(inner):
        return
    stamps, posed = keyframes.stamps[frames], np.isfinite(world_from_ends[:, 0, 0])
    start = interpolate(Trajectory(stamps[[0, -1]][posed], world_from_ends[posed]), stamps[inner])
    fit = solve_ray_pnp(start, points, centres, rays[inner], row_twists[inner])

    good = fit.sigmas < SETTINGS.max_frame_sigma_px / view_focal
    frames, residuals = frames[inner[good]], fit.residuals[good]
    inliers = residuals < 2 * SETTINGS.feature_loss_sigmas * fit.sigmas[good, None]
    mean_squares = np.where(inliers, residuals**2, 0).sum(1) / inliers.sum(1)
    result.world_from_rig[frames] = fit.world_from_rig[good]
    result.covariances[frames] = fit.covariances[good]
    result.points[frames] = inliers.sum(1)
    result.reprojection[frames] = np.sqrt(mean_squares) * rig.cameras[0].lens.focal


def _without_drift(rays: Floats, predicted: Floats, pixels: Floats, view_focal: float) -> Floats:
    """Correct tracked rays (f, n, 3) for their drift, and set the tracks that drift too far to NaN.

    A KLT track drifts as its patch changes shape. The model's `predicted` rays (2, n, 3) at the two
    keyframes measure that. It is subtracted in proportion to the way that the `pixels` (f, n, 2) have
    travelled, and not to time, because a rig may stand still for most of the interval.
    """
    start_errors, end_errors = rays[[0, -1]] - predicted
    travelled = np.linalg.norm(pixels - pixels[0], axis=2)
    alive = np.isfinite(travelled + travelled[-1])
    fractions = np.where(alive, travelled, 0).sum(1) / np.where(alive, travelled[-1], 0).sum(1).clip(1e-9)
    drifts = end_errors - start_errors
    rays = rays - start_errors - fractions.clip(0, 1)[:, None, None] * np.nan_to_num(drifts)

    drifts_px = view_focal * np.linalg.norm(drifts, axis=1)  # NaN for a track that was lost on the way
    verified = drifts_px < SETTINGS.max_track_drift_px
    enough = verified.sum() >= SETTINGS.min_verified_tracks
    rays[:, ~verified if enough else drifts_px >= SETTINGS.max_track_drift_px] = np.nan
    return np.asarray(rays)
