"""A check of accuracy that is not the fit's own residual: two halves of the boards, solved apart."""

from dataclasses import dataclass, replace

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Bools, Floats, Ints
from p365_core.runtime.errors import UnsolvableError
from p365_gt.estimator.covariance import position_sigmas
from p365_gt.mapping.bundle import BundleModel, adjust, map_covariances
from p365_gt.mapping.model.estimate import MapEstimate, keep_connected
from p365_gt.mapping.model.observations import MapObservations
from p365_gt.mapping.settings import SETTINGS

_MIN_FRAMES = 3  # for a rigid fit of two paths
PATH_FIT_LEVER_M = 0.05  # gives rotations a weight in the fit of a path, which may be straight or still


@dataclass(frozen=True, eq=False)
class SplitHalfError:
    """The `distances` (m) and `angles` (rad) between two trajectories, each from half of the boards.

    They are taken at `frames`, after a rigid fit or in a survey's world. `expected` is the RMS distance that
    the two covariances predict.
    """

    frames: Ints
    distances: Floats
    angles: Floats
    expected: float


def compare_halves(
    observed: MapObservations, estimate: MapEstimate, posed: Bools, max_sigma: float
) -> SplitHalfError | None:
    """Solve twice, with disjoint boards and the same calibration.

    None if too few `posed` frames see both halves. The halves do without a survey if the images alone hold
    most of the path, since that check is the sharper.
    """
    alone = _compare_halves(observed, replace(estimate, control_points=None), posed, max_sigma)
    enough_frames = min(posed.sum(), SETTINGS.split_half_frames / 2) / 2
    if estimate.control_points is None or (alone and len(alone.frames) > enough_frames):
        return alone
    return _compare_halves(observed, estimate, posed, max_sigma) or alone


def _compare_halves(
    observed: MapObservations, estimate: MapEstimate, posed: Bools, max_sigma: float
) -> SplitHalfError | None:
    """Adjust each half's boards and poses on an even sample of the frames, and compare the two paths.

    A frame counts if it is `posed` (frames,) and both halves give it a position sigma within `max_sigma`
    metres. None if a half cannot be solved, or too few frames count.
    """
    frames = np.flatnonzero(estimate.frame_counts(observed.sightings))
    sample = np.isin(observed.sightings.frames, frames[:: len(frames) // SETTINGS.split_half_frames + 1])
    halves = _split_boards(observed, estimate)[estimate.assigned]
    try:
        first, first_sigmas = _solve_half(observed, estimate, sample & (halves == 0))
        second, second_sigmas = _solve_half(observed, estimate, sample & (halves == 1))
    except UnsolvableError:
        return None
    both = np.flatnonzero(posed & (first_sigmas <= max_sigma) & (second_sigmas <= max_sigma))
    if len(both) < _MIN_FRAMES:
        return None
    expected = float(np.sqrt(np.mean(first_sigmas[both] ** 2 + second_sigmas[both] ** 2)))
    distances, angles = _path_differences(first[both], second[both], align=estimate.control_points is None)
    return SplitHalfError(both, distances, angles, expected)


def _split_boards(observed: MapObservations, estimate: MapEstimate) -> Ints:
    """Each instance's half, 0 or 1. It joins the one that its frames have less of, so both cover the path."""
    halves, balance = np.zeros(len(estimate.instances), int), np.zeros(observed.frame_count)
    for instance in np.argsort(-estimate.instance_counts, kind="stable"):
        frames = observed.sightings.frames[estimate.assigned == instance]
        halves[instance] = balance[frames].sum() > 0
        balance[frames] += 1 - 2 * halves[instance]
    return halves


def _solve_half(observed: MapObservations, estimate: MapEstimate, chosen: Bools) -> tuple[Floats, Floats]:
    """`world_from_rig` and its position sigmas, from the chosen sightings alone."""
    half = _with_only(observed, estimate, chosen)
    if not len(half.used):
        raise UnsolvableError("This half has no boards.")
    solution = adjust(observed, BundleModel(), half, tolerance_chi2=0.5, max_iterations=8)
    return solution.state.world_from_rig, position_sigmas(map_covariances(observed, solution).frames)


def _with_only(observed: MapObservations, estimate: MapEstimate, chosen: Bools) -> MapEstimate:
    part = estimate.copy()
    part.assigned[~chosen] = -1
    keep_connected(observed, part)
    return part


def _path_differences(first: Floats, second: Floats, align: bool = True) -> tuple[Floats, Floats]:
    """The distances and angles (n,) between two paths (n, 4, 4), after a rigid fit if `align`."""
    if align:  # on points around each camera, so that it also works for a still or straight path
        probes = PATH_FIT_LEVER_M * np.vstack([np.eye(3), -np.eye(3)])
        in_first, in_second = (poses.transform(path, probes).reshape(-1, 3) for path in (first, second))
        second = poses.rigid_fit(in_first, in_second) @ second
    errors = poses.invert(first) @ second
    return np.linalg.norm(errors[:, :3, 3], axis=1), poses.angle(errors)
