"""The tables: boards, measured distances and settings.

MERGED: The table of the rolling shutter and the IMU.
"""

from collections import defaultdict
from typing import Any

import numpy as np

from p365_core.report import blocks
from p365_core.report.blocks import Content, Html, number
from p365_gt.estimator.covariance import position_sigmas, rotation_sigmas
from p365_gt.mapping.model.board_map import MappedBoard
from p365_gt.results.assessment import Assessment

_MOST_ROWS = 1000
_PLACES = {"main": [], "copy": ["this is the copy"], "earlier": ["this is an earlier place"]}
_BOARD_HEADER = ("Board", "Sightings", "x (m)", "y (m)", "z (m)", "Sigma (mm)", "Sigma (deg)", "Remarks")
_SETTING_NAMES = {
    "saved_map": "map",
    "max_sigma": "max sigma (m)",
    **{
        name: f"{name.replace('_', ' ')} (s)"
        for name in ("readout", "imu_offset", "max_gap", "stamps_offset")
    },
}


def sigma_frame(result: Assessment) -> str:
    """What the covariances are errors against."""
    return "in the world frame" if result.solved.origin_board is None else "against the map as a whole"


def board_faults(result: Assessment) -> dict[int, list[str]]:
    """What is wrong with each board that has a fault, in a few words."""
    faults, remarks = result.faults, defaultdict(list)
    for move in faults.moved:
        remarks[move.board].append(f"moved by {1000 * move.distance:.0f} mm")
    for remark, boards in (
        ("printed twice", faults.duplicated),
        ("contradicted by other boards", faults.unresolved + faults.disputed),
        ("tilt in doubt", faults.flippable),
        ("not connected to the map", faults.unconnected),
        ("seen too seldom to place", faults.glimpsed),
    ):
        for board in boards:
            remarks[board].append(remark)
    return dict(remarks)


def board_section(result: Assessment) -> Html:
    faults, origin = board_faults(result), result.solved.origin_board
    boards = sorted(
        result.board_map.boards, key=lambda b: (b.number not in faults, b.number, b.kind != "main")
    )
    unmapped = sorted(set(faults) - {board.number for board in boards})
    rows: list[list[Content]] = [
        [str(board), *[number(None)] * 6, blocks.flagged("; ".join(faults[board]))]
        for board in unmapped[:_MOST_ROWS]
    ]
    rows += [_board_row(board, faults.get(board.number, []), origin) for board in boards[:_MOST_ROWS]]
    text = f"Each board's top-left corner, and its uncertainty {sigma_frame(result)}."
    if faults:
        text += " Boards with a fault come first."
    if max(len(boards), len(unmapped)) > _MOST_ROWS:
        text += " The list is cut short; map.yaml and the warnings have the rest."
    return blocks.section("Boards", blocks.note(text), blocks.table(_BOARD_HEADER, rows, text_columns=[7]))


def _board_row(board: MappedBoard, faults: list[str], origin: int | None) -> list[Content]:
    sigmas = [number(None)] * 2
    if board.covariance is not None:
        distance, angle = position_sigmas(board.covariance), rotation_sigmas(board.covariance)
        sigmas = [f"{1000 * distance:.3f}", f"{np.degrees(angle):.4f}"]
    position = board.world_from_board[:3, 3].round(4) + 0.0
    remarks = ["origin"] * (board.number == origin and not position.any()) + faults + _PLACES[board.kind]
    return [
        str(board.number),
        f"{board.sightings:,}",
        *(f"{value:.4f}" for value in position.tolist()),
        *sigmas,
        blocks.flagged("; ".join(remarks)) if faults else "; ".join(remarks),
    ]


def distance_section(summary: dict[str, Any]) -> Html | None:
    if not summary["distances"]:
        return None
    rows = [
        [
            span["between"],
            f"{span['measured']:.4f}",
            f"{span['solved']:.4f}",
            f"{1000 * (span['solved'] - span['measured']):+.1f}",
        ]
        for span in summary["distances"]
    ]
    text = "These distances were part of the fit, so their agreement is no independent check."
    if summary["print_scale_sigma"] is not None:
        scale = f"{summary['print_scale']:.5f} ± {summary['print_scale_sigma']:.5f}"
        text += f" They put the print scale at {scale}."
    header = "Between", "Measured (m)", "Solved (m)", "Solved minus measured (mm)"
    return blocks.section("Measured distances", blocks.note(text), blocks.table(header, rows, [0]))


def settings_section(result: Assessment, summary: dict[str, Any]) -> Html:
    cameras = [
        [camera.name, lens.model, "{} x {}".format(*lens.size) if lens.size else "not stated"]
        for camera, lens in zip(result.take.cameras, result.solved.estimate.lenses, strict=True)
    ]
    return blocks.section(
        "Settings",
        blocks.columns(
            settings_table(summary["settings"]),
            blocks.table(("Camera", "Lens model", "Image (px)"), cameras, [0, 1]),
        ),
    )


def settings_table(settings: dict[str, Any]) -> Html:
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


def motion_section(summary: dict[str, Any]) -> Html | None:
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
    return (
        blocks.section("Shutter and IMU", blocks.table(("Quantity", "Value"), rows, [0, 1])) if rows else None
    )


def _readout_row(camera: str, readout: dict[str, Any]) -> list[str]:
    doubt = " ms, as given" if readout["sigma"] is None else f" ± {1000 * readout['sigma']:.2f} ms"
    return [f"Readout of {camera}, by {readout['along']}", f"{1000 * readout['seconds']:.2f}{doubt}"]


def _vector(values: list[float], factor: float, unit: str) -> str:
    return f"{', '.join(f'{factor * value:.1f}' for value in values)} {unit}"
