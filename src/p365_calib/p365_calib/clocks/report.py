"""The summary fields and the report of a clock offset, which the hand-eye and mocap results use too."""

import math
from typing import Any

import numpy as np

from p365_calib.clocks.events import EventFit, Events
from p365_core.formats.documents.io import write_document
from p365_core.geometry.arrays import Floats
from p365_core.geometry.stamps import SECOND
from p365_core.report import blocks, charts
from p365_core.report.blocks import Html, figure, number, write_page
from p365_core.report.charts import Spec
from p365_core.report.plots import Panel, Series, timeline
from p365_core.runtime.output import ResultFolder
from p365_core.runtime.output_kinds import CLOCKS
from p365_core.sync.clock import ClockEstimate
from p365_core.sync.offset_fit import OffsetFit, segment_offsets


def clock_fields(estimate: ClockEstimate | None) -> dict[str, Any]:
    """A summary's keys for a clock, in seconds. Each is None where it was not measured."""
    if estimate is None:
        return dict.fromkeys(("offset", "offset_sigma", "at", "drift", "drift_sigma", "confidence"))
    return {
        "offset": estimate.offset,
        "offset_sigma": estimate.offset_sigma,
        "at": estimate.clock.origin / SECOND,
        "drift": estimate.drift or None,
        "drift_sigma": estimate.drift_sigma if math.isfinite(estimate.drift_sigma) else None,
        "confidence": estimate.confidence,
    }


def write(destination: ResultFolder, summary: dict[str, Any], parts: list[Html]) -> None:
    """Write time.json, and report.html with `parts` under its headlines."""
    subtitle = ", ".join(
        f"{name.upper()}: {summary[name]['source']} ({summary[name]['kind']})" for name in "ab"
    )
    rotation = ("Rotation's sigma", number(summary["sigma_rotation_deg"], "°", 2), "about the worst axis")
    top = [blocks.warnings(summary["warnings"]), blocks.headlines([*clock_headlines(summary, "B"), rotation])]
    if summary["a_from_b"]:
        row = [f"{value:.5f}" for value in summary["a_from_b"]["orientation"]]
        top.append(blocks.section("Rotation: a_from_b", blocks.table(["qx", "qy", "qz", "qw"], [row])))
    with destination.staged() as folder:
        write_document(folder / CLOCKS.main_file, summary)
        write_page(folder / "report.html", "Clock offset", subtitle, [*top, *parts])


def offset_headline(title: str, seconds: float, remark: str) -> tuple[str, str, str]:
    """A headline for an offset. One as long as the Unix epoch is rounded, and given in full below."""
    exact = f"{seconds:.5f} s"
    if abs(seconds) < 1000:
        return title, exact, remark
    return title, f"{seconds:.3g} s", f"{exact}\n{remark}"


def clock_headlines(summary: dict[str, Any], name_of_b: str) -> list[tuple[str, str, str]]:
    """The headlines for the offset, drift and confidence of `clock_fields`."""
    sigma, drift, drift_sigma = (
        summary[key] and summary[key] * unit
        for key, unit in (("offset_sigma", 1e3), ("drift", 1e6), ("drift_sigma", 1e6))
    )
    return [
        offset_headline(
            "Offset", summary["offset"], f"sigma {number(sigma, 'ms', 2)}; add it to {name_of_b}'s stamps"
        ),
        (
            "Drift",
            number(drift, "ppm") if drift else "none seen" if drift_sigma else "not measured",
            f"sigma {number(drift_sigma, 'ppm', 2)}" if drift_sigma else "it needs 20 s of overlap",
        ),
        ("Confidence", number(summary["confidence"], digits=2), "1 where no other offset comes close"),
    ]


def motion_blocks(fit: OffsetFit, names: tuple[str, str]) -> list[Html]:
    """Charts of both angular speeds on one clock, of the correlation, and of each segment's offset."""
    pairs, title = fit.pairs, f"Seconds into {names[1]}"
    a, b, residual = (
        np.degrees(np.linalg.norm(vectors, axis=1)) / pairs.durations
        for vectors in (pairs.a, pairs.a - fit.residuals, fit.residuals)
    )
    both = [Series(pairs.midpoints, a, names[0]), Series(pairs.midpoints, b, names[1], charts.ORANGE, "dot")]
    difference = [Series(pairs.midpoints, residual, colour=charts.GREY)]
    panels = [Panel("Rate of turn", "deg/s", both), Panel("Difference", "deg/s", difference)]
    together = figure("Both on one clock", timeline(pairs.midpoints, title, panels))
    return [
        blocks.section(
            "Clocks", together, blocks.columns(_correlation_chart(fit), _segment_chart(fit, title))
        )
    ]


def event_blocks(a: Events, b: Events, fit: EventFit) -> list[Html]:
    """A table of the events that coincide."""
    lags = fit.pairs[:, 0] - fit.pairs[:, 1]
    rows = [
        [f"{in_a:.4f}", f"{in_b:.4f}", f"{1000 * (lag - lags.mean()):+.2f}"]
        for (in_a, in_b), lag in zip(fit.pairs, lags, strict=True)
    ]
    count = blocks.note(f"A has {len(a.seconds)} and B has {len(b.seconds)}, of which {len(rows)} coincide.")
    table = blocks.table(["Seconds into A", "Seconds into B", "From the offset (ms)"], rows)
    return [blocks.section("Events", count, table)]


def _correlation_chart(fit: OffsetFit) -> Html | None:
    if fit.peak is None:
        return None
    correlations = np.where(fit.peak.correlations != 0, fit.peak.correlations, np.nan)
    points = np.column_stack(charts.thin(fit.peak.lags - fit.peak.lag, correlations))
    line = charts.trace(points, "lines", line={"color": charts.BLUE, "width": 1.2})
    chart = _chart([line], "Seconds from the offset found", charts.axis("Correlation", range=[0, 1.03]))
    return figure("Every offset", chart, "One peak should stand well above the rest.")


def _segment_chart(fit: OffsetFit, title: str) -> Html:
    segments = segment_offsets(fit)
    midpoints = (segments.starts + segments.ends) / 2
    shifts = 1000 * (segments.shifts + fit.drift * (midpoints - float(np.mean(fit.pairs.midpoints[[0, -1]]))))
    # Segments with little motion would stretch the axis, and are residual out.
    precise = segments.sigmas <= 5 * np.median(segments.sigmas) if len(midpoints) else segments.inconsistent
    dots = [
        _dots(np.column_stack([midpoints, shifts])[chosen], 1000 * segments.sigmas[chosen], colour)
        for chosen, colour in (
            (precise & ~segments.inconsistent, charts.BLUE),
            (segments.inconsistent, charts.RED),
        )
    ]
    chart = _chart(dots, title, charts.axis("From the offset found (ms)"))
    return figure("Each stretch alone", chart, "A slope is drift, and a step is a clock that jumped.")


def _dots(points: Floats, sigmas: Floats, colour: str) -> Spec:
    """Markers (n, 2) with error bars."""
    bars = {"array": sigmas, "color": colour, "thickness": 1, "width": 0}
    return charts.trace(points, "markers", marker={"color": colour, "size": 5}, error_y=bars)


def _chart(traces: list[Spec], x_title: str, y_axis: Spec) -> Html:
    return charts.chart(traces, {"xaxis": charts.axis(x_title), "yaxis": y_axis}, 280)
