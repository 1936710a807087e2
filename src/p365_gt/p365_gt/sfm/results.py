"""A solution judged: each frame's status and covariance, the board map, warnings and the summary.

MERGED: Writes the folder of `p365 gt`, with the COLMAP model and the cloud.

MERGED: The report of a reconstruction.
"""

import os
import shutil
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pycolmap

from p365_core.formats.documents.io import write_document
from p365_core.formats.point_clouds import write_ply
from p365_core.geometry.arrays import Floats, Image
from p365_core.report import blocks, charts, plots
from p365_core.report.blocks import Html, counted, number, write_page
from p365_core.report.plots import Panel, Series, Shading, timeline
from p365_core.runtime.output import ResultFolder
from p365_core.runtime.output_kinds import GROUND_TRUTH
from p365_core.sensors.rig import Rig
from p365_gt.mapping.model.board_map import BoardMap, MappedBoard
from p365_gt.observations.sightings import Sightings
from p365_gt.results.folder import write_files
from p365_gt.results.frames import Frames, Source, Status, clock_of
from p365_gt.results.report.tables import settings_table
from p365_gt.results.summary import frames_summary
from p365_gt.results.warnings import named, rms
from p365_gt.sfm.colmap import image_id, posed_model, write_model
from p365_gt.sfm.features.keyframes import Keyframes, image_folder, image_name
from p365_gt.sfm.features.panorama import VIEWS
from p365_gt.sfm.localisation import reprojection_errors
from p365_gt.sfm.model import Model
from p365_gt.sfm.refinement import Solution
from p365_gt.solving.covariance import in_world, is_sure, position_sigmas, rotation_sigmas

LEFT_OUT = {
    Status.NOT_IN_MAP: "their features do not join the map. Walk and turn more slowly there, with more light",
    Status.UNCERTAIN: "they are too uncertain. Close a loop, add boards or an IMU, or raise --max-sigma",
}
_HIGH_REPROJECTION = 1.5  # px of a view
_HIGH_REJECTION = 0.2
_LOOSE_SCALE = 0.005


@dataclass(frozen=True, eq=False)
class Result:
    keyframes: Keyframes
    solution: Solution
    frames: Frames
    board_map: BoardMap
    unplaced: list[int]  # boards that were seen
    rejected: int  # sightings in keyframes

    @property
    def rig(self) -> Rig:
        rig = self.solution.model.rig
        return replace(rig, imu=self.solution.imu or rig.imu)


def judge(keyframes: Keyframes, solution: Solution, sightings: Sightings | None, max_sigma: float) -> Result:
    located, count, term = solution.located, len(keyframes.stamps), solution.boards
    covariances = _covariances(keyframes, solution)
    reasons = [np.isnan(located.world_from_rig[:, 0, 0]), ~is_sure(covariances, max_sigma)]
    frames = Frames(
        keyframes.stamps,
        np.select(reasons, [int(Status.NOT_IN_MAP), int(Status.UNCERTAIN)], int(Status.POSED)),
        located.world_from_rig,
        covariances,
        np.bincount(term.sightings.frames, minlength=count) if term else np.zeros(count, int),
        located.reprojection,
        located.points,
        np.full(count, Source.FEATURES),
    )
    board_map = _board_map(solution)
    seen = set() if sightings is None else set(sightings.boards.tolist())
    unplaced = sorted(seen - {board.number for board in board_map.boards})
    offered = (
        0 if sightings is None else np.isin(sightings.frames, keyframes.frames[solution.model.posed]).sum()
    )
    return Result(keyframes, solution, frames, board_map, unplaced, int(offered - frames.boards.sum()))


def _covariances(keyframes: Keyframes, solution: Solution) -> Floats:
    """A frame has its neighbouring keyframes' uncertainty, and its own against them."""
    posed, located = solution.model.posed, solution.located
    columns = solution.marginals.keyframes[posed].reshape(-1, 36).T
    frames = np.arange(len(keyframes.stamps))
    shared = np.transpose([np.interp(frames, keyframes.frames[posed], column) for column in columns])
    own = solution.variance_factor * in_world(located.world_from_rig, located.covariances)
    return np.asarray(shared.reshape(-1, 6, 6) + own)


def _board_map(solution: Solution) -> BoardMap:
    if (term := solution.boards) is None:
        return BoardMap(())
    boards = []
    for place in np.unique(term.places):
        seen_in, pose = term.keyframes[term.places == place], solution.model.world_from_board[place]
        number, covariance = int(term.numbers[place]), solution.marginals.boards[place]
        unchecked = len(set(seen_in)) < 2  # one view may show a board's tilt or its mirror image
        boards.append(MappedBoard(number, pose, covariance, len(seen_in), doubtful=unchecked))
    return BoardMap(tuple(boards))


def findings(result: Result) -> Iterator[str]:
    solution, frames, clock = result.solution, result.frames, clock_of(result.keyframes)
    for status, reason in LEFT_OUT.items():
        if len(which := np.flatnonzero(frames.status == status)):
            first = clock.when(which[0])
            yield f"No pose for {len(which)} of {len(frames.stamps)} frames, the first at {first}: {reason}."
    if len(doubted := frames.covariances[frames.status == Status.UNCERTAIN]):
        yield f"The uncertain frames' sigma is up to {position_sigmas(doubted).max():.3g} m."
    if not solution.scale_from:
        yield "The scale is arbitrary: lengths and sigmas are not metres. Give --boards, --imu or --odometry."
    elif solution.marginals.scale_sigma > _LOOSE_SCALE:
        yield (
            f"The scale is known to only {solution.marginals.scale_sigma:.1%}. "
            "Lay boards, or start, stop and sway the rig more."
        )
    if solution.up_from == "camera":
        yield "Nothing measures the vertical, so z is the camera's mean up. Give --imu, or --boards."
    if result.unplaced:
        yield f"{named(result.unplaced)}: seen in no keyframe that fits, so not mapped. Pass more slowly."
    if solution.boards and result.rejected > _HIGH_REJECTION * (result.rejected + frames.boards.sum()):
        yield (
            f"{result.rejected} board sightings do not fit the path, and {frames.boards.sum()} do. "
            "Check that no board was moved or bent, and the boards file."
        )
    miss = np.sqrt(2) * np.median(solution.model.sights.sigmas) * result.keyframes.panorama.lens.focal
    if miss > _HIGH_REPROJECTION:
        yield (
            f"The features miss their points by {miss:.1f} px of a view, so the poses are worse than their "
            "sigmas say. Check the calibration, and turn the camera's stabilisation off."
        )


def summarise(result: Result, settings: dict[str, Any], warnings: list[str]) -> dict[str, Any]:
    """summary.json, with the keys of `p365 gt` wherever they mean the same."""
    frames, solution, model = result.frames, result.solution, result.solution.model
    errors, imu, scale_sigma = reprojection_errors(model), solution.imu, solution.marginals.scale_sigma
    return {
        **frames_summary(frames),
        "keyframes": len(model.posed),
        "points": len(model.points),
        "loops": solution.closure.closed,
        "rejected_loops": solution.closure.rejected,
        "boards": len(result.board_map.boards),
        "origin_board": solution.origin_board,
        "sightings": int(frames.boards.sum()),
        "rejected_sightings": result.rejected,
        "unconnected_boards": result.unplaced,
        "scale_from": solution.scale_from,
        "scale_sigma": scale_sigma if np.isfinite(scale_sigma) else None,
        "up_from": solution.up_from,
        "imu": imu and {"offset": imu.offset, **_biases(model.inertial[model.posed])},
        "reprojection_mean_px": float(errors.mean()),
        "reprojection_rms_px": rms(errors),
        "variance_factor": solution.variance_factor,
        "warnings": warnings,
        "settings": settings,
    }


def _biases(states: Floats) -> dict[str, list[float]]:
    return {"gyro_bias": states[:, 6:].mean(0).tolist(), "accel_bias": states[:, 3:6].mean(0).tolist()}


def write_result(destination: ResultFolder, result: Result, summary: dict[str, Any]) -> None:
    model, keyframes = result.solution.model, result.keyframes
    colours = _colours(model, keyframes)
    with destination.staged() as folder:
        write_files(folder, result.frames, result.board_map, result.rig)
        write_ply(folder / "points.ply", model.points, colours)
        (folder / "colmap/sparse/0").mkdir(parents=True)
        write_model(folder / "colmap/sparse/0", _colmap_model(model, keyframes, colours))
        for name in (image_name(index, view) for index in model.posed for view in range(VIEWS)):
            _share(image_folder(keyframes.work) / name, folder / "colmap/images" / name)
        write_report(folder / "report.html", result, summary)
        write_document(folder / GROUND_TRUTH.main_file, summary)


def _colours(model: Model, keyframes: Keyframes) -> Image:
    sums = np.zeros((len(model.points), 3))
    for index in model.posed:
        sights = model.sights.of_keyframe(index)
        np.add.at(sums, sights.points, keyframes[index].features.colours[sights.features])
    return np.asarray(np.rint(sums / np.bincount(model.sights.points)[:, None]), np.uint8)


def _colmap_model(model: Model, keyframes: Keyframes, colours: Image) -> Any:
    exported = posed_model(keyframes, model.world_from_rig, _placed_views(model, keyframes))
    tracks = [pycolmap.Track() for _ in model.points]
    for index in model.posed:
        sights, owners = model.sights.of_keyframe(index), keyframes[index].features.views
        views = owners[sights.features]
        rows = np.column_stack([sights.points, views, sights.features - np.searchsorted(owners, views)])
        for point, view, row in rows.tolist():
            tracks[point].add_element(image_id(index, view), row)
    for point, track, colour in zip(model.points, tracks, colours, strict=True):
        exported.add_point3D(point, track, colour)
    exported.update_point_3d_errors()
    return exported


def _placed_views(model: Model, keyframes: Keyframes) -> Floats:
    """`rig_from_view`, with each view at the centre of the lens that faces it."""
    rig_from_view = keyframes.panorama.rig_from_view.copy()
    axes = np.array([camera.rig_from_camera[:3, 2] for camera in model.rig.cameras])
    used = np.unique(model.sights.cameras)
    rig_from_view[:, :3, 3] = model.centres[used[(rig_from_view[:, :3, 2] @ axes[used].T).argmax(1)]]
    return rig_from_view


def _share(source: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    try:
        os.link(source, target)
    except OSError:
        shutil.copyfile(source, target)


_MOST_POINTS = 4000
_UP = {
    "imu": "z is up, by the IMU.",
    "boards": "z is up, out of the boards on the floor.",
    "odometry": "The world is the odometry's.",
    "camera": "z is the camera's mean up, which is only a guess at the vertical.",
}
_LEFT_OUT = {
    Status.NOT_IN_MAP: ("not in the map", charts.PURPLE),
    Status.UNCERTAIN: ("too uncertain", charts.ORANGE),
}


def write_report(path: Path, result: Result, summary: dict[str, Any]) -> None:
    content = [
        blocks.warnings(summary["warnings"]),
        blocks.headlines(_headlines(summary)),
        _scene(result),
        _over_time(result),
        _boards(result),
        blocks.section("Settings", settings_table(summary["settings"])),
    ]
    facts = (
        counted(summary["frames"], "frame"),
        counted(len(result.rig.cameras), "camera"),
        f"p365 {summary['version']}",
    )
    write_page(
        path, f"Reconstruction: {Path(summary['settings']['recording']).name}", " · ".join(facts), content
    )


def _headlines(summary: dict[str, Any]) -> list[tuple[str, str, str]]:
    metric = bool(summary["scale_from"])
    sigma, worst = (
        number(1000 * summary[key], "mm") if metric else number(summary[key], "units", 2)
        for key in ("sigma_position_median", "sigma_position_max")
    )
    scale = (
        f"scale from {' and '.join(summary['scale_from']).replace('imu', 'IMU')}"
        if metric
        else "arbitrary scale"
    )
    scale += f"\nto {number(100 * summary['scale_sigma'], '%', 2)}" if summary["scale_sigma"] else ""
    return [
        (
            "Frames posed",
            f"{summary['posed']:,}",
            f"of {summary['frames']:,}\n{counted(summary['keyframes'], 'keyframe')}",
        ),
        (
            "Uncertainty, median",
            sigma,
            f"and {number(summary['sigma_rotation_median_deg'], '°', 2)}\nworst {worst}",
        ),
        (
            "Reprojection error",
            number(summary["reprojection_mean_px"], "px"),
            f"mean, of {counted(summary['points'], 'point')}",
        ),
        ("Loops closed", f"{summary['loops']:,}", f"{summary['rejected_loops'] or 'none'} left open"),
        ("Boards mapped", f"{summary['boards']:,}", f"from {counted(summary['sightings'], 'sighting')}"),
        ("Path length", number(summary["path_length"], "m" if metric else "units"), scale),
    ]


def _scene(result: Result) -> Html:
    frames, clock, solution = result.frames, clock_of(result.keyframes), result.solution
    points = solution.model.points[:: len(solution.model.points) // _MOST_POINTS + 1]
    low, high = np.percentile(points, [2, 98], axis=0)  # a few far points would shrink the rest to a dot
    points = points[(np.abs(points - (low + high) / 2) <= 0.65 * (high - low)).all(1)]
    positions = np.where(frames.posed[:, None], frames.world_from_rig[:, :3, 3], np.nan)
    traces = [
        charts.trace(points, "markers", "points", marker={"color": charts.GREY, "size": 2}),
        *plots.path(clock.times, positions, "path", charts.BLUE, clock.wording),
        charts.trace(
            positions[frames.posed][:1], "markers", "start", marker={"color": charts.GREEN, "size": 11}
        ),
    ]
    if boards := result.board_map.boards:
        origins = np.array([board.world_from_board[:3, 3] for board in boards])
        hover = {
            "text": [str(board.number) for board in boards],
            "hovertemplate": "board %{text}<extra></extra>",
        }
        marker = {"color": charts.ORANGE, "size": 8, "symbol": "square"}
        traces.append(charts.trace(origins, "markers", "boards", marker=marker, **hover))
    note = _UP[solution.up_from] + ("" if solution.scale_from else " The axes are not in true metres.")
    plan, view = plots.plan(traces, "xyz"), plots.view_3d(traces, "xyz")
    figures = blocks.figure("Plan", plan), blocks.figure("3D", view, "Drag to turn; double-click to reset.")
    return blocks.section("Trajectory and points", blocks.note(note), blocks.columns(*figures))


def _over_time(result: Result) -> Html:
    frames, clock = result.frames, clock_of(result.keyframes)
    keyframes = result.keyframes.frames
    unit, factor = ("mm", 1000) if result.solution.scale_from else ("units", 1)
    measures = [
        ("Position sigma", unit, factor * position_sigmas(frames.covariances)),
        ("Rotation sigma", "deg", np.degrees(rotation_sigmas(frames.covariances))),
    ]
    panels = [
        Panel(title, units, [Series(clock.times, np.where(frames.posed, values, np.nan))])
        for title, units, values in measures
    ]
    panels.append(
        Panel("Keyframes' error", "px RMS", [Series(clock.times[keyframes], frames.reprojection[keyframes])])
    )
    panels.append(
        Panel("Keyframes see", "points", [Series(clock.times[keyframes], frames.points[keyframes])], True)
    )
    shadings = [
        Shading(name, frames.status == status, colour) for status, (name, colour) in _LEFT_OUT.items()
    ]
    text = "Sigma is the RMS error that a pose's covariance predicts, after a rigid fit of the whole path."
    return blocks.section(
        "Uncertainty and features", blocks.note(text), timeline(clock.times, clock.title, panels, shadings)
    )


def _boards(result: Result) -> Html | None:
    rows = [
        [
            str(board.number),
            *(f"{value:.4f}" for value in board.world_from_board[:3, 3].round(4) + 0.0),
            number(1000 * float(position_sigmas(board.covariance))),
            str(board.sightings),
        ]
        for board in result.board_map.boards
        if board.covariance is not None
    ]
    header = "Board", "x (m)", "y (m)", "z (m)", "Sigma (mm)", "Sightings"
    return blocks.section("Boards", blocks.table(header, rows)) if rows else None
