"""Surveyed points as the images alone place them, and how such a patch lies in the survey's world."""

from dataclasses import dataclass

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats, Ints
from p365_core.runtime.errors import InputError
from p365_gt.solving.marks import Marks
from p365_gt.solving.problem import TIE

_CUTOFF = 16.0  # a point's chi-square, beyond which it does not fit
_TRIPLES = 60
_STEPS = 5
_MOST_SCALE_ERROR = 0.15
_UNITS = {"millimetres": 1000.0, "centimetres": 100.0, "inches": 1 / 0.0254, "feet": 1 / 0.3048}


@dataclass(frozen=True, eq=False)
class Patch:
    """The marks `rows`, with their `points` and those points' `covariances` in a frame of their own."""

    rows: Ints
    points: Floats
    covariances: Floats


@dataclass(frozen=True, eq=False)
class Fit:
    """`agreeing` are rows of the marks. `turn_sigma` is about the axis that they fix least."""

    world_from_patch: Floats
    agreeing: Ints
    cost: float
    turn_sigma: float


def fit_patch(patch: Patch, marks: Marks, scale: float, mirrored: bool = False) -> Fit:
    """The rigid fit of three points or more, which the wrong ones among them do not sway."""
    points, targets = scale * patch.points, marks.positions[patch.rows] * [-1 if mirrored else 1, 1, 1]
    covariances = patch.covariances + marks.sigmas[patch.rows, None, None] ** 2 * np.eye(3)
    patch_from_world = _best_triple(points, targets, np.einsum("nii->n", covariances))
    whitening = np.linalg.inv(np.linalg.cholesky(covariances))
    for step in range(_STEPS + 1):
        placed = poses.transform(patch_from_world, targets)
        errors = (whitening @ (placed - points)[..., None])[..., 0]
        chi = (errors**2).sum(1)
        by_twist = np.concatenate([-whitening @ poses.skew(placed), whitening], 2)
        weighted = by_twist / (1 + chi[:, None, None] / _CUTOFF) ** 2
        inverse = np.linalg.inv(
            np.einsum("nij,nik->jk", weighted, by_twist) + np.diag([1.0] * 3 + [1e-6] * 3)
        )
        if step < _STEPS:
            patch_from_world = (
                poses.exp(-inverse @ np.einsum("nij,ni->j", weighted, errors)) @ patch_from_world
            )
    turn_sigma = float(np.sqrt(np.linalg.eigvalsh(inverse[:3, :3])[-1]))
    cost = float(np.minimum(chi, _CUTOFF).sum())
    return Fit(poses.invert(patch_from_world), patch.rows[chi < _CUTOFF], cost, turn_sigma)


def _best_triple(points: Floats, targets: Floats, variances: Floats) -> Floats:
    """Of the fits to three points each, the one that suits the rest best."""
    triples = np.random.default_rng(0).random((_TRIPLES, len(points))).argsort(1)[:, :3]
    here, there = points[triples], targets[triples]
    spread = (here - here.mean(1, keepdims=True)).transpose(0, 2, 1) @ (there - there.mean(1, keepdims=True))
    rotations = poses.nearest_rotation(spread)
    fits = poses.compose(rotations, here.mean(1) - (rotations @ there.mean(1)[..., None])[..., 0])
    misses = ((poses.transform(fits, targets) - points) ** 2).sum(2) / variances
    return np.asarray(fits[np.log1p(misses).sum(1).argmin()])


def survey_scale(patches: list[Patch], marks: Marks) -> float:
    """Lengths in the survey over those in the images; 1 unless they clearly differ."""
    ratios, sigmas = np.hstack([np.empty((2, 0)), *(_ratios(patch, marks) for patch in patches)])
    if not len(ratios):
        return 1.0
    order = np.argsort(ratios)
    weights = np.cumsum(np.maximum(sigmas[order], 0.02) ** -2)
    ratio = float(ratios[order][np.searchsorted(weights, weights[-1] / 2)])
    miss, sigma = abs(ratio - 1), float(weights[-1] ** -0.5)
    if miss > max(_MOST_SCALE_ERROR, min(4 * sigma, 0.6)):
        units = [name for name, factor in _UNITS.items() if abs(ratio / factor - 1) < _MOST_SCALE_ERROR]
        cause = f"its lengths are {ratio:.4g} times those in the images" + "".join(
            f", as if in {name}" for name in units
        )
        fix = (
            "Give metres or name the unit in the header, such as x [mm]; check the ids and the marker sizes."
        )
        raise InputError.at(marks.source, cause, fix)
    return ratio if miss > 3 * sigma else 1.0


def _ratios(patch: Patch, marks: Marks) -> Floats:
    """(2, pairs): the ratio of each pair's two lengths, and its sigma."""
    first, second = np.triu_indices(len(patch.rows), 1)
    seen, surveyed = (
        np.linalg.norm(each[first] - each[second], axis=1)
        for each in (patch.points, marks.positions[patch.rows])
    )
    variances = np.einsum("nii->n", patch.covariances) + marks.sigmas[patch.rows] ** 2
    sigmas = np.sqrt(variances[first] + variances[second])
    return np.asarray([surveyed, sigmas] / np.maximum(seen, 1e-9))


def check_handedness(patches: list[Patch], marks: Marks, scale: float) -> bool:
    """Raises InputError for a mirror image. Returns whether the patches could tell, as flat ones cannot."""
    votes = 0
    for patch in (patch for patch in patches if len(patch.rows) > 3):
        proper, mirrored = (fit_patch(patch, marks, scale, mirrored).cost for mirrored in (False, True))
        if abs(proper - mirrored) > TIE + min(proper, mirrored) / 2:
            votes += 1 if mirrored < proper else -1
    if votes > 0:
        fix = "Its axes must be right-handed: swap x and y if they are north and east, or negate one axis."
        raise InputError.at(marks.source, "the survey is a mirror image of what the cameras see", fix)
    return votes < 0
