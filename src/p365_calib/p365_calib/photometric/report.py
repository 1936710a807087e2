"""A photometric calibration's figures, and its report."""

from typing import Any

import cv2
import numpy as np

from p365_calib.photometric.response import Response
from p365_calib.photometric.vignette import Vignette
from p365_core.geometry.arrays import Floats
from p365_core.report import blocks, charts
from p365_core.report.blocks import Html, counted, number
from p365_core.report.plots import image_chart


def figures(response: Response | None, vignette: Vignette | None) -> dict[str, Any]:
    return {
        "response": response and {"levels": list(response.levels), "error_levels": response.rms},
        "vignette": vignette
        and {
            "frames": vignette.frames,
            "coverage": vignette.coverage,
            "error_levels": vignette.rms,
            "sigma": float(np.nanmedian(vignette.sigmas)),
            "darkest": float(vignette.image.min()),
        },
    }


def sections(curve: Floats, response: Response | None, vignette: Vignette | None) -> list[Html]:
    line = charts.trace(np.column_stack([np.arange(len(curve)), curve]), "lines", line={"color": charts.BLUE})
    layout = {"xaxis": charts.axis("Grey level"), "yaxis": charts.axis("Light (0 to 255)")}
    caption = "As given."
    if response:
        caption = "Measured from level {} to {}, with an error of {} levels.".format(
            *response.levels, number(response.rms)
        )
    parts = [blocks.figure("Inverse response", charts.chart([line], layout, 400), caption)]
    if vignette:
        size, rows = vignette.image.shape[::-1], vignette.sigmas.shape
        lost = 100 - 100 * cv2.resize(
            vignette.image, (3 * rows[1], 3 * rows[0]), interpolation=cv2.INTER_AREA
        )
        seen = f"From {counted(vignette.frames, 'frame')}, with an error of {number(vignette.rms)} levels."
        maps = [
            ("Light lost to the vignette", lost, seen),
            (
                "Uncertainty",
                100 * vignette.sigmas,
                f"The plane covered {vignette.coverage:.0%} of the image.",
            ),
        ]
        for title, values, text in maps:
            parts.append(blocks.figure(title, image_chart(size, values, float(np.nanmax(values)), "%"), text))
    return [blocks.section("Response and vignette", blocks.columns(*parts))]
