"""The room behind the boards: a box whose mottled, cluttered texture never repeats.

It is drawn by ray casting with mipmapped texture filtering, which is quick but not exact. Positions in the
texture are in fixed point, 256 steps to a texel.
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

_HEIGHT_M = 3.0
_WALKWAY_M = 2.5  # between the boards and the walls
_PIXELS_PER_SAMPLE, _MAX_TIME_SAMPLES = 4.0, 4  # motion blur takes one time sample for so many pixels moved
_HALF = np.float32(0.5)
FINEST, COARSEST = np.float32(256), np.float32(256 << (LEVELS - 2))  # the limits of a pixel's footprint


class Room:
    """A box, square in plan, from `-half_width` to `half_width` and from the floor to `height`."""

    def __init__(self, scene: Scene) -> None:
        self.half_width, self.height = max(scene.reach + _WALKWAY_M, _HEIGHT_M + 0.5), _HEIGHT_M
        self._texture = texture_pyramid(scene.seed)

    def view(
        self, world_from_camera: Floats, focal: float, timing: tuple[float, float, float], rows: int
    ) -> Floats:
        """The camera's motion during each row's exposure, as (rows, time samples, 14) for `draw`.

        `world_from_camera` (knots, 4, 4) and `timing` are those of a `render.ExposureWindow`. Each entry
        holds the first three rows of the pose, then the radians and metres that the camera moves during that
        sample.
        """
        first, per_row, exposure = timing
        steps = poses.invert(world_from_camera[:-1]) @ world_from_camera[1:]
        rotation = exposure * poses.angle(steps).sum()
        travel = exposure * np.linalg.norm(steps[:, :3, 3], axis=1).sum()
        count = int(
            np.clip(
                np.ceil((rotation + travel / self.height) * focal / _PIXELS_PER_SAMPLE), 1, _MAX_TIME_SAMPLES
            )
        )
        opens = first + per_row * (np.arange(rows) + 0.5)
        knots, fractions = np.divmod(
            np.add.outer(opens, exposure * (np.arange(count) + 0.5) / count) * len(steps), 1
        )
        before, after = (world_from_camera[:, :3].reshape(-1, 12)[knots.astype(int) + k] for k in (0, 1))
        motion = np.tile([rotation / count, travel / count], (rows, count, 1))
        return np.dstack([before + fractions[..., None] * (after - before), motion]).astype(np.float32)

    def draw(self, canvas: Floats, rays: Floats, rows: tuple[int, int], view: Floats) -> None:
        """Fill `rows` of the canvas with the room's light. `rays` are a `RayGrid`'s corners."""
        size = np.float32(self.half_width), np.float32(self.height)
        _draw(canvas, rays, rows, view, size, self._texture, np.empty((3, canvas.shape[1]), np.int32))


@lru_cache(maxsize=2)
def texture_pyramid(seed: int) -> Image:
    """The mipmap of a square of reflectances (255 is all the light), flattened level after level."""
    rng = np.random.default_rng([seed, 2])
    levels = [_mottle(rng)]
    for _ in range(_SHAPES):
        _add_shape(levels[0], rng)
    while len(levels) < LEVELS:
        levels.append(cv2.resize(levels[-1], None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA))
    return np.concatenate([level.ravel() for level in levels])


def _mottle(rng: np.random.Generator) -> Image:
    """Noise with as much contrast at each scale, so there is something to track from any distance."""
    field = np.full((8, 8), 65, np.float32)
    while len(field) < SIDE // 4:
        field = cv2.pyrUp(field)
        field += (rng.random(field.shape, np.float32) - 0.5) * 26
    return np.asarray(cv2.resize(np.clip(field, 8, 255).astype(np.uint8), (SIDE, SIDE)))


def _add_shape(image: Image, rng: np.random.Generator) -> None:
    """A dark or light polygon. None has four corners, which would pass for a marker's outline."""
    corners = (3, 5, 6)[rng.integers(3)]
    angles = (np.arange(corners) + rng.random(corners) * 0.8) * 2 * np.pi / corners
    stretch = rng.normal(size=(2, 2)) * 5 * 6 ** rng.random()
    outline = rng.random(2) * SIDE + np.column_stack([np.cos(angles), np.sin(angles)]) @ stretch
    shade = rng.uniform(6, 25) if rng.random() < 0.5 else rng.uniform(120, 200)
    cv2.fillConvexPoly(image, (outline * 16).astype(np.int32), shade, cv2.LINE_AA, 4)


@inline_kernel
def clamp(value: Any, low: Any, high: Any) -> Any:
    """Limit a value to a range. NaN gives `low`."""
    return (value if value < high else high) if value > low else low


@inner_kernel
def _trace(rays: Floats, row: int, view: Floats, size: tuple[Any, Any], lookups: Ints) -> None:
    """Cast a row's rays. `lookups` (3, columns) gets each pixel's u, v and footprint in the texture.

    The footprint is 0 where the lens has no ray. The texture's upper half holds the floor and the ceiling,
    and its lower half the four walls. Everything is float32 and free of branches, so that the loop is
    vectorised.
    """
    half, height = size
    face, zero = np.float32(128 * SIDE), np.float32(0)
    scale = face * _HALF / half
    xx, xy, xz, ex, yx, yy, yz, ey = view[0], view[1], view[2], view[3], view[4], view[5], view[6], view[7]
    zx, zy, zz, ez, rotation, travel = view[8], view[9], view[10], view[11], view[12], view[13]
    for j in range(lookups.shape[1]):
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
        horizontal = to_z < to_wall
        distance, facing = (to_z if horizontal else to_wall), (z if horizontal else outwards)
        px, py, pz = ex + distance * x + half, ey + distance * y + half, ez + distance * z
        u = (py if on_x & ~horizontal else px) * scale + (face if facing > 0 else zero)
        v = py * scale if horizontal else pz * scale + face + (face * _HALF if on_x else zero)
        smear = (rotation * distance + travel) * _HALF
        spread = (diagonal2 * distance * distance / abs(facing) + smear * smear) * _HALF
        footprint = clamp(scale * math.sqrt(spread), FINEST, COARSEST)
        inset = footprint + FINEST  # keeps every texel that is read inside the texture
        lookups[0, j] = np.int32(clamp(u, inset, face + face - inset))
        lookups[1, j] = np.int32(clamp(v, inset, face + face - inset))
        lookups[2, j] = np.int32(footprint if diagonal2 >= 0 else zero)


@inline_kernel
def _bilinear(texture: Image, start: int, side: int, u: int, v: int) -> int:
    """65536 times the texture's value at (u, v). Unsigned indices skip the test for negative ones."""
    u, v = u - 128, v - 128
    across, down, at = u & 255, v & 255, start + (v >> 8) * side + (u >> 8)
    a, b = np.int64(texture[np.uint64(at)]), np.int64(texture[np.uint64(at + 1)])
    c, d = np.int64(texture[np.uint64(at + side)]), np.int64(texture[np.uint64(at + side + 1)])
    upper, lower = (a << 8) + (b - a) * across, (c << 8) + (d - c) * across
    return int((upper << 8) + (lower - upper) * down)


@inner_kernel
def shade_line(line: Floats, lookups: Ints, texture: Image, weight: Any) -> None:
    """Add the texture to a row of pixels, from the mipmap level nearest each footprint or from two."""
    start, side, level = 0, SIDE, 0
    for j in range(len(line)):
        if lookups[2, j] == 0:
            continue
        while lookups[2, j] >> level >= 448:
            start, side, level = start + side * side, side >> 1, level + 1
        while lookups[2, j] >> level < 224:
            start, side, level = start - 4 * side * side, side << 1, level - 1
        u, v, coarse = lookups[0, j] >> level, lookups[1, j] >> level, (lookups[2, j] >> level) - 320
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
    lookups: Ints,
) -> None:
    for row in range(rows[0], rows[1]):
        for j in range(canvas.shape[1]):
            canvas[row, j] = 0
        samples = view[row - rows[0]]
        for sample in range(len(samples)):
            _trace(rays, row, samples[sample], size, lookups)
            shade_line(canvas[row], lookups, texture, np.float32(1 / (255 * 65536 * len(samples))))
