"""From light to grey levels: optical blur, noise and gamma."""

import math
from dataclasses import dataclass
from functools import cache, lru_cache
from statistics import NormalDist

import cv2
import numpy as np

from p365_core.geometry.arrays import Floats, Image
from p365_core.runtime.jit import kernel

_STEPS = 2**16 - 1  # of light, in the table of grey levels
_NORMAL_BITS = 12


@dataclass(frozen=True)
class Sensor:
    """`exposure` is in seconds, and `blur` is the standard deviation of the optical blur in pixels.

    `noise` is the standard deviation of a mid-grey pixel in grey levels. `read_share` of its variance is
    read noise; the rest is shot noise, which grows with the light. Grey is `255 * light ** (1 / gamma)`.
    """

    exposure: float = 1 / 500
    blur: float = 0.6
    noise: float = 1.5
    gamma: float = 2.2
    read_share: float = 0.1
    seed: int = 0

    @property
    def border(self) -> int:
        """How many pixels the blur reaches."""
        return math.ceil(3.5 * self.blur)

    def develop(self, light: Floats, grey: Image, seed: list[int]) -> None:
        """Fill `grey` from `light`, which is larger by `border` all round. `seed` picks the noise."""
        if self.blur > 0:
            light = cv2.GaussianBlur(light, (2 * self.border + 1,) * 2, self.blur)
        middle = 0.5**self.gamma
        variance = (self.noise / 255 * self.gamma * middle / 0.5) ** 2
        noise = variance * (1 - self.read_share) / middle, variance * self.read_share
        state = np.random.SeedSequence([self.seed, *seed]).generate_state(1, np.uint64)
        light = np.ascontiguousarray(light)
        _expose(light, self.border, noise, state, _normals(), _grey_levels(self.gamma), grey)


@cache
def _normals() -> Floats:
    """Equally likely values of a standard normal."""
    count = 2**_NORMAL_BITS
    return np.array([NormalDist().inv_cdf((k + 0.5) / count) for k in range(count)], np.float32)


@lru_cache(maxsize=4)
def _grey_levels(gamma: float) -> Image:
    return np.asarray(np.rint(255 * np.linspace(0, 1, _STEPS + 1) ** (1 / gamma)), np.uint8)


@kernel
def _expose(
    light: Floats,
    border: int,
    noise: tuple[float, float],
    seed: Floats,
    normals: Floats,
    levels: Image,
    grey: Image,
) -> None:
    """NumPy's normal deviates would cost as much as the whole picture; these are drawn from a table."""
    shot, read, state = np.float32(noise[0]), np.float32(noise[1]), seed[0]
    for i in range(grey.shape[0]):
        line = light[i + border, border:]
        for j in range(grey.shape[1]):
            state = state * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)  # Knuth's MMIX
            normal = normals[state >> np.uint64(64 - _NORMAL_BITS)]
            value = line[j] + normal * np.sqrt(shot * abs(line[j]) + read)
            grey[i, j] = levels[np.uint64(min(max(int(value * np.float32(_STEPS) + 0.5), 0), _STEPS))]
