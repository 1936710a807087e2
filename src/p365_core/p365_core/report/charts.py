"""Charts as plotly.js takes them: plain dictionaries, which may hold arrays.

MERGED: Bounds the size of what is drawn, without hiding a peak or a gap.
"""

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
INK, GREY, RULE, GRID = "#1f2933", "#6b7785", "#c3cad3", "#e9edf1"
CLEAR = "rgba(0,0,0,0)"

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
    """Pass every name through `label`. With `orbit`, traces have a z too, and dragging turns them."""
    spec = {"data": traces, "layout": _LAYOUT | layout}
    text = json.dumps(spec, default=_plain, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
    style = f"height:{height}px" + (f";max-width:{widest}px" if widest else "")
    canvas = tag("div", class_="chart orbit" if orbit else "chart", style=style)
    return tag("div", canvas, tag("script", Html(text), type="application/json"))


def label(text: str) -> str:
    """Text that plotly shows as it is. It would otherwise follow tags and links."""
    return escape(text, quote=False)


def axis(title: str, **more: Any) -> Spec:
    frame = {"showline": True, "mirror": True, "linecolor": RULE, "gridcolor": GRID, "zeroline": False}
    ticks = {"ticks": "outside", "ticklen": 3, "tickcolor": RULE, "exponentformat": "none"}
    heading = {"text": label(title), "font": {"size": 12}, "standoff": 8}
    return {"title": heading, "automargin": True, **frame, **ticks, **more}


def trace(points: Floats, mode: str, name: str = "", **more: Any) -> Spec:
    """Points (n, 2) or (n, 3). It is in the legend if it has a name, and hovers if it has a template."""
    quiet = {} if "hovertemplate" in more else {"hoverinfo": "skip"}
    coordinates = dict(zip("xyz", np.asarray(points, float).T, strict=False))
    return {**coordinates, "mode": mode, "name": label(name), "showlegend": bool(name), **quiet, **more}


def strokes(lines: Floats) -> Floats:
    """Lines (n, points, d) as one run of points, with a break after each."""
    padded = np.pad(np.asarray(lines, float), ((0, 0), (0, 1), (0, 0)), constant_values=np.nan)
    return padded.reshape(-1, padded.shape[2])


def tinted(colour: str, opacity: float) -> str:
    red, green, blue = bytes.fromhex(colour[1:])
    return f"rgba({red},{green},{blue},{opacity})"


def round_up(value: float) -> float:
    """The least 1, 2 or 5 times a power of ten that is no smaller than a positive value."""
    power = 10.0 ** math.floor(math.log10(value))
    return next(step * power for step in (1, 2, 5, 10) if step * power >= value)


def _plain(value: Floats | np.generic) -> Any:
    if value.ndim > 1:
        return list(np.asarray(value))
    if value.ndim == 0 or value.dtype.kind != "f":
        return value.tolist()
    return [float(f"{item:.7g}") if math.isfinite(item) else None for item in np.asarray(value).tolist()]


_STRETCHES = 1000  # about one for each pixel across a chart
_PAUSE = 10.0  # times the usual step


def thin(times: Floats, values: Floats, stretches: int = _STRETCHES) -> tuple[Floats, Floats]:
    """The rows of `values`, (n,) or (n, k), with each column's lowest and highest in each stretch.

    A NaN row stands wherever the line must break: for rows that were not finite, and for a pause in `times`.
    """
    table = np.column_stack([values]).astype(float)
    known = np.isfinite(table).all(1)
    rows = np.flatnonzero(known)
    if len(rows) > 2 * stretches:
        rows = rows[_extremes(table[rows], stretches)]
    pieces = np.cumsum(~known | _after_pause(times))[rows]
    breaks = np.flatnonzero(np.diff(pieces)) + 1
    times, values = np.asarray(times, float)[rows], np.asarray(values, float)[rows]
    return np.insert(times, breaks, np.nan), np.insert(values, breaks, np.nan, axis=0)


def isolated(times: Floats) -> Bools:
    """Which of the thinned rows have no neighbour, so that a line would not show them."""
    known = np.pad(np.isfinite(times), 1)
    return np.asarray(known[1:-1] & ~known[:-2] & ~known[2:])


def spans(times: Floats, chosen: Bools, stretches: int = _STRETCHES) -> Floats:
    """(start, stop) of each run of chosen samples. Runs too close to be told apart are joined."""
    half = _usual_step(times) / 2
    changes = np.diff(np.pad(chosen, 1).astype(int))
    starts, stops = times[changes[:-1] > 0] - half, times[changes[1:] < 0] + half
    if len(starts) > stretches:
        apart = starts[1:] - stops[:-1] > np.ptp(times) / stretches
        starts, stops = starts[np.append(True, apart)], stops[np.append(apart, True)]
    return np.column_stack([starts, stops])


def extent(times: Floats) -> tuple[float, float]:
    """A range that holds every sample's span."""
    half = _usual_step(times) / 2
    return float(times[0] - half), float(times[-1] + half)


def _usual_step(times: Floats) -> float:
    return float(np.median(np.diff(times))) if len(times) > 1 else 1.0


def _after_pause(times: Floats) -> Bools:
    return np.asarray(np.diff(times, prepend=times[:1]) > _PAUSE * _usual_step(times))


def _extremes(table: Floats, stretches: int) -> Ints:
    count, length = len(table), -(-len(table) // stretches)
    blocks = np.pad(table, ((0, -count % length), (0, 0)), "edge").reshape(-1, length, table.shape[1])
    starts = np.arange(0, count, length)[:, None]
    return np.unique(np.append([starts + blocks.argmin(1), starts + blocks.argmax(1)], [0, count - 1]))
