"""How noisy the observations are, measured on the observations themselves."""

from collections.abc import Sequence

import numpy as np

from p365_core.geometry.arrays import Floats, Ints
from p365_core.sensors.lens import Lens
from p365_core.targets.board import BoardSet
from p365_gt.observations.indexing import run_offsets
from p365_gt.observations.sightings import POINT_LOSS_SCALE_PX, Sightings
from p365_gt.solving.problem import Problem, per_board

_LEAST_SIGMA = 0.005  # px
_MISSHAPEN = 1.0  # px: corners that fit their own pose this badly, as covered ones do, get their own sigma
_FALLBACK_SIGMA = 0.5  # px: the least for corners that stand in for a failed alignment, which are biased


def make_problem(
    boards: BoardSet, lenses: Sequence[Lens], sightings: Sightings, frame_count: int, main_frames: int
) -> Problem:
    sigmas = observation_sigmas(sightings)
    knee = max(POINT_LOSS_SCALE_PX, 5 * float(np.median(sigmas)))
    if knee > POINT_LOSS_SCALE_PX:
        sightings = sightings.fitted(lenses, guess=True, loss_scale_px=knee)
        sigmas = observation_sigmas(sightings)
    return Problem(boards, sightings, sigmas, knee, frame_count, main_frames)


def most_telling_first(boards: BoardSet, sightings: Sightings) -> Sightings:
    """Sorted by frame, and then by how large the markers that were seen appear."""
    sizes = per_board(boards, "marker_size")
    distances = np.linalg.norm(sightings.camera_from_board[:, 0, :3, 3], axis=1)
    worth = sightings.markers * sizes[sightings.boards] / distances * (1 + 9 * sightings.aligned)
    order = np.lexsort((-worth, sightings.frames))
    return sightings if (np.diff(order) > 0).all() else sightings[order]


def observation_sigmas(sightings: Sightings) -> Floats:
    """Edges are many enough to judge each sighting alone. Corners share one sigma,
    unless their camera's is far off it.
    """
    freedom = np.maximum(sightings.degrees_of_freedom, 1)
    variances, corners = sightings.costs[:, 0] / freedom, ~sightings.aligned
    sigmas, typical = (
        np.maximum(np.sqrt(variances), sightings.noise),
        np.sqrt(variances / median_share(freedom)),
    )
    for camera in np.unique(sightings.cameras[corners]):
        rows = corners & (sightings.cameras == camera)
        own, common = np.median(typical[rows]), np.median(typical[corners])
        sigma = max(
            common if common / 2 < own < 2 * common else own, _FALLBACK_SIGMA * sightings.aligned.any()
        )
        by_chance = sigma**2 * (1 + 6 * np.sqrt(2 / freedom[rows]))
        is_misshapen = variances[rows] > np.maximum(by_chance, _MISSHAPEN**2)
        sigmas[rows] = np.where(is_misshapen, np.sqrt(variances[rows]), sigma)
    return np.asarray(np.maximum(sigmas, _LEAST_SIGMA))


def median_share(freedom: Ints | int) -> Floats:
    """A chi-square's median over its mean (Wilson and Hilferty)."""
    return np.asarray((1 - 2 / (9 * freedom)) ** 3)


def variance_factor(frames: Ints, chi_squares: Floats) -> float:
    """How much larger the sightings' chi-squares are than they should be; at least 1.

    A frame's pose uses up one sighting, so its best-fitting one is shared out among the others.
    """
    order = np.lexsort((chi_squares, frames))
    offsets = run_offsets(frames[order])
    sizes, chi = np.diff(offsets), chi_squares[order]
    shared = chi + np.repeat(chi[offsets[:-1]] / np.maximum(sizes - 1, 1), sizes)
    others = np.delete(shared, offsets[:-1])
    return max(float(np.median(others) / (6 * median_share(6))), 1.0) if len(others) else 1.0
