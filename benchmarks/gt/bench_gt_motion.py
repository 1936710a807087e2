"""`p365 gt` on a simulated walk with an undeclared 16 ms readout; and with an IMU, at two lengths."""

import json
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.harness.measuring import P365, Cost, Row, measure
from p365_core.formats.trajectories import read_trajectory
from p365_core.geometry import poses

_READOUT = 0.016


def run() -> list[Row]:
    with tempfile.TemporaryDirectory() as scratch:
        return _shutter(Path(scratch, "video")) + _lengths(Path(scratch))


def _shutter(walk: Path) -> list[Row]:
    _simulate(walk, 8, "--size", "1920x1080")
    rows = []
    for name, flags, bounds in (("ignored", ("--readout", 0), (None, None)), ("estimated", (), (0.5, 0.02))):
        cost = _solve(walk / "recording.mp4", *flags)
        truth, found = (read_trajectory(walk / each).trajectory for each in ("truth.txt", "gt"))
        fit = poses.rigid_fit(truth.positions, found.positions)
        errors = poses.invert(truth.world_from_body) @ fit @ found.world_from_body
        distance, angle = (
            np.sqrt(np.mean(e**2)) for e in (np.linalg.norm(errors[:, :3, 3], axis=1), poses.angle(errors))
        )
        rows += [
            Row(f"readout {name}: position RMS", 1000 * distance, "mm", bounds[0]),
            Row(f"readout {name}: rotation RMS", np.degrees(angle), "deg", bounds[1]),
            Row(f"readout {name}: CPU", cost.cpu, "s"),
        ]
    readout = json.loads(cost.stdout)["readout"]["cam0"]["seconds"]
    return [*rows, Row("error of the readout", 100 * abs(readout / _READOUT - 1), "%", at_most=5)]


def _lengths(folder: Path) -> list[Row]:
    costs = []
    for seconds in (30, 300):
        walk = folder / str(seconds)
        _simulate(walk, seconds, "--size", "1280x720", "--detections", "--imu")
        costs.append(_solve(walk / "detections.csv", "--imu", walk / "imu.csv"))
    return [
        Row("IMU and readout, 9,000 frames: CPU", costs[1].cpu, "s"),
        Row("IMU and readout, 9,000 frames: peak memory", costs[1].memory, "GB"),
        Row("9,000 / 900 frames, CPU", costs[1].cpu / costs[0].cpu, at_most=12),
    ]


def _simulate(walk: Path, seconds: float, *flags: object) -> None:
    motion = "--fps", 30, "--duration", seconds, "--readout", _READOUT
    measure(P365, "simulate", "-o", walk, "--camera", "pinhole", *motion, *flags)


def _solve(recording: Path, *flags: object) -> Cost:
    site = "--camera", recording.with_name("camera.yaml"), "--boards", recording.with_name("boards.yaml")
    return measure(P365, "gt", recording, *site, "-o", recording.with_name("gt"), "--json", *flags)
