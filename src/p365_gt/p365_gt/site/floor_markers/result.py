"""`p365 survey markers` from its files to its result: markers.json, and a report that draws the map."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from p365_core.formats.documents.io import write_document
from p365_core.formats.surveys import read_distances, read_templates
from p365_core.formats.text.files import natural_key
from p365_core.geometry.arrays import Floats
from p365_core.report import blocks, charts, plots
from p365_core.report.blocks import Content, Html, counted, number, write_page
from p365_core.report.charts import Spec
from p365_core.runtime import output_kinds
from p365_core.runtime.output import reserve
from p365_core.runtime.warnings import recorded, warning_fields
from p365_gt.site.floor_markers.floor_map import AdjustedDistance, FloorMap, map_floor, template_markers

Row = dict[str, Any]  # a distance, as markers.json lists it

_LINE_STYLES = (charts.RULE, 1.0), (charts.SKY, 1.3), (charts.ORANGE, 2.0)  # colour and width, by residual
_MAX_ROWS = 1000
_MIRROR_CAPTION = (
    "Distances cannot tell a map from its mirror image. If this is not the floor as seen from above, "
    "run the command again {} --mirror."
)


def survey_markers(
    distances: Path, templates: Path | None = None, mirror: bool = False, output: Path | None = None
) -> dict[str, Any]:
    """Map the markers, write the folder if `output` is given, and return the content of markers.json."""
    with reserve(output, output_kinds.FLOOR_MARKERS, [distances, templates]) as destination:
        with recorded() as notices:
            measured, laid = read_distances(distances), read_templates(templates) if templates else []
            floor = map_floor(measured, mirror)
            intermediate = template_markers(floor, laid, templates) if templates else {}
        summary = _summary(floor, intermediate, mirror) | warning_fields(notices)
        if destination:
            with destination.staged() as folder:
                write_document(folder / output_kinds.FLOOR_MARKERS.main_file, summary)
                _write_report(folder / "report.html", distances.name, summary)
    return summary


def _summary(floor: FloorMap, intermediate: dict[str, complex], mirror: bool) -> dict[str, Any]:
    squares = [each.residual**2 for each in floor.distances if each.residual is not None and not each.blunder]
    return {
        "format": 1,
        "points": {
            name: [round(point.real, 6) + 0.0, round(point.imag, 6) + 0.0]
            for name, point in (floor.points | intermediate).items()
        },
        "sigmas": floor.sigmas,
        "undetermined": floor.undetermined,
        "blunders": [_row(each) for each in floor.distances if each.blunder],
        "distances": [_row(each) for each in floor.distances if not each.blunder],
        "residual_rms": math.sqrt(sum(squares) / max(len(squares), 1)),
        "mirrored": mirror,
    }


def _row(adjusted: AdjustedDistance) -> dict[str, Any]:
    row = adjusted.distance
    ends = {"from": str(row.start), "to": str(row.end)}
    return ends | {"line": row.line, "measured": row.length, "residual": adjusted.residual}


def _write_report(path: Path, source: str, summary: dict[str, Any]) -> None:
    used = [row for row in summary["distances"] if row["residual"] is not None]
    traces = [*_distance_traces(summary, used), *_marker_traces(summary)]
    caption = _MIRROR_CAPTION.format("without" if summary["mirrored"] else "with")
    content = [
        blocks.warnings(summary["warnings"]),
        blocks.headlines(_headlines(summary, len(used))),
        blocks.section("Map", blocks.figure("Markers and residuals", plots.plan(traces, "xyz"), caption)),
        blocks.columns(_marker_section(summary), _distance_section(summary, used)),
    ]
    write_page(path, f"Floor markers: {source}", counted(len(summary["points"]), "marker"), content)


def _headlines(summary: dict[str, Any], used: int) -> list[tuple[str, str, str]]:
    sigmas = 1000 * np.array(list(summary["sigmas"].values()))
    median, worst = number(float(np.median(sigmas)), "mm", 2), number(sigmas.max(), "mm", 2)
    return [
        ("Markers fixed", f"{len(sigmas):,}", f"{len(summary['undetermined']) or 'none'} left out"),
        ("Uncertainty, median", median, f"worst {worst}"),
        ("Residuals", number(1000 * summary["residual_rms"], "mm", 2), f"RMS of {counted(used, 'distance')}"),
        ("Blunders", str(len(summary["blunders"])), "not used"),
    ]


def _distance_traces(summary: dict[str, Any], used: list[Row]) -> list[Spec]:
    """A line for each distance, styled by the size of its residual."""
    step = charts.round_up(max(1000 * summary["residual_rms"], 0.1))
    names = f"under {step:g} mm", f"{step:g} to {2 * step:g} mm", f"over {2 * step:g} mm"
    traces = []
    for level, (name, (colour, width)) in enumerate(zip(names, _LINE_STYLES, strict=True)):
        rows = [row for row in used if min(int(1000 * abs(row["residual"]) / step), 2) == level]
        traces += _line_traces(summary, rows, name, {"color": colour, "width": width})
    dashed: Spec = {"color": charts.RED, "width": 2, "dash": "dash"}
    return traces + _line_traces(summary, summary["blunders"], "blunder", dashed)


def _line_traces(summary: dict[str, Any], rows: list[Row], name: str, line: Spec) -> list[Spec]:
    if not rows:
        return []
    ends: Floats = np.array([[summary["points"][row[end]] for end in ("from", "to")] for row in rows])
    texts = [charts.label(f"{row['from']} to {row['to']}: {1000 * row['residual']:+.1f} mm") for row in rows]
    hover: Spec = {"hovertemplate": "%{text}<extra></extra>", "marker": {"color": charts.CLEAR}}
    return [
        charts.trace(charts.strokes(ends), "lines", name, line=line, legendgroup=name),
        charts.trace(ends.mean(1), "markers", legendgroup=name, text=texts, **hover),
    ]


def _marker_traces(summary: dict[str, Any]) -> list[Spec]:
    points, traces = summary["points"], []
    intermediate = [name for name in points if name not in summary["sigmas"]]
    for names, title, mode, dot in (
        (intermediate, "from a template", "markers", {"color": charts.GREEN, "size": 6}),
        (list(summary["sigmas"]), "measured marker", "markers+text", {"color": charts.INK, "size": 8}),
    ):
        if names:
            labels: Spec = {"text": [charts.label(name) for name in names], "textposition": "top center"}
            hover = "%{text}: %{x:.3f}, %{y:.3f}<extra></extra>"
            positions = np.array([points[name] for name in names])
            traces.append(charts.trace(positions, mode, title, marker=dot, hovertemplate=hover, **labels))
    return traces


def _marker_section(summary: dict[str, Any]) -> Html:
    sigmas = {name: f"{1000 * sigma:.1f}" for name, sigma in summary["sigmas"].items()}
    rows = [
        [name, f"{x:.4f}", f"{y:.4f}", sigmas.get(name, "template")]
        for name, (x, y) in sorted(summary["points"].items(), key=lambda item: natural_key(item[0]))
    ]
    return blocks.section(
        "Markers", blocks.table(("Marker", "x (m)", "y (m)", "Sigma (mm)"), rows[:_MAX_ROWS], [0])
    )


def _distance_section(summary: dict[str, Any], used: list[Row]) -> Html:
    rows: list[list[Content]] = []
    for group, is_blunder in ((summary["blunders"], True), (used, False)):
        for row in sorted(group, key=lambda row: -abs(row["residual"])):
            residual = f"{1000 * row['residual']:+.1f}"
            cell = blocks.flagged(residual) if is_blunder else residual
            rows.append([row["from"], row["to"], f"{row['measured']:.4f}", cell])
    header = "From", "To", "Measured (m)", "Solved minus measured (mm)"
    return blocks.section("Distances, the worst first", blocks.table(header, rows[:_MAX_ROWS], [0, 1]))
