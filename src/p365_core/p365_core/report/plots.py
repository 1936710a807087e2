"""MERGED: to be rewritten."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from p365_core.geometry.arrays import Bools, Floats
from p365_core.report import charts
from p365_core.report.blocks import Html
from p365_core.report.charts import Spec

_PANEL_HEIGHT, _GAP, _TIMELINE_MARGINS = 125, 14, 74  # px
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
    return charts.chart(traces, layout, height + _TIMELINE_MARGINS)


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


_HEIGHT = 500  # px
_LEAST_SIZE = 0.05  # m
_GRID_STEPS = 10


def path(times: Floats, positions: Floats, name: str, colour: str, when: str = "{} s") -> list[Spec]:
    """A line that breaks where positions are NaN. On hover, `when` frames the time."""
    times, positions = charts.thin(times, positions)
    alone = charts.isolated(times)
    hover = {
        "hovertemplate": when.format("%{customdata:.6~r}") + "<extra></extra>",
        "legendgroup": charts.label(name),
    }
    line, dot = {"color": colour, "width": 1.8}, {"color": colour, "size": 4}
    return [
        charts.trace(positions, "lines", name, line=line, customdata=times, **hover),
        charts.trace(positions[alone], "markers", marker=dot, customdata=times[alone], **hover),
    ]


def plan(traces: Sequence[Spec], names: Sequence[str]) -> Html:
    """Seen from above, with equal axes. `names` are those of x, y and z."""
    layout = {
        "xaxis": charts.axis(f"{names[0]} (m)"),
        "yaxis": charts.axis(f"{names[1]} (m)", scaleanchor="x", scaleratio=1),
    }
    flat = [{key: value for key, value in each.items() if key != "z"} for each in traces]
    return charts.chart(flat, layout, _HEIGHT)


def view_3d(traces: Sequence[Spec], names: Sequence[str]) -> Html:
    """An orthographic view over a measured grid."""
    points = np.vstack([np.column_stack([each[key] for key in "xyz"]) for each in traces])
    low, high = np.nanmin(points, 0), np.nanmax(points, 0)
    layout = {
        "xaxis": {"visible": False},
        "yaxis": {"visible": False, "scaleanchor": "x", "scaleratio": 1},
        "margin": {"l": 4, "r": 4, "t": 4, "b": 4},
        "showlegend": False,
    }
    return charts.chart([*_grid(low, high, names), *traces], layout, _HEIGHT, orbit=True)


def _grid(low: Floats, high: Floats, names: Sequence[str]) -> list[Spec]:
    """A floor and a post, with numbers along the edges that are nearest in the first view."""
    step = charts.round_up(max((high - low).max(), _LEAST_SIZE) / _GRID_STEPS)
    # A floor that is a hair below zero should not cost a whole step.
    first, last = np.floor(low / step + 0.05), np.ceil(high / step - 0.05)
    xs, ys, zs = (step * np.arange(a, max(b, a + 1) + 1) + 0.0 for a, b in zip(first, last, strict=True))
    away = 0.06 * max(np.ptp(xs), np.ptp(ys), np.ptp(zs))
    lines = [[(x, ys[0], zs[0]), (x, ys[-1], zs[0])] for x in xs]
    lines += [[(xs[0], y, zs[0]), (xs[-1], y, zs[0])] for y in ys]
    lines += [[(xs[0], ys[0], zs[0]), (xs[0], ys[0], zs[-1])]]
    lines += [[(xs[0], ys[0], z), (xs[0] - away / 4, ys[0], z)] for z in zs]
    texts = [((x, ys[0] - away, zs[0]), f"{x:g}") for x in xs]
    texts += [((xs[-1] + away, y, zs[0]), f"{y:g}") for y in ys]
    texts += [((xs[0] - away, ys[0], z), f"{z:g}") for z in zs[1:]]
    titles = [
        (xs.mean(), ys[0] - 3 * away, zs[0]),
        (xs[-1] + 2.6 * away, ys.mean(), zs[0]),
        (xs[0], ys[0], zs[-1] + away),
    ]
    texts += [(place, charts.label(f"{name} (m)")) for place, name in zip(titles, names, strict=True)]
    places, words = zip(*texts, strict=True)
    return [
        charts.trace(charts.strokes(np.array(lines)), "lines", line={"color": charts.RULE, "width": 0.8}),
        charts.trace(np.array(places), "text", text=words, textfont={"color": charts.GREY, "size": 11}),
    ]


_MOST_CELLS, _LEAST_CELLS = 24, 8  # along the longer side
_POINTS_PER_CELL = 12
_MARGINS = 170, 74  # px across and down
_LEAST_FOR_ARROW = 4  # points
_COLOURS = [[0, "#fffbe0"], [0.35, "#fee08b"], [0.7, "#fc9a58"], [1, "#d7402b"]]
_HEAD = np.array([0, 1, 0.7 + 0.18j, 1, 0.7 - 0.18j])  # an arrow from 0 to 1, in the complex plane


@dataclass(frozen=True, eq=False)
class ErrorField:
    """For each cell (rows, columns) of an image of `size`: its points' count, RMS size and mean offset."""

    size: tuple[int, int]
    counts: Floats
    rms: Floats
    means: Floats

    @classmethod
    def of_points(cls, size: tuple[int, int], pixels: Floats, offsets: Floats, sizes: Floats) -> ErrorField:
        """Fewer points get larger cells. An empty cell is NaN."""
        along = np.clip(np.sqrt(len(pixels) / _POINTS_PER_CELL), _LEAST_CELLS, _MOST_CELLS)
        across, down = (max(round(along * side / max(size)), 1) for side in size)
        cells = ((pixels + 0.5) / size * (across, down)).astype(int).clip(0, (across - 1, down - 1))
        index = cells[:, 1] * across + cells[:, 0]
        counts, *sums = (
            np.bincount(index, weights, across * down).reshape(down, across)
            for weights in (None, sizes**2, *offsets.T)
        )
        squares, *means = (total / np.where(counts > 0, counts, np.nan) for total in sums)
        return cls(size, counts, np.sqrt(squares), np.stack(means, -1))

    @property
    def cell(self) -> Floats:
        """A cell's width and height."""
        return np.asarray(np.divide(self.size, self.counts.shape[::-1]))


def field_chart(field: ErrorField, top: float, height: int = 400) -> Html:
    """`top` pixels is the end of the colour scale, and the error whose arrow is one cell long."""
    down, across = field.counts.shape
    us, vs = (np.arange(across) + 0.5) * field.cell[0], (np.arange(down) + 0.5) * field.cell[1]
    hover = {
        "customdata": field.counts,
        "hovertemplate": "%{z:.3~r} px RMS, %{customdata} points<extra></extra>",
    }
    arrows = _arrows(field, us + 1j * vs[:, None], top)
    return image_chart(field.size, field.rms, top, "RMS (px)", height, [arrows], **hover)


def image_chart(
    size: tuple[int, int],
    values: Floats,
    top: float,
    unit: str,
    height: int = 400,
    over: Sequence[Spec] = (),
    **more: Any,
) -> Html:
    """`values` (rows, columns) across an image, coloured from 0 to `top`, under the traces `over`."""
    (width, tall), (down, across) = size, values.shape
    cells = {
        "type": "heatmap",
        "x": np.linspace(0, width, across + 1),
        "y": np.linspace(0, tall, down + 1),
        "z": values,
        "zmin": 0,
        "zmax": top,
        "colorscale": _COLOURS,
        "colorbar": {"title": {"text": unit, "side": "right"}, "thickness": 10, "len": 0.7},
        "hoverongaps": False,
        "hovertemplate": f"%{{z:.3~r}} {unit}<extra></extra>",
        **more,
    }
    widest = round((height - _MARGINS[1]) * width / tall) + _MARGINS[0]  # keeps the colour bar beside it
    fixed = {"constrain": "domain", "showgrid": False}
    layout = {
        "xaxis": charts.axis("u (px)", range=[0, width], **fixed),
        "yaxis": charts.axis("v (px)", range=[tall, 0], scaleanchor="x", **fixed),
        "plot_bgcolor": "#f1f3f6",
    }
    return charts.chart([cells, *over], layout, height, widest)


def _arrows(field: ErrorField, centres: Floats, top: float) -> Spec:
    enough = field.counts >= _LEAST_FOR_ARROW
    shares = field.means[enough] @ [1, 1j] / top
    reach = shares / np.maximum(np.abs(shares), 1) * field.cell.min()
    arrows = centres[enough][:, None] + reach[:, None] * (_HEAD - 0.5)
    points = charts.strokes(np.stack([arrows.real, arrows.imag], -1).round(1))
    return charts.trace(points, "lines", line={"color": charts.INK, "width": 1})
