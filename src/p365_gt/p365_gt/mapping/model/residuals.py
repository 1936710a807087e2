"""Reprojection residuals, point by point."""

from dataclasses import dataclass, replace

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats, Ints
from p365_core.sensors.lens import Lens
from p365_gt.estimator.factors.boards import BoardFactors, compensated_points
from p365_gt.estimator.state import State
from p365_gt.observations.sightings import Sightings


@dataclass(frozen=True, eq=False)
class Residuals:
    """The reprojection errors of n points, in pixels.

    Attributes:
        pixels: (n, 2) where each was observed.
        offsets: (n, 2) observed minus predicted. For an edge, this is the part across the edge, weighted
            as in the fit: a pool of hardly any contrast may lie pixels away, and say nothing.
        sizes: (n,) their lengths, with a pooled edge's scatter included, as in the summary's figure.
    """

    pixels: Floats
    offsets: Floats
    sizes: Floats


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
    directions = normals / np.linalg.norm(normals, axis=1, keepdims=True)
    offsets[edges] = directions * (offsets[edges] * normals).sum(1, keepdims=True)
    sizes = np.hypot(np.linalg.norm(offsets, axis=1), sightings.scatter[indices][owners])
    valid = np.isfinite(sizes)
    return Residuals(points[valid, 2:], offsets[valid], sizes[valid])


def camera_residuals(factors: BoardFactors, state: State, camera: int = 0) -> Residuals:
    """The reprojection residuals of one camera's points, in pixels."""
    own = factors.subset(factors.sightings.cameras[factors.indices] == camera)
    sightings, placed = replace(own.sightings[own.indices], frames=own.frames), own.camera_from_nominal(state)
    if own.sheets or own.shutter:
        sightings = replace(
            sightings, points=compensated_points(state, sightings, placed, own.sheets, own.shutter)
        )
    return residuals_at(sightings, np.arange(len(sightings)), state.lenses[camera], placed)


def residual_rms(*residuals: Residuals) -> float:
    """The RMS length of all these residuals, in pixels."""
    return float(np.sqrt(np.mean(np.concatenate([part.sizes for part in residuals]) ** 2)))
