"""Short simulated takes with random flaws, solved with default options and compared with their truth."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from p365_capture.simulation.dataset import SimulationOptions, build_setup, simulate
from p365_capture.simulation.flaws import Flaws
from p365_core.geometry import poses
from p365_gt import ground_truth

CAMERAS = "pinhole", "dual-fisheye", "equirect", "insta360"


@dataclass(frozen=True)
class FlawedTake:
    """`total` and `shape` are the RMS position errors in metres after a rigid and a similarity fit."""

    seed: int
    camera: str
    flaws: Flaws
    total: float
    shape: float
    summary: dict

    def ratio(self, key: str) -> float:
        """The error `total` or `shape`, over what the budget states."""
        return getattr(self, key) / self.summary["error_budget"][key]


def solve_flawed_take(folder: Path, seed: int, flaws: str = "random") -> FlawedTake:
    """Four seconds of detections at 25 fps. The seed also picks the camera, and from 6 to 10 boards."""
    camera = CAMERAS[seed % len(CAMERAS)]
    options = SimulationOptions(
        camera, duration=4, fps=25, count=6 + seed % 5, seed=seed, detections=True, flaws=flaws
    )
    recording, setup = simulate(folder, options), build_setup(options)
    result = ground_truth(recording, boards=folder / "boards.yaml", camera=folder / "camera.yaml")
    true, solved = setup.motion(result.trajectory.stamps / 1e9)[:, :3, 3], result.trajectory.positions
    solved = poses.transform(poses.rigid_fit(true, solved), solved) - true.mean(0)
    true = true - true.mean(0)
    scales = 1.0, (true * solved).sum() / (solved**2).sum()
    total, shape = (float(np.sqrt(((scale * solved - true) ** 2).sum(1).mean())) for scale in scales)
    return FlawedTake(seed, camera, setup.flaws, total, shape, result.summary)
