"""Quantities over time, in panels that share their time axis."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from p365_core.geometry.arrays import Bools, Floats
from p365_core.report import charts
from p365_core.report.blocks import Html
from p365_core.report.charts import Spec

_PANEL_HEIGHT, _GAP, _MARGINS = 125, 14, 74  # px
_MOST_DOTS = 60
_LOG_RATIO = 20.0  # of the peak to the median


@dataclass(frozen=True, eq=False)
class Series:
    """A value at each of its increasing `times`; NaN where there is none."""

    times: Floats
    values: Floats
    name: str = ""
    colour: str = charts.BLUE
    dash: str = "solid"


@dataclass(frozen=True, eq=False)
class Panel:
    """Sizes, which are never negative. The axis turns logarithmic where a peak would flatten the rest."""

    title: str
    unit: str
    series: Sequence[Series]
    counts: bool = False


@dataclass(frozen=True, eq=False)
class Shading:
    """Marks the `chosen` ones of the timeline's times, across all panels."""

    name: str
    chosen: Bools
    colour: str


def timeline(times: Floats, title: str, panels: Sequence[Panel], shadings: Sequence[Shading] = ()) -> Html:
    """`times` set the range of the axis that `title` names. Integers there count images."""
    height = len(panels) * (_PANEL_HEIGHT + _GAP) - _GAP
    ticks = {"dtick": 1} if times.dtype.kind == "i" and len(times) < 20 else {}
    across = charts.axis(title, range=charts.extent(times), anchor=f"y{len(panels) + 1}", **ticks)
    layout: Spec = {
        "xaxis": across | {"mirror": False, "showgrid": False},
        "yaxis": {"visible": False, "range": [0, 1], "fixedrange": True},
        "showlegend": True,
    }
    traces = [_shade(times, shading) for shading in shadings if shading.chosen.any()]
    for index, panel in enumerate(panels):
        top = height - index * (_PANEL_HEIGHT + _GAP)
        domain = [(top - _PANEL_HEIGHT) / height, top / height]
        layout[f"yaxis{index + 2}"] = _value_axis(panel) | {"domain": domain}
        traces += [
            line | {"yaxis": f"y{index + 2}"} for series in panel.series for line in _lines(series, panel)
        ]
    return charts.chart(traces, layout, height + _MARGINS)


def _value_axis(panel: Panel) -> Spec:
    values = np.concatenate([series.values for series in panel.series])
    values = values[np.isfinite(values)]
    peak = values.max(initial=0)
    if panel.counts:
        scale: Spec = {"range": [0, 1.1 * max(peak, 1)], "dtick": charts.round_up(max(peak / 4, 1))}
    elif peak > 0 and values.min() > 0 and peak > _LOG_RATIO * np.median(values):
        scale = {"type": "log", **_log_ticks(values.min(), peak)}
    else:
        scale = {"range": [0, 1.1 * peak or 1], "nticks": 5}
    spec = charts.axis(panel.title, fixedrange=True, mirror=False, zeroline=True, **scale)
    spec["title"]["text"] += f"<br>({charts.label(panel.unit)})"
    return spec | {"zerolinecolor": charts.RULE}


def _log_ticks(low: float, high: float) -> Spec:
    powers = range(int(np.floor(np.log10(low))), int(np.ceil(np.log10(high))) + 1)
    ticks = [step * 10.0**power for power in powers for step in ((1, 3) if high < 1000 * low else (1,))]
    return {"tickvals": ticks, "ticktext": [f"{tick:g}" for tick in ticks]}


def _lines(series: Series, panel: Panel) -> list[Spec]:
    points = np.column_stack(charts.thin(series.times, series.values))
    alone = charts.isolated(points[:, 0]) | (len(points) <= _MOST_DOTS and series.dash == "solid")
    style: Spec = {
        "line": {
            "color": series.colour,
            "width": 1.4,
            "dash": series.dash,
            "shape": "hvh" if panel.counts else "linear",
        },
        "marker": {"color": series.colour, "size": 5 if alone.sum() <= _MOST_DOTS else 3},
        "hovertemplate": f"%{{y:.3~r}} {charts.label(panel.unit)} at %{{x:.6~r}}<extra></extra>",
    }
    return [
        charts.trace(points, "lines", series.name, **style),
        charts.trace(points[alone], "markers", **style),
    ]


def _shade(times: Floats, shading: Shading) -> Spec:
    """The outline keeps a single frame among thousands visible."""
    xs = charts.spans(times, shading.chosen)[:, [0, 0, 1, 1, 0]]
    boxes = np.stack([xs, np.broadcast_to([-1, 2, 2, -1, -1], xs.shape)], -1)
    colour = charts.tinted(shading.colour, 0.3)
    style = {"fill": "toself", "fillcolor": colour, "line": {"color": colour, "width": 1}}
    return charts.trace(charts.strokes(boxes), "lines", shading.name, **style)
