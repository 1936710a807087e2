"""The summary of a reconstruction, and its result folder."""

import math
import os
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from p365_core.formats.documents.io import write_document
from p365_core.formats.point_clouds import write_ply
from p365_core.geometry.arrays import Image
from p365_core.runtime.output import ResultFolder
from p365_core.runtime.output_kinds import GROUND_TRUTH
from p365_core.runtime.warnings import Notice, warning_fields
from p365_core.sensors.rig import Camera
from p365_gt.pipeline.results.folder import frames_summary, write_files
from p365_gt.pipeline.results.measurements import distances_summary, survey_summary
from p365_gt.pipeline.results.residuals import rms
from p365_gt.sfm.colmap import to_colmap, write_model
from p365_gt.sfm.features.keyframes import Keyframes, image_name
from p365_gt.sfm.features.panorama import VIEWS
from p365_gt.sfm.model import SparseModel
from p365_gt.sfm.results.assessment import ReconstructionResult
from p365_gt.sfm.results.report import write_report


def summarise(
    result: ReconstructionResult, settings: dict[str, Any], notices: Sequence[Notice]
) -> dict[str, Any]:
    """Return the content of summary.json, with the keys of `p365 gt` wherever they mean the same."""
    frames, refined, model = result.frames, result.refined, result.refined.model
    uncertainty, budget = result.uncertainty, result.uncertainty.budget
    scale_sigma = math.hypot(uncertainty.scale_sigma, *uncertainty.source_sigmas.values())
    errors, imu, sigmas = model.reprojection_errors(), refined.imu, uncertainty.covariances.sigmas
    boards = refined.observed and refined.observed.boards
    layouts = [boards[board.number].layout for board in result.board_map.boards] if boards else []
    return {
        **frames_summary(frames),
        "error_budget": {"total": budget.total, "shape": budget.shape, "terms": dict(budget.terms)},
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
        "print_measured": bool(layouts) and all(layout.scale_sigma for layout in layouts),
        "distances": distances_summary(refined.site, model),
        "survey": survey_summary(model),
        "scale_from": refined.scale_from,
        "scale_sigma": scale_sigma if model.is_metric else None,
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
        write_report(folder / "report.html", result, summary)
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
