"""The content of mocap.json.

MERGED: The calibration's report.
"""

import math
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from p365_calib.clocks.report import offset_headline
from p365_calib.mocap import checks
from p365_calib.mocap.pixels import pooled
from p365_calib.mocap.session import MocapSession, PairedSightings
from p365_calib.mocap.solve import Solution
from p365_calib.results import image_size
from p365_core.formats.calibration.rig_file import pose_as_dict
from p365_core.geometry.arrays import Floats, subsample_groups
from p365_core.geometry.stamps import SECOND
from p365_core.report import blocks, charts
from p365_core.report.blocks import Html, counted, number, write_page
from p365_core.report.plots import ErrorField, field_chart
from p365_gt.results.residuals import residuals_at


def _sigmas(solution: Solution, block: int) -> dict[str, float]:
    move, turn = solution.sigmas(block)
    return {"sigma_position": move, "sigma_rotation_deg": math.degrees(turn)}


def summarise(solution: Solution, recording: Path, warnings: list[str]) -> dict[str, Any]:
    session, chain, seen = solution.session, solution.chain, solution.pairs.sightings
    offset_sigma = math.sqrt(solution.variances[chain.columns([chain.clock_block])[0]])
    cameras = {
        camera.name: {
            "mount_from_camera": pose_as_dict(chain.mount_from_cameras[index]),
            **_sigmas(solution, 1 + index),
            "sightings": int((own := seen.cameras == index).sum()),
            "reprojection_rms_px": pooled(solution.errors[own], seen[own]),
        }
        for index, camera in enumerate(session.sequence.cameras)
    }
    return {
        "format": 1,
        "version": version("p365"),
        "recording": str(recording),
        "board_poses": session.motion.board and session.motion.board.source,
        "rig_poses": session.motion.rig and session.motion.rig.source,
        "mount_from_rig": pose_as_dict(chain.mount_from_cameras[0]),
        "cameras": cameras,
        "board": {
            "number": session.board.number,
            "body_from_board": pose_as_dict(chain.body_from_board),
            **_sigmas(solution, 0),
        },
        "offset": solution.clock.offset / SECOND if session.timed else None,
        "offset_sigma": offset_sigma or None,
        "drift": solution.clock.drift if offset_sigma else None,
        "reprojection_rms_px": pooled(solution.errors, seen),
        "pnp_rms_px": checks.own_error(solution),
        "sightings": len(seen),
        "rejected": solution.rejected,
        "unpaired": len(session.sightings) - len(seen) - solution.rejected,
        "stages": [asdict(stage) for stage in solution.stages],
        "warnings": warnings,
    }


COLOURS = charts.BLUE, charts.ORANGE, charts.GREEN, charts.PURPLE, charts.SKY, charts.RED

_MOST_SIGHTINGS = 1000  # a camera
_STAGES = {
    "procrustes": "1. Procrustes, from 30 rotations",
    "points": "2. 3D error",
    "pixels": "3. Reprojection",
}


def write_report(path: Path, solution: Solution, summary: dict[str, Any]) -> None:
    stages = (
        (_STAGES[stage.name], number(stage.reprojection_rms_px), str(stage.iterations or ""))
        for stage in solution.stages
    )
    content = [
        blocks.warnings(summary["warnings"]),
        blocks.headlines(_headlines(summary)),
        _transforms(summary),
        _fields(solution),
        error_timeline(solution.session, solution.pairs, solution.errors),
        blocks.section("Stages", blocks.table(("Stage", "Reprojection (px RMS)", "Iterations"), stages, [0])),
    ]
    sources = [Path(summary[key]).name for key in ("board_poses", "rig_poses") if summary[key]]
    subtitle = " · ".join([*sources, f"p365 {summary['version']}"])
    write_page(path, f"Camera to mocap: {Path(summary['recording']).name}", subtitle, content)


def error_timeline(session: MocapSession, pairs: PairedSightings, errors: Floats) -> Html:
    seen, traces = pairs.sightings, []
    shown = subsample_groups(seen.cameras, _MOST_SIGHTINGS)
    points = np.column_stack([pairs.elapsed if session.timed else seen.frames, errors])
    for index, camera in enumerate(session.sequence.cameras):
        marker = {"size": 4 if len(shown) > 100 else 8, "color": COLOURS[index % len(COLOURS)]}
        own = points[shown[seen.cameras[shown] == index]]
        traces.append(charts.trace(own, "markers", camera.name, marker=marker, hovertemplate="%{y:.3~r} px"))
    layout = {
        "xaxis": charts.axis("Time (s)" if session.timed else "Image"),
        "yaxis": charts.axis("px", rangemode="tozero"),
    }
    text = "Errors that rise with speed point to the clocks, and a step to a marker that has moved."
    return blocks.section("Error of each sighting", blocks.note(text), charts.chart(traces, layout, 280))


def clock_headline(summary: dict[str, Any]) -> tuple[str, str, str]:
    if summary["offset"] is None:
        return "Clock offset", "None", "frames and poses are paired by number"
    remark = "held" if summary["drift"] is None else f"drift {1e6 * summary['drift']:.0f} ppm"
    return offset_headline("Clock offset", summary["offset"], remark)


def _headlines(summary: dict[str, Any]) -> list[tuple[str, str, str]]:
    move, turn = (
        max(each[key] for each in summary["cameras"].values())
        for key in ("sigma_position", "sigma_rotation_deg")
    )
    left_out = f"{summary['rejected']:,} rejected\n{summary['unpaired']:,} without a pose"
    return [
        (
            "Reprojection error",
            number(summary["reprojection_rms_px"], "px"),
            f"RMS\n{number(summary['pnp_rms_px'], 'px')} for each image alone",
        ),
        ("Uncertainty, worst camera", number(1000 * move, "mm", 2), f"and {number(turn, '°', 2)}"),
        ("Sightings used", f"{summary['sightings']:,}", left_out),
        clock_headline(summary),
    ]


def _transforms(summary: dict[str, Any]) -> Html:
    def row(name: str, entry: dict[str, Any], key: str, tracked: object) -> list[str]:
        position, orientation = (" ".join(f"{value:.5f}" for value in part) for part in entry[key].values())
        sigmas = number(1000 * entry["sigma_position"], "mm", 2), number(entry["sigma_rotation_deg"], "°", 2)
        return [
            name,
            "its body" if tracked else "the world",
            position,
            orientation,
            ", ".join(sigmas) if entry["sigma_position"] else "held",
        ]

    rows = [
        row(name, entry, "mount_from_camera", summary["rig_poses"])
        for name, entry in summary["cameras"].items()
    ]
    rows.append(
        row(
            f"Board {summary['board']['number']}", summary["board"], "body_from_board", summary["board_poses"]
        )
    )
    text = "These come from the data that was fitted. Check them on a new recording with p365 verify."
    header = "Frame", "In", "Position (m)", "Orientation (x y z w)", "Uncertainty"
    return blocks.section("Transforms", blocks.note(text), blocks.table(header, rows, [0, 1]))


def _fields(solution: Solution) -> Html:
    seen, camera_from_board = solution.pairs.sightings, solution.chain.camera_from_board(solution.pairs)
    shown, figures = subsample_groups(seen.cameras, _MOST_SIGHTINGS), []
    top = max(3 * float(np.median(solution.errors)), 0.001)
    for index, (camera, lens) in enumerate(
        zip(solution.session.sequence.cameras, solution.lenses, strict=True)
    ):
        own = shown[seen.cameras[shown] == index]
        found = residuals_at(seen, own, lens, camera_from_board[own])
        field = ErrorField.of_points(
            image_size(lens.size, found.pixels), found.pixels, found.offsets, found.sizes
        )
        caption = f"{counted(int((seen.cameras == index).sum()), 'sighting')}."
        figures.append(blocks.figure(camera.name, field_chart(field, top), caption))
    text = "Grey parts saw no board. Arrows are the mean error; a pattern of long ones suggests a poor lens."
    return blocks.section("Reprojection error across the image", blocks.note(text), blocks.columns(*figures))
