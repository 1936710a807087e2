"""Where a target's centre is in the image, by a homography alone: no pose is estimated."""

from collections.abc import Sequence

import numpy as np

from p365_core.geometry.arrays import Floats, Ints
from p365_core.sensors.lens import Lens
from p365_core.targets.board import Layout
from p365_gt.observations.sightings import Sightings

_CHUNK = 500  # sightings


def centre_rays(seen: Sightings, lenses: Sequence[Lens], layout: Layout) -> Floats:
    """Unit rays (n, 3), each in its camera's frame."""
    rays = np.empty((len(seen), 3))
    for camera, lens in enumerate(lenses):
        own = np.flatnonzero(seen.cameras == camera)
        for start in range(0, len(own), _CHUNK):
            which = own[start : start + _CHUNK]
            rays[which] = _by_homography(seen, which, lens, np.array(layout.size) / 2)
    return rays


def _by_homography(seen: Sightings, which: Ints, lens: Lens, half: Floats) -> Floats:
    """The homography takes the square from -1 to 1 to rays, so it holds beyond 90 degrees too.

    Each observation puts its ray in a plane through the camera: two for a corner, and one for an edge.
    """
    rows, counts = seen.rows(which), seen.counts[which]
    starts, points = np.cumsum(counts) - counts, seen.points[rows].astype(float)
    rays = lens.unproject(points[:, 2:])
    planes, edges = np.nan_to_num(lens.point_jacobian(rays)), np.repeat(seen.aligned[which], counts)
    if edges.any():
        planes[edges] = np.einsum("nk,nkj->nj", seen.normals[rows[edges]], planes[edges])[:, None] * [
            [1],
            [0],
        ]
    square = np.column_stack([points[:, :2] / half - 1, np.ones(len(rows))])
    equations = (planes[..., None] * square[:, None, None]).reshape(-1, 2, 9)
    normal = np.add.reduceat(equations.swapaxes(1, 2) @ equations, starts)
    centres = np.linalg.eigh(normal)[1][..., 0].reshape(-1, 3, 3)[..., 2]
    forward = (centres * np.add.reduceat(np.nan_to_num(rays), starts)).sum(1)
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.asarray(centres * (np.sign(forward) / np.linalg.norm(centres, axis=1))[:, None])
