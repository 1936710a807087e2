"""The command-line options that every command on a recording shares."""

from typing import Annotated

import typer

CameraOption = Annotated[
    str | None,
    typer.Option(
        "--camera", metavar="CAMERA", help="A calibration file, or equirect. A bag may carry its own."
    ),
]
UseOption = Annotated[
    list[str] | None,
    typer.Option(
        "--use", metavar="NAME", help="A camera to use, by calibration name or image topic; repeatable."
    ),
]
