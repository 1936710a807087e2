"""Whether one clock offset holds throughout a take. A fit that ignores outliers would not say."""

import logging
from dataclasses import dataclass

import numpy as np

from p365_core import robust
from p365_core.arrays import Bools, Floats
from p365_core.turn_fit import TurnFit

_log = logging.getLogger(__name__)

_SHORTEST, _MOST = 3.0, 60  # seconds a stretch, and stretches
_LEAST_SPANS = 6
_SIGMAS = 4.0
_HARMLESS = 0.005  # seconds


@dataclass(frozen=True, eq=False)
class Stretches:
    """Parts of the overlap, in B's seconds, and what each would add to the fitted offset.

    In a `wrong` one the offset differs, or the two motions do.
    """

    starts: Floats
    ends: Floats
    shifts: Floats
    sigmas: Floats
    wrong: Bools


def stretches(fit: TurnFit) -> Stretches:
    middles, rows = fit.spans.middles, []
    length = max(_SHORTEST, float(np.ptp(middles)) / _MOST, 8 * float(np.median(fit.spans.lengths)))
    parts = (middles - middles.min()) // length
    sizes = np.linalg.norm(fit.residuals, axis=1)
    for part in np.unique(parts):
        if (chosen := parts == part).sum() >= _LEAST_SPANS:
            shift, sigma = _shift(fit.residuals[chosen], fit.spans.slopes[chosen], middles[chosen], length)
            motion = np.linalg.norm(fit.spans.a[chosen] - np.median(fit.spans.a[chosen], axis=0), axis=1)
            unlike = np.median(sizes[chosen]) > max(np.median(motion) / 2, 6 * np.median(sizes))
            wrong = unlike or abs(shift) > _HARMLESS + _SIGMAS * sigma
            rows.append((middles[chosen].min(), middles[chosen].max(), shift, sigma, wrong))
    starts, ends, shifts, sigmas, flags = np.reshape(rows, (-1, 5)).T
    return Stretches(starts, ends, shifts, sigmas, flags > 0)


def warn_of_jumps(fit: TurnFit, second: str) -> None:
    """One odd stretch may be chance. `second` names B."""
    parts = stretches(fit)
    twice = parts.wrong[1:] & parts.wrong[:-1]
    if twice.any():
        start, end = parts.starts[:-1][twice][0], parts.ends[1:][twice][-1]
        _log.warning(
            f"The clock offset does not hold throughout: it fails between {start:.0f} s and {end:.0f} s into "
            f"{second}. A clock may have jumped, or the rig flexed. Treat each part of the take alone."
        )


def _shift(residuals: Floats, slopes: Floats, middles: Floats, length: float) -> tuple[float, float]:
    weighted = robust.cauchy_weights(residuals)[:, None] * slopes
    information = float((weighted * slopes).sum()) + 1e-30
    shift = -float((weighted * residuals).sum()) / information
    scores = (weighted * (residuals + shift * slopes)).sum(1, keepdims=True)
    return shift, float(np.sqrt(robust.scatter(scores, middles, length / 12)[0, 0])) / information
