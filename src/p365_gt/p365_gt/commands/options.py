"""The options that `gt` and `reconstruct` share."""

from typing import Annotated

import typer

ImuOption = Annotated[
    str | None,
    typer.Option("--imu", metavar="FILE", help="IMU samples: a text file, a bag, BAG:TOPIC or an .insv."),
]
ImuCalibrationOption = Annotated[
    str | None,
    typer.Option(
        "--imu-calibration", metavar="FILE", help="Its noise or mounting, from Kalibr or a rig file."
    ),
]
ImuOffsetOption = Annotated[
    float | None,
    typer.Option(
        "--imu-offset",
        metavar="SECONDS",
        help="What to add to its stamps to reach the recording's. Default: found.",
    ),
]
MaxSigmaOption = Annotated[
    float, typer.Option(metavar="METRES", help="Leave out poses that are more uncertain than this.")
]
