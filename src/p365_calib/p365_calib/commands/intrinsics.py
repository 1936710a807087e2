"""`p365 calibrate intrinsics`: each camera's lens."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from p365_capture.commands.options import UseOption
from p365_core.runtime.terminal import parse_size


def intrinsics(
    recording: Annotated[
        Path, typer.Argument(help="A video, a folder of images, a ROS bag, an .insv or a detections CSV.")
    ],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="DIR", help="The folder to write.")],
    boards: Annotated[Path | None, typer.Option(metavar="BOARDS.yaml", help="What was printed.")] = None,
    chessboard: Annotated[
        str | None, typer.Option(metavar="COLSxROWS", help="Or a plain chessboard, by its inner corners.")
    ] = None,
    model: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="pinhole, rational, kannala_brandt, fisheye62, eucm, double_sphere, unified or ocam. "
            "Default: that of --camera, or else pinhole or kannala_brandt, whichever fits.",
        ),
    ] = None,
    camera: Annotated[
        str | None,
        typer.Option("--camera", metavar="CAMERA", help="A calibration to start from. None is needed."),
    ] = None,
    use: UseOption = None,
    image_size: Annotated[str | None, typer.Option(metavar="WxH", help="For a detections CSV.")] = None,
    force: Annotated[
        bool, typer.Option("--force", help="Write the best fit even if the views do not determine the lens.")
    ] = False,
    hold: Annotated[
        list[str] | None,
        typer.Option(
            metavar="PART", help="Keep readout, growth, aspect, warp or ripple as given; repeatable."
        ),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print intrinsics.json, and nothing else.")] = False,
) -> None:
    """Calibrate each camera's lens from boards or a chessboard."""
    from p365_calib.intrinsics.calibrate import calibrate_intrinsics

    size = None if image_size is None else parse_size(image_size)
    summary = calibrate_intrinsics(
        recording,
        boards=boards,
        chessboard=chessboard,
        model=model,
        camera=camera,
        use=use or (),
        image_size=size,
        force=force,
        hold=hold or (),
        output=output,
    ).summary
    print(json.dumps(summary) if as_json else _describe(summary, output))


def _describe(summary: dict[str, Any], output: Path) -> str:
    lines = []
    for name, lens in summary["cameras"].items():
        lines += [
            f"{name}: {lens['model']}, {lens['views']} views over {lens['coverage']:.0%} of the image",
            f"  Error {lens['reprojection_rms_px']:.3f} px RMS, {lens['held_out_rms_px']:.3f} px held out",
        ]
        for parameter, value in lens["parameters"].items():
            if sigma := lens["sigmas"][parameter]:  # held parameters are not shown
                lines.append(f"  {parameter:<6}{value:>13.6g} +- {sigma:.2g}")
        if lens["refined"]:
            lines.append(f"  Also solved: {', '.join(lens['refined'])}")
    lines += [f"Calibration  {output / 'rig.yaml'}", f"Report       {output / 'report.html'}"]
    return "\n".join(lines)
