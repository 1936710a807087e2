"""What the result folders and their reports have in common.

MERGED: Which parts of an image were seen.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from p365_calib.optics.model import State, Views
from p365_core.formats.documents.io import write_document
from p365_core.geometry.arrays import Bools, Floats, Image
from p365_core.report import blocks
from p365_core.report.blocks import Content, Html, counted, number, write_page
from p365_core.report.plots import ErrorField, field_chart
from p365_core.sensors.lens import Lens
from p365_core.sensors.rig import Rig
from p365_gt.results.residuals import Residuals, residuals_at

RIG_FILE = "rig.yaml"


@dataclass(frozen=True, eq=False)
class CalibrationResult:
    """`summary` is the content of the result's JSON file."""

    rig: Rig
    summary: dict[str, Any]


def camera_residuals(views: Views, state: State, camera: int = 0) -> Residuals:
    own = views[views.sightings.cameras == camera]
    return residuals_at(
        own.sightings, np.arange(len(own)), state.lenses[camera], state.camera_from_board(own)
    )


def residual_rms(errors: Sequence[Residuals]) -> float:
    return float(np.sqrt(np.mean(np.concatenate([part.sizes for part in errors]) ** 2)))


def make_summary(
    figures: dict[str, Any], settings: dict[str, Any], warnings: Sequence[str]
) -> dict[str, Any]:
    return {
        "format": 1,
        "version": version("p365"),
        **figures,
        "warnings": list(warnings),
        "settings": settings,
    }


def write_summary(
    folder: Path, marker: str, summary: dict[str, Any], title: str, content: Sequence[Content]
) -> None:
    """As JSON, and as the report."""
    content = [blocks.warnings(summary["warnings"]), *content]
    write_page(folder / "report.html", title, f"p365 {summary['version']}", content)
    write_document(folder / marker, summary)


def image_size(size: tuple[int, int] | None, pixels: Floats) -> tuple[int, int]:
    """Where the calibration does not state it, as far as the pixels reach."""
    width, height = size or np.ceil(pixels.max(0) + 0.5).clip(1).astype(int).tolist()
    return width, height


def residual_figure(title: str, size: tuple[int, int] | None, errors: Residuals) -> Html:
    field = ErrorField.of_points(image_size(size, errors.pixels), errors.pixels, errors.offsets, errors.sizes)
    top = max(3 * float(np.nanmedian(field.rms)), 0.001)
    caption = (
        f"{number(residual_rms([errors]), 'px')} RMS over {counted(len(errors.sizes), 'point')}. Arrows are the mean "
        f"error, and span a cell at {number(top, 'px', 2)}. Grey parts saw no board."
    )
    return blocks.figure(title, field_chart(field, top), caption)


_CELLS = 16  # along the longer side


@dataclass(frozen=True, eq=False)
class CoverageGrid:
    """The image in cells (rows, columns). A cell is `lit` unless it lies outside a fisheye's circle."""

    counts: Floats
    lit: Bools
    centres: Floats
    rays: Floats

    @classmethod
    def of(cls, lens: Lens, pixels: Floats, brightest: Image | None) -> CoverageGrid:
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
