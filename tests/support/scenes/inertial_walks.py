"""A simulated hand-held walk as a tracker and an IMU record it."""

import numpy as np

from p365_capture.simulation.motion import RIG_FROM_IMU, simulate_imu
from p365_core.geometry import poses
from p365_core.geometry.trajectory import Trajectory
from p365_core.sensors.imu import Imu, ImuSamples


def tracked(motion, seconds=8.0, rate=30.0, noise=3e-4, seed=0, start=0.1):
    times = np.arange(start, seconds, 1 / rate)
    errors = poses.exp(np.random.default_rng(seed).normal(size=(len(times), 6)) * noise)
    return Trajectory(np.rint(times * 1e9).astype(np.int64), motion(times) @ errors)


def felt(motion, seconds=8.0, offset=0.0, rate=200.0):
    return simulate_imu(motion, Imu(RIG_FROM_IMU, offset), (0.0, seconds), rate)


def part(signal, kept):
    if isinstance(signal, Trajectory):
        return Trajectory(signal.stamps[kept], signal.world_from_body[kept])
    return ImuSamples(signal.stamps[kept], signal.gyro[kept], signal.force[kept])


def between(signal, start, stop):
    seconds = (signal.stamps - signal.stamps[0]) / 1e9
    return part(signal, (seconds >= start) & (seconds < stop))


def delayed(trajectory, seconds):
    return Trajectory(trajectory.stamps + round(seconds * 1e9), trajectory.world_from_body)


def degrees_between(one, other):
    return np.degrees(poses.angle(one[:3, :3].T @ other[:3, :3]))


def turntable(seconds):
    angles = np.sin(1.3 * seconds) + 0.4 * np.sin(3.7 * seconds + 0.2 * seconds**2)
    return poses.compose(poses.rotation_from_vector(np.outer(angles, [0, 0, 1])), [0.3, 0, 1])


def waved(seconds):
    """Brisk turning about every axis, which never repeats."""
    phases = (
        np.outer(seconds, [1.1, 1.7, 2.3, 0.9, 1.3, 0.7])
        + np.sin(np.outer(seconds, [0.31, 0.43, 0.23] * 2)) * 2
    )
    return poses.compose(poses.rotation_from_vector(0.5 * np.sin(phases[:, :3])), 0.3 * np.sin(phases[:, 3:]))
