"""`p365 calibrate time`: the offset between two clocks."""

import json
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from p365_calib.commands.lines import clock_rows, listed
from p365_core.runtime.terminal import as_lines

_SOURCE = "An IMU file, a trajectory or a recording; BAG:TOPIC picks a topic."


class By(StrEnum):
    """What the two recordings are matched by."""

    motion = "motion"
    flash = "flash"
    audio = "audio"


def time(
    a: Annotated[str, typer.Argument(metavar="A", help=_SOURCE)],
    b: Annotated[str, typer.Argument(metavar="B", help="Another, of the same take.")],
    by: Annotated[By, typer.Option(help="Match the rig's turning, a flash, or a snap or clap.")] = By.motion,
    camera: Annotated[
        list[str] | None,
        typer.Option(
            "--camera", metavar="CAMERA", help="A video's calibration, or equirect; once for each video."
        ),
    ] = None,
    use: Annotated[
        list[str] | None,
        typer.Option("--use", metavar="NAME", help="A video's camera, track or topic; once for each video."),
    ] = None,
    write_rig: Annotated[
        Path | None,
        typer.Option(metavar="RIG.yaml", help="Write the calibration with the IMU's rotation and offset."),
    ] = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="DIR", help="Write time.json and a report.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object, and nothing else.")] = False,
) -> None:
    """Find the seconds to add to B's stamps to reach A's clock."""
    from p365_calib.clocks.pipeline import calibrate_time

    summary = calibrate_time(a, b, camera or (), by.value, output, write_rig, use or ())
    rows = {name.upper(): f"{summary[name]['source']} ({summary[name]['kind']})" for name in "ab"}
    rows |= clock_rows(summary, "B") | _rotation_rows(summary)
    rows |= {
        name: str(path)
        for name, path in (("Rig", write_rig), ("Report", output and output / "report.html"))
        if path
    }
    print(json.dumps(summary) if as_json else as_lines(rows.items()))


def _rotation_rows(summary: dict[str, Any]) -> dict[str, str]:
    rows = {}
    if rotation := summary["a_from_b"]:
        rows["a_from_b"] = (
            f"{listed(rotation['orientation'], 5)} (x y z w) +- {summary['sigma_rotation_deg']:.2f} deg"
        )
    if summary["gyro_bias"]:
        rows["Gyro bias"] = f"{listed(summary['gyro_bias'], 4)} rad/s"
    return rows
