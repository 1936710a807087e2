"""Charts for plotly.js, as plain dictionaries that may hold arrays, and the decimation of long series."""

import json
import math
from collections.abc import Sequence
from html import escape
from typing import Any

import numpy as np

from p365_core.geometry.arrays import Bools, Floats, Ints
from p365_core.report.blocks import Html, tag

Spec = dict[str, Any]

# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, RED, PURPLE, SKY = "#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7", "#56b4e9"
COLOURS = BLUE, ORANGE, GREEN, RED, PURPLE, SKY
INK, GREY, RULE, GRID = "#1f2933", "#6b7785", "#c3cad3", "#e9edf1"
CLEAR = "rgba(0,0,0,0)"

MAX_BINS = 1000  # about one for each pixel across a chart
MIN_GAP_STEPS = 10.0  # a line breaks where the time between samples exceeds this many median steps

_LAYOUT: Spec = {
    "font": {"family": "system-ui, sans-serif", "size": 12, "color": INK},
    "margin": {"l": 60, "r": 34, "t": 30, "b": 44},
    "legend": {
        "orientation": "h",
        "x": 0,
        "y": 1,
        "yanchor": "bottom",
        "traceorder": "normal",
        "bgcolor": CLEAR,
    },
    "plot_bgcolor": CLEAR,
    "modebar": {"orientation": "v"},
    "hovermode": "closest",
    "hoverlabel": {"bgcolor": "white", "font": {"color": INK}},
}


def chart(
    traces: Sequence[Spec], layout: Spec, height: int, widest: int | None = None, orbit: bool = False
) -> Html:
    """Embed a chart of `height` pixels, at most `widest` across. Pass every name in it through `label`.

    With `orbit`, the traces have a z too, and dragging rotates them.
    """
    spec = {"data": traces, "layout": _LAYOUT | layout}
    text = json.dumps(spec, default=_to_json, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
    style = f"height:{height}px" + (f";max-width:{widest}px" if widest else "")
    canvas = tag("div", class_="chart orbit" if orbit else "chart", style=style)
    return tag("div", canvas, tag("script", Html(text), type="application/json"))


def label(text: str) -> str:
    """Escape text for plotly, which would otherwise follow tags and links."""
    return escape(text, quote=False)


def axis(title: str, **more: Any) -> Spec:
    """Return an axis in the reports' style. `more` adds or overrides plotly's attributes."""
    frame = {"showline": True, "mirror": True, "linecolor": RULE, "gridcolor": GRID, "zeroline": False}
    ticks = {"ticks": "outside", "ticklen": 3, "tickcolor": RULE, "exponentformat": "none"}
    heading = {"text": label(title), "font": {"size": 12}, "standoff": 8}
    return {"title": heading, "automargin": True, **frame, **ticks, **more}


def trace(points: Floats, mode: str, name: str = "", **more: Any) -> Spec:
    """Return a trace of points (n, 2) or (n, 3). It is in the legend if named, and hovers if templated."""
    hover = {} if "hovertemplate" in more else {"hoverinfo": "skip"}
    coordinates = dict(zip("xyz", np.asarray(points, float).T, strict=False))
    return {**coordinates, "mode": mode, "name": label(name), "showlegend": bool(name), **hover, **more}


def strokes(lines: Floats) -> Floats:
    """Join polylines (n, points, d) into one run of points, with a NaN break after each."""
    padded = np.pad(np.asarray(lines, float), ((0, 0), (0, 1), (0, 0)), constant_values=np.nan)
    return padded.reshape(-1, padded.shape[2])


def tinted(colour: str, opacity: float) -> str:
    """Return a #rrggbb colour with an opacity from 0 to 1."""
    red, green, blue = bytes.fromhex(colour[1:])
    return f"rgba({red},{green},{blue},{opacity})"


def round_up(value: float) -> float:
    """Round a positive value up to 1, 2 or 5 times a power of ten."""
    power = 10.0 ** math.floor(math.log10(value))
    return next(step * power for step in (1, 2, 5, 10) if step * power >= value)


def _to_json(value: Floats | np.generic) -> Any:
    if value.ndim > 1:
        return list(np.asarray(value))
    if value.ndim == 0 or value.dtype.kind != "f":
        return value.tolist()
    return [float(f"{item:.7g}") if math.isfinite(item) else None for item in np.asarray(value).tolist()]


def thin(times: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Decimate `times` (n,) and `values` (n,) or (n, k) for drawing, without hiding a peak or a gap.

    Each column's minimum and maximum in each of `MAX_BINS` runs of rows is kept. A NaN row is inserted
    wherever the line must break: at rows that were not finite, and at gaps in `times`.
    """
    table = np.column_stack([values]).astype(float)
    finite = np.isfinite(table).all(1)
    rows = np.flatnonzero(finite)
    if len(rows) > 2 * MAX_BINS:
        rows = rows[_bin_extremes(table[rows])]
    segments = np.cumsum(~finite | _follows_gap(times))[rows]
    breaks = np.flatnonzero(np.diff(segments)) + 1
    times, values = np.asarray(times, float)[rows], np.asarray(values, float)[rows]
    return np.insert(times, breaks, np.nan), np.insert(values, breaks, np.nan, axis=0)


def isolated(times: Floats) -> Bools:
    """Flag (n,) the samples from `thin` that have no neighbour, which a line would not show."""
    finite = np.pad(np.isfinite(times), 1)
    return np.asarray(finite[1:-1] & ~finite[:-2] & ~finite[2:])


def spans(times: Floats, selected: Bools) -> Floats:
    """Return (start, stop) times (m, 2) of the runs of `selected` samples. Very close runs are joined."""
    half = _median_step(times) / 2
    changes = np.diff(np.pad(selected, 1).astype(int))
    starts, stops = times[changes[:-1] > 0] - half, times[changes[1:] < 0] + half
    if len(starts) > MAX_BINS:
        apart = starts[1:] - stops[:-1] > np.ptp(times) / MAX_BINS
        starts, stops = starts[np.append(True, apart)], stops[np.append(apart, True)]
    return np.column_stack([starts, stops])


def extent(times: Floats) -> tuple[float, float]:
    """Return the time range that covers every sample, with half a step on either side."""
    half = _median_step(times) / 2
    return float(times[0] - half), float(times[-1] + half)


def _median_step(times: Floats) -> float:
    return float(np.median(np.diff(times))) if len(times) > 1 else 1.0


def _follows_gap(times: Floats) -> Bools:
    return np.asarray(np.diff(times, prepend=times[:1]) > MIN_GAP_STEPS * _median_step(times))


def _bin_extremes(table: Floats) -> Ints:
    """Return the sorted indices of the first and last row, and of each bin's minima and maxima."""
    count, length = len(table), -(-len(table) // MAX_BINS)
    blocks = np.pad(table, ((0, -count % length), (0, 0)), "edge").reshape(-1, length, table.shape[1])
    starts = np.arange(0, count, length)[:, None]
    return np.unique(np.append([starts + blocks.argmin(1), starts + blocks.argmax(1)], [0, count - 1]))
