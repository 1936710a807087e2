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
from p365_gt.observations.preintegration import covered, integrate

_SPANS = (0.12, 0.25, 0.5, 1.0, 2.0)  # seconds between a triple's poses; noisy poses need the long ones
_RATIO_SPAN, _FELT_NOISE = 0.25, 0.02  # seconds, and m/s^2 over those
_OVERLAP = 4  # triples that start within one span, and so share their errors
_LEAST_TRIPLES = 4
_LEAST_LIKENESS = 0.7
_USUAL_BIAS = 0.2  # m/s^2; a rig that never tilts cannot tell its bias from gravity
_LOOSEST_SCALE = 0.15
_VELOCITY_REACH, _LONGEST_REACH = 0.25, 2.0  # seconds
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
class _Path:
    """At each pose: the force and a unit of bias integrated `once` and `twice` (n, 3, 4), in the world.

    Only poses of the same `run` can be compared, as a hole in the samples starts a new one.
    """

    seconds: Floats
    runs: Ints
    positions: Floats
    levers: Floats
    once: Floats
    twice: Floats


@dataclass(frozen=True, eq=False)
class _Solution:
    """`covariance` is over the scale, gravity's two angles, and the bias."""

    scale: float
    gravity: Floats
    bias: Floats
    covariance: Floats


def initialise_inertial(
    trajectory: Trajectory, samples: ImuSamples, rig_from_imu: Floats, find_scale: bool = True
) -> InertialInitialisation:
    """`trajectory` is `world_from_rig`, on the samples' clock. Raises UnsolvableError if it cannot tell."""
    if min(len(trajectory), len(samples)) < _LEAST_TRIPLES + 2:
        raise UnsolvableError(_TOO_SHORT)
    gyro_bias, gyro_sigma = _gyro_bias(trajectory, samples, rig_from_imu[:3, :3])
    path = _path(trajectory, samples, rig_from_imu, gyro_bias)
    solutions = [found for span in _SPANS if (found := _solve(path, span, find_scale))]
    if not solutions:
        raise UnsolvableError(_TOO_SHORT)
    best = min(solutions, key=lambda s: _scale_sigma(s) if find_scale else np.trace(s.covariance[1:3, 1:3]))
    if not _scale_sigma(best) < _LOOSEST_SCALE:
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
    """The poses' acceleration over the IMU's, with gravity, the bias and the lever free.

    Then its sigma, and the share by which the IMU's noise may have shrunk it, as on a tripod.
    """
    path = _path(trajectory, samples, rig_from_imu, np.zeros(3))
    triples = _triples(path, _RATIO_SPAN)
    if triples.shape[1] < _LEAST_TRIPLES * _OVERLAP:
        return 1.0, np.inf, np.inf
    seen, sums, by_lever = (
        _curvature(values, path.seconds, triples)
        for values in (path.positions, path.twice, trajectory.world_from_body[:, :3, :3])
    )
    rows = np.concatenate([sums, by_lever, np.broadcast_to(np.eye(3), by_lever.shape)], 2)
    weights = np.ones(len(seen))
    for _ in range(4):
        inverse = np.linalg.inv(np.einsum("n,nkp,nkq->pq", weights, rows, rows) + 1e-9 * np.eye(10))
        found = inverse @ np.einsum("n,nkp,nk->p", weights, rows, seen)
        weights = least_squares.cauchy_weights(residuals := seen - rows @ found)
    sigma = np.sqrt(_OVERLAP * np.mean(residuals**2) * inverse[0, 0])
    return float(found[0]), float(sigma), float(residuals.size * _FELT_NOISE**2 * inverse[0, 0])


def _scale_sigma(solution: _Solution) -> float:
    return float(np.sqrt(solution.covariance[0, 0]) / solution.scale) if solution.scale > 0 else np.inf


def _gyro_bias(trajectory: Trajectory, samples: ImuSamples, rig_from_imu: Floats) -> tuple[Floats, Floats]:
    rig, bias = Attitude.from_trajectory(trajectory), np.zeros(3)
    for _ in range(2):
        spans = rotation_pairs_at(rig, Attitude.from_gyro(samples, bias), 0.0)
        if len(spans.a) < _LEAST_TRIPLES:
            raise UnsolvableError(_TOO_SHORT)
        rest, sigma, _ = fit_gyro_bias(spans, rig_from_imu)
        bias = bias + rest
    return bias, sigma


def _path(trajectory: Trajectory, samples: ImuSamples, rig_from_imu: Floats, gyro_bias: Floats) -> _Path:
    stamps, rotations = trajectory.stamps, trajectory.world_from_body[:, :3, :3]
    usable, seconds = covered(samples, stamps), (stamps - stamps[0]) / SECOND
    sums = integrate(samples, stamps, np.tile(np.r_[0, 0, 0, gyro_bias], (len(usable), 1)))
    world_from_imu = rotations[:-1] @ rig_from_imu[:3, :3] * usable[:, None, None]
    once = _running(world_from_imu @ sums.velocities)
    twice = _running(once[:-1] * np.diff(seconds)[:, None, None] + world_from_imu @ sums.positions)
    levers = rotations @ rig_from_imu[:3, 3]
    return _Path(seconds, np.cumsum(np.r_[False, ~usable]), trajectory.positions, levers, once, twice)


def _running(steps: Floats) -> Floats:
    return np.concatenate([np.zeros_like(steps[:1]), np.cumsum(steps, 0)])


def _triples(path: _Path, span: float) -> Ints:
    seconds = path.seconds
    middle = np.unique(seconds // (span / _OVERLAP), return_index=True)[1]
    first = np.searchsorted(seconds, seconds[middle] - 0.99 * span, "right") - 1
    last = np.searchsorted(seconds, seconds[middle] + 0.99 * span)
    triples = np.stack([first, middle, last])[:, (first >= 0) & (last < len(seconds))]
    triples = triples[:, path.runs[triples[0]] == path.runs[triples[2]]]
    lengths = seconds[triples[2]] - seconds[triples[0]]
    return triples[:, lengths <= 2 * np.median(lengths)] if len(lengths) else triples


def _curvature(values: Floats, seconds: Floats, triples: Ints) -> Floats:
    """The second derivative of the parabola through each triple."""
    steps = np.diff(seconds[triples], axis=0).reshape(2, -1, *[1] * (values.ndim - 1))
    slopes = np.diff(values[triples], axis=0) / steps
    return np.asarray(2 * (slopes[1] - slopes[0]) / steps.sum(0))


def _solve(path: _Path, span: float, find_scale: bool) -> _Solution | None:
    """Each triple says: scale * seen = gravity + felt + by_bias @ bias."""
    triples = _triples(path, span)
    if triples.shape[1] < _LEAST_TRIPLES:
        return None
    seen, levers, sums = (
        _curvature(v, path.seconds, triples) for v in (path.positions, path.levers, path.twice)
    )
    unit = float(np.median(np.linalg.norm(seen - np.median(seen, axis=0), axis=1))) + 1e-30
    seen, felt, by_bias = seen / unit, sums[:, :, 0] - levers, sums[:, :, 1:]
    scale, gravity = _scale_and_gravity(seen, felt, None if find_scale else unit)
    bias, free = np.zeros(3), slice(0 if find_scale else 1, 6)
    for _ in range(12):
        sideways = np.linalg.svd(gravity[None])[2][1:].T * GRAVITY
        predicted = gravity + felt + by_bias @ bias
        residuals = scale * seen - predicted
        weights = least_squares.cauchy_weights(residuals)
        others = np.concatenate([np.broadcast_to(-sideways, (len(seen), 3, 2)), -by_bias], 2)
        # A regression on either side is shrunk by that side's noise, so the scale answers to their mean.
        mean = (seen + predicted / scale) / 2 if scale > 0 else seen
        jacobian, probe = (np.concatenate([v[:, :, None], others], 2)[:, :, free] for v in (seen, mean))
        misfit = float((weights[:, None] * residuals**2).sum()) + 1e-12
        noise = _OVERLAP * misfit / max(residuals.size - 6 * _OVERLAP, 3)
        prior = np.diag(np.r_[0, 0, 0, [noise / _USUAL_BIAS**2] * 3][free])
        inverse = np.linalg.pinv(np.einsum("n,nkp,nkq->pq", weights, probe, jacobian) + prior, 1e-15)
        scores, step = np.einsum("n,nkp,nk->np", weights, probe, residuals), np.zeros(6)
        step[free] = -inverse @ (scores.sum(0) + prior @ np.r_[0, 0, 0, bias][free])
        scale, gravity, bias = (
            scale + step[0],
            _full_strength(gravity + sideways @ step[1:3]),
            bias + step[3:],
        )
    length = float(np.median(np.diff(path.seconds[triples], axis=0)))
    independent = noise * np.einsum("n,nkp,nkq->pq", weights, probe, probe)
    spread = least_squares.covariance_upper_bound(
        least_squares.score_covariance(scores, path.seconds[triples[1]], length), independent
    )
    covariance, units = np.zeros((6, 6)), np.r_[1 / unit, np.ones(5)]
    covariance[free, free] = inverse @ (spread + prior * noise) @ inverse.T
    if find_scale:  # which side the misfit comes from is not known, however long the take
        alike = scale > 0 and _likeness(seen, predicted, weights) > _LEAST_LIKENESS
        covariance[0, 0] += (misfit * inverse[0, 0] / (2 * scale)) ** 2 / 3 if alike else np.inf
    return _Solution(float(scale / unit), gravity, bias, covariance * np.outer(units, units))


def _full_strength(gravity: Floats) -> Floats:
    return np.asarray(gravity * GRAVITY / np.linalg.norm(gravity).clip(1e-30))


def _scale_and_gravity(seen: Floats, felt: Floats, known: float | None) -> tuple[float, Floats]:
    """The ratio of the two spreads, which outliers do not move, is the scale."""
    spreads = [np.quantile(np.linalg.norm(v - np.median(v, axis=0), axis=1), 0.7) for v in (felt, seen)]
    scale = known or float(spreads[0] / max(spreads[1], 1e-30))
    return scale, _full_strength(np.median(scale * seen - felt, axis=0))


def _likeness(seen: Floats, predicted: Floats, weights: Floats) -> float:
    a, b = ((v - np.average(v, 0, weights)) * np.sqrt(weights)[:, None] for v in (seen, predicted))
    return float((a * b).sum() / np.sqrt((a**2).sum() * (b**2).sum() + 1e-300))


def _velocities(path: _Path, solution: _Solution) -> Floats:
    """What the force does not explain of the path is a straight line, whose slope nearby poses give."""
    seconds, index, mix = path.seconds, np.arange(len(path.seconds)), np.r_[1.0, solution.bias]
    places = solution.scale * path.positions + path.levers
    first = np.minimum(np.searchsorted(seconds, seconds - _VELOCITY_REACH), index - 1)
    last = np.maximum(np.searchsorted(seconds, seconds + _VELOCITY_REACH, "right") - 1, index + 1)
    gaps = np.r_[True, np.diff(seconds) > _LONGEST_REACH, True]
    first, last = np.where(gaps[:-1] & ~gaps[1:], index, first), np.where(gaps[1:] & ~gaps[:-1], index, last)
    first = np.maximum(first, np.searchsorted(path.runs, path.runs))
    last = np.minimum(last, np.searchsorted(path.runs, path.runs, "right") - 1)
    rest, lengths = places - path.twice @ mix, (seconds[last] - seconds[first]).clip(1e-9)[:, None]
    falling = np.outer(seconds - (seconds[first] + seconds[last]) / 2, solution.gravity)
    velocities = (rest[last] - rest[first]) / lengths + path.once @ mix + falling
    return np.where((last > first)[:, None], velocities, np.gradient(places, seconds, axis=0))
