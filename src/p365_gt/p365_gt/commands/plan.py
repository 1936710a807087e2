"""`p365 plan`: the boards that a site needs, their places, and the error to expect."""

import json
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from p365_core.runtime.terminal import as_lines, parse_size, wrapped
from p365_gt.site.planning.settings import SETTINGS


def plan(
    camera: Annotated[
        str, Option(help="The camera that sees the boards: a calibration, or one of p365 simulate's.")
    ],
    room: Annotated[str | None, Option(metavar="WxD", help="An empty room's sides in metres: 6x8.")] = None,
    floorplan: Annotated[
        Path | None, Option(metavar="PLAN.png", help="In place of --room, an image with black walls.")
    ] = None,
    resolution: Annotated[
        float | None, Option(metavar="M_PER_PIXEL", help="The size of the floor plan's pixels.")
    ] = None,
    route: Annotated[
        Path | None, Option(metavar="FILE", help="The walk, as x y on each line. By default a loop.")
    ] = None,
    output: Annotated[
        Path | None, Option("--output", "-o", metavar="DIR", help="The folder to write.")
    ] = None,
    size: Annotated[str | None, Option(metavar="WxH", help="The size of each camera's image.")] = None,
    height: Annotated[
        float, Option(metavar="METRES", help="The camera's, above the floor.")
    ] = SETTINGS.height_m,
    tilt: Annotated[
        float | None,
        Option(metavar="DEGREES", help=f"Downwards: 0 for a 360 camera, else {SETTINGS.narrow_tilt_deg:g}."),
    ] = None,
    paper: Annotated[str, Option(help="a4, letter, a3 or a2.")] = "a4",
    target: Annotated[
        float, Option(metavar="METRES", help="The RMS position error to reach, from every cause.")
    ] = SETTINGS.target_m,
    slam_view: Annotated[
        str | None,
        Option(metavar="VIEW", help="What the SLAM system sees, to keep boards out of: zed:tilt=20,fov=105."),
    ] = None,
    as_json: Annotated[bool, Option("--json", help="Print plan.json, and nothing else.")] = False,
) -> None:
    """Plan a take: how many boards, where, and what error to expect."""
    from p365_gt.site.planning.planner import PlanOptions, plan_take

    options = PlanOptions(
        camera=camera,
        room=room,
        floorplan=floorplan,
        resolution=resolution,
        route=route,
        size=None if size is None else parse_size(size, "--size"),
        height=height,
        tilt=tilt,
        paper=paper.lower(),
        target=target,
        slam_view=slam_view,
    )
    summary = plan_take(options, output)
    print(json.dumps(summary) if as_json else _describe(summary, output))


def _describe(summary: dict[str, Any], output: Path | None) -> str:
    from p365_gt.pipeline.results.report.budget import cause_name, millimetres

    board, budget, settings = summary["board"], summary["error_budget"], summary["settings"]
    terms = sorted(budget["terms"].items(), key=lambda term: -term[1])
    markers = f"{board['cols']} x {board['rows']} markers of {1000 * board['marker_size']:g} mm"
    rows = {
        "Boards": f"{summary['boards']} on {settings['paper'].title()} paper, each with {markers}",
        "Route": f"{summary['route_length']:.0f} m in about {summary['duration']:.0f} s; "
        f"{summary['coverage']:.0f} % of it gets a pose",
        "Error": f"{millimetres(budget['total'])} RMS expected, with the tape distances measured; "
        f"the target is {1000 * settings['target']:g} mm",
        "From": ", ".join(f"{cause_name(cause)} {millimetres(size)}" for cause, size in terms),
        "SLAM camera": f"Tilted up by {summary['slam_view_tilt_deg']:g} degrees, it can read no board",
    }
    if output:
        rows["Print"] = f"{output / 'boards.pdf'} and {output / 'placement.pdf'}"
        rows["Error map"] = str(output / "error_map.png")
        rows["To rehearse"] = f"p365 simulate --plan {output} -o DIR"
    return as_lines(wrapped(rows.items()))
