"""The trajectory and the boards, in plan and in 3D.

The world's z is out of one board's face: up for a board on the floor, but sideways for one on a wall.
Without an IMU, the plan's up is guessed from the path's shape and from how the camera was held.
"""

from dataclasses import dataclass

import numpy as np

from p365_core.geometry import poses
from p365_core.geometry.arrays import Floats, subsample
from p365_core.report import blocks, charts, plots
from p365_core.report.blocks import Html
from p365_core.report.charts import Spec
from p365_gt.pipeline.results.assessment import Assessment

_MAX_LABELS = 80  # beyond this, boards show their number on hover
_LABEL_SHARE = 0.04  # of the scene: about what a number covers
_OPTICAL_AXES = 30  # drawn along the path

# Guessing which way is up, which affects only the drawing.
_MAX_FLATNESS = 0.35  # a flat path's thickness over its width
_MIN_WIDTH_M = 0.05  # its standard deviation across its length
_MIN_COPLANARITY = 0.9  # the z of the boards' mean normal, if they share a plane
_MIN_MEAN_DIRECTION = 0.3  # the length of a mean of unit vectors, below which it says nothing
_LOOKING_DOWN = np.sin(np.radians(15))
_NEAR_BOARDS, _NEAR_AXIS = np.cos(np.radians([40, 15]))


@dataclass(frozen=True, eq=False)
class Upright:
    """`names` are those of the plan's axes, of which the third is up. `caption` tells the reader why."""

    plan_from_world: Floats
    names: tuple[str, str, str]
    caption: str


def scene_section(result: Assessment) -> Html:
    """A plan and a 3D view of the boards and the path."""
    frames, origin, boards = result.frames, result.solved.origin_board, result.board_map.boards
    world_from_board = np.array([board.world_from_board for board in boards])
    down = -result.imu.up if result.imu else None
    upright = choose_upright(frames.world_from_rig[frames.posed], world_from_board, down)
    outlines = np.array([result.solved.observed.boards[board.number].layout.outline for board in boards])
    plan_from_board = upright.plan_from_world @ world_from_board
    corners = poses.transform(plan_from_board, result.board_map.print_scale * outlines)
    plan_from_rig = upright.plan_from_world @ frames.world_from_rig
    plan_from_rig[~frames.posed] = np.nan
    size = np.ptp(np.vstack([corners.reshape(-1, 3), plan_from_rig[frames.posed, :3, 3]]), axis=0).max()
    traces = [*_board_traces(result, corners), *_camera_traces(result, plan_from_rig, 0.07 * size)]
    plan = plots.plan([*traces, _label_trace(result, corners[..., :2], size)], upright.names)
    view = plots.view_3d([*traces, _label_trace(result, corners, size)], upright.names)
    world = f"The world frame is the {'survey' if result.solved.estimate.control_points else 'saved map'}'s."
    if origin is not None:
        world = f"The world's origin is the top-left corner of board {origin}, with z "
        world += "up, by the IMU." if result.imu else "out of its face."
    figures = blocks.columns(
        blocks.figure("Plan", plan, upright.caption),
        blocks.figure("3D", view, "Drag to turn; double-click to reset."),
    )
    return blocks.section("Trajectory and boards", blocks.note(world), figures)


def choose_upright(
    world_from_rig: Floats, world_from_board: Floats, gravity: Floats | None = None
) -> Upright:
    """The plan's frame for poses (n, 4, 4) of rig and boards. `gravity` is a unit vector in the world.

    The world's own axes are kept where one is near enough to up, so that coordinates can be read off.
    """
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
    """A unit vector in the world that is probably up, and the reason in words."""
    positions, camera_up = world_from_rig[:, :3, 3], -world_from_rig[:, :3, 1].mean(0)
    one_plane = -world_from_board[:, 2, 2].mean() > _MIN_COPLANARITY
    reason = "out of the boards' faces" if one_plane else "as the path gives no hint"
    by_boards = np.array([0.0, 0.0, 1.0]), reason
    normal = _path_normal(positions)
    if normal is not None:
        if one_plane and abs(normal[2]) > _NEAR_BOARDS:
            return by_boards
        above_boards = positions.mean(0) - world_from_board[:, :3, 3].mean(0)
        side = normal @ (camera_up if abs(normal @ camera_up) > _MIN_MEAN_DIRECTION else above_boards)
        return (normal if side >= 0 else -normal), "square to the plane of the path"
    if (one_plane and camera_up[2] > _LOOKING_DOWN) or np.linalg.norm(camera_up) < _MIN_MEAN_DIRECTION:
        return by_boards
    return camera_up / np.linalg.norm(camera_up), "by the camera's mean up direction"


def _path_normal(positions: Floats) -> Floats | None:
    """The normal of a flat path; None if it is still, straight, not flat, or has too few points to tell."""
    centred = positions - positions.mean(0)
    variances, axes = np.linalg.eigh(centred.T @ centred / len(centred))
    thickness, width, _ = np.sqrt(variances.clip(0))
    flat = len(positions) > 5 and width > _MIN_WIDTH_M and thickness < _MAX_FLATNESS * width
    return axes[:, 0] if flat else None


def _board_traces(result: Assessment, corners: Floats) -> list[Spec]:
    boards, faults = result.board_map.boards, result.faults.remarks()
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


def _label_trace(result: Assessment, corners: Floats, size: float) -> Spec:
    """A number lies on its board if it fits, and otherwise above. Boards in one spot share a label."""
    boards, centres = result.board_map.boards, corners.mean(1)
    names = [f"{board.number}{'' if board.kind == 'main' else f' ({board.kind})'}" for board in boards]
    hover = "board %{text}<extra></extra>"
    if len(boards) > _MAX_LABELS:
        return charts.trace(centres, "none", text=names, hovertemplate=hover)
    groups = (np.linalg.norm(centres[:, None] - centres, axis=2) < _LABEL_SHARE * size).argmax(1)
    shown = np.unique(groups)
    sides = np.linalg.norm(corners[:, [1, 3]] - corners[:, :1], axis=2)
    fits = sides.min(1) > _LABEL_SHARE * size
    return charts.trace(
        centres[shown],
        "markers+text",
        text=[", ".join(names[index] for index in np.flatnonzero(groups == group)) for group in shown],
        textposition=np.where(fits[shown], "middle center", "top center"),
        textfont={"size": 10},
        marker={"size": 6, "opacity": 0},  # only keeps the text off the board
        hovertemplate=hover,
    )


def _camera_traces(result: Assessment, plan_from_rig: Floats, axis_length: float) -> list[Spec]:
    """The path, its ends, and a short line along the optical axis now and then."""
    time_axis, posed = result.time_axis, plan_from_rig[result.frames.posed]
    samples = posed[subsample(len(posed), _OPTICAL_AXES)]
    axes = charts.strokes(poses.transform(samples, np.outer([0, axis_length], [0, 0, 1])))
    line, dots = plots.path(time_axis.times, plan_from_rig[:, :3, 3], "path", charts.BLUE, time_axis.wording)
    if not result.sequence.timed:  # nothing says how the camera went from one photo to the next
        line |= {"mode": "lines+markers", "line": {"color": charts.BLUE, "width": 0.8, "dash": "dot"}}
    start = {"color": charts.GREEN, "size": 11, "line": {"color": "white", "width": 1}}
    end = {"color": charts.INK, "size": 7, "symbol": "square"}
    return [
        charts.trace(axes, "lines", "optical axis", line={"color": charts.ORANGE, "width": 1.2}),
        line,
        dots,
        charts.trace(posed[:1, :3, 3], "markers", "start", marker=start),
        charts.trace(posed[-1:, :3, 3], "markers", "end", marker=end),
    ]
