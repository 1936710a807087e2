"""The main job: a recording in, ground truth out."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from p365_core import notices
from p365_core.boards.board import BoardSet
from p365_core.errors import UnsolvableError
from p365_core.formats.boards import load_boards
from p365_core.formats.text import AnyPath
from p365_core.output import check_folder
from p365_core.rig import Rig
from p365_core.trajectory import Trajectory
from p365_gt.board_map import BoardMap
from p365_gt.knowledge import Knowledge, load_knowledge
from p365_gt.options import DEFAULT_MAX_SIGMA, check_max_sigma
from p365_gt.reading import check_closeup, read_take
from p365_gt.results.assessment import assess
from p365_gt.results.findings import findings, why_no_pose
from p365_gt.results.folder import MARKER, write_result
from p365_gt.results.summary import summarise
from p365_gt.solving.solve import solve
from p365_gt.take import Take

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class GroundTruth:
    """`trajectory` is `world_from_rig` for the posed frames. `summary` is the content of summary.json."""

    trajectory: Trajectory
    board_map: BoardMap
    rig: Rig
    summary: dict[str, Any]


def ground_truth(
    recording: AnyPath,
    *,
    boards: AnyPath,
    camera: Rig | AnyPath | None = None,
    output: AnyPath | None = None,
    use: Sequence[str] = (),
    closeup: AnyPath | None = None,
    closeup_camera: Rig | AnyPath | None = None,
    saved_map: AnyPath | None = None,
    distances: AnyPath | None = None,
    coplanar: Sequence[Sequence[int]] = (),
    refine_intrinsics: bool = False,
    max_sigma: float = DEFAULT_MAX_SIGMA,
) -> GroundTruth:
    """Solve a recording as `p365 gt` does, and write the result folder if `output` is given.

    Raises InputError for bad input and UnsolvableError if no frame can be posed.
    """
    settings = plain_settings(locals())
    with notices.collected(every_thread=True) as warnings:  # frames are decoded in another
        check_max_sigma(max_sigma)
        check_closeup(closeup, closeup_camera)
        if output is not None:
            check_folder(Path(output), MARKER)
        board_set = load_boards(boards)
        knowledge = load_knowledge(board_set, saved_map, distances, coplanar, refine_intrinsics)
        take = read_take(Path(recording), camera, board_set, use)
        if closeup is not None:
            own_camera = closeup_camera is not None
            take = take.with_closeup(
                read_take(Path(closeup), closeup_camera or camera, board_set, () if own_camera else use)
            )
        return conclude(take, board_set, knowledge, max_sigma, output, settings, warnings)


def conclude(
    take: Take,
    boards: BoardSet,
    knowledge: Knowledge,
    max_sigma: float,
    output: AnyPath | None,
    settings: dict[str, Any],
    warnings: list[str],
) -> GroundTruth:
    """Solve, judge and write a take. Call it inside the `notices.collected` that gave `warnings`."""
    result = assess(take, solve(take, boards, knowledge), max_sigma)
    if not result.frames.posed.any():
        raise UnsolvableError(why_no_pose(result))
    for finding in findings(result):
        log.warning("%s", finding)
    summary = summarise(result, settings, warnings)
    if output is not None:
        write_result(Path(output), result, summary)
    return GroundTruth(result.frames.trajectory, result.board_map, result.rig, summary)


def plain_settings(given: dict[str, Any]) -> dict[str, Any]:
    """For summary.json."""
    return {name: _plain(value) for name, value in given.items() if name != "output"}


def _plain(value: Any) -> Any:
    if isinstance(value, Rig):
        return value.names
    if isinstance(value, list | tuple | range):
        return [_plain(item) for item in value]
    return value if isinstance(value, int | float | None) else str(value)
