"""Which way is up in the plan.

The world's z is out of one board's face: up for a board on the floor, but sideways for one on a wall.
Where nothing measures gravity, the path's shape and the way the camera was held have to tell.

MERGED: The trajectory and the boards, in plan and in 3D.
"""

from dataclasses import dataclass

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats
from p365_core.report import blocks, charts, plots
from p365_core.report.blocks import Html
from p365_core.report.charts import Spec
from p365_gt.results.assessment import Assessment
from p365_gt.results.frames import clock_of
from p365_gt.results.report.tables import board_faults

_FLAT = 0.35  # a flat path's thickness over its width
_LEAST_WIDTH = 0.05  # m, standard deviation
_ONE_PLANE = 0.9  # the boards' mean normal, along z
_STEADY = 0.3  # the length of a mean direction that means something
_LOOKING_DOWN = np.sin(np.radians(15))
_NEAR_BOARDS, _NEAR_AXIS = np.cos(np.radians([40, 15]))


@dataclass(frozen=True, eq=False)
class Upright:
    """`names` are those of the plan's axes, of which the third is up. `caption` tells the reader why."""

    plan_from_world: Floats
    names: tuple[str, str, str]
    caption: str


def choose_upright(
    world_from_rig: Floats, world_from_board: Floats, gravity: Floats | None = None
) -> Upright:
    """The world's own axes are kept where one of them is near enough, so that coordinates can be read off."""
    up, reason = _find_up(world_from_rig, world_from_board) if gravity is None else (-gravity, "by the IMU")
    axis = int(np.abs(up).argmax())
    if abs(up[axis]) < _NEAR_AXIS:
        along = np.eye(3)[np.abs(up).argmin()]
        across = np.cross(up, along) / np.linalg.norm(np.cross(up, along))
        direction = ", ".join(f"{value:.2f}" for value in up.round(2) + 0.0)
        caption = f"Looking down the world direction ({direction}), {reason}. These are not the world's axes."
        rotation = np.array([np.cross(across, up), across, up])
        return Upright(poses.compose(rotation), ("along", "across", "up"), caption)
    sign = 1 if up[axis] > 0 else -1
    first, second = (axis + sign) % 3, (axis - sign) % 3
    names = "xyz"[first], "xyz"[second], ("" if sign > 0 else "\N{MINUS SIGN}") + "xyz"[axis]
    rotation = np.eye(3)[[first, second, axis]] * [[1], [1], [sign]]
    return Upright(poses.compose(rotation), names, f"Up is taken as the world's {names[2]}, {reason}.")


def _find_up(world_from_rig: Floats, world_from_board: Floats) -> tuple[Floats, str]:
    positions, held_up = world_from_rig[:, :3, 3], -world_from_rig[:, :3, 1].mean(0)
    one_plane = -world_from_board[:, 2, 2].mean() > _ONE_PLANE
    off_boards = (
        np.array([0.0, 0.0, 1.0]),
        "out of the boards' faces" if one_plane else "as the path gives no hint",
    )
    normal = _path_normal(positions)
    if normal is not None:
        if one_plane and abs(normal[2]) > _NEAR_BOARDS:
            return off_boards
        above_boards = positions.mean(0) - world_from_board[:, :3, 3].mean(0)
        side = normal @ (held_up if abs(normal @ held_up) > _STEADY else above_boards)
        return (normal if side >= 0 else -normal), "square to the plane of the path"
    if (one_plane and held_up[2] > _LOOKING_DOWN) or np.linalg.norm(held_up) < _STEADY:
        return off_boards
    return held_up / np.linalg.norm(held_up), "by the camera's mean up direction"


def _path_normal(positions: Floats) -> Floats | None:
    """None for a path that is still, straight or not flat. A handful of points is flat by chance."""
    centred = positions - positions.mean(0)
    variances, axes = np.linalg.eigh(centred.T @ centred / len(centred))
    thickness, width, _ = np.sqrt(variances.clip(0))
    flat = len(positions) > 5 and width > _LEAST_WIDTH and thickness < _FLAT * width
    return axes[:, 0] if flat else None


_MOST_NUMBERS = 80  # beyond this, boards show their number on hover
_LABEL_SHARE = 0.04  # of the scene: about what a number covers
_SIGHT_LINES = 30


def scene_section(result: Assessment) -> Html:
    frames, origin = result.frames, result.solved.origin_board
    world_from_board = np.array([board.world_from_board for board in result.board_map.boards])
    down = -result.imu.up if result.imu else None
    upright = choose_upright(frames.world_from_rig[frames.posed], world_from_board, down)
    outlines = [
        result.solved.observed.boards[board.number].layout.outline for board in result.board_map.boards
    ]
    corners = poses.transform(
        upright.plan_from_world @ world_from_board, result.board_map.print_scale * np.array(outlines)
    )
    plan_from_rig = upright.plan_from_world @ frames.world_from_rig
    plan_from_rig[~frames.posed] = np.nan
    size = np.ptp(np.vstack([corners.reshape(-1, 3), plan_from_rig[frames.posed, :3, 3]]), axis=0).max()
    traces = [*_boards(result, corners), *_cameras(result, plan_from_rig, 0.07 * size)]
    plan = plots.plan([*traces, _numbers(result, corners[..., :2], size)], upright.names)
    view = plots.view_3d([*traces, _numbers(result, corners, size)], upright.names)
    world = f"The world frame is the {'survey' if result.solved.estimate.control_points else 'saved map'}'s."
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
    line, dots = plots.path(clock.times, plan_from_rig[:, :3, 3], "path", charts.BLUE, clock.wording)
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
