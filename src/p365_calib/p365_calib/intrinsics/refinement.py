"""The last step of a lens or rig calibration: what else can be solved, and the uncertainty of it all.

Sheets that are not flat or not as designed, a rolling shutter and a rig's lenses are parts in the sense of
`p365_gt.mapping.calibration`. Each is freed if that predicts held-out stretches of time better. Freed or not,
it is uncertain, and so adds to the covariance of everything else.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from p365_calib.results import FOLDS
from p365_core.geometry.arrays import Floats, Ints
from p365_core.sensors.rig import Camera
from p365_core.targets.board import BoardSet
from p365_gt.estimator.covariance import jackknife_covariance
from p365_gt.estimator.factors.boards import SHAPE_BLOCKS, BoardFactors
from p365_gt.estimator.optimiser import Solution, solve
from p365_gt.estimator.problem import ColumnLayout, Factors, Problem
from p365_gt.estimator.resampling import Quadratic, overdispersion, solve_scaled
from p365_gt.estimator.state import BlockKind, State
from p365_gt.mapping.calibration.model import CalibrationModel, Part
from p365_gt.mapping.calibration.selection import Evidence
from p365_gt.mapping.model.constraints import SiteConstraints
from p365_gt.motion.bundle import Shutters
from p365_gt.observations.sequence import SightingSequence
from p365_gt.pipeline.lenses.fitting import STOP

_CAMERA_BLOCKS = ("lenses", "readouts", "marker_growths")


@dataclass(frozen=True, eq=False)
class Bundle:
    """A `base` problem whose first family is its sightings, and the further parts that a `model` could free.

    `knots` (n, k) are the state's frames on which each sighting depends.
    """

    base: Problem[State]
    model: CalibrationModel
    knots: Ints

    @classmethod
    def of(
        cls,
        base: Problem[State],
        cameras: Sequence[Camera],
        boards: BoardSet,
        constraints: SiteConstraints,
        knots: Ints | None = None,
    ) -> Bundle:
        """`cameras` are as their files give them. Their poses, and blocks that `base` frees, are no parts.

        Each camera has parts of its own, since one may be calibrated well and the next badly.
        """
        factors = base.family(BoardFactors)
        sequence = SightingSequence(tuple(cameras), np.empty(0, int), 0, factors.sightings[factors.indices])
        shutters = Shutters.given(sequence, None)
        is_rolling = shutters.free & bool(factors.shutter and factors.shutter.rig_rates(base.state).any())
        model = CalibrationModel.of(sequence, boards, constraints, shutters.readouts, is_rolling)
        priors = {
            block: prior
            for block, prior in model.priors.items()
            if block not in {*base.free, "rig_from_camera"}
        }
        parts = []
        for part in model.parts:
            rows = np.eye(len(cameras), dtype=bool)[..., None] if part.block in _CAMERA_BLOCKS else [True]
            parts += [replace(part, mask=part.mask & row) for row in rows if part.block in priors]
        model = replace(model, parts=tuple(part for part in parts if part.mask.any()), priors=priors)
        state = replace(base.state, **{block: getattr(model.given, block) for block in SHAPE_BLOCKS})
        state.readouts = state.readouts if factors.shutter else model.given.readouts
        base = replace(base, state=state, factors=[replace(factors, sheets=model.sheets), *base.factors[1:]])
        return cls(base, model, factors.frames[:, None] if knots is None else knots)

    @property
    def state(self) -> State:
        """The present value of every variable."""
        return self.base.state

    @property
    def parts(self) -> list[Part]:
        """What could be freed."""
        return list(self.model.parts)

    @property
    def offsets(self) -> Ints:
        """Fold k has the state's frames from `offsets[k]` up to `offsets[k + 1]`."""
        count, span = len(self.state.world_from_rig), np.ptp(self.knots, axis=1).max() + 1
        folds = np.clip(
            count // span**2, 2, 2 * FOLDS
        )  # long against a sighting's span, so that few straddle
        return np.linspace(0, count, folds + 1).astype(int)

    @property
    def boards(self) -> BoardFactors:
        """The sightings that lie within one fold."""
        folds = np.searchsorted(self.offsets, self.knots, "right")
        return self.base.family(BoardFactors).subset(np.ptp(folds, axis=1) == 0)

    def problem(self, scales: Mapping[Part, float]) -> tuple[Problem[State], list[Factors]]:
        """Of `boards`, with the parts in `scales` free; and its families other than those parts' priors."""
        measurements = [self.boards, *self.base.factors[1:]]
        return self._freed(replace(self.base, factors=measurements), scales), measurements

    def solved(self, scales: Mapping[Part, float]) -> Solution[State]:
        """The optimum for all sightings, with the parts in `scales` free and the others as given."""
        start = replace(self.base, state=self.model.applied(self.state, self.state, scales))
        return solve(self._freed(start, scales), STOP)

    def at(self, solution: Solution[State]) -> Bundle:
        """With the state and the noise of a solution."""
        factors = solution.problem.factors[: len(self.base.factors)]
        return replace(self, base=replace(self.base, state=solution.state, factors=factors))

    def _freed(self, problem: Problem[State], scales: Mapping[Part, float]) -> Problem[State]:
        free, priors = self.model.free_and_priors(scales)
        return replace(problem, free={**problem.free, **free}, factors=[*problem.factors, *priors])


@dataclass(frozen=True, eq=False)
class Refinement:
    """A `solution` in which the parts `freed` were estimated, and the uncertainty of its global variables.

    `marginal` and `jackknife` are covariances in the columns of `layout`. `bias` is the step to the optimum
    with every part free.
    """

    solution: Solution[State]
    freed: frozenset[Part]
    layout: ColumnLayout
    marginal: Floats
    jackknife: Floats
    bias: Floats

    def covariance(self, block: str, row: int) -> Floats:
        """Of one variable: along each axis the larger of the marginal and the jackknife's, plus the bias."""
        columns = self.layout.global_columns(block)[row]
        marginal, jackknife = (each[np.ix_(columns, columns)] for each in (self.marginal, self.jackknife))
        return np.asarray(_larger(marginal, jackknife) + np.outer(self.bias[columns], self.bias[columns]))

    def frees(self, block: str, row: int) -> bool:
        """Whether any part of this variable was freed."""
        return any(part.block == block and part.mask[row].any() for part in self.freed)

    def part_names(self, row: int) -> list[str]:
        """The names of the parts that were freed: those of the camera in this row, and the boards'."""
        own = (part for part in self.freed if part.block not in _CAMERA_BLOCKS or part.mask[row].any())
        return sorted(part.name for part in own)

    def applied_to(self, camera: Camera, row: int) -> Camera:
        """The camera with the lens and the readout of this row. A readout along the columns is left out."""
        state = self.solution.state
        shutter = self.solution.problem.family(BoardFactors).shutter
        if self.frees("readouts", row) and shutter and not shutter.sideways[row]:
            sigma = float(np.sqrt(self.covariance("readouts", row)[0, 0]))
            camera = replace(camera, readout=float(state.readouts[row]), readout_sigma=sigma)
        if "lenses" not in self.layout.masks or not (count := len(state.lenses[row].parameters)):
            return camera
        return camera.with_lens(state.lenses[row], self.covariance("lenses", row)[:count, :count])


def refine(
    bundle: Bundle, held: Collection[str] = (), held_boards: Mapping[int, Floats] | None = None
) -> Refinement:
    """Free the parts that predict held-out folds better, but for the blocks `held`.

    `held_boards` has the twist covariance (6, 6) of a saved map's boards, by row.
    """
    solution = bundle.solved(dict.fromkeys(bundle.parts, 1.0))
    for _ in range(2):  # the priors' scales and the noise depend on one another
        bundle = bundle.at(solution)
        evidence = Evidence(bundle)
        freed = evidence.selected(held, ())
        solution = bundle.solved(evidence.fit_scales(freed))
    return _with_uncertainty(solution, freed, Evidence(bundle.at(solution)), held_boards or {})


def _with_uncertainty(
    solution: Solution[State],
    freed: frozenset[Part],
    evidence: Evidence[Bundle],
    held_boards: Mapping[int, Floats],
) -> Refinement:
    """From the quadratic with every part free, in which leaving a fold out is one linear solve."""
    layout, is_free = evidence.layout, evidence.layout.is_free(BlockKind.GLOBAL)
    priors = evidence.sample.model.free_and_priors(evidence.scales)[1]
    normal = Solution.at_start(replace(evidence.solution.problem, factors=priors)).normal_equations()
    sighted = sum(evidence.global_folds[1:], evidence.global_folds[0])
    known = evidence.global_whole - sighted + Quadratic(normal.global_hessian, normal.global_gradient)
    folds = [fold.restricted(is_free) for fold in evidence.global_folds]
    variance = overdispersion((sighted + known).restricted(is_free), folds)
    posterior = sighted / variance + known

    marginal = np.zeros_like(posterior.hessian)
    marginal[np.ix_(is_free, is_free)] = solve_scaled(
        posterior.restricted(is_free).hessian, np.eye(is_free.sum())
    )
    inherited = np.zeros_like(marginal)
    for row, covariance in held_boards.items():
        response = marginal @ posterior.hessian[:, layout.global_columns("world_from_board")[row]]
        inherited += response @ covariance @ response.T
    steps = np.array([(posterior - fold / variance).minimum(is_free) for fold in evidence.global_folds])
    return Refinement(
        solution, freed, layout, marginal + inherited, jackknife_covariance(steps), posterior.minimum(is_free)
    )


def _larger(first: Floats, second: Floats) -> Floats:
    """The covariance that has the larger of two variances along each axis that the two have in common."""
    sigmas = np.sqrt(np.diag(first).clip(0))
    correlation = first / np.outer(sigmas, sigmas).clip(1e-300)
    values, vectors = np.linalg.eigh(correlation)
    kept = values > 1e-14
    root = vectors[:, kept] * np.sqrt(values[kept])
    whitening = np.linalg.pinv(root) / np.where(sigmas > 0, sigmas, np.inf)
    ratios, axes = np.linalg.eigh(whitening @ second @ whitening.T)
    modes = sigmas[:, None] * root @ axes * np.sqrt(ratios.clip(1))
    return np.asarray(modes @ modes.T)
