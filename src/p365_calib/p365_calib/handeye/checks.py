"""Refusing a hand-eye fit that is wrong or undetermined, and warning of a doubtful one."""

import logging
import math

import numpy as np

from p365_calib.handeye.solve import TURN_MORE, HandEye
from p365_core.geometry.arrays import Floats
from p365_core.optim import least_squares
from p365_core.runtime.errors import UnsolvableError

_log = logging.getLogger(__name__)

DOUBTFUL, _WRONG = 0.1, 0.5  # the residual, as a share of the motion
_LOOSEST_POSITION, _LOOSE_POSITION = 0.1, 0.02  # metres, a sigma
_ODD_SCALE, _WRONG_SCALE = 0.03, 0.25
_LEAST_TRAVEL = 0.02  # metres


def _spread(values: Floats) -> float:
    return float(np.sqrt(values.reshape(len(values), -1).var(0).sum()))


def medians(solution: HandEye) -> tuple[float, float]:
    """The residual, in radians and in metres."""
    rotation, position = np.median(np.linalg.norm(solution.residuals.reshape(-1, 2, 3), axis=2), axis=0)
    return float(rotation), float(position)


def misfit_of(solution: HandEye) -> float:
    """The residual, as a share of the motion."""
    (rotation, position), eye = medians(solution), solution.pairs.target_from_eye
    travel = max(_spread(eye[:, :3, 3]), 5 * _LEAST_TRAVEL)
    return max(rotation / (_spread(eye[:, :3, :3]) / math.sqrt(2)), position / travel)


def scale_of(solution: HandEye) -> float | None:
    """What EYE's positions would have to be multiplied by, with the lever arm free to follow."""
    hand, eye = solution.pairs.base_from_hand, solution.base_from_target @ solution.pairs.target_from_eye
    arms = np.concatenate([hand[:, :3, :3], np.broadcast_to(np.eye(3), (len(hand), 3, 3))], 2)
    sides, weights = np.stack([hand[:, :3, 3], eye[:, :3, 3]], 2), np.ones(len(hand))
    for _ in range(4):  # a flipped pose would count as travel
        root = np.sqrt(weights / weights.sum())[:, None, None]
        rows, targets = (arms * root).reshape(-1, 6), (sides * root).reshape(-1, 2)
        own = sides - arms @ np.linalg.lstsq(rows, targets, rcond=None)[0]
        moments = np.einsum("nki,nkj->ij", own * root, own * root)
        sizes = np.sqrt(moments.diagonal()).clip(1e-12)
        weights = least_squares.cauchy_weights(own @ (np.array([1, -1]) / sizes)) ** 2
    if sizes.max() < _LEAST_TRAVEL or moments[0, 1] < 0.9 * sizes.prod():
        return None
    return float(sizes[0] / sizes[1])


def check(solution: HandEye, misfit: float) -> None:
    scale, (rotation, position) = scale_of(solution), medians(solution)
    if scale and abs(math.log(scale)) > _ODD_SCALE:
        cause = (
            f"HAND travels {scale:.4g} times as far as EYE. Check the units, and the target's printed size."
        )
        if abs(math.log(scale)) > _WRONG_SCALE:
            raise UnsolvableError(cause)
        _log.warning(cause)
    left = f"{1000 * position:.0f} mm and {math.degrees(rotation):.1f} degrees"
    if misfit > _WRONG:
        raise UnsolvableError(
            f"No fixed transform joins HAND and EYE: the best leaves {left}. Check that both are of one "
            "rigid body and one take, with quaternions in the order x y z w, that the target stood still, "
            "and the sign of any --offset."
        )
    if misfit > 2 * DOUBTFUL:
        _log.warning(f"The fit leaves {left}, much for this motion. EYE may drift, or the mount flex.")
    if (sigma := solution.sigma(3)) > _LOOSE_POSITION:
        cause = f"The motion leaves the eye's position uncertain by {1000 * sigma:.0f} mm. {TURN_MORE}"
        if sigma > _LOOSEST_POSITION:
            raise UnsolvableError(cause)
        _log.warning(cause)
