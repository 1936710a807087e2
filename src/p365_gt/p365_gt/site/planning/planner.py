"""Planning a take: a floor and a camera in, a folder of boards, places and predictions out."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from p365_capture.simulation.cameras import choose_rig, sees_underfoot
from p365_capture.simulation.motion import along_route
from p365_capture.site_plan import SitePlan, route_length, write_site_plan
from p365_capture.views.renderer import View, parse_views
from p365_core.formats.documents.io import write_document
from p365_core.geometry.arrays import Ints
from p365_core.runtime.errors import InputError, UnsolvableError, check_range
from p365_core.runtime.output import reserve
from p365_core.runtime.output_kinds import PLAN
from p365_core.runtime.warnings import recorded, warn, warning_fields
from p365_core.sensors.rig import Rig
from p365_gt.pipeline.options import plain_settings
from p365_gt.pipeline.results.report.budget import cause_name, millimetres
from p365_gt.site.boards_pdf import PAPERS, largest_grid, write_pdf
from p365_gt.site.planning.drawing import draw_error_map, draw_placement_sheet
from p365_gt.site.planning.floor import Floor, read_route
from p365_gt.site.planning.prediction import Prediction
from p365_gt.site.planning.search import best_layout, covering, meets
from p365_gt.site.planning.settings import SETTINGS
from p365_gt.site.planning.visibility import Candidates, PlannedWalk, board_set, sheet_radius

_ZED_X = View("zed", fov=math.radians(105), size=(1920, 1200))
_TILT_STEP_DEG = 5


@dataclass(frozen=True)
class PlanOptions:
    """The options of `p365 plan`. Lengths are in metres, and `tilt` is in degrees."""

    camera: str
    room: str | None = None
    floorplan: Path | None = None
    resolution: float | None = None
    route: Path | None = None
    size: tuple[int, int] | None = None
    height: float = SETTINGS.height_m
    tilt: float | None = None
    paper: str = "a4"
    target: float = SETTINGS.target_m
    slam_view: str | None = None

    def __post_init__(self) -> None:
        if (self.room is None) == (self.floorplan is None):
            raise InputError.at("--room", "a plan needs one floor", "Give either --room or --floorplan.")
        if (self.floorplan is None) != (self.resolution is None):
            raise InputError.at("--resolution", "it goes with --floorplan", "Give both, or neither.")
        if self.paper not in PAPERS:
            raise InputError.at("--paper", f"{self.paper!r} is unknown", f"Give {', '.join(PAPERS)}.")
        check_range("height", self.height, 0.3, 10, "m")
        check_range("tilt", self.tilt, -90, 90, "deg")
        check_range("target", self.target, 1e-5, 0.5, "m")


def plan_take(options: PlanOptions, output: Path | None = None) -> dict[str, Any]:
    """Plan a take, write its folder if `output` is given, and return the content of plan.json.

    Raises InputError for bad input, and UnsolvableError if the camera would never read a board.
    """
    with reserve(output, PLAN, [options.camera, options.floorplan, options.route]) as destination:
        with recorded() as notices:
            walk = planned_walk(options)
            prediction = best_layout(designs_for(walk, options.paper), options.target)
            if prediction is None:
                raise UnsolvableError(
                    "No board beside this route could be read, or none without the SLAM system seeing it. "
                    "Use larger paper or more pixels, lower the camera, or change --tilt or --slam-view."
                )
            if not meets(prediction, options.target):
                _warn_of_miss(prediction, options)
        summary = _summarise(prediction, options) | warning_fields(notices)
        if destination:
            with destination.staged() as folder:
                _write(folder, prediction, summary)
    return summary


def planned_walk(options: PlanOptions) -> PlannedWalk:
    """Read the floor, the route and the camera."""
    if options.floorplan is None or options.resolution is None:
        floor = Floor.of_room(str(options.room))
    else:
        floor = Floor.of_image(options.floorplan, options.resolution)
    route = floor.suggested_route() if options.route is None else read_route(options.route, floor)
    rig, tilt = Rig(choose_rig(options.camera, options.size).cameras), options.tilt
    if tilt is None:
        tilt = 0.0 if sees_underfoot(rig) else SETTINGS.narrow_tilt_deg
    view = parse_views([options.slam_view], "--slam-view")[0] if options.slam_view else None
    return PlannedWalk(floor, route, rig, options.height, math.radians(tilt), view)


def designs_for(walk: PlannedWalk, paper: str) -> list[Candidates]:
    """For each grid of markers that fills this paper, the places where it could lie."""
    layouts = [largest_grid(cols, rows, paper) for cols, rows in SETTINGS.grids]
    return [
        Candidates(
            walk, layout, walk.floor.board_places(walk.route, sheet_radius(layout), walk.reach(layout))
        )
        for layout in layouts
    ]


def _warn_of_miss(prediction: Prediction, options: PlanOptions) -> None:
    """Say what would meet the target. Each remedy is predicted on this layout, plus any boards it needs."""
    remedies = []
    for remedy, candidates in _alternatives(prediction.candidates, options.paper):
        kept = prediction.chosen[candidates.spans_step[prediction.chosen].any(1)]
        chosen = covering(candidates, kept)
        if len(chosen) and meets(trial := Prediction(candidates, chosen), options.target):
            remedies.append(f"{remedy} ({millimetres(trial.total)})")
    if prediction.coverage < 100:
        miss = f"The best layout poses only {prediction.coverage:.0f} % of the route."
    else:
        cause = cause_name(max(prediction.terms, key=prediction.terms.__getitem__))
        miss = f"The best layout reaches {millimetres(prediction.total)}, mostly from {cause}."
        remedies.append(f"a --target of {math.ceil(1e4 * prediction.total) / 1e4:g}")
    advice = (
        f"Any of these would meet it: {'; '.join(remedies)}." if remedies else "Choose a more open route."
    )
    warn("target_missed", f"The target of {1000 * options.target:g} mm is not met. {miss} {advice}")


def _alternatives(candidates: Candidates, paper: str) -> Iterator[tuple[str, Candidates]]:
    """What a user could change, each with the same places."""
    walk, layout = candidates.walk, candidates.layout
    for larger in (name for name in PAPERS if min(PAPERS[name]) > 1.2 * min(PAPERS[paper])):
        yield f"--paper {larger}", replace(candidates, layout=largest_grid(layout.cols, layout.rows, larger))
    lenses = [
        camera.lens.resized((2 * camera.lens.known_size[0], 2 * camera.lens.known_size[1]))
        for camera in walk.rig.cameras
    ]
    sharper = Rig(
        tuple(camera.with_lens(lens) for camera, lens in zip(walk.rig.cameras, lenses, strict=True))
    )
    yield "images twice as wide", replace(candidates, walk=replace(walk, rig=sharper))
    for height in (round(factor * walk.height, 1) for factor in (0.7, 1.4)):
        yield f"--height {height:g}", replace(candidates, walk=replace(walk, height=height))
    if walk.slam_view is not None:
        view = replace(walk.slam_view, tilt=_least_tilt(candidates, np.arange(len(candidates.places))))
        remedy = f"a SLAM view tilted up by {math.degrees(view.tilt):.0f} degrees"
        yield remedy, replace(candidates, walk=replace(walk, slam_view=view))


def _least_tilt(candidates: Candidates, chosen: Ints) -> float:
    """In radians, by which the SLAM system's view must look up to read none of these boards."""
    walk, boards = candidates.walk, candidates.world_from_board[chosen]
    for tilt in map(math.radians, range(0, 90, _TILT_STEP_DEG)):
        if not walk.shows(replace(walk.slam_view or _ZED_X, tilt=tilt), candidates.layout, boards).any():
            return tilt
    return math.pi / 2


def _summarise(prediction: Prediction, options: PlanOptions) -> dict[str, Any]:
    candidates, budget, tapes = prediction.candidates, prediction.budget, prediction.tapes
    walk, layout = candidates.walk, candidates.layout
    view_tilt = walk.slam_view.tilt if walk.slam_view else _least_tilt(candidates, prediction.chosen)
    return {
        "format": 1,
        "boards": len(prediction.chosen),
        "position_sigma": budget.terms["noise"],
        "coverage": prediction.coverage,
        "meets_target": meets(prediction, options.target),
        "error_budget": {"total": budget.total, "shape": budget.shape, "terms": dict(budget.terms)},
        "board": {key: getattr(layout, key) for key in ("cols", "rows", "marker_size", "gap")},
        "places": candidates.places[prediction.chosen].round(3).tolist(),
        "tapes": [
            {"boards": pair, "from": start, "to": end, "distance": round(length, 2)}
            for pair, length in zip(tapes.boards.tolist(), tapes.lengths.tolist(), strict=True)
            for start, end in [(f"marker:{board * layout.marker_count}:0" for board in pair)]
        ],
        "route_length": route_length(walk.route),
        "duration": along_route(walk.route, walk.height, walk.tilt)[1],
        "tilt_deg": round(math.degrees(walk.tilt), 6),
        "slam_view_tilt_deg": round(math.degrees(view_tilt), 6),
        "settings": plain_settings(asdict(options)),
    }


def _write(folder: Path, prediction: Prediction, summary: dict[str, Any]) -> None:
    candidates, chosen = prediction.candidates, prediction.chosen
    walk, boards = candidates.walk, board_set(candidates.layout, len(chosen))
    placed, noise = candidates.world_from_board[chosen], candidates.corner_noise_px
    tapes = prediction.tapes.boards
    write_site_plan(
        folder, SitePlan(boards, placed, walk.rig, walk.route, walk.height, walk.tilt, noise, tapes)
    )
    write_pdf(folder / "boards.pdf", list(boards), summary["settings"]["paper"])
    draw_placement_sheet(folder / "placement.pdf", prediction, summary)
    draw_error_map(folder / "error_map.png", prediction)
    write_document(folder / PLAN.main_file, summary)
