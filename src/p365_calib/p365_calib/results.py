"""What the calibrations share in judging and reporting a result: residuals, folds, coverage and summaries."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from p365_core.formats.documents.io import write_document
from p365_core.geometry.arrays import Bools, Floats, Image, Ints
from p365_core.report import blocks
from p365_core.report.blocks import Content, Html, counted, number, write_page
from p365_core.report.plots import ErrorField, field_chart
from p365_core.runtime.startup import p365_version
from p365_core.runtime.warnings import Notice, warning_fields
from p365_core.sensors.lens import Lens
from p365_core.sensors.rig import Rig
from p365_gt.mapping.model.residuals import Residuals, residual_rms

RIG_FILE = "rig.yaml"
FOLDS = 5  # of the jackknife and the held-out error

_GRID_CELLS = 16  # along an image's longer side
_MIN_LIT_BRIGHTNESS = 0.3  # of the median where boards were seen; darker cells are outside the image circle


@dataclass(frozen=True, eq=False)
class CalibrationResult:
    """The calibrated rig. `summary` is the content of the result's JSON file."""

    rig: Rig
    summary: dict[str, Any]


def time_folds(frames: Ints) -> Ints:
    """The fold (n,) of each sighting, from its frame (n,).

    Neighbours in time share their errors, so a fold consists of two long stretches.
    """
    distinct, ranks = np.unique(frames, return_inverse=True)
    return np.asarray(ranks * min(2 * FOLDS, len(distinct)) // len(distinct) % FOLDS)


@dataclass(frozen=True, eq=False)
class CoverageGrid:
    """An image divided into cells. Each array's first two axes are the cells' rows and columns.

    `counts` are the observed points in each cell, and a cell is `lit` unless it lies outside a fisheye's
    image circle. `centres` (..., 2) are in pixels, and `rays` (..., 3) are theirs, or NaN.
    """

    counts: Floats
    lit: Bools
    centres: Floats
    rays: Floats

    @classmethod
    def of(cls, lens: Lens, pixels: Floats, max_brightness: Image | None) -> CoverageGrid:
        """Count `pixels` (n, 2). Without a thumbnail of the brightness, cells that have a ray are lit."""
        size = lens.known_size
        shape = [max(round(_GRID_CELLS * side / max(size)), 1) for side in size]
        us, vs = (np.linspace(-0.5, side - 0.5, cells + 1) for side, cells in zip(size, shape, strict=True))
        counts = np.histogram2d(pixels[:, 1], pixels[:, 0], (vs, us))[0]
        centres = np.stack(np.meshgrid(us[1:] + us[:-1], vs[1:] + vs[:-1]), -1) / 2
        rays = lens.unproject(centres)
        if max_brightness is None:
            lit = np.isfinite(rays[..., 0])
        else:
            levels = cv2.resize(max_brightness, shape, interpolation=cv2.INTER_AREA)
            lit = levels > _MIN_LIT_BRIGHTNESS * np.median(levels[counts > 0])
        return cls(counts, lit | (counts > 0), centres, rays)

    @property
    def coverage(self) -> float:
        """The share of the lit cells in which a point was observed."""
        return float((self.counts[self.lit] > 0).mean())

    def flat_rays(self) -> tuple[Floats, Bools]:
        """All cells' rays (cells, 3), and a mask of the valid ones where a point was observed."""
        rays = self.rays.reshape(-1, 3)
        return rays, (self.counts.ravel() > 0) & np.isfinite(rays[:, 0])


def make_summary(
    figures: dict[str, Any], settings: dict[str, Any], notices: Iterable[Notice]
) -> dict[str, Any]:
    """The content of a result's JSON file."""
    return {
        "format": 1,
        "version": p365_version(),
        **figures,
        **warning_fields(notices),
        "settings": settings,
    }


def write_summary(
    folder: Path, file_name: str, summary: dict[str, Any], title: str, content: Sequence[Content]
) -> None:
    """Write the summary as JSON, and report.html with its warnings above `content`."""
    content = [blocks.warnings(summary["warnings"]), *content]
    write_page(folder / "report.html", title, f"p365 {summary['version']}", content)
    write_document(folder / file_name, summary)


def image_size(size: tuple[int, int] | None, pixels: Floats) -> tuple[int, int]:
    """The calibration's image size, or if it states none, the extent of `pixels` (n, 2)."""
    width, height = size or np.ceil(pixels.max(0) + 0.5).clip(1).astype(int).tolist()
    return width, height


def error_field(size: tuple[int, int] | None, residuals: Residuals) -> ErrorField:
    """The residuals averaged over the cells of the image."""
    pixels = residuals.pixels
    return ErrorField.of_points(image_size(size, pixels), pixels, residuals.offsets, residuals.sizes)


def residual_figure(title: str, size: tuple[int, int] | None, residuals: Residuals) -> Html:
    """A map of the residuals across the image."""
    field = error_field(size, residuals)
    top = max(3 * float(np.nanmedian(field.rms)), 0.001)
    caption = (
        f"{number(residual_rms(residuals), 'px')} RMS over {counted(len(residuals.sizes), 'point')}. Arrows "
        f"are the mean error, and span a cell at {number(top, 'px', 2)}. Grey parts saw no board."
    )
    return blocks.figure(title, field_chart(field, top), caption)
