"""What ties a knot to the next where there is no IMU: its velocity drifts as a random walk."""

from dataclasses import dataclass

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Bools, Floats, Ints
from p365_gt.motion.chain import Terms
from p365_gt.motion.knots import SPEED, TURN, Knots, States

_KNEE = 16.0  # chi-square of either part: beyond it lies a knock or a glitch, and the loss is logarithmic


@dataclass(frozen=True, eq=False)
class Links:
    """Terms whose first `split` rows measure turning and the others moving, each with a noise to learn."""

    terms: Terms
    split: int

    @property
    def chi_squares(self) -> Floats:
        """(n, 2): of turning and of moving."""
        return np.add.reduceat(self.terms.errors**2, [0, self.split], 1)

    def weighted(self, variances: Floats, robust: bool) -> tuple["Links", Terms]:
        """For noise that is `variances` (2,) times what they were whitened with.

        Also returns what the robust loss takes away.
        """
        terms, counts = self.terms, [self.split, self.terms.errors.shape[1] - self.split]
        chi_squares = self.chi_squares / variances
        weights = _KNEE / chi_squares.clip(_KNEE) if robust else np.ones_like(chi_squares)
        kept, taken = (np.repeat(np.sqrt(share / variances), counts, 1) for share in (weights, 1 - weights))
        eased = np.asarray((weights < 1).any(1))
        return Links(terms.scaled(kept), self.split), terms[eased].scaled(taken[eased])

    def excess(self, steps: Floats, shared: Floats, own: Floats, following: Floats) -> Floats:
        """The two variances that a step leaves, over those assumed (Helmert's estimate)."""
        terms, first, second = self.terms, self.terms.by_knot, self.terms.by_next
        if second is None or not len(terms.knots):
            return np.ones(2)
        explained = ((first @ own[terms.knots]) * first).sum(2)
        explained += ((second @ own[terms.knots + 1] + 2 * first @ following[terms.knots]) * second).sum(2)
        squares, freedom = (
            np.add.reduceat(values.sum(0), [0, self.split])
            for values in (terms.after(steps, shared) ** 2, (1 - explained).clip(0))
        )
        return np.asarray((squares + 1) / (freedom + 1))


def motion_prior(knots: Knots, states: States, chosen: Bools) -> Links:
    """White noise on acceleration, of unit density, over the chosen steps."""
    first = np.flatnonzero(chosen)
    seconds, start, end = knots.steps[first, None], *(states.world_from_rig[first + k] for k in (0, 1))
    turn = poses.vector_from_rotation(start[:, :3, :3].swapaxes(1, 2) @ end[:, :3, :3])
    cross, unit = poses.skew(turn), np.eye(3)
    unbend = unit + cross / 2 + cross @ cross / 12  # the inverse of SO(3)'s right Jacobian
    shift = end[:, :3, 3] - start[:, :3, 3]
    ends = [
        (turn, states.turns[first], (unbend @ states.turns[first + 1, :, None])[..., 0]),
        (shift, states.speeds[first], states.speeds[first + 1]),
    ]
    errors = np.hstack([e for whole, a, b in ends for e in (whole - (a + b) * seconds / 2, b - a)])

    by_knot, by_next = np.zeros((2, len(first), 12, states.size))
    half = seconds[..., None] / 2
    by_knot[:, 0:3, :3], by_next[:, 0:3, :3] = -unbend.swapaxes(1, 2), unbend
    by_knot[:, 6:9, 3:6], by_next[:, 6:9, 3:6] = -start[:, :3, :3], end[:, :3, :3]
    for row, velocity, later in ((0, TURN, unbend), (6, SPEED, unit)):
        by_knot[:, row : row + 3, velocity], by_next[:, row : row + 3, velocity] = -half * unit, -half * later
        by_knot[:, row + 3 : row + 6, velocity], by_next[:, row + 3 : row + 6, velocity] = -unit, later
    # The trapezoid rule's error and the change of velocity are independent.
    roots = np.tile(np.repeat(np.hstack([seconds**3 / 12, seconds]) ** -0.5, 3, 1), 2)
    return Links(Terms(first, errors * roots, by_knot * roots[..., None], by_next * roots[..., None]), 6)


def densities(knots: Knots, world_from_rig: Floats) -> Floats:
    """The motion prior's two densities, as these poses show them. Their noise makes it an upper bound."""
    errors = motion_prior(knots, States.through(knots, world_from_rig), knots.near).terms.errors
    return np.asarray((np.square(errors).reshape(-1, 2, 6).sum((0, 2)) + 1) / (3 * len(errors) + 1))


def pinned(knots: Ints, part: slice, errors: Floats, sigmas: Floats | float) -> Terms:
    """A direct measurement of a part of these knots' unknowns."""
    by_knot = np.zeros((*errors.shape, part.stop))
    by_knot[:, :, part] = np.eye(errors.shape[1]) / sigmas
    return Terms(knots, errors / sigmas, by_knot)
