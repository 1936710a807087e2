"""The room behind the boards. It is filtered as a game would, which is quick but not exact."""

import math

import numpy as np

from p365_capture.simulation.scene import Scene
from p365_capture.simulation.texture import LEVELS, SIDE, texture_pyramid
from p365_core import poses
from p365_core.arrays import Floats, Image
from p365_core.jit import inline_kernel, inner_kernel, kernel

_HEIGHT = 3.0
_WALKWAY = 2.5  # between the boards and the walls
_PIXELS_PER_SAMPLE, _MOST_SAMPLES = 4.0, 4
_HALF, _ONE = np.float32(0.5), np.float32(1.0)


class Room:
    """A box, square in plan, from `-half_width` to `half_width` and from the floor to `height`."""

    def __init__(self, scene: Scene) -> None:
        self.half_width, self.height = max(scene.reach + _WALKWAY, _HEIGHT + 0.5), _HEIGHT
        self._texture = texture_pyramid(scene.seed)

    def view(self, world_from_camera: Floats, focal: float) -> Floats:
        """For a camera's poses through one exposure, a row for each time sample.

        It holds the pose's first three rows, then how far the camera turns and travels in that sample.
        """
        steps = poses.invert(world_from_camera[:-1]) @ world_from_camera[1:]
        turn, travel = poses.angle(steps).sum(), np.linalg.norm(steps[:, :3, 3], axis=1).sum()
        count = int(
            np.clip(np.ceil((turn + travel / self.height) * focal / _PIXELS_PER_SAMPLE), 1, _MOST_SAMPLES)
        )
        knots, shares = np.divmod((np.arange(count) + 0.5) / count * len(steps), 1)
        before, after = (world_from_camera[knots.astype(int) + k, :3].reshape(-1, 12) for k in (0, 1))
        moves = np.tile([turn / count, travel / count], (count, 1))
        return np.hstack([before + shares[:, None] * (after - before), moves]).astype(np.float32)

    def draw(self, canvas: Floats, rays: Floats, rows: tuple[int, int], view: Floats) -> None:
        size = np.float32(self.half_width), np.float32(self.height)
        _draw(canvas, rays, rows, view, size, self._texture, np.empty((3, canvas.shape[1]), np.float32))


@inner_kernel
def _trace(rays: Floats, row: int, view: Floats, size: tuple[float, float], spots: Floats) -> None:
    """For a row of pixels, the place in the texture and the footprint there, all in texels.

    The texture's upper half holds the floor and the ceiling, and its lower half the four walls.
    Everything is float32 and free of branches, so that the loop is vectorised.
    """
    half, height = size
    face, zero = np.float32(SIDE / 2), np.float32(0)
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
        spots[0, j] = (py if on_x & ~level else px) * scale + (face if facing > 0 else zero)
        spots[1, j] = py * scale if level else pz * scale + face + (face * _HALF if on_x else zero)
        smear = (turn * distance + travel) * _HALF
        spots[2, j] = scale * math.sqrt(
            (diagonal2 * distance * distance / abs(facing) + smear * smear) * _HALF
        )


@inline_kernel
def _bilinear(texture: Image, start: int, side: int, u: float, v: float) -> float:
    last = np.float32(side) - np.float32(1.001)
    u, v = min(max(u - _HALF, np.float32(0)), last), min(max(v - _HALF, np.float32(0)), last)  # type: ignore
    col, row = int(u), int(v)
    across, down = u - np.float32(col), v - np.float32(row)
    at, below, one = np.uint64(start + row * side + col), np.uint64(side), np.uint64(1)
    a, b = np.float32(texture[at]), np.float32(texture[at + one])
    c, d = np.float32(texture[at + below]), np.float32(texture[at + below + one])
    upper = a + across * (b - a)
    return upper + down * (c + across * (d - c) - upper)  # type: ignore


@inner_kernel
def _shade(line: Floats, spots: Floats, texture: Image, weight: float) -> None:
    """Add the texture, blended between the two levels whose texels are nearest the footprint."""
    start, side, shrink = 0, SIDE, _ONE
    for j in range(len(line)):
        u, v, footprint = spots[0, j], spots[1, j], spots[2, j]
        if not math.isfinite(u + v + footprint):
            continue
        while footprint * shrink >= 2 and side > SIDE >> (LEVELS - 2):
            start, side, shrink = start + side * side, side >> 1, shrink * _HALF
        while footprint * shrink < 1 and side < SIDE:
            start, side, shrink = start - 4 * side * side, side << 1, shrink + shrink
        u, v, coarse = u * shrink, v * shrink, min(footprint * shrink - _ONE, _ONE)
        value = _bilinear(texture, start, side, u, v)
        if coarse > 0:
            value += coarse * (
                _bilinear(texture, start + side * side, side >> 1, u * _HALF, v * _HALF) - value
            )
        line[j] += weight * value


@kernel
def _draw(
    canvas: Floats,
    rays: Floats,
    rows: tuple[int, int],
    view: Floats,
    size: tuple[float, float],
    texture: Image,
    spots: Floats,
) -> None:
    for row in range(rows[0], rows[1]):
        for j in range(canvas.shape[1]):
            canvas[row, j] = 0
        for sample in range(len(view)):
            _trace(rays, row, view[sample], size, spots)
            _shade(canvas[row], spots, texture, np.float32(1 / (255 * len(view))))  # type: ignore
