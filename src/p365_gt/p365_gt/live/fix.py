"""One frame's pose from its sightings and a map that is itself uncertain."""

from dataclasses import dataclass

import numpy as np

from p365_core.arrays import Bools, Floats
from p365_gt.solving.problem import KNEE


@dataclass(frozen=True, eq=False)
class Fix:
    """A twist of the rig with its covariance; the sightings that it rests on, and their chi-squares."""

    twist: Floats
    covariance: Floats
    kept: Bools
    chi_squares: Floats


def fix_pose(by_frame: Floats, by_place: Floats, errors: Floats, map_covariance: Floats) -> Fix | None:
    """Generalised least squares on whitened sightings, dropping the worst while it is an outlier.

    None if it comes down to one sighting's word against another's.
    """
    count = len(errors)
    spread = (by_place @ map_covariance.reshape(count, 6, -1)).reshape(6 * count, -1)
    noise = (by_place @ spread.T.reshape(count, 6, -1)).reshape(6 * count, -1) + np.eye(6 * count)
    kept = np.ones(count, bool)
    while True:
        rows = np.repeat(kept, 6)
        jacobian, weights = by_frame[kept].reshape(-1, 6), np.linalg.inv(noise[np.ix_(rows, rows)])
        weighted = weights @ jacobian
        covariance = np.linalg.inv(jacobian.T @ weighted + 1e-2 * np.eye(6))
        twist = -covariance @ weighted.T @ errors[kept].ravel()
        chi = _against_the_rest(weights - weighted @ covariance @ weighted.T, errors[kept])
        if len(chi) == 1 or chi.max() < KNEE:
            return Fix(twist, covariance, kept, chi)
        if len(chi) == 2:
            return None
        kept[np.flatnonzero(kept)[chi.argmax()]] = False


def _against_the_rest(precision: Floats, errors: Floats) -> Floats:
    """By how much the chi-square would fall without each sighting."""
    count = len(errors)
    pulls = (precision @ errors.ravel()).reshape(count, 6, 1)
    blocks = precision.reshape(count, 6, count, 6)[np.arange(count), :, np.arange(count)]
    return np.asarray((pulls * np.linalg.solve(blocks + 1e-6 * np.eye(6), pulls)).sum((1, 2)))
