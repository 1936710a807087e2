"""The curve behind Flow AUC, and the flow across the image."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from p365_core.report import blocks, charts
from p365_core.report.blocks import Content, Html
from p365_eval.score import Score

if TYPE_CHECKING:
    from p365_eval.flow import Flow

_HEIGHT = 380  # px
_POINTS = 500
_COLOURS = [[0, "#fffbe0"], [0.35, "#fee08b"], [0.7, "#fc9a58"], [1, "#d7402b"]]


def flow_section(score: Score) -> Content:
    if score.flow is None:
        return None
    meaning = (
        "The share of all flows, over poses and pixels, below each threshold. Flow AUC is the shaded area."
    )
    curve = blocks.figure("Flow AUC", _curve(score.flow), meaning)
    meaning = "The mean over all poses, at each pixel of the grid."
    return blocks.section(
        "Induced flow", blocks.columns(curve, blocks.figure("Across the image", _image(score.flow), meaning))
    )


def _curve(flow: Flow) -> Html:
    shares = 100 * np.append(0, flow.curve)[:: len(flow.curve) // _POINTS]
    area = charts.trace(
        np.column_stack([np.linspace(0, 100, len(shares)), shares]),
        "lines",
        line={"color": charts.BLUE, "width": 2},
        fill="tozeroy",
        fillcolor=charts.tinted(charts.BLUE, 0.15),
        hovertemplate="%{y:.1f} % below %{x:.1f} px<extra></extra>",
    )
    layout = {
        "xaxis": charts.axis("Threshold (px)", range=[0, 100]),
        "yaxis": charts.axis("Flows below it (%)", range=[0, 101]),
    }
    return charts.chart([area], layout, _HEIGHT)


def _image(flow: Flow) -> Html:
    cells = {
        "type": "heatmap",
        "x": flow.pixels[0, :, 0],
        "y": flow.pixels[:, 0, 1],
        "z": flow.by_pixel,
        "colorscale": _COLOURS,
        "colorbar": {"title": {"text": "Mean flow (px)", "side": "right"}, "thickness": 10, "len": 0.7},
        "hoverongaps": False,
        "hovertemplate": "%{z:.3~r} px<extra></extra>",
    }
    fixed = {"constrain": "domain", "showgrid": False}
    layout = {
        "xaxis": charts.axis("u (px)", **fixed),
        "yaxis": charts.axis("v (px)", autorange="reversed", scaleanchor="x", **fixed),
    }
    return charts.chart([cells], layout, _HEIGHT)
