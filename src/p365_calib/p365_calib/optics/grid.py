"""Which parts of an image were seen."""

from __future__ import annotations

from dataclasses import dataclass

import cv2
import numpy as np

from p365_core.arrays import Bools, Floats, Image
from p365_core.lenses.lens import Lens

_CELLS = 16  # along the longer side


@dataclass(frozen=True, eq=False)
class Grid:
    """The image in cells (rows, columns). A cell is `lit` unless it lies outside a fisheye's circle."""

    counts: Floats
    lit: Bools
    centres: Floats
    rays: Floats

    @classmethod
    def of(cls, lens: Lens, pixels: Floats, brightest: Image | None) -> Grid:
        size = lens.known_size
        shape = [max(round(_CELLS * side / max(size)), 1) for side in size]
        us, vs = (np.linspace(-0.5, side - 0.5, cells + 1) for side, cells in zip(size, shape, strict=True))
        counts = np.histogram2d(pixels[:, 1], pixels[:, 0], (vs, us))[0]
        centres = np.stack(np.meshgrid(us[1:] + us[:-1], vs[1:] + vs[:-1]), -1) / 2
        rays = lens.unproject(centres)
        if brightest is None:
            return cls(counts, np.isfinite(rays[..., 0]) | (counts > 0), centres, rays)
        levels = cv2.resize(brightest, shape, interpolation=cv2.INTER_AREA)
        return cls(counts, (levels > 0.3 * np.median(levels[counts > 0])) | (counts > 0), centres, rays)

    @property
    def coverage(self) -> float:
        return float((self.counts[self.lit] > 0).mean())

    @property
    def flat(self) -> tuple[Floats, Bools]:
        """The cells' rays in a row, and which of them a board has covered."""
        rays = self.rays.reshape(-1, 3)
        return rays, (self.counts.ravel() > 0) & np.isfinite(rays[:, 0])
