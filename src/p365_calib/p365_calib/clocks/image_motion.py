"""A camera's rotation from KLT tracks between consecutive frames, with no boards.

A fit of rotation alone would take a walker's sway for rotation. So the direction of travel is estimated
too, and each track need only stay in its epipolar plane.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import cv2
import numpy as np

from p365_calib.clocks.settings import SETTINGS
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats, Image, Ints
from p365_core.geometry.stamps import SECOND
from p365_core.geometry.trajectory import gap_free_steps
from p365_core.optim.least_squares import Linearisation, cauchy, gauss_newton
from p365_core.sensors.lens import Lens
from p365_core.sync.attitude import Attitude

# The candidates for an unknown lens, with focal lengths as fractions of the image's longer side.
_FOCAL_LENGTHS = {"pinhole": (0.7, 0.5, 0.38, 1.1), "kannala_brandt": (0.48, 0.3)}


@dataclass(frozen=True, eq=False)
class CornerTracks:
    """For each step between `stamps`, the corners' pixels (n, 2, 2) before and after, in images of `size`."""

    stamps: Ints
    pixels: list[Floats]
    size: tuple[int, int]


def track_corners(images: Iterable[tuple[int, Image]]) -> CornerTracks:
    """Detect corners in each stamped grey image, and track them into the next."""
    stamps, pixels, previous, size = [], [], None, (1, 1)
    for stamp, image in images:
        scale = min(np.sqrt(SETTINGS.max_pixels / image.size), 1.0)
        size = round(image.shape[1] * scale), round(image.shape[0] * scale)
        small = cv2.resize(image, size, interpolation=cv2.INTER_AREA)
        if previous is not None:
            pixels.append(_track_pair(previous, small))
        stamps.append(stamp)
        previous = small
    return CornerTracks(np.array(stamps, np.int64), pixels, size)


def camera_attitude(tracks: CornerTracks, lens: Lens, readout: float = 0.0) -> Attitude:
    """The camera's orientation, accumulated from frame to frame.

    With a rolling shutter's `readout` in seconds, the stamps move to the time of the corners' typical row.
    """
    lens = lens.resized(tracks.size)
    steps = np.array([_pair_rotation(pixels, lens)[0] for pixels in tracks.pixels]).reshape(-1, 3)
    joined = np.isfinite(steps[:, 0]) & gap_free_steps(tracks.stamps)
    rows = [pixels[:, :, 1].mean() for pixels in tracks.pixels if len(pixels)] or [0.0]
    delay = round(readout * (float(np.median(rows)) / tracks.size[1] - 0.5) * SECOND)
    return Attitude(tracks.stamps + delay, poses.accumulate_rotations(np.nan_to_num(steps)), joined)


def guess_lens(tracks: CornerTracks) -> Lens:
    """The undistorted lens that best explains the faster motions. It is good for timing, not for angles."""
    (width, height), longer = tracks.size, max(tracks.size)
    lenses = [
        Lens(model, (focal * longer, focal * longer, (width - 1) / 2, (height - 1) / 2), tracks.size)
        for model, focals in _FOCAL_LENGTHS.items()
        for focal in focals
    ]
    if abs(width - 2 * height) <= 2:
        lenses.append(Lens("equirect", (), tracks.size))
    usable = [pixels for pixels in tracks.pixels if len(pixels) >= SETTINGS.min_corners]
    usable.sort(key=lambda pixels: -float(np.median(np.abs(pixels[:, 1] - pixels[:, 0]))))
    fastest = usable[: len(usable) // 2 + 1 : len(usable) // (2 * SETTINGS.lens_guess_pairs) + 1]
    return min(lenses, key=lambda lens: sum(np.log(_pair_rotation(each, lens)[1] + 1e-3) for each in fastest))


def _track_pair(before: Image, after: Image) -> Floats:
    """The pixels (n, 2, 2) of the corners that pass a forward-backward check."""
    spacing = np.sqrt(before.size / SETTINGS.max_corners) / 2.5
    corners = cv2.goodFeaturesToTrack(before, SETTINGS.max_corners, 0.003, spacing, blockSize=5)
    if corners is None:
        return np.empty((0, 2, 2))
    window = (SETTINGS.klt_window_px,) * 2
    tracked, found, _ = cv2.calcOpticalFlowPyrLK(before, after, corners, None, winSize=window, maxLevel=4)
    back, returned, _ = cv2.calcOpticalFlowPyrLK(after, before, tracked, None, winSize=window, maxLevel=4)
    round_trip = np.abs(back - corners).reshape(-1, 2).max(1)
    valid = (found & returned).ravel().astype(bool) & (round_trip < SETTINGS.max_round_trip_px)
    return np.asarray(np.stack([corners.reshape(-1, 2), tracked.reshape(-1, 2)], 1)[valid])


def _pair_rotation(pixels: Floats, lens: Lens) -> tuple[Floats, float]:
    """The rotation vector (3,) between two frames, or NaN for too few tracks, and the residual in pixels."""
    rays = lens.unproject(pixels)
    rays = rays[np.isfinite(rays).all((1, 2))]
    if len(rays) < SETTINGS.min_corners:
        return np.full(3, np.nan), np.inf
    rotation, residual = relative_rotation(rays[:, 0], rays[:, 1], SETTINGS.track_sigma_px / lens.focal)
    stretches = np.linalg.svd(lens.point_jacobian(rays[::8, 0]), compute_uv=False)
    pixels_per_radian = float(np.nanmedian(np.sqrt(stretches.prod(1))))
    return poses.vector_from_rotation(rotation), residual * pixels_per_radian


@dataclass(frozen=True, eq=False)
class EpipolarGeometry:
    """The rotation `before_from_after` (3, 3), and the unit direction of `travel` (3,) in the first view.

    A step (5,) is a rotation vector that acts on the left, then a move of `travel` in its tangent plane.
    """

    before_from_after: Floats
    travel: Floats

    def linearise(self, before: Floats, after: Floats) -> tuple[Floats, Floats]:
        """The Sampson errors (n,) of matched unit rays (n, 3), in radians, and their Jacobian (n, 5)."""
        rays = after @ self.before_from_after.T
        normals, errors, scales = _sampson_errors(before, rays, self.travel)
        along = (before @ self.travel)[:, None] * before + (rays @ self.travel)[:, None] * rays
        jacobian_travel = (
            np.cross(before, rays) / scales[:, None] + along * (errors / (2 * scales**2))[:, None]
        )
        return errors, np.hstack([np.cross(rays, normals), jacobian_travel @ self._tangents])

    def updated(self, step: Floats) -> EpipolarGeometry:
        """This geometry moved by a step (5,)."""
        rotation = poses.rotation_from_vector(step[:3]) @ self.before_from_after
        travel = self.travel + self._tangents @ step[3:]
        return EpipolarGeometry(rotation, travel / np.linalg.norm(travel))

    @cached_property
    def _tangents(self) -> Floats:
        return np.asarray(np.linalg.svd(self.travel[None])[2][1:].T)


def relative_rotation(before: Floats, after: Floats, sigma: float) -> tuple[Floats, float]:
    """`before_from_after` (3, 3) of matched unit rays (n, 3), and the median Sampson error in radians.

    `sigma` is the noise of a match, in radians. The camera may have moved between the views, or not.
    """

    def linearise(geometry: EpipolarGeometry) -> Linearisation:
        errors, jacobian = geometry.linearise(before, after)
        weights = cauchy(errors, max(3 * float(np.median(np.abs(errors))), sigma / 10))
        # The damping matters only for a camera that stands still, whose direction of travel is arbitrary.
        return Linearisation(errors, jacobian, weights, damping=10 * sigma**2)

    start, tolerance = _search_travel(before, after, sigma), np.r_[np.full(3, sigma / 300), np.inf, np.inf]
    minimum = gauss_newton(start, linearise, EpipolarGeometry.updated, max_iterations=8, tolerance=tolerance)
    return minimum.state.before_from_after, float(np.median(np.abs(minimum.system.residuals)))


def _sampson_errors(before: Floats, after: Floats, travel: Floats) -> tuple[Floats, Floats, Floats]:
    """For directions of travel (..., 3) and rays (n, 3) in the same axes: the Sampson errors (..., n).

    Returns the scaled normals (..., n, 3) of the epipolar planes, the errors, and the normalising scales.
    """
    scales = np.sqrt(1.001 - ((travel @ before.T) ** 2 + (travel @ after.T) ** 2) / 2)
    normals = np.cross(travel[..., None, :], before) / scales[..., None]
    return normals, (normals * after).sum(-1), scales


def _search_travel(before: Floats, after: Floats, sigma: float) -> EpipolarGeometry:
    """The best of many directions of travel. Given one, the errors are linear in a small rotation."""
    rotation = poses.nearest_rotation(before.T @ after)
    stride = len(before) // SETTINGS.travel_search_tracks + 1
    before, after = before[::stride], after[::stride] @ rotation.T
    travels = _hemisphere(SETTINGS.travel_directions)
    normals, initial, scales = _sampson_errors(before, after, travels)
    jacobians, errors = np.cross(after, normals), initial
    for _ in range(4):  # reweighted least squares, for all directions at once
        loss_scales = (2 * np.median(np.abs(errors), axis=1, keepdims=True)).clip(sigma)
        weighted = jacobians.swapaxes(1, 2) * cauchy(errors, loss_scales)[:, None]
        steps = -np.linalg.solve(weighted @ jacobians + 1e-9 * np.eye(3), weighted @ initial[:, :, None])
        errors = initial + (jacobians @ steps)[:, :, 0]
    # A planar scene allows a second solution, which puts part of the scene behind the camera.
    flows = after + np.cross(steps[:, None, :, 0], after) - before
    parallax = np.einsum("knj,kj->kn", flows, travels) / scales
    behind = (parallax * np.sign(np.median(parallax, axis=1, keepdims=True))).clip(None, 0)
    best = np.log1p((errors**2 + behind**2) / sigma**2).sum(1).argmin()
    return EpipolarGeometry(poses.rotation_from_vector(steps[best, :, 0]) @ rotation, travels[best])


def _hemisphere(count: int) -> Floats:
    """Unit vectors (count, 3) on a Fibonacci spiral. The epipolar error ignores the sign of the travel."""
    heights, azimuths = (np.arange(count) + 0.5) / count, np.arange(count) * np.pi * (3 - np.sqrt(5))
    radii = np.sqrt(1 - heights**2)
    return np.column_stack([radii * np.cos(azimuths), radii * np.sin(azimuths), heights])
