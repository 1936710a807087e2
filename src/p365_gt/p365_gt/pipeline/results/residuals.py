"""Reprojection residuals point by point, and a board's outline in the image, for reports."""

from dataclasses import dataclass

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats, Ints, subsample_groups
from p365_core.sensors.lens import Lens
from p365_gt.mapping.solve import MapSolution
from p365_gt.observations.sightings import Sightings

_MAX_SIGHTINGS = 3000  # of one camera
# The weights of the four corners in each point of a closed outline, 12 to a side.
_OUTLINE_WEIGHTS = np.column_stack(
    [np.interp(np.linspace(0, 4, 49), range(4), row, period=4) for row in np.eye(4)]
)


@dataclass(frozen=True, eq=False)
class Residuals:
    """The reprojection errors of n points, in pixels.

    Attributes:
        pixels: (n, 2) where each was observed.
        offsets: (n, 2) observed minus predicted. For an edge, this is the part across the edge.
        sizes: (n,) their lengths, with a pooled edge's scatter included, as in the summary's figure.
    """

    pixels: Floats
    offsets: Floats
    sizes: Floats


def rms(values: Floats) -> float:
    """The root mean square."""
    return float(np.sqrt(np.mean(np.square(values))))


def solved_residuals(solved: MapSolution, camera: int, indices: Ints) -> Residuals:
    """The residuals of one camera's sightings `indices` in a solution, subsampled if they are many."""
    estimate, sightings = solved.estimate, solved.observed.sightings
    indices = indices[subsample_groups(sightings.cameras[indices], _MAX_SIGHTINGS)]
    camera_from_board = estimate.camera_from_nominal(sightings, indices)
    return residuals_at(sightings, indices, estimate.lenses[camera], camera_from_board)


def residuals_at(sightings: Sightings, indices: Ints, lens: Lens, camera_from_board: Floats) -> Residuals:
    """The residuals of one camera's k sightings `indices`, at the poses `camera_from_board` (k, 4, 4)."""
    counts = sightings.counts[indices]
    owners = np.repeat(np.arange(len(indices)), counts)
    rows = sightings.rows(indices)
    points = sightings.points[rows].astype(float)
    on_board = np.column_stack([points[:, :2], np.zeros(len(rows))])[:, None]
    offsets = points[:, 2:] - lens.project(poses.transform(camera_from_board[owners], on_board)[:, 0])
    if lens.model == "equirect":
        offsets[:, 0] -= lens.known_size[0] * np.round(offsets[:, 0] / lens.known_size[0])
    edges = sightings.aligned[indices][owners]
    normals = sightings.normals[rows[edges]]
    normals = normals / np.linalg.norm(normals, axis=1, keepdims=True)
    offsets[edges] = normals * (offsets[edges] * normals).sum(1, keepdims=True)
    sizes = np.hypot(np.linalg.norm(offsets, axis=1), sightings.scatter[indices][owners])
    valid = np.isfinite(sizes)
    return Residuals(points[valid, 2:], offsets[valid], sizes[valid])


def outline_in_image(lens: Lens, corners: Floats) -> list[Floats]:
    """Polylines (k, 2) of pixels along the outline through `corners` (4, 3), in the camera's frame.

    A polyline ends where the lens's field of view does. One that crosses a 360 image's seam goes on beyond
    the edge, and is repeated one image width away.
    """
    pixels = lens.project(_OUTLINE_WEIGHTS @ corners)
    valid = np.flatnonzero(np.isfinite(pixels[:, 0]))
    runs = [pixels]
    if len(valid) < len(pixels):
        pieces = np.split(valid, np.flatnonzero(np.diff(valid) > 1) + 1)
        runs = [pixels[piece] for piece in pieces if len(piece) > 1]
    if lens.model != "equirect":
        return runs
    width = lens.known_size[0]
    runs = [np.column_stack([np.unwrap(run[:, 0], period=width), run[:, 1]]) for run in runs]
    repeated = [np.add(run, (shift, 0)) for run in runs for shift in (-width, 0, width)]
    return [run for run in repeated if run[:, 0].max() > -0.5 and run[:, 0].min() < width - 0.5]
