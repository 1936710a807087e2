"""Real sightings disagree mostly in where a board appears, and far less in its shape.

An error in the lens or the rig shifts a small board as a whole. One variance factor for both would
overrate a pose that rests on the boards' positions, and underrate one that rests on a board's shape.
"""

from dataclasses import dataclass

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats, Ints, subsample_groups
from p365_gt.solving.factors import Linearised
from p365_gt.solving.noise import median_share
from p365_gt.solving.problem import Estimate, Problem

_SAMPLE = 5000
_ABSORBED = 2.0  # the poses take up as much as half of an error in shape


@dataclass(frozen=True)
class NoiseShares:
    """The variance of each kind of error, over what the variance factor allows for."""

    shift: float
    shape: float

    @classmethod
    def measure(cls, problem: Problem, estimate: Estimate, linear: Linearised) -> "NoiseShares":
        frames = problem.sightings.frames[linear.which]
        rows = np.flatnonzero(estimate.frame_counts(problem.sightings)[frames] > 1)
        rows = rows[subsample_groups(np.zeros(len(rows), int), _SAMPLE)]
        if not len(rows):
            return cls(1.0, 1.0)
        errors = linear.roots[rows, :6, -1:] / np.sqrt(estimate.variance_factor)
        shifts = _shift_projectors(problem, estimate, linear.which[rows], linear.roots[rows, :6, :6]) @ errors
        shift = np.median((shifts**2).sum((1, 2))) / (2 * median_share(2))
        shape = np.median(((errors - shifts) ** 2).sum((1, 2))) / (4 * median_share(4))
        return cls(max(float(shift), 1.0), float(np.clip(_ABSORBED * shape, 1 / estimate.variance_factor, 1)))

    def covariances(self, problem: Problem, estimate: Estimate, which: Ints, by_place: Floats) -> Floats:
        """Of the whitened errors (n, 6, 6) of these sightings."""
        shifts = _shift_projectors(problem, estimate, which, by_place)
        return self.shape * np.eye(6) + (self.shift - self.shape) * shifts


def _shift_projectors(problem: Problem, estimate: Estimate, which: Ints, by_place: Floats) -> Floats:
    """Onto the errors that panning or tilting the camera would give."""
    seen = problem.sightings
    board_from_camera = poses.invert(estimate.camera_from_nominal(seen, which))
    sight = -board_from_camera[:, :3, 3]
    sight[:, :2] += seen.points[seen.spans[which].sum(1) // 2, :2]
    across = np.cross(sight[:, None], np.eye(3)[:2]).transpose(0, 2, 1)
    pans = by_place @ np.concatenate([across, poses.skew(board_from_camera[:, :3, 3]) @ across], 1)
    return np.asarray(
        pans @ np.linalg.solve(pans.transpose(0, 2, 1) @ pans + 1e-12 * np.eye(2), pans.transpose(0, 2, 1))
    )
