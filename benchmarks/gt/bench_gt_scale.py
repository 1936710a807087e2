"""`p365 gt` on 3,600 and 36,000 frames of simulated detections of 50 boards."""

import json
import tempfile
from pathlib import Path

from benchmarks.harness.measuring import P365, Cost, Row, measure


def _solve(frames: int) -> Cost:
    with tempfile.TemporaryDirectory() as scratch:
        site = Path(scratch, "site")
        scene = "--camera", "pinhole", "--size", "1280x720", "--count", 50
        measure(P365, "simulate", "-o", site, "--detections", *scene, "--fps", 60, "--duration", frames / 60)
        inputs = site / "detections.csv", "--camera", site / "camera.yaml", "--boards", site / "boards.yaml"
        return measure(P365, "gt", *inputs, "-o", Path(scratch, "result"), "--json")


def run() -> list[Row]:
    _solve(60)  # compiles the kernels, if need be
    short, long = _solve(3_600), _solve(36_000)
    summary = json.loads(long.stdout)
    return [
        Row("36,000 frames: posed", summary["posed"], at_least=36_000),
        Row("36,000 frames: boards", summary["boards"], at_least=50),
        Row("36,000 frames: sightings a frame", summary["sightings"] / summary["frames"]),
        Row("3,600 frames", short.wall, "s"),
        Row("36,000 frames", long.wall, "s"),
        Row("36,000 / 3,600 frames, wall", long.wall / short.wall, at_most=12),
        Row("36,000 / 3,600 frames, CPU", long.cpu / short.cpu, at_most=12),
        Row("36,000 frames: peak memory", long.memory, "GB", at_most=2),
    ]
