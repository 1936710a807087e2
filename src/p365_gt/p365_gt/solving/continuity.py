"""What a frame's neighbours in time say about it. They choose and veto; they never move a pose."""

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Bools, Floats, Ints
from p365_core.geometry.stamps import SECOND
from p365_gt.observations.indexing import run_offsets
from p365_gt.solving.covariance import position_sigmas, rotation_sigmas

_USUAL_SPEED, _USUAL_TURN, _JITTER = 1.0, 0.7, 0.02  # m/s, rad/s, and m or rad
_TOP_SPEED, _TOP_TURN = 4.0, 10.0
_NEAR = 0.25  # s: how close a neighbour must be to vouch for a frame


def choose_by_continuity(stamps: Ints, choices: Floats, margins: Floats) -> Floats:
    """How much better each frame's first choice of pose (n, 2, 4, 4) is than its second, as a chi-square.

    `margins` say that from the frame's own images; inf where there is no second choice.
    """
    tied = np.isfinite(margins)
    choices = np.where(tied[:, None, None, None], choices, choices[:, :1])
    seconds = (np.diff(stamps) / SECOND)[:, None, None]
    steps = poses.invert(choices[:-1])[:, :, None] @ choices[1:, None]
    strain = (np.linalg.norm(steps[..., :3, 3], axis=-1) / (_JITTER + _USUAL_SPEED * seconds)) ** 2
    strain += (poses.angle(steps) / (_JITTER + _USUAL_TURN * seconds)) ** 2
    moves = 6 * np.log1p(strain)
    # Successive frames repeat one another's errors, so a run of n is worth sqrt(n) of them.
    lengths = np.diff(run_offsets(tied))
    own = np.column_stack([np.zeros(len(margins)), margins / np.sqrt(np.repeat(lengths, lengths))])
    forward, backward = own.copy(), own.copy()
    for i in np.flatnonzero(tied[1:]) + 1:
        forward[i] += (forward[i - 1, :, None] + moves[i - 1]).min(0)
    for i in np.flatnonzero(tied[:-1])[::-1]:
        backward[i] += (backward[i + 1] + moves[i]).min(1)
    preference = np.full(len(margins), np.inf)
    preference[tied] = np.diff(forward[tied] + backward[tied] - own[tied])[:, 0]
    return preference


def jumps(stamps: Ints, world_from_rig: Floats, covariances: Floats) -> Bools:
    """For each pose after the first, whether no carried camera could have got there from the one before."""
    seconds, steps = np.diff(stamps) / SECOND, poses.invert(world_from_rig[:-1]) @ world_from_rig[1:]
    position, rotation = (
        3 * np.hypot(s[:-1], s[1:]) for s in (position_sigmas(covariances), rotation_sigmas(covariances))
    )
    too_far = np.linalg.norm(steps[:, :3, 3], axis=1) > _TOP_SPEED * seconds + position
    return np.asarray(too_far | (poses.angle(steps) > _TOP_TURN * seconds + rotation))


def unvouched(stamps: Ints, jumped: Bools, single: Bools, fragment: Bools) -> Bools:
    """Poses that rest on one marker whose id may be misread, and that their neighbours do not bear out.

    A `single` tag passes unless it lies in a short stretch between jumps. A `fragment` of a larger
    board must follow on closely from a sounder pose.
    """
    offsets = run_offsets(np.cumsum(np.append(False, jumped)))
    lengths = np.diff(offsets)
    longest_neighbour = np.maximum(np.append(0, lengths[:-1]), np.append(lengths[1:], 0))
    is_stray = np.logical_and.reduceat(single, offsets[:-1]) & (lengths <= longest_neighbour)
    close = run_offsets(np.cumsum(np.append(False, jumped | (np.diff(stamps) > _NEAR * SECOND))))
    is_adrift = np.logical_and.reduceat(fragment, close[:-1])
    return np.asarray(np.repeat(is_stray, lengths) | np.repeat(is_adrift, np.diff(close)))
