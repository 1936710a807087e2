"""Which surveyed points disagree with the images, and whether the rest are as good as they claim.

Each point is judged against what the images and the other points say without it (Baarda's data snooping).
"""

from dataclasses import replace

import numpy as np

from p365_core.geometry.arrays import Bools, Floats
from p365_core.runtime.errors import UnsolvableError
from p365_gt.solving.bundle import Adjusted
from p365_gt.solving.covariance import shared_covariance
from p365_gt.solving.factors import robust_weight
from p365_gt.solving.marks import Marks
from p365_gt.solving.priors import CALIBRATION, Priors
from p365_gt.survey.statistics import chi_square_limit

_BLUNDER = 26.0  # a chi-square of 3 degrees of freedom: once in 100,000 points by chance
_UNCHECKED = 1e-3  # a direction with less redundancy than this shows nothing
_MOST_BLUNDERS = 0.4  # of the points
_MOST_ERROR = 0.05  # of the survey's radius


def screened(priors: Priors, adjusted: Adjusted, marks: Marks) -> Marks | None:
    """The marks with their blunders untrusted, or their spread raised. None if they are right as they are."""
    rows = marks.in_use(adjusted.estimate)[0]
    errors, redundancy = _linear_system(priors, adjusted, marks)
    blunders, chi_square, freedom = _snoop(errors, redundancy)
    if chi_square > chi_square_limit(freedom):
        raised = replace(marks, spread=marks.spread * float(np.sqrt(chi_square / freedom)))
        positions = marks.positions[rows]
        radius = np.median(np.linalg.norm(positions - np.median(positions, 0), axis=1))
        if raised.spread * np.median(marks.sigmas[rows]) > _MOST_ERROR * radius:
            raise UnsolvableError(
                f"Most points of {marks.source} do not lie as the images show. Check its ids, that its axes "
                "are right-handed and share one unit, and the cameras' calibration."
            )
        return raised
    trusted = marks.trusted.copy()
    trusted[rows[blunders]] = False
    return replace(marks, trusted=trusted) if blunders.any() else None


def _linear_system(priors: Priors, adjusted: Adjusted, marks: Marks) -> tuple[Floats, Floats]:
    """The points' errors as the bundle weighs them, and the covariance that those should have."""
    estimate = adjusted.estimate
    covariance, linear = (
        shared_covariance(estimate, adjusted.information()),
        list(marks.linearise(priors, estimate)),
    )
    errors, jacobian = np.empty((len(linear), 3)), np.zeros((len(linear), 3, len(covariance)))
    for index, (prior, place) in enumerate(zip(linear, marks.in_use(estimate)[1].tolist(), strict=True)):
        root = np.sqrt(robust_weight(np.asarray(prior.errors @ prior.errors)))
        errors[index] = root * prior.errors
        jacobian[index, :, 6 * place : 6 * place + 6] = root * prior.blocks["place", place]
        jacobian[index, :, -priors.calibration_size :] = root * prior.blocks[CALIBRATION]
    flat = jacobian.reshape(-1, len(covariance))
    return errors.ravel(), np.eye(len(flat)) - flat @ covariance @ flat.T


def _snoop(errors: Floats, redundancy: Floats) -> tuple[Bools, float, float]:
    """The blunders, taken out one by one; and the chi-square and degrees of freedom of the rest."""
    count = len(errors) // 3
    blunders, each = np.zeros(count, bool), np.arange(3 * count).reshape(-1, 3)
    while blunders.sum() < _MOST_BLUNDERS * count:
        values, axes = np.linalg.eigh(redundancy[each[:, :, None], each[:, None]])
        shares = np.where(values > _UNCHECKED, 1 / np.maximum(values, _UNCHECKED), 0)
        inverses = (axes * shares[:, None]) @ axes.transpose(0, 2, 1)
        tests = np.einsum("ni,nij,nj->n", errors[each], inverses, errors[each]) * ~blunders
        worst = int(tests.argmax())
        if tests[worst] < _BLUNDER:
            break
        gain = redundancy[:, each[worst]] @ inverses[worst]
        errors, redundancy = errors - gain @ errors[each[worst]], redundancy - gain @ redundancy[each[worst]]
        blunders[worst] = True
    kept = each[~blunders].ravel()
    return blunders, float(errors[kept] @ errors[kept]), float(redundancy[kept, kept].sum())
