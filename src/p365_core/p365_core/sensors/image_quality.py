"""How bright and how blurred an image is, in figures that need no second image to compare with."""

import math
from dataclasses import dataclass

import cv2
import numpy as np

from p365_core.geometry.arrays import Floats, Image


@dataclass(frozen=True)
class ImageQualitySettings:
    """The scale at which images are judged."""

    # Larger images are reduced to this long side, so that blur is relative to the field of view.
    max_side_px: int = 960
    # An edge's height is measured over this distance, so no wider blur can be told.
    edge_reach_px: int = 32
    # Only this share of the pixels, with the largest differences, counts as edges. The rest is mostly noise.
    edge_share: float = 0.002
    # Grey levels at or beyond these are clipped, or as good as clipped in video of limited range.
    dark_level: int = 20
    bright_level: int = 235
    # Lower edges, in grey levels, cannot be told from noise, and neither can their blur.
    min_edge_height: float = 16.0


SETTINGS = ImageQualitySettings()


@dataclass(frozen=True)
class ImageQuality:
    """An image's figures.

    `brightness` and `contrast` are the mean and the standard deviation of the grey levels, from 0 to 1.
    `dark_share` and `bright_share` count the clipped pixels. `blur` is the width of the sharpest edges in the
    direction in which they are widest, in pixels of the reduced image: 2 to 5 if sharp, NaN without edges.
    """

    brightness: float
    contrast: float
    dark_share: float
    bright_share: float
    blur: float


def reduced(image: Image, max_side: int) -> Image:
    """The image (h, w) or (h, w, 3), scaled down if its long side exceeds `max_side` pixels."""
    factor = max_side / max(image.shape[:2])
    if factor >= 1:
        return image
    size = [max(round(factor * side), 1) for side in image.shape[1::-1]]
    return np.asarray(cv2.resize(image, size, interpolation=cv2.INTER_AREA), np.uint8)


def image_quality(image: Image) -> ImageQuality:
    """Measure a grey (h, w) or RGB (h, w, 3) image."""
    small = reduced(image, SETTINGS.max_side_px)
    grey = np.asarray(small if small.ndim == 2 else cv2.cvtColor(small, cv2.COLOR_RGB2GRAY), np.uint8)
    levels = grey.astype(np.float32)
    widths = [width for side in (levels, levels.T) if (width := _edge_width(side)) is not None]
    return ImageQuality(
        float(levels.mean()) / 255,
        float(levels.std()) / 255,
        float((grey <= SETTINGS.dark_level).mean()),
        float((grey >= SETTINGS.bright_level).mean()),
        max(widths, default=math.nan),
    )


def _edge_width(levels: Floats) -> float | None:
    """The height of the strongest edges along the rows (h, w) over their steepest slope, in pixels.

    Blur lowers the slope and keeps the height. Rows are averaged in threes, which lowers the noise, and
    the median slope, which is the noise that remains, is subtracted.
    """
    reach = SETTINGS.edge_reach_px
    rows = cv2.blur(np.ascontiguousarray(levels), (1, 3))[::3]
    if rows.shape[1] <= reach:
        return None
    heights, rises = (np.abs(rows[:, step:] - rows[:, :-step]) for step in (reach, 2))
    height = float(np.quantile(heights, 1 - SETTINGS.edge_share))
    noise, steepest = np.quantile(rises, [0.5, 1 - SETTINGS.edge_share])
    rise = float(steepest - noise)
    return height / max(rise / 2, height / reach) if height >= SETTINGS.min_edge_height else None
