"""`p365 reconstruct`: poses for a whole walk, from the scene's own features."""

import json
import os
from dataclasses import fields
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated, Any

import typer

from p365_capture.commands.options import CameraOption, UseOption
from p365_core.runtime.errors import InputError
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
from p365_gt.pipeline.results.settings import DEFAULT_MAX_SIGMA
from p365_gt.sfm.settings import SETTINGS, Mapper, ReconstructionOptions


def reconstruct(
    recording: Annotated[
        Path, typer.Argument(help="A 360 video, an .insv, a folder of images or a ROS bag.")
    ],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="DIR", help="The folder to write.")],
    camera: CameraOption = None,
    use: UseOption = None,
    boards: Annotated[
        Path | None,
        typer.Option(metavar="BOARDS.yaml", help="What was printed, if boards lie anywhere on the way."),
    ] = None,
    saved_map: MapOption = None,
    distances: DistancesOption = None,
    survey: SurveyOption = None,
    imu: ImuOption = None,
    imu_calibration: ImuCalibrationOption = None,
    imu_offset: ImuOffsetOption = None,
    mapper: Annotated[
        Mapper | None, typer.Option(help="How COLMAP finds the first poses. Default: global.")
    ] = None,
    odometry: Annotated[
        str | None, typer.Option(metavar="TRAJECTORY", help="Refine this, instead of mapping from scratch.")
    ] = None,
    masks: Annotated[
        list[Path] | None,
        typer.Option(
            "--mask", metavar="IMAGE", help="White on the carrier; one for each camera. Default: found."
        ),
    ] = None,
    view_size: Annotated[
        int | None,
        typer.Option(
            metavar="PIXELS", help=f"The side of the twelve views. Default: up to {SETTINGS.view_size_px}."
        ),
    ] = None,
    feature_model: Annotated[
        str | None, typer.Option(metavar="NAME", help="Learned features and their matcher, instead of SIFT.")
    ] = None,
    retrieval_model: Annotated[
        str | None, typer.Option(metavar="NAME", help="A learned descriptor for finding loops.")
    ] = None,
    person_model: Annotated[
        str | None, typer.Option(metavar="NAME", help="A detector of people, who are then masked too.")
    ] = None,
    max_sigma: MaxSigmaOption = DEFAULT_MAX_SIGMA,
    work: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Keep features and matches here, for further runs.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print summary.json, and nothing else.")] = False,
) -> None:
    """Pose every frame of a 360 walk by structure from motion, with boards and an IMU if there are any."""
    flags = dict(locals())
    if find_spec("pycolmap") is None:
        fix = 'Install it with pip install ".[sfm]" in the p365 folder.'
        raise InputError.at("p365 reconstruct", "pycolmap is not installed", fix)
    flags |= {"use": use or (), "masks": masks or ()}
    options = ReconstructionOptions(
        **{field.name: flags[field.name] for field in fields(ReconstructionOptions)}
    )
    os.environ.setdefault("OPENCV_FOR_THREADS_NUM", "1")  # the views already share out the cores
    from p365_gt.sfm.pipeline import reconstruction

    summary = reconstruction(recording, camera, output, options).summary
    print(json.dumps(summary) if as_json else _describe(summary, output))


def _describe(summary: dict[str, Any], output: Path) -> str:
    from p365_gt.pipeline.results.report.budget import budget_rows

    sigma = summary["sigma_position_median"]
    uncertainty = f"{1000 * sigma:.2f} mm" if summary["scale_from"] else f"{sigma:.2g} units"
    rows = budget_rows(summary) | {
        "Posed": f"{summary['posed']} of {summary['frames']} frames, on {summary['keyframes']} keyframes",
        "Points": f"{summary['points']}, at {summary['reprojection_mean_px']:.2f} px mean reprojection error",
        "Loops": f"{summary['loops']} closed, {summary['rejected_loops']} left open",
        "Boards": f"{summary['boards']}, in {summary['sightings']} sightings",
        "Scale": ", ".join(summary["scale_from"]) or "arbitrary",
        "Uncertainty": f"{uncertainty}, {summary['sigma_rotation_median_deg']:.4f} deg (median)",
    }
    return as_lines([*wrapped(rows.items()), ("Report", str(output / "report.html"))])
