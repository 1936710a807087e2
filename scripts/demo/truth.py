"""Compares a result with the simulation's truth."""

from pathlib import Path

import numpy as np

from p365_core.geometry import poses


def print_error(truth_file: Path, result: Path) -> None:
    truth, solved = np.loadtxt(truth_file), np.loadtxt(result / "trajectory.txt")
    truth = truth[np.abs(truth[:, 0] - solved[:, :1]).argmin(1)]
    true, found = (
        poses.compose(poses.rotation_from_quaternion(t[:, 4:]), t[:, 1:4]) for t in (truth, solved)
    )
    errors = poses.invert(true) @ poses.rigid_fit(truth[:, 1:4], solved[:, 1:4]) @ found
    position = 1000 * np.sqrt((errors[:, :3, 3] ** 2).sum(1).mean())
    rotation = np.degrees(np.sqrt((poses.angle(errors) ** 2).mean()))
    print(f"\nGround truth against the simulation's truth: {position:.3f} mm, {rotation:.4f} deg RMS")
    print(f"Ground truth report: {result / 'report.html'}")
