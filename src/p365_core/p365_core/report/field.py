"""An error across the image: its size as colour, and its systematic part as arrows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from p365_core.geometry.arrays import Floats
from p365_core.report import charts
from p365_core.report.blocks import Html
from p365_core.report.charts import Spec

_MOST_CELLS, _LEAST_CELLS = 24, 8  # along the longer side
_POINTS_PER_CELL = 12
_MARGINS = 170, 74  # px across and down
_LEAST_FOR_ARROW = 4  # points
_COLOURS = [[0, "#fffbe0"], [0.35, "#fee08b"], [0.7, "#fc9a58"], [1, "#d7402b"]]
_HEAD = np.array([0, 1, 0.7 + 0.18j, 1, 0.7 - 0.18j])  # an arrow from 0 to 1, in the complex plane


@dataclass(frozen=True, eq=False)
class Field:
    """For each cell (rows, columns) of an image of `size`: its points' count, RMS size and mean offset."""

    size: tuple[int, int]
    counts: Floats
    rms: Floats
    means: Floats

    @classmethod
    def of_points(cls, size: tuple[int, int], pixels: Floats, offsets: Floats, sizes: Floats) -> Field:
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


def field_chart(field: Field, top: float, height: int = 400) -> Html:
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


def _arrows(field: Field, centres: Floats, top: float) -> Spec:
    enough = field.counts >= _LEAST_FOR_ARROW
    shares = field.means[enough] @ [1, 1j] / top
    reach = shares / np.maximum(np.abs(shares), 1) * field.cell.min()
    arrows = centres[enough][:, None] + reach[:, None] * (_HEAD - 0.5)
    points = charts.strokes(np.stack([arrows.real, arrows.imag], -1).round(1))
    return charts.trace(points, "lines", line={"color": charts.INK, "width": 1})
