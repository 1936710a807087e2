"""A mocap calibration's summary and report. `p365 verify` shares the clock's headline and the timeline."""

import math
from collections.abc import Iterable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from p365_calib.clocks.report import offset_headline
from p365_calib.mocap import SETTINGS
from p365_calib.mocap.session import MocapSession, PairedSightings
from p365_calib.mocap.solve import MocapSolution, pooled_rms
from p365_calib.results import error_field
from p365_core.formats.calibration.files import pose_as_dict
from p365_core.geometry.arrays import Floats, subsample_groups
from p365_core.report import blocks, charts
from p365_core.report.blocks import Html, counted, number, write_page
from p365_core.report.plots import field_chart
from p365_core.runtime.startup import p365_version
from p365_core.runtime.warnings import Notice, warning_fields
from p365_gt.mapping.model.residuals import residuals_at

_COLOURS = charts.BLUE, charts.ORANGE, charts.GREEN, charts.PURPLE, charts.SKY, charts.RED
_MAX_PLOTTED_SIGHTINGS = 1000  # of each camera
_STAGE_TITLES = {
    "procrustes": f"1. Procrustes, from {SETTINGS.start_rotations} rotations",
    "points": "2. 3D error",
    "pixels": "3. Reprojection",
}


def mocap_summary(solution: MocapSolution, recording: Path, notices: Iterable[Notice]) -> dict[str, Any]:
    """The content of mocap.json."""
    session, transforms, inliers = solution.session, solution.transforms, solution.inliers.sightings
    cameras = {}
    for index, camera in enumerate(session.sequence.cameras):
        rows = inliers.cameras == index
        cameras[camera.name] = {
            "mount_from_camera": pose_as_dict(transforms.mount_from_cameras[index]),
            **_sigma_fields(solution.camera_sigmas[index]),
            "sightings": int(rows.sum()),
            "reprojection_rms_px": pooled_rms(solution.errors[rows], inliers[rows]),
        }
    return {
        "format": 1,
        "version": p365_version(),
        "recording": str(recording),
        "board_poses": session.motion.board and session.motion.board.source,
        "rig_poses": session.motion.rig and session.motion.rig.source,
        "mount_from_rig": pose_as_dict(transforms.mount_from_cameras[0]),
        "cameras": cameras,
        "board": {
            "number": session.board.number,
            "body_from_board": pose_as_dict(transforms.body_from_board),
            **_sigma_fields(solution.board_sigmas),
            "print_scale": transforms.print_scale,
        },
        "offset": solution.clock.offset_seconds if session.timed else None,
        "offset_sigma": solution.offset_sigma or None,
        "drift": solution.clock.drift if solution.offset_sigma else None,
        "reprojection_rms_px": solution.rms,
        "pnp_rms_px": solution.pnp_rms,
        "sightings": len(inliers),
        "rejected": solution.outlier_count,
        "unpaired": len(session.sightings) - len(inliers) - solution.outlier_count,
        "stages": [asdict(stage) for stage in solution.stages],
        **warning_fields(notices),
    }


def _sigma_fields(sigmas: Floats) -> dict[str, float]:
    return {"sigma_position": float(sigmas[0]), "sigma_rotation_deg": math.degrees(sigmas[1])}


def write_report(path: Path, solution: MocapSolution, summary: dict[str, Any]) -> None:
    """Write the HTML report."""
    stages = (
        (_STAGE_TITLES[stage.name], number(stage.reprojection_rms_px), str(stage.iterations or ""))
        for stage in solution.stages
    )
    content = [
        blocks.warnings(summary["warnings"]),
        blocks.headlines(_headlines(summary)),
        _transform_table(summary),
        _error_maps(solution),
        error_timeline(solution.session, solution.inliers, solution.errors),
        blocks.section("Stages", blocks.table(("Stage", "Reprojection (px RMS)", "Iterations"), stages, [0])),
    ]
    sources = [Path(summary[key]).name for key in ("board_poses", "rig_poses") if summary[key]]
    subtitle = " · ".join([*sources, f"p365 {summary['version']}"])
    write_page(path, f"Camera to mocap: {Path(summary['recording']).name}", subtitle, content)


def error_timeline(session: MocapSession, pairs: PairedSightings, errors: Floats) -> Html:
    """A chart of the sightings' `errors` (n,) in pixels over time, with a colour for each camera."""
    cameras, traces = pairs.sightings.cameras, []
    plotted = subsample_groups(cameras, _MAX_PLOTTED_SIGHTINGS)
    points = np.column_stack([pairs.elapsed if session.timed else pairs.sightings.frames, errors])
    for index, camera in enumerate(session.sequence.cameras):
        marker = {"size": 4 if len(plotted) > 100 else 8, "color": _COLOURS[index % len(_COLOURS)]}
        own = points[plotted[cameras[plotted] == index]]
        traces.append(charts.trace(own, "markers", camera.name, marker=marker, hovertemplate="%{y:.3~r} px"))
    layout = {
        "xaxis": charts.axis("Time (s)" if session.timed else "Image"),
        "yaxis": charts.axis("px", rangemode="tozero"),
    }
    text = "Errors that rise with speed point to the clocks, and a step to a marker that has moved."
    return blocks.section("Error of each sighting", blocks.note(text), charts.chart(traces, layout, 280))


def clock_headline(summary: dict[str, Any]) -> tuple[str, str, str]:
    """The headline for a summary's `offset` and `drift`."""
    if summary["offset"] is None:
        return "Clock offset", "None", "frames and poses are paired by number"
    remark = "held" if summary["drift"] is None else f"drift {1e6 * summary['drift']:.0f} ppm"
    return offset_headline("Clock offset", summary["offset"], remark)


def _headlines(summary: dict[str, Any]) -> list[tuple[str, str, str]]:
    position = max(camera["sigma_position"] for camera in summary["cameras"].values())
    rotation = max(camera["sigma_rotation_deg"] for camera in summary["cameras"].values())
    floor = f"RMS\n{number(summary['pnp_rms_px'], 'px')} for each image alone"
    left_out = f"{summary['rejected']:,} rejected\n{summary['unpaired']:,} without a pose"
    return [
        ("Reprojection error", number(summary["reprojection_rms_px"], "px"), floor),
        ("Uncertainty, worst camera", number(1000 * position, "mm", 2), f"and {number(rotation, '°', 2)}"),
        ("Sightings used", f"{summary['sightings']:,}", left_out),
        clock_headline(summary),
    ]


def _transform_table(summary: dict[str, Any]) -> Html:
    def row(name: str, entry: dict[str, Any], key: str, tracked: object) -> list[str]:
        position, orientation = (" ".join(f"{value:.5f}" for value in part) for part in entry[key].values())
        sigmas = number(1000 * entry["sigma_position"], "mm", 2), number(entry["sigma_rotation_deg"], "°", 2)
        uncertainty = ", ".join(sigmas) if entry["sigma_position"] else "held"
        return [name, "its body" if tracked else "the world", position, orientation, uncertainty]

    cameras, board = summary["cameras"], summary["board"]
    rows = [row(name, entry, "mount_from_camera", summary["rig_poses"]) for name, entry in cameras.items()]
    rows.append(row(f"Board {board['number']}", board, "body_from_board", summary["board_poses"]))
    text = "These come from the data that was fitted. Check them on a new recording with p365 verify."
    header = "Frame", "In", "Position (m)", "Orientation (x y z w)", "Uncertainty"
    return blocks.section("Transforms", blocks.note(text), blocks.table(header, rows, [0, 1]))


def _error_maps(solution: MocapSolution) -> Html:
    """A map of the residuals across each camera's image, all to one scale."""
    sightings = solution.inliers.sightings
    camera_from_board = solution.transforms.camera_from_board(solution.inliers)
    plotted, figures = subsample_groups(sightings.cameras, _MAX_PLOTTED_SIGHTINGS), []
    top = max(3 * float(np.median(solution.errors)), 0.001)
    for index, camera in enumerate(solution.session.sequence.cameras):
        lens, rows = solution.lenses[index], plotted[sightings.cameras[plotted] == index]
        field = error_field(lens.size, residuals_at(sightings, rows, lens, camera_from_board[rows]))
        caption = f"{counted(int((sightings.cameras == index).sum()), 'sighting')}."
        figures.append(blocks.figure(camera.name, field_chart(field, top), caption))
    text = "Grey parts saw no board. Arrows are the mean error; a pattern of long ones suggests a poor lens."
    return blocks.section("Reprojection error across the image", blocks.note(text), blocks.columns(*figures))
