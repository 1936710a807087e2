"""PnP for a flat board, on rays so that it works for any lens. A plane has two solutions; both are kept."""

import math

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats, Ints
from p365_core.runtime.jit import kernel
from p365_core.sensors.projection import unproject_point
from p365_gt.observations.pose_hypotheses import PoseObservations, fit_pose_hypotheses, identities
from p365_gt.observations.reprojection import PackedSightings

_CHUNK = 20_000
_FEW_POINTS = 16  # enough to find both solutions
_HOPELESS = 20.0  # times the better solution's cost
_WEIGHT = 100.0  # sets the fit's tolerance, as if the noise were 0.1 px


@kernel
def _moments(seen: PackedSightings, which: Ints, moments: Floats) -> None:
    """Mean products of (1, board x, board y) with (1, board x, board y, ray), from some of the points."""
    for k in range(len(which)):
        start, stop = seen.spans[which[k], 0], seen.spans[which[k], 1]
        lens, stride = seen.lenses[seen.cameras[which[k]]], ((stop - start) // 16) | 1
        for i in range(start, stop, stride):
            x, y = np.float64(seen.points[i, 0]), np.float64(seen.points[i, 1])
            a, b, c = unproject_point(lens, np.float64(seen.points[i, 2]), np.float64(seen.points[i, 3]))
            if not math.isnan(a):
                for row, left in enumerate((1.0, x, y)):
                    for column, right in enumerate((1.0, x, y, a, b, c)):
                        moments[k, row, column] += left * right


def _affine_guess(moments: Floats) -> Floats:
    """A pose from the rays' affine dependence on the board point (as in IPPE)."""
    mean = moments[:, 0, 1:] / moments[:, 0, :1]
    spread = moments[:, 1:, 1:] / moments[:, :1, :1] - mean[:, :2, None] * mean[:, None]
    (xx, xy), (_, yy) = spread[:, :, :2].transpose(1, 2, 0)
    inverse = np.stack([yy, -xy, -xy, xx], -1).reshape(-1, 2, 2) / (xx * yy - xy * xy)[:, None, None]
    sight = mean[:, 2:] / np.linalg.norm(mean[:, 2:], axis=1, keepdims=True)
    axes = inverse @ spread[:, :, 2:]  # how the ray changes along the board's x and y
    axes -= (axes @ sight[:, :, None]) * sight[:, None]
    (p, q), (_, r) = (axes @ axes.transpose(0, 2, 1)).transpose(1, 2, 0)
    nearness = (p + r) / 2 + np.hypot(
        (p - r) / 2, q
    )  # the direction that is not foreshortened: 1 / distance^2
    lean = np.sqrt(np.maximum(1 - np.stack([p, r], 1) / nearness[:, None], 0))
    lean[:, 1] *= np.where(q > 0, -1, 1)
    axes = axes / np.sqrt(nearness)[:, None, None] + lean[:, :, None] * sight[:, None]
    rotation = np.stack([axes[:, 0], axes[:, 1], np.cross(axes[:, 0], axes[:, 1])], -1)
    origin = sight / np.sqrt(nearness)[:, None] - np.einsum("nij,nj->ni", rotation[:, :, :2], mean[:, :2])
    return poses.compose(rotation, origin)


def flipped(camera_from_board: Floats, centres: Floats) -> Floats:
    """The other pose that looks alike: the board mirrored along the line of sight to `centres` (n, 2)."""
    rotation = camera_from_board[:, :3, :3]
    centre = np.einsum("nij,nj->ni", rotation[:, :, :2], centres) + camera_from_board[:, :3, 3]
    sight = centre / np.linalg.norm(centre, axis=1, keepdims=True)
    mirrored = (rotation - 2 * sight[:, :, None] * (sight[:, None] @ rotation)) * [1, 1, -1]
    return poses.compose(mirrored, centre - np.einsum("nij,nj->ni", mirrored[:, :, :2], centres))


def solve_pnp(seen: PackedSightings, guesses: Floats | None = None) -> tuple[Floats, Floats]:
    """Each sighting's `camera_from_board` (n, 2, 4, 4) and cost (n, 2), the better solution first.

    A solution that does not exist has an infinite cost. Edges need `guesses` (n, 4, 4); corners do not.
    """
    count = len(seen.spans)
    solutions, costs = np.empty((count, 2, 4, 4)), np.empty((count, 2))
    for start in range(0, count, _CHUNK):
        which = np.arange(start, min(start + _CHUNK, count))
        moments = np.zeros((len(which), 3, 6))
        _moments(seen, which, moments)
        with np.errstate(all="ignore"):
            centres = moments[:, 0, 1:3] / moments[:, 0, :1]
            guess = _affine_guess(moments) if guesses is None else guesses[which]
            seeds = np.stack([guess, flipped(guess, centres)], 1)
        found = fit_pose_hypotheses(seen, _alone(which), which, seeds, most=_FEW_POINTS)
        solutions[which] = np.stack([found.links, found.rivals], 1)
        costs[which] = np.stack([found.scores, found.rival_scores], 1) / _WEIGHT
        many = which[np.diff(seen.spans[which])[:, 0] > _FEW_POINTS]
        if len(many):
            solutions[many], costs[many] = _polish(seen, many, solutions[many], costs[many])
    return solutions, costs


def _polish(seen: PackedSightings, which: Ints, solutions: Floats, costs: Floats) -> tuple[Floats, Floats]:
    """Go on with all the points. A second solution that is far worse keeps its rough pose and cost."""
    hopeless = ~(costs[:, 1] < _HOPELESS * costs[:, 0] + 1)
    seeds = solutions.copy()
    seeds[hopeless, 1] = np.nan
    found = fit_pose_hypotheses(seen, _alone(which), which, seeds)
    rivals = np.where(hopeless[:, None, None], solutions[:, 1], found.rivals)
    rival_costs = np.where(
        hopeless, np.maximum(costs[:, 1], _HOPELESS * found.scores / _WEIGHT), found.rival_scores / _WEIGHT
    )
    return np.stack([found.links, rivals], 1), np.stack([found.scores / _WEIGHT, rival_costs], 1)


def _alone(which: Ints) -> PoseObservations:
    ends = identities(len(which))
    return PoseObservations(which, ends, ends, np.full(len(which), _WEIGHT), np.zeros(len(which)))
