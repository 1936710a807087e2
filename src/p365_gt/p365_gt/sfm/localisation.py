"""Poses for the frames between keyframes, from the tracks of the earlier one's points."""

from dataclasses import dataclass

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats, Ints
from p365_core.geometry.trajectory import Trajectory, interpolate
from p365_gt.sfm.features.keyframes import Keyframes, pixels_of, rays_of
from p365_gt.sfm.model import CORRELATED, Model, delays_of, rolled
from p365_gt.sfm.points import KNEE, RAYLEIGH_MEDIAN, directions

_STEPS = 8
_LEAST_POINTS = 12
_MOST_DRIFT, _MOST_SCATTER = 3.0, 1.5  # px of a view


@dataclass(frozen=True, eq=False)
class Fit:
    """`covariances` are of a twist, against the points. `misses` are angles, NaN for a point not seen."""

    world_from_rig: Floats
    covariances: Floats
    misses: Floats
    sigmas: Floats


@dataclass(frozen=True, eq=False)
class Located:
    """A row per frame; NaN without a pose. `reprojection` is the RMS over `points`, in the camera's pixels.

    `covariances` are of a twist against the neighbouring keyframes, and so 0 for a keyframe.
    """

    stamps: Ints
    world_from_rig: Floats
    covariances: Floats
    reprojection: Floats
    points: Ints

    @property
    def trajectory(self) -> Trajectory:
        posed = np.isfinite(self.world_from_rig[:, 0, 0])
        return Trajectory(self.stamps[posed], self.world_from_rig[posed])


def localise(model: Model, keyframes: Keyframes, rates: Floats | None = None) -> Located:
    """`rates` are every frame's twist per second, for a rolling shutter."""
    count = len(keyframes.stamps)
    located = Located(
        keyframes.stamps,
        np.full((count, 4, 4), np.nan),
        np.zeros((count, 6, 6)),
        np.full(count, np.nan),
        np.zeros(count, int),
    )
    located.world_from_rig[keyframes.frames] = model.world_from_rig
    seen = np.bincount(model.sights.keyframes, minlength=len(keyframes))
    squares = np.bincount(model.sights.keyframes, reprojection_errors(model) ** 2, len(keyframes))
    located.points[keyframes.frames] = seen
    located.reprojection[keyframes.frames] = np.sqrt(squares / np.where(seen > 0, seen, np.nan))
    for index in np.intersect1d(model.posed, np.flatnonzero(np.diff(keyframes.frames) > 1)):
        _fill(located, model, keyframes, index, np.zeros((count, 6)) if rates is None else rates)
    return located


def reprojection_errors(model: Model) -> Floats:
    """Of each sight, in the pixels of the camera's own image."""
    rig, sights = model.rig, model.sights
    offsets = pixels_of(rig, sights.cameras, model.offsets()[1]) - pixels_of(rig, sights.cameras, sights.rays)
    if rig.cameras[0].lens.model == "equirect":
        width = rig.cameras[0].lens.known_size[0]
        offsets[:, 0] -= width * np.round(offsets[:, 0] / width)
    return np.asarray(np.nan_to_num(np.linalg.norm(offsets, axis=1)))


def fit_poses(
    start: Floats, points: Floats, centres: Floats, rays: Floats, rolls: Floats | None = None
) -> Fit:
    """Robustly, for frames (f,) that see points (n, 3) along rays (f, n, 3), which are NaN where they do not.

    `rolls` (f, n, 6) are the twists of the rig until each ray's row is exposed.
    """
    world_from_rig, seen = start, np.isfinite(rays[..., 0])
    for _ in range(_STEPS):
        in_rig = _in_rig(world_from_rig, points, rolls)
        units, distances = directions(in_rig - centres)
        errors = units - rays
        misses = np.linalg.norm(errors, axis=2)
        sigmas = np.maximum(np.nanmedian(misses, axis=1) / RAYLEIGH_MEDIAN, 1e-6)
        roots = np.where(seen, np.hypot(sigmas[:, None], misses / KNEE) ** -1, 0)[..., None]
        by_offset = (np.eye(3) - units[..., None] * units[..., None, :]) * (roots / distances)[..., None]
        rows = np.concatenate([by_offset @ poses.skew(in_rig), -by_offset], 3).reshape(len(rays), -1, 6)
        covariances = np.linalg.inv(rows.swapaxes(1, 2) @ rows + 1e-6 * np.eye(6))
        descent = -rows.swapaxes(1, 2) @ (roots * np.nan_to_num(errors)).reshape(len(rays), -1, 1)
        world_from_rig = world_from_rig @ poses.exp((covariances @ descent)[..., 0])
    return Fit(world_from_rig, CORRELATED * covariances, misses, sigmas)


def _in_rig(world_from_rig: Floats, points: Floats, rolls: Floats | None) -> Floats:
    in_rig = poses.transform(poses.invert(world_from_rig), points)
    return in_rig if rolls is None or not rolls.any() else rolled(in_rig, rolls)


def _fill(located: Located, model: Model, keyframes: Keyframes, index: int, rates: Floats) -> None:
    """A track slides as its patch changes shape. Both keyframes show by how much, and that is taken off."""
    rig, after, focal = model.rig, keyframes[index + 1], keyframes.panorama.lens.focal
    numbers = model.sights.points_of(index, after.followed)
    rows, points = after.followed[numbers >= 0], model.points[numbers[numbers >= 0]]
    cameras, frames = (
        keyframes[index].features.cameras[rows],
        np.arange(keyframes.frames[index], keyframes.frames[index + 1] + 1),
    )
    first = pixels_of(rig, cameras, keyframes.rays(index)[rows])
    pixels = np.concatenate([first[None], after.pixels[:, numbers >= 0]])
    rays, centres = rays_of(rig, cameras, pixels), model.centres[cameras]
    rolls = rates[frames, None] * delays_of(rig, cameras, pixels)[..., None]

    ends, stamps = model.world_from_rig[index : index + 2], keyframes.stamps[frames]
    slid = rays[[0, -1]] - directions(_in_rig(ends, points, rolls[[0, -1]]) - centres)[0]
    drift = np.linalg.norm(slid[1] - slid[0], axis=1)
    shares = _progress(pixels)[:, None, None]
    rays = rays - slid[0] - shares * np.nan_to_num(slid[1] - slid[0])
    checked = drift < _MOST_DRIFT / focal
    rays[:, ~checked if checked.sum() >= 4 * _LEAST_POINTS else drift >= _MOST_DRIFT / focal] = np.nan

    inner = 1 + np.flatnonzero(np.isfinite(rays[1:-1, :, 0]).sum(1) >= _LEAST_POINTS)
    if not len(inner):
        return
    known = np.isfinite(ends[:, 0, 0])
    start = interpolate(Trajectory(stamps[[0, -1]][known], ends[known]), stamps[inner])
    fit = fit_poses(start, points, centres, rays[inner], rolls[inner])
    good = fit.sigmas < _MOST_SCATTER / focal
    inliers, frames = (fit.misses < 2 * KNEE * fit.sigmas[:, None])[good], frames[inner[good]]
    located.world_from_rig[frames], located.covariances[frames] = (
        fit.world_from_rig[good],
        fit.covariances[good],
    )
    located.points[frames] = inliers.sum(1)
    squares = np.where(inliers, fit.misses[good] ** 2, 0).sum(1)
    located.reprojection[frames] = np.sqrt(squares / inliers.sum(1)) * rig.cameras[0].lens.focal


def _progress(pixels: Floats) -> Floats:
    """From 0 to 1, by how far the tracks have gone: a rig may stand still for most of the time."""
    gone = np.linalg.norm(pixels - pixels[0], axis=2)
    both = np.isfinite(gone + gone[-1])
    return np.asarray(
        np.where(both, gone, 0).sum(1) / np.maximum(np.where(both, gone[-1], 0).sum(1), 1e-9)
    ).clip(0, 1)
