"""`p365 calibrate rig` on rendered video of a 360 camera and a ZED X, with different clocks and rates."""

import json
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.harness.measuring import P365, Row, measure
from p365_capture.simulation import zed_rig
from p365_capture.simulation.cameras import equirect
from p365_capture.simulation.motion import Motion, walk
from p365_capture.simulation.render import Renderer, Sensor
from p365_capture.simulation.scene import Scene, default_boards, floor_scene
from p365_capture.views.video_writer import VideoWriter
from p365_core.formats.boards import write_boards
from p365_core.formats.calibration import load_rig, write_rig
from p365_core.geometry import poses
from p365_core.geometry.stamps import SECOND
from p365_core.sensors.rig import Camera, Rig

OFFSET = 0.4137  # s: the ZED starts this much later
READOUT = 0.016  # s: the 360 camera's rolling shutter, which the calibration is not told


def film(folder: Path, seconds: float) -> None:
    """Both look down at 8 boards. The ZED's video has left and right side by side."""
    scene, motion = floor_scene(default_boards(), 8), walk(radius=0.9, tilt=1.0)
    sphere, lens = equirect(), zed_rig.rectified_lens((1920, 1200))
    stereo = Rig((Camera("left", lens, zed_rig.RIG_FROM_LEFT), Camera("right", lens, zed_rig.RIG_FROM_RIGHT)))
    write_boards(folder / "boards.yaml", default_boards())
    write_rig(folder / "zed.yaml", stereo)
    _video(
        folder / "360.mp4", scene, Rig((replace(sphere.cameras[0], readout=READOUT),)), motion, 30, seconds
    )
    _video(
        folder / "zed.mp4", scene, stereo, lambda t: motion(t + OFFSET) @ zed_rig.RIG_FROM_LEFT, 15, seconds
    )


def _video(path: Path, scene: Scene, rig: Rig, motion: Motion, rate: int, seconds: float) -> None:
    renderer, (width, height) = Renderer(scene, rig, Sensor(seed=rate)), rig.cameras[0].lens.known_size
    with VideoWriter(path, (width * len(rig.cameras), height), rate, 17) as video:
        for time in np.arange(round(seconds * rate)) / rate:
            video.write(np.hstack(list(renderer.render(motion, time).images.values())), round(time * SECOND))


def solve(folder: Path) -> list[Row]:
    cost = measure(
        *(P365, "calibrate", "rig", folder / "360.mp4", folder / "zed.mp4", "--json", "-o", folder / "rig"),
        *("--camera", "equirect", "--camera", folder / "zed.yaml", "--boards", folder / "boards.yaml"),
    )
    found, rows = json.loads(cost.stdout)["cameras"], []
    cameras = load_rig(folder / "rig" / "rig.yaml").cameras[1:]
    for camera, truth in zip(cameras, (zed_rig.RIG_FROM_LEFT, zed_rig.RIG_FROM_RIGHT), strict=True):
        error = poses.invert(truth) @ camera.rig_from_camera
        rows += [
            Row(f"{camera.name}, position", 1000 * float(np.linalg.norm(error[:3, 3])), "mm", at_most=0.5),
            Row(f"{camera.name}, rotation", float(np.degrees(poses.angle(error))), "deg", at_most=0.02),
        ]
    clock = Row("clock offset", 1000 * abs(found["left"]["offset"] - OFFSET), "ms", at_most=1)
    return [*rows, clock, Row("p365 calibrate rig", cost.cpu, "s CPU"), Row("peak memory", cost.memory, "GB")]


def run() -> list[Row]:
    with tempfile.TemporaryDirectory() as folder:
        film(Path(folder), 4.0)
        return solve(Path(folder))
