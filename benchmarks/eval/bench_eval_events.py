"""Jumps and resets seeded in real runs: the share that is named, with its kind, within 0.5 s."""

import logging
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from benchmarks.harness.measuring import Row, data_set
from p365_core import Trajectory
from p365_core.formats.trajectories import Track, read_trajectory
from p365_core.geometry import poses
from p365_core.geometry.stamps import SECOND
from p365_eval import evaluate
from p365_eval.evaluation import parse_options
from p365_eval.protocols.matching import match_tracks

RUNS = {
    "TUM fr1/xyz, RGBD-SLAM": ("freiburg1_xyz-groundtruth.txt", "freiburg1_xyz-rgbdslam.txt"),
    "TUM fr1/xyz, ORB-SLAM's keyframes": ("freiburg1_xyz-groundtruth.txt", "freiburg1_xyz-ORB_kf_mono.txt"),
    "KITTI 00, ORB-SLAM": ("KITTI_00_gt.txt", "KITTI_00_ORB.txt"),
    "EuRoC V1_02": ("V102_groundtruth.csv", "V102.txt"),
    "evo's bag, ORB-SLAM": ("ROS_example.bag:groundtruth", "ROS_example.bag:ORB-SLAM"),
    "evo's bag, S-PTAM": ("ROS_example.bag:groundtruth", "ROS_example.bag:S-PTAM"),
    "Hilti floor 1, OpenVINS": (
        "../hilti2026/groundtruth/floor_1_2025-05-05_run_1.txt",
        "../hilti2026-estimate/cam0_start_aligned.csv",
    ),
}
FAULTS = {"shift": "jump", "turn": "jump", "reset": "reset", "tilted reset": "reset", "restart": "reset"}
TRIALS = 40  # of each fault in each run
NOISE_MULTIPLE = 10  # of the RMS relative error between consecutive poses
TILT_RAD, SILENCE_NS = 0.6, 3 * SECOND


def run() -> Iterator[Row]:
    logging.disable(logging.WARNING)
    generator, named = np.random.default_rng(1), {fault: [] for fault in FAULTS}
    for name, files in RUNS.items():
        reference, estimate = (read_trajectory(f"{data_set('trajectories')}/{file}") for file in files)
        score = evaluate(reference, estimate, rpe_delta="1f")
        noise = score.summary["rpe_rmse"] / score.summary["scale"], score.summary["rpe_rotation_rmse_deg"]
        for fault, kind in FAULTS.items():
            for stamp in generator.choice(score.stamps[3:-3], TRIALS).tolist():
                faulty = replace(estimate, trajectory=_seeded(estimate, fault, stamp, noise, generator))
                leaps = match_tracks(reference, faulty, parse_options(), np.eye(4), None).leaps
                named[fault].append(any(x.kind == kind and abs(x.stamp - stamp) <= SECOND / 2 for x in leaps))
        yield Row(f"{name}: events as it is", len(score.summary["events"]))
        yield Row(f"{name}: named", 100 * np.mean([each[-TRIALS:] for each in named.values()]), "%")
    for fault, outcomes in named.items():
        yield Row(f"Every run, {fault}", 100 * np.mean(outcomes), "%")
    yield Row("All", 100 * np.mean([*named.values()]), "%", at_least=95)


def _seeded(
    estimate: Track, fault: str, stamp: int, noise: tuple[float, float], generator: np.random.Generator
) -> Trajectory:
    """The estimate in another world from `stamp` on. `noise` is in its own lengths, and in degrees."""
    path, axis = estimate.trajectory, generator.normal(size=3)
    axis /= np.linalg.norm(axis)
    later = path.stamps >= stamp
    here = path.world_from_body[later][0]
    if fault == "shift":
        start = poses.compose(np.eye(3), NOISE_MULTIPLE * noise[0] * axis) @ here
    elif fault == "turn":
        start = here @ poses.compose(poses.rotation_from_vector(NOISE_MULTIPLE * np.radians(noise[1]) * axis))
    else:
        start = poses.compose(poses.rotation_from_vector(TILT_RAD * axis * (fault == "tilted reset")))
    moved = path.world_from_body.copy()
    moved[later] = start @ poses.invert(here) @ moved[later]
    silent = ~later & (path.stamps > max(stamp - SILENCE_NS, path.stamps[2])) & (fault == "restart")
    return Trajectory(path.stamps, moved)[~silent]
