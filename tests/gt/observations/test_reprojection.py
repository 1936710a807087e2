"""A sighting's square-root factor holds the normal equations of its points."""

import numpy as np

from p365_core.geometry import poses
from p365_gt.observations.reprojection import (
    READOUT,
    ROLLING_COLUMNS,
    PackedSightings,
    compensate,
    linearise_sightings,
    pack_shutter_motion,
)
from support.scenes.sites import PINHOLE

LENS, ONE = PINHOLE.cameras[0].lens, np.zeros(1, int)
POSE = poses.exp([0.3, -0.2, 0.5, 0.1, 0.1, 0.8])
RATES = np.random.default_rng(0).normal(size=(2, 6)) * [[1], [5]]
ON_BOARD = np.pad(np.random.default_rng(1).uniform(-0.2, 0.2, (30, 2)), ((0, 0), (0, 1)))


def pixels(twist):
    return LENS.project(poses.transform(POSE @ poses.exp(twist), ON_BOARD))


def sighting():
    points = np.hstack([ON_BOARD[:, :2], pixels(np.zeros(6))]).astype(np.float32)
    return PackedSightings(
        LENS.packed[None], points, np.empty((0, 2), np.float32), np.array([[0, 30]]), ONE, 1e6
    )


def test_a_sightings_information_is_that_of_its_points():
    jacobian = np.array([(pixels(step) - pixels(-step)).ravel() / 2e-6 for step in 1e-6 * np.eye(6)]).T
    factor = linearise_sightings(sighting(), ONE, POSE[None])[0][0, :, :6]
    np.testing.assert_allclose(factor.T @ factor, jacobian.T @ jacobian, rtol=1e-5, atol=1e-2)


def test_the_rolling_shutters_columns_agree_with_its_compensation():
    packed = sighting()

    def motion(step):
        rates = RATES + np.outer([1, 0], step[6:READOUT])
        return pack_shutter_motion(rates[None], np.array([[0, 1 / 720, -0.5]]), 0.02 + step[READOUT:])

    def residuals(step):
        compensated = packed.points.copy()
        compensate(
            packed, ONE, (POSE @ poses.exp(step[:6]))[None], motion(step), np.empty((1, 0)), compensated
        )
        return (pixels(step[:6]) - compensated[:, 2:]).ravel()

    steps, zero = np.diag([1e-3] * 6 + [0.1] * 6 + [1e-3]), np.zeros(ROLLING_COLUMNS)
    rows = np.column_stack(
        [*((residuals(s) - residuals(-s)) / (2 * s.sum()) for s in steps), residuals(zero)]
    )
    factor = linearise_sightings(packed, ONE, POSE[None], motion=motion(zero))[0][0]
    errors, sizes = (factor.T @ factor - rows.T @ rows)[:ROLLING_COLUMNS], np.linalg.norm(rows, axis=0)
    assert np.abs(errors / np.outer(sizes[:ROLLING_COLUMNS], sizes)).max() < 0.01
