"""Marginal covariances of all poses, from the bundle's last linear system.

They are errors against the map as a whole: after a rigid fit of the boards' corners, each board
weighted by its sightings. Against any single board, that board's own tilt would swamp them.
With a saved map they are errors in its world, and include its boards' own covariances;
with a survey, they are errors in the survey's world.
GTSAM's `Marginals` takes a millisecond a frame; the same block formula in bulk is far quicker.
"""

from dataclasses import dataclass

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Bools, Floats
from p365_gt.observations.indexing import run_offsets
from p365_gt.solving.bundle import Adjusted, gauge
from p365_gt.solving.factors import Factors, factors_in_chunks
from p365_gt.solving.priors import Priors
from p365_gt.solving.problem import Estimate, Problem
from p365_gt.solving.shifts import NoiseShares

_MAX_ROTATION_SIGMA = np.radians(5)


@dataclass(frozen=True, eq=False)
class Covariances:
    """A pose's is 6x6: position, then rotation, along the world's axes. NaN for a frame without a pose."""

    frames: Floats
    places: Floats
    calibration: Floats


def covariances(problem: Problem, priors: Priors, adjusted: Adjusted) -> Covariances:
    estimate = adjusted.estimate
    joint, places = map_covariances(problem, estimate, adjusted.information())
    frames = np.full((problem.frame_count, 6, 6), np.nan)
    shares = NoiseShares.measure(problem, estimate, adjusted.linear)
    for factors in factors_in_chunks(problem, priors, estimate, adjusted.linear):
        noise = shares.covariances(problem, estimate, factors.which, factors.by_place[:, :6])
        frames[np.unique(factors.frames)] = _frame_covariances(estimate, factors, noise, joint)
    calibration = joint[:-6, :-6][-priors.calibration_size :, -priors.calibration_size :]
    return Covariances(in_world(estimate.world_from_rig, frames), places, calibration)


def map_covariances(problem: Problem, estimate: Estimate, information: Floats) -> tuple[Floats, Floats]:
    """Of the shared unknowns followed by the datum's twist; and of each place, in the world."""
    shared = shared_covariance(estimate, information)
    size = len(shared)
    fit = datum(problem, estimate, size)
    joint = np.block([[shared, shared @ fit.T], [fit @ shared, fit @ shared @ fit.T]])

    count = len(estimate.places)
    columns = np.hstack([np.arange(6 * count).reshape(-1, 6), np.tile(size + np.arange(6), (count, 1))])
    by_datum = -poses.adjoint(poses.invert(estimate.world_from_place))
    mixing = np.concatenate([np.broadcast_to(np.eye(6), by_datum.shape), by_datum], 2)
    places = mixing @ joint[columns[:, :, None], columns[:, None]] @ mixing.transpose(0, 2, 1)
    return joint, in_world(estimate.world_from_place, places)


def position_sigmas(covariance: Floats) -> Floats:
    """The expected RMS distance from the true position."""
    return np.asarray(np.sqrt(np.einsum("...ii", covariance[..., :3, :3]).clip(0)))


def rotation_sigmas(covariance: Floats) -> Floats:
    return position_sigmas(covariance[..., 3:, 3:])


def is_sure(covariance: Floats, max_sigma: float) -> Bools:
    return np.asarray(
        (position_sigmas(covariance) <= max_sigma) & (rotation_sigmas(covariance) <= _MAX_ROTATION_SIGMA)
    )


def shared_covariance(estimate: Estimate, information: Floats) -> Floats:
    """Free variables have their own uncertainty, and inherit that of the saved boards which they hang on."""
    held = np.zeros(len(information), bool)
    held[: 6 * len(estimate.places)] = np.repeat(gauge(estimate), 6)
    free, covariance = np.ix_(~held, ~held), np.zeros_like(information)
    scales = np.outer(*[np.diag(information[free]) ** -0.5] * 2)
    covariance[free] = np.linalg.inv(information[free] * scales) * scales
    saved = [index for index, place in enumerate(estimate.places) if place.covariance is not None]
    if saved:
        given = np.array([estimate.places[index].covariance for index in saved])
        given = twist_covariance(estimate.world_from_place[saved], given)
        columns = (6 * np.array(saved)[:, None] + np.arange(6)).ravel()
        follows = np.eye(len(held))[:, columns] - covariance @ information[:, columns]
        weighted = np.einsum("zpi,pij->zpj", follows.reshape(len(held), -1, 6), given).reshape(follows.shape)
        covariance += weighted @ follows.T
    return covariance


def datum(problem: Problem, estimate: Estimate, size: int) -> Floats:
    """The matrix (6, size) that takes an error of the map to the twist of the world that fits it best."""
    counts, fit = estimate.place_counts, np.zeros((6, size))
    if estimate.marks or (estimate.held & (counts > 0)).any():
        return fit
    corners = estimate.scale * np.array(
        [problem.boards[place.board].layout.outline for place in estimate.places]
    )
    by_place = np.concatenate([-poses.skew(corners), np.broadcast_to(np.eye(3), (*corners.shape, 3))], 3)
    by_place = by_place.reshape(-1, 12, 6)
    by_world = by_place @ poses.adjoint(poses.invert(estimate.world_from_place))
    weighted = counts[:, None, None] * by_world.transpose(0, 2, 1)
    fit[:, : 6 * len(counts)] = np.hstack(list(weighted @ by_place))
    return np.linalg.solve((weighted @ by_world).sum(0), fit)


def _frame_covariances(estimate: Estimate, factors: Factors, noise: Floats, joint: Floats) -> Floats:
    """A frame's own noise, plus what it takes over from its boards, the calibration and the datum."""
    offsets = run_offsets(factors.frames)
    starts, owners = offsets[:-1], np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))
    transposed = factors.by_frame.transpose(0, 2, 1)
    own = np.linalg.inv(np.add.reduceat(transposed @ factors.by_frame, starts) + np.eye(6) * 1e-2)
    places, slots = np.unique(factors.places, return_inverse=True)
    by_places = np.zeros((len(starts), len(places), 6, 6))
    np.add.at(by_places, (owners, slots), transposed @ factors.by_place)
    by_calibration = np.add.reduceat(transposed @ factors.by_calibration, starts)
    coupling = np.concatenate(
        [by_places.transpose(0, 2, 1, 3).reshape(len(starts), 6, -1), by_calibration], 2
    )
    by_datum = poses.adjoint(poses.invert(estimate.world_from_rig[factors.frames[starts]]))
    mixing = np.concatenate([own @ coupling, by_datum], 2)
    columns = np.append(6 * places[:, None] + np.arange(6), np.arange(-6 - by_calibration.shape[2], 0))
    spread = (mixing.reshape(-1, len(columns)) @ joint[np.ix_(columns, columns)]).reshape(mixing.shape)
    unusual = np.add.reduceat(transposed[:, :, :6] @ (noise - np.eye(6)) @ factors.by_frame[:, :6], starts)
    return np.asarray(own + own @ unusual @ own + spread @ mixing.transpose(0, 2, 1))


def _world_from_twist(world_from_body: Floats) -> Floats:
    matrix = np.zeros((*world_from_body.shape[:-2], 6, 6))
    matrix[..., :3, 3:] = matrix[..., 3:, :3] = world_from_body[..., :3, :3]
    return matrix


def in_world(world_from_body: Floats, of_twist: Floats) -> Floats:
    """The covariance of a twist, as that of position and rotation along the world's axes."""
    matrix = _world_from_twist(world_from_body)
    covariance = matrix @ of_twist @ matrix.swapaxes(-1, -2)
    return np.asarray((covariance + covariance.swapaxes(-1, -2)) / 2)


def twist_covariance(world_from_body: Floats, covariance: Floats) -> Floats:
    """The inverse of `in_world`."""
    matrix = _world_from_twist(world_from_body)
    return np.asarray(matrix.swapaxes(-1, -2) @ covariance @ matrix)
