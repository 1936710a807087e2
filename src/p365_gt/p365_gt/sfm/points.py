"""The features' part of the bundle, with the points eliminated in bulk.

A sight's error is the difference of two unit rays, which holds all round the sphere. A factor for each
would cost GTSAM's Python layer more than the whole solution, so it gets their sum over pairs of keyframes.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats, Ints
from p365_gt.sfm.model import SparseModel
from p365_gt.sfm.settings import SETTINGS

KNEE = 2.5  # sigmas, of Cauchy's loss
RAYLEIGH_MEDIAN = 1.1774  # sigmas: the median length of an error in two axes

_GATE = 6.0  # sigmas
_LEAST_SIGHTS = 15  # a keyframe
_LEAST_SPREAD = np.radians(0.5)  # of the rays to a point, RMS about their mean
_SIZE_CLASSES, _CLASS_SIGHTS = 8, 200
_POINT_DAMPING = 1e-6


@dataclass(frozen=True, eq=False)
class Reduced:
    """Normal equations of the keyframes' twists, and of the lenses' spacing.

    `among` is sparse, with a 6x6 block for each two keyframes that share a point.
    """

    among: Any
    descent: Floats
    with_spacing: Floats
    spacing: tuple[float, float]  # its information and its descent
    coupling: Any
    roots: Floats
    point_terms: Floats

    def point_steps(self, twists: Floats, spacing: float) -> Floats:
        rest = self.point_terms @ [-spacing, 1.0] - (self.coupling.T @ twists.ravel()).reshape(-1, 3)
        return np.asarray(np.einsum("nij,nj->ni", self.roots, rest))


def misses(model: SparseModel) -> Floats:
    """Each sight's angle from its point."""
    return np.asarray(np.linalg.norm(directions(model.offsets()[1])[0] - model.observations.rays, axis=1))


def cost(model: SparseModel) -> float:
    return float(
        KNEE**2
        * np.log1p((misses(model) / (KNEE * model.observations.sigmas)) ** 2).sum()
        / SETTINGS.correlation_factor
    )


def directions(offsets: Floats) -> tuple[Floats, Floats]:
    distances = np.linalg.norm(offsets, axis=-1, keepdims=True)
    return offsets / distances, distances


def reduce(model: SparseModel) -> Reduced:
    sights, (in_rig, offsets) = model.observations, model.offsets()
    units, distances = directions(offsets)
    errors = units - sights.rays
    roots = ((SETTINGS.correlation_factor * (sights.sigmas**2 + np.square(errors).sum(1) / KNEE**2)) ** -0.5)[
        :, None
    ]
    by_offset = (np.eye(3) - units[:, :, None] * units[:, None]) * (roots / distances)[..., None]
    by_spacing = -by_offset @ model.calibrated_centres[sights.cameras, :, None]
    by_point = by_offset @ model.world_from_rig[sights.keyframes, :3, :3].swapaxes(1, 2)
    rest = np.concatenate(
        [by_offset @ poses.skew(in_rig), -by_offset, by_spacing, -(roots * errors)[..., None]], 2
    )

    count, point_count = len(model.world_from_rig), len(model.points)
    starts = np.searchsorted(sights.keyframes, np.arange(count + 1))
    own = np.array([(part := each.reshape(-1, 8)).T @ part for each in np.split(rest, starts[1:-1])])
    information = _sums(sights.points, by_point.swapaxes(1, 2) @ by_point, point_count)
    point_roots = np.linalg.inv(np.linalg.cholesky(information + _POINT_DAMPING * np.eye(3))).swapaxes(1, 2)
    whitened = rest.swapaxes(1, 2) @ (by_point @ point_roots[sights.points])
    coupling = sparse.bsr_matrix((whitened[:, :6], sights.points, starts), (6 * count, 3 * point_count))
    point_terms = _sums(sights.points, whitened[:, 6:], point_count).swapaxes(1, 2)
    flat = point_terms.reshape(-1, 2)
    sides = own[:, :6, 6:] - (coupling @ flat).reshape(count, 6, 2)
    diagonal = sparse.bsr_matrix((own[:, :6, :6], np.arange(count), np.arange(count + 1)))
    spacing = own[:, 6, 6:].sum(0) - flat[:, 0] @ flat
    among = diagonal - coupling @ coupling.T
    return Reduced(among, sides[..., 1], sides[..., 0], tuple(spacing), coupling, point_roots, point_terms)


def _sums(groups: Ints, values: Floats, count: int) -> Floats:
    adder = sparse.csc_matrix(
        (np.ones(len(groups)), groups, np.arange(len(groups) + 1)), (count, len(groups))
    )
    return np.asarray(adder @ values.reshape(len(groups), -1)).reshape(count, *values.shape[1:])
