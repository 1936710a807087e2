"""Bundle PnP with the calibration among its unknowns: a lens, the cameras' poses on the rig, and clocks.

As in p365_gt, each sighting is one factor, linearised afresh from its observations at every step.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from p365_calib.optics.model import State, Views
from p365_core.geometry import poses
from p365_core.geometry.arrays import Bools, Floats, Ints
from p365_gt.observations.reprojection import linearise_sightings
from p365_gt.solving.factors import Linearised, robust_weight
from p365_gt.solving.noise import variance_factor

FOLDS = 5
_LEAST_DAMPING = 1e-12
_SETTLED = 0.01  # of the chi-square: a tenth of a standard deviation

Prior = Callable[[State], tuple[Floats, Floats]]  # whitened errors, and their derivative by the columns


def _no_prior(state: State) -> tuple[Floats, Floats]:
    return np.zeros(0), np.zeros((0, state.columns.size))


@dataclass(frozen=True, eq=False)
class Unknowns:
    """The `free` ones of the state's columns. The frames are always free."""

    free: Bools
    prior: Prior = _no_prior


@dataclass(frozen=True, eq=False)
class Fit:
    """`covariance` is of the state's columns, and zero for those that were held."""

    views: Views
    state: State
    unknowns: Unknowns
    covariance: Floats


def adjust(views: Views, state: State, unknowns: Unknowns, iterations: int = 50) -> Fit:
    """Levenberg-Marquardt with a robust loss."""
    linear, damping = _linearised(views, state, unknowns), 1e-9
    for _ in range(iterations):
        factor = variance_factor(views.sightings.frames, linear.chi_squares)
        system, before = (
            _System(views, state, unknowns, linear, factor),
            _cost(state, unknowns, linear, factor),
        )
        fall = -np.inf
        while not fall > -_SETTLED and damping < 100:
            with suppress(ValueError):
                trial = state.moved(*system.step(damping))
                trial_linear = _linearised(views, trial, unknowns)
                fall = before - _cost(trial, unknowns, trial_linear, factor)
            damping = max(damping / 30, _LEAST_DAMPING) if fall > -_SETTLED else max(damping * 30, 1e-7)
        if fall > 0:
            state, linear = trial, trial_linear
        if not fall > _SETTLED + 1e-6 * before:
            break
    return Fit(views, state, unknowns, system.covariance())


def folds(moments: Floats) -> Ints:
    """Each sighting's fold. Neighbours in time share their errors, so a fold is two long stretches."""
    distinct, ranks = np.unique(moments, return_inverse=True)
    return np.asarray(ranks * min(2 * FOLDS, len(distinct)) // len(distinct) % FOLDS)


def without_each(fit: Fit, labels: Ints, iterations: int) -> list[State]:
    """The state as each fold's absence leaves it."""
    parts = (fit.views[labels != label] for label in np.unique(labels))
    return [adjust(part, fit.state, fit.unknowns, iterations).state for part in parts]


def jackknife(estimates: Floats) -> Floats:
    """The covariance that estimates (folds, n) imply. Unlike the bundle's, it feels errors of the model."""
    spread = estimates - estimates.mean(0)
    return np.asarray(spread.T @ spread * (len(spread) - 1) / len(spread))


def _linearised(views: Views, state: State, unknowns: Unknowns) -> Linearised:
    which, sigmas = np.arange(len(views)), views.sigmas
    steps = state.lenses[0].parameter_steps[None] if unknowns.free[state.columns.lens].any() else None
    roots, costs, _ = linearise_sightings(
        views.sightings.packed(state.lenses), which, state.camera_from_board(views), steps
    )
    return Linearised(which, roots / sigmas[:, None, None], costs / sigmas**2)


def _cost(state: State, unknowns: Unknowns, linear: Linearised, factor: float) -> float:
    return linear.total(factor) + float(np.square(unknowns.prior(state)[0]).sum())


class _System:
    """The normal equations. The frames' block is banded, and is eliminated first."""

    def __init__(
        self, views: Views, state: State, unknowns: Unknowns, linear: Linearised, factor: float
    ) -> None:
        roots = linear.roots / np.sqrt(factor)
        roots[:, :6] *= np.sqrt(robust_weight(linear.chi_squares / factor))[:, None, None]
        by_frames, by_shared = _jacobians(views, state, roots)
        errors, (prior_errors, by_prior) = roots[:, :, -1].ravel(), unknowns.prior(state)
        self._free = unknowns.free
        by_shared, by_prior = by_shared[:, self._free], by_prior[:, self._free]
        # A metre or a radian: this bounds a step that nothing else does, and shifts no optimum.
        is_lens = np.isin(np.flatnonzero(self._free), state.columns.lens)
        self._frames = (by_frames.T @ by_frames + sparse.identity(by_frames.shape[1])).tocsc()
        self._shared = (by_shared.T @ by_shared).toarray() + by_prior.T @ by_prior + np.diag(1.0 * ~is_lens)
        self._mixed = (by_frames.T @ by_shared).toarray()
        self._slopes = by_frames.T @ errors, by_shared.T @ errors + by_prior.T @ prior_errors

    def step(self, damping: float) -> tuple[Floats, Floats]:
        """Of the frames, and of the columns."""
        covariance, following, alone = self._reduced(damping)
        shared = np.zeros(len(self._free))
        shared[self._free] = covariance @ (self._mixed.T @ alone - self._slopes[1])
        return (-alone - following @ shared[self._free]).reshape(-1, 6), shared

    def covariance(self) -> Floats:
        whole = np.zeros((len(self._free),) * 2)
        whole[np.ix_(self._free, self._free)] = self._reduced(_LEAST_DAMPING)[0]
        return whole

    def _reduced(self, damping: float) -> tuple[Floats, Floats, Floats]:
        frames = self._frames + sparse.diags(damping * self._frames.diagonal())
        solved = splu(frames.tocsc(), "NATURAL", 0.0).solve(np.column_stack([self._mixed, self._slopes[0]]))
        reduced = self._shared + np.diag(damping * self._shared.diagonal()) - self._mixed.T @ solved[:, :-1]
        units = np.outer(*[self._shared.diagonal() ** -0.5] * 2)
        return np.linalg.inv(reduced * units) * units, solved[:, :-1], solved[:, -1]


def _jacobians(views: Views, state: State, roots: Floats) -> tuple[Any, Any]:
    seen, instants, columns = views.sightings, views.instants, state.columns
    world_from_rig, weights, velocities = (part[seen.frames] for part in state.motion(instants))
    board_from_world, by_place = poses.invert(state.world_from_place[views.places]), roots[:, :, :6]
    board_from_rig = board_from_world @ world_from_rig
    by_knots = []
    for knots, weight in zip(instants.knots[seen.frames].T, weights.T, strict=True):
        if weight.any():
            by_knot = -by_place @ poses.adjoint(board_from_world @ state.world_from_frame[knots])
            by_knots.append((by_knot * weight[:, None, None], 6 * knots[:, None] + np.arange(6)))
    by_time = -by_place @ (poses.adjoint(board_from_rig) @ velocities[..., None])
    by_camera = -by_place @ poses.adjoint(board_from_rig @ state.rig_from_camera[seen.cameras])
    by_lens = roots[:, :, 6:-1]
    shared = [
        (by_place, columns.places[views.places]),
        (by_camera, columns.cameras[seen.cameras]),
        (
            by_time * instants.elapsed[seen.frames, None, None] ** np.arange(2),
            columns.clocks[instants.clocks[seen.frames]],
        ),
        (by_lens, np.tile(columns.lens[: by_lens.shape[2]], (len(roots), 1))),
    ]
    return _sparse(by_knots, 6 * len(state.world_from_frame)), _sparse(shared, columns.size)


def _sparse(blocks: list[tuple[Floats, Ints]], width: int) -> Any:
    """From blocks of values (sightings, rows, k) with their columns (sightings, k)."""
    values = np.concatenate([block for block, _ in blocks], 2)
    columns = np.broadcast_to(np.hstack([where for _, where in blocks])[:, None], values.shape)
    starts = np.arange(0, values.size + 1, values.shape[2])
    matrix = sparse.csr_matrix((values.ravel(), columns.ravel(), starts), (len(starts) - 1, width))
    matrix.eliminate_zeros()
    return matrix
