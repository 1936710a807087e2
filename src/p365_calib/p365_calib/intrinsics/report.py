"""The calibration for Kalibr and ROS, in the nearest lens model that each has.

MERGED: A lens's figures, and its part of the report.
"""

import logging
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from p365_calib.intrinsics.lens_models import convert_lens
from p365_calib.intrinsics.quality import Quality
from p365_calib.results import residual_figure, residual_rms
from p365_core.formats.calibration.kalibr import KALIBR_MODELS, ROS_MODELS, camera_info, kalibr_chain
from p365_core.geometry.arrays import Floats
from p365_core.report import blocks
from p365_core.report.blocks import Html, counted, number
from p365_core.report.plots import image_chart
from p365_core.sensors.rig import Camera

log = logging.getLogger(__name__)

_HARMLESS = 0.5  # px


def exports(cameras: Sequence[Camera], qualities: Mapping[str, Quality]) -> dict[str, Any]:
    """Documents by file name, for the cameras that were calibrated."""
    pairs = [(camera, qualities[camera.name]) for camera in cameras if camera.name in qualities]
    files = {"camchain.yaml": kalibr_chain([_nearest(*pair, "Kalibr", KALIBR_MODELS) for pair in pairs])}
    for camera, quality in pairs:
        name = re.sub(r"\W", "_", camera.name)
        files[f"{name}_camera_info.yaml"] = camera_info(_nearest(camera, quality, "ROS", ROS_MODELS))
    return files


def _nearest(camera: Camera, quality: Quality, tool: str, models: Collection[str]) -> Camera:
    lens = camera.lens
    model = (
        lens.model if lens.model in models else "pinhole" if lens.model == "rational" else "kannala_brandt"
    )
    held = ["k3"] if tool == "Kalibr" and model in ("pinhole", "unified") else []
    nearest = convert_lens(lens, model, quality.rays, held)
    misses = np.linalg.norm(nearest.project(quality.rays) - lens.project(quality.rays), axis=1)
    if not misses.max() < _HARMLESS:
        log.warning(
            f"{camera.name}: {tool} does not have all of this {lens.model} lens's terms. The file for it is "
            f"off by up to {np.nanmax(misses):.1f} px where boards were seen; rig.yaml is exact."
        )
    return replace(camera, lens=nearest)


def figures(quality: Quality) -> dict[str, Any]:
    lens = quality.lens
    return {
        "model": lens.model,
        "size": list(lens.known_size),
        "parameters": dict(zip(lens.parameter_names, lens.parameters, strict=True)),
        "sigmas": dict(zip(lens.parameter_names, quality.parameter_sigmas.tolist(), strict=True)),
        "views": quality.views,
        "reprojection_rms_px": residual_rms([quality.errors]),
        "held_out_rms_px": quality.held_out_rms,
        "sigma_px": quality.typical_sigma,
        "coverage": quality.grid.coverage,
        "field_deg": float(np.degrees(quality.field)),
    }


def lens_section(name: str, quality: Quality) -> Html:
    lens, grid = quality.lens, quality.grid
    headlines = [
        ("Held-out error", number(quality.held_out_rms, "px"), "RMS on frames left out of the fit"),
        (
            "Reprojection error",
            number(residual_rms([quality.errors]), "px"),
            f"RMS in {counted(quality.views, 'view')}",
        ),
        (
            "Coverage",
            f"{grid.coverage:.0%}",
            f"of the image\n{number(np.degrees(quality.field), '°')} across",
        ),
        (
            "Uncertainty, median",
            number(quality.typical_sigma, "px", 2),
            f"focal length {quality.focal_sigma:.2%}",
        ),
    ]
    rows = [
        [term, f"{value:.6g}", f"{sigma:.2g}" if sigma else "held"]
        for term, value, sigma in zip(
            lens.parameter_names, lens.parameters, quality.parameter_sigmas, strict=True
        )
    ]
    counts = np.where(grid.counts > 0, grid.counts, np.nan)
    sigmas = np.where(grid.lit, quality.pixel_sigmas, np.nan)
    return blocks.section(
        "{}: {}, {} x {}".format(name, lens.model, *lens.known_size),
        blocks.headlines(headlines),
        blocks.columns(
            _map("Coverage", quality, counts, "points", "Observed points in each cell. Film the grey ones."),
            _map(
                "Uncertainty", quality, sigmas, "px", "A pixel's standard deviation. Grey cells have no ray."
            ),
            residual_figure("Reprojection error", lens.size, quality.errors),
            blocks.figure("Parameters", blocks.table(("Name", "Value", "Standard deviation"), rows, [0])),
        ),
    )


def _map(title: str, quality: Quality, values: Floats, unit: str, caption: str) -> Html:
    top = float(np.nanpercentile(values, 95))
    return blocks.figure(title, image_chart(quality.lens.known_size, values, top, unit), caption)
