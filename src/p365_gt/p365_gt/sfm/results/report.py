"""The HTML report of a reconstruction."""

from pathlib import Path
from typing import Any

import numpy as np

from p365_core.report import blocks, charts, plots
from p365_core.report.blocks import Html, counted, number, write_page
from p365_core.report.plots import Panel, Series, Shading, timeline
from p365_gt.estimator.covariance import position_sigmas, rotation_sigmas
from p365_gt.mapping.frame_status import Status
from p365_gt.mapping.model.board_map import BoardMap
from p365_gt.pipeline.results.frames import TimeAxis
from p365_gt.pipeline.results.report.budget import budget_headline, budget_section
from p365_gt.pipeline.results.report.page import distance_section, settings_table, survey_section
from p365_gt.sfm.results.assessment import ReconstructionResult

_MAX_PLOTTED_POINTS = 4000
_UP_NOTES = {
    "imu": "z is up, by the IMU.",
    "boards": "z is up, out of the boards on the floor.",
    "map": "The world is the saved map's.",
    "survey": "The world is the survey's.",
    "odometry": "The world is the odometry's.",
    "camera": "z is the camera's mean up, which is only a guess at the vertical.",
}


def write_report(path: Path, result: ReconstructionResult, summary: dict[str, Any]) -> None:
    """Write one offline HTML file."""
    content = [
        blocks.warnings(summary["warnings"]),
        blocks.headlines(_headlines(summary)),
        budget_section(summary),
        _scene_section(result),
        _timeline_section(result),
        _boards_section(result.board_map),
        distance_section(summary),
        survey_section(summary),
        blocks.section("Settings", settings_table(summary["settings"])),
    ]
    title = f"Reconstruction: {Path(summary['settings']['recording']).name}"
    counts = counted(summary["frames"], "frame"), counted(len(result.rig.cameras), "camera")
    boards = f"{counted(summary['boards'], 'board')} in {counted(summary['sightings'], 'sighting')}"
    write_page(path, title, " · ".join([*counts, boards, f"p365 {summary['version']}"]), content)


def _headlines(summary: dict[str, Any]) -> list[tuple[str, str, str]]:
    """Return the figures at the top of the report: a title, a value and a remark each."""
    sources = " and ".join(summary["scale_from"]).replace("imu", "IMU")
    scale = f"scale from {sources}" if sources else "arbitrary scale"
    if summary["scale_sigma"]:
        scale += f"\nto {number(100 * summary['scale_sigma'], '%', 2)}"
    median, worst = (
        number(1000 * summary[key], "mm") if sources else number(summary[key], "units", 2)
        for key in ("sigma_position_median", "sigma_position_max")
    )
    rotation = number(summary["sigma_rotation_median_deg"], "°", 2)
    keyframes, points = counted(summary["keyframes"], "keyframe"), counted(summary["points"], "point")
    return [
        budget_headline(summary),
        ("Frames posed", f"{summary['posed']:,}", f"of {summary['frames']:,}\n{keyframes}"),
        ("Uncertainty, median", median, f"and {rotation}\nworst {worst}"),
        ("Reprojection error", number(summary["reprojection_mean_px"], "px"), f"mean, of {points}"),
        ("Loops closed", f"{summary['loops']:,}", f"{summary['rejected_loops'] or 'none'} left open"),
        ("Path length", number(summary["path_length"], "m" if sources else "units"), scale),
    ]


def _scene_section(result: ReconstructionResult) -> Html:
    frames, clock, refined = (
        result.frames,
        TimeAxis.of(result.keyframes.stamps, result.keyframes.timed),
        result.refined,
    )
    points = refined.model.points[:: len(refined.model.points) // _MAX_PLOTTED_POINTS + 1]
    low, high = np.percentile(points, [2, 98], axis=0)  # a few far points would shrink the rest to a dot
    points = points[(np.abs(points - (low + high) / 2) <= 0.65 * (high - low)).all(1)]
    positions = np.where(frames.posed[:, None], frames.world_from_rig[:, :3, 3], np.nan)
    start = positions[frames.posed][:1]
    traces = [
        charts.trace(points, "markers", "points", marker={"color": charts.GREY, "size": 2}),
        *plots.path(clock.times, positions, "path", charts.BLUE, clock.wording),
        charts.trace(start, "markers", "start", marker={"color": charts.GREEN, "size": 11}),
    ]
    if boards := result.board_map.boards:
        origins = np.array([board.world_from_board[:3, 3] for board in boards])
        labels, hover = [str(board.number) for board in boards], "board %{text}<extra></extra>"
        marker = {"color": charts.ORANGE, "size": 8, "symbol": "square"}
        traces.append(
            charts.trace(origins, "markers", "boards", marker=marker, text=labels, hovertemplate=hover)
        )
    note = _UP_NOTES[refined.up_from] + ("" if refined.scale_from else " The axes are not in true metres.")
    plan = blocks.figure("Plan", plots.plan(traces, "xyz"))
    view = blocks.figure("3D", plots.view_3d(traces, "xyz"), "Drag to turn; double-click to reset.")
    return blocks.section("Trajectory and points", blocks.note(note), blocks.columns(plan, view))


def _timeline_section(result: ReconstructionResult) -> Html:
    frames, clock, keyframes = (
        result.frames,
        TimeAxis.of(result.keyframes.stamps, result.keyframes.timed),
        result.keyframes.frames,
    )
    unit, factor = ("mm", 1000) if result.refined.scale_from else ("units", 1)
    covariances = np.where(frames.posed[:, None, None], frames.covariances, np.nan)
    panels = [
        Panel("Position sigma", unit, [Series(clock.times, factor * position_sigmas(covariances))]),
        Panel("Rotation sigma", "deg", [Series(clock.times, np.degrees(rotation_sigmas(covariances)))]),
        Panel("Keyframes' error", "px RMS", [Series(clock.times[keyframes], frames.reprojection[keyframes])]),
        Panel("Keyframes see", "points", [Series(clock.times[keyframes], frames.points[keyframes])], True),
    ]
    shadings = [
        Shading("not in the map", frames.status == Status.NOT_IN_MAP, charts.PURPLE),
        Shading("too uncertain", frames.status == Status.UNCERTAIN, charts.ORANGE),
    ]
    note = "Sigma is the RMS error that a pose's covariance predicts, after a rigid fit of the whole path."
    chart = timeline(clock.times, clock.title, panels, shadings)
    return blocks.section("Uncertainty and features", blocks.note(note), chart)


def _boards_section(board_map: BoardMap) -> Html | None:
    rows = [
        [
            str(board.number),
            *(f"{value:.4f}" for value in board.world_from_board[:3, 3].round(4) + 0.0),
            number(1000 * float(position_sigmas(board.covariance))),
            str(board.sightings),
        ]
        for board in board_map.boards
        if board.covariance is not None
    ]
    header = "Board", "x (m)", "y (m)", "z (m)", "Sigma (mm)", "Sightings"
    return blocks.section("Boards", blocks.table(header, rows)) if rows else None
