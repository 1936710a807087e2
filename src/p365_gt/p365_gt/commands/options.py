"""The options that `gt` and `reconstruct` share."""

from pathlib import Path
from typing import Annotated

import typer

MapOption = Annotated[
    Path | None,
    typer.Option("--map", metavar="MAP.yaml", help="Keep these boards, and their world frame, as they are."),
]
DistancesOption = Annotated[
    Path | None,
    typer.Option(metavar="CSV", help="Measured distances between marker corners; they set the scale."),
]
SurveyOption = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="Measured positions of tags or corners; they set the world frame."),
]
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
