"""The vignette, from a matt plane that carries boards: U(level) = gain x vignette(pixel) x light(point)."""

import logging
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from p365_calib.footage import SolvedSequence, evenly
from p365_calib.photometric.smooth import differences, fit_apart_from_points, spline_rows
from p365_calib.results import CoverageGrid
from p365_capture.recordings.stream import Frame
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats, Image
from p365_core.runtime.errors import UnsolvableError
from p365_core.sensors.lens import Lens

log = logging.getLogger(__name__)

_POINTS_ALONG, _MOST_FRAMES = 48, 120
_SPANS = 10  # along the image's longer side
_REACH = 2.0  # boards' widths beyond the boards
_LEAST_FACING = 0.35  # cosine: paper shines at a grazing angle
_DARKEST, _BRIGHTEST, _ROUGH = 12, 250, 16  # levels
_BEND = 0.003  # the usual third difference of the spline's terms
_GOOD_SIGMA, _MOST_SIGMA, _MOST_ERROR = 0.02, 0.05, 6.0
_FILM = "Pan, tilt and roll the camera so that the wall round the board crosses every part of the image."


@dataclass(frozen=True, eq=False)
class Vignette:
    """`image` is the share of the light that each pixel gets, at most 1. `sigmas` are relative, in cells."""

    image: Floats
    sigmas: Floats
    coverage: float
    frames: int
    rms: float


def fit_vignette(frames: Iterable[Frame], track: SolvedSequence, response: Floats) -> Vignette:
    """In logarithms, as a spline over the image. Each frame has a gain, so the exposure may change."""
    lens = track.sequence.lenses[0]
    size, samples = lens.known_size, _sample(frames, track)
    samples = samples[np.bincount(samples[:, 1].astype(int))[samples[:, 1].astype(int)] > 1]
    if len(samples) < 1000:
        raise UnsolvableError(
            "Too little of the plane round the boards is seen twice, and neither black nor burnt out. "
            "Put a board on a plain, matt wall, and expose for the wall."
        )
    images, frame = np.unique(samples[:, 0], return_inverse=True)
    point, pixels, levels = samples[:, 1].astype(int), samples[:, 2:4], samples[:, 4]
    light = np.interp(levels, np.arange(len(response)), response)
    weights = light / np.interp(levels, np.arange(len(response)), np.gradient(response))
    gains = sparse.csr_matrix((np.ones(len(frame)), (np.arange(len(frame)), frame)))
    design = sparse.hstack([_basis(pixels, size), gains]).tocsr()
    terms, covariance, errors = fit_apart_from_points(
        design, np.log(light), point, weights, _penalty(size, len(images))
    )
    count = design.shape[1] - len(images)
    sigmas, covered = _spread(covariance[:count, :count], pixels, lens)
    found = Vignette(
        _image(terms[:count], size, pixels),
        sigmas,
        float(covered[np.isfinite(sigmas)].mean()),
        len(images),
        1.48 * float(np.median(np.abs(errors))),
    )
    _check(found, float(np.nanmedian(sigmas[covered > 0])))
    return found


def _sample(frames: Iterable[Frame], track: SolvedSequence) -> Floats:
    """Rows of frame, point, u, v and level."""
    lens, (points, normal) = track.sequence.lenses[0], _plane_points(track)
    chosen = evenly(np.arange(len(track.frames)), _MOST_FRAMES)
    trajectory, found = track.trajectory, [np.empty((0, 5))]
    world_from_camera = dict(
        zip(trajectory.stamps[chosen].tolist(), trajectory.world_from_body[chosen], strict=True)
    )
    for number, frame in enumerate(frames):
        if (pose := world_from_camera.get(frame.stamp)) is not None:
            sights, pixels = points - pose[:3, 3], lens.project(poses.transform(poses.invert(pose), points))
            facing = np.abs(sights @ normal) > _LEAST_FACING * np.linalg.norm(sights, axis=1)
            which = np.flatnonzero(facing & lens.in_image(pixels))
            levels = _levels(frame.images[0], pixels[which])
            rows = np.column_stack([np.full(len(which), number), which, pixels[which], levels])
            found.append(rows[np.isfinite(levels)])
    return np.concatenate(found)


def _plane_points(track: SolvedSequence) -> tuple[Floats, Floats]:
    """A grid on the plane of the board that is seen most, clear of every pattern; and its normal."""
    estimate, boards = track.solved.estimate, track.solved.problem.boards
    places, world_from_plane = np.flatnonzero(estimate.place_counts), estimate.world_from_place
    world_from_plane = world_from_plane[estimate.place_counts.argmax()]
    plane_from_places = poses.invert(world_from_plane) @ estimate.world_from_place[places]
    outlines = np.array([boards[board].layout.outline for board in estimate.place_boards[places]])
    corners, width = poses.transform(plane_from_places, outlines), float(outlines.max())
    if np.abs(corners[..., 2]).max() > 0.05 * np.ptp(corners.reshape(-1, 3), axis=0).max():
        raise UnsolvableError("The boards do not lie in one plane. Film one wall, or the floor.")
    ends = corners.min((0, 1))[:2] - _REACH * width, corners.max((0, 1))[:2] + _REACH * width
    grid = np.stack(np.meshgrid(*np.linspace(*ends, _POINTS_ALONG).T, [0.0]), -1).reshape(-1, 3)
    on_boards = poses.transform(poses.invert(plane_from_places), grid)[..., :2] / outlines[:, 2:3, :2]
    return poses.transform(
        world_from_plane, grid[(np.abs(on_boards - 0.5).max(2) > 0.6).all(0)]
    ), world_from_plane[:3, 2]


def _levels(image: Image, pixels: Floats) -> Floats:
    """The mean of 5x5 pixels; NaN where they are clipped or hold an edge."""
    offsets = np.mgrid[-2:3, -2:3].reshape(2, -1).T
    around = (np.rint(pixels).astype(int)[:, None] + offsets).clip(0, np.subtract(image.shape[::-1], 1))
    patches = image[around[..., 1], around[..., 0]].astype(float)
    means = patches.mean(1)
    clear = (means > _DARKEST) & (patches.max(1, initial=0) < _BRIGHTEST) & (patches.std(1) < _ROUGH / 2)
    return np.where(clear, means, np.nan)


def _spans(size: tuple[int, int]) -> list[int]:
    return [max(round(_SPANS * side / max(size)), 2) for side in size]


def _basis(pixels: Floats, size: tuple[int, int]) -> Any:
    """The terms run along a row of the image first."""
    across, down = (spline_rows((pixels[:, k] + 0.5) / size[k], _spans(size)[k]) for k in (0, 1))
    count = len(pixels)
    values = down.data.reshape(count, 4, 1) * across.data.reshape(count, 1, 4)
    columns = down.indices.reshape(count, 4, 1) * across.shape[1] + across.indices.reshape(count, 1, 4)
    shape = count, across.shape[1] * down.shape[1]
    return sparse.csr_matrix((values.ravel(), columns.ravel(), 16 * np.arange(count + 1)), shape)


def _penalty(size: tuple[int, int], frames: int) -> Floats:
    """Third differences cost nothing for the usual quadratic fall-off. The ridge only fixes the constants."""
    across, down = (spans + 3 for spans in _spans(size))
    bends = np.vstack([np.kron(differences(down, k), differences(across, 3 - k)) for k in range(4)]) / _BEND
    return np.vstack([np.pad(bends, ((0, 0), (0, frames))), 0.1 * np.eye(across * down + frames)])


def _image(terms: Floats, size: tuple[int, int], seen: Floats) -> Floats:
    """The brightest part that was seen is 1, and a guess beyond the seen parts is no brighter."""
    across, down = (spline_rows((np.arange(s) + 0.5) / s, n) for s, n in zip(size, _spans(size), strict=True))
    logarithms = down @ terms.reshape(down.shape[1], -1) @ across.T
    return np.asarray(np.exp(np.minimum(logarithms - (_basis(seen, size) @ terms).max(), 0)))


def _spread(covariance: Floats, seen: Floats, lens: Lens) -> tuple[Floats, Floats]:
    """For cells of the image: the standard deviation against the seen cells' mean, and 1 if it was seen."""
    size = lens.known_size
    grid = CoverageGrid.of(lens, seen, None)
    rows = _basis(grid.centres.reshape(-1, 2), size).toarray()
    rows -= rows[grid.counts.ravel() > 0].mean(0)
    sigmas = np.sqrt(np.einsum("ni,ij,nj->n", rows, covariance, rows).clip(0)).reshape(grid.counts.shape)
    return np.where(grid.lit, sigmas, np.nan), 1.0 * (grid.counts > 0)


def _check(found: Vignette, sigma: float) -> None:
    if found.rms > _MOST_ERROR:
        raise UnsolvableError(
            f"The plane's brightness changes from frame to frame (by {found.rms:.1f} levels). It must be "
            "flat and matt for two boards' widths round the boards, in steady light, and clear of shadows."
        )
    if not sigma < _MOST_SIGMA:
        raise UnsolvableError(f"These views leave the vignette uncertain by {sigma:.0%}. {_FILM}")
    if (unsure := float((found.sigmas > _GOOD_SIGMA).mean())) > 0.05 or found.coverage < 0.8:
        log.warning(
            f"The plane covered {found.coverage:.0%} of the image, and in {unsure:.0%} the vignette is "
            f"uncertain by over {_GOOD_SIGMA:.0%}. {_FILM}"
        )
