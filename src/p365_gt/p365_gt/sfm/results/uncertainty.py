"""The covariances and the error budget of a reconstruction.

The bundle holds the calibration. To learn what that costs, it is solved once more with the calibration free
under the priors of `p365 gt`. As there, errors are carried as modes: one standard deviation each of
independent errors.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from p365_core.geometry.arrays import Floats, Ints
from p365_gt.estimator.covariance import (
    Marginals,
    marginal_covariances,
    path_gauge,
    twist_covariance,
)
from p365_gt.estimator.factors.boards import BoardFactors, RollingShutter
from p365_gt.estimator.factors.imu import ImuFactors
from p365_gt.estimator.factors.points import ImagePointFactors, PointFactors
from p365_gt.estimator.factors.priors import PriorFactors
from p365_gt.estimator.linear_system import LinearSystem
from p365_gt.estimator.normal_equations import NormalEquations
from p365_gt.estimator.optimiser import Solution
from p365_gt.estimator.problem import ColumnLayout, Factors, Problem
from p365_gt.estimator.resampling import solve_scaled
from p365_gt.estimator.state import BLOCKS
from p365_gt.mapping.bundle import MapCovariances
from p365_gt.mapping.calibration.error_budget import CAUSES, ErrorBudget, scaled_cholesky
from p365_gt.mapping.calibration.model import CalibrationModel
from p365_gt.mapping.calibration.settings import SETTINGS as CALIBRATION
from p365_gt.mapping.model.constraints import SiteConstraints
from p365_gt.observations.sequence import SightingSequence
from p365_gt.observations.sightings import Sightings
from p365_gt.sfm.features.panorama import project_rays
from p365_gt.sfm.model import SparseModel, adjust, row_shares
from p365_gt.sfm.refinement import RefinedModel
from p365_gt.sfm.settings import SETTINGS

_NO_POSES = np.empty((0, 6), int)
_DAMPING = 1e-10  # of the diagonal: the most at which the bundle's own covariances are taken


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """The errors that remain after a fit of the whole path, unless a saved map or a survey fixes the world.

    `covariances` are the keyframes' and the boards'. `scale_sigma` is relative, and NaN without boards or an
    IMU. Both leave out the error of whatever gave the metres, which the walk cannot show: `source_sigmas` has
    that relative sigma, by cause.
    """

    covariances: MapCovariances
    scale_sigma: float
    source_sigmas: dict[str, float]
    budget: ErrorBudget


@dataclass(frozen=True, eq=False)
class _Modes:
    """k independent errors, as the twists (n, 6, k) of the keyframes and of the boards."""

    frames: Floats
    boards: Floats

    def after_fit(self, model: SparseModel, size: int) -> _Modes:
        """Less the path's rigid (`size` 6) or similarity (7) fit, or nothing (0)."""
        gauge = path_gauge(model, free_scale=True)
        motion = np.tensordot(gauge.fit[:size], self.frames, 2)
        return _Modes(
            self.frames - gauge.pose_jacobians(model.world_from_rig)[..., :size] @ motion,
            self.boards - gauge.pose_jacobians(model.world_from_board)[..., :size] @ motion,
        )

    def added_to(self, marginals: Marginals, model: SparseModel, size: int) -> Marginals:
        """The marginals with these errors too, after that fit."""
        left, scales = (
            self.after_fit(model, size),
            np.tensordot(path_gauge(model, True).fit[6], self.frames, 2),
        )
        return replace(
            marginals,
            frames=marginals.frames + left.frames @ left.frames.swapaxes(1, 2),
            boards=marginals.boards + left.boards @ left.boards.swapaxes(1, 2),
            scale_sigma=math.hypot(marginals.scale_sigma, *scales),
        )


def estimate_uncertainty(refined: RefinedModel) -> Uncertainty:
    """The bundle's noise, what the held calibration adds, and what resampling shows beyond both."""
    model = refined.problem.state
    fits = 6 if model.is_metric else 7, 7  # of the budget's total and shape
    stated_fit = 0 if model.is_anchored else fits[0]
    marginals, *fitted = _noise(refined, (stated_fit, *fits))
    noise = np.array([_mean_position_variance(each.frames[model.posed]) for each in fitted])

    def mean_squares(errors: _Modes) -> Floats:
        positions = (errors.after_fit(model, size).frames[model.posed, 3:] for size in fits)
        return np.array([np.square(each).sum() / len(each) for each in positions])

    free = adjust(_with_free_calibration(refined))
    modes, of_posterior = _calibration_modes(free, refined.variance_factor)
    resampled = _resampled_modes(free)
    explained = (noise + mean_squares(of_posterior))[0] / max(mean_squares(resampled)[0], 1e-300)
    excess = math.sqrt(max(1 - explained, 0.0))
    modes["persistent"] = _Modes(excess * resampled.frames, excess * resampled.boards)
    for errors in modes.values():
        marginals = errors.added_to(marginals, model, stated_fit)

    path, sources = refined.frame_poses, _source_sigmas(refined)
    between_keyframes = _mean_position_variance(path.covariances[np.isfinite(path.world_from_rig[:, 0, 0])])
    spread = path.trajectory.positions.var(0).sum()
    squares = {"noise": noise + refined.variance_factor * between_keyframes}
    squares |= {cause: mean_squares(errors) for cause, errors in modes.items()}
    squares |= {cause: np.array([sigma**2 * spread, 0.0]) for cause, sigma in sources.items()}
    terms = {cause: math.sqrt(each[0]) for cause, each in squares.items()}
    return Uncertainty(
        MapCovariances.in_world(model, marginals),
        marginals.scale_sigma if model.is_metric else math.nan,
        sources,
        ErrorBudget(terms, math.sqrt(sum(each[1] for each in squares.values()))),
    )


def _mean_position_variance(covariances: Floats) -> float:
    """Of twists' covariances (n, 6, 6)."""
    return float(np.einsum("nii->", covariances[:, 3:, 3:]) / len(covariances))


def _source_sigmas(refined: RefinedModel) -> dict[str, float]:
    if refined.observed and len(used := refined.model.used):
        numbers = np.unique(refined.observed.sightings.boards[used])
        layouts = [refined.observed.boards[number].layout for number in numbers]
        sigma = max(layout.scale_sigma or CALIBRATION.print_scale_sigma for layout in layouts)
        return {"print_scale": 0.0 if refined.site.frees_scale else sigma}
    if refined.imu:
        return {"imu_scale": SETTINGS.accelerometer_gain_sigma}
    return {"odometry_scale": SETTINGS.odometry_scale_sigma} if refined.scale_from else {}


def _noise(refined: RefinedModel, sizes: tuple[int, ...]) -> Iterator[Marginals]:
    """The bundle's marginals, after a fit of the path with each of these numbers of parameters."""
    solution = Solution.at_start(refined.problem)
    model, factor = solution.state, refined.variance_factor
    saved = {
        row: twist_covariance(model.world_from_board[row], instance.covariance) / factor
        for row, instance in enumerate(model.instances)
        if instance.covariance is not None
    }
    for size in sizes:
        unit = marginal_covariances(solution, replace(path_gauge(model, False), size=size), saved)
        scaled = {name: factor * getattr(unit, name) for name in ("frames", "boards", "globals")}
        yield replace(unit, scale_sigma=math.sqrt(factor) * unit.scale_sigma, **scaled)


def _calibration_modes(
    free: Solution[SparseModel], variance_factor: float
) -> tuple[dict[str, _Modes], _Modes]:
    """The held calibration's errors by cause, and those that would be left if it were solved.

    The former are the latter and the calibration's distance from its best estimate. Correlated errors go to
    the first of their `CAUSES`.
    """
    system, layout = free.system, free.system.layout
    causes, offset = np.full(layout.global_size, -1), np.zeros(layout.global_size)
    given = {prior.block: prior.mean for prior in free.problem.factors if isinstance(prior, PriorFactors)}
    for index, blocks in enumerate(CAUSES.values()):
        for block in set(blocks).intersection(layout.masks):
            columns = layout.global_columns(block)
            causes[columns] = index
            offset[columns] = BLOCKS[block].manifold.local(given[block], getattr(free.state, block))
    order = np.flatnonzero(system.is_free & (causes >= 0))
    order = order[np.argsort(causes[order], kind="stable")]
    unit = system.global_covariance[np.ix_(order, order)]
    response, posterior = solve_scaled(unit, system.global_covariance[order]).T, variance_factor * unit

    def with_frames(globals_: Floats) -> _Modes:
        frames = -system.frames.solve(system.normal.frame_global_product(globals_))[:, :6]
        has_boards = "world_from_board" in layout.masks
        return _Modes(
            frames, globals_[layout.global_columns("world_from_board") if has_boards else _NO_POSES]
        )

    modes = response @ scaled_cholesky(posterior + np.outer(offset[order], offset[order]))
    by_cause = {cause: with_frames(modes[:, causes[order] == index]) for index, cause in enumerate(CAUSES)}
    return by_cause, with_frames(response @ scaled_cholesky(posterior))


def _with_free_calibration(refined: RefinedModel) -> Problem[SparseModel]:
    """The final bundle, with the lenses, the rig, the readouts and the sheets' shapes free too."""
    problem, observed, twists = refined.problem, refined.observed, refined.keyframe_twists
    model, cameras = problem.state, problem.state.rig.cameras
    seen = observed.sightings[model.used] if observed else Sightings.empty()
    is_rolling = np.array([camera.readout != 0 and twists.any() for camera in cameras])
    calibration = CalibrationModel.of(
        SightingSequence(cameras, np.empty(0, int), 0, seen),
        observed.boards if observed else None,
        SiteConstraints(),
        model.readouts,
        is_rolling,
    )
    free, priors = calibration.free_and_priors(dict.fromkeys(calibration.parts, 1.0))
    state = replace(calibration.applied(model, calibration.given), rig_from_camera=model.rig_from_camera)
    factors: list[Factors] = [_with_free_baselines(prior, model) for prior in priors]
    for family in problem.factors:
        if isinstance(family, PointFactors):
            pixels = project_rays(model.rig, family.cameras, model.observations.rays)
            velocities = twists[family.frames] * row_shares(model.rig, family.cameras, pixels)[:, None]
            columns = family.frames, family.cameras, family.points, pixels, family.sigmas, velocities
            factors.append(ImagePointFactors(*columns, family.noise))
        elif isinstance(family, BoardFactors):
            rates = np.stack([twists, np.zeros_like(twists)], 1)
            shutter = RollingShutter(rates, np.zeros(len(cameras), bool))
            factors.append(replace(family, shutter=shutter, sheets=calibration.sheets))
        elif not (isinstance(family, PriorFactors) and family.block in free):
            factors.append(family)
    return replace(problem, state=state, free={**problem.free, **free}, factors=factors)


def _with_free_baselines(prior: PriorFactors, model: SparseModel) -> PriorFactors:
    """A prior on the rig is centred on the bundle's, and widened along the baselines that it solved."""
    if prior.block != "rig_from_camera":
        return prior
    along = np.zeros((len(model.lenses), 6, 1))
    along[:, 3:] = model.rig_from_camera[:, :3, :3].swapaxes(1, 2) @ model.centres[..., None]
    sigma = SETTINGS.baseline_sigma if model.is_metric else SETTINGS.free_baseline_sigma
    root = np.linalg.inv(prior.sqrt_information)
    covariance = root @ root.swapaxes(1, 2) + sigma**2 * along @ along.swapaxes(1, 2)
    return replace(
        prior, mean=model.rig_from_camera, sqrt_information=np.linalg.inv(np.linalg.cholesky(covariance))
    )


def _resampled_modes(solution: Solution[SparseModel]) -> _Modes:
    """A jackknife's errors, in which those that a whole fold shares do not average out.

    Each fold of the measurements is weighted down for one Newton step. To leave it out would set loose
    whatever it alone determines, such as the scale that a single board gives.
    """
    families = [(family, _folds(family, solution)) for family in solution.problem.factors]
    steps = []
    for fold in range(SETTINGS.folds):
        normal = NormalEquations(ColumnLayout(solution.state, solution.problem.free))
        for family, folds in families:
            roots = np.sqrt(np.where(folds == fold, SETTINGS.fold_weight, 1.0))
            for rows, batch in solution.weighted_batches(family):
                normal.add(batch.scaled(roots[rows, None]))
        steps.append(LinearSystem(normal, _DAMPING).step()[0])

    def modes(block: str) -> Floats:
        twists = np.stack([step.get(block, _NO_POSES) for step in steps], 2) / (1 - SETTINGS.fold_weight)
        return np.asarray(twists - twists.mean(2, keepdims=True))

    return _Modes(modes("world_from_rig"), modes("world_from_board"))


def _folds(family: Factors, solution: Solution[SparseModel]) -> Ints:
    """Each factor's fold, or -1: features by direction from the rig, sightings by board, the IMU by time."""
    count = len(solution.linearisation(family))
    if isinstance(family, ImagePointFactors):
        return _bisected(solution.state.observations.rays, SETTINGS.folds)
    if isinstance(family, BoardFactors):
        return np.unique(family.boards, return_inverse=True)[1] % SETTINGS.folds
    if isinstance(family, ImuFactors):
        return np.linspace(0, SETTINGS.folds, count, endpoint=False).astype(int)
    return np.full(count, -1)


def _bisected(vectors: Floats, count: int) -> Ints:
    """Labels (n,) of `count` equal groups, a power of two, by halving each along its widest axis."""
    groups = [np.arange(len(vectors))]
    while len(groups) < count:
        ordered = (rows[np.argsort(vectors[rows, vectors[rows].var(0).argmax()])] for rows in groups)
        groups = [half for rows in ordered for half in np.array_split(rows, 2)]
    labels = np.empty(len(vectors), int)
    for label, rows in enumerate(groups):
        labels[rows] = label
    return labels
