"""Layouts, walks and simulated detections."""

from dataclasses import replace
from itertools import combinations

import cv2
import numpy as np
import pytest

from p365_capture.simulation import cameras
from p365_capture.simulation.detections import simulate_detections
from p365_capture.simulation.motion import walk
from p365_capture.simulation.render import Renderer
from p365_capture.simulation.scene import Cover, Placement, Scene, box_corners, default_boards, floor_scene
from p365_core.geometry import poses
from p365_core.targets.aruco import MarkerDetector
from support.scenes.walks import still

BOARDS = default_boards()
PINHOLE = cameras.pinhole((960, 720))
ABOVE = still(poses.compose(np.diag([1.0, -1.0, -1.0]), [0, 0, 0.7]))


def flat(x, y, z=0.0):
    return poses.compose(np.diag([1.0, -1.0, -1.0]), [x, y, z])


@pytest.mark.parametrize(("count", "density"), [(1, 0.4), (2, 0.9), (50, 0.4)])
def test_floor_boards_lie_face_up_apart_and_nearly_level(count, density):
    scene = floor_scene(BOARDS, count, 4, density=density)
    sheets = [
        poses.transform(p.world_from_board, box_corners(scene.paper(p.board))) for p in scene.placements
    ]
    assert [placement.board.number for placement in scene.placements] == list(range(count))
    assert all(placement.world_from_board[2, 2] < -0.99 for placement in scene.placements)
    assert 1e-4 < np.abs(np.array(sheets)[..., 2]).max() < 0.01
    for pair in combinations(np.array(sheets, np.float32)[..., :2].copy(), 2):
        assert cv2.intersectConvexConvex(*pair)[0] == 0


@pytest.mark.parametrize(("seed", "tilt"), [(0, 0.0), (1, 0.8), (2, 0.8)])
def test_a_walk_is_as_brisk_as_a_person(seed, tilt):
    world_from_rig = walk(seed, tilt=tilt)(np.arange(0, 30, 0.01))
    twists = poses.log(poses.invert(world_from_rig[:-1]) @ world_from_rig[1:]) / 0.01
    assert 40 < np.degrees(np.linalg.norm(twists[:, :3], axis=1).max()) < 75
    assert 0.8 < np.linalg.norm(twists[:, 3:], axis=1).max() < 1.2
    assert np.abs(world_from_rig[:, 2, 3] - 1).max() < 0.1
    assert np.abs(np.arcsin(-world_from_rig[:, 2, 2]) - tilt).max() < 0.15
    assert (world_from_rig[:, 2, 1] < 0).all()


def test_detections_agree_with_opencv_on_the_rendered_image():
    scene, motion = floor_scene(BOARDS, 4, print_scale=1.1), walk(radius=0.4, height=0.6, tilt=1.0)
    ids, corners = MarkerDetector("DICT_4X4_1000").detect(
        Renderer(scene, PINHOLE).render(motion, 0.5).images[0]
    )
    simulated = simulate_detections(scene, PINHOLE, motion, [0.5])
    common, found, expected = np.intersect1d(ids, simulated.markers, return_indices=True)
    assert len(common) == len(ids) > 40
    errors = corners[found] - simulated.corners[expected]
    assert np.abs(errors.mean((0, 1))).max() < 0.1
    assert np.abs(errors).mean() < 0.8


@pytest.mark.parametrize("rig", [cameras.equirect(), cameras.dual_fisheye(), PINHOLE])
def test_detections_are_all_the_large_markers_in_view(rig):
    scene, motion, times = floor_scene(BOARDS, 30, 1), walk(3, tilt=0.3), np.arange(5) * 2.0
    found = simulate_detections(scene, rig, motion, times, min_marker_px=12)
    every = simulate_detections(scene, rig, motion, times, min_marker_px=0)
    width = rig.cameras[0].lens.size[0]
    sides = (every.corners[:, [1, 3]] - every.corners[:, :1] + width / 2) % width - width / 2
    large = np.abs(np.linalg.det(sides)) / np.linalg.norm(sides, axis=2).max(1) >= 12
    assert 0 < large.sum() < len(large)
    assert np.array_equal(found.corners, every.corners[large])
    assert set(found.cameras) == set(range(len(rig.cameras)))
    for row in range(0, len(found.stamps), 37):
        camera, placement = rig.cameras[found.cameras[row]], scene.placements[found.markers[row] // 20]
        world_from_camera = motion(found.stamps[[row]] / 1e9)[0] @ camera.rig_from_camera
        points = np.pad(placement.board.layout.marker_corners[found.markers[row] % 20], ((0, 0), (0, 1)))
        in_camera = poses.transform(poses.invert(world_from_camera) @ placement.world_from_board, points)
        assert found.corners[row] == pytest.approx(camera.lens.project(in_camera), abs=1e-3)


def test_corner_noise_has_the_stated_size_over_a_long_take():
    scene, times = Scene([Placement(BOARDS[0], flat(0, 0))]), np.arange(2500) / 60
    found = simulate_detections(scene, PINHOLE, ABOVE, times, noise_px=0.3, seed=1)
    assert np.array_equal(found.stamps, np.rint(times * 1e9).repeat(20))
    assert found.corners.dtype == np.float32
    assert found.corners.reshape(2500, -1).std(0, dtype=float) == pytest.approx(0.3, rel=0.08)


def test_hidden_absent_and_upturned_markers_are_not_detected():
    def seen(scene, time=0.0):
        return simulate_detections(scene, PINHOLE, ABOVE, [time]).markers.tolist()

    board = Placement(BOARDS[0], flat(0, 0), stop=5)
    covered = Scene([board], [Cover(flat(-0.1, 0.1), (0.5, 0.12), start=1)])
    assert (seen(covered), seen(covered, 1), seen(covered, 5)) == (list(range(20)), list(range(4, 20)), [])
    assert seen(Scene([board], [Cover(flat(-1, 1, -0.01), (2, 2))])) == list(range(20))
    assert seen(Scene([Placement(BOARDS[1], flat(0, 0, 0.001)), board])) == list(range(20, 40))
    assert seen(Scene([replace(board, world_from_board=np.eye(4))])) == seen(Scene([])) == []
