"""How much of the measured error could be the reference's own, by the reference's covariances."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats
from p365_core.geometry.trajectory import Trajectory, nearest_indices
from p365_eval.association.pairing import Pairs
from p365_eval.flow.induced_flow import FlowScene
from p365_eval.metrics.pose_errors import between

_DRAWS = 500


@dataclass(frozen=True, eq=False)
class ReferenceUncertainty:
    """The reference's RMS `position` and `rotation` error (n,) at each pair, in metres and radians.

    `iof` is the mean flow in pixels that those errors induce.
    """

    position: Floats
    rotation: Floats
    iof: float | None


def reference_uncertainty(
    reference: Trajectory, pairs: Pairs, scene: FlowScene | None, body_from_camera: Floats
) -> ReferenceUncertainty | None:
    """The reference's expected error, or None unless every pair has a covariance.

    ROS writes zeros, or -1, for a covariance that is unknown.
    """
    if reference.covariances is None:
        return None
    covariances = reference.covariances[nearest_indices(reference.stamps, pairs.stamps)]
    variances = np.einsum("nii->ni", covariances)
    if not np.isfinite(covariances).all() or (variances < 0).any() or not variances.any(1).all():
        return None
    iof = None if scene is None else _expected_flow(pairs.reference, covariances, scene, body_from_camera)
    return ReferenceUncertainty(np.sqrt(variances[:, :3].sum(1)), np.sqrt(variances[:, 3:].sum(1)), iof)


def error_share(sigmas: Floats, errors: Floats) -> float:
    """The percentage of the squared `errors` (n,) that `sigmas` (n,) explain, if they are independent."""
    expected, measured = float((sigmas**2).sum()), float((errors**2).sum())
    return 100.0 if expected >= measured else 100 * expected / measured


def _expected_flow(
    world_from_body: Floats, covariances: Floats, scene: FlowScene, body_from_camera: Floats
) -> float:
    """The IOF that a perfect estimate would get, by Monte Carlo draws of the reference's error."""
    rows = np.linspace(0, len(covariances) - 1, _DRAWS).round().astype(int)
    variances, axes = np.linalg.eigh(covariances[rows])
    draws = np.sqrt(variances.clip(0)) * np.random.default_rng(0).standard_normal(variances.shape)
    errors, given = np.einsum("nij,nj->ni", axes, draws), world_from_body[rows]
    rotations = poses.rotation_from_vector(errors[:, 3:]) @ given[:, :3, :3]
    truth = poses.compose(rotations, given[:, :3, 3] + errors[:, :3])
    return float(scene.model.flows(between(truth @ body_from_camera, given @ body_from_camera)).mean())
