"""The rays through the corners of a lens's pixels, and the tiles by which boards are culled."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from p365_core.geometry.arrays import Floats
from p365_core.sensors.lens import Lens

TILE = 16


@dataclass(frozen=True, eq=False)
class RayGrid:
    """A canvas of whole tiles, on which the image starts at (`border`, `border`).

    `corners` (3, rows + 1, cols + 1) are unit rays, NaN where the lens has none. A row of `tiles`
    (rows, cols, 5) holds the axis of a cone round the tile, the cone's angle, and a pixel's angle.
    """

    corners: Floats
    tiles: Floats
    border: int

    @property
    def shape(self) -> tuple[int, int]:
        return self.corners.shape[1] - 1, self.corners.shape[2] - 1


@lru_cache(maxsize=4)
def ray_grid(lens: Lens, border: int) -> RayGrid:
    """The border lets blur draw on what lies just outside the image, as at a 360 image's seam."""
    across, down = (-(-(side + 2 * border) // TILE) for side in lens.known_size)
    us, vs = (np.arange(count * TILE + 1) - border - 0.5 for count in (across, down))
    corners, tiles = np.empty((3, len(vs), len(us)), np.float32), np.empty((down, across, 5))

    def fill(row: int) -> None:
        strip = slice(row * TILE, (row + 1) * TILE + 1)
        rays = lens.unproject(np.stack(np.meshgrid(us, vs[strip]), -1))
        corners[:, strip] = np.moveaxis(rays, -1, 0)
        tiles[row] = _describe_tiles(corners[:, strip])

    with ThreadPoolExecutor(2) as threads:
        list(threads.map(fill, range(down)))
    return RayGrid(corners, tiles, border)


def _describe_tiles(strip: Floats) -> Floats:
    windows = np.lib.stride_tricks.sliding_window_view(strip, TILE + 1, axis=2)[:, :, ::TILE]
    rays = np.ascontiguousarray(windows.transpose(0, 2, 1, 3))  # axis, tile, row, column
    axes = np.nansum(rays, axis=(2, 3))
    axes /= np.maximum(np.linalg.norm(axes, axis=0), 1e-9)
    middle = TILE // 2
    steps = (
        _longest(np.diff(rays[:, :, :, middle : middle + 2], axis=3)),
        _longest(np.diff(rays[:, :, middle : middle + 2], axis=2)),
    )
    # Near a 360 image's poles pixels are slivers, far finer than anything that they show.
    pixel = np.fmax(np.fmin(*steps), np.fmax(*steps) / 3)
    cone = 2 * np.arcsin(np.minimum(_longest(rays - axes[:, :, None, None]) / 2, 1))
    return np.column_stack([axes.T, cone, np.where(np.isnan(pixel), cone, pixel)])


def _longest(vectors: Floats) -> Floats:
    """The greatest length in each tile, passing over NaN."""
    return np.asarray(np.sqrt(np.fmax.reduce(np.einsum("k...,k...", vectors, vectors), axis=(1, 2))))
