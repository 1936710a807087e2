"""`p365 difficulty`."""

import json
import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option


def difficulty(
    recording: Annotated[Path, Argument(help="A video, a folder of images or a ROS bag.")],
    use: Annotated[
        str, Option(metavar="NAME", help="The topic, subfolder or track; by default the first.")
    ] = "",
    fps: Annotated[float | None, Option(help="The frame rate of images that carry no times.")] = None,
    as_json: Annotated[bool, Option("--json", help="Print one JSON object.")] = False,
    output: Annotated[
        Path | None, Option("--output", "-o", metavar="DIR", help="Write flow.csv and report.html here.")
    ] = None,
) -> None:
    """Measure how fast the picture moves: optical flow over time, in px/s."""
    from p365_core.runtime.atomic import check_folder
    from p365_eval.flow.difficulty import MARKER, describe, measure_difficulty, write_result

    if output:
        check_folder(output, MARKER)
    result = measure_difficulty(recording, use, fps)
    if output:
        write_result(output, result)
    unicode = (sys.stdout.encoding or "").lower().startswith("utf")
    print(json.dumps(result.summary(), indent=2) if as_json else describe(result, draw=unicode))
