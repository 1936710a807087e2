"""`p365 survey rail`: deviation from a straight line."""

import json
from typing import Annotated, Any

import typer

from p365_core.runtime.terminal import as_lines


def rail(
    trajectory: Annotated[str, typer.Argument(help="A `p365 gt` folder, or any trajectory that eval reads.")],
    start: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="When the run begins, after the first pose.")
    ] = None,
    stop: Annotated[float | None, typer.Option(metavar="SECONDS", help="When it ends.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object, and nothing else.")] = False,
) -> None:
    """Measure how far the trajectory of a camera on a straight rail strays from a line."""
    from p365_core.formats.trajectories import read_trajectory
    from p365_gt.survey.rail import rail_test

    result = rail_test(read_trajectory(trajectory), start, stop)
    print(json.dumps(result) if as_json else _describe(result))


def _describe(result: dict[str, Any]) -> str:
    direction = ", ".join(f"{round(value, 3) + 0.0:.3f}" for value in result["direction"])
    rms, most = 1000 * result["deviation_rms"], 1000 * result["deviation_max"]
    rows = {
        "Rail": f"{result['length']:.3f} m along ({direction}), {result['poses']} poses",
        "Deviation": f"{rms:.2f} mm RMS, {most:.2f} mm at most",
    }
    for name in ("lateral", "vertical"):
        if (span := result[f"{name}_peak_to_peak"]) is not None:
            rows[name.capitalize()] = f"{1000 * span:.2f} mm peak to peak"
    if result["rotation_rms_deg"] is not None:
        rows["Rotation"] = f"{result['rotation_rms_deg']:.4f} deg RMS"
    return as_lines(rows.items())
