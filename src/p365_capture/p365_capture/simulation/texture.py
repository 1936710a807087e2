"""The room's surfaces: mottled paint with high-contrast clutter, nowhere repeated."""

from functools import lru_cache

import cv2
import numpy as np

from p365_core.geometry.arrays import Image

SIDE = 4096
LEVELS = 10
_SHAPES = 5000


@lru_cache(maxsize=2)
def texture_pyramid(seed: int) -> Image:
    """A square of reflectances (255 is all the light) and its halvings, flattened one after another."""
    random = np.random.default_rng([seed, 2])
    levels = [_mottle(random)]
    for _ in range(_SHAPES):
        _add_shape(levels[0], random)
    while len(levels) < LEVELS:
        levels.append(cv2.resize(levels[-1], None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA))
    return np.concatenate([level.ravel() for level in levels])


def _mottle(random: np.random.Generator) -> Image:
    """Noise with as much contrast at each scale, so there is something to track from any distance."""
    field = np.full((8, 8), 65, np.float32)
    while len(field) < SIDE // 4:
        field = cv2.pyrUp(field)
        field += (random.random(field.shape, np.float32) - 0.5) * 26
    return np.asarray(cv2.resize(np.clip(field, 8, 255).astype(np.uint8), (SIDE, SIDE)))


def _add_shape(image: Image, random: np.random.Generator) -> None:
    """A dark or light polygon. None has four corners, which would pass for a marker's outline."""
    corners = (3, 5, 6)[random.integers(3)]
    angles = (np.arange(corners) + random.random(corners) * 0.8) * 2 * np.pi / corners
    stretch = random.normal(size=(2, 2)) * 5 * 6 ** random.random()
    outline = random.random(2) * SIDE + np.column_stack([np.cos(angles), np.sin(angles)]) @ stretch
    shade = random.uniform(6, 25) if random.random() < 0.5 else random.uniform(120, 200)
    cv2.fillConvexPoly(image, (outline * 16).astype(np.int32), shade, cv2.LINE_AA, 4)
