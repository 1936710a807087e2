"""Figures for a paper, drawn onto Matplotlib axes. Matplotlib is imported only when one is made.

Each takes the scores of one sequence by method, with None for a method that failed. A method keeps its colour
and its dashes in every figure.
"""

from __future__ import annotations

import textwrap
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from p365_core.geometry.arrays import Floats, Ints
from p365_core.geometry.stamps import SECOND
from p365_core.geometry.trajectory import gap_free_steps
from p365_core.report import charts
from p365_core.report.charts import COLOURS
from p365_core.report.plots import PLOTS
from p365_core.runtime.errors import UnsolvableError
from p365_eval.flow.induced_flow import MAX_FLOW_PX
from p365_eval.inputs.options import RpeDelta
from p365_eval.metrics import pose_errors
from p365_eval.protocols.scoring import Score
from p365_eval.report.ground import find_ground

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Scores = Mapping[str, Score | None]

_DASHES = "-", "--", ":", "-."  # for each further round of the colours

_WIDTH_IN, _HEIGHT_IN = 3.5, 2.2  # IEEE's column is 3.5 in wide
_PLAN_WIDTH_IN, _PLAN_MARGINS_IN = 2.7, 0.65  # of the axes, and above and below them
_PLAN_SHAPES = 0.5, 1.2  # a plan's height over its width follows the path's, within these limits
_LEGEND_CHARACTERS, _LEGEND_ROW_IN = 52, 0.15  # across the figure, and the height of each row
_LABEL_CHARACTERS, _LEGEND_KEY_CHARACTERS = 40, 5
_DISTANCE_SHARES = 0.1, 0.2, 0.3, 0.4, 0.5  # of the path's length, as in rpg_trajectory_evaluation
_BOXES_PER_FIGURE = 7  # with more rows, the figure grows
_MIN_PLAN_M = 0.01
_STYLE: dict[Any, Any] = {
    "font.size": 8,
    "legend.fontsize": 7,
    "xtick.labelsize": 7,
    "ytick.labelsize": 7,
    "axes.linewidth": 0.6,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "grid.color": charts.GRID,
    "grid.linewidth": 0.5,
    "savefig.dpi": 300,
    "pdf.fonttype": 42,  # publishers refuse Type 3 fonts
    "svg.hashsalt": "p365",  # so that the same figure is the same file
}
_UNDATED = {"pdf": {"CreationDate": None}, "svg": {"Date": None}}


@contextmanager
def saved_figure(stem: Path, formats: Sequence[str]) -> Iterator[Axes]:
    """Yield the axes of a figure one column wide, and then save it under `stem` in each format."""
    from matplotlib import style
    from matplotlib.figure import Figure

    with style.context(["default", _STYLE]):
        figure = Figure((_WIDTH_IN, _HEIGHT_IN), layout="constrained")
        yield (ax := figure.add_subplot())
        if ax.get_aspect() == 1:
            shape = np.clip(ax.dataLim.height / ax.dataLim.width, *_PLAN_SHAPES)
            figure.set_figheight(_PLAN_MARGINS_IN + _PLAN_WIDTH_IN * float(shape))
        if legend := ax.get_legend():
            labels = [text.get_text() for text in legend.texts]
            rows = -(-len("\n".join(labels).splitlines()) // _legend_columns(labels))
            figure.set_figheight(figure.get_figheight() + _LEGEND_ROW_IN * (rows - 1))
        elif ax.get_yticks().size > _BOXES_PER_FIGURE:
            figure.set_figheight(_HEIGHT_IN * ax.get_yticks().size / _BOXES_PER_FIGURE)
        stem.parent.mkdir(parents=True, exist_ok=True)
        for suffix in formats:
            figure.savefig(f"{stem}.{suffix}", metadata=_UNDATED.get(suffix))


def paths(ax: Axes, scores: Scores, up: str | None = None) -> None:
    """The aligned paths over the reference, seen from above."""
    to_plan = _plan(ax, _first(scores), up)
    for style, score in _styled(ax, scores):
        ax.plot(*_broken(score.stamps, to_plan(score.aligned.estimate[:, :3, 3])).T, **style)
    _legend(ax)


def error_path(ax: Axes, score: Score, up: str | None = None, top: float | None = None) -> None:
    """One path seen from above, coloured by its position error from 0 to `top` metres."""
    from matplotlib.collections import LineCollection

    points, errors = _plan(ax, score, up)(score.aligned.estimate[:, :3, 3]), score.position_errors
    joined = np.flatnonzero(gap_free_steps(score.stamps))
    joined = joined[np.argsort(errors[joined])]  # where the path crosses itself, the larger error shows
    segments = np.stack([points[joined], points[joined + 1]], 1)
    lines = LineCollection([*segments], cmap="viridis", linewidths=1.6, capstyle="round", zorder=2)
    lines.set_array((errors[joined] + errors[joined + 1]) / 2)
    lines.set_clim(0, top or errors.max() or 1)
    ax.add_collection(lines)
    alone = np.setdiff1d(np.arange(len(points)), [joined, joined + 1])
    ax.scatter(points[alone, 0], points[alone, 1], 4, lines.to_rgba(errors[alone]), linewidths=0, zorder=2)
    ax.autoscale_view()
    ax.figure.colorbar(lines, ax=ax, label="Position error (m)", fraction=0.04, pad=0.03, aspect=30)
    _legend(ax)


def errors(ax: Axes, scores: Scores) -> None:
    """The position errors over time, with the reference's own where it states one."""
    for style, score in _styled(ax, scores):
        _over_time(ax, score, score.stamps, score.position_errors, style)
    if (first := _first(scores)).uncertainty is not None:
        style = {"color": charts.INK, "linestyle": ":", "linewidth": 0.8, "label": "reference's own"}
        _over_time(ax, first, first.stamps, first.uncertainty.position, style)
    _finish_timeline(ax, scores, "Position error (m)")


def rotation(ax: Axes, scores: Scores) -> None:
    """The rotation errors over time."""
    if all(score is None or score.rotation_errors is None for score in scores.values()):
        raise UnsolvableError("rotation errors need orientations in both trajectories.")
    for style, score in _styled(ax, scores):
        if score.rotation_errors is not None:
            _over_time(ax, score, score.stamps, np.degrees(score.rotation_errors), style)
    _finish_timeline(ax, scores, "Rotation error (deg)")


def rpe(ax: Axes, scores: Scores) -> None:
    """The RPE of each span, at its start."""
    spans = {str(score.relative[0].delta) for score in scores.values() if score}
    if not any(score and len(score.relative[0].stamps) for score in scores.values()):
        raise UnsolvableError("no two pairs are the span of the RPE apart. Shorten --rpe-delta.")
    for style, score in _styled(ax, scores):
        relative = score.relative[0]
        style["label"] += f", over {relative.delta}" * (len(spans) > 1)
        starts = relative.stamps
        # Spans of a distance take unequal times, which are no gaps.
        _over_time(ax, score, starts, relative.translation, style, has_gaps=relative.delta.unit != "m")
    _finish_timeline(ax, scores, f"RPE over {spans.pop()} (m)" if len(spans) == 1 else "RPE (m)")


def box(ax: Axes, scores: Scores) -> None:
    """The distribution of each method's position errors over the poses."""
    values = {name: np.empty(0) if s is None else s.position_errors for name, s in scores.items()}
    boxes(ax, {f"{name}{' (failed)' * (not len(each))}": each for name, each in values.items()})
    ax.set_xlabel("Position error (m)")


def boxes(ax: Axes, values: Mapping[str, Floats], dots: bool = False) -> None:
    """A row for each name: the median, the quartiles and the extremes. With `dots`, also every value."""
    for index, each in enumerate(values.values()):
        if len(each):
            low, lower, median, upper, high = np.percentile(each, [0, 25, 50, 75, 100])
            ax.plot([low, high], [index] * 2, "|-", color=charts.INK, linewidth=0.7, markersize=5, zorder=1)
            ax.barh(index, upper - lower, 0.55, lower, zorder=2, **_box_style(index))
            ax.vlines(median, index - 0.275, index + 0.275, charts.INK, linewidth=1.2, zorder=3)
        if dots:
            ax.plot(each, index + np.linspace(-0.15, 0.15, len(each)), ".", color=charts.INK, markersize=2)
    ax.set_yticks(range(len(values)), [_plain(name, _LABEL_CHARACTERS // 2) for name in values])
    ax.set_ylim(len(values) - 0.5, -0.5)
    ax.grid(False, axis="y")
    if _needs_log([*values.values()]):
        ax.set_xscale("log")
    else:
        ax.use_sticky_edges = False
        ax.set_xlim(left=0)


def drift(ax: Axes, scores: Scores) -> None:
    """The RPE in per cent of the distance travelled, as a box for each method and distance."""
    length = pose_errors.path_lengths(_first(scores).reference.world_from_body)[-1]
    distances = sorted({float(f"{share * length:.2g}") for share in _DISTANCE_SHARES} - {0.0})
    width, drawn = 0.8 / len(scores), []
    for index, (name, score) in enumerate(scores.items()):
        ax.bar(np.nan, np.nan, label=_plain(name) + " (failed)" * (score is None), **_box_style(index))
        for place, metres in enumerate(distances):
            if score is None or not len(values := 100 * errors_over(score, metres) / metres):
                continue
            low, lower, median, upper, high = np.percentile(values, [0, 25, 50, 75, 100])
            x = place + (index + 0.5) * width - 0.4
            ax.vlines(x, low, high, charts.INK, linewidth=0.5, zorder=1)
            ax.bar(x, upper - lower, 0.8 * width, lower, zorder=2, **_box_style(index))
            ax.hlines(median, x - 0.4 * width, x + 0.4 * width, charts.INK, linewidth=0.9, zorder=3)
            drawn.append(values)
    if not drawn:
        raise UnsolvableError("no estimate spans a tenth of the reference's path.")
    ax.set_xticks(range(len(distances)), [f"{metres:g}" for metres in distances])
    ax.set(xlabel="Distance travelled (m)", ylabel="RPE (% of the distance)")
    ax.set_xlim(-0.5, len(distances) - 0.5)
    ax.grid(False, axis="x")
    _scale_errors(ax, drawn)
    _legend(ax)


def errors_over(score: Score, metres: float) -> Floats:
    """The RPE (m,) in metres from every pair to the one that is `metres` further along the reference.

    A span whose end lies in a gap, and so is over a twentieth too long, is left out.
    """
    reference, pairs = score.reference, score.aligned
    origin, lengths = reference.stamps[0], pose_errors.path_lengths(reference.world_from_body)
    travelled = np.interp(pairs.stamps - origin, reference.stamps - origin, lengths)
    ends = np.searchsorted(travelled, travelled + metres).clip(max=len(pairs) - 1)
    spanned = travelled[ends] - travelled
    starts = np.flatnonzero((travelled[-1] >= travelled + metres) & (spanned <= 1.05 * metres))
    joint = pairs.estimate.copy()
    joint[:, :3, :3] = score.alignment.rotation @ score.alignment.orientation.T @ joint[:, :3, :3]
    oriented, horizontal = score.rotation_errors is not None, score.summary["horizontal_only"]
    spans, delta = (starts, ends[starts]), RpeDelta(metres, "m")
    return pose_errors.rpe(replace(pairs, estimate=joint), delta, spans, oriented, horizontal).translation


def flow(ax: Axes, scores: Scores) -> None:
    """The share of induced flows below each threshold. The area under a curve is its Flow AUC."""
    if not any(score and score.flow for score in scores.values()):
        raise UnsolvableError("Flow AUC needs --camera and --depth, and orientations.")
    for style, score in _styled(ax, scores):
        if score.flow is not None:
            shares = 100 * np.append(0, score.flow.curve)
            style["label"] += f": {score.flow.auc:.1f}"
            ax.plot(np.linspace(0, MAX_FLOW_PX, len(shares)), shares, **style)
    ax.set(xlabel="Threshold (px)", ylabel="Flows below it (%)", xlim=(0, MAX_FLOW_PX), ylim=(0, 101))
    _legend(ax)


OF_SCORES = {figure.__name__: figure for figure in (errors, rotation, rpe, box, drift, flow)}


def _first(scores: Scores) -> Score:
    for score in scores.values():
        if score is not None:
            return score
    raise UnsolvableError("every method failed on this sequence.")


def _styled(ax: Axes, scores: Scores) -> Iterator[tuple[dict[str, Any], Score]]:
    """Yield each score with the style of its line. A method that failed is named in the legend."""
    for index, (name, score) in enumerate(scores.items()):
        turn, colour = divmod(index, len(COLOURS))
        style: dict[str, Any] = {"color": COLOURS[colour], "linewidth": 0.9}
        style["linestyle"] = _DASHES[turn % len(_DASHES)]
        if score is None:
            ax.plot([], [], label=f"{_plain(name)} (failed)", **style)
        else:
            yield style | {"label": _plain(name)}, score


def _box_style(index: int) -> dict[str, Any]:
    turn, colour = divmod(index, len(COLOURS))
    return {"color": COLOURS[colour], "edgecolor": charts.INK, "linewidth": 0.4, "hatch": "////" * turn}


def _plain(name: str, width: int = _LABEL_CHARACTERS) -> str:
    """A name as a label, wrapped to `width` characters.

    Matplotlib would set text between dollars as maths, and leave out a label that starts with _.
    """
    printable = "".join(character if character.isprintable() else "?" for character in name)
    return " " * name.startswith("_") + textwrap.fill(printable, width).replace("$", r"\$")


def _plan(ax: Axes, score: Score, up: str | None) -> Callable[[Floats], Floats]:
    """Draw the reference from above, and return the function that takes points (n, 3) to the plan."""
    reference = score.reference
    ground = find_ground(reference.world_from_body, score.summary["reference"]["kind"], up)

    def to_plan(points: Floats) -> Floats:
        return np.asarray(points @ ground.ground_from_world[:2].T)

    points = to_plan(reference.positions)
    style: dict[str, Any] = {"color": charts.RULE, "linewidth": 2.6, "zorder": 1.5}
    ax.plot(*_broken(reference.stamps, points).T, label="reference", **style)
    ax.plot(*points[0], "o", color="white", markeredgecolor=charts.INK, markersize=4, zorder=4, label="start")
    ax.update_datalim([points[0] - _MIN_PLAN_M, points[0] + _MIN_PLAN_M])
    ax.set_aspect("equal", adjustable="datalim")
    ax.set(xlabel=f"{ground.names[0]} (m)", ylabel=f"{ground.names[1]} (m)")
    return to_plan


def _broken(stamps: Ints, values: Floats) -> Floats:
    """The rows of `values`, with a NaN in each gap of `stamps` so that no line is drawn across it."""
    return np.insert(values, np.flatnonzero(~gap_free_steps(stamps)) + 1, np.nan, axis=0)


def _over_time(
    ax: Axes, score: Score, stamps: Ints, values: Floats, style: dict[str, Any], has_gaps: bool = True
) -> None:
    points = np.column_stack([(stamps - score.reference.stamps[0]) / SECOND, values])
    points = _broken(stamps, points) if has_gaps else points
    ax.plot(*points.T, marker=".", markersize=2, markevery=charts.isolated(points[:, 0]), **style)


def _finish_timeline(ax: Axes, scores: Scores, title: str) -> None:
    first = _first(scores)
    ax.set(xlabel="Time (s)" if first.summary["timed"] else "Frame", ylabel=title)
    ax.set_xlim(0, np.ptp(first.reference.stamps) / SECOND or 1)
    lines = [line for line in ax.lines if line.get_color() != charts.INK]
    _scale_errors(ax, [np.asarray(line.get_ydata(), float) for line in lines])
    _legend(ax)


def _scale_errors(ax: Axes, series: list[Floats]) -> None:
    if _needs_log(series):
        ax.set_yscale("log")
    else:
        ax.use_sticky_edges = False
        ax.set_ylim(bottom=0)


def _needs_log(series: list[Floats]) -> bool:
    """Whether the largest error would flatten the best method's."""
    known = [finite for each in series if len(finite := each[np.isfinite(each)])]
    best = min((np.median(each) for each in known), default=0)
    return bool(best > 1e-7 and max(each.max() for each in known) > 2 * PLOTS.min_log_ratio * best)


def _legend_columns(labels: Sequence[str]) -> int:
    """The most columns that fit across the figure. Matplotlib fills one after the other."""
    widths = np.array([len(label) + _LEGEND_KEY_CHARACTERS for label in labels])
    for count in range(len(labels), 1, -1):
        if sum(column.max() for column in np.array_split(widths, count)) <= _LEGEND_CHARACTERS:
            return count
    return 1


def _legend(ax: Axes) -> None:
    """Put the legend above the axes, where it hides no data."""
    columns = _legend_columns(ax.get_legend_handles_labels()[1])
    spacing: dict[str, Any] = {"handlelength": 1.6, "handletextpad": 0.5, "columnspacing": 1.0}
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=columns, frameon=False, borderpad=0, **spacing)
