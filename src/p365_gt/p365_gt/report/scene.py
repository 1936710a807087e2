"""The trajectory and the boards, in plan and in 3D."""

import numpy as np

from p365_core import poses
from p365_core.arrays import Floats
from p365_core.report import blocks, charts, space
from p365_core.report.blocks import Html
from p365_core.report.charts import Spec
from p365_gt.report.tables import board_faults
from p365_gt.report.upright import choose_upright
from p365_gt.results.assessment import Assessment
from p365_gt.results.clock import clock_of

_MOST_NUMBERS = 80  # beyond this, boards show their number on hover
_LABEL_SHARE = 0.04  # of the scene: about what a number covers
_SIGHT_LINES = 30


def scene_section(result: Assessment) -> Html:
    frames, origin = result.frames, result.solved.origin_board
    world_from_board = np.array([board.world_from_board for board in result.board_map.boards])
    down = -result.imu.up if result.imu else None
    upright = choose_upright(frames.world_from_rig[frames.posed], world_from_board, down)
    outlines = [
        result.solved.problem.boards[board.number].layout.outline for board in result.board_map.boards
    ]
    corners = poses.transform(
        upright.plan_from_world @ world_from_board, result.board_map.print_scale * np.array(outlines)
    )
    plan_from_rig = upright.plan_from_world @ frames.world_from_rig
    plan_from_rig[~frames.posed] = np.nan
    size = np.ptp(np.vstack([corners.reshape(-1, 3), plan_from_rig[frames.posed, :3, 3]]), axis=0).max()
    traces = [*_boards(result, corners), *_cameras(result, plan_from_rig, 0.07 * size)]
    plan = space.plan([*traces, _numbers(result, corners[..., :2], size)], upright.names)
    view = space.view_3d([*traces, _numbers(result, corners, size)], upright.names)
    world = f"The world frame is the {'survey' if result.solved.estimate.marks else 'saved map'}'s."
    if origin is not None:
        world = f"The world's origin is the top-left corner of board {origin}, with z "
        world += "up, by the IMU." if result.imu else "out of its face."
    return blocks.section(
        "Trajectory and boards",
        blocks.note(world),
        blocks.columns(
            blocks.figure("Plan", plan, upright.caption),
            blocks.figure("3D", view, "Drag to turn; double-click to reset."),
        ),
    )


def _boards(result: Assessment, corners: Floats) -> list[Spec]:
    boards, faults = result.board_map.boards, board_faults(result)
    faulty = np.array([board.number in faults for board in boards])
    return [
        charts.trace(
            charts.strokes(corners[chosen][:, [0, 1, 2, 3, 0]]),
            "lines",
            name,
            fill="toself",
            fillcolor=charts.tinted(colour, 0.2),
            line={"color": colour, "width": 1.2},
        )
        for name, colour, chosen in (("boards", charts.GREY, ~faulty), ("faulty", charts.RED, faulty))
        if chosen.any()
    ]


def _numbers(result: Assessment, corners: Floats, size: float) -> Spec:
    """A number lies on its board if it fits, and otherwise above. Boards in one spot share a label."""
    boards, centres = result.board_map.boards, corners.mean(1)
    names = [f"{board.number}{'' if board.kind == 'main' else f' ({board.kind})'}" for board in boards]
    hover = "board %{text}<extra></extra>"
    if len(boards) > _MOST_NUMBERS:
        return charts.trace(centres, "none", text=names, hovertemplate=hover)
    leaders = (np.linalg.norm(centres[:, None] - centres, axis=2) < _LABEL_SHARE * size).argmax(1)
    shown = np.unique(leaders)
    sides = np.linalg.norm(corners[:, [1, 3]] - corners[:, :1], axis=2)
    fits = sides.min(1) > _LABEL_SHARE * size
    return charts.trace(
        centres[shown],
        "markers+text",
        text=[", ".join(names[index] for index in np.flatnonzero(leaders == leader)) for leader in shown],
        textposition=np.where(fits[shown], "middle center", "top center"),
        textfont={"size": 10},
        marker={"size": 6, "opacity": 0},  # only keeps the text off the board
        hovertemplate=hover,
    )


def _cameras(result: Assessment, plan_from_rig: Floats, reach: float) -> list[Spec]:
    """The path, its ends, and a short line along the optical axis now and then."""
    clock, posed = clock_of(result.take), plan_from_rig[result.frames.posed]
    some = posed[np.linspace(0, len(posed) - 1, min(len(posed), _SIGHT_LINES)).round().astype(int)]
    sights = charts.strokes(poses.transform(some, np.outer([0, reach], [0, 0, 1])))
    line, dots = space.path(clock.times, plan_from_rig[:, :3, 3], "path", charts.BLUE, clock.wording)
    if not result.take.timed:  # nothing says how the camera went from one photo to the next
        line |= {"mode": "lines+markers", "line": {"color": charts.BLUE, "width": 0.8, "dash": "dot"}}
    start = {"color": charts.GREEN, "size": 11, "line": {"color": "white", "width": 1}}
    end = {"color": charts.INK, "size": 7, "symbol": "square"}
    return [
        charts.trace(sights, "lines", "optical axis", line={"color": charts.ORANGE, "width": 1.2}),
        line,
        dots,
        charts.trace(posed[:1, :3, 3], "markers", "start", marker=start),
        charts.trace(posed[-1:, :3, 3], "markers", "end", marker=end),
    ]
