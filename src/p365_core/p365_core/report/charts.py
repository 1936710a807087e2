"""Charts as plotly.js takes them: plain dictionaries, which may hold arrays."""

import json
import math
from collections.abc import Sequence
from html import escape
from typing import Any

import numpy as np

from p365_core.geometry.arrays import Floats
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
