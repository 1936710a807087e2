"""Bringing the estimate into the reference's world.

MERGED: The fixed transform between two bodies whose motions were compared as one.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats
from p365_core.runtime.errors import UnsolvableError
from p365_eval.association.pairing import Pairs

STILL = 0.005  # m RMS. Within it, a fitted scale would only shrink the estimate's error away.
_STRAIGHT = 1e-6  # of the two largest singular values: a path a thousand times longer than wide


@dataclass(frozen=True, eq=False)
class Alignment:
    """Positions become `scale * rotation @ p + translation`, and orientations `orientation @ R`."""

    rotation: Floats
    translation: Floats
    scale: float
    orientation: Floats

    def apply(self, world_from_body: Floats) -> Floats:
        positions = self.scale * world_from_body[:, :3, 3] @ self.rotation.T + self.translation
        return poses.compose(self.orientation @ world_from_body[:, :3, :3], positions)

    @property
    def joint(self) -> Alignment:
        """With the orientations turned as the positions are."""
        return replace(self, orientation=self.rotation)


def align(pairs: Pairs, kind: str, separate: bool = False, weights: Floats | None = None) -> Alignment:
    """`kind` is none, origin, se3 or sim3. With `separate`, the last two fit orientations on their own."""
    if kind == "none":
        return Alignment(np.eye(3), np.zeros(3), 1.0, np.eye(3))
    if kind == "origin":
        move = pairs.reference[0] @ poses.invert(pairs.estimate[0])
        return Alignment(move[:3, :3], move[:3, 3], 1.0, move[:3, :3])
    weights = np.full(len(pairs), 1 / len(pairs)) if weights is None else weights / weights.sum()
    centres = weights @ pairs.reference[:, :3, 3], weights @ pairs.estimate[:, :3, 3]
    found = _fit(pairs, kind == "sim3", weights, *centres)
    return found if separate else found.joint


def align_from_start(pairs: Pairs, scaled: bool) -> Alignment:
    """The best fit that keeps the first two positions together."""
    starts = pairs.reference[0, :3, 3], pairs.estimate[0, :3, 3]
    return _fit(pairs, scaled, np.full(len(pairs), 1 / len(pairs)), *starts).joint


def orientation_fit(reference: Floats, estimate: Floats) -> Floats:
    """The one rotation that best turns the estimate's orientations onto the reference's."""
    return poses.nearest_rotation(np.tensordot(reference[:, :3, :3], estimate[:, :3, :3], ((0, 2), (0, 2))))


def spread(world_from_body: Floats) -> float:
    """The RMS distance of the positions from their mean."""
    return float(np.sqrt(world_from_body[:, :3, 3].var(0).sum()))


def twisted(rotation: Floats, axis: Floats, target: Floats) -> Floats:
    """`rotation`, then the turn about a unit `axis` that brings it nearest to `target`."""
    rest = target @ rotation.T
    turn = np.arctan2((poses.skew(axis) * rest).sum(), np.trace(rest) - axis @ rest @ axis)
    return np.asarray(poses.rotation_from_vector(turn * axis) @ rotation)


def _fit(pairs: Pairs, scaled: bool, weights: Floats, to: Floats, about: Floats) -> Alignment:
    """Umeyama's fit. Where a straight or still path leaves the rotation open, the orientations settle it."""
    target, source = pairs.reference[:, :3, 3] - to, pairs.estimate[:, :3, 3] - about
    if scaled:
        _check_motion(pairs)
    moments = (target * weights[:, None]).T @ source
    orientation = orientation_fit(pairs.reference, pairs.estimate)
    axes, sizes, _ = np.linalg.svd(moments)
    rotation = poses.nearest_rotation(moments)
    if min(spread(pairs.reference), spread(pairs.estimate)) < 1e-8:
        rotation = orientation
    elif sizes[1] <= _STRAIGHT * sizes[0]:
        rotation = twisted(rotation, axes[:, 0], orientation)
    scale = float((rotation * moments).sum() / (weights @ (source**2).sum(1))) if scaled else 1.0
    return Alignment(rotation, to - scale * rotation @ about, scale, orientation)


def _check_motion(pairs: Pairs) -> None:
    fix = "Score a stretch with motion, or leave the scale alone with --align se3."
    if (size := spread(pairs.reference)) < STILL:
        cause = f"the reference stays still (within {1000 * size:.1f} mm RMS), so no scale can be fitted"
        raise UnsolvableError(f"waiting for motion: {cause}. {fix}")
    if spread(pairs.estimate) < 1e-8:
        cause = "the estimate's position never changes, so no scale can be fitted"
        raise UnsolvableError(f"waiting for motion: {cause}. {fix}")


_ROUNDS = 12
_OPEN = 1e-3  # of the best-determined direction; what the motion determines less is left as it was


def body_rotation(pairs: Pairs, fit: Alignment) -> Floats:
    """The estimate's body in the reference's, to go with the world rotation that the orientations prefer.

    Turning about a single axis leaves part of it open; that part follows the positions' alignment.
    """
    reference, estimate, world = pairs.reference[:, :3, :3], pairs.estimate[:, :3, :3], fit.rotation
    for _ in range(_ROUNDS):
        body = poses.nearest_rotation((reference.swapaxes(1, 2) @ world @ estimate).sum(0))
        world = orientation_fit(reference @ body, estimate)
    return poses.nearest_rotation((reference.swapaxes(1, 2) @ world @ estimate).sum(0))


def lever_arm(pairs: Pairs, fit: Alignment) -> Floats:
    """The estimate's origin in the reference's body, by Gauss-Newton together with a similarity."""
    turns = pairs.reference[:, :3, :3] - pairs.reference[:, :3, :3].mean(0)
    target, source = (side[:, :3, 3] for side in (pairs.reference, fit.apply(pairs.estimate)))
    target, source, arm = target - target.mean(0), source - source.mean(0), np.zeros(3)
    for _ in range(_ROUNDS // 2):
        size = max(float(np.sqrt(source.var(0).sum())), 1e-9)
        jacobian = np.concatenate([-poses.skew(source) / size, source[..., None] / size, -turns], 2)
        step = np.linalg.lstsq(jacobian.reshape(-1, 7), (target + turns @ arm - source).ravel(), _OPEN)[0]
        source = (1 + step[3] / size) * source @ poses.rotation_from_vector(step[:3] / size).T
        arm += step[4:]
    return arm
