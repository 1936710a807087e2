"""`p365 gt` on a simulated .insv with a real X4's lenses, against the same frames stitched."""

import json
import math
import tempfile
from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np

from benchmarks.harness.measuring import P365, Row, measure
from p365_capture.recordings.recording import open_recording
from p365_capture.views.video_writer import VideoWriter
from p365_core.formats.trajectories import read_trajectory
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats
from p365_core.geometry.trajectory import write_tum
from p365_core.sensors.lens import Lens
from p365_core.sensors.rig import Rig

_FPS, _BLEND = 30, math.radians(5)
_DISTANCES = {"far away": 1000.0, "at 1.5 m": 1.5}  # where the seam closes; the boards are about 1.3 m away


def run(side: int = 1920, duration: float = 4.0) -> list[Row]:
    with tempfile.TemporaryDirectory() as scratch:
        walk = Path(scratch, "walk")
        size = ("--size", f"{side}x{side}", "--duration", duration, "--fps", _FPS)
        measure(P365, "simulate", "--camera", "insta360", *size, "-o", walk)
        rows = _errors(".insv", walk, walk / "truth.txt", walk / "recording.insv", at_most=0.5)
        for name, distance in _DISTANCES.items():
            video, truth = _stitch(walk, distance)
            rows += _errors(f"stitched {name}", walk, truth, video, "--camera", "equirect")
    return rows


def _errors(
    name: str, walk: Path, truth: Path, *recording: object, at_most: float | None = None
) -> list[Row]:
    result = walk.with_name("result")
    measure(P365, "gt", *recording, "--boards", walk / "boards.yaml", "-o", result)
    score = json.loads(
        measure(P365, "eval", truth, result / "trajectory.txt", "--align", "se3", "--json").stdout
    )
    return [
        Row(f"{name}: position RMS", 1000 * score["ate_rmse"], "mm", at_most),
        Row(f"{name}: mean rotation error", score["rotation_mean_deg"], "deg"),
        Row(f"{name}: frames posed", score["pairs"]),
    ]


def _stitch(walk: Path, distance: float) -> tuple[Path, Path]:
    """A panorama seen from midway between the lenses, with the true calibration, and that point's truth."""
    recording = open_recording(walk / "recording.insv", walk / "camera.yaml")
    video, truth = walk / "360.mp4", walk / "360.txt"
    middle = np.mean([camera.rig_from_camera[:3, 3] for camera in recording.rig.cameras], axis=0)
    side = recording.rig.cameras[0].lens.known_size[1]
    maps, weights = _remap_tables(recording.rig, middle, distance, (2 * side, side))
    with VideoWriter(video, (2 * side, side), _FPS) as writer:
        for frame in recording.frames():
            parts = [
                cv2.remap(frame.images[k], table, None, cv2.INTER_LINEAR) for k, table in enumerate(maps)
            ]
            writer.write(cv2.blendLinear(*parts, *weights), frame.stamp)
    path = read_trajectory(walk / "truth.txt").trajectory
    write_tum(truth, replace(path, world_from_body=path.world_from_body @ poses.compose(np.eye(3), middle)))
    return video, truth


def _remap_tables(
    rig: Rig, middle: Floats, distance: float, size: tuple[int, int]
) -> tuple[list[Floats], list[Floats]]:
    """For each lens, the pixel that each pixel of the panorama samples, and its weight in the blend."""
    rays = Lens("equirect", (), size).unproject(np.stack(np.meshgrid(*map(np.arange, size)), -1))
    points = (middle + distance * rays).reshape(-1, 3)
    tables = []
    for camera in rig.cameras:
        pixels = camera.lens.project(poses.transform(poses.invert(camera.rig_from_camera), points))
        tables.append(np.nan_to_num(pixels).reshape(*rays.shape[:2], 2).astype(np.float32))
    front_weight = np.clip(0.5 + rays[..., 2] / _BLEND, 0, 1).astype(np.float32)
    return tables, [front_weight, 1 - front_weight]
