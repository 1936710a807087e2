"""Bundle PnP: all rig poses and all board poses against the observations, with each board rigid.

Gauss-Newton on a GTSAM factor graph with one factor per sighting. Every iteration linearises the
sightings again from their observations, so the result is the true reprojection optimum.
"""

from dataclasses import dataclass, replace
from typing import Any

import gtsam
import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Bools, Floats
from p365_core.runtime.errors import UnsolvableError
from p365_gt.solving.factors import Factors, Linearised, factors_in_chunks, robust_loss, robust_weight
from p365_gt.solving.noise import variance_factor
from p365_gt.solving.priors import CALIBRATION, Prior, Priors, Variable
from p365_gt.solving.problem import Estimate, Problem

_STEP_SIGMA = 0.5  # rad or m: damps a step in a direction that nothing constrains, and shifts no optimum
_LOOSE_SIGMA = 100.0  # in its stead with a survey, which all those dampers together would outweigh
_HELD_SIGMA = 1e-10
_FIRST_FRAME_KEY = 1 << 32


@dataclass(frozen=True, eq=False)
class Adjusted:
    """`graph` is the last linear system with the frames eliminated."""

    estimate: Estimate
    linear: Linearised
    graph: Any

    def information(self) -> Floats:
        """Of the places, then the planes, then the calibration."""
        keys = range(_key(self.estimate, CALIBRATION) + 1)
        return np.asarray(self.graph.hessian(_ordering(keys))[0])


def gauge(estimate: Estimate) -> Bools:
    """The places that do not move: a saved map's, or else the one that is seen most. None in a survey."""
    counts, held = estimate.place_counts, estimate.held
    if not estimate.marks and not (held & (counts > 0)).any():
        held[counts.argmax()] = True
    return held


def adjust(
    problem: Problem, priors: Priors, estimate: Estimate, tolerance: float = 1e-3, iterations: int = 40
) -> Adjusted:
    """Iterate until the chi-square falls by less than `tolerance` a sighting."""
    linear, estimate = Linearised.at(problem, priors, estimate), replace(estimate)
    frames = problem.sightings.frames[linear.which]
    for _ in range(iterations):
        factor = estimate.variance_factor = variance_factor(frames, linear.chi_squares)
        graph, steps = _solve_linear(problem, priors, estimate, linear)
        before = _cost(priors, estimate, linear)
        for share in 0.5 ** np.arange(0, 10, 1.5):
            try:
                trial = moved(priors, estimate, *(share * step for step in steps))
            except ValueError:
                continue
            trial_linear = Linearised.at(problem, priors, trial)
            fall = before - _cost(priors, trial, trial_linear)
            if fall > -tolerance:
                estimate, linear = trial, trial_linear
                break
        else:
            break
        if fall < tolerance * len(frames) and variance_factor(frames, linear.chi_squares) > 0.9 * factor:
            break
    return Adjusted(estimate, linear, graph)


def _cost(priors: Priors, estimate: Estimate, linear: Linearised) -> float:
    squares = [
        (np.asarray(prior.errors @ prior.errors), prior.robust) for prior in priors.linearise(estimate)
    ]
    return linear.total(estimate.variance_factor) + float(
        sum(robust_loss(s) if robust else s for s, robust in squares)
    )


def moved(priors: Priors, estimate: Estimate, frames: Floats, shared: Floats) -> Estimate:
    twists, places = poses.exp(shared[: -priors.calibration_size].reshape(-1, 6)), len(estimate.places)
    twists[:places][gauge(estimate)] = np.eye(4)
    return replace(
        priors.calibrated(estimate, shared[-priors.calibration_size :]),
        world_from_rig=estimate.world_from_rig @ poses.exp(frames),
        world_from_place=estimate.world_from_place @ twists[:places],
        world_from_plane=estimate.world_from_plane @ twists[places:],
    )


def _key(estimate: Estimate, variable: Variable) -> int:
    places, planes = len(estimate.places), len(estimate.world_from_plane)
    return {"place": 0, "plane": places, "calibration": places + planes}[variable[0]] + variable[1]


def _ordering(keys: range | list[int]) -> Any:
    ordering = gtsam.Ordering()
    for key in keys:
        ordering.push_back(key)
    return ordering


def _solve_linear(
    problem: Problem, priors: Priors, estimate: Estimate, linear: Linearised
) -> tuple[Any, tuple[Floats, Floats]]:
    """The reduced graph, and the steps of the frames and of everything else."""
    reduced, eliminated = prior_graph(priors, estimate), []
    calibration = _key(estimate, CALIBRATION)
    try:
        for factors in factors_in_chunks(problem, priors, estimate, linear):
            frames = np.unique(factors.frames)
            graph = _sighting_graph(factors, calibration if priors.lenses or priors.frees_scale else None)
            _damp(
                graph, (frames + _FIRST_FRAME_KEY).tolist(), _LOOSE_SIGMA if estimate.marks else _STEP_SIGMA
            )
            conditionals, rest = graph.eliminatePartialSequential(
                _ordering((frames + _FIRST_FRAME_KEY).tolist())
            )
            reduced.push_back(gtsam.HessianFactor(rest))
            eliminated.append((frames, conditionals))
        shared = reduced.optimize()
    except RuntimeError as error:
        raise UnsolvableError(
            "The boards seen do not determine a map. Film them larger, and several at once."
        ) from error
    steps = np.zeros((problem.frame_count, 6))
    for frames, conditionals in eliminated:
        solved = conditionals.optimize(shared)
        steps[frames] = [solved.at(key) for key in (frames + _FIRST_FRAME_KEY).tolist()]
    return reduced, (steps, np.concatenate([shared.at(key) for key in range(calibration + 1)]))


def _sighting_graph(factors: Factors, calibration: int | None) -> Any:
    graph, unit = gtsam.GaussianFactorGraph(), gtsam.noiseModel.Unit.Create(factors.errors.shape[1])
    keys = (factors.frames + _FIRST_FRAME_KEY).tolist()
    rows = zip(
        keys, factors.by_frame, factors.places.tolist(), factors.by_place, -factors.errors, strict=True
    )
    if calibration is None:
        for row in rows:
            graph.add(*row, unit)
    else:
        for row, by_calibration in zip(rows, factors.by_calibration, strict=True):
            graph.add(*row[:4], calibration, by_calibration, row[4], unit)
    return graph


def prior_graph(priors: Priors, estimate: Estimate) -> Any:
    graph = gtsam.GaussianFactorGraph()
    sigmas = np.repeat([_STEP_SIGMA, _LOOSE_SIGMA if estimate.marks else _STEP_SIGMA], 3)
    _damp(graph, list(range(_key(estimate, CALIBRATION))), sigmas)
    _damp(graph, np.flatnonzero(gauge(estimate)).tolist(), _HELD_SIGMA)
    for prior in priors.linearise(estimate):
        _add_prior(graph, estimate, prior)
    return graph


def _add_prior(graph: Any, estimate: Estimate, prior: Prior) -> None:
    root = np.sqrt(robust_weight(np.asarray(prior.errors @ prior.errors))) if prior.robust else 1.0
    terms = [
        term for variable, block in prior.blocks.items() for term in (_key(estimate, variable), root * block)
    ]
    graph.add(*terms, -root * prior.errors, gtsam.noiseModel.Unit.Create(len(prior.errors)))


def _damp(graph: Any, keys: list[int], sigma: float | Floats) -> None:
    block, zero, unit = np.eye(6) / sigma, np.zeros(6), gtsam.noiseModel.Unit.Create(6)
    for key in keys:
        graph.add(key, block, zero, unit)
