"""`p365 calibrate handeye`: the transform and the clock offset between two pose streams."""

import json
from pathlib import Path
from typing import Annotated

import typer

from p365_calib.commands.lines import clock_rows, listed
from p365_core.runtime.terminal import as_lines


def handeye(
    hand: Annotated[str, typer.Argument(metavar="HAND", help="base_from_hand, from mocap or a robot.")],
    eye: Annotated[str, typer.Argument(metavar="EYE", help="target_from_eye, such as a gt folder.")],
    offset: Annotated[
        float | None,
        typer.Option(metavar="SECONDS", help="What to add to EYE's stamps to reach HAND's clock, if known."),
    ] = None,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="DIR", help="Write handeye.json, reference.txt and a report."),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object, and nothing else.")] = False,
) -> None:
    """Find the fixed transform and the clock offset between two pose streams of one rigid body."""
    from p365_calib.handeye.pipeline import calibrate_handeye

    summary = calibrate_handeye(hand, eye, offset, output)
    pose = summary["hand_from_eye"]
    position, orientation = listed(pose["position"], 4), listed(pose["orientation"], 5)
    rows = clock_rows(summary, "EYE") | {
        "Position": f"{position} m +- {1000 * summary['sigma_position']:.2f} mm, of hand_from_eye",
        "Orientation": f"{orientation} (x y z w) +- {summary['sigma_rotation_deg']:.3f} deg",
        "Residual": (
            f"{1000 * summary['residual_position_median']:.2f} mm, "
            f"{summary['residual_rotation_median_deg']:.3f} deg (median of {summary['pairs']} poses)"
        ),
    }
    if output:
        rows["Report"] = str(output / "report.html")
    print(json.dumps(summary) if as_json else as_lines(rows.items()))
