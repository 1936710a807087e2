"""New."""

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
class Uncertainty:
    """The reference's expected error at each pair, in metres and radians, and the mean flow it induces."""

    position: Floats
    rotation: Floats
    iof: float | None


def uncertainty(
    reference: Trajectory, pairs: Pairs, view: FlowScene | None, body_from_camera: Floats
) -> Uncertainty | None:
    """None unless every pair has a covariance. ROS writes zeros, or -1, for one that is unknown."""
    if reference.covariances is None:
        return None
    covariances = reference.covariances[nearest_indices(reference.stamps, pairs.stamps)]
    variances = np.einsum("nii->ni", covariances)
    if not np.isfinite(covariances).all() or (variances < 0).any() or not variances.any(1).all():
        return None
    iof = None if view is None else _flow(pairs.reference, covariances, view, body_from_camera)
    return Uncertainty(np.sqrt(variances[:, :3].sum(1)), np.sqrt(variances[:, 3:].sum(1)), iof)


def share(sigmas: Floats, errors: Floats) -> float:
    """Per cent of the squared error. Independent errors add in squares."""
    own, whole = float((sigmas**2).sum()), float((errors**2).sum())
    return 100.0 if own >= whole else 100 * own / whole


def _flow(world_from_body: Floats, covariances: Floats, view: FlowScene, body_from_camera: Floats) -> float:
    """Of an estimate that is the truth: one draw of the reference's error at each of some poses."""
    rows = np.linspace(0, len(covariances) - 1, _DRAWS).round().astype(int)
    variances, axes = np.linalg.eigh(covariances[rows])
    draws = np.sqrt(variances.clip(0)) * np.random.default_rng(0).standard_normal(variances.shape)
    errors, given = np.einsum("nij,nj->ni", axes, draws), world_from_body[rows]
    turned = poses.rotation_from_vector(errors[:, 3:]) @ given[:, :3, :3]
    truth = poses.compose(turned, given[:, :3, 3] + errors[:, :3])
    return float(view.model.flows(between(truth @ body_from_camera, given @ body_from_camera)).mean())
