"""A made-up walk and a noisy estimate of it, for the live scorer's tests."""

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.stamps import SECOND
from p365_core.geometry.trajectory import Trajectory

FIGURES = "pairs scale ate_rmse ate_mean rotation_mean_deg rpe_rmse coverage iof flow_auc composite".split()  # noqa: SIM905
MATRIX = "500 0 319.5\n0 500 199.5\n0 0 1\n"


def walk(count, rate=50, start=100 * SECOND):
    stamps = start + np.arange(count) * (SECOND // rate)
    waves = np.sin(np.outer(stamps / SECOND, [0.31, 0.53, 0.71, 0.4, 0.9, 0.23]) + np.arange(6))
    return Trajectory(stamps, poses.compose(poses.rotation_from_vector(0.5 * waves[:, :3]), 2 * waves[:, 3:]))


def estimate_of(truth, noise=0.01, seed=0):
    """In another world, at another scale."""
    errors = poses.exp(np.random.default_rng(seed).normal(0, noise, (len(truth), 6)))
    moved = poses.exp([0.3, -1, 0.2, 4, 5, 6]) @ truth.world_from_body @ errors
    moved[:, :3, 3] *= 0.5
    return Trajectory(truth.stamps, moved)


def rows_of(trajectory):
    """(stamp, [x y z qx qy qz qw])"""
    values = np.hstack([trajectory.positions, poses.quaternion_from_rotation(trajectory.world_from_body)])
    return list(zip(trajectory.stamps.tolist(), values.tolist(), strict=True))
