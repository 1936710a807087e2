"""Simulated loops for `p365 reconstruct`, and its errors on them."""

from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from multiprocessing import get_context
from pathlib import Path

import numpy as np

from benchmarks.harness.measuring import P365, Cost, data_set, measure
from p365_core.formats.trajectories import read_trajectory
from p365_core.geometry import poses
from p365_core.geometry.trajectory import nearest_indices


@dataclass(frozen=True)
class Errors:
    """After a rigid fit. `inside` is the share of frames within 3 sigma on every axis of their position."""

    rms: float
    inside: float
    scale: float


def errors_of(result: Path, site: Path, fit_scale: bool = False) -> Errors:
    found, truth = read_trajectory(result).trajectory, read_trajectory(site / "truth.txt").trajectory
    true = truth.positions[nearest_indices(truth.stamps, found.stamps)]
    scale = np.sqrt(found.positions.var(0).sum() / true.var(0).sum())
    true = scale * true if fit_scale else true
    errors = found.positions - poses.transform(poses.rigid_fit(found.positions, true), true)
    sigmas = np.sqrt(np.einsum("nii->ni", found.covariances)[:, :3])
    inside = (np.abs(errors) < 3 * sigmas).all(1).mean()
    return Errors(float(np.sqrt(np.square(errors).sum(1).mean())), float(inside), float(abs(scale - 1)))


def simulate(site: Path, length: float, fps: float, size: tuple[int, int] | None = None) -> None:
    """Through hilti2026's lenses and IMU. In another process, so that its memory counts for no later one."""
    with ProcessPoolExecutor(1, get_context("spawn")) as process:
        process.submit(_simulate, data_set("hilti2026") / "calib", site, length, fps, size).result()


def reconstruct(site: Path, result: Path, *options: object) -> Cost:
    inputs = site / "recording.mp4", "--camera", site / "camera.yaml", "--imu", site / "imu.csv"
    return measure(P365, "reconstruct", *inputs, "-o", result, "--json", *options)


def _simulate(calib: Path, site: Path, length: float, fps: float, size: tuple[int, int] | None) -> None:
    from p365_core.formats.calibration import load_imu_calibration, load_rig
    from p365_core.sensors.rig import Rig
    from support.scenes.corridor_walk import Loop, simulate_loop

    rig = load_rig(calib / "kalibr_imucam_chain.yaml")
    imu = replace(rig.imu, noise=load_imu_calibration(calib / "kalibr_imu_chain.yaml", rig).noise)
    cameras = tuple(replace(each, lens=each.lens.resized(size or each.lens.size)) for each in rig.cameras)
    simulate_loop(site, Rig(cameras, imu), Loop(length, fps))
