"""`p365 gt`: ground truth from a recording."""

import json
import os
from pathlib import Path
from typing import Annotated, Any

import typer

from p365_capture.commands.options import CameraOption, UseOption
from p365_core.runtime.terminal import as_lines, wrapped
from p365_gt.commands.options import (
    DistancesOption,
    ImuCalibrationOption,
    ImuOffsetOption,
    ImuOption,
    MapOption,
    MaxSigmaOption,
    SurveyOption,
)
from p365_gt.mapping.settings import HOLDABLE
from p365_gt.motion.settings import SETTINGS
from p365_gt.pipeline.results.settings import DEFAULT_MAX_SIGMA


def gt(
    recording: Annotated[
        Path, typer.Argument(help="A video, an .insv, a folder of images, a ROS bag or a detections CSV.")
    ],
    boards: Annotated[Path, typer.Option(metavar="BOARDS.yaml", help="What was printed.")],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="DIR", help="The folder to write.")],
    camera: CameraOption = None,
    use: UseOption = None,
    closeup: Annotated[
        Path | None,
        typer.Option(metavar="RECORDING", help="A second pass near the boards, which only improves the map."),
    ] = None,
    closeup_camera: Annotated[
        str | None, typer.Option(metavar="CAMERA", help="The close-up's calibration, if it has its own.")
    ] = None,
    saved_map: MapOption = None,
    distances: DistancesOption = None,
    survey: SurveyOption = None,
    coplanar: Annotated[
        list[str] | None,
        typer.Option(
            metavar="BOARDS",
            help="Boards that share a plane: all, or numbers like 0-9,12. Repeat for each plane.",
        ),
    ] = None,
    refine_intrinsics: Annotated[
        bool,
        typer.Option(
            "--refine-intrinsics",
            help="Solve the lenses and the rig even where the take does not show a need.",
        ),
    ] = False,
    hold: Annotated[
        list[str] | None,
        typer.Option(
            metavar="PART",
            help=f"Keep a part of the calibration as given: {', '.join(HOLDABLE)} or all; repeatable.",
        ),
    ] = None,
    readout: Annotated[
        float | None,
        typer.Option(
            metavar="SECONDS", help="The rolling shutter's readout time; 0 for none. Default: estimated."
        ),
    ] = None,
    imu: ImuOption = None,
    imu_calibration: ImuCalibrationOption = None,
    imu_offset: ImuOffsetOption = None,
    max_gap: Annotated[
        float | None,
        typer.Option(
            metavar="SECONDS",
            help=f"The longest gap to bridge. Default: {SETTINGS.max_gap_with_imu_s:g} with an IMU, "
            f"else {SETTINGS.max_gap_without_imu_s:g}.",
        ),
    ] = None,
    max_sigma: MaxSigmaOption = DEFAULT_MAX_SIGMA,
    sensors: Annotated[
        list[str] | None,
        typer.Option(
            "--sensor",
            metavar="NAME",
            help="Also write the poses of a camera, of imu, or of a view like side:pan=-90; repeatable.",
        ),
    ] = None,
    stamps: Annotated[
        str | None,
        typer.Option(
            metavar="FILE", help="Write those at the stamps of a text file, a recording or BAG:TOPIC."
        ),
    ] = None,
    stamps_offset: Annotated[
        float,
        typer.Option(metavar="SECONDS", help="What to add to those stamps to reach the recording's clock."),
    ] = 0.0,
    run: Annotated[
        int | None,
        typer.Option(metavar="N", help="Of a bag whose clock jumps back, only this run. Default: each."),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print summary.json, and nothing else.")] = False,
) -> None:
    """Solve a recording of printed boards for the camera's trajectory and a board map."""
    options = dict(locals())  # but for --json, the flags are the arguments of `ground_truth`
    del options["as_json"]
    os.environ.setdefault("OPENCV_FOR_THREADS_NUM", "1")  # the other core decodes, and more threads only cost
    from p365_core.formats.boards import load_boards
    from p365_gt.pipeline.offline import ground_truth
    from p365_gt.pipeline.options import parse_board_numbers

    count = len(load_boards(boards)) if coplanar else 0
    planes = [parse_board_numbers(text, count, "--coplanar") for text in coplanar or ()]
    options |= {"use": use or (), "sensors": sensors or (), "hold": hold or (), "coplanar": planes}
    result = ground_truth(**options)
    print(json.dumps(result.summary) if as_json else _describe(result.summary, output))


def _describe(summary: dict[str, Any], output: Path) -> str:
    from p365_gt.pipeline.results.report.budget import budget_rows, calibration_changes

    sigma_mm, sigma_deg = 1000 * summary["sigma_position_median"], summary["sigma_rotation_median_deg"]
    rows = budget_rows(summary) | {
        "Posed": f"{summary['posed']} of {summary['frames']} frames",
        "Boards": f"{summary['boards']}, in {summary['sightings']} sightings",
        "Reprojection": f"{summary['reprojection_rms_px']:.3f} px RMS",
        "Uncertainty": f"{sigma_mm:.3f} mm, {sigma_deg:.4f} deg (median of a pose, without the print scale)",
    }
    if halves := summary["halves"]:
        rms_mm, rms_deg = 1000 * halves["position_rms"], halves["rotation_rms_deg"]
        rows["Halves differ"] = f"{rms_mm:.3f} mm, {rms_deg:.4f} deg RMS"
    if bridged := summary["sources"]["imu"] + summary["sources"]["motion_prior"]:
        rows["Posed"] += f", {bridged} of them bridged"
    rows["Calibrated"] = ", ".join(summary["calibration"]["solved"]) or "nothing; all is as given"
    rows |= calibration_changes(summary)
    if readouts := summary["readout"].values():  # also those that were given
        rows["Readout"] = ", ".join(f"{1000 * readout['seconds']:.2f} ms" for readout in readouts)
    if summary["imu"]:
        rows["IMU offset"] = f"{summary['imu']['offset']:.4f} s"
    if summary["print_scale"] != 1:
        rows["Print scale"] = f"{summary['print_scale']:.5f}"
    return as_lines([*wrapped(rows.items()), ("Report", str(output / "report.html"))])
