"""A plan's two pictures: the sheet to lay the boards by, and the map of the predicted error."""

from __future__ import annotations

import math
import textwrap
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter
from scipy.spatial import cKDTree

from p365_core.geometry.arrays import Floats
from p365_core.report.charts import COLOURS
from p365_gt.site.planning.prediction import Prediction
from p365_gt.site.planning.settings import SETTINGS

_PAGE_IN = 8.27, 11.0  # within both A4 and Letter
_TABLE_COLUMNS, _LINE_IN, _NOTE_CHARACTERS = 5, 0.135, 125
_MAP_CELLS, _MAX_STRIPS = 2500, 5
_WALLS = ListedColormap(["0.45", "none"])
_ROUTE, _TAPE = COLOURS[:2]


def draw_placement_sheet(path: Path, prediction: Prediction, summary: dict[str, Any]) -> None:
    """One page: the floor with its numbered boards, the route and the tapes, and their figures."""
    places, notes = np.array(summary["places"]), _notes(summary)
    rows = math.ceil(len(places) / _TABLE_COLUMNS)
    lines = len(notes) + len(summary["tapes"]) + rows + 8
    figure = Figure(_PAGE_IN)
    figure.text(0.07, 0.955, f"Where to lay {len(places)} boards", size=14, weight="bold")
    top = (lines * _LINE_IN + 0.5) / _PAGE_IN[1]
    size = prediction.candidates.walk.floor.size
    along = int(size.argmax())
    strips = min(max(int(math.sqrt(size.max() / size.min() / 1.5)), 1), _MAX_STRIPS)  # a corridor is cut up
    box = {"left": 0.11, "right": 0.93, "bottom": top + 0.06, "top": 0.93}
    shape = (1, strips) if along else (strips, 1)
    for strip, axes in enumerate(figure.subplots(*shape, squeeze=False, gridspec_kw=box).flat):
        _draw_site(axes, prediction, numbered=True)
        for tape in summary["tapes"]:
            axes.plot(*places[tape["boards"]].T, ":", color=_TAPE, linewidth=1)
        (axes.set_ylim if along else axes.set_xlim)(
            strip * size[along] / strips, (strip + 1) * size[along] / strips
        )

    def write(line: int, text: str, x: float = 0.07, **style: Any) -> None:
        figure.text(x, top - line * _LINE_IN / _PAGE_IN[1], text, size=7.5, **style)

    for line, note in enumerate(notes):
        write(line, note)
    write(
        line := len(notes) + 1,
        "Distances to measure (dotted), between the corners so named on the sheets",
        weight="bold",
    )
    for tape in summary["tapes"]:
        write(line := line + 1, "Board {} to board {}".format(*tape["boards"]))
        write(line, f"{tape['from']}, {tape['to']}", 0.27)
        write(line, f"about {tape['distance']:.1f} m; measured: ____________ m", 0.55)
    write(line + 2, "Each board's centre, as x and y in metres", weight="bold")
    for board, (x, y) in enumerate(places):
        column, row = divmod(board, rows)
        write(line + 3 + row, f"{board:3}: {x:6.2f} {y:6.2f}", 0.07 + 0.175 * column, family="monospace")
    figure.savefig(path, metadata={"CreationDate": None})


def _notes(summary: dict[str, Any]) -> list[str]:
    tilt = f"tilted down by {summary['tilt_deg']:g} degrees" if summary["tilt_deg"] else "upright"
    height = summary["settings"]["height"]
    text = (
        "Lay each board flat, within about 10 cm of its place, and turn each a different way. "
        f"Walk the line from its dot, facing forwards, with the camera {height:g} m up and {tilt}. "
        f"Keep the SLAM system's camera tilted up by {summary['slam_view_tilt_deg']:g} degrees or more. "
        "Write the measured distances into a file with the header from,to,distance, "
        "and give it to p365 gt --distances."
    )
    return textwrap.wrap(text, _NOTE_CHARACTERS)


def draw_error_map(path: Path, prediction: Prediction) -> None:
    """The predicted position error at each point of the floor, for a camera turned as on the route nearby."""
    walk = prediction.candidates.walk
    spacing = max(math.sqrt(walk.floor.size.prod() / _MAP_CELLS), 2 * SETTINGS.cell_m)
    grid = walk.floor.grid(spacing)
    points, is_free = grid.reshape(-1, 2), walk.floor.clearance(grid).ravel() > 0
    probes = walk.world_from_rig[cKDTree(walk.world_from_rig[:, :2, 3]).query(points)[1]]
    probes[:, :2, 3] = points
    errors = np.full(len(points), np.nan)
    errors[is_free] = 1000 * prediction.errors_at(probes[is_free])

    width, depth = walk.floor.size
    scale = min(10 / width, 8 / depth)
    figure = Figure((max(scale * width + 1, 6), scale * depth + 2.2), layout="constrained")
    axes = figure.add_subplot()
    total = 1000 * prediction.total
    cells = axes.pcolormesh(
        *np.moveaxis(grid, -1, 0),
        errors.reshape(grid.shape[:2]),
        norm=LogNorm(total / 4, 4 * total),
        cmap="viridis_r",
    )
    _draw_site(axes, prediction, numbered=False)
    bar = figure.colorbar(cells, orientation="horizontal", extend="both", aspect=40, format="%g")
    bar.set_ticks(LogLocator(subs=(1, 2, 5)))
    bar.ax.xaxis.set_minor_formatter(NullFormatter())
    bar.set_label("Expected position error (mm). White: no board can be read.")
    figure.savefig(path, dpi=130)


def _draw_site(axes: Axes, prediction: Prediction, numbered: bool) -> None:
    """The walls, the route with its start and direction, and the boards."""
    walk = prediction.candidates.walk
    width, depth = walk.floor.size
    axes.imshow(
        walk.floor.is_free, _WALLS, vmin=0, vmax=1, origin="lower", extent=(0, width, 0, depth), zorder=2
    )
    colour, route = _ROUTE if numbered else "white", walk.route
    axes.plot(*route.T, color=colour, linewidth=1.2, zorder=3)
    axes.plot(*route[0], "o", color=colour, markersize=5, zorder=3)
    ahead = min(len(route) // 8, len(route) - 2)
    axes.annotate(
        "", route[ahead + 1], route[ahead], arrowprops={"arrowstyle": "-|>", "color": colour}, zorder=3
    )
    places: Floats = prediction.candidates.places[prediction.chosen]
    axes.plot(*places.T, "s", color="black", markersize=3 if numbered else 4, zorder=4)
    for board, place in enumerate(places if numbered else ()):
        axes.annotate(str(board), place, (3, 3), textcoords="offset points", size=7, zorder=5)
    axes.set(xlabel="x (m)", ylabel="y (m)", xlim=(0, width), ylim=(0, depth), aspect="equal")
