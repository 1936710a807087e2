"""Made-up camera paths, and estimates of them."""

import numpy as np

from p365_core import Trajectory
from p365_core.geometry import poses
from p365_core.geometry.trajectory import write_tum

START = 1_700_000_000 * 10**9


def stamps_at(times):
    return START + np.rint(np.asarray(times) * 1e9).astype(np.int64)


def walk_at(times):
    """Smooth, never repeating, and turning about every axis."""
    rates = np.random.default_rng(1).uniform(0.2, 2.5, (6, 5))
    waves = (np.sin(rates * np.asarray(times)[:, None, None] + 40 * rates) / (0.5 + rates)).sum(2)
    turns = poses.rotation_from_vector(0.3 * waves[:, 3:])
    return Trajectory(stamps_at(times), poses.compose(turns, waves[:, :3] * (1, 1, 0.3)))


def walk(seconds=20, rate=30):
    return walk_at(np.arange(round(seconds * rate)) / rate)


def along(positions, rate=10):
    """These positions, never turning."""
    return Trajectory(stamps_at(np.arange(len(positions)) / rate), poses.compose(np.eye(3), positions))


def pose(turn=(0, 0, 0), move=(0, 0, 0)):
    return poses.compose(poses.rotation_from_vector(turn), move)


def changed(path, world=None, body=None, scale=1.0, delay=0.0):
    moved = (pose() if world is None else world) @ path.world_from_body @ (pose() if body is None else body)
    moved[:, :3, 3] *= scale
    return Trajectory(path.stamps + round(delay * 1e9), moved)


def noisy(path, metres=0.005, radians=0.002, seed=0):
    errors = np.random.default_rng(seed).normal(size=(len(path), 6)) * np.repeat([radians, metres], 3)
    return changed(path, body=poses.exp(errors))


def part(path, rows):
    return Trajectory(path.stamps[rows], path.world_from_body[rows])


def with_poses(path, rows, values):
    edited = path.world_from_body.copy()
    edited[rows] = values
    return Trajectory(path.stamps, edited)


def saved(file, path):
    file.parent.mkdir(parents=True, exist_ok=True)
    write_tum(file, path, "world_from_body")
    return file


def still(world_from_rig):
    """The simulator's motion for a rig on a tripod, at the pose (4, 4)."""
    return lambda seconds: np.tile(world_from_rig, (len(seconds), 1, 1))
