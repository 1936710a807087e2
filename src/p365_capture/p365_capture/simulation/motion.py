"""How a simulated rig moves. A motion is a smooth function, so it has a pose at any instant."""

from collections.abc import Callable

import numpy as np

from p365_core import poses
from p365_core.arrays import Floats

Motion = Callable[[Floats], Floats]  # seconds (n,) -> world_from_rig (n, 4, 4)

# Rows of (hertz, amplitude): a slow drift, the sway of each stride, the bounce of each step, and tremor.
_ALONG = ((0.11, 0.15), (0.37, 0.02), (1.8, 0.005), (8.0, 0.0001))  # metres
_ACROSS = ((0.07, 0.15), (0.29, 0.04), (0.9, 0.02), (9.0, 0.0001))
_UP = ((0.09, 0.06), (0.41, 0.015), (1.8, 0.014), (7.0, 0.0001))
_TURN = ((0.13, 0.06), (0.47, 0.02), (0.9, 0.012), (1.8, 0.005), (8.5, 0.0005))  # radians
_FASTEST_CIRCLING = 0.7  # radians per second

# Upright and looking along the world's -x, which is inwards at the start of the circle.
_WORLD_FROM_UPRIGHT = np.array([[0.0, 0.0, -1.0], [1.0, 0.0, 0.0], [0.0, -1.0, 0.0]])


def walk(
    seed: int = 0, *, radius: float = 1.0, height: float = 1.0, speed: float = 0.7, tilt: float = 0.0
) -> Motion:
    """A hand-held walk round the origin, facing inwards and tilted down by `tilt` radians.

    A tilt of 0 suits a 360 camera, and `atan(height / radius)` points a pinhole at the origin.
    """
    random = np.random.default_rng([seed, 1])
    along, across, up, *turns = (_waves(rows, random) for rows in (_ALONG, _ACROSS, _UP, _TURN, _TURN, _TURN))
    start, rate = random.uniform(0, 2 * np.pi), min(speed / radius, _FASTEST_CIRCLING)
    held = _WORLD_FROM_UPRIGHT @ poses.rotation_from_vector([-tilt, 0.0, 0.0])

    def world_from_rig(seconds: Floats) -> Floats:
        seconds = np.asarray(seconds, float)
        circling = poses.rotation_from_vector(np.multiply.outer(start + rate * seconds, [0.0, 0.0, 1.0]))
        shake = poses.rotation_from_vector(np.stack([turn(seconds) for turn in turns], -1))
        position = np.stack([radius + across(seconds), along(seconds), height + up(seconds)], -1)
        return poses.compose(circling) @ poses.compose(held @ shake, position)

    return world_from_rig


def still(world_from_rig: Floats) -> Motion:
    """A rig on a tripod."""
    return lambda seconds: np.tile(world_from_rig, (len(seconds), 1, 1))


def _waves(rows: tuple[tuple[float, float], ...], random: np.random.Generator) -> Callable[[Floats], Floats]:
    """A sum of sines near the given frequencies, in random phase."""
    hertz, amplitudes = np.transpose(rows)
    rates = 2 * np.pi * hertz * random.uniform(0.9, 1.1, len(rows))
    phases = random.uniform(0, 2 * np.pi, len(rows))
    return lambda seconds: np.sin(np.multiply.outer(seconds, rates) + phases) @ amplitudes
