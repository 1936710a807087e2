"""Single tags and AprilGrids with the flaws of real photos, on small rendered images with exact truth."""

import cv2
import numpy as np
import pytest

from p365_capture.recordings.stream import Frame
from p365_capture.simulation.render import Renderer, Sensor
from p365_capture.simulation.scene import Placement, Scene
from p365_core import Lens, Rig
from p365_core.geometry import poses
from p365_core.geometry.stamps import SECOND
from p365_core.targets.board import BoardRun, BoardSet, Layout
from p365_gt import ground_truth
from p365_gt.frontend.alignment import align
from p365_gt.frontend.template import template_of
from p365_gt.frontend.tracker import Tracker
from p365_gt.mapping.model.observations import observation_sigmas
from p365_gt.mapping.settings import SETTINGS
from support.scenes.sites import check, read_poses, rms
from support.scenes.walks import still

TAG = BoardSet([BoardRun(Layout("marker", "DICT_APRILTAG_36h11", 0.055), 10)])
APRILGRID = BoardSet(
    [BoardRun(Layout("aprilgrid", "DICT_APRILTAG_36h11", 0.088, 6, 6, 0.0264, border_bits=2))]
)
NARROW, WIDE = (
    Lens("pinhole", (1350, 1350, 100, 100), (200, 200)),
    Lens("pinhole", (460, 460, 200, 200), (400, 400)),
)
WORLD_FROM_BOARD = poses.compose(np.diag([1.0, -1, -1]))


def facing(boards, rotation, centre):
    """The `camera_from_board` that puts the board's centre at `centre`."""
    return poses.compose(rotation, centre - rotation @ boards[0].layout.outline.mean(0))


def tilted_tags(tilt, count=8):
    turns = [poses.rotation_from_vector([0, 0, 0.8 * index]) for index in range(2 * count)]
    lean = poses.rotation_from_vector([tilt, 0, 0])
    return [facing(TAG, turns[i] @ lean @ turns[2 * i], [0, 0, 0.8]) for i in range(count)]


def photo(boards, lens, camera_from_board, margin=None, blur=0.8):
    scene = Scene([Placement(boards[0], WORLD_FROM_BOARD)], paper_margin=margin)
    motion = still(WORLD_FROM_BOARD @ poses.invert(camera_from_board))
    return Renderer(scene, Rig.single(lens), Sensor(blur=blur, noise=2)).render(motion, 0).images[0]


def sighting(boards, lens, image):
    found = Tracker(Rig.single(lens), boards).track(Frame(0, {0: image})).fitted([lens], guess=True)
    assert found.aligned.tolist() == [True]
    return found


def degrees(found, truth):
    return np.degrees(poses.angle(poses.invert(truth) @ found.camera_from_board[0, 0]))


@pytest.mark.parametrize(
    ("margin", "falloff"), [(0.0022, 0), (None, 0.5)], ids=["thin margin", "uneven light"]
)
def test_one_tag_has_one_pose(margin, falloff):
    errors = []
    for truth in tilted_tags(0.35):
        image = photo(TAG, NARROW, truth, margin) * np.linspace(1, 1 - falloff, 200)
        found = sighting(TAG, NARROW, image.round().astype(np.uint8))
        assert np.diff(found.costs[0]) > SETTINGS.ambiguity_chi2 * observation_sigmas(found) ** 2
        errors.append(degrees(found, truth))
    assert rms(errors) < 0.2


@pytest.mark.parametrize("blur", [0.6, 1.1])
def test_the_window_narrows_to_the_blur_even_from_an_exact_start(blur):
    (truth,) = tilted_tags(0.35, 1)
    window = align(photo(TAG, NARROW, truth, blur=blur), NARROW.packed, template_of(TAG[0]), truth).window
    assert 2 < window / np.hypot(blur, 0.5) < 3  # pixels and their interpolation blur by half a pixel


def test_alignment_converges_on_a_tag_that_faces_the_camera():
    for truth in tilted_tags(0.0):
        aligned = align(photo(TAG, NARROW, truth, margin=0.0022), NARROW.packed, template_of(TAG[0]), truth)
        assert np.degrees(poses.angle(poses.invert(truth) @ aligned.camera_from_board)) < 1


def test_a_tag_may_touch_the_border():
    truth = facing(TAG, poses.rotation_from_vector([0.3, 0, 0]), [-0.031, 0, 0.8])
    assert 0 < NARROW.project(poses.transform(truth, TAG[0].layout.outline))[:, 0].min() < 2
    assert degrees(sighting(TAG, NARROW, photo(TAG, NARROW, truth)), truth) < 0.3


def test_an_aprilgrid_is_found_though_its_tags_touch_the_corner_squares():
    truth = facing(APRILGRID, poses.rotation_from_vector([0.5, 0.1, 0.2]), [0, 0, 1.1])
    image = photo(APRILGRID, WIDE, truth, blur=0.5)
    image = (
        (255 * (image / 255) ** 2.2).round().astype(np.uint8)
    )  # a linear camera: no white bleed parts them
    tracker, dark = Tracker(Rig.single(WIDE), APRILGRID), np.zeros_like(image)
    found = [
        tracker.track(Frame(index * 10**7, {0: each}))
        for index, each in enumerate([dark, dark, *[image] * 3])
    ]
    assert found[-1].markers.tolist() == [36]
    assert degrees(found[-1], truth) < 0.03


def test_cut_tags_are_measured_but_not_counted():
    truth = facing(APRILGRID, np.eye(3), [-0.650, 0, 1.1])  # the border halves the fifth column
    found = sighting(APRILGRID, WIDE, photo(APRILGRID, WIDE, truth))
    assert found.markers.tolist() == [6]
    assert found.points[found.rows(np.array([0])), 0].min() < 0.545  # where that column ends


def test_real_tag_turns_as_the_robot_arm_does(data):
    site = data / "robot-tag"
    result = ground_truth(site / "images", camera=site / "camera_params.json", boards=site / "boards.yaml")
    posed = np.rint(result.trajectory.stamps / SECOND).astype(int)
    _, base_from_flange = read_poses(site / "robot.txt")
    assert len(posed) >= 28
    # The angle between two poses does not depend on how the tag and the camera are mounted.
    ours, arm = poses.invert(result.trajectory.world_from_body), base_from_flange[posed]
    misses = poses.angle(poses.invert(ours[:, None]) @ ours) - poses.angle(poses.invert(arm[:, None]) @ arm)
    check("RMS miss, deg", np.degrees(rms(misses)), 2.0)  # mostly the given lens; one flip gives over 4


def test_real_aprilgrid_with_cells_of_two_blurred_pixels_is_found(data):
    path = sorted((data / "mocap-aprilgrid/a/images").iterdir())[20]
    lens = Lens("pinhole", (607, 610, 324, 246, 0.1, -0.2), (640, 480))
    assert sighting(APRILGRID, lens, cv2.imread(str(path), cv2.IMREAD_GRAYSCALE)).markers >= 34
