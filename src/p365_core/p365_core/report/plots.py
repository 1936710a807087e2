"""The plots that reports share: timelines, paths in space, and errors across an image.

Paths are in metres, in a right-handed frame whose z is up on the page.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from p365_core.geometry.arrays import Bools, Floats
from p365_core.report import charts
from p365_core.report.blocks import Html
from p365_core.report.charts import Spec


@dataclass(frozen=True)
class PlotSettings:
    """When a plot changes the way that it draws its data."""

    # A series with this few samples gets a dot for each.
    max_dots: int = 60
    # An axis is logarithmic if its peak is this many times its median, and would flatten the rest.
    min_log_ratio: float = 20.0
    # The 3D view's grid has about this many steps, over at least this extent.
    grid_steps: int = 10
    min_extent_m: float = 0.05
    # An error field has this many cells along the image's longer side, and fewer if it has few points.
    min_cells: int = 8
    max_cells: int = 24
    points_per_cell: int = 12
    # A cell shows its mean error as an arrow if it has this many points.
    min_arrow_points: int = 4


PLOTS = PlotSettings()

_PANEL_HEIGHT_PX, _PANEL_GAP_PX = 125, 14
_PATH_HEIGHT_PX = 500
_MARGIN_X_PX, _MARGIN_Y_PX = 170, 74  # around the axes of an image chart, or above and below a timeline
HEAT_COLOURS = [[0, "#fffbe0"], [0.35, "#fee08b"], [0.7, "#fc9a58"], [1, "#d7402b"]]
_ARROW = np.array([0, 1, 0.7 + 0.18j, 1, 0.7 - 0.18j])  # from 0 to 1, in the complex plane


@dataclass(frozen=True, eq=False)
class Series:
    """`values` (n,) at increasing `times` (n,), with NaN where there is none."""

    times: Floats
    values: Floats
    name: str = ""
    colour: str = charts.BLUE
    dash: str = "solid"


@dataclass(frozen=True, eq=False)
class Panel:
    """Series of non-negative values on one axis. With `counts`, they are integers and drawn as steps."""

    title: str
    unit: str
    series: Sequence[Series]
    counts: bool = False


@dataclass(frozen=True, eq=False)
class Shading:
    """A band across all panels, over those of the timeline's times (n,) that are `chosen`."""

    name: str
    chosen: Bools
    colour: str


def timeline(times: Floats, title: str, panels: Sequence[Panel], shadings: Sequence[Shading] = ()) -> Html:
    """Stack panels over one time axis, which `title` names and `times` (n,) span. Integers count images."""
    height = len(panels) * (_PANEL_HEIGHT_PX + _PANEL_GAP_PX) - _PANEL_GAP_PX
    ticks = {"dtick": 1} if times.dtype.kind == "i" and len(times) < 20 else {}
    time_axis = charts.axis(title, range=charts.extent(times), anchor=f"y{len(panels) + 1}", **ticks)
    layout: Spec = {
        "xaxis": time_axis | {"mirror": False, "showgrid": False},
        "yaxis": {"visible": False, "range": [0, 1], "fixedrange": True},
        "showlegend": True,
    }
    traces = [_shading_trace(times, shading) for shading in shadings if shading.chosen.any()]
    for index, panel in enumerate(panels):
        top = height - index * (_PANEL_HEIGHT_PX + _PANEL_GAP_PX)
        domain = [(top - _PANEL_HEIGHT_PX) / height, top / height]
        layout[f"yaxis{index + 2}"] = _value_axis(panel) | {"domain": domain}
        traces += [
            line | {"yaxis": f"y{index + 2}"}
            for series in panel.series
            for line in _series_traces(series, panel)
        ]
    return charts.chart(traces, layout, height + _MARGIN_Y_PX)


def _value_axis(panel: Panel) -> Spec:
    values = np.concatenate([series.values for series in panel.series])
    values = values[np.isfinite(values)]
    peak = values.max(initial=0)
    if panel.counts:
        scale: Spec = {"range": [0, 1.1 * max(peak, 1)], "dtick": charts.round_up(max(peak / 4, 1))}
    elif peak > 0 and values.min() > 0 and peak > PLOTS.min_log_ratio * np.median(values):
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


def _series_traces(series: Series, panel: Panel) -> list[Spec]:
    points = np.column_stack(charts.thin(series.times, series.values))
    dotted = charts.isolated(points[:, 0]) | (len(points) <= PLOTS.max_dots and series.dash == "solid")
    style: Spec = {
        "line": {
            "color": series.colour,
            "width": 1.4,
            "dash": series.dash,
            "shape": "hvh" if panel.counts else "linear",
        },
        "marker": {"color": series.colour, "size": 5 if dotted.sum() <= PLOTS.max_dots else 3},
        "hovertemplate": f"%{{y:.3~r}} {charts.label(panel.unit)} at %{{x:.6~r}}<extra></extra>",
    }
    return [
        charts.trace(points, "lines", series.name, **style),
        charts.trace(points[dotted], "markers", **style),
    ]


def _shading_trace(times: Floats, shading: Shading) -> Spec:
    """The outline keeps a single frame among thousands visible."""
    xs = charts.spans(times, shading.chosen)[:, [0, 0, 1, 1, 0]]
    boxes = np.stack([xs, np.broadcast_to([-1, 2, 2, -1, -1], xs.shape)], -1)
    colour = charts.tinted(shading.colour, 0.3)
    style = {"fill": "toself", "fillcolor": colour, "line": {"color": colour, "width": 1}}
    return charts.trace(charts.strokes(boxes), "lines", shading.name, **style)


def path(times: Floats, positions: Floats, name: str, colour: str, when: str = "{} s") -> list[Spec]:
    """Return the traces of `positions` (n, 3), which break at NaN. `when` formats the time on hover."""
    times, positions = charts.thin(times, positions)
    dotted = charts.isolated(times)
    hover = {
        "hovertemplate": when.format("%{customdata:.6~r}") + "<extra></extra>",
        "legendgroup": charts.label(name),
    }
    line, dot = {"color": colour, "width": 1.8}, {"color": colour, "size": 4}
    return [
        charts.trace(positions, "lines", name, line=line, customdata=times, **hover),
        charts.trace(positions[dotted], "markers", marker=dot, customdata=times[dotted], **hover),
    ]


def plan(traces: Sequence[Spec], names: Sequence[str]) -> Html:
    """Draw traces from above, with equal axes. `names` are those of x, y and z."""
    layout = {
        "xaxis": charts.axis(f"{names[0]} (m)"),
        "yaxis": charts.axis(f"{names[1]} (m)", scaleanchor="x", scaleratio=1),
    }
    flat = [{key: value for key, value in each.items() if key != "z"} for each in traces]
    return charts.chart(flat, layout, _PATH_HEIGHT_PX)


def view_3d(traces: Sequence[Spec], names: Sequence[str]) -> Html:
    """Draw traces in a rotatable orthographic view over a metric grid. It needs no WebGL."""
    points = np.vstack([np.column_stack([each[key] for key in "xyz"]) for each in traces])
    low, high = np.nanmin(points, 0), np.nanmax(points, 0)
    layout = {
        "xaxis": {"visible": False},
        "yaxis": {"visible": False, "scaleanchor": "x", "scaleratio": 1},
        "margin": {"l": 4, "r": 4, "t": 4, "b": 4},
        "showlegend": False,
    }
    return charts.chart([*_floor_grid(low, high, names), *traces], layout, _PATH_HEIGHT_PX, orbit=True)


def _floor_grid(low: Floats, high: Floats, names: Sequence[str]) -> list[Spec]:
    """Return a floor grid and a vertical axis, labelled along the edges nearest the first viewpoint."""
    step = charts.round_up(max((high - low).max(), PLOTS.min_extent_m) / PLOTS.grid_steps)
    # A floor that is just below zero should not cost a whole step.
    first, last = np.floor(low / step + 0.05), np.ceil(high / step - 0.05)
    xs, ys, zs = (step * np.arange(a, max(b, a + 1) + 1) + 0.0 for a, b in zip(first, last, strict=True))
    offset = 0.06 * max(np.ptp(xs), np.ptp(ys), np.ptp(zs))
    lines = [[(x, ys[0], zs[0]), (x, ys[-1], zs[0])] for x in xs]
    lines += [[(xs[0], y, zs[0]), (xs[-1], y, zs[0])] for y in ys]
    lines += [[(xs[0], ys[0], zs[0]), (xs[0], ys[0], zs[-1])]]
    lines += [[(xs[0], ys[0], z), (xs[0] - offset / 4, ys[0], z)] for z in zs]
    texts = [((x, ys[0] - offset, zs[0]), f"{x:g}") for x in xs]
    texts += [((xs[-1] + offset, y, zs[0]), f"{y:g}") for y in ys]
    texts += [((xs[0] - offset, ys[0], z), f"{z:g}") for z in zs[1:]]
    titles = [
        (xs.mean(), ys[0] - 3 * offset, zs[0]),
        (xs[-1] + 2.6 * offset, ys.mean(), zs[0]),
        (xs[0], ys[0], zs[-1] + offset),
    ]
    texts += [(position, charts.label(f"{name} (m)")) for position, name in zip(titles, names, strict=True)]
    positions, words = zip(*texts, strict=True)
    return [
        charts.trace(charts.strokes(np.array(lines)), "lines", line={"color": charts.RULE, "width": 0.8}),
        charts.trace(np.array(positions), "text", text=words, textfont={"color": charts.GREY, "size": 11}),
    ]


@dataclass(frozen=True, eq=False)
class ErrorField:
    """Reprojection errors, binned over an image of `size` (width, height).

    `counts` and `rms` (rows, columns) are each cell's number of points and RMS error, and `means`
    (rows, columns, 2) its mean error vector. Errors are in pixels, and NaN in an empty cell.
    """

    size: tuple[int, int]
    counts: Floats
    rms: Floats
    means: Floats

    @classmethod
    def of_points(cls, size: tuple[int, int], pixels: Floats, offsets: Floats, sizes: Floats) -> ErrorField:
        """Bin error vectors `offsets` (n, 2) and magnitudes `sizes` (n,) by their `pixels` (n, 2)."""
        cells_along = np.clip(np.sqrt(len(pixels) / PLOTS.points_per_cell), PLOTS.min_cells, PLOTS.max_cells)
        across, down = (max(round(cells_along * side / max(size)), 1) for side in size)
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
        """A cell's width and height, in pixels."""
        return np.asarray(np.divide(self.size, self.counts.shape[::-1]))


def field_chart(field: ErrorField, top: float, height: int = 400) -> Html:
    """Draw RMS errors as colour and means as arrows. At `top` pixels, an arrow is one cell long."""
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
    """Draw `values` (rows, columns) across an image, coloured from 0 to `top`, under the traces `over`."""
    (image_width, image_height), (down, across) = size, values.shape
    cells = {
        "type": "heatmap",
        "x": np.linspace(0, image_width, across + 1),
        "y": np.linspace(0, image_height, down + 1),
        "z": values,
        "zmin": 0,
        "zmax": top,
        "colorscale": HEAT_COLOURS,
        "colorbar": {"title": {"text": unit, "side": "right"}, "thickness": 10, "len": 0.7},
        "hoverongaps": False,
        "hovertemplate": f"%{{z:.3~r}} {unit}<extra></extra>",
        **more,
    }
    # This width keeps the colour bar beside the image.
    widest = round((height - _MARGIN_Y_PX) * image_width / image_height) + _MARGIN_X_PX
    fixed = {"constrain": "domain", "showgrid": False}
    layout = {
        "xaxis": charts.axis("u (px)", range=[0, image_width], **fixed),
        "yaxis": charts.axis("v (px)", range=[image_height, 0], scaleanchor="x", **fixed),
        "plot_bgcolor": "#f1f3f6",
    }
    return charts.chart([cells, *over], layout, height, widest)


def _arrows(field: ErrorField, centres: Floats, top: float) -> Spec:
    has_arrow = field.counts >= PLOTS.min_arrow_points
    relative = field.means[has_arrow] @ [1, 1j] / top
    vectors = relative / np.maximum(np.abs(relative), 1) * field.cell.min()
    arrows = centres[has_arrow][:, None] + vectors[:, None] * (_ARROW - 0.5)
    points = charts.strokes(np.stack([arrows.real, arrows.imag], -1).round(1))
    return charts.trace(points, "lines", line={"color": charts.INK, "width": 1})
