"""A robust hand-eye solution that needs no initial guess, as the start of an iterative refinement.

Two frames on one rigid body, the hand and the eye, are each tracked in a world of their own:

    base_from_hand @ hand_from_eye = base_from_target @ target_from_eye.

Between two instants the hand moves by A and the eye by B, and X = hand_from_eye satisfies A X = X B.
The rotation of X aligns the rotation vectors of the two motions. Its translation is then linear.
"""

from dataclasses import dataclass

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats, subsample
from p365_core.optim.least_squares import cauchy_weights


@dataclass(frozen=True)
class HandEyeStartSettings:
    """The thresholds of the hand-eye start."""

    max_poses: int = 400  # enough for a start, which the caller refines on all of them
    max_angle_rad: float = 2.8  # near 180 degrees, noise can reverse a rotation vector
    min_angle_scale_rad: float = 0.05  # a smaller difference of two angles is never taken for an outlier
    min_excitation_rad: float = float(np.radians(2))  # RMS; rotation about an axis counts from here
    rcond: float = 1e-3  # a translation that the motion determines less than this, relatively, stays 0
    reweightings: int = 4


SETTINGS = HandEyeStartSettings()


@dataclass(frozen=True, eq=False)
class HandEyeStart:
    """The two fixed transforms (4, 4), and how well the motion determines them.

    `excitation` (3,) is the RMS rotation between two instants about each principal axis, in radians, the
    largest last. The transforms mean nothing if the last is small. If only the middle one is small, the
    body rotates about one axis, and the eye's position along that axis is unobservable.
    """

    hand_from_eye: Floats
    base_from_target: Floats
    excitation: Floats


def solve_hand_eye(
    base_from_hand: Floats, target_from_eye: Floats, position_prior: Floats | None = None
) -> HandEyeStart:
    """Solve A X = X B for two sequences of poses (n, 4, 4) at the same instants, despite outliers.

    `position_prior` (3,) is a measured position of the eye in the hand's frame, in metres. It supplies
    what the motion leaves unobservable. Nothing is refused here: callers judge the result's `excitation`.
    """
    chosen = subsample(len(base_from_hand), SETTINGS.max_poses)
    hand, eye = base_from_hand[chosen], target_from_eye[chosen]
    a, b = _relative_motions(hand), _relative_motions(eye)
    usable = np.maximum(poses.angle(a), poses.angle(b)) < SETTINGS.max_angle_rad
    hand_from_eye, excitation = np.eye(4), np.zeros(3)
    if usable.any():
        hand_from_eye, excitation = _solve_motions(a[usable], b[usable], position_prior)
    return HandEyeStart(hand_from_eye, poses.median(hand @ hand_from_eye @ poses.invert(eye)), excitation)


def align_rotation_vectors(
    a: Floats, b: Floats, durations: Floats | None = None, rigid: bool = True
) -> tuple[Floats, Floats, Floats]:
    """Fit `a = a_from_b @ b + rate * duration` by Kabsch's method, reweighted against outliers.

    `a` and `b` (n, 3) are the same rotations of one body, in radians, in the axes of two frames on it.
    With `durations` (n,) in seconds, a constant `rate` is fitted too, such as a gyro's bias causes.
    Unless `rigid`, `a_from_b` may be any linear map.

    Returns `a_from_b` (3, 3), the rate (3,) in rad/s in A's axes, and the weights (n,).
    """
    # A rotation has the same angle in every frame, which exposes outliers before anything is known.
    angle_differences = np.linalg.norm(a, axis=1) - np.linalg.norm(b, axis=1)
    weights = cauchy_weights(angle_differences[:, None], SETTINGS.min_angle_scale_rad)
    for _ in range(SETTINGS.reweightings):
        (rest_a, rate_a), (rest_b, rate_b) = (remove_mean_rate(v, durations, weights) for v in (a, b))
        cross = (rest_a.T * weights) @ rest_b
        if rigid:
            a_from_b = poses.nearest_rotation(cross)
        else:
            a_from_b = cross @ np.linalg.pinv((rest_b.T * weights) @ rest_b, 1e-9)
        weights = cauchy_weights(rest_a - rest_b @ a_from_b.T)
    return a_from_b, rate_a - a_from_b @ rate_b, weights


def remove_mean_rate(vectors: Floats, durations: Floats | None, weights: Floats) -> tuple[Floats, Floats]:
    """Rotation vectors (n, 3) less their weighted mean rate, and that rate (3,): 0 without durations."""
    if durations is None:
        return vectors, np.zeros(3)
    rate = (weights * durations) @ vectors / (weights @ durations**2)
    return vectors - np.outer(durations, rate), rate


def _relative_motions(world_from_body: Floats) -> Floats:
    """The motions (3n, 4, 4) from each pose to those 1/11, 1/5 and 1/2 of the sequence later, cyclically."""
    body_from_world, count = poses.invert(world_from_body), len(world_from_body)
    later = (np.roll(world_from_body, -(count // part + 1), axis=0) for part in (11, 5, 2))
    return np.concatenate([body_from_world @ each for each in later])


def _solve_motions(a: Floats, b: Floats, position_prior: Floats | None) -> tuple[Floats, Floats]:
    """X (4, 4) and the excitation (3,), from the relative motions (m, 4, 4) of hand and eye."""
    vectors_a, vectors_b = poses.vector_from_rotation(a), poses.vector_from_rotation(b)
    rotation, _, weights = align_rotation_vectors(vectors_a, vectors_b)
    # Only the rotation that both measured counts, so that noise does not pass for a second axis.
    shared = (vectors_a.T * weights) @ vectors_b @ rotation.T / weights.sum()
    squares, axes = np.linalg.eigh((shared + shared.T) / 2)
    excitation = np.sqrt(squares.clip(0))
    candidates = rotation[None]
    if excitation[1] < SETTINGS.min_excitation_rad:
        # Rotations about one axis leave X's angle about it open. The translations decide, to one degree.
        candidates = poses.rotation_from_vector(np.radians(np.arange(360))[:, None] * axes[:, 2]) @ rotation
    rotation_residuals = vectors_b @ candidates.swapaxes(1, 2) - vectors_a
    for _ in range(SETTINGS.reweightings):
        positions, residuals = _translations(a, b, candidates, weights, position_prior)
        best = ((residuals**2 + rotation_residuals**2).sum(2) @ weights).argmin()
        weights = cauchy_weights(residuals[best]) * cauchy_weights(rotation_residuals[best])
    return poses.compose(candidates[best], positions[best]), excitation


def _translations(
    a: Floats, b: Floats, rotations: Floats, weights: Floats, prior: Floats | None
) -> tuple[Floats, Floats]:
    """Solve (R_a - I) t = R t_b - t_a for each R of `rotations` (c, 3, 3).

    Returns t (c, 3) and the residuals (c, m, 3), in metres. A prior weighs as much as all the motions.
    """
    design = a[:, :3, :3] - np.eye(3)
    targets = b[:, :3, 3] @ rotations.swapaxes(1, 2) - a[:, :3, 3]
    weighted = design * weights[:, None, None] / weights.sum()
    information = np.einsum("mki,mkj->ij", weighted, design)
    right_sides = targets.reshape(len(rotations), -1) @ weighted.reshape(-1, 3)
    if prior is not None:
        information, right_sides = information + np.eye(3), right_sides + prior
    positions = right_sides @ np.linalg.pinv(information, SETTINGS.rcond**2)
    return positions, (positions @ design.reshape(-1, 3).T).reshape(targets.shape) - targets
