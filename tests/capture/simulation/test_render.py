"""Rendered images against truth worked out another way: by projecting, or by counting samples."""

from dataclasses import replace

import cv2
import numpy as np
import pytest

from p365_capture.simulation import cameras
from p365_capture.simulation.motion import walk
from p365_capture.simulation.render import Renderer, Sensor
from p365_capture.simulation.scene import Cover, Placement, Scene, default_boards
from p365_capture.simulation.sheets import INK, PAPER
from p365_core.geometry import poses
from p365_core.sensors.lens import Lens
from p365_core.sensors.rig import Camera, Rig
from p365_core.targets.board import Board, Layout, pattern_of
from support.scenes.walks import still

GRID = default_boards()[3]
PINHOLE = Lens("pinhole", (260, 255, 160.3, 118.7, -0.1, 0.02, 1e-3), (320, 240))
LENSES = [
    PINHOLE,
    Lens("kannala_brandt", (150, 150, 159.5, 119.5, -0.02), (320, 240)),
    Lens("double_sphere", (120, 120, 161, 119, -0.2, 0.6), (320, 240)),
    Lens("equirect", (), (960, 480)),
]
WORLD_FROM_CAMERA = poses.compose(poses.rotation_from_vector([-2.0, 0.1, 0.2]), [0.1, -0.2, 1.0])
CLEAN = Sensor(exposure=0, blur=0, noise=0, gamma=1)
TRIPOD = still(WORLD_FROM_CAMERA)


def ahead(turn=(0.5, -0.3, 0.4), position=(-0.05, -0.15, 0.5)):
    return WORLD_FROM_CAMERA @ poses.compose(poses.rotation_from_vector(turn), position)


def render(scene, lens=PINHOLE, sensor=CLEAN, motion=TRIPOD, time=0.0):
    return Renderer(scene, Rig.single(lens), sensor).render(motion, time).images[0].astype(float)


def swing(seconds):
    twists = np.multiply.outer(seconds - 1, [0.6, -1.5, 2.0, -0.5, 0.4, 0.3])
    return WORLD_FROM_CAMERA @ poses.exp(twists)


def projected_ink(board, lens, camera_from_board):
    """The area and centroid of the ink in the image, summed over small pieces of the black cells."""
    pattern = pattern_of(board)
    xs, ys = (
        np.interp(np.arange(0, len(at) - 0.9, 0.25), range(len(at)), at) for at in (pattern.xs, pattern.ys)
    )
    points = np.stack(np.broadcast_arrays(xs, ys[:, None], 0.0), -1)
    pixels = lens.project(poses.transform(camera_from_board, points))
    a, b, c, d = pixels[:-1, :-1], pixels[:-1, 1:], pixels[1:, 1:], pixels[1:, :-1]
    areas = np.linalg.det(np.stack([c - a, d - b], -1)) / 2 * ~pattern.white.repeat(4, 0).repeat(4, 1)
    return areas.sum(), np.einsum("ij,ijk->k", areas, a + b + c + d) / 4 / areas.sum()


def rendered_ink(image, lens, camera_from_board):
    outline = lens.project(poses.transform(camera_from_board, GRID.layout.outline))
    (left, top), (right, bottom) = (outline.min(0) - 14).astype(int), (outline.max(0) + 14).astype(int)
    v, u = np.mgrid[top:bottom, left:right]
    ink = (PAPER - image[v, u] / 255) / (PAPER - INK)
    return ink.sum(), np.array([(ink * u).sum(), (ink * v).sum()]) / ink.sum()


@pytest.mark.parametrize("lens", LENSES, ids=lambda lens: lens.model)
def test_ink_lies_where_the_lens_projects_it(lens):
    scene = Scene([Placement(GRID, ahead())], paper_margin=1.0)
    image = render(scene, lens, replace(CLEAN, blur=0.7))
    camera_from_board = poses.invert(WORLD_FROM_CAMERA) @ ahead()
    area, centroid = rendered_ink(image, lens, camera_from_board)
    true_area, true_centroid = projected_ink(GRID, lens, camera_from_board)
    assert area == pytest.approx(true_area, rel=1e-3)
    assert np.linalg.norm(centroid - true_centroid) < 0.003


def test_motion_blur_is_centred_on_the_stamp():
    scene, exposure = Scene([Placement(GRID, ahead())], paper_margin=1.0), 1 / 120
    sharp = render(scene, motion=swing, time=1)
    blurred = render(scene, sensor=replace(CLEAN, exposure=exposure), motion=swing, time=1)
    instants = poses.invert(swing(1 + exposure * (np.arange(-10, 10) + 0.5) / 20)) @ ahead()
    areas, centroids = zip(*(projected_ink(GRID, PINHOLE, pose) for pose in instants), strict=True)
    assert np.linalg.norm(centroids[0] - centroids[-1]) > 2
    assert np.abs(blurred - sharp).max() > 60
    centroid = rendered_ink(blurred, PINHOLE, instants[10])[1]
    assert np.linalg.norm(centroid - np.average(centroids, 0, areas)) < 0.003


@pytest.mark.parametrize(
    ("layout", "lens", "world_from_board"),
    [
        (GRID.layout, PINHOLE, ahead()),
        (GRID.layout, PINHOLE, ahead((1.2, 0.2, 0.7), (0, 0, 1.5))),
        (GRID.layout, LENSES[3], ahead((0.3, 3.0, 0.2), (0.1, -0.1, -0.7))),
        (GRID.layout, LENSES[3], ahead((-1.5, 0.1, 0), (-0.1, 0.9, 0.12))),
        (Layout("charuco", "DICT_4X4_50", 0.03, 4, 4, 0, 0.04, legacy=True, inverted=True), PINHOLE, ahead()),
        (Layout("aprilgrid", "DICT_APRILTAG_36h11", 0.05, 3, 2, 0.015, border_bits=2), LENSES[1], ahead()),
    ],
    ids=["near", "grazing", "seam", "pole", "charuco", "aprilgrid"],
)
def test_each_pixel_is_the_mean_of_the_pattern_over_it(layout, lens, world_from_board):
    board, scale = Board(0, layout, 0), 1.03
    image = render(Scene([Placement(board, world_from_board)], print_scale=scale, paper_margin=0.3), lens)
    board_from_camera = poses.invert(world_from_board) @ WORLD_FROM_CAMERA
    points = np.random.default_rng(0).random((150, 3)) * [*layout.size, 0]
    pixels = np.rint(lens.project(poses.transform(poses.invert(board_from_camera), points))).astype(int)
    lattice = (np.arange(987)[:, None] * [1, 610] + 0.5) / 987 % 1 - 0.5
    rays = lens.unproject(pixels[:, None] + lattice) @ board_from_camera[:3, :3].T
    hits = board_from_camera[:3, 3] - rays * board_from_camera[2, 3] / rays[..., 2:]
    # A pixel gathers light by solid angle, which varies across it only next to a pole.
    weights = np.sin((pixels[:, 1:] + lattice[:, 1] + 0.5) * np.pi / 480) if lens is LENSES[3] else None
    white = np.average(pattern_of(board).is_white(hits / scale), 1, weights)
    errors = (image[pixels[:, 1], pixels[:, 0]] / 255 - INK) / (PAPER - INK) - white
    assert ((white > 0.1) & (white < 0.9)).sum() > 10
    assert np.abs(errors).mean() < 0.003


def test_blur_mixes_light_and_not_grey_levels():
    scene, sensor = Scene([Placement(GRID, ahead())]), replace(CLEAN, exposure=1 / 120, blur=1.2)
    linear = render(scene, sensor=sensor, motion=swing, time=1)
    curved = render(scene, sensor=replace(sensor, gamma=2.2), motion=swing, time=1)
    assert np.abs(255 * (curved / 255) ** 2.2 - linear).max() < 1.6


def test_blur_is_a_gaussian_that_crosses_the_seam():
    sharp, soft = (render(Scene([]), LENSES[3], replace(CLEAN, blur=blur)) for blur in (0, 1.5))
    wrapped = cv2.GaussianBlur(np.pad(sharp, ((0, 0), (8, 8)), "wrap"), None, 1.5)[:, 8:-8]
    assert np.abs(wrapped - soft)[8:-8].max() < 1.1


def test_noise_has_the_stated_size_and_differs_from_frame_to_frame():
    def grey_card(shade, time, gamma=2.2):
        card = Cover(ahead((0, 0, 0), (-2, -2, 1)), (4, 4), shade)
        return render(Scene([], [card]), sensor=Sensor(noise=4, gamma=gamma), time=time)

    first, second = grey_card(0.5**2.2, 0), grey_card(0.5**2.2, 0.1)
    assert (first.mean(), first.std()) == pytest.approx((127.5, 4), abs=0.15)
    assert np.array_equal(first, grey_card(0.5**2.2, 0))
    for other in (second, np.roll(first, 1, 1), np.roll(first, 128, 0)):
        assert abs(np.corrcoef(first.ravel(), other.ravel())[0, 1]) < 0.02
    assert grey_card(0.125, 0, gamma=1).var() == pytest.approx(16 * (0.1 + 0.9 / 4), rel=0.05)


@pytest.mark.parametrize(("depth", "hidden"), [(-0.1, True), (0.0, True), (0.01, False)])
def test_a_cover_hides_what_is_behind_it_while_it_lasts(depth, hidden):
    cover = Cover(ahead() @ poses.compose(np.eye(3), [-0.2, -0.2, depth]), (0.6, 0.6), 0.4, start=1, stop=2)
    scene = Scene([Placement(GRID, ahead())], [cover])
    before, during, after = (render(scene, time=time)[90:120, 140:170] for time in (0.5, 1, 2))
    assert before.std() > 50
    assert np.array_equal(before, after)
    assert np.array_equal(during, np.full_like(before, 102) if hidden else before)


def test_a_board_is_blank_from_behind_and_gone_after_its_stop():
    scene = Scene([Placement(GRID, ahead((0, 3.1, 0), (0.1, -0.1, 0.5)), stop=1)])
    assert (render(scene)[100:140, 140:180] == 204).all()
    assert np.array_equal(render(scene, time=1), render(Scene([])))


def test_each_camera_of_a_rig_sees_from_its_own_place():
    rig_from_second = poses.exp([0, 0.1, 0.2, 0.1, 0, 0])
    rig = Rig((Camera("a", PINHOLE), Camera("b", LENSES[1], rig_from_second)))
    scene = Scene([Placement(GRID, ahead())])
    frame = Renderer(scene, rig, CLEAN).render(TRIPOD, 1 / 60)
    assert frame.stamp == 16_666_667
    alone = render(scene, LENSES[1], motion=still(WORLD_FROM_CAMERA @ rig_from_second))
    assert np.abs(frame.images[1] - alone).max() <= 1


def test_pixels_without_a_ray_are_black_and_the_rest_are_lit():
    lens = Lens("kannala_brandt", (60, 60, 79.5, 79.5, -0.1), (160, 160))
    image = render(Scene([Placement(GRID, ahead())]), lens, replace(CLEAN, exposure=0.01), swing, 1)
    radii = np.hypot(*(np.mgrid[:160, :160] - 79.5))
    assert image[radii > 74].max() == 0 < image[radii < 71].min()


def test_the_room_can_be_tracked_and_obeys_the_camera_motion():
    rig, motion = cameras.pinhole((480, 360)), walk(1, tilt=0.2)
    renderer, lens = Renderer(Scene([]), rig), rig.cameras[0].lens
    first, second = (renderer.render(motion, time).images[0] for time in (0, 0.1))
    points = cv2.goodFeaturesToTrack(first, 300, 0.05, 8)
    moved = cv2.calcOpticalFlowPyrLK(first, second, points, None, winSize=(11, 11))[0]
    second_from_first = poses.invert(motion([0.1])[0]) @ motion([0.0])[0]
    normals = np.cross(second_from_first[:3, 3], lens.unproject(points[:, 0]) @ second_from_first[:3, :3].T)
    off_plane = (normals * lens.unproject(moved[:, 0])).sum(1) / np.linalg.norm(normals, axis=1)
    assert len(points) == 300
    assert np.nanmedian(np.abs(off_plane)) * lens.focal < 0.15
