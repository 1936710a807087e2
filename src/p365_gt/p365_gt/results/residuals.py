"""Where in the image the observations miss their predictions.

MERGED: A board's outline as a lens bends it.
"""

from dataclasses import dataclass

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats, Ints, subsample_groups
from p365_core.sensors.lens import Lens
from p365_gt.mapping.solve import MapSolution
from p365_gt.observations.sightings import Sightings

_MOST_SIGHTINGS = 3000  # a camera


@dataclass(frozen=True, eq=False)
class Residuals:
    """Observed pixels (n, 2), observed minus predicted (n, 2; across the edge, for one),
    and the size of the error.

    A pooled edge's size includes the scatter of its single edges, as the summary's figure does.
    """

    pixels: Floats
    offsets: Floats
    sizes: Floats


def residuals(solved: MapSolution, camera: int, which: Ints | None = None) -> Residuals:
    """For one camera: of the sightings `which`, or of an even sample of those in use."""
    estimate, seen = solved.estimate, solved.observed.sightings
    which = estimate.used if which is None else which
    which = which[seen.cameras[which] == camera]
    which = which[subsample_groups(seen.cameras[which], _MOST_SIGHTINGS)]
    return residuals_at(seen, which, estimate.lenses[camera], estimate.camera_from_nominal(seen, which))


def residuals_at(seen: Sightings, which: Ints, lens: Lens, camera_from_board: Floats) -> Residuals:
    """Of one camera's sightings `which`, each at its given pose."""
    counts = seen.counts[which]
    owners = np.repeat(np.arange(len(which)), counts)
    rows = seen.rows(which)
    points = seen.points[rows].astype(float)
    on_board = np.column_stack([points[:, :2], np.zeros(len(rows))])[:, None]
    offsets = points[:, 2:] - lens.project(poses.transform(camera_from_board[owners], on_board)[:, 0])
    if lens.model == "equirect":
        offsets[:, 0] -= lens.known_size[0] * np.round(offsets[:, 0] / lens.known_size[0])
    edges = seen.aligned[which][owners]
    normals = seen.normals[rows[edges]] / np.linalg.norm(seen.normals[rows[edges]], axis=1, keepdims=True)
    offsets[edges] = normals * (offsets[edges] * normals).sum(1, keepdims=True)
    sizes = np.hypot(np.linalg.norm(offsets, axis=1), seen.scatter[which][owners])
    known = np.isfinite(sizes)
    return Residuals(points[known, 2:], offsets[known], sizes[known])


# The weights of the four corners in each point of a closed outline, 12 to a side.
_RIM = np.column_stack([np.interp(np.linspace(0, 4, 49), range(4), row, period=4) for row in np.eye(4)])


def outline_in_image(lens: Lens, corners: Floats) -> list[Floats]:
    """Runs of pixels along the outline through `corners` (4, 3), which are in the camera's frame.

    A run ends where the lens does. One that crosses a 360 image's seam goes on beyond the edge,
    and is repeated a full turn away.
    """
    pixels = lens.project(_RIM @ corners)
    known = np.flatnonzero(np.isfinite(pixels[:, 0]))
    runs = [pixels]
    if len(known) < len(pixels):
        runs = [
            pixels[run] for run in np.split(known, np.flatnonzero(np.diff(known) > 1) + 1) if len(run) > 1
        ]
    if lens.model != "equirect":
        return runs
    width = lens.known_size[0]
    runs = [np.column_stack([np.unwrap(run[:, 0], period=width), run[:, 1]]) for run in runs]
    turned = [np.add(run, (shift, 0)) for run in runs for shift in (-width, 0, width)]
    return [run for run in turned if run[:, 0].max() > -0.5 and run[:, 0].min() < width - 0.5]
