"""The report from top to bottom."""

from pathlib import Path
from typing import Any

from p365_core.geometry.stamps import SECOND
from p365_core.report import blocks
from p365_core.report.blocks import counted, number, write_page
from p365_gt.results.assessment import Assessment
from p365_gt.results.report.charts import (
    halves_section,
    overlay_section,
    quality_section,
    reprojection_section,
)
from p365_gt.results.report.scene import scene_section
from p365_gt.results.report.tables import board_section, distance_section, motion_section, settings_section


def write_report(path: Path, result: Assessment, summary: dict[str, Any]) -> None:
    """One offline HTML file, for a result with at least one posed frame and its summary.json."""
    recording = Path(summary["settings"].get("recording") or "").name
    content = [
        blocks.warnings(summary["warnings"]),
        blocks.headlines(_headlines(summary)),
        scene_section(result),
        quality_section(result),
        halves_section(result),
        reprojection_section(result),
        overlay_section(result),
        board_section(result),
        motion_section(summary),
        distance_section(summary),
        _survey_section(result),
        settings_section(result, summary),
    ]
    title = f"Ground truth: {recording}" if recording else "Ground truth"
    write_page(path, title, _subtitle(result, summary), content)


def _survey_section(result: Assessment) -> blocks.Html | None:
    if result.solved.estimate.control_points is None:
        return None
    from p365_gt.results.survey import survey_section

    return survey_section(result.solved)


def _subtitle(result: Assessment, summary: dict[str, Any]) -> str:
    take = result.take
    length = counted(summary["frames"], "frame" if take.timed else "untimed image")
    if take.timed and summary["frames"] > 1:
        length += f" in {number((take.stamps[-1] - take.stamps[0]) / SECOND, 's')}"
    return " · ".join([length, counted(take.rig_size, "camera"), f"p365 {summary['version']}"])


def _headlines(summary: dict[str, Any]) -> list[tuple[str, str, str]]:
    halves, left_out = summary["halves"], summary["frames"] - summary["posed"]
    bridged = summary["sources"]["imu"] + summary["sources"]["motion_prior"]
    check = "No check", "too few frames see two boards"
    if halves:
        check = (
            number(1000 * halves["position_rms"], "mm"),
            f"and {number(halves['rotation_rms_deg'], '°', 2)}, RMS\n"
            f"expected {number(1000 * halves['position_expected'], 'mm')}",
        )
    return [
        (
            "Frames posed",
            f"{summary['posed']:,}",
            f"of {summary['frames']:,}\n{f'{left_out:,}' if left_out else 'none'} left out"
            + (f", {bridged:,} bridged" if bridged else ""),
        ),
        (
            "Uncertainty, median",
            number(1000 * summary["sigma_position_median"], "mm"),
            f"and {number(summary['sigma_rotation_median_deg'], '°', 2)}\n"
            f"worst {number(1000 * summary['sigma_position_max'], 'mm')}",
        ),
        ("Halves differ by", *check),
        ("Reprojection error", number(summary["reprojection_rms_px"], "px"), "RMS over posed frames"),
        ("Boards mapped", f"{summary['boards']:,}", f"from {counted(summary['sightings'], 'sighting')}"),
        ("Path length", number(summary["path_length"], "m"), _scale(summary)),
    ]


def _scale(summary: dict[str, Any]) -> str:
    if summary["print_scale"] == 1 and summary["print_scale_sigma"] is None:
        return "print scale not measured"
    return f"print scale {summary['print_scale']:.4f}"
