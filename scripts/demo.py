"""Simulates a short 360 walk, solves it, and compares the result with the simulation's truth."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np

from p365_core import poses


def _p365(*arguments: object) -> None:
    words = [str(argument) for argument in arguments]
    print("$ p365", *words, flush=True)
    if code := subprocess.call([Path(sys.executable).with_name("p365"), *words]):
        sys.exit(code)


def main(folder: Path) -> None:
    os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
    walk, result = folder / "walk", folder / "gt"
    _p365("simulate", "-o", walk, "--fps", 30)
    _p365(
        "gt", walk / "recording.mp4", "--camera", "equirect", "--boards", walk / "boards.yaml", "-o", result
    )

    truth, solved = np.loadtxt(walk / "truth.txt"), np.loadtxt(result / "trajectory.txt")
    truth = truth[np.abs(truth[:, 0] - solved[:, :1]).argmin(1)]
    true, found = (
        poses.compose(poses.rotation_from_quaternion(t[:, 4:]), t[:, 1:4]) for t in (truth, solved)
    )
    errors = poses.invert(true) @ poses.rigid_fit(truth[:, 1:4], solved[:, 1:4]) @ found
    position, rotation = (
        np.sqrt((errors[:, :3, 3] ** 2).sum(1).mean()),
        np.sqrt((poses.angle(errors) ** 2).mean()),
    )
    print(
        f"\nError against the simulation's truth: {1000 * position:.3f} mm, "
        f"{np.degrees(rotation):.4f} deg RMS"
    )
    print(f"Report: {result / 'report.html'}")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
