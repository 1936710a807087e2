import numpy as np
import pytest

from p365_calib.clocks.image_motion import EpipolarGeometry, relative_rotation
from p365_core.geometry import poses
from support.differences import central_differences

ROTATION = poses.rotation_from_vector([0.02, -0.03, 0.01])


def rays(travel, noise):
    """Unit rays to the same points, before and after the camera has moved by `travel` and `ROTATION`."""
    random = np.random.default_rng(0)
    points = random.uniform([-3, -2, 2], [3, 2, 6], (200, 3))
    views = np.array([points, (points - travel) @ ROTATION])
    return views / np.linalg.norm(views, axis=2, keepdims=True) + random.normal(0, noise, views.shape)


@pytest.mark.parametrize("travel", [(0, 0, 0), (0.05, 0, 0.02)])
def test_the_rotation_is_found_whether_or_not_the_camera_moves(travel):
    before, after = rays(travel, 1e-4)
    after[::20] = after[::20] @ poses.rotation_from_vector([0.02, 0, 0])
    assert poses.angle(relative_rotation(before, after, 2e-4)[0].T @ ROTATION) < 2e-4


def test_the_jacobian_matches_finite_differences():
    geometry = EpipolarGeometry(ROTATION, np.array([0.8, 0.0, 0.6]))
    before, after = rays(0.1 * geometry.travel, 0)
    expected = central_differences(lambda step: geometry.updated(step).linearise(before, after)[0], 5)
    assert np.allclose(geometry.linearise(before, after)[1], expected, atol=1e-7)
