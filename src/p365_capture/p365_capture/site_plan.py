"""A planned take, as `p365 plan` writes it and `p365 simulate --plan` films it."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import numpy as np
from pydantic import Field

from p365_core.formats.boards import load_boards, write_boards
from p365_core.formats.calibration import load_rig, write_rig
from p365_core.formats.documents.io import read_document, validate, write_document
from p365_core.formats.documents.schema import FormatOne, Integer, Number, Pose, Strict
from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats, Ints
from p365_core.runtime.errors import InputError
from p365_core.sensors.rig import Rig
from p365_core.targets.board import BoardSet

PLAN, BOARDS, CAMERA = "plan.yaml", "boards.yaml", "camera.yaml"
TAPE_SIGMA_M = 0.002
MIN_ROUTE_M, MAX_ROUTE_M = 0.5, 2000.0


@dataclass(frozen=True, eq=False)
class SitePlan:
    """Boards at `world_from_board` (n, 4, 4) on a floor at z = 0, and a walk along `route` (m, 2) in metres.

    The rig is `height` metres above the floor, and tilted down by `tilt` radians. `corner_noise_px` is the
    noise of marker corners that gives the same information as the edges that `p365 gt` measures. `tapes`
    (k, 2) are the pairs of boards whose first markers' first corners are to be measured.
    """

    boards: BoardSet
    world_from_board: Floats
    rig: Rig
    route: Floats
    height: float
    tilt: float
    corner_noise_px: float
    tapes: Ints


class _PlanFile(Strict):
    format: FormatOne
    height: Annotated[Number, Field(gt=0, le=100)]
    tilt_deg: Annotated[Number, Field(ge=-90, le=90)]
    corner_noise_px: Annotated[Number, Field(ge=0, le=100)]
    world_from_board: Annotated[list[Pose], Field(min_length=1)]
    tapes: list[tuple[Annotated[Integer, Field(ge=0)], Annotated[Integer, Field(ge=0)]]]
    route: Annotated[list[tuple[Number, Number]], Field(min_length=2)]


def write_site_plan(folder: Path, plan: SitePlan) -> None:
    """Write plan.yaml, boards.yaml and camera.yaml."""
    write_boards(folder / BOARDS, plan.boards)
    write_rig(folder / CAMERA, plan.rig)
    document = {
        "format": 1,
        "height": plan.height,
        "tilt_deg": round(math.degrees(plan.tilt), 6),
        "corner_noise_px": round(plan.corner_noise_px, 4),
        "world_from_board": [poses.to_fields(pose) for pose in plan.world_from_board],
        "tapes": plan.tapes,
        "route": plan.route.round(3),
    }
    write_document(folder / PLAN, document)


def load_site_plan(folder: Path) -> SitePlan:
    """Read the folder that `p365 plan` wrote."""
    path = folder / PLAN
    if not path.is_file():
        raise InputError.at(folder, f"there is no {PLAN} here", "Give the folder that p365 plan wrote.")
    saved, boards = validate(_PlanFile, read_document(path), path), load_boards(folder / BOARDS)
    if len(saved.world_from_board) != len(boards):
        cause = f"it places {len(saved.world_from_board)} boards, and {BOARDS} has {len(boards)}"
        raise InputError.at(path, cause, "Run p365 plan again.")
    if any(first == second or max(first, second) >= len(boards) for first, second in saved.tapes):
        raise InputError.at(path, "a tape does not join two of its boards", "Run p365 plan again.", "tapes")
    route = np.array(saved.route)
    check_route(route, path)
    return SitePlan(
        boards,
        np.array([pose.matrix for pose in saved.world_from_board]),
        load_rig(folder / CAMERA),
        route,
        saved.height,
        math.radians(saved.tilt_deg),
        saved.corner_noise_px,
        np.array(saved.tapes, int).reshape(-1, 2),
    )


def route_length(route: Floats) -> float:
    """In metres, of the line through the points (m, 2)."""
    return float(np.linalg.norm(np.diff(route, axis=0), axis=1).sum())


def check_route(route: Floats, source: Path | str) -> None:
    """Refuse a route that is too short to have a direction, or too long to be in metres."""
    if not MIN_ROUTE_M <= (length := route_length(route)) <= MAX_ROUTE_M:
        fix = f"Give one of {MIN_ROUTE_M:g} to {MAX_ROUTE_M:g} m, as x and y in metres."
        raise InputError.at(source, f"the route is {length:.3g} m long", fix)
