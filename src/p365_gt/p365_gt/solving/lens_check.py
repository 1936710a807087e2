"""Whether the images speak against the calibration.

The poses and the map absorb most of a lens's error, so it may leave a small residual and a large bias.
"""

from dataclasses import replace

import numpy as np

from p365_core.runtime.errors import UnsolvableError
from p365_gt.solving.bundle import adjust
from p365_gt.solving.factors import robust_loss
from p365_gt.solving.halves import differences
from p365_gt.solving.review import keep_connected
from p365_gt.solving.solve import Solved

_FRAMES, _MOST_SIGHTINGS = 60, 600
_SUSPECT = 1.2  # a variance factor: below it the check is not worth its time
_LEAST_GAIN, _LEAST_SHARE = 60.0, 0.1  # in chi-square, and of the sightings' disagreement


def lens_shift(solved: Solved) -> float:
    """The median distance that a sample of the poses moves with the lenses free, if they then fit clearly
    better; otherwise 0.
    """
    problem, part = solved.problem, solved.estimate.copy()
    if solved.priors.lenses or part.variance_factor < _SUSPECT or not any(x.parameters for x in part.lenses):
        return 0.0
    frames = np.flatnonzero(part.frame_counts(problem.sightings))
    step = max(min(len(frames) // _FRAMES, len(part.used) // _MOST_SIGHTINGS), 1)
    part.assigned[~np.isin(problem.sightings.frames, frames[::step])] = -1
    keep_connected(problem, part)
    frames = np.flatnonzero(part.frame_counts(problem.sightings)[: problem.main_frames])
    if len(frames) < 3:
        return 0.0
    given = solved.priors.among(part.place_counts > 0)
    freed = replace(given, lenses=tuple(part.lenses))
    try:
        held = adjust(problem, given, part, tolerance=0.05, iterations=6)
        free = adjust(problem, freed, held.estimate, tolerance=0.05, iterations=10)
    except UnsolvableError:
        return 0.0
    before, after = (each.linear.total(part.variance_factor) for each in (held, free))
    disagreement = robust_loss(held.linear.chi_squares / part.variance_factor).sum()
    if before - after < max(_LEAST_GAIN, _LEAST_SHARE * disagreement):
        return 0.0
    paths = [each.estimate.world_from_rig[frames] for each in (held, free)]
    return float(np.median(differences(paths[0], paths[1])[0]))
