"""What a lens calibration writes besides the rig file: its figures, its report, and files for other tools."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from p365_calib.intrinsics.lens_models import convert_lens
from p365_calib.intrinsics.quality import LensQuality
from p365_calib.results import residual_figure
from p365_calib.settings import INTRINSICS
from p365_core.formats.calibration.kalibr import KALIBR_MODELS, ROS_MODELS, camera_info, kalibr_chain
from p365_core.geometry.arrays import Floats
from p365_core.report import blocks
from p365_core.report.blocks import Html, counted, number
from p365_core.report.plots import image_chart
from p365_core.runtime.warnings import warn
from p365_core.sensors.rig import Camera


def export_documents(cameras: Sequence[Camera], qualities: Mapping[str, LensQuality]) -> dict[str, Any]:
    """The calibrated cameras in the formats of Kalibr and ROS, by file name."""
    pairs = [(camera, qualities[camera.name].fit.rays) for camera in cameras if camera.name in qualities]
    files = {"camchain.yaml": kalibr_chain([_for_tool(*pair, "Kalibr", KALIBR_MODELS) for pair in pairs])}
    for camera, rays in pairs:
        name = re.sub(r"\W", "_", camera.name)
        files[f"{name}_camera_info.yaml"] = camera_info(_for_tool(camera, rays, "ROS", ROS_MODELS))
    return files


def _for_tool(camera: Camera, rays: Floats, tool: str, models: Collection[str]) -> Camera:
    """The camera with the lens, among the tool's `models`, that is nearest on the observed `rays` (n, 3)."""
    lens, model = camera.lens, camera.lens.model
    if model not in models:
        model = "pinhole" if model == "rational" else "kannala_brandt"
    held = ["k3"] if tool == "Kalibr" and model in ("pinhole", "unified") else []
    nearest = convert_lens(lens, model, rays, held)
    errors = np.linalg.norm(nearest.project(rays) - lens.project(rays), axis=1)
    if not errors.max() < INTRINSICS.warn_export_px:
        warn(
            "lens_export_inexact",
            f"{camera.name}: {tool} does not have all of this {lens.model} lens's terms. The file for it is "
            f"off by up to {np.nanmax(errors):.1f} px where boards were seen; rig.yaml is exact.",
        )
    return replace(camera, lens=nearest)


def lens_figures(quality: LensQuality) -> dict[str, Any]:
    """One camera's entry in intrinsics.json."""
    lens = quality.fit.lens
    return {
        "model": lens.model,
        "size": list(lens.known_size),
        "parameters": dict(zip(lens.parameter_names, lens.parameters, strict=True)),
        "sigmas": dict(zip(lens.parameter_names, quality.parameter_sigmas.tolist(), strict=True)),
        "views": quality.views,
        "reprojection_rms_px": quality.fit.rms,
        "held_out_rms_px": quality.held_out_rms,
        "sigma_px": quality.median_pixel_sigma,
        "coverage": quality.grid.coverage,
        "field_deg": float(np.degrees(quality.field_of_view)),
    }


def lens_section(name: str, quality: LensQuality) -> Html:
    """One camera's section of the report."""
    fit, lens, grid = quality.fit, quality.fit.lens, quality.grid
    field, sigma = number(np.degrees(quality.field_of_view), "°"), number(quality.median_pixel_sigma, "px", 2)
    headlines = [
        ("Held-out error", number(quality.held_out_rms, "px"), "RMS on frames left out of the fit"),
        ("Reprojection error", number(fit.rms, "px"), f"RMS in {counted(quality.views, 'view')}"),
        ("Coverage", f"{grid.coverage:.0%}", f"of the image\n{field} across"),
        ("Uncertainty, median", sigma, f"focal length {quality.focal_sigma:.2%}"),
    ]
    parameters = zip(lens.parameter_names, lens.parameters, quality.parameter_sigmas, strict=True)
    rows = [
        [term, f"{value:.6g}", f"{spread:.2g}" if spread else "held"] for term, value, spread in parameters
    ]

    def cell_map(values: Floats, unit: str) -> Html:
        return image_chart(lens.known_size, values, float(np.nanpercentile(values, 95)), unit)

    counts = cell_map(np.where(grid.counts > 0, grid.counts, np.nan), "points")
    sigmas = cell_map(np.where(grid.lit, quality.pixel_sigmas, np.nan), "px")
    return blocks.section(
        "{}: {}, {} x {}".format(name, lens.model, *lens.known_size),
        blocks.headlines(headlines),
        blocks.columns(
            blocks.figure("Coverage", counts, "Observed points in each cell. Film the grey ones."),
            blocks.figure("Uncertainty", sigmas, "A pixel's standard deviation. Grey cells have no ray."),
            residual_figure("Reprojection error", lens.size, fit.residuals),
            blocks.figure("Parameters", blocks.table(("Name", "Value", "Standard deviation"), rows, [0])),
        ),
    )
