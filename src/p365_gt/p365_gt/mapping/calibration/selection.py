"""Self-calibration: a part is freed only if that predicts held-out stretches of time better.

All parts are linearised together, since some help only in company. Subsets of them are then cross-validated
on that one quadratic, which costs a small linear solve each.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Generic, Protocol, TypeVar

import numpy as np

from p365_core.geometry.arrays import Bools, Floats, Ints
from p365_core.sensors.rig import Camera
from p365_gt.estimator.factors.boards import SHAPE_BLOCKS, BoardFactors
from p365_gt.estimator.noise import chi2_limit
from p365_gt.estimator.optimiser import Solution
from p365_gt.estimator.problem import ColumnLayout, Factors, Problem
from p365_gt.estimator.resampling import (
    Quadratic,
    fold_quadratics,
    overdispersion,
    predictive_cost,
    solve_scaled,
)
from p365_gt.estimator.state import BLOCKS, BlockKind, State
from p365_gt.mapping.calibration.model import CalibrationModel, Part
from p365_gt.mapping.calibration.sample import CalibrationSample
from p365_gt.mapping.calibration.settings import SETTINGS
from p365_gt.mapping.model.board_map import MappedBoard

_LOG_SCALES = np.linspace(-5, 4, 19)  # that are tried for a prior
_WIDE = 10.0  # a scale at which a prior only keeps undetermined parameters finite


class Sample(Protocol):
    """What `Evidence` needs of a bundle. Each member is as in `CalibrationSample`."""

    @property
    def model(self) -> CalibrationModel: ...
    @property
    def parts(self) -> list[Part]: ...
    @property
    def state(self) -> State: ...
    @property
    def offsets(self) -> Ints: ...
    @property
    def boards(self) -> BoardFactors: ...
    def problem(self, scales: Mapping[Part, float]) -> tuple[Problem[Any], list[Factors]]: ...


AnySample = TypeVar("AnySample", bound=Sample)


class Evidence(Generic[AnySample]):
    """What a sample says of the calibration, to second order about its state.

    `global_whole` and `global_folds` are over all global columns, of which some are `is_calibration` and some
    `is_map`. `whole` and `folds` are over the calibration's alone, with the map eliminated. In those, a step
    of zero is the calibration as given. None includes the calibration's priors.
    """

    def __init__(self, sample: AnySample) -> None:
        problem, measurements = sample.problem(dict.fromkeys(sample.parts, 1.0))
        self.sample, self.solution = sample, Solution.at_start(problem)
        self.layout = layout = ColumnLayout(sample.state, problem.free)
        owners, prior_information = np.full(layout.global_size, -1), np.zeros((layout.global_size,) * 2)
        for index, part in enumerate(sample.parts):
            columns, roots = (
                layout.global_columns(part.block),
                sample.model.priors[part.block].sqrt_information,
            )
            owners[columns[np.broadcast_to(part.mask, columns.shape)]] = index
            prior_information[columns[:, :, None], columns[:, None]] = roots.swapaxes(1, 2) @ roots
        self.is_calibration, self.is_map = owners >= 0, layout.is_free(BlockKind.GLOBAL) & (owners < 0)
        self._owners = owners[self.is_calibration]
        self._prior_information = prior_information[np.ix_(self.is_calibration, self.is_calibration)]

        self.global_folds, rest = fold_quadratics(self.solution, measurements, sample.offsets)
        self.global_whole, to_given = sum(self.global_folds, rest), -self.step_to(sample.state)
        self.whole = self._without_map(self.global_whole).at(to_given)
        # A fold's cost is what it adds to the others', so boards that only it sees are no disadvantage.
        self.folds = [
            self.whole - self._without_map(self.global_whole - fold).at(to_given)
            for fold in self.global_folds
        ]
        self._held_out: dict[frozenset[Part], float] = {}

    def _without_map(self, cost: Quadratic) -> Quadratic:
        return cost.marginalised(self.is_calibration, self.is_map)

    def step_to(self, calibration: State) -> Floats:
        """The step from the calibration as given to that of this state."""
        step = np.zeros(self.layout.global_size)
        for block in {part.block for part in self.sample.parts}:
            given, value = getattr(self.sample.model.given, block), getattr(calibration, block)
            step[self.layout.global_columns(block)] = BLOCKS[block].manifold.local(given, value)
        return step[self.is_calibration]

    def columns(self, parts: Iterable[Part]) -> Bools:
        """Which of the calibration's columns belong to these parts."""
        return np.isin(self._owners, list(map(self.sample.parts.index, parts)))

    def _prior(self, scales: Mapping[Part, float]) -> Quadratic:
        inverse_scales = 1 / np.array([scales[part] for part in self.sample.parts])[self._owners]
        return Quadratic(
            self._prior_information * np.outer(inverse_scales, inverse_scales), np.zeros(len(self._owners))
        )

    @cached_property
    def overdispersion(self) -> float:
        """The factor on the sample's variance that allows for errors which last in time.

        It is measured on all parts, or on the cameras' alone if that is significantly more. Those feel
        lasting errors most, which the far more numerous parameters of the sheets would hide.
        """
        whole = self.whole + self._prior(dict.fromkeys(self.sample.parts, _WIDE))
        of_cameras = self.columns(part for part in self.sample.parts if part.block not in SHAPE_BLOCKS)
        overall, own = overdispersion(whole, self.folds), overdispersion(whole, self.folds, of_cameras)
        freedom = int(of_cameras.sum()) * (len(self.folds) - 1)
        return own if own * freedom > overall * chi2_limit(freedom) else overall

    @cached_property
    def scales(self) -> dict[Part, float]:
        """The factor on each part's prior sigmas that the data support, by empirical Bayes.

        It maximises the marginal likelihood, under a log-normal prior about 1. So a calibration that is far
        off is not held back, and one that is right wherever the data can tell is trusted elsewhere too.
        """
        scales, likelihood = dict.fromkeys(self.sample.parts, 1.0), self.whole / self.overdispersion
        for part in 2 * self.sample.parts:
            own = self.columns([part])
            marginal = (likelihood + self._prior(scales | {part: np.inf})).marginalised(own, ~own)
            whitening = np.linalg.inv(np.linalg.cholesky(self._prior_information[np.ix_(own, own)]))
            information, axes = np.linalg.eigh(whitening @ marginal.hessian @ whitening.T)
            scores, variances = axes.T @ whitening @ marginal.gradient, np.exp(2 * _LOG_SCALES)[:, None]
            gains = 1 + variances * information.clip(0)
            costs = (np.log(gains) - variances * scores**2 / gains).sum(1) + (
                _LOG_SCALES / SETTINGS.prior_spread
            ) ** 2
            scales[part] = max(float(np.exp(_LOG_SCALES[costs.argmin()])), part.min_scale)
        return scales

    def fit_scales(self, parts: Collection[Part]) -> dict[Part, float]:
        """The priors' scales for a fit of these parts.

        A fit takes its noise for independent, so they are tighter.
        """
        return {
            part: scale / np.sqrt(self.overdispersion) for part, scale in self.scales.items() if part in parts
        }

    @cached_property
    def posterior(self) -> Quadratic:
        """Of the step from the calibration as given, with every part free."""
        return self.whole / self.overdispersion + self._prior(self.scales)

    @cached_property
    def covariance(self) -> Floats:
        """The posterior's, over the calibration's columns."""
        return solve_scaled(self.posterior.hessian, np.eye(len(self._owners)))

    def block_covariances(self, block: str) -> Floats:
        """The posterior covariance (rows, size, size) of each row of a block; zero where it is exact."""
        if not any(part.block == block for part in self.sample.parts):
            rows, size = BLOCKS[block].manifold.shape(getattr(self.sample.model.given, block))
            return np.zeros((rows, size, size))
        covariance, columns = np.zeros((self.layout.global_size,) * 2), self.layout.global_columns(block)
        covariance[np.ix_(self.is_calibration, self.is_calibration)] = self.covariance
        return np.asarray(covariance[columns[:, :, None], columns[:, None]])

    def held_out_chi2(self, parts: frozenset[Part]) -> float:
        """The held-out chi-square a sighting with these parts free, less that with none."""
        if parts not in self._held_out:
            whole = self.whole + self._prior(self.fit_scales(self.sample.parts))
            cost = predictive_cost(whole, self.folds, self.columns(parts), self.overdispersion).sum()
            self._held_out[parts] = float(cost / len(self.sample.boards.indices))
        return self._held_out[parts]

    def selected(self, held: Collection[str], forced: Collection[str]) -> frozenset[Part]:
        """The parts to free, by backward elimination: the least useful goes until each gains enough to stay.

        The `held` blocks are never freed, and the `forced` ones always.
        """
        parts = frozenset(part for part in self.sample.parts if part.block not in held)
        while fewer := [
            parts - {part} for part in self.sample.parts if part in parts and part.block not in forced
        ]:
            best = min(fewer, key=self.held_out_chi2)
            if self.held_out_chi2(best) > self.held_out_chi2(parts) + SETTINGS.min_gain_chi2:
                break
            parts = best
        return parts


@dataclass(frozen=True, eq=False)
class SelfCalibration:
    """`state` has the calibration that is adopted, in which the parts `freed` differ from those given."""

    state: State
    freed: frozenset[Part]
    evidence: Evidence[CalibrationSample]
    is_misled: bool = False  # by a flaw that its model lacks, so that its best estimate says nothing

    def frees(self, block: str) -> bool:
        """Whether any part of this block of the state was freed."""
        return any(part.block == block for part in self.freed)

    @property
    def model(self) -> CalibrationModel:
        """The calibration as given, with its priors."""
        return self.evidence.sample.model

    def change(self, block: str) -> Floats:
        """The step (rows, size) from a block as given to the block as adopted."""
        return BLOCKS[block].manifold.local(getattr(self.model.given, block), getattr(self.state, block))

    def with_shape(self, board: MappedBoard) -> MappedBoard:
        """The board with its sheet's shape as adopted."""
        state, sheets = self.state, self.model.sheets
        row = sheets.warp_rows[board.number]
        aspect, shear = state.print_aspects[sheets.aspect_rows[board.number]].tolist()
        board = replace(board, warp=tuple(state.board_warps[row].tolist()), aspect=aspect, shear=shear)
        return (
            replace(board, ripple=tuple(state.board_ripples[row].tolist()))
            if len(state.board_ripples)
            else board
        )

    def cameras(self, cameras: Sequence[Camera]) -> list[Camera]:
        """The leading cameras, with the covariances of their lenses and poses where those were solved."""
        result = list(cameras)
        lenses, extrinsics = map(self.evidence.block_covariances, ("lenses", "rig_from_camera"))
        for index, camera in enumerate(cameras):
            if self.frees("lenses") and (count := len(camera.lens.parameters)):
                result[index] = camera.with_lens(camera.lens, lenses[index, :count, :count])
            if self.frees("rig_from_camera") and index:
                result[index] = replace(result[index], pose_covariance=extrinsics[index])
        return result


def self_calibrate(
    sample: CalibrationSample, held: Collection[str], forced: Collection[str]
) -> SelfCalibration:
    """Calibrate from the sample's state.

    The `held` blocks stay as given, and the `forced` ones are freed untested. Where all stretches show the
    same view, a held-out one is no test: any misfit would be predicted. Then nothing else is freed.
    """
    evidence = Evidence(sample)
    if sample.is_still:
        held = {part.block for part in sample.parts} - set(forced)
    if evidence.selected((), forced):  # the decision is made again where the quadratic is accurate
        scales = evidence.fit_scales(sample.parts)
        sample = sample.fitted(scales).with_measured_noise().fitted(scales)
        evidence = Evidence(sample)
    freed = evidence.selected(held, forced)
    state = sample.fitted(evidence.fit_scales(freed)).state if freed else sample.model.given
    return SelfCalibration(state, freed, evidence)
