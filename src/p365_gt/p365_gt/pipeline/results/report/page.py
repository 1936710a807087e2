"""The report from top to bottom, with its headlines and tables."""

from pathlib import Path
from typing import Any

import numpy as np

from p365_core.geometry.stamps import SECOND
from p365_core.report import blocks
from p365_core.report.blocks import Content, Html, counted, number, write_page
from p365_gt.estimator.covariance import position_sigmas, rotation_sigmas
from p365_gt.mapping.model.board_map import MappedBoard
from p365_gt.pipeline.results.assessment import Assessment
from p365_gt.pipeline.results.report.budget import budget_headline, budget_section, calibration_section
from p365_gt.pipeline.results.report.charts import (
    halves_section,
    overlay_section,
    quality_section,
    reprojection_section,
)
from p365_gt.pipeline.results.report.gaps import gaps_section, images_section
from p365_gt.pipeline.results.report.scene import scene_section

_MAX_ROWS = 1000
_KIND_REMARKS = {"main": [], "copy": ["this is the copy"], "earlier": ["this is an earlier place"]}
_BOARD_HEADER = ("Board", "Sightings", "x (m)", "y (m)", "z (m)", "Sigma (mm)", "Sigma (deg)", "Remarks")
_SURVEY_HEADER = ("Point", "Sigma (mm)", "x (mm)", "y (mm)", "z (mm)", "Distance (mm)", "Remarks")
_SETTING_NAMES = {
    "saved_map": "map",
    "max_sigma": "max sigma (m)",
    **{
        name: f"{name} (s)".replace("_", " ")
        for name in ("readout", "imu_offset", "max_gap", "stamps_offset")
    },
}


def write_report(path: Path, result: Assessment, summary: dict[str, Any]) -> None:
    """Write one offline HTML file, for a result with at least one posed frame."""
    recording = Path(summary["settings"].get("recording") or "").name
    content = [
        blocks.warnings(summary["warnings"]),
        blocks.headlines(_headlines(summary)),
        budget_section(summary),
        calibration_section(summary),
        scene_section(result),
        quality_section(result),
        gaps_section(result),
        images_section(result),
        halves_section(result),
        reprojection_section(result),
        overlay_section(result),
        _board_section(result),
        _motion_section(summary),
        distance_section(summary),
        survey_section(summary),
        _settings_section(result, summary),
    ]
    title = f"Ground truth: {recording}" if recording else "Ground truth"
    write_page(path, title, _subtitle(result, summary), content)


def _subtitle(result: Assessment, summary: dict[str, Any]) -> str:
    sequence = result.sequence
    length = counted(summary["frames"], "frame" if sequence.timed else "untimed image")
    if sequence.timed and summary["frames"] > 1:
        length += f" in {number((sequence.stamps[-1] - sequence.stamps[0]) / SECOND, 's')}"
    boards = f"{counted(summary['boards'], 'board')} in {counted(summary['sightings'], 'sighting')}"
    return " · ".join([length, counted(sequence.rig_size, "camera"), boards, f"p365 {summary['version']}"])


def _headlines(summary: dict[str, Any]) -> list[tuple[str, str, str]]:
    """The title, value and note of each figure at the top of the page."""
    left_out = summary["frames"] - summary["posed"]
    posed_note = f"of {summary['frames']:,}\n{f'{left_out:,}' if left_out else 'none'} left out"
    if bridged := summary["sources"]["imu"] + summary["sources"]["motion_prior"]:
        posed_note += f", {bridged:,} bridged"
    median, worst = (number(1000 * summary[f"sigma_position_{key}"], "mm") for key in ("median", "max"))
    angle = number(summary["sigma_rotation_median_deg"], "°", 2)
    check = "No check", "too few frames see two boards"
    if halves := summary["halves"]:
        found, expected = (number(1000 * halves[f"position_{key}"], "mm") for key in ("rms", "expected"))
        check = found, f"and {number(halves['rotation_rms_deg'], '°', 2)}, RMS\nexpected {expected}"
    return [
        budget_headline(summary),
        ("Frames posed", f"{summary['posed']:,}", posed_note),
        ("Pose sigma, median", median, f"and {angle}\nworst {worst}"),
        ("Halves differ by", *check),
        ("Reprojection error", number(summary["reprojection_rms_px"], "px"), "RMS over posed frames"),
        ("Path length", number(summary["path_length"], "m"), _scale_note(summary)),
    ]


def _scale_note(summary: dict[str, Any]) -> str:
    if summary["print_scale"] == 1 and summary["print_scale_sigma"] is None:
        return "sheets measured by rule" if summary["print_measured"] else "print scale not measured"
    return f"print scale {summary['print_scale']:.4f}"


def _board_section(result: Assessment) -> Html:
    faults, origin = result.faults.remarks(), result.solved.origin_board
    boards = sorted(
        result.board_map.boards, key=lambda b: (b.number not in faults, b.number, b.kind != "main")
    )
    unmapped = sorted(set(faults) - {board.number for board in boards})
    rows: list[list[Content]] = [
        [str(board), *[number(None)] * 6, blocks.flagged("; ".join(faults[board]))]
        for board in unmapped[:_MAX_ROWS]
    ]
    rows += [_board_row(board, faults.get(board.number, []), origin) for board in boards[:_MAX_ROWS]]
    text = f"Each board's top-left corner, and its uncertainty {result.gauge}."
    if faults:
        text += " Boards with a fault come first."
    if max(len(boards), len(unmapped)) > _MAX_ROWS:
        text += " The list is cut short; map.yaml and the warnings have the rest."
    return blocks.section("Boards", blocks.note(text), blocks.table(_BOARD_HEADER, rows, text_columns=[7]))


def _board_row(board: MappedBoard, faults: list[str], origin: int | None) -> list[Content]:
    sigmas = [number(None)] * 2
    if board.covariance is not None:
        distance, angle = position_sigmas(board.covariance), rotation_sigmas(board.covariance)
        sigmas = [f"{1000 * distance:.3f}", f"{np.degrees(angle):.4f}"]
    position = board.world_from_board[:3, 3].round(4) + 0.0
    remarks = (
        ["origin"] * (board.number == origin and not position.any()) + faults + _KIND_REMARKS[board.kind]
    )
    remark = blocks.flagged("; ".join(remarks)) if faults else "; ".join(remarks)
    coordinates = (f"{value:.4f}" for value in position.tolist())
    return [str(board.number), f"{board.sightings:,}", *coordinates, *sigmas, remark]


def distance_section(summary: dict[str, Any]) -> Html | None:
    """The measured distances beside the solved ones; None without any."""
    if not summary["distances"]:
        return None
    lengths = [(each["between"], each["measured"], each["solved"]) for each in summary["distances"]]
    rows = [
        [between, f"{measured:.4f}", f"{solved:.4f}", f"{1000 * (solved - measured):+.1f}"]
        for between, measured, solved in lengths
    ]
    text = "These distances were part of the fit, so their agreement is no independent check."
    if summary["print_scale_sigma"] is not None:
        scale = f"{summary['print_scale']:.5f} ± {summary['print_scale_sigma']:.5f}"
        text += f" They put the print scale at {scale}."
    header = "Between", "Measured (m)", "Solved (m)", "Solved minus measured (mm)"
    return blocks.section("Measured distances", blocks.note(text), blocks.table(header, rows, [0]))


def survey_section(summary: dict[str, Any]) -> Html | None:
    """The residuals of the surveyed points; None without a survey."""
    if (survey := summary["survey"]) is None:
        return None
    text = (
        f"{counted(survey['used'], 'surveyed point')} fix the world frame, and lie "
        f"{1000 * survey['residual_rms']:.1f} mm (RMS) from where they are solved. "
        "The table has solved minus surveyed, the worst first."
    )
    if unmapped := survey["unmapped_markers"]:
        text += f" Surveyed, but not in the map: {counted(len(unmapped), 'marker')}."
    points = sorted(survey["points"], key=lambda p: (p["used"], -np.linalg.norm(p["residual"]) / p["sigma"]))
    table = blocks.table(_SURVEY_HEADER, map(_survey_row, points[:_MAX_ROWS]), [0, 6])
    return blocks.section("Survey", blocks.note(text), table)


def _survey_row(point: dict[str, Any]) -> list[Content]:
    residual = 1000 * np.array(point["residual"])
    axes = (f"{value:+.1f}" for value in residual.tolist())
    remark = "" if point["used"] else blocks.flagged("disagrees, and is not used")
    return [point["point"], f"{1000 * point['sigma']:.1f}", *axes, f"{np.linalg.norm(residual):.1f}", remark]


def _settings_section(result: Assessment, summary: dict[str, Any]) -> Html:
    rows = [
        [camera.name, lens.model, "{} x {}".format(*lens.size) if lens.size else "not stated"]
        for camera, lens in zip(result.sequence.cameras, result.solved.estimate.lenses, strict=True)
    ]
    cameras = blocks.table(("Camera", "Lens model", "Image (px)"), rows, [0, 1])
    return blocks.section("Settings", blocks.columns(settings_table(summary["settings"]), cameras))


def settings_table(settings: dict[str, Any]) -> Html:
    """The options that were given, from a summary's `settings`."""
    rows = [
        [_SETTING_NAMES.get(name, name.replace("_", " ")), _setting(value)]
        for name, value in settings.items()
        if value not in (None, [])
    ]
    return blocks.table(("Setting", "Value"), rows, [0, 1])


def _setting(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, list) and value:
        return ("; " if isinstance(value[0], list) else ", ").join(map(_setting, value))
    return str(value)


def _motion_section(summary: dict[str, Any]) -> Html | None:
    rows = [_readout_row(name, readout) for name, readout in summary["readout"].items()]
    if imu := summary["imu"]:
        rows += [
            ["IMU clock offset", f"{imu['offset']:.5f} s ± {1000 * imu['offset_sigma']:.2f} ms"],
            ["IMU clock drift", f"{1e6 * imu['drift']:.0f} ppm"],
            ["IMU position on the rig", _vector(imu["rig_from_imu"]["position"], 1000, "mm")],
            ["Direction of up, sigma", number(imu["up_sigma_deg"], "°", 2)],
            ["Gyro bias", _vector(imu["gyro_bias"], 1000, "mrad/s")],
            ["Accelerometer bias", _vector(imu["accel_bias"], 1000, "mm/s²")],
            ["Gyro noise, over the stated", number(imu["gyro_noise_factor"], digits=2)],
            ["Accelerometer noise, over the stated", number(imu["accel_noise_factor"], digits=2)],
            ["Factor on bridged sigmas, from trial gaps", number(imu["bridging_factor"], digits=2)],
        ]
    table = blocks.table(("Quantity", "Value"), rows, [0, 1])
    return blocks.section("Shutter and IMU", table) if rows else None


def _readout_row(camera: str, readout: dict[str, Any]) -> list[str]:
    sigma = " ms, as given" if readout["sigma"] is None else f" ± {1000 * readout['sigma']:.2f} ms"
    return [f"Readout of {camera}, by {readout['along']}", f"{1000 * readout['seconds']:.2f}{sigma}"]


def _vector(values: list[float], factor: float, unit: str) -> str:
    return f"{', '.join(f'{factor * value:.1f}' for value in values)} {unit}"
