"""How bright and how blurred an image is, in figures that need no second image to compare with."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import cv2
import numpy as np

from p365_core.geometry.arrays import Floats, Image, Ints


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

    # Detail is measured with this many cells along the image. Each averages noise away, and outlasts a smear.
    detail_cells: int = 48
    samples_per_cell: int = 10  # along each side
    detail_share: float = 0.01  # of the cells, with the most detail
    noise_sigmas: float = 2.5  # which noise exceeds in about that share
    rounding_level: float = 0.5  # what rounding and compression leave in a plain image, in grey levels
    plain_detail: float = 0.01  # a cell with less is plain: the eye just sees such a step
    # At full size, edges are sought along this many short lines in each of four directions.
    probes: int = 600
    edge_probes: int = 30  # those with the highest edges
    sharp_share: float = 0.25  # of those edges; the wider ones may be shadows, or crossed at a slant


SETTINGS = ImageQualitySettings()

_JPEG_QUALITY = 80
_DIRECTIONS = (0, 1), (1, 0), (1, 1), (1, -1)  # steps in row and column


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


class Legibility(NamedTuple):
    """The figures that say whether a fine pattern could be read in an image.

    `brightness` is the mean grey level, from 0 to 1. `detail` is the contrast of the strongest coarse
    features over the mean level, and `plain_share` is the share of the image that has none. `blur` is the
    width of the sharp edges in the direction in which they are widest, in the image's own pixels.
    It is NaN without edges.
    """

    brightness: float
    detail: float
    plain_share: float
    blur: float


def thumbnail(image: Image, max_side: int) -> bytes:
    """A grey (h, w) or RGB (h, w, 3) image as a JPEG, `reduced` to `max_side` pixels."""
    small = reduced(image, max_side)
    small = small if small.ndim == 2 else np.ascontiguousarray(small[..., ::-1])
    return bytes(cv2.imencode(".jpg", small, [cv2.IMWRITE_JPEG_QUALITY, _JPEG_QUALITY])[1])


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


def legibility(grey: Image, grey_range: tuple[int, int] = (0, 255)) -> Legibility:
    """Measure a grey image (h, w) from a fixed number of its pixels, so that any size costs the same.

    It is not reduced first, since a smear that hides a small marker in a large image would vanish.
    `grey_range` has the levels of black and white.
    """
    step = max(max(grey.shape) // (SETTINGS.detail_cells * SETTINGS.samples_per_cell), 1)
    size = [max(round(SETTINGS.detail_cells * side / max(grey.shape)), 1) for side in grey.shape[::-1]]
    samples = grey[::step, ::step].astype(np.float32)
    cells = cv2.resize(samples, size, interpolation=cv2.INTER_AREA)
    black, white = grey_range
    level = min(max(float(samples.mean()), black), white) - black
    probes = [grey[rows, columns].astype(np.float32) for rows, columns in _probes(grey.shape)]
    # Neighbouring pixels differ by about one sigma of the noise, which a cell averages down.
    noise = float(np.median(np.abs(np.diff(probes[0][0])).mean(1))) * math.sqrt(cells.size / samples.size)
    # Shading is smooth, and drops out of a cell's difference from the mean of its neighbourhood.
    contrast = np.abs(cells - cv2.blur(cells, (3, 3), borderType=cv2.BORDER_REPLICATE))
    detail = (contrast - max(SETTINGS.noise_sigmas * noise, SETTINGS.rounding_level)).clip(0) / max(level, 1)
    is_plain = cv2.dilate(detail, np.ones((3, 3))) < SETTINGS.plain_detail
    widths = [_probed_width(lines.mean(0)) for lines in probes]
    return Legibility(
        level / (white - black),
        float(np.quantile(detail, 1 - SETTINGS.detail_share)),
        float(is_plain.mean()),
        max((width for width in widths if width is not None), default=math.nan),
    )


@lru_cache(maxsize=4)
def _probes(shape: tuple[int, int]) -> list[tuple[Ints, Ints]]:
    """For each direction, the rows and columns (3, probes, length) of scattered lines, three pixels wide."""
    along = np.arange(SETTINGS.edge_reach_px + 1) - SETTINGS.edge_reach_px // 2
    across = np.arange(-1, 2)[:, None, None]
    rows, columns = (np.random.default_rng(0).random((SETTINGS.probes, 2)) * shape).astype(int).T[..., None]
    return [
        (
            (rows + down * along + (not down) * across).clip(0, shape[0] - 1),
            (columns + right * along + down * across).clip(0, shape[1] - 1),
        )
        for down, right in _DIRECTIONS
    ]


def _probed_width(lines: Floats) -> float | None:
    """The height of the sharp edges on lines (n, length) over their steepest slope, in steps."""
    heights, rises = np.ptp(lines, axis=1), np.abs(lines[:, 2:] - lines[:, :-2])
    highest = np.argsort(-heights)[: SETTINGS.edge_probes]
    highest = highest[heights[highest] >= max(SETTINGS.min_edge_height, heights.max() / 2)]
    if not len(highest):
        return None
    slopes = (rises[highest].max(1) - np.median(rises)) / 2
    widths = heights[highest] / np.maximum(slopes, heights[highest] / SETTINGS.edge_reach_px)
    return float(np.quantile(widths, SETTINGS.sharp_share))
