"""`p365 export`: a result in another tool's format."""

from pathlib import Path
from typing import Annotated

import typer

from p365_capture.commands.options import CameraOption, UseOption
from p365_dataset.export.options import FORMATS, ExportOptions


def export(
    source: Annotated[str, typer.Argument(help="A gt or reconstruct folder, or any trajectory.")],
    kind: Annotated[str, typer.Option("--format", metavar="NAME", help=f"{', '.join(FORMATS)}.")],
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="PATH", help="A file for tum and kitti, else a folder.")
    ],
    frame: Annotated[
        str | None,
        typer.Option(
            "--frame",
            metavar="FRAME",
            help='Whose poses to write, if not the rig\'s: a camera of the rig, "x y z qx qy qz qw", or a '
            "file with those or a 4x4 matrix.",
        ),
    ] = None,
    view: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME[:KEY=VALUE,...]", help="A pinhole view, as in p365 views; repeatable."),
    ] = None,
    every: Annotated[int, typer.Option(metavar="N", help="Keep every Nth posed frame.")] = 1,
    images: Annotated[
        bool | None,
        typer.Option("--images/--no-images", help="Write images. By default, all but euroc do."),
    ] = None,
    recording: Annotated[
        Path | None,
        typer.Option(
            "--recording", metavar="RECORDING", help="Where the images are, if the source does not tell."
        ),
    ] = None,
    camera: CameraOption = None,
    use: UseOption = None,
    depth: Annotated[
        str | None, typer.Option(metavar="FILE", help="A Princeton365 sequence's depths, as in p365 eval.")
    ] = None,
    depth_unit: Annotated[
        str | None, typer.Option(metavar="m|mm", help="The unit of depth, where it cannot be recognised.")
    ] = None,
    undistort: Annotated[
        bool, typer.Option("--undistort", help="Remove even the distortion that the format can describe.")
    ] = False,
) -> None:
    """Write a result for TUM, KITTI, EuRoC, COLMAP, Nerfstudio or Princeton365."""
    options = ExportOptions(
        source,
        kind.lower(),
        output,
        frame=frame,
        view=view or (),
        every=every,
        images=images,
        recording=recording,
        camera=camera,
        use=use or (),
        depth=depth,
        depth_unit=depth_unit,
        undistort=undistort,
    )
    print(f"Wrote {write_export(options)} poses to {output}.")


def write_export(options: ExportOptions) -> int:
    """Run the export in the chosen format, and return the number of poses written."""
    from p365_dataset.export.folders import export_folder
    from p365_dataset.export.trajectories import export_kitti, export_submission, export_tum

    single_files = {"tum": export_tum, "kitti": export_kitti, "submission": export_submission}
    return single_files.get(options.format, export_folder)(options)
