"""report.html for one score: the headline figures, both paths, the errors, the events and the flow."""

from base64 import b64encode
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from p365_core.geometry.arrays import Floats, Ints
from p365_core.geometry.stamps import SECOND
from p365_core.geometry.trajectory import gap_free_steps
from p365_core.report import blocks, charts, plots
from p365_core.report.blocks import Content, Html, write_page
from p365_core.report.charts import Spec
from p365_core.report.plots import Panel, Series, Shading, timeline
from p365_core.runtime.startup import p365_version
from p365_eval.flow.induced_flow import Flow
from p365_eval.protocols.scoring import Score
from p365_eval.report.ground import find_ground
from p365_eval.report.text import Summary, context_rows, event_text, figure_rows

_MAX_TILES = 6  # one row
_THUMBNAIL_HEIGHT_PX = 160
# Each condition's title, its factor to that unit, and the multiples of its usual value that are ordinary.
_CONDITIONS = {
    "speed": ("Speed (m/s)", 1, (0, 2)),
    "turn_rate_deg": ("Turn rate (deg/s)", 1, (0, 3)),
    "blur_px": ("Blur (px)", 1, (0, 2)),
    "brightness": ("Brightness (%)", 100, (0.5, 1.5)),
}
_DASHES = "solid", "dash", "dot", "dashdot"  # for each further round of the colours
_CHART_HEIGHT_PX, _CURVE_POINTS = 380, 500


def write_report(path: Path, score: Score, up: str | None = None) -> None:
    """Write a score's report as one self-contained page."""
    summary = score.summary
    estimate, reference = (Path(summary[side]["source"]).name for side in ("estimate", "reference"))
    rows = figure_rows(summary)
    tiles = [(name, value, remark.partition(";")[0]) for name, value, remark in rows[:_MAX_TILES]]
    inputs = [(f"{side.title()} poses", _track_text(summary[side])) for side in ("reference", "estimate")]
    content = [
        blocks.warnings([each["message"] for each in summary["diagnoses"]] + summary["warnings"]),
        blocks.headlines(tiles),
        _path_section(score, up),
        _time_section(score),
        _events_section(score),
        _flow_section(score),
        blocks.section("All figures", blocks.table(("Figure", "Value", "Details"), rows, (0, 2))),
        blocks.section(
            "How it was scored", blocks.table(("Item", "Value"), inputs + context_rows(summary), (0, 1))
        ),
    ]
    subtitle = f"against {reference} · {summary['protocol']} protocol · p365 {p365_version()}"
    write_page(path, f"Score: {estimate}", subtitle, content)


def _track_text(track: dict[str, object]) -> str:
    return f"{track['poses']:,} valid and {track['lost']:,} lost, in {track['source']} ({track['kind']})"


def _path_section(score: Score, up: str | None) -> Html:
    traces, names, caption = _path_traces({"estimate, aligned": score}, up)
    plan = blocks.figure("Plan", plots.plan(traces, names), caption)
    view = blocks.figure("In space", plots.view_3d(traces, names), "Drag to turn.")
    return blocks.section("Trajectories", blocks.columns(plan, view))


def overlay_section(title: str, scores: Mapping[str, Score | None], up: str | None) -> Html:
    """The paths and the position errors of several methods on one sequence. A failed method is None."""
    traces, names, caption = _path_traces(scores, up)
    lines = [
        charts.trace(
            np.column_stack(charts.thin(*_with_gaps(score, score.stamps, score.position_errors))),
            "lines",
            name,
            line={"color": colour, "dash": dash, "width": 1.4},
            hovertemplate="%{y:.3~r} m at %{x:.6~r}",
        )
        for name, score, colour, dash in _styled(scores)
    ]
    unit = "Seconds" if next(filter(None, scores.values())).summary["timed"] else "Frames"
    layout = {
        "xaxis": charts.axis(f"{unit} from the reference's start"),
        "yaxis": charts.axis("Position error (m)", rangemode="tozero"),
        "showlegend": True,
    }
    errors = blocks.figure("Errors over time", charts.chart(lines, layout, 500), "Each method's median run.")
    return blocks.section(
        title, blocks.columns(blocks.figure("Plan", plots.plan(traces, names), caption), errors)
    )


def _styled(scores: Mapping[str, Score | None]) -> Iterator[tuple[str, Score, str, str]]:
    """Yield each scored method with its colour and its dashes."""
    for index, (name, score) in enumerate(scores.items()):
        turn, colour = divmod(index, len(charts.COLOURS))
        if score is not None:
            yield name, score, charts.COLOURS[colour], _DASHES[turn % len(_DASHES)]


def _path_traces(scores: Mapping[str, Score | None], up: str | None) -> tuple[list[Spec], list[str], str]:
    """The reference and the aligned paths in the ground's frame, the names of its axes, and a caption."""
    first = next(filter(None, scores.values()))
    ground = find_ground(first.reference.world_from_body, first.summary["reference"]["kind"], up)
    positions = first.reference.positions @ ground.ground_from_world.T
    # Charts hold seven digits, which georeferenced coordinates would use up.
    shift = positions[0].round(-3) + 0.0
    names = [name + (f" {-by:+.0f}" if by else "") for name, by in zip(ground.names, shift, strict=True)]
    when = "{} s" if first.summary["timed"] else "frame {}"
    times, points = _with_gaps(first, first.reference.stamps, positions - shift)
    traces = plots.path(times, points, "reference", charts.GREY, when)
    for name, score, colour, dash in _styled(scores):
        aligned = score.aligned.estimate[:, :3, 3] @ ground.ground_from_world.T
        times, points = _with_gaps(score, score.stamps, aligned - shift)
        step = 1 + len(times) // charts.MAX_BINS * (len(scores) > 1)  # an overlay has fewer points of each
        kept = (np.arange(len(times)) % step == 0) | np.isnan(points[:, 0])
        line, dots = plots.path(times[kept], points[kept], name, colour, when)
        traces += [line | {"line": line["line"] | {"dash": dash}}, dots]
    start = {"color": charts.INK, "size": 11, "line": {"color": "white", "width": 1}}
    traces.append(charts.trace(positions[:1] - shift, "markers", "start", marker=start))
    return traces, names, f"From above, with the reference's {ground.up} as up."


def _time_section(score: Score) -> Html:
    uncertainty = score.uncertainty
    sigmas = None if uncertainty is None else uncertainty.position
    panels = [Panel("Position error", "m", _series(score, score.position_errors, sigmas, named=True))]
    if score.rotation_errors is not None:
        sigmas = None if uncertainty is None else np.degrees(uncertainty.rotation)
        panels.append(
            Panel("Rotation error", "deg", _series(score, np.degrees(score.rotation_errors), sigmas))
        )
    if score.flows is not None:
        panels.append(Panel("Induced flow", "px", _series(score, score.flows, None)))
    times = _times(score, score.reference.stamps)
    lost = np.searchsorted(np.ravel(score.summary["lost_spans"]), times) % 2 == 1
    title = "Seconds" if score.summary["timed"] else "Frames"
    shading = Shading("no estimate", lost, charts.RED)
    return blocks.section(
        "Errors over time", timeline(times, f"{title} from the reference's start", panels, [shading])
    )


def _events_section(score: Score) -> Content:
    """A row for each event. A condition that is far from the run's usual one is highlighted."""
    summary = score.summary
    if not (events := summary["events"]):
        return None
    usual, origin = summary["usual_conditions"], score.reference.stamps[0] / SECOND
    shown = {key: column for key, column in _CONDITIONS.items() if usual[key] is not None}

    def cell(conditions: Summary, key: str) -> Content:
        value, (_, factor, ratios) = conditions[key], shown[key]
        text = blocks.number(None if value is None else factor * value, digits=2)
        usual_range = [ratio * usual[key] for ratio in ratios]
        return text if value is None or usual_range[0] <= value <= usual_range[1] else blocks.flagged(text)

    rows: list[list[Content]] = [
        [f"{event['stamp'] - origin:.2f}", event_text(event, summary), *(cell(event, key) for key in shown)]
        for event in events
    ]
    rows += [["", "usual in this run", *(cell(usual, key) for key in shown)]] if shown else []
    header = [
        f"At ({'s' if summary['timed'] else 'frame'})",
        "Event",
        *(title for title, _, _ in shown.values()),
    ]
    if score.thumbnails:
        header.append("The reference's camera")
        for index, row in enumerate(rows):
            row.append(_thumbnail(score.thumbnails[index]) if index in score.thumbnails else "")
    note = "Highlighted values are far from this run's usual ones. That may be the cause, or chance."
    return blocks.section("Events", blocks.note(note) if shown else None, blocks.table(header, rows, (1,)))


def _thumbnail(jpeg: bytes) -> Html:
    source = f"data:image/jpeg;base64,{b64encode(jpeg).decode()}"
    return blocks.tag("img", src=source, alt="The image at this event", height=_THUMBNAIL_HEIGHT_PX)


def _times(score: Score, stamps: Ints) -> Floats:
    return np.asarray((stamps - score.reference.stamps[0]) / SECOND)


def _with_gaps(score: Score, stamps: Ints, values: Floats) -> tuple[Floats, Floats]:
    """Seconds and values to plot, with a NaN in each gap so that no line is drawn across it."""
    times, gaps = _times(score, stamps), np.flatnonzero(~gap_free_steps(stamps)) + 1
    midpoints = (times[gaps] + times[gaps - 1]) / 2
    return np.insert(times, gaps, midpoints), np.insert(values, gaps, np.nan, axis=0)


def _series(score: Score, errors: Floats, sigmas: Floats | None, named: bool = False) -> list[Series]:
    series = [Series(*_with_gaps(score, score.stamps, errors), "estimate" if named else "")]
    if sigmas is not None:
        name = "the reference's own uncertainty" if named else ""
        series.append(Series(*_with_gaps(score, score.stamps, sigmas), name, charts.ORANGE, "dot"))
    return series


def _flow_section(score: Score) -> Content:
    if score.flow is None:
        return None
    caption = (
        "The share of all flows, over poses and pixels, below each threshold. Flow AUC is the shaded area."
    )
    curve = blocks.figure("Flow AUC", _flow_curve(score.flow), caption)
    caption = "The mean over all poses, at each pixel of the grid."
    image = blocks.figure("Across the image", _flow_heatmap(score.flow), caption)
    return blocks.section("Induced flow", blocks.columns(curve, image))


def _flow_curve(flow: Flow) -> Html:
    shares = 100 * np.append(0, flow.curve)[:: len(flow.curve) // _CURVE_POINTS]
    area = charts.trace(
        np.column_stack([np.linspace(0, 100, len(shares)), shares]),
        "lines",
        line={"color": charts.BLUE, "width": 2},
        fill="tozeroy",
        fillcolor=charts.tinted(charts.BLUE, 0.15),
        hovertemplate="%{y:.1f} % below %{x:.1f} px<extra></extra>",
    )
    layout = {
        "xaxis": charts.axis("Threshold (px)", range=[0, 100]),
        "yaxis": charts.axis("Flows below it (%)", range=[0, 101]),
    }
    return charts.chart([area], layout, _CHART_HEIGHT_PX)


def _flow_heatmap(flow: Flow) -> Html:
    cells = {
        "type": "heatmap",
        "x": flow.pixels[0, :, 0],
        "y": flow.pixels[:, 0, 1],
        "z": flow.by_pixel,
        "colorscale": plots.HEAT_COLOURS,
        "colorbar": {"title": {"text": "Mean flow (px)", "side": "right"}, "thickness": 10, "len": 0.7},
        "hoverongaps": False,
        "hovertemplate": "%{z:.3~r} px<extra></extra>",
    }
    fixed = {"constrain": "domain", "showgrid": False}
    layout = {
        "xaxis": charts.axis("u (px)", **fixed),
        "yaxis": charts.axis("v (px)", autorange="reversed", scaleanchor="x", **fixed),
    }
    return charts.chart([cells], layout, _CHART_HEIGHT_PX)
