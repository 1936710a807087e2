"""`p365 calibrate time` on a simulated 360 camera and ZED X, and the inertial steps on an hour at 1000 Hz."""

import json
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.harness.measuring import P365, Row, measure
from p365_capture.simulation.motion import RIG_FROM_IMU, simulate_imu, walk
from p365_capture.simulation.zed_rig import RigSettings, SimulatedRig
from p365_capture.views.video_writer import VideoWriter
from p365_core.formats.imu import write_imu
from p365_core.geometry.stamps import SECOND
from p365_core.geometry.trajectory import Trajectory
from p365_core.sensors.imu import Imu, ImuNoise, ImuSamples
from p365_gt.motion.imu_extrinsics import find_mounting
from p365_gt.motion.imu_initialisation import initialise_inertial
from p365_gt.motion.imu_loading import ImuRecording
from p365_gt.observations.preintegration import preintegrate

_ZED_LATER = 323_400_000  # ns


def film(folder: Path, settings: RigSettings) -> None:
    rig = SimulatedRig(settings)
    rig.write(folder)
    write_imu(folder / "imu.csv", ImuSamples(*rig.zed_imu(0, round(settings.duration + 2) * SECOND)))
    with VideoWriter(folder / "360.mp4", rig.rig.cameras[0].lens.known_size, settings.fps) as video:
        for stamp in rig.stamps:
            video.write(rig.image(stamp), stamp)
    with VideoWriter(folder / "zed.mp4", settings.zed_size, settings.fps) as video:
        for stamp in rig.stamps + _ZED_LATER:
            video.write(rig.zed_image(stamp), stamp)


def clock_rows(folder: Path) -> list[Row]:
    cases = (
        ("imu.csv", "360.mp4", ["equirect"], 1.0),
        ("360.mp4", "zed.mp4", ["equirect", folder / "zed.yaml"], _ZED_LATER / SECOND),
    )
    rows = []
    for a, b, cameras, truth in cases:
        flags = [word for camera in cameras for word in ("--camera", camera)]
        cost = measure(P365, "calibrate", "time", folder / a, folder / b, *flags, "--json")
        error = 1000 * abs(json.loads(cost.stdout)["offset"] - truth)
        rows += [Row(f"{a} and {b}: error", error, "ms", at_most=1), Row(f"{a} and {b}: CPU", cost.cpu, "s")]
    return rows


def inertial_rows(seconds: float) -> list[Row]:
    motion, stamps = walk(), np.arange(0, seconds * SECOND, SECOND // 60).astype(np.int64)
    parts = [simulate_imu(motion, Imu(), (at, at + 9.9985), 1000) for at in range(0, int(seconds), 10)]
    joined, first = np.unique(np.concatenate([part.stamps for part in parts]), return_index=True)
    gyro, force = (
        np.concatenate([getattr(part, name) for part in parts])[first] for name in ("gyro", "force")
    )
    samples, trajectory = ImuSamples(joined, gyro, force), Trajectory(stamps, motion(stamps / SECOND))
    steps = {
        "find_mounting": lambda: find_mounting(trajectory, ImuRecording(samples, Imu(offset=0.0))),
        "initialise": lambda: initialise_inertial(trajectory, samples, RIG_FROM_IMU),
        "preintegrate": lambda: preintegrate(samples, stamps, ImuNoise()),
    }
    rows = []
    for name, step in steps.items():
        start = time.process_time()
        step()
        rows.append(Row(f"{name}, {seconds:g} s: CPU", time.process_time() - start, "s"))
    return rows


def run() -> list[Row]:
    with tempfile.TemporaryDirectory() as scratch:
        film(Path(scratch, "rig"), RigSettings(size=(1280, 640)))
        return clock_rows(Path(scratch, "rig")) + inertial_rows(360) + inertial_rows(3600)
