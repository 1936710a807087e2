"""What a frame's neighbours in time say about it. They choose between poses and veto them, but move none."""

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Bools, Floats, Ints
from p365_core.geometry.stamps import SECOND
from p365_gt.estimator.covariance import position_sigmas, rotation_sigmas
from p365_gt.mapping.settings import SETTINGS
from p365_gt.observations.indexing import run_offsets


def choose_by_continuity(stamps: Ints, choices: Floats, margins: Floats) -> Floats:
    """By how much chi-square (n,) each frame's first pose of `choices` (n, 2, 4, 4) beats its second.

    `margins` (n,) say that from the frame's own images, and are inf where there is no second choice. The
    result is the difference of min-marginals on the chain, by the forward-backward (Viterbi) recursion, with
    a heavy-tailed cost on the motion from each frame to the next.
    """
    is_ambiguous = np.isfinite(margins)
    choices = np.where(is_ambiguous[:, None, None, None], choices, choices[:, :1])
    seconds = (np.diff(stamps) / SECOND)[:, None, None]
    steps = poses.invert(choices[:-1])[:, :, None] @ choices[1:, None]
    distances = np.linalg.norm(steps[..., :3, 3], axis=-1) / (
        SETTINGS.pose_jitter + SETTINGS.typical_speed_m_per_s * seconds
    )
    angles = poses.angle(steps) / (SETTINGS.pose_jitter + SETTINGS.typical_rate_rad_per_s * seconds)
    transition_costs = 6 * np.log1p(distances**2 + angles**2)
    # Successive frames repeat one another's errors, so a run of n is worth sqrt(n) of them.
    lengths = np.diff(run_offsets(is_ambiguous))
    own_costs = np.column_stack([np.zeros(len(margins)), margins / np.sqrt(np.repeat(lengths, lengths))])
    forward, backward = own_costs.copy(), own_costs.copy()
    for i in np.flatnonzero(is_ambiguous[1:]) + 1:
        forward[i] += (forward[i - 1, :, None] + transition_costs[i - 1]).min(0)
    for i in np.flatnonzero(is_ambiguous[:-1])[::-1]:
        backward[i] += (backward[i + 1] + transition_costs[i]).min(1)
    preference = np.full(len(margins), np.inf)
    preference[is_ambiguous] = np.diff(
        forward[is_ambiguous] + backward[is_ambiguous] - own_costs[is_ambiguous]
    )[:, 0]
    return preference


def jumps(stamps: Ints, world_from_rig: Floats, covariances: Floats) -> Bools:
    """For each of the n - 1 steps of a path, whether it is faster than a carried camera by three sigmas."""
    seconds, steps = np.diff(stamps) / SECOND, poses.invert(world_from_rig[:-1]) @ world_from_rig[1:]
    position, rotation = position_sigmas(covariances), rotation_sigmas(covariances)
    max_distances = SETTINGS.max_speed_m_per_s * seconds + 3 * np.hypot(position[:-1], position[1:])
    max_angles = SETTINGS.max_rate_rad_per_s * seconds + 3 * np.hypot(rotation[:-1], rotation[1:])
    return np.asarray(
        (np.linalg.norm(steps[:, :3, 3], axis=1) > max_distances) | (poses.angle(steps) > max_angles)
    )


def unverified_poses(stamps: Ints, jumped: Bools, on_lone_marker: Bools, on_fragment: Bools) -> Bools:
    """Which of n poses rest on one marker whose id may be misread, and are not confirmed by their neighbours.

    Poses on a single tag pass unless they fill a run between jumps that is no longer than a run beside it.
    Poses on one marker of a larger board must follow on closely from a sounder pose.
    """
    offsets = run_offsets(np.cumsum(np.append(False, jumped)))
    lengths = np.diff(offsets)
    longest_neighbour = np.maximum(np.append(0, lengths[:-1]), np.append(lengths[1:], 0))
    is_stray = np.logical_and.reduceat(on_lone_marker, offsets[:-1]) & (lengths <= longest_neighbour)
    is_break = jumped | (np.diff(stamps) > SETTINGS.max_neighbour_gap_s * SECOND)
    close_offsets = run_offsets(np.cumsum(np.append(False, is_break)))
    is_isolated = np.logical_and.reduceat(on_fragment, close_offsets[:-1])
    return np.asarray(np.repeat(is_stray, lengths) | np.repeat(is_isolated, np.diff(close_offsets)))
