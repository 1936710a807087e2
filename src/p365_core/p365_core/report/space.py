"""Paths and objects in space: a plan, and a 3D view that needs no WebGL.

Both take the same traces, in metres, in a right-handed frame whose z is up on the page.
"""

from collections.abc import Sequence

import numpy as np

from p365_core.geometry.arrays import Floats
from p365_core.report import charts
from p365_core.report.blocks import Html
from p365_core.report.charts import Spec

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
