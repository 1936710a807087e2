"""`p365 calibrate photometric`: a camera's response and vignette."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from p365_capture.commands.options import CameraOption, UseOption


def photometric(
    sweep: Annotated[
        Path, typer.Argument(help="A recording of a still scene at many exposures, or an earlier pcalib.txt.")
    ],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="DIR", help="The folder to write.")],
    exposures: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="Each image's exposure. Default: times.txt in or beside the sweep."
        ),
    ] = None,
    wall: Annotated[
        Path | None,
        typer.Option(metavar="RECORDING", help="A matt, flat surface with a board on it, for the vignette."),
    ] = None,
    boards: Annotated[Path | None, typer.Option(metavar="BOARDS.yaml", help="What is on the wall.")] = None,
    camera: CameraOption = None,
    use: UseOption = None,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print photometric.json, and nothing else.")
    ] = False,
) -> None:
    """Measure a camera's response and vignette, as TUM monoVO's pcalib.txt and vignette.png."""
    from p365_calib.photometric.pipeline import calibrate_photometric

    summary = calibrate_photometric(
        sweep, exposures=exposures, wall=wall, boards=boards, camera=camera, use=use or (), output=output
    ).summary
    print(json.dumps(summary) if as_json else _describe(summary, output))


def _describe(summary: dict[str, Any], output: Path) -> str:
    lines = []
    if figures := summary["response"]:
        low, high = figures["levels"]
        lines.append(
            f"Response  {output / 'pcalib.txt'}: levels {low} to {high}, error {figures['error_levels']:.2f}"
        )
    if figures := summary["vignette"]:
        lines.append(
            f"Vignette  {output / 'vignette.png'}: "
            f"down to {figures['darkest']:.0%}, +- {figures['sigma']:.2%}"
        )
    return "\n".join([*lines, f"Report    {output / 'report.html'}"])
