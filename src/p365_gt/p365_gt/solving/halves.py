"""An accuracy figure that is not the fit's own residual: two trajectories, each from half of the boards."""

from dataclasses import dataclass, replace

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Bools, Floats, Ints
from p365_core.runtime.errors import UnsolvableError
from p365_gt.solving.bundle import adjust
from p365_gt.solving.covariance import covariances, position_sigmas
from p365_gt.solving.priors import Priors
from p365_gt.solving.problem import Estimate, Problem
from p365_gt.solving.review import keep_connected

_MOST_FRAMES = 1000
_LEAST_FRAMES = 3


@dataclass(frozen=True, eq=False)
class Halves:
    """How far apart the two trajectories are in each of `frames`, after a rigid fit or in a survey's world.

    `expected` is the RMS distance that their covariances predict.
    """

    frames: Ints
    distances: Floats
    angles: Floats
    expected: float


def compare_halves(problem: Problem, estimate: Estimate, posed: Bools, max_sigma: float) -> Halves | None:
    """None where too few frames see boards of both halves. The halves share only the calibration.

    They do without a survey if the images alone hold most of the path, since that check is the sharper.
    """
    alone = _compare(problem, replace(estimate, marks=None), posed, max_sigma)
    if estimate.marks is None or (alone and 2 * len(alone.frames) > min(posed.sum(), _MOST_FRAMES / 2)):
        return alone
    return _compare(problem, estimate, posed, max_sigma) or alone


def _compare(problem: Problem, estimate: Estimate, posed: Bools, max_sigma: float) -> Halves | None:
    frames = np.flatnonzero(estimate.frame_counts(problem.sightings))
    sample = np.isin(problem.sightings.frames, frames[:: len(frames) // _MOST_FRAMES + 1])
    side = _split(problem, estimate)[estimate.assigned]
    try:
        (first, first_sigmas), (second, second_sigmas) = (
            _solve_half(problem, estimate, sample & (side == half)) for half in (0, 1)
        )
    except UnsolvableError:
        return None
    both = np.flatnonzero(posed & (first_sigmas <= max_sigma) & (second_sigmas <= max_sigma))
    if len(both) < _LEAST_FRAMES:
        return None
    expected = float(np.sqrt(np.mean(first_sigmas[both] ** 2 + second_sigmas[both] ** 2)))
    return Halves(both, *differences(first[both], second[both], fit=not estimate.marks), expected)


def differences(first: Floats, second: Floats, fit: bool = True) -> tuple[Floats, Floats]:
    """The distances and the angles between two paths, after a rigid `fit`."""
    if fit:  # with points off the camera too, so that it also works for a still or straight path
        probes = np.vstack([np.eye(3), -np.eye(3)]) * 0.05
        second = (
            poses.rigid_fit(*(poses.transform(p, probes).reshape(-1, 3) for p in (first, second))) @ second
        )
    errors = poses.invert(first) @ second
    return np.linalg.norm(errors[:, :3, 3], axis=1), poses.angle(errors)


def _split(problem: Problem, estimate: Estimate) -> Ints:
    """Each place joins the half that its frames have less of, so that both halves cover the whole path."""
    side, balance = np.zeros(len(estimate.places), int), np.zeros(problem.frame_count)
    for place in np.argsort(-estimate.place_counts, kind="stable"):
        frames = problem.sightings.frames[estimate.assigned == place]
        side[place] = balance[frames].sum() > 0
        balance[frames] += 1 - 2 * side[place]
    return side


def _solve_half(problem: Problem, estimate: Estimate, chosen: Bools) -> tuple[Floats, Floats]:
    half = estimate.copy()
    half.assigned[~chosen] = -1
    keep_connected(problem, half)
    if not len(half.used):
        raise UnsolvableError("This half has no boards.")
    adjusted = adjust(problem, Priors(), half, tolerance=0.5, iterations=8)
    return adjusted.estimate.world_from_rig, position_sigmas(covariances(problem, Priors(), adjusted).frames)
