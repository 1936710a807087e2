"""`p365 difficulty`: how fast the picture of a recording moves."""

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
    from p365_core.runtime.output import reserve
    from p365_core.runtime.output_kinds import DIFFICULTY
    from p365_eval.flow.difficulty import describe, measure_difficulty, write_result

    with reserve(output, DIFFICULTY, [recording]) as destination:
        result = measure_difficulty(recording, use, fps)
        if destination:
            write_result(destination, result)
    unicode = (sys.stdout.encoding or "").lower().startswith("utf")
    print(json.dumps(result.summary(), indent=2) if as_json else describe(result, draw=unicode))
