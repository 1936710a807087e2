"""A corridor that runs in a ring round the origin, so that no place in it shows the whole."""

import math
from typing import Any

import numpy as np

from p365_capture.simulation.room import COARSEST, FINEST, Room, shade_line, within
from p365_capture.simulation.texture import SIDE, texture_pyramid
from p365_core.geometry.arrays import Floats, Image, Ints
from p365_core.runtime.jit import inner_kernel, kernel

HALF_WIDTH, _HEIGHT = 1.5, 2.8
_TEXEL = 0.006  # m


class Corridor(Room):
    """`length` is that of its middle line. No surface repeats, unless the ring is `copies` equal parts."""

    def __init__(self, length: float, seed: int = 0, copies: int = 1) -> None:
        self.radius, self.height, self._period = length / (2 * math.pi), _HEIGHT, length / copies
        if self.radius <= HALF_WIDTH:
            raise ValueError(f"a ring of {length} m has no room for its inner wall")
        tiles = range(math.ceil(self._period / (SIDE * _TEXEL)))
        self._texture = np.stack([texture_pyramid(1000 * seed + tile) for tile in tiles])

    def draw(self, canvas: Floats, rays: Floats, rows: tuple[int, int], view: Floats) -> None:
        size = self.radius, self.height, self._period
        _draw(canvas, rays, rows, view, size, self._texture, np.empty((5, canvas.shape[1]), np.int32))


@inner_kernel
def _trace(rays: Floats, row: int, view: Floats, size: tuple[Any, Any, Any], spots: Ints) -> None:
    """As the room's, with the footprint in row 3 and the tile in row 4. A tile has a strip for each face."""
    radius, height, period = size
    ex, ey, ez, scale, side = view[3], view[7], view[11], 256 / _TEXEL, 256.0 * SIDE
    for j in range(spots.shape[1]):
        a0, b0, c0 = rays[0, row, j], rays[1, row, j], rays[2, row, j]
        a1, b1, c1 = rays[0, row + 1, j + 1], rays[1, row + 1, j + 1], rays[2, row + 1, j + 1]
        diagonal2 = (a1 - a0) ** 2 + (b1 - b0) ** 2 + (c1 - c0) ** 2
        if not diagonal2 >= 0:
            spots[4, j] = -1
            continue
        a, b, c = (a0 + a1) / 2, (b0 + b1) / 2, (c0 + c1) / 2
        x, y = view[0] * a + view[1] * b + view[2] * c, view[4] * a + view[5] * b + view[6] * c
        z = view[8] * a + view[9] * b + view[10] * c
        level2, outwards = x * x + y * y + 1e-12, ex * x + ey * y
        common = outwards * outwards - level2 * (ex * ex + ey * ey)
        inner = common + level2 * (radius - HALF_WIDTH) ** 2
        if inner > 0 and outwards < 0:
            root = math.sqrt(inner)
            strip, distance, facing = 0, (-outwards - root) / level2, root / (radius - HALF_WIDTH)
        else:
            root = math.sqrt(common + level2 * (radius + HALF_WIDTH) ** 2)
            strip, distance, facing = 1, (root - outwards) / level2, root / (radius + HALF_WIDTH)
        to_level = (height - ez if z > 0 else ez) / abs(z)
        if to_level < distance:
            strip, distance, facing = 2 + (z > 0), to_level, abs(z)
        px, py = ex + distance * x, ey + distance * y
        across = ez + distance * z if strip < 2 else math.sqrt(px * px + py * py) - radius + HALF_WIDTH
        along = (math.atan2(py, px) + math.pi) * radius
        along = (along - period * int(along / period)) * scale
        smear = (view[12] * distance + view[13]) / 2
        footprint = within(
            scale * math.sqrt((diagonal2 * distance**2 / facing + smear**2) / 2), FINEST, COARSEST
        )
        tile, inset = int(along / side), footprint + FINEST
        spots[0, j] = within(along - tile * side, inset, side - inset)
        spots[1, j] = within((strip + 0.25) * side / 4 + across * scale, inset, side - inset)
        spots[3, j], spots[4, j] = footprint, tile


@kernel
def _draw(
    canvas: Floats,
    rays: Floats,
    rows: tuple[int, int],
    view: Floats,
    size: tuple[Any, Any, Any],
    tiles: Image,
    spots: Ints,
) -> None:
    for row in range(rows[0], rows[1]):
        for j in range(canvas.shape[1]):
            canvas[row, j] = 0
        samples = view[row - rows[0]]
        for sample in range(len(samples)):
            _trace(rays, row, samples[sample], size, spots)
            for tile in range(len(tiles)):
                for j in range(canvas.shape[1]):
                    spots[2, j] = spots[3, j] if spots[4, j] == tile else 0
                shade_line(canvas[row], spots, tiles[tile], np.float32(1 / (255 * 65536 * len(samples))))
