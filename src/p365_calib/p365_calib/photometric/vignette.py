"""The vignette V, from a matt plane that carries boards: U(level) = gain(frame) * V(pixel) * radiance(point).

The boards give the camera's pose in each frame, and so the pixel at which each point of the plane appears.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import cv2
import numpy as np
from scipy import sparse

from p365_calib.footage import SolvedSequence
from p365_calib.photometric.fitting import (
    SETTINGS,
    Sparse,
    difference_matrix,
    fit_spline,
    indicator_matrix,
    spline_basis,
)
from p365_calib.results import CoverageGrid
from p365_capture.recordings.stream import Frame
from p365_core.geometry import poses
from p365_core.geometry.arrays import Bools, Floats, Image, subsample
from p365_core.optim.least_squares import robust_sigma
from p365_core.runtime.errors import UnsolvableError
from p365_core.runtime.warnings import warn
from p365_core.sensors.lens import Lens

_COVERAGE_ADVICE = (
    "Pan, tilt and roll the camera so that the wall round the board crosses every part of the image."
)


@dataclass(frozen=True, eq=False)
class Vignette:
    """`image` (height, width) is the fraction of the light that reaches each pixel, at most 1.

    `sigmas` are its relative standard deviations on a coarse grid, NaN outside the lens's image. `coverage`
    is the fraction of that grid which was sampled, and `rms` the robust residual in grey levels.
    """

    image: Floats
    sigmas: Floats
    coverage: float
    frames: int
    rms: float


def fit_vignette(frames: Iterable[Frame], wall: SolvedSequence, response: Floats) -> Vignette:
    """Fit log V as a bicubic spline, given the inverse `response` (256,). Raises UnsolvableError.

    Each frame has a gain of its own, so the exposure may change.
    """
    lens, samples = wall.sequence.lenses[0], _sample(frames, wall)
    size, points = lens.known_size, samples[:, 1].astype(int)
    repeated = np.bincount(points)[points] > 1
    if repeated.sum() < SETTINGS.min_samples:
        raise UnsolvableError(
            "Too little of the plane round the boards is seen twice, and neither black nor burnt out. "
            "Put a board on a plain, matt wall, and expose for the wall."
        )
    points, pixels, levels = points[repeated], samples[repeated, 2:4], samples[repeated, 4]
    gains = indicator_matrix(np.unique(samples[repeated, 0], return_inverse=True)[1])
    irradiance, slopes = (
        np.interp(levels, np.arange(len(response)), y) for y in (response, np.gradient(response))
    )
    spline = _basis(pixels, size)
    count, frame_count = spline.shape[1], gains.shape[1]
    design, prior = sparse.hstack([spline, gains]).tocsr(), _prior(size, frame_count)
    fit, covariance = fit_spline(design, np.log(irradiance), points, irradiance / slopes, prior)

    sigmas, covered = _cell_sigmas(covariance[:count, :count], pixels, lens)
    image, coverage = (
        _render(fit.coefficients[:count], size, pixels),
        float(covered[np.isfinite(sigmas)].mean()),
    )
    vignette = Vignette(image, sigmas, coverage, frame_count, robust_sigma(fit.residuals))
    _check(vignette, float(np.nanmedian(sigmas[covered])))
    return vignette


def write_vignette(path: Path, vignette: Floats) -> None:
    """Write TUM monoVO's vignette.png: 16 bits, and never zero, since its readers divide by it."""
    levels = np.rint(65535 * vignette).clip(1, 65535).astype(np.uint16)
    path.write_bytes(cv2.imencode(".png", levels)[1].tobytes())


def _sample(frames: Iterable[Frame], wall: SolvedSequence) -> Floats:
    """The plane's brightness in a subsample of the frames, as rows (n, 5) of frame, point, u, v and level."""
    lens, (points, normal) = wall.sequence.lenses[0], _plane_points(wall)
    trajectory, samples = wall.trajectory, [np.empty((0, 5))]
    chosen = subsample(len(trajectory), SETTINGS.vignette_frames)
    pose_at = dict(zip(trajectory.stamps[chosen].tolist(), trajectory.world_from_body[chosen], strict=True))
    for number, frame in enumerate(frames):
        if (world_from_camera := pose_at.get(frame.stamp)) is None:
            continue
        rays = points - world_from_camera[:3, 3]
        pixels = lens.project(poses.transform(poses.invert(world_from_camera), points))
        facing = np.abs(rays @ normal) > SETTINGS.min_view_cosine * np.linalg.norm(rays, axis=1)
        visible = np.flatnonzero(facing & lens.in_image(pixels))
        levels = _patch_levels(frame.images[0], pixels[visible])
        rows = np.column_stack([np.full(len(visible), number), visible, pixels[visible], levels])
        samples.append(rows[np.isfinite(levels)])
    return np.concatenate(samples)


def _plane_points(wall: SolvedSequence) -> tuple[Floats, Floats]:
    """Points (n, 3) on the wall and its normal (3,), in the world's frame.

    The points are a grid on the plane of the board that has the most sightings, clear of all patterns.
    """
    estimate, boards = wall.solved.estimate, wall.solved.observed.boards
    sighted = np.flatnonzero(estimate.instance_counts)
    world_from_plane = estimate.world_from_board[estimate.instance_counts.argmax()]
    plane_from_boards = poses.invert(world_from_plane) @ estimate.world_from_board[sighted]
    outlines = np.array([boards[board].layout.outline for board in estimate.instance_boards[sighted]])
    corners = poses.transform(plane_from_boards, outlines).reshape(-1, 3)
    if np.abs(corners[:, 2]).max() > SETTINGS.max_out_of_plane * np.ptp(corners, axis=0).max():
        raise UnsolvableError("The boards do not lie in one plane. Film one wall, or the floor.")
    margin = SETTINGS.plane_margin_boards * float(outlines.max())
    xs, ys = np.linspace(
        corners[:, :2].min(0) - margin, corners[:, :2].max(0) + margin, SETTINGS.vignette_grid
    ).T
    grid = np.stack(np.meshgrid(xs, ys, [0.0]), -1).reshape(-1, 3)
    on_boards = poses.transform(poses.invert(plane_from_boards), grid)[..., :2] / outlines[:, 2:3, :2]
    clear = (np.abs(on_boards - 0.5).max(2) > 0.5 + SETTINGS.pattern_margin).all(0)
    return poses.transform(world_from_plane, grid[clear]), world_from_plane[:3, 2]


def _patch_levels(image: Image, pixels: Floats) -> Floats:
    """The mean level (n,) of 5x5 patches round `pixels` (n, 2). NaN where clipped or on an edge."""
    offsets = np.mgrid[-2:3, -2:3].reshape(2, -1).T
    around = (np.rint(pixels).astype(int)[:, None] + offsets).clip(0, np.subtract(image.shape[::-1], 1))
    patches = image[around[..., 1], around[..., 0]].astype(float)
    means, (darkest, brightest) = patches.mean(1), SETTINGS.usable_levels
    unclipped = (means > darkest) & (patches.max(1, initial=0) < brightest)
    return np.where(unclipped & (patches.std(1) < SETTINGS.edge_sigma_levels), means, np.nan)


def _intervals(size: tuple[int, int]) -> list[int]:
    """The spline's intervals along the image's width and height."""
    return [max(round(SETTINGS.vignette_intervals * side / max(size)), 2) for side in size]


def _basis(pixels: Floats, size: tuple[int, int]) -> Sparse:
    """The tensor-product basis (n, p) at pixels (n, 2), with its coefficients in row-major order."""
    along_u, along_v = (spline_basis((pixels[:, k] + 0.5) / size[k], _intervals(size)[k]) for k in (0, 1))
    count, stride = along_u.shape
    values = along_v.data.reshape(count, 4, 1) * along_u.data.reshape(count, 1, 4)
    columns = along_v.indices.reshape(count, 4, 1) * stride + along_u.indices.reshape(count, 1, 4)
    shape = count, stride * along_v.shape[1]
    return sparse.csr_matrix((values.ravel(), columns.ravel(), 16 * np.arange(count + 1)), shape)


def _prior(size: tuple[int, int], frames: int) -> Floats:
    """A penalty on third differences, which a quadratic fall-off lacks, and a weak ridge to fix the gauge."""
    cols, rows = (intervals + 3 for intervals in _intervals(size))
    third = np.vstack([np.kron(difference_matrix(rows, k), difference_matrix(cols, 3 - k)) for k in range(4)])
    smoothness = np.pad(third / SETTINGS.vignette_smoothness, ((0, 0), (0, frames)))
    return np.vstack([smoothness, 0.1 * np.eye(cols * rows + frames)])


def _render(coefficients: Floats, size: tuple[int, int], sampled: Floats) -> Floats:
    """V at every pixel, scaled to 1 at the brightest of the `sampled` pixels, and clipped to 1 elsewhere."""
    along_u, along_v = (
        spline_basis((np.arange(side) + 0.5) / side, intervals)
        for side, intervals in zip(size, _intervals(size), strict=True)
    )
    logarithms = along_v @ coefficients.reshape(along_v.shape[1], -1) @ along_u.T
    return np.asarray(np.exp(np.minimum(logarithms - (_basis(sampled, size) @ coefficients).max(), 0)))


def _cell_sigmas(covariance: Floats, sampled: Floats, lens: Lens) -> tuple[Floats, Bools]:
    """On a grid: the sigma of log V against the sampled cells' mean, and which cells were sampled."""
    grid = CoverageGrid.of(lens, sampled, None)
    jacobian = _basis(grid.centres.reshape(-1, 2), lens.known_size).toarray()
    jacobian -= jacobian[grid.counts.ravel() > 0].mean(0)
    variances = np.einsum("ni,ij,nj->n", jacobian, covariance, jacobian).reshape(grid.counts.shape)
    return np.where(grid.lit, np.sqrt(variances.clip(0)), np.nan), grid.counts > 0


def _check(vignette: Vignette, sigma: float) -> None:
    """Refuse a vignette that fits badly or is uncertain, and warn of one that is so in parts."""
    if vignette.rms > SETTINGS.max_vignette_error_levels:
        raise UnsolvableError(
            f"The plane's brightness changes from frame to frame (by {vignette.rms:.1f} levels). It must be "
            "flat and matt for two boards' widths round the boards, in steady light, and clear of shadows."
        )
    if not sigma < SETTINGS.max_vignette_sigma:
        raise UnsolvableError(f"These views leave the vignette uncertain by {sigma:.0%}. {_COVERAGE_ADVICE}")
    uncertain = float((vignette.sigmas > SETTINGS.warn_vignette_sigma).mean())
    if uncertain > SETTINGS.warn_uncertain_area or vignette.coverage < SETTINGS.warn_coverage:
        warn(
            "vignette_coverage",
            f"The plane covered {vignette.coverage:.0%} of the image, and in {uncertain:.0%} the vignette is "
            f"uncertain by over {SETTINGS.warn_vignette_sigma:.0%}. {_COVERAGE_ADVICE}",
        )
