"""Reprojection residuals point by point, and a board's outline in the image, for reports."""

import numpy as np

from p365_core.geometry.arrays import Floats, Ints, subsample_groups
from p365_core.sensors.lens import Lens
from p365_gt.mapping.model.residuals import Residuals, residuals_at
from p365_gt.mapping.solve import MapSolution

_MAX_SIGHTINGS = 3000  # of one camera
# The weights of the four corners in each point of a closed outline, 12 to a side.
_OUTLINE_WEIGHTS = np.column_stack(
    [np.interp(np.linspace(0, 4, 49), range(4), row, period=4) for row in np.eye(4)]
)


def rms(values: Floats) -> float:
    """The root mean square."""
    return float(np.sqrt(np.mean(np.square(values))))


def solved_residuals(solved: MapSolution, camera: int, indices: Ints) -> Residuals:
    """The residuals of one camera's sightings `indices` in a solution, subsampled if they are many."""
    estimate, sightings = solved.estimate, solved.observed.sightings
    indices = indices[subsample_groups(sightings.cameras[indices], _MAX_SIGHTINGS)]
    camera_from_board = estimate.camera_from_nominal(sightings, indices)
    return residuals_at(sightings, indices, estimate.lenses[camera], camera_from_board)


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
