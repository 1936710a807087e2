"""The features' part of the bundle, with the points eliminated in bulk.

A sight's error is the difference of two unit rays, which holds all round the sphere. A factor for each
would cost GTSAM's Python layer more than the whole solution, so it gets their sum over pairs of keyframes.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats, Ints
from p365_core.runtime.errors import UnsolvableError
from p365_gt.sfm.colmap import NO_MAP
from p365_gt.sfm.model import CORRELATED, Model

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


def misses(model: Model) -> Floats:
    """Each sight's angle from its point."""
    return np.asarray(np.linalg.norm(directions(model.offsets()[1])[0] - model.sights.rays, axis=1))


def cost(model: Model) -> float:
    return float(KNEE**2 * np.log1p((misses(model) / (KNEE * model.sights.sigmas)) ** 2).sum() / CORRELATED)


def directions(offsets: Floats) -> tuple[Floats, Floats]:
    distances = np.linalg.norm(offsets, axis=-1, keepdims=True)
    return offsets / distances, distances


def reduce(model: Model) -> Reduced:
    sights, (in_rig, offsets) = model.sights, model.offsets()
    units, distances = directions(offsets)
    errors = units - sights.rays
    roots = ((CORRELATED * (sights.sigmas**2 + np.square(errors).sum(1) / KNEE**2)) ** -0.5)[:, None]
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


def reweighted(model: Model) -> Model:
    """With sigmas measured on the sights, by feature size, and without those that are far off."""
    sights, errors = model.sights, misses(model)
    lengths = np.bincount(sights.points)[sights.points]
    errors = errors * np.sqrt(2 * lengths / np.maximum(2 * lengths - 3, 1))  # a point absorbs part of them
    sigmas = np.empty(len(sights))
    count = np.clip(len(sights) // _CLASS_SIGHTS, 1, _SIZE_CLASSES if np.ptp(sights.sizes) else 1)
    for rows in np.array_split(np.argsort(sights.sizes), count):
        sigmas[rows] = max(np.median(errors[rows]) / RAYLEIGH_MEDIAN, 1e-6)
    return pruned(replace(model, sights=replace(sights, sigmas=sigmas)[errors < _GATE * sigmas]))


def pruned(model: Model) -> Model:
    """Without points of unknown depth, keyframes that see too few, and parts that hang on nothing."""
    sights, count, before = model.sights, len(model.world_from_rig), -1
    while len(sights) != before:
        before = len(sights)
        rays = np.einsum("nij,nj->ni", model.world_from_rig[sights.keyframes, :3, :3], sights.rays)
        mean = _sums(sights.points, rays, len(model.points))[sights.points]
        mean /= np.bincount(sights.points)[sights.points, None]
        sights = sights[1 - np.square(mean).sum(1) > _LEAST_SPREAD**2]
        sights = sights[np.bincount(sights.keyframes, minlength=1)[sights.keyframes] >= _LEAST_SIGHTS]
        if not len(sights):
            raise UnsolvableError(NO_MAP)
    size = count + len(model.points)
    links = sparse.coo_matrix((np.ones(len(sights)), (sights.keyframes, count + sights.points)), (size, size))
    pieces = connected_components(links, directed=False)[1][sights.keyframes]
    sights = sights[pieces == np.bincount(pieces).argmax()]
    kept, numbers = np.unique(sights.points, return_inverse=True)
    posed = np.bincount(sights.keyframes, minlength=count) > 0
    return replace(
        model,
        sights=replace(sights, points=numbers),
        points=model.points[kept],
        world_from_rig=np.where(posed[:, None, None], model.world_from_rig, np.nan),
    )


def _sums(groups: Ints, values: Floats, count: int) -> Floats:
    adder = sparse.csc_matrix(
        (np.ones(len(groups)), groups, np.arange(len(groups) + 1)), (count, len(groups))
    )
    return np.asarray(adder @ values.reshape(len(groups), -1)).reshape(count, *values.shape[1:])
