"""`p365 calibrate mocap`: the cameras' poses in a motion-capture system's frames."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from p365_calib.commands.lines import listed
from p365_capture.commands.options import CameraOption, UseOption
from p365_core.runtime.terminal import as_lines

RigPosesOption = Annotated[
    str | None,
    typer.Option(metavar="POSES", help="The body that carries the cameras. Leave it out for fixed cameras."),
]
OffsetOption = Annotated[
    float | None,
    typer.Option(
        metavar="SECONDS", help="Added to the frames' stamps to reach the mocap's. Found if left out."
    ),
]


def mocap(
    recording: Annotated[
        Path, typer.Argument(help="A video, a folder of images, a ROS bag or a detections CSV.")
    ],
    boards: Annotated[Path, typer.Option(metavar="BOARDS.yaml", help="What was printed.")],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="DIR", help="The folder to write.")],
    camera: CameraOption = None,
    use: UseOption = None,
    board_poses: Annotated[
        str | None,
        typer.Option(
            metavar="POSES",
            help="The body that carries the board: EXPORT:BODY, BAG:TOPIC or a trajectory file. "
            "Leave it out for a fixed board.",
        ),
    ] = None,
    rig_poses: RigPosesOption = None,
    offset: OffsetOption = None,
    body_from_board: Annotated[
        str | None,
        typer.Option(
            metavar="POSE", help='Hold the board at "x y z qx qy qz qw" on its body, or as in a file.'
        ),
    ] = None,
    refine_intrinsics: Annotated[
        bool,
        typer.Option("--refine-intrinsics", help="Solve for the lenses too, starting from the calibration."),
    ] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print mocap.json, and nothing else.")] = False,
) -> None:
    """Place the cameras in a motion-capture system's frames, from a recording of a board."""
    from p365_calib.mocap.calibrate import calibrate_mocap

    result = calibrate_mocap(
        recording,
        boards=boards,
        camera=camera,
        board_poses=board_poses,
        rig_poses=rig_poses,
        output=output,
        use=use or (),
        offset=offset,
        body_from_board=body_from_board,
        refine_intrinsics=refine_intrinsics,
    )
    print(json.dumps(result.summary) if as_json else _describe(result.summary, output))


def _describe(summary: dict[str, Any], output: Path) -> str:
    rows = [
        ("Reprojection", f"{summary['reprojection_rms_px']:.3f} px RMS in {summary['sightings']} sightings")
    ]
    for name, camera in summary["cameras"].items():
        position = listed(camera["mount_from_camera"]["position"], 4)
        frame = "on its body" if summary["rig_poses"] else "in the world"
        sigmas = f"{1000 * camera['sigma_position']:.2f} mm, {camera['sigma_rotation_deg']:.3f} deg"
        rows.append((name, f"at {position} m {frame}, uncertain by {sigmas}"))
    if (scale := summary["board"]["print_scale"]) != 1:
        rows.append(("Print scale", f"{scale:.4f}, by the mocap"))
    if sigma := summary["offset_sigma"]:
        rows.append(("Clock offset", f"{summary['offset']:.5f} s, uncertain by {1000 * sigma:.2f} ms"))
    rows.append(("Report", str(output / "report.html")))
    return as_lines(rows)
