"""Simulated depth and IMU, against closed forms."""

import numpy as np
import pytest

from p365_capture.simulation import zed_rig
from p365_capture.simulation.motion import ImuErrors, SimulatedImu, exact_imu
from p365_capture.simulation.render import DepthRenderer
from p365_capture.simulation.scene import Cover, Scene
from p365_capture.simulation.zed_rig import RigSettings, SimulatedRig
from p365_core.geometry import poses
from p365_core.sensors.imu import GRAVITY
from support.scenes.walks import still

LENS = zed_rig.rectified_lens((160, 100))
FOCAL, _, CX, CY = LENS.parameters[:4]
FACING_X = poses.compose([[0, 0, 1], [-1, 0, 0], [0, -1, 0]], [1.0, 0.0, 1.0])


def test_depth_of_the_wall_floor_and_ceiling():
    depth = DepthRenderer(Scene(()), LENS).render(FACING_X)
    down = (np.arange(100) - CY) / FOCAL
    expected = np.minimum(2.5, np.where(down > 0, 1.0, -2.0) / down)
    assert depth.dtype == np.float32
    assert np.allclose(depth[:, 20:140], expected[:, None], rtol=1e-5)


def test_the_nearest_sheet_hides_the_rest_while_it_is_there():
    near = Cover(FACING_X @ poses.compose(np.eye(3), [0, 0, 0.5]), (0.2, 0.1), stop=1.0)
    far = Cover(FACING_X @ poses.compose(np.eye(3), [-2, -2, 0.8]), (4, 4))
    renderer = DepthRenderer(Scene((), [near, far]), LENS)
    x, y = np.meshgrid((np.arange(160) - CX) / FOCAL * 0.5, (np.arange(100) - CY) / FOCAL * 0.5)
    on_near = (x >= 0) & (x <= 0.2) & (y >= 0) & (y <= 0.1)
    assert np.allclose(renderer.render(FACING_X, 0.0), np.where(on_near, 0.5, 0.8), rtol=1e-5)
    assert np.allclose(renderer.render(FACING_X, 1.0), 0.8, rtol=1e-5)


def test_invalid_depth_is_marked_as_a_zed_does():
    depth = np.full((100, 160), 2.0, np.float32)
    depth[0, 80], depth[1, 80] = 0.2, 16.0
    marked = zed_rig.as_measured(depth, LENS)
    assert (marked[0, 80], marked[1, 80], marked[2, 80]) == (-np.inf, np.inf, 2.0)
    assert np.flatnonzero(np.isnan(marked[5])).tolist() == list(range(round(FOCAL * 0.12 / 2.0)))


def test_depth_and_baseline_carry_the_right_image_onto_the_left():
    sim = SimulatedRig(RigSettings(size=(64, 32), zed_size=(320, 200), count=3))
    stamp = int(sim.stamps[7])
    left, right, depth = sim.zed_image(stamp), sim.zed_image(stamp, right=True), sim.zed_depth(stamp)
    rows, cols = np.nonzero(np.isfinite(depth))

    def misfit(bias):
        across = np.clip(cols - sim.zed_lens.parameters[0] * 0.12 / depth[rows, cols] + bias, 0, 318)
        whole, part = across.astype(int), across % 1
        return np.std(right[rows, whole] * (1 - part) + right[rows, whole + 1] * part - left[rows, cols])

    assert misfit(0) < min(misfit(-0.1), misfit(0.1), 4)


def test_at_rest_the_force_points_up():
    gyro, force = exact_imu(still(FACING_X), np.eye(4), np.array([0.0, 5.0]))
    assert np.allclose(gyro, 0) and np.allclose(force, [0, -GRAVITY, 0])


def test_on_a_turntable_the_lever_arm_counts():
    def turntable(seconds):
        return poses.compose(poses.rotation_from_vector(np.outer(seconds, [0, 0, 2.0])))

    rig_from_imu = poses.compose(poses.rotation_from_vector([np.pi / 2, 0, 0]), [0.5, 0, 0])
    gyro, force = exact_imu(turntable, rig_from_imu, np.array([0.3, 3000.0]))
    assert np.allclose(gyro, [0, 2, 0], atol=1e-6)
    assert np.allclose(force, [-(2.0**2) * 0.5, GRAVITY, 0], atol=1e-4)


def test_noise_has_its_density_round_a_constant_bias():
    imu = SimulatedImu(
        np.eye(4), 400, ImuErrors(gyro_density=1e-3, accel_density=1e-2, accel_bias=0.5), seed=1
    )
    gyro, force = imu.measure(still(np.eye(4)), np.arange(4000) / 400)
    assert gyro.std(0) == pytest.approx(0.02, rel=0.05) and force.std(0) == pytest.approx(0.2, rel=0.05)
    assert force.mean(0) - [0, 0, GRAVITY] == pytest.approx(imu.biases[1], abs=0.02)


def test_the_zed_frames_agree_with_its_mount():
    placed = {"zed_camera_link": np.eye(4)}
    for parent, child, pose in zed_rig.frame_links():
        placed[child] = placed[parent] @ pose
    rig_from_link = zed_rig.RIG_FROM_LEFT @ poses.invert(placed["zed_left_camera_frame_optical"])
    assert np.allclose(rig_from_link @ placed["zed_right_camera_frame_optical"], zed_rig.RIG_FROM_RIGHT)
    assert np.allclose(rig_from_link @ placed["zed_imu_link"], zed_rig.RIG_FROM_IMU)
