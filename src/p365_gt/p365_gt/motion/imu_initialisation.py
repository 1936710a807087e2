"""Closed-form visual-inertial initialisation, after Mur-Artal and Tardos (2017).

First the gyro's bias, from rotations. Then scale and gravity from triples of poses, in which velocities
cancel. Then the accelerometer's bias, with gravity held at its known strength. Velocities follow.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from p365_core.geometry.arrays import Floats, Ints
from p365_core.geometry.stamps import SECOND
from p365_core.geometry.trajectory import Trajectory
from p365_core.optim import least_squares
from p365_core.runtime.errors import UnsolvableError
from p365_core.sensors.imu import GRAVITY, ImuSamples
from p365_core.sync.attitude import Attitude
from p365_core.sync.offset_fit import fit_gyro_bias, rotation_pairs_at
from p365_gt.motion.settings import SETTINGS
from p365_gt.observations.preintegration import covered, integrate

_RATIO_SPAN_S = 0.25  # between a triple's poses, for the check of the accelerometer
_ACCEL_NOISE_M_PER_S2 = 0.02  # of a mean over that span
_OVERLAP = 4  # triples that start within one span, and so share their errors
_MIN_TRIPLES = 4
_VELOCITY_HALF_WINDOW_S, _MAX_VELOCITY_GAP_S = 0.25, 2.0
_TOO_SHORT = (
    "Too few poses lie within the IMU's samples to start from. Check the clock offset, or film longer."
)


@dataclass(frozen=True, eq=False)
class InertialInitialisation:
    """`scale` takes the trajectory's positions to metres. `gravity` points down.

    `gravity` and the IMU's `velocities` (n, 3) are in metres, along the axes of the trajectory's world.
    `scale_sigma` is a share of the scale, and `gravity_sigma` an angle.
    """

    scale: float
    gravity: Floats
    velocities: Floats
    gyro_bias: Floats
    accel_bias: Floats
    scale_sigma: float
    gravity_sigma: float
    gyro_bias_sigma: Floats
    accel_bias_sigma: Floats


@dataclass(frozen=True, eq=False)
class _InertialPath:
    """n poses beside the IMU's running integrals, along the world's axes.

    `levers` (n, 3) lead from the rig's `positions` to the IMU. `once` and `twice` (n, 3, 4) are the single
    and the double integral of specific force, and beside it their Jacobian by the accelerometer's bias. Only
    poses of the same `run` can be compared, as a hole in the samples starts a new one.
    """

    seconds: Floats
    runs: Ints
    positions: Floats
    levers: Floats
    once: Floats
    twice: Floats


@dataclass(frozen=True, eq=False)
class _ScaleAndGravity:
    """`covariance` (6, 6) is over the scale, gravity's two angles, and the accelerometer's bias."""

    scale: float
    gravity: Floats
    bias: Floats
    covariance: Floats


def initialise_inertial(
    trajectory: Trajectory, samples: ImuSamples, rig_from_imu: Floats, find_scale: bool = True
) -> InertialInitialisation:
    """Estimate scale, gravity, biases and velocities from `world_from_rig`, which is on the samples' clock.

    Each span between a triple's poses is tried, and the most certain result is kept. Raises UnsolvableError
    if the motion does not determine them.
    """
    if min(len(trajectory), len(samples)) < _MIN_TRIPLES + 2:
        raise UnsolvableError(_TOO_SHORT)
    gyro_bias, gyro_sigma = _gyro_bias(trajectory, samples, rig_from_imu[:3, :3])
    path = _path(trajectory, samples, rig_from_imu, gyro_bias)
    solutions = [found for span in SETTINGS.triple_spans_s if (found := _solve(path, span, find_scale))]
    if not solutions:
        raise UnsolvableError(_TOO_SHORT)
    best = min(solutions, key=lambda s: _scale_sigma(s) if find_scale else np.trace(s.covariance[1:3, 1:3]))
    if not _scale_sigma(best) < SETTINGS.max_scale_sigma:
        raise UnsolvableError(
            "The IMU cannot tell the scale: the rig hardly accelerates, or the poses do not follow it. "
            "Film while starting, stopping and swaying the rig, and check the IMU's offset and rotation."
        )
    sigmas = np.sqrt(np.diag(best.covariance))
    return InertialInitialisation(
        best.scale,
        best.gravity,
        _velocities(path, best),
        gyro_bias,
        best.bias,
        _scale_sigma(best),
        float(np.hypot(*sigmas[1:3])),
        gyro_sigma,
        sigmas[3:],
    )


def acceleration_ratio(
    trajectory: Trajectory, samples: ImuSamples, rig_from_imu: Floats
) -> tuple[float, float, float]:
    """The poses' acceleration over the IMU's, by robust regression with gravity, bias and lever free.

    Also returns its sigma, and the share by which the IMU's noise may have shrunk it (regression dilution).
    """
    path = _path(trajectory, samples, rig_from_imu, np.zeros(3))
    triples = _triples(path, _RATIO_SPAN_S)
    if triples.shape[1] < _MIN_TRIPLES * _OVERLAP:
        return 1.0, np.inf, np.inf
    visual, integrals, by_lever = (
        _acceleration(values, path.seconds, triples)
        for values in (path.positions, path.twice, trajectory.world_from_body[:, :3, :3])
    )
    rows = np.concatenate([integrals, by_lever, np.broadcast_to(np.eye(3), by_lever.shape)], 2)
    weights = np.ones(len(visual))
    for _ in range(4):
        inverse = np.linalg.inv(np.einsum("n,nkp,nkq->pq", weights, rows, rows) + 1e-9 * np.eye(10))
        found = inverse @ np.einsum("n,nkp,nk->p", weights, rows, visual)
        weights = least_squares.cauchy_weights(residuals := visual - rows @ found)
    sigma = np.sqrt(_OVERLAP * np.mean(residuals**2) * inverse[0, 0])
    return float(found[0]), float(sigma), float(residuals.size * _ACCEL_NOISE_M_PER_S2**2 * inverse[0, 0])


def _scale_sigma(solution: _ScaleAndGravity) -> float:
    return float(np.sqrt(solution.covariance[0, 0]) / solution.scale) if solution.scale > 0 else np.inf


def _gyro_bias(trajectory: Trajectory, samples: ImuSamples, rig_from_imu: Floats) -> tuple[Floats, Floats]:
    """The gyro's bias (3,) in rad/s and its sigmas, from the rotations between poses."""
    rig, bias = Attitude.from_trajectory(trajectory), np.zeros(3)
    for _ in range(2):
        pairs = rotation_pairs_at(rig, Attitude.from_gyro(samples, bias), 0.0)
        if len(pairs.a) < _MIN_TRIPLES:
            raise UnsolvableError(_TOO_SHORT)
        rest, sigma, _ = fit_gyro_bias(pairs, rig_from_imu)
        bias = bias + rest
    return bias, sigma


def _path(
    trajectory: Trajectory, samples: ImuSamples, rig_from_imu: Floats, gyro_bias: Floats
) -> _InertialPath:
    stamps, rotations = trajectory.stamps, trajectory.world_from_body[:, :3, :3]
    usable, seconds = covered(samples, stamps), (stamps - stamps[0]) / SECOND
    integrals = integrate(samples, stamps, np.tile(np.r_[0, 0, 0, gyro_bias], (len(usable), 1)))
    world_from_imu = rotations[:-1] @ rig_from_imu[:3, :3] * usable[:, None, None]
    once = _cumulative(world_from_imu @ integrals.velocities)
    twice = _cumulative(once[:-1] * np.diff(seconds)[:, None, None] + world_from_imu @ integrals.positions)
    levers = rotations @ rig_from_imu[:3, 3]
    return _InertialPath(seconds, np.cumsum(np.r_[False, ~usable]), trajectory.positions, levers, once, twice)


def _cumulative(steps: Floats) -> Floats:
    return np.concatenate([np.zeros_like(steps[:1]), np.cumsum(steps, 0)])


def _triples(path: _InertialPath, span: float) -> Ints:
    """Indices (3, m) of poses about `span` seconds apart, with no hole in the samples between them."""
    seconds = path.seconds
    middle = np.unique(seconds // (span / _OVERLAP), return_index=True)[1]
    first = np.searchsorted(seconds, seconds[middle] - 0.99 * span, "right") - 1
    last = np.searchsorted(seconds, seconds[middle] + 0.99 * span)
    triples = np.stack([first, middle, last])[:, (first >= 0) & (last < len(seconds))]
    triples = triples[:, path.runs[triples[0]] == path.runs[triples[2]]]
    lengths = seconds[triples[2]] - seconds[triples[0]]
    return triples[:, lengths <= 2 * np.median(lengths)] if len(lengths) else triples


def _acceleration(values: Floats, seconds: Floats, triples: Ints) -> Floats:
    """The second derivative by time (m, ...) of the parabola through each triple of `values` (n, ...)."""
    steps = np.diff(seconds[triples], axis=0).reshape(2, -1, *[1] * (values.ndim - 1))
    slopes = np.diff(values[triples], axis=0) / steps
    return np.asarray(2 * (slopes[1] - slopes[0]) / steps.sum(0))


def _solve(path: _InertialPath, span: float, find_scale: bool) -> _ScaleAndGravity | None:
    """Fit `scale * visual = gravity + inertial + by_bias @ bias` over triples, by robust Gauss-Newton.

    `visual` and `inertial` (m, 3) are accelerations, from the poses and from the IMU. The covariance allows
    for errors that are correlated in time. Returns None if there are too few triples.
    """
    triples = _triples(path, span)
    if triples.shape[1] < _MIN_TRIPLES:
        return None
    visual, levers, integrals = (
        _acceleration(v, path.seconds, triples) for v in (path.positions, path.levers, path.twice)
    )
    unit = float(np.median(np.linalg.norm(visual - np.median(visual, axis=0), axis=1))) + 1e-30
    visual, inertial, by_bias = visual / unit, integrals[:, :, 0] - levers, integrals[:, :, 1:]
    scale, gravity = _scale_and_gravity(visual, inertial, None if find_scale else unit)
    bias, free = np.zeros(3), slice(0 if find_scale else 1, 6)
    for _ in range(12):
        tangents = np.linalg.svd(gravity[None])[2][1:].T * GRAVITY
        predicted = gravity + inertial + by_bias @ bias
        residuals = scale * visual - predicted
        weights = least_squares.cauchy_weights(residuals)
        others = np.concatenate([np.broadcast_to(-tangents, (len(visual), 3, 2)), -by_bias], 2)
        # A regression on either side is shrunk by that side's noise, so their mean is the instrument.
        mean = (visual + predicted / scale) / 2 if scale > 0 else visual
        jacobian, instrument = (
            np.concatenate([v[:, :, None], others], 2)[:, :, free] for v in (visual, mean)
        )
        squares = float((weights[:, None] * residuals**2).sum()) + 1e-12
        noise = _OVERLAP * squares / max(residuals.size - 6 * _OVERLAP, 3)
        prior = np.diag(np.r_[0, 0, 0, [noise / SETTINGS.accel_bias_sigma_m_per_s2**2] * 3][free])
        inverse = np.linalg.pinv(np.einsum("n,nkp,nkq->pq", weights, instrument, jacobian) + prior, 1e-15)
        scores, step = np.einsum("n,nkp,nk->np", weights, instrument, residuals), np.zeros(6)
        step[free] = -inverse @ (scores.sum(0) + prior @ np.r_[0, 0, 0, bias][free])
        scale, gravity, bias = (
            scale + step[0],
            _with_known_magnitude(gravity + tangents @ step[1:3]),
            bias + step[3:],
        )
    length = float(np.median(np.diff(path.seconds[triples], axis=0)))
    independent = noise * np.einsum("n,nkp,nkq->pq", weights, instrument, instrument)
    score_covariance = least_squares.covariance_upper_bound(
        least_squares.score_covariance(scores, path.seconds[triples[1]], length), independent
    )
    covariance, units = np.zeros((6, 6)), np.r_[1 / unit, np.ones(5)]
    covariance[free, free] = inverse @ (score_covariance + prior * noise) @ inverse.T
    if find_scale:  # however long the recording, it cannot tell which side the noise is on
        is_correlated = (
            scale > 0 and _correlation(visual, predicted, weights) > SETTINGS.min_acceleration_correlation
        )
        covariance[0, 0] += (squares * inverse[0, 0] / (2 * scale)) ** 2 / 3 if is_correlated else np.inf
    return _ScaleAndGravity(float(scale / unit), gravity, bias, covariance * np.outer(units, units))


def _with_known_magnitude(gravity: Floats) -> Floats:
    """The same direction, with the known magnitude of gravity."""
    return np.asarray(gravity * GRAVITY / np.linalg.norm(gravity).clip(1e-30))


def _scale_and_gravity(visual: Floats, inertial: Floats, known: float | None) -> tuple[float, Floats]:
    """A robust start: the scale is the ratio of the two accelerations' spreads, unless it is `known`."""
    spreads = [np.quantile(np.linalg.norm(v - np.median(v, axis=0), axis=1), 0.7) for v in (inertial, visual)]
    scale = known or float(spreads[0] / max(spreads[1], 1e-30))
    return scale, _with_known_magnitude(np.median(scale * visual - inertial, axis=0))


def _correlation(visual: Floats, predicted: Floats, weights: Floats) -> float:
    """The weighted Pearson correlation of two series of vectors (m, 3)."""
    a, b = ((v - np.average(v, 0, weights)) * np.sqrt(weights)[:, None] for v in (visual, predicted))
    return float((a * b).sum() / np.sqrt((a**2).sum() * (b**2).sum() + 1e-300))


def _velocities(path: _InertialPath, solution: _ScaleAndGravity) -> Floats:
    """The IMU's velocity (n, 3) in m/s along the world's axes.

    The path less the doubly integrated force and gravity is a straight line, whose slope nearby poses give.
    """
    seconds, index, with_bias = path.seconds, np.arange(len(path.seconds)), np.r_[1.0, solution.bias]
    imu_positions = solution.scale * path.positions + path.levers
    first = np.minimum(np.searchsorted(seconds, seconds - _VELOCITY_HALF_WINDOW_S), index - 1)
    last = np.maximum(np.searchsorted(seconds, seconds + _VELOCITY_HALF_WINDOW_S, "right") - 1, index + 1)
    gaps = np.r_[True, np.diff(seconds) > _MAX_VELOCITY_GAP_S, True]
    first, last = np.where(gaps[:-1] & ~gaps[1:], index, first), np.where(gaps[1:] & ~gaps[:-1], index, last)
    first = np.maximum(first, np.searchsorted(path.runs, path.runs))
    last = np.minimum(last, np.searchsorted(path.runs, path.runs, "right") - 1)
    rest, lengths = (
        imu_positions - path.twice @ with_bias,
        (seconds[last] - seconds[first]).clip(1e-9)[:, None],
    )
    falling = np.outer(seconds - (seconds[first] + seconds[last]) / 2, solution.gravity)
    velocities = (rest[last] - rest[first]) / lengths + path.once @ with_bias + falling
    return np.where((last > first)[:, None], velocities, np.gradient(imu_positions, seconds, axis=0))
