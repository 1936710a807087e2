"""The report of a reconstruction."""

from pathlib import Path
from typing import Any

import numpy as np

from p365_core.report import blocks, charts, space
from p365_core.report.blocks import Html, counted, number
from p365_core.report.page import write_page
from p365_core.report.timeline import Panel, Series, Shading, timeline
from p365_gt.results.frames import Status, clock_of
from p365_gt.results.report.tables import settings_table
from p365_gt.sfm.result import Result
from p365_gt.solving.covariance import position_sigmas, rotation_sigmas

_MOST_POINTS = 4000
_UP = {
    "imu": "z is up, by the IMU.",
    "boards": "z is up, out of the boards on the floor.",
    "odometry": "The world is the odometry's.",
    "camera": "z is the camera's mean up, which is only a guess at the vertical.",
}
_LEFT_OUT = {
    Status.NOT_IN_MAP: ("not in the map", charts.PURPLE),
    Status.UNCERTAIN: ("too uncertain", charts.ORANGE),
}


def write_report(path: Path, result: Result, summary: dict[str, Any]) -> None:
    content = [
        blocks.warnings(summary["warnings"]),
        blocks.headlines(_headlines(summary)),
        _scene(result),
        _over_time(result),
        _boards(result),
        blocks.section("Settings", settings_table(summary["settings"])),
    ]
    facts = (
        counted(summary["frames"], "frame"),
        counted(len(result.rig.cameras), "camera"),
        f"p365 {summary['version']}",
    )
    write_page(
        path, f"Reconstruction: {Path(summary['settings']['recording']).name}", " · ".join(facts), content
    )


def _headlines(summary: dict[str, Any]) -> list[tuple[str, str, str]]:
    metric = bool(summary["scale_from"])
    sigma, worst = (
        number(1000 * summary[key], "mm") if metric else number(summary[key], "units", 2)
        for key in ("sigma_position_median", "sigma_position_max")
    )
    scale = (
        f"scale from {' and '.join(summary['scale_from']).replace('imu', 'IMU')}"
        if metric
        else "arbitrary scale"
    )
    scale += f"\nto {number(100 * summary['scale_sigma'], '%', 2)}" if summary["scale_sigma"] else ""
    return [
        (
            "Frames posed",
            f"{summary['posed']:,}",
            f"of {summary['frames']:,}\n{counted(summary['keyframes'], 'keyframe')}",
        ),
        (
            "Uncertainty, median",
            sigma,
            f"and {number(summary['sigma_rotation_median_deg'], '°', 2)}\nworst {worst}",
        ),
        (
            "Reprojection error",
            number(summary["reprojection_mean_px"], "px"),
            f"mean, of {counted(summary['points'], 'point')}",
        ),
        ("Loops closed", f"{summary['loops']:,}", f"{summary['rejected_loops'] or 'none'} left open"),
        ("Boards mapped", f"{summary['boards']:,}", f"from {counted(summary['sightings'], 'sighting')}"),
        ("Path length", number(summary["path_length"], "m" if metric else "units"), scale),
    ]


def _scene(result: Result) -> Html:
    frames, clock, solution = result.frames, clock_of(result.keyframes), result.solution
    points = solution.model.points[:: len(solution.model.points) // _MOST_POINTS + 1]
    low, high = np.percentile(points, [2, 98], axis=0)  # a few far points would shrink the rest to a dot
    points = points[(np.abs(points - (low + high) / 2) <= 0.65 * (high - low)).all(1)]
    positions = np.where(frames.posed[:, None], frames.world_from_rig[:, :3, 3], np.nan)
    traces = [
        charts.trace(points, "markers", "points", marker={"color": charts.GREY, "size": 2}),
        *space.path(clock.times, positions, "path", charts.BLUE, clock.wording),
        charts.trace(
            positions[frames.posed][:1], "markers", "start", marker={"color": charts.GREEN, "size": 11}
        ),
    ]
    if boards := result.board_map.boards:
        origins = np.array([board.world_from_board[:3, 3] for board in boards])
        hover = {
            "text": [str(board.number) for board in boards],
            "hovertemplate": "board %{text}<extra></extra>",
        }
        marker = {"color": charts.ORANGE, "size": 8, "symbol": "square"}
        traces.append(charts.trace(origins, "markers", "boards", marker=marker, **hover))
    note = _UP[solution.up_from] + ("" if solution.scale_from else " The axes are not in true metres.")
    plan, view = space.plan(traces, "xyz"), space.view_3d(traces, "xyz")
    figures = blocks.figure("Plan", plan), blocks.figure("3D", view, "Drag to turn; double-click to reset.")
    return blocks.section("Trajectory and points", blocks.note(note), blocks.columns(*figures))


def _over_time(result: Result) -> Html:
    frames, clock = result.frames, clock_of(result.keyframes)
    keyframes = result.keyframes.frames
    unit, factor = ("mm", 1000) if result.solution.scale_from else ("units", 1)
    measures = [
        ("Position sigma", unit, factor * position_sigmas(frames.covariances)),
        ("Rotation sigma", "deg", np.degrees(rotation_sigmas(frames.covariances))),
    ]
    panels = [
        Panel(title, units, [Series(clock.times, np.where(frames.posed, values, np.nan))])
        for title, units, values in measures
    ]
    panels.append(
        Panel("Keyframes' error", "px RMS", [Series(clock.times[keyframes], frames.reprojection[keyframes])])
    )
    panels.append(
        Panel("Keyframes see", "points", [Series(clock.times[keyframes], frames.points[keyframes])], True)
    )
    shadings = [
        Shading(name, frames.status == status, colour) for status, (name, colour) in _LEFT_OUT.items()
    ]
    text = "Sigma is the RMS error that a pose's covariance predicts, after a rigid fit of the whole path."
    return blocks.section(
        "Uncertainty and features", blocks.note(text), timeline(clock.times, clock.title, panels, shadings)
    )


def _boards(result: Result) -> Html | None:
    rows = [
        [
            str(board.number),
            *(f"{value:.4f}" for value in board.world_from_board[:3, 3].round(4) + 0.0),
            number(1000 * float(position_sigmas(board.covariance))),
            str(board.sightings),
        ]
        for board in result.board_map.boards
        if board.covariance is not None
    ]
    header = "Board", "x (m)", "y (m)", "z (m)", "Sigma (mm)", "Sightings"
    return blocks.section("Boards", blocks.table(header, rows)) if rows else None
