"""`p365 floorplan`: a point cloud and its trajectory, placed on a floor plan."""

import json
import math
from pathlib import Path
from typing import Annotated, Any

import typer

from p365_core.runtime.errors import InputError
from p365_core.runtime.terminal import as_lines


def floorplan(
    points: Annotated[
        Path,
        typer.Argument(help="A PLY file, text with x y z on each line, or a folder of p365 reconstruct."),
    ],
    plan: Annotated[
        Path, typer.Argument(help="An image with black walls. The origin is bottom-left, y is up.")
    ],
    resolution: Annotated[float, typer.Option(metavar="M_PER_PIXEL", help="The size of the plan's pixels.")],
    output: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", metavar="DIR", help="Write the overlay, and the moved cloud and poses."
        ),
    ] = None,
    trajectory: Annotated[
        str | None, typer.Option(metavar="FILE", help="Poses in the cloud's frame, to move with it.")
    ] = None,
    anchor: Annotated[
        str | None,
        typer.Option(
            metavar="POSE",
            help="One pose of the trajectory on the plan, as STAMP,X,Y,Z,QX,QY,QZ,QW or a file. "
            "Or the cloud's own place on it, as X,Y,YAW_DEG.",
        ),
    ] = None,
    band: Annotated[
        str | None,
        typer.Option(
            metavar="LOW,HIGH", help="The heights to use. By default within 1 m of the camera, or all."
        ),
    ] = None,
    labels: Annotated[
        str | None,
        typer.Option(
            metavar="PROPERTY=IDS", help="The PLY property and its classes that mark walls: label=0,14."
        ),
    ] = None,
    wall_model: Annotated[
        str | None,
        typer.Option(
            metavar="MODEL", help="Let the folder's images vote for walls, with a model: mask2former."
        ),
    ] = None,
    search: Annotated[float, typer.Option(metavar="METRES", help="How far off the start may be.")] = 3.0,
    as_json: Annotated[bool, typer.Option("--json", help="Print floorplan.json, and nothing else.")] = False,
) -> None:
    """Find the scale, yaw and translation that put a point cloud on a floor plan."""
    from p365_gt.site.floorplan.registration import FloorplanOptions, fit_floorplan

    heights = None if band is None else _parse_band(band)
    options = FloorplanOptions(trajectory, anchor, heights, labels, wall_model, search)
    summary = fit_floorplan(points, plan, resolution, options, output)
    print(json.dumps(summary) if as_json else _describe(summary, output))


def _parse_band(text: str) -> tuple[float, float]:
    try:
        low, high = map(float, text.split(","))
    except ValueError:
        low = high = math.nan
    if not low < high:
        raise InputError.at("--band", f"{text!r} is not two rising heights", "Give metres, such as 0.3,2.2.")
    return low, high


def _describe(summary: dict[str, Any], output: Path | None) -> str:
    x, y = summary["translation"]
    rows = {
        "Scale": f"{summary['scale']:.5f}",
        "Yaw": f"{math.degrees(summary['yaw']):.3f} deg",
        "Translation": f"{x:.3f}, {y:.3f} m",
        "Wall points": f"{summary['wall_points']} of {summary['points']}, by {summary['walls_by']}",
        "On walls": f"{summary['on_walls']:.0%}, with {1000 * summary['noise']:.0f} mm of noise",
        "Uncertainty": f"{1000 * summary['sigma']:.1f} mm",
    }
    if summary["undetermined"]:
        rows["Undetermined"] = ", ".join(direction["what"] for direction in summary["undetermined"])
    if summary["ambiguity"]:
        rows["Ambiguous by"] = f"{summary['ambiguity']:.2f} m"
    if output:
        rows["Overlay"] = str(output / "overlay.png")
    return as_lines(rows.items())
