"""Simulated footage for the calibration tests."""

import cv2
import numpy as np

from p365_capture.simulation.detections import simulate_detections
from p365_capture.simulation.scene import Placement, Scene
from p365_core.formats.boards import write_boards
from p365_core.formats.detections import write_detections
from p365_core.geometry import poses
from p365_core.sensors.rig import Rig
from p365_core.targets.board import BoardRun, BoardSet, Layout

GRID = BoardSet([BoardRun(Layout("grid", "DICT_4X4_1000", 0.045, cols=4, rows=5, gap=0.007))])
# Face up, with its middle at the origin.
ONE_BOARD = Scene([Placement(GRID[0], poses.compose(np.diag([1.0, -1, -1]), [-0.1, 0.126, 0]))])


def waved(lens, count, tilt=0.6, distance=0.45, widest=np.pi, seed=0):
    """`world_from_camera` (count, 4, 4) that put the origin all over the image, seen from above."""
    random = np.random.default_rng(seed)
    rays = lens.unproject(random.uniform(0.1, 0.9, (20 * count, 2)) * lens.size)
    rays = rays[rays[:, 2] > np.cos(widest)][:count]
    across = np.cross([0, 0, 1], rays)
    facing = poses.rotation_from_vector(across / np.sinc(np.arccos(rays[:, 2:]) / np.pi) * (tilt > 0))
    leaning = poses.rotation_from_vector(random.uniform(-tilt, tilt, (count, 3)) * [1, 1, 0])
    spin = poses.rotation_from_vector(random.uniform(-3, 3, (count, 1)) * [0, 0, 1])
    rotations = facing @ leaning @ spin @ np.diag([1.0, -1, -1])
    return poses.invert(poses.compose(rotations, rays * distance * random.uniform(0.8, 1.2, (count, 1))))


def stepping(world_from_rig):
    """A motion that holds pose n round second n."""
    return lambda seconds: world_from_rig[np.rint(seconds).astype(int)]


def write_waved(folder, lens, count=24, noise=0.1, scene=ONE_BOARD, **how):
    """A detections file of one board, and its boards file."""
    motion = stepping(waved(lens, count, **how))
    found = simulate_detections(
        scene, Rig.single(lens), motion, np.arange(count), noise, how.get("seed", 0), min_marker_px=5
    )
    write_detections(folder / "detections.csv", found)
    write_boards(folder / "boards.yaml", GRID)
    return folder / "detections.csv", folder / "boards.yaml"


def on_plane(lens, world_from_camera, finer=1):
    """Where each pixel, or each of its `finer` squared parts, meets the plane z = 0: x and y."""
    width, height = lens.size
    pixels = (np.mgrid[: width * finer, : height * finer].T + 0.5) / finer - 0.5
    rays = lens.unproject(pixels)
    for pose in world_from_camera:
        sights = rays @ pose[:3, :3].T
        yield np.moveaxis(
            pose[:2, 3] - sights[..., :2] * pose[2, 3] / np.minimum(sights[..., 2:], -1e-6), -1, 0
        )


def write_images(folder, images):
    folder.mkdir(parents=True)
    for number, image in enumerate(images):
        cv2.imwrite(str(folder / f"{number:03d}.png"), np.rint(image).clip(0, 255).astype(np.uint8))
    return folder
