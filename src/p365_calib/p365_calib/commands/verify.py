"""`p365 verify`: an independent check of a camera-to-mocap calibration."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from p365_calib.commands.mocap import OffsetOption, RigPosesOption
from p365_calib.verification import DEFAULT_MAX_ERROR
from p365_capture.commands.options import UseOption
from p365_core.runtime.terminal import as_lines


def verify(
    recording: Annotated[Path, typer.Argument(help="A new recording, of the verification target.")],
    calibration: Annotated[Path, typer.Option(metavar="DIR", help="What p365 calibrate mocap wrote.")],
    target_poses: Annotated[
        str,
        typer.Option(metavar="POSES", help="The target's body: EXPORT:BODY, BAG:TOPIC or a trajectory file."),
    ],
    rig_poses: RigPosesOption = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="DIR", help="A folder for the report.")
    ] = None,
    boards: Annotated[
        Path | None,
        typer.Option(metavar="BOARDS.yaml", help="The target, if not that of p365 boards --verification."),
    ] = None,
    use: UseOption = None,
    offset: OffsetOption = None,
    max_error: Annotated[
        float, typer.Option(metavar="PIXELS", help="The RMS error above which a camera fails.")
    ] = DEFAULT_MAX_ERROR,
    previous: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="This calibration's last verification, to show the drift."),
    ] = None,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print verification.json, and nothing else.")
    ] = False,
) -> None:
    """Check a camera-to-mocap calibration on a new recording. Exits with 1 if it fails."""
    from p365_calib.verification.pipeline import verify_calibration

    summary = verify_calibration(
        recording,
        calibration=calibration,
        target_poses=target_poses,
        rig_poses=rig_poses,
        boards=boards,
        output=output,
        use=use or (),
        offset=offset,
        max_error=max_error,
        previous=previous,
    )
    print(json.dumps(summary) if as_json else _describe(summary, output))
    if not summary["passed"]:
        raise typer.Exit(1)


def _describe(summary: dict[str, Any], output: Path | None) -> str:
    rows = [
        (
            name,
            f"{each['error_rms_px']:.3f} px, {1000 * each['error_rms']:.2f} mm RMS "
            f"in {each['sightings']} sightings",
        )
        for name, each in summary["cameras"].items()
        if each["sightings"]
    ]
    if len(summary["history"]) > 1:
        rows.append(
            ("Drift", " > ".join(f"{entry['error_rms_px']:.2f}" for entry in summary["history"]) + " px")
        )
    if output:
        rows.append(("Report", str(output / "report.html")))
    rows += [("Failed", failure) for failure in summary["failures"]]
    if summary["passed"]:
        rows.append(("Passed", f"every camera is within {summary['max_error_px']:g} px RMS"))
    return as_lines(rows)
