"""The folder that `calibrate handeye` writes."""

from typing import Any

import numpy as np

from p365_calib.clocks.report import clock_headlines, motion_blocks
from p365_calib.handeye.solve import HandEye
from p365_core.formats.documents.io import write_document
from p365_core.geometry.trajectory import Trajectory, write_tum
from p365_core.report import blocks
from p365_core.report.blocks import Html, number, write_page
from p365_core.report.plots import Panel, Series, timeline
from p365_core.runtime.output import ResultFolder
from p365_core.runtime.output_kinds import HANDEYE
from p365_core.sync.offset_fit import OffsetFit


def write(
    destination: ResultFolder,
    summary: dict[str, Any],
    solution: HandEye,
    timing: OffsetFit | None,
    reference: Trajectory,
    frames: str,
) -> None:
    """`frames` names the transform that `reference` holds."""
    parts = [
        blocks.warnings(summary["warnings"]),
        _headlines(summary),
        _transforms(summary),
        _residuals(solution),
    ]
    parts += motion_blocks(timing, ("HAND", "EYE")) if timing else []
    subtitle = f"HAND: {summary['hand']}, EYE: {summary['eye']}"
    with destination.staged() as folder:
        write_document(folder / HANDEYE.main_file, summary)
        write_tum(folder / "reference.txt", reference, frames)
        write_page(folder / "report.html", "Hand-eye calibration", subtitle, parts)


def _headlines(summary: dict[str, Any]) -> Html:
    left = number(summary["residual_rotation_median_deg"], "°")
    figures = [
        ("Residual", number(1000 * summary["residual_position_median"], "mm"), f"and {left}, in the median"),
        (
            "Uncertainty",
            number(1000 * summary["sigma_position"], "mm", 2),
            f"and {number(summary['sigma_rotation_deg'], '°', 2)}, of hand_from_eye",
        ),
        ("Scale", number(summary["scale"], digits=4), "HAND's travel over EYE's"),
    ]
    return blocks.headlines([*figures, *clock_headlines(summary, "EYE")])


def _transforms(summary: dict[str, Any]) -> Html:
    rows = [
        [name, *(f"{value:.5f}" for value in summary[name]["position"] + summary[name]["orientation"])]
        for name in ("hand_from_eye", "base_from_target")
    ]
    header = ["Transform", "x (m)", "y (m)", "z (m)", "qx", "qy", "qz", "qw"]
    return blocks.section("Transforms", blocks.table(header, rows, text_columns=[0]))


def _residuals(solution: HandEye) -> Html:
    seconds = solution.pairs.seconds
    rotations, positions = np.linalg.norm(solution.residuals.reshape(-1, 2, 3), axis=2).T
    panels = [
        Panel("Position", "mm", [Series(seconds, 1000 * positions)]),
        Panel("Rotation", "deg", [Series(seconds, np.degrees(rotations))]),
    ]
    chart = timeline(seconds, "Seconds into EYE", panels)
    caption = "It holds the errors of both, so it bounds those of either."
    return blocks.section("Residuals", blocks.figure("EYE against HAND", chart, caption))
