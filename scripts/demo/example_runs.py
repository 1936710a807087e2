"""Remakes docs/example: two made-up walks, and three made-up systems that run three times on each."""

import sys
from pathlib import Path

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats

TIMES = np.arange(240) / 5
CAMERA_FROM_IMU = poses.from_values([0.05, 0, -0.02, 0.5, -0.5, 0.5, 0.5])
IMU_DELAY_S = 0.04


def walk(take: str, times: Floats) -> Floats:
    """`world_from_camera` (n, 4, 4) of a camera that looks ahead, in a world with z up."""

    def plan(seconds: Floats) -> Floats:
        turn = 2 * np.pi * seconds / 50
        if take == "hall":
            return np.asarray(9 * np.sin(turn) + 4j * np.sin(2 * turn))
        return np.asarray((4 + 0.8 * np.cos(3 * turn)) * np.exp(1j * turn))

    place = plan(times)
    heading = np.angle(plan(times + 0.1) - place)
    sway = poses.rotation_from_vector(0.08 * np.sin(np.outer(times, [1.3, 0.9, 1.7])))
    ahead = poses.rotation_from_vector(np.outer(heading, [0, 0, 1])) @ [[0, 0, 1], [-1, 0, 0], [0, -1, 0]]
    return poses.compose(ahead @ sway, np.column_stack([place.real, place.imag, 1.5 + 0.1 * np.sin(times)]))


def odometry(truth: Floats, noise: float, rng: np.random.Generator) -> Floats:
    """The poses that follow from the true steps, each with `noise` metres and a third as many radians."""
    steps = poses.invert(truth[:-1]) @ truth[1:]
    found = [truth[0]]
    for step in steps @ poses.exp(rng.normal(size=(len(steps), 6)) * np.repeat([noise / 3, noise], 3)):
        found.append(found[-1] @ step)
    return np.array(found)


def write(path: Path, world_from_body: Floats, scale: float = 1.0) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    values = poses.to_values(world_from_body) * np.repeat([scale, 1], [3, 4])
    np.savetxt(path, np.column_stack([TIMES[: len(values)], values]), ["%.1f"] + ["%.4f"] * 7)


def main(folder: Path) -> None:
    rng = np.random.default_rng(0)
    for take in ("hall", "office"):
        truth = walk(take, TIMES)
        write(folder / f"truth/{take}.txt", truth)
        for run in (1, 2, 3):
            first = poses.invert(truth[0])
            lost = (take, run) == ("hall", 2)
            mono = first @ odometry(truth, 0.005, rng)[: 90 if lost else None]
            write(folder / f"runs/mono/{take}/{run}.txt", mono, rng.uniform(0.2, 0.5))
            write(folder / f"runs/stereo/{take}/{run}.txt", first @ odometry(truth, 0.001, rng), 1.06)
            imu = walk(take, TIMES - IMU_DELAY_S) @ CAMERA_FROM_IMU
            turned = poses.exp([0, 0, rng.uniform(0, 6), 0, 0, 0])
            write(folder / f"runs/vio/{take}/{run}.txt", turned @ odometry(imu, 0.0015, rng))
    (folder / "runs/mono/office/3.txt").write_text("")  # a crash
    np.savetxt(folder / "camera_from_imu.txt", [poses.to_values(CAMERA_FROM_IMU)], "%g")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
