"""One linear factor per sighting, made afresh from its observations at the joint estimate."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats, Ints
from p365_gt.observations.reprojection import linearise_sightings
from p365_gt.solving.priors import Priors
from p365_gt.solving.problem import KNEE, Estimate, Problem, chunks

_CHUNK = 4000  # sightings; GTSAM holds a dense block per frame until the frames are summed


@dataclass(frozen=True, eq=False)
class Linearised:
    """For the sightings `which`: the [R, d] of `linearise_sightings` and the robust cost, in units of their noise."""

    which: Ints
    roots: Floats
    costs: Floats

    @classmethod
    def at(cls, problem: Problem, priors: Priors, estimate: Estimate) -> "Linearised":
        which, seen = estimate.used, problem.sightings
        observed = seen.packed(estimate.lenses, problem.point_knee)
        size = 6 + (0 if priors.lens_steps is None else priors.lens_steps.shape[1])
        roots, costs = np.empty((len(which), size, size + 1), np.float32), np.empty(len(which))
        for rows in chunks(len(which)):
            part, sigmas = which[rows], problem.sigmas[which[rows]]
            root, cost, _ = linearise_sightings(
                observed, part, estimate.camera_from_nominal(seen, part), priors.lens_steps
            )
            roots[rows], costs[rows] = root / sigmas[:, None, None], cost / sigmas**2
        return cls(which, roots, costs)

    @property
    def chi_squares(self) -> Floats:
        """What each sighting would gain if its board could move alone: its quarrel with the others."""
        return np.asarray(np.square(self.roots[:, :6, -1], dtype=float).sum(1))

    def total(self, variance_factor: float) -> float:
        chi = self.chi_squares / variance_factor
        return float((self.costs / variance_factor - chi + robust_loss(chi)).sum())


def robust_loss(chi_squares: Floats) -> Floats:
    """Plain least squares up to the knee, and logarithmic beyond."""
    return np.asarray(np.minimum(chi_squares, KNEE) - KNEE * np.log(robust_weight(chi_squares)))


def robust_weight(chi_squares: Floats) -> Floats:
    return np.asarray(KNEE / np.maximum(chi_squares, KNEE))


@dataclass(frozen=True, eq=False)
class Factors:
    """Whitened errors, and derivatives by a twist of the rig and of the place, and by the calibration."""

    which: Ints
    frames: Ints
    places: Ints
    by_frame: Floats
    by_place: Floats
    by_calibration: Floats
    errors: Floats


def factors_in_chunks(
    problem: Problem, priors: Priors, estimate: Estimate, linear: Linearised
) -> Iterator[Factors]:
    """A frame's factors are all in one chunk."""
    frames = problem.sightings.frames[linear.which]
    cuts = np.unique(np.append(np.searchsorted(frames, frames[::_CHUNK]), len(frames)))
    weights = robust_weight(linear.chi_squares / estimate.variance_factor)
    for rows in map(slice, cuts[:-1], cuts[1:]):
        roots = linear.roots[rows].astype(float) / np.sqrt(estimate.variance_factor)
        roots[:, :6] *= np.sqrt(weights[rows, None, None])
        yield sighting_factors(problem, priors, estimate, linear.which[rows], roots)


def sighting_factors(
    problem: Problem, priors: Priors, estimate: Estimate, which: Ints, roots: Floats
) -> Factors:
    seen = problem.sightings
    by_place = roots[:, :, :6] * np.repeat([1, 1 / estimate.scale], 3)
    board_from_rig = poses.invert(estimate.rig_from_board(seen, which))
    by_calibration = np.zeros((*roots.shape[:2], priors.calibration_size))
    if priors.frees_scale:  # a larger print looks like a nearer board
        camera = poses.invert(estimate.camera_from_nominal(seen, which))[:, :3, 3:]
        by_calibration[:, :, :1] = roots[:, :, 3:6] @ camera
    for camera_index, (columns, units) in enumerate(priors.lens_columns):
        rows = seen.cameras[which] == camera_index
        by_calibration[rows, :, columns] = roots[rows, :, 6 : 6 + len(units)] * units
    by_frame = -by_place @ poses.adjoint(board_from_rig)
    return Factors(
        which,
        seen.frames[which],
        estimate.assigned[which],
        by_frame,
        by_place,
        by_calibration,
        roots[:, :, -1].copy(),
    )
