"""The report of `p365 verify`: the verdict, and the errors by camera, over the image and over time."""

from base64 import b64encode
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from p365_calib.mocap.report import clock_headline, error_timeline
from p365_calib.results import image_size
from p365_calib.verification.measuring import TargetErrors
from p365_core.geometry.arrays import Floats
from p365_core.report import blocks, charts
from p365_core.report.blocks import Html, counted, number, tag, write_page
from p365_core.report.plots import ErrorField
from p365_gt.observations.sequence import Snapshot

_BANDS_PX = 0.5, 1.5, 3.0  # between the heat map's colours
_COLOURS = "#2ca25f", "#ffd92f", "#e31a1c", "#d400d4"
_LEGEND = "under 0.5", "0.5 to 1.5", "1.5 to 3", "over 3"
_DETECTED_COLOUR, _PROJECTED_COLOUR = "#19a0ff", "#ff2d2d"


def write_report(path: Path, errors: TargetErrors, summary: dict[str, Any]) -> None:
    """Write report.html for the content of verification.json."""
    failures = [tag("li", failure) for failure in summary["failures"]]
    content = [
        tag("div", tag("strong", "Failed"), tag("ul", *failures), class_="notice") if failures else None,
        blocks.warnings(summary["warnings"]) if summary["warnings"] or not failures else None,
        blocks.headlines(_headlines(summary)),
        _camera_table(summary),
        _history_section(summary),
        _heat_maps(errors),
        error_timeline(errors.session, errors.pairs, errors.errors_px),
        _sample_frames(errors),
    ]
    subtitle = f"{counted(len(summary['cameras']), 'camera')} · p365 {summary['version']}"
    write_page(path, f"Verification: {Path(summary['recording']).name}", subtitle, content)


def binned(size: tuple[int, int], pixels: Floats, errors: Floats) -> Floats:
    """The mean (rows, columns) of `errors` (n,) at `pixels` (n, 2) in each part of the image, or NaN."""
    return ErrorField.of_points(size, pixels, np.column_stack([errors, errors]), errors).means[..., 0]


def _headlines(summary: dict[str, Any]) -> list[tuple[str, str, str]]:
    verdict, median = "Passed" if summary["passed"] else "Failed", number(summary["error_median_px"], "px")
    return [
        ("Verdict", verdict, f"limit {summary['max_error_px']:g} px RMS a camera"),
        ("2D error", number(summary["error_rms_px"], "px"), f"RMS\nmedian {median}"),
        ("3D error", number(1000 * summary["error_rms"], "mm"), "RMS, across the line of sight"),
        ("Board residual", number(summary["calibration_rms_px"], "px"), "when it was calibrated"),
        ("Sightings", f"{summary['sightings']:,}", f"{summary['left_out']:,} left out"),
        clock_headline(summary),
    ]


def _error_cells(entry: dict[str, Any]) -> list[blocks.Content]:
    metres = entry["error_rms"]
    verdict = "passed" if entry["passed"] else blocks.flagged("failed")
    return [number(entry["error_rms_px"]), number(metres and 1000 * metres), verdict]


def _camera_table(summary: dict[str, Any]) -> Html:
    rows = (
        [name, f"{entry['sightings']:,}", *_error_cells(entry)] for name, entry in summary["cameras"].items()
    )
    return blocks.section(
        "Cameras", blocks.table(("Camera", "Sightings", "2D (px RMS)", "3D (mm RMS)", "Verdict"), rows, [0])
    )


def _history_section(summary: dict[str, Any]) -> Html | None:
    """The errors of this calibration's verifications so far, if there are several."""
    history = summary["history"]
    if len(history) < 2:
        return None
    counts, figures = np.arange(len(history)) + 1, []
    for title, key, factor, unit in (
        ("2D error", "error_rms_px", 1, "px"),
        ("3D error", "error_rms", 1000, "mm"),
    ):
        points = np.column_stack([counts, [factor * entry[key] for entry in history]])
        line = charts.trace(points, "lines+markers", line={"color": charts.BLUE}, hovertemplate="%{y:.3~r}")
        x_axis = charts.axis("Recording", dtick=len(history) // 20 + 1)
        layout = {"xaxis": x_axis, "yaxis": charts.axis(f"{unit} RMS", rangemode="tozero")}
        figures.append(blocks.figure(title, charts.chart([line], layout, 240)))
    rows = (
        [f"{count}. {entry['recording']}", *_error_cells(entry)] for count, entry in enumerate(history, 1)
    )
    table = blocks.table(("Recording", "2D (px RMS)", "3D (mm RMS)", "Verdict"), rows, [0])
    return blocks.section("Drift since the calibration", blocks.columns(*figures), table)


def _heat_maps(errors: TargetErrors) -> Html:
    figures = []
    for index, camera in enumerate(errors.session.sequence.cameras):
        own = (errors.pairs.sightings.cameras == index) & np.isfinite(errors.detected).all(1)
        if own.any():
            size = image_size(camera.lens.size, errors.detected[own])
            means = binned(size, errors.detected[own], errors.errors_px[own])
            caption = f"The target visited {np.isfinite(means).sum()} of {means.size} bins."
            figures.append(blocks.figure(camera.name, _heat_map(size, means), caption))
    text = "The mean 2D error in each part of the image. Grey parts never saw the target, and are unchecked."
    return blocks.section("Error across the image", blocks.note(text), blocks.columns(*figures))


def _heat_map(size: tuple[int, int], means: Floats) -> Html:
    cells = {
        "type": "heatmap",
        "x": np.linspace(0, size[0], means.shape[1] + 1),
        "y": np.linspace(0, size[1], means.shape[0] + 1),
        "z": np.where(np.isfinite(means), np.digitize(means, _BANDS_PX) + 0.5, np.nan),
        "customdata": means,
        "zmin": 0,
        "zmax": len(_COLOURS),
        "colorscale": [
            [(band + end) / len(_COLOURS), colour] for band, colour in enumerate(_COLOURS) for end in (0, 1)
        ],
        "colorbar": {
            "title": {"text": "px"},
            "tickvals": np.arange(4) + 0.5,
            "ticktext": _LEGEND,
            "thickness": 10,
            "len": 0.7,
        },
        "hoverongaps": False,
        "hovertemplate": "%{customdata:.3~r} px<extra></extra>",
    }
    fixed = {"constrain": "domain", "showgrid": False}
    x_axis = charts.axis("u (px)", range=[0, size[0]], **fixed)
    y_axis = charts.axis("v (px)", range=[size[1], 0], scaleanchor="x", **fixed)
    return charts.chart([cells], {"xaxis": x_axis, "yaxis": y_axis, "plot_bgcolor": "#f1f3f6"}, 380)


def _sample_frames(errors: TargetErrors) -> Html | None:
    figures = [
        figure
        for snapshot in errors.session.sequence.snapshots
        if (figure := _sample_frame(errors, snapshot))
    ]
    text = "Blue cross: the target's centre in the image. Red circle: the mocap's, through the calibration."
    return blocks.section("Sample frames", blocks.note(text), blocks.columns(*figures)) if figures else None


def _sample_frame(errors: TargetErrors, snapshot: Snapshot) -> Html | None:
    """A frame with both centres drawn on it, or None if it has no paired sighting."""
    sightings, camera = errors.pairs.sightings, errors.session.sequence.cameras[snapshot.camera]
    indices = np.flatnonzero((sightings.frames == snapshot.frame) & (sightings.cameras == snapshot.camera))
    if not len(indices):
        return None
    index, (width, height) = indices[0], camera.lens.known_size
    (u, v), (x, y), arm = errors.detected[index], errors.projected[index], width / 50
    jpeg = b64encode(cv2.imencode(".jpg", snapshot.image)[1].tobytes()).decode()
    cross = f"M{u - arm:.2f} {v:.2f}h{2 * arm}M{u:.2f} {v - arm:.2f}v{2 * arm}"
    parts = [
        tag("image", href=f"data:image/jpeg;base64,{jpeg}", x=-0.5, y=-0.5, width=width, height=height),
        tag("path", d=cross, stroke=_DETECTED_COLOUR, stroke_width=1.5),
    ]
    if np.isfinite(x):
        circle = {"cx": f"{x:.2f}", "cy": f"{y:.2f}", "r": arm / 2}
        parts.append(tag("circle", **circle, fill="none", stroke=_PROJECTED_COLOUR, stroke_width=arm / 8))
    picture = tag("svg", *parts, class_="picture", role="img", viewBox=f"-0.5 -0.5 {width} {height}")
    caption = f"{number(errors.errors_px[index], 'px')} apart."
    return blocks.figure(f"Frame {snapshot.frame}, {camera.name}", picture, caption)
