"""`p365 survey crossings`: a 2D reference from crossing times."""

import json
from pathlib import Path
from typing import Annotated

import typer


def crossings(
    markers: Annotated[Path, typer.Argument(help="The folder or the JSON of `p365 survey markers`.")],
    table: Annotated[Path, typer.Argument(metavar="CROSSINGS.csv", help="marker,time")],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="FILE", help="The reference to write.")],
    snap: Annotated[
        str,
        typer.Option(
            metavar="SECONDS|RECORDING", help="The snap on the camera's clock, or its recording with sound."
        ),
    ] = "0",
    table_snap: Annotated[
        str,
        typer.Option(
            metavar="SECONDS|RECORDING",
            help="The snap in the video that the times were read from, unless they count from it.",
        ),
    ] = "0",
    rate: Annotated[
        float | None, typer.Option(metavar="HZ", help="Interpolate between the crossings at this rate.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object, and nothing else.")] = False,
) -> None:
    """Turn the times at which markers were crossed into a reference for `p365 eval --protocol bpod`."""
    import numpy as np

    from p365_core.stamps import SECOND
    from p365_gt.survey.crossings import snap_time, walk_of_crossings

    offset = snap_time(snap, "--snap") - snap_time(table_snap, "--table-snap")
    walk = walk_of_crossings(markers, table, offset)
    (walk if rate is None else walk.resampled(rate)).write(output)
    start, stop = (walk.stamps[[0, -1]] / SECOND).tolist()
    count, length = len(walk.stamps), float(np.linalg.norm(np.diff(walk.positions, axis=0), axis=1).sum())
    summary = {
        "crossings": count,
        "offset": offset / SECOND,
        "start": start,
        "stop": stop,
        "path_length": length,
    }
    text = f"{count} crossings over {length:.2f} m, from {start:.3f} s to {stop:.3f} s: {output}"
    print(json.dumps({"format": 1, **summary}) if as_json else text)
