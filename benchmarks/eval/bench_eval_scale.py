"""The whole `p365 eval` process with flow and a report, on up to an hour at 60 Hz."""

import json
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.harness.measuring import P365, Cost, Row, measure
from p365_core import Trajectory
from p365_core.geometry import poses
from p365_core.geometry.trajectory import write_tum

_RATE = 60
_MINUTES = 1, 15, 60


def _write(folder: Path, minutes: int) -> None:
    """The estimate's stamps fall between the reference's, so that every pose is interpolated."""
    random = np.random.default_rng(0)
    rates = random.uniform(0.02, 2, (6, 5))
    for name, phase, noise in (("reference", 0.0, 0.0), ("estimate", 0.4, 0.003)):
        times = (np.arange(minutes * 60 * _RATE) + phase) / _RATE
        waves = (np.sin(rates * times[:, None, None]) / (0.3 + rates)).sum(2)
        waves += noise * random.standard_normal(waves.shape)
        path = poses.compose(poses.rotation_from_vector(0.4 * waves[:, 3:]), waves[:, :3])
        write_tum(folder / f"{name}.txt", Trajectory(np.rint(times * 1e9).astype(np.int64), path))
    (folder / "camera.txt").write_text("740 0 959.5\n0 740 599.5\n0 0 1\n")
    np.save(folder / "depth.npy", random.gamma(6, 0.5, (600, 960)))


def _cost(minutes: int) -> Cost:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        # In a process of its own, because a child's peak memory starts at its parent's.
        measure(sys.executable, "-m", __name__, folder, minutes)
        camera = "--camera", folder / "camera.txt", "--image-size", "1920x1200"
        files = folder / "reference.txt", folder / "estimate.txt"
        command = P365, "eval", *files, *camera, "--depth", folder / "depth.npy"
        return measure(*command, "--json", "-o", folder / "score", repeats=2)


def run() -> list[Row]:
    costs = short, quarter, hour = [_cost(minutes) for minutes in _MINUTES]
    early, late = np.diff([cost.cpu for cost in costs]) / np.diff(_MINUTES)
    return [
        Row("1 minute", short.cpu, "s CPU"),
        Row("15 minutes", quarter.cpu, "s CPU"),
        Row("an hour", hour.cpu, "s CPU"),
        Row("pairs in the hour", json.loads(hour.stdout)["pairs"], at_least=3600 * _RATE - 1),
        Row("CPU per minute after the 15th / before it", late / early, at_most=1.4),
        Row("peak memory for the hour", hour.memory, "GB", at_most=1),
    ]


if __name__ == "__main__":
    _write(Path(sys.argv[1]), int(sys.argv[2]))
