"""`p365 survey`: a map of floor markers, a 2D reference from crossing them, and the rail test."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from p365_core.cli import command_group
from p365_core.runtime.output import result_file
from p365_core.runtime.output_kinds import CROSSINGS
from p365_core.runtime.terminal import as_lines

survey = command_group("p365.commands.survey", "Ground truth from tape measurements.")


def markers(
    distances: Annotated[Path, typer.Argument(metavar="DISTANCES.csv", help="from,to,distance[,sigma]")],
    templates: Annotated[
        Path | None,
        typer.Option(metavar="CSV", help="from,to,shape,between[,angle]: adds the intermediate markers."),
    ] = None,
    mirror: Annotated[
        bool, typer.Option("--mirror", help="Give the mirror image, which fits as well.")
    ] = False,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="DIR", help="Write markers.json and report.html.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print markers.json, and nothing else.")] = False,
) -> None:
    """Map floor markers from the distances between them, and name the blunders."""
    from p365_gt.site.floor_markers.result import survey_markers

    summary = survey_markers(distances, templates, mirror, output)
    print(json.dumps(summary) if as_json else "\n".join(_describe_markers(summary, output)))


def _describe_markers(summary: dict[str, Any], output: Path | None) -> Iterator[str]:
    width = max(map(len, ["Marker", *summary["points"]]))
    yield f"{'Marker':<{width}}      x (m)      y (m)  Sigma (mm)"
    for name, (x, y) in summary["points"].items():
        sigma = f"{1000 * summary['sigmas'][name]:.1f}" if name in summary["sigmas"] else "template"
        yield f"{name:<{width}}  {x:9.4f}  {y:9.4f}  {sigma:>10}"
    yield f"\nResiduals  {1000 * summary['residual_rms']:.1f} mm RMS"
    yield f"Blunders   {len(summary['blunders'])}"
    other = "leave out" if summary["mirrored"] else "add"
    yield f"Mirror     {other} --mirror unless this is the view from above"
    if output is not None:
        yield f"Report     {output / 'report.html'}"


def crossings(
    markers: Annotated[Path, typer.Argument(help="The folder or the JSON of `p365 survey markers`.")],
    table: Annotated[Path, typer.Argument(metavar="CROSSINGS.csv", help="marker,time")],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="FILE", help="The reference to write.")],
    snap: Annotated[
        str,
        typer.Option(
            metavar="SECONDS|RECORDING", help="The snap on the camera's clock, or its recording with sound."
        ),
    ] = "0",
    table_snap: Annotated[
        str,
        typer.Option(
            metavar="SECONDS|RECORDING",
            help="The snap in the video that the times were read from, unless they count from it.",
        ),
    ] = "0",
    rate: Annotated[
        float | None, typer.Option(metavar="HZ", help="Interpolate between the crossings at this rate.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object, and nothing else.")] = False,
) -> None:
    """Turn the times at which markers were crossed into a reference for `p365 eval --protocol bpod`."""
    import numpy as np

    from p365_core.geometry.stamps import SECOND
    from p365_gt.site.floor_markers.crossings import snap_time, walk_of_crossings

    offset = snap_time(snap, "--snap") - snap_time(table_snap, "--table-snap")
    walk = walk_of_crossings(markers, table, offset)
    with result_file(output, CROSSINGS, [markers, table, snap, table_snap]) as staged:
        (walk if rate is None else walk.resampled(rate)).write(staged)
    start, stop = (walk.stamps[[0, -1]] / SECOND).tolist()
    count, length = len(walk.stamps), float(np.linalg.norm(np.diff(walk.positions, axis=0), axis=1).sum())
    summary = {
        "crossings": count,
        "offset": offset / SECOND,
        "start": start,
        "stop": stop,
        "path_length": length,
    }
    text = f"{count} crossings over {length:.2f} m, from {start:.3f} s to {stop:.3f} s: {output}"
    print(json.dumps({"format": 1, **summary}) if as_json else text)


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
    from p365_gt.site.rail import rail_test

    result = rail_test(read_trajectory(trajectory), start, stop)
    print(json.dumps(result) if as_json else _describe_rail(result))


def _describe_rail(result: dict[str, Any]) -> str:
    direction = ", ".join(f"{round(value, 3) + 0.0:.3f}" for value in result["direction"])
    rms, largest = 1000 * result["deviation_rms"], 1000 * result["deviation_max"]
    rows = {
        "Rail": f"{result['length']:.3f} m along ({direction}), {result['poses']} poses",
        "Deviation": f"{rms:.2f} mm RMS, {largest:.2f} mm at most",
    }
    for name in ("lateral", "vertical"):
        if (span := result[f"{name}_peak_to_peak"]) is not None:
            rows[name.capitalize()] = f"{1000 * span:.2f} mm peak to peak"
    if result["rotation_rms_deg"] is not None:
        rows["Rotation"] = f"{result['rotation_rms_deg']:.4f} deg RMS"
    return as_lines(rows.items())
