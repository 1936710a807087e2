"""The result of a reconstruction: each frame's status and covariance, the board map, warnings and files."""

import os
import shutil
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from p365_core.formats.documents.io import write_document
from p365_core.formats.point_clouds import write_ply
from p365_core.geometry.arrays import Floats, Image
from p365_core.report import blocks, charts, plots
from p365_core.report.blocks import Html, counted, number, write_page
from p365_core.report.plots import Panel, Series, Shading, timeline
from p365_core.runtime.output import ResultFolder
from p365_core.runtime.output_kinds import GROUND_TRUTH
from p365_core.runtime.warnings import Notice, warning_fields
from p365_core.sensors.rig import Camera, Rig
from p365_gt.estimator.covariance import covariance_in_world, position_sigmas, rotation_sigmas
from p365_gt.mapping.bundle import within_max_sigma
from p365_gt.mapping.frame_status import Status
from p365_gt.mapping.model.board_map import BoardMap, MappedBoard
from p365_gt.observations.sightings import Sightings
from p365_gt.pipeline.results.folder import frames_summary, write_files
from p365_gt.pipeline.results.frames import Frames, PoseSource, TimeAxis
from p365_gt.pipeline.results.measurements import distances_summary, survey_summary
from p365_gt.pipeline.results.names import name_boards
from p365_gt.pipeline.results.report.page import distance_section, settings_table, survey_section
from p365_gt.pipeline.results.residuals import rms
from p365_gt.sfm.colmap import to_colmap, write_model
from p365_gt.sfm.features.keyframes import Keyframes, image_name
from p365_gt.sfm.features.panorama import VIEWS
from p365_gt.sfm.model import SparseModel
from p365_gt.sfm.refinement import RefinedModel
from p365_gt.sfm.settings import SETTINGS

_MAX_PLOTTED_POINTS = 4000
_LEFT_OUT_ADVICE = {
    Status.NOT_IN_MAP: "their features do not join the map. Walk and turn more slowly there, with more light",
    Status.UNCERTAIN: "they are too uncertain. Close a loop, add boards or an IMU, or raise --max-sigma",
}
_UP_NOTES = {
    "imu": "z is up, by the IMU.",
    "boards": "z is up, out of the boards on the floor.",
    "map": "The world is the saved map's.",
    "survey": "The world is the survey's.",
    "odometry": "The world is the odometry's.",
    "camera": "z is the camera's mean up, which is only a guess at the vertical.",
}


@dataclass(frozen=True, eq=False)
class ReconstructionResult:
    """A refined model, in the terms of `p365 gt`."""

    keyframes: Keyframes
    refined: RefinedModel
    frames: Frames
    board_map: BoardMap
    unmapped_boards: list[int]  # detected, but in no keyframe that fits
    rejected_sightings: int  # of those in posed keyframes

    @property
    def rig(self) -> Rig:
        """The rig, with the IMU's refined mounting and clock offset."""
        rig = self.refined.model.rig
        return replace(rig, imu=self.refined.imu or rig.imu)


def assess(
    keyframes: Keyframes, refined: RefinedModel, sightings: Sightings | None, max_sigma: float
) -> ReconstructionResult:
    """Give each frame its covariance and status, and list the boards. `sightings` are all that were found."""
    frame_poses, count = refined.frame_poses, len(keyframes.stamps)
    used_sightings = np.zeros(count, int)
    if refined.observed:
        used_sightings[keyframes.frames] = refined.model.frame_counts(refined.observed.sightings)
    covariances = _frame_covariances(keyframes, refined)
    status = np.where(within_max_sigma(covariances, max_sigma), Status.POSED, Status.UNCERTAIN)
    status[np.isnan(frame_poses.world_from_rig[:, 0, 0])] = Status.NOT_IN_MAP
    frames = Frames(
        keyframes.stamps,
        status,
        frame_poses.world_from_rig,
        covariances,
        used_sightings,
        frame_poses.reprojection,
        frame_poses.points,
        np.full(count, PoseSource.FEATURES),
    )
    board_map, sightings = _board_map(refined), sightings or Sightings.empty()
    unmapped = sorted(set(sightings.boards.tolist()) - {board.number for board in board_map.boards})
    rejected = np.isin(sightings.frames, keyframes.frames[refined.model.posed]).sum() - frames.boards.sum()
    return ReconstructionResult(keyframes, refined, frames, board_map, unmapped, int(rejected))


def _frame_covariances(keyframes: Keyframes, refined: RefinedModel) -> Floats:
    """Add each frame's own covariance to that of the keyframes around it, interpolated: (f, 6, 6)."""
    posed, frame_poses = refined.model.posed, refined.frame_poses
    entries = refined.covariances.frames[posed].reshape(-1, 36).T
    frames = np.arange(len(keyframes.stamps))
    interpolated = np.transpose([np.interp(frames, keyframes.frames[posed], entry) for entry in entries])
    own = refined.variance_factor * covariance_in_world(frame_poses.world_from_rig, frame_poses.covariances)
    return np.asarray(interpolated.reshape(-1, 6, 6) + own)


def _board_map(refined: RefinedModel) -> BoardMap:
    """List the boards that the walk placed, and all those of a saved map, even where they no longer lie."""
    model, counts, boards = refined.model, refined.model.instance_counts, []
    if refined.observed is None:
        return BoardMap(())
    for board in np.unique(model.instance_boards[model.held | (counts > 0)]).tolist():
        rows = np.flatnonzero((model.instance_boards == board) & (model.held | (counts > 0)))
        rows = rows[np.argsort(-counts[rows], kind="stable")]
        other_kind: Literal["copy", "earlier"] = "copy" if model.held[rows[0]] else "earlier"
        for row in rows:
            instance, keyframes = (
                model.instances[row],
                refined.observed.sightings.frames[model.assigned == row],
            )
            boards.append(
                MappedBoard(
                    board,
                    model.world_from_board[row],
                    instance.covariance if instance.held else refined.covariances.instances[row],
                    int(counts[row]),
                    "main" if row == rows[0] else other_kind,
                    doubtful=not instance.held and len(set(keyframes)) < 2,  # one view may mirror the tilt
                )
            )
    return BoardMap(tuple(boards), model.print_scale)


def result_warnings(result: ReconstructionResult) -> Iterator[Notice]:
    """Yield what the user should know about the finished result."""
    refined, frames, clock = (
        result.refined,
        result.frames,
        TimeAxis.of(result.keyframes.stamps, result.keyframes.timed),
    )
    for status, advice in _LEFT_OUT_ADVICE.items():
        if len(rows := np.flatnonzero(frames.status == status)):
            text = (
                f"No pose for {len(rows)} of {len(frames.stamps)} frames, the first at {clock.label(rows[0])}"
            )
            yield Notice("frames_without_pose", f"{text}: {advice}.")
    if len(uncertain := frames.covariances[frames.status == Status.UNCERTAIN]):
        text = f"The uncertain frames' sigma is up to {position_sigmas(uncertain).max():.3g} m."
        yield Notice("frames_without_pose", text)
    if not refined.scale_from:
        text = (
            "The scale is arbitrary: lengths and sigmas are not metres. Give --boards, --imu or --odometry."
        )
        yield Notice("scale_arbitrary", text)
    elif refined.scale_sigma > SETTINGS.max_scale_sigma:
        text = f"The scale is known to only {refined.scale_sigma:.1%}."
        yield Notice("scale_uncertain", f"{text} Lay boards, or start, stop and sway the rig more.")
    if refined.up_from == "camera":
        text = "Nothing measures the vertical, so z is the camera's mean up. Give --imu, or --boards."
        yield Notice("vertical_unknown", text)
    if result.unmapped_boards:
        text = f"{name_boards(result.unmapped_boards)}: seen in no keyframe that fits, so not mapped."
        yield Notice("boards_not_in_keyframes", f"{text} Pass more slowly.")
    rejected, used = result.rejected_sightings, frames.boards.sum()
    if refined.observed and rejected > SETTINGS.max_rejected_fraction * (rejected + used):
        yield Notice(
            "sightings_off_path",
            f"{rejected} board sightings do not fit the path, and {used} do. "
            "Check that no board was moved or bent, and the boards file.",
        )
    error_px = (
        np.sqrt(2) * np.median(refined.model.observations.sigmas) * result.keyframes.panorama.lens.focal
    )
    if error_px > SETTINGS.max_reprojection_px:
        yield Notice(
            "high_reprojection",
            f"The features miss their points by {error_px:.1f} px of a view, so the poses are worse than "
            "their sigmas say. Check the calibration, and turn the camera's stabilisation off.",
        )
    if not frames.fit_in_a_bag:
        yield Notice("no_bag", "No bag is written: ROS cannot hold stamps after 2038. Check their unit.")


def summarise(
    result: ReconstructionResult, settings: dict[str, Any], notices: Sequence[Notice]
) -> dict[str, Any]:
    """Return the content of summary.json, with the keys of `p365 gt` wherever they mean the same."""
    frames, refined, model = result.frames, result.refined, result.refined.model
    errors, imu, sigmas = model.reprojection_errors(), refined.imu, refined.covariances.sigmas
    return {
        **frames_summary(frames),
        "keyframes": len(model.posed),
        "points": len(model.points),
        "loops": refined.loops.closed,
        "rejected_loops": refined.loops.rejected,
        "boards": len({board.number for board in result.board_map.boards}),
        "origin_board": refined.origin_board,
        "sightings": int(frames.boards.sum()),
        "rejected_sightings": result.rejected_sightings,
        "unconnected_boards": result.unmapped_boards,
        "moved_boards": sorted(
            {board.number for board in result.board_map.boards if board.kind == "earlier"}
        ),
        "print_scale": model.print_scale,
        "print_scale_sigma": float(sigmas["print_scale"][0, 0]) if refined.site.frees_scale else None,
        "distances": distances_summary(refined.site, model),
        "survey": survey_summary(model),
        "scale_from": refined.scale_from,
        "scale_sigma": refined.scale_sigma if model.is_metric else None,
        "up_from": refined.up_from,
        "imu": imu and {"offset": imu.offset, **_imu_state(model)},
        "reprojection_mean_px": float(errors.mean()),
        "reprojection_rms_px": rms(errors),
        "variance_factor": refined.variance_factor,
        **warning_fields(notices),
        "settings": settings,
    }


def _imu_state(model: SparseModel) -> dict[str, list[float]]:
    """Return the direction of up in the world, and the mean biases."""
    biases = model.imu_biases[model.posed].mean(0).tolist()
    return {"up": model.level_from_world[2, :3].tolist(), "gyro_bias": biases[3:], "accel_bias": biases[:3]}


def write_result(
    destination: ResultFolder,
    result: ReconstructionResult,
    summary: dict[str, Any],
    other_cameras: tuple[Camera, ...],
) -> None:
    """Write the folder of `p365 gt`, with the point cloud and the COLMAP model."""
    model, keyframes = result.refined.model, result.keyframes
    colours = _point_colours(model, keyframes)
    with destination.staged() as folder:
        write_files(folder, result.frames, result.board_map, result.rig, other_cameras)
        write_ply(folder / "points.ply", model.points, colours)
        (folder / "colmap/sparse/0").mkdir(parents=True)
        write_model(folder / "colmap/sparse/0", to_colmap(model, keyframes, colours))
        for name in (image_name(index, view) for index in model.posed for view in range(VIEWS)):
            _link_or_copy(keyframes.work.folder / "images" / name, folder / "colmap/images" / name)
        _write_report(folder / "report.html", result, summary)
        write_document(folder / GROUND_TRUTH.main_file, summary)


def _point_colours(model: SparseModel, keyframes: Keyframes) -> Image:
    """Return each point's mean RGB (p, 3) over its observations."""
    sums = np.zeros((len(model.points), 3))
    for index in model.posed:
        observations = model.observations.of_keyframe(index)
        np.add.at(sums, observations.points, keyframes[index].features.colours[observations.features])
    return np.asarray(np.rint(sums / np.bincount(model.observations.points)[:, None]), np.uint8)


def _link_or_copy(source: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    try:
        os.link(source, target)
    except OSError:
        shutil.copyfile(source, target)


def _write_report(path: Path, result: ReconstructionResult, summary: dict[str, Any]) -> None:
    content = [
        blocks.warnings(summary["warnings"]),
        blocks.headlines(_headlines(summary)),
        _scene_section(result),
        _timeline_section(result),
        _boards_section(result.board_map),
        distance_section(summary),
        survey_section(summary),
        blocks.section("Settings", settings_table(summary["settings"])),
    ]
    title = f"Reconstruction: {Path(summary['settings']['recording']).name}"
    counts = counted(summary["frames"], "frame"), counted(len(result.rig.cameras), "camera")
    write_page(path, title, " · ".join([*counts, f"p365 {summary['version']}"]), content)


def _headlines(summary: dict[str, Any]) -> list[tuple[str, str, str]]:
    """Return the figures at the top of the report: a title, a value and a remark each."""
    sources = " and ".join(summary["scale_from"]).replace("imu", "IMU")
    scale = f"scale from {sources}" if sources else "arbitrary scale"
    if summary["scale_sigma"]:
        scale += f"\nto {number(100 * summary['scale_sigma'], '%', 2)}"
    median, worst = (
        number(1000 * summary[key], "mm") if sources else number(summary[key], "units", 2)
        for key in ("sigma_position_median", "sigma_position_max")
    )
    rotation = number(summary["sigma_rotation_median_deg"], "°", 2)
    keyframes, points = counted(summary["keyframes"], "keyframe"), counted(summary["points"], "point")
    return [
        ("Frames posed", f"{summary['posed']:,}", f"of {summary['frames']:,}\n{keyframes}"),
        ("Uncertainty, median", median, f"and {rotation}\nworst {worst}"),
        ("Reprojection error", number(summary["reprojection_mean_px"], "px"), f"mean, of {points}"),
        ("Loops closed", f"{summary['loops']:,}", f"{summary['rejected_loops'] or 'none'} left open"),
        ("Boards mapped", f"{summary['boards']:,}", f"from {counted(summary['sightings'], 'sighting')}"),
        ("Path length", number(summary["path_length"], "m" if sources else "units"), scale),
    ]


def _scene_section(result: ReconstructionResult) -> Html:
    frames, clock, refined = (
        result.frames,
        TimeAxis.of(result.keyframes.stamps, result.keyframes.timed),
        result.refined,
    )
    points = refined.model.points[:: len(refined.model.points) // _MAX_PLOTTED_POINTS + 1]
    low, high = np.percentile(points, [2, 98], axis=0)  # a few far points would shrink the rest to a dot
    points = points[(np.abs(points - (low + high) / 2) <= 0.65 * (high - low)).all(1)]
    positions = np.where(frames.posed[:, None], frames.world_from_rig[:, :3, 3], np.nan)
    start = positions[frames.posed][:1]
    traces = [
        charts.trace(points, "markers", "points", marker={"color": charts.GREY, "size": 2}),
        *plots.path(clock.times, positions, "path", charts.BLUE, clock.wording),
        charts.trace(start, "markers", "start", marker={"color": charts.GREEN, "size": 11}),
    ]
    if boards := result.board_map.boards:
        origins = np.array([board.world_from_board[:3, 3] for board in boards])
        labels, hover = [str(board.number) for board in boards], "board %{text}<extra></extra>"
        marker = {"color": charts.ORANGE, "size": 8, "symbol": "square"}
        traces.append(
            charts.trace(origins, "markers", "boards", marker=marker, text=labels, hovertemplate=hover)
        )
    note = _UP_NOTES[refined.up_from] + ("" if refined.scale_from else " The axes are not in true metres.")
    plan = blocks.figure("Plan", plots.plan(traces, "xyz"))
    view = blocks.figure("3D", plots.view_3d(traces, "xyz"), "Drag to turn; double-click to reset.")
    return blocks.section("Trajectory and points", blocks.note(note), blocks.columns(plan, view))


def _timeline_section(result: ReconstructionResult) -> Html:
    frames, clock, keyframes = (
        result.frames,
        TimeAxis.of(result.keyframes.stamps, result.keyframes.timed),
        result.keyframes.frames,
    )
    unit, factor = ("mm", 1000) if result.refined.scale_from else ("units", 1)
    covariances = np.where(frames.posed[:, None, None], frames.covariances, np.nan)
    panels = [
        Panel("Position sigma", unit, [Series(clock.times, factor * position_sigmas(covariances))]),
        Panel("Rotation sigma", "deg", [Series(clock.times, np.degrees(rotation_sigmas(covariances)))]),
        Panel("Keyframes' error", "px RMS", [Series(clock.times[keyframes], frames.reprojection[keyframes])]),
        Panel("Keyframes see", "points", [Series(clock.times[keyframes], frames.points[keyframes])], True),
    ]
    shadings = [
        Shading("not in the map", frames.status == Status.NOT_IN_MAP, charts.PURPLE),
        Shading("too uncertain", frames.status == Status.UNCERTAIN, charts.ORANGE),
    ]
    note = "Sigma is the RMS error that a pose's covariance predicts, after a rigid fit of the whole path."
    chart = timeline(clock.times, clock.title, panels, shadings)
    return blocks.section("Uncertainty and features", blocks.note(note), chart)


def _boards_section(board_map: BoardMap) -> Html | None:
    rows = [
        [
            str(board.number),
            *(f"{value:.4f}" for value in board.world_from_board[:3, 3].round(4) + 0.0),
            number(1000 * float(position_sigmas(board.covariance))),
            str(board.sightings),
        ]
        for board in board_map.boards
        if board.covariance is not None
    ]
    header = "Board", "x (m)", "y (m)", "z (m)", "Sigma (mm)", "Sightings"
    return blocks.section("Boards", blocks.table(header, rows)) if rows else None
