"""The room's surfaces: mottled paint with high-contrast clutter, nowhere repeated.

MERGED: The room behind the boards. It is filtered as a game would, which is quick but not exact.
"""

import math
from functools import lru_cache
from typing import Any

import cv2
import numpy as np

from p365_capture.simulation.scene import Scene
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats, Image, Ints
from p365_core.runtime.jit import inline_kernel, inner_kernel, kernel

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


_HEIGHT = 3.0
_WALKWAY = 2.5  # between the boards and the walls
_PIXELS_PER_SAMPLE, _MOST_SAMPLES = 4.0, 4
_HALF = np.float32(0.5)
FINEST, COARSEST = np.float32(256), np.float32(256 << (LEVELS - 2))


class Room:
    """A box, square in plan, from `-half_width` to `half_width` and from the floor to `height`."""

    def __init__(self, scene: Scene) -> None:
        self.half_width, self.height = max(scene.reach + _WALKWAY, _HEIGHT + 0.5), _HEIGHT
        self._texture = texture_pyramid(scene.seed)

    def view(
        self, world_from_camera: Floats, focal: float, timing: tuple[float, float, float], rows: int
    ) -> Floats:
        """For a camera's poses through the `shutter.Window` of some rows: (rows, time samples, 14).

        Each holds the pose's first three rows, then how far the camera turns and travels in that sample.
        """
        first, per_row, exposure = timing
        steps = poses.invert(world_from_camera[:-1]) @ world_from_camera[1:]
        turn = exposure * poses.angle(steps).sum()
        travel = exposure * np.linalg.norm(steps[:, :3, 3], axis=1).sum()
        count = int(
            np.clip(np.ceil((turn + travel / self.height) * focal / _PIXELS_PER_SAMPLE), 1, _MOST_SAMPLES)
        )
        opens = first + per_row * (np.arange(rows) + 0.5)
        knots, shares = np.divmod(
            np.add.outer(opens, exposure * (np.arange(count) + 0.5) / count) * len(steps), 1
        )
        before, after = (world_from_camera[:, :3].reshape(-1, 12)[knots.astype(int) + k] for k in (0, 1))
        moves = np.tile([turn / count, travel / count], (rows, count, 1))
        return np.dstack([before + shares[..., None] * (after - before), moves]).astype(np.float32)

    def draw(self, canvas: Floats, rays: Floats, rows: tuple[int, int], view: Floats) -> None:
        size = np.float32(self.half_width), np.float32(self.height)
        _draw(canvas, rays, rows, view, size, self._texture, np.empty((3, canvas.shape[1]), np.int32))


@inline_kernel
def clamp(value: Any, low: Any, high: Any) -> Any:
    """NaN gives `low`."""
    return (value if value < high else high) if value > low else low


@inner_kernel
def _trace(rays: Floats, row: int, view: Floats, size: tuple[Any, Any], spots: Ints) -> None:
    """For a row of pixels, the place in the texture and the footprint (0 for no ray), in 1/256 texels.

    The texture's upper half holds the floor and the ceiling, and its lower half the four walls.
    Everything is float32 and free of branches, so that the loop is vectorised.
    """
    half, height = size
    face, zero = np.float32(128 * SIDE), np.float32(0)
    scale = face * _HALF / half
    xx, xy, xz, ex, yx, yy, yz, ey = view[0], view[1], view[2], view[3], view[4], view[5], view[6], view[7]
    zx, zy, zz, ez, turn, travel = view[8], view[9], view[10], view[11], view[12], view[13]
    for j in range(spots.shape[1]):
        a0, b0, c0 = rays[0, row, j], rays[1, row, j], rays[2, row, j]
        a1, b1, c1 = rays[0, row + 1, j + 1], rays[1, row + 1, j + 1], rays[2, row + 1, j + 1]
        a, b, c = (a0 + a1) * _HALF, (b0 + b1) * _HALF, (c0 + c1) * _HALF
        diagonal2 = (a1 - a0) * (a1 - a0) + (b1 - b0) * (b1 - b0) + (c1 - c0) * (c1 - c0)
        x, y, z = xx * a + xy * b + xz * c, yx * a + yy * b + yz * c, zx * a + zy * b + zz * c
        to_x = (half - (ex if x > 0 else -ex)) / abs(x)
        to_y = (half - (ey if y > 0 else -ey)) / abs(y)
        to_z = (height - ez if z > 0 else ez) / abs(z)
        on_x = to_x < to_y
        to_wall, outwards = (to_x if on_x else to_y), (x if on_x else y)
        level = to_z < to_wall
        distance, facing = (to_z if level else to_wall), (z if level else outwards)
        px, py, pz = ex + distance * x + half, ey + distance * y + half, ez + distance * z
        u = (py if on_x & ~level else px) * scale + (face if facing > 0 else zero)
        v = py * scale if level else pz * scale + face + (face * _HALF if on_x else zero)
        smear = (turn * distance + travel) * _HALF
        spread = (diagonal2 * distance * distance / abs(facing) + smear * smear) * _HALF
        footprint = clamp(scale * math.sqrt(spread), FINEST, COARSEST)
        inset = footprint + FINEST  # keeps every texel that is read inside the texture
        spots[0, j] = np.int32(clamp(u, inset, face + face - inset))
        spots[1, j] = np.int32(clamp(v, inset, face + face - inset))
        spots[2, j] = np.int32(footprint if diagonal2 >= 0 else zero)


@inline_kernel
def _bilinear(texture: Image, start: int, side: int, u: int, v: int) -> int:
    """65536 times the value at (u, v), in 1/256 texels. Unsigned indices skip the test for negative ones."""
    u, v = u - 128, v - 128
    across, down, at = u & 255, v & 255, start + (v >> 8) * side + (u >> 8)
    a, b = np.int64(texture[np.uint64(at)]), np.int64(texture[np.uint64(at + 1)])
    c, d = np.int64(texture[np.uint64(at + side)]), np.int64(texture[np.uint64(at + side + 1)])
    upper, lower = (a << 8) + (b - a) * across, (c << 8) + (d - c) * across
    return int((upper << 8) + (lower - upper) * down)


@inner_kernel
def shade_line(line: Floats, spots: Ints, texture: Image, weight: Any) -> None:
    """Add the texture at the level nearest each footprint, blending two where neither is near."""
    start, side, level = 0, SIDE, 0
    for j in range(len(line)):
        if spots[2, j] == 0:
            continue
        while spots[2, j] >> level >= 448:
            start, side, level = start + side * side, side >> 1, level + 1
        while spots[2, j] >> level < 224:
            start, side, level = start - 4 * side * side, side << 1, level - 1
        u, v, coarse = spots[0, j] >> level, spots[1, j] >> level, (spots[2, j] >> level) - 320
        value = _bilinear(texture, start, side, u, v)
        if coarse > 0:
            value += (
                coarse * (_bilinear(texture, start + side * side, side >> 1, u >> 1, v >> 1) - value) >> 7
            )
        line[j] += weight * np.float32(value)


@kernel
def _draw(
    canvas: Floats,
    rays: Floats,
    rows: tuple[int, int],
    view: Floats,
    size: tuple[Any, Any],
    texture: Image,
    spots: Ints,
) -> None:
    for row in range(rows[0], rows[1]):
        for j in range(canvas.shape[1]):
            canvas[row, j] = 0
        samples = view[row - rows[0]]
        for sample in range(len(samples)):
            _trace(rays, row, samples[sample], size, spots)
            shade_line(canvas[row], spots, texture, np.float32(1 / (255 * 65536 * len(samples))))
