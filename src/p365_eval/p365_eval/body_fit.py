"""The fixed transform between two bodies whose motions were compared as one."""

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats
from p365_eval.alignment import Alignment, orientation_fit
from p365_eval.pairing import Pairs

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
