"""Bundle PnP on a continuous trajectory: the same sightings and priors, with each knot tied to the next."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import gtsam
import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Bools, Floats, Ints
from p365_core.runtime.errors import UnsolvableError
from p365_core.runtime.terminal import progress
from p365_gt.motion import inertia
from p365_gt.motion.chain import Chain, Normal, Terms
from p365_gt.motion.knots import SPEED, TURN, Knots, States
from p365_gt.motion.links import Links, densities, motion_prior, pinned
from p365_gt.motion.rolling import LENS, READOUT, linearise_rolling
from p365_gt.motion.shutter import Shutters, camera_rates
from p365_gt.solving.bundle import moved, prior_graph
from p365_gt.solving.factors import robust_weight, sighting_factors
from p365_gt.solving.noise import variance_factor
from p365_gt.solving.priors import Priors
from p365_gt.solving.problem import Estimate, Problem, chunks

_MOST_ROUNDS = 20
_STEP_SIGMAS = np.repeat([0.5, 10.0, 1.0], 6)
_READOUT_SIGMA, _HELD_SIGMA = 0.02, 1e-9  # s
_LOOSE_SIGMA = 1.0  # rad/s and m/s: all that is known of a knot with no neighbour
_LEAST_VARIANCES = np.array([[1e-4, 1e-5], [1.0, 1.0]])  # an IMU is never taken for better than stated


@dataclass(frozen=True, eq=False)
class Motion:
    """Everything that is sought.

    `variances` (2, 2) are learned with it: of turning and of moving, the motion prior's density, and then
    the IMU's noise over the stated one. The shared unknowns are the map's, the readouts and the IMU's.
    """

    knots: Knots
    states: States
    estimate: Estimate
    shutters: Shutters
    imu: inertia.Inertia | None = None
    variances: Floats = field(default_factory=lambda: np.ones((2, 2)))

    @property
    def frame_rates(self) -> Floats:
        return self.states.frame_rates(self.knots, len(self.estimate.world_from_rig))


@dataclass(frozen=True, eq=False)
class Fit:
    """A motion with its last linear system.

    `boards` is the sightings' part of the knots' diagonal and gradient. That gradient, and the errors of
    `eased`, are as the last step left them: a bridge is so much softer than a sighting that a trial gap
    would magnify the step.
    """

    motion: Motion
    normal: Normal
    chain: Chain
    information: Floats
    boards: tuple[Floats, Floats]
    inertial: Bools  # knots that the IMU ties to another
    eased: Terms  # what the robust loss takes from the IMU's links
    strains: Floats  # (knots, 2): the chi-squares of the IMU's link to the next knot
    readout_columns: Ints
    settled: bool = False


def adjust_motion(problem: Problem, priors: Priors, motion: Motion) -> Fit:
    """Gauss-Newton, until a step gains little and the learned noise stays."""
    # Left to grow, the densities would let each frame's velocity absorb an error of the lens.
    most = np.array([densities(motion.knots, motion.states.world_from_rig), [np.inf, np.inf]])
    given, motion = motion.shutters.readouts, replace(motion, variances=np.where(np.isinf(most), 1, most))
    for number in progress(range(_MOST_ROUNDS), "Solving the motion"):
        try:
            fit, motion, settled = _round(problem, priors, motion, given, most, robust=number > 1)
        except (np.linalg.LinAlgError, ValueError) as error:
            raise UnsolvableError(
                "The motion of the rig cannot be solved. Check the IMU's file and calibration, "
                "or give --readout 0 for a global shutter."
            ) from error
        if settled and number > 1:
            return replace(fit, motion=motion, settled=True)
    return replace(fit, motion=motion)


def _round(
    problem: Problem, priors: Priors, motion: Motion, given: Floats, most: Floats, robust: bool
) -> tuple[Fit, Motion, bool]:
    estimate, knots, states = motion.estimate, motion.knots, motion.states
    size = 6 * (len(estimate.places) + len(estimate.world_from_plane)) + priors.calibration_size
    readouts = size + np.arange(len(given))
    normal = Normal(len(knots), states.size, readouts[-1] + 1 + (inertia.SIZE if motion.imu else 0))
    chi_squares = _add_sightings(normal, problem, priors, motion, size)
    sighted = normal.knots_part()
    links, inertial, eased = _add_links(normal, motion, readouts[-1] + 1, robust)
    _add_priors(normal, priors, motion, given, size)
    step = normal.solve(_STEP_SIGMAS[: states.size])

    stepped, variances = _stepped(priors, motion, step.knots, step.shared, size), motion.variances.copy()
    covariances = step.chain.covariances()
    variances[: len(links)] *= [each.excess(step.knots, step.shared, *covariances) for each in links]
    variances = np.maximum(np.minimum(variances, most), _LEAST_VARIANCES)
    if motion.imu is None:  # with one, the boards keep the noise that they showed alone
        factor = variance_factor(problem.sightings.frames[estimate.used], chi_squares)
        stepped.estimate.variance_factor = min(factor, estimate.variance_factor)  # a step may overshoot
    ratios = np.append(
        variances / motion.variances, stepped.estimate.variance_factor / estimate.variance_factor
    )
    settled = step.fall < 0.02 * len(knots) + 0.1 and np.abs(np.log(ratios)).max() < 0.2
    boards, strains = (sighted.diagonal, sighted.gradient_after(step)), np.zeros((len(knots), 2))
    eased = replace(eased, errors=eased.after(step.knots, step.shared), columns=None, by_shared=None)
    if motion.imu is not None:
        strains[links[-1].terms.knots] = links[-1].chi_squares
        strains[eased.knots] += replace(links[-1], terms=eased).chi_squares
    fit = Fit(motion, normal, step.chain, step.information, boards, inertial, eased, strains, readouts)
    return fit, replace(stepped, variances=variances), bool(settled)


def _add_sightings(normal: Normal, problem: Problem, priors: Priors, motion: Motion, size: int) -> Floats:
    """Returns their chi-squares."""
    estimate, seen, used = motion.estimate, problem.sightings, motion.estimate.used
    observed, frame_rates = seen.packed(estimate.lenses, problem.point_knee), motion.frame_rates
    clocks, chi_squares = motion.shutters.clocks(estimate.lenses), np.empty(len(used))
    knots = motion.knots.of_frames(problem.frame_count)
    for rows in chunks(len(used)):
        which = used[rows]
        rates = camera_rates(estimate, seen.cameras[which], frame_rates[seen.frames[which]])
        camera_from_board = estimate.camera_from_nominal(seen, which)
        roots = linearise_rolling(observed, which, camera_from_board, rates, clocks, priors.lens_steps)
        roots /= problem.sigmas[which, None, None]
        chi_squares[rows] = np.square(roots[:, :6, -1]).sum(1)
        roots /= np.sqrt(estimate.variance_factor)
        usual = max(estimate.variance_factor, variance_factor(seen.frames[which], chi_squares[rows]))
        roots[:, :6] *= np.sqrt(robust_weight(chi_squares[rows] / usual))[:, None, None]
        normal.add(_sighting_terms(problem, priors, motion, which, roots, knots[seen.frames[which]], size))
    return chi_squares


def _sighting_terms(
    problem: Problem, priors: Priors, motion: Motion, which: Ints, roots: Floats, knots: Ints, size: int
) -> Terms:
    estimate, cameras = motion.estimate, problem.sightings.cameras[which]
    factors = sighting_factors(problem, priors, estimate, which, np.delete(roots, np.s_[6:LENS], 2))
    by_rates = (
        roots[..., 6:READOUT]
        / np.repeat([1, estimate.scale], 3)
        @ poses.adjoint(estimate.camera_from_rig)[cameras]
    )
    by_speed = by_rates[..., 3:] @ estimate.world_from_rig[factors.frames, :3, :3].swapaxes(1, 2)
    calibration = np.broadcast_to(
        np.arange(size - priors.calibration_size, size), (len(which), priors.calibration_size)
    )
    return Terms(
        knots,
        factors.errors,
        np.concatenate([factors.by_frame, by_rates[..., :3], by_speed], 2),
        columns=np.column_stack([6 * factors.places[:, None] + np.arange(6), calibration, size + cameras]),
        by_shared=np.concatenate([factors.by_place, factors.by_calibration, roots[..., READOUT, None]], 2),
    )


def _add_links(normal: Normal, motion: Motion, column: int, robust: bool) -> tuple[list[Links], Bools, Terms]:
    """The IMU where it has samples, and the motion prior elsewhere. Also returns `inertial` and `eased`."""
    knots, states, imu = motion.knots, motion.states, motion.imu
    links, by_imu, by_prior = [], np.zeros(len(knots.steps), bool), knots.near
    if imu is not None:
        links = [imu.links(knots, states, knots.unbroken, column)]
        by_imu[links[0].terms.knots] = True
        by_prior = by_prior & ~by_imu
    links = [motion_prior(knots, states, by_prior), *links]
    weighted = [each.weighted(part, robust) for each, part in zip(links, motion.variances, strict=False)]
    links = [each for each, _ in weighted]
    inertial, linked = (_ends(knots, steps) for steps in (by_imu, by_imu | by_prior))
    for terms in (*(each.terms for each in links), *_knot_priors(motion, inertial, linked)):
        normal.add(terms)
    return links, inertial, weighted[-1][1]


def _ends(knots: Knots, steps: Bools) -> Bools:
    return np.isin(np.arange(len(knots)), np.flatnonzero(steps)[:, None] + [0, 1])


def _knot_priors(motion: Motion, inertial: Bools, linked: Bools) -> Iterator[Terms]:
    states, loose = motion.states, np.flatnonzero(~linked)
    yield pinned(loose, TURN, states.turns[loose], _LOOSE_SIGMA)
    yield pinned(loose, SPEED, states.speeds[loose], _LOOSE_SIGMA)
    if motion.imu is not None:
        yield from motion.imu.priors(motion.knots, states, np.flatnonzero(inertial), motion.variances[1, 0])


def _add_priors(normal: Normal, priors: Priors, motion: Motion, given: Floats, size: int) -> None:
    graph = prior_graph(priors, motion.estimate)
    information, pull = graph.hessian(gtsam.Ordering.NaturalGaussianFactorGraph(graph))
    normal.corner[:size, :size] += information
    normal.shared_gradient[:size] -= pull
    errors, sigmas = (
        motion.shutters.readouts - given,
        np.where(motion.shutters.free, _READOUT_SIGMA, _HELD_SIGMA),
    )
    if motion.imu is not None:
        errors, sigmas = np.append(errors, motion.imu.moved), np.append(sigmas, motion.imu.sigmas)
    normal.hold(slice(size, None), errors, sigmas)


def _stepped(priors: Priors, motion: Motion, steps: Floats, shared: Floats, size: int) -> Motion:
    knots, shutters, states = motion.knots, motion.shutters, motion.states.moved(steps)
    estimate = moved(
        priors, motion.estimate, np.zeros((len(motion.estimate.world_from_rig), 6)), shared[:size]
    )
    estimate.world_from_rig[knots.frames[knots.seen]] = states.world_from_rig[knots.seen]
    by_readouts, by_imu = np.split(shared[size:], [len(shutters.readouts)])
    shutters = replace(shutters, readouts=shutters.readouts + by_readouts * shutters.free)
    imu = motion.imu and motion.imu.stepped(by_imu)
    return Motion(knots, states, estimate, shutters, imu, motion.variances)
