"""PnP for a planar board. It starts from rays, so it works for any lens, and keeps both planar solutions."""

import math

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats, Ints
from p365_core.runtime.jit import kernel
from p365_core.sensors.projection import unproject_point
from p365_gt.observations.indexing import chunks, identities
from p365_gt.observations.pose_hypotheses import PoseObservations, fit_pose_hypotheses
from p365_gt.observations.reprojection import PackedSightings

_COARSE_POINTS = 16  # enough to find both solutions
_MAX_COST_RATIO = 20.0  # a second solution this many times worse is not worth refining
_WEIGHT = 100.0  # per px^2: sets the fit's tolerance, as if the noise were 0.1 px


@kernel
def _sum_moments(packed: PackedSightings, indices: Ints, moments: Floats) -> None:
    """Add to `moments` (n, 3, 6) the products of (1, x, y) with (1, x, y, ray), over a sample of points."""
    for k, index in enumerate(indices):
        start, stop = packed.spans[index, 0], packed.spans[index, 1]
        lens, stride = packed.lenses[packed.cameras[index]], ((stop - start) // _COARSE_POINTS) | 1
        for i in range(start, stop, stride):
            x, y = np.float64(packed.points[i, 0]), np.float64(packed.points[i, 1])
            a, b, c = unproject_point(lens, np.float64(packed.points[i, 2]), np.float64(packed.points[i, 3]))
            if not math.isnan(a):
                for row, left in enumerate((1.0, x, y)):
                    for column, right in enumerate((1.0, x, y, a, b, c)):
                        moments[k, row, column] += left * right


def _affine_pose(moments: Floats) -> Floats:
    """One `camera_from_board` (n, 4, 4), from an affine fit of the rays to the board points.

    As in IPPE (Collins and Bartoli), the fit's Jacobian gives the distance by its larger singular value,
    and the board's tilt, up to a sign, by its foreshortening.
    """
    mean = moments[:, 0, 1:] / moments[:, 0, :1]
    covariance = moments[:, 1:, 1:] / moments[:, :1, :1] - mean[:, :2, None] * mean[:, None]
    (xx, xy), (_, yy) = covariance[:, :, :2].transpose(1, 2, 0)
    inverse = np.stack([yy, -xy, -xy, xx], -1).reshape(-1, 2, 2) / (xx * yy - xy * xy)[:, None, None]
    direction = mean[:, 2:] / np.linalg.norm(mean[:, 2:], axis=1, keepdims=True)
    axes = inverse @ covariance[:, :, 2:]  # how the ray changes along the board's x and y
    axes -= (axes @ direction[:, :, None]) * direction[:, None]

    (p, q), (_, r) = (axes @ axes.transpose(0, 2, 1)).transpose(1, 2, 0)
    larger_eigenvalue = (p + r) / 2 + np.hypot((p - r) / 2, q)
    distance = larger_eigenvalue**-0.5
    along_ray = np.sqrt(np.maximum(1 - np.stack([p, r], 1) / larger_eigenvalue[:, None], 0))
    along_ray[:, 1] *= np.where(q > 0, -1, 1)
    axes = axes * distance[:, None, None] + along_ray[:, :, None] * direction[:, None]
    rotation = np.stack([axes[:, 0], axes[:, 1], np.cross(axes[:, 0], axes[:, 1])], -1)
    origin = direction * distance[:, None] - np.einsum("nij,nj->ni", rotation[:, :, :2], mean[:, :2])
    return poses.compose(rotation, origin)


def flipped(camera_from_board: Floats, centres: Floats) -> Floats:
    """The other solution (n, 4, 4) of the planar pose ambiguity.

    Each board is mirrored along the line of sight to its point `centres` (n, 2), in metres on the board.
    """
    rotation = camera_from_board[:, :3, :3]
    centre = np.einsum("nij,nj->ni", rotation[:, :, :2], centres) + camera_from_board[:, :3, 3]
    direction = centre / np.linalg.norm(centre, axis=1, keepdims=True)
    mirrored = (rotation - 2 * direction[:, :, None] * (direction[:, None] @ rotation)) * [1, 1, -1]
    return poses.compose(mirrored, centre - np.einsum("nij,nj->ni", mirrored[:, :, :2], centres))


def solve_pnp(packed: PackedSightings, guesses: Floats | None = None) -> tuple[Floats, Floats]:
    """Both `camera_from_board` (n, 2, 4, 4) of each sighting and their costs (n, 2) in px^2, better first.

    A solution that does not exist has an infinite cost. Edges need `guesses` (n, 4, 4); corners do not.
    """
    count = len(packed.spans)
    solutions, costs = np.empty((count, 2, 4, 4)), np.empty((count, 2))
    for rows in chunks(count):
        indices = np.arange(*rows.indices(count))
        moments = np.zeros((len(indices), 3, 6))
        _sum_moments(packed, indices, moments)
        with np.errstate(all="ignore"):
            centres = moments[:, 0, 1:3] / moments[:, 0, :1]
            guess = _affine_pose(moments) if guesses is None else guesses[rows]
            seeds = np.stack([guess, flipped(guess, centres)], 1)
        coarse = fit_pose_hypotheses(packed, _each_alone(indices), indices, seeds, max_points=_COARSE_POINTS)
        solutions[rows] = np.stack([coarse.best, coarse.second_best], 1)
        costs[rows] = np.stack([coarse.best_costs, coarse.second_costs], 1) / _WEIGHT
        large = indices[np.diff(packed.spans[rows])[:, 0] > _COARSE_POINTS]
        if len(large):
            solutions[large], costs[large] = _refine_on_all_points(
                packed, large, solutions[large], costs[large]
            )
    return solutions, costs


def _refine_on_all_points(
    packed: PackedSightings, indices: Ints, solutions: Floats, costs: Floats
) -> tuple[Floats, Floats]:
    """Refine coarse solutions. A second solution that is far worse keeps its coarse pose and cost."""
    is_ruled_out = ~(costs[:, 1] < _MAX_COST_RATIO * costs[:, 0] + 1)
    seeds = solutions.copy()
    seeds[is_ruled_out, 1] = np.nan
    fine = fit_pose_hypotheses(packed, _each_alone(indices), indices, seeds)
    best_costs = fine.best_costs / _WEIGHT
    second_best = np.where(is_ruled_out[:, None, None], solutions[:, 1], fine.second_best)
    coarse_costs = np.maximum(costs[:, 1], _MAX_COST_RATIO * best_costs)
    second_costs = np.where(is_ruled_out, coarse_costs, fine.second_costs / _WEIGHT)
    return np.stack([fine.best, second_best], 1), np.stack([best_costs, second_costs], 1)


def _each_alone(indices: Ints) -> PoseObservations:
    ends = identities(len(indices))
    return PoseObservations(indices, ends, ends, np.full(len(indices), _WEIGHT), np.zeros(len(indices)))
