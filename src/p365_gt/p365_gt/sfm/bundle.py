"""Feature tracks, board sightings and the IMU in one problem: Gauss-Newton on a GTSAM factor graph.

A keyframe is one variable: a twist of the rig and then, with an IMU, its velocity and biases.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import gtsam
import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats
from p365_core.runtime.errors import UnsolvableError
from p365_gt.sfm import points
from p365_gt.sfm.model import CALIBRATION_SIZE, SPACING, SparseModel

_GAUGE_SIGMA = 0.01  # of a step that moves the whole model, which nothing else opposes
_STEP_SIGMA = 100.0
_SETTLED = 3e-4  # of chi-square, a sight
_MOST_STEPS = 25
_SPACING_SIGMA = 0.05  # a share: so short a baseline is not calibrated well enough to give the scale
_FREE_SPACING = 10.0


class Factor(NamedTuple):
    """Whitened and robustly weighted: `errors`, and their derivatives by up to three variables' keys."""

    blocks: dict[int, Floats]
    errors: Floats
    cost: float


class Term(Protocol):
    def factors(self, model: SparseModel) -> list[Factor]: ...


def board_key(model: SparseModel, board: int) -> int:
    return len(model.world_from_rig) + 1 + int(board)


def calibration_key(model: SparseModel) -> int:
    return len(model.world_from_rig)


@dataclass(frozen=True, eq=False)
class Bundle:
    """`metric` says that one of the `terms` gives the scale.

    `imu_sigmas` say how well the IMU's mounting and clock offset are known.
    """

    terms: Sequence[Term] = ()
    metric: bool = False
    imu_sigmas: Sequence[float] = (1.0,) * (CALIBRATION_SIZE - 1)

    def adjust(self, model: SparseModel) -> SparseModel:
        factors = self._factors(model)
        cost = _total(model, factors)
        for _ in range(_MOST_STEPS):
            reduced = points.reduce(model)
            steps = solve(_graph(model, reduced, factors, self.metric))
            for share in 0.25 ** np.arange(4):
                trial = _stepped(model, reduced, steps, share)
                trial_factors = self._factors(trial)
                if (fall := cost - _total(trial, trial_factors)) > 0:
                    model, factors, cost = trial, trial_factors, cost - fall
                    break
            if not fall > _SETTLED * len(model.observations):
                break
        return model

    def settle(self, model: SparseModel, rounds: int = 2) -> SparseModel:
        """Adjust, and measure the features' noise again, in turn."""
        for _ in range(rounds):
            model = self.adjust(model).reweighted()
        return self.adjust(model)

    def cost(self, model: SparseModel) -> float:
        return _total(model, self._factors(model))

    def graph(self, model: SparseModel) -> Any:
        """The linear system at `model`, without its points."""
        return _graph(model, points.reduce(model), self._factors(model), self.metric)

    def _factors(self, model: SparseModel) -> list[Factor]:
        roots = 1 / np.array([_SPACING_SIGMA if self.metric else _FREE_SPACING, *self.imu_sigmas])
        errors = roots * model.calibration
        prior = Factor({calibration_key(model): np.diag(roots)}, errors, errors @ errors)
        return [prior, *(factor for term in self.terms for factor in term.factors(model))]


def solve(graph: Any) -> Any:
    try:
        return graph.optimize()
    except RuntimeError as error:
        raise UnsolvableError(
            "The features seen do not determine a map. Walk more slowly, through a better lit place."
        ) from error


def size_of(model: SparseModel, key: int) -> int:
    if key < calibration_key(model):
        return int(6 + model.inertial.shape[1])
    return CALIBRATION_SIZE if key == calibration_key(model) else 6


def widened(block: Floats, columns: int) -> Floats:
    wide = np.zeros((len(block), columns))
    wide[:, : block.shape[1]] = block
    return wide


def _total(model: SparseModel, factors: Sequence[Factor]) -> float:
    return points.cost(model) + sum(factor.cost for factor in factors)


def _graph(model: SparseModel, reduced: points.Reduced, factors: Sequence[Factor], metric: bool) -> Any:
    graph = gtsam.GaussianFactorGraph()
    _add_reduced(graph, model, reduced)
    for factor in (*factors, *_gauge(model, metric)):
        terms = [
            x for key, block in factor.blocks.items() for x in (key, widened(block, size_of(model, key)))
        ]
        graph.add(*terms, -factor.errors, gtsam.noiseModel.Unit.Create(len(factor.errors)))
    return graph


def _add_reduced(graph: Any, model: SparseModel, reduced: points.Reduced) -> None:
    size, among, calibration = size_of(model, 0), reduced.among, calibration_key(model)
    zero, block, none = np.zeros((size, size)), np.zeros((size, size)), np.zeros(size)
    information, descent = np.zeros((CALIBRATION_SIZE, CALIBRATION_SIZE)), np.zeros(CALIBRATION_SIZE)
    for first in model.posed.tolist():
        span = slice(*among.indptr[first : first + 2])
        for second, values in zip(among.indices[span].tolist(), among.data[span], strict=True):
            block[:6, :6] = values
            if second > first:
                graph.push_back(gtsam.HessianFactor(first, second, zero, block, none, zero, none, 0.0))
            elif second == first:
                own, across = block + np.eye(size) / _STEP_SIGMA**2, np.zeros((size, CALIBRATION_SIZE))
                across[:6, SPACING] = reduced.with_spacing[first]
                down = np.append(reduced.descent[first], none[6:])
                graph.push_back(
                    gtsam.HessianFactor(first, calibration, own, across, down, information, descent, 0.0)
                )
    information[SPACING, SPACING], descent[SPACING] = reduced.spacing
    graph.push_back(gtsam.HessianFactor(calibration, information, descent, 0.0))


def _gauge(model: SparseModel, metric: bool) -> list[Factor]:
    """They hold back a step, and shift no optimum."""
    first, boards = int(model.posed[0]), range(len(model.world_from_board))
    held = [Factor({first: np.eye(6) / _GAUGE_SIGMA}, np.zeros(6), 0.0)]
    held += [Factor({board_key(model, b): np.eye(6) / _STEP_SIGMA}, np.zeros(6), 0.0) for b in boards]
    if not metric:
        away = model.world_from_rig[:, :3, 3] - model.world_from_rig[first, :3, 3]
        furthest = int(np.nanargmax(np.linalg.norm(away, axis=1)))
        along = points.directions(away[furthest])[0] @ model.world_from_rig[furthest, :3, :3]
        held.append(Factor({furthest: np.append(np.zeros(3), along)[None] / _GAUGE_SIGMA}, np.zeros(1), 0.0))
    return held


def _stepped(model: SparseModel, reduced: points.Reduced, steps: Any, share: float) -> SparseModel:
    states = np.zeros((len(model.world_from_rig), size_of(model, 0)))
    states[model.posed] = [steps.at(key) for key in model.posed.tolist()]
    boards = np.reshape([steps.at(board_key(model, b)) for b in range(len(model.world_from_board))], (-1, 6))
    calibration = steps.at(calibration_key(model))
    return replace(
        model,
        world_from_rig=model.world_from_rig @ poses.exp(share * states[:, :6]),
        inertial=model.inertial + share * states[:, 6:],
        points=model.points + share * reduced.point_steps(states[:, :6], calibration[SPACING]),
        world_from_board=model.world_from_board @ poses.exp(share * boards),
        calibration=model.calibration + share * calibration,
    )
