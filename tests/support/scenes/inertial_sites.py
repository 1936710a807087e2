"""Sites with an IMU: a simulated one on the simulated walk, and real ones with their real motion."""

import numpy as np

from p365_capture.simulation.motion import exact_imu
from p365_capture.simulation.scene import Placement, Scene
from p365_core import Rig
from p365_core.formats.imu import write_imu
from p365_core.formats.trajectories import read_trajectory
from p365_core.geometry import poses
from p365_core.geometry.trajectory import interpolate
from p365_core.sensors.imu import ImuSamples
from p365_core.sensors.lens import Lens
from p365_core.targets.board import BoardRun, BoardSet, Layout
from support.scenes.sites import Site, rows_of

RIG_FROM_IMU = poses.compose(poses.rotation_from_vector([1.1, -0.4, 2.0]), [0.05, -0.03, 0.04])
GYRO_BIAS, ACCEL_BIAS = np.array([0.004, -0.01, 0.006]), np.array([0.03, -0.02, 0.04])
LARGE = BoardSet([BoardRun(Layout("grid", "DICT_4X4_1000", 0.25, 2, 2, 0.05), count=24)])
FISHEYE = Rig.single(Lens("kannala_brandt", (600, 600, 959.5, 959.5), (1920, 1920)))


def simulated_imu(site, offset=0.0, seed=0, rate=400):
    """`offset` is what must be added to its stamps."""
    seconds, random = np.arange(-0.5, site.times[-1] + 0.5, 1 / rate), np.random.default_rng(seed)
    gyro, force = exact_imu(site.motion, RIG_FROM_IMU, seconds)
    gyro, force = (
        exact + bias + random.normal(0, density * rate**0.5, exact.shape)
        for exact, bias, density in ((gyro, GYRO_BIAS, 2e-4), (force, ACCEL_BIAS, 2e-3))
    )
    return ImuSamples(np.rint((seconds - offset) * 1e9).astype(np.int64), gyro, force)


def imu_file(folder, samples):
    write_imu(folder / "imu.csv", samples)
    return folder / "imu.csv"


def without(detections, gaps):
    """`gaps` are (start, stop) in seconds."""
    seconds = detections.stamps[:, None] / 1e9
    starts, stops = np.transpose(gaps)
    return rows_of(detections, ~((seconds > starts + 1e-6) & (seconds < stops - 1e-6)).any(1))


def real_flight(path, start, seconds):
    """A fisheye on a real IMU's path, in a room lined with boards; and the stamp of its time 0."""
    path = read_trajectory(path).trajectory
    zero = int(path.stamps[0] + start * 1e9)
    near = (path.stamps > zero) & (path.stamps < zero + seconds * 1e9)

    def motion(times):
        return interpolate(path, zero + np.rint(times * 1e9).astype(int)) @ poses.invert(RIG_FROM_IMU)

    low, high = path.positions[near].min(0) - 1.2, path.positions[near].max(0) + 1.2
    random, placements = np.random.default_rng(0), []
    for number in range(24):
        axis, side, position = number % 3, number // 3 % 2, random.uniform(low, high)
        position[axis] = (low, high)[side][axis]
        into = np.eye(3)[axis] * (2 * side - 1)
        across = np.cross(into, random.normal(size=3))
        across /= np.linalg.norm(across)
        rotation = np.column_stack([across, np.cross(into, across), into])
        placements.append(Placement(LARGE[number], poses.compose(rotation, position)))
    site = Site(LARGE, Scene(placements), motion, np.arange(round(20 * seconds)) / 20, FISHEYE)
    return site, zero
