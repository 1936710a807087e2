"""base_from_hand @ hand_from_eye = base_from_target @ target_from_eye, at every instant."""

from dataclasses import dataclass, replace

import numpy as np

from p365_calib.handeye.pairing import Clock, Pairing, Pairs
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats
from p365_core.geometry.trajectory import Trajectory
from p365_core.optim import least_squares
from p365_core.runtime.errors import UnsolvableError

TURN_MORE = "Record again, turning the rig by 30 degrees or more about each of its three axes."

_LEAST_PAIRS = 5
_LEAST_TILT = np.radians(1.0)
_SOFT, _FLIPPED = 1.345, 15.0  # spreads
_MEMORY = 0.5  # seconds; a pose's error stays alike while the view does


@dataclass(frozen=True, eq=False)
class HandEye:
    """`residuals` (n, 6) are the rotation and position of the hand's eye in the measured one.

    The covariance is over `hand_from_eye`'s twist, `base_from_target`'s, and the offset if it was free.
    """

    hand_from_eye: Floats
    base_from_target: Floats
    clock: Clock
    covariance: Floats
    pairs: Pairs
    residuals: Floats

    def sigma(self, first: int, count: int = 3) -> float:
        """Along the worst direction."""
        block = self.covariance[first : first + count, first : first + count]
        return float(np.sqrt(np.linalg.eigvalsh(block)[-1].clip(0)))


def solve(hand: Trajectory, eye: Trajectory, clock: Clock, refine_offset: bool) -> HandEye:
    pairing = Pairing(hand, eye, clock)
    if len(pairing) < _LEAST_PAIRS:
        cause = f"HAND and EYE share only {len(pairing)} instants at an offset of {clock.offset:g} s."
        raise UnsolvableError(f"{cause} Check the offset, and that both are of the same take.")
    pairs, shift = pairing.pairs(), 0.0
    _refuse_one_axis(pairs)
    hand_from_eye, base_from_target = _start(pairs)
    # The target's origin may lie far away, which would tie its rotation to its position.
    centre = poses.compose(np.eye(3), pairs.target_from_eye[:, :3, 3].mean(0))
    for _ in range(60):
        pairs = pairing.pairs(shift)
        residuals = _residuals(pairs, hand_from_eye, base_from_target)
        by_target = -poses.adjoint(poses.invert(pairs.target_from_eye) @ centre)
        jacobian = np.concatenate([np.broadcast_to(np.eye(6), by_target.shape), by_target], 2)
        if refine_offset:
            early, late = (pairing.pairs(shift + way * pairing.nudge) for way in (-1, 1))
            change = [_residuals(other, hand_from_eye, base_from_target) for other in (early, late)]
            jacobian = np.concatenate(
                [jacobian, (change[1] - change[0])[:, :, None] / (2 * pairing.nudge)], 2
            )
        weighted, slope = _weighted(jacobian, residuals)
        information = weighted.reshape(residuals.size, -1).T @ jacobian.reshape(residuals.size, -1)
        scores = np.einsum("nkp,nk->np", weighted, residuals)
        step = -np.linalg.lstsq(information, scores.sum(0), rcond=1e-14)[0]
        hand_from_eye = hand_from_eye @ poses.exp(step[:6])
        base_from_target = base_from_target @ centre @ poses.exp(step[6:12]) @ poses.invert(centre)
        shift += float(step[12:].sum())
        if np.abs(step).max() < 1e-6:
            break
    inverse = np.linalg.pinv(information * slope, 1e-14)
    independent = inverse * slope * len(scores) / (len(scores) - 2)
    covariance = least_squares.covariance_upper_bound(
        inverse @ least_squares.score_covariance(scores, pairs.seconds, _MEMORY) @ inverse, independent
    )
    clock = replace(clock, offset=clock.offset + shift)
    return HandEye(hand_from_eye, base_from_target, clock, covariance, pairs, residuals)


def _residuals(pairs: Pairs, hand_from_eye: Floats, base_from_target: Floats) -> Floats:
    error = poses.invert(base_from_target @ pairs.target_from_eye) @ pairs.base_from_hand @ hand_from_eye
    return np.hstack([poses.vector_from_rotation(error), error[:, :3, 3]])


def _weighted(jacobian: Floats, residuals: Floats) -> tuple[Floats, float]:
    """Rotations and positions each count by their own spread. Also the mean slope of the robust score."""
    spreads = np.median(np.linalg.norm(residuals.reshape(-1, 2, 3), axis=2), axis=0).clip(1e-7) / 1.54
    spreads = np.repeat(spreads.clip(spreads.max() / 100), 3)
    # A view's error has long tails, which a soft L1 loss suits. The wide Cauchy factor drops flipped poses.
    scaled = residuals / spreads
    soft = 1 / (1 + (scaled / _SOFT) ** 2)
    weights = np.sqrt(soft) * least_squares.cauchy_weights(scaled, floor=_FLIPPED)[:, None]
    return jacobian * (weights / spreads**2)[:, :, None], float(np.average(soft, weights=weights))


def _start(pairs: Pairs) -> tuple[Floats, Floats]:
    """The axes of the same turn in both bodies give the rotation; the rest is then linear."""
    hand, eye = pairs.base_from_hand[:, :3, :3], pairs.target_from_eye[:, :3, :3]
    steps = sorted({max(len(hand) // parts, 1) for parts in (3, 7, 19, 53)})
    of_hand, of_eye = (
        np.concatenate([poses.vector_from_rotation(r[:-step].swapaxes(1, 2) @ r[step:]) for step in steps])
        for r in (hand, eye)
    )
    angles = np.linalg.norm([of_hand, of_eye], axis=2)
    weights = (angles.max(0) < 2.8) * least_squares.cauchy_weights((angles[0] - angles[1])[:, None])
    rotation = poses.nearest_rotation((of_hand.T * weights) @ of_eye)
    world = poses.nearest_rotation((hand @ rotation @ eye.swapaxes(1, 2)).sum(0))
    gaps = pairs.target_from_eye[:, :3, 3] @ world.T - pairs.base_from_hand[:, :3, 3]
    arm = np.linalg.lstsq((hand - hand.mean(0)).reshape(-1, 3), (gaps - gaps.mean(0)).ravel(), rcond=None)[0]
    return poses.compose(rotation, arm), poses.compose(world, np.median(hand @ arm - gaps, axis=0))


def _refuse_one_axis(pairs: Pairs) -> None:
    """The position along an axis of the hand shows only as far as that axis tilts, and beyond the noise."""
    for rotations in (pairs.base_from_hand[:, :3, :3], pairs.target_from_eye[:, :3, :3]):
        moved = rotations - rotations.mean(0)
        tilts = moved @ np.linalg.eigh(np.einsum("nki,nkj->ij", moved, moved))[1][:, 0]
        tilt = float(np.quantile(np.linalg.norm(tilts, axis=1), 0.9))
        jitter = (
            float(np.median(np.linalg.norm(np.diff(tilts, 2, axis=0), axis=1))) if len(tilts) > 100 else 0.0
        )
        if tilt < _LEAST_TILT or tilt < min(1.5 * jitter, 5 * _LEAST_TILT):
            raise UnsolvableError(
                f"The rig turns about one axis at most (that axis tilts by {np.degrees(tilt):.1f} degrees), "
                f"which cannot tell where the eye is along it. {TURN_MORE}"
            )
