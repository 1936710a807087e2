from dataclasses import replace

import numpy as np
import pytest

from p365_capture.simulation import cameras
from p365_capture.simulation.dataset import SimulationOptions, build_setup, simulate
from p365_capture.simulation.detections import simulate_detections
from p365_capture.simulation.motion import RIG_FROM_IMU, exact_imu, walk
from p365_capture.simulation.render import Renderer, Sensor
from p365_capture.simulation.scene import Cover, Scene, default_boards, floor_scene
from p365_core.formats.calibration import load_rig
from p365_core.geometry import poses
from p365_core.sensors.rig import Rig

BOARDS = default_boards()
SCENE = floor_scene(BOARDS, 4)
WALK = walk(radius=0.5, height=0.6, tilt=0.9)


def hurried(seconds):
    return WALK(4 * seconds)


def rolling(rig, readout):
    return Rig(tuple(replace(camera, readout=readout) for camera in rig.cameras))


@pytest.mark.parametrize(("readout", "exposure"), [(0.03, 0.0), (-0.03, 0.0), (0.03, 0.004)])
def test_each_row_is_the_row_of_a_global_shutter_at_its_own_time(readout, exposure):
    rig, sensor = cameras.pinhole((400, 300)), Sensor(exposure=exposure, blur=0, noise=0, gamma=1)
    image = Renderer(SCENE, rolling(rig, readout), sensor).render(hurried, 0.2).images[0].astype(float)
    renderer = Renderer(SCENE, rig, sensor)
    rows = np.arange(0, 300, 13)
    wanted = [renderer.render(hurried, 0.2 + readout * (v - 149.5) / 300).images[0][v] for v in rows]
    assert np.abs(image[rows] - wanted).mean() < (0.3 if exposure else 0.1)
    assert np.abs(image - renderer.render(hurried, 0.2).images[0]).mean() > 3


@pytest.mark.parametrize("readout", [0.03, -0.03])
def test_a_rendered_square_lies_where_the_shutter_meets_it(readout):
    rig, sensor = rolling(cameras.pinhole((400, 300)), readout), Sensor(exposure=0, blur=0, noise=0, gamma=1)
    lens = rig.cameras[0].lens
    askew = poses.rotation_from_vector([0, 0, 0.5])  # edges along pixel rows would bias the centroid
    world_from_cover = hurried(np.array([0.2]))[0] @ poses.compose(askew, [0.1, -0.2, 0.4])
    scene = Scene((), [Cover(world_from_cover @ poses.compose(np.eye(3), [-1, -1, 0]), (2, 2), 0.0),
                       Cover(world_from_cover, (0.04, 0.04), 1.0)])  # fmt: skip
    image = Renderer(scene, rig, sensor).render(hurried, 0.2).images[0].astype(float)
    centre = np.array([image.sum(0) @ np.arange(400), image.sum(1) @ np.arange(300)]) / image.sum()
    corners, shares = (
        np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]]) * 0.04,
        np.arange(50)[:, None] / 50,
    )
    outline = np.vstack([a + shares * (b - a) for a, b in zip(corners, np.roll(corners, -1, 0), strict=True)])
    points, pixels = poses.transform(world_from_cover, outline), np.zeros((200, 2))
    for _ in range(20):
        pixels = seen_from(lens, hurried(0.2 + readout * (pixels[:, 1] - 149.5) / 300), points)
    after = np.roll(pixels, -1, 0)
    areas = pixels[:, 0] * after[:, 1] - pixels[:, 1] * after[:, 0]
    assert np.abs(centre - areas @ (pixels + after) / 3 / areas.sum()).max() < 0.002


def seen_from(lens, world_from_camera, points):
    return lens.project(poses.transform(poses.invert(world_from_camera), points[:, None])[:, 0])


@pytest.mark.parametrize("make", [cameras.pinhole, cameras.dual_fisheye, cameras.equirect])
def test_each_corner_is_seen_at_the_time_of_its_own_row(make):
    rig = rolling(make(), 0.03)
    found = simulate_detections(SCENE, rig, hurried, np.arange(10) / 10)
    corners = np.vstack(
        [
            poses.transform(
                p.world_from_board, np.pad(p.board.layout.marker_corners.reshape(-1, 2), ((0, 0), (0, 1)))
            )
            for p in SCENE.placements
        ]
    ).reshape(-1, 4, 3)
    assert len(found.stamps) > 200
    for index, camera in enumerate(rig.cameras):
        own, height = found.cameras == index, camera.lens.size[1]
        pixels = found.corners[own].reshape(-1, 2)
        times = np.repeat(found.stamps[own], 4) / 1e9 + 0.03 * (pixels[:, 1] - (height - 1) / 2) / height
        points = corners[found.markers[own]].reshape(-1, 3)
        wanted = seen_from(camera.lens, hurried(times) @ camera.rig_from_camera, points)
        assert np.abs(wanted - pixels).max(initial=0) < 0.001


def test_the_readout_and_the_imu_go_with_the_truth(tmp_path):
    simulate(tmp_path, SimulationOptions("pinhole", duration=0.5, detections=True, readout=0.012, imu=True))
    given, true = load_rig(tmp_path / "camera.yaml"), load_rig(tmp_path / "truth_camera.yaml")
    assert given.cameras[0].readout is None and given.imu is None
    assert true.cameras[0].readout == 0.012 and np.allclose(true.imu.rig_from_imu, RIG_FROM_IMU)


def test_the_imu_file_has_eurocs_columns(tmp_path):
    settings = SimulationOptions("pinhole", duration=0.5, detections=True, imu=True)
    simulate(tmp_path, settings)
    rows = np.loadtxt(tmp_path / "imu.csv", delimiter=",")
    gyro, force = exact_imu(build_setup(settings).motion, RIG_FROM_IMU, rows[:, 0] / 1e9)
    assert np.all(np.diff(rows[:, 0]) == 5e6) and rows[0, 0] <= 0 and rows[-1, 0] >= settings.stamps[-1]
    assert np.abs(rows[:, 1:4] - gyro).max() < 0.02 and np.abs(rows[:, 4:] - force).max() < 0.2
