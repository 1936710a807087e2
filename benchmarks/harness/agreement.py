"""How closely two solutions of the same problem agree, in units of the first one's standard deviations."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

# A redesign must keep every pose within this many sigmas, and every sigma within this fraction.
MAX_POSE_DIFFERENCE_SIGMAS = 0.1
MAX_SIGMA_CHANGE = 0.1


@dataclass(frozen=True)
class PoseTable:
    """Rows (n, 13) of position (m), quaternion x y z w, and six sigmas (m, rad) on the world's axes."""

    rows: np.ndarray

    @classmethod
    def of(cls, world_from_body: np.ndarray, covariances: np.ndarray) -> "PoseTable":
        """From poses (n, 4, 4) and their covariances (n, 6, 6), position first."""
        quaternions = Rotation.from_matrix(world_from_body[:, :3, :3]).as_quat()
        sigmas = np.sqrt(np.einsum("nii->ni", covariances))
        return cls(np.column_stack([world_from_body[:, :3, 3], quaternions, sigmas]))

    @property
    def positions(self) -> np.ndarray:
        return self.rows[:, :3]

    @property
    def rotations(self) -> Rotation:
        return Rotation.from_quat(self.rows[:, 3:7])

    @property
    def sigmas(self) -> np.ndarray:
        return self.rows[:, 7:]


def pose_difference(reference: PoseTable, other: PoseTable) -> float:
    """The largest difference of any pose on any axis, in the reference's sigmas. No alignment is made."""
    rotation_vectors = (other.rotations * reference.rotations.inv()).as_rotvec()
    differences = np.column_stack([other.positions - reference.positions, rotation_vectors])
    return float(np.abs(differences / reference.sigmas).max())


def sigma_change(reference: PoseTable, other: PoseTable) -> float:
    """The largest change of any sigma, as a fraction of the reference's."""
    return float(np.abs(other.sigmas / reference.sigmas - 1).max())
