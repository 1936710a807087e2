"""`p365 survey markers`: a 2D map from distances."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer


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
    from p365_gt.survey.floor_result import survey_markers

    summary = survey_markers(distances, templates, mirror, output)
    print(json.dumps(summary) if as_json else "\n".join(_describe(summary, output)))


def _describe(summary: dict[str, Any], output: Path | None) -> Iterator[str]:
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
